"""What the updates that move one element at a time have in common."""

from __future__ import annotations

import copy

import numpy as np

from ppl.ir.cost import price
from ppl.ir.nodes import Constants, Source, Stage
from ppl.ir.passes.optimise import optimised
from ppl.native.builder import Code, Value
from ppl.native.frame import Frame, nan_as_impossible
from ppl.rewrites.block import Block
from ppl.rewrites.full_conditional import FullConditional
from ppl.strategies.protocol import Iteration, Update


class Elementwise(Update):
    def __init__(self, block: Block) -> None:
        self.local = FullConditional(block)
        self.unknown = unknown = self.local.unknown
        self.local.parts  # noqa: B018  # declines now, if it must
        ends = zip((unknown.lower, unknown.upper), unknown.fixed_bounds())
        self.ends = [end if block.knows(end) and unknown not in end.roots else Constants(far) for end, far in ends]

    def fresh(self) -> Elementwise:
        return copy.copy(self)

    def stages(self) -> list[Stage]:
        """Arrays with a cell for each element, which `cell` evaluates."""
        return [self.local.own]

    def move(self, frame: Frame, turn: Iteration, j: Value, x: Value, lower: Value, upper: Value) -> Value:
        """The next value of element j."""
        raise NotImplementedError

    def emit(self, frame: Frame, turn: Iteration) -> dict[str, Value]:
        code, unknown = frame.code, self.unknown
        self.shared, *self.cells = optimised([self.local.shared, *self.stages()], unknown if unknown.size > 1 else None)
        self.work = 8 * (price(self.cells) + unknown.size * price([self.shared]))
        self.widths, values = code.buffer(unknown.size), frame[unknown]
        frame.compute(self.ends)
        self._settled = frame.settle([self.shared, *self.cells], [unknown])
        with code.loop(unknown.size) as k:
            j = code.value(k)
            old = values[j]
            values[j] = new = self.move(frame, turn, j, old, frame[self.ends[0]][j], frame[self.ends[1]][j])
            with code.when(turn.tuning):
                self.widths[j] = tuned_width(code, self.widths[j], old, new)
        return {}

    def cell(self, frame: Frame, stage: Source, j: Value, x: Value) -> Value:
        """Cell j of one of `self.cells`, with element j set to x."""

        def evaluate(j: Value, x: Value) -> Value:
            frame[self.unknown][j] = x
            if not isinstance(stage, Stage):
                return frame[stage][j]
            frame.compute(stage.inputs, set(self._settled))
            return frame.cell(stage, j if stage.size > 1 else 0)

        return frame.code.function(evaluate, j, x, key=stage)

    def log_density(self, frame: Frame, j: Value, x: Value) -> Value:
        own = self.cell(frame, self.cells[0], j, x)
        if self.local.shared.parts:
            own += frame.code.function(lambda: frame.log_density(self.shared, self._settled), key=self.shared)
        return nan_as_impossible(own)

    def begin(self, work: np.ndarray, tune: int) -> None:
        self.widths(work)[:] = 4.0 if self.unknown.discrete else 1.0


def tuned_width(code: Code, width: Value, old: Value, new: Value) -> Value:
    """The width after a move from `old` to `new` in warm-up: a running geometric mean of four times the jumps."""
    jump = abs(new - old)
    ratio = code.where(jump > 0, 4 * jump / width, 0.5)
    tuned = width * code.intrinsic("sqrt", code.intrinsic("sqrt", ratio))
    return tuned.clip(1e-15 * abs(new) + 1e-100, 1e100)  # a step must not be lost in rounding
