import numpy as np
import pytest
from scipy import stats

import ppl

pytestmark = pytest.mark.filterwarnings("error::ppl.ConvergenceWarning")


def line():
    with ppl.Model({"row": ["a", "b", "c"]}) as model:
        x = ppl.Data("x", [1.0, 2.0, 3.0], dims="row")
        mean = ppl.Deterministic("mean", ppl.Normal("b", 0, 1) * x, dims="row")
        ppl.Normal("y", mean, 1, observed=ppl.Data("seen", [1.2, 3.9, 6.3]), dims="row")
        ppl.Normal("next", mean, 0.01, dims="row")
    return model


def uniform(levels):
    return stats.kstest(np.ravel(levels), "uniform").pvalue > 1e-4


def test_new_data_of_another_length_reach_everything_below_them_from_a_loaded_result(tmp_path):
    model = line()
    ppl.infer(model, seed=1, keep=["b"]).save(tmp_path / "fit.npz")
    fit, before = ppl.load(tmp_path / "fit.npz"), repr(model)
    found = ppl.predict(model, fit, {"x": [0.0, 10.0]}, seed=2)
    assert list(found) == ["mean", "y", "next"] and found.predictive == "posterior"
    assert np.allclose(found["mean"], fit["b"][..., None] * [0, 10])
    assert uniform(stats.norm.cdf(found["y"] - found["mean"]))
    assert uniform(stats.norm.cdf(found["next"] - found["mean"], 0, 0.01))
    assert repr(model) == before and model["x"].value.tolist() == [1, 2, 3]
    assert np.array_equal(found["y"], ppl.predict(model, fit, {"x": [0.0, 10.0]}, seed=2)["y"])


def test_the_prior_forgets_the_data():
    found = ppl.predict(line(), draws=500, seed=1)
    assert found["y"].shape == (4, 500, 3) and uniform(stats.norm.cdf(found["y"][..., 2], 0, 10**0.5))
    exported = found.to_arviz()
    assert all(group in exported for group in ("prior", "prior_predictive", "observed_data"))


def test_a_constraint_is_part_of_the_prior():
    with ppl.Model() as model:
        mu = ppl.Normal("mu")
        ppl.Potential("positive", ppl.math.switch(mu > 0, 0, -np.inf))
        ppl.Normal("y", mu, 1, observed=50)
    found = ppl.predict(model, seed=1)
    assert uniform(stats.halfnorm.cdf(found["mu"])) and uniform(stats.norm.cdf(found["y"] - found["mu"]))


def test_variables_declared_in_a_loop_are_predicted():
    with ppl.Model() as model:
        for k in range(14):
            ppl.Normal(f"y{k}", ppl.Normal(f"m{k}", 0, 5), 1, observed=k)
    fit = ppl.infer(model, draws=200, seed=1)
    found = ppl.predict(model, fit, seed=1)
    assert uniform(stats.norm.cdf([found[f"y{k}"] - fit[f"m{k}"] for k in range(14)]))


def between(cdf, y, lower, upper, discrete=False):
    """The level of each draw in a truncated distribution, spread evenly over the step of a discrete one."""
    at = cdf(y) - discrete * np.random.default_rng(0).random(y.shape) * (cdf(y) - cdf(y - 1))
    return (at - cdf(lower - discrete)) / (cdf(upper) - cdf(lower - discrete))


def bumpy(x, a):
    return ppl.math.exp(-a * x**2) * (1.5 + ppl.math.sin(x))


def bumpy_cdf(y, a):
    x = np.linspace(-8, 8, 801)
    masses = bumpy(x, a[..., None])
    return (masses * np.clip((y[..., None] - x) / 0.02 + 0.5, 0, 1)).sum(-1) / masses.sum(-1)


class Logarithmic(ppl.distributions.base.Distribution):
    parameters, support = {"a": ppl.distributions.domains.positive}, ppl.distributions.domains.count

    @staticmethod
    def log_density(x, a):
        from sympy import log

        return -(x + 1) * log(1 + 1 / a) - log(x + 1) - log(log(1 + a))


NO_GENERATOR = {
    "truncated count": (
        lambda a: ppl.Truncated("y", ppl.Poisson.dist(a), 2, 9, observed=3),
        lambda y, a: between(stats.poisson(a).cdf, y, 2, 9, True),
    ),
    "truncated t": (
        lambda a: ppl.Truncated("y", ppl.StudentT.dist(nu=a), -1, 5, observed=3),
        lambda y, a: between(stats.t(a).cdf, y, -1, 5),
    ),
    "density": (lambda a: ppl.Density("y", bumpy, params=[a], observed=0.3), bumpy_cdf),
    "fixed density": (lambda a: ppl.Density("y", bumpy, params=[1.0], observed=0.3), lambda y, a: bumpy_cdf(y, a**0)),
    "count with no CDF": (
        lambda a: Logarithmic("y", a, observed=3),
        lambda y, a: between(stats.logser(a / (1 + a)).cdf, y + 1, 1, np.inf, True),
    ),
}


@pytest.mark.parametrize("case", NO_GENERATOR)
def test_a_distribution_with_no_generator_is_inverted_at_each_draw_of_its_parents(case):
    declare, levels = NO_GENERATOR[case]
    with ppl.Model() as model:
        ppl.Normal("z", declare(ppl.Uniform("a", 0.5, 6)), 1)
    found = ppl.predict(model, draws=500, seed=1)
    assert uniform(levels(found["y"], found["a"])) and uniform(stats.norm.cdf(found["z"] - found["y"]))
    assert case == "fixed density" or not uniform(levels(found["y"], found["a"] / 5))


def test_what_cannot_be_predicted_is_refused_with_the_cause():
    with ppl.Model() as model:
        x = ppl.Data("x", [1.0, 2.0])
        ppl.Normal("y", ppl.Normal("effect", ppl.Normal("b") * x, 1), ppl.HalfNormal("s"), observed=[1, 2])
    fit = ppl.infer(model, draws=50, seed=1, check=False)
    for message, arguments in {
        "effect was fitted given the old x": (model, fit, {"x": [1.0, 2.0, 3.0]}),
        "no draws of s": (model, ppl.infer(model, draws=50, keep=["effect"], seed=1, check=False)),
        "from another model": (line(), fit),
        "not data of this model": (model, fit, {"z": 1}),
        "not a fit": (model, {"x": [1.0]}),
    }.items():
        with pytest.raises(ppl.Error, match=message):
            ppl.predict(*arguments)
    ppl.set_data({"x": [1.0]}, model)
    with pytest.raises(ppl.Error, match="effect was fitted given the old x"):
        ppl.predict(model, fit)
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Normal("effect", shape=ppl.Data("x", [1.0, 2.0]).shape[0]), observed=[1, 2])
    with pytest.raises(ppl.Error, match=r"effect was fitted with shape \(2,\)"):
        ppl.predict(model, ppl.infer(model, draws=5, seed=1, check=False), {"x": [1.0]})


def test_a_flat_prior_has_no_prior_predictive():
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Flat("mu"), 1, observed=1)
    with pytest.raises(ppl.Error, match="mu"):
        ppl.predict(model)


def test_conditions_are_checked_though_the_fit_did_not_keep_every_variable():
    with ppl.Model() as model:
        level = ppl.Gamma("rate", 20, ppl.Gamma("dropped", 20, 1)) * ppl.Data("time", 0.1)
        ppl.Normal("y", ppl.checked(level, level < 2, "The level is too high."), observed=0.1)
    fit = ppl.infer(model, seed=1, keep=["rate"], draws=50, check=False)
    with pytest.warns(ppl.ConvergenceWarning, match="too high"):
        ppl.predict(model, fit, {"time": 10.0}, seed=1)


def test_new_values_of_a_modelled_predictor_are_not_dropped_in_silence():
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Normal("x", observed=ppl.Data("seen", [1.0, 2.0])), observed=[1, 2])
    with pytest.warns(UserWarning, match="only the shape of x"):
        ppl.predict(model, data={"seen": [10.0, 20.0]}, draws=1, seed=1)


def test_what_lies_below_an_observed_variable_follows_its_fresh_draws_though_it_may_be_truncated():
    with ppl.Model() as model:
        y = ppl.Normal("y", ppl.Normal("level", 50, 1), observed=55)
        ppl.Poisson("count", ppl.Normal("next", y, 0.01))
    found = ppl.predict(model, ppl.infer(model, seed=1, draws=50, check=False), seed=1)
    np.testing.assert_allclose(found["next"], found["y"], atol=0.05)


def test_the_seed_of_the_given_draws_does_not_tie_the_fresh_noise_to_them():
    with ppl.Model() as model:
        scale = ppl.Gamma("scale", 2, 2)
        y = ppl.Gumbel("y", 0, scale, observed=0.3)
    result = ppl.infer(model, seed=1)
    (from_prior,) = ppl.simulate([scale], draws=4000, seed=1)
    pairs = [(result["scale"].ravel(), ppl.predict(model, result, seed=1)["y"].ravel())]
    pairs += [(draws, *ppl.simulate([y], {"scale": draws}, seed=1)) for draws in (result["scale"].ravel(), from_prior)]
    for scales, predicted in pairs:
        assert abs(stats.spearmanr(scales, predicted / scales).statistic) < 4.5 / len(scales) ** 0.5


def test_a_constraint_that_fresh_observations_need_not_obey_is_named():
    with ppl.Model() as model:
        y = ppl.Normal("y", ppl.Normal("mu"), 1, observed=[1, 2])
        ppl.Potential("is positive", ppl.math.switch(y > 0, 0, -np.inf))
    with pytest.warns(UserWarning, match="y is drawn afresh .* need not obey is positive"):
        ppl.predict(model, ppl.infer(model, seed=1), seed=1)
