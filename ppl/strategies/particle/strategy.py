"""Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön, 2014) along a `Markov` variable.

A particle filter runs over the whole sequence, with one particle held to the current path, and the new path is that
of a particle drawn at the end. At each step the held particle draws a new ancestor, which lets early states move too.
"""

from __future__ import annotations

from functools import partial
from math import inf

import numpy as np

from ppl.distributions.sequence import Markov, invalid
from ppl.errors import Declined
from ppl.graph.joint import Unknown
from ppl.ir.cost import price
from ppl.ir.nodes import Source, nodes_under
from ppl.ir.passes.optimise import optimised
from ppl.language.tensor import Placeholder, Tensor
from ppl.native import special, variates
from ppl.native.builder import WIDTH, Array, Code, Consecutive, Operand, Value
from ppl.native.frame import Frame, nan_as_impossible
from ppl.rewrites.block import Block
from ppl.strategies.particle.timeline import Timeline
from ppl.strategies.protocol import Bid, Rank, Sampler
from ppl.strategies.update import Iteration, Tracer, Update, recorded

PARTICLES = 32  # ancestor sampling mixes well with few, and resampling here costs their square
CYCLES_TO_RESAMPLE = 30  # for one particle at one step, roughly


class ParticleGibbs(Sampler):
    name, best = "particle", Rank.PARTICLES

    def suits(self, unknown: Unknown) -> bool:
        return isinstance(unknown.law, Markov) and unknown.has_prior

    def bid(self, block: Block) -> Bid:
        unknown = block.only
        if not isinstance(unknown.law, Markov):
            raise Declined(f"{unknown} is not a Markov sequence")
        if not unknown.has_prior:
            raise Declined(f"{unknown} is partly observed")
        if not block.intact(unknown):
            raise Declined("a parameter of its steps was integrated out, which ties them all together")
        reason = f"particle Gibbs with ancestor sampling: {PARTICLES} particles along {unknown.law.length:,} steps"
        return Bid(Rank.PARTICLES, reason)

    def update(self, block: Block) -> Tracer:
        return partial(ConditionalFilter, StateSpace(block))


class StateSpace:
    """A sequence as a filter sees it: draws and densities that read `window`, the state before and the state now."""

    def __init__(self, block: Block) -> None:
        self.unknown = unknown = block.only
        law: Markov = unknown.law
        self.size = size = law.previous.size
        self.length = unknown.size // size
        self.timeline = Timeline(unknown, size, [factor for factor in block.factors if factor.prior_of is not unknown])
        self.window, self.time = self.timeline.window, Source("t", 1, law.time.within)
        first, step = (part.draws(law.state_shape) for part in (law.init, law.step))
        if first is None or step is None:
            raise Declined("its states have no generator")
        current = Placeholder(law.state_shape, law.range, whole=law.discrete)
        places: dict[Tensor, tuple[Source, np.ndarray]] = {
            law.previous: (self.window, np.arange(size)),
            current: (self.window, size + np.arange(size)),
            law.time: (self.time, np.arange(1)),
        }
        lowering = block.joint.lowering.with_places(places)
        self.first, self.step, self.invalid, self.transition = (
            lowering.array([tensor]) for tensor in (first, step, invalid(law.step), law.step.guarded(current).sum())
        )


class ConditionalFilter(Update):
    """Particle 0 is the one that is held. Each lane holds a particle, so they go in groups of `WIDTH`."""

    finds_start = True

    def __init__(self, sequence: StateSpace, frame: Frame, iteration: Iteration) -> None:
        code = frame.code
        self.sequence, self.size, self.length = sequence, sequence.size, sequence.length
        sources = optimised([sequence.first, sequence.step, sequence.invalid, sequence.transition], sequence.window)
        self.first, self.step, self.invalid, self.transition = sources
        each_step = price(sources[1:]) + CYCLES_TO_RESAMPLE
        self.cycles = PARTICLES * (self.length * each_step + 2 * price([sequence.timeline.evidence]))
        self.states = code.buffer(self.length * self.size * PARTICLES)
        self.ancestors = code.buffer(self.length * PARTICLES, "int")
        self.log_weights, self.odds = code.buffer(PARTICLES), code.buffer(PARTICLES)
        self._settled: set[Source] = set()  # what no particle changes
        self.statistics = recorded(code, {"update_rate": code.function(lambda: self._transition(frame), key=self)})

    def emit_query(self, frame: Frame) -> None:
        """From an impossible path the held particle dies, and what is left is an ordinary filter."""
        attempts = frame.code.buffer(1, "int")
        attempts[0] -= 1  # the iterations count upwards
        variates.seed(frame.code, attempts[0])
        frame.code.function(lambda: self._transition(frame), key=self)

    def _transition(self, frame: Frame) -> Value:
        """Returns the share of the path that changed."""
        code, path = frame.code, frame[self.sequence.unknown]
        self._prepare(frame)
        self._propagate(frame, 0, first=True)
        with code.loop(1, self.length) as t:
            frame[self.sequence.time][0] = t
            self._resample(code, t)
            self._choose_ancestor(frame, t)
            orphan = ~(self.odds[PARTICLES - 1] > 0)
            self._propagate(frame, t, first=False)
            self.log_weights[0] = code.where(orphan, -inf, self.log_weights[0])

        chosen, changed = code.local(_drawn(code, self.log_weights, self.odds)), code.local(0.0)
        with code.loop(self.length - 1, -1, -1) as t:
            with code.loop(self.size) as i:
                new = self.states[chosen.value + (t * self.size + i) * PARTICLES]
                changed.value += new.differs(path[t * self.size + i]).real()
                path[t * self.size + i] = new
            chosen.value = self.ancestors[chosen.value + t * PARTICLES]
        return changed.value / path.size

    def _prepare(self, frame: Frame) -> None:
        """Compute once what no particle changes, and give all else room for a particle in each lane."""
        s, moving = self.sequence, {self.sequence.window, self.sequence.time}
        sources = [self.first, self.step, self.invalid, self.transition]
        self._settled |= frame.settle([*sources, *s.timeline.evidence.inputs], moving)
        stages = [stage for stage in nodes_under(sources) if stage.random or stage.roots & moving]
        for source in (s.window, *stages, *s.timeline.starts):
            frame.arrays[source] = frame.code.buffer(source.size, laned=True)

    def _resample(self, code: Code, t: Operand) -> None:
        """Multinomial resampling, so that the other ancestors are independent of the held particle's."""
        _accumulate(code, self.log_weights, self.odds)
        with code.using(lanes=True), code.loop(0, PARTICLES, WIDTH) as group:
            self.ancestors[Consecutive(group) + t * PARTICLES] = _picked(code, self.odds)

    def _choose_ancestor(self, frame: Frame, t: Operand) -> None:
        """The held particle descends from each in proportion to its weight times the density of what follows."""
        code, path, window = frame.code, frame[self.sequence.unknown], frame[self.sequence.window]
        with code.using(lanes=True), code.loop(0, PARTICLES, WIDTH) as group:
            here = Consecutive(group)
            with code.loop(self.size) as i:
                window[i] = self.states[here + ((t - 1) * self.size + i) * PARTICLES]
                window[self.size + i] = path[t * self.size + i]
            onward = frame.log_density(self.transition, self._settled)
            onward += self._log_likelihood(frame, t) if self.sequence.timeline.looks_back else 0.0
            self.odds[here] = nan_as_impossible(self.log_weights[here] + onward)
        self.ancestors[t * PARTICLES] = _drawn(code, self.odds, self.odds)

    def _propagate(self, frame: Frame, t: Operand, first: bool) -> None:
        """Draw each state from the prior, given its ancestor, and weigh it by the observations at that time."""
        code, path, window = frame.code, frame[self.sequence.unknown], frame[self.sequence.window]
        drawn, (low, high, is_open) = self.first if first else self.step, self.sequence.unknown.interval
        with code.using(lanes=True), code.loop(0, PARTICLES, WIDTH) as group:
            here = Consecutive(group)
            if not first:
                with code.loop(self.size) as i:
                    window[i] = self.states[
                        self.ancestors[here + t * PARTICLES] + ((t - 1) * self.size + i) * PARTICLES
                    ]
            frame.compute([drawn] if first else [drawn, self.invalid], set(self._settled))
            valid = code.local(True if first else frame[self.invalid][0].equals(0))
            with code.loop(self.size) as i:
                x = code.where(here.equals(0), path[t * self.size + i], frame[drawn][i])
                window[self.size + i] = self.states[here + (t * self.size + i) * PARTICLES] = x
                valid.value &= (low < x) & (x < high) if is_open else (low <= x) & (x <= high) & (abs(x) < inf)
            self.log_weights[here] = code.where(valid.value, self._log_likelihood(frame, t), -inf)

    def _log_likelihood(self, frame: Frame, t: Operand) -> Value:
        code, timeline = frame.code, self.sequence.timeline

        def evaluate(t: Value) -> Value:
            for stage, first_cells in timeline.starts.items():
                starts = code.array(first_cells)
                with code.loop(starts[t], starts[t + 1]) as cell:
                    frame[stage][cell] = frame.cell(stage, cell)
            return nan_as_impossible(frame.cell(timeline.evidence, t))

        return code.function(evaluate, t, key=timeline)


def _accumulate(code: Code, log_weights: Array, odds: Array) -> None:
    """Fill `odds` with the running sum of the weights."""
    top, total = code.local(-inf), code.local(0.0)
    with code.loop(PARTICLES) as k:
        top.value = special.at_least(log_weights[k], top.value)
    with code.each(PARTICLES) as k:
        odds[k] = special.exp(log_weights[k] - top.value)
    with code.loop(PARTICLES) as k:
        odds[k] = total.value = total.value + odds[k]


def _picked(code: Code, odds: Array) -> Value:
    """A particle, or one for each lane, from the running sum of the weights; the held one if they are NaN."""
    level, passed = variates.uniform(code) * odds[PARTICLES - 1], code.local(0)
    for k in range(PARTICLES - 1):
        passed.value += (odds[k] < level).whole()
    return passed.value


def _drawn(code: Code, log_weights: Array, odds: Array) -> Value:
    _accumulate(code, log_weights, odds)
    return _picked(code, odds)
