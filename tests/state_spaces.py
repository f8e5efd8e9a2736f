"""Exact answers for sequences, in NumPy and SciPy alone, and the assertion that draws agree with one."""

import numpy as np
from scipy import linalg, stats

from ppl.results import diagnose


def gaussian_path(first_cov, move, noise_cov, drifts):
    """The mean and covariance of a whole path, in which x[t] = move @ x[t - 1] + drifts[t] + noise."""
    length = len(drifts)
    spread = np.linalg.inv(np.eye(np.size(drifts)) - np.kron(np.eye(length, k=-1), move))
    return spread @ np.ravel(drifts), spread @ linalg.block_diag(first_cov, *[noise_cov] * (length - 1)) @ spread.T


def conditioned(mean, cov, design, noise_cov, y):
    """The mean, the standard deviations and the log evidence, given y = design @ x + noise. NaN is missing."""
    seen = ~np.isnan(np.ravel(y))
    design, y = design[seen], np.ravel(y)[seen]
    marginal = design @ cov @ design.T + noise_cov[np.ix_(seen, seen)]
    gain = cov @ design.T @ np.linalg.inv(marginal)
    variance = np.diag(cov - gain @ design @ cov).clip(0)
    return (
        mean + gain @ (y - design @ mean),
        np.sqrt(variance),
        stats.multivariate_normal(design @ mean, marginal).logpdf(y),
    )


def forward_backward(first, moves, likelihoods):
    """The probability of each state at each time given all the data, and the log evidence."""
    forward, backward = first * likelihoods, np.ones_like(likelihoods)
    for t in range(1, len(likelihoods)):
        forward[t] = forward[t - 1] @ moves * likelihoods[t]
        backward[-t - 1] = moves @ (likelihoods[-t] * backward[-t])
    return forward * backward / forward[-1].sum(), np.log(forward[-1].sum())


def moments(values, probabilities):
    mean = probabilities @ values
    return mean, np.sqrt(probabilities @ values**2 - mean**2)


def assert_moments(draws, mean, sd):
    """Means and variances lie within 4.5 Monte Carlo errors, and those errors are small enough to mean something."""
    scores = (draws.reshape(*draws.shape[:2], -1) - np.ravel(mean)) / np.ravel(sd)
    for statistic in (scores, scores**2 - 1):
        ess = diagnose(statistic).ess_bulk
        errors = np.abs(statistic.mean(axis=(0, 1))) / (statistic.std(axis=(0, 1)) / np.sqrt(ess))
        assert errors.max() < 4.5, f"element {errors.argmax()} is {errors.max():.1f} standard errors out"
        assert ess.min() > 200
