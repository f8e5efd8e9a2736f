"""Plans that follow the structure of a large part: the blocks that a strategy proposes, and single steps for the rest.

Such a plan needs the normal variables of its part as they were declared. So it is sought before an integral that would
still leave many dimensions, as well as when the samplers are chosen.
"""

from __future__ import annotations

from ppl.graph.joint import Unknown
from ppl.planning.auction import Choice, auction, is_built_in, proposals
from ppl.planning.bidding import Auctioneer, Policy
from ppl.planning.registry import strategies
from ppl.planning.remaining import RemainingModel
from ppl.rewrites.selection import selection
from ppl.strategies.protocol import Rank, Strategy
from ppl.strategies.targets.batched import FEW_DIMENSIONS


def structured(auctioneer: Auctioneer, rest: RemainingModel, part: list[Unknown]) -> list[Choice]:
    """The choices for a part, in the order of their sweep; or none."""
    is_free = all(auctioneer.methods[unknown] is Policy.AUTO and not unknown.discrete for unknown in part)
    if not is_free or auctioneer.lessons.separated or sum(unknown.size for unknown in part) <= FEW_DIMENSIONS:
        return []
    situation = *part, *rest.touching(part), len(rest.unknowns)
    if situation not in auctioneer.structures:
        plans = (_plan_of(strategy, auctioneer, rest, part) for strategy in strategies())
        found = next(filter(None, plans), [])
        auctioneer.structures[situation] = [] if found and _is_outbid(auctioneer, rest, part) else found
    return auctioneer.structures[situation]


def paired(auctioneer: Auctioneer, rest: RemainingModel, indicators: Unknown) -> Choice | None:
    """The update that moves these with the coefficients that they select, if they are such indicators."""
    factors = rest.touching([indicators]) if indicators.discrete else []
    beside = [unknown for unknown in rest.unknowns if any(factor.depends_on([unknown]) for factor in factors)]
    if not all(auctioneer.methods[unknown] is Policy.AUTO for unknown in beside):
        return None
    together = selection(indicators, auctioneer.block(rest, beside, rest.touching(beside), "sweep"))
    return auctioneer.offer(rest, together, rest.touching(together), "sweep").winner if together else None


def _is_outbid(auctioneer: Auctioneer, rest: RemainingModel, part: list[Unknown]) -> bool:
    """A plug-in that bids higher for the whole part is not passed over."""
    plug_ins = [strategy for strategy in strategies() if not is_built_in(strategy)]
    winner = auction(
        auctioneer.block(rest, part, rest.factors_of(part), "posterior"), plug_ins, auctioneer.lessons
    ).winner
    return winner is not None and winner.bid.rank > Rank.LATENT_GAUSSIAN


def _plan_of(strategy: Strategy, auctioneer: Auctioneer, rest: RemainingModel, part: list[Unknown]) -> list[Choice]:
    blocks = proposals(strategy, strategy.blocks, part, rest.touching(part))
    if blocks == [tuple(part)]:
        offered = [auctioneer.block(rest, part, rest.factors_of(part), "posterior")]
    else:
        offered = [auctioneer.block(rest, block, rest.touching(block), "sweep") for block in blocks]
    choices = [auction(block, [strategy], auctioneer.lessons).winner for block in offered]
    if not choices or not all(choices):
        return []
    others = [unknown for unknown in reversed(part) if not any(unknown in block for block in blocks)]
    by_element = [other for other in strategies() if not Rank.SLICE < other.best < Rank.EXACT_CONDITIONAL]
    for unknown in others:
        block = auctioneer.block(rest, [unknown], rest.touching([unknown]), "sweep")
        choices.append(auction(block, by_element, auctioneer.lessons).winner)
    return [choice for choice in choices if choice] if all(choices) else []
