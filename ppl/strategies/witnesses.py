"""Weights cannot tell of a region that the proposal never visits. Under weak data, draws from the prior do visit it."""

from __future__ import annotations

import numpy as np

from ppl.errors import Declined
from ppl.graph.joint import Unknown, log_density
from ppl.graph.reference import Point
from ppl.rewrites.block import Block, Walk
from ppl.rewrites.cost import work
from ppl.strategies.base import Request
from ppl.strategies.direct import from_prior
from ppl.strategies.target import Target
from ppl.strategies.weighting.proposal import Mixture
from ppl.strategies.weighting.weights import Assessment

WITNESSES = 1000
MOST_WORK = 3000  # cycles for one likelihood; under more data than that, the prior would miss the posterior anyway
TOLERATED = 0.01


def unreached(target: Target, mixture: Mixture, judged: Assessment, request: Request) -> str | None:
    """A complaint, if more than a little of the posterior lies where weights would exceed all that were seen."""
    block = target.block
    likelihood = log_density(factor for factor in block.factors if factor.prior_of not in block.unknowns)
    if target.concave or not all(map(block.intact, block.unknowns)) or work([likelihood]) > MOST_WORK:
        return None
    try:
        drawn = _from_prior(block, request.rng)
    except Declined:
        return None
    with np.errstate(all="ignore"):
        points = target.space.locate(drawn)
        log_target = target.in_order(target.evaluate(points, request), request)[0]
        log_weights = log_target - mixture.log_density(points) - judged.log_evidence
        beyond = log_weights > np.log(judged.weights.max() * judged.weights.size)
        share = np.nansum(np.exp(drawn[likelihood][beyond, 0] - judged.log_evidence)) / WITNESSES
    return f"draws from the prior find {min(share, 1):.0%} more mass that it missed" if share > TOLERATED else None


def _from_prior(block: Block, rng: np.random.Generator) -> Point:
    point = Point(rng=rng, batch=(WITNESSES,))
    for unknown in block.unknowns:
        source = from_prior(block.joint, unknown)
        first = source.first if isinstance(source, Walk) else source
        roots = first.roots | (source.step.roots if isinstance(source, Walk) else frozenset())
        if any(isinstance(root, Unknown) and root not in point.values for root in roots):
            raise Declined(f"{unknown} has a parent outside the block")
        states = [point[first]]
        for t in range(1, unknown.size // first.size):
            assert isinstance(source, Walk)
            given = {source.previous: states[-1], source.time: np.array([float(t)])}
            states.append(Point(point.values | given, rng, point.batch)[source.step])
        point.values[unknown] = np.hstack([np.broadcast_to(x, (WITNESSES, first.size)) for x in states])
    return point
