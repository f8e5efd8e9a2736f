"""Predictions, expectations, the evidence and the log likelihood all read the model that `infer` reads."""

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, midpoints, on_grid
from scipy import integrate, special, stats

import ppl


def test_prior_draws_obey_the_constraints_of_the_model():
    prior = ppl.predict(declared(lambda: ppl.OrderedLogistic("y", 0, ppl.Normal("cuts", shape=2), observed=1)), seed=1)
    assert_right(prior["cuts"], np.array([-1, 1]) / np.pi**0.5, (1 - 1 / np.pi) ** 0.5)


def test_new_data_that_put_a_parameter_out_of_range_are_refused():
    model = declared(lambda: ppl.Poisson("y", 3 + ppl.Uniform("b", 0, 1) * ppl.Data("x", [1.0, 2]), observed=[3, 5]))
    with pytest.raises(ppl.Error, match=r"y cannot be predicted: .*a parameter is out of range"):
        ppl.predict(model, ppl.infer(model, seed=1), data={"x": [-20.0]}, seed=1)


def chain(scale=1.0):
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Normal("level", ppl.Data("x", [1.0, 2]), scale), 1, observed=[1, 3])
    return model


def test_draws_do_not_carry_over_to_another_prior(tmp_path):
    model = chain()
    ppl.infer(model, seed=1).save(path := tmp_path / "fit.npz")
    assert ppl.predict(chain(), ppl.load(path), seed=1)["y"].shape[2:] == (2,)
    ppl.set_data({"x": [5.0, 6]}, model)
    for other in (model, chain(scale=2.0)):
        with pytest.raises(ppl.Error, match="level was fitted under another prior"):
            ppl.predict(other, ppl.load(path), seed=1)


def test_counts_too_large_for_integers_are_not_capped():
    drawn = ppl.predict(declared(lambda: ppl.Poisson("n", 1e25, observed=0)), seed=1)["n"]
    np.testing.assert_allclose(drawn, 1e25, rtol=1e-9)


def test_random_weights_that_fall_short_of_one_are_rescaled_with_a_word():
    def declare():
        v = ppl.Beta("v", 1, 1, shape=2)
        ppl.Categorical("k", ppl.math.stack([v[0], (1 - v[0]) * v[1]]))

    with pytest.warns(UserWarning, match="k: .*sum"):
        result = ppl.infer(declared(declare), seed=1)
    p = integrate.dblquad(lambda a, b: (1 - a) * b / (a + (1 - a) * b), 0, 1, 0, 1)[0]
    assert_right(result["k"], p, (p * (1 - p)) ** 0.5)


def test_a_rare_event_is_normalised_by_the_valid_part_of_the_prior():
    with ppl.Model() as model:
        wait = ppl.Exponential("wait", scale=ppl.Normal("scale", 0.5, 1))
    right = integrate.quad(lambda s: stats.norm.pdf(s, 0.5) * np.exp(-40 / s), 0, 20)[0] / special.ndtr(0.5)
    found = ppl.expect(model, wait > 40, seed=1)
    assert abs(found.value - right) < 4.5 * found.error < 0.25 * right


def test_a_rare_leap_counts_beside_a_common_value():
    with ppl.Model() as model:
        x = ppl.Exponential("x", 1)
    found = ppl.expect(model, x + 1e8 * (x > 17), seed=1)
    assert abs(found.value - (1 + 1e8 * np.exp(-17))) < 4.5 * found.error < 1


def test_the_evidence_divides_by_a_normaliser_that_the_posterior_does_not_need():
    def shape(x, centre):
        return 3 - (x - centre) ** 4 + np.sin(x)

    centres, x = np.array([0.0, 2.0]), np.linspace(-5, 7, 2001)[:, None]
    result = fit(lambda: ppl.Normal("y", ppl.Density("x", logpdf=shape, params=[centres]), 1, observed=[1, 1]))
    prior = special.softmax(shape(x, centres), axis=0)
    assert result.log_evidence == pytest.approx(np.log((prior * stats.norm.pdf(x - 1)).sum(axis=0)).sum(), abs=1e-6)


def test_the_evidence_divides_by_the_share_of_the_prior_that_is_valid():
    result = fit(lambda: ppl.Poisson("y", ppl.Normal("rate", 1, 1), observed=2))
    right = integrate.quad(lambda r: stats.norm.pdf(r, 1) * stats.poisson.pmf(2, r), 0, 12)[0] / special.ndtr(1)
    assert abs(result.log_evidence - np.log(right)) < 4.5 * result.log_evidence_error < 0.05


def test_no_evidence_comes_with_its_reason(tmp_path):
    fit(lambda: ppl.Normal("y", ppl.Flat("mu"), 1, observed=0)).save(path := tmp_path / "fit.npz")
    assert ppl.load(path).log_evidence is None and "mu is improper" in ppl.load(path).why_no_evidence


def test_the_log_likelihood_counts_only_what_was_seen():
    cov = np.array([[1, 0.8], [0.8, 1]])
    result = fit(lambda: ppl.MvNormal("y", ppl.Normal("mu", shape=2), cov, observed=[[np.nan, 0.5], [1, 2]]))
    found = result.to_arviz()["log_likelihood"]["y"].values[..., 0]
    np.testing.assert_allclose(found, stats.norm.logpdf(0.5, result["mu"][..., 1]))


@pytest.mark.parametrize(
    "write",
    [
        lambda: ppl.Normal("x", 1, 1) + 1e9 * ppl.Bernoulli("z", 1e-6),
        lambda: ppl.Data("cost", [0, 2, 1e10])[ppl.Categorical("z", [0.5, 0.5 - 1e-7, 1e-7])],
        lambda: ppl.Normal("x", 1 + 1e9 * ppl.Poisson("z", 1e-6), 1),
        lambda: ppl.Normal("x", 1 + 1000 * np.exp(17) * (ppl.Exponential("z", 1) > 17), 1),
        lambda: (x := ppl.Exponential("x", 1)) + 500 * np.exp(17) * (abs(x - 17) + x - 17),
    ],
)
def test_a_leap_counts_at_a_rare_state_in_a_parent_or_at_a_kink(write):
    with ppl.Model() as model:
        expression = write()
    found = ppl.expect(model, expression, seed=1)
    assert abs(found.value - 1001) < 4.5 * found.error < 50


def test_a_walk_truncates_the_prior_of_its_scale_with_no_help_from_the_audit():
    model = declared(lambda: ppl.GaussianRandomWalk("walk", 0, ppl.Normal("scale", 1, 1), steps=5))
    right = stats.truncnorm(-1, np.inf, 1)
    for result in (ppl.infer(model, seed=1, check=False), ppl.predict(model, seed=1)):
        assert_right(result["scale"], right.mean(), right.std())


def test_a_new_group_is_drawn_afresh_under_new_data():
    with ppl.Model() as model:
        ppl.Normal("y", level := ppl.Normal("level"), 1, observed=2.0)
        ppl.Poisson("count", ppl.Normal("rate", 20 + level + ppl.Data("x", [0.0, 1.0]), 1))
    forecast = ppl.predict(model, ppl.infer(model, seed=1), data={"x": [5.0, 6, 7]}, seed=1)
    assert_right(forecast["rate"], [26, 27, 28], 1.5**0.5)


@pytest.mark.parametrize("first", [0.0, 1.7e9])
def test_data_far_from_zero_keep_their_digits(first):
    readings = np.array([0.3, -0.2, 0.5, 0.1])
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Flat("level"), ppl.Gamma("sigma", 2, 2), observed=ppl.Data("readings", first + readings))
    as_declared = ppl.infer(model, seed=1)
    ppl.set_data({"readings": 1e9 + readings}, model)
    (right,) = on_grid(lambda s: -2 * (s + np.log(s) + readings.var() / s**2), midpoints(0, 12))
    for result in (as_declared, ppl.infer(model, seed=1)):
        assert_right(result["sigma"], *right)
