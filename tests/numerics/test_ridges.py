"""The mass of a tail, by following a thin ridge beyond some draws."""

import numpy as np
import pytest
from posteriors import declared
from scipy import stats

import ppl
from ppl.numerics.modes.ridges import heaviest_tail


@pytest.mark.parametrize("across", [stats.norm(0, 1e-3), stats.laplace(0, 1e-3)])
@pytest.mark.parametrize("cut", [0.0, 0.05])
def test_the_end_of_a_bent_ridge_is_weighed(across, cut):
    def log_density(points):
        return stats.norm.logpdf(points[0]) + across.logpdf(points[1] - np.exp(points[0]))

    along = stats.norm.ppf(np.linspace(cut, 1, 4002)[1:-1])
    points = np.stack([along, np.exp(along) + across.rvs(4000, random_state=1)])
    exact = cut + 0.01 * (1 - cut)
    assert 0.7 * exact < heaviest_tail(log_density, points, log_evidence=0) < 1.2 * exact


def test_weights_that_pass_but_miss_the_end_of_a_ridge_are_warned_of():
    def declare():
        x = ppl.Normal("x", 0, 1, shape=2, transform=ppl.distributions.transforms.ordered)
        ppl.Normal("sum", x.sum(), 0.002, observed=0)

    with pytest.warns(ppl.ConvergenceWarning, match="a tail with 1% of its draws"):
        result = ppl.infer(declared(declare), "importance", seed=7, cores=1)  # most seeds fail Pareto k instead
    assert result.log_evidence < np.log(stats.norm.pdf(0, 0, 2**0.5) / 2) - 4.5 * result.log_evidence_error
