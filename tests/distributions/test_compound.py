"""Distributions that are built from others, and the forms that the algebra relies on."""

import numpy as np
import pytest
from posteriors import assert_right, fit, midpoints, on_grid
from scipy import special, stats
from sympy import log

import ppl
import ppl.distributions as d
from ppl.algebra.expansion import expand
from ppl.algebra.functions import Log1p
from ppl.errors import Error
from ppl.language.model import Model
from ppl.language.tensor import ancestry, as_tensor, value_of

X = np.array([-1.5, 0.2, 3.0])


@pytest.mark.parametrize("count", [2, 6])
@pytest.mark.parametrize("listed", [False, True])
def test_a_mixture_is_the_weighted_sum_of_its_components(count, listed):
    mu, w = np.linspace(-2, 3, count), special.softmax(np.arange(count) / 2)
    law = d.Mixture.dist(w, [d.Normal.dist(m, 0.7) for m in mu]) if listed else d.NormalMixture.dist(w, mu, 0.7)

    def cdf(x, w=w):
        return stats.norm.cdf(x[:, None], mu, 0.7) @ w

    assert law.components == count and law.shape == ()
    np.testing.assert_allclose(law.logp(X), np.log(stats.norm.pdf(X[:, None], mu, 0.7) @ w))
    np.testing.assert_allclose(law.cdf(X), cdf(X))
    assert law.logp(100) == pytest.approx(np.log(w[-1]) + stats.norm.logpdf(100, 3, 0.7))
    draws = law.draw(5000, seed=1)
    assert stats.kstest(draws, cdf).pvalue > 1e-4 > stats.kstest(draws, lambda x: cdf(x, w[::-1])).pvalue


def test_components_may_differ_in_support_or_be_vectors():
    law = d.Mixture.dist([0.4, 0.6], [d.Normal.dist(), d.Gamma.dist(2, 1)])
    np.testing.assert_allclose(law.logp(X), np.log(0.4 * stats.norm.pdf(X) + 0.6 * stats.gamma.pdf(X, 2)))
    law = d.Mixture.dist([0.4, 0.6], d.MvNormal.dist([X, -X], np.eye(3)))
    draws = law.draw(4, seed=1)
    expected = 0.4 * stats.norm.pdf(draws, X).prod(1) + 0.6 * stats.norm.pdf(draws, -X).prod(1)
    np.testing.assert_allclose(law.logp(draws), np.log(expected))


def test_censoring_piles_each_tail_on_its_bound():
    law = d.Censored.dist(d.Normal.dist(1, 2), lower=0, upper=[81, 3, np.inf])
    truth = stats.norm(1, 2)
    np.testing.assert_allclose(law.logp([81, 0, 3]), [truth.logsf(81), truth.logcdf(0), truth.logpdf(3)])
    assert law.has_atoms and (law.logp(-1) == -np.inf).all()
    assert stats.binomtest(int((law.draw(4000, seed=1)[:, 1] == 3).sum()), 4000, truth.sf(3)).pvalue > 1e-4
    assert d.Censored.dist(d.Uniform.dist(0, 1), lower=2).logp(2) == 0


def test_truncation_holds_forty_deviations_out():
    assert d.Truncated.dist(d.StudentT.dist(1e15), 40, 41).logp(40.1) == pytest.approx(
        stats.truncnorm(40, 41).logpdf(40.1)
    )
    k = np.arange(200, 300)
    expected = stats.poisson.logpmf(k, 1) - special.logsumexp(stats.poisson.logpmf(k, 1))
    np.testing.assert_allclose(d.Truncated.dist(d.Poisson.dist(1), lower=200).logp(k), expected, atol=1e-7)
    assert d.Truncated.dist(d.Gamma.dist(2, 1), lower=900).logp(901) == pytest.approx(-1, abs=1e-8)


def test_a_truncation_with_random_parameters_is_drawn_by_its_quantile():
    with Model():
        rate, start = d.Gamma("rate", 2, 1), d.HalfNormal("start")
    drawn = d.Truncated.dist(d.Exponential.dist(rate), lower=start).draws((4000,))
    draws = value_of(drawn, {rate: np.float64(2), start: np.float64(900)}, np.random.default_rng(1))
    assert (
        stats.kstest(draws, stats.expon(900, 0.5).cdf).pvalue > 1e-4 > stats.kstest(draws, stats.expon(900).cdf).pvalue
    )


def test_a_truncated_flat_prior_is_proper_only_between_two_bounds():
    assert d.Truncated.dist(d.HalfFlat.dist(), upper=4).logp(1) == pytest.approx(-np.log(4))
    law = d.Truncated.dist(d.Flat.dist(), lower=4)
    assert not law.proper and not law.normalised and law.logp([3, 5]).tolist() == [-np.inf, 0]


BUILT_ON_A_VARIABLE = {
    "Truncated": lambda a: d.Truncated.dist(d.Gamma.dist(a, 1), lower=a / 4),
    "Truncated by a rule": lambda a: d.Truncated.dist(d.VonMises.dist(0, a), upper=a + 0.5),
    "Censored": lambda a: d.Censored.dist(d.Weibull.dist(2, a), upper=2),
    "Mixture": lambda a: d.Mixture.dist([a / 4, 1 - a / 4], [d.Normal.dist(a), d.Exponential.dist(a)]),
    "NormalMixture": lambda a: d.NormalMixture.dist([0.5, 0.5], [a, -a], a),
    "ZeroInflated": lambda a: d.ZeroInflatedNegativeBinomial.dist(a / 4, p=1 / a, n=a),
    "OrderedLogistic": lambda a: d.OrderedLogistic.dist(a, [0, a, 2 * a]),
    "Density": lambda a: d.Density.dist(logpdf=lambda x: -a * np.cosh(x), upper=3 * a),
}


@pytest.mark.parametrize("name", BUILT_ON_A_VARIABLE)
def test_params_hold_every_variable_so_that_it_can_be_replaced(name):
    with Model():
        a = d.Uniform("a", 1, 3)
    law, expected = BUILT_ON_A_VARIABLE[name](a), BUILT_ON_A_VARIABLE[name](1.7).logp(2)
    assert a in set(ancestry(law.params)) and np.isfinite(expected)
    assert value_of(law.logp(2), {a: np.float64(1.7)}) == pytest.approx(expected)
    assert law.replaced({a: as_tensor(1.7)}).logp(2) == pytest.approx(expected)
    assert all(value_of(holds, {a: np.float64(1.7)}).all() for holds, _ in law.doubts())


@pytest.mark.parametrize(
    ("law", "position", "statistics"),
    [
        (lambda: d.NegativeBinomial.dist(n=3, p=0.5), 1, lambda p: {log(p), Log1p(-p)}),
        (lambda: d.Binomial.dist(3, 0.5), 2, lambda p: {log(p), Log1p(-p)}),
        (lambda: d.Geometric.dist(0.5), 1, lambda p: {log(p), Log1p(-p)}),
        (lambda: d.Beta.dist(2, 2), 0, lambda x: {log(x), Log1p(-x)}),
        (lambda: d.Poisson.dist(2), 1, lambda mu: {log(mu), mu}),
        (lambda: d.InverseGamma.dist(2), 0, lambda x: {log(x), 1 / x}),
        (lambda: d.Pareto.dist(2, 1), 1, lambda alpha: {log(alpha), alpha}),
        (lambda: d.Wald.dist(2), 2, lambda lam: {log(lam), lam}),
        (lambda: d.Laplace.dist(0, 1), 2, lambda b: {log(b), 1 / b}),
        (lambda: d.LogNormal.dist(), 1, lambda mu: {mu, mu**2}),
    ],
)
def test_densities_are_written_in_their_sufficient_statistics(law, position, statistics):
    symbols, formula = law().template("log_density", law().x)
    assert expand(formula, frozenset([symbols[position]])).keys() - {1} == statistics(symbols[position])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: d.Truncated("x", d.Normal("z"), 0), "x: dist must be a distribution"),
        (lambda: d.Truncated("x", d.Gamma.dist(2, 1), 3, 1), "lower to be below upper"),
        (lambda: d.Truncated("x", d.Gamma.dist(2, 1), upper=-1), "some probability between its bounds"),
        (lambda: d.Truncated("x", d.Poisson.dist(2), 1, observed=[1, 0]), r"below its lower bound.*observed\[1\] is 0"),
        (lambda: d.Truncated("x", d.Dirichlet.dist([1, 1]), 0.1), "cannot be given bounds"),
        (lambda: d.Censored("x", d.Normal.dist(), upper=1, observed=[2]), "above its upper bound"),
        (lambda: d.Censored("x", d.Flat.dist(), upper=1), "no normaliser"),
        (lambda: d.Mixture("x", [0.5, 0.5], [d.Normal.dist(), d.Poisson.dist(1)]), "not of one kind"),
        (lambda: d.NormalMixture("x", [0.5, 0.5], [1, 2, 3]), "2 weights, for 3 components"),
        (lambda: d.NormalMixture("x", [0.5, 0.5], [1, 2], [1, -1]), r"sigma\[1\] is -1"),
        (lambda: d.ZeroInflatedPoisson("x", 1.5, 2), "psi is 1.5"),
    ],
)
def test_bad_arguments_are_named(make, words):
    with Model(), pytest.raises(Error, match=words):
        make()


def test_a_truncation_has_no_false_mass_where_its_normaliser_takes_all_the_digits():
    y = stats.poisson.ppf(midpoints(0, 1, 200) * stats.poisson.cdf(4, 3), 3)

    def declare():
        ppl.Truncated("y", ppl.Poisson.dist(ppl.math.exp(ppl.Normal("a", 0, 10))), upper=4, observed=y)

    def log_density(a):
        each = stats.poisson.logpmf(y[:, None], np.exp(a)) - stats.poisson.logcdf(4, np.exp(a))
        return stats.norm.logpdf(a, 0, 10) + each.sum(axis=0)

    result = fit(declare)
    assert not result.plan.notes
    assert_right(result["a"], *on_grid(log_density, midpoints(0, 2, 400))[0])


@pytest.mark.parametrize(
    "law, exact, lower, upper, x",
    [
        (ppl.SkewNormal.dist(2, 2, 1e-3), stats.skewnorm(2, 2, 1e-3), -0.5, np.inf, 2.0),
        (ppl.SkewNormal.dist(-30, 2, 1), stats.skewnorm(-30, 2, 1), -np.inf, 1e3, 2.0),
        (ppl.SkewNormal.dist(5, 0.5, 1e-3), stats.skewnorm(5, 0.5, 1e-3), 0, 0.501, 0.5),
        (ppl.SkewNormal.dist(2, 0, 1), stats.skewnorm(2), -np.inf, -2, -2.1),
        (ppl.Rice.dist(30, 0.1), stats.rice(300, scale=0.1), 1, np.inf, 30.0),
    ],
)
def test_a_numerical_normaliser_finds_a_narrow_bulk_far_from_its_bounds(law, exact, lower, upper, x):
    mass = exact.cdf(upper) - exact.cdf(lower)
    assert ppl.Truncated.dist(law, lower, upper).logp(x) == pytest.approx(exact.logpdf(x) - np.log(mass), abs=1e-6)


def test_a_bound_that_leaves_a_component_empty_is_out_of_range_though_no_data_lie_there():
    def declare():
        cut = ppl.Truncated.dist(ppl.Exponential.dist(1), upper=ppl.Normal("upper", 0, 1))
        ppl.Mixture("y", [0.5, 0.5], [cut, ppl.Normal.dist(0, 1)], observed=[-0.3, -1])

    assert_right(fit(declare)["upper"], stats.halfnorm.mean(), stats.halfnorm.std())
