"""Index arithmetic for lowering: which elements of its arguments each element of an array expression uses."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ppl.ir.nodes import compact
from ppl.language import tensor as t
from ppl.language.tensor import Shape, Tensor

FIRST = np.zeros(1, np.int64)


class Steps(NamedTuple):
    """Inside a `Repeat`, the step that each row belongs to."""

    repeat: t.Repeat
    at: np.ndarray


@lru_cache(maxsize=64)
def _small_numbering(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def numbering(shape: Shape) -> np.ndarray:
    return _small_numbering(shape) if math.prod(shape) < 100_000 else np.arange(math.prod(shape)).reshape(shape)


def pluck(array: Any, index: np.ndarray) -> np.ndarray:
    array = np.asarray(array)
    return array.flat[index] if 16 * len(index) < array.size else array.ravel()[index]


def spread(shape: Shape, to: Shape, index: np.ndarray) -> np.ndarray:
    """Indices into a broadcast array, as indices into the array itself."""
    if shape == to:
        return index
    return FIRST if math.prod(shape) == 1 else compact(pluck(np.broadcast_to(numbering(shape), to), index))


def row_count(index: np.ndarray, steps: Steps | None) -> int:
    return max(len(index), len(steps.at) if steps else 1)


def repeated(steps: Steps | None, k: int) -> Steps | None:
    return steps and Steps(steps.repeat, np.repeat(steps.at, k))


def within(steps: Steps | None, rows: np.ndarray) -> Steps | None:
    return steps and Steps(steps.repeat, steps.at[rows])


def reduced(node: t.Reduce) -> np.ndarray:
    """For each element of a reduction, the elements of its argument."""
    axes = node.axes(node.args[0].ndim)
    return np.moveaxis(numbering(node.args[0].shape), axes, range(-len(axes), 0)).reshape(node.size, -1)


def paired(node: t.MatMul) -> list[np.ndarray]:
    a, b = (numbering(arg.shape) for arg in node.args)
    a, b = np.atleast_2d(a)[..., :, None, :], np.swapaxes(b if b.ndim > 1 else b[:, None], -1, -2)[..., None, :, :]
    return [side.reshape(node.size, -1) for side in np.broadcast_arrays(a, b)]


def pieces(node: t.Concatenate, index: np.ndarray) -> list[tuple[Tensor, np.ndarray, np.ndarray]]:
    """Each argument that some rows fall in, with their indices in it, and those rows."""
    starts = np.cumsum([0, *(arg.size for arg in node.args)])
    flat = pluck(node.compute(*(numbering(arg.shape) + start for arg, start in zip(node.args, starts))), index)
    piece = np.searchsorted(starts, flat, side="right") - 1
    order = np.argsort(piece, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(piece[order])) + 1)
    return [(node.args[piece[at[0]]], flat[at] - starts[piece[at[0]]], at) for at in groups]


def moved(node: t.Rearrange | t.Index, index: np.ndarray) -> np.ndarray:
    """Indices into a rearranged array, as indices into the array itself."""
    return pluck(node.compute(numbering(node.args[0].shape)), index)
