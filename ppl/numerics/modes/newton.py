"""Newton's method by finite differences, for several climbers at once, so that they share each call of the density.

Each climber carries a *frame*: a matrix whose columns are about one standard deviation long. Differences are taken
along the frame, and the curvature that they show corrects it, so no scale or correlation need be known beforehand.
A *climber* is one run of the optimiser, and a *height* is a log density. Points are rows here.

The curvature takes d(d + 1) values of the density, or d + 1 gradients of one that is `Differentiable`.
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

MOST_STEPS = 120  # a smooth mode takes under ten; the rest are for funnels
USUAL_STEPS = 10  # in one climb
MOST_SETBACKS = 5  # walls met and steps that gained nothing, before a climber gives up on curvature
HOPELESS = 40.0  # in log mass, below the best
FAR = 1e40  # a climber or a frame that grows past this is running away
QUICK_STEPS = 4  # a climber that needs more may be in a funnel, and tries detours too
PATIENT_STEPS = 10  # after these, a climber's pace shows whether it could catch up
CONVERGED = 0.05  # the square of a Newton step, in standard deviations, that is too short to matter
DIP = 0.05  # in log density; a way that falls by more than this crosses a valley
STRIDES = np.array([1 / 512, 1 / 64, 1 / 12, 0.3, 0.6, 1, 1.6, 3, 7, 20, 60])  # multiples of a Newton step
SIDESTEPS = np.array([-20, -7, -2, 2, 7, 20])  # in standard deviations
STATIONS = np.array([0.99, 0.93, 0.83, 0.7, 0.55, 0.38, 0.2, 0])  # on the way to an optimum, as powers of the distance
UNBOUNDED = "the density keeps rising, or never falls, along some direction, so it may be improper"


@dataclass(frozen=True)
class Differentiable:
    """A log density with its gradient. `gradients` gives a column for each point, NaN where there is no density."""

    values: LogDensity
    gradients: Callable[[np.ndarray], np.ndarray]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.values(points)


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a climber ended."""

    point: np.ndarray
    height: float
    frame: np.ndarray
    smooth: bool  # whether Newton's method converged
    adrift: bool = False  # whether no normal would stay on its mass, as in a funnel or on a curved ridge

    @cached_property
    def inverse(self) -> np.ndarray | None:
        """That of the frame, if it has one. Rows in very different units would mislead the pivoting."""
        scales = np.abs(self.frame).max(axis=1)
        try:
            return np.linalg.inv(self.frame / scales[:, None]) / scales
        except np.linalg.LinAlgError:
            return None


def usual_points(log_density: LogDensity, dimension: int, climbs: int) -> int:
    """At which so many climbs evaluate a density or its gradient."""
    curvature = dimension + 1 if isinstance(log_density, Differentiable) else dimension * (dimension + 1)
    return climbs * USUAL_STEPS * (curvature + STRIDES.size)


def heights_at(log_density: LogDensity, points: np.ndarray) -> np.ndarray:
    """The log density over the last axis of `points`."""
    heights = log_density(np.ascontiguousarray(points.reshape(-1, points.shape[-1]).T))
    if np.fmax.reduce(heights, initial=0.0) == np.inf:
        raise Declined("the density is infinite at some point")
    return np.fmax(heights, -np.inf).reshape(points.shape[:-1])


def normal_log_mass(heights: np.ndarray | float, frames: np.ndarray) -> np.ndarray:
    return heights + np.linalg.slogdet(frames)[1] + frames.shape[-1] / 2 * math.log(2 * math.pi)


def leads_to(log_density: LogDensity, points: np.ndarray, heights: np.ndarray, optimum: Optimum) -> np.ndarray:
    """Whether the way from each point to the optimum is uphill throughout, so that it shows no other mode.

    The way closes the widest gap first, in standard deviations. A straight line would cut through a funnel's side.
    """
    factor = lower_factor(optimum.frame)
    scales = np.abs(factor).max(axis=1)
    if not (factor.diagonal() > 1e-14 * scales).all():
        return np.zeros(len(points), bool)
    gaps = transform(np.linalg.inv(factor / scales[:, None]), ((points - optimum.point) / scales).T).T[:, None]
    limits = np.maximum(np.abs(gaps).max(axis=2, keepdims=True), 1) ** STATIONS[:, None]
    way = heights_at(log_density, optimum.point + np.clip(gaps, -limits, limits) @ factor.T)
    way = np.column_stack([heights, way, np.full(len(points), optimum.height + 1)])
    return (np.maximum.accumulate(way, axis=1) > way + DIP).sum(axis=1) == 0


class _Climbers:
    """The state of several runs of Newton's method, with a row for each."""

    def __init__(self, points: np.ndarray, heights: np.ndarray) -> None:
        count = len(points)
        self.points, self.heights = points.copy(), heights.copy()
        self.frames = _first_frames(points, heights)
        self.alive = np.ones(count, bool)
        self.converged = np.zeros(count, bool)
        self.capped = np.zeros(count, bool)  # on a concave cap that the frame fits
        self.setbacks = np.zeros(count)
        self.pace = np.zeros(count)  # the recent gain in height for each step

    def active(self) -> np.ndarray:
        return np.flatnonzero(self.alive & ~self.converged & (self.setbacks < MOST_SETBACKS))

    def escaped(self) -> np.ndarray:
        return ~(np.abs(self.points).max(axis=1) + np.abs(self.frames).max(axis=(1, 2)) < FAR)

    def optimum(self, k: int) -> Optimum:
        return Optimum(self.points[k], float(self.heights[k]), self.frames[k], bool(self.converged[k]))

    def step(self, log_density: LogDensity, rows: np.ndarray, turn: int) -> None:
        before = self.heights[rows]
        after = _newton_step(log_density, self.points[rows], before, self.frames[rows], slow=turn >= QUICK_STEPS)
        self.points[rows], self.heights[rows], self.frames[rows], self.capped[rows], self.converged[rows] = after
        gained = self.heights[rows] - before
        self.setbacks[rows] = np.where(gained < 1, self.setbacks[rows] + (gained == 0), 0)  # a real gain clears them
        self.pace[rows] = np.maximum(gained, 0.7 * self.pace[rows])

    def climb_apart(self, density_of: Callable[[np.ndarray], LogDensity], steps: int) -> None:
        """Each on a density of its own, so none is dropped for another. `density_of` takes the rows that go on."""
        self.alive &= self.heights > -np.inf
        for turn in range(steps):
            if not (active := self.active()).size:
                break
            self.step(density_of(active), active, turn)
            self.alive &= ~self.escaped()

    def drop_followers(self) -> None:
        alive = self.alive
        if alive.sum() > 1:
            alive[alive] = ~_follows(self.points[alive], self.heights[alive], self.frames[alive], self.capped[alive])

    def drop_stragglers(self, log_density: LogDensity, turn: int) -> None:
        """Drop those that are only on their way to the best optimum, or could not catch up with it at their pace."""
        done, late = self.alive & self.converged, self.alive & ~self.converged
        if not (done.any() and late.any()):
            return
        log_masses = normal_log_mass(self.heights, self.frames)
        best = int(np.where(done, log_masses, -np.inf).argmax())
        self.alive[late] = ~leads_to(log_density, self.points[late], self.heights[late], self.optimum(best))
        if turn >= PATIENT_STEPS:
            lead = np.maximum(self.heights - self.heights[best], log_masses - log_masses[best])
            self.alive &= lead + (MOST_STEPS - turn) * self.pace > -HOPELESS


def climb(log_density: LogDensity, points: np.ndarray, heights: np.ndarray) -> list[Optimum]:
    """Where the climbers end up, one for each basin: first those that converged, and the higher before the lower."""
    climbers = _Climbers(points, heights)
    for turn in range(MOST_STEPS):
        if not (active := climbers.active()).size:
            break
        climbers.step(log_density, active, turn)
        escaped = climbers.escaped()
        highest = np.where(climbers.alive, climbers.heights, -np.inf).argmax()
        if escaped[highest]:
            raise Unbounded(UNBOUNDED)
        climbers.alive &= ~escaped
        climbers.drop_followers()
        if turn >= 2:  # before this, the frames are still guesses
            climbers.drop_stragglers(log_density, turn)
    order = np.lexsort((-climbers.heights, ~climbers.converged))
    return [climbers.optimum(k) for k in order if climbers.alive[k]]


def climb_each(log_density: LogDensity, starts: np.ndarray, variants: np.ndarray) -> dict[int, Optimum]:
    """An optimum of each variant of a density that has one, from the best start. A variant is a row of arguments."""

    def density_of(chosen: np.ndarray) -> LogDensity:
        """For batches that hold as many points for each of these variants, in turn."""
        return lambda points: log_density(np.vstack([points, chosen.T.repeat(points.shape[1] // len(chosen), axis=1)]))

    tried = heights_at(density_of(variants), np.tile(starts, (len(variants), 1, 1)))
    climbers = _Climbers(starts[tried.argmax(axis=1)], tried.max(axis=1))
    climbers.climb_apart(lambda rows: density_of(variants[rows]), MOST_STEPS)
    return {k: climbers.optimum(k) for k in range(len(variants)) if climbers.alive[k]}


def climb_holding(log_density: LogDensity, points: np.ndarray, axes: np.ndarray) -> list[Optimum]:
    """From each point, the optimum with one coordinate held. In its frame, that coordinate is a standard normal."""
    held = points[np.arange(len(points)), axes]

    def density_of(rows: np.ndarray) -> LogDensity:
        """For batches that hold as many points for each of these rows, in turn."""

        def with_axes_held(columns: np.ndarray) -> np.ndarray:
            row = rows.repeat(columns.shape[1] // len(rows))
            place, placed = (axes[row], np.arange(len(row))), columns.copy()
            placed[place] = held[row]
            return log_density(placed) - (columns[place] - held[row]) ** 2 / 2

        return with_axes_held

    climbers = _Climbers(points, heights_at(log_density, points))
    climbers.climb_apart(density_of, PATIENT_STEPS)
    climbers.points[np.arange(len(points)), axes] = held
    return [climbers.optimum(k) for k in range(len(points))]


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


def _differences(
    log_density: LogDensity, points: np.ndarray, heights: np.ndarray, frames: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In each frame: the gradient; the lower triangle of minus the Hessian; and which offsets met a wall."""
    if isinstance(log_density, Differentiable):
        return _differences_of_gradients(log_density, points, heights, frames)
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
    curvature = np.zeros((count, d, d))
    curvature[:, first, second] = (bends[:, d:] - bends[:, first] - bends[:, second]) / 2
    curvature.reshape(count, -1)[:, :: d + 1] = bends[:, :d]
    return slopes, curvature, blocked


def _differences_of_gradients(
    log_density: Differentiable, points: np.ndarray, heights: np.ndarray, frames: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same, from the gradient at each point and at one offset along each axis of its frame."""
    count, d = points.shape
    reach = _reach(heights)[:, None, None]
    around = points[:, None] + np.concatenate([np.zeros((count, 1, d)), reach * frames.mT], axis=1)
    gradients = log_density.gradients(np.ascontiguousarray(around.reshape(-1, d).T))
    in_frames = gradients.T.reshape(count, d + 1, d) @ frames
    slopes = in_frames[:, 0]
    bends = (slopes[:, None] - in_frames[:, 1:]) / reach
    blocked = ~(np.abs(bends) < 1e150).all(axis=2)
    walled = blocked.any(axis=1)
    bends[walled], slopes[walled] = 0, 0
    return slopes, (bends + bends.mT) / 2, blocked


def _best_trials(
    log_density: LogDensity, points: np.ndarray, heights: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point and its height after its best move, if any gains. The first moves are the `STRIDES` along a line."""
    trials = points[:, None] + moves
    reached = heights_at(log_density, trials)
    # The first top along the line is taken, not the highest, which may belong to another climber's mode.
    along = reached[:, : STRIDES.size]
    has_fallen = along < np.maximum.accumulate(along, axis=1) - 0.01
    along[np.logical_or.accumulate(has_fallen, axis=1)] = -np.inf
    best = np.arange(len(points)), reached.argmax(axis=1)
    gained = reached[best] > heights
    return np.where(gained[:, None], trials[best], points), np.maximum(reached[best], heights)


def _newton_step(
    log_density: LogDensity, points: np.ndarray, heights: np.ndarray, frames: np.ndarray, slow: bool
) -> tuple[np.ndarray, ...]:
    """New points, heights and frames; whether each climber is on a cap that its frame fits; and whether at its top."""
    d = points.shape[1]
    slopes, curvature, blocked = _differences(log_density, points, heights, frames)

    # Each axis is rescaled first, as eigenvalues far below the largest would be lost.
    # The floors limit how far a frame can grow in one step over level ground.
    scales = np.maximum(np.abs(curvature.diagonal(axis1=1, axis2=2)), 2e-3) ** -0.5
    values, vectors = np.linalg.eigh(curvature * scales[:, :, None] * scales[:, None, :])
    turned = vectors * np.maximum(np.abs(values), 1e-2)[:, None, :] ** -0.5
    whitening = scales[:, :, None] * turned
    step = (slopes[:, None] @ whitening)[:, 0]  # Newton's, in coordinates where the curvature is one
    misfit = np.abs(np.log(np.square(whitening).sum(axis=1))).max(axis=1)  # of the frame, as a log ratio of variances
    capped = (values[:, 0] > 0) & (misfit < 1.5)
    converged = capped & (np.square(step).sum(axis=1) < CONVERGED)

    off_saddle = np.where(values < -1e-2, np.copysign(np.maximum(np.abs(step), 1), step), step)
    moves = STRIDES[:, None] * (frames @ (whitening @ off_saddle[:, :, None])).mT
    if slow and (values < 0).any():
        moves = np.concatenate([moves, _detours(frames @ whitening, step, np.sign(values))], axis=1)
    new_points, new_heights = _best_trials(log_density, points, heights, moves)

    # A difference that ran up an exponential overstates the curvature without limit, so shrinking is limited.
    change = np.maximum(scales, 1e-3)[:, :, None] * turned
    if (walled := blocked.any(axis=1)).any():  # shrink the axes that met the wall, or all a little if only pairs did
        axes = blocked[:, :d]
        shrink = np.where(axes, 0.03, np.where(axes.any(axis=1, keepdims=True), 1.0, 0.3))
        change[walled] = np.eye(d) * shrink[walled, None, :]
    rescale = np.minimum(_reach(heights) / _reach(new_heights), 100)  # so that the differences shorten only gradually
    return new_points, new_heights, frames @ change * rescale[:, None, None], capped, converged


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
