"""The No-U-Turn sampler on a block, with gradients derived from its factors and hierarchies partly non-centred."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ppl.algebra.functions import Discontinuous
from ppl.graph.joint import log_density
from ppl.ir.cost import price
from ppl.ir.nodes import SELF, TOTAL, Source, Stage, plates_under, stages_under
from ppl.ir.reference import Point
from ppl.native.builder import Value
from ppl.native.formula import differentiable
from ppl.native.frame import Frame
from ppl.rewrites.block import Block
from ppl.rewrites.unconstrain import UnconstrainedSpace
from ppl.strategies.nuts.trajectory import Nuts
from ppl.strategies.protocol import Bid, Iteration, Rank, Refusal, Strategy
from ppl.strategies.targets.unconstrained import Unconstrained

SLICED = 10  # up to this many dimensions, slices serve well where gradients cannot


class NoUTurn(Strategy):
    """`target_accept` is the mean acceptance that the step size is tuned to; a higher one takes smaller steps."""

    name = "nuts"

    def __init__(self, target_accept: float = 0.8) -> None:
        self.target_accept = target_accept
        self.best = Rank.GRADIENT - (target_accept > 0.8)  # careful steps serve when the usual ones diverge

    def bid(self, block: Block) -> Bid | Refusal:
        if block.discrete:
            return Refusal(f"{next(u for u in block.unknowns if u.discrete)} is discrete, so it has no gradient")
        jumping = [u for u in block.unknowns if u.has_prior and getattr(u.law, "jumps", False)]
        if jumping and not block.asked:
            return Refusal(f"the step of {jumping[0]} jumps with the state, which a gradient cannot see")
        if block.role == "sweep" and block.dimension == 1 and not block.asked:
            return Refusal("in one dimension a slice is cheaper")
        if self.target_accept > 0.8 and not block.asked and block.dimension <= SLICED and _jumps(block):
            return Refusal("its density has jumps or walls, where smaller steps diverge too")
        space = UnconstrainedSpace(block)
        held = space.density.roots - {space.position}
        for plate in plates_under([space.density]):
            moving = {s for s, read in plate.reads.items() if read.source is SELF or not read.source.roots <= held}
            if culprit := differentiable(plate.expr, moving | {TOTAL}):
                return Refusal(f"{culprit} has no derivative")
        reason = f"{space.position.size:,} continuous dimension{'s' * (space.position.size > 1)} with a gradient"
        reason += (
            f"; {', '.join(map(str, space.uncentred))} non-centred as far as that helps" if space.uncentred else ""
        )
        reason += f"; small steps (target_accept {self.target_accept})" if self.target_accept > 0.8 else ""
        return Bid(self.best, reason, update=lambda: NutsUpdate(space, self.target_accept))


def _jumps(block: Block) -> bool:
    """Whether the model, as it was written, compares any of the block's unknowns with anything but their bounds."""
    factors = [f for f in block.joint.factors if not (f.is_support and f.prior_of in block.unknowns)]
    return any(
        not plate.having(step).roots.isdisjoint(block.unknowns)
        for stage in stages_under([log_density(factors)])
        for plate in stage.plates
        for step in plate.expr.atoms(Discontinuous)
    )


class NutsUpdate(Unconstrained):
    def __init__(self, space: UnconstrainedSpace, target_accept: float) -> None:
        super().__init__(space)
        self.target_accept = target_accept

    def move(self, frame: Frame, turn: Iteration, density: Source, settled: set[Source]) -> dict[str, Value]:
        assert isinstance(density, Stage)
        code, position = frame.code, self.space.position
        self.gradient = frame.adjoints[position] = code.buffer(position.size)
        self.position, self.work = frame[position], 30 * price([density])
        self.nuts = Nuts(code, self.position, self.gradient, self.target_accept)
        self.default_tune = self.nuts.default_tune
        self._evaluate = self.as_function(frame, lambda: frame.with_gradient(density, [position], settled))
        return self.nuts.emit(code, self._evaluate, stale=not turn.alone)

    def probe(self, frame: Frame) -> None:
        self.__dict__.pop("_evaluate")()
        self.given = {
            source: frame[source] for source in [*self.space.block.others, *frame.inputs] if source in frame.arrays
        }

    def begin(self, work: np.ndarray, tune: int) -> None:
        self.nuts.begin(work, tune)

    def marks(self, tune: int) -> list[int]:
        return self.nuts.marks(tune)

    def adapt(self, work: np.ndarray, done: int, tune: int, probe: Callable[[], None]) -> None:
        def recentre(positions: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
            return self._recentre(work, positions, gradients, probe)

        self.nuts.adapt(work, done, tune, recentre if self.space.centrings else None)

    def _recentre(
        self, work: np.ndarray, positions: np.ndarray, gradients: np.ndarray, probe: Callable[[], None]
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Centre each element as far as its data outweigh its prior.

        With information I from the data, an element's spread follows its prior's scale s to the power 1 / (1 + I s^2),
        and 1 + I s^2 is the mean square of s times the gradient. Half of I is used, since small scales matter most.
        """
        given = {source: array(work) for source, array in self.given.items()}
        point, changes = self.space.at(positions.T, given), []
        with np.errstate(all="ignore"):
            for centring in self.space.centrings.values():
                c, scale = given[centring.c], point[centring.scale]
                squares = (gradients[:, centring.at] * scale ** (1 - c)) ** 2
                information = np.nan_to_num(squares[len(squares) // 2 :].mean(axis=0)) - 1  # the rest may be on its way
                changes.append((c, np.where(information < 1, 1, 2 / (2 + information))))
        if all(np.abs(old - new).max() < 0.15 for old, new in changes):
            return None
        wanted = {centring.c: new for centring, (_, new) in zip(self.space.centrings.values(), changes)}
        values = {unknown: point[unknown] for unknown in self.space.values}
        positions = np.ascontiguousarray(self.space.locate(Point(given | values | wanted, batch=point.batch)).T)
        if not np.isfinite(positions).all():
            return None
        for old, new in changes:
            old[:] = new
        for row, gradient in zip(positions, gradients):
            self.position(work)[:] = row
            probe()
            gradient[:] = self.gradient(work)
        return positions, gradients
