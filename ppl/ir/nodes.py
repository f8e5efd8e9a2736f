"""The one form that every model, conditional and draw takes: small formulas over rows of data.

A `Plate` is a scalar sympy formula and a number of rows. Each symbol in it is a slot: a `Column` of data, or a `Read`
of a `Source`. A `Stage` is a source computed by reducing the rows of plates into cells. sympy never sees the data,
so symbolic work and code size follow the number of distinct formulas, not the number of rows.

A `Routine` is a source computed by an algorithm, such as a factorisation or a scan, which would need a row for each of
its scalar operations as a stage. Stages and routines are the two kinds of `Node`.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr, S, cos, sin, tan

from ppl.algebra.functions import Discontinuous, Floor, number
from ppl.algebra.intervals import INF, REAL, Interval, coarse, interval, may_be_infinite, symbol
from ppl.algebra.logarithms import tidy
from ppl.algebra.noise import Noise
from ppl.lazy import cached_property
from ppl.numerics.grouping import by_level


@dataclass(eq=False, repr=False)
class Source:
    """A flat array of numbers that plates can read."""

    name: str
    size: int
    interval: Interval = REAL
    is_logarithm: bool = False  # whether it may be minus infinity
    random = False  # whether it holds variates, and so changes each time that it is computed

    def __repr__(self) -> str:
        return f"{self.name}[{self.size}]"

    @property
    def roots(self) -> frozenset[Source]:
        """The sources under this one that are neither constant nor computed."""
        return frozenset([self])

    def fixed_bounds(self) -> tuple[Any, Any]:
        """Bounds on each element, which hold whatever the other sources are."""
        return self.interval[:2]


@dataclass(eq=False, repr=False)
class Input(Source):
    """Numbers that are fixed during a draw but may change between runs, with no new code."""

    holder: Any = None  # anything with a `value`

    @property
    def values(self) -> np.ndarray:
        return self.holder.value.ravel()


class Constants(Source):
    """Constants."""

    def __init__(self, values: Any, name: str = "data") -> None:
        self.values = np.asarray(values, dtype=float).ravel()
        super().__init__(name, self.values.size, coarse(self.values), bool(np.isneginf(self.values).any()))

    @property
    def roots(self) -> frozenset[Source]:
        return frozenset()


class _Self(Source):
    @property
    def roots(self) -> frozenset[Source]:
        return frozenset()

    def __reduce__(self) -> str:
        return "SELF"


SELF = _Self("self", 0)  # in a stage, its own earlier cells
TOTAL = symbol("total")  # in a stage's finish, what its rows reduce to


def compact(array: np.ndarray) -> np.ndarray:
    """One row, if all are the same."""
    return array[:1] if len(array) > 1 and (array[-1] == array[0]).all() and (array == array[0]).all() else array


def _rows_of(array: Any, rows: Any) -> Any:
    if array is None or len(array) == 1:
        return array
    is_design = array.ndim == 2 and array.shape[1] > 1
    is_whole = is_design and np.shape(rows) == (len(array),) and np.array_equal(rows, np.arange(len(array)))
    return compact(array if is_whole else array[rows])  # a long design matrix is too dear to copy for nothing


@dataclass(eq=False)
class Column:
    """Data: a number for each row, or one for all. A `literal` may be written into the formula."""

    values: np.ndarray
    label: str | None = None
    literal: bool = False

    def take(self, rows: Any) -> Column:
        return self if len(self.values) == 1 else replace(self, values=_rows_of(self.values, rows))

    @property
    def columns(self) -> list[np.ndarray]:
        return [self.values]

    @cached_property
    def range(self) -> tuple[Interval, bool]:
        return coarse(self.values), bool(np.isinf(self.values).any())

    def same(self, other: Slot) -> bool:
        return isinstance(other, Column) and _same(self.values, other.values) and self.label == other.label


@dataclass(eq=False)
class Read:
    """In row r, the sum over k of `weight[r, k] * source[index[r, k]]`; either array may have one row for all.

    With no weights there is one k, a plain gather; unless `pick` is set, when `Pick(symbol, k)` chooses among them.
    """

    source: Source
    index: np.ndarray
    weight: np.ndarray | None = None
    pick: bool = False

    @classmethod
    def at(cls, source: Source, index: Any = 0) -> Read:
        return cls(source, compact(np.asarray(index, dtype=np.int64).reshape(-1, 1)))

    def take(self, rows: Any) -> Read:
        return replace(self, index=_rows_of(self.index, rows), weight=_rows_of(self.weight, rows))

    @property
    def plain(self) -> bool:
        return self.weight is None and not self.pick

    @property
    def columns(self) -> list[np.ndarray]:
        return [*self.index.T, *(() if self.weight is None else self.weight.T)]

    @cached_property
    def range(self) -> tuple[Interval, bool]:
        within = self.source.interval
        if self.weight is not None:
            positive = within.positive and bool((self.weight.max(axis=1) > 0).all())
            within = Interval(0.0, INF, positive) if within.low >= 0 and self.weight.min() >= 0 else REAL
        return within, self.source.is_logarithm

    def same(self, other: Slot) -> bool:
        alike = isinstance(other, Read) and other.source is self.source and other.pick == self.pick
        return alike and _same(self.index, other.index) and _same(self.weight, other.weight)  # type: ignore[union-attr]


def _same(a: Any, b: Any) -> bool:
    if a is b or a is None or b is None:
        return a is b
    return a.shape == b.shape and bool(not a.size or (a.flat[-1] == b.flat[-1] and (a == b).all()))


Slot = Column | Read


def is_uniform(slot: Slot) -> bool:
    """Whether the slot is the same in every row."""
    if isinstance(slot, Column):
        return len(slot.values) == 1
    return len(slot.index) == 1 and (slot.weight is None or len(slot.weight) == 1)


@dataclass(eq=False)
class Plate:
    """One scalar formula for many rows. `slots` says where each of its symbols gets its value in each row."""

    expr: Expr
    slots: Mapping[Expr, Slot]
    rows: int

    def take(self, rows: np.ndarray) -> Plate:
        return Plate(self.expr, {s: slot.take(rows) for s, slot in self.slots.items()}, len(rows))

    def having(self, expr: Any) -> Plate:
        """Another formula in the same slots."""
        expr = S(expr)
        free = expr.free_symbols
        return Plate(expr, {s: slot for s, slot in self.slots.items() if s in free}, self.rows)

    def tidied(self) -> Plate:
        """With its logarithms opened and its decided conditions gone."""
        random = (s for s, read in self.reads.items() if not all(isinstance(root, Input) for root in read.source.roots))
        return self.having(tidy(self.expr, frozenset(random)))

    @cached_property
    def reads(self) -> dict[Expr, Read]:
        return {s: slot for s, slot in self.slots.items() if isinstance(slot, Read)}

    @cached_property
    def roots(self) -> frozenset[Source]:
        return frozenset().union(*(read.source.roots for read in self.reads.values()))

    def symbols_of(self, sources: Iterable[Source]) -> frozenset[Expr]:
        """The slots that read these sources themselves."""
        sources = set(sources)
        return frozenset(s for s, read in self.reads.items() if read.source in sources)

    def node_using(self, sources: Iterable[Source]) -> Node | None:
        """A computed source that this plate reads and that depends on these sources."""
        sources = frozenset(sources)
        nodes = (read.source for read in self.reads.values() if isinstance(read.source, Node))
        return next((node for node in nodes if node.roots & sources), None)

    def index(self, s: Expr) -> np.ndarray:
        """The element that a plain read takes in each row."""
        return np.broadcast_to(self.reads[s].index[:, 0], self.rows)

    def substituted(self, change: Callable[[Scope, Expr, Slot], Expr | None]) -> Plate:
        """With each slot replaced by the formula that `change` builds in a new scope, or kept if that is None."""
        scope, renamed = Scope(self.rows), {}
        for s, slot in self.slots.items():
            new = change(scope, s, slot)
            renamed[s] = scope.bind(slot) if new is None else new
        return scope.plate(self.expr.xreplace(renamed))


class Scope:
    """Hands out symbols for slots while a plate is built. Equal slots get one symbol."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.slots: dict[Expr, Slot] = {}

    def bind(self, slot: Slot) -> Expr:
        for known, other in self.slots.items():
            if other is slot or other.same(slot):
                return known
        new = symbol(f"s{len(self.slots)}", *slot.range)
        self.slots[new] = slot
        return new

    def column(self, values: Any, label: str | None = None) -> Expr:
        return self.bind(Column(compact(np.asarray(values, dtype=float).ravel()), label))

    def read(self, source: Source, index: Any = None) -> Expr:
        """Element `index[r]` of a source in row r, or by default element r."""
        index = np.arange(self.rows) % source.size if index is None else np.asarray(index).ravel()
        if not isinstance(source, Constants):
            return self.bind(Read.at(source, index))
        values = compact(source.values[index])
        return number(values[0]) if len(values) == 1 else self.column(values, source.name)

    def adopt(self, plate: Plate) -> Expr:
        """The formula of a plate with as many rows, or one, in this scope's symbols."""
        return plate.expr.xreplace({s: self.bind(slot) for s, slot in plate.slots.items()})

    def plate(self, expr: Any) -> Plate:
        return Plate(S.Zero, self.slots, self.rows).having(expr)


class Part(NamedTuple):
    """Rows of a stage, and the cell that each goes to, in ascending order."""

    plate: Plate
    cells: np.ndarray

    @classmethod
    def of(cls, plate: Plate, cells: Any = 0) -> Part:
        cells = np.broadcast_to(np.asarray(cells, dtype=np.int64), plate.rows)
        if (cells[1:] >= cells[:-1]).all():
            return cls(plate, cells)
        order = np.argsort(cells, kind="stable")
        return cls(plate.take(order), cells[order])

    def starts(self, size: int) -> np.ndarray:
        return np.searchsorted(self.cells, np.arange(size + 1))

    def width(self, size: int) -> int | None:
        """The number of rows in each cell, if that is the same for all."""
        k = self.plate.rows // size
        return (
            k
            if k * size == self.plate.rows
            and (self.cells[::k] == np.arange(size)).all()
            and (self.cells[k - 1 :: k] == np.arange(size)).all()
            else None
        )


class Node(Source):
    """A source that is computed from others."""

    @property
    def inputs(self) -> list[Source]:
        raise NotImplementedError

    @property
    def plates(self) -> list[Plate]:
        """The formulas that it evaluates."""
        return []

    def redirected(self, moved: Mapping[Source, Source]) -> Node:
        """The same computation on other sources of the same layout; itself, if it reads none that moved."""
        raise NotImplementedError


@dataclass(eq=False, repr=False)
class Stage(Node):
    """Cell j is `finish`, in row j, of the reduction of the rows that go to j.

    `reduce` is "sum", "max", "logsumexp", or "choose": the place of a row drawn with odds exp(row). The last two take
    one part. Cells are computed in order and may read earlier ones through `SELF`, which makes a stage a recurrence:
    a small Cholesky factorisation, a back-substitution, a pass along a chain.
    """

    parts: tuple[Part, ...] = ()
    reduce: str = "sum"
    finish: Plate | None = None
    _roots: frozenset[Source] = field(init=False)

    def __post_init__(self) -> None:
        self.parts = tuple(part for part in self.parts if part.plate.rows)
        self._roots = frozenset().union(*(plate.roots for plate in self.plates))
        self.noisy = any(plate.expr.has(Noise) for plate in self.plates) or self.reduce == "choose"
        self.random = self.noisy or any(source.random for source in self.inputs)
        self.recursive = SELF in self.inputs

    @classmethod
    def of(cls, plate: Plate, name: str = "an array") -> Stage:
        """One cell for each row."""
        part = Part(plate, np.arange(plate.rows))
        return cls(name, plate.rows, interval(plate.expr), may_be_infinite(plate.expr), (part,))

    @classmethod
    def summing(cls, size: int, parts: Iterable[Part], name: str = "an array") -> Stage:
        parts = tuple(parts)
        ranges = [interval(part.plate.expr) for part in parts]
        within = Interval(
            0.0 if all(r.low >= 0 for r in ranges) else -INF, 0.0 if all(r.high <= 0 for r in ranges) else INF
        )
        return cls(name, size, within, any(may_be_infinite(part.plate.expr) for part in parts), parts)

    @property
    def roots(self) -> frozenset[Source]:
        return self._roots

    @property
    def plates(self) -> list[Plate]:
        return [part.plate for part in self.parts] + ([self.finish] if self.finish else [])

    @cached_property
    def inputs(self) -> list[Source]:
        return list(dict.fromkeys(read.source for plate in self.plates for read in plate.reads.values()))

    @cached_property
    def elementwise(self) -> bool:
        """Whether each part has one row for each cell, and the cells do not depend on each other."""
        return self.reduce == "sum" and not self.recursive and all(part.width(self.size) == 1 for part in self.parts)

    def mapped(self, change: Callable[[Plate], Plate]) -> Stage:
        """With each plate changed; itself, if none is."""
        plates = [change(plate) for plate in self.plates]
        if all(new is old for new, old in zip(plates, self.plates)):
            return self
        parts = tuple(Part(plate, part.cells) for plate, part in zip(plates, self.parts))
        return replace(self, parts=parts, finish=plates[-1] if self.finish else None)

    def redirected(self, moved: Mapping[Source, Source]) -> Stage:
        return self.mapped(lambda plate: redirected(plate, moved))

    @cached_property
    def levels(self) -> list[np.ndarray]:
        """The cells of a recurrence in groups, each of which needs only the groups before it."""
        parts = [*self.parts, *([Part(self.finish, np.arange(self.size))] if self.finish else [])]
        pairs = [
            np.stack(np.broadcast_arrays(cells[:, None], read.index)).reshape(2, -1)
            for plate, cells in parts
            for read in plate.reads.values()
            if read.source is SELF
        ]
        cells, needed = np.concatenate(pairs, axis=1)
        return by_level(self.size, cells[needed < cells], needed[needed < cells])


class Routine(Node):
    """A node that an algorithm computes from whole arrays, its `operands`.

    A subclass gives all that the rest of ppl needs of it: `reference`, `emit`, `pull_back` and `price`. They are in
    `ppl.routines`, a file for each. It reads variables only through stages, so a rewrite need change only plates.
    """

    increasing = False  # whether no cell ever falls as an operand rises, so that its values at bounds are bounds

    def __init__(self, name: str, size: int, operands: Iterable[Source], interval: Interval = REAL) -> None:
        super().__init__(name, size, interval)
        self.operands = tuple(map(_computed, operands))
        self.random = any(operand.random for operand in self.operands)

    def reference(self, point: Any) -> np.ndarray:
        """Its value in NumPy, shaped `(*point.batch, size)`, from `point[operand]`."""
        raise NotImplementedError

    def emit(self, frame: Any) -> None:
        """Trace native code that fills `frame[self]` from `frame[operand]`."""
        raise NotImplementedError

    def pull_back(self, frame: Any, active: Collection[Source]) -> None:
        """Trace code that adds to `frame.adjoints` of each active operand. It may spoil its own adjoint."""
        raise NotImplementedError

    @property
    def price(self) -> float:
        """Rough cycles on one vector of lanes, as in `ppl.ir.cost`."""
        raise NotImplementedError

    def as_stage(self) -> Stage | None:
        """The same values as one recurrence, if it can be written so, for algebra that reads formulas."""
        return None

    @property
    def inputs(self) -> list[Source]:
        return list(dict.fromkeys(self.operands))

    @cached_property
    def roots(self) -> frozenset[Source]:  # type: ignore[override]
        return frozenset().union(*(operand.roots for operand in self.operands))

    def redirected(self, moved: Mapping[Source, Source]) -> Routine:
        if not any(operand in moved for operand in self.operands):
            return self
        other = copy.copy(self)
        other.operands = tuple(moved.get(operand, operand) for operand in self.operands)
        vars(other).pop("roots", None)
        return other


def _computed(source: Source) -> Source:
    if isinstance(source, Node | Constants):
        return source
    scope = Scope(source.size)
    return Stage.of(scope.plate(scope.read(source)), source.name)


def nodes_under(sources: Iterable[Source]) -> list[Node]:
    """These nodes and all that they read, each after its inputs."""
    order, seen = list[Node](), set[Node]()
    pending = [(source, False) for source in reversed(list(sources))]
    while pending:
        source, inputs_done = pending.pop()
        if isinstance(source, Node) and inputs_done:
            order.append(source)
        elif isinstance(source, Node) and source not in seen:
            seen.add(source)
            pending += [(source, True), *((below, False) for below in reversed(source.inputs))]
    return order


def stepped_roots(source: Source) -> frozenset[Source]:
    """The roots that reach it through a step, such as a comparison or a floor, and so can make it jump."""
    plates = (plate for stage in stages_under([source]) for plate in stage.plates)
    steps = (plate.having(step) for plate in plates for step in plate.expr.atoms(Discontinuous))
    return frozenset().union(*(step.roots for step in steps))


def stages_under(sources: Iterable[Source]) -> list[Stage]:
    return [node for node in nodes_under(sources) if isinstance(node, Stage)]


def plates_under(sources: Iterable[Source]) -> list[Plate]:
    """Every formula that goes into these, with those inside routines."""
    return [plate for node in nodes_under(sources) for plate in node.plates]


def oscillates(sources: Iterable[Source]) -> bool:
    """Whether these are written with a wave or a remainder, so that they may have any number of peaks."""
    return any(plate.expr.has(sin, cos, tan, Floor) for plate in plates_under(sources))


def redirected(plate: Plate, moved: Mapping[Source, Source]) -> Plate:
    """The plate, reading other sources of the same layout."""
    if not any(read.source in moved for read in plate.reads.values()):
        return plate
    slots = {s: replace(read, source=moved[read.source]) for s, read in plate.reads.items() if read.source in moved}
    return Plate(plate.expr, {**plate.slots, **slots}, plate.rows)


def rebuilt(
    sources: Sequence[Source], change: Callable[[Stage], Source], moved: dict[Source, Source] | None = None
) -> list[Source]:
    """Apply a change to every stage under these, from the bottom up. `moved` starts with any sources to swap."""
    moved = {} if moved is None else moved
    for node in nodes_under(sources):
        if node not in moved:
            new: Source = node.redirected(moved)
            new = change(new) if isinstance(new, Stage) else new
            if new is not node:
                moved[node] = new
    return [moved.get(source, source) for source in sources]
