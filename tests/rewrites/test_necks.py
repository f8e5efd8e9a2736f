"""A scale whose prior is spread over hundreds of powers of ten keeps the mass that it has near zero."""

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, methods, midpoints
from scipy import stats

import ppl

GROUPS, SHAPE, SMALL = 40, 0.02, 0.01
ERRORS = np.linspace(0.95, 1.05, GROUPS)
Y = 1.45 * stats.norm.ppf(midpoints(0, 1, GROUPS))
CENTRES = {"logistic": (ppl.Logistic, stats.logistic), "normal": (ppl.Normal, stats.norm)}


def hierarchy(centre, scale):
    ppl.Normal("y", ppl.Normal("effect", centre, scale, shape=GROUPS), ERRORS, observed=Y)


def exact(law_of_centre, is_noise=False):
    """The chance of a small scale, and the moments of the first effect, by a grid over the prior's quantiles."""
    scale, centre = stats.gamma(SHAPE).ppf(1 - midpoints(0, 1, 1000) ** 2)[:, None], midpoints(-1.5, 1.5, 60)
    logs = stats.norm.logpdf(Y, centre[:, None], np.hypot(scale[..., None], ERRORS)).sum(axis=-1)
    weights = np.exp(logs) * law_of_centre.pdf(centre, 0, 3) * midpoints(0, 1, 1000)[:, None]
    weights /= weights.sum()
    between, noise = (ERRORS[0] ** 2, scale**2) if is_noise else (scale**2, ERRORS[0] ** 2)
    kept = between / (between + noise)
    means = centre + kept * (Y[0] - centre)
    mean = (weights * means).sum()
    variance = (weights * ((means - mean) ** 2 + kept * noise)).sum()
    return (weights * (scale < SMALL)).sum(), mean, np.sqrt(variance)


@pytest.mark.parametrize(("centre", "method"), [("logistic", "auto"), ("normal", "auto"), ("logistic", "sites")])
def test_centred_effects_keep_the_mass_in_the_neck_of_their_funnel(centre, method):
    declare, law = CENTRES[centre]
    result = fit(lambda: hierarchy(declare("centre", 0, 3), ppl.Gamma("scale", SHAPE, 1)), method)
    chance, mean, sd = exact(law)
    assert methods(result.plan)["effect"] == ("conjugate" if method == "auto" else method)
    assert_right(1.0 * (result["scale"] < SMALL), chance, np.sqrt(chance * (1 - chance)))
    assert_right(result["effect"][..., 0], mean, sd)


def test_the_noise_of_one_observation_of_each_effect_keeps_its_mass_near_zero():
    def declare():
        mean = ppl.Normal("effect", 0, ERRORS, shape=GROUPS) + ppl.Normal("centre", 0, 3)
        ppl.Normal("y", mean, ppl.Gamma("scale", SHAPE, 1), observed=Y)

    result = fit(declare)
    chance, mean, sd = exact(stats.norm, is_noise=True)
    assert_right(1.0 * (result["scale"] < SMALL), chance, np.sqrt(chance * (1 - chance)))
    assert_right(result["centre"] + result["effect"][..., 0], mean, sd)


@pytest.mark.parametrize(
    ("scale", "has_neck"),
    [
        (lambda: ppl.HalfCauchy("scale", 0.01), False),
        (lambda: ppl.Gamma("precision", 0.001, 0.001) ** -0.5, False),
        (lambda: ppl.Gamma("variance", 0.001, 0.001) ** 0.5, True),
    ],
)
def test_only_a_prior_with_mass_in_the_neck_changes_the_form_of_the_integral(scale, has_neck):
    model = declared(lambda: hierarchy(ppl.Normal("centre", 0, 3), scale()))
    assert any("non-centred" in step.reason for step in ppl.explain(model)) == has_neck


def test_terms_that_cancel_in_only_one_basis_do_not_stop_the_integral():
    group, parent, y = np.array([0, 0, 2, 2, 2]), np.array([0, 0, 2]), np.array([0.3, 1.2, -0.4, 0.8, 0.1])

    def declare():
        between, within = ppl.Gamma("between", 0.1, 1), ppl.Gamma("within", 0.1, 1)
        outer = ppl.Normal("outer", ppl.Normal("mean", 0, 1), between, shape=3)
        inner = ppl.Normal("inner", outer[parent], within)
        ppl.Normal("y", inner[group] - outer[1], 1, observed=y)

    scales = stats.gamma.ppf(midpoints(0, 1, 200), 0.1)
    of_outer, of_inner = np.eye(3)[parent][group] - np.eye(3)[1], np.eye(3)[group]
    between, within = (scale.reshape(-1, 1, 1) for scale in np.meshgrid(scales, scales))
    cov = np.eye(5) + between**2 * (of_outer @ of_outer.T) + within**2 * (of_inner @ of_inner.T)
    likelihood = np.exp(-(np.linalg.inv(cov) @ y @ y + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2)
    result = fit(declare)
    assert result.log_evidence == pytest.approx(np.log(likelihood.mean()), abs=4.5 * result.log_evidence_error)


@pytest.mark.parametrize(
    "observe",
    [
        lambda effect, noise: ppl.Normal("y", effect[[3, 0]], noise, observed=[0.3, -1.2]),
        lambda effect, noise: ppl.Normal("y", effect, noise, observed=[-1.2, np.nan, np.nan, 0.3]),
    ],
)
def test_the_noise_keeps_its_mass_near_zero_if_only_some_effects_are_observed(observe):
    noise = stats.gamma.ppf(midpoints(0, 1), SHAPE)
    weights, kept = stats.norm.pdf([[0.3], [-1.2]], 0, np.hypot(1, noise)).prod(axis=0), 1 / (1 + noise**2)
    chance, share, square = (np.average(x, weights=weights) for x in (noise < 1e-20, kept, kept**2))
    seen = np.array([-1.2, 0, 0, 0.3])
    variance = np.where(seen, 1 - share + seen**2 * (square - share**2), 1)

    result = fit(lambda: observe(ppl.Normal("effect", 0, 1, shape=4), ppl.Gamma("noise", SHAPE, 1)))
    assert result.log_evidence == pytest.approx(np.log(weights.mean()), abs=1e-3)
    assert_right(result["noise"] < 1e-20, chance, np.sqrt(chance * (1 - chance)))
    assert_right(result["effect"], share * seen, np.sqrt(variance))
