"""Solutions against exact ones, posteriors against quadrature, and what is said of equations that cannot be solved."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from gradients import assert_computes
from posteriors import assert_right, declared, fit, midpoints, on_grid
from scipy import stats
from scipy.integrate import solve_ivp

import ppl
from ppl.graph.joint import joint_of
from ppl.ir.reference import Point
from ppl.ode import DifferentialEquation, tableau

TIMES = np.array([0, 0.5, 0.5, 1.7, 4])


def solved(func, y0, theta, times=TIMES, **options):
    return DifferentialEquation(func, times, n_states=len(y0), n_theta=len(theta), **options)(y0=y0, theta=theta)


def natively(func, y0, rate, times):
    """The solution as a sampler computes it, for an equation with one parameter."""
    with ppl.Model() as model:
        y = solved(func, y0, [ppl.Normal("rate")], times)
    joint = joint_of(model)
    point = Point({joint.unknowns[0]: np.array(rate, float)[..., None]}, batch=np.shape(rate))
    return point[joint.lowering.array([y])].reshape(*point.batch, *y.shape)


def test_the_formula_integrates_each_power_below_its_order():
    nodes = np.array([sum(weights.values()) for weights in tableau.STAGES])
    for weights, order, total in (tableau.SOLUTION, 8, 1), (tableau.ERROR_5, 5, 0), (tableau.ERROR_3, 3, 0):
        integrals = [sum(weight * nodes[k] ** power for k, weight in weights.items()) for power in range(order)]
        np.testing.assert_allclose(integrals, total / np.arange(1, order + 1), atol=1e-13)


def test_plain_numbers_give_an_array_and_time_runs_from_t0():
    found = solved(lambda y, t, p: p[0] * t * y[0], [3], [-0.5], TIMES - 1, t0=-1)
    np.testing.assert_allclose(found[:, 0], 3 * np.exp(-((TIMES - 1) ** 2 - 1) / 4), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_error_is_small_in_any_units(unit):
    def predation(y, t, p):
        return [(p[0] - y[1] / unit) * y[0], (y[0] / unit - 1) * y[1]]

    times = np.arange(1.0, 40, 3)
    exact = solve_ivp(
        lambda t, y: predation(y, t, [2]), (0, 40), [3 * unit, unit], "DOP853", times, rtol=1e-12, atol=1e-12 * unit
    )
    np.testing.assert_allclose(natively(predation, [3 * unit, unit], 2, times), exact.y.T, rtol=1e-4)


def test_an_infusion_into_an_empty_compartment_is_followed_across_its_jumps():
    """At some rates the usual estimate of the error vanishes by chance on the step that crosses a jump."""
    times, rates = np.arange(1.0, 8), np.linspace(0.1, 3, 5000)
    found = natively(lambda y, t, p: ppl.math.switch((t > 2.3) & (t < 4.6), p, 0) - p * y, [0], rates, times)
    exact = np.exp(-np.outer(rates, (times - 4.6).clip(0))) - np.exp(-np.outer(rates, (times - 2.3).clip(0)))
    np.testing.assert_allclose(found[..., 0], exact, rtol=1e-4)


def test_a_pulse_that_is_stepped_over_is_reported_and_a_time_inside_it_gives_the_exact_solution():
    def infusion(y, t, p):
        return ppl.math.switch((t**2 > 8.5**2) & (t**2 < 9.5**2), p, 0) - y / 50  # squares hide its breaks

    with pytest.raises(ppl.Error, match="short pulse"):
        solved(infusion, [1], [10], [12])
    exact = np.exp(-12 / 50) + 500 * (np.exp(-2.5 / 50) - np.exp(-3.5 / 50))
    np.testing.assert_allclose(natively(infusion, [1], 10, [9, 12])[-1], exact, rtol=1e-4)


BRIEF = 1e-3
PULSES = {
    "doses": (lambda t: ((t >= np.array([7, 90.0])) & (t < np.array([7, 90.0]) + BRIEF)).sum(), 2 * BRIEF),
    "daily from a delay": (lambda t: (ppl.math.maximum(t - 50, 0) + 1) % 24 < BRIEF, 14 * BRIEF),
    "bell": (lambda t: np.exp(-(((t - 83.3) / BRIEF) ** 2)), BRIEF * np.pi**0.5),
    "density": (lambda t: np.exp(ppl.Normal.dist(83.3, BRIEF).logp(t)), 1),
    "one of two clocks": (lambda t: abs((t * np.array([1, 2.0]))[1] - 83.3) < BRIEF, BRIEF),
    "crests": (lambda t: np.sin(2 * np.pi * t / 100) > 1 - 1e-8, 400 / np.pi * np.arccos(1 - 1e-8)),
}


@pytest.mark.parametrize(("pulse", "area"), PULSES.values(), ids=PULSES)
def test_a_brief_pulse_is_found_from_its_formula(pulse, area):
    np.testing.assert_allclose(natively(lambda y, t, p: p * pulse(t), [0], 1, [100, 400])[-1], area, rtol=1e-4)


def test_the_gradient_follows_a_pulse_that_a_parameter_moves():
    with ppl.Model() as model:
        lag = ppl.Normal("lag", 2, 1)
        y = solved(lambda y, t, p: [abs(t - p[0]) < BRIEF / 2, y[0] / BRIEF], [0, 0], [lag], [5.0])
        ppl.Normal("y", y[0, 1], 0.1, observed=2)  # which is 5 - lag
    assert ppl.curvature(model, {"lag": 2.5}, ["lag"]).item() == pytest.approx(101, rel=1e-3)


def test_a_solution_has_the_value_and_the_gradient_of_the_exact_one():
    def exact(y0, w):
        cos, sin = np.cos(w * TIMES / 8), np.sin(w * TIMES / 8)
        return np.column_stack([y0[0] * cos + y0[1] * sin, y0[1] * cos - y0[0] * sin])

    assert_computes(
        lambda y0, w: solved(lambda y, t, p: [p[0] * y[1], -p[0] * y[0]], y0, [w / 8], rtol=1e-10), exact, (2,), ()
    )


@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_the_posterior_of_logistic_growth_is_that_of_its_formula(method):
    counts = np.array([0.12, 0.14, 0.2, 0.35, 0.88])

    def declare():
        rate, start = ppl.Uniform("rate", 0, 3), ppl.Uniform("start", 0, 0.5)
        y = solved(lambda y, t, p: rate * y * (1 - y), [start], [])
        ppl.Normal("y", y[:, 0], 0.05, observed=counts)

    def log_density(rate, start):
        return sum(-((c - 1 / (1 + (1 / start - 1) * np.exp(-rate * t))) ** 2) / 0.005 for t, c in zip(TIMES, counts))

    result = fit(declare, method)
    for name, moments in zip(["rate", "start"], on_grid(log_density, midpoints(0, 3, 400), midpoints(0, 0.5, 400))):
        assert_right(result[name], *moments)


def test_times_that_are_data_can_be_replaced():
    with ppl.Model() as model:
        y = solved(lambda y, t, p: -p[0] * y, [1], [ppl.Uniform("rate")], ppl.Data("times", [1.0, 2.0]))
        ppl.Deterministic("y", y[:, 0])
    new = ppl.predict(model, data={"times": TIMES}, seed=1, draws=10)
    np.testing.assert_allclose(new["y"], np.exp(-new["rate"][..., None] * TIMES), rtol=1e-6)
    with pytest.raises(ppl.Error, match="in order"):
        ppl.set_data({"times": [2.0, 1.0]}, model)


def relaxation(y, t, p):
    return -p[0] * (y - 1)


def test_a_posterior_that_reaches_into_stiffness_is_warned_of():
    with ppl.Model() as model:
        y = solved(relaxation, [0], [ppl.Uniform("rate", 1, 150)], max_steps=100)
        ppl.Normal("y", y[-1, 0], 0.1, observed=1)
    with pytest.warns(ppl.ConvergenceWarning, match="relaxation .* too stiff .* from 100"):
        ppl.infer(model, "importance", seed=1, cores=1)


@pytest.mark.parametrize(
    ("rate", "method"),
    [(lambda: ppl.Uniform("rate", 0, 0.5), "importance"), (lambda: 0.2 + 0.1 * ppl.Bernoulli("fast", 0.5), "auto")],
)
def test_a_posterior_that_ends_where_the_steps_suddenly_run_out_is_warned_of(rate, method):
    """Past a rate of 0.25 the state reaches zero and chatters there. Below it, a few steps are enough."""
    with ppl.Model() as model:
        y = solved(lambda y, t, p: -p * ppl.math.sign(y), [1], [rate()], max_steps=100)
        ppl.Normal("y", y[-1, 0], 0.2, observed=0.1)
    with pytest.warns(ppl.ConvergenceWarning, match="may be cut off.* limit of steps"):
        ppl.infer(model, method, draws=200, seed=1, cores=1)


@pytest.mark.parametrize(
    ("func", "words"), [(lambda y, t, p: 1e6 * relaxation(y, t, p), "stiff"), (lambda y, t, p: p * y**2, "blows up")]
)
def test_an_equation_that_fails_wherever_it_is_tried_is_refused_with_the_reason(func, words):
    def declare():
        ppl.Normal("y", solved(func, [2], [ppl.Uniform("rate", 1, 2)])[-1, 0], 0.1, observed=1)

    with pytest.raises(ppl.Error, match=words):
        fit(declare)


def test_data_that_lead_from_an_easy_prior_to_the_limit_of_steps_are_refused():
    def declare():
        y = solved(relaxation, [0], [ppl.LogNormal("rate", 4, 2)], [1e-4, 5], max_steps=100)
        ppl.Normal("y", y[:, 0], 0.01, observed=[0.6, 1])

    with pytest.raises(ppl.Error, match=r"most probable point .*\n.* too stiff"):
        fit(declare)


def test_errors_that_grow_are_found_by_the_second_solution():
    with pytest.raises(ppl.Error, match="magnifies small errors"):  # sin t is a solution, which all others leave
        solved(lambda y, t, p: 5 * (y - np.sin(t)) + np.cos(t), [0], [], [4.0])


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: solved(relaxation, [0], [1], [1, 3, 2]), r"in order, but times\[2\] is 2, after 3"),
        (lambda: solved(relaxation, [0], [1], t0=1), "before t0"),
        (lambda: solved(relaxation, [0], [1], [1, np.nan]), r"times\[1\] is nan"),
        (lambda: solved(relaxation, [0], [1], ppl.HalfNormal("times", shape=2)), "times must be data"),
        (lambda: solved(lambda y, t, p: [y[0]], [0, 1], [1]), r"func returns has shape \(1,\), but n_states is 2"),
        (lambda: solved(lambda y, t, p: None, [0], [1]), "func returns is None"),
        (lambda: DifferentialEquation(relaxation, TIMES, n_states=1, n_theta=2)([0], [1]), "n_theta is 2"),
        (lambda: solved(relaxation, [0], [1], rtol=0.1), "rtol must lie"),
        (lambda: solved(relaxation, [0], [1], max_steps=0), "max_steps must be"),
        (lambda: solved(relaxation, [0], [1e6], max_steps=20), "too stiff"),
        (lambda: solved(lambda y, t, p: np.sqrt(y - 1), [0], []), "func is undefined"),
    ],
)
def test_bad_input_is_named(declare, words):
    with pytest.raises(ppl.Error, match=words):
        declared(declare)


def test_the_epidemic_has_the_posterior_that_scipy_gives_on_a_grid():
    example = runpy.run_path(str(Path(__file__).parents[2] / "models" / "epidemic.py"))

    def log_density(*theta):
        def slopes(t, y):
            return np.ravel(example["spread"](y.reshape(2, *theta[0].shape), t, theta))

        start = np.repeat(example["start"], theta[0].size)
        ill = solve_ivp(slopes, (0, 14), start, "DOP853", example["days"], rtol=1e-9).y.reshape(2, 60, 60, -1)[1]
        prior = sum(stats.lognorm(0.5, scale=np.e).logpdf(x) for x in theta)
        return prior + stats.poisson(ill).logpmf(example["in_bed"]).sum(axis=-1)

    result = ppl.infer(example["model"], seed=1, cores=1)
    exact = on_grid(log_density, midpoints(3, 4.2, 60), midpoints(1.9, 2.6, 60))
    for name, moments in zip(["reproduction", "days_ill"], exact):
        assert_right(result[name], *moments)
