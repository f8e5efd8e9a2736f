"""Importance sampling from a heavy-tailed proposal that is fitted to the modes, or from the user's own."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ppl.graph.joint import Unknown
from ppl.ir.cost import price
from ppl.native.batch import Output
from ppl.numerics.weights import Assessment, assess, effective_size, normalise, resample
from ppl.rewrites.block import Block
from ppl.strategies.protocol import Bid, Rank, Refusal, Request, Sample, Strategy
from ppl.strategies.targets.batched import FEW_DIMENSIONS, MOST_DIMENSIONS, Target
from ppl.strategies.targets.prior_check import WEAK_DATA
from ppl.strategies.targets.proposals import Proposals, from_law, from_own_prior, prior_pilot

HEAVY_TAIL = 0.5  # past this Pareto k the weights have no variance; smoothing would allow 0.7, but none is done
BORDERLINE = 0.35  # a Pareto k above this may truly be over 0.5, so a second pool must pass too
LEAST_ESS = 400  # as is asked of chains
LEAST_EFFICIENCY = 0.05  # effective draws for each that is proposed; a mixture that gives fewer has not fitted
LEAST_FROM_PRIOR = 0.03  # the same for the prior, whose draws are cheaper and whose weights are bounded
LEAST_POOL = 4000  # enough to judge the tail of the weights
PRIOR = object()  # the proposal that is tried when a fitted one fails


class Proposer(NamedTuple):
    """A source of weighted draws, which are the columns of a batch."""

    propose: Callable[..., np.ndarray]  # takes a count, and optionally an `output` to write to
    log_weights: Callable[[np.ndarray], np.ndarray]
    rows: dict[Unknown, slice]
    efficiency: float  # the effective draws that are expected for each


class Importance(Strategy):
    """`Importance(proposal=dist)` weighs draws from the user's distribution in place of a fitted one."""

    name, roles = "importance", ("posterior",)
    surplus = 1.25  # effective draws in the pool for each that is kept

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
        if block.dimension > 2 * limit or (target := Target(block)).dimension > limit:
            return Refusal(f"weights degenerate past {limit} dimensions, and there are {block.dimension:,}")
        dimensions = "1 dimension" if target.dimension == 1 else f"{target.dimension} dimensions"
        reason = f"{dimensions}: a t mixture fitted to the modes; its weights must pass Pareto k"
        return Bid(self.best, reason, independent_draws=partial(self._sample_by_mixture, target))

    def _bid_for_prior(self, block: Block) -> Bid | Refusal:
        """Under weak data the prior has the funnels and tails of the posterior, which a fitted mixture may lack."""
        if block.dimension > FEW_DIMENSIONS or not all(map(block.intact, block.unknowns)):
            return Refusal(f"the prior is a proposal only when it is whole, in up to {FEW_DIMENSIONS} dimensions")
        proposals = from_own_prior(block)
        if price([proposals.log_ratio]) > WEAK_DATA:
            return Refusal("under so many data, few draws from the prior would have any weight")
        weights, _ = normalise(prior_pilot(block, proposals))
        if (efficiency := effective_size(weights) / weights.size) < LEAST_FROM_PRIOR:
            return Refusal(f"less than {LEAST_FROM_PRIOR:.0%} of draws from the prior would be effective")
        reason = f"weighs draws from the prior, of which about {efficiency:.0%} are effective"
        return Bid(self.best, reason, independent_draws=partial(self._sample_by_given, proposals))

    def _sample_by_mixture(self, target: Target, request: Request) -> Sample:
        mixture, modes = target.fitted(request)
        proposer = Proposer(
            partial(target.propose, mixture, request=request),
            partial(target.in_one_labelling, request=request),
            target.rows,
            mixture.efficiency,
        )
        sample = self._sample(proposer, request)
        weights = sample.pool[1]
        if not sample.problem and mixture.efficiency < LEAST_EFFICIENCY and not target.block.asked:
            sample.problem = f"only {mixture.efficiency:.1%} of the proposals are effective"
        if not sample.problem and not weights.bounded and weights.pareto_k > BORDERLINE:
            second = self._sample(proposer, request)
            if second.problem:
                sample = second
        sample.separated = modes > 1
        largest_log_weight = weights.log_evidence + math.log(weights.weights.max() * weights.weights.size)
        if complaint := target.missed_mass(mixture, weights.log_evidence, largest_log_weight, request):
            sample.problem = complaint
            sample.separated = False  # tempering would start from the same modes, and miss the same mass
        return sample

    def _sample_by_given(self, proposals: Proposals, request: Request) -> Sample:
        def propose(count: int, output: Output | None = None) -> np.ndarray:
            return proposals.batch(count, request.key(), workers=request.workers, output=output)

        pilot_weights, _ = normalise(propose(LEAST_POOL)[0])
        efficiency = effective_size(pilot_weights) / LEAST_POOL
        return self._sample(Proposer(propose, lambda out: out[0], proposals.rows, efficiency), request)

    def _sample(self, proposer: Proposer, request: Request) -> Sample:
        """Propose a pool that should hold a surplus of effective draws, and resample it."""
        chains, output = request.chains, Output()
        wanted = max(self.surplus * request.draws, LEAST_POOL / chains)
        per_chain = math.ceil(wanted / max(proposer.efficiency, LEAST_EFFICIENCY))

        def so_far() -> Sample | None:
            done = output.count // chains
            if done < LEAST_POOL // chains:
                return None
            draws = max(request.draws * done // per_chain, 1)
            return _resampled(proposer, output.finished[:, : chains * done], request._replace(draws=draws))

        request.on_interrupt(so_far)
        return _resampled(proposer, proposer.propose(chains * per_chain, output=output), request)


def _resampled(proposer: Proposer, pool: np.ndarray, request: Request) -> Sample:
    judged = assess(proposer.log_weights(pool))
    kept = _kept_columns(judged.weights, request)
    values = {unknown: pool[rows] for unknown, rows in proposer.rows.items()}
    return Sample(
        {unknown: x.take(kept, axis=1) for unknown, x in values.items()},
        {"pareto_k": judged.pareto_k, "weights_ess": judged.ess},
        judged.log_evidence,
        judged.log_evidence_error,
        _problem_with(judged, request.chains * request.draws),
        pool=(values, judged),
    )


def _kept_columns(weights: np.ndarray, request: Request) -> np.ndarray:
    """Each chain resamples a part of its own, so that the chains are independent and can check each other."""
    parts = weights.reshape(request.chains, -1)
    if not parts.any(axis=1).all():  # some chain would have nothing to choose from
        return resample(weights, request.chains * request.draws, request.rng)
    return np.concatenate([k * part.size + resample(part, request.draws, request.rng) for k, part in enumerate(parts)])


def _problem_with(judged: Assessment, draws: int) -> str | None:
    if judged.problem:
        return judged.problem
    if judged.pareto_k > HEAVY_TAIL and not judged.bounded:
        return f"the weights have a heavy tail (Pareto k is {judged.pareto_k:.2f}, above {HEAVY_TAIL})"
    if judged.ess < min(LEAST_ESS, draws / 2):
        return f"the weights leave only {judged.ess:.0f} effective draws"
    return None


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
