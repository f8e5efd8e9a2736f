"""A Markov chain with sites, for where independent draws would have weights that vary too much.

Each transition moves the hyperparameters with the noise held, which costs a factorisation for each proposal. Then it
moves the noise by Hamiltonian steps with the hyperparameters held, which costs none.

Each chain fits its own sites from its own start, so chains that agree have found the same mode by themselves.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from ppl.errors import Declined
from ppl.graph.joint import Unknown
from ppl.ir.cost import price
from ppl.ir.nodes import Source, nodes_under
from ppl.ir.passes.optimise import optimised
from ppl.ir.reference import Point
from ppl.native.builder import Array, Local, Operand, Value, copy_into
from ppl.native.fields import Fields, Number
from ppl.native.frame import Frame
from ppl.native.slots import is_fixed
from ppl.native.variates import exponential
from ppl.rewrites.sites.space import SiteSpace
from ppl.strategies.sites.fitting import Fit, Heights, SiteBuffers
from ppl.strategies.sites.groups import GroupMoves
from ppl.strategies.sites.proposal import MAY_BE_SKEWED, NEARLY_NORMAL, HyperProposal
from ppl.strategies.sites.rotation import Rotation, acceptance
from ppl.strategies.sites.scales import DOUBTFUL_LOG_RANGE, DOUBTFUL_SHARE, ScaleSweep
from ppl.strategies.targets.unconstrained import emit_position
from ppl.strategies.update import Iteration, Turn, Update, recorded

FITTED_DRAWS = 64  # to which a chain fits its sites; Hamiltonian steps forgive more noise than weights do
SCATTER = 1.5  # standard deviations from the mode, at which a chain starts
STALE_MOVE, REFITS = 0.75, 2  # standard deviations by which the centre moves; and the steps that the sites then take
LEARNING_TIMES = 0.3, 0.65  # in shares of warm-up, when the proposal is fitted to the draws so far

TUNE, TUNE_WITH_SCALES = 200, 400  # a fit finds the hyperparameters, but only the chain can find local scales
MANY_EFFECTS, TUNE_IF_LARGE = 2000, 100  # so many for each hyperparameter make it nearly normal, as the fit has it
TRIES_BESIDE_SCALES = 3  # proposals of the hyperparameters, that cost about as much as one pass over local scales
USUAL_EVALUATIONS = 10  # of the density in a transition, with a gradient counted twice
STAGE_SHARE = 0.4  # of their price, that those take with their rows in lanes

TAIL, LEAST_TAIL_DRAWS = 0.02, 50  # the share of the draws that a tail holds, and how many it needs to be judged
STICKY = 0.33  # of the share of all transitions that move; a tail is left at once where the proposal covers it
# Past this, an effect's deviation is a few of its last digits. Further on, any noise rounds to the same effect, so the
# density no longer holds the noise in, and the chain finds mass that is not there.
MOST_SHARPNESS = 1e15


class ChainState(Fields):
    is_fitted = Number("int")  # if the fit fails, a transition does nothing
    has_new_noise = Number("int")  # whether Python has just set the position and the noise
    was_too_sharp = Number("int")  # at any draw since warm-up
    log_density = Number()


class SiteUpdate(Update):
    def __init__(self, space: SiteSpace, heights: Heights, frame: Frame, iteration: Iteration) -> None:
        code = frame.code
        self.space, self.heights, self.is_alone = space, heights, iteration.alone
        self.position, self.noise, self.sites = frame[space.position], frame[space.noise], SiteBuffers(space, frame)
        self.unknowns = {u: frame[u] for u in (*space.block.unknowns, *heights.others)}
        self.state = ChainState(code)
        self._density = space.grouped.density if space.grouped else space.density
        self._outputs = [space.density, self._density, space.sharpness, *space.values.values()]
        self._outputs += [space.factor, space.unscaled] if space.scales else []
        self._settled: set[Source] = {node for node in nodes_under(self._outputs) if space.noise not in node.roots}
        factorisation, whole = price(list(self._settled)), price([space.density])
        self.cycles = factorisation + USUAL_EVALUATIONS * (whole - factorisation)
        self.with_lanes = (factorisation + STAGE_SHARE * (self.cycles - factorisation)) / self.cycles
        is_large = space.noise.size > MANY_EFFECTS * (self.position.size + 1)
        self.default_tune = TUNE_WITH_SCALES if space.scales else TUNE_IF_LARGE if is_large else TUNE
        most_tries = max(self.cycles / whole, TRIES_BESIDE_SCALES if space.scales else 1)
        followers = [frame[scale.unknown] for scale in space.scales]
        self.proposal = HyperProposal(
            code, self.position, followers, most_tries, NEARLY_NORMAL if is_large else MAY_BE_SKEWED
        )

        self.rotation = Rotation(code, space, self.noise, self._settled)

        grouped = space.grouped
        has_position = self.position.size > 0
        self.groups = grouped and GroupMoves(code, grouped.of_noise, self.noise, frame[grouped.densities], has_position)

        self._emit_entry(frame)
        statistics = {"acceptance_rate": code.local(0.0), "n_steps": code.local(0), "diverging": code.local(False)}
        # Other updates may lead to where the factor overflows. No move ends there, so none need start there.
        with code.when((self.state.is_fitted > 0) & (abs(self.state.log_density) < np.inf)):
            for scale in space.scales:
                self._move_scales(frame, ScaleSweep(frame, space, scale))
            if self.position.size:
                self._move_position(frame, iteration)
            self._move_noise(frame, iteration, statistics)
            frame.compute([*space.values.values(), space.sharpness], set(self._settled))
            with code.when(~iteration.tuning & (frame[space.sharpness][0] > MOST_SHARPNESS)):
                self.state.was_too_sharp = 1
            for unknown, value in space.values.items():
                frame.copy(frame[unknown], value)
        self.statistics = recorded(code, {name: local.value for name, local in statistics.items()})

    # In the kernel

    def _settle(self, frame: Frame) -> None:
        """Factorise, and compute all else that is free of the noise."""

        def settle() -> None:
            frame.settle(self._outputs, [self.space.noise])

        frame.code.function(settle, key=(self, "settle"))

    def _log_density(self, frame: Frame) -> Value:
        return frame.code.function(lambda: frame.log_density(self._density, self._settled), key=(self, "density"))

    def _emit_entry(self, frame: Frame) -> None:
        """The position and the noise are the truth if the update is alone, or a fit has just set them. Otherwise the
        unknowns are, since the other updates may have changed what those coordinates mean."""
        code, state = frame.code, self.state
        has_changed = (state.has_new_noise > 0) | (not self.is_alone)
        with code.when((state.is_fitted > 0) & has_changed):
            if not self.is_alone:
                with code.when(state.has_new_noise.equals(0)):
                    emit_position(frame, self.space.hyper, optimised(self.space.hyper.coordinates))
            self._settle(frame)
            if not self.is_alone:
                with code.when(state.has_new_noise.equals(0)):
                    frame.compute([self.space.whitened], set(self._settled))
                    frame.copy(self.noise, self.space.whitened)
            state.log_density = self._log_density(frame)
            state.has_new_noise = 0

    def _metropolis(
        self,
        frame: Frame,
        tries: Operand,
        moved: list[Array],
        propose: Callable[..., Value],
        judge: Callable[[Value], None],
    ) -> None:
        """Propose new values of `moved`, with the noise held. `propose` takes the present ones, and returns the log of
        the Hastings ratio.

        Before and after, each array that is free of the noise, and is read by one that is not, is that of the present
        values. So those are put by, in case the proposals are rejected.
        """
        code, state = frame.code, self.state
        moving = [node for node in nodes_under(self._outputs) if node not in self._settled]
        read = dict.fromkeys([*(source for node in moving for source in node.inputs), *self._outputs])
        arrays = [frame[source] for source in read if source in self._settled and not is_fixed(source)]
        arrays += [self.groups.densities] if self.groups else []
        pairs = [(array, code.buffer(array.size)) for array in [*moved, *arrays]]
        is_current = code.local(True)  # whether the arrays are those of the present values, and not of a proposal
        with code.loop(tries):
            with code.when(is_current.value):
                for array, kept in pairs:
                    copy_into(kept, array)
            log_hastings = propose(*(kept for _, kept in pairs[: len(moved)]))
            self._settle(frame)
            log_density = self._log_density(frame)
            log_ratio = code.where(log_density < np.inf, log_density - state.log_density + log_hastings, -np.inf)
            is_current.value = log_ratio > -exponential(code)
            state.log_density = code.where(is_current.value, log_density, state.log_density)
            judge(acceptance(log_ratio))
        with code.when(~is_current.value):
            for array, kept in pairs:
                copy_into(array, kept)

    def _move_noise(self, frame: Frame, iteration: Iteration, statistics: dict[str, Local]) -> None:
        code, state = frame.code, self.state
        is_by_group = self.groups.is_due(code) if self.groups else code.value(False)
        with code.when(~is_by_group):
            state.log_density, reported = self.rotation.emit(frame, iteration, state.log_density)
            for name, value in reported.items():
                statistics[name].value = value
            if self.groups:
                state.log_density = self._log_density(frame)
        if self.groups:
            with code.when(is_by_group):
                evaluate = partial(self._log_density, frame)
                moved = self.groups.emit(code, evaluate, state.log_density, iteration.tuning)
                state.log_density, statistics["acceptance_rate"].value = moved

    def _move_scales(self, frame: Frame, sweep: ScaleSweep) -> None:
        self._metropolis(frame, 1, [frame[sweep.scale.unknown]], lambda present: sweep.emit(frame), lambda rate: None)

    def _move_position(self, frame: Frame, iteration: Iteration) -> None:
        code, proposal = frame.code, self.proposal

        def tune(rate: Value) -> None:
            with code.when(iteration.tuning):
                proposal.tune(code, rate)

        def propose(position: Array, *others: Array) -> Value:
            if self.groups:
                return proposal.emit(code, position) + self.groups.emit_beside_position(
                    code, others[0], iteration.tuning
                )
            return proposal.emit(code, position, *others)

        others = [self.noise] if self.groups else proposal.followers
        self._metropolis(frame, proposal.tries, [self.position, *others], propose, tune)
        with code.when(iteration.tuning):
            proposal.record(code)

    # Between calls of the kernel

    def adaptation_times(self, tune: int) -> list[int]:
        return sorted({0, *(round(share * tune) for share in LEARNING_TIMES), tune})

    def adapt(self, turn: Turn) -> None:
        state = self.state.view(turn.work)
        if turn.iteration == 0:
            with suppress(Declined):
                self._fit(turn)
        elif state.is_fitted:
            moved = self.proposal.learn(turn.work, is_last=turn.iteration == turn.tune)
            is_stale = moved > STALE_MOVE or bool(self.heights.others)
            if is_stale and self.space.terms and turn.iteration < turn.tune:
                self._refit(turn)

    def _new_fit(self, turn: Turn) -> tuple[Fit, Point]:
        values = Point({unknown: array(turn.work).copy() for unknown, array in self.unknowns.items()})
        return Fit(self.heights, values.values, np.random.default_rng([turn.key, turn.iteration])), values

    def _fit(self, turn: Turn) -> None:
        fit, start = self._new_fit(turn)
        position = self.space.hyper.locate(start)
        if self.space.is_concave:  # the effects have one mode, which Newton's method finds sooner from the middle
            start = Point({u: x * (u not in self.space.effects) for u, x in start.values.items() if u in self.unknowns})
        top = fit.from_start(start, position, FITTED_DRAWS)
        position = top.point + SCATTER * top.frame @ fit.rng.standard_normal(top.point.size)
        self.position(turn.work)[:] = position if np.isfinite(fit.heights(position[:, None])).all() else top.point
        self.noise(turn.work)[:] = fit.noise
        self.sites.write(turn.work, fit.sites)
        self.proposal.begin(turn.work, top.point, top.frame)
        state = self.state.view(turn.work)
        state.is_fitted = state.has_new_noise = 1
        self.rotation.begin(turn.work)
        if self.groups:
            self.groups.begin(turn.work)

    def _refit(self, turn: Turn) -> None:
        """At the centre of the draws so far, which need not be where the first fit was made."""
        fit, _ = self._new_fit(turn)
        fit.sites = self.sites.read(turn.work)
        for _ in range(REFITS):
            fit.polish(self.proposal.view(turn.work).centre, FITTED_DRAWS)
        self.sites.write(turn.work, fit.sites)
        self.state.view(turn.work).has_new_noise = self.is_alone

    def gives_way_if_diverged(self) -> bool:
        return not self.space.block.asked

    def doubt(self, values: Mapping[Unknown, np.ndarray]) -> str | None:
        """Where the sites fit badly, the chains come too seldom and then stay too long, which shows at the edge."""
        for unknown in self.space.hyper.values:
            if any(map(_sticks_in_a_tail, values[unknown])):
                return f"its chains stuck in a tail of {unknown}, which they may have reached too seldom"
        for scale in self.space.scales:
            if (np.abs(np.log(values[scale.unknown])) > DOUBTFUL_LOG_RANGE).mean(axis=1).max() > DOUBTFUL_SHARE:
                return f"{scale.unknown} may range over more orders of magnitude than floats hold"
        return None

    def trouble(self, work: np.ndarray) -> str | None:
        state = self.state.view(work)
        if not state.is_fitted:
            return "its sites could not be fitted"
        if state.was_too_sharp:
            return "a scale became so small that floats could not tell its effects from their means"
        if self.rotation.is_struggling(work) and not self.space.block.asked:
            return "its effects are far from normal"
        return None


def _sticks_in_a_tail(draws: np.ndarray) -> bool:
    """For one scalar, with its chains end to end."""
    count = round(TAIL * (len(draws) - 1))
    if count < LEAST_TAIL_DRAWS:
        return False
    has_moved = (np.diff(draws) != 0)[np.argsort(draws[:-1])]
    return bool(min(has_moved[:count].mean(), has_moved[-count:].mean()) < STICKY * has_moved.mean())
