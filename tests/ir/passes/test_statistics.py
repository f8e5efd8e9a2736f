import numpy as np
import pytest

import ppl
from ppl.graph.joint import Joint, log_density
from ppl.graph.trials import trial_point
from ppl.ir.nodes import stages_under
from ppl.ir.passes.optimise import optimised
from ppl.ir.reference import Point

ROWS = 600
LIKELIHOODS = {
    "normal": lambda rng, b, s, g: ppl.Normal("y", b[g], s, observed=rng.normal(size=ROWS)),
    "far from zero": lambda rng, b, s, g: ppl.Normal("y", b[0] + 1e6, s, observed=1e6 + rng.normal(size=ROWS)),
    "weighted regression": lambda rng, b, s, g: ppl.Normal(
        "y", rng.normal(size=(ROWS, 3)) @ b, s * rng.uniform(1, 2, ROWS), observed=rng.normal(size=ROWS)
    ),
    "lognormal": lambda rng, b, s, g: ppl.LogNormal("y", b[g], s, observed=rng.lognormal(size=ROWS)),
    "exposure": lambda rng, b, s, g: ppl.Poisson(
        "y", ppl.math.exp(b)[g] * rng.uniform(1, 2, ROWS), observed=rng.poisson(1, ROWS)
    ),
    "gamma": lambda rng, b, s, g: ppl.Gamma("y", s, ppl.math.exp(b[g]), observed=rng.gamma(2, size=ROWS)),
    "logistic": lambda rng, b, s, g: ppl.Bernoulli("y", logit_p=b[g], observed=rng.integers(2, size=ROWS)),
    "repeats": lambda rng, b, s, g: ppl.StudentT("y", 3, b[g], s, observed=rng.integers(4, size=ROWS)),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_sufficient_statistics_keep_the_density_and_drop_the_rows(name, seed):
    rng = np.random.default_rng(seed)
    with ppl.Model() as model:
        LIKELIHOODS[name](rng, ppl.Normal("b", shape=3), ppl.HalfNormal("s"), rng.integers(3, size=ROWS))
    joint = Joint(model)
    point, original = trial_point(joint), log_density(joint.factors)
    (reduced,) = optimised([original])
    np.testing.assert_allclose(point[reduced], point[original], rtol=1e-8)
    assert max(plate.rows for stage in stages_under([reduced]) for plate in stage.plates) <= 30


def weighted(rng, x, s, y):
    return ppl.Potential("y", rng.uniform(1, 2, ROWS) * ppl.Normal.dist(x, s).logp(y))


YEARS = np.linspace(2000, 2010, ROWS)
# Where x lies; and a likelihood whose parts, if it were multiplied out, would overflow or cancel there.
FAR_FROM_ZERO = {
    "gumbel": (1000, lambda rng, x, s: ppl.Gumbel("y", x, 1, observed=1000 + rng.gumbel(size=ROWS))),
    "offset": (802, lambda rng, x, s: ppl.Poisson("y", ppl.math.exp(x - 0.4 * YEARS), observed=rng.poisson(1, ROWS))),
    "weighted": (1e8, lambda rng, x, s: weighted(rng, x, s, 1e8 + rng.normal(size=ROWS))),
    "product": (1e8, lambda rng, x, s: ppl.Potential("y", -(1e8 + YEARS / 1e3 - x) * (1e8 + YEARS / 2e3 - x))),
    "switch": (1e8, lambda rng, x, s: ppl.Potential("y", ppl.math.where(s < 2, -((1e8 + YEARS / 1e3 - x) ** 2), 0))),
    "steep": (1e-3, lambda rng, x, s: ppl.Weibull("y", 120, x, observed=1e-3 * rng.weibull(120, ROWS))),
}


def declared_and_reduced(name):
    place, likelihood = FAR_FROM_ZERO[name]
    with ppl.Model() as model:
        likelihood(np.random.default_rng(0), ppl.HalfFlat("x"), ppl.HalfFlat("s"))
    joint = Joint(model)
    original = log_density(joint.factors)
    return Point(dict(zip(joint.unknowns, np.array([[place], [1.1]])))), original, optimised([original])[0]


@pytest.mark.parametrize("name", FAR_FROM_ZERO)
def test_sufficient_statistics_keep_their_digits_far_from_zero(name):
    point, original, reduced = declared_and_reduced(name)
    assert np.isfinite(point[original])
    np.testing.assert_allclose(point[reduced], point[original], rtol=1e-6)


@pytest.mark.parametrize("trials", [1, 7])
@pytest.mark.parametrize("x", [np.linspace(0.1, 1, 40), np.linspace(-1, 1, 40), np.tile([-0.3, 0.7], 20)])
def test_separable_data_have_a_likelihood_of_one_however_steep_the_slope(x, trials):
    with ppl.Model() as model:
        logit = ppl.Flat("a") + ppl.Flat("b") * x
        ppl.Binomial("y", trials, logit_p=logit, observed=trials * (x > 0))
    joint = Joint(model)
    original = log_density(joint.factors)
    (reduced,) = optimised([original])
    steep = Point(dict(zip(joint.unknowns, np.array([[0.3], [1.234e20]]))))
    assert abs(steep[reduced]) < 1e-9
    np.testing.assert_allclose(trial_point(joint)[reduced], trial_point(joint)[original], rtol=1e-10)


@pytest.mark.parametrize("x", [np.linspace(-1, 1, 400), np.tile([-0.3, 0.7], 200)])
def test_so_do_separable_data_that_replace_others(x):
    with ppl.Model() as model:
        ppl.Bernoulli("y", logit_p=ppl.Flat("b") * x, observed=ppl.Data("seen", 1 * (x < 0)))
    joint = Joint(model, changing=["seen"])
    original = log_density(joint.factors)
    (reduced,) = optimised([original])
    ppl.set_data({"seen": 1 * (x > 0)}, model=model)
    assert abs(Point({joint.unknowns[0]: np.array([1.234e20])})[reduced]) < 1e-9
    np.testing.assert_allclose(trial_point(joint)[reduced], trial_point(joint)[original], rtol=1e-10)


def test_a_weighted_normal_likelihood_is_still_shortened():
    _, _, reduced = declared_and_reduced("weighted")
    assert max(plate.rows for stage in stages_under([reduced]) for plate in stage.plates) <= 2
