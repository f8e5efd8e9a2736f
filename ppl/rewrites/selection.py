"""Find indicators that select coefficients, as `g` does in `X @ (g * b)`.

Given that its indicator is off, a coefficient follows its prior, and is hardly ever where the data would let it in. So
the two must move together. Summing the indicators out is no help, since that leaves a mode for each of their states.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ppl.errors import Declined
from ppl.graph.joint import Factor, Unknown, log_density
from ppl.ir.cost import price
from ppl.ir.nodes import Plate, plates_under
from ppl.rewrites.block import Block
from ppl.rewrites.full_conditional import FullConditional
from ppl.rewrites.gaussian import is_unbounded

FEWEST_INDICATORS = 4  # the states of fewer can each be fitted, or searched for
WIDE_REACH = 0.25  # of the density, that the usual coefficient bears on; with less, the indicators are summed out well


def selection(indicators: Unknown, block: Block) -> tuple[Unknown, ...]:
    """The indicators; the coefficients in a block that they select; and a scalar that may be an intercept. Or none."""
    if (coefficients := _selected_by(indicators, block)) is None:
        return ()
    reading = [factor for factor in block.factors if factor.depends_on([coefficients])]
    likelihood = log_density(factor for factor in reading if factor.prior_of is not coefficients)
    scalars = [u for u in block.unknowns if u.size == 1 and is_unbounded(u) and u in likelihood.roots]
    return indicators, coefficients, *scalars[:1]


def _selected_by(indicators: Unknown, block: Block) -> Unknown | None:
    lower, upper = indicators.fixed_bounds() if indicators.states == 2 else (0, 0)
    if indicators.size < FEWEST_INDICATORS or not (indicators.ranges_freely and np.all((lower == 0) & (upper == 1))):
        return None
    for unknown in block.unknowns:
        if is_unbounded(unknown) and unknown.size == indicators.size:
            factors = [factor for factor in block.factors if factor.depends_on([unknown])]
            if _are_read_together(indicators, unknown, factors) and _reach_widely(unknown, block, factors):
                return unknown
    return None


def _are_read_together(indicators: Unknown, coefficients: Unknown, factors: Sequence[Factor]) -> bool:
    """Whether, outside its prior, each coefficient is read only beside its own indicator."""

    def elements(plate: Plate, unknown: Unknown) -> set[bytes]:
        return {plate.reads[s].index.tobytes() for s in plate.symbols_of([unknown])}

    plates = plates_under([log_density(factor for factor in factors if factor.prior_of is not coefficients)])
    reading = [plate for plate in plates if elements(plate, coefficients)]
    return bool(reading) and all(elements(plate, coefficients) == elements(plate, indicators) for plate in reading)


def _reach_widely(coefficients: Unknown, block: Block, factors: list[Factor]) -> bool:
    with suppress(Declined):
        conditional = FullConditional(Block(block.joint, (coefficients,), factors, "sweep"))
        for_each = price([conditional.own]) / coefficients.size + price([conditional.shared])
        return not conditional.independent and for_each >= WIDE_REACH * price([log_density(factors)])
    return False
