"""The functions of `ppl.math` in NumPy and SciPy, for many nodes of a rule at once.

A random number has the shape (nodes, 1), a random vector (nodes, n) and a random matrix (nodes, n, n). Constants may
lack the first axis. A function that is not listed here is NumPy's or SciPy's of the same name.
"""

from functools import partial

import numpy as np
from calls import OPERATORS
from scipy import special

# Linear maps from a vector to another of its length, each written once for `m`, which is NumPy or `ppl.math`.
REARRANGEMENTS = {
    "flipped": lambda m, v, n: m.flip(v),
    "rolled": lambda m, v, n: m.roll(v, 1),
    "tiled": lambda m, v, n: m.tile(v, 2)[1 : n + 1],
    "repeated": lambda m, v, n: m.repeat(v, 2)[:n],
    "differenced": lambda m, v, n: m.diff(m.concatenate([m.zeros(1), v])),
    "taken": lambda m, v, n: m.take(v, m.arange(n) // 2),
    "folded": lambda m, v, n: m.ravel(m.transpose(m.reshape(m.hstack([v, 2 * v]), (2, n))))[-n:],
    "stacked": lambda m, v, n: m.swapaxes(m.vstack([v, m.ones_like(v)]), 0, 1) @ np.array([0.5, 0.3]),
    "columned": lambda m, v, n: m.moveaxis(m.column_stack([v, m.full_like(1.0 * v, 0.5)]), 0, 1).mean(axis=0),
    "lower": lambda m, v, n: m.tril(m.broadcast_to(v, (n, n))).sum(axis=1),
    "upper": lambda m, v, n: m.matrix_transpose(m.triu(m.outer(m.linspace(0.5, 1, n), v))) @ m.ones(n),
    "kroneckered": lambda m, v, n: m.kron(m.atleast_2d(v), m.full((1, 2), 0.5))[0, 1 : n + 1],
    "squeezed": lambda m, v, n: m.squeeze(m.expand_dims(m.atleast_1d(v), 0) @ (m.eye(n) + 0.25)),
    "diagonalised": lambda m, v, n: m.diagonal(m.diag(v) + m.zeros_like(v)) - 0.25 * m.trace(m.diag(v)),
    "broadcast": lambda m, v, n: m.broadcast_arrays(v[0], v)[0] - 0.5 * v,
}


def rearranged(v, way):
    """A linear map is known by what it does to the origin and to each axis."""
    n = np.shape(v)[-1]
    origin, *axes = (REARRANGEMENTS[way](np, point, n) for point in np.vstack([np.zeros(n), np.eye(n)]))
    return origin + v @ (np.array(axes) - origin)


def pick(array, index):
    return np.take_along_axis(np.atleast_2d(array), np.nan_to_num(np.atleast_2d(index)).astype(int), axis=1)


def times_vector(matrix, vector):
    return vector @ matrix.T if matrix.ndim == 2 else (matrix @ vector[..., None])[..., 0]


def where_definite(function, matrix):
    """The function of each matrix that has a Cholesky factor, and NaN for the rest."""
    finite = np.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
    matrix = np.where(finite, matrix, 0)
    diagonal = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
    correlation = matrix / outer(diagonal, diagonal)
    definite = (np.linalg.det(correlation) > 1e-13)[..., None, None]  # enough, since none is indefinite but by rounding
    return np.where(definite, function(np.where(definite, matrix, np.eye(matrix.shape[-1]))), np.nan)


cholesky = partial(where_definite, np.linalg.cholesky)
inverse = partial(where_definite, np.linalg.inv)


def solve_lower(lower, vector):
    solved = []
    for k in range(lower.shape[-1]):
        known = sum(lower[..., k, j] * x for j, x in enumerate(solved))
        solved.append((vector[..., k] - known) / lower[..., k, k])
    return np.stack(solved, axis=-1)


def outer(a, b):
    return a[..., :, None] * b[..., None, :]


def diag(v):
    return v[..., None] * np.eye(v.shape[-1])


def transposed(matrix):
    return np.swapaxes(matrix, -1, -2)


def stack(xs):
    return np.hstack(np.broadcast_arrays(*map(np.atleast_2d, xs)))


def scan(step, carry, inputs):
    return stack([carry := step(carry, row[:, None]) for row in np.atleast_2d(inputs).T])


def reduction(function):
    """A number keeps its axis here, whatever it does in ppl."""
    return lambda x, keepdims=False: function(np.atleast_2d(x), axis=-1, keepdims=True)


REDUCTIONS = [np.sum, np.mean, np.var, np.std, np.prod, np.max, np.min, np.any, np.all, np.argmax, np.argmin]
REDUCTIONS += [np.linalg.norm, special.logsumexp]
ALONG_A_VECTOR = [np.cumsum, np.cumprod, np.sort, np.argsort, special.softmax, special.log_softmax]
OPERATIONS = {
    **OPERATORS,
    **{f"math.{function.__name__}": reduction(function) for function in REDUCTIONS},
    **{f"math.{function.__name__}": partial(function, axis=-1) for function in ALONG_A_VECTOR},
    "**": lambda x, power: np.power(x, float(power)),
    "[]": pick,
    "@": times_vector,
    "times": lambda number, matrix: np.asarray(number)[..., None] * matrix,
    "rearranged": rearranged,
    "math.sigmoid": special.expit,
    "math.invlogit": special.expit,
    "math.invprobit": special.ndtr,
    "math.probit": special.ndtri,
    "math.softplus": lambda x: np.logaddexp(0, x),
    "math.log1mexp": lambda x: np.log(-np.expm1(x)),
    "math.logdiffexp": lambda a, b: a + np.log(-np.expm1(b - a)),
    "math.reciprocal": lambda x: 1 / np.asarray(x, float),
    "math.i0": special.i0,
    "math.switch": np.where,
    "math.astype": lambda x, dtype: np.trunc(1.0 * x),
    "math.stack": stack,
    "math.take_along_axis": lambda x, index, axis: pick(x, index),
    "math.scan": scan,
    "math.dot": lambda a, b: np.sum(np.atleast_2d(a * b), axis=-1, keepdims=True),
    "math.outer": outer,
    "math.diag": diag,
    "math.matrix_transpose": transposed,
    "math.trace": lambda matrix: np.trace(matrix, axis1=-2, axis2=-1).reshape(-1, 1),
    "math.det": lambda matrix: np.linalg.det(matrix).reshape(-1, 1),
    "math.slogdet": lambda matrix: stack([part.reshape(-1, 1) for part in np.linalg.slogdet(matrix)]),
    "math.cholesky": cholesky,
    "math.inv": inverse,
    "math.solve": lambda matrix, vector: times_vector(inverse(matrix), vector),
    "math.solve_triangular": lambda matrix, vector, lower: solve_lower(matrix, vector),
    "math.cho_solve": lambda factor, vector: times_vector(inverse(factor[0] @ transposed(factor[0])), vector),
}


def operation(name):
    plain = name.removeprefix("math.")
    return OPERATIONS.get(name) or getattr(np, plain, None) or getattr(special, plain)
