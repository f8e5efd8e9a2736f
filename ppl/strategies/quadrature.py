"""Integrate out random effects numerically, when that leaves few enough dimensions for independent draws."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ppl.graph.joint import Factor, Unknown
from ppl.rewrites.block import Block, Draw
from ppl.rewrites.random_effects import REACH, integrated
from ppl.strategies.protocol import Rank, Refusal, Rewrite
from ppl.strategies.targets.batched import FEW_DIMENSIONS

FEWEST_EFFECTS = 5  # fewer are as easily sampled with the rest
FINER, LONGER = (3, REACH), (2, 15)  # the grids that serve, in turn, when the usual one fails its checks


class Quadrature(Rewrite):
    """`refinement` divides the step of the grid, and `reach` is its length on each side, in standard deviations."""

    name, roles = "quadrature", ("collapse",)

    def __init__(self, refinement: int = 1, reach: float = REACH, later: Sequence[tuple] = (FINER, LONGER)) -> None:
        self.refinement, self.reach = refinement, reach
        self.best = Rank.ONE_DIMENSION - refinement * reach / REACH  # the more nodes, the lower
        self.fallback = Quadrature(*later[0], later=later[1:]) if later else None  # type: ignore[misc]

    def candidates(self, unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> Iterable[tuple[Unknown, ...]]:
        return [(unknown,) for unknown in unknowns if unknown.size >= FEWEST_EFFECTS and not unknown.discrete]

    def apply(self, block: Block) -> Draw | Refusal:
        left = sum(unknown.size for unknown in block.others)
        if not block.asked and (left > FEW_DIMENSIONS or left + block.dimension <= FEW_DIMENSIONS):
            return Refusal(f"would leave {left:,} of {left + block.dimension:,} dimensions, which changes nothing")
        return integrated(block, self.refinement, self.reach)
