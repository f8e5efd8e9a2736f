"""Turn data, as people hold it, into a private array of floats."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np

from ppl.errors import Error

LARGEST_WHOLE = 2**53  # past this, floats skip whole numbers
MOST_ELEMENTS = 200_000_000


def require_few_elements(count: int, what: object) -> None:
    """Call this before an array is made."""
    if count > MOST_ELEMENTS:
        raise Error(f"{what} would have {count:,} elements, past the limit of {MOST_ELEMENTS:,}. Use a smaller one.")


def as_floats(value: Any, name: str) -> np.ndarray:
    """A read-only copy in C order, with NaN for each kind of missing entry."""
    if isinstance(value, np.ndarray | range) or hasattr(value, "toarray"):  # these can be far larger than their memory
        require_few_elements(len(value) if isinstance(value, range) else math.prod(value.shape), name)
    if type(value) is np.ndarray and value.dtype.kind in "bf":
        array = np.array(value, dtype=float, order="C")
    elif isinstance(value, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(value), np.nan, as_floats(value.filled(0), name))
    else:
        array = _converted(value, name)
    array.flags.writeable = False
    return array


def own_copy(value: Any) -> Any:
    """An array, or a tuple with arrays in it, that is safe from later changes in place. Anything else as it is."""
    if type(value) is tuple:
        return tuple(map(own_copy, value))
    is_array = isinstance(value, np.ndarray) or type(value).__module__.partition(".")[0] in ("pandas", "xarray")
    return copy.deepcopy(value) if is_array else value


def refuse_pytensor(module: str, name: str) -> None:
    """Raise if the module is PyTensor's, or that of one of its forerunners."""
    if (library := module.partition(".")[0]) in ("pytensor", "aesara", "theano"):
        raise Error(
            f"{name} has met an object of {library}, which ppl cannot read. Change the imports to "
            "`import ppl.pymc as pm` and `from ppl.pymc import tensor as pt`, which has `shared` and `scan` too."
        )


def _converted(value: Any, name: str) -> np.ndarray:
    refuse_pytensor(type(value).__module__, name)
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError:
        raise Error(f"{name}: the rows have different lengths. Pad them with NaN, or use one long column.") from None
    if _has_masked_rows(value, array.ndim):  # whose masks NumPy has dropped
        return np.stack([as_floats(row, name) for row in value])
    if array.dtype.kind in "iu" and array.size and max(int(array.max()), -int(array.min())) > LARGEST_WHOLE:
        large = array.flat[np.abs(array.astype(float)).argmax()]
        raise Error(f"{name}: {large} is past 2**53, where floats lose whole numbers. Rescale it, or make it a float.")
    if array.dtype.kind in "biuf":
        return np.array(array, dtype=float, order="C")
    if array.dtype.kind in "mMc":
        kind, remedy = ("complex", "its real part") if array.dtype.kind == "c" else ("a time", "a count of days")
        raise Error(
            f"{name}: {array.flat[0] if array.size else array.dtype} is {kind}. Use real numbers, such as {remedy}."
        )
    entries = np.asarray(value, dtype=object)
    return np.array([_entry(entry, name) for entry in entries.ravel()], dtype=float).reshape(entries.shape)


def _has_masked_rows(value: Any, ndim: int) -> bool:
    if ndim < 2 or not isinstance(value, list | tuple):
        return False
    return any(isinstance(row, np.ma.MaskedArray) or _has_masked_rows(row, ndim - 1) for row in value)


def _entry(entry: Any, name: str) -> float:
    refuse_pytensor(type(entry).__module__, name)
    if entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType":
        return np.nan
    if isinstance(entry, str | bytes):
        raise Error(
            f"{name}: {entry!r} is text, not a number. Convert numbers with float, and labels to codes 0, 1, 2, ... "
            "(np.unique(labels, return_inverse=True))."
        )
    try:
        return float(entry)
    except (TypeError, ValueError, OverflowError):
        raise Error(f"{name}: a {type(entry).__name__} is not a number. Pass numbers, or an array of them.") from None


def whole_numbers(values: np.ndarray, name: str) -> np.ndarray:
    """The values as an index."""
    if (faulty := ~(np.abs(values) < LARGEST_WHOLE) | (values != np.floor(values))).any():
        raise Error(f"{name} must be whole numbers, but {first_fault('index', values, faulty)}. Use codes 0, 1, 2, ...")
    return values.astype(np.intp)


def first_fault(label: str, values: np.ndarray, faulty: np.ndarray) -> str:
    """Words for the first faulty entry, such as `observed[0] is 1.9 (2 more like it)`."""
    values, faulty = np.broadcast_arrays(values, faulty)
    places = np.argwhere(faulty)
    where = f"[{', '.join(map(str, places[0]))}]" if values.ndim else ""
    more = f" ({len(places) - 1} more like it)" if len(places) > 1 else ""
    return f"{label}{where} is {values[tuple(places[0])]:.12g}{more}"
