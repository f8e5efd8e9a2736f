import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Abs, S, cos, exp, log, sqrt

from ppl.algebra import functions as fn
from ppl.algebra.concavity import is_concave
from ppl.algebra.evaluation import evaluate
from ppl.algebra.intervals import POSITIVE, UNIT, Bounded

x, r, a, y = Bounded("x"), Bounded("r"), Bounded("a", POSITIVE), Bounded("y", UNIT)
s = Bounded("s", POSITIVE)

CONCAVE = [
    (r * x + a, x),
    (-((r * x - y) ** 2) / (2 * a**2), x),
    (y * (r * x + a) - fn.Softplus(r * x + a), x),
    (a * r * x - exp(r * x), x),
    (-Abs(x - r) / a, x),
    (fn.Where(fn.Less(r, 0), fn.LogNdtr(r * x), fn.LogNdtr(-r * x)), x),
    (y * log(fn.Sigmoid(r * x)) + (1 - y) * log(1 - fn.Sigmoid(r * x)), x),
    (-a * log(1 + exp(x)), x),
    (r * s - a * fn.LogGamma(s), s),
    (fn.LogRising(s, a), s),
    (a * log(s) + sqrt(s) - s ** (1 + a) - 1 / s, s),
    (a * log(y) + fn.Log1p(-y), y),
    (-s * log(s), s),
    (cos(x) - x**2 - Abs(x), x),
    (-s + fn.Require(fn.Less(0, s)), s),
]
NOT_CONCAVE = [
    (r * x**2, x),
    ((a - 1) * log(s), s),
    (-(s**a), s),
    (-fn.Log1p(x**2), x),
    (-((x**2 - 4) ** 2), x),
    (Abs(x) - x**2, x),
    (fn.Maximum(x, 0) - x**2, x),
    (fn.Less(x, 0) - x**2, x),
    (fn.Floor(x) - x**2, x),
    (fn.Where(fn.Less(x, r), -(x**2), -1 - x**2), x),
    (fn.Require(fn.Less(1, x**2)) - x**2, x),
    (log(x**2), x),
    (-(x**-2), x),
    (-(x**3), x),
    (sqrt(Abs(x)), x),
    (-((x**2 - 1) ** 1.5), x),
    (-fn.LogGamma(x**2), x),
    (fn.LogAddExp(-(x**2), -((x - 9) ** 2)), x),
]


@pytest.mark.parametrize(("expr", "variable"), CONCAVE, ids=str)
def test_common_terms_are_proved_concave(expr, variable):
    assert is_concave(expr, variable)


@pytest.mark.parametrize(("expr", "variable"), NOT_CONCAVE, ids=str)
def test_kinks_jumps_poles_and_unknown_signs_are_not_missed(expr, variable):
    assert not is_concave(expr, variable)


UNARY = [exp, log, sqrt, Abs, cos, fn.Softplus, fn.Log1p, fn.LogGamma, fn.Sigmoid, fn.LogNdtr, fn.Log1mExp]
UNARY += [lambda e, p=p: e**p for p in (2, 3, -1, -2, 1.5, -0.5, y)] + [lambda e: -e] * 4
BINARY = [lambda p, q: p + q, lambda p, q: p - q, lambda p, q: p * q, fn.Maximum, fn.Minimum, fn.LogAddExp]
FORMULAS = st.recursive(
    st.sampled_from([x, 1 - x, r * x, a * x + 1, a, r]),
    lambda inner: (
        st.builds(lambda f, e: f(e), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, p, q: f(p, q), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(FORMULAS)
def test_whatever_is_proved_concave_is_concave_on_a_grid(formula):
    grid = np.linspace(-3.01, 3.02, 200)
    for expr in (formula, -formula):
        if expr.has(S.ImaginaryUnit, S.ComplexInfinity) or not is_concave(expr, x):
            continue
        for slope in (-1.3, 0.6):
            values = evaluate(expr, {x: grid, r: slope, a: 0.8, y: 0.4}) + 0 * grid
            inside = np.flatnonzero(np.isfinite(values))
            assert (np.diff(inside) == 1).all()
            assert (np.diff(values[inside], 2) <= 1e-9 * (1 + np.abs(values[inside][1:-1]))).all()
