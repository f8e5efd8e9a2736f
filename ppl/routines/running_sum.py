"""A cumulative sum."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ppl.algebra.intervals import INF, Interval
from ppl.ir.nodes import SELF, Part, Routine, Scope, Source, Stage
from ppl.ir.reference import Point
from ppl.native.frame import Frame


class RunningSum(Routine):
    """Along each run of `length` elements."""

    increasing = True

    def __init__(self, terms: Source, length: int) -> None:
        low, high, is_open = terms.interval
        within = Interval(0.0 if low >= 0 else -INF, 0.0 if high <= 0 else INF, is_open and (low >= 0 or high <= 0))
        super().__init__("a running sum", terms.size, [terms], within)
        self.length, self.is_logarithm = length, terms.is_logarithm

    @property
    def price(self) -> float:
        return 4.0 * self.size  # each addition waits for the one before it

    def reference(self, point: Point) -> np.ndarray:
        terms = np.broadcast_to(point[self.operands[0]], (*point.batch, self.size))
        return terms.reshape(-1, self.length).cumsum(axis=1).reshape(terms.shape)

    def emit(self, frame: Frame) -> None:
        code, terms = frame.code, frame[self.operands[0]]
        with code.loop(0, self.size, self.length) as first:
            total = code.local(0.0)
            with code.loop(first, first + self.length) as i:
                total.value += terms[i]
                frame[self][i] = total.value

    def pull_back(self, frame: Frame, active: Collection[Source]) -> None:
        code, share = frame.code, frame.adjoints[self.operands[0]]
        with code.loop(0, self.size, self.length) as first:
            total = code.local(0.0)
            with code.loop(first + (self.length - 1), first - 1, -1) as i:
                total.value += frame.adjoints[self][i]
                share[i] += total.value

    def as_stage(self) -> Stage:
        cells = np.arange(self.size)
        later = cells[cells % self.length > 0]
        own, carried = Scope(self.size), Scope(len(later))
        parts = (
            Part(own.plate(own.read(self.operands[0])), cells),
            Part(carried.plate(carried.read(SELF, later - 1)), later),
        )
        return Stage(self.name, self.size, self.interval, parts=parts)
