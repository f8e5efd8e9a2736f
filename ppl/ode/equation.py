"""An initial value problem, and the checks on its arguments and on its solution."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import ppl
from ppl import math
from ppl.ode.stepping import SMALLEST_SHARE, Solver

Number = int | float | np.number

SPARE_STEPS = 3000  # beyond a few for each time; a smooth solution takes about ten for each of its cycles
STEPS_FOR_A_TIME = 4
MOST_STATE_STEPS = 10**7  # steps times states. A gradient keeps several numbers for each, and so must both solutions.
EARLY_SHARE = 0.1  # of the steps. The rest are released time by time, so that a hopeless solution is given up soon.
TIGHTER = 100  # the tolerance of the second solution, against which the first is checked
# Of the second solution, over the whole span. No estimate of the error sees a pulse that falls between a step's slopes,
# which are up to 0.27 of it apart. So this many find one that lasts a hundredth of the span, though it has no breaks.
FEWEST_FINE_STEPS = 30
MOST_BUILD_UP = 100  # tolerances, to which the errors of single steps may add up or grow
RTOL_RANGE = 1e-10, 1e-4  # below it the second solution is no better; above it the check would pass anything

TOO_STIFF = (
    "comes near its limit of steps, so it is too stiff for this solver or has very many cycles or jumps. Raise "
    "max_steps from {steps:,}, narrow the priors of its fastest rates, or put its fastest states at their equilibrium."
)
BLOWS_UP = (
    "blows up before the last of its times, or func is undefined along its solution. "
    "Check the signs in func, y0 and the range of theta."
)
INACCURATE = (
    "magnifies small errors: with a tighter tolerance, its solution changes by more than {share:g} of its size. "
    "Lower rtol; if it is chaotic, fit shorter stretches; if func has a short pulse, put one of the times inside it."
)


class DifferentialEquation:
    """dy/dt = `func(y, t, theta)`, solved from `t0` to each of `times`.

    Each step keeps its error in each state within `atol + rtol * abs(state)`.
    """

    def __init__(
        self, func: Callable[[Any, Any, Any], Any], times: Any, *, n_states: int, n_theta: int, t0: float = 0,
        rtol: float = 1e-6, atol: float = 0.0, max_steps: int | None = None,
    ) -> None:  # fmt: skip
        if not callable(func):
            raise ppl.Error(f"func must be a function of (y, t, theta) that returns dy/dt, not {func!r}.")
        for name, count, least in ("n_states", n_states, 1), ("n_theta", n_theta, 0):
            if not isinstance(count, int | np.integer) or count < least:
                raise ppl.Error(f"{name} must be a whole number, at least {least}, not {count!r}.")
        if not isinstance(t0, Number) or not np.isfinite(t0):
            raise ppl.Error(f"t0 must be a plain finite number, not {t0!r}.")
        if not isinstance(rtol, Number) or not RTOL_RANGE[0] <= rtol <= RTOL_RANGE[1]:
            raise ppl.Error(f"rtol must lie between {RTOL_RANGE[0]:g} and {RTOL_RANGE[1]:g}, but it is {rtol!r}.")
        if not isinstance(atol, Number) or not 0 <= atol < np.inf:
            raise ppl.Error(f"atol must be a finite number, at least 0, not {atol!r}.")
        if getattr(times, "unknown", False):
            raise ppl.Error(f"times must be data, not {times}. For a random time scale, multiply dy/dt by it.")
        self.func, self.times, self.t0, self.n_states, self.n_theta = func, times, t0, n_states, n_theta
        self._elapsed = ppl.precompute(_elapsed, times, t0)
        self.n_times = self._elapsed.shape[0]
        self.rtol, self.atol = rtol, atol
        if max_steps is not None and not (isinstance(max_steps, int | np.integer) and max_steps > 0):
            raise ppl.Error(f"max_steps must be a positive whole number, not {max_steps!r}.")
        if max_steps is not None and max_steps > (most := MOST_STATE_STEPS // n_states):
            raise ppl.Error(f"max_steps is {max_steps:,}, past the limit of {most:,} for {n_states} states. Lower it.")
        self.max_steps = SPARE_STEPS + STEPS_FOR_A_TIME * self.n_times if max_steps is None else max_steps

    def __call__(self, y0: Any, theta: Any) -> Any:
        """The solution, with a row for each time and a column for each state."""
        y0, theta = _vector(y0, "y0", "n_states", self.n_states), _vector(theta, "theta", "n_theta", self.n_theta)

        def slope(y: Any, elapsed: Any) -> Any:
            return _vector(self.func(y, self.t0 + elapsed, theta), "What func returns", "n_states", self.n_states)

        allowances = self.max_steps * ppl.precompute(_shares_of_steps, self._elapsed)
        next_break = math.next_break(slope, (self.n_states,))
        solver = Solver(slope, next_break, self.t0, self.rtol, self.atol, self.max_steps, allowances)
        found = solver.solve(y0, self._elapsed)
        finely = solver._replace(
            rtol=self.rtol / TIGHTER,
            atol=self.atol / TIGHTER,
            max_steps=2 * self.max_steps + FEWEST_FINE_STEPS,
            allowances=2 * allowances + FEWEST_FINE_STEPS,
            longest_step=self._elapsed[-1] / FEWEST_FINE_STEPS,
        )
        finer = finely.solve(y0, self._elapsed)
        # Where the steps run out the model has no density, so a posterior that comes near that may be cut off. The
        # finer solution shows where the first got through by luck, as by landing exactly on an equilibrium.
        is_easy = math.sum((found.number > allowances / 2) | (finer.number > finely.allowances)) == 0
        has_arrived = found.end[-1] >= 0  # which is false of NaN
        blew_up = ~has_arrived & (math.sum(found.number > allowances) == 0)
        y = ppl.checked(found.after, ~blew_up, self._complaint(BLOWS_UP))
        y = ppl.checked(y, is_easy | blew_up, self._complaint(TOO_STIFF))
        is_accurate = self._agree(found.after, finer.after) | ~(is_easy & has_arrived)
        return ppl.checked(y, is_accurate, self._complaint(INACCURATE))

    def _agree(self, y: Any, finer: Any) -> Any:
        """A state that passes through zero is held to a share of its mean size."""
        size = abs(y).mean(0)
        allowed = self.rtol * (abs(y) + size + SMALLEST_SHARE * size.sum()) + self.atol
        return abs(y - finer) <= MOST_BUILD_UP * allowed

    def _complaint(self, words: str) -> str:
        name = getattr(self.func, "__name__", "")
        subject = f"The differential equation {name}" if name.isidentifier() else "A differential equation"
        return f"{subject} {words.format(steps=self.max_steps, share=MOST_BUILD_UP * self.rtol)}"


def _elapsed(times: np.ndarray, t0: np.ndarray) -> np.ndarray:
    if times.ndim != 1 or not times.size:
        raise ppl.Error(f"times has shape {times.shape}, but it must be a vector of one or more numbers.")
    if not np.isfinite(times).all():
        k = np.argmin(np.isfinite(times))
        raise ppl.Error(f"times must be finite, but times[{k}] is {times[k]}. Drop that row.")
    if times[0] < t0:
        raise ppl.Error(f"times[0] is {times[0]:g}, which is before t0, {t0:g}. Give as t0 the time of y0.")
    if (falls := np.diff(times) < 0).any():
        k = np.argmax(falls)
        raise ppl.Error(
            f"times must be in order, but times[{k + 1}] is {times[k + 1]:g}, after {times[k]:g}. "
            "Sort them, and the data with them."
        )
    return times - t0


def _shares_of_steps(elapsed: np.ndarray) -> np.ndarray:
    """For each time, by how far along it is among the times or in their span, whichever is further."""
    progress = np.maximum(np.arange(1, len(elapsed) + 1) / len(elapsed), elapsed / (elapsed[-1] or 1))
    return EARLY_SHARE + (1 - EARLY_SHARE) * progress


def _vector(value: Any, name: str, count_name: str, count: int) -> Any:
    """From an array, or a list whose items may have one element each."""
    if value is None:
        raise ppl.Error(f"{name} is None. Give a list of {count} numbers or expressions.")
    if isinstance(value, list | tuple) and value:
        vector = math.concatenate([math.stack([item]).ravel() for item in value])
    else:
        vector = value if getattr(value, "ndim", 0) == 1 and hasattr(value, "unknown") else math.stack([value])[0]
    if vector.ndim > 1 or vector.size != count:
        raise ppl.Error(f"{name} has shape {vector.shape}, but {count_name} is {count}. Make them agree.")
    return vector if vector.ndim else vector[None]
