"""The names and labels along an expression's axes, which come from `dims=` and from xarray."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from ppl.errors import Error, caution


class Axis(NamedTuple):
    name: Hashable
    ticks: Sequence[Any] | None = None


Axes = tuple[Axis | None, ...]  # one for each axis, or empty if none has a name


def of_xarray(value: Any) -> Axes:
    if not hasattr(value, "coords") or not hasattr(value, "dims"):
        return ()
    return tuple(Axis(dim, value.coords[dim].values if dim in value.coords else None) for dim in value.dims)


def broadcast(operands: Sequence[Axes], ndim: int) -> Axes:
    """The axes of an elementwise result. Where operands disagree on a name, the first decides."""
    if not any(operands):
        return ()
    padded = [(None,) * (ndim - len(axes)) + axes for axes in operands]
    return tuple(next(filter(None, column), None) for column in zip(*padded))


def indexed(axes: Axes, key: tuple[Any, ...]) -> Axes:
    """The axes that survive a key of slices, integers and new axes; none for any other key."""
    if not axes or not all(part is None or part is ... or isinstance(part, slice | int) for part in key):
        return ()
    skipped = len(axes) - sum(isinstance(part, slice | int) for part in key)
    remaining, kept = list(axes), list[Axis | None]()
    for part in key:
        if part is None:
            kept.append(None)
        elif part is ...:
            kept += [remaining.pop(0) for _ in range(skipped)]
        elif isinstance(part, slice):
            axis = remaining.pop(0)
            kept.append(axis if axis is None or part == slice(None) else Axis(axis.name))
        else:
            remaining.pop(0)
    return (*kept, *remaining)


def places_in(own: Axes, target: Axes, what: object) -> list[int] | None:
    """Where each of an array's axes lies among others, counted from the end; None if it should stay as it is."""
    places = {axis.name: k - len(target) for k, axis in enumerate(target) if axis}
    by_position = range(-len(own), 0)
    for axis in own:
        if axis and axis.name in places:
            require_same_order(axis.ticks, target[places[axis.name]], what)
    wanted = [places.get(axis.name, k) if axis else k for axis, k in zip(own, by_position)]
    if wanted == list(by_position):
        return None
    if not all(axis and axis.name in places for axis in own):
        raise Error(
            f"{what} has the dimensions {_names(own)}, which do not line up with {_names(target)}. "
            "Transpose it, or give the two the same names."
        )
    return wanted


def require_same_order(ticks: Sequence[Any] | None, axis: Axis | None, what: object) -> None:
    """Rows are matched by position. Putting these in order would part them from any plain array that goes with them."""
    if ticks is None or axis is None or axis.ticks is None or len(ticks) != len(axis.ticks):
        return
    own, other = list(ticks), list(axis.ticks)
    if own != other and all(isinstance(tick, Hashable) for tick in own + other) and set(own) == set(other):
        k = next(k for k, (a, b) in enumerate(zip(own, other)) if a != b)
        caution(
            f"{what} has the labels of {axis.name!r} in another order: row {k} is {own[k]}, and not {other[k]}. "
            "Rows are matched by position, so put them in order first, with .sel or .loc."
        )


def check_pandas_labels(value: Any, target: Axes, what: object) -> None:
    """An index of integers is only the trace of a frame's history, but any other says what each row is."""
    if type(value).__module__.startswith("pandas") and len(getattr(value, "axes", ())) == len(target):
        for index, axis in zip(value.axes, target):
            if index.dtype.kind not in "iu":
                require_same_order(index, axis, what)


def _names(axes: Axes) -> tuple[Any, ...]:
    return tuple(axis and axis.name for axis in axes)
