"""Fields on graphs, effects that sum to zero, and correlation matrices."""

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, midpoints, on_grid
from scipy import linalg, sparse, stats

import ppl
from ppl.distributions.transforms import CorrelationFactor
from ppl.distributions.zero_sum import ZeroSum
from ppl.graph.joint import joint_of

W = np.zeros((6, 6), int)
for i, j in [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (0, 3), (1, 5)]:
    W[i, j] = W[j, i] = 1
DEGREES, Y = np.diag(W.sum(axis=1)), np.array([1.2, 0.4, -0.3, 0.9, -1.5, -0.8])
PATH = np.eye(4, k=1) + np.eye(4, k=-1)


def assert_conditioned_on_unit_noise(draws, covariance):
    posterior = covariance - covariance @ np.linalg.solve(covariance + np.eye(6), covariance)
    assert_right(draws, posterior @ Y, np.sqrt(posterior.diagonal()))


@pytest.mark.parametrize("kind", [np.array, sparse.csr_matrix, sparse.coo_array])
def test_icar_has_pymcs_density(kind):
    expected = -Y @ (DEGREES - W) @ Y / (2 * 1.7**2) + stats.norm.logpdf(Y.sum(), 0, 0.6)
    assert ppl.ICAR.dist(kind(W), 1.7, 0.1).logp(Y) == pytest.approx(expected)


def test_icar_gives_the_posterior_and_the_evidence_of_its_normal():
    result = fit(lambda: ppl.Normal("y", ppl.ICAR("phi", W, sigma=1.7), 1, observed=Y))
    covariance = np.linalg.inv((DEGREES - W) / 1.7**2 + 1 / 0.006**2)
    assert_conditioned_on_unit_noise(result["phi"], covariance)
    evidence = stats.multivariate_normal(cov=covariance + np.eye(6)).logpdf(Y)
    assert result.log_evidence == pytest.approx(evidence, abs=1e-6 + 4.5 * result.log_evidence_error)


def test_a_large_field_is_lowered_to_a_row_for_each_edge():
    line = sparse.eye_array(141, k=1) + sparse.eye_array(141, k=-1)
    grid = sparse.kronsum(line, line)
    factors = joint_of(declared(lambda: ppl.ICAR("phi", grid))).factors
    assert max(factor.plate.rows for factor in factors) == grid.sum() // 2


def test_a_random_scale_of_icar_is_warned_of():
    with ppl.Model(), pytest.warns(UserWarning, match=r"sigma\*\*5"):
        ppl.ICAR("phi", W, ppl.HalfNormal("sigma"))


@pytest.mark.parametrize("alpha", [0.8, -0.5, np.array([0.8])])
def test_car_is_the_normal_with_its_precision(alpha):
    weights = W * np.add.outer(np.arange(6), np.arange(6)) + np.eye(6)
    covariance = np.linalg.inv(2 * (np.diag(weights.sum(axis=1)) - alpha * weights))
    law = ppl.CAR.dist(Y, sparse.csr_array(weights), alpha, 2)
    np.testing.assert_allclose(law.logp(-Y), stats.multivariate_normal(Y, covariance).logpdf(-Y))
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (law.draw(20_000, seed=1).reshape(-1, 6) - Y).T)
    np.testing.assert_allclose(whitened @ whitened.T / 20_000, np.eye(6), atol=4.5 * (2 / 20_000) ** 0.5)


def test_draws_of_car_pass_the_audit_of_its_density():
    assert fit(lambda: ppl.CAR("phi", Y, W, ppl.Uniform("alpha", -1, 1), 2), "direct").audit.passed


def test_the_dependence_of_a_latent_car_is_inferred():
    result = fit(lambda: ppl.Normal("y", ppl.CAR("phi", 0, W, ppl.Uniform("alpha", -1, 1), 0.3), 1, observed=Y))

    def log_density(alpha):
        return stats.multivariate_normal(cov=np.linalg.inv(0.3 * (DEGREES - alpha * W)) + np.eye(6)).logpdf(Y)

    assert_right(result["alpha"], *on_grid(np.vectorize(log_density), midpoints(-1, 1, 400))[0])


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: ppl.ICAR("x", np.triu(PATH)), r"x: W must be symmetric, but W\[0, 1\] is 1 and W\[1, 0\] is 0"),
        (lambda: ppl.CAR("x", 0, sparse.csr_array(np.tril(PATH)), 0.5, 1), "symmetric"),
        (lambda: ppl.ICAR("x", linalg.block_diag(W, PATH)), "islands.* 2 groups.* site 6, has 4 of the 10"),
        (lambda: ppl.CAR("x", 0, linalg.block_diag(W, 0), 0.5, 1), "islands: site 6 has no neighbour"),
        (lambda: ppl.ICAR("x", 2 * W), r"zeros and ones.* W\[0, 1\] is 2"),
        (lambda: ppl.CAR("x", 0, -W, 0.5, 1), "at least 0"),
        (lambda: ppl.ICAR("x", W * np.nan), "is nan"),
        (lambda: ppl.ICAR("x", W[:3]), "square"),
        (lambda: ppl.ICAR("x", ppl.Data("W", W)), "structure"),
        (lambda: ppl.CAR("x", 0, W, 1, 1), "alpha to be strictly between -1 and 1"),
        (lambda: ppl.CAR("x", np.zeros(5), W, 0.5, 1), "6 sites"),
        (lambda: ppl.ZeroSumNormal("x"), "Give shape="),
        (lambda: ppl.ZeroSumNormal("x", [1, 2, 3], shape=3), "the same along"),
        (lambda: ppl.ZeroSumNormal("x", observed=Y), "sum to zero"),
        (lambda: ppl.LKJCorr("x", 1, 2), "at least 2"),
        (lambda: ppl.LKJCorr("x", 2, 2, observed=[[1, 0.3], [0.3, 1]]), "Pass the Cholesky factor"),
    ],
)
def test_bad_input_is_named(declare, words):
    with pytest.raises(ppl.Error, match=words):
        declared(declare)


def test_a_zero_sum_normal_is_a_normal_in_its_plane():
    law = ppl.ZeroSumNormal.dist(1.3, n_zerosum_axes=2, shape=(3, 4))
    covariance = 1.3**2 * np.kron(np.eye(3) - 1 / 3, np.eye(4) - 1 / 4)
    draws = law.draw(20_000, seed=1)
    expected = stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(draws[0].ravel())
    assert law.logp(draws[0]) == pytest.approx(expected) and law.logp(draws[0] + 0.1) == -np.inf
    np.testing.assert_allclose(np.cov(draws.reshape(-1, 12).T), covariance, atol=4.5 * (2 / 20_000) ** 0.5)
    transform = ZeroSum(2)
    np.testing.assert_allclose(transform.constrain(transform.unconstrain(draws)), draws, atol=1e-12)


def test_effects_that_sum_to_zero_have_their_posterior_and_evidence():
    result = fit(lambda: ppl.Normal("y", ppl.ZeroSumNormal("effect", 2, shape=6), 1, observed=Y))
    covariance = 4 * (np.eye(6) - 1 / 6)
    assert_conditioned_on_unit_noise(result["effect"], covariance)
    evidence = stats.multivariate_normal(cov=covariance + np.eye(6)).logpdf(Y)
    assert result.log_evidence == pytest.approx(evidence, abs=1e-6 + 4.5 * result.log_evidence_error)


def test_the_transform_onto_correlation_factors_is_sound():
    ppl.testing.check_transform(CorrelationFactor(), (4, 4))


@pytest.mark.parametrize("method", ["direct", "nuts"])
def test_each_correlation_of_lkj_has_the_variance_of_its_beta(method):
    factors = fit(lambda: ppl.LKJCorr("factor", n=3, eta=2), method)["factor"]
    correlations = (factors @ factors.mT)[..., *np.tril_indices(3, -1)]
    assert_right(correlations, 0, (2 * 2 + 3 - 1) ** -0.5)


def test_the_fixed_elements_of_a_correlation_factor_are_within_its_support():
    def declare():
        factor = ppl.LKJCorr("factor", n=2, eta=2)
        ppl.Deterministic("ones", (factor == 1).sum())
        ppl.Normal("y", factor[1, 0], 0.7, observed=0.8)

    result = fit(declare, "rejection")
    (moments,) = on_grid(lambda r: np.log1p(-(r**2)) + stats.norm(r, 0.7).logpdf(0.8), midpoints(-1, 1))
    assert_right(result["factor"][..., 1, 0], *moments)
    assert (result["ones"] == 1).all()


def test_a_correlation_is_inferred_with_its_evidence():
    pairs = np.column_stack([Y, np.roll(Y, 1) / 2 + Y / 2])
    result = fit(lambda: ppl.MvNormal("y", 0, chol=ppl.LKJCorr("factor", 2, 2), observed=pairs))

    def log_density(r):
        return stats.beta(2, 2, -1, 2).logpdf(r) + stats.multivariate_normal(cov=[[1, r], [r, 1]]).logpdf(pairs).sum()

    logs = np.vectorize(log_density)(grid := midpoints(-1, 1, 200))
    assert_right(result["factor"][..., 1, 0], *on_grid(lambda _: logs, grid)[0])
    evidence = np.log(2 * np.exp(logs).mean())
    assert result.log_evidence == pytest.approx(evidence, abs=1e-4 + 4.5 * result.log_evidence_error)
