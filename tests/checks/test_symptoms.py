"""Draws that floats cannot hold are reported where they would mislead."""

import numpy as np
import pytest

import ppl
from ppl.checks.symptoms import symptoms
from ppl.graph.joint import joint_of
from ppl.inference.compiled import program_of
from ppl.inference.diagnosis import late_arrivals
from ppl.strategies.protocol import Sample


def fitted(function):
    with ppl.Model() as model:
        ppl.Deterministic("derived", function(ppl.Gamma("g", 1e-3, 1)))
    return ppl.infer(model, seed=1)


def test_the_logarithm_of_draws_that_underflow_warns():
    with pytest.warns(ppl.ConvergenceWarning, match="g underflow, so derived"):
        assert not fitted(ppl.math.log).converged


def test_a_function_that_does_not_magnify_them_passes():
    assert fitted(ppl.math.sqrt).converged


def test_a_large_function_that_does_not_magnify_them_passes():
    assert fitted(lambda g: 1000 + g).converged


def test_a_variable_that_magnifies_them_warns():
    with ppl.Model() as model:
        ppl.Normal("x", ppl.math.log(ppl.Gamma("g", 1e-3, 1)), 1)
    with pytest.warns(ppl.ConvergenceWarning, match="g underflow, so x"):
        ppl.infer(model, seed=1)


def test_draws_at_a_false_peak_of_a_softmax_warn():
    with ppl.Model() as model:
        x = ppl.InverseGamma("x", 0.7, 1)
        weights = ppl.math.softmax(ppl.math.stack([x, ppl.Gumbel("other", 0, 1)]))
        ppl.Poisson("y", weights[0], observed=1)
    unknown, other = (program := program_of(model, "nuts")).joint.unknowns
    draws = {unknown: np.array([[3.0], [9.0], [1e18]]), other: np.zeros((3, 1))}
    assert "past 1e+15" in symptoms(program, {}, draws)[0]
    assert not symptoms(program, {}, draws | {unknown: draws[unknown] * 1e15})


def two_modes():
    with ppl.Model() as model:
        ppl.Poisson("y", ppl.Cauchy("x", -0.5, 1.5) ** 2, observed=[71, 73])
    return model


def test_chains_that_all_sit_in_one_of_two_modes_warn():
    with pytest.warns(ppl.ConvergenceWarning, match="far from every draw of x"):
        result = ppl.infer(two_modes(), "nuts", init={"x": 8.5}, draws=1000, seed=1)
    assert result["x"].min() > 0


def test_a_method_that_finds_both_modes_does_not():
    result = ppl.infer(two_modes(), seed=1)
    assert result.converged and 0.3 < (result["x"] > 0).mean() < 0.6


def test_draws_on_the_way_in_from_a_far_start_are_warned_of():
    with ppl.Model() as model:
        ppl.Logistic("y", ppl.Normal("x", 0, 100), 0.01, observed=[30.0, 30.01])
    with pytest.warns(ppl.ConvergenceWarning, match="warm-up was too short"):
        ppl.infer(model, "slice", tune=0, draws=1000, init={"x": -200.0}, seed=1, cores=1)
    assert ppl.infer(model, "slice", tune=50, draws=1000, init={"x": -200.0}, seed=1, cores=1).converged


def test_many_heavy_tails_are_not_taken_for_a_late_arrival():
    with ppl.Model() as model:
        ppl.Cauchy("x", 0, 1, shape=2000)
    (x,) = joint_of(model).unknowns
    draws = np.random.default_rng(1).standard_cauchy((2000, 4 * 200))
    assert not late_arrivals(Sample({x: draws}), chains=4)


def test_draws_that_differ_only_by_rounding_count_as_one_number():
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Normal("x", 0, 1), 5e-17, observed=0.7)
    with pytest.warns(ppl.ConvergenceWarning, match="is the same number"):
        ppl.infer(model, "importance", seed=1)
