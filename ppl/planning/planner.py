"""Plan a model: draw ancestrally what has no data below it, integrate out what pays, and auction what is left."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import networkx as nx

from ppl.errors import Error
from ppl.graph.constraints import may_fail_unseen, open_demands, tied
from ppl.graph.joint import Factor, Joint, Unknown, log_density
from ppl.ir.cost import price
from ppl.language.variable import Variable
from ppl.planning.auction import Choice, auction
from ppl.planning.lessons import Lessons
from ppl.planning.registry import strategies
from ppl.rewrites.block import Block, Role
from ppl.rewrites.elimination import states
from ppl.strategies.enumeration import MOST_STATES, joint_states
from ppl.strategies.protocol import Rank, Strategy

MOST_PARTS = 8  # independent parts of a model that get a sampler each
WORTH, CHEAP = 100, 200_000  # an integral pays if it costs less than this many of what it replaces, or this many cycles
Bidders = Sequence[Strategy] | str  # the strategies that the user named, or "auto" or "gibbs"


@dataclass
class RemainingModel:
    """What is still to be sampled, and what has been integrated out of it."""

    unknowns: list[Unknown]
    factors: list[Factor]
    collapsed: list[Choice] = field(default_factory=list)
    kept: dict[Unknown, dict[str, str]] = field(default_factory=dict)  # why each was not integrated out

    def touching(self, unknowns: Iterable[Unknown]) -> list[Factor]:
        unknowns = set(unknowns)
        return [factor for factor in self.factors if not factor.plate.roots.isdisjoint(unknowns)]

    def without(self, choice: Choice) -> RemainingModel:
        block, choice.integrated = choice.block, True
        factors = [f for f in self.factors if f not in block.factors] + choice.bid.draw.marginal  # type: ignore[union-attr, operator]
        return RemainingModel(
            [u for u in self.unknowns if u not in block.unknowns], factors, [*self.collapsed, choice], self.kept
        )


class Planner:
    """The choices for one model and method: `sampled`, then `rest.collapsed` in reverse, then `ancestral`."""

    def __init__(self, joint: Joint, method: Any, lessons: Lessons | None = None) -> None:
        self.joint, self.lessons = joint, lessons or Lessons()
        self.bidders, self.by_name = _bidders(joint, method), isinstance(method, Mapping)
        self.ancestral: list[Choice] = []
        self.notes: dict[Unknown, dict[str, str]] = {}
        self.core = self._without_ancestral()
        self.rest = self._collapsed(RemainingModel(self.core.unknowns, self.core.factors))
        self.sampled: list[Choice] = []
        for part in self._parts():
            self._choose(part)
        used = {factor for choice in self.sampled if choice.bid.sampler for factor in choice.block.factors}
        self.constants = [factor for factor in self.rest.factors if factor not in used]

    def _auction(
        self,
        rest: RemainingModel,
        unknowns: Sequence[Unknown],
        factors: list[Factor],
        role: Role,
        refused: dict[str, str],
        bidders: Bidders | None = None,
    ) -> Choice | None:
        bidders = self.bidders[unknowns[0]] if bidders is None else bidders
        others = tuple(u for u in rest.unknowns if u not in unknowns)
        block = Block(
            self.joint, tuple(unknowns), factors, role, not isinstance(bidders, str), others, self.lessons.separated
        )
        return auction(block, strategies() if isinstance(bidders, str) else bidders, self.lessons, refused)

    def _without_ancestral(self) -> RemainingModel:
        rest = RemainingModel(list(self.joint.unknowns), list(self.joint.factors))
        informed, unproved = any(factor.prior_of is None for factor in rest.factors), set(open_demands(self.joint))
        for unknown in reversed(self.joint.unknowns):
            own, bidders = [f for f in rest.factors if f.prior_of is unknown], self.bidders[unknown]
            if bidders == "gibbs" or not unknown.has_prior or any(f not in own for f in rest.touching([unknown])):
                continue
            demands = [replace(factor, prior_of=None) for factor in own if factor in unproved]
            if any(unknown in demand.plate.roots for demand in demands):  # of a chain that was declared in a loop
                continue
            refused = self.notes[unknown] = {}
            choice = self._auction(rest, [unknown], own, "prior", refused)
            if not choice and informed and not self.by_name:  # a method for the whole model is for its posterior
                choice = self._auction(rest, [unknown], own, "prior", refused, "auto")
            if choice and not _hides_failure(choice):
                self.ancestral.insert(0, choice)
                left = [f for f in rest.factors if f not in own] + demands
                rest = RemainingModel([u for u in rest.unknowns if u is not unknown], left)
        return rest

    def _collapsed(self, rest: RemainingModel) -> RemainingModel:
        """Continuous unknowns go first only if that leaves few enough states to weigh, as at a change point."""
        discrete = [unknown for unknown in rest.unknowns if unknown.discrete]
        if (
            discrete
            and len(discrete) < len(rest.unknowns)
            and (joint_states(discrete) <= MOST_STATES / 16 or [u.size for u in discrete] == [1])
        ):
            exact = self._greedily(RemainingModel(rest.unknowns, rest.factors), continuous_first=True)
            if all(unknown.discrete for unknown in exact.unknowns):
                return exact
        return self._greedily(rest, continuous_first=False)

    def _greedily(self, rest: RemainingModel, continuous_first: bool) -> RemainingModel:
        tried: set[Any] = set()
        while True:
            named = [
                unknown
                for unknown in rest.unknowns
                if self.bidders[unknown] != "auto" and not _only_collapses(self.bidders[unknown])
            ]
            near = set(named).union(*(factor.plate.roots for factor in rest.touching(named)))
            free = [unknown for unknown in rest.unknowns if unknown not in near]
            blocks = [b for s in strategies() if "collapse" in s.roles for b in s.blocks(free, rest.factors)]
            blocks = sorted(
                dict.fromkeys(blocks), key=lambda b: (b[0].discrete == continuous_first, -sum(u.size for u in b))
            )
            for unknowns in blocks:
                factors = rest.touching(unknowns)
                if (key := (unknowns, *factors, len(rest.unknowns))) in tried or (
                    continuous_first and unknowns[0].discrete
                ):
                    continue
                tried.add(key)
                refused: dict[str, str] = {}
                if objection := _objection(rest, unknowns, factors, continuous_first):
                    refused["conjugate"] = f"not integrated out, since {objection}"
                elif choice := self._auction(rest, unknowns, factors, "collapse", refused):
                    if not (objection := _unprofitable(rest, choice)):
                        rest = rest.without(choice)
                        break
                    refused[choice.strategy.name] = objection
                rest.kept |= dict.fromkeys(unknowns, refused)
            else:
                return rest

    def _parts(self) -> list[list[Unknown]]:
        """The groups of unknowns that are independent of each other."""
        rest, graph = self.rest, nx.Graph()
        graph.add_nodes_from(rest.unknowns)
        for factor in rest.factors:  # through the names too, so that the factors of one variable stay together
            nx.add_star(
                graph, [factor.names[0], *(u for u in rest.unknowns if u in {*factor.plate.roots, factor.prior_of})]
            )
        parts = [[u for u in rest.unknowns if u in part] for part in nx.connected_components(graph)]
        parts = [part for part in parts if part]
        return [rest.unknowns] if len(parts) > MOST_PARTS else parts

    def _choose(self, part: list[Unknown]) -> None:
        rest, bidders, refused = self.rest, self.bidders[part[0]], dict[str, str]()
        factors = rest.touching(part)
        names = {factor.names[0] for factor in factors} | {name for unknown in part for name in unknown.names}
        factors += [f for f in rest.factors if f.names[0] in names and not f.plate.roots.intersection(rest.unknowns)]
        if bidders != "gibbs" and all(self.bidders[unknown] == bidders for unknown in part):
            choice = self._auction(rest, part, factors, "posterior", refused)
            if choice and choice.bid.draw and choice.bid.draw.marginal is not None:
                self.rest = rest.without(choice)
                return
            if choice and (len(part) == 1 or bidders != "auto" or choice.bid.rank > Rank.SLICE):
                return self.sampled.append(choice)
        self._sweep(part, refused)

    def _sweep(self, part: list[Unknown], refused_whole: dict[str, str]) -> None:
        """Each variable's best update; but continuous ones that have no exact update move together, if they can."""
        rest, choices = self.rest, dict[Unknown, Choice | None]()
        refusals = {unknown: dict[str, str]() for unknown in part}
        for unknown in reversed(part):  # children first, so that the first sweep carries the data upwards
            choices[unknown] = self._auction(rest, [unknown], rest.touching([unknown]), "sweep", refusals[unknown])
        for bidders in dict.fromkeys(self.bidders[unknown] for unknown in part if self.bidders[unknown] != "gibbs"):
            group = [
                u
                for u, c in reversed(choices.items())  # a block lists parents first
                if self.bidders[u] == bidders and not u.discrete and not (c and c.bid.rank >= Rank.FINITE_SUM)
            ]
            joined = self._auction(rest, group, rest.touching(group), "sweep", {}) if len(group) > 1 else None
            if joined and (bidders != "auto" or joined.bid.rank > Rank.SLICE):
                choices |= dict.fromkeys(group, joined)
        for group in tied(part, rest.factors):
            if len(group) > 1 and all(u.discrete and isinstance(self.bidders[u], str) for u in group):
                joined = self._auction(rest, group, rest.touching(group), "sweep", {})
                if joined and joined.bid.draw:
                    joined.bid = replace(joined.bid, reason=f"tied by a hard constraint: {joined.bid.reason}")
                    choices |= dict.fromkeys(group, joined)
        for unknown, choice in choices.items():
            if choice is None:
                raise _cannot(
                    unknown, self.bidders[unknown], self.notes.get(unknown, {}) | refused_whole | refusals[unknown]
                )
        self.sampled += dict.fromkeys(choices.values())  # type: ignore[arg-type]


def _hides_failure(choice: Choice) -> bool:
    """A generator gives NaN for parameters out of range. An integral says so in its value, which would be dropped."""
    is_integral = choice.bid.draw is not None and choice.bid.draw.marginal is not None
    return is_integral and any(may_fail_unseen(variable) for variable, _ in choice.block.only.members)


def _only_collapses(bidders: Bidders) -> bool:
    return not isinstance(bidders, str) and all(strategy.roles == ("collapse",) for strategy in bidders)


def _objection(
    rest: RemainingModel, unknowns: Sequence[Unknown], factors: list[Factor], continuous_first: bool
) -> str | None:
    """Why a block should stay, even if it could be integrated out."""
    if unknowns[0].discrete:
        return None
    size, roots = sum(u.size for u in unknowns), frozenset().union(*(factor.plate.roots for factor in factors))
    for other in rest.unknowns:
        if (
            other in roots
            and other.discrete
            and not continuous_first
            and (other.size > 1 or states(other) < MOST_STATES)
        ):
            return f"that would tie it into every step of {other}"
        if other not in unknowns and other.size > size and any(factor.prior_of is other for factor in factors):
            return f"that would tie the elements of {other} together"
    return None


def _unprofitable(rest: RemainingModel, choice: Choice) -> str | None:
    marginal = choice.bid.draw.marginal  # type: ignore[union-attr]
    if marginal is None:
        return "its integral is too large to keep its digits"
    before, after = price([log_density(choice.block.factors)]), price([log_density(marginal)])
    if (
        len(choice.block.unknowns) < len(rest.unknowns)
        and after > max(WORTH * before, CHEAP)
        and not choice.block.asked
    ):
        return f"its integral would cost {after / before:,.0f} times as much as the density that it replaces"
    return None


def _cannot(unknown: Unknown, bidders: Bidders, refused: dict[str, str]) -> Error:
    if isinstance(bidders, str):
        reasons = "; ".join(f"{name}: {reason}" for name, reason in refused.items())
        return Error(f"No method can sample {unknown} ({reasons}). Rewrite it with other distributions.")
    name = bidders[0].name
    reason = refused.get(name, "it is only for a variable with no data below it, or for a whole posterior")
    return Error(
        f"The method {name} cannot sample {unknown}: {reason}. "
        'Use method="auto", or name a method for each variable in a dict.'
    )


def _bidders(joint: Joint, method: Any) -> dict[Unknown, Bidders]:
    if not isinstance(method, Mapping):
        named = _named(method)
        suited = [u for u in joint.unknowns if isinstance(named, str) or any(s.suits(u) for s in named)]
        return {unknown: named if unknown in suited or not suited else "auto" for unknown in joint.unknowns}
    known = {name: unknown for unknown in joint.unknowns for name in unknown.names}
    for name in method:
        if name not in known:
            what = (
                "is observed"
                if isinstance(joint.graph.nodes.get(name), Variable)
                else "is not a random variable of this model"
            )
            raise Error(f"method names {name!r}, which {what}. The variables are: {', '.join(list(known)[:30])}.")
    return dict.fromkeys(joint.unknowns, "auto") | {known[name]: _named(one) for name, one in method.items()}


def _named(method: Any) -> Bidders:
    if isinstance(method, Strategy):
        return (method,)
    if isinstance(method, type) and issubclass(method, Strategy):
        return (_instance(method),)  # type: ignore[arg-type]  # a class is hashable
    names = ["auto", "gibbs", *dict.fromkeys(strategy.name for strategy in strategies())]
    if not isinstance(method, str) or method not in names:
        raise Error(f"There is no method {method!r}. The methods are: {', '.join(names)}.")
    return method if method in names[:2] else tuple(strategy for strategy in strategies() if strategy.name == method)


@cache
def _instance(strategy: type[Strategy]) -> Strategy:
    """The same one in every plan, so that a failure of it is remembered."""
    return strategy()
