"""`Truncated` and `Censored`: a distribution whose tails are dropped, or piled up at its bounds."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from sympy import Expr

from ppl.algebra.functions import Less, Log1mExp, Maximum, Minimum, Where, is_finite, number, with_numbers
from ppl.algebra.intervals import symbol
from ppl.distributions import numerical
from ppl.distributions.base import Distribution, Law, U, broadcast_shape
from ppl.distributions.bounded import TruncatedNormal, Uniform
from ppl.distributions.compound import Compound, require_law
from ppl.distributions.continuous import Flat, Normal
from ppl.distributions.domains import Condition, real
from ppl.distributions.normaliser import Rule, is_absent, require_alike
from ppl.distributions.tracing import lasting_range
from ppl.errors import Error, caution
from ppl.language.model import plain
from ppl.language.operators import in_order
from ppl.language.tensor import FLOOR, WHERE, Constant, Reduce, Shape, Template, Tensor, ancestry, as_tensor, reach

MOST_STATES = 10_000
FADING = 1e12  # a log normaliser so large leaves the density four digits
MAXIMUM, MINIMUM = Template.of(Maximum, 2), Template.of(Minimum, 2)
ENDLESS = as_tensor(math.inf)


def _missing(end: Tensor) -> bool:
    return isinstance(end, Constant) and is_absent(end)


def _holds_infinity(end: Tensor) -> bool:
    return any(np.isinf(node.value).any() for node in ancestry([end]) if isinstance(node, Constant))


def _tighter(pick: Template, a: Tensor, b: Tensor) -> Tensor:
    return a if _missing(b) else b if _missing(a) else pick(a, b)


def _difference(below_lower: Expr, below_upper: Expr, above_lower: Expr, above_upper: Expr) -> Expr:
    """Subtract on the side where the probabilities are small, and so have their digits."""
    left, right = below_upper + Log1mExp(below_lower - below_upper), above_lower + Log1mExp(above_upper - above_lower)
    return Where(Less(below_upper, above_lower), left, right)


class Restricted(Compound):
    """A distribution of scalars, with a lower and an upper bound."""

    def setup(self, dist: Any, lower: Any = None, upper: Any = None) -> None:
        law = require_law(dist, "dist")
        if law.event_ndim or not law.ranges_freely:
            raise Error(f"{law} cannot be given bounds. Use a distribution of scalars that is not censored.")
        lower = as_tensor(-math.inf if lower is None else lower, "lower")
        upper = as_tensor(math.inf if upper is None else upper, "upper")
        self.discrete, self.rule = law.discrete, Rule()
        self.hold([law], lower, upper)

    def own_shape(self) -> Shape:
        return broadcast_shape(self.inner[0].shape, *(end.shape for end in self.own))

    def validity(self) -> list[Condition]:
        lower, upper = self.own
        ordered = Condition(in_order(lower, upper, self.discrete), lower, "lower", "lower to be below upper")
        return [*super().validity(), ordered]

    def _within(self, x: Tensor) -> list[Condition]:
        lower, upper = self.own
        stated = [(lower, lower <= x, "below its lower"), (upper, x <= upper, "above its upper")]
        return [
            Condition(holds, x, "value", f"values cannot lie {side} bound")
            for end, holds, side in stated
            if not _missing(end)
        ]

    def log_mass(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, list[tuple[Tensor, str]]]:
        """log P(lower <= X <= upper) under the inner distribution, with any doubt about it."""
        law = self.inner[0]
        before = -FLOOR(-lower) - 1 if self.discrete else lower
        tails = [tail(end) for tail in (law.log_below, law.log_above) for end in (before, upper)]
        if tails[1] is not None and tails[2] is not None:
            both = Template.of(_difference, 4)
            return tails[1] if _missing(lower) else tails[2] if _missing(upper) else both(*tails), []
        first, last = law.limits()
        lower, upper = _tighter(MAXIMUM, lower, first), _tighter(MINIMUM, upper, last)
        shape = broadcast_shape(self.own_shape(), lower.shape, upper.shape)
        if not self.discrete:
            require_alike(lower, "lower")
            require_alike(upper, "upper")
            total, (settled, warning) = self.rule.integrate(law.inside, lower, upper, shape, law._bulk())
            return WHERE(lower < upper, total, -math.inf), [(settled | (upper <= lower), warning)]
        low = reach(lower).low
        high = max(reach(upper).high, low)
        if not high - low < MOST_STATES:
            raise Error(
                f"{law} has no formula for its CDF, and its values from {low:,.0f} to {high:,.0f} are past the limit "
                f"of {MOST_STATES:,} to sum. Narrow the bounds, or use a distribution that has one."
            )
        states = as_tensor(np.arange(np.floor(low), high + 1).reshape(-1, *[1] * len(shape)))
        terms = WHERE((lower <= states) & (states <= upper), law.inside(states), -math.inf)
        covered = (low <= lower) & (upper <= high), "its range has grown since it was declared. Declare it again"
        return Reduce.make(("logsumexp", 0, False), terms), [covered]


class Truncated(Restricted):
    """`dist`, given that it lies from `lower` to `upper`, both included. Either may be left out."""

    def fitted(self, observed: Tensor | None, shape: Shape | None) -> Law:
        (law,), (lower, upper), (first, last) = self.inner, self.own, self.limits()
        if type(law) is Normal and not law.asked:
            return TruncatedNormal.unchecked(*law.params, lower=lower, upper=upper)
        if isinstance(law, Flat) and not is_absent(first) and not is_absent(last):
            return Uniform.unchecked(first, last)
        self.support = getattr(law, "support", real)
        self.rule = Rule.about(observed, first, last, shape)
        return self

    def redeclared(self, replacements: dict[Tensor, Tensor], observed: Tensor | None, shape: Shape | None) -> Law:
        law: Any = self.replaced(replacements)
        lower, upper = law.limits()
        law.rule = self.rule if observed is None else Rule.about(observed, lower, upper, shape)
        return law

    @property
    def normalised(self) -> bool:  # type: ignore[override]
        return not isinstance(self.inner[0], Flat)

    def limits(self) -> tuple[Tensor, Tensor]:
        (first, last), (lower, upper) = self.inner[0].limits(), self.own
        if self.discrete:
            lower, upper = -FLOOR(-lower), FLOOR(upper)
        return _tighter(MAXIMUM, first, lower), _tighter(MINIMUM, last, upper)

    @property
    def has_hidden_demands(self) -> bool:
        """Bounds that move can leave the inner distribution no probability between them."""
        ends = (*self.inner[0].limits(), *self.own)
        return super().has_hidden_demands or any(end.unknown for end in ends)

    def _total(self) -> tuple[Tensor, list[tuple[Tensor, str]]]:
        return self.log_mass(*self.own) if self.normalised else (as_tensor(0), [])

    def validity(self) -> list[Condition]:
        total = self._total()[0]
        possible = Condition(total > -math.inf, self.own[0], "lower", "some probability between its bounds")
        if not total.unknown:
            return [*super().validity(), possible]
        first, last = self.limits()
        if first is self.own[0] and last is self.own[1]:
            return super().validity()
        return [*super().validity(), possible._replace(holds=in_order(first, last, self.discrete))]

    def membership(self, x: Tensor) -> list[Condition]:
        return self.inner[0].membership(x) + self._within(x)

    def density(self, x: Tensor) -> Tensor:
        """Far below the bulk, both terms are vast and their difference is rounding. So there the density fades out."""
        total = self._total()[0]
        may_cancel = total.unknown and not _missing(self.own[1])  # a lower bound alone often leaves a conjugate term
        density = self.inner[0].density(x) - total
        return density - (total / FADING) ** 4 if may_cancel else density

    def doubts(self) -> list[tuple[Tensor, str]]:
        return super().doubts() + self._total()[1]

    def inverse(self) -> tuple[Template, Expr]:
        """Derived with every fixed number in place, so that it is checked in the very tail where it will be used."""
        (law,), within = self.inner, self.support.interval
        if self.discrete or not isinstance(law, Distribution) or hasattr(law, "bounds"):
            return super().inverse()
        (x, *symbols), density = law.template("log_density", law.x)  # type: ignore[misc]
        names = [symbol(name, lasting_range(end)) for name, end in zip(("lower", "upper"), self.own)]
        fixed = numerical.fixed_values([*names, *symbols], (*self.limits(), *law.params))
        if any(s not in fixed and not within.low <= s.interval.low <= s.interval.high <= within.high for s in names):
            return super().inverse()
        written = Template((x, *names, *symbols), with_numbers(density, fixed))

        def between(ends: dict[Expr, Expr]) -> tuple[Template, Expr]:
            lower, upper = (Template((), ends.get(s, s)) for s in names)
            return numerical.derived_quantile(written, (lower, upper), (), U)

        def by_cases(ends: dict[Expr, Expr]) -> Expr:
            """A formula in a bound may be NaN where that is infinite, as `upper * exp(-upper)` is."""
            for s, end, far in zip(names, self.own, within):
                if s not in ends and _holds_infinity(end):
                    return Where(is_finite(s), by_cases(ends | {s: s}), by_cases(ends | {s: number(far)}))
            return between(ends)[0].expr

        quantile, shown = between(fixed)
        return Template(quantile.symbols, by_cases(fixed)), shown

    def log_below(self, x: Tensor) -> Tensor | None:
        if self.inner[0].log_below(x) is None:
            return None
        lower, upper = self.limits()
        share = self.log_mass(self.own[0], x)[0] - self._total()[0]
        return WHERE(x >= upper, 0, WHERE(x < lower if self.discrete else x <= lower, -math.inf, share))

    def log_above(self, x: Tensor) -> Tensor | None:
        if self.inner[0].log_below(x) is None:
            return None
        lower, upper = self.limits()
        share = self.log_mass(FLOOR(x) + 1 if self.discrete else x, self.own[1])[0] - self._total()[0]
        return WHERE(x >= upper, -math.inf, WHERE(x < lower, 0, share))


class Censored(Restricted):
    """`dist`, recorded as `lower` whenever it is at or below that, and as `upper` whenever it is at or above that."""

    @property
    def has_atoms(self) -> bool:  # type: ignore[override]
        return not self.discrete

    def fitted(self, observed: Tensor | None, shape: Shape | None) -> Law:
        if not self.normalised:
            raise Error(f"{self.inner[0]} has no normaliser, so its tails have no probability. Use a proper one.")
        for end in self.own if observed is not None and not self.discrete else ():
            if end.unknown and not end.diffuse:
                caution(
                    f"Censored has a bound, {end}, that is random and can equal an observation exactly. Its "
                    "probability is then weighed against a density, which has no meaning. Record which values were "
                    "censored, and observe the bound through those."
                )
        self.rule = Rule.for_tails(observed, *self.own)
        return self

    def redeclared(self, replacements: dict[Tensor, Tensor], observed: Tensor | None, shape: Shape | None) -> Law:
        law: Any = self.replaced(replacements)
        law.rule = self.rule if observed is None else Rule.for_tails(observed, *law.own)
        return law

    def _clipped(self, x: Tensor) -> Tensor:
        lower, upper = self.own
        x = x if _missing(lower) else MAXIMUM(x, lower)
        return x if _missing(upper) else MINIMUM(x, upper)

    def limits(self) -> tuple[Tensor, Tensor]:
        first, last = self.inner[0].limits()
        return self._clipped(first), self._clipped(last)

    def validity(self) -> list[Condition]:
        lower, upper = self.own
        whole = [Condition(FLOOR(end) == end, end, "a bound", "whole numbers as its bounds") for end in self.own]
        apart = Condition(lower < upper, lower, "lower", "lower to be below upper")
        return super().validity() + ([*whole, apart] if self.discrete else [])

    def _atoms(self) -> list[tuple[Tensor, Tensor, list[tuple[Tensor, str]]]]:
        """Each bound, with the log probability at and beyond it, and any doubt about that."""
        lower, upper = self.own
        tails = (lower, -ENDLESS, lower), (upper, upper, ENDLESS)
        return [(end, *self.log_mass(start, stop)) for end, start, stop in tails if not _missing(end)]

    def is_atom(self, x: Tensor) -> Tensor:
        return (x == self.own[0]) | (x == self.own[1])

    def membership(self, x: Tensor) -> list[Condition]:
        at_bound = self.is_atom(x)
        return [
            c if c.of_data else c._replace(holds=c.holds | at_bound) for c in self.inner[0].membership(x)
        ] + self._within(x)

    def density(self, x: Tensor) -> Tensor:
        result = self.inner[0].density(x)
        for end, log_mass, _ in self._atoms():
            result = WHERE(x == end, log_mass, result)
        return result

    def doubts(self) -> list[tuple[Tensor, str]]:
        return super().doubts() + [doubt for *_, doubts in self._atoms() for doubt in doubts]

    def sample(self, shape: Shape) -> Tensor | None:
        drawn = self.inner[0].draws(shape)
        return None if drawn is None else self._clipped(drawn)

    def log_below(self, x: Tensor) -> Tensor | None:
        below = self.inner[0].log_below(x)
        return None if below is None else WHERE(x < self.own[0], -math.inf, WHERE(x >= self.own[1], 0, below))

    def log_above(self, x: Tensor) -> Tensor | None:
        above = self.inner[0].log_above(x)
        return None if above is None else WHERE(x < self.own[0], 0, WHERE(x >= self.own[1], -math.inf, above))

    def cdf(self, value: Any) -> Any:
        x = as_tensor(value)
        return plain(WHERE(x < self.own[0], 0, WHERE(x >= self.own[1], 1, self.inner[0].cdf(value))))

    def icdf(self, value: Any) -> Any:
        return plain(self._clipped(as_tensor(self.inner[0].icdf(value))))
