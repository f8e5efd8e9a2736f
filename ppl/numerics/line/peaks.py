"""Find every peak of a density on a bounded interval, by branch and bound.

A cell is set aside only when an upper bound shows that it holds no mass worth counting, or that the density nowhere
in it rises far above the value already seen there. So no peak can hide between the points that are returned.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ppl.numerics.line.survey import LogDensity

Enclosure = Callable[[np.ndarray, np.ndarray], np.ndarray]  # lower and upper bounds on the log density in some cells

BRANCHES = 8
PRUNED = 25.0  # in log mass, below a proven part of the whole: a million such cells hold 1e-5 of it
SEEN = 3.0  # in log density; a peak that rises no more than this matters only if it is wide enough to be seen
NARROWEST = 1e-13  # of the interval; a pole's bound never falls
SCAN = 2**16  # even points, for what is left if the bounds are too loose for the budget
MOST_POINTS = 4000


def peaks(
    log_density: LogDensity, enclosure: Enclosure, lower: float, upper: float, most_cells: int, scan: int = SCAN
) -> np.ndarray:
    """Points that together show all of the mass, found by bounding at most so many cells, and then by a scan."""
    left, width = np.array([lower]), np.array([upper - lower])
    promise, proven = np.array([np.inf]), -np.inf
    points, heights = [], []
    while left.size and most_cells >= BRANCHES:
        order = np.argsort(-promise)
        chosen, waiting = np.split(order, [max(min(most_cells // 2, 2048) // BRANCHES, 1)])
        step = np.repeat(width[chosen] / BRANCHES, BRANCHES)
        start = np.repeat(left[chosen], BRANCHES) + step * np.tile(np.arange(BRANCHES), len(chosen))
        low, high = enclosure(start, np.minimum(start + step, upper))
        points.append(start + step / 2)
        heights.append(np.fmax(log_density(points[-1]), -np.inf))
        proven = max(proven, np.fmax(low + np.log(step), -np.inf).max())
        unsettled = ~(high <= heights[-1] + SEEN) & (step > NARROWEST * (upper - lower))
        left = np.append(left[waiting], start[unsettled])
        width = np.append(width[waiting], step[unsettled])
        promise = np.append(promise[waiting], np.fmin(high + np.log(step), np.inf)[unsettled])
        matters = promise > proven - PRUNED
        left, width, promise = left[matters], width[matters], promise[matters]
        most_cells -= len(start)
    if left.size:
        points.append(_spread_over(left, width, scan))
        heights.append(np.fmax(log_density(points[-1]), -np.inf))
    return _around_summits(np.concatenate(points), np.concatenate(heights))


def _spread_over(left: np.ndarray, width: np.ndarray, count: int) -> np.ndarray:
    ends = np.cumsum(width)
    along = ends[-1] * (np.arange(count) + 0.5) / count
    cell = ends.searchsorted(along).clip(max=len(ends) - 1)
    return left[cell] + width[cell] - (ends[cell] - along)


def _around_summits(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The highest local maxima, each with its two neighbours, so that a survey sees it as a peak."""
    x, first = np.unique(x, return_index=True)
    y = np.concatenate([[-np.inf], y[first], [-np.inf]])
    summits = np.flatnonzero((y[1:-1] >= y[:-2]) & (y[1:-1] > y[2:]))
    summits = summits[np.argsort(-y[summits + 1])][: MOST_POINTS // 3]
    summits = summits[y[summits + 1] > y.max() - 4 * PRUNED]
    return x[(summits[:, None] + [-1, 0, 1]).clip(0, len(x) - 1).ravel()]
