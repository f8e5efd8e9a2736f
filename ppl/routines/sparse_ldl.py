"""The LDL' factorisation of a sparse symmetric matrix, stored by its nonzeros.

The native code is left-looking: column j is finished by subtracting from it a multiple of each earlier column that has
a nonzero in row j. Earlier columns with the same rows, a *supernode*, are summed in registers and subtracted once. It
holds no list of its products. Its lanes are draws if there are several, and otherwise the cells of a column.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

import numpy as np

from ppl.ir.cost import DEAR
from ppl.ir.nodes import Routine, Source
from ppl.ir.reference import IN_MEMORY, Point
from ppl.lazy import cached_property
from ppl.native.builder import Array, Code, Value
from ppl.native.frame import Frame
from ppl.numerics.grouping import by_level, ranges
from ppl.numerics.ordering import Elimination

PRICE_OF_A_PRODUCT = 5  # three loads, a multiplication and a store
LONG_UPDATE = 4  # cells, on average; shorter updates are quicker one cell at a time than in half-empty vectors


class Pattern:
    """Where the factor of a matrix with `size + 1` rows is not zero. Its last row is full, and is not eliminated.

    The cells run column by column: the pivot, then what lies below it.
    """

    def __init__(self, order: Elimination) -> None:
        size = self.size = len(order.place)
        self.place = np.append(order.place, size)  # of each row of the matrix, in the order of elimination
        self.below = np.diff(order.starts) + 1  # cells under each pivot
        self.pivots = np.append(0, np.cumsum(self.below + 1))
        self.cells = int(self.pivots[-1]) + 1
        self.row = np.full(self.cells, size)
        self.row[self.pivots] = np.arange(size + 1)
        self.row[ranges(self.pivots[:-1] + 1, self.below - 1)] = order.later
        self.column = np.repeat(np.arange(size + 1), np.append(self.below + 1, 1))
        self._keys = self.column * (size + 1) + self.row

    def _key(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.minimum(i, j) * (self.size + 1) + np.maximum(i, j)

    def holds(self, i: np.ndarray, j: np.ndarray) -> bool:
        """Whether it has a cell for each of these entries, numbered as in the matrix."""
        wanted = self._key(self.place[i], self.place[j])
        return bool((self._keys[self._keys.searchsorted(wanted)] == wanted).all())

    def cell(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        wanted = self._key(i, j)
        found = self._keys.searchsorted(wanted)
        assert (self._keys[found] == wanted).all(), "the elimination order left out some fill"
        return found

    @cached_property
    def levels(self) -> list[np.ndarray]:
        """The columns in groups, none of which changes another of its own group."""
        parents = self.row[self.pivots[:-1] + 1]
        inner = np.flatnonzero(parents < self.size)
        return by_level(self.size, parents[inner], inner)

    @cached_property
    def supernodes(self) -> np.ndarray:
        """For each column, the last of a line of parents each of which has all the later rows of its child."""
        parents = self.row[self.pivots[:-1] + 1]
        is_nested = self.below == np.append(self.below, -1)[parents] + 1
        last = np.where(is_nested, parents, np.arange(self.size))
        while (last[last] != last).any():
            last = last[last]
        return last

    @property
    def products(self) -> float:
        return float((self.below * (self.below + 1) / 2).sum())


class ColumnUpdate(NamedTuple):
    """An earlier column's part in a later one: its pivot, and its cells from `first`, in the later one's row, on."""

    column: Value
    pivot: Value
    first: Value


class Bundle(NamedTuple):
    """The updates of one column from `start` to `stop`, which have cells in the same `length` rows."""

    start: Value
    stop: Value
    length: Value


class SparseLDL(Routine):
    """L times D in the cells of a pattern, but with the reciprocal of each pivot except the last; and then a probe.

    Rounding in one pivot passes to those after it, so a pivot may lose its digits though its own terms are small. The
    probe is inv(L) times the roots of the diagonal of `sizes`, under scattered weights. Its square estimates the size
    of all the terms that went into each pivot, however indirectly. It has no gradient, and needs `sizes`.
    """

    def __init__(self, name: str, pattern: Pattern, matrix: Source, sizes: Source | None = None) -> None:
        super().__init__(name, pattern.cells + pattern.size + 1, [matrix, sizes or matrix])
        self.has_probe = sizes is not None
        self.pattern = pattern
        self.probes = pattern.cells + np.arange(pattern.size + 1)  # the cell of each column's
        # From a half to one, of either sign, and with no regularity that the entries of L could cancel.
        spread = np.random.default_rng(0).uniform(-0.5, 0.5, pattern.size + 1)
        self._weights = spread + np.copysign(0.5, spread)

    @property
    def price(self) -> float:
        return PRICE_OF_A_PRODUCT * self.pattern.products + 2 * self.size + 2 * DEAR * self.pattern.size

    def reference(self, point: Point) -> np.ndarray:
        """Right-looking, so that NumPy takes many columns at a time: each passes its products on when it is done."""
        pattern, (matrix, sizes) = self.pattern, (point[operand] for operand in self.operands)
        factor = np.empty((*point.batch, self.size))
        factor[..., : pattern.cells] = matrix
        factor[..., pattern.cells :] = self.has_probe * self._weights * np.sqrt(np.abs(sizes[..., pattern.pivots]))
        for level in pattern.levels:
            factor[..., pattern.pivots[level]] = 1 / factor[..., pattern.pivots[level]]
            cells = ranges(pattern.pivots[level] + 1, pattern.below[level])
            counts = pattern.pivots[pattern.column[cells] + 1] - cells
            pieces = int(counts.sum()) * (factor.size // self.size) // IN_MEMORY + 1
            for some in np.array_split(np.arange(len(cells)), min(pieces, len(cells))):
                self._pass_products_on(factor, cells[some], counts[some])
        return factor

    def _pass_products_on(self, factor: np.ndarray, cells: np.ndarray, counts: np.ndarray) -> None:
        """Those of each of these cells with itself, with the cells below it, and with its column's probe."""
        pattern = self.pattern
        lower, upper = ranges(cells, counts), np.repeat(cells, counts)
        targets = pattern.cell(pattern.row[lower], pattern.row[upper])
        lower, upper = np.append(lower, self.probes[pattern.column[cells]]), np.append(upper, cells)
        targets = np.append(targets, self.probes[pattern.row[cells]])
        order = np.argsort(targets, kind="stable")
        lower, upper, targets = lower[order], upper[order], targets[order]
        products = factor[..., lower] * factor[..., upper] * factor[..., pattern.pivots[pattern.column[upper]]]
        first = np.flatnonzero(np.diff(targets, prepend=-1))
        factor[..., targets[first]] -= np.add.reduceat(products, first, axis=-1)

    def emit(self, frame: Frame) -> None:
        code, pattern, factor = frame.code, self.pattern, frame[self]
        matrix, sizes = (frame[operand] for operand in self.operands)
        layout, weights = _Layout(code, pattern), code.array(self._weights)
        probes, multiples = factor.from_element(pattern.cells), code.buffer(layout.most_updates)
        sums = code.buffer(layout.longest)
        with code.loop(pattern.size + 1) as j:
            pivot, end = layout.starts[j], layout.starts[j + 1]
            first_update, end_of_updates = layout.updates_of(j)
            if self.has_probe:
                probe = code.local(weights[j] * code.intrinsic("sqrt", abs(sizes[pivot])))
            with code.loop(first_update, end_of_updates) as k:
                update = layout.update(k)
                multiples[k - first_update] = multiple = factor[update.first] * factor[update.pivot]
                if self.has_probe:
                    probe.value -= multiple * probes[update.column]
            if self.has_probe:
                probes[j] = probe.value

            def summed(bundle: Bundle, offset: Value) -> Value:
                total = code.local(0.0)
                with code.loop(bundle.start, bundle.stop) as k:
                    total.value += factor[offset + layout.update_firsts[k]] * multiples[k - first_update]
                return total.value

            full = layout.full_bundle(j)
            with layout.cells(end - pivot) as offset:
                factor[offset + pivot] = matrix[offset + pivot] - summed(full, offset)
            with layout.partial_bundles(j) as bundle:
                with layout.cells(bundle.length) as offset:
                    sums[offset] = summed(bundle, offset)
                with code.loop(bundle.length) as offset:
                    factor[layout.target_of(bundle, offset)] -= sums[offset]
            with code.when(j < pattern.size):
                factor[pivot] = 1 / factor[pivot]

    def pull_back(self, frame: Frame, active: Collection[Source]) -> None:
        """The same products in reverse. What is left in a column's adjoint is that of the matrix."""
        code, factor, adjoint, size = frame.code, frame[self], frame.adjoints[self], self.pattern.size
        layout = _Layout(code, self.pattern)
        gathered = code.buffer(layout.longest)

        def pass_back(bundle: Bundle, passed: Array) -> None:
            with code.loop(bundle.start, bundle.stop) as k:
                update = layout.update(k)
                multiple = factor[update.first] * factor[update.pivot]
                with layout.cells(bundle.length) as offset:
                    adjoint[offset + update.first] -= passed[offset] * multiple
                share = layout.sum(bundle.length, lambda offset: passed[offset] * factor[offset + update.first])
                adjoint[update.first] -= share * factor[update.pivot]
                adjoint[update.pivot] -= share * factor[update.first]

        with code.loop(size, -1, -1) as j:
            pivot = layout.starts[j]
            with code.when(j < size):
                adjoint[pivot] *= -factor[pivot] * factor[pivot]
            pass_back(layout.full_bundle(j), adjoint.from_element(pivot))
            with layout.partial_bundles(j) as bundle:
                with code.loop(bundle.length) as offset:
                    gathered[offset] = adjoint[layout.target_of(bundle, offset)]
                pass_back(bundle, gathered)
        with code.each(self.pattern.cells) as i:
            frame.adjoints[self.operands[0]][i] += adjoint[i]


class _Layout:
    """A pattern as a kernel reads it: by columns; and by rows, where each cell is an update of a later column.

    An update is full if it has a cell in every row of the column that it updates. A column's full updates make its
    first bundle, which may be empty, and the others make a bundle for each supernode.
    """

    def __init__(self, code: Code, pattern: Pattern) -> None:
        self.code, count = code, pattern.size + 1
        starts = np.append(pattern.pivots, pattern.cells)
        self.starts, self.row = code.array(starts), code.array(pattern.row)
        cells = np.flatnonzero(pattern.row != pattern.column)
        rows, columns = pattern.row[cells], pattern.column[cells]
        lengths = starts[columns + 1] - cells
        keys = rows * count + np.where(lengths < np.diff(starts)[rows], 1 + pattern.supernodes[columns], 0)
        order = np.argsort(keys, kind="stable")
        cells, columns, lengths, keys = cells[order], columns[order], lengths[order], keys[order]
        bundles = np.union1d(keys, np.arange(count) * count)
        bundle_starts = np.append(keys.searchsorted(bundles), len(keys))
        self._bundle_starts = code.array(bundle_starts)
        self._lengths = code.array(np.append(lengths, 0)[bundle_starts[:-1]])
        self._first_bundles = code.array(bundles.searchsorted(np.arange(count + 1) * count))
        self._fields = [code.array(field) for field in (columns, starts[columns], cells)]
        self.update_firsts = self._fields[2]
        self.most_updates = int(np.bincount(pattern.row).max())
        self.longest = int(np.diff(starts).max())
        self._has_long_updates = lengths.mean() >= LONG_UPDATE
        self._cell_in_row = code.buffer(count, "int", laned=False)  # of the column in hand

    def cells(self, length: Value) -> AbstractContextManager[Value]:
        """Loop over the offsets of so many cells of a column."""
        return self.code.each(length) if self._has_long_updates else self.code.loop(length)

    def sum(self, length: Value, term: Callable[[Value], Value]) -> Value:
        if self._has_long_updates:
            return self.code.sum(0, length, term)
        total = self.code.local(0.0)
        with self.code.loop(length) as offset:
            total.value += term(offset)
        return total.value

    def updates_of(self, j: Value) -> tuple[Value, Value]:
        """The number of column j's first update, and of the next column's."""
        return self._bundle_starts[self._first_bundles[j]], self._bundle_starts[self._first_bundles[j + 1]]

    def update(self, k: Value) -> ColumnUpdate:
        return ColumnUpdate(*(field[k] for field in self._fields))

    def _bundle(self, number: Value) -> Bundle:
        return Bundle(self._bundle_starts[number], self._bundle_starts[number + 1], self._lengths[number])

    def full_bundle(self, j: Value) -> Bundle:
        return self._bundle(self._first_bundles[j])

    @contextmanager
    def partial_bundles(self, j: Value) -> Iterator[Bundle]:
        """Loop over the other bundles of column j, within which `target_of` may be used."""
        code, start, stop = self.code, self._first_bundles[j] + 1, self._first_bundles[j + 1]
        with code.when(start < stop):
            with code.loop(self.starts[j], self.starts[j + 1]) as cell:
                self._cell_in_row[self.row[cell]] = cell
            with code.loop(start, stop) as number:
                yield self._bundle(number)

    def target_of(self, bundle: Bundle, offset: Value) -> Value:
        """The cell of the column in hand that is in the same row as this one of a bundle."""
        return self._cell_in_row[self.row[self.update_firsts[bundle.start] + offset]]
