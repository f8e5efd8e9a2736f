"""Newton's method by finite differences, for several climbers at once, so that they share each call of the density.

Each climber carries a *frame*: a matrix whose columns are about one standard deviation long. Differences are taken
along the frame, and the curvature that they show corrects it, so no scale or correlation need be known beforehand.
Points are rows here.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ppl.errors import Declined, Unbounded
from ppl.lazy import cached_property
from ppl.numerics.t_mixture import lower_factor, transform

LogDensity = Callable[[np.ndarray], np.ndarray]

MOST_STEPS = 120
MOST_SETBACKS = 5  # walls met and steps that gained nothing, before a climber gives up on curvature
HOPELESS = 40.0  # in log mass, below the best
FAR = 1e40
STRIDES = np.array([1 / 512, 1 / 64, 1 / 12, 0.3, 0.6, 1, 1.6, 3, 7, 20, 60])  # multiples of a Newton step
SIDESTEPS = np.array([-20, -7, -2, 2, 7, 20])  # in standard deviations
STATIONS = np.array([0.99, 0.93, 0.83, 0.7, 0.55, 0.38, 0.2, 0])  # on the way to a summit, as powers of the distance
UNBOUNDED = "the density keeps rising, or never falls, along some direction, so it may be improper"


@dataclass(frozen=True, eq=False)
class Summit:
    point: np.ndarray
    height: float
    frame: np.ndarray
    smooth: bool  # whether Newton's method converged

    @cached_property
    def inverse(self) -> np.ndarray | None:
        """That of the frame, if it has one. Rows in very different units would mislead the pivoting."""
        scales = np.abs(self.frame).max(axis=1)
        try:
            return np.linalg.inv(self.frame / scales[:, None]) / scales
        except np.linalg.LinAlgError:
            return None


def heights_at(log_density: LogDensity, points: np.ndarray) -> np.ndarray:
    """The log density over the last axis of `points`."""
    heights = log_density(np.ascontiguousarray(points.reshape(-1, points.shape[-1]).T))
    if np.fmax.reduce(heights, initial=0.0) == np.inf:
        raise Declined("the density is infinite at some point")
    return np.fmax(heights, -np.inf).reshape(points.shape[:-1])


def normal_log_mass(heights: np.ndarray | float, frames: np.ndarray) -> np.ndarray:
    return heights + np.linalg.slogdet(frames)[1] + frames.shape[-1] / 2 * math.log(2 * math.pi)


def leads_to(log_density: LogDensity, points: np.ndarray, heights: np.ndarray, summit: Summit) -> np.ndarray:
    """Whether the way from each point to the summit is uphill throughout, so that it shows no other mode.

    The way closes the widest gap first, in standard deviations. A straight line would cut through a funnel's side.
    """
    factor = lower_factor(summit.frame)
    scales = np.abs(factor).max(axis=1)
    if not (factor.diagonal() > 1e-14 * scales).all():
        return np.zeros(len(points), bool)
    gaps = transform(np.linalg.inv(factor / scales[:, None]), ((points - summit.point) / scales).T).T[:, None]
    limits = np.maximum(np.abs(gaps).max(axis=2, keepdims=True), 1) ** STATIONS[:, None]
    way = heights_at(log_density, summit.point + np.clip(gaps, -limits, limits) @ factor.T)
    way = np.column_stack([heights, way, np.full(len(points), summit.height + 1)])
    return (np.maximum.accumulate(way, axis=1) > way + 0.05).sum(axis=1) == 0


def climb(log_density: LogDensity, points: np.ndarray, heights: np.ndarray) -> list[Summit]:
    """Where the climbers end up, one for each basin: first those that converged, and the higher before the lower."""
    count, points, heights = len(points), points.copy(), heights.copy()
    frames = _first_frames(points, heights)
    setbacks, gains = np.zeros(count), np.zeros(count)
    alive, smooth, capped = np.ones(count, bool), np.zeros(count, bool), np.zeros(count, bool)

    def summit(k: int) -> Summit:
        return Summit(points[k], float(heights[k]), frames[k], bool(smooth[k]))

    for turn in range(MOST_STEPS):
        (active,) = (alive & ~smooth & (setbacks < MOST_SETBACKS)).nonzero()
        if not active.size:
            break
        before = heights[active]
        points[active], heights[active], frames[active], capped[active], smooth[active] = _newton_step(
            log_density, points[active], before, frames[active], slow=turn >= 4
        )
        gained = heights[active] - before
        setbacks[active] = (setbacks[active] + (gained == 0)) * (gained < 1)
        gains[active] = np.maximum(gained, 0.7 * gains[active])
        escaped = ~(np.abs(points).max(axis=1) + np.abs(frames).max(axis=(1, 2)) < FAR)
        if escaped[np.where(alive, heights, -np.inf).argmax()]:
            raise Unbounded(UNBOUNDED)
        alive &= ~escaped
        if alive.sum() > 1:
            alive[alive] = ~_follows(points[alive], heights[alive], frames[alive], capped[alive])
        if turn >= 2 and (alive & smooth).any() and (late := alive & ~smooth).any():
            masses = normal_log_mass(heights, frames)
            best = int(np.where(alive & smooth, masses, -np.inf).argmax())
            alive[late] = ~leads_to(log_density, points[late], heights[late], summit(best))
            if turn >= 10:  # those that could not catch up at their present pace
                promise = np.maximum(heights - heights[best], masses - masses[best]) + (MOST_STEPS - turn) * gains
                alive &= promise > -HOPELESS
    return [summit(k) for k in np.lexsort((-heights, ~smooth)) if alive[k]]


def climb_each(log_density: LogDensity, starts: np.ndarray, variants: np.ndarray) -> np.ndarray:
    """A summit of each variant of a density, from the best of some starts. A variant is a row of further arguments."""

    def of(chosen: np.ndarray) -> LogDensity:
        """For batches that hold as many points for each of these variants, in turn."""
        return lambda points: log_density(np.vstack([points, chosen.T.repeat(points.shape[1] // len(chosen), axis=1)]))

    tried = heights_at(of(variants), np.tile(starts, (len(variants), 1, 1)))
    points, heights = starts[tried.argmax(axis=1)], tried.max(axis=1)
    frames, setbacks, alive = _first_frames(points, heights), np.zeros(len(points)), heights > -np.inf
    for turn in range(MOST_STEPS):
        if not (active := np.flatnonzero(alive & (setbacks < MOST_SETBACKS))).size:
            break
        before = heights[active]
        points[active], heights[active], frames[active], _, converged = _newton_step(
            of(variants[active]), points[active], before, frames[active], slow=turn >= 4
        )
        gained = heights[active] - before
        setbacks[active] = np.where(converged, MOST_SETBACKS, (setbacks[active] + (gained == 0)) * (gained < 1))
        alive &= np.abs(points).max(axis=1) + np.abs(frames).max(axis=(1, 2)) < FAR
    return points[alive]


def _first_frames(points: np.ndarray, heights: np.ndarray) -> np.ndarray:
    return np.eye(points.shape[1]) * np.maximum(0.01, 1e-7 * np.abs(points))[:, None] / _reach(heights)[:, None, None]


def _reach(heights: np.ndarray) -> np.ndarray:
    """The length of a difference, in frames: short, but long enough to stand out from rounding."""
    return np.sqrt(0.01 + 1e-7 * np.abs(heights))


@cache
def _stencil(d: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit offsets along each axis and each pair of axes, then their negatives; and the pairs."""
    axes, (first, second) = np.eye(d), np.tril_indices(d, -1)
    forward = np.concatenate([axes, axes[first] + axes[second]])
    return np.concatenate([forward, -forward]).T.copy(), first, second


def _newton_step(
    log_density: LogDensity, points: np.ndarray, heights: np.ndarray, frames: np.ndarray, slow: bool
) -> tuple[np.ndarray, ...]:
    """New points, heights and frames; whether each climber is on a cap that its frame fits; and whether at its top."""
    count, d = points.shape
    offsets, first, second = _stencil(d)
    reach = _reach(heights)[:, None]
    around = points[:, None] + transform(frames * reach[:, None], offsets).mT
    rises = (heights_at(log_density, around) - heights[:, None]).reshape(count, 2, -1)
    bends = -(rises[:, 0] + rises[:, 1]) / reach**2
    slopes = (rises[:, 0, :d] - rises[:, 1, :d]) / (2 * reach)
    blocked = ~(np.abs(bends) < 1e150)
    walled = blocked.any(axis=1)
    bends[walled], slopes[walled] = 0, 0

    # Each axis is rescaled first, as eigenvalues far below the largest would be lost.
    scales = np.maximum(np.abs(bends[:, :d]), 2e-3) ** -0.5
    curvature = np.zeros((count, d, d))
    curvature[:, first, second] = (bends[:, d:] - bends[:, first] - bends[:, second]) / 2
    curvature.reshape(count, -1)[:, :: d + 1] = bends[:, :d]
    values, vectors = np.linalg.eigh(curvature * scales[:, :, None] * scales[:, None, :])
    turned = vectors * np.maximum(np.abs(values), 1e-2)[:, None, :] ** -0.5
    change = scales[:, :, None] * turned
    step = (slopes[:, None] @ change)[:, 0]
    capped = (values[:, 0] > 0) & (np.abs(np.log(np.square(change).sum(axis=1))).max(axis=1) < 1.5)
    converged = capped & (np.square(step).sum(axis=1) < 0.05)
    detours = (
        _detours(frames @ change, step, np.sign(values)) if slow and (values < 0).any() else np.empty((count, 0, d))
    )
    step = np.where(values < -1e-2, np.copysign(np.maximum(np.abs(step), 1), step), step)  # leaves a saddle
    line = STRIDES[:, None] * (frames @ (change @ step[:, :, None])).mT
    trials = points[:, None] + np.concatenate([line, detours], axis=1)

    # A difference that ran up an exponential overstates the curvature without limit, so shrinking is limited.
    change = np.maximum(scales, 1e-3)[:, :, None] * turned
    if walled.any():
        shrink = np.where(blocked[:, :d], 0.03, np.where(blocked[:, :d].any(axis=1, keepdims=True), 1.0, 0.3))
        change[walled] = np.eye(d) * shrink[walled, None, :]

    # The first top along the line is taken, not the highest, which may belong to another climber's mode.
    reached = heights_at(log_density, trials)
    along = reached[:, : STRIDES.size]
    along[np.logical_or.accumulate(along < np.maximum.accumulate(along, axis=1) - 0.01, axis=1)] = -np.inf
    rows, best = np.arange(count), reached.argmax(axis=1)
    gained = reached[rows, best] > heights
    points = np.where(gained[:, None], trials[rows, best], points)
    heights = np.maximum(reached[rows, best], heights)
    rescale = np.minimum(reach[:, 0] / _reach(heights), 100)  # so that the differences shorten only gradually
    return points, heights, frames @ change * rescale[:, None, None], capped, converged


def _detours(frames: np.ndarray, slopes: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """For each coordinate, Newton's step with that one held, followed by moves along it alone.

    These descend a funnel, where Newton's method crawls: given the log scale, the density is nearly quadratic.
    """
    count, d = slopes.shape
    inverse = (frames * signs[:, None]) @ frames.mT
    free = (frames @ (signs * slopes)[:, :, None]).mT
    held = free - inverse * (free[:, 0] / inverse.diagonal(axis1=1, axis2=2))[:, :, None]
    axes = np.eye(d) * np.linalg.norm(frames, axis=2)[:, :, None]
    return (held[:, None] + SIDESTEPS[:, None, None] * axes[:, None]).reshape(count, -1, d)


def _follows(points: np.ndarray, heights: np.ndarray, frames: np.ndarray, capped: np.ndarray) -> np.ndarray:
    """Whether each climber is near a higher one on a cap. Both frames judge, so that a spike on a hill survives."""
    try:
        gaps = np.square(np.linalg.solve(frames, (points - points[:, None]).mT)).sum(axis=1)
    except np.linalg.LinAlgError:
        return np.zeros(len(points), bool)
    places = np.argsort(-heights).argsort()
    return ((np.maximum(gaps, gaps.T) < 2) & capped & (places < places[:, None])).any(axis=1)
