"""Carry a population of draws into a rare region, and fit a proposal to it there.

The climb is subset simulation: Au and Beck (2001), "Estimation of small failure probabilities in high dimensions by
subset simulation". Its moves are the preconditioned Crank-Nicolson proposal of Cotter, Roberts, Stuart and White
(2013), "MCMC methods for functions". Points are columns, in coordinates where the whole distribution has unit spread.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ppl.numerics.t_mixture import TMixture, scatter, transform

SURVIVING = 0.25  # the share of the population that passes each level
MOST_LEVELS, MOST_MOVES, MOST_SPLITS = 200, 30, 5
Evaluate = Callable[[np.ndarray], np.ndarray]  # gives two rows: the log density, and the margin


def mean_and_factor(points: np.ndarray, widen: float = 1) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a Cholesky factor. Variances that differ from the median by no more than noise would are made equal.

    `widen` multiplies those that a region has squeezed: the tail away from its wall is far longer than a normal's.
    """
    (d, n), mean = points.shape, points.mean(axis=1)
    centred = points - mean[:, None]
    variances, axes = np.linalg.eigh(scatter(centred, centred) / n)
    typical, noise = np.median(variances), (1 + math.sqrt(3 * d / n)) ** 2
    alike = (typical / noise < variances) & (variances < typical * noise)
    if alike.any():
        variances[alike] = variances[alike].mean()
    variances = variances.clip(1e-12 * variances.max() + 1e-200) * np.where(variances < 0.5, widen, 1)
    return mean, np.linalg.cholesky((axes * variances) @ axes.T)


def raise_level(points: np.ndarray, evaluate: Evaluate, rng: np.random.Generator) -> tuple[np.ndarray, float] | None:
    """Draws given that the margin is at least zero, and roughly the log probability of that; None if out of reach."""
    n, level, log_probability, step, stalled = points.shape[1], -np.inf, 0.0, 0.7, 0
    state = np.vstack([evaluate(points), points])
    for _ in range(MOST_LEVELS):
        margins, guide = state[1], state[2:]
        if (higher := margins[margins > level]).size:
            level = min(max(np.sort(margins)[int(n * (1 - SURVIVING))], higher.min()), 0.0)
            survivors = np.flatnonzero(margins >= level)
            log_probability += math.log(len(survivors) / n)
            state = state.take(np.resize(rng.permutation(survivors), n), axis=1)
            guide = state[2:] if len(survivors) > n / 10 else guide  # a few survivors would give too narrow a shape
        elif (stalled := stalled + 1) > 10:
            return None
        step = _move(state, guide, level, step, 6 if level == 0 else 2, evaluate, rng)
        if level == 0:
            return state[2:], log_probability
    return None


def _move(
    state: np.ndarray,
    guide: np.ndarray,
    level: float,
    step: float,
    moves: int,
    evaluate: Evaluate,
    rng: np.random.Generator,
) -> float:
    """Move each point about so many times, above a level, by steps shaped like `guide`. Returns the step that suits."""
    (mean, factor), accepted = mean_and_factor(guide, widen=6), 0.0
    white = transform(np.linalg.inv(factor), state[2:] - mean[:, None])
    for _ in range(MOST_MOVES):
        steps = np.minimum(step * np.exp(0.7 * rng.standard_normal(white.shape[1])), 1)
        proposed = np.sqrt(1 - steps**2) * white + steps * rng.standard_normal(white.shape)
        points = mean[:, None] + transform(factor, proposed)
        new = np.vstack([evaluate(points), points])
        log_ratio = new[0] - state[0] + ((proposed**2).sum(axis=0) - (white**2).sum(axis=0)) / 2
        taken = (new[1] >= level) & (-rng.standard_exponential(len(steps)) < log_ratio)
        np.copyto(state, new, where=taken)
        np.copyto(white, proposed, where=taken)
        step = min(step * math.exp(2 * (taken.mean() - 0.35)), 2.0)
        if (accepted := accepted + taken.mean() * min(2 * step, 1)) > moves:
            break
    return step


def proposal(populations: list[tuple[np.ndarray, float]]) -> TMixture:
    """A mixture of t's, with a component for each cluster of each population, weighted by its log probability."""
    top = max(log_probability for _, log_probability in populations)
    clusters = [
        (math.exp(log_probability - top) * cluster.shape[1] / points.shape[1], *mean_and_factor(cluster, widen=2))
        for points, log_probability in populations
        if log_probability > top - 25
        for cluster in _clusters(points, MOST_SPLITS)
    ]
    shares, means, factors = map(np.array, zip(*clusters))
    weights = 0.8 * shares / shares.sum() + 0.2 / len(shares)  # the shares are only rough
    return TMixture(weights, means, factors, np.full(len(weights), 6.0 + 2 * (means.shape[1] // 8)))


def _clusters(points: np.ndarray, splits: int) -> list[np.ndarray]:
    """Halve the points by 2-means, again and again, and keep the splits that fit them clearly better."""
    (d, n), centred = points.shape, points - points.mean(axis=1, keepdims=True)
    least = 25 + 2 * d
    if not splits or n < 2 * least:
        return [points]
    side = np.linalg.eigh(scatter(centred, centred))[1][:, -1] @ centred > 0
    for _ in range(5):
        if not least <= side.sum() <= n - least:
            return [points]
        a, b = centred[:, side].mean(axis=1), centred[:, ~side].mean(axis=1)
        side = (a - b) @ centred > (a @ a - b @ b) / 2
    if not least <= side.sum() <= n - least:
        return [points]
    parts = _clusters(points[:, side], splits - 1) + _clusters(points[:, ~side], splits - 1)

    def cost(cluster: np.ndarray) -> float:
        size = cluster.shape[1]
        return size * (np.log(mean_and_factor(cluster)[1].diagonal()).sum() - math.log(size)) + 0.03 * n + 4 * d

    return parts if sum(map(cost, parts)) < cost(points) else [points]
