"""Each function gives the same on an expression as on plain numbers, and as NumPy or SciPy does."""

import numpy as np
import pytest
from scipy import linalg, special

from ppl import math
from ppl.language.tensor import Placeholder, value_of

X = np.array([[0.1, 0.5, 0.9], [0.7, 0.2, 0.4]])
SAME = {"invlogit": special.expit, "sigmoid": special.expit, "invprobit": special.ndtr, "switch": np.where}
SAME |= {"softplus": lambda x: np.logaddexp(x, 0), "softmax": lambda x: special.softmax(x, -1)}
SAME |= {"logsumexp": lambda x: special.logsumexp(x, keepdims=True), "erf": special.erf, "logit": special.logit}
ARGUMENTS = dict.fromkeys(["switch", "where"], lambda x: (x > 0.45, x, -1))
ARGUMENTS |= dict.fromkeys(["maximum", "minimum", "dot"], lambda x: (x, X[0]))
ARGUMENTS |= dict.fromkeys(["stack", "concatenate"], lambda x: ([x, X], 1))
SAME |= {name: getattr(np.linalg, name) for name in ["cholesky", "det", "inv", "solve"]}
SAME |= {"solve_triangular": linalg.solve_triangular}
ARGUMENTS |= dict.fromkeys(["cholesky", "det", "inv"], lambda x: (x @ x.T,))
ARGUMENTS |= dict.fromkeys(["solve", "solve_triangular"], lambda x: (x[:, :2], X))


@pytest.mark.parametrize("name", sorted({*math.__all__} - {"scan", "slogdet"}))  # those are in tests/routines
def test_a_function_matches_numpy_on_arrays_and_on_expressions(name):
    f, arguments, x = getattr(math, name), ARGUMENTS.get(name, lambda x: (x,)), Placeholder(X.shape)
    expected = (SAME.get(name) or getattr(np, name))(*arguments(X))
    assert isinstance(f(*arguments(X)), np.ndarray | float) and f(*arguments(x)).shape == np.shape(expected)
    np.testing.assert_allclose(f(*arguments(X)), expected, atol=1e-14)
    np.testing.assert_allclose(value_of(f(*arguments(x)), {x: X}), expected, atol=1e-14)


@pytest.mark.parametrize(
    "f",
    [
        np.exp, np.log1p, np.sqrt, np.square, np.reciprocal, np.fabs, np.log2, np.log10, np.sinh, np.cosh, np.sign,
        np.arcsin, np.arccos, np.arctan, np.arcsinh, np.arctanh, special.gammaln, special.erfc, special.ndtr,
        special.expit, lambda x: np.clip(x, 0.3, 0.6), lambda x: np.power(x, 3), lambda x: np.logaddexp(x, 1),
    ],
)  # fmt: skip
def test_numpy_and_scipy_functions_take_expressions(f):
    x = Placeholder(X.shape)
    np.testing.assert_allclose(value_of(f(x), {x: X}), f(X))


def test_large_arguments_do_not_overflow():
    assert math.softplus(1000) == 1000 and math.sigmoid([-1000, 1000]).tolist() == [0, 1]
    np.testing.assert_allclose(math.softmax([1000, 1000]), 0.5)
    assert math.logsumexp([-1000, -1000], keepdims=False) == pytest.approx(np.log(2) - 1000)
