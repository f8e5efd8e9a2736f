"""Jointly Gaussian unknowns: draw them as one block, and integrate them out, by a sparse LDL' factorisation.

With the log density written as -v'Qv/2 for v = (x, 1), the last pivot of Q is the least value of the quadratic, and
the others multiply to the determinant. The factorisation is a recurrence like any other, so its gradient comes free.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from sympy import Expr, S, log, sqrt

from ppl.algebra import noise
from ppl.algebra.functions import LOG_2PI, Less, Require, Where
from ppl.algebra.intervals import REAL
from ppl.errors import Declined, Error
from ppl.graph.joint import Factor, Unknown
from ppl.ir.nodes import SELF, TOTAL, Input, Part, Plate, Read, Scope, Stage
from ppl.ir.reference import Point
from ppl.lazy import cached_property
from ppl.numerics.grouping import ranges
from ppl.numerics.ordering import minimum_degree
from ppl.rewrites.block import (
    MOST_ROWS,
    NEAR_THE_CUT,
    SAFE,
    TRUSTED,
    Block,
    Draw,
    ErrorCheck,
    marginal_factors,
    split_terms,
    verify,
)
from ppl.rewrites.quadratic import Basis, Entries, Quadratic, products

FEW = 32  # elements; an unknown no larger is a set of coefficients, whose basis may be turned


def is_unbounded(unknown: Unknown) -> bool:
    return unknown.geometry == "interval" and not unknown.discrete and unknown.interval == REAL


def largest_block(unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> tuple[Unknown, ...]:
    """Unknowns that are Gaussian together, chosen greedily from the largest down."""
    chosen: list[Unknown] = []
    for unknown in sorted(filter(is_unbounded, unknowns), key=lambda unknown: -unknown.size):
        try:
            for factor in factors:
                if unknown in factor.plate.roots:
                    products(split_terms([factor], [*chosen, unknown])[0][0], [*chosen, unknown])
        except Declined:
            continue
        chosen.append(unknown)
    return tuple(unknown for unknown in unknowns if unknown in chosen)


class Pattern:
    """The cells of the factor, column by column: the pivot, then what lies below it, ending with the last row."""

    def __init__(self, size: int, entries: Entries, budget: float) -> None:
        inner = entries.i < size
        order = minimum_degree(size, entries.i[inner], entries.j[inner], lambda n: (n + 2) ** 2 / 2, budget, True)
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
        cells, wanted = self.column * n + self.row, np.minimum(i, j) * n + np.maximum(i, j)
        found = cells.searchsorted(wanted)
        assert (cells[found] == wanted).all(), "the elimination order left out some fill"
        return found

    def matrix(self, entries: Entries, absolute: bool = False) -> Stage:
        scope = Scope(len(entries.i))
        term = scope.column(entries.weight) * scope.read(entries.multipliers, entries.which)
        plate = scope.plate(abs(term) if absolute else term)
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


class Factorisation:
    """The stages for a quadratic in one basis, and how many digits they keep at the trial points."""

    def __init__(self, block: Block, form: Quadratic, basis: Basis, pattern: Pattern | None = None) -> None:
        self.basis, self.entries = basis, form.entries(basis)
        budget = MOST_ROWS if not block.others or block.role == "sweep" else 1e6 + 100 * form.size
        self.pattern = pattern = pattern or Pattern(form.size, self.entries, budget)
        self.matrix = pattern.matrix(self.entries)
        self.factor, self.trial = pattern.factorised(self.matrix), block.trial

    @cached_property
    def shares(self) -> np.ndarray:
        """The part of its diagonal entry that each element's pivot keeps, at each trial point."""
        pivots = self.pattern.pivots[self.pattern.place[:-1]]
        shares = 1 / (self.trial[self.factor][..., pivots] * np.abs(self.trial[self.matrix][..., pivots]))
        return np.nan_to_num(shares)

    @property
    def best(self) -> int:
        return int(self.shares.min(axis=1).argmax())

    def mean(self) -> np.ndarray:
        solution = self.trial[self.pattern.solved(self.factor, S.Zero)]
        return self.basis.to_x(solution[self.best][self.pattern.at(np.arange(self.pattern.size))])

    def dense(self, at: np.ndarray) -> np.ndarray:
        """Q among a few elements, at the best trial point."""
        i, j, which, weight, multipliers = self.entries
        values = (
            np.broadcast_to(self.trial[multipliers], (*self.trial.batch, multipliers.size))[self.best, which] * weight
        )
        inside, lower = np.isin(i, at) & np.isin(j, at), np.zeros((len(at), len(at)))
        np.add.at(lower, (at.searchsorted(i[inside]), at.searchsorted(j[inside])), values[inside])
        return lower + np.tril(lower, -1).T


def _conditioned(block: Block, form: Quadratic) -> Factorisation:
    """Centred on the mean; and with nearly collinear coefficients, as of an intercept and a date, made orthogonal."""
    found = Factorisation(block, form, Basis(np.zeros(form.size)))
    at = np.flatnonzero(np.repeat([u.size <= FEW for u in form.starts], [u.size for u in form.starts]))
    if found.shares[found.best].min() < 1e-7 and 1 < len(at) <= 2 * FEW:
        gram = found.dense(at)
        scale = np.abs(gram.diagonal()) ** -0.5
        with suppress(
            np.linalg.LinAlgError
        ):  # the shift keeps it definite (Fukaya and others 2020, shifted Cholesky QR)
            root = np.linalg.cholesky(gram * np.outer(scale, scale) + 1e-14 * np.eye(len(at)))
            if np.isfinite(root).all():
                turned = Factorisation(
                    block, form, Basis(np.zeros(form.size), at, scale[:, None] * np.linalg.inv(root).T)
                )
                found = turned if turned.dense(at).diagonal().min() > 1e-10 else found  # else only rounding is left
    if not found.shares[found.best].min() > 1 / SAFE:
        _refuse(block, form, found.shares[found.best])
    return Factorisation(block, form, found.basis._replace(centre=found.mean()), found.pattern)


def joint_normal(block: Block) -> Draw:
    """The exact joint conditional of a block in which the log density is quadratic, or `Declined`."""
    for unknown in block.unknowns:
        if not is_unbounded(unknown):
            raise Declined(f"{unknown} is not on the whole line")
    bound, free = split_terms(block.factors, block.unknowns)
    if not bound:
        raise Declined("its density does not decay")
    form = Quadratic(bound, block.unknowns)
    found = _conditioned(block, form)

    def claimed(point: Point) -> tuple[np.ndarray, np.ndarray]:
        i, j, which, weight, multipliers = found.entries
        z = found.basis.to_z(np.concatenate([point[unknown] for unknown in block.unknowns], axis=-1))
        v = np.concatenate([z, np.ones((*point.batch, 1))], axis=-1)
        terms = point[multipliers][..., which] * weight * v[..., i] * v[..., j] * np.where(i == j, -0.5, -1)
        return terms.sum(axis=-1) + sum(point.rows(p).sum(axis=-1) for p in form.remainder), np.abs(terms).sum(axis=-1)

    verify(block, [f.plate for f in bound], claimed)
    solution = found.pattern.solved(found.factor, noise.Normal(0))
    values = {u: _drawn(u, np.arange(start, start + u.size), solution, found) for u, start in form.starts.items()}
    sparse = "sparse " * int(form.size > 12 and found.pattern.cells < form.size**2 / 4)
    words = f"{block} | rest ~ Normal, in {form.size:,} dimension{'s' * (form.size > 1)} by a {sparse}Cholesky factor"
    plates, doubts = _marginal(found, f"the integral over {block} is so ill-conditioned that rounding spoils it")
    marginal = [*free, *marginal_factors([*form.remainder, *plates], block.factors)]
    return Draw(dict(values), words, marginal=marginal, doubts=doubts)


def _drawn(unknown: Unknown, own: np.ndarray, solution: Stage, found: Factorisation) -> Stage:
    (centre, at, matrix), scope = found.basis, Scope(unknown.size)
    if own[0] in at:
        z = scope.bind(Read(solution, found.pattern.at(at)[None], matrix[at.searchsorted(own)]))
    else:
        z = scope.read(solution, found.pattern.at(own))
    return Stage.of(scope.plate(scope.column(centre[own]) + z), unknown.name)


def _marginal(found: Factorisation, complaint: str) -> tuple[list[Plate], list[ErrorCheck]]:
    pattern, matrix, factor = found.pattern, found.matrix, found.factor
    # Data that can change are not summed beforehand, so the terms of one cell may cancel.
    if has_live_data := any(isinstance(root, Input) for root in matrix.roots):
        matrix = pattern.matrix(found.entries, absolute=True)
    constant = pattern.size * LOG_2PI / 2 + np.linalg.slogdet(found.basis.matrix)[1]
    each, last = Scope(pattern.size), Scope(1)
    variance, diagonal = (each.read(stage, pattern.pivots[:-1]) for stage in (factor, matrix))
    least, uncancelled = (last.read(stage, pattern.pivots[-1:]) for stage in (factor, matrix))

    # How many times each pivot's terms exceed it. The last pivot need only be right to a small part of one.
    losses = variance * diagonal, uncancelled / (1 + 1e-7 * abs(least))
    if has_live_data and not (found.trial.rows(last.plate(losses[1])) < SAFE).any():
        raise Declined(complaint)
    # The density fades out before it is cut off, since rounding would make a sharp edge flicker.
    guards = [Require(Less(loss, 10 * TRUSTED)) - (loss / TRUSTED) ** 4 for loss in losses]
    plates = [each.plate(log(variance) / 2 + guards[0]), last.plate(constant - least / 2 + guards[1])]
    return plates, [
        ErrorCheck(Stage.of(at.plate(Less(loss, SAFE))), complaint, NEAR_THE_CUT)
        for at, loss in zip((each, last), losses)
    ]


def _refuse(block: Block, form: Quadratic, shares: np.ndarray) -> None:
    worst = int(shares.argmin())
    unknown = [unknown for unknown, start in form.starts.items() if start <= worst][-1]
    switched = any(isinstance(root, Unknown) and root.discrete for root in form.multipliers.roots)
    if shares[worst] < 1e-15 and not switched and not all(u.proper for u in block.unknowns):
        element = f"[{worst - form.starts[unknown]}]" * (unknown.size > 1)
        raise Error(
            f"The posterior of {unknown}{element} is improper, or too nearly so to compute: the data do not tell it "
            f"apart from the rest of {block}. Give it a proper prior, or drop or centre a collinear predictor."
        )
    raise Declined(f"the precision matrix is nearly singular at {unknown}")
