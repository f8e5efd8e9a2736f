"""What was declared keeps its meaning, whatever Python does afterwards to the names and arrays in it."""

# ruff: noqa: B023
import math
import pickle

import numpy as np
import pytest
from posteriors import assert_right, fit

import ppl
from ppl.language.closures import as_it_stands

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


def test_a_helper_that_is_written_in_a_loop_keeps_its_counter_too():
    def declare():
        for k in 1.0, 5.0:

            def residual(x):
                return x - k

            ppl.CustomDist(f"x {k}", logp=lambda x: -(residual(x) ** 2) / 2)

    assert_right(fit(declare)["x 1.0"], 1, 1)


@pytest.mark.parametrize("through", ["helper", "object", "view", "name"])
def test_a_function_sees_what_is_written_for_it_while_it_runs(through):
    space, latest = np.zeros(2), 0.0
    view = space[:1]

    def fill(x):
        nonlocal latest
        space[0] = latest = x

    class Solver:
        def run(self, x):
            space[0] = x

    def by_view(x):
        view[0] = x
        return space[0]

    solver = Solver()
    functions = {
        "helper": lambda x: (fill(x), space[0])[1],
        "object": lambda x: (solver.run(x), space[0])[1],
        "view": by_view,
        "name": lambda x: (fill(x), latest)[1],
    }
    with ppl.Model():
        assert ppl.precompute(functions[through], ppl.Data("x", 3.0)).eval() == 3


def test_functions_share_one_copy_of_an_array_until_it_changes():
    table = np.ones(3)
    first, second = as_it_stands(lambda: table), as_it_stands(lambda: table)
    table += 1
    assert first() is second()
    assert (first()[0], as_it_stands(lambda: table)()[0]) == (1, 2)


def test_a_black_box_between_two_bounds_is_sampled():
    result = fit(lambda: ppl.Density("x", pdf=lambda x: math.pow(x, 2), lower=0, upper=1))
    assert_right(result["x"], 3 / 4, math.sqrt(3 / 80))
