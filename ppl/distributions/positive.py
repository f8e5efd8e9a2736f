"""Continuous distributions on a half-line."""

from __future__ import annotations

from typing import Any

from sympy import Expr, atan, erf, exp, log, oo, pi, sqrt

from ppl.algebra import noise
from ppl.algebra.families import SMALLEST
from ppl.algebra.functions import BesselI0e, Less, Log1mExp, Log1p, LogNdtr, Maximum, Minimum, Where
from ppl.distributions.arguments import chosen, scale_from
from ppl.distributions.base import Distribution
from ppl.distributions.continuous import Cauchy, Flat, Normal, StudentT
from ppl.distributions.domains import nonnegative, positive, real
from ppl.distributions.tails import LOG_2, log_student_outside
from ppl.language.tensor import Tensor


def from_log(log_x: Expr) -> Expr:
    """A draw stays inside the open support, where its logarithm is finite."""
    return Minimum(Maximum(exp(log_x), SMALLEST), 1 / SMALLEST)


class HalfFlat(Flat):
    """The improper prior that is level on the positive numbers."""

    support = positive


class HalfNormal(Distribution):
    """The size of a normal about zero, with scale `sigma` or precision `tau`."""

    parameters = {"sigma": positive}
    support = nonnegative

    @staticmethod
    def arguments(sigma: Any = None, tau: Any = None) -> tuple[Any, ...]:
        return (scale_from(sigma, tau),)

    @staticmethod
    def log_density(x: Expr, sigma: Expr) -> Expr:
        return LOG_2 + Normal.log_density(x, 0, sigma)

    @staticmethod
    def log_cdf(x: Expr, sigma: Expr) -> Expr:
        return Where(Less(x, sigma), log(erf(x / sigma * 0.5**0.5)), Log1mExp(HalfNormal.log_sf(x, sigma)))

    @staticmethod
    def log_sf(x: Expr, sigma: Expr) -> Expr:
        return LOG_2 + LogNdtr(-x / sigma)

    @staticmethod
    def variate(sigma: Expr) -> Expr:
        return sigma * abs(noise.Normal(0))


class HalfStudentT(Distribution):
    """The size of a Student's t about zero: `nu` degrees of freedom, and scale `sigma` or precision `lam`."""

    parameters = {"nu": positive, "sigma": positive}
    support = nonnegative

    @staticmethod
    def arguments(nu: Any, sigma: Any = None, lam: Any = None) -> tuple[Any, ...]:
        return nu, scale_from(sigma, lam, "lam")

    @staticmethod
    def log_density(x: Expr, nu: Expr, sigma: Expr) -> Expr:
        return LOG_2 + StudentT.log_density(x, nu, 0, sigma)

    @staticmethod
    def log_sf(x: Expr, nu: Expr, sigma: Expr) -> Expr:
        return log_student_outside(x / sigma, nu)

    @staticmethod
    def variate(nu: Expr, sigma: Expr) -> Expr:
        return abs(StudentT.variate(nu, 0, sigma))


class HalfCauchy(Distribution):
    """The size of a Cauchy about zero, with scale `beta`."""

    parameters = {"beta": positive}
    support = nonnegative

    @staticmethod
    def log_density(x: Expr, beta: Expr) -> Expr:
        return LOG_2 + Cauchy.log_density(x, 0, beta)

    @staticmethod
    def log_cdf(x: Expr, beta: Expr) -> Expr:
        return Where(Less(x, beta), log(2 * atan(x / beta) / pi), Log1p(-2 * atan(beta / x) / pi))

    @staticmethod
    def log_sf(x: Expr, beta: Expr) -> Expr:
        return HalfCauchy.log_cdf(beta, x)

    @staticmethod
    def variate(beta: Expr) -> Expr:
        return abs(Cauchy.variate(0, beta))


class LogNormal(Distribution):
    """A variable whose logarithm is normal, with mean `mu` and standard deviation `sigma` or precision `tau`."""

    parameters = {"mu": real, "sigma": positive}
    support = positive
    arguments = staticmethod(Normal.arguments)

    @staticmethod
    def log_density(x: Expr, mu: Expr, sigma: Expr) -> Expr:
        return Normal.log_density(log(x), mu, sigma) - log(x)

    @staticmethod
    def log_cdf(x: Expr, mu: Expr, sigma: Expr) -> Expr:
        return Normal.log_cdf(log(x), mu, sigma)

    @staticmethod
    def log_sf(x: Expr, mu: Expr, sigma: Expr) -> Expr:
        return Normal.log_sf(log(x), mu, sigma)

    @staticmethod
    def variate(mu: Expr, sigma: Expr) -> Expr:
        return from_log(Normal.variate(mu, sigma))

    def free_location_and_scale(self) -> tuple[Tensor, Tensor]:
        return self.params[0], self.params[1]


class Pareto(Distribution):
    """A power law above `m`, with tail index `alpha`."""

    parameters = {"alpha": positive, "m": positive}
    support = positive

    @staticmethod
    def bounds(alpha: Expr, m: Expr) -> tuple[Expr, Expr]:
        return m, oo

    @staticmethod
    def log_density(x: Expr, alpha: Expr, m: Expr) -> Expr:
        return log(alpha) + alpha * log(m) - (alpha + 1) * log(x)

    @staticmethod
    def log_sf(x: Expr, alpha: Expr, m: Expr) -> Expr:
        return -alpha * Log1p((x - m) / m)

    @staticmethod
    def variate(alpha: Expr, m: Expr) -> Expr:
        return m * from_log(-log(noise.Uniform(0)) / alpha)


class Rice(Distribution):
    """The length of a normal vector in the plane, with scale `sigma`, whose mean has length `nu = b * sigma`."""

    parameters = {"nu": nonnegative, "sigma": positive}
    support = positive

    @staticmethod
    def arguments(nu: Any = None, sigma: Any = None, b: Any = None) -> tuple[Any, ...]:
        sigma = 1 if sigma is None else sigma
        return nu if chosen({"nu": nu, "b": b}, "nu", "b") == "nu" else b * sigma, sigma

    @staticmethod
    def log_density(x: Expr, nu: Expr, sigma: Expr) -> Expr:
        return log(x) - 2 * log(sigma) - ((x - nu) / sigma) ** 2 / 2 + log(BesselI0e(x * nu / sigma**2))

    @staticmethod
    def variate(nu: Expr, sigma: Expr) -> Expr:
        return sqrt((nu + sigma * noise.Normal(0)) ** 2 + (sigma * noise.Normal(1)) ** 2)

    def _bulk(self) -> tuple[Tensor, Tensor]:
        nu, sigma = self.params
        return nu, sigma
