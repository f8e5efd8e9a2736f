"""Arrange the observations of a sequence by time, so that each can be weighed from two neighbouring states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppl.errors import Declined
from ppl.graph.joint import Factor, Unknown, log_density
from ppl.ir.nodes import Part, Plate, Read, Source, Stage, compact, nodes_under
from ppl.ir.passes.optimise import optimised
from ppl.numerics.grouping import ranges
from ppl.rewrites.block import split_terms

MOST_STAGES = 200


class Timeline:
    """Cell t of `evidence` is the log likelihood of the observations whose latest state is state t.

    In place of the sequence it reads `window`, which holds states t - 1 and t. Any stage between the two is in
    `starts`, after its inputs, and the cells that time t needs of it are `starts[stage][t : t + 2]` as a range.
    """

    def __init__(self, unknown: Unknown, size: int, factors: Sequence[Factor]) -> None:
        self.unknown, self.size, self.length = unknown, size, unknown.size // size
        self.window = Source("window", 2 * size, unknown.interval)
        self.starts: dict[Stage, np.ndarray] = {}
        self.looks_back = False  # whether any observation reads the state before its own
        times = np.arange(unknown.size) // size
        self._spans: dict[Source, tuple[np.ndarray, np.ndarray]] = {unknown: (times, times)}
        parts = [part for factor in split_terms(factors, [unknown])[0] for part in self._by_time(factor)]
        self.evidence = Stage.summing(self.length, parts)

    def _by_time(self, factor: Factor) -> list[Part]:
        (whole,) = optimised([log_density([factor])], self.unknown)
        plates = [plate for plate in getattr(whole, "plates", ()) if self.unknown in plate.roots]
        below = nodes_under(read.source for plate in plates for read in plate.reads.values())
        for stage in (stage for stage in below if self.unknown in stage.roots):
            if not isinstance(stage, Stage) or stage.recursive or stage.finish:
                raise Declined(f"it enters {factor.names[0]} through {stage.name}, and not a step at a time")
            earliest, latest = self._spans[stage] = np.full(stage.size, self.length), np.zeros(stage.size, np.int64)
            for plate, cells in stage.parts:
                first, last = self._span(plate)
                np.minimum.at(earliest, cells, first)
                np.maximum.at(latest, cells, last)
        parts = []
        for plate in plates:
            first, last = self._span(plate)
            if (apart := (last - first).max()) > 1:
                raise Declined(
                    f"{factor.names[0]} reads states that are {apart:,} steps apart, and not just neighbours"
                )
            self.looks_back |= bool(apart == 1)
            parts.append(Part.of(self._windowed(plate, last), last))
        return parts

    def _used(self, read: Read) -> np.ndarray:
        return np.ones((1, 1), bool) if read.weight is None or read.source is not self.unknown else read.weight != 0

    def _span(self, plate: Plate) -> tuple[np.ndarray, np.ndarray]:
        """The earliest and the latest state that each row depends on."""
        first, last = np.full(plate.rows, self.length), np.zeros(plate.rows, np.int64)
        for read in (read for read in plate.reads.values() if read.source in self._spans):
            earliest, latest = self._spans[read.source]
            first = np.minimum(first, np.where(self._used(read), earliest[read.index], self.length).min(axis=1))
            last = np.maximum(last, np.where(self._used(read), latest[read.index], 0).max(axis=1))
        return first, last

    def _windowed(self, plate: Plate, times: np.ndarray) -> Plate:
        """The plate as its rows see the sequence, each from its own time."""
        slots = dict(plate.slots)
        for s, read in plate.reads.items():
            if read.source is self.unknown:
                index = np.where(self._used(read), read.index - (times[:, None] - 1) * self.size, self.size)
                slots[s] = replace(read, source=self.window, index=compact(index))
            elif isinstance(stage := read.source, Stage) and stage in self._spans:
                wanted, index = np.unique(times[:, None] * stage.size + read.index, return_inverse=True)
                copied = self._copied(stage, *np.divmod(wanted, stage.size))
                slots[s] = replace(read, source=copied, index=index.reshape(plate.rows, -1))
        return Plate(plate.expr, slots, plate.rows)

    def _copied(self, stage: Stage, times: np.ndarray, cells: np.ndarray) -> Stage:
        """These cells of a stage, each as seen from its time. One that two times need is there twice."""
        if len(self.starts) >= MOST_STAGES:
            raise Declined(f"its observations pass through more than {MOST_STAGES} intermediate arrays")
        parts = []
        for part in stage.parts:
            starts = part.starts(stage.size)
            counts = starts[cells + 1] - starts[cells]
            if len(owner := np.repeat(np.arange(len(cells)), counts)):
                parts.append(Part(self._windowed(part.plate.take(ranges(starts[cells], counts)), times[owner]), owner))
        copied = replace(stage, size=len(cells), parts=tuple(parts))
        self.starts[copied] = np.searchsorted(times, np.arange(self.length + 1))
        return copied
