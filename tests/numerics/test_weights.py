import warnings

import numpy as np
import pytest

from ppl.errors import Declined
from ppl.numerics.weights import Sums, assess, effective_size, flattening_power, pareto_k, resample


def normal_weights(scale, n, seed=0):
    """Of a standard normal against a normal proposal: the Pareto shape is 1 - scale²."""
    z = np.random.default_rng(seed).standard_normal(n)
    return 0.5 * z**2 * (1 - scale**2) + np.log(scale)


@pytest.mark.parametrize("n", [100, 4000])
@pytest.mark.parametrize("scale", [0.2, 0.7, 1.5])
def test_pareto_k_agrees_with_arviz(scale, n):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "psislw"):
        pytest.skip("from ArviZ 1.0 on, psislw is not public")
    log_weights = normal_weights(scale, n)
    assert pareto_k(log_weights) == pytest.approx(float(arviz.psislw(log_weights.copy())[1]), abs=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda u: 0 * u,
        lambda u: 1e-13 * np.log(u),
        lambda u: np.where(u < 0.1, 0, -np.inf),
        lambda u: np.where(u < 0.01, np.log(2), 0),
        lambda u: np.where(u < 0.02, 50 * u, 1e-3 * u),
    ],
    ids=["equal", "rounding", "indicator", "two values", "a small bump"],
)
def test_bounded_weights_raise_no_alarm(make):
    assert assess(make(np.random.default_rng(0).random(4000))).problem is None


def test_a_heavy_tail_is_never_excused():
    found = [assess(normal_weights(0.1, 4000, seed)) for seed in range(50)]
    assert not any(each.bounded for each in found)
    assert all(each.problem for each in found if each.pareto_k > 0.7)
    assert np.median([each.pareto_k for each in found]) > 0.7


def test_a_few_dominant_weights_are_a_problem():
    assert "effective draws" in assess(np.append(np.zeros(10), np.full(990, -np.inf))).problem
    assert "effective draws" in assess(1e5 * np.random.default_rng(0).standard_normal(1000)).problem


@pytest.mark.parametrize("bad", [[-np.inf] * 9, [0, np.nan], [0, np.inf]])
def test_weights_without_a_sum_are_declined(bad):
    with pytest.raises(Declined):
        assess(np.array(bad))


def test_the_evidence_scatters_as_its_error_says_far_below_underflow():
    found = [assess(normal_weights(2, 500, seed) - 1e4) for seed in range(400)]
    scores = np.array([(each.log_evidence + 1e4) / each.log_evidence_error for each in found])
    assert abs(scores.mean()) < 4 / 400**0.5 and abs(scores.std() - 1) < 4 / 800**0.5


@pytest.mark.parametrize("scale", [10, 1e6, 1e250])
def test_flattening_leaves_the_size_asked_for(scale):
    log_weights = scale * np.random.default_rng(0).standard_normal(1000)
    assert 500 <= effective_size(np.exp(flattening_power(log_weights, 500) * log_weights)) < 550


@pytest.mark.parametrize("n", [1, 7, 100])
def test_resampling_is_ordered_unbiased_and_within_one_copy(n):
    weights, rng = np.array([0, 0.31, 0, 0.004, 0.5, 0.186, 0]), np.random.default_rng(0)
    samples = np.array([resample(weights, n, rng) for _ in range(2000)])
    counts = np.array([np.bincount(sample, minlength=7) for sample in samples])
    assert (np.diff(samples) >= 0).all() and (np.abs(counts - n * weights) < 1).all()
    assert np.abs(counts.mean(axis=0) - n * weights).max() < 4 * 0.5 / 2000**0.5


def test_sums_in_batches_give_the_standard_error_of_all_the_terms():
    terms = np.random.default_rng(0).normal(-1, 2, 500)
    sums, whole = Sums().plus(terms[:100]).plus(terms[:0], zeros=50).plus(terms[100:]), np.append(terms, np.zeros(50))
    assert sums.relative_error == pytest.approx(whole.std(ddof=1) / np.sqrt(550) / abs(whole.mean()))
    assert sums.largest == np.abs(terms).max()
