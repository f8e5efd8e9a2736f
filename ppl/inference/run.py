"""One attempt at a plan: sample, complete the draws, and assemble the result. At each moment it knows what is done."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ppl.checks import audit
from ppl.checks.missed_mass import first_missed
from ppl.checks.symptoms import symptoms
from ppl.errors import Declined
from ppl.inference.chains import Chains, diagnosed_draws
from ppl.inference.checkpoint import Checkpoint
from ppl.inference.compiled import CompiledProgram
from ppl.inference.derived import data_of, log_likelihood, log_priors, on_data, ordered, stacked, weighted
from ppl.inference.evidence import evidence
from ppl.inference.recovery import Recovered
from ppl.inference.settings import Settings, require_room
from ppl.language.tensor import value_of
from ppl.lazy import cached_property
from ppl.native.batch import Output
from ppl.native.workers import Workers
from ppl.planning.auction import Choice, Unfit
from ppl.results import Envelope, Result, failures
from ppl.strategies.protocol import Request, Sample, Sighting

AFTER_CTRL_C = 2**25  # bytes of draws that can be completed in a moment
AUDIT_SHARE = 0.02  # of the work of a long run of chains, that the audit may add


class CallOptions(NamedTuple):
    """What stays the same through all the attempts of one call."""

    settings: Settings
    names: tuple[str, ...]
    key: int
    workers: Workers
    checkpoint: Checkpoint | None


class Run:
    def __init__(self, program: CompiledProgram, call: CallOptions, sightings: tuple[Sighting, ...]) -> None:
        self.program, self.call, self.chains = program, call, call.settings.chains
        self.draws = call.settings.draws or max(1000, math.ceil(3000 / self.chains) * (not program.markov))
        self.sightings, self.data = sightings, data_of(program.joint)
        self.samples: list[tuple[Choice, Sample]] = []  # one for all the chains, then one for each other part
        self.failure: str | None = None  # why the driver gave it up
        self.interrupted = self.has_other_problems = False
        self.result: Result | None = None
        self._rng: np.random.Generator | None = None
        self._under_way: tuple[Choice, Callable[[], Sample | None]] | None = None
        self._completing = Output()
        self._work = 0.0

    def finish(self) -> Result:
        """Do what is left. Raises `Unfit` if a choice fails its own test."""
        if self.result is not None:
            return self.result
        program, sizes = self.program, self.program.sizes(self.call.names)
        self._bytes_each = 8 * (sum(sizes.values()) + 2)
        require_room(self.chains * self.draws, self._bytes_each, max(sizes, key=sizes.__getitem__, default=""))
        for choice in [*program.markov[:1], *program.independent][len(self.samples) :]:
            self._took(choice, self._independent(choice) if choice.bid.sampler else self._chains(choice))
        if self.interrupted and program.exact and not program.markov:  # such draws are only begun, and cheap to redo
            self.draws = min(self.draws, AFTER_CTRL_C // (self.chains * self._bytes_each) + 1)
        values = {
            unknown: block.reshape(len(block), self.chains, -1)[..., : self.draws].reshape(len(block), -1)
            for _, sample in self.samples
            for unknown, block in sample.values.items()
        }
        self._values = program.relabelled(values, self.call.key)
        completion, count = program.recovery(self.call.names), self.chains * self.draws
        self.result = self._assembled(
            completion(self._values, count, self.call.key, self.call.workers, self._completing)
        )
        return self.result

    def salvaged(self) -> Result | None:
        """After Ctrl-C, a result of the draws that were finished, if there are any."""
        self.interrupted = True
        if self.result is None and not self.program.markov and (count := self._completing.count):
            self.chains, self.draws = max(count // self.draws, 1), min(count, self.draws)  # whole chains, if any
            completion = self.program.recovery(self.call.names)
            self.result = self._assembled(completion.collected(self._values, self._completing.finished))
        if self.result is None and self._under_way:
            choice, so_far = self._under_way
            if sample := so_far():
                self._took(choice, sample)
        if self.result is None and self.samples:
            self.finish()
        if self.result is not None:
            self.result.interrupted = True
        return self.result

    def _request(self, choice: Choice) -> Request:
        def on_interrupt(so_far: Callable[[], Sample | None]) -> None:
            self._under_way = choice, so_far

        self._rng = self._rng or np.random.default_rng(self.call.key)
        symmetries = self.program.symmetries
        return Request(self.chains, self.draws, self._rng, self.call.workers, symmetries, self.sightings, on_interrupt)

    def _chains(self, choice: Choice) -> Sample:
        chains = Chains(self.program, self.call.settings, self._request(choice), self.call.checkpoint)
        sample = chains.run(self._bytes_each)
        self._work = self.program.sweep.work * sum(chain.iteration for chain in chains.chains)
        return sample

    def _independent(self, choice: Choice) -> Sample:
        try:
            sample = choice.bid.sampler(self._request(choice))  # type: ignore[misc]
        except Declined as reason:
            raise Unfit(choice, str(reason)) from None
        if missed := first_missed(self.program, sample.values, self.sightings):
            sample.problem, sample.correlated = sample.problem or str(missed), False
        if sample.problem and not (choice.block.asked or sample.correlated or self.interrupted):
            raise Unfit(
                choice, sample.problem, sample.separated or choice.block.mixed, sample.sighting(choice.strategy.name)
            )
        return sample

    def _took(self, choice: Choice, sample: Sample) -> None:
        self.draws = next(iter(sample.values.values())).shape[1] // self.chains
        if all(choice is not other for other, _ in self.samples):
            self.samples.append((choice, sample))
        self._under_way = None

    def _problems(self, done: Recovered, arrays: Mapping[str, np.ndarray]) -> list[str]:
        found, chains = list(done.problems), self.call.settings.chains
        for choice, sample in self.samples:
            found += sample.diagnose()
            if sample.problem:
                found.append(
                    f'{choice.strategy.name} on {choice.block}: {sample.problem}. Try method="auto" or "nuts".'
                )
            if sample.correlated:
                found += failures(diagnosed_draws(self.program, sample.values, chains), min(100 * chains, 400))
        found += symptoms(self.program, arrays)
        self.has_other_problems = bool(found)
        if not (verdict := self.verdict.audit).passed:
            found.append(
                f"The draws failed an audit against the declared density, in {verdict.where}, so they may be wrong: "
                "try another method."
            )
        return [*found, self.failure] if self.failure else found

    @cached_property
    def verdict(self) -> audit.Verdict:
        joint, count = self.program.joint, self.chains * self.draws
        some = np.linspace(0, count - 1, min(count, audit.draws_needed(joint))).astype(int)
        names = tuple(name for name in self.program.names if any(name in unknown.names for unknown in joint.unknowns))
        if all(name in self._arrays for name in names):
            arrays = {name: self._arrays[name][np.divmod(some, self.draws)][None] for name in names}
        else:  # `keep` dropped some, so these draws are completed again
            values = {unknown: block[:, some] for unknown, block in self._values.items()}
            done = self.program.recovery(names)(values, len(some), self.call.key, Workers(1), judge=False)
            arrays = {name: _by_chain(array, 1, len(some)) for name, array in done.arrays.items()}
        draws = {unknown: stacked(unknown, arrays).T for unknown in joint.unknowns}
        return audit.audited(joint, draws, self.call.key, max(audit.BUDGET, AUDIT_SHARE * self._work))

    def _stats(self) -> dict[str, np.ndarray]:
        """Where several blocks report one statistic, each has it under its own name too."""
        reports = [
            (
                name,
                block,
                np.broadcast_to(x, (self.chains, self.draws)) if np.ndim(x) == 0 else x[: self.chains, : self.draws],
            )
            for choice, sample in self.samples
            for block, stats in (sample.stats_by_block or {str(choice.block): sample.stats}).items()
            for name, x in stats.items()
        ]
        found: dict[str, np.ndarray] = {}
        for name, block, x in reports:
            found[name] = found[name] | x if name in found and x.dtype == bool else found.get(name, np.array(x))
            if sum(other == name for other, _, _ in reports) > 1:
                found[f"{name} ({block})"] = np.array(x)
        return found

    def _assembled(self, done: Recovered) -> Result:
        program, key, samples = self.program, self.call.key, [sample for _, sample in self.samples]
        arrays = self._arrays = {name: _by_chain(x, self.chains, self.draws) for name, x in done.arrays.items()}

        def later(function: Callable[..., Any], *args: Any) -> Callable[[], Any]:
            return partial(on_data, program.joint, self.data, function, *args)

        pool = samples[0].pool if len(samples) == 1 else None
        envelope = next((sample.envelope for sample in samples if sample.envelope), None)
        return Result(
            arrays,
            program.plan,
            stats=self._stats(),
            weighted=later(weighted, program, self.call.names, pool, key) if pool else None,
            evidence=later(evidence, program, samples, done.log_constant, key),
            interrupted=self.interrupted,
            problems=later(self._problems, done, arrays),
            audit=later(lambda: self.verdict.audit),
            dims=program.dims,
            coords=program.joint.model.coords,
            observed={variable.name: value_of(variable.observed) for variable in program.observed},  # type: ignore[arg-type]
            log_likelihood=later(log_likelihood, program, arrays),
            log_priors=later(log_priors, program.joint, arrays),
            ordered=ordered(program, arrays),
            envelope=envelope and Envelope(*envelope),
        )


def _by_chain(array: np.ndarray, chains: int, draws: int) -> np.ndarray:
    """A view shaped (chain, draw, ...). The draws of each scalar stay together in memory."""
    ndim = array.ndim - 1
    split = array[..., : chains * draws].reshape(*array.shape[:-1], chains, draws)
    return split.transpose(ndim, ndim + 1, *range(ndim))
