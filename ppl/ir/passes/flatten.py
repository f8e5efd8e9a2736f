"""Flatten stages: fold what is constant, write out short reductions, and move small stages into their readers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from sympy import Add, Expr, S, exp

from ppl.algebra import functions as fn
from ppl.algebra.functions import Pick, number
from ppl.algebra.intervals import may_be_infinite
from ppl.algebra.noise import Noise, Uniform
from ppl.ir.cost import free, size
from ppl.ir.long_data import is_long, long_reads, precomputed
from ppl.ir.nodes import (
    Column,
    Constants,
    Part,
    Plate,
    Read,
    Scope,
    Slot,
    Source,
    Stage,
    compact,
    is_uniform,
    nodes_under,
    rebuilt,
)
from ppl.ir.reference import Point

UNROLLED = 4  # rows of a cell that are written out; with more, a loop is as quick and compiles sooner
LARGEST = 300  # nodes in a formula that is made by writing out; sympy and LLVM slow down past that
_PAIRWISE = {
    "sum": Add,
    "max": fn.Maximum,
    "logsumexp": fn.LogAddExp,
    "choose": lambda a, b: fn.Less(Uniform(0) * (1 + exp(a - b)), 1),
}


def flattened(sources: Sequence[Source]) -> list[Source]:
    sources = rebuilt(sources, lambda stage: _constant(_unrolled(stage.mapped(folded))))
    nodes = nodes_under(sources)
    readers = Counter(sources)
    for node in nodes:
        if isinstance(node, Stage):
            readers.update(source for plate in node.plates for source in {r.source for r in plate.reads.values()})
        else:
            readers.update(node.inputs)
    once, moved = set[Source](), dict[Source, Source]()  # those with one reader, into which they may move
    for node in nodes:
        new = node.redirected(moved)
        if isinstance(new, Stage):
            new = new.mapped(lambda plate: _inlined(_through_copies(plate), once))
            plate = formula_of(new)
            if readers[node] == 1 and plate and not new.noisy and size(plate.expr) < LARGEST:
                once.add(new)
        moved[node] = new
    return [moved.get(source, source) for source in sources]


def formula_of(source: Source) -> Plate | None:
    """The plate of a stage that is nothing but one formula, a row for each cell."""
    plain = isinstance(source, Stage) and source.elementwise and len(source.parts) == 1 and not source.finish
    return source.parts[0].plate if plain else None  # type: ignore[attr-defined]


def _constant(stage: Stage) -> Source:
    if stage.random or stage.recursive:
        return stage
    if is_long(stage):
        return precomputed(stage)
    return stage if stage.roots else Constants(Point()[stage])


def folded(plate: Plate) -> Plate:
    """With each part that is made of data alone computed, and each pick by data made a plain read."""
    plate = _constants_as_columns(plate)
    if len(plate.reads) == len(plate.slots) and not plate.expr.has(Pick) and not long_reads(plate):
        return plate
    folding = _Folding(plate)
    new = folding.scope.plate(folding.fold(plate.expr)).tidied()
    has_fewer_picks = plate.expr.has(Pick) and new.expr.count(Pick) < plate.expr.count(Pick)
    return folded(new) if has_fewer_picks else new  # what was picked may be data too


def _constants_as_columns(plate: Plate) -> Plate:
    columns = {
        s: Column(compact(Point().rows(plate.having(s))), read.source.name)
        for s, read in plate.reads.items()
        if isinstance(read.source, Constants) and not read.pick
    }
    return Plate(plate.expr, {**plate.slots, **columns}, plate.rows) if columns else plate


class _Folding:
    """Rewrites the formulas of one plate into a new scope."""

    def __init__(self, plate: Plate) -> None:
        self.plate, self.scope, self.point = plate, Scope(plate.rows), Point()
        self.long = long_reads(plate)
        self.data = {s for s, slot in plate.slots.items() if isinstance(slot, Column) or s in self.long}
        self._known: dict[Expr, Expr] = {}

    def fold(self, e: Expr) -> Expr:
        if e not in self._known:
            self._known[e] = self._folded(e)
        return self._known[e]

    def _is_data(self, e: Expr) -> bool:
        return free(e) <= self.data and not e.has(Noise, fn.Callback)

    def _folded(self, e: Expr) -> Expr:
        if not e.args and e not in self.plate.slots:
            return e
        if self._is_data(e):
            return self._computed(e) if free(e).isdisjoint(self.long) else self._precomputed(e)
        if e.is_Symbol:
            return self.scope.bind(self.plate.slots[e])
        if isinstance(e, Pick) and self._is_data(e.args[1]) and free(e.args[1]).isdisjoint(self.long):
            return self._picked(*e.args)
        args = [self.fold(arg) for arg in self._with_data_together(e)]
        new = e.func(*args)
        if new.has(S.ComplexInfinity, S.ImaginaryUnit) and not e.has(S.ComplexInfinity):  # leave it to floating point
            return e.func(*(self.scope.column([float(arg)]) if arg.is_Number else arg for arg in args))
        return new

    def _computed(self, e: Expr) -> Expr:
        values = compact(self.point.rows(self.plate.having(e)))
        if len(values) == 1 and values[0] in (-1, 0, 1):  # these simplify the formula; others would only vary its code
            return number(values[0])
        if values.max() <= 0 and values.min() > -np.inf:  # the sign then shows in the formula
            return -self.scope.column(-values)
        slot = self.plate.slots.get(e)
        return self.scope.column(values, slot.label if isinstance(slot, Column) else None)

    def _precomputed(self, e: Expr) -> Expr:
        if e in self.long and self.long[e].plain:
            return self.scope.bind(self.long[e])
        own = self.plate.having(e)
        is_steady = all(map(is_uniform, own.slots.values()))
        return self.scope.read(precomputed(Stage.of(own.take(np.arange(1)) if is_steady else own)))

    def _picked(self, candidates: Expr, key: Expr) -> Expr:
        read = self.plate.reads[candidates]
        chosen = np.nan_to_num(self.point.rows(self.plate.having(key))).clip(0, read.index.shape[1] - 1).astype(int)
        return self.scope.read(read.source, read.index[np.arange(self.plate.rows) % len(read.index), chosen])

    def _with_data_together(self, e: Expr) -> list[Expr]:
        """The arguments, with the data in a sum or a product as one.

        A logarithm stays a factor of its own, so that zero times it is still zero.
        """
        if not (e.is_Add or e.is_Mul):
            return list(e.args)
        together = [arg for arg in e.args if self._is_data(arg) and not (e.is_Mul and may_be_infinite(arg))]
        if not any(arg.free_symbols for arg in together):
            return list(e.args)
        return [e.func(*together), *(arg for arg in e.args if arg not in together)]


def _unrolled(stage: Stage) -> Stage:
    widths = [part.width(stage.size) or 0 for part in stage.parts]
    short = all(0 < width <= UNROLLED for width in widths) and sum(widths) > 1
    small = short and sum(size(part.plate.expr) * width for part, width in zip(stage.parts, widths)) <= LARGEST
    coin = stage.reduce == "choose" and widths == [2]
    if not small or stage.recursive or (stage.noisy and not coin) or (stage.size, stage.reduce) == (1, "sum"):
        return stage
    scope, cells = Scope(stage.size), np.arange(stage.size)
    rows = [scope.adopt(part.plate.take(cells * k + j)) for part, k in zip(stage.parts, widths) for j in range(k)]
    combined = reduce(_PAIRWISE[stage.reduce], rows if stage.reduce == "sum" else map(fn.Defined, rows))
    return replace(stage, parts=(Part(folded(scope.plate(combined)), cells),), reduce="sum")


def _through_copies(plate: Plate) -> Plate:
    """Read the original wherever a stage only copies another source."""
    slots = {}
    for s, read in plate.reads.items():
        if (copy := formula_of(read.source)) and copy.expr in copy.reads and copy.reads[copy.expr].plain:
            slots[s] = replace(read, source=copy.reads[copy.expr].source, index=copy.index(copy.expr)[read.index])
    return Plate(plate.expr, {**plate.slots, **slots}, plate.rows) if slots else plate


def _inlined(plate: Plate, once: set[Source]) -> Plate:
    reads = Counter(read.source for read in plate.reads.values())
    blocked = {read.source for read in plate.reads.values() if not read.plain}
    inside = {
        s for s, n in reads.items() if s in once and s not in blocked and n <= UNROLLED and n * plate.rows <= 2 * s.size
    }
    if not inside:
        return plate
    return folded(inline(plate, inside))


def inline(plate: Plate, stages: set[Source]) -> Plate:
    """With each plain read of these elementwise stages replaced by the stage's own formula."""

    def change(scope: Scope, s: Expr, slot: Slot) -> Expr | None:
        if isinstance(slot, Read) and slot.plain and slot.source in stages:
            return scope.adopt(slot.source.parts[0].plate.take(slot.index[:, 0]))  # type: ignore[attr-defined]
        return None

    return plate.substituted(change).tidied()
