"""One plug-in of each kind for ppl, written with its public names alone."""

import numpy as np
from sympy import log, loggamma

import ppl
from ppl.domains import positive, real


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


class Langevin(ppl.Sampler):
    """The Metropolis-adjusted Langevin algorithm, which learns its step and a scale for each coordinate."""

    name = "langevin"
    uses_gradient = True
    statistics = {"acceptance_rate": float, "step_size": float}
    best_acceptance = 0.574  # Roberts and Rosenthal (1998)

    def bid(self, block):
        return ppl.Bid(ppl.Rank.GRADIENT - 10, "it follows the gradient, a step at a time")

    def init(self, dimension):
        return {"log_step": -1.0, "mean": np.zeros(dimension), "variance": np.ones(dimension)}

    def transition(self, target, position, state, rng):
        step = np.exp(state["log_step"])
        scale = step * np.sqrt(state["variance"])
        before, gradient = target.log_density_and_gradient(position)
        momentum = rng.standard_normal(target.dimension)
        midway = momentum + scale * gradient / 2
        proposed = position + scale * midway
        after, gradient = target.log_density_and_gradient(proposed)
        final = midway + scale * gradient / 2
        chance = np.exp(min(after - before + (momentum @ momentum - final @ final) / 2, 0))
        return proposed if rng.random() < chance else position, {"acceptance_rate": chance, "step_size": step}

    def adapt(self, position, state, statistics, iteration, tune):
        rate = (iteration + 10) ** -0.6
        state["log_step"] += rate * (statistics["acceptance_rate"] - self.best_acceptance)
        state["mean"] += rate / 2 * (position - state["mean"])
        state["variance"] += rate / 2 * ((position - state["mean"]) ** 2 - state["variance"])


class MeanDirection(ppl.Rewrite):
    """A von Mises prior on the direction of von Mises data is conjugate: the weighted unit vectors add."""

    name = "direction"

    def apply(self, block):
        direction = block.variable
        if not isinstance(block.distribution, ppl.VonMises) or direction.shape:
            return ppl.Refusal(f"needs one angle with a von Mises prior, which {block} is not")
        pulls = [block.distribution.params]  # each is some angles, and their weights
        for child in block.children:
            if not isinstance(child.distribution, ppl.VonMises) or child.distribution.params[0] is not direction:
                return ppl.Refusal(f"{child} is not a von Mises about {direction}")
            pulls.append((child, child.distribution.params[1]))
        east = sum(ppl.math.sum(kappa * ppl.math.cos(angle)) for angle, kappa in pulls)
        north = sum(ppl.math.sum(kappa * ppl.math.sin(angle)) for angle, kappa in pulls)
        length = ppl.math.sqrt(east**2 + north**2)
        mode = 2 * np.arctan(north / (length + east))
        reason = f"{direction} | rest ~ VonMises, about the resultant"
        return self.conditional(block, ppl.VonMises.dist(mode, length), reason, at=mode)


class SumBelowOne(ppl.Transform):
    """Positive numbers whose sum is below one, as the coefficients of a stationary GARCH process are."""

    lower, upper = 0, 1

    def constrain(self, u):
        return ppl.math.exp(u + self._log_spare(u))

    def unconstrain(self, x):
        return ppl.math.log(x) - ppl.math.log1p(-x.sum(-1, keepdims=True))

    def log_jacobian(self, u):
        return u.sum(-1, keepdims=True) + (u.shape[-1] + 1) * self._log_spare(u)

    def contains(self, x):
        return (x > 0) & (x.sum(-1, keepdims=True) < 1)

    def _log_spare(self, u):
        return -ppl.math.softplus(ppl.math.logsumexp(u, -1, keepdims=True))


class LogisticNormal(ppl.MultivariateDistribution):
    """The softmax of independent normals about `mu`, each of deviation `sigma` (Aitchison and Shen 1980)."""

    parameters = {"mu": real, "sigma": positive}
    signature = "(k),()->(k)"
    transform = ppl.distributions.transforms.simplex

    @staticmethod
    def log_density(x, mu, sigma):
        k, residuals = x.shape[-1], ppl.math.log(x) - mu
        squares = ((residuals - residuals.mean(-1, keepdims=True)) ** 2).sum(-1)
        log_normaliser = (k - 1) * ppl.math.log(sigma * np.sqrt(2 * np.pi)) + np.log(k) / 2
        return -squares / (2 * sigma**2) - log_normaliser - ppl.math.log(x).sum(-1)

    @staticmethod
    def generate(draw, mu, sigma):
        return ppl.math.softmax(draw(ppl.Normal.dist(mu, sigma[..., None])), axis=-1)
