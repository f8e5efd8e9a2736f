"""The planner's first step: set aside each variable with no data below it, to be drawn last, given its parents."""

from __future__ import annotations

from dataclasses import replace

from ppl.graph.constraints import may_fail_unseen, open_demands
from ppl.graph.joint import Factor, Unknown
from ppl.planning.auction import Choice, Outcome, Refusals
from ppl.planning.bidding import Auctioneer, Policy
from ppl.planning.remaining import RemainingModel


def set_aside(auctioneer: Auctioneer) -> tuple[RemainingModel, list[Choice], dict[Unknown, Refusals]]:
    """What is left; the draws, parents first; and why each variable that was offered for one was refused."""
    joint = auctioneer.joint
    rest = RemainingModel(list(joint.unknowns), list(joint.factors))
    choices, refusals = list[Choice](), dict[Unknown, Refusals]()
    for unknown in reversed(joint.unknowns):  # a parent has nothing below it once its children have gone
        prior = [factor for factor in rest.factors if factor.prior_of is unknown]
        is_leaf = unknown.has_prior and all(factor in prior for factor in rest.touching([unknown]))
        if not is_leaf or auctioneer.methods[unknown] is Policy.GIBBS:
            continue
        # What it demands of its parents, such as a positive scale, still binds them when it has gone.
        demands = [replace(factor, prior_of=None) for factor in prior if factor in open_demands(joint)]
        if any(unknown in demand.plate.roots for demand in demands):  # in a chain, it is its own parent
            continue
        winner, refusals[unknown] = _offer(auctioneer, rest, unknown, prior)
        if winner and not _hides_failure(winner):
            choices.insert(0, winner)
            rest = rest.without([unknown], prior, leaving=demands)
    return rest, choices, refusals


def _offer(auctioneer: Auctioneer, rest: RemainingModel, unknown: Unknown, prior: list[Factor]) -> Outcome:
    """A method that was named for a whole model with data is for its posterior, so any other may draw a leaf."""
    outcome = auctioneer.offer(rest, [unknown], prior, "prior")
    has_data = any(factor.prior_of is None for factor in auctioneer.joint.factors)
    if outcome.winner or not has_data or auctioneer.is_by_variable or auctioneer.methods[unknown] is Policy.AUTO:
        return outcome
    return auctioneer.offer(rest, [unknown], prior, "prior", Policy.AUTO)


def _hides_failure(choice: Choice) -> bool:
    """Parameters may be invalid in ways that no demand states, such as a covariance that is not positive definite.

    A generator then gives NaN, which is noticed. A draw that was derived as a conditional shows it only in its
    marginal density, which would be dropped here.
    """
    is_derived = choice.bid.draw is not None and choice.bid.draw.marginal is not None
    return is_derived and any(may_fail_unseen(variable) for variable, _ in choice.block.only.members)
