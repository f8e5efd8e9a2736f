"""What `array[key].set(value)` and `array[key].inc(value)` mean: a copy of the array with some elements changed."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from sympy import S

from ppl.algebra.functions import Where
from ppl.errors import Error
from ppl.language import tensor as t
from ppl.language.extension import precompute
from ppl.language.indexing import indexed
from ppl.language.tensor import Concatenate, Constant, Tensor, as_tensor, retraceable

_UNDEFINED_IF = t.Template.of(lambda condition, x: Where(condition, S.NaN, x), 2)  # a constant NaN would be missing


def update(selected: Tensor, value: Any, adds: bool) -> Tensor:
    if selected.selected_from is None:
        raise Error(f"{selected} is not a part of an array. Write array[key].set(value), or array[key].inc(value).")
    _, value = t.aligned([selected, as_tensor(value)], selected.axis_labels)
    return _updated(*selected.selected_from, value, adds)


@retraceable
def _updated(array: Tensor, key: tuple[Any, ...], value: Tensor, adds: bool) -> Tensor:
    places = indexed(as_tensor(np.arange(array.size).reshape(array.shape)), key)
    old, new, places = array.ravel(), value.broadcast(places.shape).ravel(), places.ravel()
    if places.unknown:
        flat = _at_random_places(old, places, new, adds)
    elif adds:
        terms = precompute(partial(_terms_of_each, array.size), places)
        flat = old + Concatenate.make(0, new, [0])[terms].sum(-1)
    else:
        sources = as_tensor(precompute(partial(_source_of_each, array.size), places))
        if isinstance(old, Constant) and isinstance(sources, Constant):  # what is replaced may be missing
            old = t.WHERE(sources < array.size, old, False)
        flat = Concatenate.make(0, old, new)[sources]
    whole = flat.reshape(array.shape)
    whole.axis_labels, whole.by_name = array.axis_labels, array.by_name
    return whole


def _at_random_places(old: Tensor, places: Tensor, new: Tensor, adds: bool) -> Tensor:
    is_hit = places == np.arange(old.size)[:, None]
    if t.may_be_nan(places):  # which would hit nothing
        old = _UNDEFINED_IF((places != places).sum(), old)
    if adds:
        return old + t.WHERE(is_hit, new, 0).sum(-1)
    for k in range(places.size):  # where two places are the same, the later value stays
        old = t.WHERE(is_hit[:, k], new[k], old)
    return old


def _source_of_each(size: int, places: np.ndarray) -> np.ndarray:
    """Where each element comes from, among the old values followed by the new."""
    sources = np.arange(size)
    sources[places.astype(int)] = size + np.arange(len(places))
    return sources


def _terms_of_each(size: int, places: np.ndarray) -> np.ndarray:
    """A row for each element, of the new values that are added to it. The index after the last pads the rows."""
    order = np.argsort(places, kind="stable")
    rows = places[order].astype(int)
    columns = np.arange(len(rows)) - np.searchsorted(rows, rows)
    table = np.full((size, columns.max(initial=0) + 1), len(places))
    table[rows, columns] = order
    return table


t.METHODS.update(update=update)
