"""Published models and common kinds, written as a newcomer would, against posteriors that ppl had no part in.

Each function declares a model, and returns its exact posterior.
The data sets are posteriordb's, and are looked for in ../shared/data beside the repository.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
import published_posteriors as exact
import pytest
from posteriors import assert_right, fit, methods
from scipy import stats

import ppl
from ppl import Bernoulli, Flat, HalfCauchy, HalfFlat, HalfNormal, Normal, Uniform
from ppl.math import exp, sqrt, stack, switch

DATA = Path(__file__).parents[3] / "shared" / "data"


def load(name):
    if not (path := DATA / f"{name}.json.zip").exists():
        pytest.skip(f"{path.name} is not there")
    with zipfile.ZipFile(path) as archive:
        return {key: np.array(value) for key, value in json.loads(archive.read(f"{name}.json")).items()}


def dogs():
    y = load("dogs")["y"]
    shocks = np.cumsum(y, axis=1) - y
    escapes = np.arange(25) - shocks
    Bernoulli("y", Uniform("a") ** shocks * Uniform("b") ** escapes, observed=y)
    return exact.dogs(y, shocks, escapes)


def surgical():
    d = load("surgical_data")
    effect = Normal("effect", Normal("mu", 0, 10), sqrt(ppl.InverseGamma("variance", 1, 0.1)), shape=12)
    ppl.Binomial("deaths", d["n"], ppl.math.invlogit(effect), observed=d["r"])
    return exact.surgical(d["n"], d["r"])


def garch():
    y = load("garch")["y"]
    mu, floor, shock = Flat("mu"), HalfFlat("floor"), Uniform("shock")
    memory, scales = Uniform("memory", 0, 1 - shock), [0.5]
    for previous in y[:-1]:
        scales.append(sqrt(floor + shock * (previous - mu) ** 2 + memory * scales[-1] ** 2))
    Normal("y", mu, stack(scales), observed=y)
    return exact.garch(y)


def kilpisjarvi():
    d = load("kilpisjarvi_mod")
    Normal("y", Normal("a", 9.3, 100) + Normal("b", 0, 0.033) * d["x"], HalfFlat("sigma"), observed=d["y"])
    return exact.kilpisjarvi(d["x"], d["y"])


def earnings():
    d, b = load("earnings"), Flat("b", shape=3)
    Normal("y", b[0] + b[1] * d["height"] + b[2] * d["male"], HalfFlat("sigma"), observed=d["earn"])
    return exact.earnings(d["height"], d["male"], d["earn"])


def closed_population():
    y = load("M0_data")["y"]
    present = Bernoulli("present", Uniform("share"), shape=len(y))
    Bernoulli("y", present[:, None] * Uniform("p"), observed=y)
    return exact.closed_population(y)


def party_identification():
    d = load("nes2000")
    cuts = Normal("cuts", np.linspace(-2, 2, 6), 5)
    ppl.OrderedLogistic("y", Normal("b") * d["real_ideo"], cuts, observed=d["partyid7"] - 1, compute_p=False)
    return exact.party_identification(d["real_ideo"], d["partyid7"])


def correlated_effects():
    rng, group = np.random.default_rng(0), np.arange(200) % 20
    x, truth = rng.normal(size=200), rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 20)
    chol, _, _ = ppl.LKJCholeskyCov("spread", n=2, eta=2, sd_dist=ppl.Exponential.dist(1))
    b = ppl.MvNormal("b", 0, chol=chol, shape=(20, 2))
    y = rng.normal(truth[group, 0] + truth[group, 1] * x)
    Normal("y", b[group, 0] + b[group, 1] * x, HalfNormal("sigma"), observed=y)
    return exact.correlated_effects(group, x, y)


def zero_inflated():
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    y = rng.poisson(np.exp(1 + x / 2)) * (rng.random(150) < 0.7)
    ppl.ZeroInflatedPoisson("y", Uniform("psi"), exp(Normal("a") + Normal("b") * x), observed=y)
    return exact.zero_inflated(x, y)


def censored_survival():
    times = np.minimum(np.random.default_rng(0).weibull(1.5, 100), 1.2)
    ppl.Censored("y", ppl.Weibull.dist(ppl.Gamma("k", 2, 1), HalfCauchy("scale", 1)), upper=1.2, observed=times)
    return exact.censored_survival(times, end=1.2)


def missing_covariates():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    y, x[::5] = rng.normal(2 * x), np.nan
    Normal("y", Normal("b", 0, 5) * Normal("x", Normal("mu"), observed=x), HalfNormal("sigma"), observed=y)
    return exact.missing_covariates(x, y)


def shared_spread():
    y = np.random.default_rng(0).normal(np.repeat([-3, 3], 30))
    ppl.NormalMixture("y", ppl.Dirichlet("w", [1, 1]), Normal("mu", [-3, 3]), HalfNormal("sigma"), observed=y)
    return exact.shared_spread(y)


def ising():
    spin = 2 * Bernoulli("up", 0.55, shape=(5, 5)) - 1
    ppl.Potential("energy", 0.3 * ((spin[1:] * spin[:-1]).sum() + (spin[:, 1:] * spin[:, :-1]).sum()))
    return exact.ising(side=5, chance=0.55, coupling=0.3)


def chest_clinic():
    smoker = Bernoulli("smoker", 0.5)
    either = Bernoulli("either", Bernoulli("tuberculosis", 0.05) | Bernoulli("cancer", switch(smoker, 0.1, 0.01)))
    Bernoulli("xray", switch(either, 0.98, 0.05), observed=1)
    return exact.chest_clinic()


def assert_has_moments(draws, mean, sd):
    """An element that the data fix, such as a covariate that is not missing, has just that value."""
    fixed = np.isclose(sd, 0)
    np.testing.assert_allclose(draws[:, :, fixed] - mean[fixed], 0, atol=1e-9)
    assert_right(draws[:, :, ~fixed], mean[~fixed], sd[~fixed])


@pytest.mark.parametrize(
    ("declare", "other", "integrated"),
    [
        (dogs, "nuts", []),
        (surgical, "gibbs", []),
        (garch, "nuts", []),
        (kilpisjarvi, "nuts", ["a", "b"]),
        (earnings, "nuts", ["b"]),
        (closed_population, "gibbs", ["present"]),
        (party_identification, "nuts", []),
        (correlated_effects, "nuts", ["b"]),
        (zero_inflated, "nuts", []),
        (censored_survival, "slice", []),
        (missing_covariates, "nuts", ["x", "mu"]),
        (shared_spread, "nuts", []),
        (ising, "slice", ["up"]),
        (chest_clinic, "gibbs", ["smoker", "either"]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_default_plan_and_a_plainer_method_give_the_exact_posterior(declare, other, integrated):
    with ppl.Model() as model:
        posterior = declare()
    default, plainer = (ppl.infer(model, method, seed=1, cores=1) for method in ("auto", other))
    chosen = methods(default.plan)
    assert all(chosen[name] in ("conjugate", "enumerate", "quadrature") for name in integrated)
    for name in chosen:
        assert_has_moments(default[name], *posterior[name])
        assert_has_moments(plainer[name], *posterior[name])


def test_a_wishart_precision_has_its_known_posterior():
    y = np.random.default_rng(0).normal(size=(30, 2)) @ [[1, 0.5], [0, 2]]
    result = fit(lambda: ppl.MvNormal("y", 0, tau=ppl.Wishart("precision", 4, np.eye(2)), observed=y))
    wishart = stats.wishart(34, np.linalg.inv(np.eye(2) + y.T @ y))
    assert_right(result["precision"], wishart.mean(), np.sqrt(wishart.var()))
