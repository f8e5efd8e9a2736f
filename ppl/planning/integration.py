"""The planner's second step: integrate out whatever a rewrite can, as long as that pays."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

from ppl.errors import LostDigits
from ppl.graph.joint import Factor, Unknown, joint_states, log_density
from ppl.ir.cost import price
from ppl.planning.auction import Choice, Outcome, Refusals, proposals
from ppl.planning.bidding import Auctioneer, Method, Policy
from ppl.planning.cases import by_cases
from ppl.planning.registry import strategies
from ppl.planning.remaining import RemainingModel
from ppl.planning.structure import paired, structured
from ppl.rewrites.gaussian import is_unbounded
from ppl.strategies.protocol import Refusal, Rewrite
from ppl.strategies.targets.batched import FEW_DIMENSIONS

# Integrating out removes dimensions and funnels, which is worth much. It is refused only if the new density costs over
# DEAR_RATIO times the old one, and over NEGLIGIBLE_CYCLES, which is about a tenth of a millisecond.
DEAR_RATIO = 100
NEGLIGIBLE_CYCLES = 200_000
ENUMERATION_CYCLES = 1e9  # If only discrete unknowns are left, it may cost this for all their states together.
FEW_STATES = 2**16  # So many joint states of the discrete unknowns can be enumerated, with an integral for each.
MANY_STATES = 2**20  # A discrete scalar with more values is not enumerated, but sampled like a continuous one.

Candidate = tuple[Unknown, ...]


@dataclass
class Integration:
    """A model with some blocks integrated out."""

    rest: RemainingModel
    choices: list[Choice] = field(default_factory=list)  # in the order that they were integrated
    refusals: dict[Unknown, Refusals] = field(default_factory=dict)  # why each of the others was not
    lost_digits: Refusal | None = None  # a sign, in either order, that some state is very unlike the others

    def take_out(self, choice: Choice) -> None:
        block, draw = choice.block, choice.bid.draw
        assert draw and draw.marginal is not None
        self.rest = self.rest.without(block.unknowns, block.factors, leaving=draw.marginal)
        self.choices.append(replace(choice, integrated=True))


def integrate_out(auctioneer: Auctioneer, model: RemainingModel) -> Integration:
    """Discrete unknowns are summed out first, which leaves a smooth density.

    The other order is taken if it leaves only a few states to enumerate, as at a change point: that answer is exact.
    So it is if the sum would leave many dimensions, and each state can be fitted by itself.
    """
    discrete = [unknown for unknown in model.unknowns if unknown.discrete]
    is_mixed = 0 < len(discrete) < len(model.unknowns)
    is_one_scalar = sum(unknown.size for unknown in discrete) == 1
    if not (is_mixed and (is_one_scalar or joint_states(discrete) <= FEW_STATES)):
        return _greedily(auctioneer, model, keep_discrete=False)
    other_order = _greedily(auctioneer, model, keep_discrete=True)
    if all(unknown.discrete for unknown in other_order.rest.unknowns):
        return other_order
    found = _greedily(auctioneer, model, keep_discrete=False)
    found.lost_digits = found.lost_digits or other_order.lost_digits
    leaves_many = any(sum(u.size for u in part) > FEW_DIMENSIONS for part in found.rest.independent_parts())
    return other_order if leaves_many and _goes_by_cases(auctioneer, other_order.rest) else found


def _goes_by_cases(auctioneer: Auctioneer, rest: RemainingModel) -> bool:
    mixed = [part for part in rest.parts_to_plan() if len({unknown.discrete for unknown in part}) == 2]
    return bool(mixed) and all(by_cases(auctioneer, rest, part) for part in mixed)


def _greedily(auctioneer: Auctioneer, model: RemainingModel, keep_discrete: bool) -> Integration:
    """Take out the first candidate that pays, and begin again, since that changes the factors of the others."""
    found = Integration(model)
    tried: set[Hashable] = set()
    while True:
        for candidate, proposers in _candidates(auctioneer, found.rest, keep_discrete).items():
            factors = found.rest.touching(candidate)
            # The answer can change with its factors, and with how many dimensions it would leave.
            situation = candidate, *factors, len(found.rest.unknowns)
            if situation in tried:
                continue
            tried.add(situation)
            if harm := _harm(found.rest, candidate, factors, keep_discrete) or _waste(
                auctioneer, found.rest, candidate
            ):
                outcome = Outcome(None, dict.fromkeys(proposers, Refusal(f"not integrated out, since {harm}")))
            else:
                outcome = auctioneer.offer(found.rest, candidate, factors, "collapse")
                outcome = _if_it_pays(auctioneer, found.rest, outcome)
            if outcome.winner:
                found.take_out(outcome.winner)
                break
            found.refusals |= dict.fromkeys(candidate, outcome.refused)
            lost = (refusal for refusal in outcome.refused.values() if refusal.cause is LostDigits)
            found.lost_digits = next(lost, found.lost_digits)
        else:
            return found


def _candidates(auctioneer: Auctioneer, rest: RemainingModel, keep_discrete: bool) -> dict[Candidate, list[str]]:
    """The blocks that rewrites propose, each with their names: discrete ones first, and then the largest."""
    # A sampler that the user named gets its variable's conditional as it was declared, so its neighbours stay too.
    named = [unknown for unknown in rest.unknowns if not _may_integrate(auctioneer.methods[unknown])]
    neighbours = log_density(rest.touching(named)).roots | _above_atoms(rest)
    free = [unknown for unknown in rest.unknowns if unknown not in named and unknown not in neighbours]
    proposed: dict[Candidate, list[str]] = {}
    for rewrite in _rewrites(auctioneer):
        for candidate in proposals(rewrite, rewrite.candidates, free, rest.factors):
            if not (keep_discrete and candidate[0].discrete):
                proposed.setdefault(candidate, []).append(rewrite.name)
    order = sorted(proposed, key=lambda block: (not block[0].discrete, -sum(unknown.size for unknown in block)))
    return {candidate: proposed[candidate] for candidate in order}


def _above_atoms(rest: RemainingModel) -> set[Unknown]:
    """A variable with point masses can only be proposed from its prior, which must keep its ancestors to stay whole."""
    needed = {unknown for unknown in rest.unknowns if unknown.law.has_atoms}
    for unknown in reversed(rest.unknowns):  # children first
        if unknown in needed:
            prior = log_density(factor for factor in rest.factors if factor.prior_of is unknown)
            needed |= {root for root in prior.roots if isinstance(root, Unknown)}
    return needed


def _may_integrate(method: Method) -> bool:
    """Naming a strategy that can do nothing but integrate asks for just that."""
    if isinstance(method, Policy):
        return method is Policy.AUTO
    return all(strategy.roles == ("collapse",) for strategy in method)


def _rewrites(auctioneer: Auctioneer) -> list[Rewrite]:
    named = [s for method in auctioneer.methods.values() if not isinstance(method, Policy) for s in method]
    every = dict.fromkeys([*strategies(), *named])
    return [strategy for strategy in every if isinstance(strategy, Rewrite) and "collapse" in strategy.roles]


def _harm(rest: RemainingModel, block: Sequence[Unknown], factors: list[Factor], keep_discrete: bool) -> str | None:
    """How integrating out a continuous block would make its neighbours harder to sample, if it would."""
    if block[0].discrete:
        return None
    size = sum(unknown.size for unknown in block)
    neighbours = [u for u in rest.unknowns if u not in block and any(f.depends_on([u]) for f in factors)]
    for other in neighbours:
        is_enumerated = other.discrete and (other.size > 1 or other.states < MANY_STATES)
        if is_enumerated and not keep_discrete:  # the integral would be taken again at each value that is tried
            return f"that would tie it into every step of {other}"
        is_larger_child = other.size > size and any(factor.prior_of is other for factor in factors)
        if is_larger_child:  # whose elements are independent only given this block
            return f"that would tie the elements of {other} together"
    return None


def _waste(auctioneer: Auctioneer, rest: RemainingModel, block: Sequence[Unknown]) -> str | None:
    """An integral that leaves many dimensions is taken again at each of their steps. A better plan may need none."""
    if pair := next(filter(None, (paired(auctioneer, rest, unknown) for unknown in block)), None):
        return f"that would leave a mode of {pair.block.unknowns[1]} for each state"
    size = sum(unknown.size for unknown in block)
    if not all(map(is_unbounded, block)) or sum(unknown.size for unknown in rest.unknowns) - size <= FEW_DIMENSIONS:
        return None
    part = rest.part_of(block[0])
    left = sum(unknown.size for unknown in part if unknown not in block)
    if left > FEW_DIMENSIONS and structured(auctioneer, rest, part):
        return f"that would leave {left:,} dimensions, and would be repeated at each of their steps"
    return None


def _rival(auctioneer: Auctioneer, rest: RemainingModel, choice: Choice) -> str | None:
    """A numerical integral gives way to a method that makes independent draws without it, unless it is as cheap."""
    assert choice.bid.draw and choice.bid.draw.marginal is not None
    if not choice.bid.is_numerical_integral:
        return None
    before, after = price([log_density(choice.block.factors)]), price([log_density(choice.bid.draw.marginal)])
    rivals = structured(auctioneer, rest, rest.part_of(choice.block.unknowns[0])) if after > before else []
    if rivals and rivals[0].bid.independent_draws:
        return f"{rivals[0].strategy.name} makes independent draws for less"
    return None


def _if_it_pays(auctioneer: Auctioneer, rest: RemainingModel, outcome: Outcome) -> Outcome:
    if outcome.winner is None or not (loss := _loss(outcome.winner) or _rival(auctioneer, rest, outcome.winner)):
        return outcome
    return Outcome(None, {**outcome.refused, outcome.winner.strategy.name: Refusal(loss)})


def _loss(choice: Choice) -> str | None:
    assert choice.bid.draw
    block, marginal = choice.block, choice.bid.draw.marginal
    if marginal is None:
        return choice.bid.draw.why_no_marginal
    if block.asked or not block.others:  # with nothing left to sample, the integral is taken only once
        return None
    before, after = price([log_density(block.factors)]), price([log_density(marginal)])
    if joint_states(block.others) * after < ENUMERATION_CYCLES:  # it is taken once for each of a few states
        return None
    if after > max(DEAR_RATIO * before, NEGLIGIBLE_CYCLES):
        return f"its integral would cost {after / before:,.0f} times as much as the density that it replaces"
    return None
