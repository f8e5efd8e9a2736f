"""One attempt at a plan, from the first draw to the result.

A run samples each part of the plan, recovers what the plan integrated out, and assembles a result, whose diagnostics
are worked out when they are first read. At each moment it knows what is done, so that Ctrl-C loses no finished draws.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ppl.checks import audit
from ppl.checks.cut_off import cut_off_by_checks
from ppl.checks.missed_mass import first_missed, searches
from ppl.checks.spikes import missed_spikes
from ppl.checks.switches import unvisited_states
from ppl.checks.symptoms import symptoms
from ppl.checks.vague_scales import hidden_plateaus
from ppl.errors import Declined
from ppl.graph.joint import Unknown
from ppl.inference.chains import Chains
from ppl.inference.checkpoint import Checkpoint
from ppl.inference.compiled import CompiledProgram
from ppl.inference.derived import (
    DataSnapshot,
    log_likelihood,
    log_priors,
    ordered_components,
    pointwise_log_prior,
    stacked,
    weighted_draws,
)
from ppl.inference.diagnosis import convergence_failures
from ppl.inference.evidence import evidence
from ppl.inference.recovery import Recovered
from ppl.inference.settings import BYTES_PER_NUMBER, DEFAULT_DRAWS, Settings, require_room
from ppl.language.tensor import value_of
from ppl.lazy import cached_property
from ppl.native.batch import Output
from ppl.native.workers import Workers
from ppl.planning.auction import Choice, Unfit
from ppl.results import Envelope, Result
from ppl.results.record import Declared
from ppl.strategies.protocol import Forecast, Request, Sample, Sighting

LEAST_INDEPENDENT_DRAWS = 3000  # by default, over all the chains; they have no stopping rule that could ask for more
BYTES_AFTER_CTRL_C = 2**25  # of draws that can be recovered in a moment
AUDIT_SHARE = 0.02  # of the work of a long run of chains, that the audit may add


class CallOptions(NamedTuple):
    """What stays the same through all the attempts of one call."""

    settings: Settings
    names: tuple[str, ...]  # of what is stored
    key: int
    workers: Workers
    checkpoint: Checkpoint | None


class Run:
    """`sightings` are the places where earlier attempts saw mass, which this one must not miss.

    The `listener` hears each forecast of the work that is left, and may stop the run by raising.
    """

    def __init__(
        self,
        program: CompiledProgram,
        call: CallOptions,
        sightings: tuple[Sighting, ...],
        listener: Callable[[Run, Choice, Forecast], None] | None = None,
    ) -> None:
        self.program = program
        self.call = call
        self.sightings = list(sightings)  # a pilot that fails may add to them
        self.listener = listener
        self.pilot: Run | None = None  # of a rival plan, for which this run is waiting
        self.data = DataSnapshot(program.joint.model)
        # The shape of the result. The stopping rule may raise the draws, and Ctrl-C may lower both.
        self.chains = call.settings.chains
        self.draws = call.settings.draws or _default_draws(program, self.chains)

        self.interrupted = False
        self.failure: str | None = None  # why the driver gave it up
        self.has_other_problems = False  # than a failed audit; known once the result's warnings have been read

        # What is done so far, in the order that it is done.
        self._under_way: tuple[Choice, Callable[[], Sample | None]] | None = None  # a part, and its draws so far
        self._chain_cycles = 0.0  # roughly, what the Markov chains cost
        self.samples: list[tuple[Choice, Sample]] = []  # one for all the chains, then one for each other part
        self._values: dict[Unknown, np.ndarray] = {}  # of the sampled unknowns, each shaped (size, chains * draws)
        self._recovering = Output()
        self._arrays: dict[str, np.ndarray] = {}  # of the stored names, each shaped (chain, draw, ...)
        self.result: Result | None = None

    def finish(self) -> Result:
        """Do what is left. Raises `Unfit` if a choice fails its own test."""
        if self.result is not None:
            return self.result
        program, call = self.program, self.call
        sizes = program.sizes(call.names)
        bytes_each = BYTES_PER_NUMBER * (sum(sizes.values()) + 2)  # the recovery writes two numbers of its own
        require_room(self.chains * self.draws, bytes_each, largest=max(sizes, key=sizes.__getitem__, default=""))

        recovery = program.recovery(call.names)
        recovery.compile_ahead(call.workers)
        parts = [*program.markov[:1], *program.independent]  # the first Markov choice stands for the whole sweep
        for choice in parts[len(self.samples) :]:
            sample = (
                self._independent_sample(choice)
                if choice.bid.independent_draws
                else self._markov_sample(choice, bytes_each)
            )
            self._keep(choice, sample)
        if self.interrupted and program.exact and not program.markov:  # such draws are only begun, and cheap to redo
            self.draws = min(self.draws, BYTES_AFTER_CTRL_C // (self.chains * bytes_each) + 1)

        self._values = program.relabelled(self._sampled_values(), call.key)
        recovered = recovery(self._values, self.chains * self.draws, call.key, call.workers, self._recovering)
        result = self._assembled(recovered)
        self._require_sound_in_every_state()
        self.result = result
        return result

    def salvaged(self) -> Result | None:
        """After Ctrl-C, a result of the draws that were finished, if there are any."""
        self.interrupted = True
        if self.result is None:
            self.result = self._result_so_far()
        if self.result is None:
            return self.pilot.salvaged() if self.pilot else None
        self.result.interrupted = True
        return self.result

    def _result_so_far(self) -> Result | None:
        if self.pilot and self.samples:  # to finish would be to run the dear part after all
            return None
        recovered_count = self._recovering.count
        if recovered_count and not self.program.markov:
            self.chains = max(recovered_count // self.draws, 1)  # whole chains, or else the start of one
            self.draws = min(recovered_count, self.draws)
            recovery = self.program.recovery(self.call.names)
            return self._assembled(recovery.collected(self._values, self._recovering.finished))
        if self._under_way:
            choice, sample_so_far = self._under_way
            sample = sample_so_far()
            if sample:
                self._keep(choice, sample)
        return self.finish() if self.samples else None

    # Sampling

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self.call.key)

    def _request(self, choice: Choice) -> Request:
        def on_interrupt(sample_so_far: Callable[[], Sample | None]) -> None:
            self._under_way = choice, sample_so_far

        def forecast(of_part: Forecast) -> None:
            recovery = self.chains * self.draws * self.program.recovery_cycles
            if self.listener and not self.interrupted:
                self.listener(self, choice, of_part._replace(left=of_part.left + recovery))

        return Request(
            self.chains,
            self.draws,
            self._rng,
            self.call.workers,
            self.program.symmetries,
            self.sightings,
            on_interrupt,
            draws_are_named=self.call.settings.draws is not None,
            forecast=forecast if self.listener else None,
        )

    def _markov_sample(self, choice: Choice, bytes_each: int) -> Sample:
        chains = Chains(self.program, self.call.settings, self._request(choice), self.call.checkpoint)
        sample = chains.run(bytes_each)
        self._chain_cycles = self.program.sweep.cycles * chains.total_iterations
        return sample

    def _independent_sample(self, choice: Choice) -> Sample:
        assert choice.bid.independent_draws
        try:
            sample = choice.bid.independent_draws(self._request(choice))
        except Declined as reason:
            raise Unfit(choice, reason) from None
        missed = first_missed(self.program, sample.values, self.sightings)
        if missed:
            sample.problem = sample.problem or str(missed)
            sample.correlated = False  # no diagnostic of chains could clear it now
        warning_will_do = choice.block.asked or sample.correlated or self.interrupted
        if sample.problem and not warning_will_do:
            separated = sample.separated or choice.block.mixed
            raise Unfit(choice, sample.problem, separated, sample.sighting(choice.strategy.name))
        return sample

    def _keep(self, choice: Choice, sample: Sample) -> None:
        """Add a part's sample. The later parts make as many draws as it has."""
        total_draws = next(iter(sample.values.values())).shape[1]
        self.draws = total_draws // self.chains
        if all(choice is not other for other, _ in self.samples):  # Ctrl-C may have come just after it was added
            self.samples.append((choice, sample))
        self._under_way = None

    def _sampled_values(self) -> dict[Unknown, np.ndarray]:
        """The draws of all the parts, cut to the same length."""
        values = {}
        for _, sample in self.samples:
            for unknown, block in sample.values.items():
                by_chain = block.reshape(len(block), self.chains, -1)
                values[unknown] = by_chain[..., : self.draws].reshape(len(block), -1)
        return values

    # The result

    def _assembled(self, recovered: Recovered) -> Result:
        program, key = self.program, self.call.key
        samples = [sample for _, sample in self.samples]
        arrays = {name: _by_chain(x, self.chains, self.draws) for name, x in recovered.arrays.items()}
        self._arrays = arrays

        def later(function: Callable[..., Any], *args: Any) -> Callable[[], Any]:
            return partial(self.data.call, function, *args)

        pool = samples[0].pool if len(samples) == 1 else None
        envelope = next((sample.envelope for sample in samples if sample.envelope), None)
        return Result(
            arrays,
            program.plan,
            stats=self._stats(),
            weighted=later(weighted_draws, program, self.call.names, pool, key) if pool else None,
            evidence=later(evidence, program, samples, recovered.log_constant, key),
            interrupted=self.interrupted,
            problems=later(self._problems, recovered, arrays),
            audit=later(lambda: self.verdict.audit),
            dims=program.dims,
            coords=program.joint.model.coords,
            observed={variable.name: value_of(variable.observed) for variable in program.observed},  # type: ignore[arg-type]
            log_likelihood=later(log_likelihood, program, arrays),
            log_priors=later(log_priors, program.joint, arrays),
            pointwise_log_prior=later(pointwise_log_prior, program, arrays),
            declared=Declared.of(program.joint.model),
            ordered=ordered_components(program, arrays),
            envelope=Envelope(*envelope) if envelope else None,
        )

    def _stats(self) -> dict[str, np.ndarray]:
        """The samplers' statistics by name.

        Where several blocks report one, each has it under its own name too. The plain name then holds the first block's
        numbers or, for a flag such as "diverging", whether any block raised it.
        """
        reports = list(self._stats_by_block())
        reporters = Counter(name for name, _, _ in reports)
        stats: dict[str, np.ndarray] = {}
        for name, block, values in reports:
            if name not in stats:
                stats[name] = np.array(values)
            elif values.dtype == bool:
                stats[name] = stats[name] | values
            if reporters[name] > 1:
                stats[f"{name} ({block})"] = np.array(values)
        return stats

    def _stats_by_block(self) -> Iterator[tuple[str, str, np.ndarray]]:
        """Each statistic's name, its block, and its values shaped (chain, draw)."""
        for choice, sample in self.samples:
            by_block = sample.stats_by_block or {str(choice.block): sample.stats}
            for block, stats in by_block.items():
                for name, values in stats.items():
                    if np.ndim(values) == 0:
                        yield name, block, np.broadcast_to(values, (self.chains, self.draws))
                    else:
                        yield name, block, values[: self.chains, : self.draws]

    # What may be wrong with it

    def _require_sound_in_every_state(self) -> None:
        """An integral that fails in one state may keep the draws from it, and so pass its checks at all of them."""
        for choice in self.program.choices.integrated:
            check = choice.bid.draw and choice.bid.draw.in_every_state
            if check and not check.passes(self.program.joint, self._declared_draws):
                raise Unfit(choice, check.complaint)

    def _problems(self, recovered: Recovered, arrays: Mapping[str, np.ndarray]) -> list[str]:
        problems = list(recovered.problems)
        for choice, sample in self.samples:
            problems += self._problems_of_part(choice, sample)
        problems += symptoms(self.program, arrays, self._declared_draws)
        sampled = {unknown: block.T for unknown, block in self._values.items()}
        problems += hidden_plateaus(self.program, sampled, self._declared_draws)
        problems += missed_spikes(self.program.joint, sampled, self._declared_draws)
        problems += unvisited_states(self.program, self._declared_draws, self._all_draws_of)
        problems += cut_off_by_checks(self.program.joint, self._declared_draws)
        self.has_other_problems = bool(problems)
        outcome = self.verdict.audit
        if not outcome.passed:
            problems.append(
                f"The draws failed an audit against the declared density, in {outcome.where}, so they may be wrong: "
                "try another method."
            )
        if self.failure:
            problems.append(self.failure)
        return problems

    def _problems_of_part(self, choice: Choice, sample: Sample) -> list[str]:
        problems = list(sample.diagnose())
        if sample.problem:
            problems.append(f'{choice.strategy.name} on {choice.block}: {sample.problem}. Try method="auto" or "nuts".')
        if sample.correlated:
            problems += convergence_failures(self.program, sample.values, self.call.settings.chains)
        return problems

    def missed_by(self, rival: Run) -> list[str]:
        """Mass that the searches behind this plan's chains would find, and that the draws of another plan lack."""
        sampled = [unknown for choice in self.program.markov for unknown in choice.block.unknowns]
        drawn = {unknown: x for _, part in rival.samples for unknown, x in (part.unthinned or part.values).items()}
        if not sampled or not all(unknown in drawn for unknown in sampled):
            return []
        values = {unknown: drawn[unknown] for unknown in sampled}
        request = self._request(self.program.markov[0])._replace(workers=self.call.workers.local())
        missed = first_missed(self.program, values, searches(self.program, values, request))
        return [str(missed)] if missed else []

    @cached_property
    def verdict(self) -> audit.Verdict:
        """The audit, against the density as it was declared."""
        budget = max(audit.BUDGET, AUDIT_SHARE * self._chain_cycles)
        return audit.audited(self.program.joint, self._declared_draws, self.call.key, budget, self.call.workers.local())

    @cached_property
    def _declared_draws(self) -> dict[Unknown, np.ndarray]:
        """Some evenly spaced draws of every unknown, each shaped (draws, size)."""
        joint = self.program.joint
        count = self.chains * self.draws
        picked = np.linspace(0, count - 1, min(count, audit.draws_needed(joint))).astype(int)
        arrays = self._unknowns_at(picked)
        return {unknown: stacked(unknown, arrays).T for unknown in joint.unknowns}

    def _all_draws_of(self, unknown: Unknown) -> np.ndarray:
        """Shaped (draws, size). They are only some of them, if `keep` dropped it."""
        is_stored = self._arrays.keys() >= {*unknown.names}
        return stacked(unknown, self._arrays).T if is_stored else self._declared_draws[unknown]

    def _unknowns_at(self, picked: np.ndarray) -> dict[str, np.ndarray]:
        """Every unknown variable at some of the draws, as one chain."""
        unknown_names = {name for unknown in self.program.joint.unknowns for name in unknown.names}
        names = tuple(name for name in self.program.names if name in unknown_names)
        if all(name in self._arrays for name in names):
            chain, draw = np.divmod(picked, self.draws)
            return {name: self._arrays[name][chain, draw][None] for name in names}
        # `keep` dropped some, so these draws are recovered again.
        values = {unknown: block[:, picked] for unknown, block in self._values.items()}
        recovered = self.program.recovery(names)(values, len(picked), self.call.key, Workers(1), judge=False)
        return {name: _by_chain(array, 1, len(picked)) for name, array in recovered.arrays.items()}


def _default_draws(program: CompiledProgram, chains: int) -> int:
    if program.markov:
        return DEFAULT_DRAWS
    return max(DEFAULT_DRAWS, math.ceil(LEAST_INDEPENDENT_DRAWS / chains))


def _by_chain(array: np.ndarray, chains: int, draws: int) -> np.ndarray:
    """A view shaped (chain, draw, ...). The draws of each scalar stay together in memory."""
    ndim = array.ndim - 1
    split = array[..., : chains * draws].reshape(*array.shape[:-1], chains, draws)
    return split.transpose(ndim, ndim + 1, *range(ndim))
