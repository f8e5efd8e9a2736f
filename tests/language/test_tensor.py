"""Expressions mean what they mean in NumPy."""

import numpy as np
import pytest

from ppl.errors import Error
from ppl.language.linear_algebra import cholesky
from ppl.language.substitution import substitute
from ppl.language.tensor import MOST_DEPTH, Placeholder, value_of

A = np.arange(1.0, 7).reshape(2, 3) / 2
V = np.array([0.5, -1.0, 2.0])


@pytest.mark.parametrize(
    "f",
    [
        lambda a: (1 - a) * V / (a + 2) ** 2, lambda a: V - 2**a, lambda a: -abs(a - 2), lambda a: a // 0.7 + a % 0.7,
        lambda a: (a > 1) & (a != 2) | (a == 0.5), lambda a: ~(a <= V) ^ (V < 1),
        lambda a: a @ V, lambda a: V @ a.T, lambda a: a.T @ a, lambda a: a.dot(V), lambda a: a[0] @ a[1],
        lambda a: a.sum(), lambda a: a.sum(-1, keepdims=True), lambda a: a.mean(0), lambda a: a.cumsum(1),
        lambda a: a.cumsum(), lambda a: a.reshape(3, -1), lambda a: a.transpose(1, 0).ravel(),
        lambda a: a[::-1, None, 1:], lambda a: a[[1, 0, 1], [2, 2, -1]], lambda a: a[..., V > 0], lambda a: a[-1],
        lambda a: sum(a), lambda a: np.sum(a, axis=0), lambda a: np.stack([a, a], 1), lambda a: np.where(a > 1, a, V),
    ],
)  # fmt: skip
def test_operators_match_numpy(f):
    a = Placeholder(A.shape)
    assert f(a).shape == np.shape(f(A))
    np.testing.assert_allclose(value_of(f(a), {a: A}), f(A))


def test_a_long_chain_meets_no_recursion_limit():
    total = start = Placeholder(())
    for _ in range(3000):
        total = total + 1
    other = Placeholder(())
    assert value_of(substitute([total], {start: other})[0], {other: np.float64(1)}) == 3001


def test_depth_and_size_have_limits():
    total = Placeholder(())
    with pytest.raises(Error, match="operations deep"):
        for _ in range(MOST_DEPTH):
            total = -total
    with pytest.raises(Error, match="elements"):
        Placeholder((100_000, 1)) + Placeholder((100_000,))


def test_one_matrix_without_a_factor_does_not_spoil_its_batch():
    factors = value_of(cholesky([4 * np.eye(2), -np.eye(2)]))
    assert (factors[0] == 2 * np.eye(2)).all() and np.isnan(factors[1]).all()
