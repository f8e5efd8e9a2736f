"""`infer` and `explain`: the one driver of every plan."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from pickle import PicklingError
from typing import Any

from ppl.errors import Error
from ppl.graph.joint import joint_of
from ppl.inference.checkpoint import Checkpoint
from ppl.inference.compiled import program_of
from ppl.inference.guard import prepare_guard
from ppl.inference.progress import Progress
from ppl.inference.run import CallOptions, Run
from ppl.inference.settings import MOST_CHAINS, Settings, key_from, names_to_keep, require_room, whole
from ppl.inference.starts import given_starts
from ppl.language.model import Model, require_model
from ppl.native.workers import Workers, available_cores
from ppl.planning.auction import Unfit
from ppl.planning.lessons import Lessons
from ppl.results import Plan, Result

MOST_AUDITS = 3  # plans for one call: the first, one without its rewrites, and one without its sampler too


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
    `check=False` puts the diagnostics and the audit off until they are read. With `checkpoint`, a path, a killed run
    resumes.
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
        names = names_to_keep(keep, program.names)
        if checkpoint is not None:
            saved = Checkpoint(checkpoint, joint, method, settings, key, seed is not None)
            key = saved.key
        long = progress or program.sampled or (draws or 0) > 1000
        bar = Progress(bool(progress)) if long and Progress.wanted(progress) else None
        workers = Workers(available_cores() if cores is None else whole("cores", cores), executor, bar)
        try:
            result = Driver(model, method).run(CallOptions(settings, names, key, workers, saved), check)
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
    return result


class Driver:
    """Runs plans for a model until one passes its own tests and the audit. What each failure shows binds the next."""

    def __init__(self, model: Model, method: Any) -> None:
        self.model, self.method, self.lessons = model, method, Lessons()

    def run(self, call: CallOptions, check: bool, warn: bool = True) -> Result:
        """This is the one place that handles Ctrl-C. It returns what the latest attempt with any draws had finished."""
        runs: list[Run] = []
        try:
            result = self._attempts(call, check, runs)
            _ = check and warn and result.converged
            return result
        except KeyboardInterrupt:
            for run in reversed(runs):
                with suppress(Unfit):
                    if (salvaged := run.salvaged()) is not None:
                        return salvaged
            raise

    def _attempts(self, call: CallOptions, check: bool, runs: list[Run]) -> Result:
        audited: list[Run] = []
        while True:
            try:
                program = program_of(self.model, self.method, self.lessons)
                runs[:] = [*runs[-1:], run := Run(program, call, self.lessons.sightings)]
                result = run.finish()
            except Unfit as unfit:
                run.failure = (
                    f"{unfit.choice.strategy.name} on {unfit.choice.block} was given up, since {unfit.reason}."
                )
                self.lessons = self.lessons.after(unfit.choice.attempt, unfit.reason, unfit.separated, unfit.sighting)
                if unfit.choice.integrated:
                    self.lessons = self.lessons.doubting_sightings()
                continue
            except Error:
                if not audited:
                    raise
                return audited[-1].finish()  # nothing can do without what was struck out, so its warning stands
            if not check or not result.warnings or run.has_other_problems:
                return result
            audited.append(run)
            if len(audited) == MOST_AUDITS or (fewer := _without_suspects(run, self.lessons)) is None:
                return result
            self.lessons = fewer.doubting_sightings()


def _without_suspects(run: Run, lessons: Lessons) -> Lessons | None:
    """After a failed audit, strike out the plan's rewrites; or, if it has none, the sampler of what was blamed."""
    program, (audit, blamed) = run.program, run.verdict
    names = {name for unknown in blamed for name in unknown.names}
    near = names.union(program.joint.graph.blanket(names))
    free = [choice for choice in [*program.planner.sampled, *program.exact] if not choice.block.asked]
    rewrites = [c for c in free if c.bid.draw and (c.block.role != "prior" or near.intersection(c.block.names))]
    samplers = [choice for choice in free if near.intersection(choice.block.names)]
    suspects = rewrites if rewrites or program.symmetries else samplers
    if not suspects and not program.symmetries:
        return None
    struck = dict.fromkeys((c.strategy.name for c in suspects), f"a plan with it failed the audit, in {audit.where}")
    return replace(lessons, struck={**lessons.struck, **struck}, relabel=lessons.relabel and not program.symmetries)
