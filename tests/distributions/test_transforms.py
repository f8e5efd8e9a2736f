"""Each transform is sound, and `transform=` cuts a density off for every method, without renormalising it."""

import pickle

import numpy as np
import pytest
from posteriors import assert_right, declared, fit
from scipy import special, stats

import ppl
from ppl.distributions import transforms as tr
from ppl.language.transform import constrained

CASES = [
    (tr.log, ()),
    (tr.logodds, (2,)),
    (tr.Interval(upper=0.5), ()),
    (tr.ordered, (1,)),
    (tr.ordered, (2, 3)),
    (tr.Ordered(positive=True), (3,)),
    (tr.Ordered(positive=True, ascending=False), (3,)),
    (tr.ordered.within(-np.inf, 0.3), (3,)),
    (tr.ordered.within(-1, 2), (2, 3)),
    (tr.simplex, (4,)),
    (tr.CovarianceFactor(), (1,)),
    (tr.CovarianceFactor(), (2, 10)),
    (tr.PositiveDefinite(), (3, 3)),
]


@pytest.mark.parametrize(("transform", "shape"), CASES)
def test_a_transform_passes_the_kit(transform, shape):
    ppl.testing.check_transform(transform, shape)


def test_a_covariance_factor_has_deviations_and_partial_correlations_as_coordinates():
    u, factor = np.array([0.1, 0.3, -0.2, -0.5, 0.8, 0.4]), np.zeros((3, 3))
    factor[np.tril_indices(3)] = constrained(tr.CovarianceFactor(), u)
    cov = factor @ factor.T
    precision = np.linalg.inv(cov)
    np.testing.assert_allclose(np.sqrt(cov.diagonal()), np.exp(u[[0, 2, 5]]))
    np.testing.assert_allclose(cov[1, 0] / np.sqrt(cov[0, 0] * cov[1, 1]), np.tanh(u[1]))
    np.testing.assert_allclose(-precision[2, 1] / np.sqrt(precision[1, 1] * precision[2, 2]), np.tanh(u[4]))


def order_statistics(law, k=3):
    """The j-th is the quantile at a level that follows a beta distribution."""
    levels, weights = special.roots_sh_legendre(400)
    x, j = law.ppf(levels), np.arange(k)[:, None]
    weights = weights * stats.beta.pdf(levels, j + 1, k - j)
    return weights @ x, np.sqrt(weights @ x**2 - (weights @ x) ** 2)


PRIORS = {
    "normal": (lambda **kw: ppl.Normal("x", **kw), stats.norm()),
    "positive": (lambda **kw: ppl.Exponential("x", 1, **kw), stats.expon()),
    "bounded": (lambda **kw: ppl.Beta("x", 2, 3, **kw), stats.beta(2, 3)),
    "bounded above": (lambda **kw: ppl.TruncatedNormal("x", 0, 1, upper=0.5, **kw), stats.truncnorm(-np.inf, 0.5)),
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("method", ["auto", "nuts", "smc", "slice"])
def test_an_ordered_vector_has_the_law_of_order_statistics(prior, method):
    declare, law = PRIORS[prior]
    result = fit(lambda: declare(shape=3, transform=tr.ordered), method)
    assert_right(result["x"], *order_statistics(law))
    if result.log_evidence is not None:
        assert abs(result.log_evidence + np.log(6)) < 4.5 * result.log_evidence_error + 0.005


@pytest.mark.parametrize("top", [lambda: ppl.Data("top", 2.0), lambda: ppl.Uniform("top", 1.999, 2.001)])
def test_an_ordered_vector_meets_no_wall_between_bounds_that_can_change(top):
    result = fit(lambda: ppl.Uniform("x", 0, top(), shape=15, transform=tr.ordered), "nuts")
    assert_right(result["x"], *order_statistics(stats.uniform(0, 2), 15))


def test_the_stretch_between_random_bounds_leaves_their_prior_alone():
    result = fit(lambda: ppl.Uniform("x", 0, ppl.Gamma("top", 3, 1), shape=4, transform=tr.ordered), "nuts")
    assert_right(result["top"], 3, 3**0.5)


def test_a_long_falling_vector_meets_no_wall():
    result = fit(lambda: ppl.Normal("x", shape=12, transform=tr.Ordered(ascending=False)))
    assert_right(result["x"][..., ::-1], *order_statistics(stats.norm(), 12))


@pytest.mark.parametrize("method", ["auto", "nuts", "mh", "gibbs"])
def test_an_interval_cuts_the_density_off_and_does_not_renormalise_it(method):
    def declare():
        ppl.Normal("x", ppl.Normal("mu"), 1, transform=tr.Interval(1, None))

    x = stats.truncnorm(1 / 2**0.5, np.inf, scale=2**0.5)  # renormalised, mu would keep its prior
    result = fit(declare, method)
    assert_right(result["x"], x.mean(), x.std())
    assert_right(result["mu"], x.mean() / 2, np.sqrt(x.var() / 4 + 0.5))


def test_the_restriction_holds_in_predictions_after_new_data_and_in_a_pickle():
    def declare():
        centres = ppl.Data("centres", [0.0, 0.0])
        ppl.Normal("y", ppl.Normal("x", centres, 1, transform=tr.ordered).sum(), 1, observed=0.0)

    model = pickle.loads(pickle.dumps(declared(declare)))
    ppl.set_data({"centres": np.zeros(3)}, model)
    assert_right(ppl.predict(model, seed=1)["x"], *order_statistics(stats.norm()))
    assert (np.diff(ppl.infer(model, seed=1)["x"]) > 0).all()


def test_a_variables_own_transform_or_none_changes_nothing():
    for transform in (tr.simplex, None):
        assert list(declared(lambda t=transform: ppl.Dirichlet("x", [1, 2], transform=t)).named_vars) == ["x"]


def test_a_precision_is_non_centred_and_found_again_in_a_sweep():
    def declare():
        ppl.MvNormal("x", 0, tau=ppl.Gamma("t", 6, 5) * np.array([[2.0, -1.5], [-1.5, 2.0]]))

    result = fit(declare, {"x": "nuts", "t": "slice"})
    assert "non-centred" in result.plan[0].reason
    assert_right(result["x"], 0, np.sqrt(2 / 1.75))


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: ppl.Normal("x", transform="ordered"), "is not a transform"),
        (lambda: ppl.Normal("x", shape=2, transform=ppl.Transform()), "has no method constrain"),
        (lambda: ppl.Normal("x", transform=tr.ordered), "too few axes"),
        (lambda: ppl.Poisson("x", 1, shape=2, transform=tr.ordered), "continuous variable with no data"),
        (lambda: ppl.Normal("x", observed=[1, 2], transform=tr.ordered), "continuous variable with no data"),
        (lambda: ppl.Uniform("x", shape=3, transform=tr.simplex), "Dirichlet"),
        (lambda: ppl.HalfNormal("x", transform=tr.Interval(upper=-1)), "cannot be within"),
        (lambda: ppl.Normal("x", transform=tr.Interval(2, 1)), "is empty"),
    ],
)
def test_a_transform_that_cannot_apply_is_explained_and_declares_nothing(declare, words):
    with ppl.Model() as model, pytest.raises(ppl.Error, match=words):
        declare()
    assert not model.named_vars
