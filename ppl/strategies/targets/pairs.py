"""Move each indicator together with the coefficient that it selects, by a Metropolis-Hastings step.

In each state of the indicator, a parabola through three points stands for the coefficient's log density, and gives the
state's mass. A state is proposed by those masses, and a coefficient from a t about its peak. The three points are
learnt in warm-up and then fixed. They do not depend on the pair's present values, which keeps the step reversible.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ppl.graph.joint import log_density
from ppl.ir.cost import price
from ppl.ir.passes.optimise import optimised
from ppl.native import special, variates
from ppl.native.builder import Value
from ppl.native.frame import Frame
from ppl.rewrites.block import Block
from ppl.strategies.targets.stepping import slice_step
from ppl.strategies.update import Iteration, Update

EVALUATIONS = 10  # of the density for one pair, on average
LEAST_CHANCE = 0.02  # with which a state is proposed, in case its parabola misleads
SLICED, SLICE_WIDTH = 0.25, 3.0  # the share of the steps that a slice follows, for what no t covers; in deviations
MOST_RESCALING = 30.0  # of a deviation, by one parabola
WIDER, NARROWER = 2.0, 0.25  # where the three points show no peak, and where one of them has no density


class Parabola(NamedTuple):
    peak: Value
    deviation: Value
    log_mass: Value  # but for a constant

    def log_proposal(self, x: Value) -> Value:
        """That of a t with two degrees of freedom, but for a constant."""
        score = (x - self.peak) / self.deviation
        return -1.5 * special.log(2 + score * score) - special.log(self.deviation)


class PairUpdate(Update):
    default_tune = 500

    def __init__(self, block: Block, frame: Frame, iteration: Iteration) -> None:
        indicators, coefficients = block.unknowns
        self.frame, self.indicators, self.coefficients = frame, indicators, coefficients
        code = frame.code
        (self.density,) = optimised([log_density(block.factors)])
        self.cycles = EVALUATIONS * indicators.size * price([self.density])
        self.centres, self.widths = (code.buffer(2 * indicators.size) for _ in range(2))  # by element, then state
        self._settled = frame.settle([self.density], block.unknowns)
        with code.loop(indicators.size) as k:
            j = code.value(k)
            frame[indicators][j], frame[coefficients][j] = self._moved(j, iteration)

    def begin(self, work: np.ndarray, tune: int) -> None:
        self.centres(work)[:], self.widths(work)[:] = 0.0, 1.0

    def _log_density(self, j: Value, state: Value, x: Value) -> Value:
        def evaluate(j: Value, state: Value, x: Value) -> Value:
            self.frame[self.indicators][j], self.frame[self.coefficients][j] = state, x
            return self.frame.log_density(self.density, self._settled)

        return self.frame.code.function(evaluate, j, state, x, key=self.density)

    def _moved(self, j: Value, iteration: Iteration) -> tuple[Value, Value]:
        code = self.frame.code
        state, x = self.frame[self.indicators][j], self.frame[self.coefficients][j]
        off, on = (self._parabola(j, each, iteration) for each in (0, 1))
        odds_against = special.exp((off.log_mass - on.log_mass).clip(-50, 50))
        chance = (1 / (1 + odds_against)).clip(LEAST_CHANCE, 1 - LEAST_CHANCE)

        def parabola_of(state: Value) -> Parabola:
            return Parabola(*(code.where(state > 0, a, b) for a, b in zip(on, off)))

        def log_weight(state: Value, x: Value) -> Value:
            log_chance = special.log(code.where(state > 0, chance, 1 - chance))
            return self._log_density(j, state, x) - log_chance - parabola_of(state).log_proposal(x)

        new_state, u = code.where(variates.uniform(code) < chance, 1.0, 0.0), variates.uniform(code)
        peak, deviation, _ = parabola_of(new_state)
        new_x = peak + deviation * (2 * u - 1) / special.sqrt(2 * u * (1 - u))
        is_accepted = log_weight(new_state, new_x) > log_weight(state, x) - variates.exponential(code)
        state, result = code.where(is_accepted, new_state, state), code.local(code.where(is_accepted, new_x, x))
        with code.when(variates.uniform(code) < SLICED):
            given_state, width = partial(self._log_density, j, state), SLICE_WIDTH * parabola_of(state).deviation
            result.value = slice_step(code, given_state, result.value, -math.inf, math.inf, width, discrete=False)
        return state, result.value

    def _parabola(self, j: Value, state: int, iteration: Iteration) -> Parabola:
        code, at = self.frame.code, 2 * j + state
        height_at = partial(self._log_density, j, code.value(float(state)))
        centre, width = self.centres[at], self.widths[at]
        left, middle, right = (height_at(centre + side * width) for side in (-1, 0, 1))
        bend, slope = 2 * middle - left - right, (right - left) / 2
        is_finite = abs(bend) < math.inf
        has_peak = is_finite & (bend > 0)
        bend = code.where(has_peak, bend, 1.0).clip(MOST_RESCALING**-2, math.inf)
        step = code.where(has_peak, slope / bend, 0.0)
        deviation = width / special.sqrt(bend.clip(0, MOST_RESCALING**2))
        top = middle + code.where(has_peak, slope * step / 2, 0.0)
        with code.when(iteration.tuning):
            nearer = centre + variates.uniform(code) * step * width  # a whole step may overshoot, again and again
            self.centres[at] = code.where(height_at(nearer) > middle, nearer, centre)
            rescaled = code.where(has_peak, deviation, width * code.where(is_finite, WIDER, NARROWER))
            self.widths[at] = rescaled.clip(1e-15 * abs(centre) + 1e-100, 1e100)  # it must not be lost in rounding
        return Parabola(centre + step * width, deviation, (top + special.log(deviation)).clip(-1e300, 1e300))
