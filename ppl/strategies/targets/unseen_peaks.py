"""Look for a narrow peak of the likelihood that draws from the prior have missed.

Their weights look sound if the likelihood also has a plateau, as where a discrete variable switches a term off.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ppl.errors import Declined
from ppl.graph.joint import Unknown, log_density
from ppl.ir.reference import Point
from ppl.numerics.modes.newton import climb_each, normal_log_mass
from ppl.numerics.weights import Assessment
from ppl.rewrites.block import Block
from ppl.rewrites.unconstrain import UnconstrainedSpace

POOL_DRAWS, STARTS, MOST_STATES = 1000, 8, 32  # the draws give the others: starts, and the discrete states to climb in
UNSEEN = 10.0  # times the largest weight; a peak that is no higher has had draws on its slopes
LEAST_PEAK = 0.01  # of the evidence


@np.errstate(all="ignore")
def unseen_peak(block: Block, pool: Mapping[Unknown, np.ndarray], weights: Assessment) -> str | None:
    """What to say if there is one. The continuous unknowns climb to their best in each of some discrete states."""
    try:
        space = block.analysed(UnconstrainedSpace)
    except Declined:
        return None
    is_held = space.discrete
    if is_held.all():
        return None
    order = np.argsort(np.argsort(is_held, kind="stable"))  # from the continuous rows and then the discrete ones

    def density(points: np.ndarray) -> np.ndarray:
        heights = space.at(points[order])[space.density][..., 0]
        return np.where(heights < np.inf, heights, -np.inf)

    drawn = space.locate(Point({unknown: x.T[:POOL_DRAWS] for unknown, x in pool.items()}, batch=(POOL_DRAWS,))).T
    starts = np.vstack([np.zeros((~is_held).sum()), np.nan_to_num(drawn[:STARTS, ~is_held])])
    _, firsts = np.unique(drawn[:, is_held], axis=0, return_index=True)
    states = drawn[np.sort(firsts)[:MOST_STATES]][:, is_held]
    likelihood = log_density(factor for factor in block.factors if factor.prior_of not in block.unknowns)
    highest_seen = weights.log_evidence + np.log(weights.weights.max() * weights.weights.size)
    for k, top in climb_each(density, starts, states).items():
        at_top = space.at(np.append(top.point, states[k])[order, None])[likelihood].item()
        odds = np.exp(normal_log_mass(top.height, top.frame) - weights.log_evidence)
        if top.smooth and at_top > highest_seen + np.log(UNSEEN) and odds > LEAST_PEAK:
            return f"the prior's draws miss a narrow peak with about {1 / (1 + 1 / odds):.0%} of the mass"
    return None
