"""Ask strategies to bid for a block, and take the highest bid. Nothing here knows any strategy by name."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import NamedTuple

from ppl.errors import Declined
from ppl.graph.joint import Factor, Unknown
from ppl.log import logger
from ppl.planning.lessons import Attempt, Lessons
from ppl.results.text import printable
from ppl.rewrites.block import Block
from ppl.strategies.protocol import Bid, Refusal, Sighting, Strategy
from ppl.strategies.update import Redraw, Tracer

Proposer = Callable[[list[Unknown], list[Factor]], Iterable[tuple[Unknown, ...]]]
Refusals = Mapping[str, Refusal]  # by the name of the strategy


@dataclass(eq=False)
class Choice:
    """The strategy that won a block."""

    block: Block
    strategy: Strategy
    bid: Bid
    update: Tracer | None = None  # how it joins a sweep; None if it makes independent draws
    refused: Refusals = field(default_factory=dict)
    integrated: bool = False  # whether the block is integrated out, and drawn back afterwards

    @property
    def attempt(self) -> Attempt:
        return Attempt(self.strategy, self.block.role, self.block.names)


class Outcome(NamedTuple):
    winner: Choice | None
    refused: Refusals


class Unfit(Exception):
    """A choice failed its own test while it ran. The driver catches this, and plans again without that choice.

    `separated` says that the fault may be separated modes, and `sighting` where the failed run saw mass.
    """

    def __init__(
        self, choice: Choice, reason: str | Declined, separated: bool = False, sighting: Sighting | None = None
    ) -> None:
        super().__init__(str(reason))
        self.refusal = Refusal.of(reason) if isinstance(reason, Declined) else Refusal(reason)
        self.choice, self.separated, self.sighting = choice, separated, sighting


def auction(block: Block, bidders: Iterable[Strategy], lessons: Lessons) -> Outcome:
    """Strategies are asked from the most promising down, until none that is left could win."""
    winner: Choice | None = None
    refused: dict[str, Refusal] = {}
    for strategy in sorted(with_fallbacks(bidders), key=lambda strategy: (-strategy.best, strategy.name)):
        cannot_win = winner is not None and winner.bid.rank >= strategy.best
        if block.role not in strategy.roles or cannot_win:
            continue
        answer = lessons.refusal_of(strategy, block) or _answer(strategy, block)
        if isinstance(answer, Refusal):
            failures = lessons.failed.values()  # each says more than a refusal by another setting of its strategy
            if strategy.name not in refused or (answer in failures and refused[strategy.name] not in failures):
                refused[strategy.name] = answer
            logger.debug("%s", printable(f"{block}: {strategy.name} refuses ({block.role}): {answer.reason}"))
        elif winner is None or answer.bid.rank > winner.bid.rank:
            winner = answer
    if winner:
        winner.refused = refused
    return Outcome(winner, refused)


def with_fallbacks(strategies: Iterable[Strategy]) -> list[Strategy]:
    found = list(strategies)
    for strategy in found:  # which grows as it goes
        if strategy.fallback and strategy.fallback not in found:
            found.append(strategy.fallback)
    return found


def _answer(strategy: Strategy, block: Block) -> Choice | Refusal:
    try:
        return _checked_answer(strategy, block)
    except Declined as declined:
        return Refusal.of(declined)
    except Exception as error:
        if block.asked or is_built_in(strategy):
            raise
        warn_broken(strategy, f"its bid raised {error!r}")
        return Refusal(f"its bid raised {error!r}")


def _checked_answer(strategy: Strategy, block: Block) -> Choice | Refusal:
    bid = strategy.bid(block)
    if not isinstance(bid, Bid | Refusal) or not isinstance(bid.reason, str):
        raise TypeError(f"bid returned {bid!r}, not a Bid or a Refusal with its reason")
    if isinstance(bid, Refusal):
        return bid
    if not isinstance(bid.rank, Real):
        raise TypeError(f"the rank of its bid is {bid.rank!r}, not a number")
    if bid.draw:
        return Choice(block, strategy, bid, partial(Redraw, bid.draw))
    if block.role in ("prior", "collapse"):
        return Refusal("only an exact draw can integrate a variable out, or draw it given its parents")
    return Choice(block, strategy, bid, None if bid.independent_draws else strategy.update(block))


def proposals(
    strategy: Strategy, propose: Proposer, unknowns: list[Unknown], factors: list[Factor]
) -> list[tuple[Unknown, ...]]:
    """The blocks that one of a strategy's methods proposes."""
    try:
        return [tuple(block) for block in propose(unknowns, factors) if block]
    except Exception as error:
        if is_built_in(strategy):
            raise
        warn_broken(strategy, f"its {propose.__name__} raised {error!r}")
        return []


def is_built_in(strategy: Strategy) -> bool:
    """A fault in one of our own is raised, so that it is seen and mended. One in a plug-in only costs its bid."""
    return type(strategy).__module__.startswith("ppl.")


def warn_broken(strategy: Strategy, reason: str) -> None:
    warnings.warn(f"The ppl plug-in {strategy.name} is broken, and is skipped: {reason}", stacklevel=2)
