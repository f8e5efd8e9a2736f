"""Find where a density has its mass, from its values, and from its gradient if it is `Differentiable`.

Newton's method runs from a few starts, and then from any start that the modes so far do not explain. Where curvature
misleads (walls, kinks, flat tops), a weighted cloud of points measures the mode instead. Last, each axis is searched
for a long tail or a plateau. A *height* is a log density.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ppl.errors import Declined, Unbounded
from ppl.numerics.modes.newton import (
    FAR,
    HOPELESS,
    UNBOUNDED,
    LogDensity,
    Optimum,
    climb,
    heights_at,
    leads_to,
    normal_log_mass,
    usual_points,
)
from ppl.numerics.t_mixture import lower_factor, most_modes, scatter, transform
from ppl.numerics.weights import flattening_power, normalise
from ppl.progress import POINTS, phase

Relabelling = Callable[[np.ndarray], np.ndarray]

MOST_WAVES = 6  # of optimiser runs from one batch of starts
MOST_CLOUDS, MOST_CLOUD_POINTS = 300, 400_000  # rounds of importance sampling that measure one mode, and their points
LEAST_CLOUDS = 8  # rounds, however few points are left
STEADY_CLOUDS = 3  # rounds in a row that hardly change the measurement, and so end it
IDLE_CLOUDS = 20  # rounds in a row that neither find more mass nor close in on it; the cloud is then adrift
SHRINKING = 1.0  # the fall in its log volume, by which a cloud is seen to close in
MASS_NOISE = 0.1  # in the log mass that a round measures
SAME_MODE = 1.5  # standard deviations; two optima that are this near, by the measure of each, are one
NEIGHBOURS = 16  # of the modes so far, that a rough optimum may turn out to be a part of
THINNEST = 1e-7  # a mode's width across, over its width along; the square of less is lost to rounding
LEAST_TAIL = 0.01  # of a mode's mass; the proposal's own heavy tails serve for less
LEAST_PLATEAU = 1e-3  # the same, for one that chains are not trusted with
LEVEL = 0.8  # a density whose log falls by less than this from one radius to the next has reached a plateau
NEGLIGIBLE = 16.0  # in log mass, below the best; such a mode would get one draw in ten million
MANY, COMPARABLE = 5, 7.0  # so many modes, within this log mass of the best, suggest others that no start has reached
FRESH_BATCHES, SATURATED = 3, 1e-4  # the search ends when so many batches of starts add less than this to the log mass
WIDEST = 12.0  # the log of how many times wider than the best a mode may be, along each axis, and still be measured
STRETCHES = 4.0 ** np.arange(1, 21)  # of an axis across a flat top
RADII = np.append(5 * 2.5 ** np.arange(11), 1e15)  # in standard deviations


@dataclass(frozen=True, eq=False)
class Mode:
    """A normal approximation to one mode of mass. `tails` stand for what lies far beyond it along an axis."""

    point: np.ndarray
    log_density: float
    covariance: np.ndarray
    log_mass: float
    tails: tuple[Mode, ...] = ()
    adrift: bool = False  # as its optimum was; it may then be only one stretch of another mode
    is_level: bool = False  # whether it is a tail that lies on a plateau or a shelf


def are_separated(modes: list[Mode]) -> bool:
    return sum(not mode.adrift for mode in modes) > 1


def find_modes(
    log_density: LogDensity,
    starts: np.ndarray,
    canonical: Relabelling | None = None,
    climbers: int = 8,
    sure: np.ndarray | None = None,
    fresh: Callable[[], np.ndarray] | None = None,
    deepest: float = math.inf,
    climbs_tails: bool = False,
    measuring: float = math.inf,
) -> list[Mode]:
    """The modes reached from the columns of `starts`, by descending mass.

    `canonical` maps points to one labelling of exchangeable components, so that symmetric copies count once. One or
    two `climbers` are for a density known to have one mode: the other starts are then not examined. The columns of
    `sure` are climbed from in any case. If the modes are many, so are `fresh` starts, for as long as they find more.
    The look for a tail along an axis ends where the log density has fallen by `deepest`. A long tail may be the slope
    of a neighbouring mode, which few starts can miss; `climbs_tails` makes each a start.
    Once the modes' masses and plateaus have taken so many points in `measuring`, the others are measured roughly.
    """
    sure = starts[:, :0] if sure is None else sure
    expected = usual_points(log_density, len(starts), climbers + sure.shape[1])
    # Far points overflow, and are then discarded.
    with np.errstate(all="ignore"), phase("searching for modes", POINTS, expected):
        search = _Search(log_density, canonical, measuring)
        points, heights, columns = search.possible_starts(np.hstack([sure, starts]))
        if not len(points):
            raise Declined(f"the density is zero at all {starts.shape[1]} starting points")
        search.climb_in_waves(points, heights, climbers, is_sure=columns < sure.shape[1])
        if fresh and sum(not optimum.adrift for optimum in search.heavy_optima(COMPARABLE)) >= MANY:
            search.climb_until_saturated(fresh, most_modes(len(starts)))
        modes = search.heavy_modes(deepest)
        tails = [tail.point for mode in modes for tail in mode.tails]
        if climbs_tails and tails:
            search.climb_from(np.array(tails).T)
            modes = search.heavy_modes(deepest)
        return sorted(modes, key=lambda mode: -mode.log_mass)


def suits_chains(modes: list[Mode]) -> bool:
    """They cannot weigh several modes, and they cross a plateau too seldom for any diagnostic to show it."""
    mode, *others = modes
    least = mode.log_mass + math.log(LEAST_PLATEAU)
    return not others and not any(tail.is_level and tail.log_mass > least for tail in mode.tails)


class _Rationed:
    """A log density that counts down the points that are left for it."""

    def __init__(self, log_density: LogDensity, points: float) -> None:
        self.log_density, self.left = log_density, points

    def __call__(self, points: np.ndarray) -> np.ndarray:
        self.left -= points.shape[1]
        return self.log_density(points)


class _Search:
    """The distinct optima that have been `found` so far, each with its log mass. Points are rows here."""

    def __init__(self, log_density: LogDensity, canonical: Relabelling | None, measuring: float) -> None:
        self.log_density, self.canonical = log_density, canonical
        self.measured = _Rationed(log_density, measuring)
        self.found: dict[Optimum, float] = {}
        self._modes: dict[Optimum, Mode] = {}

    def heavy_modes(self, deepest: float) -> list[Mode]:
        heavy = self.heavy_optima()
        for optimum in heavy:
            if optimum not in self._modes:
                self._modes[optimum] = _mode_with_tails(self.measured, optimum, self.found[optimum], deepest)
        return [self._modes[optimum] for optimum in heavy]

    def heavy_optima(self, margin: float = NEGLIGIBLE) -> list[Optimum]:
        least = max(self.found.values()) - margin
        return [optimum for optimum, log_mass in self.found.items() if log_mass >= least]

    def possible_starts(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The columns of positive density, as rows; their heights; and which columns they were."""
        finite = np.isfinite(starts).all(axis=0)
        columns = starts[:, finite].astype(float)
        points = (self.canonical(columns) if self.canonical else columns).T
        heights = heights_at(self.log_density, points) if points.size else np.empty(0)
        possible = heights > -np.inf
        return points[possible], heights[possible], np.flatnonzero(finite)[possible]

    def climb_in_waves(self, points: np.ndarray, heights: np.ndarray, climbers: int, is_sure: np.ndarray) -> None:
        """Climb from a few starts at a time, for as long as some start hints at another mode."""
        untried = np.ones(heights.size, bool)
        explained = np.zeros(heights.size, bool)  # as high as the normal approximation to some mode says
        behind_valley = np.ones(heights.size, bool)  # from every mode, as far as is known
        waiting, count = untried.copy(), climbers
        for _ in range(MOST_WAVES):
            chosen = np.flatnonzero(waiting)[_spread_starts(points[waiting], heights[waiting], count)]
            chosen = np.union1d(chosen, np.flatnonzero(is_sure & untried))
            untried[chosen] = False
            new = self._new_optima(points[chosen], heights[chosen])
            if climbers <= 2:
                break
            for optimum in new:
                explained |= _is_explained(optimum, points, heights)
            waiting = untried & ~explained
            if len(self.heavy_optima()) > 1:  # where there are two there may be more, so every start is tried
                count = 4 * climbers
            elif not new:
                break
            elif explained.mean() < 0.5:  # far from normal, so a surprising height means nothing, but a valley does
                for optimum in new:
                    if (asked := waiting & behind_valley).any():
                        behind_valley[asked] = ~leads_to(self.log_density, points[asked], heights[asked], optimum)
                waiting &= behind_valley
            if not waiting.any():
                break

    def climb_until_saturated(self, fresh: Callable[[], np.ndarray], most: int) -> None:
        """Climb from every one of some fresh starts, until they add no mass or the modes are too many to measure."""
        gain = math.inf
        while gain > SATURATED and len(self.heavy_optima()) <= most and self.measured.left > 0:
            before = self._log_mass()
            for _ in range(FRESH_BATCHES):
                self.climb_from(fresh())
            gain = self._log_mass() - before

    def climb_from(self, starts: np.ndarray) -> None:
        points, heights, _ = self.possible_starts(starts)
        self._new_optima(points, heights)

    def _log_mass(self) -> float:
        return np.logaddexp.reduce([log_mass for optimum, log_mass in self.found.items() if not optimum.adrift])

    def _new_optima(self, points: np.ndarray, heights: np.ndarray) -> list[Optimum]:
        """Climb from these points, and record and return the optima that were not known."""
        if not len(points):
            return []
        optima = _in_one_labelling(self.log_density, climb(self.log_density, points, heights), self.canonical)
        sound = [optimum for optimum in optima if not _is_rounding(self.log_density, optimum)]
        known = len(self.found)
        for optimum in sound if sound or self.found else optima:  # a doubtful optimum is better than none
            self._record_if_new(optimum)
        return list(self.found)[known:]

    def _record_if_new(self, optimum: Optimum) -> None:
        highest = max((old.height for old in self.found), default=-math.inf)
        if self._is_known(optimum) or optimum.height < highest - HOPELESS - WIDEST * optimum.point.size:
            return
        if optimum.smooth and _looks_normal(self.log_density, optimum):
            self.found[optimum] = float(normal_log_mass(optimum.height, optimum.frame))
        elif not any(_lies_within(self.log_density, optimum, old) for old in self._nearest(optimum)):
            optimum, log_mass = _measured_by_cloud(self.measured, optimum)
            if not self._is_known(optimum):
                self.found[optimum] = log_mass

    def _nearest(self, optimum: Optimum) -> list[Optimum]:
        return sorted(self.found, key=lambda old: float(_distance(old, optimum.point)))[:NEIGHBOURS]

    def _is_known(self, optimum: Optimum) -> bool:
        return any(
            _distance(old, optimum.point) < SAME_MODE and _distance(optimum, old.point) < SAME_MODE
            for old in self.found
        )


def _is_explained(optimum: Optimum, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Whether each point lies about as far below an optimum as it would if the density were normal."""
    fall = 0.5 * _distance(optimum, points) ** 2
    return np.abs(optimum.height - heights - fall) < 0.5 + 1e-3 * fall


def _is_rounding(log_density: LogDensity, optimum: Optimum) -> bool:
    """Whether a climber has wandered where the formulas lose all their digits, so that its height means nothing."""
    if optimum.smooth:
        return False
    neighbouring_floats = optimum.point * (1 + 1e-15 * np.array([[-2], [-1], [1], [2]]))
    beside = heights_at(log_density, neighbouring_floats)
    return bool(np.spacing(abs(optimum.height)) > 1 or (np.abs(beside - optimum.height) > 1).all())


def _spread_starts(points: np.ndarray, heights: np.ndarray, count: int) -> np.ndarray:
    """The best point, then those farthest from the ones chosen, among all but the worst quarter."""
    order = np.argsort(-heights)[: max(count, heights.size * 3 // 4)]
    ranks = points[order].argsort(axis=0).argsort(axis=0)  # which neither units nor outliers distort
    chosen, gaps = [0], np.full(order.size, np.inf)
    for _ in range(min(count, order.size) - 1):
        gaps = np.minimum(gaps, np.square(ranks - ranks[chosen[-1]]).sum(axis=1))
        chosen.append(int(gaps.argmax()))
    return order[chosen]


def _in_one_labelling(log_density: LogDensity, optima: list[Optimum], canonical: Relabelling | None) -> list[Optimum]:
    """A frame cannot be relabelled, so climbers that strayed into another labelling measure theirs afresh."""
    if canonical is None:
        return optima
    points = canonical(np.stack([optimum.point for optimum in optima], axis=1)).T
    strayed = np.array([_distance(optimum, point) > 0.1 for optimum, point in zip(optima, points)])
    again = climb(log_density, points[strayed], heights_at(log_density, points[strayed])) if strayed.any() else []
    return [optimum for optimum, moved in zip(optima, strayed) if not moved] + again


def _distance(optimum: Optimum, points: np.ndarray) -> np.ndarray:
    """Of one point or of each row, in the optimum's standard deviations."""
    if optimum.inverse is None:
        return np.full(points.shape[:-1], np.inf)
    return np.sqrt(np.square(np.einsum("ij,...j", optimum.inverse, points - optimum.point)).sum(axis=-1))


def _lies_within(log_density: LogDensity, optimum: Optimum, old: Optimum) -> bool:
    if not old.smooth and _distance(old, optimum.point) < 2 + math.sqrt(optimum.point.size):
        return True  # a cloud's centre is its mean, which may be lower than its edge
    return bool(leads_to(log_density, optimum.point[None], np.array([optimum.height]), old)[0])


def _looks_normal(log_density: LogDensity, optimum: Optimum) -> bool:
    """Whether the log density falls by something like 2 at two standard deviations, on one side at least."""
    falls = optimum.height - heights_at(log_density, optimum.point + 2 * np.stack([optimum.frame.T, -optimum.frame.T]))
    return bool(falls.max(axis=0).min() > 0.5 and falls.min(axis=0).max() < 20)


def _across_flat_top(log_density: LogDensity, optimum: Optimum) -> np.ndarray:
    """Its frame, with each axis stretched for as long as the density stays level on both sides.

    A flat top has no curvature to give its width, and a cloud that is far too thin grows too slowly to show it.
    """
    directions, lengths, _ = np.linalg.svd(optimum.frame)
    axes = directions * lengths
    steps = STRETCHES[:, None] * axes.T[:, None]
    lower_side = heights_at(log_density, optimum.point + np.stack([steps, -steps])).min(axis=0)
    level_steps = np.logical_and.accumulate(lower_side > optimum.height - 0.5, axis=1).sum(axis=1)
    stretches = np.append(1, STRETCHES[:-1])[level_steps % STRETCHES.size]  # one that is level for ever is left
    return axes * stretches if stretches.max() > 1 else optimum.frame


def _measured_by_cloud(log_density: _Rationed, optimum: Optimum) -> tuple[Optimum, float]:
    """Match a normal to the mass near an optimum by importance sampling, flattening the weights until it fits."""
    centre, frame, d = optimum.point, _across_flat_top(log_density, optimum), optimum.point.size
    half = np.random.default_rng(0).standard_normal((d, 40 + 20 * d + d * d))  # a fixed design
    cloud = np.concatenate([half, -half], axis=1)
    log_cloud = -0.5 * np.square(cloud).sum(axis=0)
    settled = idle = 0
    log_mass, most_mass, least_volume = -math.inf, -math.inf, math.inf
    points = min(MOST_CLOUD_POINTS, log_density.left / 2)  # the other half is for the next mode, and for tails
    for _ in range(int(np.clip(points // log_cloud.size, LEAST_CLOUDS, MOST_CLOUDS))):
        log_weights = heights_at(log_density, centre + transform(frame, cloud).T) - log_cloud
        inside = int((log_weights > -np.inf).sum())
        if inside < 2 * d + 4:  # too few to give a covariance, so the cloud is wider than the support
            frame = 0.3 * frame
            continue
        before, log_mass = log_mass, float(normal_log_mass(normalise(log_weights)[1], frame))
        power = flattening_power(log_weights, 0.25 * inside)
        weighted = cloud * normalise(power * log_weights)[0]
        # Moments about the old centre stretch the cloud in the direction that it is travelling.
        moments = 0.9 * scatter(weighted, cloud) + 0.1 * np.eye(d)
        centre, frame = centre + frame @ weighted.sum(axis=1), frame @ np.linalg.cholesky(moments)
        if not np.abs(frame).max() < FAR:
            raise Unbounded(UNBOUNDED)
        stretch = np.abs(np.log(np.linalg.eigvalsh(moments))).max()
        steady = power == 1 and log_mass < before + MASS_NOISE and stretch < 0.5
        settled = settled + 1 if steady else 0
        log_volume = np.linalg.slogdet(frame)[1]
        is_new = log_mass > most_mass + MASS_NOISE or log_volume < least_volume - SHRINKING
        idle = 0 if is_new else idle + 1
        most_mass, least_volume = max(most_mass, log_mass), log_volume if is_new else least_volume
        if settled == STEADY_CLOUDS or idle == IDLE_CLOUDS:
            break
    height = float(heights_at(log_density, centre[None])[0])
    if height == -math.inf:  # the mean of a region that is not convex
        centre, height = optimum.point, optimum.height
    return Optimum(centre, height, frame, smooth=False, adrift=settled < STEADY_CLOUDS), log_mass


def matched_to_mass(log_density: LogDensity, optimum: Optimum, points: int) -> Optimum:
    """A normal for the mass near an optimum: its own, or if curvature misleads, one from about so many points."""
    if optimum.smooth and _looks_normal(log_density, optimum):
        return optimum
    return _measured_by_cloud(_Rationed(log_density, 2 * points), optimum)[0]


def _along_rays(log_density: LogDensity, optimum: Optimum, rays: np.ndarray, deepest: float) -> np.ndarray:
    """Heights by ray and radius. Beyond a fall of `deepest` they are taken for minus infinity."""
    points = optimum.point + RADII[:, None] * rays[:, None]
    if deepest == math.inf:
        return heights_at(log_density, points)
    heights, followed = np.full(points.shape[:2], -np.inf), np.ones(len(rays), bool)
    for k in range(RADII.size):
        heights[followed, k] = heights_at(log_density, points[followed, k])
        followed = heights[:, k] > optimum.height - deepest
        if not followed.any():
            break
    return heights


def _mode_with_tails(log_density: _Rationed, optimum: Optimum, log_mass: float, deepest: float) -> Mode:
    """Look along each axis for a long tail or a plateau, which is too thin a target for random points to hit."""
    covariance = optimum.frame @ optimum.frame.T
    factor = lower_factor(optimum.frame)
    scales = np.sqrt(covariance.diagonal())
    if not (log_mass > -np.inf and (factor.diagonal() > THINNEST * scales).all()):
        # Not `Unbounded`: a proper density can be this thin, as under a predictor that lies far from zero.
        raise Declined("the density lies along a ridge too thin to measure, so it may be improper")
    widths = scales / np.linalg.norm(np.linalg.inv(factor / scales[:, None]), axis=0)  # given the other axes
    rays = np.concatenate([np.diag(widths), -np.diag(widths)])
    heights = _along_rays(log_density, optimum, rays, deepest)
    shares = np.exp(np.minimum(heights - optimum.height, 100)) * RADII / math.sqrt(2 * math.pi)  # of the mode's mass
    if shares[:, -1].max() > 1:
        raise Unbounded(UNBOUNDED)
    is_level = np.abs(np.diff(heights, prepend=np.inf)) < LEVEL
    on_plateau = np.logical_or.accumulate(is_level, axis=1)

    def tails_holding(part: np.ndarray, least: float) -> Iterator[tuple[int, Mode]]:
        """For each ray on which these shares come to enough, its axis, and a normal that stands for them."""
        for k in np.flatnonzero(part[:, :-1].sum(axis=1) > least):
            total = part[k, :-1].sum()
            reach = part[k, :-1] @ RADII[:-1] / total
            spread = covariance + np.outer(rays[k], rays[k]) * 0.5 * reach**2
            height = heights[k, part[k].argmax()]
            yield k % widths.size, Mode(optimum.point + reach * rays[k], height, spread, log_mass + math.log(total))

    tails = [tail for _, tail in tails_holding(shares * ~on_plateau, LEAST_TAIL)]
    plateaus = tails_holding(shares * on_plateau, 1e-100)  # however faint here, one may be high off the axis
    for axis, tail in sorted(plateaus, key=lambda plateau: -plateau[1].log_mass):
        crest = _crest(log_density, tail, axis) if widths.size > 1 and log_density.left > 0 else tail
        tails.append(replace(crest, is_level=True))
    tails = [tail for tail in tails if tail.log_mass > log_mass - 0.7 * NEGLIGIBLE]
    return Mode(optimum.point, optimum.height, covariance, log_mass, tuple(tails), optimum.adrift)


def _crest(log_density: LogDensity, tail: Mode, axis: int) -> Mode:
    """Move a plateau's other coordinates to their best: where one scale vanishes, the others take up its variance."""
    others = np.arange(tail.point.size) != axis

    def across(points: np.ndarray) -> np.ndarray:
        return log_density(np.insert(points, axis, tail.point[axis], axis=0))

    before = heights_at(across, tail.point[None, others])
    top = climb(across, tail.point[None, others], before)[0] if before[0] > -np.inf else None
    if top is None or not top.smooth:
        return tail
    point, covariance = tail.point.copy(), np.diag(tail.covariance.diagonal())
    point[others], covariance[np.ix_(others, others)] = top.point, top.frame @ top.frame.T
    return Mode(point, top.height, covariance, tail.log_mass + top.height - before[0])
