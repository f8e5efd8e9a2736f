"""Ancestral draws by a library generator, for a variable with no data below it."""

from __future__ import annotations

import numpy as np

from ppl.distributions import AR, Markov
from ppl.distributions.sequence import invalid
from ppl.errors import Declined
from ppl.graph.joint import Joint, Unknown
from ppl.graph.lowering import Lowering
from ppl.graph.plates import Source
from ppl.language.tensor import WHERE
from ppl.rewrites.block import Block, Draw, Walk
from ppl.strategies.base import Bid, Rank, Strategy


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


def from_prior(joint: Joint, unknown: Unknown) -> Source | Walk:
    """A draw of an unknown given its parents, or `Declined`."""
    if not unknown.has_prior:
        raise Declined(f"{unknown} is partly observed")
    if isinstance(unknown.law, Markov):
        return walk(unknown.law, joint.lowering)
    if isinstance(unknown.law, AR):
        return joint.drawn(unknown, lambda variable: variable.distribution.recurrence(variable))
    return joint.drawn(unknown, lambda variable: variable.distribution.draws(variable.shape))


def walk(law: Markov, outer: Lowering) -> Walk:
    first, step = (part.draws(law.state_shape) for part in (law.init, law.step))
    if first is None or step is None:
        raise Declined("its states have no generator")
    step = WHERE(invalid(law.step), np.nan, step)  # which rules this strategy out when it runs
    previous, time = Source("previous", law.previous.size, law.range), Source("t", 1, law.time.within)
    lowering = Lowering(
        {**outer.places, law.previous: (previous, np.arange(previous.size)), law.time: (time, np.arange(1))}
    )
    return Walk(lowering.array([first]), lowering.array([step]), previous, time)
