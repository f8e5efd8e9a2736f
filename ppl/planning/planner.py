"""Plan a model in three steps, each of which takes variables out of what is left.

1. `ancestral`: set aside the variables with no data below them.
2. `integration`: integrate out those that algebra can, where that pays.
3. `sampling`: choose a method for each independent part of the rest. If that draws a whole part exactly, the part
   counts as integrated out too.

At each step the planner offers a block of variables at an `auction`, and knows the strategies only by their bids. A run
goes the other way: it samples, draws back what was integrated out, and then draws what was set aside.

In eight schools, everything has data below it. A rewrite proposes mu and theta together, as they are jointly normal
given tau, and wins them. That leaves tau in one dimension, where inverting its CDF outbids every Markov chain.

The planner never learns how a run went. `ppl.inference.driver` does, and calls it again with more `Lessons`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ppl.graph.joint import Factor, Joint, Unknown
from ppl.planning.ancestral import set_aside
from ppl.planning.auction import Choice, Refusals
from ppl.planning.bidding import Auctioneer
from ppl.planning.integration import integrate_out
from ppl.planning.lessons import Lessons
from ppl.planning.remaining import RemainingModel
from ppl.planning.sampling import choose_samplers
from ppl.strategies.protocol import Refusal


@dataclass(frozen=True)
class Choices:
    sampled: list[Choice]
    integrated: list[Choice]  # in the order that they were taken out
    ancestral: list[Choice]  # parents first
    informed: RemainingModel  # after step 1: the variables with data below them, and their factors as declared
    rest: RemainingModel  # what the samplers see
    passed_over: Mapping[Unknown, Refusals]  # why each sampled unknown was not set aside or integrated out
    lost_digits: Refusal | None  # of an integral that rounding spoils in some state, which samplers may miss too

    @property
    def exact(self) -> list[Choice]:
        """The draws that follow the samplers', in the order that they are made."""
        return [*reversed(self.integrated), *self.ancestral]

    @property
    def uncounted(self) -> list[Factor]:
        """The factors that the evidence must add, since no independent draws were weighed by them."""
        counted = {factor for choice in self.sampled if choice.bid.independent_draws for factor in choice.block.factors}
        return [factor for factor in self.rest.factors if factor not in counted]


def choose(joint: Joint, method: Any, lessons: Lessons) -> Choices:
    auctioneer = Auctioneer(joint, method, lessons)
    informed, ancestral, not_set_aside = set_aside(auctioneer)
    integration = integrate_out(auctioneer, informed)

    passed_over = {
        unknown: {**not_set_aside.get(unknown, {}), **integration.refusals.get(unknown, {})}
        for unknown in integration.rest.unknowns
    }
    sampled = []
    for part in integration.rest.parts_to_plan():
        for choice in choose_samplers(auctioneer, integration.rest, part, passed_over):
            if _is_whole_integral(choice):
                integration.take_out(choice)
            else:
                sampled.append(choice)

    return Choices(
        sampled, integration.choices, ancestral, informed, integration.rest, passed_over, integration.lost_digits
    )


def _is_whole_integral(choice: Choice) -> bool:
    """An exact draw of a whole part needs no chain, and its integral is that part's evidence."""
    draw = choice.bid.draw
    return choice.block.role == "posterior" and draw is not None and draw.marginal is not None
