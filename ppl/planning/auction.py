"""Ask strategies to bid for a block. Nothing here knows any strategy by name."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real

from ppl.errors import Declined
from ppl.log import logger
from ppl.planning.lessons import Attempt, Lessons
from ppl.results.text import printable
from ppl.rewrites.block import Block
from ppl.strategies.protocol import Bid, Refusal, Sighting, Strategy
from ppl.strategies.python_step import require_steppable


@dataclass(eq=False)
class Choice:
    block: Block
    strategy: Strategy
    bid: Bid
    refused: dict[str, str] = field(default_factory=dict)
    integrated: bool = False

    @property
    def attempt(self) -> Attempt:
        return self.strategy, self.block.role, self.block.names


class Unfit(Exception):
    """A choice failed its own test while it ran."""

    def __init__(self, choice: Choice, reason: str, separated: bool = False, sighting: Sighting | None = None) -> None:
        super().__init__(reason)
        self.choice, self.reason, self.separated, self.sighting = choice, reason, separated, sighting


def auction(block: Block, bidders: Sequence[Strategy], lessons: Lessons, refused: dict[str, str]) -> Choice | None:
    """The highest bid, if there is one. `refused` gains the reason of each strategy that was asked and said no."""
    best: Choice | None = None
    for strategy in sorted(bidders, key=lambda strategy: (-strategy.best, strategy.name)):
        if block.role not in strategy.roles or (best and best.bid.rank >= strategy.best):
            continue
        earlier = lessons.failed.get((strategy, block.role, block.names))
        earlier = earlier or (None if block.asked else lessons.struck.get(strategy.name))
        answer = Refusal(earlier) if earlier else _asked(strategy, block)
        if isinstance(answer, Refusal):
            refused.setdefault(strategy.name, answer.reason)
            logger.debug("%s", printable(f"{block}: {strategy.name} refuses ({block.role}): {answer.reason}"))
        elif not best or answer.rank > best.bid.rank:
            best = Choice(block, strategy, answer)
    if best:
        best.refused = {name: reason for name, reason in refused.items() if name != best.strategy.name}
    return best


def _asked(strategy: Strategy, block: Block) -> Bid | Refusal:
    try:
        answer = strategy.bid(block)
        if not isinstance(answer, Bid | Refusal) or not isinstance(answer.reason, str):
            raise TypeError(f"bid returned {answer!r}, not a Bid or a Refusal with its reason")
        if isinstance(answer, Bid) and not isinstance(answer.rank, Real):
            raise TypeError(f"the rank of its bid is {answer.rank!r}, not a number")
        if isinstance(answer, Bid) and not (answer.draw or answer.update or answer.sampler):
            require_steppable(block)
        if isinstance(answer, Bid) and block.role in ("prior", "collapse") and not answer.draw:
            return Refusal("only an exact draw can integrate a variable out, or draw it given its parents")
        return answer
    except Declined as reason:
        return Refusal(str(reason))
    except Exception as error:
        if block.asked or type(strategy).__module__.startswith("ppl."):
            raise
        warn_broken(strategy, f"its bid raised {error!r}")
        return Refusal(f"its bid raised {error!r}")


def warn_broken(strategy: Strategy, reason: str) -> None:
    warnings.warn(f"The ppl plug-in {strategy.name} is broken, and is skipped: {reason}", stacklevel=2)
