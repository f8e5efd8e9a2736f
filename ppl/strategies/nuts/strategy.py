"""The No-U-Turn sampler on a block, with gradients derived from its factors and hierarchies partly non-centred."""

from __future__ import annotations

from functools import partial
from numbers import Real

import numpy as np

from ppl.algebra.functions import Discontinuous
from ppl.errors import Error
from ppl.graph.joint import log_density
from ppl.ir.cost import price
from ppl.ir.nodes import stages_under
from ppl.ir.reference import Point
from ppl.lazy import cached_property
from ppl.native.frame import Frame
from ppl.rewrites.block import Block
from ppl.rewrites.unconstrain import UnconstrainedSpace
from ppl.strategies.nuts.trajectory import DEFAULT_TREEDEPTH, Trajectories, checked_treedepth
from ppl.strategies.protocol import Bid, Rank, Refusal, Sampler
from ppl.strategies.targets.unconstrained import NativeSpace, require_gradient
from ppl.strategies.update import Iteration, Tracer, Turn, Update, recorded

USUAL_ACCEPTANCE = 0.8  # Stan's and PyMC's
CAREFUL_ACCEPTANCE = 0.98  # for a second attempt, after divergences
SLICED = 10  # up to this many dimensions, slices serve well where gradients cannot
GRADIENTS_IN_A_DRAW = 30  # a guess, by which the default call limits its draws
SETTLED_CENTRING = 0.15  # a smaller change of every element is not worth the draws that it would make stale


class NUTS(Sampler):
    """`target_accept` is the mean acceptance that the step size is tuned to; a higher one takes smaller steps.

    By default it is 0.8, and a run that diverges is repeated at 0.98. A trajectory has at most 2**max_treedepth steps.
    """

    name = "nuts"
    best: float = Rank.GRADIENT

    def __init__(self, target_accept: float | None = None, max_treedepth: int = DEFAULT_TREEDEPTH) -> None:
        if target_accept is not None and not (isinstance(target_accept, Real) and 0 < target_accept < 1):
            raise Error(f"target_accept is {target_accept!r}. Give a number between 0 and 1, such as 0.95.")
        self.may_retry = target_accept is None
        self.target_accept = USUAL_ACCEPTANCE if target_accept is None else float(target_accept)
        self.max_treedepth = checked_treedepth(max_treedepth)

    @cached_property
    def fallback(self) -> NUTS | None:  # type: ignore[override]
        return CarefulNUTS(CAREFUL_ACCEPTANCE, self.max_treedepth) if self.may_retry else None

    def bid(self, block: Block) -> Bid | Refusal:
        if block.discrete:
            return Refusal(f"{next(u for u in block.unknowns if u.discrete)} is discrete, so it has no gradient")
        jumping = [unknown for unknown in block.unknowns if unknown.has_prior and unknown.law.jumps]
        if jumping and not block.asked:
            return Refusal(f"the step of {jumping[0]} jumps with the state, which a gradient cannot see")
        if block.role == "sweep" and block.dimension == 1 and not block.asked:
            return Refusal("in one dimension a slice is cheaper")
        space = block.analysed(UnconstrainedSpace)
        require_gradient(space)
        return Bid(self.best, self._reason(space))

    def _reason(self, space: UnconstrainedSpace) -> str:
        size = space.position.size
        reasons = [f"{size:,} continuous {'dimensions' if size > 1 else 'dimension'} with a gradient"]
        if space.uncentred:
            reasons.append(f"{', '.join(map(str, space.uncentred))} non-centred as far as that helps")
        if self.target_accept > USUAL_ACCEPTANCE:
            reasons.append(f"small steps (target_accept {self.target_accept})")
        return "; ".join(reasons)

    def update(self, block: Block) -> Tracer:
        return partial(NutsUpdate, block.analysed(UnconstrainedSpace), self.target_accept, self.max_treedepth)


class CarefulNUTS(NUTS):
    best = Rank.GRADIENT - 1

    def bid(self, block: Block) -> Bid | Refusal:
        if not block.asked and not block.discrete and block.dimension <= SLICED and _has_jumps(block):
            return Refusal("its density has jumps or walls, where smaller steps diverge too")
        return super().bid(block)


def _has_jumps(block: Block) -> bool:
    """Whether the model, as it was written, compares any of the block's unknowns with anything but their bounds."""
    factors = [f for f in block.joint.factors if not (f.is_support and f.prior_of in block.unknowns)]
    return any(
        not plate.having(step).roots.isdisjoint(block.unknowns)
        for stage in stages_under([log_density(factors)])
        for plate in stage.plates
        for step in plate.expr.atoms(Discontinuous)
    )


class NutsUpdate(Update):
    def __init__(
        self, space: UnconstrainedSpace, target_accept: float, max_treedepth: int, frame: Frame, iteration: Iteration
    ) -> None:
        code = frame.code
        self.space, self.native = space, NativeSpace(space, frame)
        self.settings = target_accept
        self.cycles = GRADIENTS_IN_A_DRAW * price([self.native.density])
        self.native.emit_entry(frame, iteration)
        self.trajectories = Trajectories(code, self.native.position, self.native.gradient, target_accept, max_treedepth)
        self.default_tune = self.trajectories.default_tune
        evaluate = partial(self.native.log_density_and_gradient, frame)
        statistics = self.trajectories.emit(code, evaluate, stale=not iteration.alone)
        self.native.emit_storing(frame)
        self.statistics = recorded(code, statistics)
        self.given = {
            source: frame[source] for source in [*space.block.others, *frame.inputs] if source in frame.arrays
        }

    def emit_query(self, frame: Frame) -> None:
        self.native.log_density_and_gradient(frame)

    def begin(self, work: np.ndarray, tune: int) -> None:
        self.trajectories.begin(work, tune)

    def adaptation_times(self, tune: int) -> list[int]:
        return self.trajectories.adaptation_times(tune)

    def adapt(self, turn: Turn) -> None:
        recentre = partial(self._recentred, turn) if self.space.centrings else None
        self.trajectories.adapt(turn.work, turn.iteration, turn.tune, recentre)

    def _recentred(
        self, turn: Turn, positions: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Choose anew how far to non-centre each element. If that changes, give these draws in the new coordinates."""
        given = {source: array(turn.work) for source, array in self.given.items()}
        point = self.space.at(positions.T, given)
        wanted = {}
        for centring in self.space.centrings.values():
            wanted[centring.c] = _degree(given[centring.c], point[centring.scale], gradients[:, centring.at])
        if all(np.abs(given[c] - degree).max() < SETTLED_CENTRING for c, degree in wanted.items()):
            return None
        values = {unknown: point[unknown] for unknown in self.space.values}
        positions = np.ascontiguousarray(self.space.locate(Point(given | values | wanted, batch=point.batch)).T)
        if not np.isfinite(positions).all():
            return None
        for c, degree in wanted.items():
            given[c][:] = degree  # in the workspace
        for position, gradient in zip(positions, gradients):
            self.native.position(turn.work)[:] = position
            turn.query()
            gradient[:] = self.native.gradient(turn.work)
        return positions, gradients


def _degree(present: np.ndarray, scale: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """How far to non-centre each element: fully, unless its data outweigh its prior.

    With information I from the data, an element's spread follows its prior's scale s to the power 1 / (1 + I s^2),
    and 1 + I s^2 is the mean square of s times the gradient. Half of I is used, since small scales matter most.
    """
    with np.errstate(all="ignore"):
        squares = (gradients * scale ** (1 - present)) ** 2
        later = squares[len(squares) // 2 :]  # the earlier draws may still be on their way
        information = np.nan_to_num(later.mean(axis=0)) - 1
        return np.where(information < 1, 1, 2 / (2 + information))
