"""Arbitrary points within the supports of a model's unknowns, for checks and for starts."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ppl.graph.joint import Joint, Unknown
from ppl.ir.nodes import Source
from ppl.ir.reference import Point
from ppl.language.transform import constrained
from ppl.numerics.line.change_of_variable import onto_interval

TRIALS = 3  # enough that a wrong formula does not agree by chance, and that some have a density
WIDEST = 30  # logarithm of a gap or a ratio; floats still hold the whole numbers that far


def somewhere(unknown: Unknown, point: Point, rng: np.random.Generator, spread: float = 2.0) -> np.ndarray:
    """Values that are uniform within `spread` of the middle, on a scale on which the support has no ends.

    A negative spread gives their mirror image.
    """
    u = spread * rng.uniform(-1, 1, (*point.batch, unknown.size))
    if transform := unknown.transform:
        shape = transform.free_shape(unknown.shape)
        free = u[..., : math.prod(shape)].clip(-WIDEST, WIDEST).reshape((*point.batch, *shape))
        return constrained(transform, free).reshape(u.shape)
    ends = zip((unknown.lower, unknown.upper), unknown.fixed_bounds())
    lower, upper = (point[end] if _ready(end, point) else fixed for end, fixed in ends)
    if unknown.discrete:
        return _whole_numbers(u, abs(spread), lower, upper)
    only_upper = (lower == -np.inf) & (upper < np.inf)  # there u is the log of the gap, as in a sampler's coordinates
    return onto_interval(np.where(only_upper, -u, u), lower, upper)[0]


def _whole_numbers(u: np.ndarray, spread: float, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        between = np.floor(lower + (upper - lower + 1) * (1 + u / spread) / 2)
        gap = np.floor(np.exp(np.minimum(u, WIDEST)))
        above = np.where(upper < np.inf, between, lower + gap)
        return np.where(lower > -np.inf, above, np.where(upper < np.inf, upper - gap, np.round(u)))


def _ready(source: Source, point: Point) -> bool:
    return all(root in point.values for root in source.roots if isinstance(root, Unknown))


def scattered(unknowns: Iterable[Unknown], count: int, rng: np.random.Generator, spread: float = 2.0) -> Point:
    point = Point(rng=rng, batch=(count,))
    for unknown in unknowns:
        point.values[unknown] = somewhere(unknown, point, rng, spread)
    return point


def trial_point(joint: Joint) -> Point:
    """The same few points for every check of one model, so that a plan never depends on chance."""
    return scattered(joint.unknowns, TRIALS, np.random.default_rng(0), spread=1.0)
