"""Declare a model from a function, fit it, and hold its draws to known moments."""

import warnings

import numpy as np

import ppl
from ppl.results import diagnose

MOST_Z = 4.5


def declared(declare):
    with ppl.Model() as model:
        declare()
    return model


def fit(declare, method="auto", **options):
    """A fit that must give no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return ppl.infer(declared(declare), method, seed=1, cores=1, **options)


def methods(plan):
    return {name: step.method for step in plan for name in step.variables}


def assert_right(draws, mean, sd):
    """The mean and the variance are within Monte Carlo error, of at least 400 effective draws."""
    standard = (draws - np.asarray(mean)) / sd
    for moment in (standard, standard**2 - 1):
        error = np.minimum(diagnose(moment).mcse, moment.std(axis=(0, 1)) / 20)
        assert (np.abs(moment.mean(axis=(0, 1))) <= MOST_Z * error + 1e-9).all(), (
            draws.mean((0, 1)),
            draws.std((0, 1)),
        )


def assert_agree(one, other, names):
    for name in names:
        error = np.hypot(diagnose(one[name]).mcse, diagnose(other[name]).mcse)
        assert (np.abs(one[name].mean(axis=(0, 1)) - other[name].mean(axis=(0, 1))) <= MOST_Z * error).all(), name


def on_grid(log_density, *axes):
    """The mean and standard deviation along each axis of an even grid."""
    grid = np.meshgrid(*axes, indexing="ij")
    logs = log_density(*grid)
    weights = np.exp(logs - logs.max())
    means = [np.average(x, weights=weights) for x in grid]
    return [(m, np.sqrt(np.average((x - m) ** 2, weights=weights))) for x, m in zip(grid, means)]


def midpoints(low, high, count=4000):
    return low + (high - low) * (np.arange(count) + 0.5) / count
