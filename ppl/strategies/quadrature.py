"""Integrate out random effects numerically, when that leaves few enough dimensions for independent draws."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ppl.graph.joint import Factor, Unknown
from ppl.rewrites.block import Block
from ppl.rewrites.random_effects import REACH, integrated
from ppl.strategies.protocol import Bid, Rank, Refusal, Strategy
from ppl.strategies.targets.batched import FEW_DIMENSIONS


class Quadrature(Strategy):
    """`refinement` divides the step of the grid, and `reach` is its length on each side, in standard deviations.

    A finer or longer one ranks lower, and serves when the usual one fails its checks.
    """

    name, roles = "quadrature", ("collapse",)

    def __init__(self, refinement: int = 1, reach: float = REACH) -> None:
        self.refinement, self.reach = refinement, reach
        self.best = Rank.ONE_DIMENSION - refinement * reach / REACH

    def blocks(self, unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> Iterable[tuple[Unknown, ...]]:
        return [(unknown,) for unknown in unknowns if unknown.size > 4 and not unknown.discrete]

    def bid(self, block: Block) -> Bid | Refusal:
        left = sum(unknown.size for unknown in block.others)
        if not block.asked and (left > FEW_DIMENSIONS or left + block.dimension <= FEW_DIMENSIONS):
            return Refusal(f"would leave {left:,} of {left + block.dimension:,} dimensions, which changes nothing")
        draw = integrated(block, self.refinement, self.reach)
        return Bid(self.best, draw.words, draw=draw)
