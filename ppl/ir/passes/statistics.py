"""Sufficient statistics: replace many rows of a sum by few, once, so that evaluation does not grow with the data.

Rows that read the same elements of the unknowns, and add to the same cell, form a group. Each term of the formula is
then shortened in the first of these ways that applies:

- If it is linear in some functions of the data, as `y * log(rate)` is, one row holds their sums over the group.
- If it is the square of such a thing, as `(y - X @ b) ** 2` is, a few rows hold a QR factor of the group's data.
- Otherwise, rows that are the same in every way become one row, times their count.

Long live data are shortened in the same ways, by summaries that are computed again for each data set.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from sympy import Add, Expr, Mul, S, exp

from ppl.algebra.expansion import Misfit, expand, would_cancel
from ppl.algebra.noise import Noise
from ppl.ir.cost import free
from ppl.ir.long_data import DataSummary, Unsuited, long_reads
from ppl.ir.nodes import Column, Part, Plate, Read, Scope, Slot, Stage, compact, is_uniform
from ppl.ir.passes.tally import tallied
from ppl.ir.reference import Point
from ppl.numerics.grouping import Groups, distinct, grouped, ranges

# What is worth doing. The new rows need a plate of their own, or a column of counts, so a small saving is none.
LEAST_ROWS_TO_COMPRESS = 4
LEAST_SAVING_BY_SUMS = 2  # old rows for each new one
LEAST_SAVING_BY_SQUARES = 1.5
MOST_DISTINCT_SHARE = 0.7  # of the rows, if they are to be counted
# In exp(a) * exp(offset), one part can underflow and the other overflow. Within these sizes of the data's part, that
# happens only where the whole is near the end of the floats too.
LEAST_FACTOR, GREATEST_FACTOR = 1e-60, 1e60
ROUNDING = 1e-14  # by which the same factor may differ when it is computed again, as a part of its largest entry


class Statistic(NamedTuple):
    """One summand of a linear form: `coefficient * data`, or `coefficient * data * read` for a weighted read."""

    coefficient: Expr  # the same throughout a group
    data: Expr  # a function of the data alone
    read: Read | None  # as in `X @ b`, whose weights are data too

    @property
    def width(self) -> int:
        """The columns of numbers that it takes."""
        return 1 if self.read is None else self.read.index.shape[1]


class LinearForm(NamedTuple):
    """A term as `factor * weight * sum(statistics)`, where the sum may be squared."""

    factor: Expr  # the same throughout a group
    weight: Expr  # a function of the data alone
    statistics: list[Statistic]
    squared: bool
    keys: list[np.ndarray]  # the columns in which the rows of a group must agree
    fixed: int  # how many of the statistics, from the first, have a summary that no live data can change


class DataBlock(NamedTuple):
    """The numbers of a statistic: in each row, one of `column` times a row of `entries`."""

    column: np.ndarray
    entries: np.ndarray

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.column).all() and np.isfinite(self.entries).all())


def columns_of(slots: Iterable[Slot]) -> list[np.ndarray]:
    return [column for slot in slots for column in slot.columns]


def compressed(part: Part) -> list[Part]:
    """Parts with the same sum in each cell, and as few rows as can be found."""
    plate, cells = part
    if plate.rows < LEAST_ROWS_TO_COMPRESS or plate.expr.has(Noise):
        return [part]
    parts = []
    other_terms = []
    for term in _terms(plate):
        summary = _sufficient_rows(plate.having(term), cells)
        if summary is None:
            other_terms.append(term)
        else:
            parts += summary
    if other_terms:
        parts.append(distinct_rows(plate.having(Add(*other_terms)), cells))
    return parts


def _terms(plate: Plate) -> Iterator[Expr]:
    """With a weighted sum taken apart if it holds a square, so that the square can stay whole."""
    data = frozenset((plate.slots.keys() - plate.reads.keys()) | long_reads(plate).keys())
    for term in Add.make_args(plate.expr):
        sums = [factor for factor in Mul.make_args(term) if factor.is_Add and would_cancel(factor, data)]
        if len(sums) == 1 and not term.has(S.NegativeInfinity):
            weight = Mul(*(factor for factor in Mul.make_args(term) if factor is not sums[0]))
            yield from _terms(plate.having(Add(*(weight * summand for summand in sums[0].args))))
        else:
            yield term


def is_moderate(plate: Plate, product: Expr) -> bool:
    """Whether the exponentials and powers in a product of data are far from both ends of the floats, in every row."""
    for factor in (f for f in Mul.make_args(product) if f.is_Pow or isinstance(f, exp)):
        size = np.abs(Point().rows(plate.having(factor)))
        is_zero = factor.is_Pow and Point().rows(plate.having(factor.base)) == 0
        if not (is_zero | ((size > LEAST_FACTOR) & (size < GREATEST_FACTOR))).all():
            return False
    return True


def distinct_rows(plate: Plate, cells: np.ndarray) -> Part:
    """Each distinct row times its count, or all the rows if few repeat."""
    groups = grouped([cells, *columns_of(plate.slots.values())], plate.rows, most=plate.rows * MOST_DISTINCT_SHARE)
    if groups is None:
        return tallied(plate, cells, most=plate.rows * MOST_DISTINCT_SHARE) or Part(plate, cells)
    scope = Scope(len(groups.first))
    count = scope.column(np.bincount(groups.of_row))
    return Part(scope.plate(count * scope.adopt(plate.take(groups.first))), cells[groups.first])


def _sufficient_rows(plate: Plate, cells: np.ndarray) -> list[Part] | None:
    """One term in a few rows of sufficient statistics, if it has any and they save enough."""
    form = _linear_form(plate)
    if form is None:
        return None
    width = sum(statistic.width for statistic in form.statistics)
    least_group_size = LEAST_SAVING_BY_SQUARES * width if form.squared else LEAST_SAVING_BY_SUMS
    groups = grouped([cells, *form.keys], plate.rows, most=plate.rows / least_group_size)
    if groups is None:
        return None
    try:
        table, group_of_row = _summarised(plate, form, groups)
    except Unsuited:
        return None
    summary = DataSummary.demanding(plate, partial(_table_again, plate, form, groups, table), table)
    old_rows = groups.first[group_of_row]
    plates = _summary_plates(plate, form, summary, old_rows)
    return [Part.of(new, cells[old_rows].repeat(new.rows // len(old_rows))) for new in plates]


@np.errstate(all="ignore")
def _summarised(plate: Plate, form: LinearForm, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """The table of statistics, and the group of each of its rows; or `Unsuited`."""
    blocks = _data_blocks(plate, form)
    if blocks is None or not all(block.is_finite for block in blocks):
        raise Unsuited
    if not all(is_moderate(plate, statistic.data) for statistic in form.statistics):
        raise Unsuited
    table, group_of_row = _qr_factors(blocks, groups) if form.squared else _column_sums(blocks, groups)
    if not np.isfinite(table).all():
        raise Unsuited
    return table, group_of_row


def _table_again(plate: Plate, form: LinearForm, groups: Groups, first: np.ndarray) -> np.ndarray:
    """For new data. The code holds the fixed columns, which rounding alone may turn if they are collinear."""
    table = _summarised(plate, form, groups)[0]
    fixed = slice(sum(statistic.width for statistic in form.statistics[: form.fixed]))
    if (np.abs(table - first) > ROUNDING * np.abs(first).max(axis=0))[:, fixed].any():
        raise Unsuited
    return table


def _linear_form(plate: Plate, designs_are_data: bool = True) -> LinearForm | None:
    """The plate's one term as a linear form in its data, or the square of one, if it is either."""
    long = long_reads(plate)
    reads = {s: read for s, read in plate.reads.items() if s not in long or is_uniform(read)}
    designs = {s for s, read in reads.items() if designs_are_data and read.weight is not None}
    data = frozenset(s for s, slot in plate.slots.items() if (s in designs or s not in reads) and not is_uniform(slot))
    factor, varying = _split_product(plate.expr, data)
    weight, core = _split_product(varying, reads)
    squared = _is_square(core)
    linear = core.base if squared else core
    if would_cancel(linear, data) or (not squared and core.has(S.NegativeInfinity)):
        return None
    try:
        expansion = expand(linear, data)
    except Misfit:
        return None

    fixed, live = list[Statistic](), list[Statistic]()
    for product, coefficient in expansion.items():
        of_data, of_reads = _split_product(product, reads)
        if of_reads != 1 and of_reads not in data:  # it is not linear in a weighted read
            return None
        is_live = not (free(weight) | free(of_data)).isdisjoint(long)
        (live if is_live else fixed).append(Statistic(coefficient, of_data, reads.get(of_reads)))
    if squared and any(statistic.read for statistic in live):  # the weights of a read cannot be live
        return _linear_form(plate, designs_are_data=False)
    keys = [column for s, read in reads.items() for column in (read.index.T if s in designs else read.columns)]
    # The first columns of a QR factor depend only on the first of the matrix, so what is live goes last.
    return LinearForm(factor, weight, [*fixed, *live], squared, keys, len(fixed))


def _is_square(expr: Expr) -> bool:
    return bool(expr.is_Pow and expr.exp == 2)


def _split_product(product: Expr, symbols: Iterable[Expr]) -> tuple[Expr, Expr]:
    """The factors that are free of these symbols, and the others."""
    symbols = tuple(symbols)
    return product.as_independent(*symbols, as_Add=False) if symbols else (product, S.One)


def _data_blocks(plate: Plate, form: LinearForm) -> list[DataBlock] | None:
    """The numbers of each statistic, with the weight taken in; None if a square has a negative weight."""
    point = Point()
    weight = point.rows(plate.having(form.weight))
    if form.squared and not (weight >= 0).all():
        return None
    multiplier = np.sqrt(weight) if form.squared else weight
    blocks = []
    for statistic in form.statistics:
        entries = statistic.read.weight if statistic.read and statistic.read.weight is not None else 1.0
        column = point.rows(plate.having(statistic.data)) * multiplier
        blocks.append(DataBlock(column, np.broadcast_to(entries, (plate.rows, statistic.width))))
    return blocks


def _column_sums(blocks: list[DataBlock], groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """A row of sums for each group, and the group of each such row."""
    if len(groups.first) == 1:  # one pass over a long design matrix, and no copy of it
        return np.concatenate([np.einsum("r,rk->k", *block) for block in blocks])[None], np.arange(1)
    sums = [np.bincount(groups.of_row, column * entry) for column, entries in blocks for entry in entries.T]
    return np.stack(sums, axis=1), np.arange(len(groups.first))


def _qr_factors(blocks: list[DataBlock], groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each group's R, and the group of each. R has the same sums of squares, with no cancellation."""
    matrix = np.hstack([column[:, None] * entries for column, entries in blocks])
    rows = []
    group_of_row = []
    for members, numbers in groups.by_size():
        factors = np.asarray(np.linalg.qr(matrix[members], mode="r"))
        rows.append(factors.reshape(-1, matrix.shape[1]))
        group_of_row.append(np.repeat(numbers, factors.shape[1]))
    return np.concatenate(rows), np.concatenate(group_of_row)


def _summary_plates(plate: Plate, form: LinearForm, summary: DataSummary, old_rows: np.ndarray) -> list[Plate]:
    """The term with `summary` for its data. Each new row reads what one of the old rows of its group read."""
    scope = Scope(len(old_rows))

    def adopted(expr: Expr) -> Expr:
        return scope.adopt(plate.having(expr).take(old_rows))

    total = S.Zero
    apart = []
    start = 0
    for k, (coefficient, _, read) in enumerate(form.statistics):
        columns = slice(start, start := start + form.statistics[k].width)
        if k < form.fixed:
            total += adopted(coefficient) * scope.bind(_slot_of(summary.value[:, columns], read, old_rows))
        elif read is None:
            total += adopted(coefficient) * summary.column(scope, columns)
        else:
            apart.append(_entry_by_entry(plate.having(form.factor * coefficient), read, summary, columns, old_rows))
    if apart and total == 0:
        return apart
    return [scope.plate(adopted(form.factor) * (total**2 if form.squared else total)), *apart]


def _slot_of(values: np.ndarray, read: Read | None, old_rows: np.ndarray) -> Slot:
    if read is None:
        return Column(compact(values[:, 0].copy()))
    return Read(read.source, read.take(old_rows).index, values)


def _entry_by_entry(factor: Plate, read: Read, summary: DataSummary, columns: slice, old_rows: np.ndarray) -> Plate:
    """A factor times a read whose weights are live, as in `(y @ X) @ b`. Each weight has a row of its own."""
    width = read.index.shape[1]
    scope = Scope(len(old_rows) * width)
    element = scope.read(read.source, np.broadcast_to(read.take(old_rows).index, (len(old_rows), width)))
    return scope.plate(scope.adopt(factor.take(old_rows.repeat(width))) * summary.column(scope, columns) * element)


def identical_cells(stage: Stage) -> tuple[Stage, np.ndarray]:
    """A stage with one of each set of cells that have the same rows, and the place there of each old cell."""
    kept, place_of_cell = like_cells(stage.parts, stage.size)
    parts = []
    for part in stage.parts:
        starts = part.starts(stage.size)
        counts = starts[kept + 1] - starts[kept]
        if counts.any():
            rows = ranges(starts[kept], counts)
            parts.append(Part(part.plate.take(rows), np.repeat(np.arange(len(kept)), counts)))
    return replace(stage, size=len(kept), parts=tuple(parts)), place_of_cell


def like_cells(parts: Iterable[Part], size: int) -> Groups:
    """The cells that have the same rows in every part, in any order."""
    return _all_groups([_cell_kinds(part, size) for part in parts], size)


def _cell_kinds(part: Part, size: int) -> np.ndarray:
    """A number for each cell, equal where two cells have the same rows in any order."""
    plate = part.plate
    row_kinds = _all_groups(columns_of(plate.slots.values()), plate.rows).of_row
    starts = part.starts(size)
    lengths, kinds = np.diff(starts), np.full(size, -1)
    for length in distinct(lengths[lengths > 0]):
        chosen = np.flatnonzero(lengths == length)
        contents = np.sort(row_kinds[starts[chosen, None] + np.arange(length)], axis=1)
        as_one_value = contents.view(f"V{contents[0].nbytes}") if length > 1 else contents
        _, first, kind = np.unique(as_one_value.ravel(), return_index=True, return_inverse=True)
        kinds[chosen] = chosen[first][kind]
    return kinds


def _all_groups(columns: list[np.ndarray], rows: int) -> Groups:
    groups = grouped(columns, rows, most=rows)
    assert groups is not None
    return groups
