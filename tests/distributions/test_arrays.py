"""Distributions of vectors, matrices and series."""

import numpy as np
import pytest
from scipy import special, stats

import ppl.distributions as d
from ppl import math
from ppl.errors import Error
from ppl.language.model import Data, Model
from ppl.language.tensor import value_of

COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
CHOL, MU, P = np.linalg.cholesky(COV), np.array([1.0, -2.0, 0.5]), np.array([0.2, 0.5, 0.3])
NORMAL = stats.multivariate_normal(MU, COV)
CASES = {
    "cov": (lambda: d.MvNormal.dist(MU, COV), NORMAL),
    "tau": (lambda: d.MvNormal.dist(MU, tau=np.linalg.inv(COV)), NORMAL),
    "chol": (lambda: d.MvNormal.dist(MU, chol=CHOL), NORMAL),
    "upper chol": (lambda: d.MvNormal.dist(MU, chol=CHOL.T, lower=False), NORMAL),
    "any root": (lambda: d.MvNormal.dist(MU, chol=-CHOL[:, ::-1]), NORMAL),
    "MvStudentT": (lambda: d.MvStudentT.dist(4.5, mu=MU, scale=COV), stats.multivariate_t(MU, COV, 4.5)),
    "Dirichlet": (lambda: d.Dirichlet.dist([0.7, 2, 3]), stats.dirichlet([0.7, 2, 3])),
    "Multinomial": (lambda: d.Multinomial.dist(9, P), stats.multinomial(9, P)),
    "Wishart": (lambda: d.Wishart.dist(4.5, COV), stats.wishart(4.5, COV)),
}


def alike(a, b):
    """Whether two samples agree in each element and along a slanted direction."""
    a, b = (np.reshape(x, (len(x), -1)) for x in (a, b))
    directions = np.vstack([np.eye(a.shape[1]), np.cos(np.arange(a.shape[1]))])
    return all(stats.ks_2samp(a @ v, b @ v).pvalue > 1e-4 for v in directions)


@pytest.mark.parametrize("name", CASES)
def test_density_and_draws_match_scipy_and_draws_without_dependence_do_not(name):
    law, truth = CASES[name][0](), CASES[name][1]
    draws, theirs = law.draw(8000, seed=1), truth.rvs(8000, random_state=2)
    expected = [(truth.logpmf if law.discrete else truth.logpdf)(x) for x in draws[:5]]
    np.testing.assert_allclose(law.logp(draws[:5]), expected, rtol=1e-9)
    assert law.logp(draws[0]) == pytest.approx(expected[0])
    assert alike(draws, theirs) and not alike(np.random.default_rng(3).permuted(draws, axis=0), theirs)


def test_parameters_may_come_in_batches():
    law = d.MvNormal.dist(MU, np.stack([COV, 4 * COV]))
    x = law.draw(4, seed=1)
    np.testing.assert_allclose(law.logp(x)[:, 1], stats.multivariate_normal(MU, 4 * COV).logpdf(x[:, 1]))
    counts = d.Multinomial.dist([3, 7], [[1, 0, 0], P]).draw(50, seed=1)
    assert (counts.sum(-1) == [3, 7]).all() and (counts[:, 0, 0] == 3).all()
    np.testing.assert_allclose(d.Categorical.dist([P, P[::-1]]).logp([[0], [2]]), np.log([[0.2, 0.3], [0.3, 0.2]]))


@pytest.mark.parametrize("name", ["cov", "tau", "chol"])
def test_the_location_factor_gives_the_covariance(name):
    factor = value_of(CASES[name][0]().location_and_factor()[1])
    np.testing.assert_allclose(factor @ factor.T, COV)


def test_values_outside_the_support_have_no_density():
    assert (d.Dirichlet.dist([1, 2]).logp([[0.5, 0.6], [-0.5, 1.5], [0.5, 0.5]]) == -np.inf).tolist() == [1, 1, 0]
    assert (d.Multinomial.dist(3, P).logp([[1, 1, 0], [4, -1, 0], [1, 1, 1]]) == -np.inf).tolist() == [1, 1, 0]
    assert (d.Wishart.dist(4, COV).logp([-COV, COV]) == -np.inf).tolist() == [1, 0]


def test_fixed_probabilities_are_rescaled_with_a_warning():
    with pytest.warns(UserWarning, match="p sums to 4"):
        assert d.Categorical.dist([1, 3]).logp(1) == pytest.approx(np.log(0.75))


def test_only_probabilities_that_might_not_sum_to_one_carry_a_condition():
    with Model():
        rows, z, free = d.Dirichlet("rows", np.ones((3, 3))), d.Categorical("z", P), d.HalfNormal("free", shape=3)
        sound = [rows, rows[z], rows[z, :], math.softmax(free), Data("table", [P, P, P])[z]]
        assert not any(c.holds.unknown for p in sound for c in d.Categorical.dist(p).validity())
        for p in (free, rows[:, z], rows[..., 0], rows[0, :2]):
            assert any(c.holds.unknown for c in d.Categorical.dist(p).validity())
        with pytest.raises(Error, match=r"y: Categorical needs p to sum to 1, but the sum of p\[2\] is 2"):
            d.Categorical("y", Data("wrong", [P, P, 2 * P])[z])
        given = {free: np.array([0.1, 0.2, 0.3])}
        assert np.allclose(value_of(d.Categorical.dist(free).logp([0, 1]), given), np.log([1 / 6, 2 / 6]))


def lkj(eta=1.7, n=3):
    return d.LKJCholeskyCov.dist(eta, n, d.Gamma.dist([4, 5, 6][:n], 3))


def correlations_and_deviations(packed):
    chol = np.zeros((len(packed), 3, 3))
    chol[(..., *np.tril_indices(3))] = packed
    cov = chol @ chol.swapaxes(1, 2)
    sd = np.sqrt(np.diagonal(cov, 0, 1, 2))
    return (cov / sd[:, None] / sd[..., None])[(..., *np.tril_indices(3, -1))], sd


def test_lkj_draws_have_the_exact_marginals():
    corr, sd = correlations_and_deviations(lkj().draw(8000, seed=1))
    for k in range(3):
        assert stats.kstest(corr[:, k], stats.beta(2.2, 2.2, -1, 2).cdf).pvalue > 1e-4
        assert stats.kstest(corr[:, k], stats.beta(1.7, 1.7, -1, 2).cdf).pvalue < 1e-4
        assert stats.kstest(sd[:, k], stats.gamma(4 + k, scale=1 / 3).cdf).pvalue > 1e-4


def test_the_lkj_density_carries_its_jacobian_and_its_normaliser():
    eta, steps = 1.7, 1e-6 * np.eye(6)
    # The integral of det(corr)**(eta - 1) over the three correlations, as a vine of partial correlations gives it.
    log_volume = sum(special.betaln(b, b) + (2 * b - 1) * np.log(2) for b in (eta + 0.5, eta + 0.5, eta))
    for x in lkj().draw(4, seed=1):
        ahead, behind = (np.hstack(correlations_and_deviations(x + sign * steps)) for sign in (1, -1))
        ((a, b, c),), (sd,) = correlations_and_deviations(x[None])
        expected = (eta - 1) * np.log(1 + 2 * a * b * c - a * a - b * b - c * c) - log_volume
        expected += stats.gamma([4, 5, 6], scale=1 / 3).logpdf(sd).sum() + np.linalg.slogdet((ahead - behind) / 2e-6)[1]
        assert lkj().logp(x) == pytest.approx(expected, abs=1e-6)


def test_lkj_returns_the_factor_the_correlations_and_the_deviations():
    with Model() as model:
        chol, corr, stds = d.LKJCholeskyCov("c", eta=2, n=3, sd_dist=d.Exponential.dist(1))
        y = d.MvNormal("y", MU, chol=chol, observed=np.ones((4, 3)))
    given = {model["c"]: CHOL[np.tril_indices(3)]}
    assert corr is model["c_corr"] and stds is model["c_stds"]
    np.testing.assert_allclose(value_of(corr * stds * stds[:, None], given), COV)
    np.testing.assert_allclose(value_of(y.distribution.density(y), given), NORMAL.logpdf(np.ones((4, 3))))


def test_a_single_first_order_series_is_a_markov_chain():
    x, start = np.array([0.3, 1.2, 0.4, -0.8]), d.Normal.dist(1, 2)
    walk, ar = (
        d.GaussianRandomWalk.dist(0.5, 3, init_dist=start, steps=3),
        d.AR.dist([0.5, 0.8], 3, constant=True, shape=4),
    )
    assert isinstance(walk, d.Markov) and isinstance(ar, d.Markov) and walk.shape == ar.shape == (4,)
    assert walk.logp(x) == pytest.approx(stats.norm.logpdf(x, [1, *x[:-1] + 0.5], [2, 3, 3, 3]).sum())
    assert ar.logp(x) == pytest.approx(stats.norm.logpdf(x, [0, *0.8 * x[:-1] + 0.5], [100, 3, 3, 3]).sum())


def test_a_second_order_series_is_the_normal_vector_that_its_recursion_gives():
    law = d.AR.dist([0.6, -0.3], tau=1, init_dist=d.Normal.dist(), steps=3)
    whitener = np.eye(5) - 0.6 * np.eye(5, k=-1) + 0.3 * np.eye(5, k=-2)
    whitener[1, 0] = 0
    truth, draws = stats.multivariate_normal(cov=np.linalg.inv(whitener.T @ whitener)), law.draw(8000, seed=1)
    np.testing.assert_allclose(law.logp(draws[:3]), truth.logpdf(draws[:3]))
    assert alike(draws, truth.rvs(8000, random_state=2)) and not alike(draws[:, ::-1], truth.rvs(8000, random_state=2))


def test_several_walks_have_time_on_their_last_axis():
    law = d.GaussianRandomWalk.dist(0, [1, 2], init_dist=d.Normal.dist([0, 50]), steps=4)
    x = law.draw(seed=1)
    expected = stats.norm.logpdf(x[:, 0], [0, 50]) + stats.norm.logpdf(np.diff(x), 0, [[1], [2]]).sum(1)
    np.testing.assert_allclose(law.logp(x), expected)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: d.MvNormal("x", MU, COV, tau=COV), "x: Give either cov, or tau, or chol"),
        (lambda: d.MvNormal("x", MU, np.triu(COV)), "x: MvNormal needs cov to be symmetric"),
        (lambda: d.MvNormal("x", 0, [[1, 2], [2, 1]]), "cov to be positive definite"),
        (lambda: d.MvNormal("x", 0, Data("c", [[1, 2], [2, 1]])), "cov to be positive definite"),
        (lambda: d.MvNormal("x", [0, 0], COV), r"mu has shape \(2,\)"),
        (lambda: d.MvNormal("x", MU, MU), "square matrix"),
        (lambda: d.MvNormal("x", MU, COV, observed=np.ones((3, 2))), r"x: its data have shape \(3, 2\)"),
        (lambda: d.Categorical("x", P, observed=[1, 2, 3]), r"x: .* from 0 to 2, but observed\[2\] is 3"),
        (lambda: d.Categorical("x", [-0.5, 1.5]), r"p\[0\] is -0.5"),
        (lambda: d.Dirichlet("x", 1), "must be a vector"),
        (lambda: d.Dirichlet("x", [1, 1], observed=[0.5, 0.6]), "must sum to 1"),
        (lambda: d.Multinomial("x", 3, P, observed=[[1, 1, 1], [1, 1, 2]]), r"sum to n, but observed\[1\] is 4"),
        (lambda: d.Wishart("x", 2, COV), "nu to be above 2"),
        (lambda: d.LKJCholeskyCov("x", 1, 3, d.Normal.dist()), "sd_dist must be"),
        (lambda: d.AR("x", 0.5), "Give steps="),
        (lambda: d.GaussianRandomWalk("x", sigma=-1, steps=3), "sigma is -1"),
    ],
)
def test_bad_arguments_are_named(make, words):
    with Model(), pytest.raises(Error, match=words):
        make()


def test_one_concentration_counts_for_every_entry():
    shares, counts = [0.2, 0.3, 0.5], [1, 0, 2]
    assert d.Dirichlet.dist([2.0], shape=3).logp(shares) == pytest.approx(stats.dirichlet([2] * 3).logpdf(shares))
    expected = stats.dirichlet_multinomial([2] * 3, 3).logpmf(counts)
    assert d.DirichletMultinomial.dist(3, [2.0], shape=3).logp(counts) == pytest.approx(expected)


@pytest.mark.parametrize("sign", [-1, 1])
def test_ordered_counts_keep_their_digits_in_both_tails(sign):
    law = d.OrderedMultinomial.dist(40 * sign, [-1, 1], 2)
    assert law.logp([1, 0, 1]) == pytest.approx(np.log(2) - 41)
    assert law.logp([0, 2, 0]) == pytest.approx(2 * (np.log1p(-np.exp(-2)) - 39))
