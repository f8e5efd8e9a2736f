"""Emit exact draws of unknowns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ppl.ir.nodes import Source
from ppl.native.frame import Frame


def emit_draw(frame: Frame, values: Mapping[Any, Source], done: set[Source]) -> None:
    frame.compute(values.values(), done)
    for unknown, value in values.items():
        if frame.lanes and unknown not in frame.arrays:
            frame.arrays[unknown] = frame[value]  # in a batch nothing is overwritten, so the two can share a buffer
        else:
            frame.copy(frame[unknown], value)
