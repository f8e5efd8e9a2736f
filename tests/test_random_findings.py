"""Models on which the random tests found a fault, each made as small as it can be."""

import itertools

import numpy as np
import pytest
from scipy import stats

import ppl


def test_data_that_a_density_searches_for_in_a_table_can_be_replaced():
    points, heights = np.array([0.0, 1.0, 2.0, 3.0]), np.array([0.0, 2.0, 1.0, 0.0])
    with ppl.Model() as model:
        ppl.Normal("x")
        ppl.Interpolated("y", points, heights, observed=ppl.Data("seen", 0.5))
    assert ppl.infer(model, seed=0).log_evidence == pytest.approx(np.log(1 / 3))
    ppl.set_data({"seen": 2.5}, model)
    assert ppl.infer(model, seed=0).log_evidence == pytest.approx(np.log(0.5 / 3))


P = np.array([0.2, 0.5, 0.3])


@pytest.mark.parametrize("totals", [[6], [6, 2]])
def test_hidden_counts_with_a_fixed_total_are_summed_out(totals):
    seen = np.array([5.0, 0.5, 0.5])
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Multinomial("x", totals, P), 0.5, observed=np.tile(seen, (len(totals), 1)))
    result, log_evidence = ppl.infer(model, seed=0), 0
    for row, n in enumerate(totals):
        states = np.array([x for x in itertools.product(range(n + 1), repeat=3) if sum(x) == n])
        mass = stats.multinomial.pmf(states, n, P) * stats.norm.pdf(seen, states, 0.5).prod(axis=1)
        log_evidence += np.log(mass.sum())
        assert (result["x"][:, :, row].sum(axis=-1) == n).all()
        np.testing.assert_allclose(result["x"][:, :, row].mean(axis=(0, 1)), mass @ states / mass.sum(), atol=0.04)
    assert result.log_evidence == pytest.approx(log_evidence)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_censored_tail_with_no_formula_is_integrated_in_any_units(unit):
    seen, law = np.array([0.3, 1.1, 2.0, -0.5]), stats.skewnorm(2)
    with ppl.Model() as model:
        ppl.Normal("x")
        ppl.Censored("y", ppl.SkewNormal.dist(2, 0, unit), -0.5 * unit, 2 * unit, observed=seen * unit)
    result = ppl.infer(model, seed=0)
    exact = law.logpdf(seen[:2]).sum() - 2 * np.log(unit) + np.log(law.sf(2) * law.cdf(-0.5))
    assert not result.warnings
    assert result.log_evidence == pytest.approx(exact, abs=1e-6)


def test_the_corner_of_a_correlation_factor_is_not_taken_for_rounding():
    with ppl.Model() as model:
        ppl.MvNormal("y", ppl.Laplace("mean", 0, 1), chol=ppl.LKJCorr("factor", n=2, eta=4), observed=[0.3, 0.9])
    assert not ppl.infer(model, {"factor": "nuts", "mean": "slice"}, draws=1000, seed=0).warnings


def test_the_parent_of_a_censored_unknown_is_kept_so_that_their_prior_can_propose():
    with ppl.Model() as model:
        x = ppl.Censored("x", ppl.Normal.dist(ppl.Bernoulli("k", 0.5), 1), upper=0.5)
        ppl.Bernoulli("y", ppl.math.switch(x < 0.5, 0.2, 0.9), observed=1)
    result = ppl.infer(model, seed=0)
    assert not result.warnings
    assert (result["x"] == 0.5).mean() == pytest.approx(0.9 / 1.1, abs=0.025)  # half of the prior is at the bound
