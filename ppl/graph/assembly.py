"""Put terms together: side by side as one term or source, or reduced into a stage."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ppl.algebra.intervals import Interval, interval
from ppl.graph.terms import Call, Term, alike, joined, plate_of
from ppl.ir.nodes import Column, Constants, Part, Read, Source, Stage
from ppl.language import tensor as t
from ppl.language.tensor import Tensor

MOST_BRANCHES = 24


def _merged(terms: Sequence[Term], rows: Sequence[np.ndarray]) -> list[tuple[Term, np.ndarray]]:
    return [
        (joined([terms[k] for k in g], [len(rows[k]) for k in g]), np.concatenate([rows[k] for k in g]))
        for g in alike(terms)
    ]


def interleaved(terms: Sequence[Term], rows: Sequence[np.ndarray]) -> Term:
    """One term that is each of these in its own rows."""
    groups, size = _merged(terms, rows), sum(map(len, rows))
    if len(groups) > MOST_BRANCHES:
        return Read.at(_stage(groups, size, "an array"), np.arange(size))
    result = None
    for term, at in groups:
        place, here = np.zeros(size, np.int64), np.zeros(size)
        place[at], here[at] = np.arange(len(at)), 1
        result = term.take(place) if result is None else Call(t.WHERE, (Column(here), term.take(place), result))
    return result  # type: ignore[return-value]


def _stage(groups: list[tuple[Term, np.ndarray]], size: int, name: str) -> Stage:
    parts = tuple(Part.of(plate_of(term, len(at)), at) for term, at in groups)
    return Stage(name, size, reduce(Interval.hull, (interval(part.plate.expr) for part in parts)), parts=parts)


def end_to_end(terms: Sequence[Term], counts: Sequence[int], name: str) -> Source:
    rows = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
    groups = _merged(terms, rows)
    if len(groups) == 1 and isinstance(only := groups[0][0], Column):
        return Constants(np.broadcast_to(only.values, sum(counts)), only.label or "data")
    return _stage(groups, sum(counts), name)


def reduced_to_stage(kind: str, runs: Term, rows: int, k: int, node: Tensor) -> Read:
    part, name = Part(plate_of(runs, rows * k), np.repeat(np.arange(rows), k)), f"a {kind} in {node}"
    stage = Stage.summing(rows, [part], name) if kind == "sum" else Stage(name, rows, parts=(part,), reduce=kind)
    return Read.at(stage, np.arange(rows))
