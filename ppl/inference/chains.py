"""Run Markov chains side by side, for a set number of draws or until their diagnostics are good.

The default call doubles its draws until R-hat and the effective sample sizes (ESS) pass, or until more would not help.
On the way it gives up a method that fails in a way that another could mend, by raising `Unfit` for the driver.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ppl.checks.improper import suspicions
from ppl.checks.missed_mass import first_missed, searches
from ppl.graph.joint import Unknown
from ppl.inference.checkpoint import Checkpoint
from ppl.inference.compiled import CompiledProgram
from ppl.inference.diagnosis import (
    Draws,
    convergence_failures,
    diagnosed_draws,
    divergences,
    doubts_about,
    first_failing,
    late_arrivals,
    small_variables,
    unseen_problems,
    worst_figures,
)
from ppl.inference.records import moved_into, thinned
from ppl.inference.scouts import missed_by_sweep
from ppl.inference.settings import DEFAULT_DRAWS, MOST_BYTES, Settings
from ppl.inference.starts import sighted_start, start
from ppl.inference.sweep import Chain
from ppl.native.workers import ALONE
from ppl.planning.auction import Choice, Unfit, warn_broken
from ppl.progress import ITERATIONS, advance, phase
from ppl.results.convergence import failures
from ppl.strategies.protocol import PROVES_NOTHING, Forecast, Request, Sample, Sighting
from ppl.strategies.update import BrokenStep

# When the default call stops.
ENOUGH = 1000  # bulk and tail ESS; the error of a mean is then about 3% of the posterior's deviation
DEAR_DRAW, NEARLY = 1e6, 0.8  # cycles, at which a doubling takes seconds; and a share of `ENOUGH`
MOST_DRAWS = 128_000  # for each chain
MOST_CHAIN_CYCLES = 4e11  # roughly, for all the chains: a few minutes of one core
MEMORY_SHARE = 0.25  # of the limit on stored draws; the chains' records and the diagnostics hold copies

# When it gives up sooner. Stricter tests would give up less often, after more work that may be in vain.
PATIENCE = 4000  # draws; before this, slow chains look like chains in different modes
DISAGREEING_RHAT = 1.2  # far past the 1.01 that passes: the chains are in different places, and not merely noisy
SLOW_SHARE = 0.005  # effective draws for each one made; under this, a dearer method that mixes well is the quicker
HOPELESS_SHARE = 0.25  # of `ENOUGH`, that the most draws would not reach; the margin is for the error of a small ESS


# Beside other plans.
# Shares of warm-up after which the chains forecast their work, each with the share of their pace that should last.
WARM_UP_STAGES = (0.0, 1.0), (0.125, 0.5), (0.5, 1.0)
PILOT_SHARE = 0.25  # effective draws that a pilot owes for each that was asked for, as in the default call
LEAST_COVERED = 0.1  # a rival may miss fewer of these chains' draws, but not all those of one chain


TURN_SECONDS = 0.2  # that a chain runs before it makes way for another
REMOTE_TURN_SECONDS = 0.4  # longer, since each turn sends the chain to the executor and back
LARGE_TABLE = 2**22  # numbers in all the draws; past this, the cores share the copying of them

_DTYPES = {"real": float, "int": np.int64, "bool": bool}


class Chains:
    """The chains of one run, started, or restored from a checkpoint."""

    def __init__(
        self, program: CompiledProgram, settings: Settings, request: Request, checkpoint: Checkpoint | None
    ) -> None:
        self.program = program
        self.settings = settings
        self.request = request
        self.checkpoint = checkpoint
        self.sweep = program.sweep
        self.tune = self.sweep.default_tune if settings.tune is None else settings.tune
        self.chains = [self.sweep.chain(request.key()) for _ in range(request.chains)]
        self.enough: float = ENOUGH
        if settings.is_pilot:
            self.enough = max(ENOUGH, PILOT_SHARE * request.chains * request.draws)
        self._best_pace = self.sweep.cycles_spent(self.chains[0], 1)  # cycles for an iteration
        self._last_forecast = 0, 0.0  # the iterations and the cycles of all the chains at that time
        self._start()
        if checkpoint:
            checkpoint.restore(self.sweep, self.chains)

    def _start(self) -> None:
        """Chains start in pairs, which share their random numbers, and of which the second mirrors the first.

        Every other pair starts where an earlier attempt saw mass, if one did. The rest may still find what it missed.
        """
        factors = self.program.choices.rest.touching(self.sweep.unknowns)
        for k, chain in enumerate(self.chains):
            is_second = k % 2 == 1
            first_of_pair = self.chains[k - 1] if is_second else chain
            rng = np.random.default_rng(first_of_pair.key)
            sighted = sighted_start(self.request.sightings, rng, heaviest=is_second) if k % 4 >= 2 else {}
            start(self.sweep, chain, self.program.joint, factors, self.settings.given, rng, is_second, sighted)
            for update in self.sweep.updates:
                update.begin(chain.work, self.tune)

    @property
    def total_iterations(self) -> int:
        return sum(chain.iteration for chain in self.chains)

    def run(self, bytes_each: int) -> Sample:
        """`bytes_each` is the room that one draw will take in the result."""
        self.request.on_interrupt(self._sample_so_far)
        named, most_draws = self.settings.draws, self._most_draws(bytes_each)
        if named is None:
            return self._run_until_converged(self.request.draws, most_draws)
        if self.settings.is_pilot:
            sample = self._run_until_converged(max(named, DEFAULT_DRAWS), most_draws)
            return thinned(sample, len(self.chains), named)
        return self._with_lazy_diagnosis(self._extend_to(named))

    # The stopping rule

    def _run_until_converged(self, draws: int, most_draws: float) -> Sample:
        """Double the draws until the diagnostics pass, or until more would not help."""
        while True:
            sample = self._extend_to(draws)
            self._give_way_if_diverged(sample)
            watched = diagnosed_draws(self.program, sample.values, len(self.chains))
            may_settle_doubts = draws < PATIENCE and 2 * draws <= most_draws and doubts_about(self.program, sample)
            with phase("diagnosing"):
                failing = first_failing(watched, self.enough)
            if not may_settle_doubts and not failing:
                self._give_way_if_in_doubt(sample)
                problems = self._unseen_problems(sample) + self._missed_mass(sample, may_give_way=True)
                break
            hopeless, ess = False, np.inf
            if draws >= PATIENCE:
                rhat, ess = worst_figures(watched, self.enough)
                self._give_way_if_slow(sample, ess)
                hopeless = self._hopeless(sample, rhat, ess * most_draws / draws)
            elif self.request.forecast:  # nothing else reads the figures so early
                _, ess = worst_figures(failing, self.enough)
            at_limit = 2 * draws > most_draws
            if hopeless or at_limit:
                problems = (
                    self._unseen_problems(sample) + failures(watched, self.enough) + suspicions(self.program.choices)
                )
                break
            following = self._next_draws(draws, watched)
            self._forecast(min(max(following, draws * self.enough / ess), most_draws), sample)
            draws = following
        return replace(sample, diagnose=problems.copy)

    def _next_draws(self, draws: int, watched: Draws) -> int:
        """Twice as many; but only half as many again where they are dear, and the small variables are nearly there."""
        small = small_variables(watched)
        if self.sweep.cycles < DEAR_DRAW or draws != self.request.draws or not small:
            return 2 * draws
        return 2 * draws if failures(small, NEARLY * self.enough) else 3 * draws // 2

    def _most_draws(self, bytes_each: int) -> float:
        """For each chain, as far as time and memory allow."""
        count = len(self.chains)
        within_time = max(PATIENCE, MOST_CHAIN_CYCLES / (self.sweep.cycles * count * self.settings.thin))
        within_memory = MEMORY_SHARE * MOST_BYTES / (bytes_each * count)
        return min(MOST_DRAWS, within_time, within_memory)

    def _hopeless(self, sample: Sample, rhat: float, ess_at_most: float) -> bool:
        """Whether the chains disagree, and the most draws would still be far too few.

        They may have found separate modes, so if tempering could take over, this raises `Unfit` instead.
        """
        if rhat <= DISAGREEING_RHAT:
            return False
        choice, *others = self.program.markov
        if not others and self._could_temper(choice):
            reason = "its chains disagreed, as they do between separated modes"
            raise Unfit(choice, reason, separated=True, sighting=_sighting(choice, sample))
        return ess_at_most < HOPELESS_SHARE * self.enough

    def _give_way_if_diverged(self, sample: Sample) -> None:
        for choice, _ in divergences(self.program, sample):
            if self.settings.is_pilot or self.sweep.updates[self.program.markov.index(choice)].gives_way_if_diverged():
                raise Unfit(choice, "some of its trajectories diverged", sighting=_sighting(choice, sample))

    def _give_way_if_in_doubt(self, sample: Sample) -> None:
        for choice, doubt in doubts_about(self.program, sample):
            if choice.bid.tentative and not choice.block.asked:
                raise Unfit(choice, doubt, sighting=_sighting(choice, sample))

    def _give_way_if_slow(self, sample: Sample, ess: float) -> None:
        is_slow = ess < SLOW_SHARE * next(iter(sample.values.values())).shape[1]
        for choice in self.program.markov:
            if is_slow and choice.bid.tentative and not choice.block.asked:
                raise Unfit(choice, "its chains mixed slowly", sighting=_sighting(choice, sample))

    def _could_temper(self, choice: Choice) -> bool:
        return choice.block.role == "posterior" and self.program.could_temper(choice)

    # Running

    def _extend_to(self, draws: int) -> Sample:
        """Run until each chain has so many draws, and return them."""
        goal = self.tune + draws * self.settings.thin
        try:
            if self.request.forecast and not self.total_iterations:
                self._warm_up_in_stages(draws, goal)
            self._advance_to(goal)
        except BrokenStep as broken:
            name, reason = broken.args
            choice = next(choice for choice in self.program.markov if choice.block.unknowns[0].name == name)
            if not choice.block.asked:
                warn_broken(choice.strategy, reason)
            raise Unfit(choice, reason) from broken
        return self._first_draws(draws)

    def _warm_up_in_stages(self, draws: int, goal: int) -> None:
        for share, trust in WARM_UP_STAGES:
            self._advance_to(round(share * self.tune), goal)
            self._forecast(draws, trust=trust)

    def _forecast(self, draws: float, sample: Sample | None = None, trust: float = 1.0) -> None:
        """Say what it would take for each chain to have so many draws, at the pace since the last forecast."""
        if not self.request.forecast:
            return
        done, spent = self.total_iterations, sum(self.sweep.cycles_spent(c, c.iteration) for c in self.chains)
        done_before, spent_before = self._last_forecast
        self._last_forecast = done, spent
        pace = max(trust * (spent - spent_before) / max(done - done_before, 1), self._best_pace)
        left = pace * (len(self.chains) * (self.tune + draws * self.settings.thin) - done)
        seen = _sighting(self.program.markov[0], sample)._replace(least=LEAST_COVERED) if sample else None
        self.request.forecast(Forecast(left, spent, lambda: seen))

    def _advance_to(self, iteration: int, goal: int | None = None) -> None:
        """`goal` is where the chains will go on to, if that is known to be further."""
        count = len(self.chains)
        with phase("sampling", ITERATIONS, count * (goal or iteration), self.total_iterations):
            while waiting := [chain for chain in self.chains if chain.iteration < iteration]:
                if self.request.workers.executor is None:
                    self._advance_in_threads(waiting, iteration)
                else:
                    self._advance_by_executor(waiting, iteration)
                if self.checkpoint:
                    self.checkpoint.save(self.sweep, self.chains)

    def _advance_in_threads(self, chains: list[Chain], goal: int) -> None:
        """The chains take turns on the cores, until they reach the goal or a checkpoint is due."""
        workers = self.request.workers

        def take_turns(queue: deque[Chain]) -> None:
            while not workers.stopping:
                try:
                    chain = queue.popleft()
                except IndexError:
                    return
                before = chain.iteration
                self.sweep.advance(chain, goal, self.tune, self.settings.thin, TURN_SECONDS)
                advance(chain.iteration - before, ITERATIONS)
                must_pause = self.checkpoint and self.checkpoint.due
                if chain.iteration < goal and not must_pause:
                    queue.append(chain)

        workers.together(take_turns, deque(chains), spare_caller=True)

    def _advance_by_executor(self, chains: list[Chain], goal: int) -> None:
        """One turn for each chain. Its earlier draws stay here."""
        workers = self.request.workers
        tasks = [
            (replace(chain, records=[]), goal, self.tune, self.settings.thin, REMOTE_TURN_SECONDS) for chain in chains
        ]
        for chain, advanced in zip(chains, workers.map(self.sweep.advance_copy, tasks)):
            advance(advanced.iteration - chain.iteration, ITERATIONS)
            vars(chain).update(vars(advanced), records=chain.records + advanced.records)  # in one step, for Ctrl-C

    # Collecting the draws

    def _sample_so_far(self) -> Sample | None:
        """After Ctrl-C: as many draws of each chain as the slowest has, if it has any."""
        if self.checkpoint:
            self.checkpoint.save(self.sweep, self.chains)
        draws = min(sum(len(record) for record in chain.records) for chain in self.chains)
        if not draws:
            return None
        sample, named = self._with_lazy_diagnosis(self._first_draws(draws)), self.settings.draws
        return thinned(sample, len(self.chains), named) if named and named < draws else sample

    def _first_draws(self, draws: int) -> Sample:
        """So many of each chain. The sweep records a draw as the values of its unknowns, and then its statistics."""
        table = np.empty((self.sweep.width, len(self.chains), draws))

        def fill(numbered: Iterator[tuple[int, Chain]]) -> None:
            for k, chain in numbered:
                chain.records = moved_into(table[:, k], chain.records)

        workers = self.request.workers.local() if table.size > LARGE_TABLE else ALONE
        workers.together(fill, enumerate(self.chains))
        unknowns = self.sweep.unknowns
        *blocks, stat_rows = np.split(table, np.cumsum([unknown.size for unknown in unknowns]))
        values = {unknown: block.reshape(unknown.size, -1) for unknown, block in zip(unknowns, blocks)}
        self._require_usable(values)

        stats_by_block: dict[str, Draws] = {str(choice.block): {} for choice in self.program.markov}
        rows = iter(stat_rows)
        for choice, update in zip(self.program.markov, self.sweep.updates):
            for name, statistic in update.statistics.items():
                stats_by_block[str(choice.block)][name] = next(rows).astype(_DTYPES[statistic.kind])
        return Sample(values, stats_by_block=stats_by_block)

    def _require_usable(self, values: dict[Unknown, np.ndarray]) -> None:
        for choice, update in zip(self.program.markov, self.sweep.updates):
            for chain in self.chains:
                trouble = update.trouble(chain.work)
                if trouble:
                    raise Unfit(choice, trouble)
            if not all(np.isfinite(values[unknown]).all() for unknown in choice.block.unknowns):
                raise Unfit(choice, "some of its draws were not numbers")

    # What may be wrong with them

    def _with_lazy_diagnosis(self, sample: Sample) -> Sample:
        """Where no stopping rule needs the diagnostics, they wait until they are read."""

        def problems() -> list[str]:
            failed = convergence_failures(self.program, sample.values, len(self.chains))
            return self._unseen_problems(sample) + (failed or self._missed_mass(sample, may_give_way=False))

        return replace(sample, diagnose=problems)

    def _unseen_problems(self, sample: Sample) -> list[str]:
        problems = unseen_problems(self.program, sample)
        if self.tune < self.sweep.default_tune:
            problems += late_arrivals(sample, len(self.chains))
        return problems

    def _missed_mass(self, sample: Sample, may_give_way: bool) -> list[str]:
        """For chains that agree: a warning if there is mass that none of them found, unless tempering can take over."""
        request = self.request._replace(workers=self.request.workers.local())
        sightings = itertools.chain(request.sightings, searches(self.program, sample.values, request))
        missed = first_missed(self.program, sample.values, sightings)
        missed = missed or missed_by_sweep(self.program, sample.values, self.chains[0].key)
        if not missed:
            return []
        choice = next(choice for choice in self.program.markov if missed.unknown in choice.block.unknowns)
        words = str(missed)
        if may_give_way and self._could_temper(choice):
            raise Unfit(choice, words, separated=True, sighting=missed.sighting)
        remedy = 'try method="smc", or init='
        if any(unknown.discrete for unknown in sample.values):  # which tempering cannot move
            remedy = "try init=, or fit the model once for each likely value of its discrete variables"
        return [f"{words[0].upper()}{words[1:]}, so the chains may all have missed it: {remedy}."]


def _sighting(choice: Choice, sample: Sample) -> Sighting:
    """A chain that is stuck overstates the mass where it is, so these draws serve as starts and prove nothing."""
    count = next(iter(sample.values.values())).shape[1]
    return Sighting(sample.values, np.full(count, 1 / count), choice.strategy.name, least=PROVES_NOTHING)
