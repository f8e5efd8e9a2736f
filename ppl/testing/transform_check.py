"""Hold a transform to its own `constrain`: its inverse, its Jacobian, its set and its bounds."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.inference.settings import whole
from ppl.language.tensor import Shape, as_tensor, value_of
from ppl.language.transform import Transform, constrained, is_member

POINTS = 20
OUTSIDERS = 2000  # arbitrary values, of which `contains` may admit only those that `constrain` can reach
STEP = 1e-5  # of a central difference, whose error is then about 1e-10
TOLERANCE = 1e-6


def check_transform(transform: Transform, shape: int | Shape = (), *, seed: int = 0) -> None:
    """Test a transform on values of this shape.

    Where some elements follow from the others, the Jacobian is that of the earliest ones that are free.
    """
    shape = tuple(np.atleast_1d(shape).astype(int).tolist())
    if not isinstance(transform, Transform) or len(shape) < transform.event_ndim:
        raise Error("check_transform takes an instance of ppl.Transform, and then the shape of a value.")
    rng = np.random.default_rng(whole("seed", seed, 0))
    try:
        _check_from_the_line(transform, rng.normal(size=(POINTS, *transform.free_shape(shape))), shape)
        _check_from_the_set(transform, rng.normal(size=(OUTSIDERS, *shape)) * rng.uniform(size=(OUTSIDERS, *shape)))
    except Exception as error:
        fault = error if isinstance(error, AssertionError | Error) else f"it raised {error!r}"
        raise AssertionError(f"The transform {transform} fails at shape {shape}: {fault}") from error


def _check_from_the_line(transform: Transform, u: np.ndarray, shape: Shape) -> None:
    x = constrained(transform, u)
    if x.shape[1:] != shape:
        raise AssertionError(f"constrain gives shape {x.shape[1:]} from {u.shape[1:]}.")
    if not is_member(transform, x).all():
        raise AssertionError("contains is false of a value that constrain gives.")
    if not transform.lower <= x.min() <= x.max() <= transform.upper:
        raise AssertionError(f"constrain gives values from {x.min():.4g} to {x.max():.4g}, past its lower or upper.")
    if not np.allclose(_of_numbers(transform.unconstrain, x), u, atol=TOLERANCE):
        raise AssertionError("unconstrain does not undo constrain.")
    separately = sum(_of_numbers(transform.log_jacobian, one).sum() for one in u)
    if not math.isclose(_of_numbers(transform.log_jacobian, u).sum(), separately, abs_tol=TOLERANCE * u.size):
        raise AssertionError("log_jacobian of many values is not the sum of their own. Work on the last axes only.")
    for one in u:
        stated, found = _of_numbers(transform.log_jacobian, one).sum(), _log_determinant(transform, one)
        if not math.isclose(stated, found, abs_tol=TOLERANCE * one.size):
            raise AssertionError(f"log_jacobian is {stated:.6g}, where differences of constrain give {found:.6g}.")


def _check_from_the_set(transform: Transform, x: np.ndarray) -> None:
    if transform.free_shape(x.shape[1:]) != x.shape[1:]:
        return  # no arbitrary value lies in a set of fewer dimensions
    x = x[is_member(transform, x)]
    if len(x) and not np.allclose(constrained(transform, _of_numbers(transform.unconstrain, x)), x, atol=TOLERANCE):
        raise AssertionError("contains is true of a value that constrain cannot reach.")


def _of_numbers(method: Any, argument: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return value_of(as_tensor(method(as_tensor(argument))))


def _log_determinant(transform: Transform, u: np.ndarray) -> float:
    steps = STEP * np.eye(u.size).reshape(-1, *u.shape)
    slopes = (constrained(transform, u + steps) - constrained(transform, u - steps)).reshape(u.size, -1).T / (2 * STEP)
    free = np.empty((0, u.size))
    for row in slopes:
        more = np.vstack([free, row])
        if len(free) < u.size and np.linalg.matrix_rank(more, tol=STEP * TOLERANCE**0.5) == len(more):
            free = more
    return float(np.linalg.slogdet(free)[1]) if len(free) == u.size else -math.inf
