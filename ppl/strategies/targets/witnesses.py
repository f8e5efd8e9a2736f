"""Weights cannot tell of a region that the proposal never visits. Under weak data, draws from the prior do visit it."""

from __future__ import annotations

import numpy as np

from ppl.graph.joint import log_density
from ppl.ir.cost import price
from ppl.ir.reference import Point
from ppl.lazy import cached_property
from ppl.numerics.t_mixture import TMixture
from ppl.strategies.protocol import Request
from ppl.strategies.targets.batched import Target

WITNESSES = 1000
MOST_WORK = 3000  # cycles for one likelihood; under more data than that, the prior would miss the posterior anyway
TOLERATED = 0.01


class Witnesses:
    def __init__(self, target: Target) -> None:
        self.target, block = target, target.block
        self.likelihood = log_density(factor for factor in block.factors if factor.prior_of not in block.unknowns)

    @cached_property
    def _can_serve(self) -> bool:
        """Whether the block's own prior can be drawn, and there may be mass for it to find."""
        return not self.target.concave and price([self.likelihood]) <= MOST_WORK and self.target.has_own_prior

    def complaint(self, mixture: TMixture, log_evidence: float, largest: float, request: Request) -> str | None:
        """What to say if more than a little of the posterior lies where log weights would exceed the largest seen."""
        if not self._can_serve:
            return None
        target, drawn = self.target, self.target.prior.simulate(WITNESSES, request.rng)
        with np.errstate(all="ignore"):
            points = target.space.locate(drawn)
            log_target = target.in_one_labelling(target.evaluate(points, request), request)
            if not (beyond := np.flatnonzero(log_target - mixture.log_density(points) > largest)).size:
                return None
            missed = Point({unknown: drawn[unknown][beyond] for unknown in target.block.unknowns}, batch=beyond.shape)
            share = np.nansum(np.exp(missed[self.likelihood] + np.zeros((beyond.size, 1)) - log_evidence)) / WITNESSES
        return f"draws from the prior find {min(share, 1):.0%} more mass that it missed" if share > TOLERATED else None
