"""Closed forms are derived and drawn exactly, and what only looks like one is not taken for it."""

import numpy as np
import pytest
from posteriors import assert_right, fit, methods, midpoints, on_grid
from scipy import stats

import ppl

Y, K = np.array([0.6, 2.4, 1.1, 0.3]), np.array([2, 0, 5, 3])
SQUARES = ((Y - 1) ** 2).sum()


def normal(shift, precision):
    return stats.norm(shift / precision, precision**-0.5)


def gamma(shape, rate):
    return stats.gamma(shape, scale=1 / rate)


def rayleigh(y, r):
    return y * ppl.math.exp(-r * y**2 / 2)


CLOSED = {
    "beta-Bernoulli": (lambda: ppl.Bernoulli("y", ppl.Beta("x", 3, 2), observed=[0, 0, 1]), stats.beta(4, 4)),
    "uniform-binomial": (lambda: ppl.Binomial("y", 6, ppl.Uniform("x"), observed=K), stats.beta(11, 15)),
    "beta-geometric": (lambda: ppl.Geometric("y", ppl.Beta("x", 2, 2), observed=K + 1), stats.beta(6, 12)),
    "beta-negative binomial": (
        lambda: ppl.NegativeBinomial("y", n=3, p=ppl.Beta("x", 1, 2), observed=K),
        stats.beta(13, 12),
    ),
    "Dirichlet-multinomial": (
        lambda: ppl.Multinomial("y", 10, ppl.Dirichlet("x", [1, 1, 2, 2]), observed=K),
        stats.beta([3, 1, 7, 5], [13, 15, 9, 11]),
    ),
    "Dirichlet-categorical": (
        lambda: ppl.Categorical("y", ppl.Dirichlet("x", [1, 1, 2]), observed=[2, 0, 2]),
        stats.beta([2, 1, 4], [5, 6, 3]),
    ),
    "normal-lognormal": (
        lambda: ppl.LogNormal("y", ppl.Normal("x", 1, 1), 2, observed=Y),
        normal(1 + np.log(Y).sum() / 4, 2),
    ),
    "flat slope": (lambda: ppl.Normal("y", 2 - K * ppl.Flat("x"), 1, observed=Y), normal(K @ (2 - Y), K @ K)),
    "exposure": (lambda: ppl.Poisson("y", Y * ppl.Gamma("x", 3, 2), observed=K), gamma(13, 2 + Y.sum())),
    "precision": (lambda: ppl.Normal("y", 1, tau=ppl.Gamma("x", 3, 2), observed=Y), gamma(5, 2 + SQUARES / 2)),
    "precision as a scale": (
        lambda: ppl.Normal("y", 1, ppl.Gamma("x", 3, 2) ** -0.5, observed=Y),
        gamma(5, 2 + SQUARES / 2),
    ),
    "variance": (
        lambda: ppl.Normal("y", 1, ppl.math.sqrt(ppl.InverseGamma("x", 9, 2)), observed=Y),
        stats.invgamma(11, scale=2 + SQUARES / 2),
    ),
    "exponential-gamma": (lambda: ppl.Gamma("y", 2, ppl.Exponential("x", 3), observed=Y), gamma(9, 3 + Y.sum())),
    "exponential mean": (lambda: ppl.Normal("y", ppl.Exponential("x", 2), 1, observed=2), stats.halfnorm()),
    "Pareto-uniform": (lambda: ppl.Uniform("y", 0, ppl.Pareto("x", 9, 1), observed=Y), stats.pareto(13, scale=2.4)),
    "multivariate mean": (
        lambda: ppl.MvNormal("y", ppl.MvNormal("x", 0, cov=[[2, 1], [1, 2]]), cov=np.eye(2), observed=[8, 0]),
        stats.norm([5, 1], np.sqrt(5 / 8)),
    ),
    "a formula with no normaliser": (
        lambda: ppl.Density("y", pdf=rayleigh, params=[ppl.Gamma("x", 3, 2)], lower=0, observed=Y),
        gamma(7, 2 + Y @ Y / 2),
    ),
}


@pytest.mark.parametrize("case", CLOSED)
def test_a_closed_form_is_derived_and_drawn(case):
    declare, law = CLOSED[case]
    result = fit(declare)
    assert methods(result.plan) == {"x": "conjugate"}
    assert_right(result["x"], law.mean(), law.std())


def test_the_check_fails_a_posterior_that_misses_one_observation():
    law = stats.beta(4, 3)
    with pytest.raises(AssertionError):
        assert_right(fit(CLOSED["beta-Bernoulli"][0])["x"], law.mean(), law.std())


def test_a_chance_is_conjugate_under_unknown_numbers_of_trials():
    def declare():
        ppl.Binomial("y", ppl.Poisson("n", 20, shape=4), ppl.Beta("x", 2, 2), observed=K + 10)

    result = fit(declare, "gibbs")
    assert methods(result.plan)["x"] == "conjugate"
    exact = on_grid(lambda x: np.log(x * (1 - x)) + 50 * np.log(x) - 80 * x, midpoints(0, 1))
    assert_right(result["x"], *exact[0])


LOOKALIKES = {
    "a scaled parent": (
        lambda: ppl.Binomial("y", 8, 0.6 * ppl.Beta("x", 2, 2), observed=5),
        lambda x: stats.beta.logpdf(x, 2, 2) + stats.binom.logpmf(5, 8, 0.6 * x),
        (0, 1),
    ),
    "a shifted parent": (
        lambda: ppl.Poisson("y", 1 + ppl.Gamma("x", 2, 1), observed=4),
        lambda x: stats.gamma.logpdf(x, 2) + stats.poisson.logpmf(4, 1 + x),
        (0, 30),
    ),
    "a switched parent": (
        lambda: ppl.Normal("y", ppl.math.switch((x := ppl.Normal("x")) > 0, 3 * x, x), 1, observed=1),
        lambda x: stats.norm.logpdf(x) + stats.norm.logpdf(1, np.where(x > 0, 3 * x, x)),
        (-8, 8),
    ),
    "a truncated child": (
        lambda: ppl.TruncatedNormal("y", mu=ppl.Normal("x"), sigma=1, lower=0, observed=0.2),
        lambda x: stats.norm.logpdf(x) + stats.norm.logpdf(0.2, x) - stats.norm.logcdf(x),
        (-8, 8),
    ),
    "a censored child": (
        lambda: ppl.Censored("y", ppl.Normal.dist(ppl.Normal("x"), 1), upper=1, observed=[1, 1, 0]),
        lambda x: 2 * stats.norm.logpdf(x) + 2 * stats.norm.logsf(1, x),
        (-8, 8),
    ),
    "a variable that enters twice": (
        lambda: ppl.Normal("y", x := ppl.Gamma("x", 3, 1), tau=x, observed=2),
        lambda x: stats.gamma.logpdf(x, 3) + stats.norm.logpdf(2, x, x**-0.5),
        (0, 30),
    ),
    "a support that moves": (
        lambda: ppl.Uniform("y", 0, ppl.Gamma("x", 3, 1), observed=[1, 3]),
        lambda x: -x,
        (3, 40),
    ),
}


@pytest.mark.parametrize("method", ["auto", "gibbs"])
@pytest.mark.parametrize("case", LOOKALIKES)
def test_what_only_looks_conjugate_gets_the_right_posterior(case, method):
    declare, log_density, ends = LOOKALIKES[case]
    assert_right(fit(declare, method)["x"], *on_grid(log_density, midpoints(*ends))[0])
