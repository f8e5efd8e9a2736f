"""Integrate out random effects numerically, when that leaves few enough dimensions for independent draws."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ppl.graph.joint import Factor, Unknown
from ppl.rewrites.block import Block
from ppl.rewrites.quadrature import integrated
from ppl.strategies.base import Bid, Rank, Refusal, Strategy
from ppl.strategies.importance import FEW_DIMENSIONS


class Quadrature(Strategy):
    """`refinement` divides the step of the grid. A finer one ranks lower, and serves when a coarser fails its check."""

    name, roles = "quadrature", ("collapse",)

    def __init__(self, refinement: int = 1) -> None:
        self.refinement, self.best = refinement, Rank.ONE_DIMENSION - refinement

    def blocks(self, unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> Iterable[tuple[Unknown, ...]]:
        return [(unknown,) for unknown in unknowns if unknown.size > 4 and not unknown.discrete]

    def bid(self, block: Block) -> Bid | Refusal:
        left = sum(unknown.size for unknown in block.others)
        if not block.asked and (left > FEW_DIMENSIONS or left + block.dimension <= FEW_DIMENSIONS):
            return Refusal(f"would leave {left:,} of {left + block.dimension:,} dimensions, which changes nothing")
        draw = integrated(block, self.refinement)
        return Bid(self.best, draw.words, draw=draw)
