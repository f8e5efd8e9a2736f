"""Large models work, those past a limit are refused before memory is taken, and no index leaves its array."""

import tracemalloc

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, midpoints, on_grid

import ppl
from ppl import gp, math, ode
from ppl.graph.joint import MOST_UNKNOWNS, joint_of
from ppl.language.arrays import MOST_ELEMENTS
from ppl.language.linear_algebra import LARGEST_ORDER
from ppl.language.tensor import MOST_DEPTH


def test_a_chain_of_ten_thousand_variables_meets_no_recursion_limit():
    def declare():
        x = 0
        for t in range(10_000):
            x = ppl.Normal(f"x{t}", x, 1)
        ppl.Normal("y", x, 100, observed=300)

    result = fit(declare, keep=["x9999"], draws=250)
    assert_right(result["x9999"], 150, np.sqrt(5000))


def test_scalars_in_a_loop_make_as_many_formulas_whatever_their_number():
    def size(count):
        with ppl.Model() as model:
            rate = ppl.Gamma("rate", 2, 1)
            for k in range(count):
                ppl.Poisson(f"y{k}", ppl.Gamma(f"x{k}", 2, rate), observed=k % 7)
        return len(joint_of(model).factors), len(ppl.explain(model))

    assert size(20) == size(400)


def test_an_expression_thousands_of_operations_deep_is_right():
    def settled(x):
        value = x
        for _ in range(1000):
            value = np.sin(value) + 0.01 * x
        return value

    result = fit(lambda: ppl.Normal("y", settled(ppl.Normal("x")), 0.5, observed=1))
    assert_right(result["x"], *on_grid(lambda x: -(x**2) / 2 - 2 * (settled(x) - 1) ** 2, midpoints(-7, 7))[0])


def test_an_expression_that_doubles_is_not_written_out():
    def declare():
        total = ppl.Normal("x")
        for _ in range(60):
            total = total + total
        ppl.Normal("y", total / 2.0**60, 1, observed=1)

    assert_right(fit(declare)["x"], 0.5, np.sqrt(0.5))


def test_a_trillion_states_are_not_enumerated():
    assert_right(fit(lambda: ppl.Normal("y", ppl.DiscreteUniform("x", 0, 10**12), 10, observed=5e11))["x"], 5e11, 10)


def too_deep():
    x = ppl.Normal("x")
    for _ in range(MOST_DEPTH):
        x = -x


def too_varied():
    x = 0
    for k in range(MOST_UNKNOWNS + 1):
        x = ppl.Normal(f"x{k}", (np.sin, np.cos)[k % 2](x), 1)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (too_deep, "operations deep"),
        (too_varied, "differ in structure"),
        (lambda: ppl.Normal("x", shape=(10**5, 10**5)), "x.*limit"),
        (lambda: ppl.Normal("y", ppl.Normal("x", shape=10**6), observed=np.zeros(10**6)), "GiB, most of it for x"),
    ],
)
def test_a_model_past_a_limit_is_refused(declare, words):
    with pytest.raises(ppl.Error, match=words):
        fit(declare)


def process(kind, ls=None):
    return kind(cov_func=gp.cov.ExpQuad(1, ls or ppl.HalfNormal("ls")))


def grid(count, columns=1):
    return np.linspace(0, 1, count)[:, None] + np.zeros(columns)


def predicted_at_many_points():
    marginal = process(gp.Marginal)
    marginal.marginal_likelihood("y", grid(3), np.zeros(3), 1)
    marginal.conditional("new", grid(5001))


# Each would take under 4 GB if it were not refused.
HUGE = [
    (lambda: ppl.Normal("x", shape=10**7), "298 GiB, most of it for x"),
    (lambda: math.tile(ppl.Normal("x", shape=3), (10**4, 10**4)), "tile of x would have 300,000,000"),
    (lambda: math.repeat(ppl.Normal("x", shape=2), [1, 3 * 10**8]), "repeat of x would have 300,000,001"),
    (lambda: math.diag(ppl.Normal("x", shape=15_000)), "of x would have 225,000,000"),
    (lambda: math.linspace(0, 1, 3 * 10**8), "num=300000000"),
    (lambda: ppl.Data("d", np.broadcast_to(1.0, (15_000, 15_000))), "d would have 225,000,000"),
    (lambda: process(gp.Marginal).marginal_likelihood("y", grid(5001), np.zeros(5001), 1), "y .* 5,001 points.*HSGP"),
    (lambda: process(gp.Latent).prior("f", grid(5001)), "f .* 5,001 points.*HSGP"),
    (predicted_at_many_points, "new .* 5,001 points"),
    (lambda: process(gp.Latent, ls=1).prior("f", grid(15_000)), r"\(15000, 15000\).*HSGP"),
    (lambda: gp.HSGP([500] * 3, c=2, cov_func=gp.cov.ExpQuad(3, 1)), r"m=\[500, 500, 500\].*Lower m"),
    (lambda: gp.HSGP([15_000], c=2, cov_func=gp.cov.ExpQuad(1, 1)).prior("f", grid(15_000)), "basis.*Lower m"),
    (lambda: ode.DifferentialEquation(print, [1], n_states=2, n_theta=0, max_steps=10**7), "limit of 5,000,000"),
]


@pytest.mark.parametrize(("declare", "words"), HUGE)
def test_a_limit_is_applied_before_the_memory_is_taken(declare, words):
    tracemalloc.start()
    try:
        with pytest.raises(ppl.Error, match=words):
            fit(declare)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 20 * 2**20


def test_the_early_limits_of_processes_and_equations_are_within_the_languages():
    assert (gp.inputs.MOST_ELEMENTS, gp.exact.MOST_POINTS) == (MOST_ELEMENTS, LARGEST_ORDER)
    for states in (1, 5):
        steps = ode.equation.MOST_STATE_STEPS // states
        equation = ode.DifferentialEquation(lambda y, t, p: -p * y, [1], n_states=states, n_theta=1, max_steps=steps)
        with ppl.Model():
            assert equation(np.ones(states), [ppl.HalfNormal("rate")]).shape == (1, states)


def test_too_many_states_are_refused_by_name():
    def declare():
        ppl.Normal("y", ppl.Bernoulli("a", 0.5, shape=50).sum() + ppl.DiscreteUniform("n", 0, 10**9), observed=30)

    with pytest.raises(ppl.Error, match="enumerate cannot sample n"):
        ppl.explain(declared(declare), "enumerate")


@pytest.mark.parametrize(
    ("index", "words"),
    [
        (lambda: ppl.Poisson("k", 1), "out of range"),
        (lambda: ppl.Bernoulli("k", 0.5) + 2, "out of range"),
        (lambda: ppl.Binomial("k", 2, 0.5) / 2, "whole numbers"),
        (lambda: ppl.Uniform("k", 0, 2), "continuous"),
    ],
)
def test_a_random_index_must_be_whole_and_in_range(index, words):
    with pytest.raises(ppl.Error, match=words):
        fit(lambda: ppl.Normal("y", ppl.Normal("mean", shape=3)[index()], observed=1))


@pytest.mark.parametrize(
    "new", [{"group": [0, 2]}, {"group": [0, 0.5]}, {"map": [0, 7]}, {"map": [0]}, {"map": [0, 0.5]}]
)
def test_new_data_cannot_send_an_index_astray(new):
    with ppl.Model() as model:
        mean, mapped = ppl.Normal("mean", shape=2), ppl.Data("map", [1, 0])[ppl.Bernoulli("z", 0.5)]
        ppl.Normal("y", mean[ppl.Data("group", [0, 1])] + mean[mapped], observed=[1, 2])
    ppl.explain(model)
    with pytest.raises(ppl.Error, match="index"):
        ppl.set_data(new, model)
        ppl.explain(model)


def test_a_truncation_sums_only_between_its_bounds_and_a_longer_sum_is_refused_by_name():
    many = ppl.BetaBinomial.dist(n=10**6, alpha=1, beta=1)
    assert ppl.Truncated.dist(many, 3, 10).logp(5) == pytest.approx(-np.log(8), rel=1e-6)
    with ppl.Model():
        with pytest.raises(ppl.Error, match=r"^count: .* past the limit"):
            ppl.Censored("count", many, upper=10)
        with pytest.raises(ppl.Error, match="scan of start, max_steps"):
            ppl.math.scan(lambda x, row: x + 1, ppl.Normal("start"), [1], until=lambda x, row: x > 1, max_steps=10**10)
