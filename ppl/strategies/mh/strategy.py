"""Metropolis-Hastings: an adaptive random walk in unconstrained space, or the user's own proposal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.algebra.functions import Opaque
from ppl.distributions import Markov
from ppl.graph.joint import log_density
from ppl.graph.lowering import plates_of
from ppl.ir.cost import price
from ppl.ir.nodes import Part, Source, Stage, plates_under
from ppl.ir.passes.optimise import optimised
from ppl.language.tensor import Placeholder, as_tensor
from ppl.native import variates
from ppl.native.builder import Value
from ppl.native.frame import Frame
from ppl.rewrites.block import Block
from ppl.rewrites.unconstrain import UnconstrainedSpace
from ppl.strategies.mh.random_walk import RandomWalk
from ppl.strategies.protocol import Bid, Iteration, Rank, Strategy, Update
from ppl.strategies.targets.proposals import require_fit, within_fixed_bounds
from ppl.strategies.targets.unconstrained import Unconstrained


class MH(Strategy):
    """`MH(proposal=lambda x: dist)` proposes from the user's distribution, and derives its Hastings ratio.

    A distribution in place of the function is an independence proposal.
    """

    name, best = "mh", Rank.BLACK_BOX

    def __init__(self, proposal: Any = None) -> None:
        self.proposal = proposal

    def bid(self, block: Block) -> Bid:
        if self.proposal is not None:
            update = Hastings(block, self.proposal if callable(self.proposal) else lambda x: self.proposal)
            return Bid(
                Rank.RANDOM_WALK,
                f"the user's {update.family} proposal, with its Hastings ratio derived",
                update=lambda: update,
            )
        space = UnconstrainedSpace(block)
        sequence = any(isinstance(u.law, Markov) and u.has_prior for u in block.unknowns)  # better moved by particles
        opaque = (block.dimension > 1 and not sequence) and any(
            p.expr.has(Opaque) for p in plates_under([space.density])
        )
        reason = "only a density to evaluate: " * opaque + "a random walk whose covariance is learnt in warm-up"
        return Bid(Rank.BLACK_BOX if opaque else Rank.RANDOM_WALK, reason, update=lambda: Walker(space))


class Walker(Unconstrained):
    def move(self, frame: Frame, turn: Iteration, density: Source, settled: set[Source]) -> dict[str, Value]:
        self.walk = RandomWalk(frame.code, frame[self.space.position], self.space.discrete)
        self.default_tune, self.work = self.walk.default_tune, self.walk.proposals * price([density])
        return self.walk.emit(
            frame.code, self.as_function(frame, lambda: frame.log_density(density, settled)), stale=not turn.alone
        )

    def begin(self, work: np.ndarray, tune: int) -> None:
        self.walk.begin(work, tune)

    def marks(self, tune: int) -> list[int]:
        return self.walk.marks(tune)

    def adapt(self, work: np.ndarray, done: int, tune: int, probe: Callable[[], None]) -> None:
        self.walk.adapt(work, done, tune)


class Hastings(Update):
    default_tune = 1000

    def __init__(self, block: Block, proposal: Callable[[Any], Any]) -> None:
        self.unknown = unknown = block.only
        self.old = Source("current", unknown.size, unknown.interval)
        old, new = (Placeholder(unknown.shape, whole=unknown.discrete) for _ in range(2))
        every = np.arange(unknown.size)
        lowering = block.joint.lowering.with_places({old: (self.old, every), new: (unknown, every)})
        forward, backward = (require_fit(proposal(x), unknown) for x in (old, new))
        self.family, self.density = type(forward).__name__, log_density(block.factors)
        self.proposed = lowering.array([forward.draws(unknown.shape)])  # type: ignore[list-item]
        plates = [
            *plates_of(lowering, as_tensor(backward.guarded(old))),
            *plates_of(lowering, as_tensor(forward.density(new)), -1),
        ]
        self.correction = Stage.summing(1, map(Part.of, plates))

    def emit(self, frame: Frame, turn: Iteration) -> dict[str, Value]:
        code, current = frame.code, frame[self.unknown]
        density, proposed, correction = (
            optimised([source])[0] for source in (self.density, self.proposed, self.correction)
        )
        settled, self.work = frame.settle([density], [self.unknown]), 2 * price([density])

        def log_target() -> Value:
            return code.function(lambda: frame.log_density(density, settled), key=self)

        before = log_target()
        frame.copy(frame[self.old], self.unknown)
        frame.compute([proposed])
        frame.copy(current, proposed)
        log_ratio = log_target() - before + frame.log_density(correction)
        accepted = within_fixed_bounds(frame, self.unknown) & (-variates.exponential(code) < log_ratio)
        with code.when(~accepted):
            frame.copy(current, self.old)
        return {"acceptance_rate": accepted.real()}
