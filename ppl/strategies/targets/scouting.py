"""Look for modes where a model's structure suggests them, which scattered starts may never come near.

A simpler density is climbed first: one with a single component of each mixture, or with one component empty, or with
the priors all but gone. From its optimum the true density is climbed. So it is too from the reflections of the best
optimum, and from the peaks along each bounded scalar, and each coordinate that a wave depends on.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from sympy import Expr, cos, sin, tan

from ppl.algebra.functions import Equal, Floor, LogAddExp, Require
from ppl.errors import Declined
from ppl.graph import joint
from ppl.ir.cost import price
from ppl.ir.nodes import SELF, TOTAL, Part, Plate, Scope, Source, Stage, nodes_under, oscillates, plates_under
from ppl.ir.passes.optimise import optimised
from ppl.ir.reference import Point
from ppl.native.batch import Batch, evaluator
from ppl.native.workers import Workers
from ppl.numerics.modes.newton import HOPELESS, LogDensity, climb, climb_each, heights_at
from ppl.numerics.modes.search import WIDEST
from ppl.rewrites.block import split_terms
from ppl.rewrites.symmetry import MOST_LABELS
from ppl.rewrites.unconstrain import UnconstrainedSpace
from ppl.routines.contraction import Contraction
from ppl.strategies.targets.reflections import reflections

FAINT = 1e-3  # the power to which the priors are raised, so that they only keep the climb from running away
ALONE, EMPTY = 1.0, 0.0  # what a switch makes of its term: the only one, or the only one that is off
MOST_TERMS = 128  # of a longer sum, as over change points, so many are taken at even intervals
COMPONENT_WORK = 5e7  # for one Newton step on all of them: a few milliseconds
SCAN, PEAKS = 4096, 3  # points along a coordinate, and how many of its highest peaks are climbed
BEYOND = 2.5  # times the range of the starts, half of which are draws from the prior


def scouted(
    space: UnconstrainedSpace, log_density: LogDensity, starts: np.ndarray, workers: Workers, scan: int = SCAN
) -> np.ndarray:
    """The optima that were found, as columns, but for those that are far too low to matter.

    `scan` is the points along a coordinate. One that goes into a wave always gets `SCAN`, as its peaks are narrow.
    """
    with np.errstate(all="ignore"):
        starts = starts.T[np.isfinite(starts).all(axis=0)]
        faint = _without_priors(space, log_density)
        components = _components(space, workers) if len(starts) else None  # compiled while the faint one is climbed
        suggested = [_optima(faint, _best(faint, starts)), *_by_component(components, starts)]
        found = _optima(log_density, np.vstack([_best(log_density, starts), *suggested]))
        if len(found):
            best = _best(log_density, found)
            mirrored = _promising(log_density, np.vstack([best, *_reflected(space, best)]), HOPELESS)[1:]
            more = np.vstack([mirrored, *_along_axes(space, log_density, best[0], starts, scan)])
            found = _optima(log_density, np.vstack([found, more])) if len(more) else found
        return _promising(log_density, found, HOPELESS + WIDEST * space.position.size).T


def _finite(heights: np.ndarray) -> np.ndarray:
    return np.where(heights < np.inf, heights, -np.inf)


def _best(log_density: LogDensity, points: np.ndarray) -> np.ndarray:
    return points[[heights_at(log_density, points).argmax()]] if len(points) else points


def _promising(log_density: LogDensity, points: np.ndarray, margin: float) -> np.ndarray:
    heights = heights_at(log_density, points) if len(points) else np.empty(0)
    return points[heights > heights.max(initial=-np.inf) - margin]


def _optima(log_density: LogDensity, points: np.ndarray) -> np.ndarray:
    with suppress(Declined):  # a simpler density may have no optimum; the true one is refused by the search proper
        if len(points := _promising(log_density, points, np.inf)):
            return np.array([optimum.point for optimum in climb(log_density, points, heights_at(log_density, points))])
    return points[:0]


def _without_priors(space: UnconstrainedSpace, log_density: LogDensity) -> LogDensity:
    """Where the data are in conflict with a prior, each may have a mode of its own."""
    prior = space.density_of([factor for factor in space.block.factors if factor.prior_of is not None])

    def faint(points: np.ndarray) -> np.ndarray:
        log_prior = Point({space.position: points.T}, batch=points.shape[1:])[prior][..., 0]
        return _finite(log_density(points) - (1 - FAINT) * log_prior)

    return faint


class Components(NamedTuple):
    """Simpler densities. The batch reads a position, and then a row of `variants`, which sets the switches."""

    batch: Batch
    variants: np.ndarray


def _components(space: UnconstrainedSpace, workers: Workers) -> Components | None:
    """With all but one term of each sum of probabilities switched off, and with just one switched off."""
    switches = Switches()
    density = switches.throughout(space.density)
    if not switches.count:
        return None
    (density,) = optimised([density])
    affordable = int(np.clip(COMPONENT_WORK / (space.position.size**2 * price([density])), MOST_LABELS, MOST_TERMS))
    terms = np.linspace(0, switches.count - 1, min(switches.count, affordable)).round()
    variants = [(k, ALONE) for k in terms] + [(k, EMPTY) for k in terms if 2 < switches.count <= MOST_LABELS]
    batch = evaluator([space.position, switches.source], [density])
    batch.kernel.compile_ahead(workers)
    return Components(batch, np.array(variants))


def _by_component(components: Components | None, starts: np.ndarray) -> Iterator[np.ndarray]:
    if components:
        batch, variants = components
        with suppress(Declined):
            optima = climb_each(lambda given: _finite(batch(given.shape[1], given=given)[0]), starts, variants)
            yield np.reshape([optimum.point for optimum in optima.values()], (-1, starts.shape[1]))


class Switches:
    """Switches off terms of each sum of probabilities. `source` holds a term's number, and `ALONE` or `EMPTY`."""

    def __init__(self) -> None:
        self.source, self.count = Source("switches", 2), 0

    def _is_on(self, scope: Scope, k: Expr | int) -> Expr:
        return Equal(Equal(k, scope.read(self.source, [0])), scope.read(self.source, [1]))

    def throughout(self, density: Source) -> Source:
        moved: dict[Source, Source] = {}
        for node in nodes_under([density]):
            new = node.redirected(moved)
            if isinstance(new, Stage):
                new = self.inserted(new)
            elif isinstance(new, Contraction) and new.roots:
                new = self._on_states(new)
            moved[node] = new
        return moved.get(density, density)

    def _on_states(self, contraction: Contraction) -> Contraction:
        scope = Scope(most := int(contraction.buckets.counts.max()))
        self.count = max(self.count, most)
        return contraction.weighted(Stage.of(scope.plate(Require(self._is_on(scope, scope.column(range(most)))))))

    def inserted(self, stage: Stage) -> Stage:
        stage = stage.mapped(self._in_formula)
        if stage.reduce != "logsumexp" or not stage.roots:
            return stage
        ((plate, cells),) = stage.parts
        terms = np.bincount(cells)
        if terms.max() < 2:
            return stage
        self.count = max(self.count, int(terms.max()))
        scope, k = Scope(plate.rows), np.arange(plate.rows) - np.searchsorted(cells, cells)
        switch = scope.column(terms[cells] > 1) * Require(self._is_on(scope, scope.column(k)))
        return replace(stage, parts=(Part(scope.plate(scope.adopt(plate) + switch), cells),))

    def _in_formula(self, plate: Plate) -> Plate:
        if not plate.expr.has(LogAddExp):
            return plate
        scope = Scope(plate.rows)

        def switched(e: Expr) -> Expr:
            if not isinstance(e, LogAddExp):
                return e.func(*map(switched, e.args)) if e.has(LogAddExp) else e
            self.count = max(self.count, len(terms := _terms(e)))
            return reduce(LogAddExp, (term + Require(self._is_on(scope, k)) for k, term in enumerate(terms)))

        return scope.plate(switched(scope.adopt(plate)))


def _terms(e: Expr) -> list[Expr]:
    return [term for arg in e.args for term in _terms(arg)] if isinstance(e, LogAddExp) else [e]


def _reflected(space: UnconstrainedSpace, point: np.ndarray) -> Iterator[np.ndarray]:
    at = space.at(point.T)
    images = [reflect({u: at[u] for u in space.values}) for reflect in reflections(space.block.unknowns)]
    if images:
        values = {unknown: np.vstack([image[unknown] for image in images]) for unknown in space.values}
        points = space.locate(Point(values, batch=(len(images),))).T
        yield points[np.isfinite(points).all(axis=1)]


def _along_axes(
    space: UnconstrainedSpace, log_density: LogDensity, point: np.ndarray, starts: np.ndarray, points: int
) -> Iterator[np.ndarray]:
    """Other peaks along each coordinate that may have many, such as a frequency. Each scan starts from the best yet."""
    for k, scan in _scans(space, starts, points):
        line = np.tile(point, (scan.size, 1))
        line[:, k] = scan
        heights = heights_at(log_density, line)
        peaks = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:]))
        if len(peaks) > 1:
            yield (highest := line[peaks[np.argsort(-heights[peaks])[:PEAKS]]])
            point = _best(log_density, np.vstack([point, highest]))[0]


def _scans(space: UnconstrainedSpace, starts: np.ndarray, points: int) -> Iterator[tuple[int, np.ndarray]]:
    """Coordinates, with points that are even between two bounds, or else over more than the range of some starts."""
    for unknown, at in space.slices.items():
        bounds = np.isfinite(unknown.interval[:2]).sum()
        density = joint.log_density(split_terms(space.block.factors, [unknown])[0])
        has_wave = oscillates([density])
        count = SCAN if has_wave and _may_go_into_a_wave(unknown, density) else points
        share = (np.arange(count) + 0.5) / count
        for k in range(at.start, at.stop) if has_wave or (unknown.size == 1 and bounds == 2) else ():
            low, high = starts[:, k].min(), starts[:, k].max()
            if bounds == 2:
                yield k, np.log(share / (1 - share))
            elif bounds == 1:  # the coordinate is a logarithm, and peaks are even in the value
                yield k, high + np.log(BEYOND * share)
            else:
                yield k, (low + high) / 2 + BEYOND * (high - low) * (share - 0.5)


def _may_go_into_a_wave(unknown: Source, density: Source) -> bool:
    """False if each wave reads only data and other unknowns. What a recurrence carries may hold anything."""
    others = density.roots - {unknown}
    for plate in plates_under([density]):
        for wave in map(plate.having, plate.expr.atoms(sin, cos, tan, Floor)):
            if not wave.roots <= others or wave.expr.has(TOTAL) or wave.symbols_of([SELF]):
                return True
    return False
