"""Sum out finite discrete unknowns by variable elimination, element by element, and draw them back in reverse.

Elements are neighbours if a row of some factor reads both. Where any are, as in a hidden Markov model or a Bayesian
network, each factor is tabulated over its own scope and `ppl.routines.contraction` does the rest. Where none are, as
with mixture labels or a change point, the sum and the draw are plain stages, which the optimiser can compress.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from sympy import Expr

from ppl.errors import Declined
from ppl.graph.joint import Factor, Unknown, split
from ppl.ir.nodes import Column, Part, Plate, Scope, Slot, Source, Stage, compact
from ppl.numerics.grouping import grouped, ranges
from ppl.numerics.ordering import minimum_degree
from ppl.rewrites.block import MOST_ROWS, Block, Draw, marginal_factors, require_direct, split_terms
from ppl.routines.backward_draw import BackwardDraw
from ppl.routines.contraction import Buckets, Contraction, Tables, strides_of

# In one contraction. An addition costs about a tenth of the exponential that each entry takes, so that up to here the
# additions take no longer than the most entries that are allowed.
MOST_ADDITIONS = 10 * MOST_ROWS


def summable(unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> tuple[Unknown, ...]:
    return tuple(u for u in unknowns if u.states < MOST_ROWS and all(_plain(f.plate, u) for f in factors))


def _plain(plate: Plate, unknown: Unknown) -> bool:
    return not plate.node_using([unknown]) and all(plate.reads[s].plain for s in plate.symbols_of([unknown]))


class ScopedRows(NamedTuple):
    """A factor's rows, the symbols by which they read the block, and the element that each reads in each row."""

    plate: Plate
    symbols: list[Expr]
    scopes: np.ndarray


class SummedOut(NamedTuple):
    """The cells `totals` of `log_sums` add up to the log marginal. `drawn` is in the order of elimination."""

    log_sums: Source
    totals: np.ndarray
    drawn: Source


def eliminated(block: Block) -> Draw:
    unknowns = block.unknowns
    bound, free = split_terms(block.factors, unknowns)
    _require_tables(unknowns, bound)

    # The elements of all the unknowns are numbered end to end.
    sizes = [unknown.size for unknown in unknowns]
    first_element = dict[Source, int](zip(unknowns, np.cumsum([0, *sizes])))
    counts = np.repeat([int(unknown.states) for unknown in unknowns], sizes)
    factors = [_scoped(factor.plate, first_element) for factor in bound]
    buckets = _buckets(counts, factors)
    summed = _contracted(buckets, factors) if buckets.widths.any() else _summed_separately(counts, factors)

    values = dict[Unknown, Source]()
    for unknown in unknowns:
        scope = Scope(unknown.size)
        state = scope.read(summed.drawn, buckets.place[first_element[unknown] + np.arange(unknown.size)])
        values[unknown] = Stage.of(scope.plate(state + int(unknown.interval.low)), unknown.name)
    scope = Scope(len(summed.totals))
    marginal = scope.plate(scope.read(summed.log_sums, summed.totals))
    return Draw(values, _words(block, buckets), marginal=[*free, *marginal_factors([marginal], block.factors)])


def _require_tables(unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> None:
    """Decline unless each unknown has few states, and each row of a factor reads a few fixed elements."""
    for unknown in unknowns:
        if unknown.states >= MOST_ROWS:
            raise Declined(f"{unknown} is {'not confined to a few values' if unknown.discrete else 'continuous'}")
    for factor in factors:
        require_direct(factor, unknowns)
        if not all(_plain(factor.plate, unknown) for unknown in unknowns):
            raise Declined(f"too many of its elements meet in {factor.names[0]}")


def _scoped(plate: Plate, first_element: dict[Source, int]) -> ScopedRows:
    symbols = [s for s, read in plate.reads.items() if read.source in first_element]
    elements = [first_element[plate.reads[s].source] + plate.index(s) for s in symbols]
    return ScopedRows(plate, symbols, np.stack(elements, axis=1))


def _buckets(counts: np.ndarray, factors: Sequence[ScopedRows]) -> Buckets:
    edges = [np.stack(pair) for factor in factors for pair in combinations(factor.scopes.T, 2)]
    a, b = np.hstack([np.zeros((2, 0), np.int64), *edges])
    order = minimum_degree(len(counts), a, b, _entries_if_binary, MOST_ROWS, shallow=False)
    buckets = Buckets(counts, order)
    if buckets.entries.sum() > MOST_ROWS:
        raise Declined(f"its tables would have more than {MOST_ROWS:,} entries")
    return buckets


def _entries_if_binary(neighbours: int) -> int:
    """The least that a bucket is likely to hold, by which a hopeless search for an order is given up early."""
    return 2 ** (neighbours + 1)


def _at_states(factor: ScopedRows, rows: np.ndarray, sizes: np.ndarray, strides: np.ndarray) -> Plate:
    """These rows, each repeated over a table of the given size, with data in place of its reads of the block."""
    if sizes.sum() > MOST_ROWS:
        raise Declined(f"its tables would take more than {MOST_ROWS:,} terms")
    entry = ranges(np.zeros_like(sizes), sizes)
    stride_of = dict(zip(factor.symbols, strides.T))

    def as_data(scope: Scope, s: Expr, slot: Slot) -> Expr | None:
        if s not in stride_of:
            return None
        low, high, _ = factor.plate.reads[s].source.interval
        state = entry // np.repeat(stride_of[s], sizes) % int(high - low + 1)
        return scope.bind(Column(compact(state + low)))

    return factor.plate.take(np.repeat(rows, sizes)).substituted(as_data)


# Where no element has a neighbour


def _summed_separately(counts: np.ndarray, factors: Sequence[ScopedRows]) -> SummedOut:
    """One table holds each state of each element, and each element's states are reduced to one cell."""
    size, first_entry = int(counts.sum()), np.cumsum(counts) - counts
    parts = []
    for factor in factors:
        elements = factor.scopes[:, 0]
        plate = _at_states(factor, np.arange(len(elements)), counts[elements], np.ones_like(factor.scopes))
        parts += _parts(plate, ranges(first_entry[elements], counts[elements]), size)
    table = Stage.summing(size, parts)

    scope, elements = Scope(size), np.arange(len(counts))
    by_element = (Part(scope.plate(scope.read(table)), np.repeat(elements, counts)),)
    log_sums = Stage("a sum over states", len(counts), is_logarithm=True, parts=by_element, reduce="logsumexp")
    drawn = Stage("states", len(counts), parts=by_element, reduce="choose")
    return SummedOut(log_sums, elements, drawn)


def _parts(plate: Plate, entries: np.ndarray, size: int) -> list[Part]:
    """A plate with one row for each entry stays whole, as one loop. Any other is parted by its formulas."""
    whole = Part.of(plate, entries)
    if whole.width(size) == 1:
        return [whole]
    return [Part.of(piece, entries[rows]) for piece, rows in split(plate)]


# Where some have


def _contracted(buckets: Buckets, factors: Sequence[ScopedRows]) -> SummedOut:
    contraction = Contraction(buckets, [_tabulated(factor, buckets) for factor in factors])
    if contraction.layout.additions > MOST_ADDITIONS:
        raise Declined(f"its tables would take more than {MOST_ADDITIONS:,} additions")
    return SummedOut(contraction, contraction.totals, BackwardDraw(contraction))


def _tabulated(factor: ScopedRows, buckets: Buckets) -> Tables:
    """Each row over the states of its own scope. Rows that are alike, such as the steps of a chain, share a table."""
    plate, scopes = factor.plate, buckets.place[factor.scopes]
    strides, sizes = strides_of(scopes, buckets.counts)
    others = [column for s, slot in plate.slots.items() if s not in factor.symbols for column in slot.columns]
    alike = grouped([*others, *strides.T], plate.rows, most=plate.rows)
    assert alike is not None
    strides, sizes = strides[alike.first], sizes[alike.first]
    tables = Stage.of(_at_states(factor, alike.first, sizes, strides))
    starts = np.cumsum(sizes) - sizes
    return Tables(tables, starts[alike.of_row], scopes)


def _words(block: Block, buckets: Buckets) -> str:
    width, most = buckets.widths.max(), f"{buckets.counts.max():,}"
    if not width:
        return f"{'each element of ' * (block.dimension > 1)}{block} is weighed at each of its {most} values"
    if width == 1 and len(block.unknowns) == 1:
        return f"forward-backward along {block}, with {most} states"
    return f"variable elimination over {block}; the largest table has {buckets.entries.max():,.0f} entries"
