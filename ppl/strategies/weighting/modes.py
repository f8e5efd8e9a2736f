"""Find where a density has its mass, from its values alone.

Several climbers take Newton steps at once, so that they share each call of the density. Each carries a *frame*: a
matrix whose columns are about one standard deviation long. Differences are taken along the frame, and the curvature
that they show corrects it, so no scale or correlation need be known beforehand. Where curvature misleads (walls,
kinks, flat tops), a weighted cloud of points measures the mode instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ppl.errors import Declined
from ppl.strategies.weighting.proposal import transform
from ppl.strategies.weighting.weights import flattening_power, normalise

LogDensity = Callable[[np.ndarray], np.ndarray]

MOST_STEPS = 100
MOST_SETBACKS = 6  # walls met and steps that gained nothing, before a climber gives up on curvature
NEGLIGIBLE = 16.0  # in log mass, below the best
FAR = 1e40
STRIDES = np.array([1 / 512, 1 / 64, 1 / 12, 0.3, 0.6, 1, 1.6, 3, 7, 20, 60])  # multiples of a Newton step
RADII = np.append(5 * 2.5 ** np.arange(11), 1e15)  # in standard deviations
UNBOUNDED = "the density keeps rising, or never falls, along some direction, so it may be improper"


@dataclass(frozen=True, eq=False)
class Mode:
    """A normal approximation to one lump of mass. `tails` stand for what lies far beyond it along an axis."""

    point: np.ndarray
    log_density: float
    covariance: np.ndarray
    log_mass: float
    tails: tuple[Mode, ...] = ()


@dataclass(frozen=True, eq=False)
class _Summit:
    point: np.ndarray
    height: float
    frame: np.ndarray
    smooth: bool  # whether Newton's method converged


def find_modes(
    log_density: LogDensity,
    starts: np.ndarray,
    canonical: Callable[[np.ndarray], np.ndarray] | None = None,
    climbers: int = 8,
) -> list[Mode]:
    """The modes reached from some of the columns of `starts`, by descending mass.

    `canonical` maps points to one labelling of exchangeable components, so that symmetric copies count once.
    """
    with np.errstate(all="ignore"):  # far points overflow, and are then discarded
        starts = starts[:, np.isfinite(starts).all(axis=0)]
        if canonical:
            starts = canonical(starts)
        summits = _climb(log_density, *_choose(starts, _heights(log_density, starts.T), climbers))
        if canonical:
            points = np.stack([summit.point for summit in summits], axis=1)
            relabelled = canonical(points.copy()).T
            if not np.allclose(relabelled, points.T, rtol=1e-12, atol=1e-12):
                summits = _climb(log_density, *_choose(relabelled.T, _heights(log_density, relabelled), climbers))
        modes: list[Mode] = []
        for summit in summits:
            if summit.smooth and _looks_normal(log_density, summit):
                modes.append(_mode(summit.point, summit.height, summit.frame, _log_mass(summit.height, summit.frame)))
            elif not any(_distance(mode, summit.point) < 2 for mode in modes):
                mode = _measure(log_density, summit)
                if not any(max(_distance(mode, other.point), _distance(other, mode.point)) < 1.5 for other in modes):
                    modes.append(mode)
        modes.sort(key=lambda mode: -mode.log_mass)
        least = modes[0].log_mass - NEGLIGIBLE
        return [replace(mode, tails=_tails(log_density, mode)) for mode in modes if mode.log_mass >= least]


def _heights(log_density: LogDensity, points: np.ndarray) -> np.ndarray:
    """The log density over the last axis of `points`."""
    heights = log_density(np.ascontiguousarray(points.reshape(-1, points.shape[-1]).T))
    if np.fmax.reduce(heights, initial=0.0) == np.inf:
        raise Declined("the density is infinite at some point")
    return np.fmax(heights, -np.inf).reshape(points.shape[:-1])


def _choose(starts: np.ndarray, heights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The best start, then those farthest from the ones chosen, among all but the worst quarter."""
    usable = int((heights > -np.inf).sum())
    if not usable:
        raise Declined(f"the density is zero at all {heights.size} starting points")
    order = np.argsort(-heights)[: max(min(count, usable), usable * 3 // 4)]
    ranks = starts[:, order].argsort(axis=1).argsort(axis=1)  # which neither units nor outliers distort
    chosen, gaps = [0], np.inf
    for _ in range(min(count, order.size) - 1):
        gaps = np.minimum(gaps, np.square(ranks - ranks[:, chosen[-1], None]).sum(axis=0))
        chosen.append(int(gaps.argmax()))
    return starts.T[order[chosen]].astype(float), heights[order[chosen]]


def _climb(log_density: LogDensity, points: np.ndarray, heights: np.ndarray) -> list[_Summit]:
    """Where the climbers, the rows of `points`, end up: those that converged first, and the higher before the lower."""
    count, d = points.shape
    frames = np.eye(d) * np.maximum(0.1, 1e-6 * np.abs(points))[:, None, :]
    setbacks, gains = np.zeros(count), np.zeros(count)
    alive, smooth, concave = np.ones(count, bool), np.zeros(count, bool), np.zeros(count, bool)
    for left in range(MOST_STEPS, 0, -1):
        (active,) = (alive & ~smooth & (setbacks < MOST_SETBACKS)).nonzero()
        if not active.size:
            break
        before = heights[active]
        points[active], heights[active], frames[active], concave[active], smooth[active], failed = _newton_step(
            log_density, points[active], before, frames[active]
        )
        setbacks[active] += failed
        gains[active] = np.maximum(heights[active] - before, 0.5 * gains[active])
        escaped = alive & ~(np.abs(points).max(axis=1) + np.abs(frames).max(axis=(1, 2)) < FAR)
        if escaped[np.where(alive, heights, -np.inf).argmax()]:
            raise Declined(UNBOUNDED)
        alive &= ~escaped
        if alive.sum() > 1:
            (rest,) = alive.nonzero()
            alive[rest] = ~_follows(points[rest], heights[rest], frames[rest], concave[rest])
            if (alive & smooth).any():  # a climber that could not catch up at its present pace is dropped
                masses = _log_mass(heights, frames)
                hopeless = masses + left * gains < masses[alive & smooth].max() - 2 * NEGLIGIBLE
                alive &= ~(hopeless & (smooth | (setbacks == 0) | (setbacks >= MOST_SETBACKS)) & (heights < heights.max()))
    order = np.lexsort((-heights, ~smooth))
    return [_Summit(points[k], float(heights[k]), frames[k], bool(smooth[k])) for k in order if alive[k]]


@cache
def _stencil(d: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit offsets along each axis and each pair of axes, then their negatives; and the pairs."""
    axes, (first, second) = np.eye(d), np.tril_indices(d, -1)
    forward = np.concatenate([axes, axes[first] + axes[second]])
    return np.concatenate([forward, -forward]).T.copy(), first, second


def _newton_step(
    log_density: LogDensity, points: np.ndarray, heights: np.ndarray, frames: np.ndarray
) -> tuple[np.ndarray, ...]:
    """New points, heights and frames; and for each climber, whether it is on a cap, has converged, or was set back."""
    count, d = points.shape
    offsets, first, second = _stencil(d)
    size = np.sqrt(0.01 + 1e-7 * np.abs(heights))[:, None]  # differences must stand out from rounding
    around = points[:, None] + transform(frames * size[:, None], offsets).mT
    rises = (_heights(log_density, around) - heights[:, None]).reshape(count, 2, -1)
    bends = -(rises[:, 0] + rises[:, 1]) / size**2
    slopes = (rises[:, 0, :d] - rises[:, 1, :d]) / (2 * size)
    blocked = ~(np.abs(bends) < 1e150)
    walled = blocked.any(axis=1)
    bends[walled], slopes[walled] = 0, 0

    # Each axis is rescaled first, as eigenvalues far below the largest would be lost.
    scales = np.maximum(np.abs(bends[:, :d]), 1e-3) ** -0.5
    curvature = np.zeros((count, d, d))
    curvature[:, first, second] = (bends[:, d:] - bends[:, first] - bends[:, second]) / 2
    curvature.reshape(count, -1)[:, :: d + 1] = bends[:, :d]
    values, vectors = np.linalg.eigh(curvature * scales[:, :, None] * scales[:, None, :])
    widths = np.maximum(np.abs(values), 1e-3) ** -0.5
    change = scales[:, :, None] * vectors * widths[:, None, :]
    if walled.any():
        shrink = np.where(blocked[:, :d], 0.03, np.where(blocked[:, :d].any(axis=1, keepdims=True), 1.0, 0.3))
        change[walled] = np.eye(d) * shrink[walled, None, :]
    frames = frames @ change
    step = (slopes[:, None] @ change)[:, 0]
    concave = (values[:, 0] > 0) & (np.abs(np.log(np.square(change).sum(axis=1))).max(axis=1) < 1.5) & ~walled
    converged = concave & (np.square(step).sum(axis=1) < 0.05)
    step = np.where(values < -1e-3, np.copysign(np.maximum(np.abs(step), 1), step), step)  # leaves a saddle

    # The first top along the line is taken, not the highest, which may belong to another climber's mode.
    line = points[:, None] + STRIDES[:, None] * (frames @ step[:, :, None]).mT
    along = _heights(log_density, line)
    along[np.logical_or.accumulate(along < np.maximum.accumulate(along, axis=1) - 0.01, axis=1)] = -np.inf
    rows, best = np.arange(count), along.argmax(axis=1)
    gained = along[rows, best] > heights
    points = np.where(gained[:, None], line[rows, best], points)
    heights = np.where(gained, along[rows, best], heights)
    return points, heights, frames, concave, converged, ~gained & ~converged


def _follows(points: np.ndarray, heights: np.ndarray, frames: np.ndarray, concave: np.ndarray) -> np.ndarray:
    """Whether each climber is near a higher one on a cap. Both frames judge, so that a spike on a hill survives."""
    try:
        gaps = np.square(np.linalg.solve(frames, (points - points[:, None]).mT)).sum(axis=1)
    except np.linalg.LinAlgError:
        return np.zeros(len(points), bool)
    places = np.argsort(-heights).argsort()
    return ((np.maximum(gaps, gaps.T) < 2) & concave & (places < places[:, None])).any(axis=1)


def _log_mass(heights: np.ndarray | float, frames: np.ndarray) -> np.ndarray:
    return heights + np.linalg.slogdet(frames)[1] + frames.shape[-1] / 2 * math.log(2 * math.pi)


def _mode(point: np.ndarray, height: float, frame: np.ndarray, log_mass: np.ndarray | float) -> Mode:
    unit = frame / np.linalg.norm(frame, axis=1, keepdims=True)
    if not np.isfinite(unit).all() or np.linalg.svd(unit, compute_uv=False)[-1] < 3e-8:
        raise Declined("the density lies along a ridge too thin to measure, so it may be improper")
    return Mode(point, height, frame @ frame.T, float(log_mass))


def _distance(mode: Mode, point: np.ndarray) -> float:
    """In the mode's standard deviations, as a root mean square over the dimensions."""
    return float(np.sqrt(np.square(np.linalg.solve(np.linalg.cholesky(mode.covariance), point - mode.point)).mean()))


def _looks_normal(log_density: LogDensity, summit: _Summit) -> bool:
    """Whether the log density falls by something like 2 at two standard deviations, on one side at least."""
    falls = summit.height - _heights(log_density, summit.point + 2 * np.stack([summit.frame.T, -summit.frame.T]))
    return bool(falls.max(axis=0).min() > 0.5 and falls.min(axis=0).max() < 20)


def _measure(log_density: LogDensity, summit: _Summit) -> Mode:
    """Match a normal to the mass near a summit by importance sampling, flattening the weights until it fits."""
    centre, frame, d = summit.point, summit.frame, summit.point.size
    half = np.random.default_rng(0).standard_normal((d, 40 + 20 * d + d * d))  # a fixed design
    cloud = np.concatenate([half, -half], axis=1)
    log_cloud = -0.5 * np.square(cloud).sum(axis=0)
    settled, log_mass = 0, -math.inf
    for _ in range(3 * MOST_STEPS):
        log_weights = _heights(log_density, centre + transform(frame, cloud).T) - log_cloud
        inside = int((log_weights > -np.inf).sum())
        if inside < 2 * d + 4:
            frame = 0.3 * frame
            continue
        log_mass = float(_log_mass(normalise(log_weights)[1], frame))
        power = flattening_power(log_weights, 0.25 * inside)
        weights, _ = normalise(power * log_weights)
        # Moments about the old centre stretch the cloud in the direction that it is travelling.
        moments = 0.9 * np.einsum("in,jn->ij", cloud * weights, cloud) + 0.1 * np.eye(d)
        centre = centre + frame @ np.einsum("in,n->i", cloud, weights)
        frame = frame @ np.linalg.cholesky(moments)
        if not np.abs(frame).max() < FAR:
            raise Declined(UNBOUNDED)
        settled += power == 1 and np.abs(np.log(np.linalg.eigvalsh(moments))).max() < 0.5
        if settled == 3:
            break
    height = float(_heights(log_density, centre[None])[0])
    if height == -math.inf:  # the mean of a region that is not convex
        centre, height = summit.point, summit.height
    return _mode(centre, height, frame, log_mass)


def _tails(log_density: LogDensity, mode: Mode) -> tuple[Mode, ...]:
    """Look along each axis for a long tail or a plateau, which is too thin a target for random points to hit."""
    d = mode.point.size
    widths = 1 / np.linalg.norm(np.linalg.inv(np.linalg.cholesky(mode.covariance)), axis=0)  # given the other axes
    rays = np.concatenate([np.diag(widths), -np.diag(widths)])
    heights = _heights(log_density, mode.point + RADII[:, None] * rays[:, None])
    masses = np.exp(np.minimum(heights - mode.log_density, 100)) * RADII / math.sqrt(2 * math.pi)  # as shares
    if masses[:, -1].max() > 1:
        raise Declined(UNBOUNDED)
    tails = []
    for k in np.flatnonzero(masses[:, :-1].sum(axis=1) > 0.01):
        total, shares = masses[k, :-1].sum(), masses[k, :-1] / masses[k, :-1].sum()
        reach = shares @ RADII[:-1]
        covariance = mode.covariance + np.outer(rays[k], rays[k]) * 0.5 * reach**2
        height = float(heights[k, shares.argmax()])
        tails.append(Mode(mode.point + reach * rays[k], height, covariance, mode.log_mass + math.log(total)))
    return tuple(tails)
