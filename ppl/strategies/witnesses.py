"""Weights cannot tell of a region that the proposal never visits. Under weak data, draws from the prior do visit it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ppl.errors import Declined
from ppl.graph.joint import Unknown, log_density
from ppl.graph.plates import Source
from ppl.graph.reference import Point
from ppl.rewrites.block import Walk
from ppl.rewrites.cost import work
from ppl.strategies.base import Request
from ppl.strategies.direct import from_prior
from ppl.strategies.target import Target
from ppl.strategies.weighting.proposal import Mixture

WITNESSES = 1000
MOST_WORK = 3000  # cycles for one likelihood; under more data than that, the prior would miss the posterior anyway
TOLERATED = 0.01


class Witnesses:
    def __init__(self, target: Target) -> None:
        self.target, block = target, target.block
        self.likelihood = log_density(factor for factor in block.factors if factor.prior_of not in block.unknowns)

    @cached_property
    def _priors(self) -> dict[Unknown, Source | Walk]:
        """A draw of each unknown; none if the prior cannot serve, or need not."""
        block = self.target.block
        if self.target.concave or not all(map(block.intact, block.unknowns)) or work([self.likelihood]) > MOST_WORK:
            return {}
        try:
            priors = {unknown: from_prior(block.joint, unknown) for unknown in block.unknowns}
        except Declined:
            return {}
        sources = [
            source for prior in priors.values() for source in (prior[:2] if isinstance(prior, Walk) else [prior])
        ]
        outside = any(isinstance(root, Unknown) and root not in priors for source in sources for root in source.roots)
        return {} if outside else priors

    def complaint(self, mixture: Mixture, log_evidence: float, largest: float, request: Request) -> str | None:
        """What to say if more than a little of the posterior lies where log weights would exceed the largest seen."""
        if not self._priors:
            return None
        target, drawn = self.target, self._drawn(request.rng)
        with np.errstate(all="ignore"):
            points = target.space.locate(drawn)
            log_target = target.in_order(target.evaluate(points, request), request)[0]
            if not (beyond := np.flatnonzero(log_target - mixture.log_density(points) > largest)).size:
                return None
            missed = Point({unknown: drawn[unknown][beyond] for unknown in self._priors}, batch=beyond.shape)
            share = np.nansum(np.exp(missed[self.likelihood] + np.zeros((beyond.size, 1)) - log_evidence)) / WITNESSES
        return f"draws from the prior find {min(share, 1):.0%} more mass that it missed" if share > TOLERATED else None

    def _drawn(self, rng: np.random.Generator) -> Point:
        point = Point(rng=rng, batch=(WITNESSES,))
        for unknown, prior in self._priors.items():
            first = prior.first if isinstance(prior, Walk) else prior
            states = [point[first]]
            for t in range(1, unknown.size // first.size):
                assert isinstance(prior, Walk)
                given = {prior.previous: states[-1], prior.time: np.array([float(t)])}
                states.append(Point(point.values | given, rng, point.batch)[prior.step])
            point.values[unknown] = np.hstack([np.broadcast_to(x, (WITNESSES, first.size)) for x in states])
        return point
