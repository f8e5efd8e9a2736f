"""Subset simulation reaches a rare region, and roughly knows its probability."""

import numpy as np
import pytest
from scipy import stats

from ppl.numerics.subset_simulation import draws_in_region


def simulated(margin, d):
    rng = np.random.default_rng(0)
    return draws_in_region(rng.standard_normal((d, 4000)), lambda z: np.stack([-(z**2).sum(0) / 2, margin(z)]), rng)


@pytest.mark.parametrize("d", [1, 30])
def test_a_far_half_space_is_reached_and_weighed(d):
    points, log_probability = simulated(lambda z: z.sum(axis=0) / d**0.5 - 5, d)
    assert abs(log_probability - stats.norm.logsf(5)) < 0.7
    assert abs(points.sum(axis=0).mean() / d**0.5 - stats.truncnorm(5, np.inf).mean()) < 0.03


def test_a_margin_that_never_rises_is_out_of_reach():
    assert simulated(lambda z: np.full(z.shape[1], -1.0), 2) is None
