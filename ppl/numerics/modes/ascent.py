"""Climb from one start to a local maximum, whatever the units of the coordinates.

A gradient alone is not enough. It vanishes at a saddle and on a step, and is all but zero along a coordinate whose unit
is tiny. So each round of L-BFGS is followed by a walk along the coordinates, which uses values alone and finds their
scales, and the next round starts a little to one side.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Climb = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the log density and its gradient

MOST_ROUNDS = 20  # of the optimiser, which gives up when it steps over a wall, and does better when started again
LEAST_GAIN = 1e-9  # of log density in a round, below which the top has been reached
ROUNDING = 1e-14  # of the log density itself, which may pass for a gain
LEVEL = 10.0  # the steepest slope at a top, for each coordinate in units of its size; a kink leaves some
MOST_WALKED = 64  # coordinates; the others take their scales from their neighbours
STRIDES = 1e-6 * 4.0 ** np.arange(45)  # of a walk, in units of the scale so far
NOTICEABLE = 0.01  # a change in log density that shows a scale; a walk crosses no deeper valley
NUDGE = 0.01  # of each scale, by which a round starts off the top so far; enough to slide from a saddle


class Top(NamedTuple):
    position: np.ndarray
    height: float


def ascended(climb: Climb, start: np.ndarray, groups: Sequence[np.ndarray]) -> tuple[np.ndarray, bool]:
    """Where the climb ends, and whether that is a top. Each group lists coordinates that are alike; only those move."""
    rng, scales = np.random.default_rng(0), np.zeros(len(start))
    scales[np.concatenate(groups)] = 1
    top = _by_gradient(climb, start, scales)
    for _ in range(MOST_ROUNDS):
        before = top.height
        for group in groups:
            top = _walked(climb, top, scales, group, max(MOST_WALKED // len(groups), 1))
        aside = _by_gradient(climb, top.position + NUDGE * scales * rng.standard_normal(len(scales)), scales)
        top = _by_gradient(climb, (aside if _gains(aside.height, top.height) else top).position, scales)
        if not _gains(top.height, before):
            return top.position, _is_top(climb, top.position, scales)
    return top.position, False


def _is_top(climb: Climb, position: np.ndarray, scales: np.ndarray) -> bool:
    """A wall that stops one coordinate is a bound. One that stops several may slant, and the density rise along it."""
    gradient = np.where(scales > 0, climb(position)[1], 0)
    slopes = scales * gradient
    is_at_wall = not math.isfinite(climb(position + NUDGE * scales * slopes)[0])
    if is_at_wall and np.count_nonzero(np.abs(slopes) > NOTICEABLE) > 1:
        return False
    return bool((np.abs(gradient) * (scales + np.abs(position)) < LEVEL).all())


def _gains(height: float, before: float) -> bool:
    return height > before + LEAST_GAIN + ROUNDING * abs(before)


def _by_gradient(climb: Climb, start: np.ndarray, scales: np.ndarray) -> Top:
    from scipy.optimize import minimize

    first = climb(start)[0]
    if not math.isfinite(first):
        return Top(start, -math.inf)

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        """Beyond a wall it is finite and worse than the start, so that the line search can step back."""
        value, gradient = climb(start + scales * x)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return -value, -scales * gradient
        return abs(first) + 1 - first, np.zeros_like(x)

    found = minimize(loss, np.zeros_like(start), jac=True, method="L-BFGS-B", options={"ftol": 1e-15, "gtol": 1e-9})
    return Top(start + scales * found.x, -found.fun) if -found.fun > first else Top(start, first)


def _walked(climb: Climb, top: Top, scales: np.ndarray, group: np.ndarray, most: int) -> Top:
    """The top after a walk each way along some coordinates of a group, whose scales it updates."""
    walked = group[np.linspace(0, len(group) - 1, min(most, len(group))).astype(int)]
    for k in walked:
        top, ahead = _along(climb, top, k, scales[k] * STRIDES)
        top, behind = _along(climb, top, k, -scales[k] * STRIDES)
        if min(ahead, behind) < math.inf:
            scales[k] = min(ahead, behind)
    scales[group] = np.exp(np.interp(group, walked, np.log(scales[walked])))
    return top


def _along(climb: Climb, origin: Top, k: int, strides: np.ndarray) -> tuple[Top, float]:
    """The highest point before the density falls; and the deviation of a normal that changes as soon as it does."""
    top, scale = origin, math.inf
    for stride in strides:
        position = origin.position.copy()
        position[k] += stride
        height = climb(position)[0]
        if not math.isfinite(height):  # a wall says nothing of the scale
            break
        if scale == math.inf and (change := abs(height - origin.height)) > NOTICEABLE:
            scale = abs(stride) / math.sqrt(2 * change)
        if height < top.height - NOTICEABLE:
            break
        if _gains(height, top.height):
            top = Top(position, height)
    return top, scale
