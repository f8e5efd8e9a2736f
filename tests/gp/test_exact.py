"""Marginal and latent processes, against normal conditioning in NumPy."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, midpoints, on_grid
from scipy import stats

import ppl
from ppl.gp import Latent, Marginal, cov, mean
from ppl.graph.joint import joint_of, log_density
from ppl.ir.nodes import nodes_under

X, NEW = np.sort(np.random.default_rng(0).uniform(0, 6, 20))[:, None], np.array([[2.5], [6.4]])
Y = np.random.default_rng(1).normal(np.sin(X[:, 0]), 0.3)
SLOW, FAST = 2 * cov.ExpQuad(1, 3), 0.5 * cov.Matern32(1, 0.7)


def conditioned(part, whole, residuals=Y):
    """The mean and covariance at the new points of one term, given the whole with noise of deviation 0.3."""
    gain = part(NEW, X) @ np.linalg.inv(whole(X) + (0.09 + 1e-6) * np.eye(len(X)))
    return gain @ residuals, part(NEW) - gain @ part(X, NEW)


def test_predictions_are_those_of_normal_conditioning():
    with ppl.Model():
        slow, fast = Marginal(mean_func=mean.Constant(2), cov_func=SLOW), Marginal(cov_func=FAST)
        (both := slow + fast).marginal_likelihood("y", X, Y, 0.3)
    centre, spread = conditioned(SLOW + FAST, SLOW + FAST, Y - 2)
    np.testing.assert_allclose(both.predict(NEW)[0], 2 + centre)
    np.testing.assert_allclose(both.predict(NEW, pred_noise=True)[1], spread + 0.09 * np.eye(2))
    centre, spread = conditioned(FAST, SLOW + FAST, Y - 2)
    for given in {"gp": both}, {"gp": both, "X": X, "y": Y, "sigma": 0.3}:
        np.testing.assert_allclose(fast.predict(NEW, given=given, diag=True), [centre, spread.diagonal()])


def test_a_prediction_at_a_point_needs_every_variable_that_it_depends_on():
    with ppl.Model():
        gp = Marginal(cov_func=2 * cov.ExpQuad(1, ppl.HalfNormal("length")))
        gp.marginal_likelihood("y", ppl.Data("X", X), Y, ppl.HalfNormal("sigma"))
    centre, spread = conditioned(SLOW, SLOW)
    point = {"length": 3, "length_log__": np.log(3), "sigma": 0.3}
    np.testing.assert_allclose(gp.predict(NEW, point, diag=True), [centre, spread.diagonal()])
    with pytest.raises(ppl.Error, match="sigma has no value"):
        gp.predict(NEW, {"length": 3})


@pytest.mark.parametrize("reparameterize", [True, False])
def test_a_latent_sum_under_normal_noise_gives_each_term_at_new_points(reparameterize):
    def declare():
        slow, fast = Latent(cov_func=SLOW), Latent(cov_func=FAST)
        f = (both := slow + fast).prior("f", X, reparameterize=reparameterize)
        ppl.Normal("y", f, 0.3, observed=Y)
        fast.conditional("new", NEW, given={"gp": both, "X": X, "f": f})

    centre, spread = conditioned(FAST, SLOW + FAST)
    assert_right(fit(declare)["new"], centre, spread.diagonal() ** 0.5)


def test_outputs_are_independent_rows():
    draws = fit(lambda: Latent(cov_func=SLOW).prior("f", NEW, n_outputs=3))["f"]
    assert draws.shape[2:] == (3, 2)
    assert_right(draws[..., 0, 0] + draws[..., 0, 1] + draws[..., 1, 0], 0, (SLOW(NEW).sum() + 2) ** 0.5)


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: ppl.Data("X", x)])
def test_months_that_are_even_but_for_rounding_take_the_toeplitz_route(wrap):
    def routines(months):
        def declare():
            kernel = cov.Matern52(1, ppl.HalfNormal("length")) * cov.Periodic(1, ppl.HalfNormal("period"), 1)
            Marginal(cov_func=kernel).marginal_likelihood("y", wrap(1969 + months[:, None] / 12), Y, 0.3)

        return {type(node).__name__ for node in nodes_under([log_density(joint_of(declared(declare)).factors)])}

    assert "ToeplitzNormalTerms" in routines(np.arange(20))
    assert "DenseNormalTerms" in routines(np.arange(20) + 1e-8 * (np.arange(20) == 7))


def test_the_length_scale_follows_new_data_of_another_length():
    with ppl.Model() as model:
        gp = Marginal(cov_func=cov.Matern32(1, ppl.Uniform("length", 0.2, 6)))
        gp.marginal_likelihood("y", ppl.Data("X", X[:3]), ppl.Data("Y", Y[:3]), 0.3)
    ppl.set_data({"X": X, "Y": Y}, model)

    def log_likelihood(length):
        return stats.multivariate_normal(cov=cov.Matern32(1, length)(X) + 0.09 * np.eye(20)).logpdf(Y)

    exact = on_grid(np.vectorize(log_likelihood), midpoints(0.2, 6, 100))[0]
    assert_right(ppl.infer(model, seed=1, cores=1)["length"], *exact)


def test_the_example_has_the_posterior_of_a_grid():
    example = runpy.run_path(str(Path(__file__).parents[2] / "models" / "gaussian_process.py"))
    apart, y = example["past"] - example["past"].T, example["readings"]

    def log_density(lengths, heights, noises):
        logs = stats.gamma(4, scale=0.5).logpdf(lengths) - heights**2 / 2 - noises**2 / 2
        for i, j in np.ndindex(logs.shape[:2]):
            trend, cycle = np.exp(-((apart / lengths[i, j, 0]) ** 2) / 2), np.exp(-(np.sin(np.pi * apart) ** 2) / 2)
            values, vectors = np.linalg.eigh(trend + heights[i, j, 0] ** 2 * cycle)
            variances = values + noises[i, j, :, None] ** 2
            logs[i, j] -= ((y @ vectors) ** 2 / variances + np.log(variances)).sum(axis=1) / 2
        return logs

    result = ppl.infer(example["model"], seed=1, cores=1)
    exact = on_grid(log_density, midpoints(0.3, 4, 24), midpoints(0, 4.5, 30), midpoints(0.1, 0.3, 30))
    for name, moments in zip(["trend_length", "cycle_height", "noise"], exact):
        assert_right(result[name], *moments)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: Marginal(cov_func=SLOW + -9).marginal_likelihood("y", X, Y, 0.3), "definite, .* eigenvalue is -"),
        (lambda: Marginal(cov_func=SLOW + -9).marginal_likelihood("y", X, Y, ppl.Uniform("s")), "not positive def"),
        (lambda: Latent(cov_func=SLOW + -9).prior("f", X), "not positive definite at these points"),
        (lambda: Marginal(cov_func=SLOW).marginal_likelihood("y", X, Y[:, None], 0.3), "X has 20 rows"),
        (lambda: Marginal(cov_func=SLOW).conditional("new", NEW), "nothing to be conditioned on"),
        (lambda: Marginal(cov_func=SLOW).conditional("new", NEW, given={"X": X}), "all of X, y, sigma"),
        (lambda: Marginal(cov_func=SLOW) + Latent(cov_func=FAST), "cannot be added"),
        (lambda: Latent(cov_func=np.eye(2)), "must be a covariance function"),
    ],
)
def test_bad_input_is_named(declare, words):
    with pytest.raises(ppl.Error, match=words):
        fit(declare)


def test_a_conditional_follows_data_that_are_observed_later():
    with ppl.Model() as model:
        process = Marginal(cov_func=SLOW)
        process.marginal_likelihood("y", X, 0 * Y, 0.3)
        process.conditional("before", ppl.Data("points", NEW[:1]))
        ppl.set_data({"points": NEW})  # which declares y again
        process.conditional("after", NEW)
    (centre, spread), result = conditioned(SLOW, SLOW), ppl.infer(ppl.observe(model, {"y": Y}), seed=1)
    for name in ("before", "after"):
        assert_right(result[name], centre, spread.diagonal() ** 0.5)


def test_latent_values_are_not_carried_over_to_other_points():
    with ppl.Model() as model:
        ppl.Normal("y", Latent(cov_func=SLOW).prior("f", ppl.Data("X", X[:3])), 0.3, observed=Y[:3])
    result = ppl.infer(model, seed=1, draws=10, check=False)
    with pytest.raises(ppl.Error, match="fitted given the old X"):
        ppl.predict(model, result, {"X": X[3:6]})
    ppl.set_data({"X": X[3:6]}, model)
    with pytest.raises(ppl.Error, match="fitted given the old X"):
        ppl.predict(model, result)


@pytest.mark.parametrize(("kernel", "sigma"), [(SLOW + np.eye(20), 0.3), (SLOW, np.linspace(0.1, 1, 20))])
def test_what_was_given_for_each_old_point_does_not_serve_as_many_new_ones(kernel, sigma):
    with ppl.Model():
        (process := Marginal(cov_func=kernel)).marginal_likelihood("y", X, Y, sigma)
    whole = kernel(X) + (sigma**2 + 1e-6) * np.eye(20)
    np.testing.assert_allclose(process.predict(X, pred_noise=True)[0], kernel(X) @ np.linalg.solve(whole, Y))
    with pytest.raises(ppl.Error, match="cannot serve new"):
        process.predict(X + 1, pred_noise=True)


def test_latent_values_are_not_carried_over_to_other_points_that_are_shared():
    points = ppl.math.shared(X[:3], "X")
    with ppl.Model() as model:
        ppl.Normal("y", Latent(cov_func=SLOW).prior("f", points), 0.3, observed=Y[:3])
    result = ppl.infer(model, seed=1, draws=10, check=False)
    points.set_value(X[3:6])
    with pytest.raises(ppl.Error, match="fitted given the old X"):
        ppl.predict(model, result)


def test_data_so_small_that_the_default_jitter_is_their_noise_are_warned_of():
    process = Marginal(cov_func=1e-8 * FAST)
    with ppl.Model():
        with pytest.warns(UserWarning, match="jitter of 1e-06"):
            process.marginal_likelihood("y", X, 1e-4 * Y, sigma=3e-5)
        process.marginal_likelihood("z", X, 1e-4 * Y, sigma=3e-5, jitter=1e-14)
