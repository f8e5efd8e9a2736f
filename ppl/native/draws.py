"""Emit exact draws of unknowns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ppl.ir.nodes import Source, Walk, stages_under
from ppl.native.frame import Frame


def emit_draw(frame: Frame, values: Mapping[Any, Source | Walk], done: set[Source]) -> None:
    frame.compute([value for value in values.values() if not isinstance(value, Walk)], done)
    for unknown, value in values.items():
        if isinstance(value, Walk):
            _emit_walk(frame, unknown, value, done)
        elif frame.lanes and unknown not in frame.arrays:
            frame.arrays[unknown] = frame[value]  # in a batch nothing is overwritten, so the two can share a buffer
        else:
            frame.copy(frame[unknown], value)


def _emit_walk(frame: Frame, unknown: Source, walk: Walk, done: set[Source]) -> None:
    code, path, size = frame.code, frame[unknown], walk.first.size
    steady = [s for s in stages_under([walk.step]) if not s.random and s.roots.isdisjoint({walk.previous, walk.time})]
    frame.compute([walk.first, *steady], done)
    frame.copy(path, walk.first)
    with code.loop(1, unknown.size // size) as t:
        frame[walk.time][0] = t
        with code.loop(size) as i:
            frame[walk.previous][i] = path[(t - 1) * size + i]
        frame.compute([walk.step], set(done))
        with code.loop(size) as i:
            path[t * size + i] = frame[walk.step][i]
