"""Emit exact draws of unknowns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ppl.graph.joint import Unknown
from ppl.graph.plates import Source, stages_under
from ppl.native.frame import Frame
from ppl.rewrites.block import Draw, Walk
from ppl.rewrites.optimise import optimised


def prepared(draws: Sequence[Draw], others: Sequence[Source] = ()) -> tuple[list[Draw], list[Source]]:
    """The draws and some other sources, optimised together, so that what they share is computed once."""
    sources = [*others, *(doubt.holds for draw in draws for doubt in draw.doubts)]
    for value in (value for draw in draws for value in draw.values.values()):
        sources += value[:2] if isinstance(value, Walk) else [value]
    new = dict(zip(sources, optimised(sources)))

    def changed(value: Source | Walk) -> Source | Walk:
        return value._replace(first=new[value.first], step=new[value.step]) if isinstance(value, Walk) else new[value]

    return [
        replace(
            d,
            values={u: changed(v) for u, v in d.values.items()},
            doubts=[x._replace(holds=new[x.holds]) for x in d.doubts],
        )
        for d in draws
    ], [new[source] for source in others]


def emit_draw(frame: Frame, values: Mapping[Unknown, Source | Walk], done: set[Source]) -> None:
    frame.compute([value for value in values.values() if not isinstance(value, Walk)], done)
    for unknown, value in values.items():
        if isinstance(value, Walk):
            _emit_walk(frame, unknown, value, done)
        elif frame.lanes and unknown not in frame.arrays:
            frame.arrays[unknown] = frame[value]  # in a batch nothing is overwritten, so the two can share a buffer
        else:
            frame.copy(frame[unknown], value)


def _emit_walk(frame: Frame, unknown: Unknown, walk: Walk, done: set[Source]) -> None:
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
