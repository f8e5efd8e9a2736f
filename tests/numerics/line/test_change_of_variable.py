"""The map from the line onto an interval."""

import numpy as np
import pytest

from ppl.numerics.line.change_of_variable import onto_interval


@pytest.mark.parametrize("stretch", [False, True])
def test_the_map_rises_within_each_kind_of_bounds_at_the_slope_that_it_states(stretch):
    lower, upper = np.array([-2, 3, -np.inf, -np.inf]), np.array([5, np.inf, -1, np.inf])
    y = np.linspace(-6, 6, 25)[:, None]
    x, log_jacobian = onto_interval(y, lower, upper, stretch)
    before, after = (onto_interval(y + step, lower, upper, stretch)[0] for step in (-1e-5, 1e-5))
    assert ((lower < x) & (x < upper)).all()
    assert np.exp(log_jacobian) == pytest.approx((after - before) / 2e-5, rel=1e-6)
