"""Carry a population of points along a path of densities: reweigh, resample and move, stage by stage.

This is the sampler of Del Moral, Doucet and Jasra (2006), "Sequential Monte Carlo samplers". Tempering and subset
simulation are two of its paths.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppl.numerics.weights import normalise, resample


@dataclass
class Population:
    """Points, as columns, each with the two numbers that give its density at every stage of a path."""

    points: np.ndarray
    log_reference: np.ndarray  # the density at which the path starts
    score: np.ndarray  # what the path raises: the log density of a target, or the margin of an event

    def __len__(self) -> int:
        return self.score.size

    def take(self, indices: np.ndarray) -> Population:
        return Population(self.points.take(indices, axis=1), self.log_reference[indices], self.score[indices])

    def accept(self, proposed: Population, log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Replace each point by its proposal, with the Metropolis-Hastings probability. Returns where it did."""
        accepted = -rng.standard_exponential(log_ratio.size) < log_ratio
        self.points = np.where(accepted, proposed.points, self.points)
        self.log_reference = np.where(accepted, proposed.log_reference, self.log_reference)
        self.score = np.where(accepted, proposed.score, self.score)
        return accepted


class Path(Protocol):
    """A sequence of densities, which may be chosen as the population goes."""

    def advance(self, population: Population, rng: np.random.Generator) -> np.ndarray | None:
        """Go on to the next density, and return the log of its ratio to the last at each point; or None at the end."""

    def move(self, population: Population, rng: np.random.Generator) -> None:
        """Move the points by steps that keep the present density."""


def carried_along(path: Path, population: Population, size: int, rng: np.random.Generator) -> tuple[Population, float]:
    """So many points at the end of a path, and the log of the last density's mass over that of the first."""
    log_mass = 0.0
    while (log_weights := path.advance(population, rng)) is not None:
        weights, log_mean = normalise(log_weights)
        log_mass += log_mean
        population = population.take(resample(weights, size, rng))
        path.move(population, rng)
    return population, log_mass


def step_correction(accepted: np.ndarray, wanted_rate: float) -> float:
    """The factor by which to lengthen a step, so that its rate of acceptance nears the wanted one."""
    return math.exp(2 * (accepted.mean() - wanted_rate))
