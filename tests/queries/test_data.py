import numpy as np
import pytest
from posteriors import assert_right
from scipy import stats
from workflow_models import same

import ppl
from ppl.native.kernel import Kernel

X, Y = [1.0, 2.0, 3.0], [1.2, 3.9, 6.3]


def line(x=X, y=Y, sd=1.0):
    with ppl.Model() as model:
        mean = ppl.Normal("b", 0, 1) * ppl.Data("x", x)
        ppl.Normal("y", mean, ppl.Data("sd", sd), observed=ppl.Data("seen", y))
    return model


def fit(model, method="auto"):
    return ppl.infer(model, method, draws=200, seed=1, check=False)


MANY = np.linspace(1, 2, 400)
CHANGES = {
    "same shape": ((X, Y), ([2.0, 1.0, 5.0], [0.5, 1.0, 2.0])),
    "new shape": ((X, Y), ([1.0, 2.0], [3.0, 1.0])),
    "a value goes missing": ((X, Y), (X, [1.0, np.nan, 2.0])),
    "a value is found": ((X, [1.0, np.nan, 2.0]), (X, Y)),
    "a sign changes": ((X, Y), ([-1.0, 0.0, 3.0], [-4.0, 1.0, 2.0])),
    "data that were summed": ((MANY, MANY), (MANY, 3 * MANY)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_new_data_give_the_draws_of_a_new_model_and_old_results_keep_their_likelihood(change):
    old, (x, y) = CHANGES[change]
    earlier = fit(model := line(*old))
    ppl.set_data({"x": x, "seen": y}, model)
    assert np.allclose(fit(model)["b"], fit(line(x, y))["b"])
    exact = stats.norm.logpdf(old[1], earlier["b"][..., None] * old[0])[..., ~np.isnan(old[1])]
    assert np.allclose(earlier._log_likelihood()["y"], exact)
    assert np.array_equal(earlier.observed["y"], old[1], equal_nan=True)


@pytest.mark.parametrize("method", ["auto", "nuts", "importance"])
def test_small_data_need_no_new_code(method, monkeypatch):
    fit(model := line(), method)
    expected = fit(line(y=[2.0, 1.0, 7.0]), method)
    monkeypatch.setattr(Kernel, "__init__", lambda *_: pytest.fail("compiled again"))
    with model:
        ppl.set_data({"seen": [2.0, 1.0, 7.0]})
    assert np.allclose(fit(model, method)["b"], expected["b"])


@pytest.mark.parametrize(
    "values", [{"sd": -1.0}, {"x": [1.0, 2.0]}, {"x": [1.0, np.nan, 2.0]}, {"seen": [1.0, np.inf, 2.0]}, {"b": 1.0}]
)
def test_invalid_data_leave_the_model_as_it_was(values):
    before = fit(model := line())
    with pytest.raises(ppl.Error):
        ppl.set_data({"seen": [5.0, 5.0, 5.0]} | values, model)
    assert same(fit(model), before)


def test_a_count_is_checked_again_though_its_plan_is_kept():
    with ppl.Model() as model:
        ppl.Binomial("y", ppl.Data("n", 10), ppl.Beta("p", 1, 1), observed=ppl.Data("k", 3))
    fit(model)
    for k in (11, 2.5):
        with pytest.raises(ppl.Error, match="y: "):
            ppl.set_data({"k": k}, model)


def root_of_what_is_left(top):
    """Nothing is observed, and the root cuts the prior of u off at 2."""
    with ppl.Model() as model:
        u = ppl.Uniform("u", 0, ppl.Data("top", top))
        ppl.Normal("next", ppl.math.sqrt(2 - u), 1)
    return model


def test_the_evidence_allows_for_a_prior_that_new_bounds_cut_off():
    earlier = ppl.infer(model := root_of_what_is_left(1.5), seed=1)
    ppl.set_data({"top": 5.0}, model)
    later = ppl.infer(model, seed=1)
    assert earlier.log_evidence == pytest.approx(0, abs=1e-9)
    assert later.log_evidence == pytest.approx(0, abs=5 * later.log_evidence_error + 1e-9)


def test_a_variable_that_is_not_kept_cuts_off_its_parent_once_new_data_let_it_fail():
    model = root_of_what_is_left(1.5)
    for top in (1.5, 5.0):
        ppl.set_data({"top": top}, model)
        u = ppl.infer(model, seed=1, keep=["u"])["u"]
        assert u.mean() == pytest.approx(min(top, 2) / 2, abs=0.05)


def test_a_bound_that_takes_a_random_index_out_of_range_is_refused():
    with ppl.Model() as model:
        u = ppl.Uniform("u", 0, ppl.Data("top", 2.5))
        ppl.Normal("seen", ppl.Data("levels", [0.0, 1.0, 2.0])[ppl.math.floor(u)], 1, observed=2.0)
    fit(model)
    with pytest.raises(ppl.Error, match="out of range"):
        ppl.set_data({"top": 9.0}, model)


def test_a_power_stops_being_whole_when_its_exponent_turns_negative():
    with ppl.Model() as model:
        k = ppl.DiscreteUniform("k", 0, 3)
        ppl.Deterministic("whole", (k * 2 ** (ppl.Data("n", 3) - 2)).astype(int))
    fit(model)
    ppl.set_data({"n": 1}, model)
    result = fit(model)
    assert np.array_equal(result["whole"], result["k"] // 2)


def test_data_that_make_a_pdf_negative_are_refused():
    with ppl.Model() as model:
        ppl.Density("x", pdf=lambda x, a: a - x, params=[ppl.Data("a", 2.0)], lower=0, upper=1)
    with pytest.raises(ppl.Error, match="cannot be negative"):
        ppl.set_data({"a": 0.5}, model)


def test_data_that_leave_a_density_without_an_integral_are_refused():
    with ppl.Model() as model:
        ppl.Density("x", logpdf=lambda x, rate: -rate * x, params=[ppl.Data("a", 5.0) - 3], lower=0)
    assert fit(model)["x"].mean() == pytest.approx(0.5, abs=0.1)
    with pytest.raises(ppl.Error, match="integral"):
        ppl.set_data({"a": 1.0}, model)


def test_new_data_that_make_a_pdf_negative_are_refused_though_the_plan_could_be_kept():
    with ppl.Model() as model:
        ppl.Density("x", pdf=lambda x, a: (a - 1) * ppl.math.exp(-x), params=[ppl.Data("a", [2.0, 2.0])], lower=0)
    fit(model)
    ppl.set_data({"a": [3.0, 4.0]}, model)
    assert model._cache.programs
    with pytest.raises(ppl.Error, match="cannot be negative"):
        ppl.set_data({"a": [3.0, 0.5]}, model)


def test_the_draws_of_a_series_follow_new_data_in_its_step():
    with ppl.Model() as model:
        ppl.AR("x", rho=[0.0], sigma=ppl.Data("sigma", 3.0), init_dist=ppl.Normal.dist(0, 1), shape=2)
    ppl.infer(model, "direct", seed=1)
    ppl.set_data({"sigma": 2.0}, model)
    assert_right(ppl.infer(model, "direct", seed=1)["x"][..., 1], 0, 2)


def test_the_density_of_a_series_follows_new_data_in_its_step():
    def garch(beta):
        with ppl.Model() as model:
            omega, y = ppl.HalfNormal("omega", 1), [0.5, -1, 2, 0.3, 1.5]
            ppl.GARCH11("y", omega=omega, alpha_1=0.2, beta_1=ppl.Data("beta", beta), initial_vol=1.0, observed=y)
        return model

    ppl.infer(model := garch(0.1), seed=1)
    ppl.set_data({"beta": 0.7}, model)
    assert ppl.infer(model, seed=1).log_evidence == pytest.approx(ppl.infer(garch(0.7), seed=1).log_evidence)


def test_the_tails_of_a_scaled_draw_follow_the_sign_of_new_data():
    def scaled(kind):
        with ppl.Model() as model:
            factor = ppl.Gamma("size", 2, 1) * ppl.Data("x", [1.0, 2.0])
            law = ppl.CustomDist.dist(factor, dist=lambda b, size: b * kind(1, 1, size=size))
            ppl.Censored("y", law, upper=1, observed=[0.5, 1])
        ppl.set_data({"x": [-1.0, -2.0]}, model)
        return model

    sizes = (np.arange(4000) + 0.5) / 100
    joint = stats.gamma.pdf(sizes, 2) * stats.gumbel_l.pdf(0.5, -sizes, sizes) * stats.gumbel_r.cdf(-0.5 / sizes, 1)
    assert ppl.infer(scaled(ppl.Gumbel.dist), seed=1).log_evidence == pytest.approx(np.log(joint.sum() / 100), abs=1e-3)
    with pytest.raises(ppl.Error, match="probability zero"):  # on a half line, the support was derived from the sign
        ppl.infer(scaled(ppl.Gamma.dist), seed=1)
