"""Sum a product of tables over all states of their elements, in logarithms: bucket elimination (Dechter 1999).

Elements are numbered in the order of elimination. A table lies over some of them, its scope, with the earliest
varying fastest, and belongs to the bucket of that earliest one. A bucket adds its tables and log-sums its element out.
That leaves a table over its later neighbours, its message, which belongs to a later bucket like any other table.

So given the states of a bucket's neighbours, each of its tables holds a run of consecutive numbers, one for each state
of its element. Strides say where the run starts, and nothing is stored for each entry of a bucket.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import pairwise
from math import inf, prod
from typing import NamedTuple

import numpy as np

from ppl.ir.cost import DEAR
from ppl.ir.nodes import Routine, Source
from ppl.ir.reference import Point
from ppl.lazy import cached_property
from ppl.native import special
from ppl.native.builder import Array, Code, Operand, Value
from ppl.native.frame import Frame, nan_as_impossible
from ppl.native.slots import is_fixed
from ppl.numerics.grouping import by_level, ranges
from ppl.numerics.ordering import Elimination

PRICE_OF_A_RUN = 4  # cycles to find where one starts, which takes a few loads for each axis
UNROLLED_STATES = 16  # a loop over so few costs as much as its body; for more, the copies are not worth compiling


class Tables(NamedTuple):
    """Table r starts at `source[starts[r]]`, and lies over the distinct elements among `scopes[r]`."""

    source: Source
    starts: np.ndarray
    scopes: np.ndarray


def strides_of(scopes: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stride of each element of each row of `scopes` in its table, and the sizes of the tables."""
    ascending, is_new = _sorted_scopes(scopes)
    lengths = np.where(is_new, counts[ascending], 1)
    strides = [np.where(ascending < column[:, None], lengths, 1).prod(axis=1) for column in scopes.T]
    return np.stack(strides, axis=1), lengths.prod(axis=1)


def _sorted_scopes(scopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row in ascending order, and which of its elements are not repeats."""
    ascending = np.sort(scopes, axis=1)
    return ascending, np.diff(ascending, axis=1, prepend=-1) > 0


class Buckets:
    """The elements in the order of elimination: the number of states of each, and its later neighbours.

    A bucket has a cell for each joint state of those neighbours, and an entry for each of its own states in each cell.
    """

    def __init__(self, counts: np.ndarray, order: Elimination) -> None:
        self.size, self.place = len(counts), order.place
        self.counts = counts[np.argsort(order.place)]
        self.neighbour_starts, self.neighbours = order.starts, order.later
        self.widths = np.diff(order.starts)
        self.cells = np.ones(self.size)  # in floats, since it may be far too many
        np.multiply.at(self.cells, np.repeat(np.arange(self.size), self.widths), self.counts[self.neighbours])
        self.entries = self.cells * self.counts


class Group(NamedTuple):
    """Buckets of one shape that do not depend on each other, so that NumPy can take them together.

    A shape has an axis for each neighbour, the latest first, and then the bucket's own. A table's shape has 1 for each
    axis that it lacks. Each array has a row for each bucket.
    """

    buckets: np.ndarray
    shape: tuple[int, ...]
    neighbours: np.ndarray
    starts: dict[tuple[int, ...], np.ndarray]  # of the tables of each shape


class Layout:
    """Where each table lies in one array: first the messages, in order, and then each source of factor tables.

    The tables of bucket b are those from `table_starts[b]` to `table_starts[b + 1]`. Table t starts at `start[t]`. Its
    axes, but for that of its bucket, are those from `axis_starts[t]` to `axis_starts[t + 1]`, each with an `element`
    and a `stride`.
    """

    def __init__(self, buckets: Buckets, factors: Sequence[Tables]) -> None:
        self.buckets = buckets
        self.message_starts = np.append(0, np.cumsum(buckets.cells, dtype=np.int64))
        self.source_starts = np.cumsum([self.message_starts[-1], *(tables.source.size for tables in factors)])
        self.size = int(self.source_starts[-1])

        starts, widths, elements = [], [], []
        for tables, first in zip(factors, self.source_starts):
            ascending, is_new = _sorted_scopes(tables.scopes)
            starts.append(first + tables.starts)
            widths.append(is_new.sum(axis=1))
            elements.append(ascending[is_new])
        senders = np.flatnonzero(buckets.widths)
        starts.append(self.message_starts[senders])
        widths.append(buckets.widths[senders])
        elements.append(buckets.neighbours)
        self._sort_into_buckets(np.concatenate(starts), np.concatenate(widths), np.concatenate(elements))

    def _sort_into_buckets(self, starts: np.ndarray, widths: np.ndarray, elements: np.ndarray) -> None:
        """Table t has the next `widths[t]` of `elements` as its scope."""
        first_axis = np.cumsum(widths) - widths
        strides = np.ones(len(elements), np.int64)
        for depth in range(1, widths.max()):
            axes = first_axis[widths > depth] + depth
            strides[axes] = strides[axes - 1] * self.buckets.counts[elements[axes - 1]]

        bucket = elements[first_axis]
        order = np.argsort(bucket, kind="stable")
        self.table_starts = np.searchsorted(bucket[order], np.arange(self.buckets.size + 1))
        self.start = starts[order]
        self.axis_starts = np.append(0, np.cumsum(widths[order] - 1))
        other_axes = ranges(first_axis[order] + 1, widths[order] - 1)
        self.element, self.stride = elements[other_axes], strides[other_axes]

    @property
    def additions(self) -> float:
        """Each entry of a bucket is a sum with a term from each of its tables."""
        return float(self.buckets.entries @ np.diff(self.table_starts))

    @cached_property
    def groups(self) -> list[Group]:
        """All the buckets, each after those that send it a message."""
        buckets = self.buckets
        senders = np.flatnonzero(buckets.widths)
        receivers = buckets.neighbours[buckets.neighbour_starts[senders]]
        axes = self._axes_of_tables()
        shapes = _pieces(buckets.counts[buckets.neighbours], buckets.neighbour_starts)
        kinds = list(zip(buckets.counts.tolist(), shapes, _pieces(axes, self.table_starts)))
        groups = []
        for level in by_level(buckets.size, receivers, senders):
            alike = defaultdict(list)
            for bucket in level.tolist():
                alike[kinds[bucket]].append(bucket)
            groups += [self._group(np.array(members), *kind) for kind, members in alike.items()]
        return groups

    def _axes_of_tables(self) -> np.ndarray:
        """For each table, a number whose k-th bit says whether it lies over the k-th neighbour of its bucket."""
        buckets, tables = self.buckets, np.arange(len(self.start))
        table = np.repeat(tables, np.diff(self.axis_starts))
        bucket = np.repeat(np.arange(buckets.size), np.diff(self.table_starts))[table]
        edges = np.repeat(np.arange(buckets.size), buckets.widths) * buckets.size + buckets.neighbours
        k = edges.searchsorted(bucket * buckets.size + self.element) - buckets.neighbour_starts[bucket]
        bits = np.zeros_like(tables)
        np.add.at(bits, table, 1 << k)
        return bits

    def _group(self, members: np.ndarray, count: int, lengths: tuple[int, ...], axes: tuple[int, ...]) -> Group:
        """Of buckets with `count` states, whose neighbours have `lengths`, and whose tables have `axes`."""
        latest_first = range(len(lengths))[::-1]
        tables_of_shape = defaultdict(list)
        for table, bits in enumerate(axes):
            shape = (*(lengths[k] if bits >> k & 1 else 1 for k in latest_first), count)
            tables_of_shape[shape].append(table)
        first_table, first_neighbour = self.table_starts[members, None], self.buckets.neighbour_starts[members, None]
        starts = {shape: self.start[first_table + tables] for shape, tables in tables_of_shape.items()}
        neighbours = self.buckets.neighbours[first_neighbour + np.array(latest_first, np.int64)]
        return Group(members, (*lengths[::-1], count), neighbours, starts)


def _pieces(items: np.ndarray, starts: np.ndarray) -> list[tuple[int, ...]]:
    whole = tuple(items.tolist())
    return [whole[start:stop] for start, stop in pairwise(starts.tolist())]


class Contraction(Routine):
    """Every bucket's message, and then a copy of the factor tables, as its `layout` places them.

    An entry that is NaN is impossible, as in a stage that reduces by "logsumexp".
    """

    increasing = True

    def __init__(self, buckets: Buckets, factors: Sequence[Tables]) -> None:
        self.layout = Layout(buckets, factors)
        super().__init__("a sum over states", self.layout.size, [tables.source for tables in factors])
        self.buckets, self.factors, self.is_logarithm = buckets, tuple(factors), True

    @property
    def totals(self) -> np.ndarray:
        """Where the log-sum of each connected component is: the message of a bucket with no later neighbour."""
        return self.layout.message_starts[np.flatnonzero(self.buckets.widths == 0)]

    @property
    def _placed_operands(self) -> list[tuple[Source, int]]:
        """Each operand, and where its copy starts."""
        return list(zip(self.operands, self.layout.source_starts.tolist()))

    def weighted(self, log_weights: Source) -> Contraction:
        """With `log_weights[k]` added for each element in its k-th state, unless that is its only one.

        Every message and table keeps its place, so that what read this routine can read the new one.
        """
        assert log_weights.size >= self.buckets.counts.max()
        elements = np.flatnonzero(self.buckets.counts > 1)
        weights = Tables(log_weights, np.zeros_like(elements), elements[:, None])
        factors = [tables._replace(source=operand) for tables, operand in zip(self.factors, self.operands)]
        return Contraction(self.buckets, [*factors, weights])

    @property
    def price(self) -> float:
        buckets = self.buckets
        runs = buckets.cells @ np.diff(self.layout.table_starts)
        exponentials_and_logarithms = buckets.entries.sum() + buckets.cells.sum()
        return float(self.layout.additions + PRICE_OF_A_RUN * runs + DEAR * exponentials_and_logarithms)

    def reference(self, point: Point) -> np.ndarray:
        """The batch is the last axis while it works, so that NumPy's inner loops are long."""
        layout = self.layout
        result = np.empty((*point.batch, self.size))
        for operand, first in self._placed_operands:
            result[..., first : first + operand.size] = point[operand]
        tables = np.ascontiguousarray(result.reshape(-1, self.size).T)
        points = tables.shape[1]
        for group in layout.groups:
            entries = np.zeros((len(group.buckets), *group.shape, points))
            for shape, starts in group.starts.items():
                alike = tables[starts[..., None] + np.arange(prod(shape))]
                entries += alike.sum(axis=1).reshape(-1, *shape, points)
            possible = np.fmax(entries, -inf, out=entries)  # NaN becomes minus infinity
            messages = np.logaddexp.reduce(possible, axis=-2).reshape(len(group.buckets), -1, points)
            tables[layout.message_starts[group.buckets, None] + np.arange(messages.shape[1])] = messages
        return tables.T.reshape(result.shape)

    def emit(self, frame: Frame) -> None:
        """Fixed tables are contracted once in each workspace: the kernel may be called for every few draws."""
        code, tables = frame.code, frame[self]
        with code.when(self._is_stale(frame)) if is_fixed(self) else nullcontext():
            for operand, first in self._placed_operands:
                frame.copy(tables.from_element(first), operand)
            walk = Walk(code, self.layout, tables)
            with code.loop(self.buckets.size) as bucket, walk.cells_of(bucket) as cell:
                tables[cell] = _log_sum(walk, bucket)

    def _is_stale(self, frame: Frame) -> Value:
        """Whether this is the first time in a workspace, or an operand differs in any bit from the copy of it."""
        code = frame.code
        visits = code.buffer(1, "int")
        stale = code.local(visits[0].equals(0))
        visits[0] += 1
        for operand, first in self._placed_operands:
            with code.loop(operand.size) as i:
                stale.value |= frame[operand][i].bits().differs(frame[self][i + first].bits())
        return stale.value

    def pull_back(self, frame: Frame, active: Collection[Source]) -> None:
        """A cell's adjoint is shared among its entries by their probabilities, and so reaches each of their terms."""
        code, tables, adjoint = frame.code, frame[self], frame.adjoints[self]
        walk = Walk(code, self.layout, tables)
        with code.loop(self.buckets.size - 1, -1, -1) as bucket, walk.cells_of(bucket) as cell:
            entries = shares = walk.entries_of(bucket)
            total, seed = tables[cell], adjoint[cell]
            for k in walk.states_of(bucket):
                entry = entries[k]
                shares[k] = code.where(entry > -inf, seed * special.decay(entry - total), 0.0)
            with walk.runs_read_by(bucket) as run:
                for k in walk.states_of(bucket):
                    adjoint[run + k] += shares[k]
        for operand, first in self._placed_operands:
            if operand in active:
                with code.each(operand.size) as i:
                    frame.adjoints[operand][i] += adjoint[i + first]


def _log_sum(walk: Walk, bucket: Value) -> Value:
    """Of the entries of the cell in hand. The greatest is set apart from the rest, since it needs no exponential."""
    code = walk.code
    entries = rest = walk.entries_of(bucket)
    greatest = code.local(entries[0])
    for k in walk.states_of(bucket, first=1):
        entry = entries[k]
        rest[k] = special.at_most(entry, greatest.value)
        greatest.value = special.at_least(entry, greatest.value)
    top, total = greatest.value, code.local(1.0)
    for k in walk.states_of(bucket, first=1):
        total.value += special.decay(rest[k] - top)
    return code.where(abs(top) < inf, top + special.log_ordinary(total.value), top)


class Registers:
    """A short array that is indexed only by constants, and so need not be in memory."""

    def __init__(self, code: Code, size: int) -> None:
        self._locals = [code.local(0.0) for _ in range(size)]

    def __getitem__(self, k: int) -> Value:
        return self._locals[k].value

    def __setitem__(self, k: int, new: Operand) -> None:
        self._locals[k].value = new


class Walk:
    """A layout as a kernel reads it, at the states in `state`. With `own_states`, each lane has states of its own."""

    def __init__(self, code: Code, layout: Layout, tables: Array, own_states: bool = False) -> None:
        self.code, self.layout, self.tables = code, layout, tables
        counts, laned = layout.buckets.counts, own_states and code.lanes
        self.state = code.buffer(len(counts), "int", laned)
        self._runs = code.buffer(len(layout.start), "int", laned)
        self._most_states = int(counts.max())
        self._unrolled = counts.min() == self._most_states <= UNROLLED_STATES
        self._entries = (Registers if self._unrolled else Code.buffer)(code, self._most_states)

    def _count_of(self, element: Value) -> Operand:
        return self._most_states if self._unrolled else self.code.array(self.layout.buckets.counts)[element]

    def _between(self, starts: np.ndarray, i: Value) -> AbstractContextManager[Value]:
        array = self.code.array(starts)
        return self.code.loop(array[i], array[i + 1])

    def states_of(self, bucket: Value, first: int = 0) -> Iterator[Operand]:
        """The caller's body is traced for each state if all elements have the same few, and otherwise in a loop."""
        if self._unrolled:
            yield from range(first, self._most_states)
        else:
            with self.code.loop(first, self._count_of(bucket)) as k:
                yield k

    @contextmanager
    def cells_of(self, bucket: Value) -> Iterator[Value]:
        """Loop over the places of a bucket's message. Its neighbours' states turn as an odometer, from 0 back to 0."""
        code, buckets = self.code, self.layout.buckets
        with self._between(self.layout.message_starts, bucket) as cell:
            yield cell
            carry = code.local(1, wide=False)
            with self._between(buckets.neighbour_starts, bucket) as axis:
                neighbour = code.array(buckets.neighbours)[axis]
                turned = self.state[neighbour] + carry.value
                wraps = turned.equals(self._count_of(neighbour))
                self.state[neighbour] = code.where(wraps, 0, turned)
                carry.value = wraps

    def entries_of(self, bucket: Value) -> Array | Registers:
        """The sum of a bucket's tables in each of its states, given those of its neighbours. NaN is impossible.

        The caller may overwrite them.
        """
        entries = self._entries
        for k in self.states_of(bucket):
            entries[k] = 0.0
        with self._between(self.layout.table_starts, bucket) as table:
            self._runs[table] = run = self._run_in(table)
            for k in self.states_of(bucket):
                entries[k] += self.tables[run + k]
        for k in self.states_of(bucket):
            entries[k] = nan_as_impossible(entries[k])
        return entries

    @contextmanager
    def runs_read_by(self, bucket: Value) -> Iterator[Value]:
        """Loop over the starts of the runs that `entries_of` last added for this bucket."""
        with self._between(self.layout.table_starts, bucket) as table:
            yield self._runs[table]

    def _run_in(self, table: Value) -> Value:
        code, layout = self.code, self.layout
        run = code.local(code.array(layout.start)[table], wide=self.state.laned)
        with self._between(layout.axis_starts, table) as axis:
            element, stride = code.array(layout.element)[axis], code.array(layout.stride)[axis]
            run.value += stride * self.state[element]
        return run.value
