"""Sum out finite discrete unknowns by variable elimination, element by element, and draw them back in reverse.

One mechanism serves mixture labels (no neighbours), change points (one element), hidden Markov models (a chain, where
it is forward filtering and backward sampling) and Bayesian networks.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from sympy import Expr

from ppl.algebra.functions import Pick, Where
from ppl.errors import Declined
from ppl.graph.joint import Factor, Unknown, split
from ppl.ir.nodes import SELF, Column, Part, Plate, Read, Scope, Slot, Source, Stage, compact
from ppl.numerics.grouping import ranges
from ppl.numerics.ordering import minimum_degree
from ppl.rewrites.block import MOST_ROWS, Block, Draw, marginal_factors, require_direct, split_terms


def states(unknown: Unknown) -> float:
    """How many values each element can take; infinity if it is continuous or unbounded."""
    finite = unknown.discrete and unknown.ranges_freely
    return unknown.interval.high - unknown.interval.low + 1 if finite else np.inf


def summable(unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> tuple[Unknown, ...]:
    return tuple(u for u in unknowns if states(u) < MOST_ROWS and all(_plain(f.plate, u) for f in factors))


def _plain(plate: Plate, unknown: Unknown) -> bool:
    return not plate.node_using([unknown]) and all(plate.reads[s].plain for s in plate.symbols_of([unknown]))


class Buckets:
    """Each element has a table: a cell for each state of its later neighbours, with a row for each of its own."""

    def __init__(self, counts: np.ndarray, scopes: list[np.ndarray]) -> None:
        pairs = [(scope[:, a], scope[:, b]) for scope in scopes for a in range(scope.shape[1]) for b in range(a)]
        a, b = (np.concatenate([np.zeros(0, np.int64), *side]) for side in (list(zip(*pairs)) or [[], []]))
        order = minimum_degree(len(counts), a, b, lambda n: 2.0 ** min(n + 1, 99), MOST_ROWS, False)
        self.place, degrees = order.place, np.diff(order.starts)
        self.counts = counts[np.argsort(order.place)]
        self.near = np.full((len(counts), degrees.max()), -1)
        self.near[np.arange(degrees.max()) < degrees[:, None]] = order.later
        self.radix = np.where(self.near >= 0, self.counts[self.near], 1)
        if (self.counts * self.radix.prod(axis=1, dtype=float)).sum() > MOST_ROWS:
            raise Declined(f"its tables would have more than {MOST_ROWS:,} entries")
        self.stride = np.where(self.near >= 0, np.cumprod(self.radix, axis=1) // self.radix, 0)
        self.cells = self.radix.prod(axis=1)
        self.rows = self.cells * self.counts
        self.first_cell, self.first_row = (np.cumsum(n) - n for n in (self.cells, self.rows))

    def spread(self, bucket: np.ndarray, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Repeat items over the rows of their buckets: the item, the row, and its elements' states there."""
        if self.rows[bucket].sum() > MOST_ROWS:
            raise Declined(f"its tables would take more than {MOST_ROWS:,} terms")
        item, rows = (
            np.repeat(np.arange(len(bucket)), self.rows[bucket]),
            ranges(self.first_row[bucket], self.rows[bucket]),
        )
        bucket, elements = bucket[item], elements[item]
        cell, own = np.divmod(rows - self.first_row[bucket], self.counts[bucket])
        found = np.where(elements == bucket[:, None], own[:, None], 0)
        for near, stride, radix in zip(self.near.T, self.stride.T, self.radix.T):
            found += (elements == near[bucket, None]) * (cell // np.maximum(stride[bucket], 1) % radix[bucket])[:, None]
        return item, rows, found

    def messages(self) -> np.ndarray | None:
        """For each row, the cells of earlier tables that it adds, counted from 1; 0 is a cell that holds zero."""
        senders = np.flatnonzero((self.near >= 0).any(axis=1))
        if not len(senders):
            return None
        item, rows, found = self.spread(self.near[senders, 0], self.near[senders])
        order = np.argsort(rows, kind="stable")
        turn = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
        if self.rows.sum() * (turn.max() + 1) > MOST_ROWS:
            raise Declined("one of its elements has too many neighbours")
        index = np.zeros((self.rows.sum(), turn.max() + 1), np.int64)
        index[rows[order], turn] = (
            1 + self.first_cell[senders[item]] + (found * self.stride[senders[item]]).sum(axis=1)
        )[order]
        return index


def eliminated(block: Block) -> Draw:
    unknowns = block.unknowns
    for unknown in unknowns:
        if states(unknown) >= MOST_ROWS:
            raise Declined(f"{unknown} is {'not confined to a few values' if unknown.discrete else 'continuous'}")
    bound, free = split_terms(block.factors, unknowns)
    for factor in bound:
        require_direct(factor, unknowns)
        if not all(_plain(factor.plate, unknown) for unknown in unknowns):
            raise Declined(f"too many of its elements meet in {factor.names[0]}")
    starts = dict[Source, int](zip(unknowns, np.cumsum([0, *(unknown.size for unknown in unknowns)])))
    symbols = [[s for s, read in f.plate.reads.items() if read.source in starts] for f in bound]
    scopes = [
        np.stack([f.plate.index(s) + starts[f.plate.reads[s].source] for s in own], axis=1)
        for f, own in zip(bound, symbols)
    ]
    buckets = Buckets(np.concatenate([np.full(u.size, int(states(u))) for u in unknowns]), scopes)

    parts = []
    for factor, own, scope in zip(bound, symbols, scopes):
        item, rows, found = buckets.spread(buckets.place[scope].min(axis=1), buckets.place[scope])
        plate = _at_states(factor.plate.take(item), dict(zip(own, found.T)))
        regular = Part.of(plate, rows).width(buckets.rows.sum()) == 1
        parts += [Part.of(plate, rows)] if regular else [Part.of(piece, rows[at]) for piece, at in split(plate)]
    table = Stage.summing(int(buckets.rows.sum()), parts)
    summed, complete = _summed(buckets, table)
    roots = np.flatnonzero((buckets.near < 0).all(axis=1))
    last = Scope(len(roots))
    marginal = last.plate(last.read(summed, buckets.first_cell[roots] + summed.recursive))

    chosen, values = _chosen(buckets, complete), {}
    for unknown, start in zip(unknowns, starts.values()):
        each, at = Scope(unknown.size), buckets.place[start : start + unknown.size]
        at = chosen.size - 1 - at if chosen.recursive else at
        values[unknown] = Stage.of(each.plate(each.read(chosen, at) + int(unknown.interval.low)), unknown.name)
    return Draw(dict(values), _words(block, buckets), marginal=[*free, *marginal_factors([marginal], block.factors)])


def _at_states(plate: Plate, found: dict[Expr, np.ndarray]) -> Plate:
    def change(scope: Scope, s: Expr, slot: Slot) -> Expr | None:
        return scope.bind(Column(compact(found[s] + plate.reads[s].source.interval.low))) if s in found else None

    return plate.substituted(change)


def _summed(buckets: Buckets, table: Stage) -> tuple[Stage, Stage]:
    """The log of each cell's sum; and the table, with what earlier tables pass to it added in."""
    cell = np.repeat(np.arange(buckets.cells.sum()), np.repeat(buckets.counts, buckets.cells))
    scope, messages = Scope(table.size), buckets.messages()
    own = scope.read(table)
    if messages is None:
        return Stage(
            "a sum over states",
            cell[-1] + 1,
            is_logarithm=True,
            parts=(Part(scope.plate(own), cell),),
            reduce="logsumexp",
        ), table
    wide, ones = Scope(table.size + 1), np.ones((1, messages.shape[1]))
    body = wide.bind(Read(SELF, np.vstack([0 * messages[:1], messages]), ones))
    body = Where(
        wide.column(np.arange(table.size + 1) > 0), body + wide.read(table, np.arange(-1, table.size).clip(0)), 0
    )
    summed = Stage(
        "a sum over states",
        cell[-1] + 2,
        is_logarithm=True,
        parts=(Part(wide.plate(body), np.append(0, cell + 1)),),
        reduce="logsumexp",
    )
    return summed, Stage.of(scope.plate(own + scope.bind(Read(summed, messages, ones))))


def _chosen(buckets: Buckets, table: Stage) -> Stage:
    """Each element's state, drawn given its later neighbours; the last element first, if there are any."""
    size = len(buckets.counts)
    order = np.arange(size)[:: -1 if buckets.near.size else 1]
    element, k = np.repeat(order, buckets.counts[order]), ranges(np.zeros(size, np.int64), buckets.counts[order])
    scope = Scope(len(element))
    if not buckets.near.size:
        body = scope.read(table)
    elif len(element) * buckets.cells.max() > 4 * MOST_ROWS:
        raise Declined("one of its tables is too large")
    else:
        cells = np.minimum(np.arange(buckets.cells.max()), buckets.cells[element, None] - 1)
        candidates = Read(
            table, (buckets.first_row[element] + k)[:, None] + cells * buckets.counts[element, None], pick=True
        )
        near = np.where(buckets.near >= 0, size - 1 - buckets.near, 0)[element]
        body = Pick(scope.bind(candidates), scope.bind(Read(SELF, near, 1.0 * buckets.stride[element])))
    return Stage(
        "states",
        size,
        parts=(Part(scope.plate(body), np.repeat(np.arange(size), buckets.counts[order])),),
        reduce="choose",
    )


def _words(block: Block, buckets: Buckets) -> str:
    width, most = buckets.near.shape[1], f"{buckets.counts.max():,}"
    if not width:
        return f"{'each element of ' * (block.dimension > 1)}{block} is weighed at each of its {most} values"
    if width == 1 and len(block.unknowns) == 1:
        return f"forward-backward along {block}, with {most} states"
    return f"variable elimination over {block}; the largest table has {buckets.rows.max():,} entries"
