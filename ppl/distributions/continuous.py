"""Continuous distributions on the whole line."""

from __future__ import annotations

from typing import Any

from sympy import Expr, S, atan, exp, log, pi

from ppl.algebra import noise
from ppl.algebra.functions import LOG_2PI, Less, Log1mExp, Log1p, LogNdtr, LogRising, Softplus, Where
from ppl.distributions.arguments import scale_from
from ppl.distributions.base import Distribution
from ppl.distributions.domains import positive, real
from ppl.distributions.tails import LOG_2, LOG_PI, log_event_by, log_student_outside


class Flat(Distribution):
    """The improper prior that is level on the whole line."""

    proper = normalised = False

    @staticmethod
    def log_density(x: Expr) -> Expr:
        return S.Zero


class Symmetric(Distribution):
    """A distribution that mirrors itself about its location, so that one tail gives the other."""

    location_scale = (0, 1)  # their positions among the parameters

    @classmethod
    def log_sf(cls, x: Expr, *parameters: Expr) -> Expr:
        mirrored = [-p if k == cls.location_scale[0] else p for k, p in enumerate(parameters)]
        return cls.log_cdf(-x, *mirrored)  # type: ignore[attr-defined]


def _from_outside(z: Expr, log_outside: Expr) -> Expr:
    """The log CDF of a symmetric Z, from log P(|Z| > |z|)."""
    return Where(Less(z, 0), log_outside - LOG_2, Log1mExp(log_outside - LOG_2))


class Normal(Symmetric):
    """The bell curve, with mean `mu` and either standard deviation `sigma` or precision `tau`."""

    parameters = {"mu": real, "sigma": positive}

    @staticmethod
    def arguments(mu: Any = 0, sigma: Any = None, tau: Any = None) -> tuple[Any, ...]:
        return mu, scale_from(sigma, tau)

    @staticmethod
    def log_density(x: Expr, mu: Expr, sigma: Expr) -> Expr:
        return -(((x - mu) / sigma) ** 2) / 2 - log(sigma) - LOG_2PI / 2

    @staticmethod
    def log_cdf(x: Expr, mu: Expr, sigma: Expr) -> Expr:
        return LogNdtr((x - mu) / sigma)

    @staticmethod
    def variate(mu: Expr, sigma: Expr) -> Expr:
        return mu + sigma * noise.Normal(0)


class StudentT(Symmetric):
    """A bell with heavy tails: `nu` degrees of freedom, location `mu`, and scale `sigma` or precision `lam`."""

    parameters = {"nu": positive, "mu": real, "sigma": positive}
    location_scale = (1, 2)

    @staticmethod
    def arguments(nu: Any, mu: Any = 0, sigma: Any = None, lam: Any = None) -> tuple[Any, ...]:
        return nu, mu, scale_from(sigma, lam, "lam")

    @staticmethod
    def log_density(x: Expr, nu: Expr, mu: Expr, sigma: Expr) -> Expr:
        constant = LogRising(nu / 2, S.Half) - (log(nu) + LOG_PI) / 2
        return constant - log(sigma) - (nu + 1) * Log1p(((x - mu) / sigma) ** 2 / nu) / 2

    @staticmethod
    def log_cdf(x: Expr, nu: Expr, mu: Expr, sigma: Expr) -> Expr:
        return _from_outside(x - mu, log_student_outside((x - mu) / sigma, nu))

    @staticmethod
    def variate(nu: Expr, mu: Expr, sigma: Expr) -> Expr:
        return mu + sigma * noise.Normal(0) * exp((log(nu / 2) - noise.LogStandardGamma(1, nu / 2)) / 2)


class Cauchy(Symmetric):
    """Tails so heavy that there is no mean, with location `alpha` and scale `beta`."""

    parameters = {"alpha": real, "beta": positive}

    @staticmethod
    def log_density(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        return -LOG_PI - log(beta) - Log1p(((x - alpha) / beta) ** 2)

    @staticmethod
    def log_cdf(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        z = (x - alpha) / beta
        outside = atan(1 / z) / pi
        return Where(Less(z, -1), log(-outside), Where(Less(1, z), Log1p(-outside), log(S.Half + atan(z) / pi)))

    @staticmethod
    def variate(alpha: Expr, beta: Expr) -> Expr:
        return alpha + beta * noise.Normal(0) / noise.Normal(1)


class Laplace(Symmetric):
    """Two exponential tails back to back, with location `mu` and scale `b`."""

    parameters = {"mu": real, "b": positive}

    @staticmethod
    def log_density(x: Expr, mu: Expr, b: Expr) -> Expr:
        return -abs(x - mu) / b - log(b) - LOG_2

    @staticmethod
    def log_cdf(x: Expr, mu: Expr, b: Expr) -> Expr:
        return Where(Less(x, mu), (x - mu) / b - LOG_2, Log1mExp((mu - x) / b - LOG_2))

    @staticmethod
    def variate(mu: Expr, b: Expr) -> Expr:
        return mu + b * log(noise.Uniform(0) / noise.Uniform(1))


class Logistic(Symmetric):
    """The distribution whose CDF is the sigmoid, with location `mu` and scale `s`."""

    parameters = {"mu": real, "s": positive}

    @staticmethod
    def arguments(mu: Any = 0, s: Any = 1) -> tuple[Any, ...]:
        return mu, s

    @staticmethod
    def log_density(x: Expr, mu: Expr, s: Expr) -> Expr:
        return (x - mu) / s - 2 * Softplus((x - mu) / s) - log(s)

    @staticmethod
    def log_cdf(x: Expr, mu: Expr, s: Expr) -> Expr:
        return -Softplus((mu - x) / s)

    @staticmethod
    def variate(mu: Expr, s: Expr) -> Expr:
        return mu + s * (log(noise.Uniform(0)) - Log1p(-noise.Uniform(0)))


class Gumbel(Distribution):
    """The limit of the largest of many values, with mode `mu` and scale `beta`."""

    parameters = {"mu": real, "beta": positive}

    @staticmethod
    def log_density(x: Expr, mu: Expr, beta: Expr) -> Expr:
        return (mu - x) / beta - exp((mu - x) / beta) - log(beta)

    @staticmethod
    def log_cdf(x: Expr, mu: Expr, beta: Expr) -> Expr:
        return -exp((mu - x) / beta)

    @staticmethod
    def log_sf(x: Expr, mu: Expr, beta: Expr) -> Expr:
        return log_event_by((mu - x) / beta)

    @staticmethod
    def variate(mu: Expr, beta: Expr) -> Expr:
        return mu - beta * log(-log(noise.Uniform(0)))
