"""Slice sampling, one element at a time: it needs only the density, and tunes its own width."""

from __future__ import annotations

from ppl.native.builder import Value
from ppl.native.frame import Frame
from ppl.rewrites.block import Block
from ppl.strategies.base import Bid, Rank, Strategy, Turn
from ppl.strategies.elementwise import Elementwise
from ppl.strategies.transitions.slice import slice_step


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

    def move(self, frame: Frame, turn: Turn, j: Value, x: Value, lower: Value, upper: Value) -> Value:
        width = self.widths[j].clip(2.0, 1e15) if self.unknown.discrete else self.widths[j]
        return slice_step(
            frame.code, lambda v: self.log_density(frame, j, v), x, lower, upper, width, self.unknown.discrete
        )
