"""The names and labels along an expression's axes, which come from `dims=`, from xarray and from pandas."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from ppl.errors import caution


class Axis(NamedTuple):
    name: Hashable  # None for an axis of pandas
    ticks: Sequence[Any] | np.ndarray | None = None
    is_altered: bool = False  # whether entries were picked or added, so that it may now run along another dimension

    def altered(self) -> Axis:
        return Axis(self.name, is_altered=True)


Axes = tuple[Axis | None, ...]  # one for each axis, or empty if none has a name


def of_xarray(value: Any) -> Axes:
    if not hasattr(value, "coords") or not hasattr(value, "dims"):
        return ()
    return tuple(Axis(dim, value.coords[dim].values if dim in value.coords else None) for dim in value.dims)


def of_pandas(value: Any) -> Axes:
    """An index of integers is only the trace of a frame's history, but any other says what each row is."""
    indices = getattr(value, "axes", ()) if type(value).__module__.startswith("pandas") else ()
    axes = tuple(None if index.dtype.kind in "iu" else Axis(None, np.asarray(index)) for index in indices)
    return axes if any(axes) else ()


def broadcast(operands: Sequence[Axes], ndim: int) -> Axes:
    """The axes of an elementwise result. Where operands disagree on a name, the first that is unaltered decides."""
    if not any(operands):
        return ()
    padded = [(None,) * (ndim - len(axes)) + axes for axes in operands]
    return tuple(min(filter(None, column), key=lambda axis: axis.is_altered, default=None) for column in zip(*padded))


def shared(declared: Axes, lead: Axes) -> Axes:
    """The axes in which operands meet: those of the largest xarray, but in the places that declared ones hold."""
    if len(declared) != len(lead):
        return max(declared, lead, key=len)
    left = [axis for axis in lead if axis and axis.name not in names(declared)]
    return tuple(axis or left.pop() if axis or left else None for axis in declared[::-1])[::-1]


def with_own_last(target: Axes, own: Axes) -> Axes:
    """With those last axes of an argument that are not among them, such as categories or a matrix's columns."""
    extra = list(takewhile(lambda axis: axis and axis.name not in names(target), own[::-1]))
    return (*target, *extra[::-1])


def indexed(axes: Axes, key: tuple[Any, ...]) -> Axes:
    """The axes that survive a key of slices and new axes, with numbers or one vector; none for any other key."""
    picks = [getattr(part, "ndim", 0) for part in key if not (part is None or part is ... or isinstance(part, slice))]
    if not axes or (any(picks) and picks != [1]) or any(map(_is_one_flag, key)):
        return ()
    skipped = len(axes) - sum(part is not None and part is not ... for part in key)
    remaining, kept = list(axes), list[Axis | None]()
    for part in key:
        if part is None:
            kept.append(None)
        elif part is ...:
            kept += [remaining.pop(0) for _ in range(skipped)]
        elif isinstance(part, slice):
            axis = remaining.pop(0)
            kept.append(axis if axis is None or part == slice(None) else axis.altered())
        elif any(picks):  # as in xarray, a vector with a dimension of its own puts that in the place of the array's
            axis, (own,) = remaining.pop(0), getattr(part, "axis_labels", ()) or (None,)
            kept.append(own or (axis and axis.altered()))
        else:
            remaining.pop(0)
    return (*kept, *remaining)


def _is_one_flag(part: Any) -> bool:
    """As an index it adds an axis."""
    return isinstance(part, bool | np.bool_ | np.ndarray) and not np.ndim(part) and np.asarray(part).dtype == bool


def joined(operands: Sequence[Axes], ndim: int, along: int) -> Axes:
    """The axes of a concatenation. The one that grows keeps only its name."""
    return tuple(axis.altered() if axis and k == along else axis for k, axis in enumerate(broadcast(operands, ndim)))


def places_in(own: Axes, target: Axes, what: object) -> list[int] | None:
    """Where each of an array's axes lies among others, counted from the end; None if it should stay as it is."""
    places = {axis.name: k - len(target) for k, axis in enumerate(target) if axis and axis.name is not None}
    by_position = range(-len(own), 0)
    for axis in own:
        if axis and axis.name in places:
            require_same_order(axis.ticks, target[places[axis.name]], what)
    wanted = [places.get(axis.name, k) if axis else k for axis, k in zip(own, by_position)]
    if wanted == list(by_position):
        return None
    if not all(axis and axis.name in places for axis in own):
        caution(
            f"{what} has the dimensions {names(own)}, which do not line up with {names(target)}, so it is matched by "
            "position. Transpose it, or give the two the same names."
        )
        return None
    return wanted


def require_same_order(ticks: Sequence[Any] | np.ndarray | None, axis: Axis | None, what: object) -> None:
    """Rows are matched by position. Putting these in order would part them from any plain array that goes with them.

    Dates and numbers may be shifted on purpose, as by a lag, so they count only if the two sets are the same.
    """
    if ticks is None or axis is None or axis.ticks is None or len(ticks) != len(axis.ticks) or ticks is axis.ticks:
        return
    if isinstance(ticks, np.ndarray) and isinstance(axis.ticks, np.ndarray) and np.array_equal(ticks, axis.ticks):
        return
    own, other = list(ticks), list(axis.ticks)
    if own == other or not all(isinstance(tick, Hashable) for tick in own + other):
        return
    common, are_names = set(own) & set(other), axis.name is not None and isinstance(own[0], str)
    moved = [k for k, (a, b) in enumerate(zip(own, other)) if a != b and a in common]
    if moved and (are_names or set(own) == set(other)):
        k, of = moved[0], "" if axis.name is None else f" of {axis.name!r}"
        caution(
            f"{what} has the labels{of} in another order: entry {k} is {own[k]}, and not {other[k]}. "
            "They are matched by position, so put them in order first, with .sel or .loc."
        )


def compare_rows(own: Axes, target: Axes, what: object) -> None:
    """An axis of pandas has no name, so it is held to whichever lies in the same place."""
    for axis, other in zip(own[::-1], target[::-1]):
        if axis and other and None in (axis.name, other.name):
            require_same_order(axis.ticks, other, what)


def compare_summed(left: Axes, rows: Axis | None, what: object, by_name: bool) -> None:
    """`@` sums over the last axis on its left and the rows on its right, whatever their names."""
    if rows and left[-1]:
        if by_name and rows.name is not None and rows.name != left[-1].name and rows.name in names(left):
            caution(
                f"{what} has the dimensions {names(left)}, but @ sums over the last, not {rows.name!r}. Transpose it."
            )
        elif None in (left[-1].name, rows.name) or left[-1].name == rows.name:
            require_same_order(left[-1].ticks, rows, what)


def compare_combined(own: Axes, other: Axes, what: object) -> None:
    """An xarray on the left of an operator hands over its bare numbers, so it is too late to put them in order."""
    if places_in(own, other, what):
        caution(
            f"An xarray with the dimensions {names(own)} stands to the left of {what}, which has {names(other)}, so "
            "they are matched by position. Put it on the right, or wrap it in ppl.Data."
        )


def names(axes: Axes) -> tuple[Any, ...]:
    return tuple(axis and axis.name for axis in axes)
