"""One harness holds every method, by name, to exact answers. Each target declares `x`, and returns its posterior."""

import logging
import math
import re
from functools import cache
from types import SimpleNamespace

import numpy as np
import posteriors
import pytest
import sympy
from scipy import integrate, special, stats
from scipy_densities import DENSITIES, NO_FORMULA

import ppl
from ppl.planning.registry import strategies
from ppl.results import diagnose


def by_quadrature(pdf, lower, upper):
    x = np.linspace(lower, upper, 200_001)
    cdf = integrate.cumulative_trapezoid(pdf(x), x, initial=0)
    return SimpleNamespace(cdf=lambda v: np.interp(v, x, cdf / cdf[-1]), ppf=lambda u: np.interp(u, cdf / cdf[-1], x))


def bounded():
    ppl.Binomial("y", 10, ppl.Beta("x", 2, 2), observed=7)
    return stats.beta(9, 5)


def heavy_tailed():
    ppl.Poisson("y", 1 / ppl.InverseGamma("x", 0.5, 1), observed=1)
    return stats.invgamma(1.5, scale=2)


def prior():
    ppl.Gumbel("x", [0, 5], 2)
    return stats.gumbel_r([0, 5], 2)


def vector():
    x = ppl.Normal("x", 0, 1, shape=3)
    ppl.Normal("y", x.sum(), 1, observed=2.0)
    return stats.norm(0.5, 0.75**0.5)


def discrete():
    ppl.Binomial("y", ppl.Binomial("x", 12, 0.5), 0.4, observed=2)
    return stats.binom(10, 0.3 / 0.8, loc=2)


def unbounded_count():
    ppl.Binomial("y", ppl.Poisson("x", 9), 0.4, observed=2)
    return stats.poisson(9 * 0.6, loc=2)


def constrained():
    x = ppl.Uniform("x", -1, 1, shape=2)
    ppl.Potential("disc", ppl.math.switch((x**2).sum() < 1, 0, -np.inf))
    return stats.semicircular()


def black_box():
    ppl.Density("x", logpdf=lambda x: 2 * math.log(x) - x, lower=0)
    return stats.gamma(3)


def two_modes():
    ppl.Density("x", pdf=lambda x: 0.2 * ppl.math.exp(-((x + 6) ** 2) / 2) + 1.6 * ppl.math.exp(-2 * (x - 6) ** 2))
    return by_quadrature(lambda x: 0.2 * stats.norm.pdf(x, -6) + 0.8 * stats.norm.pdf(x, 6, 0.5), -14, 14)


def effects():
    y = np.array([0, 1, 1, 2, 5])
    x = ppl.Normal("x", 0, 1)
    ppl.Poisson("y", ppl.math.exp(ppl.Normal("effect", x, 0.5, shape=5)), observed=y)
    z, w = special.roots_hermitenorm(40)
    grid = np.linspace(-5, 5, 2001)
    density = stats.norm.pdf(grid) * np.prod(
        [stats.poisson.pmf(k, np.exp(grid[:, None] + z / 2)) @ w for k in y], axis=0
    )
    return by_quadrature(lambda v: np.interp(v, grid, density), -5, 5)


def sequence():
    y = np.array([1.0, -0.5, 2.0])
    x = ppl.Markov("x", ppl.Normal.dist(0, 1), lambda x, t: ppl.Normal.dist(x, 1), length=3)
    ppl.Normal("y", x, 1, observed=y)
    covariance = np.linalg.inv(np.linalg.inv(1 + np.minimum.outer(range(3), range(3))) + np.eye(3))
    return stats.norm(covariance @ y, np.sqrt(covariance.diagonal()))


TAKES = {
    "direct": [prior],
    "conjugate": [bounded, heavy_tailed, vector, sequence],
    "enumerate": [discrete],
    "quadrature": [effects],
    "inverse_cdf": [prior, bounded, heavy_tailed, discrete, unbounded_count, black_box, two_modes],
    "rejection": [bounded, heavy_tailed, vector, discrete, unbounded_count, constrained],
    "ars": [bounded, prior, effects],
    "importance": [bounded, heavy_tailed, vector, constrained, black_box, two_modes],
    "sir": [bounded, vector, constrained, two_modes],
    "smc": [bounded, heavy_tailed, vector, constrained, two_modes],
    "mh": [bounded, heavy_tailed, vector, discrete, unbounded_count, constrained, black_box],
    "slice": [bounded, heavy_tailed, vector, discrete, unbounded_count, constrained, black_box],
    "nuts": [bounded, heavy_tailed, vector, effects, sequence],
    "sites": [vector, effects, sequence],
    "particle": [sequence],
}


@cache
def declared(target):
    with ppl.Model() as model:
        return model, target()


def assert_right(target, method, **settings):
    """The share of draws below each of five exact quantiles is right, within 4.5 Monte Carlo errors."""
    model, exact = declared(target)
    result = ppl.infer(model, method, **{"draws": 2500, "seed": 0, "check": False} | settings)
    for level in (0.05, 0.25, 0.5, 0.75, 0.95):
        below = 1.0 * (result["x"] <= exact.ppf(level))
        error = diagnose(below).mcse
        assert (error < 0.025).all(), "too few effective draws"
        assert (abs(below.mean(axis=(0, 1)) - exact.cdf(exact.ppf(level))) < 4.5 * error).all(), "wrong share"
    return result


def test_the_harness_knows_every_method():
    assert {strategy.name for strategy in strategies() if strategy.__module__.startswith("ppl.")} == set(TAKES)


@pytest.mark.parametrize(("method", "target"), [(method, t) for method, targets in TAKES.items() for t in targets])
def test_each_method_is_right(method, target):
    result = assert_right(target, {"effect": method} if method == "quadrature" else method)
    assert method in {step.method for step in result.plan}


def test_a_wrong_sampler_fails_the_harness():
    class Uncorrected(ppl.Strategy):
        """Independence Metropolis without the Hastings ratio."""

        name = "uncorrected"

        def bid(self, block):
            return ppl.Bid(0, "it is wrong")

        def step(self, state, rng):
            new = rng.beta(2, 2)
            return new if -rng.exponential() < state.log_density(new) - state.log_density(state.value) else state.value

    with pytest.raises(AssertionError, match="wrong share"):
        assert_right(bounded, Uncorrected, tune=20, cores=1)


@pytest.mark.parametrize(
    ("target", "method"),
    [
        (black_box, ppl.MH(proposal=lambda x: ppl.LogNormal.dist(ppl.math.log(x), 0.8))),
        (bounded, ppl.MH(proposal=lambda x: ppl.Normal.dist(x + 0.05, x / 3))),
        (bounded, ppl.MH(proposal=lambda x: ppl.Uniform.dist(x - 0.2, x + 0.4))),
        (bounded, ppl.MH(proposal=ppl.Beta.dist(2, 2))),
        (vector, ppl.MH(proposal=lambda x: ppl.Normal.dist(x / 2, 1))),
        (unbounded_count, ppl.MH(proposal=lambda x: ppl.Poisson.dist(x + 1))),
        (discrete, ppl.MH(proposal=ppl.DiscreteUniform.dist(-2, 14))),
        (bounded, ppl.Importance(proposal=ppl.Normal.dist(0.5, 0.3))),
        (vector, ppl.Importance(proposal=ppl.StudentT.dist(4, 0, 1))),
        (unbounded_count, ppl.Importance(proposal=ppl.NegativeBinomial.dist(mu=8, alpha=3))),
        (black_box, ppl.Rejection(proposal=ppl.Exponential.dist(1 / 3), bound=3.7)),
        (bounded, ppl.Rejection(proposal=ppl.Uniform.dist(-1, 2), bound=1.2)),
    ],
)
def test_the_user_s_own_proposal_is_right(target, method):
    assert_right(target, method)


def parabola():
    ppl.Density("x", pdf=lambda x: 6 * x * (1 - x), lower=0, upper=1)
    return stats.beta(2, 2)


def test_rejection_reports_its_acceptance_rate():
    result = assert_right(parabola, ppl.Rejection(proposal=ppl.Uniform.dist(0, 1), bound=3))
    assert abs(result.stats["acceptance_rate"].mean() - 1 / 3) < 4.5 * math.sqrt(2 / 9 / 30_000)


def test_a_density_above_its_envelope_is_an_error_that_gives_the_point_and_the_bound():
    with pytest.raises(ppl.Error, match="above its envelope") as caught:
        ppl.infer(declared(parabola)[0], ppl.Rejection(proposal=ppl.Uniform.dist(0, 1), bound=1.2), seed=0)
    x, needed = map(float, re.search(r"x = ([\d.]+): .* bound of ([\d.]+),", str(caught.value)).groups())
    assert needed == pytest.approx(6 * x * (1 - x), rel=1e-4) and needed > 1.49


def test_a_hopeless_acceptance_rate_is_an_error_after_few_proposals():
    with pytest.raises(ppl.Error, match="hopeless") as caught:
        ppl.infer(declared(parabola)[0], ppl.Rejection(proposal=ppl.Uniform.dist(0, 1), bound=1e12), seed=0)
    assert int(re.search(r"of ([\d,]+) proposals", str(caught.value))[1].replace(",", "")) < 1e7


def test_a_proposal_that_misses_part_of_the_support_is_refused():
    narrow = ppl.Uniform.dist(0, 0.6)
    for method in (ppl.Importance(proposal=narrow), ppl.Rejection(proposal=narrow, bound=9), ppl.MH(proposal=narrow)):
        with pytest.raises(ppl.Error, match="does not cover the support of x"):
            ppl.infer(declared(bounded)[0], method, seed=0)


def test_ars_is_right_inside_a_sweep():
    result = assert_right(effects, "gibbs")
    assert {step.variables: step.method for step in result.plan} == {("x",): "conjugate", ("effect",): "ars"}


def test_ars_refuses_what_is_not_log_concave():
    with pytest.raises(ppl.Error, match="ars cannot sample x"):
        ppl.explain(declared(two_modes)[0], "ars")


EVIDENCE = {
    bounded: stats.betabinom(10, 2, 2).logpmf(7),
    vector: stats.norm(0, 2).logpdf(2),
    discrete: stats.binom(12, 0.2).logpmf(2),
    unbounded_count: stats.poisson(3.6).logpmf(2),
    constrained: math.log(math.pi / 4),
}


@pytest.mark.parametrize(
    ("method", "target"),
    [
        (method, target)
        for method in ("conjugate", "enumerate", "inverse_cdf", "rejection", "importance", "sir", "smc")
        for target in TAKES[method]
        if target in EVIDENCE
    ],
)
def test_the_evidence_is_within_its_stated_error(method, target):
    result = ppl.infer(declared(target)[0], method, draws=500, chains=12, seed=0, check=False)
    assert abs(result.log_evidence - EVIDENCE[target]) < 4.5 * result.log_evidence_error + 1e-9 < 0.2


def test_a_markov_chain_claims_no_evidence():
    assert assert_right(bounded, "slice").log_evidence is None


def skewed(shape=0.05, size=10):
    """So skewed in each of its dimensions that no mixture of a few t's fits."""
    mixing = np.eye(size) + 0.1
    z = ppl.Density("z", logpdf=lambda z: (shape * (mixing @ z) - ppl.math.exp(mixing @ z)).sum(), shape=size)
    ppl.Deterministic("x", mixing @ z)
    return stats.loggamma(shape)


def more_skewed():
    return skewed(0.02, 16)


def test_auto_falls_back_from_weights_that_fail_and_logs_it(caplog):
    with caplog.at_level(logging.INFO, "ppl"):
        assert ppl.explain(declared(skewed)[0])[0].method == "importance"
        result = assert_right(skewed, "auto")
    assert result.plan[0].method != "importance"
    assert "importance was tried for z, but" in caplog.text


@pytest.mark.parametrize(
    ("target", "method"),
    [(more_skewed, "importance"), (heavy_tailed, ppl.Importance(proposal=ppl.HalfNormal.dist(0.3)))],
)
def test_weights_that_fail_warn_when_their_method_was_named(target, method):
    with pytest.warns(ppl.ConvergenceWarning, match="importance on .: the weights"):
        assert not ppl.infer(declared(target)[0], method, seed=0).converged


@pytest.mark.parametrize("name", DENSITIES)
def test_a_typed_density_gives_the_right_formula(name):
    pdf, lower, upper, exact = DENSITIES[name]
    with ppl.Model() as model:
        ppl.Density("x", pdf=lambda x: pdf(x, ppl.math), lower=lower, upper=upper)
    (step,) = ppl.explain(model)
    assert step.method == "inverse_cdf"
    assert (step.formula is None) == (name in NO_FORMULA)
    if step.formula is not None:
        (u,), levels = step.formula.free_symbols, np.array([1e-6, 0.01, 0.2, 0.45, 0.8, 0.99, 1 - 1e-6])
        with np.errstate(all="ignore"):  # each piece is evaluated at every level
            x = np.real(sympy.lambdify(u, step.formula, "scipy")(levels))
        np.testing.assert_allclose(exact.cdf(x), levels, atol=1e-8)


def test_a_narrow_window_far_from_zero_is_found():
    def declare():
        x = ppl.Gumbel("x", 1e9 + 1234, 1e7)
        ppl.Potential("window", ppl.math.switch((x > 1e9 + 1000) & (x < 1e9 + 1100), 0, -np.inf))

    posteriors.assert_right(posteriors.fit(declare, "inverse_cdf")["x"], 1e9 + 1050, 100 / 12**0.5)


def test_a_second_peak_is_found_beside_one_that_is_far_from_zero():
    y = np.array([2050.0, 1565.0])

    def declare():
        x = ppl.Normal("x", 1e7 - 500, 2000)
        ppl.Weibull("y", 5, 700 + 1000 * ((x - 1e7) / 1000 + 1) ** 2, observed=y)
        ppl.Logistic("z", x, 2000, observed=[1e7 + 262, 1e7 + 3101])

    def log_density(u):
        of_y = stats.weibull_min.logpdf(y, 5, scale=700 + 1000 * (u[:, None] / 1000 + 1) ** 2).sum(axis=1)
        return (
            of_y + stats.norm.logpdf(u, -500, 2000) + stats.logistic.logpdf([262, 3101], u[:, None], 2000).sum(axis=1)
        )

    ((mean, sd),) = posteriors.on_grid(log_density, posteriors.midpoints(-8000, 6000))
    posteriors.assert_right(posteriors.fit(declare, "inverse_cdf")["x"] - 1e7, mean, sd)
