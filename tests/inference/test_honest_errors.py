"""Across seeds, estimates scatter as their stated errors say, and 95% intervals cover at 95%."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import stats

import ppl

SEEDS = 150
Y = np.array([1.0, 3.0])


@cache
def hierarchy():
    """Normal throughout, with a posterior correlation that makes the chains slow."""
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Normal("x", ppl.Normal("mu", 0, 2), 0.7, shape=2), 1, observed=Y)
    marginal = 4 + 1.49 * np.eye(2)
    return model, "mu", 4 * np.linalg.solve(marginal, Y).sum(), stats.multivariate_normal(cov=marginal).logpdf(Y)


@cache
def skewed():
    with ppl.Model() as model:
        ppl.Poisson("y", ppl.Gamma("x", 2, 1), observed=1)
    return model, "x", 1.5, math.log(0.25)


LOOSE = ppl.Importance(proposal=ppl.Exponential.dist(0.1))


def assert_honest(z):
    """Errors in units of the stated error. Each of three tests raises a false alarm once in 10,000."""
    z, n = np.asarray(z), len(z)
    assert abs(z.mean()) < 3.9 / math.sqrt(n), "biased"
    low, high = stats.chi2(n).interval(1 - 1e-4)
    assert low < (z**2).sum() < high, f"the scatter is {math.sqrt((z**2).mean()):.2f} of the stated error"
    assert_covers(z)


def assert_covers(z):
    assert stats.binomtest(int((np.abs(z) < 1.96).sum()), len(z), 0.95).pvalue > 1e-4, "coverage"


def runs(target, method, **settings):
    return [ppl.infer(target()[0], method, seed=seed, cores=1, check=False, **settings) for seed in range(SEEDS)]


def errors(target, results):
    _, name, mean, _ = target()
    rows = [result.summary()[name] for result in results]
    return np.array([(row["mean"] - mean) / row["mcse"] for row in rows])


@pytest.mark.parametrize(
    ("target", "method"),
    [(hierarchy, method) for method in ("auto", "importance", "sir", "smc", "nuts", "gibbs", "mh")]
    + [(skewed, method) for method in ("rejection", LOOSE, "slice")],
)
def test_means_and_evidence_scatter_as_stated(target, method):
    results = runs(target, method, draws=500)
    assert_honest(errors(target, results))
    if results[0].log_evidence_error:
        check = assert_covers if method == "smc" else assert_honest  # its error, from four runs, follows Student's t
        check([(result.log_evidence - target()[3]) / result.log_evidence_error for result in results])


@pytest.mark.parametrize(("target", "method"), [(hierarchy, "importance"), (skewed, LOOSE)])
def test_weighted_means_scatter_as_their_weights_say(target, method):
    _, name, mean, _ = target()
    z = []
    for result in runs(target, method, draws=100):
        x, w = result.weighted[name], result.weighted.weights
        z.append((w @ x - mean) / np.linalg.norm(w * (x - w @ x)))
    assert_honest(z)


def test_the_stopping_rule_leaves_the_error_honest():
    results = runs(hierarchy, "gibbs")
    assert len({result["mu"].shape for result in results}) > 1
    assert_honest(errors(hierarchy, results))


def test_an_error_that_ignores_autocorrelation_fails():
    draws = [result["mu"] for result in runs(hierarchy, "gibbs", draws=500)]
    with pytest.raises(AssertionError, match="scatter"):
        assert_honest([(x.mean() - hierarchy()[2]) / stats.sem(x, axis=None) for x in draws])


def test_a_parameter_that_the_observations_keep_in_range_does_not_change_the_evidence():
    def evidence(prior):
        with ppl.Model() as model:
            ppl.Normal("z", 0, ppl.Normal("scales", observed=[1, 2, 0.5]), observed=[0, 0, 0])
            ppl.Normal("y", 0, prior("sigma"), observed=1)
        result = ppl.infer(model, seed=1, draws=10, check=False)
        return result.log_evidence, result.log_evidence_error

    (truncated, error), (exact, _) = evidence(ppl.Normal), evidence(ppl.HalfNormal)
    assert abs(truncated - exact) < 4.5 * error < 0.05


def test_an_error_that_is_not_known_is_not_shown_as_a_number():
    result = ppl.Result({}, ppl.Plan(()), log_evidence=-12.34, log_evidence_error=np.inf, interrupted=True)
    assert "log evidence about -12.3, with an unknown error" in repr(result)
