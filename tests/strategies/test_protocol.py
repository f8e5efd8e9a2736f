"""Samplers, rewrites, transforms and multivariate distributions that are written on public names alone."""

import ast
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, methods, midpoints, on_grid
from scipy import special, stats

import ppl
from ppl.inference import checkpoint
from ppl.inference.sweep import Sweep
from ppl.planning import registry

PACKAGE = Path(__file__).parents[1] / "plugin_package"
sys.path.append(str(PACKAGE))  # so that another process can import it too

from ppl_example_plugin import Langevin, LogisticNormal, MeanDirection, SumBelowOne  # noqa: E402


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_strategies", list(registry.strategies()))


def test_the_example_package_reaches_for_nothing_private():
    tree = ast.parse((PACKAGE / "ppl_example_plugin.py").read_text("utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ppl"):
            assert node.module == "ppl.domains"
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "ppl":
            assert node.attr in [*ppl.__all__, "distributions"]


def test_every_built_in_chain_is_a_sampler_and_every_integral_a_rewrite():
    kinds = {
        kind: {s.name for s in registry.strategies() if isinstance(s, kind)} for kind in (ppl.Sampler, ppl.Rewrite)
    }
    assert kinds[ppl.Sampler] == {"nuts", "mh", "slice", "ars", "particle"}
    assert kinds[ppl.Rewrite] == {"conjugate", "enumerate", "quadrature", "direct"}


# A sampler


def shares():
    scale = ppl.Gamma("scale", 3, 100)
    ppl.Multinomial("y", 6, ppl.Dirichlet("p", [1, 2, 3]), observed=[3, 2, 1])
    ppl.Poisson("n", scale, observed=0)
    ppl.Poisson("m", ppl.Gamma("rate", 2, 1), observed=1)


def run(method=Langevin, **options):
    options = {"draws": 150, "tune": 100, "chains": 2, "seed": 3, "check": False} | options
    return ppl.infer(declared(shares), {"p": method, "scale": method, "rate": "slice"}, **options)


def test_the_sampler_passes_the_kit_and_one_without_its_correction_fails():
    class Unadjusted(Langevin):
        def transition(self, target, position, state, rng):
            _, statistics = super().transition(target, position, state, rng)
            gradient = target.log_density_and_gradient(position)[1]
            return position + 0.5 * gradient + rng.standard_normal(len(position)), statistics

    assert len(ppl.testing.check_strategy(Langevin, draws=1500, replicates=30)) == 5
    with pytest.raises(AssertionError, match="miss the exact posterior"):
        ppl.testing.check_strategy(Unadjusted, draws=1500, replicates=30)


def test_the_sampler_adapts_only_in_warm_up_and_moves_on_a_simplex():
    result = run(draws=3000, tune=600)
    assert_right(result["p"], 1 / 3, stats.beta(4, 8).std())
    assert_right(result["scale"], 3 / 101, 3**0.5 / 101)
    steps = [value for name, value in result.stats.items() if name.startswith("step_size")]
    assert steps and all((np.ptp(step, axis=1) == 0).all() and step[0, 0] != step[1, 0] for step in steps)


def test_its_state_survives_an_executor():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        np.testing.assert_array_equal(run(executor=executor)["p"], run()["p"])


def test_its_state_survives_a_checkpoint_in_the_middle_of_warm_up(tmp_path, monkeypatch):
    whole, advance, resumed_at = run(), Sweep.advance, []

    def until_killed(self, chain, goal, *args):
        if chain.iteration:
            raise SystemExit
        return advance(self, chain, 40, *args)

    monkeypatch.setattr(checkpoint.Checkpoint, "due", True)
    monkeypatch.setattr(Sweep, "advance", until_killed)
    with pytest.raises(SystemExit):
        run(checkpoint=tmp_path / "run.npz", cores=1)
    monkeypatch.setattr(
        Sweep, "advance", lambda s, chain, *a: resumed_at.append(chain.iteration) or advance(s, chain, *a)
    )
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "run.npz", cores=1)["p"], whole["p"])
    assert resumed_at[0] == 40


def test_chains_from_other_settings_are_not_resumed(tmp_path):
    run(ppl.NUTS(target_accept=0.6), checkpoint=tmp_path / "run.npz")
    careful = run(ppl.NUTS(target_accept=0.99), checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(careful["p"], run(ppl.NUTS(target_accept=0.99))["p"])


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({"uses_gradient": False}, "uses_gradient = True"),
        ({"statistics": {"absent": float}}, "KeyError"),
        ({"transition": lambda self, target, position, state, rng: (position * np.nan, {})}, "not a position"),
        ({"adapt": lambda self, position, state, *rest: state.update(extra=1)}, "gained 'extra'"),
        ({"adapt": lambda self, position, state, *rest: state.update(mean=np.zeros(9))}, "broadcast"),
    ],
)
def test_a_mistake_in_a_sampler_is_explained(faults, words):
    with pytest.raises(ppl.Error, match=words):
        run(type("Mistaken", (Langevin,), faults))


def test_a_sampler_is_not_given_what_it_cannot_move():
    with pytest.raises(ppl.Error, match="x is discrete"):
        ppl.explain(declared(lambda: ppl.Normal("y", ppl.Poisson("x", 3), 1, observed=1)), Langevin)


def test_nuts_takes_its_settings():
    model = declared(lambda: ppl.Logistic("y", ppl.Normal("x", shape=20), 1, observed=np.zeros(20)))
    result = ppl.infer(model, ppl.NUTS(target_accept=0.99, max_treedepth=2), draws=300, seed=0, check=False)
    assert result.stats["acceptance_rate"].mean() > 0.97 and result.stats["n_steps"].max() == 3
    for setting in ({"target_accept": 95}, {"target_accept": "high"}, {"max_treedepth": 0}):
        with pytest.raises(ppl.Error, match=next(iter(setting))):
            ppl.NUTS(**setting)


# A rewrite

ANGLES = np.array([2.9, -3.0, 2.5, -2.6, 3.1, 2.2])


def wind():
    ppl.VonMises("y", ppl.VonMises("towards", 1, 0.5), ppl.Gamma("kappa", 2, 1), observed=ANGLES)


def wind_posterior(towards, kappa):
    likelihood = sum(stats.vonmises.logpdf(y, kappa, towards) for y in ANGLES)
    return stats.vonmises.logpdf(towards, 0.5, 1) + stats.gamma.logpdf(kappa, 2) + likelihood


GRID = midpoints(-np.pi, np.pi, 400), midpoints(0, 20, 400)


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_a_rewrite_integrates_out_or_joins_a_sweep(method):
    ppl.register(MeanDirection)
    result = fit(wind, method)
    assert methods(result.plan)["towards"] == "direction"
    for name, moments in zip(("towards", "kappa"), on_grid(wind_posterior, *GRID)):
        assert_right(result[name], *moments)
    if method == "auto":
        exact = special.logsumexp(wind_posterior(*np.meshgrid(*GRID))) + np.log(2 * np.pi * 20 / 400**2)
        assert result.log_evidence == pytest.approx(exact, abs=1e-3)


def test_the_rewrite_passes_the_kit():
    ppl.register(MeanDirection)
    ppl.testing.geweke(declared(wind), "gibbs", replicates=30)


def test_a_wrong_conditional_is_refused_before_it_is_used():
    class Deaf(MeanDirection):
        def apply(self, block):
            if not isinstance(block.distribution, ppl.VonMises):
                return ppl.Refusal("no angle")
            return self.conditional(block, block.distribution, "it ignores the data", at=0.0)

    ppl.register(Deaf)
    (step,) = ppl.explain(declared(wind))
    assert step.method != "direction" and "numerical check" in step.refused["direction"]


@pytest.mark.parametrize("method", ["apply", "candidates"])
def test_a_broken_rewrite_is_named_and_skipped(method):
    ppl.register(type("Broken", (MeanDirection,), {method: lambda *args: 1 / 0}))
    with pytest.warns(UserWarning, match="plug-in direction is broken"):
        result = ppl.infer(declared(wind), seed=1)
    assert_right(result["kappa"], *on_grid(wind_posterior, *GRID)[1])


def test_a_rewrite_is_not_shown_children_that_it_cannot_see_whole():
    ppl.register(MeanDirection)
    model = declared(wind)
    with model:
        ppl.Potential("tilt", ppl.math.sin(model["towards"]))
    assert "enters the potential tilt" in ppl.explain(model)[0].refused["direction"]


def test_a_conditional_whose_support_moves_is_not_integrated_at_a_value_that_may_leave_it():
    class Ceiling(ppl.Rewrite):
        name, best = "ceiling", 1000

        def apply(self, block):
            if not isinstance(block.distribution, ppl.Pareto):
                return ppl.Refusal("no Pareto")
            (alpha, least), (seen,) = block.distribution.params, block.children
            return self.conditional(block, ppl.Pareto.dist(alpha + 1, ppl.math.maximum(least, seen)), "exact", at=50.0)

    ppl.register(Ceiling)
    model = declared(lambda: ppl.Uniform("y", 0, ppl.Pareto("top", 3, ppl.LogNormal("least", 2, 1)), observed=0.2))
    assert "ceiling" not in [step.method for step in ppl.explain(model) if "integrated" in step.reason]


# A transform, and a multivariate distribution


def test_the_transform_passes_the_kit_and_confines_a_variable():
    ppl.testing.check_transform(SumBelowOne(), 3)
    result = fit(lambda: ppl.Uniform("x", 0, 1, shape=(2, 3), transform=SumBelowOne()), "nuts")
    assert_right(result["x"], 1 / 4, stats.beta(1, 3).std())


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({"log_jacobian": lambda self, u: u}, "log_jacobian is"),
        ({"log_jacobian": lambda self, u: SumBelowOne().log_jacobian(u.ravel())}, "log_jacobian of many values"),
        ({"unconstrain": lambda self, x: ppl.math.log(x)}, "does not undo"),
        ({"contains": lambda self, x: x > 0}, "cannot reach"),
        ({"contains": lambda self, x: x > 0.2}, "contains is false"),
        ({"upper": 0.3}, "past its lower or upper"),
    ],
)
def test_a_wrong_transform_fails_the_kit(faults, words):
    with pytest.raises(AssertionError, match=words):
        ppl.testing.check_transform(type("Wrong", (SumBelowOne,), faults)(), 3)


def test_the_distribution_passes_the_kit_and_wrong_ones_fail():
    right = LogisticNormal.log_density
    ppl.testing.check_distribution(LogisticNormal, [0.5, 0, -1], 0.8)
    heavy = {"log_density": staticmethod(lambda *args: right(*args) + 0.1)}
    wide = {"generate": staticmethod(lambda draw, mu, sigma: LogisticNormal.generate(draw, mu, 1.2 * sigma))}
    for faults, words in ((heavy, "total mass is 1.1"), (wide, "generator and its density differ")):
        with pytest.raises(AssertionError, match=words):
            ppl.testing.check_distribution(type("Wrong", (LogisticNormal,), faults), [0.5, 0, -1], 0.8)


def test_the_distribution_serves_as_a_likelihood_and_predicts():
    y = LogisticNormal.dist([0.5, 0, -1], 0.8).draw(12, seed=0)
    model = declared(lambda: LogisticNormal("y", [0.5, 0, -1], ppl.HalfNormal("sigma"), observed=y))
    squares = 3 * (np.log(y) - [0.5, 0, -1]).var(axis=1).sum()
    exact = on_grid(lambda s: -(s**2) / 2 - squares / (2 * s**2) - 2 * len(y) * np.log(s), midpoints(0.1, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = ppl.infer(model, seed=1)
    assert_right(result["sigma"], *exact[0])
    predicted = ppl.predict(model, result, seed=1)["y"]
    np.testing.assert_allclose(predicted.sum(axis=-1), 1)
    assert abs(np.corrcoef(predicted[..., 0, 0].ravel(), predicted[..., 1, 0].ravel())[0, 1]) < 0.1


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: LogisticNormal("y", [0, 0], 1, observed=[0.5, 0.6]), "values must be Simplex"),
        (lambda: LogisticNormal("y", [0, 0], -1), "sigma to be positive"),
        (lambda: LogisticNormal("y", 0, 1), r"mu has shape \(\)"),
        (lambda: LogisticNormal("y", [0, 0]), "takes mu, sigma"),
        (lambda: type("Odd", (LogisticNormal,), {"signature": "(k)->()"}), "needs a signature"),
        (
            lambda: type("Odd", (LogisticNormal,), {"log_density": staticmethod(lambda x, mu, s: x)})("y", [0, 0], 1),
            "one number for each value",
        ),
    ],
)
def test_a_mistake_with_a_multivariate_distribution_is_explained(declare, words):
    with pytest.raises(ppl.Error, match=words):
        ppl.explain(declared(declare))
