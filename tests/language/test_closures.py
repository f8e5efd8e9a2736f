"""What was declared keeps its meaning, whatever Python does afterwards to the names and arrays in it."""

# ruff: noqa: B023
import math
import pickle

import numpy as np
import pytest
from posteriors import assert_right, fit

import ppl

CENTRE = 1.0


def about_the_centre(x):
    return -((x - CENTRE) ** 2) / 2


def test_densities_that_are_declared_in_a_loop_each_keep_their_own_counter():
    def declare():
        for k in 1.0, 5.0:
            ppl.CustomDist(f"written {k}", logp=lambda x: -((x - k) ** 2) / 2)
            ppl.Density(f"black box {k}", logpdf=lambda x: -math.pow(x - k, 2) / 2)

    result = fit(declare)
    assert_right(result["written 1.0"], 1, 1)
    assert_right(result["black box 1.0"], 1, 1)


def test_precomputed_functions_in_a_loop_each_keep_their_own_counter_on_new_data():
    with ppl.Model() as model:
        x = ppl.Data("x", 2.0)
        ppl.Deterministic("powers", ppl.math.stack([ppl.precompute(lambda v: v**k, x) for k in (1, 2, 3)]))
    assert model["powers"].eval().tolist() == [2, 4, 8]
    ppl.set_data({"x": 3.0}, model)
    assert model["powers"].eval().tolist() == [3, 9, 27]


def test_a_function_keeps_a_global_that_is_bound_again_even_through_pickle(monkeypatch):
    with ppl.Model() as model:
        ppl.Deterministic("height", ppl.precompute(about_the_centre, ppl.Data("x", 3.0)))
    monkeypatch.setitem(globals(), "CENTRE", 9.0)
    assert model["height"].eval() == pickle.loads(pickle.dumps(model))["height"].eval() == -2


def test_a_function_may_use_a_global_that_is_defined_later(monkeypatch):
    law = ppl.CustomDist.dist(logp=about_the_centre, random=lambda rng, size: LATER)  # noqa: F821
    monkeypatch.setitem(globals(), "LATER", 4.0)
    assert law.draw() == 4


@pytest.mark.parametrize("kind", [list, np.array])
def test_counts_that_are_changed_in_place_do_not_reach_the_model(kind):
    counts = kind([1, 2, 0])
    with ppl.Model() as model:
        ppl.Deterministic("repeated", ppl.math.repeat(ppl.Data("x", [1.0, 2.0, 3.0]), counts))
    counts[:] = [0, 0, 3]
    assert model["repeated"].eval().tolist() == [1, 2, 2]
