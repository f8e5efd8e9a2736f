"""Ways into a rare event by a single leap: a heavy tail, a rare state, or the far side of a kink.

Subset simulation follows the way that is easiest at first. Importance sampling from where it ends would then report
that way's share alone, with a small error. So points are tried along each axis and at each rare state of a variable.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ppl.graph.joint import Unknown
from ppl.graph.prior import Prior
from ppl.ir.reference import Point
from ppl.numerics.subset_simulation import Evaluate
from ppl.numerics.t_mixture import TMixture
from ppl.rewrites.block import Block

RADII = np.geomspace(1, 300, 120)  # in deviations, at which each axis is tried
TRIALS = 64  # draws, in each of which a rare state is forced
MOST_STATES = 12  # of a discrete variable, from its least, that are forced; further ones lie along its axis
SELDOM = 0.01  # of the draws; a climb starts with enough of any state that is seen more often
UNCOVERED = math.log(30)  # by which a point's weight exceeds the mean weight, where a proposal has missed it
SLIGHT = math.log(1000)  # by which a way in is less likely than the event, if it may be left out


class Probe(NamedTuple):
    """Points, as columns in whitened space, and those from which they leapt."""

    points: np.ndarray
    origins: np.ndarray


class Entrance(NamedTuple):
    log_probability: float  # roughly: by how much the leap lowers the log density
    point: np.ndarray
    margin: Evaluate  # of its region


def along_axes(dimension: int) -> Iterator[Probe]:
    for direction in np.vstack([np.eye(dimension), -np.eye(dimension)]):
        yield Probe(np.outer(direction, RADII), np.zeros((dimension, 1)))


def at_rare_states(
    block: Block, draws: dict[Unknown, np.ndarray], whitened: Callable[[Point], np.ndarray], rng: np.random.Generator
) -> Iterator[Probe]:
    """`draws` are shaped (draw, element). What depends on the forced variable is drawn again, so that it leaps too."""
    discrete = [unknown for unknown in block.unknowns if unknown.discrete and np.isfinite(unknown.interval.low)]
    if not discrete:
        return
    generators, graph = Prior(block.joint, block.unknowns).draws, block.joint.graph
    usual = {unknown: values[:: len(values) // TRIALS][:TRIALS] for unknown, values in draws.items()}
    origins = whitened(Point(dict(usual), batch=(TRIALS,)))
    for unknown in discrete:
        below = [u for u in block.unknowns if u is not unknown and graph.above(u.names).intersection(unknown.names)]
        low, high, _ = unknown.interval
        for state in np.arange(low, min(high + 1, low + MOST_STATES)):
            for k in np.flatnonzero((draws[unknown] == state).mean(axis=0) < SELDOM):
                forced = np.where(np.arange(unknown.size) == k, state, usual[unknown])
                point = Point({**usual, unknown: forced}, rng=rng, batch=(TRIALS,))
                for child in below:
                    if (drawn := generators[child]) is not None:
                        point.values[child] = np.broadcast_to(point[drawn], usual[child].shape)
                yield Probe(whitened(point), origins)


def missed(probe: Probe, margin: Evaluate, proposal: TMixture, log_probability: float) -> Entrance | None:
    """The likeliest of its points that lie in a region, where a proposal for an event so probable does not reach."""
    log_density, margins = margin(probe.points)
    if not (margins >= 0).any():
        return None
    at_origins = margin(probe.origins)[0]
    falls = np.where(margins >= 0, log_density - at_origins, -np.inf)
    standard = -((probe.origins**2).sum(axis=0) + len(probe.origins) * math.log(2 * math.pi)) / 2
    log_weights = falls + standard - proposal.log_density(probe.points)
    matters = np.isfinite(falls) & (falls > log_probability - SLIGHT) & (log_weights > log_probability + UNCOVERED)
    best = np.where(matters, falls, -np.inf).argmax()
    return Entrance(float(falls[best]), probe.points[:, [best]], margin) if matters[best] else None
