"""The audit catches a fault planted in each kind of rewrite, and the call goes on to the right answer without it."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import sympy
from audit_trials import MODELS, false_alarms
from posteriors import assert_agree, assert_right, declared, fit, midpoints, on_grid
from scipy import stats

import ppl
from ppl.algebra.quantile import derivation
from ppl.checks.audit import audited
from ppl.graph.joint import joint_of
from ppl.ir.nodes import Constants, Part
from ppl.ir.passes import optimise
from ppl.native.workers import Workers
from ppl.planning import registry
from ppl.rewrites import conjugacy, elimination, gaussian, random_effects, symmetry, unconstrain
from ppl.strategies.sites import weighing

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 3))
Y = X @ [1.0, -0.5, 0.2] + RNG.normal(size=30)


def after(monkeypatch, module, name, spoil):
    """Pass what a function returns through `spoil`."""
    function = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **options: spoil(function(*args, **options)))


def scaled(stage, factor):
    return stage.mapped(lambda plate: plate.having(factor * plate.expr))


def counts():
    ppl.Poisson("y", ppl.Gamma("x", 2, 1), observed=[3, 5, 2, 4])


def wrong_family(monkeypatch):
    after(monkeypatch, conjugacy, "recognise", lambda family: replace(family, variate=1.1 * family.variate))


def regression():
    ppl.Normal("y", X @ ppl.Normal("x", shape=3), 1, observed=Y)


def wrong_factor(monkeypatch):
    """The noise is three quarters of what it should be."""
    solved = gaussian._solved
    monkeypatch.setattr(gaussian, "_solved", lambda pattern, factor, noise: solved(pattern, factor, noise * 0.75))


def network():
    x = ppl.Bernoulli("x", 0.4, shape=3)
    ppl.Normal("y", x[:2] + 2 * x[1:], 1, observed=[1.2, 2.5])


def wrong_table(monkeypatch):
    """The states are drawn from the square roots of the tables."""
    draw = elimination.BackwardDraw

    def flattened(shares, *layout):
        return draw(Constants(np.sqrt(shares.values[:-1])), *layout)

    monkeypatch.setattr(elimination, "BackwardDraw", flattened)


def plates():
    effect = ppl.Normal("effect", ppl.Normal("x"), 1, shape=12)
    ppl.Binomial("y", 10, logit_p=effect, observed=[3, 5, 7, 8, 2, 6, 6, 9, 4, 5, 7, 8])


def wrong_surrogate(monkeypatch):
    """The noise is weighed as if it had been drawn wider than it was."""
    after(monkeypatch, weighing, "defensive_noise", lambda found: 1.25 * found)


def scaled_plates():
    effect = ppl.Normal("effect", ppl.Normal("x"), ppl.HalfNormal("s"), shape=12)
    ppl.Binomial("y", 10, logit_p=effect, observed=[3, 5, 7, 8, 2, 6, 6, 9, 4, 5, 7, 8])


def wrong_integral(monkeypatch):
    after(
        monkeypatch,
        random_effects,
        "marginal_factors",
        lambda found: [f.having(f.plate.having(f.plate.expr / 2)) for f in found],
    )


def pinned_mixture():
    means = ppl.Normal("x", [-2, 2], 1)
    ppl.NormalMixture("y", [0.5, 0.5], means, 1, observed=[-2.5, -2, -1.5, 1.5, 2, 2.5])


def wrong_symmetry(monkeypatch):
    monkeypatch.setattr(symmetry.Search, "_keeps", lambda *args: True)


def scales():
    ppl.Cauchy("y", 0, ppl.HalfNormal("x", shape=2), observed=[0.5, 2])
    ppl.Potential("tie", -ppl.math.abs(ppl.Normal("z") - ppl.HalfNormal("w")))


def wrong_transform(monkeypatch):
    after(monkeypatch, unconstrain, "onto_bounds", lambda found: found._replace(log_jacobian=sympy.S.Zero))


def waits():
    ppl.Weibull("y", 1, ppl.LogNormal("x"), observed=np.abs(Y))


def wrong_statistic(monkeypatch):
    """Rows that were merged count for half."""
    compressed = optimise.compressed

    def spoilt(part):
        parts = compressed(part)
        merged = sum(one.plate.rows for one in parts) < part.plate.rows
        return [Part(plate.having(plate.expr / 2), cells) for plate, cells in parts] if merged else parts

    monkeypatch.setattr(optimise, "compressed", spoilt)


def typed():
    ppl.Density("x", pdf=lambda x: x * np.exp(-(x**2) / 7), lower=0)


def wrong_quantile(monkeypatch):
    after(monkeypatch, derivation, "derive_quantile", lambda found: found._replace(expr=1.15 * found.expr))


FAULTS = {
    "conjugacy": (counts, wrong_family, "conjugate was struck out"),
    "a joint normal": (regression, wrong_factor, "conjugate was struck out"),
    "variable elimination": (network, wrong_table, "enumerate was struck out"),
    "quadrature": (plates, wrong_integral, "quadrature was struck out"),
    "sites": (scaled_plates, wrong_surrogate, "sites was struck out"),
    "a symmetry": (pinned_mixture, wrong_symmetry, "labels are not taken to be exchangeable"),
    "a quantile formula": (typed, wrong_quantile, "inverse_cdf was struck out"),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_a_faulty_rewrite_is_struck_out_and_the_answer_is_right(kind, monkeypatch):
    declare, plant, note = FAULTS[kind]
    sound = fit(declare)
    assert sound.audit.passed and note not in str(sound.plan)
    plant(monkeypatch)
    mended = fit(declare)
    assert note in str(mended.plan) and mended.audit.passed
    assert_agree(sound, mended, ["x"])
    np.testing.assert_allclose(mended["x"].std(axis=(0, 1)), sound["x"].std(axis=(0, 1)), rtol=0.1)


@pytest.mark.parametrize(("declare", "plant"), [(scales, wrong_transform), (waits, wrong_statistic)])
def test_a_fault_that_every_plan_shares_is_warned_of(declare, plant, monkeypatch):
    assert fit(declare).audit.passed
    plant(monkeypatch)
    with pytest.warns(ppl.ConvergenceWarning, match="failed an audit"):
        result = ppl.infer(declared(declare), {"x": "nuts"}, seed=1)
    assert not result.converged and not result.audit.passed


def test_draws_that_are_far_from_right_fail_however_dear_the_density():
    """The budget allows only the fewest draws, on which no bounded statistic can reach its threshold."""
    y = np.random.default_rng(0).logistic(size=20_000)
    joint = joint_of(declared(lambda: ppl.Logistic("y", ppl.Uniform("x", -1, 1), 1, observed=y)))
    ((mean, sd),) = on_grid(lambda x: stats.logistic.logpdf(y - x[:, None]).sum(axis=1), midpoints(-0.1, 0.1, 200))
    for key in range(10):
        rng = np.random.default_rng(key)
        right, prior = rng.normal(mean, sd, (4000, 1)), rng.uniform(-1, 1, (4000, 1))
        verdicts = [audited(joint, {joint.unknowns[0]: draws}, key, budget=1).audit.passed for draws in (right, prior)]
        assert verdicts == [True, False]


def test_a_wrong_generator_in_a_plug_in_gives_way():
    class Wide(ppl.Distribution):
        @staticmethod
        def log_density(x):
            return -(x**4) - sympy.log(2 * sympy.gamma(1.25))

        @staticmethod
        def variate():
            return ppl.Normal.variate(0, 1)

    result = fit(lambda: Wide("x"))
    assert "direct was struck out" in str(result.plan)
    assert_right(result["x"], *on_grid(lambda x: -(x**4), midpoints(-3, 3))[0])


def test_a_wrong_step_in_a_plug_in_gives_way(monkeypatch):
    class Hasty(ppl.Strategy):
        """It ignores the data."""

        name = "hasty"

        def bid(self, block):
            return ppl.Bid(1000, "it takes anything")

        def step(self, state, rng):
            return rng.normal()

    monkeypatch.setattr(registry, "_strategies", list(registry.strategies()))
    ppl.register(Hasty)
    result = fit(lambda: ppl.Laplace("y", ppl.Normal("x"), 1, observed=2.0))
    assert "hasty was struck out" in str(result.plan)
    assert_right(result["x"], *on_grid(lambda x: stats.norm.logpdf(x) - abs(x - 2), midpoints(-8, 8))[0])


def test_a_method_that_was_asked_for_is_kept_with_a_warning(monkeypatch):
    wrong_family(monkeypatch)
    with pytest.warns(ppl.ConvergenceWarning, match="failed an audit .* of x"):
        (step,) = ppl.infer(declared(counts), "conjugate", seed=1).plan
    assert step.method == "conjugate"


def test_without_checks_the_audit_waits_until_it_is_read(monkeypatch):
    wrong_family(monkeypatch)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = ppl.infer(declared(counts), seed=1, check=False)
    assert not result.audit.passed


def test_the_audit_is_reported_and_saved(tmp_path):
    result = fit(plates)
    assert set(result.audit.tested) == {"effect", "x"} and result.audit.tests > 10
    result.report(page := tmp_path / "report.html")
    assert "The audit passed" in page.read_text()
    result.save(tmp_path / "fit.npz")
    assert ppl.load(tmp_path / "fit.npz").audit == result.audit


@pytest.mark.parametrize("name", MODELS)
def test_right_draws_pass(name):
    assert false_alarms(name, range(8)) == []


@pytest.mark.parametrize(
    "declare",
    [
        lambda: ppl.StudentT("t", ppl.Gamma("nu", 0.3, 3), 0, 1),
        lambda: ppl.Normal("x", 5, ppl.math.exp(ppl.Normal("v", 0, 20)), shape=3),
        lambda: ppl.Wishart("w", 4, np.eye(3)),
    ],
)
def test_right_draws_pass_at_the_limits_of_floats(declare):
    model = declared(declare)
    assert all(ppl.infer(model, seed=seed, check=False).audit.passed for seed in range(8))


def test_cores_that_share_a_dear_audit_reach_the_same_scores(monkeypatch):
    with ppl.Model() as model:
        ppl.Normal("x", shape=3)
    joint = joint_of(model)
    draws = {joint.unknowns[0]: np.random.default_rng(0).normal(size=(200, 3))}
    alone = audited(joint, draws, 1).audit
    monkeypatch.setattr("ppl.checks.audit.SHARED_WORK", 0)
    assert audited(joint, draws, 1, workers=Workers(2)).audit == alone


def test_effects_that_round_onto_their_mean_do_not_fail_the_audit():
    with ppl.Model() as model:
        effect = ppl.Normal("effect", ppl.Normal("mean", 0, 5), ppl.Gamma("scale", 0.02, 1), shape=6)
        ppl.Normal("y", effect, 1, observed=[0.3, -0.2, 0.5, 0.1, -0.4, 0.2])
    assert all(ppl.infer(model, seed=seed, check=False).audit.passed for seed in range(8))
