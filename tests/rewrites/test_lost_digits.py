"""A state in which rounding spoils an integral is weighed in another way, or warned of. It is never dropped."""

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, methods, midpoints, on_grid
from scipy import special, stats

import ppl

READINGS = np.array([0.1, -0.2, 0.05])


@pytest.mark.parametrize("sd", [0.001, 0.01])
def test_no_offset_is_lost_for_being_far_from_the_first(sd):
    y = sd * READINGS
    result = fit(
        lambda: ppl.Normal("y", ppl.Normal("x", 0, 1e6) + 3600 * ppl.DiscreteUniform("k", 0, 4), sd, observed=y)
    )
    chances = special.softmax(stats.norm.logpdf(y.mean(), 3600 * np.arange(5), 1e6))
    assert_right(result["k"][..., None] == np.arange(5), chances, np.sqrt(chances * (1 - chances)))


def test_the_evidence_is_right_when_a_state_picks_a_large_mean():
    clocks = np.array([1.7e9, 1.7e9 + 86400])

    def declare():
        x = ppl.Normal("x", ppl.Data("clocks", clocks)[ppl.Bernoulli("k", 0.5)], 1)
        ppl.Normal("y", x, 0.01, observed=clocks[1] + 0.01 * READINGS)

    exact = stats.multivariate_normal.logpdf(0.01 * READINGS, cov=1 + 1e-4 * np.eye(3)) - np.log(2)
    assert fit(declare).log_evidence == pytest.approx(exact, abs=1e-3)


def test_a_switch_on_a_date_is_still_enumerated():
    rng = np.random.default_rng(0)
    days = 2.46e6 + 30 * rng.random(100)
    y = 0.03 * (days - 2.46e6) + rng.normal(size=100)

    def log_marginal(switch):
        q, r = np.linalg.qr(np.vstack([np.c_[np.full(100, 1e6), switch * days], np.eye(2)]))
        padded = np.append(y, [0, 0])
        return -np.log(abs(r.diagonal())).sum() - ((padded - q @ (q.T @ padded)) ** 2).sum() / 2

    def declare():
        ppl.Normal("y", ppl.Normal("a", 0, 1e6) + ppl.Bernoulli("s", 0.5) * days * ppl.Normal("b"), 1, observed=y)

    result, chance = fit(declare), special.expit(log_marginal(1) - log_marginal(0))
    assert result.log_evidence is not None
    assert_right(result["s"], chance, np.sqrt(chance * (1 - chance)))


def test_a_state_that_the_plan_did_not_try_is_found_by_the_draws():
    rng = np.random.default_rng(3)
    y = 1.5 * rng.normal(size=50).cumsum() + rng.normal(size=50)

    def steps(is_stuck):
        return 1.5 * np.exp(-20.0 * (np.arange(50) == 20) * is_stuck)

    def log_marginal(is_stuck):
        matrix = np.tri(50) * steps(is_stuck)
        return stats.multivariate_normal.logpdf(y, cov=matrix @ matrix.T + np.eye(50))

    def declare():
        state = ppl.Categorical("s", np.where(np.arange(300) == 280, 1e-9, 1 / 299))  # so the prior does not show it
        ppl.Potential("even odds", np.log(1e9) * (state == 280))
        ppl.Normal("y", (steps(state == 280) * ppl.Normal("z", shape=50)).cumsum(), 1, observed=y)

    with pytest.warns(ppl.ConvergenceWarning, match="may miss a state"):
        result = ppl.infer(declared(declare), seed=1)
    chance = special.expit(log_marginal(1) - log_marginal(0))
    assert_right(result["s"] == 280, chance, np.sqrt(chance * (1 - chance)))


def test_a_spike_that_no_method_can_weigh_is_warned_of():
    def declare():
        a = ppl.Normal("a", 0, 100)
        b = ppl.Normal("b", a, ppl.math.where(ppl.Bernoulli("s", 0.5), 1.0, 1e-9))
        ppl.Normal("y", ppl.math.stack([a, b]), 1, observed=[0.3, 0.1])

    with pytest.warns(ppl.ConvergenceWarning, match="may miss a state"):
        ppl.infer(declared(declare), seed=1)


def test_a_logistic_grid_has_no_false_peak_at_a_vast_scale():
    counts = np.array([105, 85, 110])

    def declare():
        effect = ppl.Normal("effect", 0, ppl.HalfCauchy("scale", 1), shape=300)
        ppl.Binomial("y", 2, logit_p=ppl.Normal("mean", 0, 2) + effect, observed=np.repeat([0, 1, 2], counts))

    def log_density(mean, scale):
        p = special.expit(mean[..., None] + scale[..., None] * stats.norm.ppf(midpoints(0, 1, 400)))
        chances = np.stack([(1 - p) ** 2, 2 * p * (1 - p), p**2], axis=-1).mean(axis=-2)
        return np.log(chances) @ counts - mean**2 / 8 - np.log1p(scale**2)

    _, (mean, sd) = on_grid(log_density, midpoints(-1, 1, 30), midpoints(0.5, 4.5, 40))
    result = fit(declare)
    assert result.weighted.draws["scale"][result.weighted.weights > 0].max() < 1e12
    assert_right(result["scale"], mean, sd)


def refitted(declare, **values):
    """A fit with new values of live data, after one with the first."""
    model = declared(declare)
    ppl.infer(model, seed=1, cores=1, check=False)
    ppl.set_data(values, model=model)
    return ppl.infer(model, seed=1, cores=1)


def test_new_data_that_spoil_an_integral_leave_no_false_evidence():
    result = refitted(
        lambda: ppl.Normal("y", ppl.Uniform("time", 0, 2e9), 1, observed=ppl.Data("clock", 5 + READINGS)),
        clock=1.7e9 + READINGS,
    )
    assert result.log_evidence is None
    assert_right(result["time"] - 1.7e9, READINGS.mean(), 3**-0.5)


def test_a_spike_that_new_data_narrow_keeps_its_mass():
    def declare():
        scale = ppl.math.where(ppl.Uniform("u", 0, 1) < 0.5, 1, ppl.Data("spike", 0.1))
        ppl.Normal("y", ppl.Normal("effect", ppl.Normal("mean", 0, 5), scale, shape=3), 1, observed=READINGS)

    slab, spike = (stats.multivariate_normal.logpdf(READINGS, cov=25 + variance * np.eye(3)) for variance in (2, 1))
    chance = special.expit(slab - spike)
    assert_right(refitted(declare, spike=1e-8)["u"] < 0.5, chance, np.sqrt(chance * (1 - chance)))


def test_new_data_that_put_a_state_past_the_digits_are_planned_for_again():
    def declare():
        scale = ppl.math.where(ppl.Uniform("u", 0, 1) < 0.5, 1, ppl.Data("spike", 0.1))
        ppl.Normal("y", ppl.HalfNormal("x", 5), scale, observed=3.0)

    model = declared(declare)
    ppl.infer(model, seed=1, cores=1, check=False)
    assert "conjugate" in methods(ppl.explain(model)).values()
    ppl.set_data({"spike": 1e-8}, model=model)
    assert "conjugate" not in methods(ppl.explain(model)).values()


@pytest.mark.parametrize(
    "observe",
    [
        lambda switch: ppl.Normal("y", switch * ppl.Flat("b"), 1, observed=[1, 2]),
        lambda switch: ppl.Poisson("y", ppl.math.where(switch, ppl.HalfFlat("b"), 1), observed=[1, 2]),
    ],
)
def test_a_state_of_infinite_mass_is_refused_and_not_dropped(observe):
    with pytest.raises(ppl.Error, match="b is improper"):
        fit(lambda: observe(ppl.Bernoulli("switch", 0.5)))


@pytest.mark.parametrize("epoch", [1e5, 1e8, 1.7e9])
def test_effects_about_a_sampled_date_keep_their_digits(epoch):
    seen = np.array([3.0, -4, 8, 1, 0, 5])

    def declare():
        ppl.Normal("y", ppl.Normal("x", ppl.Logistic("date", epoch, 100), 4, shape=6), 3, observed=epoch + seen)

    def log_density(date):
        return stats.logistic.logpdf(date, 0, 100) + stats.norm.logpdf(seen, date[:, None], 5).sum(axis=1)

    ((mean, sd),) = on_grid(log_density, midpoints(-20, 20))
    assert_right(fit(declare)["date"] - epoch, mean, sd)


def test_a_sweep_does_not_keep_its_basis_for_new_predictors_that_are_nearly_collinear():
    x, y = np.random.default_rng(0).normal(size=(2, 12))
    spread = 5e-8
    with ppl.Model() as model:
        b = ppl.Normal("b", 0, 1e12, shape=2)
        ppl.Normal("y", b[0] + b[1] * ppl.Data("x", 1 + x), 1, observed=1 + 2 * x + y)
    for scale in 1, 2, spread:
        ppl.set_data({"x": 1 + scale * x}, model)
        result = ppl.infer(model, "gibbs", seed=1, draws=2000, cores=1)
    assert_right(spread * result["b"][..., 1], 2 + np.polyfit(x, y, 1)[0], 1 / (x.std() * np.sqrt(12)))
