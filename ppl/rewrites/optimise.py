"""Make stages cheaper to evaluate without changing their values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, reduce

import numpy as np
from sympy import Add, Expr, S, exp

from ppl.algebra import functions as fn
from ppl.algebra.functions import Pick, Where, number
from ppl.algebra.intervals import may_be_infinite
from ppl.algebra.logs import tidy
from ppl.algebra.noise import Noise, Uniform
from ppl.graph.plates import (
    SELF,
    TOTAL,
    Column,
    Part,
    Plate,
    Read,
    Scope,
    Slot,
    Source,
    Stage,
    Table,
    compact,
    fingerprint,
    is_uniform,
    ranges,
    rebuilt,
    redirected,
    stages_under,
)
from ppl.graph.reference import Point
from ppl.rewrites.statistics import columns_of, compressed, grouped

UNROLLED = 4
_PAIRWISE = {
    "sum": Add,
    "max": fn.Maximum,
    "logsumexp": fn.LogAddExp,
    "choose": lambda a, b: fn.Less(Uniform(0) * (1 + exp(a - b)), 1),
}


def optimised(sources: Sequence[Source], moving: Source | None = None) -> list[Source]:
    """The sources, ready to compile: flattened, reduced to statistics, and with nothing dear computed twice.

    Nothing that depends on `moving` is moved out of its rows, since that source changes one element at a time.
    """
    compact_stages = rebuilt(flattened(sources), lambda stage: _compressed(stage.mapped(_collected)))
    return rebuilt(compact_stages, lambda stage: stage.mapped(lambda plate: _hoisted(plate, moving)))


def flattened(sources: Sequence[Source]) -> list[Source]:
    """With constants folded, short reductions written out, and stages that are read once moved into their reader."""
    sources = rebuilt(sources, lambda stage: _constant(_unrolled(stage.mapped(folded))))
    readers = Counter(
        source
        for stage in stages_under(sources)
        for plate in stage.plates
        for source in {r.source for r in plate.reads.values()}
    )
    readers.update(sources)
    once, moved = set[Source](), dict[Source, Source]()
    for stage in stages_under(sources):
        new = moved[stage] = stage.mapped(lambda plate: _inlined(redirected(plate, moved), once))
        if (
            readers[stage] == 1
            and new.elementwise
            and len(new.parts) == 1
            and not new.finish
            and not new.noisy
            and _size(new.parts[0].plate.expr) < 200
        ):
            once.add(new)
    return [moved.get(source, source) for source in sources]


@lru_cache(maxsize=8192)
def _size(e: Expr) -> int:
    return 1 + sum(map(_size, e.args))


@lru_cache(maxsize=8192)
def cost(e: Expr, free_of_charge: frozenset[Expr] = frozenset()) -> float:
    """Roughly the cycles that a formula takes on one vector of lanes, but for the parts in some symbols alone."""
    if _free(e) <= free_of_charge:
        return 0.0
    own = {fn.LogGamma: 60, fn.LogRising: 120, fn.Opaque: 20_000, fn.Softplus: 25, fn.LogAddExp: 30, Pick: 20}.get(
        e.func
    )
    if own is None:
        cheap = (
            not e.args
            or e.is_Add
            or e.is_Mul
            or isinstance(e, fn.Step | Where | fn.Maximum | fn.Minimum)
            or e.func.__name__ == "Abs"
        )
        own = 0.5 * len(e.args) + 0.5 if cheap or (e.is_Pow and e.exp.is_Integer and e.exp > 0) else 15
    return own + sum(cost(arg, free_of_charge) for arg in e.args)


def work(sources: Sequence[Source]) -> float:
    """Roughly the cycles to compute these."""
    plates = [(plate, stage.reduce) for stage in stages_under(sources) for plate in stage.plates]
    return sum(
        p.rows * (cost(p.expr) + 15 * (kind != "sum") + sum(r.index.shape[1] for r in p.reads.values() if not r.pick))
        for p, kind in plates
    )


def _constant(stage: Stage) -> Source:
    return stage if stage.roots or stage.random or stage.recursive else Table(Point()[stage], stage.name)


def folded(plate: Plate) -> Plate:
    """With each part that is made of data alone computed, and each pick by data made a plain read."""
    if any(isinstance(read.source, Table) and not read.pick for read in plate.reads.values()):
        slots = {
            s: Column(compact(Point().rows(plate.having(s))), r.source.name)
            for s, r in plate.reads.items()
            if isinstance(r.source, Table) and not r.pick
        }
        plate = Plate(plate.expr, {**plate.slots, **slots}, plate.rows)
    data = {s for s, slot in plate.slots.items() if isinstance(slot, Column)}
    if not data and not plate.expr.has(Pick):
        return plate
    scope, point, known = Scope(plate.rows), Point(), dict[Expr, Expr]()

    def is_data(e: Expr) -> bool:
        return _free(e) <= data and not e.has(Noise, fn.Callback)

    def fold(e: Expr) -> Expr:
        if e not in known:
            known[e] = compute(e)
        return known[e]

    def compute(e: Expr) -> Expr:
        if not e.args and e not in plate.slots:
            return e
        if is_data(e):
            values = compact(point.rows(plate.having(e)))
            label = plate.slots[e].label if e.is_Symbol else None  # type: ignore[union-attr]
            if len(values) == 1 and values[0] in (-1, 0, 1):
                return number(values[0])
            negative = values.max() <= 0 and values.min() > -np.inf  # the sign then shows in the formula
            return -scope.column(-values) if negative else scope.column(values, label)
        if e.is_Symbol:
            return scope.bind(plate.slots[e])
        if isinstance(e, Pick) and is_data(e.args[1]):
            index, k = plate.reads[e.args[0]].index, point.rows(plate.having(e.args[1]))
            chosen = np.nan_to_num(k).clip(0, index.shape[1] - 1).astype(int)
            return scope.read(plate.reads[e.args[0]].source, index[np.arange(plate.rows) % len(index), chosen])
        args = list(e.args)
        if e.is_Add or e.is_Mul:  # a logarithm stays a factor of its own, so that zero times it is still zero
            together = [a for a in args if is_data(a) and not (e.is_Mul and may_be_infinite(a))]
            if any(a.free_symbols for a in together):
                args = [e.func(*together), *(a for a in args if a not in together)]
        new = e.func(*map(fold, args))
        return (
            new
            if not new.has(S.ComplexInfinity, S.ImaginaryUnit) or e.has(S.ComplexInfinity)
            else e.func(*(scope.column([float(a)]) if a.is_Number else a for a in map(fold, args)))
        )

    new = scope.plate(tidy(fold(plate.expr)))
    return folded(new) if plate.expr.has(Pick) and new.expr.count(Pick) < plate.expr.count(Pick) else new


@lru_cache(maxsize=16384)
def _free(e: Expr) -> frozenset[Expr]:
    return frozenset([e]) if e.is_Symbol else frozenset().union(*map(_free, e.args))


def _unrolled(stage: Stage) -> Stage:
    widths = [part.width(stage.size) for part in stage.parts]
    coin = stage.reduce == "choose" and widths == [2]
    if (
        stage.recursive
        or (stage.noisy and not coin)
        or not all(widths)
        or not sum(widths) > 1
        or max(widths) > UNROLLED
        or (stage.size == 1 and stage.reduce == "sum")
    ):  # type: ignore[type-var, arg-type, operator]
        return stage
    if sum(_size(part.plate.expr) * k for part, k in zip(stage.parts, widths)) > 300:  # type: ignore[operator]
        return stage
    scope, cells = Scope(stage.size), np.arange(stage.size)
    rows = [scope.adopt(part.plate.take(cells * k + j)) for part, k in zip(stage.parts, widths) for j in range(k)]  # type: ignore[arg-type, operator]
    rows = rows if stage.reduce == "sum" else list(map(fn.Defined, rows))
    combined = reduce(_PAIRWISE[stage.reduce], rows)
    return replace(stage, parts=(Part(folded(scope.plate(combined)), cells),), reduce="sum")


def _through_copies(plate: Plate) -> Plate:
    """Read the original wherever a stage only copies another source."""
    slots = {}
    for s, read in plate.reads.items():
        stage = read.source
        if isinstance(stage, Stage) and stage.elementwise and len(stage.parts) == 1 and not stage.finish:
            copied = stage.parts[0].plate
            if copied.expr in copied.reads and (inner := copied.reads[copied.expr]).plain:
                slots[s] = replace(read, source=inner.source, index=copied.index(copied.expr)[read.index])
    return Plate(plate.expr, {**plate.slots, **slots}, plate.rows) if slots else plate


def _collected(plate: Plate) -> Plate:
    """`a*(softplus(x) - x) + b*softplus(x)` as `(a + b)*softplus(x) - a*x`, for data a and b."""
    data = {s for s, slot in plate.slots.items() if isinstance(slot, Column)}
    if plate.expr.count(fn.Softplus) <= len(plate.expr.atoms(fn.Softplus)) or not data:
        return plate
    coefficients: dict[Expr, Expr] = {}
    for term in Add.make_args(plate.expr):
        outer, rest = term.as_independent(*(_free(term) - data), as_Add=False)
        for piece in Add.make_args(rest) if rest.has(fn.Softplus) and not may_be_infinite(rest) else [rest]:
            inner, piece = piece.as_coeff_Mul()
            coefficients[piece] = coefficients.get(piece, 0) + outer * inner
    return folded(plate.having(Add(*(coefficient * piece for piece, coefficient in coefficients.items()))))


def _inlined(plate: Plate, once: set[Source]) -> Plate:
    plate = _through_copies(plate)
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

    new = plate.substituted(change)
    return new.having(tidy(new.expr))


def _compressed(stage: Stage) -> Source:
    if stage.reduce != "sum" or stage.recursive or stage.elementwise or stage.noisy:
        return stage
    parts = [Part(folded(plate), cells) for part in stage.parts for plate, cells in compressed(part)]
    fixed = [part for part in parts if not part.plate.reads]
    if fixed and stage.size <= sum(part.plate.rows for part in fixed):
        scope = Scope(stage.size)
        constant = scope.plate(scope.column(Point()[Stage.summing(stage.size, fixed)]))
        parts = [Part(constant, np.arange(stage.size)), *(part for part in parts if part.plate.reads)]
    return replace(stage, parts=_fused(parts))


def _fused(parts: list[Part]) -> tuple[Part, ...]:
    """Parts that run over the same cells, as one loop."""
    fused: list[Part] = []
    for part in parts:
        k = next(
            (
                k
                for k, other in enumerate(fused)
                if np.array_equal(other.cells, part.cells) and _size(other.plate.expr) < 150
            ),
            None,
        )
        if k is None:
            fused.append(part)
        else:
            scope = Scope(part.plate.rows)
            fused[k] = Part(scope.plate(scope.adopt(fused[k].plate) + scope.adopt(part.plate)), part.cells)
    return tuple(fused)


def _hoisted(plate: Plate, moving: Source | None = None) -> Plate:
    """Move each dear subformula that repeats from row to row into a stage with one cell for each distinct value."""
    if plate.rows < 3:
        return plate
    scope, known = Scope(plate.rows), dict[Expr, Expr]()
    pinned = {TOTAL, *(s for s, read in plate.reads.items() if read.source is SELF or moving in read.source.roots)}
    uniform = frozenset(s for s, slot in plate.slots.items() if is_uniform(slot)) - pinned
    partitions: dict[frozenset[Expr], object] = {}

    def hoist(e: Expr) -> Expr:
        if e not in known:
            known[e] = compute(e)
        return known[e]

    def compute(e: Expr) -> Expr:
        free = _free(e)
        if not e.args or not free:
            return scope.bind(plate.slots[e]) if e in plate.slots else e
        if not free & pinned and not e.has(Noise) and (cost(e, uniform) if free - uniform else cost(e)) >= 12:
            varying = free - uniform
            if varying not in partitions:
                slots = [slot for s, slot in plate.slots.items() if s in varying]
                partitions[varying] = grouped(columns_of(slots), plate.rows, plate.rows / 2)
            if groups := partitions[varying]:
                first, of_row = groups  # type: ignore[misc]
                return scope.read(Stage.of(_hoisted(plate.having(e).take(first))), of_row)
        args = list(e.args)
        if e.is_Add or e.is_Mul:
            steady = [
                a for a in args if _free(a) <= uniform and not a.has(Noise) and not (e.is_Mul and may_be_infinite(a))
            ]
            if 1 < len(steady) < len(args) and any(map(_free, steady)):
                args = [e.func(*steady), *(a for a in args if a not in steady)]
        return e.func(*map(hoist, args))

    return scope.plate(hoist(plate.expr))


def identical_cells(stage: Stage) -> tuple[Stage, np.ndarray]:
    """A stage with one of each set of cells that have the same rows, and the place there of each old cell."""
    marks = []
    for plate, cells in stage.parts:
        mark = np.zeros(stage.size, np.uint64)
        np.add.at(
            mark,
            cells,
            fingerprint([*columns_of(plate.slots.values()), np.ones(plate.rows)], plate.rows) | np.uint64(1),
        )
        marks.append(mark)
    first, of_cell = grouped(marks, stage.size, stage.size)  # type: ignore[misc]
    parts = []
    for part in stage.parts:
        starts = part.starts(stage.size)
        counts = starts[first + 1] - starts[first]
        if counts.any():
            parts.append(Part(part.plate.take(ranges(starts[first], counts)), np.repeat(np.arange(len(first)), counts)))
    return replace(stage, size=len(first), parts=tuple(parts)), of_cell
