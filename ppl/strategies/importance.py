"""Importance sampling from a heavy-tailed proposal that is fitted to the modes, or from the user's own."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ppl.errors import Declined
from ppl.ir.cost import POINT_SHARE
from ppl.native.batch import Output
from ppl.numerics.budget import Budget
from ppl.numerics.mixture_fit import GOOD, around, fit_proposal
from ppl.numerics.modes.search import Mode, are_separated, suits_chains
from ppl.numerics.normal_fit import fit_nearly_normal
from ppl.numerics.t_mixture import TMixture
from ppl.numerics.weights import effective_size, normalise
from ppl.rewrites.block import Block, log_likelihood_of
from ppl.strategies.protocol import Bid, Forecast, Rank, Refusal, Request, Sample, Strategy
from ppl.strategies.targets.batched import FEW_DIMENSIONS, MOST_DIMENSIONS, Target
from ppl.strategies.targets.pool import (
    BORDERLINE,
    LEAST_EFFICIENCY,
    LEAST_POOL,
    SURPLUS,
    Proposer,
    confirmed,
    effective_draws_wanted,
    pooled,
)
from ppl.strategies.targets.prior_check import are_weak
from ppl.strategies.targets.proposals import Proposals, from_law, from_own_prior
from ppl.strategies.targets.unseen_peaks import unseen_peak

LEAST_FROM_PRIOR = 0.03  # the same for the prior, whose draws are cheaper and whose weights are bounded
PRIOR = object()  # the proposal that is tried when a fitted one fails
MOST_IF_NORMAL = 128  # dimensions; the t's own heavy tails then waste a third of its draws
# Observations for each dimension, that make a posterior likely to be nearly normal. A log-concave one needs fewer, as
# it has no funnel or second mode, and its one mode is found at little cost.
MANY_OBSERVATIONS, MANY_IF_CONCAVE = 50, 5
USUAL_EFFICIENCY = 0.25  # effective draws for each point, if those that fit the proposal are counted too
MOST_SEARCH = 30_000  # values of the density, in many dimensions: about a fifth of the work of four chains


class Importance(Strategy):
    """`Importance(proposal=dist)` weighs draws from the user's distribution in place of a fitted one."""

    name, roles = "importance", ("posterior",)
    surplus = SURPLUS

    def __init__(self, proposal: Any = None) -> None:
        self.proposal = proposal
        self.best = Rank.FEW_DIMENSIONS - 1 if proposal is PRIOR else Rank.FEW_DIMENSIONS
        self.fallback = Importance(PRIOR) if proposal is None and type(self) is Importance else None

    def bid(self, block: Block) -> Bid | Refusal:
        if self.proposal is PRIOR:
            return self._bid_for_prior(block)
        if self.proposal is not None:
            proposals = from_law(block, self.proposal)
            return Bid(
                self.best,
                f"weighs draws from {self.proposal}",
                independent_draws=partial(self._sample_by_given, proposals),
            )
        limit = MOST_DIMENSIONS if block.asked else FEW_DIMENSIONS
        # Constraints can halve the dimension, so a larger block is refused before its target is built.
        if block.dimension > 2 * limit or (target := block.analysed(Target)).dimension > limit:
            return self._bid_if_nearly_normal(block, limit)
        dimensions = "1 dimension" if target.dimension == 1 else f"{target.dimension} dimensions"
        reason = f"{dimensions}: a t mixture fitted to the modes; its weights must pass Pareto k"
        return Bid(self.best, reason, independent_draws=partial(self._sample_by_mixture, target))

    def _bid_if_nearly_normal(self, block: Block, limit: int) -> Bid | Refusal:
        """The bid is a guess, which a small pilot tests before any pool is drawn."""
        past = f"weights degenerate past {limit} dimensions, and there are {block.dimension:,}"
        observations = _observations(block)
        if block.dimension > MOST_IF_NORMAL:
            return Refusal(past)
        too_few = Refusal(f"{past}, with too few observations to make them nearly normal")
        if observations < MANY_IF_CONCAVE * block.dimension:
            return too_few
        target = block.analysed(Target)
        if target.space.uncentred:
            return Refusal(f"{past}, in a hierarchy")
        if observations < MANY_OBSERVATIONS * block.dimension and not target.concave:
            return too_few
        reason = (
            f"{target.dimension} dimensions, which {observations:,} observations should make nearly normal: "
            "a t fitted to the mode; its weights must pass Pareto k"
        )
        return Bid(self.best, reason, independent_draws=partial(self._sample_by_mixture, target))

    def _bid_for_prior(self, block: Block) -> Bid | Refusal:
        """Under weak data the prior has the funnels and tails of the posterior, which a fitted mixture may lack."""
        if block.dimension > FEW_DIMENSIONS or not all(map(block.intact, block.unknowns)):
            return Refusal(f"the prior is a proposal only when it is whole, in up to {FEW_DIMENSIONS} dimensions")
        if not are_weak(log_likelihood_of(block)):
            return Refusal("under so many data, few draws from the prior would have any weight")
        proposals = from_own_prior(block, may_widen=True)
        weights, _ = normalise(proposals.pilot())
        efficiency = effective_size(weights) / weights.size
        is_last_resort = any(unknown.law.has_atoms for unknown in block.unknowns)
        if efficiency < LEAST_FROM_PRIOR and not is_last_resort:
            return Refusal(f"less than {LEAST_FROM_PRIOR:.0%} of draws from the prior would be effective")
        reason = f"weighs draws from the prior, of which about {efficiency:.0%} are effective"
        return Bid(self.best, reason, independent_draws=partial(self._sample_by_prior, block, proposals))

    def _fitted(self, target: Target, modes: list[Mode], request: Request, thrifty: bool) -> TMixture:
        """A proposal. In many dimensions it gives up early, unless it was asked for."""
        is_wide, asked = target.dimension > FEW_DIMENSIONS, target.block.asked
        wanted = effective_draws_wanted(request, self.surplus, thrifty)
        sample = partial(target.weighted_points, request=request)
        can_fit_mixture = target.dimension <= MOST_DIMENSIONS
        if is_wide and len(modes) == 1:
            try:
                return fit_nearly_normal(modes[0], sample, wanted)
            except Declined:
                if not (asked and can_fit_mixture):
                    raise
        if not can_fit_mixture:
            raise Declined(f"it has {len(modes)} modes, in too many dimensions to fit a mixture to them")
        return fit_proposal(modes, sample, request.rng, wanted if thrifty else math.inf)

    def _sample_by_mixture(self, target: Target, request: Request) -> Sample:
        """A dear density is tried with few points first. If that fails, the usual number are cheaper than chains."""
        if target.is_dear:
            sample = self._attempt(target, request, thrifty=True)
            sighting = sample.sighting(self.name)
            if not (sample.problem and sighting):
                return sample
            request = request._replace(sightings=(*request.sightings, sighting))
        return self._attempt(target, request, thrifty=False)

    def _attempt(self, target: Target, request: Request, thrifty: bool) -> Sample:
        is_limited = target.dimension > FEW_DIMENSIONS and not target.block.asked
        budget = Budget(MOST_SEARCH, "the search for modes had not ended after {} values of the density")
        modes = target.modes(request, budget if is_limited else None)

        def forecast(efficiency: float, proposal: Callable[[], TMixture]) -> None:
            if request.forecast and suits_chains(modes):
                points = effective_draws_wanted(request, self.surplus, thrifty) / max(efficiency, LEAST_EFFICIENCY)
                cycles = points * POINT_SHARE * target.price
                request.forecast(Forecast(cycles, seen=lambda: target.glimpse(proposal(), request)))

        forecast(USUAL_EFFICIENCY, partial(around, modes))
        mixture = self._fitted(target, modes, request, thrifty)
        forecast(mixture.efficiency, lambda: mixture)
        proposer = Proposer(
            partial(target.propose, mixture, request=request),
            partial(target.in_one_labelling, request=request),
            target.rows,
            mixture.efficiency,
            thrifty,
        )
        sample = confirmed(proposer, request, self.surplus)
        target.require_digits_beside_bounds(sample.values, request)
        weights = sample.pool[1]
        if not sample.problem and mixture.efficiency < LEAST_EFFICIENCY and not target.block.asked:
            sample.problem = f"only {mixture.efficiency:.1%} of the proposals are effective"
        sample.separated = are_separated(modes)
        may_be_bent = weights.pareto_k > BORDERLINE and mixture.efficiency < GOOD
        if may_be_bent and not sample.problem:
            sample.problem = target.missed_tail(sample.values, weights.log_evidence, request)
        if complaint := target.missed_mass(mixture, weights.log_evidence, weights.largest_log_weight, request):
            sample.problem = complaint
            sample.separated = False  # tempering would start from the same modes, and miss the same mass
        elif sample.problem:
            sample.modes = target.values_at(modes, request)
        return sample

    def _sample_by_prior(self, block: Block, proposals: Proposals, request: Request) -> Sample:
        sample = self._sample_by_given(proposals, request)
        sample.problem = sample.problem or unseen_peak(block, *sample.pool)
        return sample

    def _sample_by_given(self, proposals: Proposals, request: Request) -> Sample:
        def propose(count: int, output: Output | None = None) -> np.ndarray:
            return proposals.batch(count, request.key(), workers=request.workers, output=output)

        pilot_weights, _ = normalise(propose(LEAST_POOL)[0])
        efficiency = effective_size(pilot_weights) / LEAST_POOL
        return pooled(Proposer(propose, lambda out: out[0], proposals.rows, efficiency), request, self.surplus)


def _observations(block: Block) -> int:
    """The rows of data that bear on a block, with those that reach it through what was integrated out."""
    names = {name for factor in block.factors for name in factor.names}
    rows: dict[tuple[str, ...], int] = {}  # one variable may have several factors
    for factor in block.joint.factors:
        if factor.prior_of is None and not factor.is_demand and not names.isdisjoint(factor.names):
            rows[factor.names] = max(rows.get(factor.names, 0), factor.plate.rows)
    return sum(rows.values())


class Resampling(Importance):
    """Sampling importance resampling: a pool so much larger that hardly any draw is kept twice."""

    name, surplus = "sir", 20

    def bid(self, block: Block) -> Bid | Refusal:
        if not block.asked:
            return Refusal("importance gives the same answer from a smaller pool")
        bid = super().bid(block)
        if isinstance(bid, Refusal):
            return bid
        return Bid(
            bid.rank, f"{bid.reason}; one draw in {self.surplus} is kept", independent_draws=bid.independent_draws
        )
