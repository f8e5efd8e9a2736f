"""Draw from a conditional or a posterior that sympy derived, and integrate it out where that pays."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from ppl.errors import Declined, LostDigits
from ppl.graph.joint import Factor, Unknown
from ppl.rewrites.block import Block, Draw
from ppl.rewrites.conjugacy import Coupled, conjugate
from ppl.rewrites.gaussian import is_unbounded, joint_normal, largest_block
from ppl.strategies.protocol import Rank, Rewrite


class Conjugate(Rewrite):
    name, roles, best = "conjugate", ("prior", "collapse", "posterior", "sweep"), Rank.CLOSED_FORM

    def candidates(self, unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> Iterable[tuple[Unknown, ...]]:
        alone = [(unknown,) for unknown in unknowns if not unknown.discrete]
        together = largest_block(unknowns, factors)
        return [together, *alone] if len(together) > 1 else alone

    def apply(self, block: Block) -> Draw:
        return exact_conditional(block)


def exact_conditional(block: Block) -> Draw:
    """A known family for each element, or else one joint normal for the block."""
    if len(block.unknowns) > 1:
        return joint_normal(block)
    if not is_unbounded(block.only):
        return conjugate(block).draw
    try:
        draw, is_normal = conjugate(block)
    except Declined as reason:
        try:
            return joint_normal(block)
        except Declined:
            if isinstance(reason, Coupled):
                raise  # coupling is no obstacle to a joint normal, so what stopped that is the reason to give
            raise reason from None
    if block.role in ("collapse", "posterior") and is_normal:
        # Expanded squares cancel when the data lie far from zero. The joint form centres them first.
        try:
            return replace(joint_normal(block), words=draw.words, formula=draw.formula)
        except LostDigits:
            raise  # the expanded squares would lose them too
        except Declined:
            return draw
    return draw
