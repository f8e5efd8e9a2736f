"""Run Markov chains side by side, for a set number of draws or until their diagnostics are good."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain as joined

import numpy as np

from ppl.algebra.families import BELOW_ONE, SMALLEST
from ppl.checks.improper import suspicions
from ppl.checks.missed_mass import first_missed, searches
from ppl.graph.joint import Unknown
from ppl.inference.checkpoint import Checkpoint
from ppl.inference.compiled import CompiledProgram
from ppl.inference.settings import MOST_BYTES, Settings
from ppl.inference.starts import start
from ppl.inference.sweep import Chain
from ppl.planning.auction import Choice, Unfit, warn_broken
from ppl.results import diagnose, failures
from ppl.rewrites.symmetry import in_order
from ppl.strategies.protocol import Request, Sample, Sighting
from ppl.strategies.python_step import BrokenStep

ENOUGH = 1000  # bulk and tail ESS at which the default call stops
MOST_DRAWS, MOST_WORK = 128_000, 4e11  # for each chain; and roughly, in cycles, for all
PATIENCE = 4000  # draws; before this, slow chains look like chains in different modes
TURN = 0.2  # seconds that a chain runs before it makes way for another
_KINDS = {"real": float, "int": np.int64, "bool": bool}


@dataclass
class Chains:
    program: CompiledProgram
    settings: Settings
    request: Request
    checkpoint: Checkpoint | None

    def __post_init__(self) -> None:
        program, sweep = self.program, self.program.sweep
        self.sweep, self.tune = sweep, sweep.default_tune if self.settings.tune is None else self.settings.tune
        self.chains = [sweep.chain(self.request.key()) for _ in range(self.request.chains)]
        for k, chain in enumerate(self.chains):
            factors = program.planner.rest.touching(sweep.unknowns)
            rng = np.random.default_rng(self.chains[k - k % 2].key)
            start(sweep, chain, program.joint, factors, self.settings.given, rng, mirrored=k % 2 == 1)
            for update in sweep.updates:
                update.begin(chain.work, self.tune)
        if self.checkpoint:
            self.checkpoint.restore(sweep, self.chains)

    def run(self, bytes_each: int) -> Sample:
        self.request.on_interrupt(self._so_far)
        if self.settings.draws is None:
            return self._until_converged(bytes_each)
        sample = self._sample(self.settings.draws)
        return replace(sample, diagnose=partial(self._diagnosed, sample))

    def _until_converged(self, bytes_each: int) -> Sample:
        """Double the draws until the diagnostics pass, or until more would not help."""
        draws, n = self.request.draws, len(self.chains)
        affordable = max(PATIENCE, MOST_WORK / (self.sweep.work * n * self.settings.thin))
        most = min(MOST_DRAWS, affordable, MOST_BYTES / 4 / (bytes_each * n))
        while True:
            sample = self._sample(draws)
            for choice, _ in self._diverged(sample):
                if self.program.has_successor(choice):
                    raise Unfit(choice, "some of its trajectories diverged", sighting=self._sighting(choice, sample))
            watched = self._watched(sample)
            if not (failed := failures(watched, ENOUGH)):
                problems = self._problems(sample) + self._missed(sample, may_give_way=True)
                return replace(sample, diagnose=problems.copy)
            if (draws >= PATIENCE and self._hopeless(sample, watched, most / draws)) or 2 * draws > most:
                problems = self._problems(sample) + failed + suspicions(self.program.planner)
                return replace(sample, diagnose=problems.copy)
            draws *= 2

    def _so_far(self) -> Sample | None:
        if self.checkpoint:
            self.checkpoint.save(self.sweep, self.chains)
        if not (draws := min(sum(map(len, chain.records)) for chain in self.chains)):
            return None
        sample = self._collected(draws)
        return replace(sample, diagnose=partial(self._diagnosed, sample))

    def _diagnosed(self, sample: Sample) -> list[str]:
        failed = failures(self._watched(sample), min(100 * len(self.chains), 400))
        return self._problems(sample) + (failed or self._missed(sample, may_give_way=False))

    def _missed(self, sample: Sample, may_give_way: bool) -> list[str]:
        """For chains that agree: whether there is mass that none of them found."""
        request = self.request._replace(workers=self.request.workers.local())
        sightings = joined(request.sightings, searches(self.program, sample.values, request))
        if not (missed := first_missed(self.program, sample.values, sightings)):
            return []
        choice = next(choice for choice in self.program.markov if missed.unknown in choice.block.unknowns)
        if may_give_way and choice.block.role == "posterior" and self.program.could_temper(choice):
            raise Unfit(choice, str(missed), separated=True, sighting=missed.sighting)
        words = str(missed)
        return [f'{words[0].upper()}{words[1:]}, so the chains may all have missed it: try method="smc", or init=.']

    def _sighting(self, choice: Choice, sample: Sample) -> Sighting:
        """A chain that is stuck overstates the mass where it is, so these serve as starts and prove nothing."""
        count = next(iter(sample.values.values())).shape[1]
        return Sighting(sample.values, np.full(count, 1 / count), choice.strategy.name, least=1.0)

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
                    vars(chain).update(vars(new), records=chain.records + new.records)  # in one step, for Ctrl-C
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
        return self._collected(draws)

    def _collected(self, draws: int) -> Sample:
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
        by_block: dict[str, dict[str, np.ndarray]] = {str(choice.block): {} for choice in self.program.markov}
        for ((k, name), kind), row in zip(self.sweep.stats.items(), stats):
            by_block[str(self.program.markov[k].block)][name] = row.astype(_KINDS[kind])
        return Sample(values, stats_by_block=by_block)

    def _diverged(self, sample: Sample) -> list[tuple[Choice, np.ndarray]]:
        listed = ((choice, sample.stats_by_block[str(choice.block)].get("diverging")) for choice in self.program.markov)  # type: ignore[index]
        return [(choice, diverging) for choice, diverging in listed if diverging is not None and diverging.any()]

    def _watched(self, sample: Sample) -> dict[str, np.ndarray]:
        return diagnosed_draws(self.program, sample.values, len(self.chains))

    def _problems(self, sample: Sample) -> list[str]:
        found = []
        for choice, diverging in self._diverged(sample):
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

    def _hopeless(self, sample: Sample, watched: dict[str, np.ndarray], growth: float) -> bool:
        """Whether so many times the draws would still be far too few. Chains that disagree may have found modes."""
        (choice, *others), figures = self.program.markov, [diagnose(x) for x in watched.values()]
        rhat = max(np.nanmax(f.rhat, initial=1) for f in figures)
        if rhat > 1.2 and not others and choice.block.role == "posterior" and self.program.could_temper(choice):
            raise Unfit(
                choice, "its chains disagreed, as they do between separated modes", True, self._sighting(choice, sample)
            )
        return rhat > 1.2 and min(np.nanmin(f.ess_bulk, initial=np.inf) for f in figures) * growth < ENOUGH / 4


def _edge(unknown: Unknown, values: np.ndarray) -> str | None:
    """How the draws pile up at an end of the support that floats cannot come near enough to, if they do."""
    if unknown.interval.low == 0 and (values <= float(SMALLEST)).mean() > 0.01:
        return "underflow to zero"
    return "round to one" if unknown.interval.high == 1 and (values >= float(BELOW_ONE)).mean() > 0.01 else None


def diagnosed_draws(program: CompiledProgram, values: dict[Unknown, np.ndarray], chains: int) -> dict[str, np.ndarray]:
    """What the diagnostics look at: the sampled unknowns, with exchangeable components in order."""
    rows = in_order(program.symmetries, {unknown: block.T for unknown, block in values.items()})
    return {unknown.name: block.reshape(chains, -1, *unknown.shape) for unknown, block in rows.items()}
