"""A block in unconstrained coordinates: each unknown is a stage of one vector, and the density gains a Jacobian.

Each unknown gets the first of these maps that fits it: its `Transform`; the gaps between elements that must be in
order; or the map of each element onto its bounds. Where the prior of its free coordinates has a scale that is sampled
too, they are stretched by that scale first, which makes a hierarchy non-centred.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from sympy import Expr, exp, log, oo

from ppl.algebra.families import BELOW_ONE, SMALLEST
from ppl.algebra.functions import LOG_2PI, LessEqual, Maximum, Minimum, Require, Where, is_finite
from ppl.algebra.intervals import Interval
from ppl.algebra.logarithms import tidy
from ppl.distributions.transforms import ScalarMap, onto_bounds
from ppl.errors import Declined, Error
from ppl.graph.constraints import predecessors
from ppl.graph.joint import Factor, Unknown, log_density
from ppl.graph.lowering import plates_of
from ppl.ir.nodes import SELF, Column, Constants, Input, Part, Plate, Scope, Source, Stage, plates_under, rebuilt
from ppl.ir.passes.flatten import inline
from ppl.ir.reference import Point
from ppl.language.linear_algebra import diagonal, times_vectors, whitened
from ppl.language.tensor import REQUIRE, Placeholder, Tensor, as_tensor
from ppl.language.transform import Transform
from ppl.lazy import cached_property
from ppl.rewrites.block import Block
from ppl.rewrites.standardise import read_inline, standardiser


class NonCentring(NamedTuple):
    """What warm-up needs in order to tune a `Stretch`."""

    degree: Input  # for each element
    scale: Source
    at: slice  # of the position


class Stretch(NamedTuple):
    """x = location + scale**c * (u - (1 - c) * location): centred at degree c = 0, and non-centred at c = 1."""

    degree: Expr
    location: Expr
    logarithm: Expr  # of scale**c
    centring: NonCentring

    def applied(self, u: Expr) -> Expr:
        return self.location + exp(self.logarithm) * (u - (1 - self.degree) * self.location)

    def undone(self, x: Expr) -> Expr:
        return (x - self.location) * exp(-self.logarithm) + (1 - self.degree) * self.location


class Coordinates(NamedTuple):
    """How one unknown follows from its part of the position, and what that does to the density."""

    value: Source  # from the position
    inverse: Source  # from the unknowns
    log_jacobian: list[Plate]
    keeps_support: bool = True  # whether every value is within the unknown's bounds, so that they need no test
    restates_prior: bool = False  # whether `log_jacobian` stands for the unknown's prior too
    centring: NonCentring | None = None


class UnconstrainedSpace:
    """`values[unknown]` is a stage of `position`, and `coordinates` are stages of the unknowns that invert them."""

    def __init__(self, block: Block, uncentre: bool = True) -> None:
        self.block, self.uncentre = block, uncentre
        sizes = [_dimension(unknown) for unknown in block.unknowns]
        self.position = Source("position", sum(sizes))
        self.slices = {u: slice(end - n, end) for u, n, end in zip(block.unknowns, sizes, np.cumsum(sizes).tolist())}
        self.discrete = np.repeat([unknown.discrete for unknown in block.unknowns], sizes)
        self._maps = {u: self._map(u, np.arange(at.start, at.stop)) for u, at in self.slices.items()}
        self.coordinates = [one.inverse for one in self._maps.values()]
        self.centrings = {unknown: one.centring for unknown, one in self._maps.items() if one.centring}
        self._moved: dict[Source, Source] = {}
        self._inlined: set[Source] = set()
        for unknown, one in self._maps.items():  # parents first, since a child's map may read them
            (self._moved[unknown],) = self.of([replace(one.value, interval=unknown.interval, name=unknown.name)])
            if isinstance(one.value, Stage) and one.value.elementwise and len(one.value.parts) == 1:
                self._inlined.add(self._moved[unknown])
        self.values = {unknown: _inside(unknown, self._moved[unknown]) for unknown in block.unknowns}

    def of(self, sources: list[Source]) -> list[Source]:
        """Sources that depend on the unknowns, as functions of the position."""

        def inlined(plate: Plate) -> Plate:
            return (
                inline(plate, self._inlined) if any(r.source in self._inlined for r in plate.reads.values()) else plate
            )

        return rebuilt(sources, lambda stage: stage.mapped(inlined), self._moved)

    @property
    def uncentred(self) -> list[Unknown]:
        return [unknown for unknown, one in self._maps.items() if one.centring or one.restates_prior]

    @cached_property
    def density(self) -> Source:
        return self.density_of(self.block.factors)

    def density_of(self, factors: list[Factor]) -> Source:
        """Some of the block's factors, and the Jacobian."""
        stage = log_density(factor for factor in factors if not self._is_needless(factor))
        jacobians = [Part.of(plate) for one in self._maps.values() for plate in one.log_jacobian if plate.expr != 0]
        return self.of([replace(stage, parts=(*stage.parts, *jacobians))])[0]

    def _is_needless(self, factor: Factor) -> bool:
        own = self._maps.get(factor.prior_of)  # type: ignore[arg-type]
        if own is None or factor.is_demand:
            return False
        return own.restates_prior or (factor.is_support and own.keeps_support)

    def locate(self, point: Point) -> np.ndarray:
        """The position of each of a batch of points, as columns."""
        parts = [np.broadcast_to(point[s], (*point.batch, s.size)) for s in self.coordinates]
        return np.concatenate([np.empty((*point.batch, 0)), *parts], axis=-1).T

    def at(self, positions: np.ndarray, given: dict[Source, np.ndarray] | None = None) -> Point:
        """The values of the unknowns at each column."""
        point = Point({self.position: positions.T, **(given or {})}, batch=positions.shape[1:])
        point.values |= {unknown: point[stage] for unknown, stage in self.values.items()}
        return point

    def _map(self, unknown: Unknown, at: np.ndarray) -> Coordinates:
        """`at` says which elements of the position are the unknown's."""
        if transform := unknown.transform:
            return self._stretched(unknown, at, transform) or self._transformed(unknown, self.position, at, transform)
        ends = [unknown.lower, unknown.upper]
        are_known = not unknown.discrete and all(self.block.knows(end) and unknown not in end.roots for end in ends)
        if are_known and (transform := _between_bounds(unknown)):
            return self._transformed(unknown, self.position, at, transform)
        if not are_known:
            ends = list(map(Constants, unknown.fixed_bounds()))
        is_unbounded = not unknown.discrete and not any(_is_finite(end).any() for end in ends)
        found = self._on_the_line(unknown, at) if is_unbounded else None
        return (found or self._bounded(unknown, at, ends, is_unbounded))._replace(keeps_support=are_known)

    def _on_the_line(self, unknown: Unknown, at: np.ndarray) -> Coordinates | None:
        before = predecessors(unknown, self.block.factors)
        if before is not None:
            return self._rising(unknown, at, before)
        return self._factored(unknown, at) if self.uncentre else None

    def _transformed(self, unknown: Unknown, free: Source, at: np.ndarray, transform: Transform) -> Coordinates:
        u, x = Placeholder(transform.free_shape(unknown.shape)), Placeholder(unknown.shape)
        lowering = self.block.joint.lowering.with_places({u: (free, at), x: (unknown, np.arange(unknown.size))})
        value, inverse = as_tensor(transform.constrain(u)), as_tensor(transform.unconstrain(x))
        if (value.shape, inverse.shape) != (x.shape, u.shape):
            raise Error(
                f"The transform {transform} of {unknown} turns shape {u.shape} into {value.shape}, and {x.shape} into "
                f"{inverse.shape}. Make constrain, unconstrain and free_shape agree."
            )
        log_jacobian = plates_of(lowering, as_tensor(transform.log_jacobian(u)))
        return Coordinates(lowering.array([value]), lowering.array([inverse]), log_jacobian)

    def _stretched(self, unknown: Unknown, at: np.ndarray, transform: Transform) -> Coordinates | None:
        """Where the law's own transform has free coordinates whose scale is sampled too."""
        is_whole = len(unknown.names) == 1 and self.block.intact(unknown) and not unknown.ranges_freely
        if not is_whole or (written := unknown.law.free_location_and_scale()) is None:
            return None
        shape, lowering = transform.free_shape(unknown.shape), self.block.joint.lowering
        location, scale = (lowering.array([tensor.broadcast(shape)]) for tensor in written)
        scope = Scope(len(at))
        if (stretch := self._stretch(unknown, scope, (location, scale))) is None:
            return None
        free = Stage.of(scope.plate(stretch.applied(scope.read(self.position, at))))
        found = self._transformed(unknown, free, np.arange(len(at)), transform)
        inverse = Stage.of(scope.plate(stretch.undone(scope.read(found.inverse))))
        log_jacobian = [*found.log_jacobian, scope.plate(stretch.logarithm)]
        return found._replace(inverse=inverse, log_jacobian=log_jacobian, centring=stretch.centring)

    def _stretch(self, unknown: Unknown, scope: Scope, prior: tuple[Source, Source] | None) -> Stretch | None:
        """Where the scale of the prior is sampled too. Warm-up decides how far to go, element by element."""
        if not self.uncentre or prior is None or prior[1].roots.isdisjoint(self.block.unknowns):
            return None
        size = prior[1].size
        degree = Input("centring", size, Interval(0, 1), holder=SimpleNamespace(value=np.ones(size)))
        c, (location, scale) = scope.read(degree), (read_inline(scope, source) for source in prior)
        return Stretch(c, location, c * tidy(log(scale)), NonCentring(degree, prior[1], self.slices[unknown]))

    def _bounded(self, unknown: Unknown, at: np.ndarray, ends: list[Source], is_unbounded: bool) -> Coordinates:
        scope = Scope(unknown.size)
        u, x = scope.read(self.position, at), scope.read(unknown)
        lower, upper = (read_inline(scope, end) for end in ends)
        if unknown.discrete:
            return _elementwise(scope, ScalarMap(u, Require(LessEqual(lower, u)) + Require(LessEqual(u, upper)), x))
        prior = standardiser(self.block, unknown, is_free=not is_unbounded) if self.uncentre else None
        stretch = self._stretch(unknown, scope, prior)
        free = stretch.applied(u) if stretch else u

        def above(start: Expr | None) -> ScalarMap:
            return _by_finiteness(scope, ends[1], upper, lambda end: onto_bounds(free, x, start, end))

        value, log_jacobian, inverse = _by_finiteness(scope, ends[0], lower, above)
        if stretch:
            log_jacobian, inverse = log_jacobian + stretch.logarithm, stretch.undone(inverse)
        found = _elementwise(scope, ScalarMap(value, log_jacobian, inverse))
        return found._replace(centring=stretch.centring if stretch else None)

    def _rising(self, unknown: Unknown, at: np.ndarray, before: np.ndarray) -> Coordinates:
        """Elements that must exceed others, as cutpoints must, by the logarithms of their gaps."""
        later = np.flatnonzero(before >= 0)
        scope, earlier = Scope(unknown.size), Scope(len(later))
        follows, u, x = scope.column(before >= 0), scope.read(self.position, at), scope.read(unknown)
        parts = (
            Part(scope.plate(Where(follows, exp(u), u)), np.arange(unknown.size)),
            Part(earlier.plate(earlier.read(SELF, before[later])), later),
        )
        inverse = Where(follows, log(x - scope.read(unknown, before.clip(0))), x)
        value = Stage(unknown.name, unknown.size, parts=parts)
        return Coordinates(value, Stage.of(scope.plate(inverse)), [scope.plate(follows * u)])

    def _factored(self, unknown: Unknown, at: np.ndarray) -> Coordinates | None:
        """A multivariate normal with a random covariance, as its mean plus its factor times a standard normal."""
        if len(unknown.names) > 1 or not self.block.intact(unknown):
            return None
        location, factor = unknown.law.location_and_factor() or (None, None)
        if factor is None or not factor.unknown:
            return None
        z, x = Placeholder(unknown.shape), unknown.members[0][0]
        lowering = self.block.joint.lowering.with_places({z: (self.position, at)})
        value, inverse = location + times_vectors(factor, z), whitened(factor, x - location)
        scope = Scope(unknown.size)
        prior = [scope.plate(-(scope.read(self.position, at) ** 2) / 2 - LOG_2PI / 2)]
        if unknown.law.has_hidden_demands:  # a matrix with no factor has no density, even in elements that no row reads
            prior += plates_of(lowering, REQUIRE(diagonal(factor) > 0))
        return Coordinates(lowering.array([value]), lowering.array([inverse]), prior, restates_prior=True)


def _between_bounds(unknown: Unknown) -> Transform | None:
    """The transform that it was declared with, fitted to bounds that are not plain numbers."""
    declared = unknown.members[0][0].transform
    if declared is None:
        return None
    bounds: list[Tensor | None] = []
    for limit, end in zip(unknown.law.limits(), (unknown.lower, unknown.upper)):
        rows = _is_finite(end)
        if limit.shape[-1:] not in ((), (1,)) or rows.any() != rows.all() or _may_vanish(end):
            return None
        bounds.append(limit if rows.all() else None)
    return declared.between(*bounds)


def _elementwise(scope: Scope, formulas: ScalarMap) -> Coordinates:
    value, log_jacobian, inverse = map(scope.plate, formulas)
    return Coordinates(Stage.of(value), Stage.of(inverse), [log_jacobian])


def _by_finiteness(scope: Scope, end: Source, bound: Expr, mapped: Callable[[Expr | None], ScalarMap]) -> ScalarMap:
    """The map with a bound where that is finite, and the map without it elsewhere."""
    rows = _is_finite(end)
    if _may_vanish(end):
        has_bound = is_finite(bound)
    elif rows.any() and not rows.all():
        has_bound = scope.column(rows)
    else:
        return mapped(bound if rows.all() else None)
    bounded = mapped(Where(has_bound, bound, 0))  # an infinity would spoil the gradient, even in the unused branch
    return ScalarMap(*(Where(has_bound, a, b) for a, b in zip(bounded, mapped(None))))


def _is_finite(end: Source) -> np.ndarray:
    """For each element, whether it can be."""
    return np.isfinite(Point()[end]) if isinstance(end, Constants | Input) else np.ones(end.size, bool)


def _may_vanish(end: Source) -> bool:
    """Whether a computed bound may be infinite, as `where(is_capped, cap, inf)` or a logarithm may."""
    for plate in plates_under([end]):
        slots = [slot if isinstance(slot, Column) else slot.source for slot in plate.slots.values()]
        data = [slot.values for slot in slots if isinstance(slot, Column | Constants)]
        if plate.expr.has(oo, -oo, Require) or any(np.isinf(values).any() for values in data):
            return True
    return isinstance(end, Stage) and end.is_logarithm


def _dimension(unknown: Unknown) -> int:
    if transform := unknown.transform:
        return math.prod(transform.free_shape(unknown.shape))
    if not unknown.ranges_freely:
        raise Declined(f"an unobserved {type(unknown.law).__name__} has no unconstrained form")
    return unknown.size


def _inside(unknown: Unknown, value: Source) -> Source:
    """Values that rounding would put on the edge of an open support stay just within it."""
    low, high, is_open = unknown.interval
    if not is_open or (low != 0 and high != 1):
        return value
    scope = Scope(unknown.size)
    x = scope.read(value)
    if low == 0:
        x = Minimum(Maximum(x, SMALLEST), 1 / SMALLEST) if high == math.inf else Maximum(x, SMALLEST)
    return Stage.of(scope.plate(Minimum(x, BELOW_ONE) if high == 1 else x), unknown.name)
