"""Sequential Monte Carlo along the path reference^(1 - t) target^t, from t = 0 to 1.

Each step in t is as long as the effective sample size allows. The particles then move by Metropolis-Hastings, with
draws from a mixture fitted to them, which carry mass between modes, and with random walks in the shapes of its
components. A particle's `score` is the log density of the target.

A pilot run chooses the steps and fits the mixtures, and a second run uses them. Particles that are moved by a mixture
fitted to themselves overstate the evidence, in a dozen dimensions by as much as its standard error.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ppl.errors import Declined, Unbounded
from ppl.numerics.mixture_fit import defensive_mixture, improve
from ppl.numerics.modes.newton import UNBOUNDED, LogDensity
from ppl.numerics.population import Population, carried_along, step_correction
from ppl.numerics.t_mixture import TMixture
from ppl.numerics.weights import flattening_power, normalise

MOST_STAGES = 400  # each gains about a nat, so a path that needs more is running away
MOST_PILOTS = 3000  # particles in the pilot run; more would hardly improve its mixtures
KEPT = 0.6  # the share of the effective sample size that a stage keeps
MOST_STARTS = 200  # draws from the reference for each particle, in the search for points of positive density
WALK_ACCEPTANCE = 0.25  # near the best rate for a random walk in many dimensions
STALE, STALE_AT_END = 0.1, 0.01  # the share of particles that may be left where they were; later stages move them again
DRIFT_ERRORS, LEAST_DRIFT = 6, 0.1  # a drift of the mean log density is real past so many standard errors, plus this


class Reference(Protocol):
    """A normalised distribution that is positive wherever the target is."""

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray: ...

    def log_density(self, points: np.ndarray) -> np.ndarray: ...


class Temperature(NamedTuple):
    power: float
    mixture: TMixture  # fitted to the density at that power


def temper(
    log_density: LogDensity, reference: Reference, particles: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Equally weighted points, with any copies adjacent and otherwise in random order, and the log evidence."""
    with np.errstate(over="ignore", invalid="ignore"):  # far points overflow, and are then rejected
        pilot, pilots = _PilotPath(log_density, reference), min(particles, MOST_PILOTS)
        carried_along(pilot, pilot.start(pilots, rng)[0], pilots, rng)
        path = _FixedPath(log_density, reference, pilot.stages)
        population, log_share = path.start(particles, rng)
        population, log_mass = carried_along(path, population, particles, rng)
        return _shuffled(population.points, rng), log_share + log_mass


class _TemperedPath:
    """The start and the moves, which both runs share. `stages` are those reached so far."""

    def __init__(self, log_density: LogDensity, reference: Reference) -> None:
        self.log_density, self.reference = log_density, reference
        self.stages: list[Temperature] = []

    @property
    def power(self) -> float:
        return self.stages[-1].power if self.stages else 0.0

    def at(self, points: np.ndarray) -> Population:
        log_reference = np.array(self.reference.log_density(points))
        valid = np.isfinite(log_reference) & np.isfinite(points).all(axis=0)
        return Population(points, np.where(valid, log_reference, 0), np.where(valid, self.log_density(points), -np.inf))

    def tempered(self, population: Population, power: float | None = None) -> np.ndarray:
        power = self.power if power is None else power
        return (1 - power) * population.log_reference + power * population.score

    def start(self, particles: int, rng: np.random.Generator) -> tuple[Population, float]:
        """Draws from the reference that have positive density, and the log of their share of all that were drawn."""
        found, count, drawn = [], 0, 0
        while count < particles / 2 and drawn < MOST_STARTS * particles:
            population = self.at(self.reference.draw(particles, rng))
            found.append(population.points[:, population.score > -np.inf])
            count += found[-1].shape[1]
            drawn += particles
        if count < 4 * (len(population.points) + 1):  # too few to give a covariance
            raise Declined(f"only {count} of {drawn:,} starting points have positive density")
        if count < drawn:
            population = self.at(np.concatenate(found, axis=1))
        return population, math.log(count / drawn)

    def move(self, population: Population, rng: np.random.Generator) -> None:
        """Move until nearly every particle has been drawn afresh, or has walked as far as a fresh draw would be."""
        power, mixture = self.stages[-1]
        d, n = population.points.shape
        steps = replace(mixture, means=np.zeros_like(mixture.means))  # symmetric, and the same wherever a particle is
        scale = 2 / math.sqrt(d)
        travelled = np.zeros(n)  # in fresh draws
        stale, sweeps = (STALE_AT_END, 60 + 10 * d) if power == 1 else (STALE, 15 + 3 * d)
        log_proposal = mixture.log_density(population.points)
        for _ in range(sweeps):
            fresh = self.at(mixture.draw(n, rng))
            log_fresh = mixture.log_density(fresh.points)
            log_ratio = self.tempered(fresh) - self.tempered(population) + log_proposal - log_fresh
            jumped = population.accept(fresh, log_ratio, rng)
            log_proposal = np.where(jumped, log_fresh, log_proposal)
            travelled += jumped
            if jumped.mean() < 0.5:  # the mixture fits poorly, so the particles walk as well
                near = self.at(population.points + scale * steps.draw(n, rng))
                walked = population.accept(near, self.tempered(near) - self.tempered(population), rng)
                log_proposal = mixture.log_density(population.points)
                travelled += walked * min(scale**2 / 4, 0.25)
                scale *= step_correction(walked, WALK_ACCEPTANCE)
            if (travelled < 1).mean() <= stale:
                return
        if power == 1 and (travelled < 1).mean() > 0.5:
            raise Declined(f"most particles had hardly moved after {sweeps} Metropolis sweeps")


class _PilotPath(_TemperedPath):
    """Chooses each power, and fits a mixture there. Its particles are not kept, so it ends without the last move."""

    def advance(self, population: Population, rng: np.random.Generator) -> np.ndarray | None:
        if len(self.stages) == MOST_STAGES:
            raise Unbounded(UNBOUNDED)
        log_ratios, remaining = population.score - population.log_reference, 1 - self.power
        step = flattening_power(log_ratios, KEPT * len(population), remaining)
        power = 1.0 if step == remaining else self.power + step
        weights, _ = normalise(step * log_ratios)
        if self.stages:
            mixture = self.stages[-1].mixture
        else:
            mixture = _first_mixture(self.reference, population.points[:, weights > 1e-3 / weights.size])
        mixture = improve(mixture, population.points, weights, self.tempered(population, power), rng, additions=2)
        self.stages.append(Temperature(power, mixture))
        return None if power == 1 else step * log_ratios


class _FixedPath(_TemperedPath):
    """Follows the stages that a pilot chose, and checks that the particles keep up."""

    def __init__(self, log_density: LogDensity, reference: Reference, planned: list[Temperature]) -> None:
        super().__init__(log_density, reference)
        self.planned = planned

    def advance(self, population: Population, rng: np.random.Generator) -> np.ndarray | None:
        if (reached := self.power) == 1:
            return None
        self.stages.append(self.planned[len(self.stages)])
        return (self.power - reached) * (population.score - population.log_reference)

    def move(self, population: Population, rng: np.random.Generator) -> None:
        tempered, log_reference = self.tempered(population), population.log_reference
        super().move(population, rng)
        _check_balance(tempered, self.tempered(population), self.power)
        _check_balance(log_reference, population.log_reference, self.power)  # sees a spread over level ground


def _first_mixture(reference: Reference, points: np.ndarray) -> TMixture:
    """The reference's own components, or one over the bulk of the points: by quantiles, as a prior may lack moments."""
    if isinstance(reference, TMixture):
        return defensive_mixture(reference.weights, reference.means, reference.factors, bodies=1)
    low, middle, high = np.sort(points, axis=1)[:, [int(share * points.shape[1]) for share in (0.16, 0.5, 0.84)]].T
    if not (high > low).all():
        raise Declined("most starting points share the value of some coordinate")
    return defensive_mixture(np.ones(1), middle[None], np.diag(high - low)[None] / 2, bodies=1)


def _check_balance(before: np.ndarray, after: np.ndarray, power: float) -> None:
    """Moves keep the mean log density of particles that are in balance. A drift shows mass that the weights missed."""
    drift = abs(after.mean() - before.mean())
    if not drift < LEAST_DRIFT + DRIFT_ERRORS * math.sqrt((before.var() + after.var()) / before.size):
        raise Declined(
            f"the particles fell behind the tempered density at the power {power:.3g}: "
            f"moving them changed their mean log density by {drift:.3g}"
        )


def _shuffled(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """In random order but for copies, which stay adjacent so that an autocorrelation sees them."""
    _, family = np.unique(points[0], return_inverse=True)
    return points.take(np.argsort(rng.permutation(family.size)[family], kind="stable"), axis=1)
