"""`infer` and `explain`: the one driver of every plan."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from pickle import PicklingError
from typing import Any

import numpy as np

from ppl.errors import Declined, Error
from ppl.inference.auction import Attempt, Unfit
from ppl.inference.chains import Chains, watched
from ppl.inference.checkpoint import Checkpoint
from ppl.inference.data import prepare_guard
from ppl.inference.extras import in_order, log_likelihood, weighted
from ppl.inference.program import Program, joint_of, program_of
from ppl.inference.progress import Progress
from ppl.inference.settings import MOST_CHAINS, Settings, kept, key_from, require_room, whole
from ppl.inference.starts import given_starts
from ppl.inference.symptoms import symptoms
from ppl.language.model import Data, Model, require_model
from ppl.language.tensor import value_of
from ppl.native.workers import Workers, available_cores
from ppl.results import Envelope, Plan, Result, failures
from ppl.strategies.base import Request, Sample

AFTER_CTRL_C = 2**25  # bytes of draws that can be completed in a moment


def explain(model: Model, method: Any = "auto") -> Plan:
    """Plan a model, and draw nothing."""
    with require_model(model)._lock:
        return program_of(model, method).plan


def infer(
    model: Model,
    method: Any = "auto",
    *,
    draws: int | None = None,
    tune: int | None = None,
    thin: int = 1,
    chains: int = 4,
    cores: int | None = None,
    seed: Any = None,
    init: Mapping[str, Any] | None = None,
    keep: Iterable[str] | None = None,
    check: bool = True,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: Any = None,
) -> Result:
    """Draw from the posterior of a model.

    `method` is "auto", "gibbs", the name of a method, a configured strategy, or a dict of those by variable.
    `draws` counts for each chain, after `tune` iterations of warm-up and keeping one in `thin`; by default there are
    at least 1,000, and more until the diagnostics are good. The draws depend on the model, these arguments and `seed`,
    and not on `cores` or `executor`. `init` maps names to starting values, and `keep` names what to store.
    `check=False` puts the diagnostics off until they are read. With `checkpoint`, a path, a killed run resumes.
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise Error(
            f"executor={executor!r} is not an executor. Pass one from concurrent.futures, or Dask's get_executor()."
        )
    with require_model(model)._lock:
        joint = joint_of(model)
        settings = Settings(
            draws if draws is None else whole("draws", draws),
            tune if tune is None else whole("tune", tune, 0),
            whole("thin", thin),
            whole("chains", chains, 1, MOST_CHAINS),
            given_starts(joint, init),
        )
        if keep is None and joint.unknowns:  # a huge model is refused before it is planned
            least, largest = settings.chains * (settings.draws or 1000), max(joint.unknowns, key=lambda u: u.size)
            require_room(least, 8 * sum(unknown.size for unknown in joint.unknowns), largest.name)
        key, saved, program = key_from(seed), None, program_of(model, method)
        prepare_guard(model, joint)
        names = kept(keep, program.names)
        if checkpoint is not None:
            saved = Checkpoint(checkpoint, joint, method, settings, key, seed is not None)
            key = saved.key
        long = progress or program.sampled or (draws or 0) > 1000
        bar = Progress(bool(progress)) if long and Progress.wanted(progress) else None
        workers = Workers(available_cores() if cores is None else whole("cores", cores), executor, bar)
        failed, separated = dict[Attempt, str](), False
        try:
            while True:
                try:
                    result = _run(program, settings, names, key, workers, saved)
                    break
                except Unfit as unfit:
                    failed[unfit.choice.attempt], separated = unfit.reason, separated or unfit.separated
                    program = program_of(model, method, failed, separated)
        except (PicklingError, AttributeError, TypeError) as error:  # pickle raises all three
            if executor is None or "pickle" not in str(error):
                raise
            raise Error(
                f"The model cannot be sent to the executor ({error}). Define its Python functions at the top level of "
                "a module, or leave executor= out."
            ) from error
        finally:
            if bar:
                bar.close()
    try:
        _ = check and not result.interrupted and result.converged
    except KeyboardInterrupt:  # every draw is finished; the diagnostics can wait until they are read
        result.interrupted = True
    return result


def _run(
    program: Program, settings: Settings, names: tuple[str, ...], key: int, workers: Workers, saved: Checkpoint | None
) -> Result:
    chains = settings.chains
    draws = settings.draws or max(1000, math.ceil(3000 / chains) * (not program.markov))
    sizes = program.sizes(names)
    bytes_each = 8 * (sum(sizes.values()) + 2)
    require_room(chains * draws, bytes_each, max(sizes, key=sizes.__getitem__, default=""))
    samples, checks, interrupted = list[Sample](), list[Callable[[], list[str]]](), False
    if program.sampled:
        request = Request(chains, draws, np.random.default_rng(key), workers, program.symmetry)
        if program.markov:
            running = Chains(program, settings, request, saved)
            sample, check = running.run(bytes_each)
            samples, checks, interrupted = [sample], [check], running.interrupted
            draws = _length(sample, chains)
        for choice in program.independent:
            samples.append(sample := _independent(choice, request._replace(draws=draws)))
            if (finished := _length(sample, chains)) < draws:
                draws, interrupted = finished, True
                if program.exact and not program.markov:  # these draws are only begun, and finishing them takes time
                    draws = min(draws, AFTER_CTRL_C // (chains * bytes_each) + 1)
            if sample.problem:
                problem = f'{choice.strategy.name} on {choice.block}: {sample.problem}. Try method="auto" or "nuts".'
                checks.append(partial(list, [problem]))
            if sample.correlated:
                checks.append(partial(failures, watched(program, sample.values, chains), min(100 * chains, 400)))
    values = {
        unknown: block.reshape(len(block), chains, -1)[..., :draws].reshape(len(block), -1)
        for sample in samples
        for unknown, block in sample.values.items()
    }
    done = program.completion(names)(program.relabelled(values, key), chains * draws, key, workers)
    if done.finished < chains * draws:  # Ctrl-C: keep the whole chains, or else what there is of the first
        chains, draws, interrupted = max(done.finished // draws, 1), min(done.finished, draws), True
    arrays = {name: _by_chain(array, chains, draws) for name, array in done.arrays.items()}
    stats = {
        name: np.full((chains, draws), x) if np.ndim(x) == 0 else x[:chains, :draws]
        for s in reversed(samples)
        for name, x in s.stats.items()
    }
    evident = program.has_evidence and all(sample.log_evidence is not None for sample in samples)
    envelope = next((sample.envelope for sample in samples if sample.envelope), None)
    data = {node: node.value for node in program.joint.model._named.values() if isinstance(node, Data)}
    return Result(
        arrays,
        program.plan,
        stats=stats,
        weighted=partial(weighted, program, names, samples[0].pool, key, data)
        if len(samples) == 1 and samples[0].pool
        else None,
        log_evidence=done.log_constant + sum(sample.log_evidence for sample in samples) if evident else None,  # type: ignore[misc]
        log_evidence_error=math.hypot(*(sample.log_evidence_error for sample in samples)) if evident else None,
        interrupted=interrupted,
        problems=lambda: (
            done.problems + [problem for check in checks for problem in check()] + symptoms(program, arrays)
        ),
        dims=program.dims,
        coords=program.joint.model.coords,
        observed={variable.name: value_of(variable.observed) for variable in program.observed},  # type: ignore[arg-type]
        log_likelihood=partial(log_likelihood, program, arrays, data),
        ordered=in_order(program, arrays),
        envelope=envelope and Envelope(*envelope),
    )


def _length(sample: Sample, chains: int) -> int:
    """The draws in each chain: fewer than were asked for, after Ctrl-C."""
    return next(iter(sample.values.values())).shape[1] // chains


def _independent(choice: Any, request: Request) -> Sample:
    try:
        sample = choice.bid.sampler(request)
    except Declined as reason:
        raise Unfit(choice, str(reason)) from None
    stopped = _length(sample, request.chains) < request.draws
    if sample.problem and not (choice.block.asked or sample.correlated or stopped):
        raise Unfit(choice, sample.problem, sample.separated or choice.block.mixed)
    return sample


def _by_chain(array: np.ndarray, chains: int, draws: int) -> np.ndarray:
    """A view shaped (chain, draw, ...). The draws of each scalar stay together in memory."""
    ndim = array.ndim - 1
    return (
        array[..., : chains * draws].reshape(*array.shape[:-1], chains, draws).transpose(ndim, ndim + 1, *range(ndim))
    )
