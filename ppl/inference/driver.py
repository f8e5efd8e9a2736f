"""`infer` and `explain`: the one driver of every plan.

`infer` checks its arguments and hands them to a `Driver`, which plans the model and runs the plan. Two things send it
back to the planner. A method may fail its own test as it runs, and the next plan then does without it. Or the draws may
fail the audit against the declared density, and the next plan then does without whatever is suspected.
A plan that is sound but dear may also lose a `Contest` to a cheaper one.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from ppl.checks.unmet import require_conditions_in_reach
from ppl.errors import Error
from ppl.graph.joint import joint_of
from ppl.inference.checkpoint import Checkpoint
from ppl.inference.compiled import CompiledProgram, announce, planned, program_of
from ppl.inference.contest import Contest, Outrun
from ppl.inference.guard import prepare_guard
from ppl.inference.refitting import settle_live_data
from ppl.inference.run import CallOptions, Run
from ppl.inference.settings import (
    MOST_CHAINS,
    Settings,
    key_from,
    names_to_keep,
    require_room_for_variables,
    whole,
)
from ppl.inference.starts import given_starts
from ppl.language.model import Model, require_model
from ppl.language.redeclaration import redeclared
from ppl.log import say
from ppl.native.workers import Workers, available_cores
from ppl.planning.auction import Choice, Unfit
from ppl.planning.explanation import notes_on_lessons
from ppl.planning.lessons import Lessons
from ppl.planning.rivals import orphaned_integral
from ppl.progress import is_shown, shown
from ppl.results import Plan, Result
from ppl.results.record import Evidence
from ppl.results.text import printable
from ppl.strategies.protocol import Refusal

MOST_AUDITS = 3  # plans for one call: the first, one without its rewrites, and one without its sampler too


def explain(model: Model, method: Any = "auto") -> Plan:
    """Plan a model, and draw nothing."""
    with require_model(model)._lock, shown(None):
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
    with require_model(model)._lock, shown(progress):
        require_room_for_variables(model, draws, chains, keep)
        settle_live_data(model, method, is_resumable=checkpoint is not None)
        joint = joint_of(model)
        settings = Settings(
            draws=None if draws is None else whole("draws", draws),
            tune=None if tune is None else whole("tune", tune, least=0),
            thin=whole("thin", thin),
            chains=whole("chains", chains, most=MOST_CHAINS),
            given=given_starts(joint, init),
        )
        if not settings.given:
            require_conditions_in_reach(joint)
        key = key_from(seed)
        program = program_of(model, method)
        prepare_guard(model, joint)
        names = names_to_keep(keep, program.names)
        saved = None
        if checkpoint is not None:
            saved = Checkpoint(checkpoint, joint, method, settings, key, seeded=seed is not None)
            key = saved.key

        workers = Workers(available_cores() if cores is None else whole("cores", cores), executor)
        return Driver(model, method).run(CallOptions(settings, names, key, workers, saved), check)


class Driver:
    """Runs plans for a model until one passes its own tests and the audit. What each failure shows binds the next."""

    def __init__(self, model: Model, method: Any) -> None:
        self.model = model
        self.method = method
        self.lessons = Lessons()
        self.compares = isinstance(method, str) and method == "auto"  # whether a cheaper plan may take over

    def run(self, call: CallOptions, check: bool, warn: bool = True) -> Result:
        """This is the one place that handles Ctrl-C. It returns what the latest attempt with any draws had finished."""
        latest: deque[Run] = deque(maxlen=2)  # the attempt under way may have no draws yet
        try:
            result = self._audited_result(call, check, latest)
            if check and warn:
                _ = result.converged  # reading this gives the warnings
            return result
        except KeyboardInterrupt:
            for run in reversed(latest):
                with suppress(Unfit):
                    salvaged = run.salvaged()
                    if salvaged is not None:
                        return salvaged
            raise

    def _audited_result(self, call: CallOptions, check: bool, latest: deque[Run]) -> Result:
        """The first result that the audit does not fault, or else the last that could be had, with its warning."""
        faulted: list[Run] = []
        while True:
            try:
                run = self._finished_run(call, latest)
            except Error:
                if not faulted:
                    raise
                return faulted[-1].finish()  # nothing can do without what was struck out, so its warning stands
            result = run.finish()
            only_audit_failed = check and result.warnings and not run.has_other_problems
            if not only_audit_failed:
                return result
            faulted.append(run)
            if len(faulted) == MOST_AUDITS:
                return result
            stricter = _without_suspects(run, self.lessons)
            if stricter is None:
                return result
            self.lessons = stricter.doubting_sightings()

    def _finished_run(self, call: CallOptions, latest: deque[Run]) -> Run:
        """The first run in which no method fails its own test. The planner raises `Error` when none is left."""
        notes: list[str] = []
        while True:
            program = self._next_program()
            contest = Contest(self.model, program, self.lessons, call)
            run = Run(program, call, self.lessons.sightings, contest if self._may_compare(call) else None)
            latest.append(run)
            try:
                run.finish()
            except Outrun as outrun:
                run = self._winner(outrun, run)
                latest.append(run)
            except Unfit as unfit:
                self._learn(unfit, run)
            else:
                _refresh_notes(run, self.lessons)
            notes += contest.notes()
            if run.result is not None:
                _add_notes(run.result, notes)
                return run

    def _may_compare(self, call: CallOptions) -> bool:
        """A checkpoint holds the chains of one plan. And chains cannot be trusted to weigh separated modes."""
        return self.compares and not call.checkpoint and not self.lessons.separated

    def _next_program(self) -> CompiledProgram:
        program = planned(self.model, self.method, self.lessons)
        while integral := orphaned_integral(program):
            self.lessons = self.lessons.withdrawing(integral.attempt, "the method that it was made for had failed")
            program = planned(self.model, self.method, self.lessons)
        announce(self.model, program)
        return program

    def _learn(self, unfit: Unfit, run: Run) -> None:
        choice = unfit.choice
        run.failure = f"{choice.strategy.name} on {choice.block} was given up, since {unfit}."
        self.lessons = self.lessons.after(choice.attempt, unfit.refusal, unfit.separated, unfit.sighting)
        if choice.integrated:
            self.lessons = self.lessons.doubting_sightings()

    def _winner(self, outrun: Outrun, favourite: Run) -> Run:
        """The rival's run. Chains give no evidence, so the favourite runs after all if anyone asks for that."""
        announce(self.model, outrun.run.program)
        if outrun.run.program.markov and not favourite.program.markov:
            progress = None if is_shown() else False
            later = partial(favourite.data.call, _evidence_by, self.model._snapshot(), favourite.call, progress)
            outrun.run.finish()._defer_evidence(later)
        return outrun.run


def _evidence_by(as_fitted: Model, call: CallOptions, progress: bool | None) -> Evidence:
    """It runs on a copy: the user's model may by now have other data or variables, and plans for those."""
    model, _ = redeclared(as_fitted, {})
    model._logged = as_fitted._logged
    driver = Driver(model, "auto")
    driver.compares = False
    settings = call.settings._replace(draws=None, given={})
    call = call._replace(settings=settings, names=(), workers=call.workers.local())
    try:
        with shown(progress):
            result = driver.run(call, check=True, warn=False)
    except Error as error:  # the draws are sound, and must still be saved
        return Evidence(None, None, f"the run that was made for it failed: {error}")
    if result.interrupted:
        raise KeyboardInterrupt
    if result.warnings:
        return Evidence(None, None, f"the run that was made for it warned: {result.warnings[0]}")
    return Evidence(result.log_evidence, result.log_evidence_error, result.why_no_evidence)


def _refresh_notes(run: Run, lessons: Lessons) -> None:
    """A program is kept between calls, and an earlier one may have come to it by failures with other figures."""
    if run.result is not None and lessons.failed:
        fresh = dict(zip(notes_on_lessons(run.program.lessons), notes_on_lessons(lessons)))
        run.result.plan = replace(run.result.plan, notes=tuple(fresh.get(note, note) for note in run.result.plan.notes))


def _add_notes(result: Result, notes: list[str]) -> None:
    if notes:
        result.plan = replace(result.plan, notes=(*result.plan.notes, *notes))
        say("\n".join(printable(f"note: {note}") for note in notes))


def _without_suspects(run: Run, lessons: Lessons) -> Lessons | None:
    """The lessons of a failed audit, or None if there is nothing to strike out."""
    program = run.program
    suspects = _suspects(run)
    if not suspects and not program.symmetries:
        return None
    reason = f"a plan with it failed the audit, in {run.verdict.audit.where}"
    struck = {choice.strategy.name: Refusal(reason) for choice in suspects}
    return replace(lessons, struck={**lessons.struck, **struck}, relabel=lessons.relabel and not program.symmetries)


def _suspects(run: Run) -> list[Choice]:
    """The plan's rewrites; or, if it has none and relabels nothing, the samplers near what the audit blamed.

    A method that the user asked for is never a suspect.
    """
    program = run.program
    _, blamed = run.verdict
    blamed_names = {name for unknown in blamed for name in unknown.names}
    nearby_names = blamed_names.union(program.joint.graph.blanket(blamed_names))

    def is_nearby(choice: Choice) -> bool:
        return not nearby_names.isdisjoint(choice.block.names)

    unasked = [choice for choice in [*program.choices.sampled, *program.exact] if not choice.block.asked]
    rewrites = [choice for choice in unasked if choice.bid.draw and (choice.block.role != "prior" or is_nearby(choice))]
    if rewrites or program.symmetries:
        return rewrites
    return [choice for choice in unasked if is_nearby(choice)]
