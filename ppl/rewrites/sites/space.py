"""A block in coordinates in which its effects are standard normal, as far as the surrogate is right.

With the surrogate's precision factorised as L D L', the effects are `mean + inv(L') z / sqrt(D)`, where the mean and
the factor follow the hyperparameters. The density of the position and the *noise* z is the declared density at those
effects, times the Jacobian. So it is exact for any sites, and even for a factor that rounding has spoilt; but not where
an effect's deviation is lost in its last digit, which `sharpness` shows.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl.errors import Declined
from ppl.graph.joint import Unknown, log_density
from ppl.ir.cost import price
from ppl.ir.nodes import Part, Plate, Scope, Source, Stage, rebuilt
from ppl.ir.passes.optimise import optimised
from ppl.lazy import cached_property
from ppl.rewrites.block import Block
from ppl.rewrites.necks import non_centred
from ppl.rewrites.sites.colouring import Colouring
from ppl.rewrites.sites.groups import independent_groups
from ppl.rewrites.sites.latent import FEW_ELEMENTS, effects_among
from ppl.rewrites.sites.scales import LocalScale, centred, local_scale
from ppl.rewrites.sites.surrogate import Surrogate, cells_of
from ppl.rewrites.unconstrain import UnconstrainedSpace

# A draw costs a factorisation or two, where NUTS takes tens or hundreds of gradients for less. So a factorisation may
# have this many products for each cycle in the price of the density; and a small one is always allowed.
PRODUCTS_OF_A_CYCLE, FEW_PRODUCTS = 50, 1_000_000
MOST_SCALED_EFFECTS = 600  # local scales need their whole covariance, which then takes tens of milliseconds a draw
MOST_HYPERPARAMETERS = 12  # they move together by independent proposals, which fail in many dimensions


class Grouped(NamedTuple):
    of_noise: np.ndarray  # the group of each element, or -1
    densities: Source  # of each group
    density: Source  # the whole


class SiteSpace:
    """`density`, `values` and `moments` follow `position` and `noise`. `whitened` is the noise of the unknowns."""

    def __init__(self, block: Block) -> None:
        if block.discrete:
            raise Declined(f"{next(u for u in block.unknowns if u.discrete)} is discrete")
        self.effects = effects_among(block.unknowns, block.factors)
        if not self.effects:
            raise Declined("it has no normal effects")
        rest = [unknown for unknown in block.unknowns if unknown not in self.effects]
        has_many = sum(unknown.size for unknown in rest) > MOST_HYPERPARAMETERS
        scales = tuple(unknown for unknown in rest if has_many and unknown.size > FEW_ELEMENTS)
        factors, self._divisors = centred(block.factors, self.effects, scales)
        self._of_scores: dict[Unknown, Source] = {}  # effects that stand for their standard scores, in terms of those
        if block.role == "posterior" and not scales:  # other updates would hand back effects that have lost them
            factors, self._of_scores = non_centred(block, self.effects)
        self.block = block = replace(block, factors=factors)
        self.scales = [local_scale(block, unknown, self.effects) for unknown in scales]

        hyperparameters = tuple(unknown for unknown in rest if unknown not in scales)
        hyper_block = replace(block, unknowns=hyperparameters, others=block.others + scales)
        self.hyper = UnconstrainedSpace(hyper_block, uncentre=False)
        self.position = self.hyper.position
        if self.position.size > MOST_HYPERPARAMETERS:
            raise Declined(f"{self.position.size:,} dimensions are not normal effects, past {MOST_HYPERPARAMETERS}")
        most_products = max(FEW_PRODUCTS, PRODUCTS_OF_A_CYCLE * price([log_density(factors)]))
        if scales:
            most_products = MOST_SCALED_EFFECTS**3 / 3
            is_whole = log_density(factors).roots.isdisjoint(block.others) and block.role == "posterior"
            if sum(effect.size for effect in self.effects) > MOST_SCALED_EFFECTS or not is_whole:
                raise Declined(f"local scales need a whole posterior with up to {MOST_SCALED_EFFECTS} effects")
        self.surrogate = Surrogate(self.effects, factors, self.scales, most_products)
        if scales and (self.surrogate.totals or not self.surrogate.form.chains.keeps_coordinates):
            raise Declined("the effects that have local scales are tied by a sum or a recurrence")
        self.terms = self.surrogate.terms
        self.noise = Source("noise", self.surrogate.form.size)
        self._build(Colouring(self.surrogate, self.noise))

    @property
    def is_concave(self) -> bool:
        """Whether the effects provably have one mode, given the rest."""
        return all(term.is_concave for term in self.terms)

    def _build(self, colouring: Colouring) -> None:
        """The density is optimised while it still reads the effects as they were declared, which it does in order."""
        jacobian, whitened = (
            Stage.summing(1, map(Part.of, colouring.log_jacobian), "log Jacobian"),
            colouring.whitened(),
        )
        effects = {effect: colouring.unknown(effect) for effect in self.effects}
        moments = [Stage.of(plate) for term in self.terms for plate in term.moments()]
        declared = self._of_scores | {effect: _quotient(effect, divisor) for effect, divisor in self._divisors.items()}
        sharpness = colouring.sharpness()
        built: list[Source] = [jacobian, self.surrogate.unscaled, colouring.factor, whitened, sharpness]
        built += [*effects.values(), *moments, *declared.values()]
        of_position = self.hyper.of(built)
        density, hyperparameters = self.hyper.density_of(self.block.factors), self.hyper.values
        rest = [*hyperparameters.values(), density]
        ready = dict(zip([*built, *rest], optimised([*of_position, *rest])))  # together, so that they share their nodes

        self._jacobian, self.whitened, self.sharpness = ready[jacobian], ready[whitened], ready[sharpness]
        self.unscaled, self.factor = ready[self.surrogate.unscaled], ready[colouring.factor]
        self._effects: dict[Source, Source] = {effect: ready[value] for effect, value in effects.items()}
        moved = dict(self._effects)

        def of_noise(source: Source) -> Source:
            return rebuilt([ready[source]], lambda stage: stage, moved)[0]

        self.values = {unknown: ready[value] for unknown, value in [*effects.items(), *hyperparameters.items()]}
        self.values |= {effect: of_noise(value) for effect, value in declared.items()}
        self.moments = [of_noise(moment) for moment in moments]
        self.density = self._with_fixed_part(of_noise(density), self._jacobian)
        self.scales = [self._of_position(scale) for scale in self.scales]

    @cached_property
    def grouped(self) -> Grouped | None:
        """The same density as a sum over independent groups of effects, if it has many and each has one mode."""
        is_suited = self.is_concave and self.terms and not self.scales
        groups = independent_groups(self.surrogate, self.effects, self.block.factors) if is_suited else None
        if groups is None:
            return None
        others = self.hyper.density_of(groups.others)
        ready = optimised([*self.hyper.of([groups.densities]), others])
        densities, others = rebuilt(ready, lambda stage: stage, dict(self._effects))
        whole = Stage.summing(1, [Part.of(cells_of(source)) for source in (densities, others, self._jacobian)])
        return Grouped(groups.of_noise, densities, whole)

    def _of_position(self, scale: LocalScale) -> LocalScale:
        stages = self.hyper.of([scale.constant, scale.precision])
        constant, precision = optimised(stages, moving=scale.unknown)
        return scale._replace(constant=constant, precision=precision)

    def _with_fixed_part(self, density: Source, jacobian: Source) -> Stage:
        """What is free of the noise is summed apart, so that a move of the noise alone need not repeat it."""
        assert isinstance(density, Stage)
        moving = [part for part in density.parts if self.noise in part.plate.roots]
        fixed = Stage.summing(1, [part for part in density.parts if self.noise not in part.plate.roots])
        scope = Scope(1)
        return Stage.summing(
            1, [Part.of(scope.plate(scope.read(fixed) + scope.read(jacobian))), *moving], "log density"
        )


def _quotient(effect: Unknown, divisor: Plate) -> Stage:
    scope = Scope(effect.size)
    return Stage.of(scope.plate(scope.read(effect) / scope.adopt(divisor)))
