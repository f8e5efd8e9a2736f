"""The map from standard normal noise to the effects of a surrogate, by its sparse factor; and the way back."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from sympy import Abs, Expr, log, sqrt

from ppl.graph.joint import Unknown
from ppl.ir.nodes import SELF, TOTAL, Part, Plate, Scope, Source, Stage
from ppl.numerics.grouping import ranges
from ppl.rewrites.sites.surrogate import Surrogate, Total
from ppl.routines.sparse_ldl import Pattern, SparseLDL


class Squeeze(NamedTuple):
    """What a total does to the noise: shrink it along `direction` by `ratio`, and move it along that by `shift`."""

    direction: Source
    ratio: Source
    shift: Source
    shrinkage: Source  # what is taken off, for each unit of the noise's product with the direction


class Colouring:
    """The map from the noise to the effects, and its inverse. Vectors are in the order of elimination."""

    def __init__(self, surrogate: Surrogate, noise: Source) -> None:
        self.chains, self.multipliers = surrogate.form.chains, surrogate.multipliers
        self.pattern: Pattern = surrogate.pattern
        pattern, self.size = self.pattern, noise.size
        self.factor = SparseLDL("a Gaussian surrogate", pattern, surrogate.matrix)
        self.below = ranges(pattern.pivots[:-1] + 1, pattern.below - 1)  # the cells off the diagonal and the last row

        each = Scope(self.size)
        self.variance = Stage.of(each.plate(each.read(self.factor, pattern.pivots[:-1])))
        # Any map is valid with its Jacobian, so a pivot that rounding made negative does no harm.
        self.deviation = Stage.of(each.plate(sqrt(Abs(each.read(self.variance)))))
        self.offset = Stage.of(each.plate(each.read(self.factor, pattern.pivots[1:] - 1) * each.read(self.variance)))
        self.squeezes: list[Squeeze] = []
        for total in surrogate.totals:
            self.squeezes.append(self._squeeze(total))

        one = Scope(1)
        self.log_jacobian: list[Plate] = [each.plate(log(each.read(self.deviation)))]
        self.log_jacobian += [one.plate(-log(one.read(squeeze.ratio))) for squeeze in self.squeezes]
        self.log_jacobian += self.chains.log_jacobian(self.multipliers)
        self._coordinates = self._coloured(noise)

    def unknown(self, effect: Unknown) -> Stage:
        if not self.chains.keeps_coordinates:
            return self.chains.unknown_from(effect, self._coordinates, self.multipliers)
        scope = Scope(effect.size)
        return Stage.of(scope.plate(scope.read(self._coordinates, self.chains.starts[effect] + np.arange(effect.size))))

    def sharpness(self) -> Stage:
        """The greatest size of any coordinate, in its own deviations. If that is vast, floats cannot hold the noise."""
        each = Scope(self.size)
        ratio = Abs(each.read(self._coordinates)) / each.read(self.deviation, self.pattern.place[:-1])
        return Stage("sharpness", 1, parts=(Part.of(each.plate(ratio)),), reduce="max")

    def _coloured(self, noise: Source) -> Stage:
        """u, in its own order, by back-substitution."""
        pattern, each, last = self.pattern, Scope(self.size), self.size - 1
        for squeeze in reversed(self.squeezes):
            step = each.read(squeeze.shift) - each.read(squeeze.shrinkage) * each.read(_dot(squeeze.direction, noise))
            noise = Stage.of(each.plate(each.read(noise) + step * each.read(squeeze.direction)))
        own = Stage.of(each.plate(each.read(noise) * each.read(self.deviation) - each.read(self.offset)))

        known, backwards = Scope(len(self.below)), last - np.arange(self.size)
        product = known.read(self.factor, self.below) * known.read(SELF, last - pattern.row[self.below])
        part = Part.of(known.plate(product), last - pattern.column[self.below])
        finish = each.plate(each.read(own, backwards) - TOTAL * each.read(self.variance, backwards))
        solution = Stage("solution", self.size, parts=(part,), finish=finish)
        return Stage.of(each.plate(each.read(solution, last - pattern.place[:-1])), "coordinates")

    def whitened(self) -> Stage:
        """The noise that gives the effects their present values."""
        pattern, each, known = self.pattern, Scope(self.size), Scope(len(self.below))
        parts = []
        for source, start in self.chains.starts.items():
            own = np.flatnonzero((start <= self.chains.origin) & (self.chains.origin < start + source.size))
            scope = Scope(len(own))
            parts.append(Part.of(scope.plate(scope.read(source, self.chains.origin[own] - start)), pattern.place[own]))
        u = Stage("coordinates", self.size, parts=tuple(parts))
        product = known.plate(known.read(self.factor, self.below) * known.read(u, pattern.row[self.below]))
        finish = (each.read(u) + TOTAL * each.read(self.variance) + each.read(self.offset)) / each.read(self.deviation)
        noise = Stage(
            "noise", self.size, parts=(Part.of(product, pattern.column[self.below]),), finish=each.plate(finish)
        )
        for direction, ratio, shift, shrinkage in self.squeezes:
            noise = Stage.of(each.plate(each.read(noise) - each.read(shift) * each.read(direction)))
            step = each.read(ratio) * each.read(shrinkage) * each.read(_dot(direction, noise))
            noise = Stage.of(each.plate(each.read(noise) + step * each.read(direction)))
        return noise

    def _squeeze(self, total: Total) -> Squeeze:
        """The total is `at_mean + direction @ noise`, so in the noise its square is a matrix of rank one."""
        pattern, each, one, known = self.pattern, Scope(self.size), Scope(1), Scope(len(self.below))
        columns = pattern.column[self.below]
        product = known.read(self.factor, self.below) * known.read(self.variance, columns) * known.read(SELF, columns)
        part = Part.of(known.plate(product), pattern.row[self.below])
        solved = Stage("a total", self.size, parts=(part,), finish=each.plate(each.read(total.vector) - TOTAL))
        direction = Stage.of(each.plate(each.read(solved) * each.read(self.deviation)))
        at_mean: Expr = one.read(total.vector, [self.size]) - one.read(_dot(solved, self.offset))
        for earlier in self.squeezes:
            overlap = _dot(direction, earlier.direction)
            at_mean += one.read(overlap) * one.read(earlier.shift)
            taken = each.read(earlier.shrinkage) * each.read(overlap) * each.read(earlier.direction)
            direction = Stage.of(each.plate(each.read(direction) - taken))
        precision = one.read(total.precision)
        ratio = sqrt(1 + precision * one.read(_dot(direction, direction)))
        formulas = ratio, -precision * at_mean / ratio**2, precision / (ratio * (1 + ratio))
        return Squeeze(direction, *(Stage.of(one.plate(formula)) for formula in formulas))


def _dot(a: Source, b: Source) -> Stage:
    scope = Scope(a.size)
    return Stage("a product", 1, parts=(Part.of(scope.plate(scope.read(a) * scope.read(b))),))
