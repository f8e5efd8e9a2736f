"""Continuous distributions between two bounds."""

from __future__ import annotations

import math
from typing import Any

from sympy import Expr, log, oo, sin, sqrt

from ppl.algebra import noise
from ppl.algebra.families import BELOW_ONE, SMALLEST, beta_variate, log_normal_mass, truncated_normal_quantile
from ppl.algebra.functions import (
    LOG_2PI,
    BesselI0e,
    Expm1,
    Floor,
    Less,
    Log1mExp,
    Log1p,
    Maximum,
    Minimum,
    Sigmoid,
    Where,
    log_beta,
)
from ppl.distributions.arguments import checked, chosen, scale_from, variance_from
from ppl.distributions.base import Distribution
from ppl.distributions.continuous import Normal
from ppl.distributions.domains import Condition, Domain, bound, nonnegative, positive, real
from ppl.distributions.tails import LOG_2, log_beta_below, log_event_by
from ppl.language.tensor import Tensor

fraction = Domain("strictly between 0 and 1", 0, 1, open=True)


class Uniform(Distribution):
    """Level between `lower` and `upper`."""

    parameters = {"lower": real, "upper": real}

    @staticmethod
    def arguments(lower: Any = 0, upper: Any = 1) -> tuple[Any, ...]:
        return lower, upper

    @staticmethod
    def bounds(lower: Expr, upper: Expr) -> tuple[Expr, Expr]:
        return lower, upper

    @staticmethod
    def log_density(x: Expr, lower: Expr, upper: Expr) -> Expr:
        return -log(upper - lower)

    @staticmethod
    def log_cdf(x: Expr, lower: Expr, upper: Expr) -> Expr:
        return log((x - lower) / (upper - lower))

    @staticmethod
    def log_sf(x: Expr, lower: Expr, upper: Expr) -> Expr:
        return log((upper - x) / (upper - lower))

    @staticmethod
    def variate(lower: Expr, upper: Expr) -> Expr:
        return lower + (upper - lower) * noise.Uniform(0)


def _standard(mu: Expr, sigma: Expr, *points: Expr) -> list[Expr]:
    return [point if point in (-oo, oo) else (point - mu) / sigma for point in points]


class TruncatedNormal(Distribution):
    """A Normal(`mu`, `sigma`) that is known to lie between `lower` and `upper`. Either may be left out."""

    parameters = {"mu": real, "sigma": positive, "lower": bound, "upper": bound}

    @staticmethod
    def arguments(
        mu: Any = 0, sigma: Any = None, *, tau: Any = None, lower: Any = None, upper: Any = None
    ) -> tuple[Any, ...]:
        return mu, scale_from(sigma, tau), -math.inf if lower is None else lower, math.inf if upper is None else upper

    @staticmethod
    def bounds(mu: Expr, sigma: Expr, lower: Expr, upper: Expr) -> tuple[Expr, Expr]:
        return lower, upper

    @staticmethod
    def log_density(x: Expr, mu: Expr, sigma: Expr, lower: Expr, upper: Expr) -> Expr:
        return Normal.log_density(x, mu, sigma) - log_normal_mass(*_standard(mu, sigma, lower, upper))

    @staticmethod
    def log_cdf(x: Expr, mu: Expr, sigma: Expr, lower: Expr, upper: Expr) -> Expr:
        a, z, b = _standard(mu, sigma, lower, x, upper)
        return log_normal_mass(a, z) - log_normal_mass(a, b)

    @staticmethod
    def log_sf(x: Expr, mu: Expr, sigma: Expr, lower: Expr, upper: Expr) -> Expr:
        return TruncatedNormal.log_cdf(-x, -mu, sigma, -upper, -lower)

    @staticmethod
    def quantile(u: Expr, mu: Expr, sigma: Expr, lower: Expr, upper: Expr) -> Expr:
        x = mu + sigma * truncated_normal_quantile(u, *_standard(mu, sigma, lower, upper))
        x = x if lower == -oo else Maximum(x, lower)
        return x if upper == oo else Minimum(x, upper)


class Beta(Distribution):
    """A proportion, by its shapes `alpha` and `beta`, or by its mean `mu` with `sigma` or `nu = alpha + beta`."""

    parameters = {"alpha": positive, "beta": positive}
    support = fraction

    @staticmethod
    def arguments(
        alpha: Any = None, beta: Any = None, mu: Any = None, sigma: Any = None, nu: Any = None
    ) -> tuple[Any, ...]:
        options = {"alpha": alpha, "beta": beta, "mu": mu, "sigma": sigma, "nu": nu}
        if chosen(options, "alpha beta", "mu sigma", "mu nu") == "alpha beta":
            return alpha, beta
        mu = checked(mu, "mu", fraction)
        if nu is None:
            nu = checked(mu * (1 - mu) / variance_from(sigma) - 1, "mu * (1 - mu) / sigma**2 - 1")
        return mu * checked(nu, "nu"), (1 - mu) * nu

    @staticmethod
    def log_density(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        return (alpha - 1) * log(x) + (beta - 1) * Log1p(-x) - log_beta(alpha, beta)

    @staticmethod
    def log_cdf(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        return log_beta_below(alpha, beta, x, 1 - x)

    @staticmethod
    def log_sf(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        return log_beta_below(beta, alpha, 1 - x, x)

    variate = staticmethod(beta_variate)


class Kumaraswamy(Distribution):
    """A proportion much like a Beta(`a`, `b`), but with an elementary CDF."""

    parameters = {"a": positive, "b": positive}
    support = fraction

    @staticmethod
    def log_density(x: Expr, a: Expr, b: Expr) -> Expr:
        return log(a) + log(b) + (a - 1) * log(x) + (b - 1) * Log1p(-(x**a))

    @staticmethod
    def log_cdf(x: Expr, a: Expr, b: Expr) -> Expr:
        return log_event_by(log(b) + Where(Less(a * log(x), -40), a * log(x), log(-Log1mExp(a * log(x)))))

    @staticmethod
    def log_sf(x: Expr, a: Expr, b: Expr) -> Expr:
        return b * Log1mExp(a * log(x))

    @staticmethod
    def variate(a: Expr, b: Expr) -> Expr:
        return Minimum(Maximum((-Expm1(log(noise.Uniform(0)) / b)) ** (1 / a), SMALLEST), BELOW_ONE)


class LogitNormal(Distribution):
    """A proportion whose log odds are normal, with mean `mu` and standard deviation `sigma` or precision `tau`."""

    parameters = {"mu": real, "sigma": positive}
    support = fraction
    arguments = staticmethod(Normal.arguments)

    @staticmethod
    def log_density(x: Expr, mu: Expr, sigma: Expr) -> Expr:
        return Normal.log_density(log(x) - Log1p(-x), mu, sigma) - log(x) - Log1p(-x)

    @staticmethod
    def log_cdf(x: Expr, mu: Expr, sigma: Expr) -> Expr:
        return Normal.log_cdf(log(x) - Log1p(-x), mu, sigma)

    @staticmethod
    def log_sf(x: Expr, mu: Expr, sigma: Expr) -> Expr:
        return Normal.log_sf(log(x) - Log1p(-x), mu, sigma)

    @staticmethod
    def variate(mu: Expr, sigma: Expr) -> Expr:
        return Minimum(Maximum(Sigmoid(Normal.variate(mu, sigma)), SMALLEST), BELOW_ONE)

    def free_location_and_scale(self) -> tuple[Tensor, Tensor]:
        return self.params[0], self.params[1]


class Triangular(Distribution):
    """A density that rises in a line from `lower` to its peak at `c`, and falls in a line to `upper`."""

    parameters = {"lower": real, "upper": real, "c": real}

    @staticmethod
    def arguments(lower: Any = 0, upper: Any = 1, c: Any = 0.5) -> tuple[Any, ...]:
        return lower, upper, c

    @staticmethod
    def bounds(lower: Expr, upper: Expr, c: Expr) -> tuple[Expr, Expr]:
        return lower, upper

    def validity(self) -> list[Condition]:
        lower, upper, c = self.params
        rule = "c to lie between lower and upper"
        return [*super().validity(), Condition(lower <= c, c, "c", rule), Condition(c <= upper, c, "c", rule)]

    @staticmethod
    def log_density(x: Expr, lower: Expr, upper: Expr, c: Expr) -> Expr:
        height = Where(Less(x, c), (x - lower) / (c - lower), Where(Less(c, x), (upper - x) / (upper - c), 1))
        return LOG_2 + log(height) - log(upper - lower)

    @staticmethod
    def log_cdf(x: Expr, lower: Expr, upper: Expr, c: Expr) -> Expr:
        below, above = (x - lower) ** 2 / (c - lower), (upper - x) ** 2 / (upper - c)
        return Where(Less(x, c), log(below / (upper - lower)), Log1p(-above / (upper - lower)))

    @staticmethod
    def log_sf(x: Expr, lower: Expr, upper: Expr, c: Expr) -> Expr:
        return Triangular.log_cdf(-x, -upper, -lower, -c)

    @staticmethod
    def quantile(u: Expr, lower: Expr, upper: Expr, c: Expr) -> Expr:
        width = upper - lower
        rising, falling = lower + sqrt(u * width * (c - lower)), upper - sqrt((1 - u) * width * (upper - c))
        return Where(Less(u * width, c - lower), rising, falling)


class VonMises(Distribution):
    """An angle from -pi to pi, about the direction `mu` with concentration `kappa`."""

    parameters = {"mu": real, "kappa": nonnegative}
    support = Domain("angles from -pi to pi", -math.pi, math.pi)

    @staticmethod
    def arguments(mu: Any = 0, kappa: Any = 1) -> tuple[Any, ...]:
        return mu, kappa

    @staticmethod
    def log_density(x: Expr, mu: Expr, kappa: Expr) -> Expr:
        return -2 * kappa * sin((x - mu) / 2) ** 2 - log(BesselI0e(kappa)) - LOG_2PI

    @staticmethod
    def variate(mu: Expr, kappa: Expr) -> Expr:
        angle = mu + noise.VonMises(0, kappa)
        return angle - math.tau * Floor(angle / math.tau + 0.5)
