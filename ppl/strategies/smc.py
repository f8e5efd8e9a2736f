"""Sequential Monte Carlo, tempered from a wide mixture over the modes: separated modes get their right weights.

Where that mixture falls short of a tail, the particles start from the prior, if it is near enough. Otherwise most runs
would miss the tail alike, and their scatter would not show that the evidence was too low.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ppl.ir.reference import Point
from ppl.numerics.t_mixture import TMixture, t_critical_value
from ppl.numerics.tempering import temper
from ppl.numerics.weights import assess
from ppl.progress import POINTS, phase
from ppl.rewrites.block import Block, log_likelihood_of
from ppl.strategies.protocol import Bid, Rank, Refusal, Request, Sample, Strategy
from ppl.strategies.targets.batched import MOST_DIMENSIONS, Target
from ppl.strategies.targets.pool import HEAVY_TAIL

LEAST_PARTICLES = 1000  # with fewer, the weights of the modes wander from stage to stage
WIDENING = 2  # of the fitted mixture, so that the path starts from something that covers the target
TAIL_PROPOSALS = 20_000  # to judge the mixture's tail; fewer often miss one, and the runs take many times as many
TAIL_PARTICLES = 12_000  # a tail that holds a hundredth of the mass then has enough of them to last through the stages
MOST_INFORMATION = 16.0  # nats from the prior to the posterior; each costs about one stage
USUAL_MOVES = 30  # of a particle in one run; a guess, until the first run has shown it
LARGEST_ERROR = 0.3  # in the log evidence; past it, the runs have not seen the same mass


class Tempering(Strategy):
    name, roles, best = "smc", ("posterior",), Rank.SEPARATED_MODES

    def bid(self, block: Block) -> Bid | Refusal:
        if not (block.asked or block.separated):
            return Refusal("no separated modes have been seen that a mixture proposal could not serve")
        if block.dimension > MOST_DIMENSIONS:
            return Refusal(
                f"its moves are too weak past {MOST_DIMENSIONS} dimensions, and there are {block.dimension:,}"
            )
        target = Target(block)
        reason = "particles are tempered from a wide mixture over the modes, in an independent run for each chain"
        return Bid(Rank.SEPARATED_MODES, reason, independent_draws=partial(_tempered_sample, target))


class TemperedRun(NamedTuple):
    points: np.ndarray
    log_evidence: float


class FromPrior:
    """A block's prior in unconstrained space, as the start of a tempered path."""

    def __init__(self, target: Target) -> None:
        self.space, self.prior = target.space, target.prior
        self.density = self.space.density_of([f for f in target.block.factors if f.prior_of in target.block.unknowns])
        self.likelihood = log_likelihood_of(target.block)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """NaN for a draw that a constraint rules out. One that is out of order would be located at another point."""
        with np.errstate(all="ignore"):
            drawn = self.prior.simulate(n, rng)
            return np.where(drawn[self.likelihood][..., 0] > -np.inf, self.space.locate(drawn), np.nan)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return Point({self.space.position: points.T}, batch=points.shape[1:])[self.density][..., 0]


def _prior_to_start_from(target: Target, mixture: TMixture, request: Request) -> FromPrior | None:
    """The prior, if the mixture's weights have a heavy tail, now or in an earlier attempt, and the prior is near."""
    if not target.has_own_prior:
        return None
    if any(not law.normalised for unknown in target.block.unknowns for law in unknown.laws):
        return None
    out = target.propose(mixture, TAIL_PROPOSALS, request, here=True)
    log_weights = target.in_one_labelling(out, request)
    judged = assess(log_weights)
    falls_short = judged.pareto_k > HEAVY_TAIL and not judged.bounded
    if not falls_short and not any(sighting.heavy_tailed for sighting in request.sightings):
        return None
    prior, weights = FromPrior(target), judged.weights
    inside = weights > 0
    points = out[target.position][:, inside]
    log_posterior = log_weights[inside] + mixture.log_density(points) - judged.log_evidence
    information = weights[inside] @ (log_posterior - prior.log_density(points))
    return prior if information < MOST_INFORMATION else None


def _tempered_sample(target: Target, request: Request) -> Sample:
    def log_density(points: np.ndarray) -> np.ndarray:
        return target.in_one_labelling(target.evaluate(points, request), request)

    mixture, _ = target.fitted(request)
    wide = replace(mixture, factors=WIDENING * mixture.factors)
    prior = _prior_to_start_from(target, mixture, request)
    particles = max(request.draws, TAIL_PARTICLES if prior else LEAST_PARTICLES)
    runs: list[TemperedRun] = []

    def so_far() -> Sample | None:
        """The finished runs are shared out among the chains."""
        draws = min(len(runs) * request.draws // request.chains, request.draws)
        return _pooled_sample(target, wide, runs, draws, request) if draws else None

    request.on_interrupt(so_far)
    count = max(request.chains, 2)  # it takes two to give an error
    with phase("tempering", POINTS, count * particles * USUAL_MOVES) as tempering:
        while len(runs) < count:
            runs.append(TemperedRun(*temper(log_density, prior or wide, particles, request.rng)))
            tempering.expected = tempering.done * count / len(runs)
    return _pooled_sample(target, wide, runs, request.draws, request)


def _pooled_sample(target: Target, wide: TMixture, runs: list[TemperedRun], draws: int, request: Request) -> Sample:
    stride = runs[0].points.shape[1] // request.draws
    thinned = [run.points[:, ::stride][:, : request.draws] for run in runs]
    kept = np.hstack(thinned)[:, : request.chains * draws]
    out = target.evaluate(kept, request)
    logs = [run.log_evidence for run in runs]
    log_evidence = float(np.logaddexp.reduce(logs) - math.log(len(logs)))
    error = float(np.std(logs, ddof=1) / math.sqrt(len(logs))) if len(logs) > 1 else math.inf
    values = {unknown: out[rows] for unknown, rows in target.rows.items()}
    problem: str | None
    if error > LARGEST_ERROR:
        problem = f"the runs disagree on the log evidence, by {np.ptp(logs):.2g}"
    else:
        largest = float((target.in_one_labelling(out, request) - wide.log_density(kept)).max())
        problem = target.missed_mass(wide, log_evidence, largest, request)
        problem = problem or target.missed_tail(values, log_evidence, request)
    if len(logs) > 1:  # a scatter of so few runs is itself uncertain: widen it, so that 1.96 errors cover 95%
        error *= t_critical_value(len(logs) - 1, 0.95) / 1.96
    target.require_digits_beside_bounds(values, request)
    return Sample(values, {}, log_evidence, error, problem, correlated=True)
