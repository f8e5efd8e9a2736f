"""Look for mass that a sampler missed, among draws from the prior that are weighted by the likelihood.

Neither weights nor chains can tell of a region that they never visit. Under weak data, the prior does visit it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import copy

import numpy as np

from ppl.distributions.truncation import Truncated
from ppl.errors import Declined
from ppl.graph.joint import Factor, Joint, Unknown, in_bounds, log_density
from ppl.graph.prior import Prior
from ppl.ir.cost import price
from ppl.ir.nodes import Stage
from ppl.ir.reference import Point
from ppl.lazy import cached_property
from ppl.strategies.protocol import Sighting
from ppl.strategies.targets.proposals import untruncated

# Under more data than these, the prior would miss the posterior anyway: cycles for one likelihood; or its rows, which
# may then be dearer.
WEAK_DATA = 3000
FEW_ROWS, MOST_FOR_FEW_ROWS = 100, 30_000
MOST_PRIOR_DIMENSIONS = 60  # and so it would in more dimensions than this
# The draws, and the least share of the mass that they can show to be missing. Without the evidence, the weights have
# to be scaled by their own sum, which is far rougher.
DRAWS, LEAST_SHARE = 1000, 0.01
DRAWS_WITHOUT_EVIDENCE, LEAST_SHARE_WITHOUT_EVIDENCE = 4000, 0.1
LEAST_WEIGHT = 10  # of all draws, over the heaviest; with less, none has found the posterior, and the sum means nothing


def are_weak(likelihood: Stage) -> bool:
    """Whether data are so few that draws from the prior are worth weighing."""
    has_few_rows = max((plate.rows for plate in likelihood.plates), default=0) <= FEW_ROWS
    return price([likelihood]) <= (MOST_FOR_FEW_ROWS if has_few_rows else WEAK_DATA)


class PriorCheck:
    """The check for some unknowns, given all the factors that bear on them."""

    def __init__(self, joint: Joint, unknowns: Sequence[Unknown], factors: Iterable[Factor]) -> None:
        self.joint, self.unknowns = joint, unknowns
        self.likelihood = log_density(factor for factor in factors if factor.prior_of not in unknowns)

    @cached_property
    def prior(self) -> Prior:
        return Prior(self.joint, self.unknowns)

    @cached_property
    def _widened(self) -> tuple[Prior, Stage]:
        """The prior, with each truncated law that has no generator drawn without its bounds; and the log weight."""
        prior, parts = copy(self.prior), self.likelihood.parts
        prior.draws = dict(prior.draws)
        for unknown, drawn in self.prior.draws.items():
            if drawn is None and unknown.has_prior and isinstance(unknown.law, Truncated):
                with suppress(Declined):
                    prior.draws[unknown], correction = untruncated(self.joint, unknown)
                    parts += correction
        return prior, Stage.summing(1, parts)

    @cached_property
    def applies(self) -> bool:
        """Whether the prior can be drawn, and has any hope of finding the posterior."""
        if sum(unknown.size for unknown in self.unknowns) > MOST_PRIOR_DIMENSIONS:
            return False
        return are_weak(self.likelihood) and self._widened[0].is_exact

    def _log_weights(self, drawn: Point) -> np.ndarray:
        prior, log_weight = self._widened
        is_valid = prior.valid(drawn)
        for unknown in prior.draws:
            is_valid &= in_bounds(unknown, drawn[unknown])
        return np.where(is_valid, np.fmax(drawn[log_weight][..., 0], -np.inf), -np.inf)

    def sighting(self) -> Sighting | None:
        """The weighted draws, to be compared with chains. They are the same for every seed."""
        drawn = self._widened[0].simulate(DRAWS_WITHOUT_EVIDENCE, np.random.default_rng(0))
        log_weights = self._log_weights(drawn)
        weights = np.nan_to_num(np.exp(log_weights - log_weights.max()))
        if weights.sum() <= LEAST_WEIGHT:
            return None
        values = {unknown: drawn[unknown].T for unknown in self.unknowns}
        return Sighting(values, weights / weights.sum(), "draws from the prior", LEAST_SHARE_WITHOUT_EVIDENCE)

    def complaint(
        self, is_unvisited: Callable[[Point], np.ndarray], log_evidence: float, rng: np.random.Generator
    ) -> str | None:
        """What to say if the region that a sampler left unvisited holds more than a little mass beside its evidence."""
        drawn = self._widened[0].simulate(DRAWS, rng)
        with np.errstate(all="ignore"):
            rows = np.flatnonzero(is_unvisited(drawn))
            if not rows.size:
                return None
            unvisited = Point({unknown: drawn[unknown][rows] for unknown in self.prior.draws}, batch=rows.shape)
            share = np.exp(self._log_weights(unvisited) - log_evidence).sum() / DRAWS
        if share > LEAST_SHARE:
            return f"draws from the prior find {min(share, 1):.0%} more mass that it missed"
        return None
