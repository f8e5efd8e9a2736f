"""Primitive random variates as sympy functions, so that a draw is a formula like any other.

The first argument is a whole number that tells the variates of one formula apart: equal expressions are the same
draw, made once for each row.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ppl.algebra.functions import Function


class Noise(Function):
    """Subclasses give `numpy(rng, shape, *parameters)`."""

    is_number = False

    @classmethod
    def eval(cls, *args: Any) -> None:
        return None


class Uniform(Noise):
    """Uniform on (0, 1), never at either end."""

    numpy = staticmethod(lambda rng, shape: (rng.integers(2**52, size=shape) + 0.5) / 2**52)


class Normal(Noise):
    numpy = staticmethod(lambda rng, shape: rng.standard_normal(shape))


class LogStandardGamma(Noise):
    """The logarithm of a Gamma(a, 1) variate, which stays finite for the smallest `a`."""

    numpy = staticmethod(
        lambda rng, shape, a: np.log(rng.standard_gamma(np.abs(a) + 1, shape)) - rng.standard_exponential(shape) / a
    )


class Poisson(Noise):
    @staticmethod
    def numpy(rng: np.random.Generator, shape: tuple[int, ...], mu: Any) -> Any:
        small = (mu >= 0) & (mu < 1e18)
        return np.where(small, rng.poisson(np.where(small, mu, 0), shape), np.where(mu >= 0, mu, np.nan))


class Binomial(Noise):
    @staticmethod
    def numpy(rng: np.random.Generator, shape: tuple[int, ...], n: Any, p: Any) -> Any:
        valid = (n >= 0) & (n < 9e18) & (p >= 0) & (p <= 1)
        return np.where(valid, rng.binomial(np.where(valid, n, 0).astype(int), np.where(valid, p, 0), shape), np.nan)


class HyperGeometric(Noise):
    """`HyperGeometric(key, good, bad, taken)`."""

    numpy = staticmethod(lambda rng, shape, *counts: 1.0 * rng.hypergeometric(*(np.int64(c) for c in counts), shape))


class VonMises(Noise):
    """`VonMises(key, kappa)`, about zero."""

    numpy = staticmethod(lambda rng, shape, kappa: rng.vonmises(0, np.abs(kappa), shape))
