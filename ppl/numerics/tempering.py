"""Sequential Monte Carlo along the path reference^(1 - t) target^t, from t = 0 to 1.

The sampler is that of Del Moral, Doucet and Jasra (2006), "Sequential Monte Carlo samplers". Each step in t is as
long as the effective sample size allows. The particles then move by Metropolis-Hastings, with draws from a mixture
fitted to them, which carry mass between modes, and with random walks in the shapes of its components.

A pilot run chooses the steps and fits the mixtures, and a second run uses them. Particles that are moved by a mixture
fitted to themselves overstate the evidence, in a dozen dimensions by as much as its standard error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ppl.errors import Declined
from ppl.numerics.mixture_fit import defensive_mixture, improve
from ppl.numerics.modes.newton import LogDensity
from ppl.numerics.t_mixture import TMixture
from ppl.numerics.weights import flattening_power, normalise, resample

MOST_STAGES = 400
MOST_PILOTS = 3000
KEPT = 0.6  # the share of the effective sample size that a stage keeps


class Reference(Protocol):
    """A normalised distribution that is positive wherever the target is."""

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray: ...

    def log_density(self, points: np.ndarray) -> np.ndarray: ...


@dataclass
class _Swarm:
    points: np.ndarray
    log_reference: np.ndarray
    log_target: np.ndarray

    @classmethod
    def at(cls, points: np.ndarray, log_density: LogDensity, reference: Reference) -> _Swarm:
        log_reference = np.array(reference.log_density(points))
        valid = np.isfinite(log_reference) & np.isfinite(points).all(axis=0)
        return cls(points, np.where(valid, log_reference, 0), np.where(valid, log_density(points), -np.inf))

    def tempered(self, power: float) -> np.ndarray:
        return (1 - power) * self.log_reference + power * self.log_target

    def take(self, indices: np.ndarray) -> _Swarm:
        return _Swarm(self.points.take(indices, axis=1), self.log_reference[indices], self.log_target[indices])

    def accept(self, other: _Swarm, log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        accepted = -rng.standard_exponential(log_ratio.size) < log_ratio
        self.points = np.where(accepted, other.points, self.points)
        self.log_reference = np.where(accepted, other.log_reference, self.log_reference)
        self.log_target = np.where(accepted, other.log_target, self.log_target)
        return accepted


def temper(
    log_density: LogDensity, reference: Reference, particles: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Equally weighted points, with any copies adjacent and otherwise in random order, and the log evidence."""
    with np.errstate(over="ignore", invalid="ignore"):  # far points overflow, and are then rejected
        stages = _pilot(log_density, reference, min(particles, MOST_PILOTS), rng)
        swarm, log_evidence = _start(log_density, reference, particles, rng)
        reached = 0.0
        for power, mixture in stages:
            weights, log_mean = normalise((power - reached) * (swarm.log_target - swarm.log_reference))
            swarm, log_evidence, reached = swarm.take(resample(weights, particles, rng)), log_evidence + log_mean, power
            before = swarm.tempered(power), swarm.log_reference
            _move(swarm, power, mixture, log_density, reference, rng)
            _check_balance(before[0], swarm.tempered(power), power)
            _check_balance(before[1], swarm.log_reference, power)  # sees a spread over level ground
        return _shuffled(swarm.points, rng), log_evidence


def _pilot(
    log_density: LogDensity, reference: Reference, particles: int, rng: np.random.Generator
) -> list[tuple[float, TMixture]]:
    """The powers to pass through, each with a mixture fitted to the density there."""
    swarm, _ = _start(log_density, reference, particles, rng)
    power, mixture, stages = 0.0, None, []
    for _ in range(MOST_STAGES):
        log_ratios = swarm.log_target - swarm.log_reference
        step = flattening_power(log_ratios, KEPT * log_ratios.size, 1 - power)
        power = 1.0 if step == 1 - power else power + step
        weights, _ = normalise(step * log_ratios)
        mixture = mixture or _first_mixture(reference, swarm.points[:, weights > 1e-3 / weights.size])
        mixture = improve(mixture, swarm.points, weights, swarm.tempered(power), rng, additions=2)
        stages.append((power, mixture))
        if power == 1:
            return stages
        swarm = swarm.take(resample(weights, particles, rng))
        _move(swarm, power, mixture, log_density, reference, rng)
    raise Declined(f"tempering reached only the power {power:.3g} in {MOST_STAGES} stages: the density may be improper")


def _start(
    log_density: LogDensity, reference: Reference, particles: int, rng: np.random.Generator
) -> tuple[_Swarm, float]:
    """Draws from the reference that have positive density, and the log of their share of all that were drawn."""
    found, count, drawn = [], 0, 0
    while count < particles / 2 and drawn < 200 * particles:
        swarm = _Swarm.at(reference.draw(particles, rng), log_density, reference)
        found.append(swarm.points[:, swarm.log_target > -np.inf])
        count, drawn = count + found[-1].shape[1], drawn + particles
    if count < 4 * (len(found[0]) + 1):
        raise Declined(f"only {count} of {drawn:,} starting points have positive density")
    if count < drawn:
        swarm = _Swarm.at(np.concatenate(found, axis=1), log_density, reference)
    return swarm, math.log(count / drawn)


def _first_mixture(reference: Reference, points: np.ndarray) -> TMixture:
    """The reference's own components, or one over the bulk of the points: by quantiles, as a prior may lack moments."""
    if isinstance(reference, TMixture):
        return defensive_mixture(reference.weights, reference.means, reference.factors, bodies=1)
    low, middle, high = np.sort(points, axis=1)[:, [int(share * points.shape[1]) for share in (0.16, 0.5, 0.84)]].T
    if not (high > low).all():
        raise Declined("most starting points share the value of some coordinate")
    return defensive_mixture(np.ones(1), middle[None], np.diag(high - low)[None] / 2, bodies=1)


def _move(
    swarm: _Swarm,
    power: float,
    mixture: TMixture,
    log_density: LogDensity,
    reference: Reference,
    rng: np.random.Generator,
) -> None:
    """Move until nearly every particle has been drawn afresh, or has walked about as far as a fresh draw would be."""
    d, n = swarm.points.shape
    steps = replace(mixture, means=np.zeros_like(mixture.means))  # symmetric, and the same wherever a particle is
    travelled, scale = np.zeros(n), 2 / math.sqrt(d)
    stale, sweeps = (0.01, 60 + 10 * d) if power == 1 else (0.1, 15 + 3 * d)
    log_proposal = mixture.log_density(swarm.points)
    for _ in range(sweeps):
        fresh = _Swarm.at(mixture.draw(n, rng), log_density, reference)
        log_fresh = mixture.log_density(fresh.points)
        jumped = swarm.accept(fresh, fresh.tempered(power) - swarm.tempered(power) + log_proposal - log_fresh, rng)
        log_proposal = np.where(jumped, log_fresh, log_proposal)
        travelled += jumped
        if jumped.mean() < 0.5:
            near = _Swarm.at(swarm.points + scale * steps.draw(n, rng), log_density, reference)
            walked = swarm.accept(near, near.tempered(power) - swarm.tempered(power), rng)
            log_proposal = mixture.log_density(swarm.points)
            travelled += walked * min(scale**2 / 4, 0.25)
            scale *= math.exp(2 * (walked.mean() - 0.25))
        if (travelled < 1).mean() <= stale:
            return
    if power == 1 and (travelled < 1).mean() > 0.5:
        raise Declined(f"most particles had hardly moved after {sweeps} Metropolis sweeps")


def _check_balance(before: np.ndarray, after: np.ndarray, power: float) -> None:
    """Moves keep the mean log density of particles that are in balance. A drift shows mass that the weights missed."""
    drift = abs(after.mean() - before.mean())
    if not drift < 0.1 + 6 * math.sqrt((before.var() + after.var()) / before.size):
        raise Declined(
            f"the particles fell behind the tempered density at the power {power:.3g}: "
            f"moving them changed their mean log density by {drift:.3g}"
        )


def _shuffled(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """In random order but for copies, which stay adjacent so that an autocorrelation sees them."""
    _, family = np.unique(points[0], return_inverse=True)
    return points.take(np.argsort(rng.permutation(family.size)[family], kind="stable"), axis=1)
