"""Under a prior that is spread over hundreds of powers of ten, the mass at a vanishing scale is kept or warned of."""

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, methods, midpoints
from scipy import stats

import ppl

GROUPS, SHAPE, SMALL = 40, 0.02, 0.01
SCORES = np.random.default_rng(3).permutation(stats.norm.ppf(midpoints(0, 1, GROUPS)))
COUNTS = np.round(np.maximum(8 + 4.1 * SCORES, 0))
SUCCESSES = np.clip(np.round(5 + 2.2 * SCORES), 0, 10)


def chance_of_small(log_likelihood):
    """By a grid over the prior's quantiles. Below 1e-7 the likelihood is level, and SciPy would lose its digits."""
    root = midpoints(0, 1, 1000)
    scales = np.maximum(stats.gamma(SHAPE).ppf(1 - root**2), 1e-7)
    logs = log_likelihood(scales[:, None]).sum(axis=1)
    return np.average(scales < SMALL, weights=root * np.exp(logs - logs.max()))


def frailties():
    shape = 1 / ppl.Gamma("scale", SHAPE, 1)
    ppl.Poisson("y", 8 * ppl.Gamma("effect", shape, shape, shape=GROUPS), observed=COUNTS)


def chances():
    half = 0.5 / ppl.Gamma("scale", SHAPE, 1)
    ppl.Binomial("y", 10, ppl.Beta("effect", half, half, shape=GROUPS), observed=SUCCESSES)


def walk(y, by_logarithm=False):
    steps = ppl.math.exp(ppl.Normal("scale", 0, 100)) if by_logarithm else ppl.Gamma("scale", SHAPE, 1)
    level = ppl.GaussianRandomWalk("level", sigma=steps, init_dist=ppl.Normal.dist(0, 3), shape=GROUPS)
    ppl.Normal("y", level, 1, observed=y)


@pytest.mark.parametrize(
    ("declare", "log_likelihood"),
    [
        (frailties, lambda s: stats.nbinom.logpmf(COUNTS, 1 / s, 1 / (1 + 8 * s))),
        (chances, lambda s: stats.betabinom.logpmf(SUCCESSES, 10, 0.5 / s, 0.5 / s)),
    ],
)
def test_an_integral_over_gamma_or_beta_effects_keeps_its_digits_as_they_close_up(declare, log_likelihood):
    result = fit(declare)
    chance = chance_of_small(log_likelihood)
    assert methods(result.plan)["effect"] == "conjugate"
    assert_right(1.0 * (result["scale"] < SMALL), chance, np.sqrt(chance * (1 - chance)))
    assert result["scale"].min() < 1e-40


@pytest.mark.parametrize(
    ("declare", "method"),
    [
        (lambda: walk(SCORES + np.linspace(0, 2.4, GROUPS)), "auto"),
        (lambda: walk(SCORES + np.linspace(0, 2.6, GROUPS), by_logarithm=True), "auto"),
        (frailties, "nuts"),
    ],
)
def test_a_plan_that_cannot_reach_the_plateau_warns(declare, method):
    with pytest.warns(ppl.ConvergenceWarning) as caught:
        ppl.infer(declared(declare), method, seed=1, cores=1, draws=None if method == "auto" else 1000)
    assert any(
        "The prior of scale has much of its mass towards its lower end" in str(warning.message) for warning in caught
    )


def test_data_that_rule_the_plateau_out_give_no_warning():
    assert fit(lambda: walk(SCORES + 3 * SCORES.cumsum())).converged


@pytest.mark.parametrize("is_centred", [True, False])
def test_a_vague_precision_has_no_plateau_since_its_effects_spread_out(is_centred):
    def declare():
        scale = ppl.Gamma("precision", 0.001, 0.001) ** -0.5
        effect = ppl.Normal("effect", 0, scale, shape=5) if is_centred else scale * ppl.Normal("z", 0, 1, shape=5)
        ppl.Normal("y", effect, 1, observed=4 * SCORES[:5])

    assert fit(declare, "gibbs").converged


def test_a_location_in_large_units_is_not_taken_for_a_logarithm():
    def declare():
        ppl.Gumbel("flood", ppl.Normal("usual", 5000, 1e4), 300, observed=[4200, 5100, 4800, 6000])

    assert fit(declare, "slice").converged
