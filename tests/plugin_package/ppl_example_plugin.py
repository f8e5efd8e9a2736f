"""A distribution and a strategy for ppl, written with its public names alone."""

import numpy as np
from sympy import log, loggamma

import ppl
from ppl.domains import positive


class Nakagami(ppl.Distribution):
    """The root of a gamma variate with shape `m` and mean `omega`."""

    parameters = {"m": positive, "omega": positive}
    support = positive

    @staticmethod
    def log_density(x, m, omega):
        return log(2) + m * log(m / omega) - loggamma(m) + (2 * m - 1) * log(x) - m * x**2 / omega


class EllipticalSlice(ppl.Strategy):
    """Murray, Adams and MacKay (2010), "Elliptical slice sampling"."""

    name = "elliptical"

    def bid(self, block):
        if not isinstance(block.distribution, ppl.Normal):
            return ppl.Refusal(f"needs one variable with a normal prior, which {block} is not")
        return ppl.Bid(ppl.Rank.GRADIENT - 5, "its prior is normal, so it can move along an ellipse")

    def step(self, state, rng):
        mu, sigma = state.parameters
        here, there = state.value - mu, sigma * rng.standard_normal(state.value.shape)
        level = state.log_likelihood(state.value) - rng.exponential()
        angle = rng.uniform(0, 2 * np.pi)
        low, high = angle - 2 * np.pi, angle
        for _ in range(200):  # by then the bracket has shrunk to the present value
            proposed = mu + here * np.cos(angle) + there * np.sin(angle)
            if state.log_likelihood(proposed) > level:
                return proposed
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
        return state.value
