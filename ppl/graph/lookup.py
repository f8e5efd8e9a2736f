"""Lower indexing by expressions. Each row has its candidates, and the keys that are random pick among them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.algebra.evaluation import evaluate
from ppl.algebra.functions import Less, Where
from ppl.algebra.intervals import interval
from ppl.errors import Error
from ppl.graph.layout import Steps, numbering, pluck, repeated, row_count
from ppl.graph.terms import PICK, Call, Term, literal, plate_of, steady
from ppl.ir.nodes import Column, Constants, Plate, Read, Slot, Stage, compact
from ppl.ir.reference import Point
from ppl.language import tensor as t
from ppl.language.arrays import whole_numbers
from ppl.language.dtypes import INTEGER, REAL, of_formula
from ppl.language.tensor import Template, Tensor

BRANCHES = 4  # a choice among this few formulas is written out, so that the algebra sees inside it
MOST_CASES = 2**22  # of a random index that is not whole by its type, and is tried at every value
Lower = Callable[[Tensor, np.ndarray, Steps | None], Term]
_WRAP = Template.of(lambda k, n: Where(Less(k, 0), k + n, k), 2)
_NEST = Template.of(lambda outer, n, inner: outer * n + inner, 3)


def lookup(node: t.Index, index: np.ndarray, steps: Steps | None, lower: Lower, stored: Callable[..., Read]) -> Term:
    candidates, choice = _candidates(node, index, steps, lower)
    chosen = _chosen(node.args[0], candidates, choice, index, steps, lower, stored)
    if choice is not None and any(map(t.may_be_nan, node.args[1:])):  # which would pick some entry all the same
        return Call(t.WHERE, (Call(t.EQUAL, (choice, choice)), chosen, literal(math.nan)))
    return chosen


def _chosen(
    array: Tensor,
    candidates: np.ndarray,
    choice: Term | None,
    index: np.ndarray,
    steps: Steps | None,
    lower: Lower,
    stored: Callable[..., Read],
) -> Term:
    if steps and array.stepwise:
        candidates = np.broadcast_to(candidates, (row_count(index, steps), candidates.shape[1]))
    else:
        steps = None
    each, width = np.arange(candidates.size).reshape(candidates.shape), candidates.shape[1]
    found = lower(array, candidates.ravel(), repeated(steps, width))
    if choice is None:
        return found
    if isinstance(found, Call) and found.template is PICK and steady(found.args[1], width):  # a pick of a pick
        inner: Any = found.args[0]
        both = np.broadcast_to(inner.index, (each.size, inner.index.shape[1])).reshape(len(each), -1)
        choice = Call(_NEST, (choice, literal(inner.index.shape[1]), found.args[1].take(each[:, 0])))
        return Call(PICK, (Read(inner.source, compact(both), pick=True), choice))
    if isinstance(found, Call) and width <= BRANCHES:
        options: list[Term] = [found.take(column) for column in each.T]
        for j in reversed(range(width - 1)):
            options[j] = Call(t.WHERE, (Call(t.EQUAL, (choice, literal(j))), options[j], options[j + 1]))
        return options[0]
    if isinstance(found, Column):
        found = Read.at(Constants(found.values, found.label or "data"), np.arange(len(found.values)))
    elif isinstance(found, Call) or not found.plain:
        places = candidates + steps.at[:, None] * array.size if steps else candidates
        found = stored(array, steps.repeat if steps else None).take(places.ravel())
    picked = compact(np.broadcast_to(found.index[:, 0], each.size).reshape(each.shape))
    return Call(PICK, (Read(found.source, picked, pick=True), choice))


def _candidates(node: t.Index, index: np.ndarray, steps: Steps | None, lower: Lower) -> tuple[np.ndarray, Term | None]:
    """The elements that each row may take, and a term for which of them it does, unless data decide that."""
    array, *keys = node.args
    name, zeros = f"The index of {array}", [np.zeros(key.shape) for key in keys]
    candidates = pluck(node.compute(numbering(array.shape), *zeros), index)[:, None]
    choice: Term | None = None
    for k, (key, axis) in enumerate(zip(keys, node.axes(array.ndim))):
        along = np.arange(key.size).reshape([-1 if a == axis else 1 for a in range(array.ndim)])
        along = np.broadcast_to(along, (*array.shape[:axis], key.size, *array.shape[axis + 1 :]))
        which = node.compute(along, *zeros[:k], numbering(key.shape), *zeros[k + 1 :])
        term, n = lower(key, compact(pluck(which, index)), steps), array.shape[axis]
        stride, plate = math.prod(array.shape[axis + 1 :]), plate_of(term, row_count(index, steps))
        if not plate.roots and not any(part.holds_variates for part in t.ancestry([key])):
            candidates = candidates + stride * np.arange(n)[whole_numbers(Point().rows(plate), name)][:, None]
            continue
        if key.dtype == REAL:
            _require_whole(plate, f"{array} is indexed by {key}")
        term = term if interval(plate.expr).low >= 0 else Call(_WRAP, (term, literal(n)))
        candidates = (candidates[:, :, None] + stride * np.arange(n)).reshape(len(candidates), -1)
        choice = term if choice is None else Call(_NEST, (choice, literal(n), term))
    return compact(candidates), choice


def _require_whole(index: Plate, what: str) -> None:
    """Native code would round a fraction down, so prove that there is none: by types, or by trying every value."""
    if _is_whole(index):
        return
    states = {s: read.source.interval for s, read in index.reads.items() if read.plain and _is_whole_slot(read)}
    counts = [high - low + 1 for low, high, _ in states.values()]
    if len(states) < len(index.reads) or index.rows * math.prod(counts) > MOST_CASES:
        raise Error(f"{what}, which is continuous, or may not be whole. Use a discrete variable, or np.floor of it.")
    grids = np.meshgrid(*(np.arange(low, high + 1) for low, high, _ in states.values()), indexing="ij")
    values = {s: slot.values for s, slot in index.slots.items() if isinstance(slot, Column)}
    found = evaluate(index.expr, values | {s: grid.reshape(-1, 1) for s, grid in zip(states, grids)})
    if (fractional := np.isfinite(found) & (found != np.floor(found))).any():
        raise Error(
            f"{what}, which can be {found[fractional][0]:g}. An index must be whole numbers: use // or np.floor."
        )


def _is_whole(plate: Plate) -> bool:
    dtypes = tuple(INTEGER if _is_whole_slot(slot) else REAL for slot in plate.slots.values())
    return of_formula(plate.expr, tuple(plate.slots), dtypes) != REAL


def _is_whole_slot(slot: Slot) -> bool:
    if isinstance(slot, Column):
        return bool((slot.values == np.floor(slot.values)).all())
    if slot.weight is not None and not _is_whole_slot(Column(slot.weight)):
        return False
    source = slot.source
    if isinstance(source, Stage):
        return source.reduce in ("sum", "max") and all(map(_is_whole, source.plates))
    return (
        _is_whole_slot(Column(source.values)) if isinstance(source, Constants) else getattr(source, "discrete", False)
    )
