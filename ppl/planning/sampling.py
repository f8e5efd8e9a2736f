"""The planner's last step: choose samplers for an independent part of what is left."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from ppl.errors import Error
from ppl.graph.constraints import tied
from ppl.graph.joint import Unknown
from ppl.planning.auction import Choice, Outcome, Refusals
from ppl.planning.bidding import Auctioneer, Method, Policy
from ppl.planning.cases import by_cases
from ppl.planning.remaining import RemainingModel
from ppl.planning.structure import paired, structured

Updates = dict[Unknown, Choice | None]  # in the order of the sweep; those that move together share a choice


def choose_samplers(
    auctioneer: Auctioneer, rest: RemainingModel, part: list[Unknown], earlier: Mapping[Unknown, Refusals]
) -> list[Choice]:
    """One strategy for the whole part, if a good one bids; or else a Gibbs sweep. `earlier` is for the error."""
    if choices := structured(auctioneer, rest, part) or by_cases(auctioneer, rest, part):
        return choices
    whole = _for_whole_part(auctioneer, rest, part)
    if whole.winner:
        return [whole.winner]
    # Children come first, so that the first sweep carries the data upwards.
    alone = {u: auctioneer.offer(rest, [u], rest.touching([u]), "sweep") for u in reversed(part)}
    updates: Updates = {unknown: outcome.winner for unknown, outcome in alone.items()}
    pairs = filter(None, (paired(auctioneer, rest, unknown) for unknown in part))
    in_pairs = {unknown: choice for choice in pairs for unknown in choice.block.unknowns[:2]}  # not an intercept
    updates |= in_pairs
    grouped = _continuous_together(auctioneer, rest, [u for u in part if u not in in_pairs], updates)
    updates |= {unknown: outcome.winner for unknown, outcome in grouped.items() if outcome.winner}
    updates |= _tied_together(auctioneer, rest, part)
    for unknown, choice in updates.items():
        if choice is None:
            as_a_block = grouped.get(unknown, whole).refused
            refused = {**earlier.get(unknown, {}), **whole.refused, **alone[unknown].refused}
            refused |= {name: why for name, why in as_a_block.items() if why in auctioneer.lessons.failed.values()}
            raise _no_method(unknown, auctioneer.methods[unknown], refused)
    return [choice for choice in dict.fromkeys(updates.values()) if choice]


def _for_whole_part(auctioneer: Auctioneer, rest: RemainingModel, part: list[Unknown]) -> Outcome:
    method = auctioneer.methods[part[0]]
    if method is Policy.GIBBS or any(auctioneer.methods[unknown] != method for unknown in part):
        return Outcome(None, {})
    outcome = auctioneer.offer(rest, part, rest.factors_of(part), "posterior")
    if outcome.winner and len(part) > 1 and not _is_worth_moving_together(outcome.winner):
        return outcome._replace(winner=None)
    return outcome


def _is_worth_moving_together(choice: Choice) -> bool:
    return choice.block.asked or choice.bid.beats_single_steps


def _continuous_together(
    auctioneer: Auctioneer, rest: RemainingModel, part: list[Unknown], alone: Updates
) -> dict[Unknown, Outcome]:
    """The continuous variables that have no exact update move as one block, for each method, if they can."""
    groups: dict[Method, list[Unknown]] = {}
    for unknown in part:
        method, own = auctioneer.methods[unknown], alone[unknown]
        stays_alone = own is not None and own.bid.beats_joint_moves
        if method is not Policy.GIBBS and not unknown.discrete and not stays_alone:
            groups.setdefault(method, []).append(unknown)
    together: dict[Unknown, Outcome] = {}
    for group in (group for group in groups.values() if len(group) > 1):
        outcome = auctioneer.offer(rest, group, rest.touching(group), "sweep")
        is_taken = outcome.winner and _is_worth_moving_together(outcome.winner)
        together |= dict.fromkeys(group, outcome if is_taken else outcome._replace(winner=None))
    return together


def _tied_together(auctioneer: Auctioneer, rest: RemainingModel, part: list[Unknown]) -> Updates:
    """Discrete variables under one hard constraint are drawn together, since single steps may never cross it."""
    together: Updates = {}
    for group in tied(part, rest.factors):
        if len(group) > 1 and all(u.discrete and isinstance(auctioneer.methods[u], Policy) for u in group):
            winner = auctioneer.offer(rest, group, rest.touching(group), "sweep").winner
            if winner and winner.bid.draw:
                bid = replace(winner.bid, reason=f"tied by a hard constraint: {winner.bid.reason}")
                together |= dict.fromkeys(group, replace(winner, bid=bid))
    return together


def _no_method(unknown: Unknown, method: Method, refused: Refusals) -> Error:
    if isinstance(method, Policy):
        reasons = "; ".join(f"{name}: {refusal.reason}" for name, refusal in refused.items())
        remedy = "Rewrite it with other distributions."
        if unknown.law.has_atoms:
            remedy = "It has point masses: write it as ppl.math.clip of a variable, or as a Bernoulli switch times one."
        return Error(f"No method can sample {unknown} ({reasons}). {remedy}")
    name, reason = method[0].name, "it is only for a variable with no data below it, or for a whole posterior"
    return Error(
        f"The method {name} cannot sample {unknown}: {refused[name].reason if name in refused else reason}. "
        'Use method="auto", or name a method for each variable in a dict.'
    )
