"""A switch that chooses between models of many continuous variables gets its right probability, or a warning."""

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, midpoints
from scipy import special, stats

import ppl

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


def test_a_grid_that_is_too_coarse_in_one_state_is_not_used():
    def declare():
        noise = ppl.math.switch(ppl.Bernoulli("k", 0.5), 0.003, 0.3)
        ppl.Logistic("y", ppl.Normal("effect", 0, 1, shape=12), noise, observed=scores(12))

    densities = stats.norm.pdf(scores(12)[:, None, None] - np.multiply.outer([0.3, 0.003], GRID))
    assert_chance(fit(declare)["k"], special.softmax(np.log(densities @ stats.logistic.pdf(GRID)).sum(axis=0))[1])


def test_chains_that_never_take_a_state_warn():
    def declare():
        scale = ppl.math.switch(ppl.Bernoulli("k", 0.5), 0.01, 1)
        ppl.StudentT("y", 4, ppl.StudentT("effect", 5, 0, scale, shape=80), 1, observed=1.5 * scores(80))

    with pytest.warns(ppl.ConvergenceWarning, match="k was never 1"):
        ppl.infer(declared(declare), seed=1, cores=1)


def test_a_narrow_mode_amid_the_draws_is_seen_to_be_missed():
    def declare():
        square = (ppl.Flat("x", shape=12) ** 2).sum()
        ppl.Potential("halves", ppl.math.logaddexp(-square / 2, -square / 2e-4 + 12 * np.log(100)))

    with pytest.warns(ppl.ConvergenceWarning, match="in a region that has too few draws"):
        ppl.infer(declared(declare), "nuts", draws=1000, seed=1, cores=1)
