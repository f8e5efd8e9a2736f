"""Look for a narrow peak of the likelihood that draws from the prior have missed.

Their weights look sound if the likelihood also has a plateau, as where a discrete variable switches a term off.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ppl.graph.joint import Unknown
from ppl.ir.reference import Point
from ppl.numerics.modes.newton import climb_each, normal_log_mass
from ppl.numerics.weights import Assessment
from ppl.rewrites.block import Block, log_likelihood_of
from ppl.rewrites.unconstrain import UnconstrainedSpace
from ppl.strategies.targets.proposals import consecutive_rows

POOL_DRAWS, STARTS, MOST_STATES = 1000, 8, 32  # the draws give the others: starts, and the discrete states to climb in
UNSEEN = 10.0  # times the largest weight; a peak that is no higher has had draws on its slopes
LEAST_PEAK = 0.01  # of the evidence


@np.errstate(all="ignore")
def unseen_peak(block: Block, pool: Mapping[Unknown, np.ndarray], weights: Assessment) -> str | None:
    """What to say if there is one. The continuous unknowns climb to their best in each of some states of the others."""
    tied = [unknown for unknown in block.unknowns if not (unknown.ranges_freely or unknown.transform)]
    if all(unknown.discrete or unknown in tied for unknown in block.unknowns):
        return None
    space = UnconstrainedSpace(_given(block, tied))
    is_held = space.discrete
    order = np.argsort(np.argsort(is_held, kind="stable"))  # from the continuous rows and then the discrete ones

    def at(points: np.ndarray) -> Point:
        """The rows of the tied unknowns come last."""
        rows = consecutive_rows(tied, start=order.size)
        return space.at(points[order], {unknown: points[rows[unknown]].T for unknown in tied})

    def density(points: np.ndarray) -> np.ndarray:
        heights = at(points)[space.density][..., 0]
        return np.where(heights < np.inf, heights, -np.inf)

    some = Point({unknown: x.T[:POOL_DRAWS] for unknown, x in pool.items()}, batch=(POOL_DRAWS,))
    drawn = space.locate(some).T
    starts = np.vstack([np.zeros((~is_held).sum()), np.nan_to_num(drawn[:STARTS, ~is_held])])
    _, firsts = np.unique(drawn[:, is_held], axis=0, return_index=True)
    chosen = np.union1d(firsts, np.arange(STARTS if tied else 1))[:MOST_STATES]
    states = np.hstack([drawn[:, is_held], *(some[unknown] for unknown in tied)])[chosen]
    likelihood = log_likelihood_of(block)
    for k, top in climb_each(density, starts, states).items():
        at_top = at(np.append(top.point, states[k])[:, None])[likelihood].item()
        odds = np.exp(normal_log_mass(top.height, top.frame) - weights.log_evidence)
        if top.smooth and at_top > weights.largest_log_weight + np.log(UNSEEN) and odds > LEAST_PEAK:
            return f"the prior's draws miss a narrow peak with about {1 / (1 + 1 / odds):.0%} of the mass"
    return None


def _given(block: Block, tied: list[Unknown]) -> Block:
    """Without unknowns that no optimiser can move, such as censored ones. Draws stand for their priors."""
    unknowns = tuple(unknown for unknown in block.unknowns if unknown not in tied)
    factors = [factor for factor in block.factors if factor.prior_of not in tied]
    return replace(block, unknowns=unknowns, factors=factors, others=(*block.others, *tied))
