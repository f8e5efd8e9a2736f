"""Find where a density has its mass, from its values alone.

Climbers set out from a few starts, and then from any start that the modes so far do not explain. Where
curvature misleads (walls, kinks, flat tops), a weighted cloud of points measures the mode instead. Last, each axis is
searched for a long tail or a plateau.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppl.errors import Declined, Unbounded
from ppl.numerics.modes.newton import (
    FAR,
    HOPELESS,
    UNBOUNDED,
    LogDensity,
    Summit,
    climb,
    heights_at,
    leads_to,
    normal_log_mass,
)
from ppl.numerics.t_mixture import lower_factor, most_modes, scatter, transform
from ppl.numerics.weights import flattening_power, normalise

Relabelling = Callable[[np.ndarray], np.ndarray]

MOST_WAVES = 6
MOST_CLOUDS = 300
NEGLIGIBLE = 16.0  # in log mass, below the best
MANY, COMPARABLE = 5, 7.0  # so many modes, within this log mass of the best, suggest others that no start has reached
FRESH_BATCHES, SATURATED = 3, 1e-4  # the search ends when so many batches of starts add less than this to the log mass
WIDEST = 12.0  # the log of how many times wider than the best a lump may be, along each axis, and still be measured
RADII = np.append(5 * 2.5 ** np.arange(11), 1e15)  # in standard deviations


@dataclass(frozen=True, eq=False)
class Mode:
    """A normal approximation to one lump of mass. `tails` stand for what lies far beyond it along an axis."""

    point: np.ndarray
    log_density: float
    covariance: np.ndarray
    log_mass: float
    tails: tuple[Mode, ...] = ()


def find_modes(
    log_density: LogDensity,
    starts: np.ndarray,
    canonical: Relabelling | None = None,
    climbers: int = 8,
    sure: np.ndarray | None = None,
    fresh: Callable[[], np.ndarray] | None = None,
) -> list[Mode]:
    """The modes reached from the columns of `starts`, by descending mass.

    `canonical` maps points to one labelling of exchangeable components, so that symmetric copies count once. One or
    two `climbers` are for a density known to have one mode: the other starts are then not examined. The columns of
    `sure` are climbed from in any case. If the modes are many, so are `fresh` starts, for as long as they find more.
    """
    with np.errstate(all="ignore"):  # far points overflow, and are then discarded
        given = starts if sure is None else np.hstack([sure, starts])
        points, heights, columns = _possible(log_density, given, canonical)
        if not len(points):
            raise Declined(f"the density is zero at all {starts.shape[1]} starting points")
        found = _search(log_density, points, heights, canonical, climbers, columns < given.shape[1] - starts.shape[1])
        gain = 1.0 if len(_weighty(found, COMPARABLE)) >= MANY else 0.0
        while fresh and gain > SATURATED and len(_weighty(found)) <= most_modes(len(starts)):
            before = np.logaddexp.reduce(list(found.values()))
            for _ in range(FRESH_BATCHES):
                points, heights, _ = _possible(log_density, fresh(), canonical)
                _climb_from(log_density, points, heights, canonical, found)
            gain = np.logaddexp.reduce(list(found.values())) - before
        modes = [_mode(log_density, summit, found[summit]) for summit in _weighty(found)]
        return sorted(modes, key=lambda mode: -mode.log_mass)


def _possible(log_density: LogDensity, starts: np.ndarray, canonical: Relabelling | None) -> tuple[np.ndarray, ...]:
    """The starts of positive density, as rows; their heights; and the columns that they came from."""
    finite = np.isfinite(starts).all(axis=0)
    points = (canonical(starts[:, finite]) if canonical else starts[:, finite].astype(float)).T
    heights = heights_at(log_density, points) if points.size else np.empty(0)
    possible = heights > -np.inf
    return points[possible], heights[possible], np.flatnonzero(finite)[possible]


def _climb_from(
    log_density: LogDensity,
    points: np.ndarray,
    heights: np.ndarray,
    canonical: Relabelling | None,
    found: dict[Summit, float],
) -> list[Summit]:
    """Add to `found` the new summits that these points lead to, and return them."""
    if not len(points):
        return []
    summits = _relabelled(log_density, climb(log_density, points, heights), canonical)
    sound = [summit for summit in summits if not _is_rounding(log_density, summit)]
    return _admit(log_density, sound if sound or found else summits, found)


def _search(
    log_density: LogDensity,
    points: np.ndarray,
    heights: np.ndarray,
    canonical: Relabelling | None,
    climbers: int,
    is_sure: np.ndarray,
) -> dict[Summit, float]:
    """Summits and their log masses, from waves of climbers that go on while some start hints at another mode."""
    found: dict[Summit, float] = {}
    untried, parted, foreseen = np.ones(heights.size, bool), np.ones(heights.size, bool), np.zeros(heights.size, bool)
    waiting, count = untried.copy(), climbers
    for _ in range(MOST_WAVES):
        chosen = waiting.nonzero()[0][_choose(points[waiting], heights[waiting], count)]
        chosen = np.union1d(chosen, np.flatnonzero(is_sure & untried))
        untried[chosen] = False
        new = _climb_from(log_density, points[chosen], heights[chosen], canonical, found)
        if climbers <= 2:
            break
        for summit in new:
            fall = 0.5 * _distance(summit, points) ** 2
            foreseen |= np.abs(summit.height - heights - fall) < 0.5 + 1e-3 * fall
        waiting = untried & ~foreseen
        if len(_weighty(found)) > 1:  # where there are two there may be more, so every start is tried
            count = 4 * climbers
        elif not new:
            break
        elif foreseen.mean() < 0.5:  # far from normal, so a surprising height means nothing, but a valley does
            for summit in new:
                if (asked := waiting & parted).any():
                    parted[asked] = ~leads_to(log_density, points[asked], heights[asked], summit)
            waiting &= parted
        if not waiting.any():
            break
    return found


def _is_rounding(log_density: LogDensity, summit: Summit) -> bool:
    """Whether a climber has wandered where the formulas lose all their digits, so that its height means nothing."""
    if summit.smooth:
        return False
    beside = heights_at(log_density, summit.point * (1 + 1e-15 * np.array([[-2], [-1], [1], [2]])))
    return bool(np.spacing(abs(summit.height)) > 1 or (np.abs(beside - summit.height) > 1).all())


def _weighty(found: dict[Summit, float], margin: float = NEGLIGIBLE) -> list[Summit]:
    least = max(found.values()) - margin
    return [summit for summit, log_mass in found.items() if log_mass >= least]


def _choose(points: np.ndarray, heights: np.ndarray, count: int) -> np.ndarray:
    """The best point, then those farthest from the ones chosen, among all but the worst quarter."""
    order = np.argsort(-heights)[: max(count, heights.size * 3 // 4)]
    ranks = points[order].argsort(axis=0).argsort(axis=0)  # which neither units nor outliers distort
    chosen, gaps = [0], np.full(order.size, np.inf)
    for _ in range(min(count, order.size) - 1):
        gaps = np.minimum(gaps, np.square(ranks - ranks[chosen[-1]]).sum(axis=1))
        chosen.append(int(gaps.argmax()))
    return order[chosen]


def _relabelled(log_density: LogDensity, summits: list[Summit], canonical: Relabelling | None) -> list[Summit]:
    """A frame cannot be relabelled, so climbers that strayed into another labelling measure theirs afresh."""
    if canonical is None:
        return summits
    points = canonical(np.stack([summit.point for summit in summits], axis=1)).T
    strayed = np.array([_distance(summit, point) > 0.1 for summit, point in zip(summits, points)])
    again = climb(log_density, points[strayed], heights_at(log_density, points[strayed])) if strayed.any() else []
    return [summit for summit, moved in zip(summits, strayed) if not moved] + again


def _admit(log_density: LogDensity, summits: list[Summit], found: dict[Summit, float]) -> list[Summit]:
    """Add to `found` the summits that are new, measured by a cloud if need be, and return them."""

    def known(summit: Summit) -> bool:
        return any(_distance(old, summit.point) < 1.5 and _distance(summit, old.point) < 1.5 for old in found)

    count = len(found)
    for summit in summits:
        lowest = max((old.height for old in found), default=-math.inf) - HOPELESS - WIDEST * summit.point.size
        if known(summit) or summit.height < lowest:
            continue
        if summit.smooth and _looks_normal(log_density, summit):
            found[summit] = float(normal_log_mass(summit.height, summit.frame))
        elif not any(_lies_within(log_density, summit, old) for old in found):
            summit, log_mass = _measure(log_density, summit)
            if not known(summit):
                found[summit] = log_mass
    return list(found)[count:]


def _distance(summit: Summit, points: np.ndarray) -> np.ndarray:
    """Of one point or of each row, in the summit's standard deviations."""
    if summit.inverse is None:
        return np.full(points.shape[:-1], np.inf)
    return np.sqrt(np.square(np.einsum("ij,...j", summit.inverse, points - summit.point)).sum(axis=-1))


def _lies_within(log_density: LogDensity, summit: Summit, old: Summit) -> bool:
    if not old.smooth and _distance(old, summit.point) < 2 + math.sqrt(summit.point.size):
        return True  # a cloud's centre is its mean, which may be lower than its edge
    return bool(leads_to(log_density, summit.point[None], np.array([summit.height]), old)[0])


def _looks_normal(log_density: LogDensity, summit: Summit) -> bool:
    """Whether the log density falls by something like 2 at two standard deviations, on one side at least."""
    falls = summit.height - heights_at(log_density, summit.point + 2 * np.stack([summit.frame.T, -summit.frame.T]))
    return bool(falls.max(axis=0).min() > 0.5 and falls.min(axis=0).max() < 20)


def _measure(log_density: LogDensity, summit: Summit) -> tuple[Summit, float]:
    """Match a normal to the mass near a summit by importance sampling, flattening the weights until it fits."""
    centre, frame, d = summit.point, summit.frame, summit.point.size
    half = np.random.default_rng(0).standard_normal((d, 40 + 20 * d + d * d))  # a fixed design
    cloud = np.concatenate([half, -half], axis=1)
    log_cloud = -0.5 * np.square(cloud).sum(axis=0)
    settled, log_mass = 0, -math.inf
    for _ in range(min(MOST_CLOUDS, 400_000 // log_cloud.size)):
        log_weights = heights_at(log_density, centre + transform(frame, cloud).T) - log_cloud
        inside = int((log_weights > -np.inf).sum())
        if inside < 2 * d + 4:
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
        steady = power == 1 and log_mass < before + 0.1 and np.abs(np.log(np.linalg.eigvalsh(moments))).max() < 0.5
        settled = settled + 1 if steady else 0
        if settled == 3:
            break
    height = float(heights_at(log_density, centre[None])[0])
    if height == -math.inf:  # the mean of a region that is not convex
        centre, height = summit.point, summit.height
    return Summit(centre, height, frame, smooth=False), log_mass


def _mode(log_density: LogDensity, summit: Summit, log_mass: float) -> Mode:
    """Look along each axis for a long tail or a plateau, which is too thin a target for random points to hit."""
    covariance, factor = summit.frame @ summit.frame.T, lower_factor(summit.frame)
    scales = np.sqrt(covariance.diagonal())
    if not (log_mass > -np.inf and (factor.diagonal() > 1e-7 * scales).all()):
        raise Declined("the density lies along a ridge too thin to measure, so it may be improper")
    widths = scales / np.linalg.norm(np.linalg.inv(factor / scales[:, None]), axis=0)  # given the other axes
    rays = np.concatenate([np.diag(widths), -np.diag(widths)])
    heights = heights_at(log_density, summit.point + RADII[:, None] * rays[:, None])
    shares = np.exp(np.minimum(heights - summit.height, 100)) * RADII / math.sqrt(2 * math.pi)  # of the mode's mass
    if shares[:, -1].max() > 1:
        raise Unbounded(UNBOUNDED)
    level = np.abs(np.diff(heights, prepend=np.inf)) < 0.8
    beyond = np.logical_or.accumulate(level, axis=1)
    tails = []
    for part, least, flat in ((shares * ~beyond, 0.01, False), (shares * beyond, 1e-100, True)):
        for k in np.flatnonzero(part[:, :-1].sum(axis=1) > least):
            total = part[k, :-1].sum()
            reach = part[k, :-1] @ RADII[:-1] / total
            spread = covariance + np.outer(rays[k], rays[k]) * 0.5 * reach**2
            tail = Mode(
                summit.point + reach * rays[k], heights[k, part[k].argmax()], spread, log_mass + math.log(total)
            )
            tails.append(_crest(log_density, tail, k % widths.size) if flat and widths.size > 1 else tail)
    tails = [tail for tail in tails if tail.log_mass > log_mass - 0.7 * NEGLIGIBLE]
    return Mode(summit.point, summit.height, covariance, log_mass, tuple(tails))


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
