"""Slice sampling, one element at a time: it needs only the density, and tunes its own width."""

from __future__ import annotations

from ppl.native.builder import Value
from ppl.native.frame import Frame
from ppl.rewrites.block import Block
from ppl.strategies.protocol import Bid, Iteration, Rank, Strategy
from ppl.strategies.slice.stepping import slice_step
from ppl.strategies.targets.elementwise import Elementwise


class Slice(Strategy):
    name, best = "slice", Rank.SLICE

    def bid(self, block: Block) -> Bid:
        update = SliceUpdate(block)
        reason = f"stepping out and shrinking on {update.unknown.interval}" + ", an element at a time" * (
            block.dimension > 1
        )
        return Bid(Rank.SLICE, reason, update=update.fresh)


class SliceUpdate(Elementwise):
    default_tune = 500

    def move(self, frame: Frame, turn: Iteration, j: Value, x: Value, lower: Value, upper: Value) -> Value:
        width = self.widths[j].clip(2.0, 1e15) if self.unknown.discrete else self.widths[j]
        return slice_step(
            frame.code, lambda v: self.log_density(frame, j, v), x, lower, upper, width, self.unknown.discrete
        )
