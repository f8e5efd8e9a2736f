"""One kernel that runs every Markov update in turn, for as many iterations as it is asked."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from time import perf_counter

import numpy as np

from ppl.graph.joint import Factor, Joint, Unknown, log_density
from ppl.ir.cost import price
from ppl.ir.passes.optimise import optimised
from ppl.native import variates
from ppl.native.builder import Array, Code, Value
from ppl.native.draws import emit_draw
from ppl.native.frame import Frame, load_inputs
from ppl.native.kernel import Kernel
from ppl.planning.auction import Choice
from ppl.rewrites.block import Draw, optimised_draws
from ppl.strategies.protocol import Iteration, Update
from ppl.strategies.python_step import Interpreted

SLICE = 0.02  # seconds between returns to Python
DENSITY = -1  # the task of evaluating the log density; those below it are the updates' probes


class Redraw(Update):
    """An exact draw from a full conditional."""

    def __init__(self, draw: Draw) -> None:
        self.draw = Draw(draw.values, draw.words)

    def emit(self, frame: Frame, turn: Iteration) -> dict[str, Value]:
        (draw,), _ = optimised_draws([self.draw])
        self.work = price(list(draw.values.values()))  # type: ignore[arg-type]
        emit_draw(frame, draw.values, set())
        return {}


@dataclass
class Chain:
    """All that there is to know of a chain, so that it can be sent elsewhere or written down."""

    work: np.ndarray
    key: int
    iteration: int = 0
    pace: float = 0.0  # seconds an iteration, as last measured
    records: list[np.ndarray] = field(default_factory=list)  # each has a row for each draw


class Sweep:
    """Runs of native updates are *segments*. Python steps come between them; with none, the kernel does it all."""

    def __init__(self, joint: Joint, choices: Sequence[Choice], factors: Sequence[Factor]) -> None:
        self.unknowns = [unknown for choice in choices for unknown in choice.block.unknowns]
        self.updates = [
            Redraw(c.bid.draw) if c.bid.draw else c.bid.update() if c.bid.update else Interpreted(c.strategy, c.block)
            for c in choices
        ]
        self._seekers = {k: choices[k].block.unknowns for k, update in enumerate(self.updates) if update.finds_start}
        code = Code()
        frame, settings = Frame(code), code.external(0, "int")
        task, tune, thin, skipped = (settings[k] for k in range(4))
        self.arrays = {unknown: frame[unknown] for unknown in self.unknowns}
        self.density = code.buffer(1)
        self.order: list[int | Interpreted] = []
        stats: dict[tuple[int, str], tuple[Array, str]] = {}  # by the update's place, and the statistic's name
        with frame.prologue():
            with code.when(task.equals(DENSITY)):
                self.density[0] = frame.log_density(optimised([log_density(factors)])[0])
            with code.loop(code.start, code.stop) as i:
                runs = [
                    (python, list(run)) for python, run in groupby(self.updates, lambda u: isinstance(u, Interpreted))
                ]
                runs += [(False, [])] if runs[-1][0] else []
                for k, (python, run) in enumerate(runs):
                    self.order += run if python else [k]  # type: ignore[arg-type]
                    if not python:
                        with code.when(task.equals(k)):
                            variates.seed(code, i * len(runs) + k)
                            for update in run:
                                stats |= self._emitted(update, frame, Iteration(i, i < tune, len(self.updates) == 1))
                with code.when(task.equals(len(runs) - 1) & (i >= tune) & ((i - tune) % thin).equals(thin - 1)):
                    self._record(
                        code,
                        [*self.arrays.values(), *(array for array, _ in stats.values())],
                        (i - tune) // thin - skipped,
                    )
            for k, update in enumerate(self.updates):
                with code.when(task.equals(DENSITY - 1 - k)):
                    update.probe(frame)
        self.stats = {key: kind for key, (_, kind) in stats.items()}
        self.kernel, self.inputs = Kernel(code), frame.inputs
        self.default_tune = max(update.default_tune for update in self.updates)
        self.work = sum(update.work for update in self.updates) + 100

    def _emitted(self, update: Update, frame: Frame, turn: Iteration) -> dict[tuple[int, str], tuple[Array, str]]:
        """Trace an update, and keep its statistics. Two blocks may both report "diverging", and either must warn."""
        kept = {}
        for name, value in update.emit(frame, turn).items():
            buffer = frame.code.buffer(1)
            buffer[0] = value
            kept[self.updates.index(update), name] = buffer, value.kind
        return kept

    def _record(self, code: Code, arrays: list, draw: Value) -> None:
        out, start, self.width = code.external(1), 0, sum(array.size for array in arrays)
        for array in arrays:
            with code.loop(array.size) as i:
                out[draw * self.width + start + i] = array[i]
            start += array.size

    def chain(self, key: int) -> Chain:
        work = self.kernel.workspace()
        load_inputs(self.inputs, work)
        return Chain(work, key)

    def _task(self, chain: Chain, task: int) -> None:
        self.kernel(chain.work, np.array([task, 0, 1, 0]), chain.work, key=chain.key)

    def seek_start(self, chain: Chain, fixed: Collection[Unknown]) -> bool:
        """Let each update that can do so look for valid values of its variables, unless those are fixed."""
        for k, unknowns in self._seekers.items():
            if not any(unknown in fixed for unknown in unknowns):
                self._task(chain, DENSITY - 1 - k)
        return bool(self._seekers) and bool(np.isfinite(self.log_density(chain)))

    def log_density(self, chain: Chain) -> float:
        self._task(chain, DENSITY)
        return float(self.density(chain.work)[0])

    def advance_copy(self, chain: Chain, goal: int, tune: int, thin: int, seconds: float) -> Chain:
        """For an executor, which may run a task twice, or hand it memory that cannot be written."""
        work = self.kernel.workspace()
        work[:] = chain.work
        return self.advance(Chain(work, chain.key, chain.iteration, chain.pace), goal, tune, thin, seconds)

    def advance(self, chain: Chain, goal: int, tune: int, thin: int, seconds: float) -> Chain:
        """Run to the goal, or for about so long. Where the run is cut makes no difference to the draws."""
        deadline = perf_counter() + seconds
        marks = [set(update.marks(tune)) for update in self.updates]
        stops = sorted({goal, *(mark for own in marks for mark in own if chain.iteration < mark < goal)}, reverse=True)
        while chain.iteration < goal and (began := perf_counter()) < deadline:
            start = chain.iteration
            stop = min(stops[-1], start + (int(SLICE / chain.pace) + 1 if chain.pace else 1), 8 * start + 8)
            before, after = (max(n - tune, 0) // thin for n in (start, stop))
            out, settings = np.empty((after - before, self.width)), np.array([0, tune, thin, before])
            for span in (
                [(start, stop)] if len(self.order) == 1 else zip(range(start, stop), range(start + 1, stop + 1))
            ):
                for k, step in enumerate(self.order):
                    if isinstance(step, Interpreted):
                        step.run(
                            chain.work,
                            {u: array(chain.work) for u, array in self.arrays.items()},
                            partial(self._task, chain, DENSITY - 1 - self.updates.index(step)),
                            np.random.default_rng([chain.key, span[0], k]),
                        )
                    else:
                        settings[0] = step
                        self.kernel(chain.work, settings, out, start=span[0], stop=span[1], key=chain.key)
            chain.records += [out] if len(out) else []
            chain.iteration, chain.pace = stop, (perf_counter() - began) / (stop - start)
            if stop == stops[-1]:
                stops.pop()
                for k, update in enumerate(self.updates):
                    if stop in marks[k]:
                        update.adapt(chain.work, stop, tune, partial(self._task, chain, DENSITY - 1 - k))
        return chain
