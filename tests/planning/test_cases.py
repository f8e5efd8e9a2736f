"""A switch that chooses between models of many continuous variables gets its right probability, or a warning."""

from dataclasses import replace

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, methods, midpoints
from scipy import special, stats

import ppl
from ppl.planning import cases

GRID = midpoints(-40, 40, 1000)


def scores(count):
    return stats.norm.ppf(midpoints(0, 1, count))


def assert_chance(draws, chance):
    assert_right(1.0 * draws, chance, np.sqrt(chance * (1 - chance)))


def test_each_state_is_fitted_by_itself_and_weighed_by_its_evidence():
    successes, prior, scales = np.clip(np.round(5 + 1.85 * scores(80)), 0, 10), [0.2, 0.8], [0.01, 0.3]

    def declare():
        scale = ppl.Data("scales", scales)[ppl.Categorical("k", prior)]
        ppl.Binomial("y", 10, logit_p=ppl.Logistic("effect", 0, scale, shape=80), observed=successes)

    effects = np.multiply.outer(scales, GRID)
    joint = stats.binom.pmf(successes[:, None, None], 10, special.expit(effects)) * stats.logistic.pdf(GRID)
    log_masses = np.log(prior) + np.log(joint.sum(axis=2) * (GRID[1] - GRID[0])).sum(axis=0)
    last = special.softmax(log_masses)[:, None] * joint[-1] / joint[-1].sum(axis=1, keepdims=True)
    mean = (last * effects).sum()

    result = fit(declare)
    assert "each of the 2 states of k" in result.plan[0].reason
    assert_chance(result["k"], special.softmax(log_masses)[1])
    assert_right(result["effect"][..., -1], mean, np.sqrt((last * (effects - mean) ** 2).sum()))
    assert abs(result.log_evidence - special.logsumexp(log_masses)) < 4.5 * result.log_evidence_error + 1e-9


@pytest.mark.parametrize("unit", [1, 0.01])
def test_a_grid_that_is_too_coarse_in_one_state_is_not_used(unit):
    def declare():
        known_later = 1 if unit == 1 else ppl.LogNormal("unit", np.log(unit), 0.01)  # planning sees it near one
        noise = known_later * ppl.math.switch(ppl.Bernoulli("k", 0.5), 0.003, 0.3)
        ppl.Logistic("y", ppl.Normal("effect", 0, unit, shape=12), noise, observed=unit * scores(12))

    densities = stats.norm.pdf(scores(12)[:, None, None] - np.multiply.outer([0.3, 0.003], GRID))
    assert_chance(fit(declare)["k"], special.softmax(np.log(densities @ stats.logistic.pdf(GRID)).sum(axis=0))[1])


@pytest.mark.parametrize(
    "switch",
    [lambda: ppl.DiscreteUniform("k", 1, 1000) > 500, lambda: ppl.math.sigmoid(5000 * ppl.Normal("k", -0.1))],
)
def test_nor_is_one_that_is_too_coarse_in_the_later_of_many_states_or_past_a_smooth_switch(switch):
    def declare():
        ppl.StudentT("y", 30, ppl.Normal("effect", 0, 1, shape=12), 0.5 - 0.495 * switch(), observed=scores(12))

    assert methods(ppl.explain(declared(declare)))["effect"] != "quadrature"


def test_one_draw_at_which_a_grid_fails_badly_is_enough_to_give_it_up():
    def declare():
        noise = 0.005 + 0.495 / (1 + ppl.LogNormal("k", 0, 1) ** 300)
        ppl.StudentT("y", 30, ppl.Normal("effect", 0, 1, shape=12), noise, observed=scores(12))

    with pytest.raises(ppl.Error, match="do not resolve"):
        ppl.infer(declared(declare), {"effect": "quadrature"}, seed=1, cores=1)


def test_nor_is_one_that_is_too_short_in_one_state():
    counts = np.append(np.round(3 * np.exp(0.3 * scores(19))), 75)
    overdispersed = stats.nbinom.logpmf(counts, 3.4, 3.4 / 6.4)

    def declare():
        by_effects = ppl.Poisson.dist(3 * ppl.math.exp(ppl.Normal("effect", 0, 0.3, shape=20))).logp(counts)
        ppl.Potential("y", ppl.math.switch(ppl.Bernoulli("k", 0.5), overdispersed, by_effects))

    masses = stats.poisson.pmf(counts[:, None], 3 * np.exp(0.3 * GRID)) @ stats.norm.pdf(GRID) * (GRID[1] - GRID[0])
    assert_chance(fit(declare)["k"], special.expit(overdispersed.sum() - np.log(masses).sum()))


@pytest.mark.parametrize(("error", "is_dropped"), [(0.01, True), (0.2, False)])
def test_a_state_whose_weights_fail_is_dropped_only_if_they_could_not_be_so_far_out(error, is_dropped, monkeypatch):
    def too_low_in_the_second(case, request):
        sample = sample_of_case(case, request)
        if any(case.state.values()):
            return replace(sample, log_evidence=sample.log_evidence - 30, log_evidence_error=error, problem="it failed")
        return sample

    def declare():
        scale = ppl.math.switch(ppl.Bernoulli("k", 0.5), 0.4, 0.5)
        ppl.StudentT("y", 4, ppl.Logistic("effect", 0, scale, shape=12), 1, observed=scores(12))

    sample_of_case = cases._sample_of_case
    monkeypatch.setattr(cases, "_sample_of_case", too_low_in_the_second)
    assert fit(declare)["k"].any() != is_dropped


def test_chains_that_never_take_a_state_warn():
    def declare():
        scale = ppl.math.switch(ppl.Bernoulli("k", 0.5), 0.01, 1)
        ppl.StudentT("y", 4, ppl.StudentT("effect", 5, 0, scale, shape=80), 1, observed=1.5 * scores(80))

    with pytest.warns(ppl.ConvergenceWarning, match="k was never 1"):
        ppl.infer(declared(declare), seed=1, cores=1)


def test_a_state_that_a_search_has_ruled_out_gives_no_warning():
    x = np.random.default_rng(0).normal(size=(40, 12))

    def declare():
        mean = ppl.Bernoulli("k", 0.5) * (x @ ppl.Normal("b", 0, 1, shape=12))
        ppl.StudentT("y", 4, mean, 1, observed=x.sum(axis=1) + scores(40))

    assert fit(declare)["k"].all()


def test_a_narrow_mode_amid_the_draws_is_seen_to_be_missed():
    def declare():
        square = (ppl.Flat("x", shape=12) ** 2).sum()
        ppl.Potential("halves", ppl.math.logaddexp(-square / 2, -square / 2e-4 + 12 * np.log(100)))

    with pytest.warns(ppl.ConvergenceWarning, match="in a region that has too few draws"):
        ppl.infer(declared(declare), "nuts", draws=1000, seed=1, cores=1)


def test_a_state_that_the_data_rule_out_is_left_out():
    def declare():
        effect = ppl.Logistic("effect", 0, 1, shape=12)
        ppl.Bernoulli("y", ppl.Categorical("k", [0.5, 0.2, 0.3]) * ppl.math.sigmoid(effect) / 2, observed=y)

    y = np.arange(12) < 4
    log_masses = np.log([0.2, 0.3]) + stats.bernoulli.logpmf(y[:, None], [0.25, 0.5]).sum(axis=0)
    result = fit(declare)
    assert_chance(result["k"] - 1, special.softmax(log_masses)[1])
    assert result.log_evidence == pytest.approx(special.logsumexp(log_masses))


def test_so_is_one_whose_support_cannot_reach_the_data():
    def declare():
        end = ppl.Uniform("end", 0, 1 + 2 * ppl.Bernoulli("k", 0.5), shape=12)
        ppl.Triangular("y", 0, end, 0, observed=np.full(12, 2.0))

    result = fit(declare)
    assert result["k"].all()
    assert result.log_evidence == pytest.approx(np.log(0.5) + 12 * np.log(2 / 3 * (np.log(1.5) - 1 / 3)))


def test_a_state_that_only_changeable_data_rule_out_does_not_refuse_the_model():
    def declare():
        rate = ppl.Bernoulli("k", 0.5) * ppl.math.exp(ppl.Logistic("effect", 0, 0.3, shape=12))
        ppl.Poisson("y", rate, observed=ppl.Data("counts", np.arange(12) % 2))

    assert fit(declare)["k"].all()


def test_a_rare_state_that_was_visited_is_not_warned_of():
    def declare():
        k, x = ppl.Bernoulli("k", 0.002), ppl.Logistic("x", 0, 1, shape=12)
        ppl.StudentT("y", 30, x + x[::-1] / 2 + 1e-9 * k, 1, observed=scores(12))
        ppl.Normal("many", shape=5000)  # so that few draws are audited

    result = fit(declare, {"x": "nuts"}, draws=1000)
    assert 0 < result["k"].mean() < 0.006
