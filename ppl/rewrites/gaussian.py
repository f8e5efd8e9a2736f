"""Jointly Gaussian unknowns: draw them as one block, and integrate them out, by a sparse LDL' factorisation.

With the log density written as -v'Qv/2 for v = (x, 1), the last pivot of Q is the least value of the quadratic, and
the others multiply to the determinant. The factorisation is a recurrence like any other, so its gradient comes free.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from sympy import Expr, S, log, sqrt

from ppl.algebra import noise
from ppl.algebra.functions import LOG_2PI, Less, Require, Where
from ppl.algebra.intervals import REAL
from ppl.errors import Declined, Error
from ppl.graph.joint import Factor, Unknown
from ppl.graph.plates import SELF, TOTAL, Part, Plate, Scope, Stage, ranges
from ppl.graph.reference import Point
from ppl.rewrites.block import MOST_ROWS, Block, Doubt, Draw, derived, parted, verify
from ppl.rewrites.ordering import minimum_degree
from ppl.rewrites.quadratic import Entries, Quadratic, products

# How many times a pivot may be smaller than its diagonal entry. Past the first it is rounding, and counts as no density.
TRUSTED, SAFE = 1e13, 1e11


def is_unbounded(unknown: Unknown) -> bool:
    return unknown.geometry == "interval" and not unknown.discrete and unknown.interval == REAL


def largest_block(unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> tuple[Unknown, ...]:
    """Unknowns that are Gaussian together, chosen greedily from the largest down."""
    chosen: list[Unknown] = []
    for unknown in sorted(filter(is_unbounded, unknowns), key=lambda unknown: -unknown.size):
        try:
            for factor in factors:
                if unknown in factor.plate.roots:
                    products(parted([factor], [*chosen, unknown])[0][0], [*chosen, unknown])
        except Declined:
            continue
        chosen.append(unknown)
    return tuple(unknown for unknown in unknowns if unknown in chosen)


class Pattern:
    """The cells of the factor, column by column: the pivot, then what lies below it, ending with the last row."""

    def __init__(self, size: int, entries: Entries) -> None:
        inner = entries.i < size
        order = minimum_degree(size, entries.i[inner], entries.j[inner], lambda n: (n + 2) ** 2 / 2, MOST_ROWS, True)
        self.size, self.place = size, np.append(order.place, size)
        self.below = np.diff(order.starts) + 1
        self.pivots = np.append(0, np.cumsum(self.below + 1))
        self.row = np.full(self.pivots[-1] + 1, size)
        self.row[self.pivots] = np.arange(size + 1)
        self.row[ranges(self.pivots[:-1] + 1, self.below - 1)] = order.later
        self.column = np.repeat(np.arange(size + 1), np.append(self.below + 1, 1))
        self.cells = len(self.row)

    def cell(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        n = self.size + 1
        return np.searchsorted(self.column * n + self.row, np.minimum(i, j) * n + np.maximum(i, j))

    def matrix(self, entries: Entries) -> Stage:
        scope = Scope(len(entries.i))
        plate = scope.plate(scope.column(entries.weight) * scope.read(entries.multipliers, entries.which))
        return Stage(
            "precision", self.cells, parts=(Part.of(plate, self.cell(self.place[entries.i], self.place[entries.j])),)
        )

    def factorised(self, matrix: Stage) -> Stage:
        """L times D, but with the reciprocal of each pivot except the last."""
        upper = ranges(self.pivots[:-1] + 1, self.below)
        counts = self.pivots[self.column[upper] + 1] - upper
        lower, upper = ranges(upper, counts), np.repeat(upper, counts)
        given, update, finish = Scope(self.cells), Scope(len(lower)), Scope(self.cells)
        term = -update.read(SELF, lower) * update.read(SELF, upper) * update.read(SELF, self.pivots[self.column[upper]])
        parts = (
            Part(given.plate(given.read(matrix)), np.arange(self.cells)),
            Part.of(update.plate(term), self.cell(self.row[lower], self.row[upper])),
        )
        inverted = finish.column((self.row == self.column) & (self.row < self.size))
        return Stage(
            "a Gaussian integral", self.cells, parts=parts, finish=finish.plate(Where(inverted, 1 / TOTAL, TOTAL))
        )

    def solved(self, factor: Stage, variate: Expr) -> Stage:
        """Back-substitution, last column first: the mean, plus `variate` times each conditional deviation."""
        last, cells = self.size - 1, ranges(self.pivots[:-1] + 1, self.below - 1)
        known, finish = Scope(len(cells)), Scope(self.size)
        parts = (
            [
                Part.of(
                    known.plate(known.read(factor, cells) * known.read(SELF, last - self.row[cells])),
                    last - self.column[cells],
                )
            ]
            if len(cells)
            else []
        )
        variance, shift = finish.read(factor, self.pivots[-2::-1]), finish.read(factor, self.pivots[:0:-1] - 1)
        return Stage(
            "solution",
            self.size,
            parts=tuple(parts),
            finish=finish.plate(variate * sqrt(variance) - (TOTAL + shift) * variance),
        )

    def at(self, index: np.ndarray) -> np.ndarray:
        return self.size - 1 - self.place[index]


def gaussian(block: Block) -> Draw:
    """The exact joint conditional of a block in which the log density is quadratic, or `Declined`."""
    for unknown in block.unknowns:
        if not is_unbounded(unknown):
            raise Declined(f"{unknown} is not on the whole line")
    bound, free = parted(block.factors, block.unknowns)
    if not bound:
        raise Declined("its density does not decay")
    form = Quadratic(bound, block.unknowns)
    size, point, every = form.size, block.trial, np.arange(form.size)
    pattern = Pattern(size, entries := form.entries(np.zeros(size)))
    factor = pattern.factorised(matrix := pattern.matrix(entries))
    shares = point.rows(_shares(pattern, matrix, factor))
    usable = (shares > 1 / SAFE).all(axis=-1)
    if not usable.any():
        _refuse(block, form, np.nan_to_num(shares).max(axis=0)[pattern.place[:-1]])
    centre = point[pattern.solved(factor, S.Zero)][usable.argmax()][pattern.at(every)]
    factor = pattern.factorised(matrix := pattern.matrix(entries := form.entries(centre)))

    def claimed(point: Point) -> tuple[np.ndarray, np.ndarray]:
        v = np.concatenate(
            [*(point[unknown] for unknown in block.unknowns), np.ones((*point.batch, 1))], axis=-1
        ) - np.append(centre, 0)
        terms = point[entries.multipliers][..., entries.which] * entries.weight * v[..., entries.i] * v[..., entries.j]
        terms = terms * np.where(entries.i == entries.j, -0.5, -1)
        return terms.sum(axis=-1) + sum(point.rows(p).sum(axis=-1) for p in form.remainder), np.abs(terms).sum(axis=-1)

    verify(block, [f.plate for f in bound], claimed)
    solution, values = pattern.solved(factor, noise.Normal(0)), {}
    for unknown, start in form.starts.items():
        scope, own = Scope(unknown.size), every[start : start + unknown.size]
        values[unknown] = Stage.of(
            scope.plate(scope.column(centre[own]) + scope.read(solution, pattern.at(own))), unknown.name
        )
    sparse = pattern.cells < (size + 1) * (size + 2) / 4
    words = f"{block} | rest ~ one normal in {size:,} dimension{'s' * (size > 1)}, by a {'sparse ' * sparse}Cholesky factorisation"
    plates, doubts = _marginal(
        pattern, matrix, factor, f"the Gaussian integral over {block} is so ill-conditioned that rounding spoils it"
    )
    return Draw(
        dict(values), words, marginal=[*free, *derived([*form.remainder, *plates], block.factors)], doubts=doubts
    )


def _shares(pattern: Pattern, matrix: Stage, factor: Stage) -> Plate:
    scope = Scope(pattern.size)
    return scope.plate(1 / (scope.read(factor, pattern.pivots[:-1]) * abs(scope.read(matrix, pattern.pivots[:-1]))))


def _marginal(pattern: Pattern, matrix: Stage, factor: Stage, complaint: str) -> tuple[list[Plate], list[Doubt]]:
    each, last = Scope(pattern.size), Scope(1)
    variance, diagonal = (each.read(stage, pattern.pivots[:-1]) for stage in (factor, matrix))
    least, uncancelled = (last.read(stage, pattern.pivots[-1:]) for stage in (factor, matrix))

    # How many times each pivot's terms exceed it. The last pivot need only be right to a small part of one.
    losses = variance * diagonal, uncancelled / (1 + 1e-7 * abs(least))
    # The density fades out before it is cut off, since rounding would make a sharp edge flicker.
    guards = [Require(Less(loss, 10 * TRUSTED)) - (loss / TRUSTED) ** 4 for loss in losses]
    plates = [each.plate(log(variance) / 2 + guards[0]), last.plate(pattern.size * LOG_2PI / 2 - least / 2 + guards[1])]
    return plates, [Doubt(Stage.of(at.plate(Less(loss, SAFE))), complaint) for at, loss in zip((each, last), losses)]


def _refuse(block: Block, form: Quadratic, shares: np.ndarray) -> None:
    worst = int(shares.argmin())
    unknown = [unknown for unknown, start in form.starts.items() if start <= worst][-1]
    switched = any(isinstance(root, Unknown) and root.discrete for root in form.multipliers.roots)
    if shares[worst] < 1e-15 and not switched and not all(u.law.proper for u in block.unknowns):
        element = f"[{worst - form.starts[unknown]}]" * (unknown.size > 1)
        raise Error(
            f"The posterior of {unknown}{element} is improper, or too nearly so to compute: the data do not tell it "
            f"apart from the rest of {block}. Give it a proper prior, drop a collinear predictor, or centre the predictors."
        )
    raise Declined(f"the precision matrix is nearly singular at {unknown}")
