"""Importance sampling from a heavy-tailed proposal that is fitted to the modes, or from the user's own."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ppl.graph.joint import Unknown
from ppl.ir.cost import price
from ppl.native.batch import Output
from ppl.numerics.weights import assess, effective_size, normalise, resample
from ppl.rewrites.block import Block
from ppl.strategies.protocol import Bid, Rank, Refusal, Request, Sample, Strategy
from ppl.strategies.targets.batched import Target
from ppl.strategies.targets.proposals import Proposals, from_law, from_own_prior, prior_pilot
from ppl.strategies.targets.witnesses import MOST_WORK, Witnesses

FEW_DIMENSIONS, MOST_DIMENSIONS = 10, 60
BORDERLINE = 0.35  # a Pareto k above this may truly be over 0.5, so a second pool must pass too
LEAST_FROM_PRIOR = 0.03  # effective draws for each that is proposed
PRIOR = object()  # the proposal that is tried when a fitted one fails
LEAST_POOL = 4000  # enough to judge the tail of the weights


class Importance(Strategy):
    """`Importance(proposal=dist)` weighs draws from the user's distribution in place of a fitted one."""

    name, roles = "importance", ("posterior",)
    surplus = 1.25  # effective draws in the pool for each that is kept

    def __init__(self, proposal: Any = None) -> None:
        self.proposal = proposal
        self.best = Rank.FEW_DIMENSIONS - (proposal is PRIOR)

    def bid(self, block: Block) -> Bid | Refusal:
        if self.proposal is PRIOR:
            return self._from_prior(block)
        if self.proposal is not None:
            proposals = from_law(block, self.proposal)
            return Bid(self.best, f"weighs draws from {self.proposal}", sampler=lambda r: self._given(proposals, r))
        limit = MOST_DIMENSIONS if block.asked else FEW_DIMENSIONS
        if block.dimension > 2 * limit or (target := Target(block)).dimension > limit:
            return Refusal(f"weights degenerate past {limit} dimensions, and there are {block.dimension:,}")
        dimensions = f"{target.dimension} dimension{'s' * (target.dimension > 1)}"
        reason = f"{dimensions}: a t mixture fitted to the modes; its weights must pass Pareto k"
        return Bid(self.best, reason, sampler=partial(self._fitted, target, Witnesses(target)))

    def _from_prior(self, block: Block) -> Bid | Refusal:
        """Under weak data the prior has the funnels and tails of the posterior, which a fitted mixture may lack."""
        if block.dimension > FEW_DIMENSIONS or not all(map(block.intact, block.unknowns)):
            return Refusal(f"the prior is a proposal only when it is whole, in up to {FEW_DIMENSIONS} dimensions")
        proposals = from_own_prior(block)
        if price([proposals.log_ratio]) > MOST_WORK:
            return Refusal("under so many data, few draws from the prior would have any weight")
        weights, _ = normalise(prior_pilot(block, proposals))
        if (efficiency := effective_size(weights) / weights.size) < LEAST_FROM_PRIOR:
            return Refusal(f"less than {LEAST_FROM_PRIOR:.0%} of draws from the prior would be effective")
        reason = f"weighs draws from the prior, of which about {efficiency:.0%} are effective"
        return Bid(self.best, reason, sampler=partial(self._given, proposals))

    def _fitted(self, target: Target, witnesses: Witnesses, request: Request) -> Sample:
        mixture, modes = target.fitted(request)
        propose = partial(target.propose, mixture, request=request)
        weigh = partial(target.in_one_labelling, request=request)
        sample = self._sampled(propose, weigh, target.rows, mixture.efficiency, request)
        if mixture.efficiency < 0.05 and not target.block.asked:
            sample.problem = sample.problem or f"only {mixture.efficiency:.1%} of the proposals are effective"
        judged = sample.pool[1]
        if not sample.problem and not judged.bounded and judged.pareto_k > BORDERLINE:  # k is itself uncertain
            second = self._sampled(propose, weigh, target.rows, mixture.efficiency, request)
            sample = second if second.problem else sample
        sample.separated = modes > 1
        largest = judged.log_evidence + math.log(judged.weights.max() * judged.weights.size)
        if missed := witnesses.complaint(mixture, judged.log_evidence, largest, request):
            sample.problem, sample.separated = missed, False
        return sample

    def _given(self, proposals: Proposals, request: Request) -> Sample:
        def propose(count: int, output: Output | None = None) -> np.ndarray:
            return proposals.batch(count, request.key(), workers=request.workers, output=output)

        efficiency = effective_size(normalise(propose(LEAST_POOL)[0])[0]) / LEAST_POOL
        return self._sampled(propose, lambda out: out[0], proposals.rows, efficiency, request)

    def _sampled(
        self,
        propose: Callable[..., np.ndarray],
        weigh: Callable[[np.ndarray], np.ndarray],
        rows: dict[Unknown, slice],
        efficiency: float,
        request: Request,
    ) -> Sample:
        chains, output = request.chains, Output()
        each = math.ceil(max(self.surplus * request.draws, LEAST_POOL / chains) / max(efficiency, 0.05))

        def so_far() -> Sample | None:
            if (done := output.count // chains) < LEAST_POOL // chains:
                return None
            out, fewer = output.finished[:, : chains * done], max(request.draws * done // each, 1)
            return self._resampled(out, weigh(out), rows, request._replace(draws=fewer))

        request.on_interrupt(so_far)
        out = propose(chains * each, output=output)
        return self._resampled(out, weigh(out), rows, request)

    def _resampled(
        self, out: np.ndarray, log_weights: np.ndarray, rows: dict[Unknown, slice], request: Request
    ) -> Sample:
        """Each chain resamples a pool of its own, so that the chains are independent and can check each other."""
        chains, each, judged = request.chains, len(log_weights) // request.chains, assess(log_weights)
        pools = judged.weights.reshape(chains, each)
        if pools.any(axis=1).all():
            kept = np.concatenate(
                [k * each + resample(pool, request.draws, request.rng) for k, pool in enumerate(pools)]
            )
        else:
            kept = resample(judged.weights, chains * request.draws, request.rng)
        problem = judged.problem
        if not problem and judged.pareto_k > 0.5 and not judged.bounded:  # stricter than PSIS, as nothing is smoothed
            problem = f"the weights have a heavy tail (Pareto k is {judged.pareto_k:.2f}, above 0.5)"
        if not problem and judged.ess < min(400, chains * request.draws / 2):
            problem = f"the weights leave only {judged.ess:.0f} effective draws"
        return Sample(
            {unknown: out[at].take(kept, axis=1) for unknown, at in rows.items()},
            {"pareto_k": judged.pareto_k, "weights_ess": judged.ess},
            judged.log_evidence,
            judged.log_evidence_error,
            problem,
            pool=({unknown: out[at] for unknown, at in rows.items()}, judged),
        )


class Resampling(Importance):
    """Sampling importance resampling: a pool so much larger that hardly any draw is kept twice."""

    name, surplus = "sir", 20

    def bid(self, block: Block) -> Bid | Refusal:
        if not block.asked:
            return Refusal("importance gives the same answer from a smaller pool")
        bid = super().bid(block)
        return (
            bid
            if isinstance(bid, Refusal)
            else Bid(bid.rank, f"{bid.reason}; one draw in {self.surplus} is kept", sampler=bid.sampler)
        )
