"""A user's own density: traced or called, and never without a normaliser that matters."""

import math
import pickle

import numpy as np
import pytest
from scipy import special, stats

import ppl
import ppl.distributions as d
from ppl import math as m
from ppl.algebra.functions import Opaque
from ppl.errors import Declined, Error
from ppl.language.model import Data, Model
from ppl.language.tensor import value_of

Y = np.array([0.8, 2.1, 1.3, 0.4, 1.9])


def declared(value, observed=Y, prior=lambda: d.Gamma("a", 2, 1), **arguments):
    """The law of some data given a random parameter, its log density at that value, and whether it is in doubt."""
    with Model():
        a = prior()
        y = d.Density("y", params=[a], observed=observed, **arguments)
    law, given = y.distribution, {a: np.array(value, float)}
    return law, value_of(law.density(y), given), [bool(value_of(holds, given).all()) for holds, _ in law.doubts()]


def by_if(x, a):
    return math.exp(-a * x) if x > 0 else 0.0


def test_a_family_gives_its_normaliser_as_a_formula():
    law, logp, doubts = declared(1.7, pdf=lambda y, a: y * m.exp(-a * y**2 / 2), lower=0)
    np.testing.assert_allclose(logp, stats.rayleigh(scale=1.7**-0.5).logpdf(Y))
    assert law.proper and law.normalised and not doubts


def test_a_normal_formula_keeps_its_normaliser_on_a_large_offset():
    _, logp, _ = declared(0.3, 1e9 + Y, logpdf=lambda y, a: -(((y - 1e9 - 1.25) / a) ** 2) / 2)
    np.testing.assert_allclose(logp, stats.norm.logpdf(Y, 1.25, 0.3), rtol=1e-5)


def test_an_antiderivative_gives_the_normaliser_as_a_formula():
    _, logp, doubts = declared(1.7, pdf=lambda y, a: 1 / (1 + (y / a) ** 2))
    np.testing.assert_allclose(logp, stats.cauchy(scale=1.7).logpdf(Y))
    assert not doubts


@pytest.mark.parametrize(
    ("arguments", "truth"),
    [
        ({"logpdf": lambda y, a: -a * np.cosh(y)}, lambda y: -1.7 * np.cosh(y) - np.log(2 * special.k0(1.7))),
        ({"pdf": lambda y, a: (1 + y**2 / a) ** (-(a + 1) / 2)}, stats.t(1.7).logpdf),
        ({"logpdf": lambda y, a: a * m.cos(y), "lower": -np.pi, "upper": np.pi}, stats.vonmises(1.7).logpdf),
        ({"pdf": lambda y, a: 3 * stats.gamma.pdf(y, a), "lower": 0}, stats.gamma(1.7).logpdf),
        ({"pdf": by_if, "lower": 0}, stats.expon(scale=1 / 1.7).logpdf),
    ],
)
def test_any_other_normaliser_is_integrated(arguments, truth):
    _, logp, doubts = declared(1.7, **arguments)
    np.testing.assert_allclose(logp, truth(Y), atol=1e-7)
    assert all(doubts)


def test_the_rule_finds_narrow_data_far_from_zero():
    y = 1e6 + Y / 100
    _, logp, doubts = declared(1e6, y, pdf=lambda y, a: stats.norm.pdf(y, a, 0.01))
    np.testing.assert_allclose(logp, stats.norm.logpdf(y, 1e6, 0.01), atol=1e-6)
    assert doubts == [True]


@pytest.mark.parametrize("logpdf", [lambda y, a: -np.cosh(1e4 * (y - a)), lambda y, a: -m.log1p(y**2) / (1 + a)])
def test_a_spike_or_an_improper_density_raises_a_doubt(logpdf):
    assert declared(1.7, logpdf=logpdf)[2] == [False]


def test_bounds_can_make_proper_what_its_family_cannot():
    _, logp, _ = declared(-0.5, Y + 1, lambda: d.Normal("a"), pdf=lambda y, a: y ** (a - 1) * m.exp(-y), lower=1)
    mass = 2 * (np.exp(-1) - np.sqrt(np.pi) * special.erfc(1))
    np.testing.assert_allclose(logp, -1.5 * np.log(Y + 1) - Y - 1 - np.log(mass), atol=1e-7)


def test_variables_and_arrays_that_the_function_closes_over_are_parameters():
    with Model():
        b, top = d.Normal("b", shape=2), d.Pareto("top", 1, 3)
        y = d.Density("y", logpdf=lambda y: -((y - b[0] - b[1] * Y) ** 2) / 2, upper=top, observed=Y)
    logp = value_of(y.distribution.density(y), {b: np.array([0.5, 0.3]), top: np.float64(3.5)})
    mean = 0.5 + 0.3 * Y
    np.testing.assert_allclose(logp, stats.norm.logpdf(Y, mean) - stats.norm.logcdf(3.5, mean))


def test_nothing_is_assumed_of_the_sign_of_data():
    with Model():
        mu = Data("mu", 2.0)
        y = d.Density("y", logpdf=lambda y: -((y - abs(mu)) ** 2) / 2 + mu * y, observed=Y)
    np.testing.assert_allclose(value_of(y.distribution.density(y), {mu: np.float64(-3)}), stats.norm.logpdf(Y))


def test_a_sum_over_short_arrays_is_still_a_density_of_one_value():
    law = d.Density.dist(pdf=lambda x: ([1, 3] * m.exp(-((x - np.array([0, 9])) ** 2) / 2)).sum(), shape=5)
    assert law.event_ndim == 0 and not law.written.has(Opaque) and 9 in np.abs(law.hints)
    np.testing.assert_allclose(law.logp(Y), np.log(stats.norm.pdf(Y) / 4 + stats.norm.pdf(Y, 9) * 3 / 4))
    assert law.logp(100) == pytest.approx(stats.norm.logpdf(100, 9) + np.log(3 / 4))


def test_the_quantile_of_a_formula_is_a_formula_in_u_alone():
    formula = d.Density.dist(pdf=lambda x, k: m.exp(-k * x), params=[2], lower=1).inverse()[1]
    (u,) = formula.free_symbols
    assert float(formula.subs(u, 0.3)) == pytest.approx(stats.expon(1, 0.5).ppf(0.3))


def test_a_black_box_pickles_and_has_no_quantile_formula():
    law = pickle.loads(pickle.dumps(d.Density.dist(pdf=by_if, params=[2], lower=0)))
    assert law.logp(1) == pytest.approx(np.log(2) - 2) and law.icdf(0.5) == pytest.approx(np.log(2) / 2)
    with pytest.raises(Declined):
        law.inverse()


@pytest.mark.parametrize("pdf", [lambda x: 1 / x, lambda x: m.exp(x), lambda x: 1])
def test_an_improper_density_is_left_as_written(pdf):
    law = d.Density.dist(pdf=pdf, lower=0)
    assert not law.proper and not law.normalised and law.logp(2) == pytest.approx(np.log(pdf(2)))


@pytest.mark.parametrize("square", [lambda v: v**2, lambda v: math.pow(v, 2)])
def test_a_function_that_indexes_x_is_a_joint_density(square):
    with Model():
        k = Data("k", 3.0)
        x = d.Density("x", logpdf=lambda x, k: -square(x[0]) - k * square(x[1] - x[0]), params=[k], shape=2)
    law = x.distribution
    assert law.event_ndim == 1 and not law.normalised
    assert law.logp([1, 3]) == -13 and value_of(law.density(x), {x: np.array([1.0, 3]), k: np.float64(1)}) == -5


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda: {}, "x: Give Density either pdf= or logpdf="),
        (lambda: {"pdf": m.sin, "lower": 0, "upper": 5}, "x: A pdf cannot be negative"),
        (lambda: {"pdf": math.sin, "lower": 0, "upper": 5}, "x: A pdf cannot be negative"),
        (lambda: {"pdf": lambda x: x * m.exp(-(x**2))}, "cannot be negative"),
        (lambda: {"pdf": lambda x: 0}, "zero or undefined"),
        (lambda: {"pdf": lambda x: None}, "zero or undefined"),
        (lambda: {"pdf": m.exp, "lower": 1, "upper": 0}, "lower to be below upper"),
        (lambda: {"pdf": lambda x, a: a}, "TypeError.*list in params="),
        (lambda: {"pdf": lambda x: x[0] * x[1]}, "give shape="),
        (lambda: {"pdf": m.exp, "upper": 0, "observed": [-1, 2]}, r"observed\[1\] is 2"),
        (lambda: {"logpdf": lambda x, a: -a * x @ x, "params": [d.HalfNormal("a")], "shape": 2}, "which is random"),
    ],
)
def test_bad_functions_are_named(arguments, words):
    with Model(), pytest.raises(Error, match=words):
        d.Density("x", **arguments())


def test_a_random_parameter_is_cut_off_where_the_density_has_no_integral():
    with ppl.Model() as model:
        ppl.Density("x", logpdf=lambda x, rate: -rate * x, params=[ppl.Uniform("rate", -1, 2)], lower=0)
    rate = ppl.infer(model, seed=1)["rate"]
    assert rate.min() > 0
    assert rate.mean() == pytest.approx(1, abs=0.05)


def test_a_square_is_known_to_keep_a_scale_positive():
    with ppl.Model():
        scale = 0.7 + ppl.Normal("x", 0, 1) ** 2
        y = ppl.Density("y", pdf=lambda x, b: np.exp(-abs(x - 3) / b), params=[scale], observed=[1.0, 2.0])
    assert not y.distribution.doubts()


@pytest.mark.parametrize(("width", "is_missed"), [(0.02, True), (8.0, False)])
def test_a_peak_that_holds_data_and_lies_between_the_nodes_is_in_doubt(width, is_missed):
    data = np.append(np.linspace(1, 99, 170), stats.norm.ppf(np.linspace(0.02, 0.98, 30), 40.3, width))
    with Model():
        height = Data("height", 7 / width)
        y = d.Density(
            "y", pdf=lambda x: 1 + height * m.exp(-((x - 40.3) ** 2) / 2 / width**2), lower=0, upper=100, observed=data
        )
    ((is_settled, _),) = y.distribution.doubts()
    assert value_of(is_settled) != is_missed
