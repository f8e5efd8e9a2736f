"""Chains that step over the spike of a spike and slab are warned of."""

import numpy as np
import pytest
from posteriors import declared, fit, midpoints
from scipy import stats

import ppl

COUNT = 70  # too many dimensions for a search for modes
SUCCESSES = np.clip(np.round(15 + 4.5 * stats.norm.ppf(midpoints(0, 1, COUNT))), 0, 30)


def by_labels(spike):
    return ppl.Normal("b", 0, ppl.math.switch(ppl.Bernoulli("k", 0.5, shape=COUNT), 1, spike))


def by_mixture(spike):
    return ppl.NormalMixture("b", [0.5, 0.5], [0, 0], [spike, 1], shape=COUNT)


def regression(coefficients):
    ppl.Binomial("y", 30, logit_p=ppl.Normal("intercept", 0, 1) + coefficients, observed=SUCCESSES)


@pytest.mark.parametrize("prior", [by_labels, by_mixture])
def test_a_spike_that_no_chain_enters_is_warned_of(prior):
    with pytest.warns(ppl.ConvergenceWarning, match="has a narrow spike"):
        ppl.infer(declared(lambda: regression(prior(1e-8))), "auto", draws=500, seed=1, cores=1)


def test_a_spike_that_the_chains_do_enter_is_not():
    assert fit(lambda: regression(by_labels(0.1))).converged


def test_a_spike_of_a_positive_variable_is_warned_of_too():
    def declare():
        concentration = ppl.math.where(ppl.Bernoulli("varies", 0.5), 1 + ppl.HalfNormal("t", 1), 1e16)
        ppl.Poisson("y", ppl.Gamma("rate", concentration, concentration, shape=3), observed=[1, 0, 2])

    with pytest.warns(ppl.ConvergenceWarning, match="narrow spike"):
        ppl.infer(declared(declare), seed=1)


def test_a_state_whose_scale_is_zero_is_not_taken_for_a_spike():
    def declare():
        effect = ppl.Logistic("effect", 0, 0.3 * ppl.DiscreteUniform("k", 0, 2), shape=14)
        ppl.StudentT("y", 4, effect, 1, observed=np.linspace(-2, 2, 14))

    assert fit(declare)["k"].min() == 1
