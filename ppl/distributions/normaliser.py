"""The integral of a density as an expression of its parameters, so that it follows them as they are sampled.

Where algebra finds no formula, the rule is the double-exponential one of Takahasi and Mori (1974). Its nodes are
fixed, which keeps it smooth in the parameters, and every other node makes a second rule to check it by.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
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

NODES = 257
REACH = 60  # of the nodes, in the logarithm of their distance from a bound


def family_of(kernel: Expr, x: Expr, lower: Expr, upper: Expr) -> Family | None:
    """The family of a log density, with the density's own normaliser, if that is right wherever there is one."""
    try:
        terms = expand(kernel, frozenset([x]))
        family = recognise(x, terms, lower, upper)
    except Declined:
        return None
    if family.name.startswith("Truncated") and family.name != "TruncatedExponential":
        # Bounds can make a density proper whose whole family is not, such as exp(x**2) on (0, 1).
        needed = [-terms[x**2]] if family.name == "TruncatedNormal" else family.parameters[:2]
        if not all(interval(parameter).positive for parameter in needed):
            return None
    if not family.name.endswith("Normal"):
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


class Rule(NamedTuple):
    """Where the nodes lie, on the scale that stretches the support over the whole line."""

    centre: float = 0.0
    spread: float = 1.0
    tolerance: float = 1e-3

    @classmethod
    def about(cls, observed: Tensor | None, lower: Tensor, upper: Tensor, shape: Shape | None) -> Rule:
        """The rule for a variable's values. Each repeats the error, so more of them need a finer tolerance."""
        rule = cls(tolerance=min(1e-3, 0.1 / np.prod(observed.shape if observed is not None else shape or 1)))
        if observed is None or observed.unknown:
            return rule
        data, ends = value_of(observed), [(end, sign) for end, sign in ((lower, 1), (upper, -1)) if not is_absent(end)]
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
        t = np.linspace(-1, 1, NODES) * (4 if unbounded else np.arcsinh((REACH + abs(self.centre)) / self.spread))
        t = t.reshape(-1, *[1] * ndim)
        y, log_weight = np.sinh(t), np.log(np.cosh(t) * self.spread * (t[1] - t[0]))
        if unbounded:
            return as_tensor(self.centre + self.spread * np.sinh(y)), as_tensor(log_weight + np.log(np.cosh(y)))
        y = self.centre + self.spread * y
        if is_absent(upper):
            x, log_slope = lower + np.exp(y), y
        elif is_absent(lower):
            x, log_slope = upper - np.exp(-y), -y
        else:
            x = lower + (upper - lower) * math.sigmoid(y)
            log_slope = math.log(upper - lower) - math.softplus(y) - math.softplus(-y)
        return x, WHERE((lower < x) & (x < upper), log_weight + log_slope, -np.inf)

    def integrate(
        self, log_density: Callable[[Tensor], Tensor], lower: Tensor, upper: Tensor, shape: Shape
    ) -> tuple[Tensor, tuple[Tensor, str]]:
        """The logarithm of the integral, and the doubt about it."""
        x, log_weight = self.nodes(lower, upper, len(shape))
        terms = log_density(x) + log_weight
        terms = WHERE(terms > -1e100, terms, -np.inf)  # so that an undefined density counts as zero
        whole, half = (Reduce.make(("logsumexp", 0, False), part) for part in (terms, terms[::2]))
        warning = (
            "its normaliser has no formula, and numerical integration did not settle at some of the draws. The density "
            "may be improper, narrow or discontinuous there: rescale it, or state its support with lower= and upper="
        )
        agrees = abs(whole - half - np.log(2)) <= self.tolerance
        has_decayed = math.maximum(terms[0], terms[-1]) - whole <= np.log(self.tolerance / NODES)
        return whole, (agrees & has_decayed, warning)
