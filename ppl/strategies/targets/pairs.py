"""Move each indicator together with the coefficient that it selects, by a Metropolis-Hastings step.

In each state of the indicator, a parabola through three points stands for the coefficient's log density, and gives the
state's mass. A state is proposed by those masses, and a coefficient from a t about its peak. The three points are
learnt in warm-up and then fixed. They do not depend on the pair's present values, which keeps the step reversible.

A predictor that is not centred cannot enter unless the intercept makes way. So the intercept moves too, against the
selected coefficient, at a rate that warm-up learns: the predictor's weighted mean. That map has a Jacobian of one.

Nor can a predictor enter while its twin is in. So each pair also offers to change places with another, at random.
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
from ppl.native.builder import Operand, Value
from ppl.native.frame import Frame
from ppl.rewrites.block import Block
from ppl.strategies.targets.stepping import slice_step
from ppl.strategies.update import Iteration, Update

OFF, ON = 0.0, 1.0
EVALUATIONS = 12  # of the density for one pair, on average
LEAST_CHANCE = 0.02  # with which a state is proposed, in case its parabola misleads
SLICED, SLICE_WIDTH = 0.25, 3.0  # the share of the steps that a slice follows, for what no t covers; in deviations
MOST_RESCALING = 30.0  # of a deviation, by one parabola
SHORTENING = 2.0  # the mean log factor by which warm-up cuts a step to a peak, since a whole one may always overshoot
WIDER, NARROWER = 2.0, 0.25  # where the three points show no peak, and where one of them has no density


class Parabola(NamedTuple):
    """Its proposal is a t with two degrees of freedom."""

    peak: Value
    deviation: Value
    log_mass: Value  # but for a constant
    next_width: Value  # between its three points

    def draw(self) -> Value:
        u = variates.uniform(self.peak.code)
        return self.peak + self.deviation * (2 * u - 1) / special.sqrt(2 * u * (1 - u))

    def log_proposal(self, x: Value) -> Value:
        score = (x - self.peak) / self.deviation
        return -1.5 * special.log(2 + score * score) - special.log(self.deviation)


class PairUpdate(Update):
    default_tune = 500

    def __init__(self, block: Block, frame: Frame, iteration: Iteration) -> None:
        self.indicators, self.coefficients, *self.intercepts = block.unknowns  # of which there is one, or none
        self.frame, code, size = frame, frame.code, self.indicators.size
        (self.density,) = optimised([log_density(block.factors)])
        self.cycles = EVALUATIONS * size * price([self.density])
        self.centres, self.widths = (code.buffer(2 * size) for _ in range(2))  # by element, then state
        self.rates, self.intercept_width = code.buffer(size), code.buffer(1)
        self.level = code.buffer(1)  # the intercept that would go with a coefficient of zero
        self._settled = frame.settle([self.density], block.unknowns)
        with code.loop(size) as k:
            j = code.value(k)
            with code.when(iteration.tuning):
                self._learn(j)
            self._move(j)
            other = (size * variates.uniform(code)).whole().clip(0, size - 1)
            is_on, is_other_on = (frame[self.indicators][i] > 0 for i in (j, other))
            with code.when((is_on & ~is_other_on) | (is_other_on & ~is_on)):
                self._swap(code.where(is_on, j, other), code.where(is_on, other, j))

    def begin(self, work: np.ndarray, tune: int) -> None:
        self.centres(work)[:] = self.rates(work)[:] = 0.0
        self.widths(work)[:] = self.intercept_width(work)[:] = 1.0

    # The density along one pair

    def _taken_up(self, j: Value) -> tuple[Value, Value]:
        """The state and the coefficient of a pair, which evaluations will overwrite until it is placed again."""
        state, x = self.frame[self.indicators][j], self.frame[self.coefficients][j]
        for intercept in self.intercepts:
            self.level[0] = self.frame[intercept][0] + self.rates[j] * state * x
        return state, x

    def _place(self, j: Value, state: Operand, x: Value, shift: Operand = 0.0) -> None:
        self.frame[self.indicators][j], self.frame[self.coefficients][j] = state, x
        for intercept in self.intercepts:
            self.frame[intercept][0] = self.level[0] + shift - self.rates[j] * state * x

    def _log_density(self, j: Value, state: Operand, x: Value, shift: Operand = 0.0) -> Value:
        def evaluate(*placed: Value) -> Value:
            self._place(*placed)
            return self.frame.log_density(self.density, self._settled)

        code = self.frame.code
        return code.function(evaluate, j, code.value(state), x, code.value(shift), key=self.density)

    def _parabola(self, j: Value, state: float) -> Parabola:
        code, at = self.frame.code, 2 * j + int(state)
        centre, width = self.centres[at], self.widths[at]
        left, middle, right = (self._log_density(j, state, centre + side * width) for side in (-1, 0, 1))
        bend, slope = 2 * middle - left - right, (right - left) / 2
        has_peak, next_width = (bend > 0) & (bend < math.inf), _rescaled(width, bend, centre)
        step = code.where(has_peak, slope / bend.clip(MOST_RESCALING**-2, math.inf), 0.0)
        deviation = code.where(has_peak, next_width, width)
        log_mass = middle + code.where(has_peak, slope * step / 2, 0.0) + special.log(deviation)
        return Parabola(centre + step * width, deviation, log_mass.clip(-1e300, 1e300), next_width)

    # The transitions

    def _move(self, j: Value) -> None:
        code, (state, x) = self.frame.code, self._taken_up(j)
        off, on = self._parabola(j, OFF), self._parabola(j, ON)
        odds_against = special.exp((off.log_mass - on.log_mass).clip(-50, 50))
        chance = (1 / (1 + odds_against)).clip(LEAST_CHANCE, 1 - LEAST_CHANCE)

        def parabola_of(state: Value) -> Parabola:
            return Parabola(*(code.where(state > 0, a, b) for a, b in zip(on, off)))

        def log_weight(state: Value, x: Value) -> Value:
            log_chance = special.log(code.where(state > 0, chance, 1 - chance))
            return self._log_density(j, state, x) - log_chance - parabola_of(state).log_proposal(x)

        new_state = code.where(variates.uniform(code) < chance, ON, OFF)
        new_x = parabola_of(new_state).draw()
        is_accepted = log_weight(new_state, new_x) > log_weight(state, x) - variates.exponential(code)
        state, result = code.where(is_accepted, new_state, state), code.local(code.where(is_accepted, new_x, x))
        with code.when(variates.uniform(code) < SLICED):
            given_state, width = partial(self._log_density, j, state), SLICE_WIDTH * parabola_of(state).deviation
            result.value = slice_step(code, given_state, result.value, -math.inf, math.inf, width, discrete=False)
        self._place(j, state, result.value)

    def _swap(self, leaving: Value, entering: Value) -> None:
        """Whichever is left out has the coefficient that is now left out."""
        code, idle = self.frame.code, self.frame[self.coefficients][entering]
        _, x = self._taken_up(leaving)
        log_weight = -self._parabola(leaving, ON).log_proposal(x) + self._log_density(leaving, ON, x)
        self._place(leaving, OFF, idle)
        parabola = self._parabola(entering, ON)
        new_x = parabola.draw()
        new_log_weight = self._log_density(entering, ON, new_x) - parabola.log_proposal(new_x)
        with code.when(~(new_log_weight > log_weight - variates.exponential(code))):
            self._place(entering, OFF, idle)
            self._place(leaving, ON, x)

    # Warm-up

    def _learn(self, j: Value) -> None:
        code, (state, x) = self.frame.code, self._taken_up(j)
        self._recentre(j, state, x)
        for each in (OFF, ON):
            at, parabola = 2 * j + int(each), self._parabola(j, each)
            share = special.exp(-SHORTENING * variates.exponential(code))
            self._recentre(j, code.value(each), self.centres[at] + share * (parabola.peak - self.centres[at]))
            self.widths[at] = parabola.next_width
        rate = self._better_rate(j) if self.intercepts else self.rates[j]
        self._place(j, state, x)
        self.rates[j] = rate

    def _recentre(self, j: Value, state: Value, x: Value) -> None:
        """Move the centre of a state's three points to x, if the density is higher there."""
        at = 2 * j + state.whole()
        is_higher = self._log_density(j, state, x) > self._log_density(j, state, self.centres[at])
        self.centres[at] = self.frame.code.where(is_higher, x, self.centres[at])

    def _better_rate(self, j: Value) -> Value:
        """The one at which the intercept and the selected coefficient are uncorrelated, about its centre."""
        centre, width, step = self.centres[2 * j + 1], self.widths[2 * j + 1], self.intercept_width[0]

        def height(across: int, along: int) -> Value:
            return self._log_density(j, ON, centre + along * width, across * step)

        bend = 2 * height(0, 0) - height(-1, 0) - height(1, 0)
        twist = (height(1, 1) - height(1, -1) - height(-1, 1) + height(-1, -1)) / 4
        self.intercept_width[0] = _rescaled(step, bend, self.level[0])
        is_fitted = (bend > 1 / MOST_RESCALING) & (bend < MOST_RESCALING) & (abs(twist) < MOST_RESCALING)
        return self.rates[j] - self.frame.code.where(is_fitted, twist / bend * step / width, 0.0)


def _rescaled(width: Value, bend: Value, centre: Value) -> Value:
    """The standard deviation that three points show, which lie so far apart; or else a width to try next."""
    where, deviation = width.code.where, width / special.sqrt(bend.clip(MOST_RESCALING**-2, MOST_RESCALING**2))
    rescaled = where(abs(bend) < math.inf, where(bend > 0, deviation, WIDER * width), NARROWER * width)
    rescaled = where(
        bend > -math.inf, rescaled, width
    )  # the centre has no density, as when a constraint bars the state
    return rescaled.clip(1e-15 * abs(centre) + 1e-100, 1e100)  # a step must not be lost in rounding
