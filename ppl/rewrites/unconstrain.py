"""A block in unconstrained coordinates: each unknown is a stage of one vector, and the density gains a Jacobian."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from sympy import Expr, S, exp, log, oo

from ppl.algebra.families import BELOW_ONE, SMALLEST
from ppl.algebra.functions import LOG_2PI, LessEqual, Maximum, Minimum, Require, Sigmoid, Softplus, Where
from ppl.algebra.intervals import POSITIVE, UNIT, Interval
from ppl.algebra.logarithms import tidy
from ppl.errors import Declined
from ppl.graph.constraints import predecessors
from ppl.graph.joint import Factor, Unknown, log_density
from ppl.graph.lowering import Lowering
from ppl.graph.trials import packed_diagonal
from ppl.ir.nodes import SELF, Constants, Input, Part, Plate, Scope, Source, Stage, rebuilt
from ppl.ir.passes.flatten import inline
from ppl.ir.reference import Point
from ppl.language.linear_algebra import cholesky, lower_inverse
from ppl.language.tensor import Placeholder
from ppl.lazy import cached_property
from ppl.numerics.grouping import ranges
from ppl.rewrites.block import Block
from ppl.rewrites.standardise import read_inline, standardiser


class Centring(NamedTuple):
    """x = location + scale**c * (u - (1 - c) * location): centred at c = 0, and non-centred at c = 1."""

    c: Input
    location: Source
    scale: Source
    at: slice


class UnconstrainedSpace:
    """`values[unknown]` is a stage of `position`, and `coordinates` are stages of the unknowns that invert them."""

    def __init__(self, block: Block, uncentre: bool = True) -> None:
        self.block, self.uncentre = block, uncentre
        sizes = [_dimension(unknown) for unknown in block.unknowns]
        self.position = Source("position", sum(sizes))
        self.slices = {u: slice(end - n, end) for u, n, end in zip(block.unknowns, sizes, np.cumsum(sizes).tolist())}
        self.discrete = np.repeat([unknown.discrete for unknown in block.unknowns], sizes)
        self.coordinates: list[Source] = []
        self.centrings: dict[Unknown, Centring] = {}
        self._jacobians: list[Plate] = []
        self._implied: set[Unknown] = set()  # those whose transform enforces their support
        self._replaced: set[Unknown] = set()  # those whose prior is stated anew in the coordinates
        self._moved: dict[Source, Source] = {}
        self._inlined: set[Source] = set()
        for unknown in block.unknowns:
            method = {
                "interval": self._interval,
                "simplex": self._simplex,
                "cholesky": self._cholesky,
                "positive definite": self._matrix,
            }
            value, back = method[unknown.geometry](unknown, np.arange(self.position.size)[self.slices[unknown]])
            (self._moved[unknown],) = self.of([replace(value, interval=unknown.interval, name=unknown.name)])
            self._inlined |= {self._moved[unknown]} if value.elementwise and len(value.parts) == 1 else set()
            self.coordinates.append(back)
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
        return [unknown for unknown in self.block.unknowns if unknown in self.centrings or unknown in self._replaced]

    @cached_property
    def density(self) -> Source:
        return self.density_of(self.block.factors)

    def density_of(self, factors: list[Factor]) -> Source:
        """Some of the block's factors, and the Jacobian."""
        factors = [
            f
            for f in factors
            if not (f.is_support and f.prior_of in self._implied) and f.prior_of not in self._replaced
        ]
        stage = log_density(factors)
        return self.of([replace(stage, parts=(*stage.parts, *(Part.of(p) for p in self._jacobians if p.expr != 0)))])[0]

    def locate(self, point: Point) -> np.ndarray:
        """The position of each of a batch of points, as columns."""
        return np.concatenate([np.broadcast_to(point[s], (*point.batch, s.size)) for s in self.coordinates], axis=-1).T

    def at(self, positions: np.ndarray, given: dict[Source, np.ndarray] | None = None) -> Point:
        """The values of the unknowns at each column."""
        point = Point({self.position: positions.T, **(given or {})}, batch=positions.shape[1:])
        point.values |= {unknown: point[stage] for unknown, stage in self.values.items()}
        return point

    def _interval(self, unknown: Unknown, at: np.ndarray) -> tuple[Stage, Source]:
        scope = Scope(unknown.size)
        u, x = scope.read(self.position, at), scope.read(unknown)
        ends = [unknown.lower, unknown.upper]
        if not unknown.discrete and all(self.block.knows(end) and unknown not in end.roots for end in ends):
            self._implied.add(unknown)
        else:
            ends = list(map(Constants, unknown.fixed_bounds()))
        lower, upper = (read_inline(scope, end) for end in ends)
        hierarchical = self.uncentre and not unknown.discrete and (lower, upper) == (-oo, oo)
        if unknown.discrete:
            value, jacobian, back = u, Require(LessEqual(lower, u)) + Require(LessEqual(u, upper)), x
        elif (lower, upper) == (-oo, oo) and (before := predecessors(unknown, self.block.factors)) is not None:
            return self._rising(unknown, at, before)
        elif hierarchical and (found := self._factored(unknown, at)):
            return found
        elif (
            hierarchical and (prior := standardiser(self.block, unknown)) and prior[1].roots & set(self.block.unknowns)
        ):
            centring = Input(
                "centring", unknown.size, Interval(0, 1), holder=SimpleNamespace(value=np.ones(unknown.size))
            )
            self.centrings[unknown] = Centring(centring, *prior, self.slices[unknown])
            c, location, scale = scope.read(centring), *(read_inline(scope, source) for source in prior)
            jacobian = c * tidy(log(scale))
            value, back = (
                location + exp(jacobian) * (u - (1 - c) * location),
                (x - location) * exp(-jacobian) + (1 - c) * location,
            )
        else:
            value, jacobian, back = _bounded(scope, u, x, (lower, upper), ends)
        self._jacobians.append(scope.plate(jacobian))
        return Stage.of(scope.plate(value)), Stage.of(scope.plate(back))

    def _rising(self, unknown: Unknown, at: np.ndarray, before: np.ndarray) -> tuple[Stage, Source]:
        """Elements that must be in order, as cutpoints must, by the logarithms of their gaps."""
        later = np.flatnonzero(before >= 0)
        scope, earlier = Scope(unknown.size), Scope(len(later))
        follows, u, x = scope.column(before >= 0), scope.read(self.position, at), scope.read(unknown)
        self._jacobians.append(scope.plate(follows * u))
        parts = (
            Part(scope.plate(Where(follows, exp(u), u)), np.arange(unknown.size)),
            Part(earlier.plate(earlier.read(SELF, before[later])), later),
        )
        back = Where(follows, log(x - scope.read(unknown, before.clip(0))), x)
        return Stage(unknown.name, unknown.size, parts=parts), Stage.of(scope.plate(back))

    def _factored(self, unknown: Unknown, at: np.ndarray) -> tuple[Stage, Source] | None:
        """A multivariate normal with a random covariance, as its mean plus its factor times a standard normal."""
        if not hasattr(unknown.law, "location_factor") or not self.block.intact(unknown) or len(unknown.names) > 1:
            return None
        (location, factor), lowering = unknown.law.location_factor(), self.block.joint.lowering
        if not factor.unknown:
            return None
        z, x = Placeholder(unknown.shape), unknown.members[0][0]
        lowering.places[z] = self.position, at
        value = lowering.array([location + (factor @ z[..., None])[..., 0]])
        back = lowering.array([(lower_inverse(factor) @ (x - location)[..., None])[..., 0]])
        scope = Scope(unknown.size)
        self._jacobians.append(scope.plate(-(scope.read(self.position, at) ** 2) / 2 - LOG_2PI / 2))
        self._replaced.add(unknown)
        return value, back  # type: ignore[return-value]

    def _simplex(self, unknown: Unknown, at: np.ndarray) -> tuple[Stage, Source]:
        """The logs of the ratios to the last share."""
        k = unknown.shape[-1]
        row, column = np.divmod(np.arange(unknown.size), k)
        free, scope, back = column < k - 1, Scope(unknown.size), Scope(len(at))
        ratio = scope.column(free) * scope.read(self.position, at[np.cumsum(free) - 1])
        total = Stage("total", row[-1] + 1, parts=(Part(scope.plate(ratio), row),), reduce="logsumexp")
        log_share = ratio - scope.read(total, row)
        self._jacobians.append(scope.plate(log_share))
        self._implied.add(unknown)
        inverse = log(back.read(unknown, np.flatnonzero(free))) - log(back.read(unknown, row[free] * k + k - 1))
        return Stage.of(scope.plate(exp(log_share))), Stage.of(back.plate(inverse))

    def _cholesky(self, unknown: Unknown, at: np.ndarray) -> tuple[Stage, Source]:
        scope = Scope(unknown.size)
        diagonal, u, x = scope.column(packed_diagonal(unknown)), scope.read(self.position, at), scope.read(unknown)
        self._jacobians.append(scope.plate(diagonal * u))
        self._implied.add(unknown)
        return Stage.of(scope.plate(Where(diagonal, exp(u), u))), Stage.of(scope.plate(Where(diagonal, log(x), x)))

    def _matrix(self, unknown: Unknown, at: np.ndarray) -> tuple[Stage, Source]:
        """A positive definite matrix, by its Cholesky factor with the logarithm of the diagonal."""
        n, cell = unknown.shape[-1], np.arange(unknown.size)
        i, j = cell // n % n, cell % n
        lower, packed = np.flatnonzero(j <= i), Scope(len(at))
        diagonal, u = packed.column((i == j)[lower]), packed.read(self.position, at)
        factor = Stage.of(packed.plate(Where(diagonal, exp(u), u)))
        self._jacobians.append(packed.plate(diagonal * (packed.column(n + 1 - i[lower]) * u + math.log(2))))
        self._implied.add(unknown)
        counts = np.minimum(i, j) + 1
        k, of = ranges(0 * cell, counts), np.repeat(cell, counts)
        products = Scope(len(k))
        a, b = (products.read(factor, np.searchsorted(lower, of - of % (n * n) + row[of] * n + k)) for row in (i, j))
        x = Placeholder((unknown.size // n**2, n, n))
        root = packed.read(Lowering({x: (unknown, cell)}).array([cholesky(x)]), lower)
        return Stage.summing(unknown.size, [Part(products.plate(a * b), of)]), Stage.of(
            packed.plate(Where(diagonal, log(root), root))
        )


def _dimension(unknown: Unknown) -> int:
    if unknown.geometry in ("counts", "atoms"):
        raise Declined(f"an unobserved {type(unknown.law).__name__} has no unconstrained form")
    if unknown.geometry == "simplex":
        return unknown.size - unknown.size // unknown.shape[-1]
    return (
        unknown.size * (unknown.shape[-1] + 1) // (2 * unknown.shape[-1])
        if unknown.geometry == "positive definite"
        else unknown.size
    )


def _bounded(scope: Scope, u: Expr, x: Expr, bounds: tuple[Expr, Expr], ends: list[Source]) -> tuple[Expr, ...]:
    """The value, its log Jacobian and the inverse, for whichever bounds each element has."""
    lower, upper = bounds
    below, above = (
        np.isfinite(Point()[end]) if isinstance(end, Constants | Input) else np.ones(scope.rows, bool) for end in ends
    )
    cases: list[tuple[np.ndarray, Callable[[], tuple[Expr, ...]]]] = [
        (
            below & above,
            lambda: (
                lower + (upper - lower) * Sigmoid(u),
                log(upper - lower) + u - 2 * Softplus(u),
                log(x - lower) - log(upper - x),
            ),
        ),
        (below & ~above, lambda: (lower + exp(u), u, log(x - lower))),
        (~below & above, lambda: (upper - exp(u), u, log(upper - x))),
        (~below & ~above, lambda: (u, S.Zero, x)),
    ]
    (_, result), *others = [(rows, case()) for rows, case in cases if rows.any()]
    for rows, case in others:
        result = tuple(Where(scope.column(rows), new, old) for new, old in zip(case, result))
    return result


def _inside(unknown: Unknown, value: Source) -> Source:
    """Values that rounding would put on the edge of an open support stay just within it."""
    if unknown.interval not in (POSITIVE, UNIT):
        return value
    scope = Scope(unknown.size)
    x = Maximum(scope.read(value), SMALLEST)
    return Stage.of(scope.plate(Minimum(x, BELOW_ONE if unknown.interval == UNIT else 1 / SMALLEST)), unknown.name)
