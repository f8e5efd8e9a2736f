"""Read a log density as -v'Qv/2, where v is some unknowns followed by 1, and each entry of Q is a sum of products of
a constant and a formula of the other variables. The constants are sums over the data, taken once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from sympy import Expr, S

from ppl.algebra.expansion import Misfit, affine, expand, quadratic
from ppl.errors import Declined
from ppl.graph.joint import Factor, Unknown
from ppl.ir import display
from ppl.ir.nodes import Column, Part, Plate, Stage, compact
from ppl.ir.passes.statistics import columns_of
from ppl.ir.reference import Point
from ppl.numerics.grouping import grouped
from ppl.rewrites.block import MOST_ROWS, require_direct, unpicked


class Rows(NamedTuple):
    """A sparse matrix with the same number of entries in each row."""

    index: np.ndarray  # type: ignore[assignment]  # shadows tuple.index
    weight: np.ndarray


class Entries(NamedTuple):
    """Q[i, j] and Q[j, i] gain `weight * multipliers[which]`."""

    i: np.ndarray
    j: np.ndarray
    which: np.ndarray
    weight: np.ndarray
    multipliers: Stage


class Basis(NamedTuple):
    """x = centre + z, except that the few elements `at` are centre + matrix @ z[at]."""

    centre: np.ndarray
    at: np.ndarray = np.zeros(0, np.int64)
    matrix: np.ndarray = np.zeros((0, 0))

    def to_x(self, z: np.ndarray) -> np.ndarray:
        x = z.copy()
        x[..., self.at] = z[..., self.at] @ self.matrix.T
        return self.centre + x

    def to_z(self, x: np.ndarray) -> np.ndarray:
        z = x - self.centre
        z[..., self.at] = z[..., self.at] @ np.linalg.inv(self.matrix).T
        return z


def products(factor: Factor, unknowns: Sequence[Unknown]) -> tuple[Plate, tuple[tuple[Expr, ...], ...]]:
    """A factor as products of at most two forms that are affine in the unknowns, or `Declined`."""
    require_direct(factor, unknowns)
    plate = unpicked(factor.plate, unknowns)
    try:
        return plate, quadratic(plate.expr, plate.symbols_of(unknowns))
    except Misfit as misfit:
        raise Declined(f"no closed form ({display.text(display.named(plate, misfit.term), 70)})") from None


class Quadratic:
    def __init__(self, factors: Sequence[Factor], unknowns: Sequence[Unknown]) -> None:
        self.starts = dict(zip(unknowns, np.cumsum([0, *(unknown.size for unknown in unknowns)]).tolist()))
        self.size = sum(unknown.size for unknown in unknowns)
        self.remainder: list[Plate] = []
        self._terms: list[tuple[int, np.ndarray, np.ndarray, Rows, Rows, float]] = []
        self._multipliers: list[Part] = []
        self._known: dict[tuple[Plate, Expr], tuple[int, np.ndarray]] = {}
        self._count = 0
        for factor in factors:
            plate, found = products(factor, unknowns)
            for weight, *forms in found:
                if forms:
                    self._add(plate, weight, forms)
                else:
                    self.remainder.append(plate.having(weight))
        self.multipliers = Stage("multipliers", self._count, parts=tuple(self._multipliers))

    def _add(self, plate: Plate, weight: Expr, forms: list[Expr]) -> None:
        square = len(forms) == 2 and forms[0] == forms[1]
        left = list(self._matrices(plate, forms[0]).items())
        right = left if square else list(self._matrices(plate, forms[1] if forms[1:] else S.One).items())
        if len(left) * len(right) > 400:
            raise Declined("its coefficients depend on too many other variables")
        for (h, scale), (p, (g, a)), (q, (k, b)) in product(
            _separated(plate, weight), enumerate(left), enumerate(right)
        ):
            if not square or p <= q:
                self._terms.append((*self._multiplier(plate, h * g * k), scale, a, b, 1 + (square and p < q)))

    def _matrices(self, plate: Plate, form: Expr) -> dict[Expr, Rows]:
        """An affine form as a sum of formulas of the other variables, each times a constant matrix times v."""
        found: dict[Expr, list[Rows]] = {}
        for s, coefficient in affine(form, plate.symbols_of(self.starts)).items():
            read = plate.reads.get(s)
            index = np.array([[self.size]]) if read is None else read.index + self.starts[read.source]  # type: ignore[index]
            for g, column in _separated(plate, coefficient):
                weight = column[:, None] * (1 if read is None or read.weight is None else read.weight)
                found.setdefault(g, []).append(Rows(index, weight))
        return {g: Rows(*(_beside(arrays) for arrays in zip(*pieces))) for g, pieces in found.items()}

    def _multiplier(self, plate: Plate, expr: Expr) -> tuple[int, np.ndarray]:
        """Where the distinct values of a formula start among the multipliers, and which of them each row has."""
        if (plate, expr) not in self._known:
            plate_of = plate.having(expr)
            first, of_row = grouped(columns_of(plate_of.slots.values()), plate.rows, plate.rows)  # type: ignore[misc]
            self._multipliers.append(Part(plate_of.take(first), self._count + np.arange(len(first))))
            self._known[plate, expr] = self._count, of_row
            self._count += len(first)
        return self._known[plate, expr]

    def entries(self, basis: Basis) -> Entries:
        """Q for z. A centre near the mode keeps the squares of the data small, and so keeps their digits."""
        keys, weights, n = [], [], self.size + 1
        for start, which, scale, a, b, times in self._terms:
            a, b = self._in_basis(a, basis), self._in_basis(b, basis)
            for rows, gram in _grams(which, scale, a, b):
                i, j = (m.index[rows % len(m.index)] for m in (a, b))
                low, high = np.minimum(i[:, :, None], j[:, None, :]), np.maximum(i[:, :, None], j[:, None, :])
                keys.append(((high * n + low) * self._count + (start + which[rows])[:, None, None]).ravel())
                weights.append((-times * np.where(low == high, 2, 1) * gram).ravel())
        if n * n * self._count >= 2**63:
            raise Declined("it is too large to factorise")
        key, place = np.unique(np.concatenate(keys), return_inverse=True)
        weight = np.bincount(place, np.concatenate(weights))
        pair, which = np.divmod(key, self._count)
        i, j = np.divmod(pair, n)
        kept = (weight != 0) | (i == self.size)
        return Entries(i[kept], j[kept], which[kept], weight[kept], self.multipliers)

    def _in_basis(self, rows: Rows, basis: Basis) -> Rows:
        offset = (rows.weight * np.append(basis.centre, 1.0)[rows.index]).sum(axis=1, keepdims=True)
        mixed = np.isin(rows.index[0], basis.at)
        kept = ~mixed & (rows.index[0] != self.size)
        pieces = [(rows.index[:, kept], rows.weight[:, kept]), (np.array([[self.size]]), offset)]
        if mixed.any():
            columns = (
                rows.weight[:, k, None] * basis.matrix[basis.at.searchsorted(rows.index[:, k])]
                for k in np.flatnonzero(mixed)
            )
            pieces.append((basis.at[None], reduce(np.add, columns)))
        return Rows(*map(_beside, zip(*pieces)))


def _beside(arrays: Sequence[np.ndarray]) -> np.ndarray:
    rows = max(map(len, arrays))
    return np.hstack([np.broadcast_to(array, (rows, array.shape[1])) for array in arrays])


def _separated(plate: Plate, expr: Expr) -> list[tuple[Expr, np.ndarray]]:
    """A formula as a sum of formulas of the other variables times columns of data, as far as the two can be parted."""
    data = frozenset(s for s, slot in plate.slots.items() if isinstance(slot, Column))
    found: dict[Expr, np.ndarray] = {}
    for term in expr.args if expr.is_Add else [expr]:
        own, rest = term.as_independent(*plate.reads, as_Add=False) if plate.reads else (term, S.One)
        pieces = expand(rest, data) if rest.is_Add else {S.One: rest}
        for statistic, g in pieces.items() if all(s.free_symbols <= data for s in pieces) else [(S.One, rest)]:
            found[g] = found.get(g, 0) + compact(Point().rows(plate.having(own * statistic)))
    return list(found.items())


def _grams(which: np.ndarray, scale: np.ndarray, a: Rows, b: Rows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each group of rows with one multiplier and one pattern: its first row, and a' diag(scale) b."""
    rows = len(which)
    groups = grouped([which, *a.index.T, *b.index.T], rows, rows)
    assert groups
    if len(groups.first) * a.index.shape[1] * b.index.shape[1] > MOST_ROWS:
        raise Declined("its precision matrix has too many terms")
    left, right = (np.broadcast_to(w, (rows, w.shape[1])) for w in (a.weight * scale[:, None], b.weight))
    for members, chosen in groups.by_size():
        yield groups.first[chosen], left[members].mT @ right[members]
