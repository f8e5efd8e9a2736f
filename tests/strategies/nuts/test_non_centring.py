"""Effects that are normal only after a transform are non-centred too, so weak data leave no funnel."""

import numpy as np
import pytest
from posteriors import assert_right, fit, midpoints, on_grid
from scipy import special, stats

import ppl

COUNT, NOISE = 20, 0.2
SCORES = stats.norm.ppf(midpoints(0, 1, COUNT))
SCALES = midpoints(0, 3, 600)


def assert_scale_is_right(declare, log_likelihood):
    result = fit(declare, "nuts")
    ((mean, sd),) = on_grid(lambda s: stats.halfnorm.logpdf(s) + log_likelihood(s), SCALES)
    assert "effect non-centred" in result.plan[0].reason
    assert_right(result["scale"], mean, sd)


@pytest.mark.parametrize(("law", "link"), [(ppl.LogNormal, np.exp), (ppl.LogitNormal, special.expit)])
def test_effects_that_are_normal_behind_a_link(law, link):
    y = link(0.5) + NOISE * SCORES
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def declare():
        ppl.Normal("y", law("effect", 0.5, ppl.HalfNormal("scale", 1), shape=COUNT), NOISE, observed=y)

    def log_likelihood(s):
        return np.log(stats.norm.pdf(y[:, None, None], link(0.5 + np.outer(s, nodes)), NOISE) @ weights).sum(axis=0)

    assert_scale_is_right(declare, log_likelihood)


def test_effects_that_sum_to_zero():
    def declare():
        ppl.Normal("y", ppl.ZeroSumNormal("effect", ppl.HalfNormal("scale", 1), shape=COUNT), 1, observed=SCORES)

    assert_scale_is_right(declare, lambda s: -((COUNT - 1) * np.log1p(s**2) + SCORES @ SCORES / (1 + s**2)) / 2)
