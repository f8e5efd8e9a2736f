"""Ancestral draws by a library generator, for a variable with no data below it."""

from __future__ import annotations

from ppl.distributions import AR, Markov
from ppl.graph.prior import from_prior
from ppl.rewrites.block import Block, Draw
from ppl.strategies.protocol import Bid, Rank, Strategy


class Direct(Strategy):
    name, roles, best = "direct", ("prior",), Rank.GENERATOR

    def bid(self, block: Block) -> Bid:
        unknown = block.only
        how = (
            "simulated a step at a time"
            if isinstance(unknown.law, Markov | AR)
            else f"drawn by the {type(unknown.law).__name__} generator"
        )
        return Bid(
            Rank.GENERATOR, f"no data below it: {how}", draw=Draw({unknown: from_prior(block.joint, unknown)}, how)
        )
