"""Look for modes where a model's structure suggests them, which scattered starts may never come near.

A simpler density is climbed first: one with a single component of each mixture, or with one component empty, or with
the priors all but gone. From its summit the true density is climbed. So it is too from the reflections of the best
summit, and from the peaks along each bounded coordinate.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
from sympy import Expr

from ppl.algebra.functions import LogAddExp
from ppl.algebra.intervals import Interval
from ppl.errors import Declined
from ppl.graph.plates import Part, Plate, Scope, Source, Stage, rebuilt
from ppl.graph.reference import Point
from ppl.native.batch import evaluator
from ppl.rewrites.optimise import optimised
from ppl.rewrites.space import Space
from ppl.rewrites.symmetry import MOST_LABELS
from ppl.strategies.reflections import reflections
from ppl.strategies.weighting.climbing import HOPELESS, LogDensity, climb, heights_at
from ppl.strategies.weighting.modes import WIDEST

FAINT = 1e-3  # the power to which the priors are raised, so that they only keep the climb from running away
SCAN, PEAKS = 4096, 3  # points along a bounded coordinate, and how many of its highest peaks are climbed


def scouted(space: Space, log_density: LogDensity, starts: np.ndarray) -> np.ndarray:
    """The summits that were found, as columns, but for those that are far too low to matter."""
    with np.errstate(all="ignore"):
        starts = starts.T[np.isfinite(starts).all(axis=0)]
        simpler = [_without_priors(space, log_density), *_by_component(space)]
        suggested = [_summits(density, _best(density, starts)) for density in simpler]
        found = _summits(log_density, np.vstack([_best(log_density, starts), *suggested]))
        if len(found):
            best = _best(log_density, found)
            mirrored = _promising(log_density, np.vstack([best, *_reflected(space, best)]), HOPELESS)[1:]
            more = np.vstack([mirrored, *_along_bounded(space, log_density, best[0])])
            found = _summits(log_density, np.vstack([found, more])) if len(more) else found
        return _promising(log_density, found, HOPELESS + WIDEST * space.position.size).T


def _finite(heights: np.ndarray) -> np.ndarray:
    return np.where(heights < np.inf, heights, -np.inf)


def _best(log_density: LogDensity, points: np.ndarray) -> np.ndarray:
    return points[[heights_at(log_density, points).argmax()]] if len(points) else points


def _promising(log_density: LogDensity, points: np.ndarray, margin: float) -> np.ndarray:
    heights = heights_at(log_density, points) if len(points) else np.empty(0)
    return points[heights > heights.max(initial=-np.inf) - margin]


def _summits(log_density: LogDensity, points: np.ndarray) -> np.ndarray:
    with suppress(Declined):  # a simpler density may have no summit; the true one is refused by the search proper
        if len(points := _promising(log_density, points, np.inf)):
            return np.array([summit.point for summit in climb(log_density, points, heights_at(log_density, points))])
    return points[:0]


def _without_priors(space: Space, log_density: LogDensity) -> LogDensity:
    """Where the data are in conflict with a prior, each may have a mode of its own."""
    prior = space.density_of([factor for factor in space.block.factors if factor.prior_of is not None])

    def faint(points: np.ndarray) -> np.ndarray:
        log_prior = Point({space.position: points.T}, batch=points.shape[1:])[prior][..., 0]
        return _finite(log_density(points) - (1 - FAINT) * log_prior)

    return faint


def _by_component(space: Space) -> Iterator[LogDensity]:
    """The density with all but one component of each mixture switched off, and with just one switched off."""
    switches = Switches()
    (density,) = rebuilt([space.density], switches.inserted)
    if not switches.count:
        return
    batch, alone = evaluator([space.position, switches.source], optimised([density])), np.eye(MOST_LABELS, dtype=bool)
    for on in [*alone[: switches.count], *(~alone[: switches.count] if switches.count > 2 else [])]:

        def switched(points: np.ndarray, on: np.ndarray = on) -> np.ndarray:
            given = np.vstack([points, np.where(on, 0.0, -np.inf)[:, None].repeat(points.shape[1], axis=1)])
            return _finite(batch(points.shape[1], given=given)[0])

        yield switched


class Switches:
    """Adds element k of `source`, which is 0 or minus infinity, to term k of each short sum of probabilities."""

    def __init__(self) -> None:
        self.source, self.count = Source("switches", MOST_LABELS, Interval(-np.inf, 0.0), is_logarithm=True), 0

    def inserted(self, stage: Stage) -> Stage:
        stage = stage.mapped(self._in_formula)
        if stage.reduce != "logsumexp" or not stage.roots:
            return stage
        ((plate, cells),) = stage.parts
        terms = np.bincount(cells)
        if not 1 < terms.max() <= MOST_LABELS:
            return stage
        self.count = max(self.count, int(terms.max()))
        scope, k = Scope(plate.rows), np.arange(plate.rows) - np.searchsorted(cells, cells)
        switch = scope.column(terms[cells] > 1) * scope.read(self.source, k)
        return replace(stage, parts=(Part(scope.plate(scope.adopt(plate) + switch), cells),))

    def _in_formula(self, plate: Plate) -> Plate:
        if not plate.expr.has(LogAddExp):
            return plate
        scope = Scope(plate.rows)

        def switched(e: Expr) -> Expr:
            if not isinstance(e, LogAddExp):
                return e.func(*map(switched, e.args)) if e.has(LogAddExp) else e
            if len(terms := _terms(e)) > MOST_LABELS:
                return e
            self.count = max(self.count, len(terms))
            return reduce(LogAddExp, (term + scope.read(self.source, [k]) for k, term in enumerate(terms)))

        return scope.plate(switched(scope.adopt(plate)))


def _terms(e: Expr) -> list[Expr]:
    return [term for arg in e.args for term in _terms(arg)] if isinstance(e, LogAddExp) else [e]


def _reflected(space: Space, point: np.ndarray) -> Iterator[np.ndarray]:
    at = space.at(point.T)
    images = [reflect({u: at[u] for u in space.values}) for reflect in reflections(space.block.unknowns)]
    if images:
        values = {unknown: np.vstack([image[unknown] for image in images]) for unknown in space.values}
        points = space.locate(Point(values, batch=(len(images),))).T
        yield points[np.isfinite(points).all(axis=1)]


def _along_bounded(space: Space, log_density: LogDensity, point: np.ndarray) -> Iterator[np.ndarray]:
    """Other peaks along each scalar with two bounds, such as a frequency, with the rest held at a point."""
    share = (np.arange(SCAN) + 0.5) / SCAN
    for unknown, at in space.slices.items():
        if unknown.size == 1 and np.isfinite(unknown.interval[:2]).all():
            line = np.tile(point, (SCAN, 1))
            line[:, at.start] = np.log(share / (1 - share))
            heights = heights_at(log_density, line)
            peaks = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:]))
            if len(peaks) > 1:
                yield line[peaks[np.argsort(-heights[peaks])[:PEAKS]]]
