"""Carry a population of draws into a rare region, and fit a proposal to it there.

The climb is subset simulation: Au and Beck (2001), "Estimation of small failure probabilities in high dimensions by
subset simulation". Its moves are the preconditioned Crank-Nicolson proposal of Cotter, Roberts, Stuart and White
(2013), "MCMC methods for functions". Points are columns, in coordinates where the whole distribution has unit spread.

The moves of `tempering` and the EM of `mixture_fit` do not serve here: they learn a whole covariance, which a few
thousand points cannot give in hundreds of dimensions. `mean_and_factor` keeps only the directions that an event alters.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ppl.numerics.population import Population, carried_along, step_correction
from ppl.numerics.t_mixture import TMixture, scatter, transform

SURVIVING = 0.25  # the share of the population that passes each level
MOST_LEVELS = 200  # enough for a probability of 1e-120
MOST_STALLS = 10  # rounds of moves in which no point rises above the level, before the event counts as out of reach
MOST_SWEEPS = 30  # of the population at one level
MOVES, MOVES_AT_END = 2, 6  # accepted for each point; the last population must be well mixed, as it shapes the proposal
ACCEPTANCE = 0.35  # the rate at which the step is aimed
SQUEEZED = 0.5  # a variance below this has been cut by the wall of a region
MOST_SPLITS = 5  # halvings of a population, which give up to 32 clusters
FAINTEST_REGION = 25  # in log probability, below the likeliest; a fainter one gets no component
EVEN_SHARE = 0.2  # of the proposal's weight is spread evenly, since the clusters' own shares are only rough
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
    variances = variances.clip(1e-12 * variances.max() + 1e-200) * np.where(variances < SQUEEZED, widen, 1)
    return mean, np.linalg.cholesky((axes * variances) @ axes.T)


def draws_in_region(
    points: np.ndarray, evaluate: Evaluate, rng: np.random.Generator
) -> tuple[np.ndarray, float] | None:
    """Draws given that the margin is at least zero, and roughly the log probability of that; None if out of reach."""
    path = _RisingLevels(evaluate)
    population, log_probability = carried_along(path, path.at(points), points.shape[1], rng)
    return (population.points, log_probability) if path.level == 0 else None


class _RisingLevels:
    """The path whose densities are the reference, cut off where the margin, a point's `score`, is below a level."""

    def __init__(self, evaluate: Evaluate) -> None:
        self.evaluate = evaluate
        self.guide: np.ndarray | None = None  # points to shape the steps by, if a few survivors would be too narrow
        self.level = -math.inf
        self.step = 0.7  # 1 is a fresh draw from the guide's normal
        self.stages = self.stalls = 0

    def at(self, points: np.ndarray) -> Population:
        return Population(points, *self.evaluate(points))

    def advance(self, population: Population, rng: np.random.Generator) -> np.ndarray | None:
        margins, n = population.score, len(population)
        higher = margins[margins > self.level]
        self.stages += 1
        self.stalls += not higher.size
        if self.level == 0 or self.stages > MOST_LEVELS or self.stalls > MOST_STALLS:
            return None
        if higher.size:
            passed_by_some = np.sort(margins)[int(n * (1 - SURVIVING))]
            self.level = min(max(passed_by_some, higher.min()), 0.0)  # it rises even where most margins tie
        survives = margins >= self.level
        self.guide = None if survives.sum() > n / 10 else population.points
        return np.where(survives, 0.0, -np.inf)

    def move(self, population: Population, rng: np.random.Generator) -> None:
        mean, factor = mean_and_factor(population.points if self.guide is None else self.guide, widen=6)
        white = transform(np.linalg.inv(factor), population.points - mean[:, None])
        moves = 0.0
        for _ in range(MOST_SWEEPS):
            steps = np.minimum(self.step * np.exp(0.7 * rng.standard_normal(len(population))), 1)
            shifted = np.sqrt(1 - steps**2) * white + steps * rng.standard_normal(white.shape)
            proposed = self.at(mean[:, None] + transform(factor, shifted))
            log_hastings = ((shifted**2).sum(axis=0) - (white**2).sum(axis=0)) / 2
            log_ratio = proposed.log_reference - population.log_reference + log_hastings
            accepted = population.accept(proposed, np.where(proposed.score >= self.level, log_ratio, -np.inf), rng)
            np.copyto(white, shifted, where=accepted)
            self.step = min(self.step * step_correction(accepted, ACCEPTANCE), 2.0)
            moves += accepted.mean() * min(2 * self.step, 1)  # a short step counts as part of a move
            if moves > (MOVES_AT_END if self.level == 0 else MOVES):
                return


def clustered_proposal(populations: list[tuple[np.ndarray, float]]) -> TMixture:
    """A mixture of t's, with a component for each cluster of each population, weighted by its log probability."""
    top = max(log_probability for _, log_probability in populations)
    clusters = [
        (math.exp(log_probability - top) * cluster.shape[1] / points.shape[1], *mean_and_factor(cluster, widen=2))
        for points, log_probability in populations
        if log_probability > top - FAINTEST_REGION
        for cluster in _clusters(points, MOST_SPLITS)
    ]
    shares, means, factors = map(np.array, zip(*clusters))
    weights = (1 - EVEN_SHARE) * shares / shares.sum() + EVEN_SHARE / len(shares)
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
