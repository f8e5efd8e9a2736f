"""Run Markov chains side by side, for a set number of draws or until their diagnostics are good."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ppl.algebra.families import BELOW_ONE, SMALLEST
from ppl.graph.joint import Unknown
from ppl.inference.auction import Unfit, warn_broken
from ppl.inference.checkpoint import Checkpoint
from ppl.inference.interpreted import BrokenStep
from ppl.inference.program import Program
from ppl.inference.propriety import suspicions
from ppl.inference.settings import MOST_BYTES, Settings
from ppl.inference.starts import start
from ppl.inference.sweep import Chain
from ppl.results import diagnose, failures
from ppl.strategies.base import Request, Sample

ENOUGH = 1000  # bulk and tail ESS at which the default call stops
MOST_DRAWS, MOST_WORK = 128_000, 4e11  # for each chain; and roughly, in cycles, for all
TURN = 0.2  # seconds that a chain runs before it makes way for another
_KINDS = {"real": float, "int": np.int64, "bool": bool}


@dataclass
class Chains:
    program: Program
    settings: Settings
    request: Request
    checkpoint: Checkpoint | None
    interrupted: bool = False

    def __post_init__(self) -> None:
        program, sweep = self.program, self.program.sweep
        self.sweep, self.tune = sweep, sweep.default_tune if self.settings.tune is None else self.settings.tune
        self.chains = [sweep.chain(self.request.key()) for _ in range(self.request.chains)]
        for k, chain in enumerate(self.chains):
            factors = program.dispatch.rest.touching(sweep.unknowns)
            rng = np.random.default_rng(self.chains[k - k % 2].key)
            start(sweep, chain, program.joint, factors, self.settings.given, rng, mirrored=k % 2 == 1)
            for update in sweep.updates:
                update.begin(chain.work, self.tune)
        if self.checkpoint:
            self.checkpoint.restore(sweep, self.chains)

    def run(self, bytes_each: int) -> tuple[Sample, Any]:
        """The draws, and a function that lists what is wrong with them."""
        draws, n = self.request.draws, len(self.chains)
        most = min(
            MOST_DRAWS,
            max(4000, MOST_WORK / (self.sweep.work * n * self.settings.thin)),
            MOST_BYTES / 4 / (bytes_each * n),
        )
        while True:
            sample = self._sample(draws)
            watched, problems = self._watched(sample), self._problems(sample)
            if self.settings.draws is not None or self.interrupted:
                break
            try:
                failed = failures(watched, ENOUGH)
            except KeyboardInterrupt:
                self.interrupted = True
                continue
            if not failed or (draws >= 4000 and self._hopeless(watched, most / draws)) or 2 * draws > most:
                return sample, partial(list, problems + failed + (suspicions(self.program.dispatch) if failed else []))
            draws *= 2
        return sample, lambda: problems + failures(watched, min(100 * n, 400))

    def _advance(self, goal: int) -> None:
        workers, arguments = self.request.workers, (goal, self.tune, self.settings.thin, TURN)

        def take_turns(waiting: deque[Chain]) -> None:
            while not workers.stopping:
                try:
                    chain = waiting.popleft()
                except IndexError:
                    return
                if self.sweep.advance(chain, *arguments).iteration < goal and not (
                    self.checkpoint and self.checkpoint.due
                ):
                    waiting.append(chain)

        def done() -> float:
            return sum(chain.iteration for chain in self.chains) / (goal * len(self.chains))

        while waiting := [chain for chain in self.chains if chain.iteration < goal]:
            if workers.executor is None:
                workers.together(take_turns, deque(waiting), progress=done, spare_caller=True)
            else:
                tasks = [(replace(chain, records=[]), *arguments[:3], 2 * TURN) for chain in waiting]
                for chain, new in zip(waiting, workers.map(self.sweep.advance_copy, tasks)):
                    chain.work, chain.iteration, chain.pace, chain.records = (
                        new.work,
                        new.iteration,
                        new.pace,
                        chain.records + new.records,
                    )
                if workers.report:
                    workers.report(done())
            if self.checkpoint:
                self.checkpoint.save(self.sweep, self.chains)

    def _sample(self, draws: int) -> Sample:
        try:
            self._advance(self.tune + draws * self.settings.thin)
        except BrokenStep as broken:
            name, reason = broken.args
            choice = next(choice for choice in self.program.markov if choice.block.unknowns[0].name == name)
            if not choice.block.asked:
                warn_broken(choice.strategy, reason)
            raise Unfit(choice, reason) from broken
        except KeyboardInterrupt:
            self.interrupted = True
            if self.checkpoint:
                self.checkpoint.save(self.sweep, self.chains)
            if not (draws := min(sum(map(len, chain.records)) for chain in self.chains)):
                raise
        table = np.empty((self.sweep.width, len(self.chains), draws))
        for k, chain in enumerate(self.chains):
            chain.records = [np.concatenate(chain.records)]
            table[:, k] = chain.records[0][:draws].T
        *blocks, stats = np.split(table, np.cumsum([unknown.size for unknown in self.sweep.unknowns]))
        values = {unknown: block.reshape(unknown.size, -1) for unknown, block in zip(self.sweep.unknowns, blocks)}
        for choice, update in zip(self.program.markov, self.sweep.updates):
            troubles = [update.trouble(chain.work) for chain in self.chains]
            troubles += [
                "some of its draws were not numbers"
                for unknown in choice.block.unknowns
                if np.isnan(values[unknown]).any()
            ]
            if trouble := next(filter(None, troubles), None):
                raise Unfit(choice, trouble)
        return Sample(
            values, {name: row.astype(_KINDS[kind]) for (name, kind), row in zip(self.sweep.stats.items(), stats)}
        )

    def _watched(self, sample: Sample) -> dict[str, np.ndarray]:
        return watched(self.program, sample.values, len(self.chains))

    def _problems(self, sample: Sample) -> list[str]:
        found, diverging = [], sample.stats.get("diverging", np.zeros(1, bool))
        if diverging.any():
            choice = next(
                c for c, update in zip(self.program.markov, self.sweep.updates) if hasattr(update, "gradient")
            )
            if not self.interrupted and self.settings.draws is None and self.program.has_successor(choice):
                raise Unfit(choice, "some of its trajectories diverged")
            found.append(
                f"{diverging.sum():,} of {diverging.size:,} trajectories diverged in {choice.block}, "
                "so part of the posterior "
                'may have been missed: try tighter priors, fewer hard constraints, or method="smc".'
            )
        for unknown, values in sample.values.items():
            if not unknown.discrete and values.shape[1] > 20 and (values.min(axis=1) == values.max(axis=1)).any():
                found.append(
                    f"{unknown} never moved from its start: try another method, or remove constraints that pin it."
                )
            elif not unknown.discrete and len(self.program.markov) > 1 and (edge := _edge(unknown, values)):
                found.append(
                    f"Draws of {unknown} {edge}, which can mislead the other updates: "
                    'try method="auto", or give it a less extreme prior.'
                )
        return found + self.program.trapped(sample.values)

    def _hopeless(self, watched: dict[str, np.ndarray], growth: float) -> bool:
        """Whether so many times the draws would still be far too few. Chains that disagree may have found modes."""
        (choice, *others), figures = self.program.markov, [diagnose(x) for x in watched.values()]
        rhat = max(np.nanmax(f.rhat, initial=1) for f in figures)
        if rhat > 1.2 and not others and choice.block.role == "posterior" and self.program.could_temper(choice):
            raise Unfit(choice, "its chains disagreed, as they do between separated modes", separated=True)
        return rhat > 1.2 and min(np.nanmin(f.ess_bulk, initial=np.inf) for f in figures) * growth < ENOUGH / 4


def _edge(unknown: Unknown, values: np.ndarray) -> str | None:
    """How the draws pile up at an end of the support that floats cannot come near enough to, if they do."""
    if unknown.interval.low == 0 and (values <= float(SMALLEST)).mean() > 0.01:
        return "underflow to zero"
    return "round to one" if unknown.interval.high == 1 and (values >= float(BELOW_ONE)).mean() > 0.01 else None


def watched(program: Program, values: dict[Unknown, np.ndarray], chains: int) -> dict[str, np.ndarray]:
    """What the diagnostics look at: the sampled unknowns, with exchangeable components in order."""
    rows = {unknown: block.T for unknown, block in values.items()}
    rows = program.symmetry.ordered(rows) if program.symmetry else rows
    return {unknown.name: block.reshape(chains, -1, *unknown.shape) for unknown, block in rows.items()}
