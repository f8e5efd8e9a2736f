"""Hand-traced targets and a small driver, for testing Markov transitions without a model."""

import numpy as np

from ppl.native.builder import Code
from ppl.native.kernel import Kernel
from ppl.native.variates import seed


class Chain:
    """`make(code, position, gradient)` gives a sampler, and `target(code, position, gradient)` emits a log density."""

    def __init__(self, make, target, size, stale=False, between=None):
        code = Code()
        self.position, gradient = code.buffer(size), code.buffer(size)
        self.sampler = make(code, self.position, gradient)
        draws, table = code.external(0), code.external(1)

        def density():
            return target(code, self.position, gradient)

        with code.loop(code.start, code.stop) as iteration:
            seed(code, iteration)
            if between:
                between(code, self.position)
            stats = self.sampler.emit(code, lambda: code.function(density), stale)
            with code.loop(size) as i:
                draws[iteration * size + i] = self.position[i]
            for k, value in enumerate(stats.values()):
                table[iteration * len(stats) + k] = value
        self.names, self.kernel = list(stats), Kernel(code)

    def run(self, start, draws, tune=None, key=1, cut=10**9, **adapting):
        """The draws and statistics after warm-up, from calls of at most `cut` iterations."""
        tune = self.sampler.default_tune if tune is None else tune
        self.work = work = self.kernel.workspace()
        self.position(work)[:] = start
        out, table = np.zeros((tune + draws, self.position.size)), np.zeros((tune + draws, len(self.names)))
        self.sampler.begin(work, tune)
        done = 0
        for mark in [*self.sampler.adaptation_times(tune), tune + draws]:
            for first in range(done, mark, cut):
                self.kernel(work, out, table, start=first, stop=min(first + cut, mark), key=key)
            done = mark
            if done <= tune:
                self.sampler.adapt(work, done, tune, **adapting)
        self.warm_up = dict(zip(self.names, table[:tune].T))
        return out[tune:], dict(zip(self.names, table[tune:].T))


def independent_normals(mean, sd):
    def target(code, x, gradient):
        centre, precision = code.array(np.array(mean, float)), code.array(np.array(sd, float) ** -2)

        def term(i):
            gradient[i] = slope = (centre[i] - x[i]) * precision[i]
            return 0.5 * slope * (x[i] - centre[i])

        return code.sum(0, x.size, term)

    return target


def correlated_normals(mean, covariance):
    def target(code, x, gradient):
        centre, precision = code.array(np.array(mean, float)), code.array(np.linalg.inv(covariance))

        def term(i):
            gradient[i] = slope = code.sum(0, x.size, lambda k: precision[i + k * x.size] * (centre[k] - x[k]))
            return 0.5 * slope * (x[i] - centre[i])

        return code.sum(0, x.size, term)

    return target


def z_score(values, exact, batches=50):
    """How many Monte Carlo errors, by batch means, the worst column's mean lies from its exact value."""
    means = np.mean(np.reshape(values[: len(values) // batches * batches], (batches, -1, *values.shape[1:])), axis=1)
    return np.max(np.abs(means.mean(axis=0) - exact) / (means.std(axis=0, ddof=1) / np.sqrt(batches) + 1e-300))


def normal_z_score(draws, mean, covariance):
    """The worst `z_score` among the means and variances of the whitened draws."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T).T
    return max(z_score(white, 0), z_score(white**2, 1))
