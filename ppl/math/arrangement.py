"""The functions that move, repeat, join or drop elements. NumPy itself says where each element goes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.language import dtypes
from ppl.language.arrays import require_few_elements
from ppl.language.extension import precompute
from ppl.language.lengths import present
from ppl.language.tensor import Concatenate, Constant, Rearrange, Tensor, aligned, as_tensor, retraceable, stack

# For the functions that allocate more than they are given, the copies of each element, from their first option.
_COPIES: dict[Callable[..., Any], Callable[[Any], Any]] = {
    np.tile: lambda reps: np.prod(reps, dtype=float),
    np.repeat: lambda repeats: np.sum(repeats, dtype=float) / max(np.size(repeats), 1),
}


def axes_of(x: Tensor, axis: Any) -> tuple[int, ...]:
    """The axes that an argument names, counted from 0. None names them all."""
    try:
        return tuple(range(x.ndim)) if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, x.ndim)
    except (ValueError, TypeError):
        raise Error(f"{x} has shape {x.shape}, so axis={axis!r} does not fit it. Name one of its axes.") from None


def fixed(option: Any) -> Any:
    """A shape, an axis or a count as plain numbers. It may be written with constants, and with lengths of data."""
    if type(option) in (tuple, list):
        return tuple(map(fixed, option))
    if isinstance(option, Constant):
        return dtypes.typed(option.value, option.dtype)[()]
    if isinstance(option, Tensor):
        raise Error(f"{option} would decide the shape of an array. Use a plain number, or a length such as x.shape[0].")
    return present(option)


def _called(array: np.ndarray, call: tuple[Callable[..., Any], tuple[Any, ...]]) -> np.ndarray:
    function, options = call
    return function(array, *options)


@retraceable
def _moved(x: Tensor, function: Callable[..., Any], options: tuple[Any, ...]) -> Tensor:
    options = fixed(options)
    if function in _COPIES:
        with suppress(TypeError, ValueError):  # NumPy has better words for a count that is no number
            require_few_elements(round(x.size * _COPIES[function](options[0])), f"{function.__name__} of {x}")
    return Rearrange.make((_called, (function, options)), x)


def moveaxis(x: Any, source: Any, destination: Any) -> Tensor:
    return _moved(x, np.moveaxis, (source, destination))


def broadcast_to(x: Any, shape: Any) -> Tensor:
    return _moved(x, np.broadcast_to, (shape,))


def broadcast_arrays(*arrays: Any) -> tuple[Tensor, ...]:
    tensors = tuple(map(as_tensor, arrays))
    return tuple(_broadcast_with(tensor, tensors) for tensor in tensors)


@retraceable
def _broadcast_with(x: Tensor, others: tuple[Tensor, ...]) -> Tensor:
    return broadcast_to(x, sum(others, 0 * x).shape)


def repeat(x: Any, repeats: Any, axis: int | None = None) -> Tensor:
    if isinstance(repeats, Tensor) and repeats.follows_data and not repeats.unknown:
        return _repeated_by_data(as_tensor(x).ravel() if axis is None else x, repeats, axis or 0)
    return _moved(x, np.repeat, (repeats, axis))


@retraceable
def _repeated_by_data(x: Tensor, repeats: Tensor, axis: int) -> Tensor:
    return take(x, precompute(_repeated, np.arange(x.shape[axis]), repeats), axis)


def _repeated(places: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    require_few_elements(round(len(places) * _COPIES[np.repeat](repeats)), "An array that is repeated")
    return np.repeat(places, repeats.astype(int))


def take(x: Any, indices: Any, axis: int | None = None) -> Tensor:
    x = as_tensor(x).ravel() if axis is None else as_tensor(x)
    (along,) = axes_of(x, axis or 0)
    indices = as_tensor(indices)
    return x[(*[slice(None)] * along, 1 * indices if indices.dtype == dtypes.BOOLEAN else indices)]


def take_along_axis(x: Any, indices: Any, axis: int = -1) -> Tensor:
    return _taken_along(x, indices, axis)


@retraceable
def _taken_along(x: Tensor, indices: Tensor, axis: int) -> Tensor:
    if indices.ndim != x.ndim:
        raise Error(f"{x} has shape {x.shape}, but its indices have {indices.shape}. Give them as many axes.")
    key: list[Any] = list(np.indices(x.shape, sparse=True))
    key[axes_of(x, axis)[0]] = indices
    return x[tuple(key)]


def diff(x: Any, n: int = 1, axis: int = -1) -> Tensor:
    x = as_tensor(x)
    before = [slice(None)] * axes_of(x, axis)[0]
    for _ in range(n):
        later, earlier = x[(*before, slice(1, None))], x[(*before, slice(-1))]
        x = later != earlier if x.dtype == dtypes.BOOLEAN else later - earlier
    return x


def concatenate(tensors: Iterable[Any], axis: int = 0) -> Tensor:
    return Concatenate.make(axis, *aligned(list(map(as_tensor, tensors))))


def hstack(tensors: Iterable[Any]) -> Tensor:
    parts = [_moved(part, np.atleast_1d, ()) for part in tensors]
    return concatenate(parts, 1 if parts and parts[0].ndim > 1 else 0)


def column_stack(tensors: Iterable[Any]) -> Tensor:
    return concatenate([part if part.ndim > 1 else part.reshape(-1, 1) for part in map(as_tensor, tensors)], 1)


def dimshuffle(x: Tensor, *pattern: Any) -> Tensor:
    """The axes in a new order, with "x" for a new one. An axis that is left out must have length one."""
    if len(pattern) == 1 and isinstance(pattern[0], tuple | list):
        pattern = tuple(pattern[0])
    kept = [axis for axis in pattern if axis != "x"]
    dropped = [axis for axis in range(x.ndim) if axis not in kept]
    ordered = _moved(x.transpose([*kept, *dropped]), np.squeeze, (tuple(range(len(kept), x.ndim)),))
    return ordered[tuple(None if axis == "x" else slice(None) for axis in pattern)]


TABLE: dict[str, Callable[..., Any]] = {
    "reshape": lambda x, shape: as_tensor(x).reshape(shape),
    "ravel": lambda x: as_tensor(x).ravel(),
    "transpose": lambda x, axes=None: as_tensor(x).transpose(axes),
    "moveaxis": moveaxis,
    "swapaxes": lambda x, axis1, axis2: _moved(x, np.swapaxes, (axis1, axis2)),
    "expand_dims": lambda x, axis: _moved(x, np.expand_dims, (axis,)),
    "squeeze": lambda x, axis=None: _moved(x, np.squeeze, (axis,)),
    "atleast_1d": lambda x: _moved(x, np.atleast_1d, ()),
    "atleast_2d": lambda x: _moved(x, np.atleast_2d, ()),
    "flip": lambda x, axis=None: _moved(x, np.flip, (axis,)),
    "roll": lambda x, shift, axis=None: _moved(x, np.roll, (shift, axis)),
    "tile": lambda x, reps: _moved(x, np.tile, (reps,)),
    "diagonal": lambda x, offset=0, axis1=0, axis2=1: _moved(x, np.diagonal, (offset, axis1, axis2)),
    "repeat": repeat,
    "broadcast_to": broadcast_to,
    "broadcast_arrays": broadcast_arrays,
    "take": take,
    "take_along_axis": take_along_axis,
    "diff": diff,
    "stack": stack,
    "concatenate": concatenate,
    "hstack": hstack,
    "vstack": lambda tensors: concatenate([_moved(part, np.atleast_2d, ()) for part in tensors]),
    "column_stack": column_stack,
}
METHODS: dict[str, Callable[..., Any]] = {
    "dimshuffle": dimshuffle,
    "copy": lambda x: x[...],
    "fill": lambda x, value: broadcast_arrays(value, x)[0],
}
