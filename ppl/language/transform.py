"""The protocol of transforms: maps from the whole line onto a support."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.language.tensor import Shape, Tensor, as_tensor, value_of


class Transform:
    """A smooth one-to-one map from unconstrained numbers u onto a set of values x.

    Write each method with `ppl.math` or NumPy's functions, on the last axes: it is given expressions, and any axes
    before those of one value run over many values.
    """

    event_ndim = 1  # the trailing axes that make up one value
    lower, upper = -math.inf, math.inf  # of every element of x

    def constrain(self, u: Any) -> Any:
        raise NotImplementedError

    def unconstrain(self, x: Any) -> Any:
        raise NotImplementedError

    def log_jacobian(self, u: Any) -> Any:
        """Terms of any shape that add up to log |det dx/du|, taken over the elements of x that are free."""
        raise NotImplementedError

    def contains(self, x: Any) -> Any:
        """Conditions of any shape, after the leading axes, that all hold just where x is in the set."""
        raise NotImplementedError

    def free_shape(self, shape: Shape) -> Shape:
        """The shape of u for an x of this shape. It is smaller where some elements follow from the others."""
        return shape

    def within(self, lower: float, upper: float) -> Transform | None:
        """A transform onto the part of the set whose elements lie between two bounds, if there is one."""
        return self if lower <= self.lower and self.upper <= upper else None

    def between(self, lower: Tensor | None, upper: Tensor | None) -> Transform | None:
        """As `within`, for bounds that are expressions, each of which is one number for a whole value."""
        return None

    def __str__(self) -> str:
        return type(self).__name__


def require_complete(transform: Transform) -> None:
    for method in ("constrain", "unconstrain", "log_jacobian", "contains"):
        if getattr(type(transform), method) is getattr(Transform, method):
            raise Error(f"The transform {transform} has no method {method}. Give it one.")


def constrained(transform: Transform, u: np.ndarray) -> np.ndarray:
    """`constrain`, for numbers."""
    with np.errstate(all="ignore"):
        return value_of(as_tensor(transform.constrain(as_tensor(u))))


def is_member(transform: Transform, values: np.ndarray) -> np.ndarray:
    """For numbers: whether each of the arrays along the first axis lies wholly in the set."""
    with np.errstate(all="ignore"):
        holds = value_of(as_tensor(transform.contains(as_tensor(values))))
    return (holds != 0).reshape(len(values), -1).all(axis=1)
