"""Sparse matrices whose pattern is known while planning, and whose values are formulas of the other variables."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sympy import Expr, S

from ppl.algebra.expansion import expand, would_cancel
from ppl.algebra.intervals import interval
from ppl.errors import Declined
from ppl.ir.nodes import SELF, Column, Part, Plate, Scope, Stage, compact
from ppl.ir.passes.statistics import columns_of, is_moderate
from ppl.ir.reference import Point
from ppl.numerics.grouping import grouped, ranges

ONE = 0  # the multiplier that is 1
MOST_TERMS = 5_000_000  # in a product of two matrices; each takes about 100 bytes while it is formed


class Multipliers:
    """A growing list of values: formulas, and sums, products and reciprocals of earlier ones. Each has a number."""

    def __init__(self) -> None:
        self.nonzero = np.ones(1, bool)  # for each, whether that is proved
        self._formulas = [Part(Scope(1).plate(1), np.array([ONE]))]
        self._known: dict[tuple[Plate, Expr], np.ndarray] = {}
        self._products: list[tuple[np.ndarray, ...]] = []  # each the new cells, and then what they are made of
        self._reciprocals: list[tuple[np.ndarray, ...]] = []
        self._sums: list[tuple[np.ndarray, ...]] = []

    def __len__(self) -> int:
        return len(self.nonzero)

    def fork(self) -> Multipliers:
        """A copy that may grow without adding to this one."""
        other = copy.copy(self)
        vars(other).update({name: copy.copy(value) for name, value in vars(self).items()})
        return other

    def _added(self, nonzero: np.ndarray) -> np.ndarray:
        self.nonzero = np.append(self.nonzero, nonzero)
        return np.arange(len(self) - len(nonzero), len(self))

    def of_formula(self, plate: Plate, expr: Expr) -> np.ndarray:
        """The multiplier of each row. Rows that read the same elements and data share one."""
        if expr == 1:
            return np.full(plate.rows, ONE)
        if (plate, expr) not in self._known:
            own = plate.having(expr)
            first, of_row = grouped(columns_of(own.slots.values()), plate.rows, plate.rows)  # type: ignore[misc]
            cells = self._added(np.full(len(first), interval(expr).nonzero))
            self._formulas.append(Part(own.take(first), cells))
            self._known[plate, expr] = cells[of_row]
        return self._known[plate, expr]

    def product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        low, result = np.minimum(a, b), np.maximum(a, b)
        is_new = low != ONE
        pairs, place = np.unique(low[is_new] * len(self) + result[is_new], return_inverse=True)
        left, right = np.divmod(pairs, len(self))
        cells = self._added(self.nonzero[left] & self.nonzero[right])
        self._products.append((cells, left, right))
        result[is_new] = cells[place]
        return result

    def reciprocal(self, a: np.ndarray) -> np.ndarray:
        result, is_new = a.copy(), a != ONE
        distinct, place = np.unique(a[is_new], return_inverse=True)
        cells = self._added(self.nonzero[distinct])
        self._reciprocals.append((cells, distinct))
        result[is_new] = cells[place]
        return result

    def sums(self, group: np.ndarray, which: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """A multiplier for each group, numbered from 0: the sum of its members times their weights."""
        cells = self._added(np.zeros(group.max(initial=-1) + 1, bool))
        self._sums.append((cells[group], which, weight))
        return cells

    def stage(self) -> Stage:
        parts = list(self._formulas)
        for listed, formula in (
            (self._products, lambda scope, a, b: scope.read(SELF, a) * scope.read(SELF, b)),
            (self._reciprocals, lambda scope, a: 1 / scope.read(SELF, a)),
            (self._sums, lambda scope, a, weight: scope.column(weight) * scope.read(SELF, a)),
        ):
            if any(len(item[0]) for item in listed):
                cells, *arguments = map(np.concatenate, zip(*listed))
                scope = Scope(len(cells))
                parts.append(Part.of(scope.plate(formula(scope, *arguments)), cells))
        return Stage("multipliers", len(self), parts=tuple(parts))


class SparseForm(NamedTuple):
    """Entry (row[k], column[k]) gains `weight[k]` times multiplier `which[k]`."""

    row: np.ndarray
    column: np.ndarray
    which: np.ndarray
    weight: np.ndarray

    @classmethod
    def ones(cls, row: np.ndarray, column: np.ndarray) -> SparseForm:
        return cls(row, column, np.full(len(row), ONE), np.ones(len(row)))

    @classmethod
    def total(cls, forms: Sequence[SparseForm]) -> SparseForm:
        empty = cls.ones(np.zeros(0, np.int64), np.zeros(0, np.int64))
        return cls(*map(np.concatenate, zip(empty, *forms)))

    @property
    def T(self) -> SparseForm:
        return self._replace(row=self.column, column=self.row)

    def where(self, kept: np.ndarray) -> SparseForm:
        return SparseForm(*(array[kept] for array in self))

    def in_rows(self, rows: np.ndarray) -> tuple[np.ndarray, SparseForm]:
        """The terms of each of these rows in turn, after the place among the rows that each term is of."""
        ordered = self.where(np.argsort(self.row, kind="stable"))
        starts = ordered.row.searchsorted(rows, "left")
        counts = ordered.row.searchsorted(rows, "right") - starts
        if counts.sum() > MOST_TERMS:
            raise Declined("it is linear, but in a way that ties too many elements together")
        return np.repeat(np.arange(len(rows)), counts), ordered.where(ranges(starts, counts))

    def times(self, other: SparseForm, multipliers: Multipliers) -> SparseForm:
        places, right = other.in_rows(self.column)
        left = self.where(places)
        which = multipliers.product(left.which, right.which)
        return SparseForm(left.row, right.column, which, left.weight * right.weight).merged(multipliers)

    def merged(self, multipliers: Multipliers) -> SparseForm:
        """With like terms added. If the entries still have many terms each, each entry gets one multiplier."""
        ordered = self.where(np.lexsort((self.which, self.column, self.row)))
        starts_entry = (np.diff(ordered.row, prepend=-1) != 0) | (np.diff(ordered.column, prepend=-1) != 0)
        starts_term = starts_entry | (np.diff(ordered.which, prepend=-1) != 0)
        if starts_term.sum() > 2 * starts_entry.sum():
            which = multipliers.sums(np.cumsum(starts_entry) - 1, ordered.which, ordered.weight)
            return SparseForm(ordered.row[starts_entry], ordered.column[starts_entry], which, np.ones(len(which)))
        weight = np.bincount(np.cumsum(starts_term) - 1, ordered.weight)
        return ordered.where(starts_term)._replace(weight=weight).where(weight != 0)


def separated(plate: Plate, expr: Expr) -> list[tuple[Expr, np.ndarray]]:
    """A formula as a sum of formulas of the other variables times columns of data, as far as the two can be parted."""
    data = frozenset(s for s, slot in plate.slots.items() if isinstance(slot, Column))
    found: dict[Expr, np.ndarray] = {}
    for term in expr.args if expr.is_Add else [expr]:
        own, rest = term.as_independent(*plate.reads, as_Add=False) if plate.reads else (term, S.One)
        pieces = expand(rest, data) if rest.is_Add and not would_cancel(rest, data) else {S.One: rest}
        are_parted = all(statistic.free_symbols <= data and is_moderate(plate, statistic) for statistic in pieces)
        for statistic, g in pieces.items() if are_parted else [(S.One, rest)]:
            found[g] = found.get(g, 0) + compact(Point().rows(plate.having(own * statistic)))
    return list(found.items())
