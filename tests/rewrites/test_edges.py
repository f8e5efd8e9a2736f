"""Rewrites where a parameter leaves its range, a bound is infinite, or floats give out. No audit backs them up here."""

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, methods, midpoints, on_grid
from scipy import special, stats

import ppl
from ppl.math import exp, sqrt, where

normal = stats.norm.logpdf


@pytest.mark.parametrize("method", ["auto", "gibbs"])
@pytest.mark.parametrize("prior", [lambda: ppl.Uniform("m", 0, 1), lambda: ppl.Exponential("m", 1)])
def test_a_truncated_normal_that_hardly_bends_keeps_its_digits(prior, method):
    def declare():
        ppl.Normal("y", prior() * exp(-ppl.Uniform("t", 0, 100)), 1, observed=1.5)

    result = fit(declare, method, check=False)
    is_uniform = result["m"].max() <= 1
    m, t = on_grid(
        lambda m, t: normal(1.5, m * np.exp(-t)) - (0 if is_uniform else m),
        midpoints(0, 1 if is_uniform else 20, 500),
        midpoints(0, 100, 500),
    )
    assert methods(result.plan)["m"] == "conjugate"
    assert_right(result["m"], *m)
    assert_right(result["t"], *t)


def test_a_state_is_kept_though_its_truncation_underflows():
    def declare():
        k = ppl.Bernoulli("k", 0.5)
        ppl.Binomial("y", 1500, ppl.Uniform("p", 0, 0.3 + 0.2 * k), observed=1200)
        ppl.Normal("w", k, 0.025, observed=0.0)  # odds of exp(800) for k = 0, where y has exp(-512) against it

    assert not fit(declare, check=False)["k"].any()


def test_a_branch_that_is_not_taken_may_be_undefined():
    def declare():
        c, x = ppl.Normal("c", 2, 1), ppl.Normal("x", 0, 1)
        ppl.Potential("y", where(c < 2, -((1 - x * sqrt(2 - c)) ** 2) / 2, -((1 - x) ** 2) / 2))

    result = fit(declare, check=False)
    ((mean, sd),) = on_grid(
        lambda c: normal(c, 2) + normal(1, 0, np.sqrt(np.where(c < 2, 3 - c, 2))), midpoints(-6, 10)
    )
    assert methods(result.plan)["x"] == "conjugate"
    assert_right(result["c"], mean, sd)


def test_a_linear_array_that_is_not_chosen_may_be_undefined():
    design, y, steps = np.random.default_rng(0).normal(0, 0.3, (6, 10)), np.linspace(-1, 1, 6), np.arange(10)

    def declare():
        c, z = ppl.Normal("c", 2, 1), ppl.Normal("z", 0, 1, shape=10)
        ppl.Normal("y", where(c < 2.5, design @ (sqrt(2.5 - c + steps) * z), 0), 2, observed=y)

    @np.vectorize
    def log_density(c):
        covariance = 4 * np.eye(6) + (c < 2.5) * (design * (2.5 - c + steps)) @ design.T
        return normal(c, 2) + stats.multivariate_normal.logpdf(y, cov=covariance)

    assert_right(fit(declare, check=False)["c"], *on_grid(log_density, midpoints(-3.5, 8.5, 240))[0])


def test_proposals_from_the_prior_keep_its_parameters_in_range():
    def declare():
        ppl.Bernoulli("y", logit_p=ppl.Normal("x", 0, ppl.Normal("s", 0.3, 1)), observed=1)

    result, exact = fit(declare, "rejection", check=False), stats.truncnorm(-0.3, np.inf, 0.3)
    assert_right(result["s"], exact.mean(), exact.std())
    assert result.log_evidence == pytest.approx(np.log(0.5), abs=4.5 * result.log_evidence_error)


def test_a_non_centred_normal_needs_a_covariance_even_where_no_row_reads_it():
    def declare():
        x = ppl.MvNormal("x", np.zeros(2), cov=np.eye(2) + ppl.Normal("r", 0, 1) * (1 - np.eye(2)))
        ppl.Poisson("y", exp(x[0]), observed=3)

    assert_right(fit(declare, "importance", check=False)["r"], 0, stats.truncnorm(-1, 1).std())


@pytest.mark.parametrize("method", ["importance", "nuts"])
def test_a_random_bound_may_be_infinite(method):
    def declare():
        x = ppl.TruncatedNormal("x", 0, 1, upper=where(ppl.Normal("c", 0, 1) > 0, 1.0, np.inf))
        ppl.StudentT("y", nu=4, mu=x, sigma=1, observed=1)

    def log_density(x):
        return normal(x) + np.log(1 + (x < 1) / special.ndtr(1)) + stats.t.logpdf(1 - x, 4)

    assert_right(fit(declare, method, check=False)["x"], *on_grid(log_density, midpoints(-7, 9))[0])


def test_a_truncated_quantile_holds_where_its_bound_is_infinite():
    medians = ppl.Truncated.dist(ppl.Gamma.dist(2, 1), upper=np.array([2, np.inf])).icdf(0.5)
    np.testing.assert_allclose(medians, stats.gamma.ppf([stats.gamma.cdf(2, 2) / 2, 0.5], 2))


def test_an_integral_is_declined_if_a_step_takes_it_past_its_digits():
    def declare():
        noise = where(ppl.Normal("c", 0, 1) > 0, 1e-8, 1.0)
        ppl.Normal("y", ppl.Uniform("x", 0, 1), noise, observed=0.5)

    assert methods(ppl.explain(declared(declare)))["x"] != "conjugate"


def test_a_gamma_that_is_integrated_out_reaches_its_poisson_limit():
    y = np.array([3, 5, 4, 2, 6, 4, 3, 5])

    def declare():
        shape = exp(ppl.Normal("c", 0, 10))
        ppl.Poisson("y", ppl.Gamma("rate", shape, shape / 4, shape=8), observed=y)

    def log_density(c):
        shape = np.exp(np.minimum(c, 16))[:, None]  # beyond which it is a Poisson to seven digits
        return normal(c, 0, 10) + stats.nbinom.logpmf(y, shape, shape / (shape + 4)).sum(axis=1)

    assert_right(fit(declare, check=False)["c"], *on_grid(log_density, midpoints(-10, 70))[0])
