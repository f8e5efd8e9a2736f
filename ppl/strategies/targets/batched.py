"""A block's posterior in unconstrained space, for the weighting methods to evaluate and propose from in batches."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ppl.algebra.functions import LogAddExp
from ppl.errors import Declined
from ppl.graph.conditions import EdgeWatch
from ppl.graph.joint import Unknown
from ppl.graph.prior import Prior
from ppl.ir.cost import price
from ppl.ir.nodes import Source, Stage, plates_under, stepped_roots
from ppl.ir.passes.flatten import flattened
from ppl.ir.passes.optimise import optimised
from ppl.ir.reference import Point
from ppl.lazy import cached_property
from ppl.native.batch import Batch, Lanes, Output, differentiator
from ppl.native.mixture_draws import NativeMixture
from ppl.numerics.budget import Budget
from ppl.numerics.mixture_fit import around, fit_proposal
from ppl.numerics.modes.newton import Differentiable, LogDensity, climb, heights_at, usual_points
from ppl.numerics.modes.ridges import OUTER, heaviest_tail
from ppl.numerics.modes.search import Mode, find_modes
from ppl.numerics.modes.shelves import shelves
from ppl.numerics.t_mixture import TMixture
from ppl.numerics.weights import normalise, resample
from ppl.progress import POINTS, phase
from ppl.rewrites.block import Block
from ppl.rewrites.symmetry import Symmetry, in_order
from ppl.rewrites.unconstrain import UnconstrainedSpace
from ppl.strategies.protocol import Request, Sighting
from ppl.strategies.targets.effort import GRADIENT, SLIGHT, STARTS, Effort, effort_for, points_to_measure
from ppl.strategies.targets.log_concavity import is_provably_concave
from ppl.strategies.targets.pool import DEAR
from ppl.strategies.targets.prior_check import PriorCheck
from ppl.strategies.targets.proposals import consecutive_rows
from ppl.strategies.targets.scouting import scouted
from ppl.strategies.targets.unconstrained import require_gradient

FEW_DIMENSIONS = 10  # up to here, a fitted mixture gives effective draws sooner than chains do
MOST_DIMENSIONS = 60  # past this, a mixture cannot be fitted, and only a posterior that is nearly normal can be weighed
WEIGHED = 4000  # points, that show how much mass the suggested modes have
USUAL_SCOUTS = 20  # climbs from where the structure suggests
GLIMPSE = 500  # weighted points, that a rival plan starts from and must cover
MOST_MEASURING = 2e6  # points, after which modes are measured roughly; a constraint with teeth makes hundreds
SIGHTED = 4  # points from each earlier attempt, that the search for modes is sure to climb from, with the heaviest

LEAST_FOR_TAILS, MOST_IN_TAIL = 1000, 2.5 * OUTER  # so many draws leave more beyond a quantile once in 5,000 times
FEW_FLOATS, FEW_BESIDE = 10_000, 0.001  # from a bound, and the share of the draws there; far more may lie beyond
BESIDE = 25  # an unconstrained coordinate is larger than this so near a bound


def _is_beside_a_bound(unknown: Unknown, x: np.ndarray) -> np.ndarray:
    """For each draw. Floats are dense about zero."""
    is_beside = np.zeros(x.shape[1], bool)
    for bound in unknown.fixed_bounds():
        for k in np.flatnonzero(np.isfinite(bound) & (bound != 0) & np.less(*unknown.fixed_bounds())):
            is_beside |= np.abs(x[k] - bound[k]) <= FEW_FLOATS * np.spacing(abs(bound[k]))
    return is_beside


class Target:
    """A batch's rows are the log density (less the proposal's, if it proposes), the `position`, and then `rows`."""

    def __init__(self, block: Block) -> None:
        if block.discrete:
            raise Declined(f"{next(u for u in block.unknowns if u.discrete)} is discrete")
        self.block, self.space = block, UnconstrainedSpace(block)
        self.dimension = self.space.position.size
        self.position = slice(1, 1 + self.dimension)
        self.rows = consecutive_rows(self.space.values, start=self.position.stop)

    @cached_property
    def prior(self) -> Prior:
        return self._prior_check.prior

    @cached_property
    def _prior_check(self) -> PriorCheck:
        return PriorCheck(self.block.joint, self.block.unknowns, self.block.factors)

    @cached_property
    def _has_whole_prior(self) -> bool:
        """Whether the block's prior is as it was declared, and depends on nothing else."""
        unknowns = self.block.unknowns
        return all(map(self.block.intact, unknowns)) and self.prior.draws.keys() == {*unknowns}

    @property
    def has_own_prior(self) -> bool:
        """The same, and whether it can be drawn."""
        return self._has_whole_prior and self.prior.is_exact

    @cached_property
    def _optimised(self) -> list[Source]:
        return optimised([self.space.density, *self.space.values.values()])

    @cached_property
    def concave(self) -> bool:
        """Hoisting a repeated subformula hides it from the proof, so a dear search is worth a try without that."""
        position = self.space.position
        if is_provably_concave(self._optimised[0], position):
            return True
        is_worth_it = self.dimension > FEW_DIMENSIONS or self.is_dear
        return is_worth_it and is_provably_concave(flattened([self.space.density])[0], position)

    @cached_property
    def price(self) -> float:
        return price(self._optimised[:1])

    @property
    def is_dear(self) -> bool:
        return self.price > DEAR

    @cached_property
    def effort(self) -> Effort:
        return effort_for(self.dimension, self.price, self.concave, self._has_gradient)

    def _has_gradient(self) -> bool:
        """A gradient is blind to a step, which differences of the density can see."""
        density = self._optimised[0]
        if not isinstance(density, Stage) or self.space.position in stepped_roots(density):
            return False
        try:
            require_gradient(self.space)
        except Declined:
            return False
        return True

    @cached_property
    def _gradients(self) -> Batch:
        density = self._optimised[0]
        assert isinstance(density, Stage)
        return differentiator(self.space.position, density)

    def _log_density(self, request: Request, budget: Budget | None = None) -> LogDensity:
        """For a search to climb: with its gradient if that pays, and with each point charged to the budget."""
        watch = EdgeWatch(self.block.joint, self.space.at)

        def values(points: np.ndarray) -> np.ndarray:
            if budget:
                budget.spend(points.shape[1])
            return watch.seen(points, self.evaluate(points, request)[0])

        def gradients(points: np.ndarray) -> np.ndarray:
            if budget:
                budget.spend(GRADIENT * points.shape[1])
            return self._gradients(points.shape[1], given=points, workers=request.workers.local())

        return Differentiable(values, gradients) if self.effort.uses_gradient else values

    @cached_property
    def batch(self) -> Batch:
        density, *values = self._optimised

        def body(lanes: Lanes) -> None:
            code, frame, position = lanes.code, lanes.frame, self.space.position
            self.proposing, self.mixture = code.buffer(1, laned=False), NativeMixture(code, self.dimension)
            log_proposal = code.local(0.0)
            with code.when(self.proposing[0].equals(0)):
                lanes.read(position, 0)
            with code.when(self.proposing[0].equals(1)):
                log_proposal.value = self.mixture.emit(code, frame[position])
            frame.compute([density, *values], done := set[Source]())
            log_weight = frame.log_density(density, done) - log_proposal.value
            lanes.write(code.where(abs(log_weight) < np.inf, log_weight, -np.inf))
            for source in (position, *values):
                lanes.write(source)

        return Batch(body)

    def evaluate(self, points: np.ndarray, request: Request) -> np.ndarray:
        return self.batch(
            points.shape[1],
            given=points,
            workers=request.workers.local(),
            load=lambda work: self.proposing(work).fill(0),
        )

    def propose(
        self, mixture: TMixture, count: int, request: Request, here: bool = False, output: Output | None = None
    ) -> np.ndarray:
        def load(work: np.ndarray) -> None:
            self.proposing(work)[0] = 1
            self.mixture.load(work, mixture)

        workers = request.workers.local() if here else request.workers
        return self.batch(count, request.key(), None, workers, load, output)

    def _symmetries(self, request: Request) -> list[Symmetry]:
        return [symmetry for symmetry in request.symmetries if symmetry.key(self.block.unknowns)]

    def in_one_labelling(self, out: np.ndarray, request: Request) -> np.ndarray:
        """A batch's first row, with no weight on all but one labelling, and the mass of them all on that."""
        logs = out[0]
        for symmetry in self._symmetries(request):
            unknown, elements = symmetry.key(self.block.unknowns)  # type: ignore[misc]
            rising = (np.diff(out[self.rows[unknown]][elements], axis=0) >= 0).all(axis=0)
            logs = np.where(rising, logs + symmetry.log_copies, -np.inf)
        return logs

    def _scattered_starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Starts: half near the middle of each support, and half from the prior, which knows the units."""
        with np.errstate(all="ignore"):
            drawn = self.space.locate(self.prior.simulate(count // 2, rng))
        return np.hstack([rng.uniform(-2, 2, drawn.shape), drawn])

    def _suggested_starts(self, request: Request) -> np.ndarray:
        """Optima where the structure suggests them. They depend on the data and not on the seed, so they are kept."""

        def scout() -> np.ndarray:
            self.batch.kernel.compile_ahead(request.workers)
            starts = self._scattered_starts(STARTS // 4, np.random.default_rng(0))
            log_density = self._log_density(request)
            with phase("searching for modes", POINTS, usual_points(log_density, self.dimension, USUAL_SCOUTS)):
                return scouted(self.space, log_density, starts, request.workers, self.effort.scan)

        is_affordable = self.dimension <= FEW_DIMENSIONS or self.block.asked or self.effort.can_scout
        if self.concave or not is_affordable:
            return np.empty((self.dimension, 0))
        return self.block.joint.remembered((scouted, self._as_written), scout)

    @cached_property
    def _as_written(self) -> Hashable:
        """The same in each plan that leaves these unknowns by the same rewrites, though its stages are new objects."""
        formulas = tuple((plate.expr, plate.rows) for plate in plates_under([self.space.density]))
        return self.block.unknowns, self.block.case, self.effort, formulas

    def _sighted_starts(self, request: Request) -> list[np.ndarray]:
        found = []
        for sighting in request.sightings:
            if all(unknown in sighting.values for unknown in self.block.unknowns):
                some = np.append(resample(sighting.shares, SIGHTED, request.rng), sighting.shares.argmax())
                found.append(self._located({u: x[:, some].T for u, x in sighting.values.items()}))
        return found

    def _located(self, values: Mapping[Unknown, np.ndarray]) -> np.ndarray:
        return self.space.locate(Point(values, batch=(len(values[self.block.unknowns[0]]),)))

    def _modes(
        self,
        request: Request,
        starts: np.ndarray,
        sure: np.ndarray,
        climbers: int,
        budget: Budget | None = None,
        measuring: float = MOST_MEASURING,
    ) -> list[Mode]:
        relabel = partial(self._relabelled, request=request) if self._symmetries(request) else None
        fresh = partial(self._scattered_starts, STARTS, request.rng) if climbers > 1 else None
        log_density, effort = self._log_density(request, budget), self.effort
        deepest, climbs_tails = effort.deepest, effort.climbs_tails
        return find_modes(log_density, starts, relabel, climbers, sure, fresh, deepest, climbs_tails, measuring)

    def modes(self, request: Request, budget: Budget | None = None) -> list[Mode]:
        """By descending mass. The first has the shelves among its tails."""
        first, *others = self._searched(request, budget)
        return [replace(first, tails=(*first.tails, *self._shelves(request))), *others]

    def _shelves(self, request: Request) -> list[Mode]:
        """Those of a mixture, about its best suggested optimum. Like that, they do not depend on the seed."""
        if not (1 < self.dimension <= FEW_DIMENSIONS and self.price <= SLIGHT and self._is_mixture):
            return []
        symmetries, log_density = self._symmetries(request), self._log_density(request)

        def follow() -> list[Mode]:
            points = self._relabelled(self._suggested_starts(request), request).T
            best = points[[heights_at(log_density, points).argmax()]]
            top = climb(log_density, best, heights_at(log_density, best))[0]
            found = shelves(log_density, top) if top.smooth else []
            return [shelf for shelf in found if self._is_in_labelling(shelf.point, request)]

        with suppress(Declined), np.errstate(all="ignore"):  # the search proper has judged the density
            if self._suggested_starts(request).size:
                return self.block.joint.remembered((shelves, self._as_written, len(symmetries)), follow)
        return []

    @cached_property
    def _is_mixture(self) -> bool:
        return self.block.mixed or any(plate.expr.has(LogAddExp) for plate in plates_under([self.space.density]))

    def _is_in_labelling(self, point: np.ndarray, request: Request) -> bool:
        return bool(self.in_one_labelling(self.evaluate(point[:, None], request), request)[0] > -np.inf)

    def _relabelled(self, points: np.ndarray, request: Request) -> np.ndarray:
        out = self.evaluate(points, request)
        return self._located(in_order(self._symmetries(request), {u: out[rows].T for u, rows in self.rows.items()}))

    def _searched(self, request: Request, budget: Budget | None) -> list[Mode]:
        """A search that an earlier attempt has made is not made again: its modes are only climbed in this density."""
        for sighting in reversed(request.sightings):
            if sighting.modes and all(unknown in sighting.modes for unknown in self.block.unknowns):
                known = self._located({unknown: x.T for unknown, x in sighting.modes.items()})
                sure = np.hstack([known, *self._sighted_starts(request)])
                return self._modes(request, sure, sure, 1, budget)
        sure = np.hstack([self._suggested_starts(request), *self._sighted_starts(request)])
        starts = self._scattered_starts(self.effort.starts, request.rng)
        if self.concave:  # the middle of the supports is often the nearest start, and cannot lead to a wrong mode
            starts[:, 0] = 0
        return self._modes(request, starts, sure, self.effort.climbers, budget)

    def beyond(self, draws: Mapping[Unknown, np.ndarray], request: Request) -> Sighting | None:
        """Weighted points about the suggested modes, as shares of their mass and that of some draws' own region.

        The draws' mass is their mean log density plus their entropy. No entropy exceeds that of a normal of the same
        covariance, so any error makes the shares too small.
        """
        if not (suggested := self._suggested_starts(request)).size:
            return None
        measuring = points_to_measure(self.dimension, self.price)
        mixture = around(self._modes(request, suggested, suggested, climbers=1, measuring=measuring))
        out = self.propose(mixture, WEIGHED, request, here=True)
        log_weights = self.in_one_labelling(out, request) - math.log(WEIGHED)
        points = self._located(in_order(self._symmetries(request), draws))
        entropy = np.linalg.slogdet(2 * math.pi * math.e * np.atleast_2d(np.cov(points)))[1] / 2
        log_visited = self.in_one_labelling(self.evaluate(points, request), request).mean() + entropy
        shares = np.exp(log_weights - max(log_visited, np.logaddexp.reduce(log_weights)))
        values, region_of = {u: out[rows] for u, rows in self.rows.items()}, partial(self._likeliest_component, mixture)
        return Sighting(values, np.nan_to_num(shares), "a search for other modes", region_of=region_of)

    def _likeliest_component(self, mixture: TMixture, values: Mapping[Unknown, np.ndarray]) -> np.ndarray:
        _, _, shares, _ = mixture.dissect(self._located(values))
        return shares.argmax(axis=0)

    def values_at(self, modes: list[Mode], request: Request) -> dict[Unknown, np.ndarray]:
        out = self.evaluate(np.column_stack([mode.point for mode in modes]), request)
        return {unknown: out[rows] for unknown, rows in self.rows.items()}

    def glimpse(self, mixture: TMixture, request: Request) -> Sighting | None:
        out = self.propose(mixture, GLIMPSE, request, here=True)
        log_weights = self.in_one_labelling(out, request)
        if not log_weights.max() > -np.inf:
            return None
        values = {unknown: out[rows] for unknown, rows in self.rows.items()}
        return Sighting(values, normalise(log_weights)[0], "importance sampling")

    def weighted_points(self, mixture: TMixture, count: int, request: Request) -> tuple[np.ndarray, np.ndarray]:
        out = self.propose(mixture, count, request, here=True)
        return out[self.position], self.in_one_labelling(out, request)

    def fitted(self, request: Request) -> tuple[TMixture, int]:
        """A proposal, and the number of modes that were found."""
        modes = self.modes(request)
        return fit_proposal(modes, partial(self.weighted_points, request=request), request.rng), len(modes)

    def require_digits_beside_bounds(self, values: Mapping[Unknown, np.ndarray], request: Request) -> None:
        """A pole at a bound has mass nearer to it than any float. A formula that rounds onto the bound loses that."""
        for unknown, x in values.items():
            is_beside = _is_beside_a_bound(unknown, x)
            if is_beside.mean() <= FEW_BESIDE:
                continue
            points = self._located({u: draws[:, is_beside].T for u, draws in values.items()})
            nearer = np.where(np.abs(points) > BESIDE, 2 * points, points)
            if np.isneginf(self.evaluate(nearer, request)[0]).mean() > 0.5:
                raise Declined(f"the density of {unknown} has no digits left beside its bound, where it has mass")

    def missed_tail(self, values: Mapping[Unknown, np.ndarray], log_evidence: float, request: Request) -> str | None:
        """What to say if a ridge runs on beyond some draws, with far more mass than they give it."""
        if self.concave or not (1 < self.dimension <= FEW_DIMENSIONS and self.price <= SLIGHT):
            return None
        points = self._located({unknown: x.T for unknown, x in values.items()})
        points = points[:, np.isfinite(points).all(axis=0)]
        if points.shape[1] < LEAST_FOR_TAILS:
            return None

        def log_density(at: np.ndarray) -> np.ndarray:
            return self.in_one_labelling(self.evaluate(at, request), request)

        share = heaviest_tail(log_density, points, log_evidence)
        return f"a tail with {OUTER:.0%} of its draws has {share:.1%} of the mass" if share > MOST_IN_TAIL else None

    def missed_mass(self, proposal: TMixture, log_evidence: float, largest: float, request: Request) -> str | None:
        """What to say if the prior finds mass where the log weights of a proposal would exceed the largest seen."""
        if self.concave or not self._prior_check.applies or not self._has_whole_prior:
            return None

        def is_unvisited(drawn: Point) -> np.ndarray:
            points = self.space.locate(drawn)
            log_target = self.in_one_labelling(self.evaluate(points, request), request)
            return log_target - proposal.log_density(points) > largest

        return self._prior_check.complaint(is_unvisited, log_evidence, request.rng)
