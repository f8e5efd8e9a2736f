"""Weigh the tails of a density by following its crest outwards from the last of some draws.

A thin ridge that bends leaves any mixture that was fitted to its middle. No proposal then lands on its ends, and so no
weight shows that they were missed. With one coordinate held, the others are nearly normal, however the ridge bends.
"""

from __future__ import annotations

import math

import numpy as np

from ppl.numerics.modes.newton import LogDensity, Optimum, climb_holding, heights_at, normal_log_mass
from ppl.numerics.modes.search import matched_to_mass
from ppl.numerics.t_mixture import lower_factor, transform

OUTER, INNER = 0.01, 0.16  # the shares of the draws beyond the start of a tail, and beyond where its stride is taken
GAPS = np.array([0, 0.25, 0.5, 1, 2, 4])  # between stations, in the distance from the one quantile to the other
FAINT = 1e-3  # of the mass in that distance, at which a tail is followed no further
MEASURING = 10_000  # points, for a section whose top is a kink or a wall
SECTION_POINTS, WIDENING = 64, 1.2  # that weigh a section across the ridge, and how far they are spread


@np.errstate(all="ignore")
def heaviest_tail(log_density: LogDensity, points: np.ndarray, log_evidence: float) -> float:
    """The largest share of the mass beyond the outer quantile of any coordinate. Its errors tend to make it too low."""
    d, count = points.shape
    axes, signs = np.tile(np.arange(d), 2), np.repeat([1, -1], d)
    order = np.argsort(signs[:, None] * points[axes], axis=1)
    inner, here = (points.T[order[:, int((1 - share) * count)]] for share in (INNER, OUTER))
    strides = (here - inner)[np.arange(2 * d), axes]
    densities = np.zeros((GAPS.size, 2 * d))  # shares of the mass in a stride, by station
    followed, rng = np.flatnonzero(strides), np.random.default_rng(0)
    for station, gap in enumerate(GAPS):
        if not followed.size:
            break
        here[followed, axes[followed]] += gap * strides[followed]
        for k, crest in zip(followed, climb_holding(log_density, here[followed], axes[followed])):
            log_section = _log_section(log_density, crest, axes[k], rng)
            here[k], densities[station, k] = crest.point, abs(strides[k]) * np.exp(log_section - log_evidence)
        followed = followed[densities[station, followed] > FAINT]
    falling = np.maximum.accumulate(densities[::-1])[::-1]  # a dip is a section that was poorly measured
    return float(min((GAPS[1:] @ np.sqrt(falling[:-1] * falling[1:])).max(), 1))


def _log_section(log_density: LogDensity, crest: Optimum, axis: int, rng: np.random.Generator) -> float:
    """The integral over all the other coordinates, by weighted points. One weight alone proves nothing."""
    if not (crest.height > -np.inf and np.isfinite(crest.frame).all()):
        return -math.inf

    def across(points: np.ndarray) -> np.ndarray:
        return log_density(np.insert(points, axis, crest.point[axis], axis=0))

    others = np.arange(crest.point.size) != axis
    top = Optimum(crest.point[others], crest.height, lower_factor(crest.frame[others]), crest.smooth)
    top = matched_to_mass(across, top, MEASURING)
    noise, frame = rng.standard_normal((others.sum(), SECTION_POINTS)), WIDENING * top.frame
    heights = heights_at(across, top.point + transform(frame, noise).T)
    log_weights = np.sort(normal_log_mass(heights + np.square(noise).sum(axis=0) / 2, frame))
    return float(np.fmax(np.logaddexp.reduce(log_weights[:-1]) - math.log(SECTION_POINTS), -np.inf))
