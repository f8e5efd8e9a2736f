"""The rows of factors as tables over the states of the discrete elements that they read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from sympy import Expr, S

from ppl.errors import Declined
from ppl.graph.joint import Unknown
from ppl.ir.nodes import Column, Plate, Scope, Slot, Source, Stage, compact
from ppl.numerics.grouping import ranges
from ppl.rewrites.block import MOST_ROWS


class DiscreteElements:
    """Those of some discrete unknowns, numbered end to end, with the number of states of each."""

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self.unknowns = unknowns
        self.first = dict[Source, int](zip(unknowns, np.cumsum([0, *(unknown.size for unknown in unknowns)])))
        self.counts = np.concatenate([_counts(unknown) for unknown in unknowns])

    def values(self, states: Source, place: np.ndarray) -> dict[Unknown, Source]:
        """Of the unknowns, if element e is in the state `states[place[e]]`."""
        values = dict[Unknown, Source]()
        for unknown in self.unknowns:
            scope = Scope(unknown.size)
            state = scope.read(states, place[self.first[unknown] + np.arange(unknown.size)])
            values[unknown] = Stage.of(scope.plate(state + int(unknown.interval.low)), unknown.name)
        return values


def _counts(unknown: Unknown) -> np.ndarray:
    """States count from the least value of any element, up to each one's own greatest."""
    low, high, _ = unknown.interval
    return (np.clip(unknown.fixed_bounds()[1], low, high) - low + 1).astype(np.int64)


def scoped(plate: Plate, first: Mapping[Source, int], counts: np.ndarray) -> ScopedRows:
    """`first` gives the number of the first element of each source that is to be summed out."""
    symbols = [s for s, read in plate.reads.items() if read.source in first]
    scopes = np.stack([first[plate.reads[s].source] + plate.index(s) for s in symbols], axis=1)
    return ScopedRows(plate, symbols, scopes, counts[scopes])


class ScopedRows(NamedTuple):
    """A factor's rows, the symbols by which they read the block, and the element that each reads in each row."""

    plate: Plate
    symbols: list[Expr]
    scopes: np.ndarray
    counts: np.ndarray  # of the states of those elements

    @property
    def rest(self) -> Plate:
        """The other slots, which are all that tells one row's table from another's."""
        slots = {s: slot for s, slot in self.plate.slots.items() if s not in self.symbols}
        return Plate(self.plate.expr, slots, self.plate.rows)

    def in_state(self, state: int) -> Plate:
        """Every row, with each of its elements in this state. A zero stays data, since sympy has no log(0)."""
        plate = self.plate
        values = {s: int(plate.reads[s].source.interval.low) + state for s in self.symbols}
        written = plate.expr.xreplace({s: S(value) for s, value in values.items()})
        if all(values.values()) and not written.has(S.ComplexInfinity, S.ImaginaryUnit, S.NaN):
            return plate.having(written).tidied()
        return plate.substituted(lambda scope, s, _: scope.column(values[s]) if s in values else None)

    def at_states(self, rows: np.ndarray, sizes: np.ndarray, strides: np.ndarray) -> Plate:
        """These rows, each repeated over a table of the given size, with data in place of its reads of the block."""
        if sizes.sum() > MOST_ROWS:
            raise Declined(f"its tables would take more than {MOST_ROWS:,} terms")
        entry = ranges(np.zeros_like(sizes), sizes)

        def as_data(scope: Scope, s: Expr, slot: Slot) -> Expr | None:
            if s not in self.symbols:
                return None
            k = self.symbols.index(s)
            state = entry // np.repeat(strides[:, k], sizes) % np.repeat(self.counts[rows, k], sizes)
            return scope.bind(Column(compact(state + self.plate.reads[s].source.interval.low)))

        return self.plate.take(np.repeat(rows, sizes)).substituted(as_data)
