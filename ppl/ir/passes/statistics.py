"""Sufficient statistics: replace many rows of a sum by few, once, so that evaluation does not grow with the data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np
from sympy import Add, Mul, S

from ppl.algebra.expansion import Misfit, expand
from ppl.algebra.noise import Noise
from ppl.ir.nodes import Column, Part, Plate, Read, Scope, Slot, Stage, compact, is_uniform
from ppl.ir.reference import Point
from ppl.numerics.grouping import Groups, grouped, ranges


def columns_of(slots: Iterable[Slot]) -> list[np.ndarray]:
    return [column for slot in slots for column in slot.columns]


def compressed(part: Part) -> list[Part]:
    """Parts with the same sum in each cell, and as few rows as can be found."""
    plate, cells = part
    if plate.rows < 4 or plate.expr.has(Noise):
        return [part]
    found, rest = [], []
    for term in Add.make_args(plate.expr):
        reduced = _reduced(plate.having(term), cells)
        found += [reduced] if reduced else []
        rest += [] if reduced else [term]
    if rest:
        plate = plate.having(Add(*rest))
        if same := grouped([cells, *columns_of(plate.slots.values())], plate.rows, plate.rows * 0.7):
            scope = Scope(len(same.first))
            plate = scope.plate(scope.column(np.bincount(same.of_row)) * scope.adopt(plate.take(same.first)))
            cells = cells[same.first]
        found.append(Part(plate, cells))
    return found


def _reduced(plate: Plate, cells: np.ndarray) -> Part | None:
    """One term, if it is linear in its data, or the square of something that is, among rows that read alike."""
    data = frozenset(
        s
        for s, slot in plate.slots.items()
        if not is_uniform(slot) and (isinstance(slot, Column) or slot.weight is not None)
    )
    steady, varying = plate.expr.as_independent(*data, as_Add=False) if data else (plate.expr, S.One)
    weight, mixed = varying.as_independent(*plate.reads, as_Add=False) if plate.reads else (varying, S.One)
    squared = mixed.is_Pow and mixed.exp == 2
    try:
        form = expand(mixed.base if squared else mixed, data)
    except Misfit:
        return None
    cancels = any(e.is_Pow and e.exp == 2 and e.base.is_Add for e in Mul.make_args(mixed))
    if not squared and (cancels or mixed.has(S.NegativeInfinity)):
        return None
    pieces = []  # each statistic as a block of columns, and the wide read that they weigh, if any
    for statistic in form:
        own, read = statistic.as_independent(*plate.reads, as_Add=False) if plate.reads else (statistic, S.One)
        if read != 1 and read not in data:
            return None
        pieces.append((own, plate.reads.get(read)))
    width = sum(1 if read is None else read.index.shape[1] for _, read in pieces)
    indices = [column for read in plate.reads.values() for column in read.index.T]
    groups = grouped([cells, *indices], plate.rows, plate.rows / (1.5 * width if squared else 2))
    if groups is None:
        return None
    point = Point()
    scale = point.rows(plate.having(weight))
    if squared and not (scale >= 0).all():
        return None
    blocks = [point.rows(plate.having(own))[:, None] * (1 if read is None else read.weight) for own, read in pieces]
    with np.errstate(all="ignore"):
        matrix = np.hstack(blocks) * (np.sqrt(scale) if squared else scale)[:, None]
    if not np.isfinite(matrix).all():
        return None
    matrix, group = _triangles(matrix, groups) if squared else _sums(matrix, groups)
    rows, scope, start, total = groups.first[group], Scope(len(group)), 0, S.Zero
    for coefficient, (_, read), block in zip(form.values(), pieces, blocks):
        values = matrix[:, start : (start := start + block.shape[1])]
        slot = (
            Column(compact(values[:, 0].copy())) if read is None else Read(read.source, read.take(rows).index, values)
        )
        total += scope.adopt(plate.having(coefficient).take(rows)) * scope.bind(slot)
    return Part.of(
        scope.plate(scope.adopt(plate.having(steady).take(rows)) * (total**2 if squared else total)), cells[rows]
    )


def _sums(matrix: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    return np.stack([np.bincount(groups.of_row, column) for column in matrix.T], axis=1), np.arange(len(groups.first))


def _triangles(matrix: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """The R of each group's QR factorisation, which has the same sums of squares, with none of the cancellation."""
    triangles, owners = [], []
    for members, which in groups.by_size():
        r = np.asarray(np.linalg.qr(matrix[members], mode="r"))
        triangles.append(r.reshape(-1, matrix.shape[1]))
        owners.append(np.repeat(which, r.shape[1]))
    return np.concatenate(triangles), np.concatenate(owners)


def _contents(part: Part, size: int) -> np.ndarray:
    """A number for each cell, equal where two cells have the same rows in any order."""
    plate, cells = part
    kinds = grouped(columns_of(plate.slots.values()), plate.rows, plate.rows).of_row  # type: ignore[union-attr]
    kinds, starts, known = kinds[np.lexsort((kinds, cells))], part.starts(size).tolist(), dict[bytes, int]()
    return np.array([known.setdefault(kinds[a:b].tobytes(), len(known)) for a, b in pairwise(starts)])


def identical_cells(stage: Stage) -> tuple[Stage, np.ndarray]:
    """A stage with one of each set of cells that have the same rows, and the place there of each old cell."""
    marks = [_contents(part, stage.size) for part in stage.parts]
    first, of_cell = grouped(marks, stage.size, stage.size)  # type: ignore[misc]
    parts = []
    for part in stage.parts:
        starts = part.starts(stage.size)
        counts = starts[first + 1] - starts[first]
        if counts.any():
            parts.append(Part(part.plate.take(ranges(starts[first], counts)), np.repeat(np.arange(len(first)), counts)))
    return replace(stage, size=len(first), parts=tuple(parts)), of_cell
