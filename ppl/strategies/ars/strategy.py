"""Adaptive rejection sampling: an exact draw from a conditional that sympy proves log-concave."""

from __future__ import annotations

import numpy as np

from ppl.ir.nodes import Stage
from ppl.native.builder import Value
from ppl.native.frame import Frame
from ppl.rewrites.block import Block
from ppl.rewrites.full_conditional import slope
from ppl.strategies.ars import envelope
from ppl.strategies.protocol import Bid, Iteration, Rank, Refusal, Strategy
from ppl.strategies.targets.elementwise import Elementwise


class AdaptiveRejection(Strategy):
    name, best = "ars", Rank.EXACT_CONDITIONAL

    def bid(self, block: Block) -> Bid | Refusal:
        if block.only.discrete:
            return Refusal(f"{block} is discrete")
        update = ArsUpdate(block)
        update.local.require_concave()
        return Bid(Rank.EXACT_CONDITIONAL, f"log-concave on {update.unknown.interval}", update=update.fresh)


class ArsUpdate(Elementwise):
    def __init__(self, block: Block) -> None:
        super().__init__(block.within_support())

    def stages(self) -> list[Stage]:
        return [own := self.local.own, slope(own, self.local)]

    def move(self, frame: Frame, turn: Iteration, j: Value, x: Value, lower: Value, upper: Value) -> Value:
        def tangent(v: Value) -> tuple[Value, Value]:
            return self.log_density(frame, j, v), self.cell(frame, self.cells[1], j, v)

        self.status = frame.code.buffer(1, "int")
        new, status = envelope.ars_draw(frame.code, tangent, x, lower, upper, self.widths[j])
        self.status[0] |= frame.code.where(turn.tuning & status.equals(envelope.GAVE_UP), 0, status)
        return new

    def trouble(self, work: np.ndarray) -> str | None:
        status = self.status(work)[0]
        if status & envelope.NOT_CONCAVE:
            return "the density was seen above its tangents, so it is not log-concave as computed"
        return "no envelope of tangents could be found" if status else None
