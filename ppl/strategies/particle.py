"""Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön, 2014) along a `Markov` variable.

A particle filter runs over the whole sequence, with one particle held to the current path, and the new path is that
of a particle drawn at the end. At each step the held particle draws a new ancestor, which lets early states move too.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from math import inf

import numpy as np

from ppl.distributions.sequence import Markov, invalid
from ppl.errors import Declined
from ppl.graph.joint import Factor, Unknown, log_density
from ppl.graph.lowering import Lowering
from ppl.graph.plates import Part, Plate, Read, Source, Stage, compact, stages_under
from ppl.language.tensor import Placeholder, Tensor
from ppl.native import special, variates
from ppl.native.builder import WIDTH, Array, Code, Operand, Run, Value
from ppl.native.frame import Frame, scrubbed
from ppl.rewrites.block import Block, parted
from ppl.rewrites.optimise import flattened, optimised, work
from ppl.strategies.base import Bid, Rank, Strategy, Turn, Update

PARTICLES = 32


class ParticleGibbs(Strategy):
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
        sequence = StateSpace(block)
        reason = f"particle Gibbs with ancestor sampling: {PARTICLES} particles along {unknown.law.length:,} steps"
        return Bid(Rank.PARTICLES, reason, update=lambda: ConditionalFilter(sequence))


class StateSpace:
    """A sequence as a filter sees it: draws and densities that read `window`, the state before and the state now."""

    def __init__(self, block: Block) -> None:
        self.unknown = unknown = block.only
        law: Markov = unknown.law
        self.size = size = law.previous.size
        self.length = unknown.size // size
        self.window, self.time = Source("window", 2 * size, unknown.interval), Source("t", 1, law.time.within)
        first, step = (part.draws(law.state_shape) for part in (law.init, law.step))
        if first is None or step is None:
            raise Declined("its states have no generator")
        current = Placeholder(law.state_shape, law.range)
        places: dict[Tensor, tuple[Source, np.ndarray]] = {
            law.previous: (self.window, np.arange(size)),
            current: (self.window, size + np.arange(size)),
            law.time: (self.time, np.arange(1)),
        }
        lowering = Lowering(block.joint.lowering.places | places)
        self.first, self.step, self.invalid, self.transition = (
            lowering.array([tensor]) for tensor in (first, step, invalid(law.step), law.step.guarded(current).sum())
        )
        observations, _ = parted([factor for factor in block.factors if factor.prior_of is not unknown], [unknown])
        self.evidence = Stage.summing(self.length, [part for factor in observations for part in self._timed(factor)])

    def _timed(self, factor: Factor) -> list[Part]:
        """The rows of a factor, each at the time of the latest state that it reads."""
        (whole,) = flattened([log_density([factor])])
        plates = [part.plate for part in getattr(whole, "parts", ()) if self.unknown in part.plate.roots]
        for plate in plates:
            if stage := plate.stage_using([self.unknown]):
                raise Declined(f"it enters {factor.names[0]} through {stage.name}, and not a step at a time")
        return [self._windowed(plate, factor.names[0]) for plate in plates]

    def _windowed(self, plate: Plate, name: str) -> Part:
        reads = {s: read for s, read in plate.reads.items() if read.source is self.unknown}
        used = {s: True if read.weight is None else read.weight != 0 for s, read in reads.items()}
        latest = reduce(np.maximum, [np.where(used[s], r.index, 0).max(axis=1) for s, r in reads.items()]) // self.size
        slots: dict[object, Read] = {}
        for s, read in reads.items():
            index = np.where(used[s], read.index - (latest[:, None] - 1) * self.size, self.size)
            if index.min() < 0:
                apart = 1 - index.min() // self.size
                raise Declined(f"{name} reads states that are {apart:,} steps apart, and a particle holds only two")
            slots[s] = replace(read, source=self.window, index=compact(index))
        return Part.of(Plate(plate.expr, {**plate.slots, **slots}, plate.rows), latest)


class ConditionalFilter(Update):
    """Particle 0 is the one that is held. Each lane holds a particle, so they go in groups of `WIDTH`."""

    finds_start = True

    def __init__(self, sequence: StateSpace) -> None:
        self.sequence, self.size, self.length = sequence, sequence.size, sequence.length

    def emit(self, frame: Frame, turn: Turn) -> dict[str, Value]:
        return {"update_rate": frame.code.function(lambda: self._transition(frame), key=self)}

    def probe(self, frame: Frame) -> None:
        """From an impossible path the held particle dies, and what is left is an ordinary filter."""
        attempts = frame.code.buffer(1, "int")
        attempts[0] -= 1  # the iterations count upwards
        variates.seed(frame.code, attempts[0])
        frame.code.function(lambda: self._transition(frame), key=self)

    def _transition(self, frame: Frame) -> Value:
        """Returns the share of the path that changed."""
        code, path = frame.code, frame[self.sequence.unknown]
        self._prepare(frame)
        self.states = code.buffer(self.length * self.size * PARTICLES)
        self.ancestors = code.buffer(self.length * PARTICLES, "int")
        self.log_weights, self.odds = code.buffer(PARTICLES), code.buffer(PARTICLES)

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
        s = self.sequence
        sources = optimised([s.first, s.step, s.invalid, s.transition, s.evidence], s.window)
        self.first, self.step, self.invalid, self.transition, self.evidence = sources
        self.work = PARTICLES * (self.length * (work(sources[1:4]) + 30) + 2 * work([self.evidence]))
        self._settled = frame.settle(sources, [s.window, s.time])
        for source in [s.window, *stages_under(sources)]:
            moving = source is s.window or source.random or not source.roots.isdisjoint([s.window, s.time])  # type: ignore[attr-defined]
            if moving and source is not self.evidence:
                frame.arrays[source] = frame.code.buffer(source.size, laned=True)

    def _resample(self, code: Code, t: Operand) -> None:
        """Independent ancestors, since holding one particle is valid only if the others are drawn without regard to it."""
        _accumulate(code, self.log_weights, self.odds)
        with code.using(lanes=True), code.loop(0, PARTICLES, WIDTH) as group:
            self.ancestors[Run(group) + t * PARTICLES] = _picked(code, self.odds)

    def _choose_ancestor(self, frame: Frame, t: Operand) -> None:
        """The held particle descends from each in proportion to its weight times the density of what follows."""
        code, path, window = frame.code, frame[self.sequence.unknown], frame[self.sequence.window]
        with code.using(lanes=True), code.loop(0, PARTICLES, WIDTH) as group:
            here = Run(group)
            with code.loop(self.size) as i:
                window[i] = self.states[here + ((t - 1) * self.size + i) * PARTICLES]
                window[self.size + i] = path[t * self.size + i]
            onward = frame.log_density(self.transition, self._settled)
            onward += self._log_likelihood(frame, t) if self._looks_back() else 0.0
            self.odds[here] = scrubbed(self.log_weights[here] + onward)
        self.ancestors[t * PARTICLES] = _drawn(code, self.odds, self.odds)

    def _propagate(self, frame: Frame, t: Operand, first: bool) -> None:
        """Draw each state from the prior, given its ancestor, and weigh it by the observations at that time."""
        code, path, window = frame.code, frame[self.sequence.unknown], frame[self.sequence.window]
        drawn, (low, high, is_open) = self.first if first else self.step, self.sequence.unknown.interval
        with code.using(lanes=True), code.loop(0, PARTICLES, WIDTH) as group:
            here = Run(group)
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
        evidence = self.evidence

        def evaluate(t: Value) -> Value:
            if not isinstance(evidence, Stage):
                return frame[evidence][t]
            frame.compute(evidence.inputs, set(self._settled))
            return scrubbed(frame.cell(evidence, t))

        return frame.code.function(evaluate, t, key=evidence)

    def _looks_back(self) -> bool:
        """Whether an observation reads the state before its own. If none does, they say nothing of the ancestor."""
        reads = [read for plate in self.sequence.evidence.plates for read in plate.reads.values()]
        return any(read.source is self.sequence.window and read.index.min() < self.size for read in reads)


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
