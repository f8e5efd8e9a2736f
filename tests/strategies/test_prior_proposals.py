"""Draws from the prior as proposals, and the poles at a bound that only they may reach."""

from functools import partial

import numpy as np
import pytest
from posteriors import assert_right, fit, methods, midpoints
from scipy import stats

import ppl
from ppl.distributions.transforms import ordered
from ppl.graph.joint import joint_of
from ppl.strategies.targets.prior_check import PriorCheck


def test_a_count_is_not_stuck_under_a_narrow_child_that_has_no_generator():
    def declare():
        mean = ppl.math.where(ppl.Poisson("n", 1.5) > 1, 3.0, 1.0)
        x = ppl.Truncated("x", ppl.Gamma.dist(mu=mean, sigma=0.05), lower=1)
        ppl.Cauchy("y", x, 1, observed=2.5)

    result, x = fit(declare), midpoints(1, 4)
    children = [stats.gamma(mean**2 / 0.05**2, scale=0.05**2 / mean) for mean in (1, 3)]
    priors = stats.poisson.cdf(1, 1.5), stats.poisson.sf(1, 1.5)
    low, high = (p * 3 * np.mean(d.pdf(x) * stats.cauchy.pdf(2.5, x)) / d.sf(1) for p, d in zip(priors, children))
    share = high / (low + high)
    assert methods(result.plan)["n"] == "importance"
    assert_right(1.0 * (result["n"] > 1), share, np.sqrt(share * (1 - share)))
    assert abs(result.log_evidence - np.log(low + high)) < 4.5 * result.log_evidence_error


def test_a_censored_variable_is_sampled_under_a_few_dear_rows():
    y = np.array([0.3, 0.5, 0.7, 0.7, 0.4, 0.6, 0.2, 0.7])

    def declare():
        x = ppl.Censored("x", ppl.Normal.dist(2, 1), lower=1.5)
        ppl.Censored("y", ppl.Beta.dist(x, 2), lower=0.2, upper=0.7, observed=y)

    x = np.maximum(stats.norm.ppf(midpoints(0, 1), 2), 1.5)
    beta = stats.beta(x[:, None], 2)
    weights = np.where(y == 0.7, beta.sf(y), np.where(y == 0.2, beta.cdf(y), beta.pdf(y))).prod(axis=1)
    mean = np.average(x, weights=weights)
    assert_right(fit(declare)["x"], mean, np.sqrt(np.average((x - mean) ** 2, weights=weights)))


@pytest.mark.parametrize("law", [partial(ppl.StickBreakingWeights, "x", 0.05, 1), partial(ppl.Pareto, "x", 1e15, 1)])
def test_draws_that_round_onto_a_bound_keep_their_mass(law):
    result = fit(lambda: ppl.Bernoulli("y", logit_p=1e-9 * law().max(), observed=1), "rejection")
    assert result.log_evidence == pytest.approx(np.log(0.5), abs=1e-6)


def test_a_parent_that_cancels_in_the_density_is_not_needed_to_propose():
    def declare():
        shift = ppl.Cauchy("shift", 0, 1)
        grade = ppl.OrderedLogistic("grade", eta=shift, cutpoints=np.array([0.25]) + shift)
        ppl.StudentT("x", ppl.Data("nu", [1.0, 1.0])[grade], 0, ppl.Data("scale", [2.0, 2.0])[grade])

    share = stats.logistic.sf(0.25)
    assert_right(fit(declare)["grade"], share, np.sqrt(share * (1 - share)))


def test_the_check_by_the_prior_draws_a_truncated_law_that_has_no_generator():
    with ppl.Model() as model:
        x = ppl.Truncated("x", ppl.Gamma.dist(ppl.Uniform("shape", 2, 2.001), 1), lower=1)
        ppl.Cauchy("y", x, 1e3, observed=0)
    joint = joint_of(model)
    sighting = PriorCheck(joint, joint.unknowns, joint.factors).sighting()
    assert sighting.shares @ sighting.values[joint.unknowns[1]][0] == pytest.approx(2.5, abs=4.5 * 1.33 / 2900**0.5)


def gaps_of_beta(u):
    return stats.beta.ppf(u * stats.beta.cdf(0.8, 0.05, 1.5), 0.05, 1.5)


def gaps_of_kumaraswamy(u):
    return -np.expm1(np.log1p(-(u**20) * (1 - 0.2**1.5)) / 1.5)


@pytest.mark.parametrize(
    "law, gaps, method",
    [
        (ppl.Beta, gaps_of_beta, "nuts"),
        (ppl.Beta, gaps_of_beta, "auto"),
        (ppl.Kumaraswamy, gaps_of_kumaraswamy, "auto"),
    ],
)
def test_a_truncated_pole_keeps_the_mass_that_is_nearer_to_one_than_any_float(law, gaps, method):
    def declare():
        ppl.Normal("y", ppl.Truncated("x", law.dist(1.5, 0.05), lower=0.2), 1, observed=0.3)

    gap = gaps(midpoints(0, 1))
    share = np.average(gap < 1e-12, weights=stats.norm.pdf(0.3, 1 - gap))
    assert_right(1.0 * (fit(declare, method)["x"] > 1 - 1e-12), share, np.sqrt(share * (1 - share)))


def test_a_proposal_that_loses_the_mass_beside_a_bound_is_refused():
    def declare():
        ppl.Normal("y", ppl.Beta("x", 1.5, 0.05, shape=2, transform=ordered).sum(), 1, observed=0.3)

    with pytest.raises(ppl.Error, match="no digits left beside its bound"):
        fit(declare, "sir")


def test_a_state_that_the_prior_hardly_ever_draws_is_weighed():
    def declare():
        x = ppl.Censored("x", ppl.Normal.dist(20 * ppl.Bernoulli("z", 1e-5), 1), lower=0, upper=None)
        ppl.StudentT("y", 4, x, 1, observed=20)

    noise = stats.norm.ppf(midpoints(0, 1))
    off, on = (stats.t.pdf(20 - (20 * z + noise).clip(0), 4).mean() * stats.bernoulli.pmf(z, 1e-5) for z in (0, 1))
    share = on / (on + off)
    result = fit(declare)
    assert_right(result["z"], share, np.sqrt(share * (1 - share)))
    assert result.log_evidence == pytest.approx(np.log(on + off), abs=4.5 * result.log_evidence_error)


def test_a_narrow_peak_beside_a_censored_variable_is_not_passed_over():
    def declare():
        offset = ppl.Censored("offset", ppl.Normal.dist(0, 0.01), lower=0, upper=None)
        effect = ppl.Bernoulli("g", 0.5) * ppl.Normal("b", 0, 1e6)
        ppl.Poisson("y", ppl.math.exp(effect + offset), observed=[6, 4, 5, 4, 3, 5, 6, 4, 5, 4, 5, 5])

    with pytest.raises(ppl.Error, match="point masses: write it as"):
        fit(declare)
