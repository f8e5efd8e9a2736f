"""Arbitrary points within the supports of a model's unknowns, for checks and for starts."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ppl.graph.joint import Joint, Unknown
from ppl.ir.nodes import Source
from ppl.ir.reference import Point

TRIALS = 3


def somewhere(unknown: Unknown, point: Point, rng: np.random.Generator, spread: float = 2.0) -> np.ndarray:
    """Values that are uniform within `spread` of the middle, on a scale on which the support has no ends.

    A negative spread gives their mirror image.
    """
    u = spread * rng.uniform(-1, 1, (*point.batch, unknown.size))
    n = unknown.shape[-1] if unknown.shape else 1
    with np.errstate(all="ignore"):
        if unknown.geometry == "simplex":
            shares = np.exp(u.clip(-300, 300)).reshape(*point.batch, -1, n)
            return (shares / shares.sum(axis=-1, keepdims=True)).reshape(u.shape)
        if unknown.geometry == "cholesky":
            return np.where(packed_diagonal(unknown), np.exp(u / 2), u / 4)
        if unknown.geometry == "positive definite":
            root = u.reshape(*point.batch, -1, n, n) / 2
            return (root @ root.mT + np.eye(n)).reshape(u.shape)
        lower, upper = (
            point[end] if _ready(end, point) else far
            for end, far in zip((unknown.lower, unknown.upper), unknown.fixed_bounds())
        )
        if unknown.discrete:
            inside, gap = (
                np.floor(lower + (upper - lower + 1) * (1 + u / abs(spread)) / 2),
                np.floor(np.exp(np.minimum(u, 30))),
            )
        else:
            inside, gap = lower + (upper - lower) / (1 + np.exp(-u)), np.exp(u)
        free = np.round(u) if unknown.discrete else u
        return np.where(
            lower > -np.inf, np.where(upper < np.inf, inside, lower + gap), np.where(upper < np.inf, upper - gap, free)
        )


def _ready(source: Source, point: Point) -> bool:
    return all(root in point.values for root in source.roots if isinstance(root, Unknown))


def packed_diagonal(unknown: Unknown) -> np.ndarray:
    """Which elements of packed lower triangles are on the diagonal."""
    rows, columns = np.tril_indices(int((2 * unknown.shape[-1]) ** 0.5))
    return np.tile(rows == columns, unknown.size // len(rows))


def scattered(unknowns: Iterable[Unknown], count: int, rng: np.random.Generator, spread: float = 2.0) -> Point:
    point = Point(rng=rng, batch=(count,))
    for unknown in unknowns:
        point.values[unknown] = somewhere(unknown, point, rng, spread)
    return point


def trial_point(joint: Joint) -> Point:
    """The same few points for every check of one model, so that a plan never depends on chance."""
    return scattered(joint.unknowns, TRIALS, np.random.default_rng(0), spread=1.0)
