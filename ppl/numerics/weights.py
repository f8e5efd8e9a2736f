"""Judge, flatten and resample importance weights.

The test of the tail is from Vehtari, Simpson, Gelman, Yao and Gabry (2024), "Pareto smoothed importance sampling",
with the fit of Zhang and Stephens (2009), "A new and efficient estimation method for the generalized Pareto
distribution".
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppl.errors import Declined

FEWEST_EFFECTIVE = 50  # with fewer effective draws, neither the tail nor the error can be estimated
SMALL_SHIFT = 0.2  # of a standard error
HIGHEST_K = 0.7  # past this shape of the tail, no practical number of draws gives a reliable mean


@dataclass(frozen=True)
class Assessment:
    """Weights that sum to one, what they are worth, and the reason not to trust them if there is one."""

    weights: np.ndarray
    ess: float
    pareto_k: float
    log_evidence: float
    log_evidence_error: float
    problem: str | None
    bounded: bool  # no draw has enough weight to matter, so that a high `pareto_k` is harmless

    @property
    def largest_log_weight(self) -> float:
        """On the scale of the evidence."""
        return self.log_evidence + math.log(self.weights.max() * self.weights.size)


class Sums(NamedTuple):
    """All that the mean of some independent terms and its error need, so that the terms need not be kept."""

    draws: int = 0
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0  # in magnitude

    def plus(self, terms: np.ndarray, zeros: int = 0) -> Sums:
        return Sums(
            self.draws + terms.size + zeros,
            self.total + float(terms.sum()),
            self.squares + float(np.einsum("n,n", terms, terms)),
            max(self.largest, float(terms.max(initial=0)), -float(terms.min(initial=0))),
        )

    @property
    def effective_size(self) -> float:
        """Kish's effective sample size."""
        return self.total * self.total / self.squares if self.squares else 0.0

    @property
    def relative_error(self) -> float:
        """The standard error of the mean, as a share of the mean."""
        if self.draws < 2 or not self.effective_size > 0:
            return math.inf
        return math.sqrt(max(self.draws / self.effective_size - 1, 0) / (self.draws - 1))

    @property
    def largest_share(self) -> float:
        """How much of the sum of squares one term makes."""
        return self.largest * self.largest / self.squares if self.squares else 1.0


def normalise(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that sum to one, and the log of their mean before that."""
    top = float(log_weights.max())
    if not math.isfinite(top):
        cause = "has zero density" if top < 0 else "cannot be weighed, as a weight is infinite or not a number"
        raise Declined(f"the sample of {log_weights.size:,} proposed points {cause}")
    weights = np.exp(log_weights - top)
    total = weights.sum()
    weights /= total
    return weights, top + math.log(total / weights.size)


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / np.einsum("n,n", weights, weights))


def flattening_power(log_weights: np.ndarray, ess: float, most: float = 1.0) -> float:
    """Nearly the highest power of the weights, up to `most`, that leaves them this effective size."""
    shifted = log_weights[log_weights > -np.inf] - log_weights.max()
    if effective_size(np.exp(most * shifted)) >= ess:
        return most
    low, high = min(most, 0.1 / max(-float(shifted.min()), 1e-300)), most
    while high > 1.05 * low:  # bisects the logarithm, so it ends within 14 turns
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if effective_size(np.exp(middle * shifted)) >= ess else (low, middle)
    return low


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' tail: -inf if the largest are all equal, and inf if too few stand out to fit."""
    n = log_weights.size
    size = math.ceil(min(n / 5, 3 * math.sqrt(n)))
    if size < 5 or not math.isfinite(top := log_weights.max()):
        return math.inf
    largest = np.exp(np.sort(np.partition(log_weights, n - size - 1)[n - size - 1 :]) - top)
    excess = largest[1:] - largest[0]
    if largest[-5] > 1 - 1e-9:  # a ceiling that is reached again and again, but for rounding
        return -math.inf
    excess = excess[excess > 1e-290]
    size = excess.size
    if size < 5:
        return math.inf
    points = 30 + int(math.sqrt(size))
    grid = 1 / excess[-1] + (1 - np.sqrt(points / np.arange(0.5, points))) / (3 * excess[int(size / 4 + 0.5) - 1])
    grid = grid[grid != 0]
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    posterior, _ = normalise(size * (np.log(-grid / shapes) - shapes - 1))
    shape = np.log1p(-(posterior @ grid) * excess).mean()
    return float((size * shape + 10 * 0.5) / (size + 10))  # a weak prior: ten observations at 0.5


def assess(log_weights: np.ndarray) -> Assessment:
    """Judge the weights of independent draws. Raises `Declined` if none is positive."""
    n = log_weights.size
    weights, log_evidence = normalise(log_weights)
    sums = Sums().plus(weights)
    ess, k = sums.effective_size, pareto_k(log_weights)
    # The shape ignores the scale, so it can be high when the largest weights barely exceed the rest. A tail that
    # matters dominates the sum of squares; this one does not if no draw shifts a mean by much of its standard error.
    bounded = sums.largest * math.sqrt(ess) <= SMALL_SHIFT
    limit = min(HIGHEST_K, 1 - 1 / math.log10(max(n, 11)))  # lower for a small sample
    problem = None
    if ess < min(FEWEST_EFFECTIVE, n / 2):
        problem = f"the weights leave {ess:.1f} effective draws of {n:,}"
    elif k > limit and not bounded:
        problem = f"the weights have a heavy tail (Pareto k is {k:.2f}, above {limit:.2f})"
    return Assessment(weights, ess, k, log_evidence, sums.relative_error, problem, bounded)


def resample(weights: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: n indices in ascending order, so that copies are adjacent."""
    ends = np.cumsum(weights)
    ends /= ends[-1]  # exactly one from the last positive weight on, so that no later index is chosen
    ends *= n
    ends += rng.random()
    # Place j goes to the first index whose copies end after it, which is the number of those that end by then.
    return np.bincount(ends.astype(np.intp), minlength=n)[:n].cumsum()


def draw_states(log_probabilities: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    cdf = np.cumsum(np.exp(log_probabilities))
    return cdf.searchsorted(rng.random(count) * cdf[-1], side="right").clip(max=len(cdf) - 1)
