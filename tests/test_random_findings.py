"""Models on which the random tests found a fault, each made as small as it can be."""

import numpy as np
import pytest

import ppl


def test_data_that_a_density_searches_for_in_a_table_can_be_replaced():
    points, heights = np.array([0.0, 1.0, 2.0, 3.0]), np.array([0.0, 2.0, 1.0, 0.0])
    with ppl.Model() as model:
        ppl.Normal("x")
        ppl.Interpolated("y", points, heights, observed=ppl.Data("seen", 0.5))
    assert ppl.infer(model, seed=0).log_evidence == pytest.approx(np.log(1 / 3))
    ppl.set_data({"seen": 2.5}, model)
    assert ppl.infer(model, seed=0).log_evidence == pytest.approx(np.log(0.5 / 3))
