"""Indicators move together with the coefficients that they select."""

from itertools import product

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, methods, midpoints
from scipy import special, stats

import ppl
from ppl.strategies.targets.pairs import Parabola

SLAB = 1000.0
rng = np.random.default_rng(0)
X = rng.normal(size=(40, 5)) + 0.5 * rng.normal(size=(40, 1))
Y = X @ [1.5, 0.7, 0.7, 0, 0] + rng.normal(size=40)
X += [0, 30, -100, 5, 0]  # so the intercept must make way


def regression():
    g, b = ppl.Bernoulli("g", 0.9, shape=5), ppl.Normal("b", 0, SLAB, shape=5)
    ppl.Normal("y", ppl.Normal("intercept", 0, SLAB) + X @ (g * b), ppl.Uniform("sigma", 0.5, 2), observed=Y)


def exact_inclusion():
    states, sigma = np.array(list(product([0, 1], repeat=5))), midpoints(0.5, 2, 100)[:, None]
    logs = []
    for state in states:
        variances, axes = np.linalg.eigh(SLAB**2 * (1 + (X * state) @ X.T))
        by_sigma = stats.norm.logpdf(Y @ axes, 0, np.sqrt(variances + sigma**2)).sum(axis=1)
        logs.append(special.logsumexp(by_sigma) + stats.bernoulli.logpmf(state, 0.9).sum())
    return special.softmax(logs) @ states


def assert_inclusion_is_right(result):
    exact = exact_inclusion()[1:3]
    assert ((exact > 0.05) & (exact < 0.95)).all()
    assert_right(result["g"][..., 1:3], exact, np.sqrt(exact * (1 - exact)))


def test_coefficients_with_a_vague_prior_enter_and_leave_at_the_right_rates():
    result = fit(regression)
    assert methods(result.plan)["b"] == "enumerate"
    assert_inclusion_is_right(result)


def test_a_step_that_forgets_the_width_of_its_proposal_fails_that(monkeypatch):
    right = Parabola.log_proposal
    monkeypatch.setattr(Parabola, "log_proposal", lambda self, x: right(self, x) + 0.002 * self.deviation)
    result = ppl.infer(declared(regression), seed=1, draws=2000, check=False)
    with pytest.raises(AssertionError):
        assert_inclusion_is_right(result)


def test_twin_predictors_change_places_at_the_odds_of_their_priors():
    rows = np.tile(X[:, [0, 0, 3, 4]], (2, 1))
    design = (rows + np.outer(np.repeat([-0.1, 0.1], len(X)), [1, -1, 0, 0])) * [1, 2, 1, 1]  # mirror images
    counts = np.tile(np.random.default_rng(1).poisson(np.exp(1 + 0.7 * X[:, 0])), 2)

    def declare():
        g, b = ppl.Bernoulli("g", [0.5, 0.2, 0.5, 0.5]), ppl.Normal("b", 0, 1e5, shape=4)
        ppl.Poisson("y", ppl.math.exp(ppl.Normal("a", 0, 10) + design @ (g * b)), observed=counts)

    share = 8 / 9  # the first has four times the prior odds, and its coefficient has twice the room
    assert_right(fit(declare)["g"][..., 0], share, np.sqrt(share * (1 - share)))


def test_a_narrow_peak_is_not_hidden_by_the_plateau_that_draws_from_the_prior_find():
    design, counts = np.ones((12, 4)) * [1, 1e-15, 1e-15, 1e-15], np.array([4, 2, 3, 2, 1, 3, 4, 2, 3, 2, 3, 3])

    def declare():
        g, b = ppl.Bernoulli("g", 0.5, shape=4), ppl.Normal("b", 0, 1e5, shape=4)
        ppl.Poisson("y", ppl.math.exp(design @ (g * b)), observed=counts)

    b = midpoints(-2, 3)
    on = 5 * np.mean(stats.poisson.pmf(counts, np.exp(b)[:, None]).prod(axis=1) * stats.norm.pdf(b, 0, 1e5))
    share = on / (on + stats.poisson.pmf(counts, 1).prod())
    result = fit(declare)
    assert any("miss a narrow peak" in note for note in result.plan.notes)
    assert_right(result["g"][..., 0], share, np.sqrt(share * (1 - share)))


def test_indicators_of_separate_effects_are_still_summed_out():
    def declare():
        z, effect = ppl.Bernoulli("z", 0.5, shape=30), ppl.Normal("effect", 0, 1, shape=30)
        ppl.Poisson("y", ppl.math.exp(z * effect), observed=np.arange(30) % 4)

    assert "integrated out" in next(step.reason for step in ppl.explain(declared(declare)) if "z" in step.variables)


def test_predictors_change_places_when_their_number_is_fixed():
    design, y = X[:12, :4] - X[:12, :4].mean(axis=0), Y[:12] / 3

    def declare():
        g, b = ppl.Bernoulli("g", 0.5, shape=4), ppl.StudentT("b", 1e7, 0, SLAB, shape=4)
        ppl.Potential("one", ppl.math.where(g.sum() == 1, 0, -np.inf))
        ppl.Normal("y", design @ (g * b), 1, observed=y)

    covariances = [np.eye(12) + SLAB**2 * np.outer(x, x) for x in design.T]
    exact = special.softmax([stats.multivariate_normal.logpdf(y, cov=cov) for cov in covariances])
    result = fit(declare, draws=3000)
    assert methods(result.plan)["b"] == "enumerate"
    assert_right(result["g"], exact, np.sqrt(exact * (1 - exact)))
