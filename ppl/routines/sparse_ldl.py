"""The LDL' factorisation of a sparse symmetric matrix, stored by its nonzeros.

The native code is left-looking: column j is finished by subtracting from it a multiple of each earlier column that has
a nonzero in row j. It holds no list of its products, and works on all lanes at once.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ppl.ir.cost import DEAR
from ppl.ir.nodes import Routine, Source
from ppl.ir.reference import IN_MEMORY, Point
from ppl.lazy import cached_property
from ppl.native.builder import Code, Value
from ppl.native.frame import Frame
from ppl.numerics.grouping import by_level, ranges
from ppl.numerics.ordering import Elimination

PRICE_OF_A_PRODUCT = 5  # three loads, a multiplication and a store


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

    def cell(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        wanted = np.minimum(i, j) * (self.size + 1) + np.maximum(i, j)
        found = self._keys.searchsorted(wanted)
        assert (self._keys[found] == wanted).all(), "the elimination order left out some fill"
        return found

    @cached_property
    def levels(self) -> list[np.ndarray]:
        """The columns in groups, none of which changes another of its own group."""
        parents = self.row[self.pivots[:-1] + 1]
        inner = np.flatnonzero(parents < self.size)
        return by_level(self.size, parents[inner], inner)


class ColumnUpdate(NamedTuple):
    """An earlier column's part in a later one: its pivot, and its cells from `first`, in the later one's row, on."""

    column: Value
    pivot: Value
    first: Value
    end: Value


class SparseLDL(Routine):
    """L times D in the cells of a pattern, but with the reciprocal of each pivot except the last; and then a probe.

    Rounding in one pivot passes to those after it, so a pivot may lose its digits though its own terms are small. The
    probe is inv(L) times the roots of the diagonal of `sizes`, under scattered weights. Its square estimates the size
    of all the terms that went into each pivot, however indirectly. It has no gradient.
    """

    def __init__(self, name: str, pattern: Pattern, matrix: Source, sizes: Source) -> None:
        super().__init__(name, pattern.cells + pattern.size + 1, [matrix, sizes])
        self.pattern = pattern
        self.probes = pattern.cells + np.arange(pattern.size + 1)  # the cell of each column's
        # From a half to one, of either sign, and with no regularity that the entries of L could cancel.
        spread = np.random.default_rng(0).uniform(-0.5, 0.5, pattern.size + 1)
        self._weights = spread + np.copysign(0.5, spread)

    @property
    def price(self) -> float:
        below = self.pattern.below
        return float(PRICE_OF_A_PRODUCT * (below * (below + 1) / 2).sum() + 2 * self.size + 2 * DEAR * len(below))

    def reference(self, point: Point) -> np.ndarray:
        """Right-looking, so that NumPy takes many columns at a time: each passes its products on when it is done."""
        pattern, (matrix, sizes) = self.pattern, (point[operand] for operand in self.operands)
        factor = np.empty((*point.batch, self.size))
        factor[..., : pattern.cells] = matrix
        factor[..., pattern.cells :] = self._weights * np.sqrt(np.abs(sizes[..., pattern.pivots]))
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
        with code.loop(pattern.size + 1) as j:
            pivot, end = layout.starts[j], layout.starts[j + 1]
            first_update, first_partial, end_of_updates = layout.updates_of(j)
            probe = code.local(weights[j] * code.intrinsic("sqrt", abs(sizes[pivot])))
            with code.loop(first_update, end_of_updates) as k:
                update = layout.update(k)
                multiples[k - first_update] = multiple = factor[update.first] * factor[update.pivot]
                probe.value -= multiple * probes[update.column]
            probes[j] = probe.value
            # Most earlier columns have a cell in every row of this one. Their products add up in a register.
            with code.loop(pivot, end) as cell:
                total = code.local(matrix[cell])
                with code.loop(first_update, first_partial) as k:
                    total.value -= factor[layout.update_firsts[k] + (cell - pivot)] * multiples[k - first_update]
                factor[cell] = total.value
            with layout.scattering(j, first_partial, end_of_updates) as k:
                update, multiple = layout.update(k), multiples[k - first_update]
                with code.loop(update.first, update.end) as cell:
                    factor[layout.target_of(cell)] -= factor[cell] * multiple
            with code.when(j < pattern.size):
                factor[pivot] = 1 / factor[pivot]

    def pull_back(self, frame: Frame, active: Collection[Source]) -> None:
        """The same products in reverse. What is left in a column's adjoint is that of the matrix."""
        code, factor, adjoint, size = frame.code, frame[self], frame.adjoints[self], self.pattern.size
        layout = _Layout(code, self.pattern)
        with code.loop(size, -1, -1) as j:
            with code.when(j < size):
                pivot = layout.starts[j]
                adjoint[pivot] *= -factor[pivot] * factor[pivot]
            first_update, _, end_of_updates = layout.updates_of(j)
            with layout.scattering(j, first_update, end_of_updates) as k:
                update = layout.update(k)
                multiple, multiple_share = factor[update.first] * factor[update.pivot], code.local(0.0)
                with code.loop(update.first, update.end) as cell:
                    passed = adjoint[layout.target_of(cell)]
                    adjoint[cell] -= passed * multiple
                    multiple_share.value -= passed * factor[cell]
                adjoint[update.first] += multiple_share.value * factor[update.pivot]
                adjoint[update.pivot] += multiple_share.value * factor[update.first]
        with code.each(self.pattern.cells) as i:
            frame.adjoints[self.operands[0]][i] += adjoint[i]


class _Layout:
    """A pattern as a kernel reads it: by columns; and by rows, where each cell is an update of a later column.

    An update is partial if it has no cell in some row of the column that it updates. Those come last.
    """

    def __init__(self, code: Code, pattern: Pattern) -> None:
        self.code = code
        starts = np.append(pattern.pivots, pattern.cells)
        self.starts, self.row = code.array(starts), code.array(pattern.row)
        cells = np.flatnonzero(pattern.row != pattern.column)
        is_partial = starts[pattern.column[cells] + 1] - cells < np.diff(starts)[pattern.row[cells]]
        groups = 2 * pattern.row[cells] + is_partial
        cells, columns = (array[np.argsort(groups, kind="stable")] for array in (cells, pattern.column[cells]))
        self._group_starts = code.array(np.append(0, np.bincount(groups, minlength=2 * pattern.size + 2).cumsum()))
        self._fields = [code.array(field) for field in (columns, starts[columns], cells, starts[columns + 1])]
        self.update_firsts = self._fields[2]
        self.most_updates = int(np.bincount(pattern.row).max())
        self._cell_in_row = code.buffer(pattern.size + 1, "int", laned=False)  # of the column in hand

    def updates_of(self, j: Value) -> tuple[Value, Value, Value]:
        """The number of column j's first update, of its first partial one, and of the next column's first."""
        return self._group_starts[2 * j], self._group_starts[2 * j + 1], self._group_starts[2 * j + 2]

    def update(self, k: Value) -> ColumnUpdate:
        return ColumnUpdate(*(field[k] for field in self._fields))

    @contextmanager
    def scattering(self, j: Value, start: Value, stop: Value) -> Iterator[Value]:
        """Loop over some updates of column j, within which `target_of` may be used."""
        code = self.code
        with code.when(start < stop):
            with code.loop(self.starts[j], self.starts[j + 1]) as cell:
                self._cell_in_row[self.row[cell]] = cell
            with code.loop(start, stop) as k:
                yield k

    def target_of(self, cell: Value) -> Value:
        """The cell of the column in hand that is in the same row."""
        return self._cell_in_row[self.row[cell]]
