"""`do`, `observe`, `simulate` and the mode, held to exact answers."""

import numpy as np
import pytest
from posteriors import assert_right
from scipy import stats

import ppl


def confounded():
    with ppl.Model() as model:
        cause = ppl.Normal("cause")
        dose = ppl.Normal("dose", cause, shape=2)
        ppl.Normal("effect", ppl.Deterministic("mean", cause + 2 * dose))
        ppl.Normal("later")
    return model


def test_setting_a_variable_cuts_it_off_and_observing_it_informs_its_parents():
    model = confounded()
    before = repr(model)
    done, seen = (ppl.infer(change(model, {"dose": [3, 3]}), seed=1) for change in (ppl.do, ppl.observe))
    assert abs(done["cause"].mean()) < 4.5 / 4000**0.5 and abs(seen["cause"].mean() - 2) < 4.5 / 12000**0.5
    np.testing.assert_allclose(done["mean"][..., 0], done["cause"] + 6)
    assert repr(model) == before and all(node.model is model for node in model.named_vars.values())


def test_a_value_that_was_set_is_data_and_may_be_an_expression_of_later_variables():
    model = confounded()
    forced = ppl.do(model, {"cause": 1, model["dose"]: 10 * model["later"]})
    ppl.set_data({"cause": 0.5}, forced)
    assert forced["mean"].eval({"later": 2}).tolist() == [40.5, 40.5]
    pruned = ppl.do(ppl.observe(model, {"effect": [0, 1]}), {"mean": [1, 1]}, prune_vars=True)
    assert list(pruned.named_vars) == ["mean", "effect"]


def test_setting_an_ordered_variable_drops_its_constraint():
    with ppl.Model() as model:
        ppl.Normal("cuts", shape=2, transform=ppl.distributions.transforms.ordered)
    assert list(ppl.do(model, {"cuts": [1, 0]}).named_vars) == ["cuts"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: ppl.do(m, {"dose": [1, 2, 3]}), "Make them agree"),
        (lambda m: ppl.do(m, {"cause": m["effect"][0]}), "depend on itself"),
        (lambda m: ppl.do(m, {"cause": confounded()["later"]}), "another model"),
        (lambda m: ppl.observe(m, {"mean": [1, 2]}), "no distribution"),
        (lambda m: ppl.simulate([m["mean"]], {"dose": np.zeros((5, 3))}), "each of its draws has"),
        (lambda m: ppl.simulate([m["mean"]], {"cause": np.zeros(5)}, draws=4), "must agree"),
        (lambda m: ppl.curvature(m, {"cause": 0}, ["cause"]), "no value for dose"),
    ],
)
def test_a_question_with_no_meaning_is_refused(call, words):
    with pytest.raises(ppl.Error, match=words):
        call(confounded())


def test_simulate_holds_what_is_given_and_draws_only_what_is_needed():
    with ppl.Model():
        ppl.Flat("undrawable")
        label, levels = ppl.Categorical("label", [0.5, 0.5]), ppl.Flat("levels", shape=2)
        y = ppl.Poisson("y", ppl.math.exp(levels[label]), observed=3)
    given = {"label": np.arange(4000) % 2, "levels": np.tile([0.0, 2.0], (4000, 1))}
    counts, is_large, noise = ppl.simulate([y, y > 3, ppl.Normal.dist(levels[0], 1e-9)], given, seed=1)
    assert counts.dtype.kind == "i" and (is_large == (counts > 3)).all() and np.abs(noise).max() < 1e-8
    assert (np.abs(counts.reshape(-1, 2).mean(0) - np.exp([0, 2])) < 4.5 * np.sqrt(np.exp([0, 2]) / 2000)).all()


def test_the_mode_and_its_curvature_are_those_of_the_density_on_any_scale():
    y = 1e4 + 30 * np.random.default_rng(0).normal(size=50)
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Flat("mu"), ppl.HalfFlat("sigma"), observed=y)
        ppl.Dirichlet("shares", [3, 2, 6])
    mode = ppl.find_mode(model)
    np.testing.assert_allclose(
        [mode["mu"], mode["sigma"], *mode["shares"]], [y.mean(), y.std(), 0.25, 0.125, 0.625], 1e-5
    )
    np.testing.assert_allclose(ppl.curvature(model, mode, ["sigma", "mu"]) * y.var() / 50, np.diag([2, 1]), atol=1e-4)
    assert ppl.curvature(model, mode, ["sigma"], unconstrained=["sigma"]).item() == pytest.approx(100, rel=1e-4)


def test_a_density_that_rises_without_end_has_no_mode_and_says_so():
    with ppl.Model() as model:
        ppl.Normal(
            "y", ppl.Normal("effect", 0, ppl.HalfNormal("scale"), shape=3), observed=stats.norm.ppf([0.4, 0.5, 0.7])
        )
    with pytest.warns(ppl.ConvergenceWarning, match="still rises"):
        ppl.find_mode(model)


def test_one_number_for_an_array_of_data_stands_for_each_element():
    with ppl.Model() as model:
        ppl.Deterministic("total", (ppl.Data("treated", [0.0, 1, 0, 1]) * 2).sum())
    assert ppl.do(model, {"treated": 1})["total"].eval() == 8


def test_what_is_imputed_after_observing_still_obeys_its_transform():
    with ppl.Model() as model:
        ppl.Normal("cuts", shape=3, transform=ppl.distributions.transforms.ordered)
    result = ppl.infer(ppl.observe(model, {"cuts": [1, np.nan, 2]}), seed=1)
    assert_right(result["cuts"][..., 1], stats.truncnorm.mean(1, 2), stats.truncnorm.std(1, 2))


def test_a_start_at_a_saddle_is_not_taken_for_the_mode():
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Normal("a") * ppl.Normal("b"), observed=3)
    assert np.abs([*ppl.find_mode(model).values()]) == pytest.approx(2**0.5, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_mode_does_not_depend_on_the_units(unit):
    y = np.array([4.0, 5, 9])
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Flat("mu"), unit * ppl.HalfFlat("sigma"), observed=unit * y)
    mode = ppl.find_mode(model)
    assert [mode["mu"] / unit, mode["sigma"]] == pytest.approx([y.mean(), y.std()], rel=1e-5)
    point = {"mu": 1e-30, "sigma": 1}
    assert ppl.curvature(model, point, ["mu"]).item() * unit**2 == pytest.approx(3, rel=1e-4)


def test_the_mode_of_a_change_point_is_found_though_the_density_is_level():
    times = np.arange(20.0)
    with ppl.Model() as model:
        ppl.Normal("y", 3 * (times > ppl.Uniform("change", 0, 20)), observed=3.0 * (times >= 4))
    assert 3 <= ppl.find_mode(model)["change"] < 4


def test_only_the_named_ones_move_among_variables_that_were_declared_alike():
    with ppl.Model() as model:
        for k in range(12):
            ppl.Normal(f"y{k}", ppl.Normal(f"x{k}"), observed=2)
    mode = ppl.find_mode(model, over=["x3"])
    assert [mode["x3"], mode["x4"]] == pytest.approx([1, 0], abs=1e-6)
    with pytest.raises(ppl.Error, match="Name x4 in unconstrained too"):
        ppl.curvature(model, mode, ["x3", "x4"], unconstrained=["x3"])


def test_a_search_that_a_slanting_wall_stops_says_so_and_so_does_one_that_fails_a_check():
    with ppl.Model() as model:
        x = ppl.Normal("x", [3, 1])
        ppl.Potential("wall", ppl.math.switch(ppl.checked(x, x > 5, "x is too low").sum() < 1, 0, -np.inf))
    with pytest.warns(ppl.ConvergenceWarning) as caught:
        ppl.find_mode(model, {"x": [0, 0]})
    assert "still rises" in str(caught[0].message) and "x is too low" in str(caught[1].message)


def test_one_number_that_is_observed_stands_for_each_element_and_a_row_does_not():
    with ppl.Model() as model:
        ppl.Normal("x", ppl.Normal("mu"), 1, shape=(4, 2))
        ppl.GaussianRandomWalk("walk", steps=2)
    assert_right(ppl.infer(ppl.observe(model, {"x": 3}), seed=1, keep=["mu"])["mu"], 24 / 9, 1 / 3)
    with pytest.raises(ppl.Error, match="Give every axis"):
        ppl.observe(model, {"x": [3, 3]})
    with pytest.raises(ppl.Error, match="paths of shape"):
        ppl.observe(model, {"walk": np.zeros((3, 3))})


def test_a_joint_density_cannot_be_given_a_random_parameter_by_an_intervention():
    with ppl.Model() as model:
        rate = ppl.Gamma("rate", 2, 1)
        ppl.Density("y", logpdf=lambda y, a: -a * (y**2).sum() - (y[0] - y[1]) ** 2, params=ppl.Data("a", 1), shape=2)
    with pytest.raises(ppl.Error, match="its normaliser cannot be found"):
        ppl.do(model, {"a": rate})
