"""Mass where a scale has all but vanished, which a vague prior on it or its logarithm can hide from a sampler.

As the scale of some effects shrinks, the likelihood levels off at that of no effects at all. On the scale's logarithm
the posterior then has a plateau, as long as the prior's tail. It may be too low for a chain ever to step onto, or reach
past the digits of an integral, and still hold much of the mass. This estimates the mass beyond the outermost draws.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np
from sympy import exp

from ppl.checks.audit import Draws
from ppl.graph.joint import Factor, Unknown, log_density
from ppl.ir.nodes import plates_under
from ppl.ir.reference import Point
from ppl.language.tensor import ancestry
from ppl.language.variable import Variable
from ppl.planning.program import Program
from ppl.rewrites.block import Block, split_terms
from ppl.rewrites.standardise import standardiser

# Distances are in the logarithm of a scale.
STEP = 7.0  # between the three points at which the likelihood is probed: a factor of about 1,000
TAIL = np.append(0, np.geomspace(0.25, 600, 40))  # where the prior is integrated, from a step beyond the draws
LONG_TAIL = 3.0  # its mass there, over its density; such a prior has 1% of its mass past a factor of a million
FARTHEST = 200.0  # floats still hold the square of a scale that has shrunk so much
OUTER, INNER = 0.005, 0.16  # the shares of the draws beyond the two quantiles that show how fast their density falls
FEWEST_DRAWS = 400  # with fewer, the outer quantile is only the last draw
LEAST_POWER = 0.25  # of a scale, that its exponential gives; a lower one is more likely a change of units
MOST_HIDDEN = 0.01  # of the mass


def hidden_plateaus(program: Program, sampled: Draws, declared: Draws) -> Iterator[str]:
    """Warnings, from all the draws of the `sampled` unknowns, and from some draws of every unknown."""
    for scale, draws in sampled.items():
        is_plain = not scale.discrete and scale.ranges_freely and scale.has_prior and len(draws) >= FEWEST_DRAWS
        if not (is_plain and (_is_positive(scale) or _is_a_logarithm(program, scale))):
            continue
        for direction, end in ((-1, "lower"), (1, "upper")):
            with np.errstate(all="ignore"):
                is_hidden = _End(program, scale, direction, declared).hides_mass(draws)
            if is_hidden:
                yield (
                    f"The prior of {scale} has much of its mass towards its {end} end, where the data cannot rule it "
                    "out and the draws may not reach: use a less vague one, such as a half-normal on a scale."
                )


def _is_positive(unknown: Unknown) -> bool:
    return unknown.interval[:2] == (0, math.inf)


def _is_a_logarithm(program: Program, unknown: Unknown) -> bool:
    """Whether it is a scalar of which some density takes the exponential, with no other unknown or small factor."""
    if unknown.size > 1:
        return False
    point = Point({unknown: np.array([[0.0], [1.0]])}, batch=(2,))
    for plate in plates_under([log_density(program.choices.informed.touching([unknown]))]):
        for exponent in (plate.having(power.args[0]) for power in plate.expr.atoms(exp)):
            is_alone = {root for root in exponent.roots if isinstance(root, Unknown)} == {unknown}
            if is_alone and np.ptp(point.rows(exponent), axis=0).max() >= LEAST_POWER:
                return True
    return False


class _End:
    """One end of the range of a scale, or of its logarithm. A *depth* is a logarithm that rises towards that end."""

    def __init__(self, program: Program, scale: Unknown, direction: int, declared: Draws) -> None:
        self.program, self.scale, self.direction = program, scale, direction
        depths = self._depths(declared[scale]).sum(axis=1)
        self.innermost = {unknown: x[depths.argmin()] for unknown, x in declared.items()}
        self.outermost = {unknown: x[depths.argmax()] for unknown, x in declared.items()}
        self.factors, _ = split_terms(program.choices.informed.touching([scale]), [scale])

    def hides_mass(self, draws: np.ndarray) -> bool:
        prior = [factor for factor in self.factors if factor.prior_of is self.scale]
        length = self._length_of_tail(prior)
        if not length > LONG_TAIL:
            return False
        power = self._power_of_variance([factor for factor in self.factors if factor not in prior])
        if power is None or self._is_weighed(distance=min(STEP + 4 * length, FARTHEST)):
            return False
        return bool((length * _height_of_plateau(self._depths(draws), power) > MOST_HIDDEN).any())

    def _depths(self, x: np.ndarray) -> np.ndarray:
        return self.direction * (np.log(x) if _is_positive(self.scale) else x)

    def _moved(self, start: Draws, distances: np.ndarray) -> Point:
        logs = self.direction * (self._depths(start[self.scale]) + distances[:, None])
        return Point({**start, self.scale: np.exp(logs) if _is_positive(self.scale) else logs}, batch=distances.shape)

    def _length_of_tail(self, prior: Sequence[Factor]) -> float:
        """The prior's mass from a step beyond the draws, over its density there."""
        point = self._moved(self.outermost, STEP + TAIL)
        logs = _log_density(prior, point) / self.scale.size + self.direction * TAIL * _is_positive(self.scale)
        lower, upper = self.scale.fixed_bounds()
        is_inside = ((lower < point[self.scale]) & (point[self.scale] < upper)).all(axis=1) & np.isfinite(logs)
        return float(np.trapezoid(np.where(is_inside, np.exp(logs - logs[0]), 0), TAIL))

    def _falls(self, factors: Sequence[Factor]) -> np.ndarray:
        """Of their log density, from the first point to the second, and from the second to the third."""
        return -np.diff(_log_density(factors, self._moved(self.innermost, STEP * np.arange(1, 4))))

    def _power_of_variance(self, children: list[Factor]) -> float | None:
        """The power of the unknown in which the likelihood is smooth at this end; None if the likelihood vanishes.

        A density that spreads out falls as a power of the unknown, so by the same at each step. One that narrows falls
        far faster, but only while its variable is held still.
        """
        yielding = [factor for factor in children if self._can_close_up(factor)]
        of_rigid = self._falls([factor for factor in children if factor not in yielding])
        of_yielding = self._falls(yielding)
        spreads_out = 1 < of_yielding[1] < 2 * of_yielding[0]
        if spreads_out or not of_rigid[1] < 1:
            return None
        first, second = of_yielding if yielding else of_rigid
        return float(np.clip(np.nan_to_num(abs(np.log(second / first)) / STEP, nan=2), 1, 2))

    def _can_close_up(self, factor: Factor) -> bool:
        """Whether latent values could meet this density as it narrows: its own, or one for each observation."""
        child = self.program.joint.model[factor.names[0]]
        if not isinstance(child, Variable) or child.distribution.discrete:
            return False
        _, spread = child.distribution.location_and_scale() or (None, None)
        if spread is not None and {*ancestry([spread])}.isdisjoint(variable for variable, _ in self.scale.members):
            return False
        latent = [root for root in factor.plate.roots if isinstance(root, Unknown) and root is not self.scale]
        is_saturated = spread is not None and sum(root.size for root in latent if not root.discrete) >= child.size
        return factor.prior_of is not None or is_saturated

    def _is_weighed(self, distance: float) -> bool:
        """Whether the plan weighs points that far out, by a density that keeps its digits there."""
        choices = self.program.choices
        block = next((c.block for c in self.program.independent if self.scale in c.block.unknowns), None)
        if block is None:
            return False
        factors = choices.rest.touching([self.scale])
        effects = {factor.prior_of for factor in factors} - {None, self.scale}
        if not all(effect and _is_non_centred(block, effect) for effect in effects):
            return False
        far = self._moved(self.innermost, np.array([distance]))
        density = log_density(factor for factor in factors if factor.prior_of not in effects)
        checks = [check for choice in choices.integrated if choice.bid.draw for check in choice.bid.draw.doubts]
        return bool(np.isfinite(far[density]).all()) and all((far[check.holds] > 0.5).all() for check in checks)


def _is_non_centred(block: Block, effect: Unknown) -> bool:
    return any(standardiser(block, effect, is_free) for is_free in (False, True))


def _log_density(factors: Sequence[Factor], point: Point) -> np.ndarray:
    return sum((point.rows(factor.plate).sum(axis=-1) for factor in factors), np.zeros(point.batch))


def _height_of_plateau(depths: np.ndarray, power: float) -> np.ndarray:
    """The density of the posterior on it, for each column of draws.

    It is no higher than at the outermost draws. From there to the end, the density is taken to fall as a normal one in
    the variance would. The true fall is nearly always steeper, so the height is overstated.
    """
    inner, outer, last = np.quantile(depths, [1 - INNER, 1 - OUTER, 1], axis=0)
    inner_score, outer_score = (NormalDist().inv_cdf(1 - share) for share in (INNER, OUTER))
    end_score = outer_score + (outer_score - inner_score) / np.expm1(power * (outer - inner))
    return OUTER / (last - outer) * np.exp((outer_score**2 - end_score**2) / 2)
