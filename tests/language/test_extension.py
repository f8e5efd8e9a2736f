"""`precompute` follows new data, and `checked` speaks when its condition fails."""

import pickle

import numpy as np
import pytest

import ppl


def test_a_precomputed_function_follows_new_values_and_lengths():
    with ppl.Model() as model:
        ppl.Deterministic("scaled", ppl.Normal("z") * ppl.precompute(np.unique, ppl.Data("x", [2.0, 1.0, 2.0])))
    model = pickle.loads(pickle.dumps(model))
    for x in [2.0, 1.0, 2.0], [5.0, 5.0, 3.0], [5.0, 4.0, 3.0], [7.0]:
        ppl.set_data({"x": x}, model)
        result = ppl.infer(model, seed=1, draws=5, check=False)
        np.testing.assert_allclose(result["scaled"], result["z"][..., None] * np.unique(x))


def test_a_variable_cannot_be_precomputed():
    with ppl.Model(), pytest.raises(ppl.Error, match="z is random"):
        ppl.precompute(np.sort, ppl.Normal("z", shape=2))


def test_a_condition_on_data_is_an_error_even_in_a_model_that_is_planned():
    with ppl.Model() as model:
        x = ppl.Data("x", 1.0)
        ppl.Normal("z", ppl.checked(x, x < 2, "x is too large"))
    ppl.infer(model, seed=1)
    with pytest.raises(ppl.Error, match="x is too large"):
        ppl.set_data({"x": 3.0}, model)


def test_a_condition_on_variables_warns_and_leaves_the_density_alone():
    with ppl.Model() as model:
        z = ppl.Normal("z")
        ppl.Normal("y", ppl.checked(z, z < 1, "z is too large"), observed=2)
    with pytest.warns(ppl.ConvergenceWarning, match="z is too large"):
        result = ppl.infer(model, seed=1)
    assert result["z"].mean() == pytest.approx(1, abs=4.5 * (0.5 / 4000) ** 0.5)


def test_a_condition_inside_a_scan_is_refused_and_not_dropped():
    with pytest.raises(ppl.Error, match="inside a scan"):
        ppl.math.scan(lambda x, row: ppl.checked(x + row, x < 9, "too large"), 0.0, np.ones(3))


def test_a_precomputed_function_may_write_to_its_argument():
    def centred(x):
        x -= x.mean()
        return x

    with ppl.Model():
        data = ppl.Data("x", [1.0, 2.0])
        assert ppl.precompute(centred, data).eval().tolist() == [-0.5, 0.5] and data.eval().tolist() == [1, 2]
        with pytest.raises(ppl.Error, match="given to precompute failed on x"):
            ppl.precompute(np.bincount, data)
