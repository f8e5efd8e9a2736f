"""The points at which a process is taken, and the differences between them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import ppl

# In units of the last place of the largest input. A point of an even grid is off by about one, and two differences
# take four points.
ROUNDINGS = 4
MOST_ELEMENTS = 200_000_000  # the language's limit, which it would apply only once NumPy had made the array


class KnownArray(np.ndarray):
    """An array that answers to `.eval()`, as the covariance of plain numbers does in PyMC."""

    def eval(self) -> np.ndarray:
        return np.array(self)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else array.view(KnownArray)


def with_eval(value: Any) -> Any:
    return value.view(KnownArray) if isinstance(value, np.ndarray) else value


def is_expression(value: Any) -> bool:
    return hasattr(value, "unknown")


def is_random(*values: Any) -> bool:
    return any(is_expression(value) and value.unknown for value in values)


def array_of(value: Any) -> Any:
    """An expression as it is, and anything else, such as a list of numbers or of variables, as one array."""
    return value if is_expression(value) else ppl.math.stack([value])[0]


def points(X: Any, name: str = "X") -> Any:
    X = array_of(X)
    if X.ndim != 2 or not X.size:
        raise ppl.Error(
            f"{name} has shape {X.shape}, but it needs a row for each point and a column for each input. "
            f"For one input, write {name}[:, None]."
        )
    if is_random(X):
        return X
    return ppl.checked(X, abs(X) < np.inf, f"{name} holds NaN or infinity. Drop those rows.")


def same_points(Xs: Any, X: Any, complaint: str) -> Any:
    """Xs, where it can only be used if it is X again."""
    if Xs.shape != X.shape:
        raise ppl.Error(complaint)
    return Xs if Xs is X else ppl.checked(Xs, Xs == X, complaint)


def require_few_elements(shape: tuple[int, ...], what: str, remedy: str) -> None:
    if math.prod(shape) > MOST_ELEMENTS:
        raise ppl.Error(f"{what} would have shape {shape}, past the limit of {MOST_ELEMENTS:,} elements. {remedy}")


def filled(value: Any, *lengths_of: Any) -> Any:
    """`value`, broadcast over an axis for the rows of each array."""
    ones = [_of_length(_ones, X) for X in lengths_of]
    return value * (ones[0] if len(ones) == 1 else ones[0][:, None] * ones[1])


def identity(X: Any) -> Any:
    """With a row for each point."""
    return _of_length(_identity, X)


def _of_length(function: Any, X: Any) -> Any:
    """A function that reads only the length of X, which follows new data."""
    return function(X) if is_random(X) else ppl.precompute(function, X)


def _ones(X: Any) -> np.ndarray:
    return np.ones(X.shape[0])


def _identity(X: Any) -> np.ndarray:
    return np.eye(X.shape[0])


def separations(X: Any, Xs: Any) -> Any:
    """How far each row of X is from each row of Xs, in each column."""
    require_few_elements((X.shape[0], *Xs.shape), "The separations of the points", "Use fewer points, or HSGP.")
    if is_random(X, Xs):
        return abs(X[:, None, :] - Xs[None, :, :])
    return ppl.precompute(_equalised_separations, X, Xs)


def _equalised_separations(X: np.ndarray, Xs: np.ndarray) -> np.ndarray:
    """Those that differ only by the rounding of the inputs are made equal.

    Months as `np.arange(n) / 12` then have n distinct separations, and the kernel is computed once for each.
    """
    found = np.abs(X[:, None, :] - Xs[None, :, :])
    for column, largest in enumerate(np.abs(np.vstack([X, Xs])).max(axis=0)):
        found[..., column] = _equalised(found[..., column], ROUNDINGS * np.spacing(largest))
    return found


def _equalised(values: np.ndarray, tolerance: float) -> np.ndarray:
    """Each cluster of values is replaced by its least, unless any cluster is wider than the tolerance."""
    distinct = np.unique(values)
    starts = np.diff(distinct, prepend=-np.inf) > tolerance
    least = distinct[starts][starts.cumsum() - 1]
    return least[np.searchsorted(distinct, values)] if (distinct - least <= tolerance).all() else values
