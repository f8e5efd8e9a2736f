"""The integral of a density as an expression of its parameters, so that it follows them as they are sampled.

Where algebra finds no formula, the rule is the double-exponential one of Takahasi and Mori (1974). Its nodes are
fixed, which keeps it smooth in the parameters, and every other node makes a second rule to check it by. Both may step
over a narrow peak. Data gather in any that matters, so the steps under the density between them are a second check.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from sympy import Expr, S, log

from ppl import math
from ppl.algebra.expansion import expand
from ppl.algebra.families import Family, log_normal_mass, recognise
from ppl.algebra.functions import LOG_2PI
from ppl.algebra.intervals import interval
from ppl.errors import Declined, Error
from ppl.language.tensor import WHERE, Reduce, Shape, Tensor, as_tensor, value_of
from ppl.numerics.line.change_of_variable import onto_interval

NODES = 257  # odd, so that the rule of every other node has the same ends
REACH = 60  # of the nodes, in the logarithm of their distance from a bound
REACH_ON_LINE = 4  # with no bound; sinh(sinh(4)) is 4e11 spreads
ERROR_OF_ONE, ERROR_OF_ALL = 1e-3, 0.1  # allowed in the log density: of one value, and of all of a variable's together
MOST_QUANTILES, EVEN_MARKS = 1000, 128  # a peak that holds 0.3% of the data then has steps of its own

Bulk = tuple[Tensor, Tensor]  # a point amid the mass, and how far the mass spreads from it


def family_of(kernel: Expr, x: Expr, lower: Expr, upper: Expr) -> Family | None:
    """The family of a log density, with the density's own normaliser, if that is right wherever there is one."""
    try:
        terms = expand(kernel, frozenset([x]))
        family = recognise(x, terms, lower, upper)
    except Declined:
        return None
    # Bounds can make a density proper whose whole family is not, such as exp(x**2) on (0, 1).
    if not all(interval(parameter).positive for parameter in family.whole_needs):
        return None
    if not family.is_normal:
        return replace(family, log_normaliser=family.log_normaliser + terms.get(S.One, 0))
    # Taken from the peak, since the expanded square cancels when the mean is far from zero.
    mean, sd = family.parameters[:2]
    mass = log_normal_mass(*(end if end.is_infinite else (end - mean) / sd for end in (lower, upper)))
    return replace(family, log_normaliser=kernel.xreplace({x: mean}) + log(sd) + LOG_2PI / 2 + mass)


def is_absent(end: Tensor) -> bool:
    return not end.unknown and bool(np.isinf(value_of(end)).all())


def require_alike(end: Tensor, name: str) -> None:
    if not end.unknown and not is_absent(end) and np.isinf(value_of(end)).any():
        raise Error(f"{name} is infinite for some elements and not for others. Declare the two kinds apart.")


def _marks(data: np.ndarray) -> tuple[float, ...]:
    """Even points are added, so that no step spans a valley between two clusters."""
    if not data.size:
        return ()
    quantiles = np.quantile(data, np.linspace(0, 1, min(data.size, MOST_QUANTILES)))
    return tuple(np.union1d(quantiles, np.linspace(data.min(), data.max(), EVEN_MARKS)).tolist())


class Rule(NamedTuple):
    """Where the nodes lie, on the scale that stretches the support over the whole line."""

    centre: float = 0.0
    spread: float = 1.0
    tolerance: float = ERROR_OF_ONE
    unit: float | Tensor = 1.0  # of the distance from a lone bound
    marks: tuple[float, ...] = ()  # rising points, which are dense where the data are

    @classmethod
    def for_tails(cls, *marks: Tensor | None) -> Rule:
        """The rule beyond a bound, where no value lies. Such values and bounds as are known give it a unit."""
        known = np.concatenate([[], *(value_of(x).ravel() for x in marks if x is not None and not x.unknown)])
        known = np.unique(known[np.isfinite(known)])
        return cls(unit=float(np.diff(np.quantile(known, [0.25, 0.75]))[0]) if known.size > 1 else 1.0)

    @classmethod
    def about(cls, observed: Tensor | None, lower: Tensor, upper: Tensor, shape: Shape | None) -> Rule:
        """The rule for a variable's values. Each repeats the error, so more of them need a finer tolerance."""
        count = np.prod(observed.shape if observed is not None else shape or 1)
        rule = cls(tolerance=min(ERROR_OF_ONE, ERROR_OF_ALL / count))
        if observed is None or observed.unknown:
            return rule
        data, ends = value_of(observed), [(end, sign) for end, sign in ((lower, 1), (upper, -1)) if not is_absent(end)]
        rule = rule._replace(marks=_marks(data[np.isfinite(data)]))
        with np.errstate(all="ignore"):
            if any(end.unknown for end, _ in ends):
                spread = np.nanstd(data) if len(ends) == 1 and np.isfinite(data).any() else 0
                return rule._replace(centre=ends[0][1] * float(np.log(spread or 1)))
            y = sum(sign * np.log(abs(value_of(as_tensor(data) - end))) for end, sign in ends) if ends else data
        y = np.asarray(y)[np.isfinite(y)]
        if not y.size:
            return rule
        low, centre, high = np.quantile(y, [0.1, 0.5, 0.9])
        return rule._replace(centre=float(centre), spread=float(high - low) / 2 or 1.0)

    def nodes(self, lower: Tensor, upper: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
        """The nodes and the logarithms of their weights, along a new first axis."""
        unbounded = is_absent(lower) and is_absent(upper)
        reach = REACH_ON_LINE if unbounded else np.arcsinh((REACH + abs(self.centre)) / self.spread)
        t = reach * np.linspace(-1, 1, NODES).reshape(-1, *[1] * ndim)
        log_weight = np.log(np.cosh(t) * self.spread * (t[1] - t[0]))
        if unbounded:
            standard, log_slope = onto_interval(np.sinh(t), -np.inf, np.inf, stretch=True)
            return as_tensor(self.centre + self.spread * standard), as_tensor(log_weight + log_slope)
        # The bounds may be random, so the nodes are laid on a standard interval, which is then moved and scaled.
        y = self.centre + self.spread * np.sinh(t)
        if is_absent(upper):
            standard, log_slope = onto_interval(y, 0, np.inf)
            x, log_slope = lower + self.unit * standard, log_slope + math.log(self.unit)
        elif is_absent(lower):
            standard, log_slope = onto_interval(y, -np.inf, 0)
            x, log_slope = upper + self.unit * standard, log_slope + math.log(self.unit)
        else:
            standard, log_slope = onto_interval(y, 0, 1)
            x = lower + (upper - lower) * standard
            log_slope = math.log(upper - lower) + log_slope
        return x, WHERE((lower < x) & (x < upper), log_weight + log_slope, -np.inf)

    def _pieces(self, lower: Tensor, upper: Tensor, bulk: Bulk | None, ndim: int) -> list[tuple[Tensor, Tensor]]:
        """Nodes crowd at the ends of a rule. So two rules meet in the bulk, which may be far from any bound."""
        if bulk is None:
            return [self.nodes(lower, upper, ndim)]
        middle, spread = bulk
        margin = spread if is_absent(lower) or is_absent(upper) else math.minimum(spread, (upper - lower) / 2)
        middle = middle if is_absent(lower) else as_tensor(math.maximum(middle, lower + margin))
        middle = middle if is_absent(upper) else as_tensor(math.minimum(middle, upper - margin))
        rule = Rule(unit=spread)
        return [rule.nodes(lower, middle, ndim), rule.nodes(middle, upper, ndim)]

    def integrate(
        self,
        log_density: Callable[[Tensor], Tensor],
        lower: Tensor,
        upper: Tensor,
        shape: Shape,
        bulk: Bulk | None = None,
    ) -> tuple[Tensor, tuple[Tensor, str]]:
        """The logarithm of the integral, and the doubt about it."""
        pieces = [log_density(x) + log_weight for x, log_weight in self._pieces(lower, upper, bulk, len(shape))]
        pieces = [WHERE(terms > -1e100, terms, -np.inf) for terms in pieces]  # an undefined density counts as zero

        def total(step: int) -> Tensor:
            sums = [Reduce.make(("logsumexp", 0, False), terms[::step]) for terms in pieces]
            return as_tensor(reduce(math.logaddexp, sums))

        whole, half = total(1), total(2)
        warning = (
            "its normaliser has no formula, and numerical integration did not settle at some of the draws. The density "
            "may be improper, narrow or discontinuous there: rescale it, or state its support with lower= and upper="
        )
        agrees = abs(whole - half - np.log(2)) <= self.tolerance
        has_decayed = math.maximum(pieces[0][0], pieces[-1][-1]) - whole <= np.log(self.tolerance / NODES)
        is_settled = agrees & has_decayed
        if len(self.marks) > 1 and np.prod(shape) == 1:  # with parameters for each row, no peak gathers the data
            is_settled &= self._log_steps(log_density, lower, upper, len(shape)) <= whole + ERROR_OF_ONE
        return whole, (is_settled, warning)

    def _log_steps(self, log_density: Callable[[Tensor], Tensor], lower: Tensor, upper: Tensor, ndim: int) -> Tensor:
        """The area of steps between the marks, each as high as its lower end, which the integral should exceed."""
        marks = np.reshape(self.marks, (-1, *[1] * ndim))
        heights = log_density(x := as_tensor(marks))
        heights = WHERE((lower < x) & (x < upper) & (abs(heights) < 1e100), heights, -np.inf)
        areas = math.minimum(heights[:-1], heights[1:]) + np.log(np.diff(marks, axis=0))
        return Reduce.make(("logsumexp", 0, False), areas)
