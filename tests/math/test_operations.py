"""Each operation gives what NumPy or SciPy does: on plain numbers, on expressions, in native code and on new data."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from gradients import assert_computes
from scipy import linalg, special

import ppl
from ppl import math
from ppl.language.tensor import Placeholder, value_of

X = np.array([[0.1, 0.5, 0.9], [0.7, 0.2, 0.4]])
SAME = {
    "invlogit": special.expit, "sigmoid": special.expit, "invprobit": special.ndtr, "probit": special.ndtri,
    "switch": np.where, "softplus": lambda x: np.logaddexp(x, 0), "log1mexp": lambda x: np.log(-np.expm1(x)),
    "logdiffexp": lambda a, b: np.log(np.exp(a) - np.exp(b)), "logsumexp": special.logsumexp,
    "var": lambda x, axis, ddof: x.var(axis, ddof=ddof), "std": lambda x, axis, ddof: x.std(axis, ddof=ddof),
    "astype": lambda x, dtype: x.astype(dtype), "norm": np.linalg.norm, "trace": np.trace, "eigh": np.linalg.eigh,
}  # fmt: skip
CALLS = {
    "switch where": lambda x: (x > 0.45, x, -1),
    "maximum minimum dot matmul arctan2 logaddexp betaln gammainc gammaincc outer kron": lambda x: (x, X[0]),
    "block_diag broadcast_arrays": lambda x: (x, x[0]),
    "logical_and logical_or": lambda x: (x > 0.3, x[0] - 0.5),
    "logical_not all any nonzero": lambda x: (x > 0.3,),
    "stack concatenate": lambda x: ([x, X], 1),
    "hstack vstack column_stack": lambda x: ([x[0], X[1]],),
    "cholesky det inv slogdet eigh": lambda x: (x @ x.T,),
    "solve solve_triangular": lambda x: (x[:, :2], X),
    "cho_solve": lambda x: ((x[:, :2], True), X),
    "arccosh": lambda x: (x + 1,),
    "log1mexp": lambda x: (-x,),
    "logdiffexp": lambda x: (x + 1, x[0]),
    "gamma gammaln digamma i0 i1 ceil floor trunc round sign": lambda x: (5 * x - 2.25,),
    "polygamma": lambda x: (2, x),
    "iv kv": lambda x: (1.5, x),
    "betainc": lambda x: (2, 3, x),
    "clip": lambda x: (x, 0.3, 0.6),
    "astype": lambda x: (5 * x - 2.25, int),
    "sum mean max min prod cumsum cumprod softmax log_softmax argmax argmin sort argsort flip": lambda x: (x, 0),
    "expand_dims roll tile repeat diag diagonal trace tril triu diff": lambda x: (x, 1),
    "var std": lambda x: (x, 1, 1),
    "norm": lambda x: (x, 3, 1),
    "logsumexp": lambda x: (x.T[:, :1], 0),
    "reshape": lambda x: (x, (3, 2)),
    "broadcast_to": lambda x: (x, (2, 2, 3)),
    "moveaxis swapaxes": lambda x: (x[None], 0, 2),
    "squeeze": lambda x: (x[:, None],),
    "take": lambda x: (x, [2, 0], 1),
    "take_along_axis": lambda x: (x, np.array([[2], [0]]), 1),
    "searchsorted": lambda x: (X[0], x),
    "interp": lambda x: (1.3 * x - 0.1, X[0], x[1]),
    "full_like": lambda x: (x, 2.5),
    "full": lambda x: ((2, 3), x[0]),
    "linspace": lambda x: (x[0], 2, 4),
    "zeros ones eye arange": lambda x: (3,),
}
ARGUMENTS = {name: call for names, call in CALLS.items() for name in names.split()}
OF_DATA = {"eigh", "nonzero", "unique"}


def reference(name):
    found = (getattr(module, name, None) for module in (np, special, np.linalg, linalg))
    return SAME.get(name) or next(filter(None, found))


def parts(result):
    return list(result) if isinstance(result, tuple) else [result]


@pytest.mark.parametrize("name", sorted({*math.OPERATIONS} - {"scan"}))  # which is in tests/routines
def test_a_function_matches_numpy_on_arrays_on_data_and_on_expressions(name):
    function, arguments, x = getattr(math, name), ARGUMENTS.get(name, lambda x: (x,)), Placeholder(X.shape)
    expected = parts(reference(name)(*arguments(X)))
    if name == "logsumexp":
        expected = [expected[0][None]]
    with ppl.Model():
        data = ppl.Data("x", X)
        on_data = parts(math.OPERATIONS[name](*arguments(data)))
    for right, plain, lazy in zip(expected, parts(function(*arguments(X))), on_data, strict=True):
        assert isinstance(plain, np.ndarray | np.generic) and plain.shape == lazy.shape == np.shape(right)
        assert plain.dtype.kind == np.asarray(right).dtype.kind or name in ("ceil", "floor", "trunc", "round", "sign")
        np.testing.assert_allclose(plain, right, atol=1e-14)
        np.testing.assert_allclose(value_of(pickle.loads(pickle.dumps(lazy))), right, atol=1e-14)
    if name in OF_DATA:
        with pytest.raises(ppl.Error, match=f"{name} takes data"):
            function(*arguments(x))
        return
    for right, found in zip(expected, parts(math.OPERATIONS[name](*arguments(x)))):
        np.testing.assert_allclose(value_of(found, {x: X}), right, atol=1e-14)


def updated(x, key, value, adds=False):
    if not isinstance(x, np.ndarray):
        return x[key].inc(value) if adds else x[key].set(value)
    x = x.copy()
    np.add.at(x, key, value) if adds else x.__setitem__(key, value)
    return x


NATIVE = {
    "extremes": lambda x: np.hstack([x.max(), x.min(1), x.max(0), x.argmax(1), x.argmin()]),
    "order": lambda x: np.hstack([np.sort(x[0]), x[1].argsort(), x[1][x[0].argmax()]]),
    "products": lambda x: np.hstack([x.prod(0), x.prod(1), np.exp(x).prod(), x[0].cumprod(), x.cumprod(0)[1]]),
    "spread": lambda x: np.hstack([x.std(1), x.var(), np.linalg.norm(x, axis=0)]),
    "rounding": lambda x: np.round(3 * x) + np.ceil(x) * np.trunc(4 * x) + x.round(1),
    "special": lambda x: special.psi(1 + x[0] ** 2) + special.i1(x[1]) + special.kv(0.5, 1 + x[0] ** 2),
    "angles": lambda x: np.arctan2(x[0], x[1]) + np.arccosh(2 + x[0] ** 2) + special.gamma(2 + np.tanh(x[1])),
    "matrices": lambda x: np.kron(np.diag(x[0, :2]), np.tril(x[:, :3])),
    "line": lambda x: np.interp(x[0], np.array([-1, -0.2, 0.1, 0.9]), x[1, :4]),
    "set": lambda x: updated(x, (1, [0, 3]), x[0, :2] ** 2),
    "inc": lambda x: updated(x[0], [0, 3, 0], x[1, :3], adds=True),
    "set where it is largest": lambda x: updated(x[0, :4], x[1, :4].argmax(), x[1, 5]),
}


@pytest.mark.parametrize("name", NATIVE)
def test_native_code_and_its_gradient_match_numpy(name):
    assert_computes(NATIVE[name], NATIVE[name], (2, 14))


FOLLOWING = [
    lambda m, x, k: m.zeros(x.shape[0]) + m.arange(x.shape[0]),
    lambda m, x, k: m.ones_like(x).sum() + m.eye(x.shape[0]) + m.tril(m.outer(x, x)) + m.diag(x),
    lambda m, x, k: m.sort(x) + m.argsort(x) + m.argmax(x) + m.std(x, ddof=1) + m.prod(x) + m.cumprod(x),
    lambda m, x, k: m.repeat(x, k),
    lambda m, x, k: m.unique(k),
    lambda m, x, k: m.tile(m.linspace(0, 1, x.shape[0]), 2),
    lambda m, x, k: updated(x, k, 2.0, adds=True) + updated(x, x > 0, 5.0),
]


@pytest.mark.parametrize("expression", FOLLOWING)
def test_an_operation_follows_new_values_and_new_lengths_of_data(expression):
    rng = np.random.default_rng(0)
    with ppl.Model() as model:
        x, k = ppl.Data("x", [0.5, -1.0, 2.0]), ppl.Data("k", [0, 2, 2])
        ppl.Deterministic("found", ppl.Normal("a") * expression(math, x, k))
    for length in (3, 3, 15):
        new = {"x": rng.normal(size=length), "k": rng.integers(0, 3, length)}
        ppl.set_data(new, model)
        result = ppl.infer(model, draws=2, chains=1, seed=0, check=False)
        np.testing.assert_allclose(result["found"][0, 0], result["a"][0, 0] * expression(np, *new.values()))


def test_the_methods_that_numpy_lacks_mean_what_they_do_in_pytensor():
    x = math.as_tensor(X)
    assert value_of(x.dimshuffle(1, "x", 0)).tolist() == X.T[:, None].tolist()
    assert x[:1].dimshuffle([1]).shape == (3,) and x.mT.shape == (3, 2)
    assert value_of(x.fill(2)).tolist() == [[2] * 3] * 2
    assert value_of(x.norm(1)) == pytest.approx(X.sum())
    assert value_of(x.exp().log().copy()) == pytest.approx(X)


def test_halves_round_to_the_even_neighbour():
    halves = np.array([-2.5, -1.5, -0.5, 0.49999999999999994, 0.5, 1.5, 2.5])
    assert math.round(halves).tolist() == np.round(halves).tolist()


def test_a_column_may_stand_on_either_side_of_an_operator_or_is_told_what_to_write():
    x = Placeholder(())
    for expression in [x - pd.Series(X[0]), x - np.ma.array(X[0]), x - pl.Series(X[0]), -(pd.Series(X[0]) - x)]:
        np.testing.assert_allclose(value_of(expression, {x: np.array(2.0)}), 2 - X[0])
    with pytest.raises(ppl.Error, match=r"Wrap in ppl\.Data .* a masked array"):
        np.ma.array(X[0]) - x
    with pytest.raises(TypeError), pytest.warns(UserWarning, match="to_numpy"):
        pl.Series(X[0]) - x


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: math.zeros(x[0, 0]), "would decide the shape"),
        (lambda x: math.max(x, 2), "axis"),
        (lambda x: math.max(x[:0]), "empty"),
        (lambda x: math.arange(1e30), "past the limit"),
        (lambda x: math.norm(x, 2), "ord=2"),
        (lambda x: x.set(1), "not a part of an array"),
        (lambda x: math.polygamma(0.5, x), "whole number"),
    ],
)
def test_a_call_that_has_no_meaning_is_refused(call, words):
    with pytest.raises(ppl.Error, match=words):
        call(Placeholder(X.shape))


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


def test_a_missing_value_may_be_replaced_or_never_chosen():
    gappy = np.array([np.nan, 1.0])
    with ppl.Model():
        guess = ppl.Normal("guess")
        for k, filled in enumerate([math.as_tensor(gappy)[0].set(guess), math.switch(np.isnan(gappy), guess, gappy)]):
            assert ppl.Deterministic(f"filled {k}", filled).eval({"guess": 3}).tolist() == [3, 1]


def test_interpolation_at_a_repeated_knot_is_numpys():
    x, knots, heights = np.array([-1.0, 0, 0.5, 1, 2, 3]), [0.0, 0, 1, 1, 2, 2], [1.0, 2, 3, 5, 6, 9]
    assert np.array_equal(ppl.math.interp(x, knots, heights), np.interp(x, knots, heights))
