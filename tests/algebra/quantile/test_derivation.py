import math
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import sympy
from scipy import integrate, stats
from scipy_densities import DENSITIES, NO_FORMULA
from sympy import Abs, cos, exp, log, oo, sin, sqrt

from ppl.algebra import functions as fn
from ppl.algebra.evaluation import evaluate
from ppl.algebra.intervals import POSITIVE, UNIT, Bounded
from ppl.algebra.quantile import basic_densities, derivation
from ppl.algebra.quantile.derivation import U, derive_quantile
from ppl.errors import Declined

x, mu, nu = Bounded("x"), Bounded("mu"), Bounded("nu")
a, b, c = Bounded("a", POSITIVE), Bounded("b", POSITIVE), Bounded("c", UNIT)
VALUES = {mu: -1.3, nu: 2.2, a: 2.6, b: 0.7, c: 0.35}
LEVELS = np.array([1e-9, 1e-3, 0.1, 0.3, 0.5, 0.9, 0.999, 1 - 1e-9])
z = (x - mu) / b


def switch(relation, yes, no):
    return fn.Where((fn.Less if relation.rel_op in "<>" else fn.LessEqual)(relation.lts, relation.gts), yes, no)


MATH = SimpleNamespace(
    exp=exp, log=log, log1p=fn.Log1p, expm1=fn.Expm1, sqrt=sqrt, abs=Abs, sin=sin, cos=cos, tan=sympy.tan,
    tanh=sympy.tanh, erf=sympy.erf, sigmoid=fn.Sigmoid, switch=switch, maximum=fn.Maximum, minimum=fn.Minimum,
)  # fmt: skip

# name: (log density, lower, upper, the distribution at VALUES)
FAMILIES = {
    "exponential": (log(a) - a * x, 0, oo, stats.expon(0, 1 / 2.6)),
    "normal": (-(z**2) / 2 - log(b) - fn.LOG_2PI / 2, -oo, oo, stats.norm(-1.3, 0.7)),
    "expanded normal": (mu * x - a * x**2 / 2, -oo, oo, stats.norm(-0.5, 2.6**-0.5)),
    "cauchy": (-fn.Log1p(z**2), -oo, oo, stats.t(1, -1.3, 0.7)),  # SciPy 1.13's `cauchy` loses its tails
    "uniform": (-log(nu - mu), mu, nu, stats.uniform(-1.3, 3.5)),
    "required uniform": (fn.Require(fn.Less(mu, x) * fn.LessEqual(x, mu + a)), -oo, oo, stats.uniform(-1.3, 2.6)),
    "logistic": (-z - 2 * fn.Softplus(-z), -oo, oo, stats.logistic(-1.3, 0.7)),
    "weibull": ((a - 1) * log(x / b) - (x / b) ** a, 0, oo, stats.weibull_min(2.6, 0, 0.7)),
    "lognormal": (-(((log(x) - mu) / b) ** 2) / 2 - log(x), 0, oo, stats.lognorm(0.7, 0, math.exp(-1.3))),
    "gumbel": (-z - exp(-z), -oo, oo, stats.gumbel_r(-1.3, 0.7)),
    "laplace": (-Abs(x - mu) / b, -oo, oo, stats.laplace(-1.3, 0.7)),
    "pareto": (-(a + 1) * log(x), b, oo, stats.pareto(2.6, 0, 0.7)),
    "kumaraswamy": (
        (a - 1) * log(x) + (b - 1) * fn.Log1p(-(x**a)), 0, 1, SimpleNamespace(cdf=lambda t: 1 - (1 - t**2.6) ** 0.7),
    ),
    "triangular": (log(fn.Where(fn.Less(x, c), x / c, (1 - x) / (1 - c))), 0, 1, stats.triang(0.35)),
    "required triangular": (
        log(fn.Where(fn.Less(x, c), (x - mu) / (c - mu), (nu - x) / (nu - c)))
        + fn.Require(fn.Less(mu, c) * fn.Less(c, nu)), mu, nu, stats.triang(1.65 / 3.5, -1.3, 3.5),
    ),
    "half-normal": (-((x / b) ** 2) / 2, 0, oo, stats.halfnorm(0, 0.7)),
    "half-cauchy": (-fn.Log1p((x / b) ** 2), 0, oo, stats.halfcauchy(0, 0.7)),
    "positive normal": (-(z**2) / 2, 0, oo, stats.truncnorm(1.3 / 0.7, np.inf, -1.3, 0.7)),
    "truncated normal": (-(z**2) / 2, 0, a, stats.truncnorm(1.3 / 0.7, 3.9 / 0.7, -1.3, 0.7)),
    "tilted": (mu * x, 0, 1, stats.truncexpon(1.3, 0, 1 / 1.3)),
    "gamma of shape 2": (log(x) - a * x - fn.LogGamma(a), 0, oo, stats.gamma(2, 0, 1 / 2.6)),
    "log-logistic": ((a - 1) * log(x) - 2 * fn.Log1p((x / b) ** a), 0, oo, stats.fisk(2.6, 0, 0.7)),
    "lomax": (-(a + 1) * fn.Log1p(x / b), 0, oo, stats.lomax(2.6, 0, 0.7)),
}  # fmt: skip

# name: (density, lower, upper)
TYPED = {
    "logistic": (exp(-x) / (1 + exp(-x)) ** 2, -oo, oo),
    "weibull": (x**0.5 * exp(-(x**1.5)), 0, oo),
    "pareto": (x**-3.5, 2, oo),
    "sine": (sin(x), 0, math.pi),
    "kumaraswamy": (x * (1 - x**2) ** 4, 0, 1),
    "lambert": (x * exp(-x), 0, oo),
    "lambert, undefined below zero": (x * exp(-x), -oo, oo),
    "rising lambert": (x * exp(x), 0, 1),
    "folded sines": (Abs(sin(x) * cos(x)), 0, math.pi),
    "epanechnikov": (1 - x**2, -1, 1),
    "clipped parabola": (fn.Maximum(1 - x**2, 0), -3, 3),
    "tent": (fn.Maximum(1 - Abs(x), 0), -2, 2),
    "student's 2": ((1 + x**2 / 2) ** -1.5, -oo, oo),
    "two exponentials": (exp(-x) - exp(-2 * x), 0, oo),
    "sech squared": (1 - sympy.tanh(x) ** 2, -3, 3),
    "steps": (1 + fn.Less(x, 0.3), 0, 1),
    "parabola": (x**2, -1, 2),
    "geometric": (2**-x, 0, oo),
}


def agrees(derived, cdf, values=VALUES):
    drawn = evaluate(derived.expr, values | {U: LEVELS})
    shown = float(derived.formula.subs(values).subs(U, 0.9))
    return np.abs(cdf(drawn) - LEVELS).max() < 1e-9 and abs(cdf(shown) - 0.9) < 1e-9


@pytest.mark.parametrize("name", DENSITIES)
def test_scipy_densities_give_scipy_quantiles(name):
    pdf, lower, upper, frozen = DENSITIES[name]
    if name in NO_FORMULA:
        with pytest.raises(Declined):
            derive_quantile(log(pdf(x, MATH)), x, lower, upper)
    else:
        assert agrees(derive_quantile(log(pdf(x, MATH)), x, lower, upper), frozen.cdf)


@pytest.mark.parametrize("name", FAMILIES)
def test_parameters_stay_symbols(name):
    log_density, lower, upper, frozen = FAMILIES[name]
    assert agrees(derive_quantile(log_density, x, lower, upper), frozen.cdf)


@pytest.mark.parametrize("name", TYPED)
def test_typed_densities_agree_with_another_quadrature(name):
    pdf, lower, upper = TYPED[name]
    derived = derive_quantile(log(pdf), x, lower, upper)
    start = 0 if "undefined" in name else -40 if name == "logistic" else float(lower)

    def mass(end):
        return integrate.quad(lambda t: float(evaluate(pdf, {x: t})), start, end, epsabs=1e-10)[0]

    total = math.exp(evaluate(derived.log_normaliser, {}))
    for level in (0.001, 0.4, 0.999):
        assert mass(float(derived.formula.subs(U, level))) / total == pytest.approx(level, abs=1e-6)


def test_formulas_are_tidy():
    assert str(derive_quantile(log(exp(-2.0 * x)), x, 0, oo).formula) == "-log(1 - u)/2"
    assert str(derive_quantile(*FAMILIES["weibull"][:1], x, 0, oo).formula) == "b*(-log(1 - u))**(1/a)"


@pytest.mark.parametrize("name", ["exponential", "normal", "cauchy", "logistic", "weibull", "laplace", "lomax"])
def test_both_tails_keep_their_digits(name):
    log_density, lower, upper, frozen = FAMILIES[name]
    expr = derive_quantile(log_density, x, lower, upper).expr
    low, high = evaluate(expr, VALUES | {U: np.array([1e-30, 1 - 2.0**-50])})
    assert frozen.cdf(low) / 1e-30 == pytest.approx(1, rel=1e-9)
    assert frozen.sf(high) * 2.0**50 == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("value", [-2000.0, -1e-12, 0.0, 1e-12, 2000.0])
def test_a_formula_holds_at_every_value_of_its_parameter(value):
    derive_quantile(mu * x, x, 0, 1, [{mu: value}])
    derive_quantile((mu - 1) * log(x), x, 1, 2, [{mu: value}])
    derive_quantile(-((x - mu) ** 2), x, 0, oo, [{mu: value / 40}])
    derive_quantile(-((x - mu) ** 2), x, 0, 1, [{mu: value / 40}])


@pytest.mark.parametrize(
    ("log_density", "lower", "upper"),
    [
        (2 * cos(x), -math.pi, math.pi),
        ((a - 1) * log(x) - b * x, 0, oo),
        (-(a + 1) / 2 * fn.Log1p(z**2 / a), -oo, oo),
        (-((x**2 - 4) ** 2), -oo, oo),
        (log(sqrt(1 - x**2)), -1, 1),
        (log(exp(-(x**2) / 2) * (1.1 + sin(6 * x))), -oo, oo),
        (log(0.3 * exp(-(x**2) / 2) + 0.7 * exp(-((x - 20) ** 2) / 2)), -oo, oo),
        (fn.Opaque(fn.Callback(math.sin, "sin"), x), 0, 1),
        (log(Abs(sin(x))), 0, 1e6),
        (-fn.LogGamma(x), 0, oo),
        (-log(x), 0, 1),
        (x, 0, oo),
        (log(-1 - x**2), 0, 1),
        (log(cos(x)), 0, 3),
    ],
)
def test_a_density_with_no_formula_is_declined(log_density, lower, upper):
    with pytest.raises(Declined):
        derive_quantile(log_density, x, lower, upper)


@pytest.mark.parametrize(
    ("log_density", "lower", "upper"),
    [
        (-a * log(x), 1, oo),
        (-Abs(x - nu), 0, oo),
        (log(a - x), 0, 1),
        (log(a - x**2), 0, 1),
        (log(nu * x), -1, 2),
        (-(1 / nu + 1) * fn.Log1p(nu * x), 0, oo),
    ],
)
def test_a_formula_that_holds_only_at_the_samples_is_declined(log_density, lower, upper):
    with pytest.raises(Declined, match="sign"):
        derive_quantile(log_density, x, lower, upper, [VALUES])


def test_a_formula_that_cancels_when_a_bound_lies_far_in_a_tail_is_declined():
    with pytest.raises(Declined):
        derive_quantile(FAMILIES["logistic"][0], x, 0, oo, [VALUES])


def test_verification_catches_a_wrong_rule(monkeypatch):
    right = basic_densities.exponential
    monkeypatch.setattr(
        basic_densities, "exponential", lambda rate, span: right(rate, span).through(lambda t: t * (1 + 1e-8))
    )
    with pytest.raises(Declined, match="disagrees"):
        derive_quantile(-17 * x, x, 0, oo)
    derivation._derive.cache_clear()


def test_a_normal_quantile_needs_neither_scipy_nor_the_main_thread():
    script = """
import sys, concurrent.futures
from ppl.algebra.intervals import Bounded
from ppl.algebra.quantile.derivation import derive_quantile
x = Bounded("x")
concurrent.futures.ThreadPoolExecutor().submit(derive_quantile, -x**2, x, -float("inf"), float("inf")).result()
assert "scipy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
