"""Continuous distributions on the whole line."""

from __future__ import annotations

from typing import Any

from sympy import Expr, log

from ppl.algebra import noise
from ppl.algebra.functions import LOG_2PI, LogNdtr
from ppl.distributions.base import Distribution
from ppl.distributions.domains import positive, real


class Normal(Distribution):
    """The bell curve, with mean `mu` and either standard deviation `sigma` or precision `tau`."""

    parameters = {"mu": real, "sigma": positive}
    support = real

    @staticmethod
    def arguments(mu: Any = 0, sigma: Any = None, tau: Any = None) -> tuple[Any, ...]:
        return mu, tau**-0.5 if tau is not None else 1 if sigma is None else sigma

    @staticmethod
    def log_density(x: Expr, mu: Expr, sigma: Expr) -> Expr:
        return -(((x - mu) / sigma) ** 2) / 2 - log(sigma) - LOG_2PI / 2

    @staticmethod
    def log_cdf(x: Expr, mu: Expr, sigma: Expr) -> Expr:
        return LogNdtr((x - mu) / sigma)

    @staticmethod
    def variate(mu: Expr, sigma: Expr) -> Expr:
        return mu + sigma * noise.Normal(0)
