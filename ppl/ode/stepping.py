"""A Runge-Kutta solver that chooses its own steps, as a scan over the times at which the solution is wanted.

Each step first judges the one before it, and begins again from that one's start if its error was too large. What is
left of an interval is cut into a whole number of equal steps. So a small change in a parameter leaves the sizes as they
are, and the gradient is that of the formula on a fixed grid. An interval also ends at each break in the slope, and the
gradient follows a break that a parameter moves.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ppl import math
from ppl.ode import tableau

SAFETY = 0.9  # of the size that would just meet the tolerance; a rejected step costs more than a short one
MOST_GROWTH, MOST_SHRINKAGE = 10.0, 0.2  # of the size, from one step to the next
SMALLEST_SHARE = 1e-9  # of the largest state. A state below it is held to that much, since it may be all rounding.
# Shares of the time that is wanted. No step could be relatively exact across a jump in the slope of a state at zero.
TIMING = 1e-11  # an error is allowed that a shift of the time by this much would make
SHORTEST_STEP = 1e-14  # a solution that needs less has a singularity there
ROUGH = 0.015  # the coarse estimate is at least 0.02 of a jump in the slope, and far less of a smooth change in it
ROUNDING = 4e-15  # of the largest time. Slopes are taken so far inside a step, to be on its own side of a break.
TINY = 1e-100  # keeps zero out of a divisor, even when it is squared


class TrialStep(NamedTuple):
    """A step that has been taken, and not yet judged. Times count from the start."""

    start: Any
    before: Any
    end: Any
    after: Any
    error: Any  # in units of the tolerance
    number: Any  # of steps so far


class Solver(NamedTuple):
    slope: Callable[[Any, Any], Any]  # of the state and the time
    next_break: Callable[[Any], Any] | None  # after a time, if the slope has any
    t0: float  # which the slope adds to the time, and so rounds it by
    rtol: float
    atol: Any
    max_steps: int
    allowances: Any  # the steps that may be taken up to each time
    longest_step: Any = np.inf

    def solve(self, y0: Any, times: Any) -> TrialStep:
        """The last step before each time. Its end is NaN after a singularity, or once the steps run out."""
        # It is as if a long and exact step had led to the start, so the first try covers the whole first interval.
        first = TrialStep(start=-times[-1], before=y0, end=0.0, after=y0, error=0.0, number=0.0)
        rows, most = (times, self.allowances), self.max_steps + 1  # the one more is that which gives up
        return TrialStep(*math.scan(self._step, tuple(first), rows, until=_has_arrived, max_steps=most))

    def _step(self, carry: tuple[Any, ...], row: tuple[Any, Any]) -> TrialStep:
        last, (target, allowance) = TrialStep(*carry), row
        is_accepted = last.error <= 1
        t, y = math.where(is_accepted, last.end, last.start), math.where(is_accepted, last.after, last.before)
        growth = _growth(last.error)
        longest = math.minimum((last.end - last.start) * growth, self.longest_step)
        stop = self._next_stop(t, target)
        steps_left = np.floor((stop - t) / longest) + 1
        end = math.where(steps_left == 1, stop, t + (stop - t) / steps_left)
        is_singular = (growth < 1) & (longest < SHORTEST_STEP * target)
        end = math.where(is_singular | (last.number >= allowance), np.nan, end)
        return TrialStep(t, y, end, *self._advanced(t, y, end - t, target), last.number + 1)

    def _margin(self, target: Any) -> Any:
        return ROUNDING * (abs(self.t0) + target) if self.next_break else 0

    def _next_stop(self, t: Any, target: Any) -> Any:
        if not self.next_break:
            return target
        ahead = self.next_break(t + self._margin(target))
        return math.where(ahead < target - self._margin(target), ahead, target)

    def _advanced(self, t: Any, y: Any, h: Any, target: Any) -> tuple[Any, Any]:
        """The state a step of size h later, and its estimated error."""
        inner = [t + h * sum(weights.values()) for weights in tableau.STAGES[1:-1]]
        slopes = [self.slope(y, t + self._margin(target))]
        for weights, time in zip(tableau.STAGES[1:], [*inner, t + h - self._margin(target)]):
            slopes.append(self.slope(y + h * _weighted(slopes, weights), time))
        after = y + h * _weighted(slopes, tableau.SOLUTION)
        size = (abs(y) + abs(after)) / 2
        of_timing = TIMING * target * (abs(slopes[0]) + abs(slopes[-1]))
        allowed = self.rtol * (size + SMALLEST_SHARE * size.sum()) + self.atol + of_timing + TINY
        return after, _error(slopes, h / allowed)


def _error(slopes: Sequence[Any], scale: Any) -> Any:
    """DOP853's estimate extrapolates from two of lower order. Across a jump it can vanish, so the coarser is added."""

    def square(slope: Any) -> Any:
        return ((scale * slope) ** 2).sum()

    fine, coarse = square(_weighted(slopes, tableau.ERROR_5)), square(_weighted(slopes, tableau.ERROR_3))
    variation = square(slopes[tableau.MIDWAY] - slopes[0]) + square(slopes[-1] - slopes[0])
    of_jump = math.maximum(coarse - ROUGH**2 * variation, 0)
    return fine / math.sqrt(fine + coarse / 100 + TINY) + math.sqrt(of_jump)


def _has_arrived(carry: tuple[Any, ...], row: tuple[Any, Any]) -> Any:
    """Or has given up, which leaves the time NaN."""
    last, (target, _) = TrialStep(*carry), row
    return ((last.end >= target) & (last.error <= 1)) | ~(last.end >= 0)


def _growth(error: Any) -> Any:
    """The error goes as the eighth power of the size. One that is NaN came from a step that was far too long."""
    ideal = SAFETY / math.sqrt(math.sqrt(math.sqrt(error + TINY)))
    return math.where(ideal > MOST_SHRINKAGE, math.minimum(ideal, MOST_GROWTH), MOST_SHRINKAGE)


def _weighted(slopes: Sequence[Any], weights: Mapping[int, float]) -> Any:
    first, *others = (weight * slopes[k] for k, weight in weights.items())
    return sum(others, first)
