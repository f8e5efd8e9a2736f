"""Sorting and searching. NumPy does it for data. For variables every pair is compared, so keep those arrays short."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.language.extension import precompute
from ppl.language.indexing import Nonzero
from ppl.language.operators import floor, where
from ppl.language.tensor import Stored, Tensor, as_tensor, retraceable
from ppl.math.arrangement import axes_of, moveaxis, take_along_axis
from ppl.math.elementwise import astype, clip

MOST_COMPARED = 2000  # random numbers in one row; each gradient then makes four million comparisons


def of_data(name: str, function: Callable[..., Any], *arrays: Any) -> Tensor:
    """A function that only NumPy can compute, and so takes no variable."""
    if random := [array for array in map(as_tensor, arrays) if array.unknown]:
        raise Error(f"{name} takes data, but {random[0]} is random. Store it, and call NumPy's {name} on its draws.")
    return as_tensor(precompute(function, *arrays))


def _ranks(rows: Tensor) -> Tensor:
    """How many elements of its row come before each. Of equal ones, the earlier comes first."""
    if (n := rows.shape[-1]) > MOST_COMPARED:
        raise Error(
            f"{rows} has {n:,} random numbers to put in order, past the limit of {MOST_COMPARED:,}. "
            "Store it, and call NumPy on its draws."
        )
    rows = Stored.make(None, rows)
    own, other = rows[..., :, None], rows[..., None, :]
    is_earlier = np.tri(n, k=-1, dtype=bool)
    return Stored.make(None, where(is_earlier, other <= own, is_earlier.T & (other < own)).sum(-1))


def _place_of(is_wanted: Tensor) -> Tensor:
    """Where the one true element of each row is. The clip proves that it can be an index."""
    n = is_wanted.shape[-1]
    return clip(Stored.make(None, (is_wanted * np.arange(n)).sum(-1)), 0, n - 1)


def argsort(x: Any, axis: int | None = -1) -> Tensor:
    """Equal elements keep their order."""
    return _order(as_tensor(x).ravel() if axis is None else x, axis or 0)


@retraceable
def _order(x: Tensor, axis: int) -> Tensor:
    axes_of(x, axis)
    if not x.unknown:
        return floor(of_data("argsort", partial(np.argsort, axis=axis, kind="stable"), x))
    ranks = _ranks(moveaxis(x, axis, -1))
    return moveaxis(_place_of(ranks[..., None, :] == np.arange(x.shape[axis])[:, None]), -1, axis)


def sort(x: Any, axis: int | None = -1) -> Tensor:
    x = as_tensor(x).ravel() if axis is None else x
    return take_along_axis(x, argsort(x, axis or 0), axis or 0)


def argmin(x: Any, axis: int | None = None, keepdims: bool = False) -> Tensor:
    """Of equal elements, the first."""
    x = as_tensor(x)
    if axis is None:
        return _first_least(x.ravel(), 0)[(None,) * x.ndim if keepdims else ...]
    found = _first_least(x, axis)
    return moveaxis(found[None], 0, axis) if keepdims else found


@retraceable
def _first_least(x: Tensor, axis: int) -> Tensor:
    if not x.shape[axes_of(x, axis)[0]]:
        raise Error(f"{x} is empty, with shape {x.shape}, so it has no least or greatest element. Check its filter.")
    if not x.unknown:
        return floor(of_data("argmin", partial(np.argmin, axis=axis), x))
    return _place_of(_ranks(moveaxis(x, axis, -1)) == 0)


def searchsorted(a: Any, v: Any, side: str = "left") -> Tensor:
    """Where each of `v` would go in the rising vector `a`."""
    a, v = as_tensor(a), as_tensor(v)
    if a.ndim != 1 or side not in ("left", "right"):
        raise Error(f'searchsorted needs a vector and side="left" or "right", not shape {a.shape} and {side!r}.')
    if not (a.unknown or v.unknown):
        return floor(of_data("searchsorted", partial(np.searchsorted, side=side), a, v))  # type: ignore[call-overload]
    return (a < v[..., None] if side == "left" else a <= v[..., None]).sum(-1)


def interp(x: Any, xp: Any, fp: Any) -> Tensor:
    """The broken line through the points (xp, fp), at x. It is level beyond its ends."""
    xp, fp = as_tensor(xp), as_tensor(fp)
    if xp.ndim != 1 or xp.shape != fp.shape or xp.size < 2:
        raise Error(f"interp needs two vectors of one length, at least 2, not the shapes {xp.shape} and {fp.shape}.")
    piece = searchsorted(xp[1:-1], x, "right")
    widths = clip(xp[1:] - xp[:-1], 1e-300, None)  # so that a knot may be repeated
    share = clip((x - xp[:-1][piece]) / widths[piece] + (x >= xp[-1]), 0, 1)  # even if the last piece has no width
    return fp[:-1][piece] + share * (fp[1:] - fp[:-1])[piece]


def unique(x: Any) -> Tensor:
    """The distinct values of data, in order."""
    return astype(of_data("unique", np.unique, x), as_tensor(x).dtype)


def nonzero(x: Any) -> tuple[Tensor, ...]:
    """For each axis, the indices at which data are not zero."""
    x = as_tensor(x)
    if x.unknown:
        raise Error(f"nonzero takes data, but {x} is random. Write ppl.math.switch(condition, a, b).")
    return tuple(Nonzero.make(axis, x) for axis in range(x.ndim))


TABLE: dict[str, Callable[..., Any]] = {
    "sort": sort,
    "argsort": argsort,
    "argmin": argmin,
    "argmax": lambda x, axis=None, keepdims=False: argmin(-1 * as_tensor(x), axis, keepdims),
    "searchsorted": searchsorted,
    "interp": interp,
    "unique": unique,
    "nonzero": nonzero,
}
