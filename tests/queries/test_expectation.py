import numpy as np
import pytest
from scipy import stats

import ppl
from ppl.queries import expectation
from ppl.queries.expectation import Tally

pytestmark = pytest.mark.filterwarnings("error::ppl.ConvergenceWarning")
tail = stats.norm.sf


def estimate(declare, **options):
    with ppl.Model() as model:
        expression = declare()
    return ppl.expect(model, expression, seed=1, **options)


def right(found, exact, precision):
    return np.all(np.abs(found.value - exact) < 4.5 * found.error) and np.all(found.error <= precision * np.abs(exact))


def posterior_mean():
    mu = ppl.Normal("mu", 0, 1)
    ppl.Normal("y", mu, 1, observed=[1.0, 2.0, 3.0])
    return mu  # Normal(1.5, 0.5)


def test_an_array_reaches_its_precision_in_every_element():
    found = estimate(lambda: ppl.Exponential("x", 2) ** np.array([[1, 2], [3, 0.5]]))
    assert right(found, np.array([[0.5, 0.5], [0.75, (np.pi / 8) ** 0.5]]), 0.0052)


@pytest.mark.parametrize("method", ["auto", "importance", "mh"])
def test_a_posterior_mean_is_right_by_any_kind_of_draws(method):
    assert right(estimate(lambda: posterior_mean() ** 2, method=method), 2.5, 0.0052)


def test_the_error_of_correlated_draws_is_honest_where_the_plain_formula_is_not():
    draws, tally = np.random.default_rng(0).normal(size=(400, 4, 128)).repeat(10, axis=2), Tally(400)
    tally.add(draws)
    assert 0.85 < np.std(tally.value / tally.error(np.inf)) < 1.15
    assert np.std(tally.value / (draws.std(axis=(1, 2)) / np.sqrt(draws[0].size))) > 2


RARE = {
    "a sum": (lambda: ppl.Normal("x", shape=4).sum() > 12, tail(6)),
    "two tails": (lambda: ppl.Normal("x", 0.05) ** 2 > 36, tail(5.95) + tail(6.05)),
    "a union of unlike tails": (
        lambda: (abs(ppl.Normal("x")) > 6) | (ppl.Cauchy("c", 0, 1) > 3e8),
        2 * tail(6) + stats.cauchy.sf(3e8),
    ),
    "an intersection": (lambda: (ppl.Normal("x") > 4) & ~(ppl.Normal("y") > -4), tail(4) ** 2),
    "all of three": (lambda: (ppl.Normal("x", shape=3) > 3).sum() == 3, tail(3) ** 3),
    "a count": (lambda: ppl.Poisson("n", 3) > 18, stats.poisson(3).sf(18)),
    "a posterior": (lambda: posterior_mean() > 4.5, tail(6)),
    "an expected excess": (lambda: ppl.math.switch((x := ppl.Normal("x")) > 6, x, 0), stats.norm.pdf(6)),
}


@pytest.mark.parametrize("case", RARE)
def test_a_rare_event_is_found_to_one_percent(case):
    declare, exact = RARE[case]
    assert right(estimate(declare), exact, 0.01)


def test_an_impossible_event_is_never_a_silent_zero(monkeypatch):
    monkeypatch.setattr(expectation, "MOST_DRAWS", 50_000)
    with pytest.warns(ppl.ConvergenceWarning, match="was zero in all"):
        found = estimate(lambda: ppl.Uniform("x", 0, 1) > 2)
    assert found.value == 0 < found.error


def test_the_cap_warns_unless_the_value_is_plainly_zero(monkeypatch):
    monkeypatch.setattr(expectation, "MOST_DRAWS", 50_000)
    with pytest.warns(ppl.ConvergenceWarning, match="within the cap"):
        estimate(lambda: ppl.Normal("x", 0.1))
    found = estimate(lambda: ppl.Normal("x"))
    assert abs(found.value) < 4.5 * found.error


def test_a_mean_that_does_not_exist_is_not_taken_for_zero(monkeypatch):
    monkeypatch.setattr(expectation, "MOST_DRAWS", 50_000)
    with pytest.warns(ppl.ConvergenceWarning, match="may not exist"):
        estimate(lambda: ppl.Cauchy("x", 0, 1))


def test_a_seed_repeats_and_the_model_is_left_alone():
    with ppl.Model() as model:
        x = ppl.Uniform("x", 0, 1)
    before = repr(model)
    assert ppl.expect(model, x, seed=3) == ppl.expect(model, "x", seed=3) and repr(model) == before
    assert ppl.expect(model, 2) == (2, 0)


def test_a_foreign_or_undefined_expression_is_refused():
    with ppl.Model() as model:
        x = ppl.Normal("x")
    with pytest.raises(ppl.Error, match="another model"):
        ppl.expect(ppl.Model(), x)
    with pytest.raises(ppl.Error, match="is nan at some draws"):
        ppl.expect(model, ppl.math.log(x))


@pytest.mark.parametrize(
    ("declare", "exact"),
    [
        (lambda: ppl.NormalMixture("y", [1 - 1e-6, 1e-6], [0, 20], 1), 1e-6),
        (lambda: ppl.Normal("y", 4 * ppl.Bernoulli("fault", 1e-5)), 1e-5 * tail(1)),
        (lambda: ppl.math.maximum(y := ppl.Normal("y"), -10 * y - 45), tail(5)),
    ],
    ids=["component", "state", "kink"],
)
def test_a_rare_event_counts_the_way_in_that_one_leap_gives(declare, exact):
    assert right(estimate(lambda: declare() > 5, precision=0.03), exact + tail(5), 0.03)


@pytest.mark.parametrize(("common", "rare", "size"), [(3, 6, 1e8), (4.5, 9, 1e16)])
def test_a_rare_leap_counts_beside_a_value_that_is_mostly_zero(common, rare, size):
    with ppl.Model() as model:
        x, z = ppl.Normal("x"), ppl.Normal("z")
    found = ppl.expect(model, 1.0 * (x > common) + size * (z > rare), seed=1, precision=0.02)
    exact = stats.norm.sf(common) + size * stats.norm.sf(rare)
    assert abs(found.value - exact) < 4.5 * found.error < exact / 5
