"""Make stages cheaper to evaluate without changing their values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sympy import Expr

from ppl.algebra.intervals import may_be_infinite
from ppl.algebra.noise import Noise
from ppl.ir.cost import DEAR, cost, free, size
from ppl.ir.long_data import long_reads
from ppl.ir.nodes import SELF, TOTAL, Part, Plate, Scope, Source, Stage, is_uniform, rebuilt
from ppl.ir.passes.flatten import LARGEST, flattened, folded
from ppl.ir.passes.logistic import collected
from ppl.ir.passes.statistics import columns_of, compressed
from ppl.ir.reference import Point
from ppl.numerics.grouping import Groups, grouped


def optimised(sources: Sequence[Source], moving: Source | None = None) -> list[Source]:
    """The sources, ready to compile: flattened, reduced to statistics, and with nothing dear computed twice.

    Nothing that depends on `moving` is moved out of its rows, since that source changes one element at a time.
    """
    sources = rebuilt(sources, lambda stage: stage.mapped(_collected_if_live))
    compact_stages = rebuilt(flattened(sources), lambda stage: _compressed(stage.mapped(collected)))
    return rebuilt(compact_stages, lambda stage: stage.mapped(lambda plate: _hoisted(plate, moving)))


def _collected_if_live(plate: Plate) -> Plate:
    """Once `1 - y` is a summary, nothing shows that it adds up with `y` to 1."""
    return collected(plate) if long_reads(plate) else plate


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
        for k, other in enumerate(fused):
            if np.array_equal(other.cells, part.cells) and size(other.plate.expr) < LARGEST / 2:
                scope = Scope(part.plate.rows)
                fused[k] = Part(scope.plate(scope.adopt(other.plate) + scope.adopt(part.plate)), part.cells)
                break
        else:
            fused.append(part)
    return tuple(fused)


def _hoisted(plate: Plate, moving: Source | None = None) -> Plate:
    """Move each dear subformula that repeats from row to row into a stage with one cell for each distinct value."""
    if plate.rows < 3:
        return plate
    scope, known = Scope(plate.rows), dict[Expr, Expr]()
    pinned = {TOTAL, *(s for s, read in plate.reads.items() if read.source is SELF or moving in read.source.roots)}
    uniform = frozenset(s for s, slot in plate.slots.items() if is_uniform(slot)) - pinned
    partitions: dict[frozenset[Expr], Groups | None] = {}

    def hoist(e: Expr) -> Expr:
        if e not in known:
            known[e] = compute(e)
        return known[e]

    def compute(e: Expr) -> Expr:
        if not e.args or not free(e):
            return scope.bind(plate.slots[e]) if e in plate.slots else e
        varying = free(e) - uniform
        if not varying & pinned and not e.has(Noise) and (cost(e, uniform) if varying else cost(e)) >= DEAR:
            if varying not in partitions:
                slots = [slot for s, slot in plate.slots.items() if s in varying]
                partitions[varying] = grouped(columns_of(slots), plate.rows, plate.rows / 2)
            if groups := partitions[varying]:
                return scope.read(Stage.of(_hoisted(plate.having(e).take(groups.first))), groups.of_row)
        args = list(e.args)
        if e.is_Add or e.is_Mul:  # a logarithm stays a factor of its own, so that zero times it is still zero
            steady = [a for a in args if free(a) <= uniform and not (a.has(Noise) or (e.is_Mul and may_be_infinite(a)))]
            if 1 < len(steady) < len(args) and any(map(free, steady)):
                args = [e.func(*steady), *(a for a in args if a not in steady)]
        return e.func(*map(hoist, args))

    return scope.plate(hoist(plate.expr))
