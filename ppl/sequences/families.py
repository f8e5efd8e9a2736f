"""Which particles descend from the same ones. Copies that a step hardly moves apart count as one, whatever the ESS."""

from __future__ import annotations

import numpy as np

MOST_FAMILIES = 256  # to begin with, which keeps them cheap to follow
FEW_FAMILIES = 10  # effective ones. Every filter comes down to so few in time; it is then seen if they still differ.
LEAST_SHRINKAGE = 50  # from particles to families, since the relatives of the last few updates are always alike
LEAST_INHERITED = 0.3  # of the squared error that so few particles would leave; families that have mixed leave far less


class Families:
    """Systematic resampling keeps the particles in order, so a family is a run of them."""

    def __init__(self, count: int) -> None:
        self.count, self.few = count, min(FEW_FAMILIES, count / LEAST_SHRINKAGE)
        self.bounds = self.first_bounds = np.linspace(0, count, min(count, MOST_FAMILIES) + 1).astype(np.int64)

    def descend(self, ancestors: np.ndarray) -> None:
        self.bounds = ancestors.searchsorted(self.bounds)

    def if_alike(self, states: np.ndarray, weights: np.ndarray) -> float | None:
        """Their effective number, if it is small and relatives are still alike. Once they are few, they start anew."""
        starts, weights = self.bounds[:-1][self.bounds[:-1] < self.bounds[1:]], weights[: self.count]
        masses = np.add.reduceat(weights, starts)
        effective = masses.sum() ** 2 / (masses @ masses)
        if effective >= self.few:
            return None
        self.bounds, shares = self.first_bounds, weights / masses.sum()
        inherited = max(_inherited_error(x[: self.count], shares, starts) for x in states)
        return float(effective) if inherited > LEAST_INHERITED / self.few else None


def _inherited_error(x: np.ndarray, shares: np.ndarray, starts: np.ndarray) -> float:
    """What the likeness of relatives adds to the squared error of the mean, as a share of the variance."""
    deviations = x - (shares * x).sum()
    terms = shares * deviations
    variance = (terms * deviations).sum()
    if np.ptp(x[shares > 0]) == 0 or not variance > 0:
        return 0.0
    return (np.square(np.add.reduceat(terms, starts)).sum() - np.square(terms).sum()) / variance
