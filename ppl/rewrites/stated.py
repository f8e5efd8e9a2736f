"""A full conditional that a plug-in states in the model's own terms, as a draw and a marginal density.

The marginal follows from Bayes' rule at any one value x0 of the variable (Chib 1995):
p(rest) = p(x0, rest) / p(x0 | rest). So a plug-in need only know the conditional.
"""

from __future__ import annotations

from functools import partial
from typing import Any

from ppl.distributions.compound import require_law
from ppl.errors import Declined, Error
from ppl.graph.joint import Unknown, log_density
from ppl.graph.lowering import plates_of
from ppl.ir.bounds import always_holds
from ppl.ir.nodes import Plate, Source, rebuilt
from ppl.language.tensor import REQUIRE, as_tensor
from ppl.rewrites.block import Block, Draw, marginal_factors, split_terms, total_and_size, verify


def draw_from(block: Block, distribution: Any, reason: str, at: Any) -> Draw:
    """`at` is x0. It should lie where the conditional has mass, so that the two densities keep their digits."""
    variable, unknown = block.variable, block.only
    law = require_law(distribution, f"The conditional of {variable}")
    drawn = law.draws(variable.shape)
    if drawn is None or not law.normalised or law.kind_of_value != unknown.law.kind_of_value:
        raise Error(f"{law} cannot be the conditional of {variable}: it needs a generator of the same kind of value.")
    anchor = as_tensor(at, "at").broadcast(variable.shape)
    lowering = block.joint.lowering.with_places({})
    values, x0 = lowering.array([drawn.broadcast(variable.shape)]), lowering.array([anchor])
    for source in (values, x0):
        if unknown in source.roots or not block.knows(source):
            raise Declined("its stated conditional depends on itself, or on what was integrated out")

    bound, free = split_terms(block.factors, [unknown])
    marginal = [
        *_with_value(log_density(bound), unknown, x0),
        *plates_of(lowering, as_tensor(law.density(anchor)), sign=-1),
    ]
    # At values other than x0 too, the joint density must be the marginal times the conditional.
    product = [*marginal, *plates_of(lowering, law.guarded(variable))]
    verify(block, [factor.plate for factor in bound], partial(total_and_size, product))
    demands = [REQUIRE(condition.holds) for condition in law.membership(anchor) if not condition.of_data]
    if not all(always_holds(plate) for demand in demands for plate in plates_of(lowering, demand) if plate.expr != 0):
        why = "bounds do not prove that the value at which its integral is taken always lies in the support"
        return Draw({unknown: values}, reason, why_no_marginal=why)
    return Draw({unknown: values}, reason, marginal=[*free, *marginal_factors(marginal, block.factors)])


def _with_value(density: Source, unknown: Unknown, value: Source) -> list[Plate]:
    (changed,) = rebuilt([density], lambda stage: stage, {unknown: value})
    return changed.plates  # type: ignore[attr-defined]
