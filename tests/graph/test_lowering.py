import numpy as np
import pytest
import sympy
from hypothesis import HealthCheck, given, settings
from posteriors import assert_right, declared, fit, methods
from random_arrays import expressions
from scipy import stats

import ppl
from ppl.algebra.evaluation import evaluate
from ppl.algebra.intervals import symbol
from ppl.algebra.logarithms import tidy
from ppl.graph.terms import plate_of
from ppl.ir.nodes import Part, Stage
from ppl.ir.passes.optimise import optimised
from ppl.ir.reference import Point
from ppl.language.tensor import value_of

quick = settings(
    max_examples=60, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def assert_equals_numpy(expression, source, summed=False):
    rows, points = expression.points(3)
    expected = np.array([value_of(expression.tensor, point).ravel() for point in points])
    expected = expected.sum(axis=1, keepdims=True) if summed else expected
    for stage in (source, *optimised([source])):
        actual = np.broadcast_to(Point(rows, batch=(3,))[stage], expected.shape)
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)


@quick
@given(expressions)
def test_a_lowered_array_equals_numpy_before_and_after_it_is_optimised(expression):
    assert_equals_numpy(expression, expression.joint.lowering.array([expression.tensor]))


@quick
@given(expressions)
def test_the_summands_of_an_array_add_up_to_it_before_and_after_they_are_compressed(expression):
    summands = expression.joint.lowering.summands(expression.tensor, np.arange(expression.tensor.size))
    total = Stage.summing(1, [Part.of(plate_of(term, rows)) for term, rows, _ in summands])
    assert_equals_numpy(expression, total, summed=True)


def test_a_vast_whole_power_is_not_worked_out_digit_by_digit():
    def declare():
        x = ppl.Mixture("x", [0.5, 0.5], [ppl.Weibull.dist(1e8, 3), ppl.Gamma.dist(2, 1)])
        ppl.Normal("y", ppl.Normal("shift", 0, x), 1, observed=0.5)
        ppl.Potential("steep", (ppl.Uniform("u", 0, 3) / 3) ** 100_000_000)

    assert set(methods(ppl.explain(declared(declare)))) == {"x", "shift", "u"}


@pytest.mark.parametrize(
    "undone", [lambda a: np.sqrt(a) ** 2, lambda a: np.exp(np.log(a)), lambda a: (a ** (1 / 3)) ** 3]
)
def test_undoing_a_root_or_a_logarithm_does_not_let_in_negative_numbers(undone):
    def declare():
        ppl.Normal("y", undone(ppl.Normal("a", 0, 1)), 1, observed=0)

    exact = stats.halfnorm(0, 0.5**0.5)
    assert_right(fit(declare)["a"], exact.mean(), exact.std())


@pytest.mark.parametrize("zeros", [0, [0, 0]])
def test_the_square_in_a_density_does_not_undo_a_root(zeros):
    def declare():
        ppl.Normal("y", np.sqrt(ppl.Normal("a", 0, 1)), 100, observed=zeros)

    assert_right(fit(declare)["a"], stats.halfnorm.mean(), stats.halfnorm.std())


def test_an_exponential_that_sympy_has_split_is_joined_again():
    x = symbol("x")
    assert evaluate(tidy(3 * sympy.exp(500.0 * x + 5e5)), {x: np.array(-1000.0)}) == pytest.approx(3)


def test_two_logistic_terms_of_one_row_can_both_be_mirrored():
    def declare():
        scale = ppl.Data("scales", [1.5, 0.7])[k := ppl.Bernoulli("k", 0.8)]
        ppl.Logistic("y", k, scale, observed=[3.44, 0.35])

    likelihoods = stats.logistic.pdf([[3.44], [0.35]], [0, 1], [1.5, 0.7]).prod(axis=0)
    assert fit(declare).log_evidence == pytest.approx(np.log(likelihoods @ [0.2, 0.8]))
