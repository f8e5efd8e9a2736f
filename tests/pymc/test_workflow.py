"""The calls around a fit, held to exact answers. `test_differential.py` holds them to PyMC itself."""

import ast
import logging
import pickle
import shutil
import subprocess
import sys
import types
import xml.dom.minidom
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ppl
import ppl.pymc as pm
from ppl.pymc import tensor as pt

X = np.array([-1.5, -1.0, -0.4, 0.0, 0.3, 0.9, 1.2, 1.8])
Y = np.array([-1.1, -1.3, 0.2, 0.1, 0.9, 0.7, 1.9, 2.0])
SLOPE, SPREAD = X @ Y / (1 + X @ X), (1 + X @ X) ** -0.5
DAYS = pd.date_range("2024-03-01", periods=8)


def assert_mean(draws, right, sd):
    draws = np.asarray(draws).reshape(-1, *np.shape(right))
    assert (np.abs(draws.mean(0) - right) < 4.5 * np.asarray(sd) / len(draws) ** 0.5).all()


def line():
    with pm.Model(coords={"day": DAYS}) as model:
        mean = pm.Deterministic("mean", pm.Normal("slope", 0, sd=1) * pm.Data("x", X, dims="day"), dims="day")
        pm.Normal("y", mean, 1, observed=Y, dims="day")
    return model


@pytest.fixture(scope="module")
def fit():
    return pm.sample(model=line(), random_seed=[1, 2], idata_kwargs={"log_likelihood": True, "log_prior": True})


def test_a_fit_has_pymcs_groups_labels_and_densities(fit):
    slope = fit.posterior["slope"].values
    assert slope.shape == (4, 1000) and not fit.sample_stats["diverging"].any()
    assert_mean(slope, SLOPE, SPREAD)
    assert (fit.constant_data["x"]["day"] == DAYS).all() and fit.observed_data["y"].dims == ("day",)
    np.testing.assert_allclose(fit.log_likelihood["y"], stats.norm.logpdf(Y, slope[..., None] * X))
    np.testing.assert_allclose(fit.log_prior["slope"], stats.norm.logpdf(slope))
    assert "slope" in arviz.summary(fit).index


def test_arguments_that_only_tune_are_logged_and_others_are_refused(caplog):
    with line() as model, caplog.at_level(logging.INFO, "ppl"):
        trace = pm.sample(
            30, step=[pm.Metropolis(), pm.NUTS([model.slope])], init="adapt_diag", return_inferencedata=False
        )
        assert "does not need init, step" in caplog.text
        assert trace["mean"].shape == (120, 8) and len(trace[10:]) == 20 and trace[-1]["slope"] == trace.slope[-1]
        assert pm.sample_posterior_predictive(trace, return_inferencedata=False)["y"].shape == (4, 30, 8)
        for call in (
            lambda: pm.sample(callback=print),
            pm.fit,
            lambda: pm.Simulator.dist(),
            lambda: pm.Normal("z", total_size=9),
        ):
            with pytest.raises(ppl.Error, match=r"not offered|does not take"):
                call()


def test_a_run_that_needed_more_draws_is_thinned_to_those_that_were_asked_for(monkeypatch):
    infer = ppl.infer
    monkeypatch.setattr(ppl, "infer", lambda model, **options: infer(model, **options | {"draws": 2500}))
    assert pm.sample(model=line()).posterior["slope"].shape == (4, 1000)


def test_sample_smc_gives_the_marginal_likelihood():
    evidence = pm.sample_smc(200, model=line(), random_seed=1).sample_stats["log_marginal_likelihood"]
    np.testing.assert_allclose(evidence, stats.multivariate_normal.logpdf(Y, cov=np.eye(8) + np.outer(X, X)))


def test_new_predictors_serve_a_prediction_from_any_part_of_a_trace_but_not_a_fit(fit):
    thinned = fit.posterior.isel(draw=slice(None, None, 2))
    with line():
        pm.set_data({"x": [0.0, 4.0]}, coords={"day": ["calm", "wild"]})
        new = pm.sample_posterior_predictive(thinned, var_names=["y", "mean"], predictions=True, random_seed=1)
        with pytest.raises(ppl.Error, match="do not fit together"):
            pm.sample()
    assert new.predictions["draw"][-1] == 998 and new.predictions_constant_data["x"].sel(day="wild") == 4
    np.testing.assert_allclose(new.predictions["mean"].sel(day="wild"), 4 * thinned["slope"])
    assert_mean(new.predictions["y"] - new.predictions["mean"], [0, 0], 1)


def test_what_the_trace_lacks_or_is_told_to_forget_is_drawn_from_its_prior(fit):
    with line() as model:
        pm.Normal("tomorrow", model["slope"], 2)
        found = pm.sample_posterior_predictive(fit, var_names=["tomorrow"], random_seed=1).posterior_predictive
        again = pm.sample_posterior_predictive(fit, sample_vars=["slope"], random_seed=1).posterior_predictive
    assert_mean(found["tomorrow"], SLOPE, np.hypot(2, SPREAD))
    assert_mean(again["slope"], 0, 1)


def test_draws_whose_parents_have_changed_are_kept_with_a_warning():
    with pm.Model():
        pm.Normal("y", pm.Normal("level", pm.Data("centre", 0.0)), observed=Y)
        fit = pm.sample(20, random_seed=1)
        pm.set_data({"centre": 5.0})
        with pytest.warns(UserWarning, match="draws of level come from the trace"):
            pm.sample_posterior_predictive(fit)


def test_an_intervention_shared_data_or_new_labels_above_kept_draws_warn():
    def chain(centre):
        pm.Normal("y", pm.Normal("level", centre, dims="group"), observed=[1.0, 2.0])

    points, stale = [{"cause": 1.0, "level": np.ones(2)}], "draws of level come from the trace"
    with pm.Model(coords={"group": ["a", "b"]}) as model:
        chain(pm.Normal("cause"))
        fit = pm.sample(5, random_seed=1, compute_convergence_checks=False)
    with pytest.warns(UserWarning, match=stale):
        pm.sample_posterior_predictive(fit, pm.do(model, {"cause": 10.0}))
    with pm.Model(coords={"group": ["b", "a"]}), pytest.warns(UserWarning, match=stale):
        chain(pm.Normal("cause"))
        pm.sample_posterior_predictive(fit)
    with pm.Model(coords={"group": ["a", "b"]}), pytest.warns(UserWarning, match=stale):
        chain(pt.shared(3.0))
        pm.sample_posterior_predictive(points)


def test_what_was_imputed_is_kept_with_a_warning_on_new_data_unless_its_own_part_is_named():
    with pm.Model():
        pm.Normal("y", pm.Data("x", [9.0, 9.0]), 1e-6, observed=[1.0, np.nan])
        points = [{"y_unobserved": np.array([7.0])}]
        with pytest.warns(UserWarning, match="draws of y come from the trace"):
            kept = pm.sample_posterior_predictive(points, var_names=["y"], sample_vars=["y_observed"])
        fresh = pm.sample_posterior_predictive(points, var_names=["y"], sample_vars=["y_unobserved"])
    np.testing.assert_allclose(kept.posterior_predictive["y"][0, 0], [9, 7], atol=1e-4)
    np.testing.assert_allclose(fresh.posterior_predictive["y"][0, 0], [9, 9], atol=1e-4)


def test_missing_data_come_in_two_parts_and_a_prediction_keeps_what_was_imputed():
    with pm.Model():
        counts = pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=[1, np.nan, 4])
        pm.Normal("y", counts, 1e-6 + pm.Data("noise", 1.0), observed=[1.2, 2.5, 3.0])
        fit = pm.sample(50, random_seed=1, idata_kwargs={"log_likelihood": True})
        pm.set_data({"noise": 0.0})
        replicas = pm.sample_posterior_predictive(fit, random_seed=1).posterior_predictive
    assert fit.observed_data["counts_observed"].values.tolist() == [1, 4]
    assert fit.log_likelihood["counts_observed"].shape == (4, 50, 2) and replicas["counts"].dtype.kind == "i"
    assert (replicas["counts"].values[..., 1:2] == fit.posterior["counts_unobserved"].values).all()
    np.testing.assert_allclose(replicas["y"], replicas["counts"], atol=1e-4)


def test_the_prior_predictive_is_one_chain_and_warns_that_it_ignores_potentials():
    with line() as model:
        pm.Potential("positive", pm.math.switch(model["slope"] > 0, 0, -np.inf))
        with pytest.warns(UserWarning, match="ignored in drawing slope"):
            prior = pm.sample_prior_predictive(samples=2000, random_seed=1)
    assert set(prior.prior.data_vars) == {"slope", "mean"} and prior.prior_predictive["y"].shape == (1, 2000, 8)
    assert_mean(prior.prior["slope"], 0, 1)


def test_shared_data_are_replaced_one_at_a_time_in_every_model_that_uses_them():
    x, offset = pt.shared(X), pt.shared(0 * X)
    doubled, models = 2 * x, []
    for noise in (1, 2):
        with pm.Model() as model:
            pm.Normal("y", pm.Deterministic("mean", pm.Normal("slope") * doubled + offset), noise, observed=Y)
        models.append(model)
    x.set_value([1.0, 2.0])
    offset.set_value([10.0, 20.0])
    assert doubled.eval().tolist() == [2, 4]
    for model in models:
        found = pm.sample_posterior_predictive([{"slope": 3.0}], model, var_names=["mean"])
        assert found.posterior_predictive["mean"].values.tolist() == [[[16, 32]]]


def test_a_nested_model_joins_its_parent_under_its_name():
    with pm.Model("all") as outer:
        with pm.Model("part", coords={"side": ["left", "right"]}) as inner:
            pm.Normal("x", dims="side")
        pm.Normal("x", inner["x"].sum())
        copy = pickle.loads(pickle.dumps(outer))
    assert [v.name for v in outer.free_RVs] == list(copy.named_vars) == ["all::part::x", "all::x"]


def test_the_curvature_is_on_the_transformed_scale_unless_the_transform_is_removed():
    with pm.Model() as model:
        p = pm.Uniform("p")
        pm.Binomial("w", 9, p, observed=6)
        mode = pm.find_MAP()
        assert mode == pytest.approx({"p": 2 / 3, "p_interval__": np.log(2)})
        assert pm.find_hessian(mode).item() == pytest.approx(11 * 2 / 9)
        assert model.compile_logp()(mode) == pytest.approx(stats.binom.logpmf(6, 9, 2 / 3) + np.log(2 / 9))
        model.rvs_to_transforms[p] = None
        assert pm.find_hessian(mode, vars=[p]).item() == pytest.approx(9 / (2 / 9))


def test_a_transform_that_pymc_would_chain_is_refused_unless_it_is_an_order():
    with pm.Model():
        pm.HalfNormal("rising", shape=3, transform=pm.distributions.transforms.ordered)
        pm.HalfNormal("confined", default_transform=pm.transforms.Interval(1, 2))
        with pytest.raises(ppl.Error, match="default_transform= alone"):
            pm.HalfNormal("chained", transform=pm.transforms.Interval(1, 2))


def test_scan_takes_pytensors_taps_and_order_of_arguments():
    fibonacci, updates = pt.scan(
        lambda a, b: a + b, outputs_info=[{"initial": [0.0, 1.0], "taps": [-2, -1]}], n_steps=5
    )
    assert fibonacci.eval().tolist() == [1, 2, 3, 5, 8] and updates == {}
    (squares, totals), _ = pt.scan(lambda x, total, c: (x**2, total + c * x), [X], [None, 0.0], [2])
    np.testing.assert_allclose([squares.eval(), totals.eval()], [X**2, 2 * X.cumsum()])


def test_the_length_of_a_scan_follows_its_data_and_is_never_random():
    with pm.Model() as model:
        count, x = pm.Data("count", 3), pm.Data("x", np.ones(3))
        pm.Deterministic("counted", pt.scan(lambda total: total + 1, None, 0.0, n_steps=count)[0][-1])
        pm.Deterministic("shortest", pt.scan(lambda x, t, total: total + x, [x, np.arange(8)], 0.0)[0][-1])
        with pytest.raises(ppl.Error, match="n_steps=n, which is random"):
            pt.scan(lambda total: total + 1, None, 0.0, n_steps=pm.DiscreteUniform("n", 1, 9))
        pm.set_data({"count": 5, "x": np.ones(6)})
    assert model["counted"].eval() == 5 and model["shortest"].eval() == 6


def test_several_series_of_a_given_number_of_steps_are_all_drawn():
    for walks in pm.GaussianRandomWalk.dist(steps=3, size=4), pm.GARCH11.dist(0.5, 0.2, 0.2, 1, steps=3, size=4):
        assert pm.draw(walks).shape == (4, 4)
    start = pm.MvNormal.dist(np.zeros(2), np.eye(2))
    walks = pm.MvGaussianRandomWalk.dist(np.zeros(2), cov=np.eye(2), init_dist=start, steps=3, size=5)
    assert pm.draw(walks).shape == (5, 4, 2)


def test_a_log_density_has_a_term_for_each_value_though_the_point_is_one_number():
    with pm.Model():
        x = pm.Normal("x", shape=3)
    for rv in x, pm.Normal.dist(size=3):
        assert pm.logp(rv, 0.0).sum().eval() == pytest.approx(3 * stats.norm.logpdf(0))
        assert {function(rv, 0.3).eval().shape for function in (pm.logcdf, pm.logccdf, pm.icdf)} == {(3,)}
    assert pm.logp(pm.Dirichlet.dist([1, 1], size=3), [0.5, 0.5]).eval().shape == (3,)


def test_a_custom_distribution_that_spreads_one_draw_over_several_values_is_refused():
    with pm.Model():
        assert pm.CustomDist("apart", X, dist=lambda mean, size: pm.Normal.dist(size=size) + mean).shape == X.shape
        with pytest.raises(ppl.Error, match="spreads one draw"):
            pm.CustomDist("tied", X, dist=lambda mean, size: pm.Normal.dist() + mean)


def test_a_frozen_variable_with_missing_data_keeps_its_observed_entries_too():
    with pm.Model():
        pm.Deterministic("twice", 2 * pm.Normal("y", observed=[5.0, np.nan]))
        found = pm.sample_posterior_predictive([{"y": np.array([5.0, 7.0])}], var_names=["twice"], freeze_vars=["y"])
    assert found.posterior_predictive["twice"][0, 0].values.tolist() == [10, 14]


def test_full_like_does_not_cut_a_fraction_off_unasked():
    with pytest.raises(ppl.Error, match="dtype=float"):
        pt.full_like(pt.floor(X), 0.5)
    assert (pt.full_like(pt.floor(X), 0.5, dtype=float).eval() == 0.5).all()


def test_math_has_pymcs_defaults_and_always_gives_an_expression():
    assert pm.math.logsumexp(np.zeros((2, 3)), axis=1).eval().shape == (2,)
    assert pm.math.softmax(np.zeros((2, 2))).eval().tolist() == [[0.25] * 2] * 2
    assert pm.logp(pm.Normal.dist(), 1.0).eval() == pytest.approx(stats.norm.logpdf(1))


def test_an_object_of_pytensor_is_told_which_import_to_change():
    foreign = types.new_class("TensorVariable", exec_body=lambda body: body.update(__module__="pytensor.tensor"))()
    with pm.Model(), pytest.raises(ppl.Error, match=r"from ppl\.pymc import tensor as pt"):
        pm.Normal("x", foreign)


def test_the_picture_has_plates_and_keeps_names_as_text(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with line() as model:
        pm.Normal('<b>"odd"', shape=(2, 3))
    graph, picture = pm.model_to_networkx(model), model.to_graphviz()
    assert set(graph.edges) == {("slope", "mean"), ("x", "mean"), ("mean", "y")}
    texts = {
        text.firstChild.data for text in xml.dom.minidom.parseString(picture._repr_svg_()).getElementsByTagName("text")
    }
    assert {"day (8)", "2 x 3", '<b>"odd"', "Normal"} <= texts
    assert r"<b>\"odd\"" in picture.source and "<b>" not in pm.model_to_mermaid(model)


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
def test_graphviz_draws_the_same_plates_and_names(tmp_path):
    graphviz = pytest.importorskip("graphviz")
    with line() as model:
        pm.Normal('<b>"odd"\\', shape=(2, 3))
    assert isinstance(model.to_graphviz(save=tmp_path / "model.svg"), graphviz.Digraph)
    drawn = xml.dom.minidom.parse(str(tmp_path / "model.svg"))
    texts = {text.firstChild.data for text in drawn.getElementsByTagName("text")}
    assert {"day (8)", "2 x 3", '<b>"odd"\\', "Normal"} <= texts
    assert [group.getAttribute("class") for group in drawn.getElementsByTagName("g")].count("edge") == 3


def test_the_bands_of_a_process_are_its_quantiles():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    draws = np.linspace(0, 1, 101)[:, None] + X
    axes = pm.gp.util.plot_gp_dist(figure.subplots(), draws, X[:, None])
    widest = axes.collections[0].get_paths()[0].vertices
    assert set((widest[:, 1] - widest[:, 0]).round(6)) == {0.01, 0.99} and len(axes.lines) == 30


def test_a_model_describes_its_variables():
    model = line()
    assert model.named_vars_to_dims == dict.fromkeys(["x", "mean", "y"], ("day",))
    assert model.eval_rv_shapes() == {"slope": ()} and "slope ~ Normal(0, 1)" in model.str_repr()


def test_it_offers_every_name_of_ppl_and_reads_no_private_one():
    assert all(hasattr(pm, name) for name in [*ppl.__all__, *pm.__all__])
    for path in Path(pm.__file__).parent.rglob("*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Attribute)]
        private = [node for node in nodes if node.attr.startswith("_") and not node.attr.endswith("_")]
        assert [node.attr for node in private if getattr(node.value, "id", None) != "self"] == []


def test_importing_it_imports_no_extra_and_ppl_does_not_import_it():
    script = """
import sys, ppl
assert "ppl.pymc" not in sys.modules
import ppl.pymc
assert not {"arviz", "xarray", "scipy", "pymc", "pytensor", "llvmlite"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_log_likelihood_of_a_density_with_arrays_as_parameters_is_normalised():
    scales, y = np.array([1.0, 2.0]), np.array([0.1, 0.2])
    with pm.Model():
        pm.Normal("unused")
        pm.Density("y", logpdf=lambda x, s: -pm.math.log(np.cosh(x / s)) - x**4, params=[scales], observed=y)
        found = pm.compute_log_likelihood([{"unused": 0.0}], extend_inferencedata=False)["y"].values
    grid = np.linspace(-5, 5, 1001)[:, None]
    totals = (np.exp(-(grid**4)) / np.cosh(grid / scales)).sum(0) / 100
    np.testing.assert_allclose(found[0, 0], np.log(np.exp(-(y**4)) / np.cosh(y / scales) / totals))


def test_a_posterior_alone_whose_labels_were_reordered_is_warned_of():
    with pm.Model(coords={"group": ["a", "b"]}):
        pm.Normal("y", pm.Normal("effect", dims="group"), observed=[0, 4])
        posterior = pm.sample(5, random_seed=1, compute_convergence_checks=False).posterior
        with pytest.warns(UserWarning, match="labels may have changed"):
            pm.sample_posterior_predictive(posterior.sel(group=["b", "a"]))


def test_draws_for_each_row_of_changed_data_warn_and_those_for_each_column_do_not():
    with pm.Model():
        X = pm.Data("X", np.eye(2))
        beta, effect = pm.Normal("beta", shape=X.shape[1]), pm.Normal("effect", shape=X.shape[0])
        pm.Normal("y", X @ beta + effect, observed=[1.0, 2.0])
        pm.set_data({"X": np.ones((2, 2))})
        with pytest.warns(UserWarning, match="draws of effect come from the trace"):
            pm.sample_posterior_predictive([{"beta": np.ones(2), "effect": np.ones(2)}])


def test_kept_draws_below_an_observed_variable_that_is_drawn_again_warn():
    with pm.Model():
        pm.Normal("y", pm.Normal("level", pm.Normal("x", observed=3.0)), observed=1.0)
        with pytest.warns(UserWarning, match="draws of level come from the trace"):
            pm.sample_posterior_predictive([{"level": 2.0}])


def test_a_point_may_give_only_the_missing_part_of_a_variable():
    with pm.Model() as model:
        pm.Normal("y", np.arange(3.0), observed=[1.0, np.nan, np.nan])
    squares = 1 + 2**2 + 3**2
    assert model.compile_logp()({"y_unobserved": [3.0, 5.0]}) == pytest.approx(-(squares + 3 * np.log(2 * np.pi)) / 2)


def test_a_variable_that_was_set_to_a_constant_in_the_trace_is_held_at_it():
    with pm.Model():
        pm.Normal("y", pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10, shape=2), 1e-6, observed=[1.0, 1.0])
        draws = pm.sample_prior_predictive(20, random_seed=1).prior
        draws["b"] = ("b_dim_0", [3.0, 5.0])
        predicted = pm.sample_posterior_predictive(draws, random_seed=1).posterior_predictive["y"]
    np.testing.assert_allclose(predicted, draws["a"].values[..., None] + [3, 5], atol=1e-4)
