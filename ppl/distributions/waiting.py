"""Waiting times: the exponential, the gamma family, and their relatives."""

from __future__ import annotations

from typing import Any

from sympy import Expr, log, oo, sqrt

from ppl.algebra import noise
from ppl.algebra.functions import LOG_2PI, Less, Log1mExp, LogAddExp, LogGamma, LogNdtr, Where
from ppl.distributions.arguments import checked, chosen, variance_from
from ppl.distributions.base import Distribution
from ppl.distributions.domains import Condition, nonnegative, positive
from ppl.distributions.positive import from_log
from ppl.distributions.tails import log_event_by, log_gamma_above, log_gamma_below
from ppl.language.tensor import Tensor


class Exponential(Distribution):
    """Waiting time between events that occur at rate `lam`, or once in `scale` on average."""

    parameters = {"lam": positive}
    support = nonnegative

    @staticmethod
    def arguments(lam: Any = None, *, scale: Any = None) -> tuple[Any, ...]:
        way = chosen({"lam": lam, "scale": scale}, "lam", "scale", "")
        return (1 / checked(scale, "scale") if way == "scale" else lam if way else 1,)

    @staticmethod
    def log_density(x: Expr, lam: Expr) -> Expr:
        return log(lam) - lam * x

    @staticmethod
    def log_sf(x: Expr, lam: Expr) -> Expr:
        return -lam * x

    @staticmethod
    def variate(lam: Expr) -> Expr:
        return -log(noise.Uniform(0)) / lam


class Gamma(Distribution):
    """Waiting time for `alpha` events at rate `beta`; or give its mean `mu` and standard deviation `sigma`."""

    parameters = {"alpha": positive, "beta": positive}
    support = positive

    @staticmethod
    def arguments(alpha: Any = None, beta: Any = None, mu: Any = None, sigma: Any = None) -> tuple[Any, ...]:
        if chosen({"alpha": alpha, "beta": beta, "mu": mu, "sigma": sigma}, "alpha beta", "mu sigma") == "alpha beta":
            return alpha, beta
        rate = checked(mu, "mu") / variance_from(sigma)
        return mu * rate, rate

    @staticmethod
    def log_density(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        return alpha * log(beta) - LogGamma(alpha) + (alpha - 1) * log(x) - beta * x

    @staticmethod
    def log_cdf(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        return log_gamma_below(alpha, beta * x)

    @staticmethod
    def log_sf(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        return log_gamma_above(alpha, beta * x)

    @staticmethod
    def variate(alpha: Expr, beta: Expr) -> Expr:
        return from_log(noise.LogStandardGamma(0, alpha) - log(beta))


class ChiSquared(Gamma):
    """The sum of `nu` squared standard normals."""

    @staticmethod
    def arguments(nu: Any) -> tuple[Any, ...]:  # type: ignore[override]
        return checked(nu, "nu") / 2, 0.5


class InverseGamma(Distribution):
    """The reciprocal of a Gamma(`alpha`, `beta`); or give its mean `mu` and standard deviation `sigma`."""

    parameters = {"alpha": positive, "beta": positive}
    support = positive

    @staticmethod
    def arguments(alpha: Any = None, beta: Any = None, mu: Any = None, sigma: Any = None) -> tuple[Any, ...]:
        options = {"alpha": alpha, "beta": beta, "mu": mu, "sigma": sigma}
        if chosen(options, "alpha", "alpha beta", "mu sigma") != "mu sigma":
            return alpha, 1 if beta is None else beta
        ratio = checked(mu, "mu") ** 2 / checked(sigma, "sigma") ** 2
        return (2 + ratio) * sigma / abs(sigma), mu * (1 + ratio)

    @staticmethod
    def log_density(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        return alpha * log(beta) - LogGamma(alpha) - (alpha + 1) * log(x) - beta / x

    @staticmethod
    def log_cdf(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        return log_gamma_above(alpha, beta / x)

    @staticmethod
    def log_sf(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        return log_gamma_below(alpha, beta / x)

    @staticmethod
    def variate(alpha: Expr, beta: Expr) -> Expr:
        return from_log(log(beta) - noise.LogStandardGamma(0, alpha))


class Weibull(Distribution):
    """Time to failure under a hazard that is a power of age, with shape `alpha` and scale `beta`."""

    parameters = {"alpha": positive, "beta": positive}
    support = positive

    @staticmethod
    def log_density(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        return log(alpha) - alpha * log(beta) + (alpha - 1) * log(x) - (x / beta) ** alpha

    @staticmethod
    def log_cdf(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        return log_event_by(alpha * log(x / beta))

    @staticmethod
    def log_sf(x: Expr, alpha: Expr, beta: Expr) -> Expr:
        return -((x / beta) ** alpha)

    @staticmethod
    def variate(alpha: Expr, beta: Expr) -> Expr:
        return from_log(log(beta) + log(-log(noise.Uniform(0))) / alpha)


class Wald(Distribution):
    """The inverse Gaussian, a time of first passage: mean `mu`, shape `lam` or `phi = lam / mu`, and delay `alpha`."""

    parameters = {"mu": positive, "lam": positive, "alpha": nonnegative}
    support = positive

    @staticmethod
    def arguments(mu: Any = None, lam: Any = None, phi: Any = None, alpha: Any = 0) -> tuple[Any, ...]:
        chosen({"mu": mu, "lam": lam, "phi": phi}, "mu", "mu lam", "mu phi", "lam phi")
        if phi is None:
            return mu, 1 if lam is None else lam, alpha
        return (lam / checked(phi, "phi"), lam, alpha) if mu is None else (mu, mu * checked(phi, "phi"), alpha)

    @staticmethod
    def bounds(mu: Expr, lam: Expr, alpha: Expr) -> tuple[Expr, Expr]:
        return alpha, oo

    def membership(self, x: Tensor) -> list[Condition]:
        return [*super().membership(x), Condition(self.params[2] < x, x, "value", "values must lie above alpha")]

    @staticmethod
    def log_density(x: Expr, mu: Expr, lam: Expr, alpha: Expr) -> Expr:
        t = x - alpha
        return (log(lam) - LOG_2PI - 3 * log(t) - lam * ((t - mu) / mu) ** 2 / t) / 2

    @staticmethod
    def log_cdf(x: Expr, mu: Expr, lam: Expr, alpha: Expr) -> Expr:
        z, reflected = _passage(x - alpha, mu, lam)
        return LogAddExp(LogNdtr(z), reflected)

    @staticmethod
    def log_sf(x: Expr, mu: Expr, lam: Expr, alpha: Expr) -> Expr:
        z, reflected = _passage(x - alpha, mu, lam)
        return LogNdtr(-z) + Log1mExp(reflected - LogNdtr(-z))

    @staticmethod
    def variate(mu: Expr, lam: Expr, alpha: Expr) -> Expr:
        """Michael, Schucany and Haas (1976): choose between the two roots that give one chi-squared variate."""
        y = mu * noise.Normal(0) ** 2 / (2 * lam)
        root = 1 + y + sqrt(y * (y + 2))
        return alpha + mu * Where(Less(noise.Uniform(1) * (1 + root), root), 1 / root, root)


def _passage(t: Expr, mu: Expr, lam: Expr) -> tuple[Expr, Expr]:
    """How far past the barrier the drift has gone, and the log probability of having crossed it and come back."""
    return sqrt(lam / t) * (t / mu - 1), 2 * lam / mu + LogNdtr(-sqrt(lam / t) * (t / mu + 1))
