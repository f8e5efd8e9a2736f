"""Sum or draw over finite supports: by variable elimination, over all joint states, or one element at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from ppl.errors import Declined, Error
from ppl.graph.faults import no_mass
from ppl.graph.joint import Factor, Unknown, joint_states, log_density
from ppl.ir.cost import price
from ppl.ir.passes.optimise import optimised
from ppl.lazy import cached_property
from ppl.native import special, variates
from ppl.native.batch import Batch, evaluator
from ppl.native.builder import Value
from ppl.native.frame import Frame
from ppl.numerics.weights import draw_states
from ppl.rewrites.block import Block, Draw
from ppl.rewrites.elimination import eliminated, summable
from ppl.rewrites.elimination_order import TooEntangled
from ppl.rewrites.selection import selection
from ppl.rewrites.tied_blocks import drawn_in_blocks
from ppl.strategies.protocol import Bid, Rank, Refusal, Request, Rewrite, Sample
from ppl.strategies.targets.elementwise import Elements, Elementwise
from ppl.strategies.targets.pairs import PairUpdate
from ppl.strategies.update import Iteration, Tracer

MOST_STATES = 2**20  # that are listed and weighed one by one
MOST_CYCLES = 2e10  # for all of those; about a second
MOST_VALUES = 2000  # of one element, in a sweep


class Enumerate(Rewrite):
    name, roles, best = "enumerate", ("prior", "collapse", "posterior", "sweep"), Rank.FINITE_SUM

    def candidates(self, unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> Iterable[tuple[Unknown, ...]]:
        alone = [(unknown,) for unknown in unknowns if unknown.discrete]
        together = summable(unknowns, factors)
        return [together, *alone] if len(together) > 1 else alone

    def apply(self, block: Block) -> Draw:
        return eliminated(block)

    def bid(self, block: Block) -> Bid | Refusal:
        """Where elimination fails, try every joint state; and failing that, blocks, or one element at a time."""
        if _are_pairs(block):
            indicators, coefficients, *intercepts = block.unknowns
            reason = (
                f"each element of {indicators} is weighed at its 2 values, by a normal approximation to the element of "
                f"{coefficients} that it selects; a Metropolis step moves the two together"
            )
            return Bid(Rank.EXACT_CONDITIONAL, "".join([reason, *(f", and {a} makes way" for a in intercepts)]))
        try:
            return super().bid(block)
        except Declined as declined:
            count = joint_states(block.unknowns)
            is_affordable = count <= MOST_STATES and count * price([log_density(block.factors)]) < MOST_CYCLES
            if block.role == "posterior" and is_affordable:
                reason = f"each of the {round(count):,} states of {block} is weighed"
                return Bid(Rank.FINITE_SUM, reason, independent_draws=AllStates(block))
            is_entangled = isinstance(declined, TooEntangled) and block.role in ("posterior", "sweep")
            if is_entangled and (draw := _in_blocks(block, declined)):
                return Bid(Rank.EXACT_CONDITIONAL, draw.words, draw=draw)
            if block.role in ("posterior", "sweep") and len(block.unknowns) == 1 and block.only.states <= MOST_VALUES:
                reason = f"each element of {block} in turn is weighed at each of its {block.only.states:,.0f} values"
                return Bid(Rank.EXACT_CONDITIONAL, reason)
            raise

    def update(self, block: Block) -> Tracer:
        if _are_pairs(block):
            return partial(PairUpdate, block)
        return partial(OneAtATime, block.analysed(Elements))


def _are_pairs(block: Block) -> bool:
    return block.role == "sweep" and len(block.unknowns) > 1 and block.unknowns == selection(block.unknowns[0], block)


def _in_blocks(block: Block, too_entangled: Declined) -> Draw | None:
    """A network whose zeros tie too much together is refused, since single steps may be trapped with no sign of it."""
    try:
        return drawn_in_blocks(block)
    except TooEntangled:
        if block.role == "posterior" and any(unknown.is_network for unknown in block.unknowns):
            raise Error(
                f"The network {block} cannot be summed out, since {too_entangled}. The zeros in its tables tie too "
                "many variables together to draw it in blocks, and could trap a chain that moves one at a time. "
                'Observe fewer variables, or replace the zeros by small probabilities; method="gibbs" takes the risk.'
            ) from None
    except Declined:  # its rows are too wide to tabulate
        pass
    return None


class AllStates:
    def __init__(self, block: Block) -> None:
        self.block = block

    @cached_property
    def batch(self) -> Batch:
        return evaluator(self.block.unknowns, optimised([log_density(self.block.factors)]))

    def __call__(self, request: Request) -> Sample:
        unknowns = self.block.unknowns
        counts, lows = (
            np.repeat(v, [u.size for u in unknowns]) for v in zip(*((int(u.states), u.interval.low) for u in unknowns))
        )
        grid = np.arange(counts.prod()) // (np.cumprod(counts) // counts)[:, None] % counts[:, None] + lows[:, None]
        log_mass = np.nan_to_num(
            self.batch(grid.shape[1], given=grid, workers=request.workers)[0], nan=-np.inf, neginf=-np.inf
        )
        if not np.isfinite(top := log_mass.max()):
            raise no_mass(self.block.joint, self.block.factors)
        drawn = grid[:, draw_states(log_mass - top, request.chains * request.draws, request.rng)]
        values = dict(zip(unknowns, np.split(drawn, np.cumsum([u.size for u in unknowns]))))
        return Sample(values, log_evidence=float(top + np.log(np.exp(log_mass - top).sum())))


class OneAtATime(Elementwise):
    def move(self, frame: Frame, iteration: Iteration, j: Value, x: Value, lower: Value, upper: Value) -> Value:
        """The value whose log density, plus Gumbel noise, is greatest."""
        code = frame.code
        best, chosen = code.local(-math.inf), code.local(x)
        with code.loop(int(self.unknown.interval.low), int(self.unknown.interval.high) + 1) as k:
            score = self.log_density(frame, j, code.value(k).real()) - special.log(variates.exponential(code))
            with code.when((score > best.value) & (lower <= k) & (upper >= k)):
                best.value, chosen.value = score, k
        return chosen.value
