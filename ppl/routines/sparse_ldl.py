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
from ppl.native.builder import Array, Code, Value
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
        code, factor, size = frame.code, frame[self], self.pattern.size
        frame.copy(factor, self.operands[0])
        layout = _Layout(code, self.pattern)
        probes, sizes, weights = (
            factor.from_element(self.pattern.cells),
            frame[self.operands[1]],
            code.array(self._weights),
        )
        with code.loop(size + 1) as j:
            probe = code.local(weights[j] * code.intrinsic("sqrt", abs(sizes[layout.starts[j]])))
            with layout.updates_of(j) as update:
                multiple = factor[update.first] * factor[update.pivot]
                probe.value -= multiple * probes[update.column]
                with code.loop(update.first, update.end) as cell:
                    factor[layout.target_of(cell)] -= factor[cell] * multiple
            probes[j] = probe.value
            with code.when(j < size):
                factor[layout.starts[j]] = 1 / factor[layout.starts[j]]

    def pull_back(self, frame: Frame, active: Collection[Source]) -> None:
        """The same loops in reverse. What is left in a column's adjoint is that of the matrix."""
        code, factor, adjoint, size = frame.code, frame[self], frame.adjoints[self], self.pattern.size
        layout = _Layout(code, self.pattern)
        with code.loop(size, -1, -1) as j:
            with code.when(j < size):
                pivot = layout.starts[j]
                adjoint[pivot] *= -factor[pivot] * factor[pivot]
            with layout.updates_of(j) as update:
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
    """A pattern as a kernel reads it: by columns, and by rows."""

    def __init__(self, code: Code, pattern: Pattern) -> None:
        self.code = code
        self.starts, self.row = code.array(np.append(pattern.pivots, pattern.cells)), code.array(pattern.row)
        below = np.flatnonzero(pattern.row != pattern.column)
        by_rows = below[np.argsort(pattern.row[below], kind="stable")]
        self.row_starts = code.array(np.searchsorted(pattern.row[by_rows], np.arange(pattern.size + 2)))
        columns = pattern.column[by_rows]
        self.updates = [code.array(x) for x in (columns, pattern.pivots[columns], by_rows, pattern.pivots[columns + 1])]
        self.cell_in_row: Array = code.buffer(pattern.size + 1, "int", laned=False)  # of the column in hand

    @contextmanager
    def updates_of(self, j: Value) -> Iterator[ColumnUpdate]:
        code, start, stop = self.code, self.row_starts[j], self.row_starts[j + 1]
        with code.when(start < stop):
            with code.loop(self.starts[j], self.starts[j + 1]) as cell:
                self.cell_in_row[self.row[cell]] = cell
            with code.loop(start, stop) as k:
                yield ColumnUpdate(*(array[k] for array in self.updates))

    def target_of(self, cell: Value) -> Value:
        """The cell of the column in hand that is in the same row."""
        return self.cell_in_row[self.row[cell]]
