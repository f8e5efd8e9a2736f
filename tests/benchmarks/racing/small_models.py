"""Fourteen small models, as a newcomer would write them. Each takes `ppl` or `pymc` as `p`, and its data as `d`.

The data are those of posteriordb (github.com/stan-dev/posteriordb), but for the pumps and the coal mines, which are
written out here. Each model names its source; some have weakly informative priors in place of the source's.
"""

import numpy as np

from .published import entering, with_intercept

SMALL = {}
published = entering(SMALL, usual_draws=5000)  # a model asks for fewer where the peers would take minutes


@published("mu tau theta", "eight_schools")
def eight_schools(p, d):
    """The effects of coaching: Rubin (1981)."""
    theta = p.Normal("theta", p.Normal("mu", 0, 5), p.HalfCauchy("tau", 5), shape=d.J)
    p.Normal("y", theta, d.sigma, observed=d.y)


@published("beta sigma", "kidiq", design=lambda d: with_intercept(d.mom_hs, d.mom_iq, d.mom_hs * d.mom_iq))
def kidiq(p, d):
    """Children's test scores, on uncentred predictors and their product: Gelman and Hill (2007)."""
    p.Normal("score", d.design @ p.Flat("beta", shape=4), p.HalfCauchy("sigma", 2.5), observed=d.kid_score)


@published("b Intercept sigma", "diamonds", 1000, design=lambda d: (d.X - d.X.mean(axis=0))[:, 1:])
def diamonds(p, d):
    """Prices on 24 correlated predictors: the data of ggplot2 (Wickham 2016), in posteriordb's model from brms."""
    mean = d.design @ p.Normal("b", 0, 1, shape=24) + p.StudentT("Intercept", nu=3, mu=8, sigma=10)
    p.Normal("log_price", mean, p.HalfStudentT("sigma", nu=3, sigma=10), observed=d.Y)


@published("mu_a sigma_a b sigma_y a", "radon_mn", design=lambda d: np.column_stack([d.log_uppm, d.floor_measure]))
def radon(p, d):
    """Radon in Minnesota's homes, with an intercept for each county: Gelman and Hill (2007)."""
    a = p.Normal("a", p.Normal("mu_a", 0, 10), p.HalfNormal("sigma_a", 1), shape=d.J)
    mean = a[d.county_idx - 1] + d.design @ p.Normal("b", 0, 10, shape=2)
    p.Normal("y", mean, p.HalfNormal("sigma_y", 1), observed=d.log_radon)


@published("mu_a mu_b sigma_a sigma_b sigma_y", "radon_all", 1000)
def radon_all(p, d):
    """The whole radon survey, with an intercept and a slope for each of 386 counties: Gelman and Hill (2007)."""
    a, b = (p.Normal(k, p.Normal(f"mu_{k}", 0, 10), p.HalfNormal(f"sigma_{k}", 1), shape=d.J) for k in "ab")
    mean = a[d.county_idx - 1] + b[d.county_idx - 1] * d.floor_measure
    p.Normal("y", mean, p.HalfNormal("sigma_y", 1), observed=d.log_radon)


@published("mu_a mu_b tau_a tau_b tau_y a b", "rats_data", age=lambda d: d.x - d.xbar)
def rats(p, d):
    """A line of growth for each rat: Gelfand, Hills, Racine-Poon and Smith (1990), as in the BUGS examples."""
    a, b = (p.Normal(k, p.Normal(f"mu_{k}", 0, 1000), tau=p.Gamma(f"tau_{k}", 1e-3, 1e-3), shape=d.N) for k in "ab")
    p.Normal("y", a[d.rat - 1] + b[d.rat - 1] * d.age, tau=p.Gamma("tau_y", 1e-3, 1e-3), observed=d.y)


@published(
    "alpha beta theta",
    hours=lambda _: np.array([94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5]),
    failures=lambda _: np.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22]),
)
def pumps(p, d):
    """Failures of ten pumps: Gaver and O'Muircheartaigh (1987), with the priors of George, Makov and Smith (1993)."""
    theta = p.Gamma("theta", p.Exponential("alpha", 1.0), p.Gamma("beta", 0.1, 1.0), shape=len(d.hours))
    p.Poisson("failures", theta * d.hours, observed=d.failures)


@published("alpha sigma b", "seeds_data", design=lambda d: with_intercept(d.x1, d.x2, d.x1 * d.x2))
def seeds(p, d):
    """Germination, with a random effect for each plate: Crowder (1978), as in the BUGS examples."""
    logit = d.design @ p.Normal("alpha", 0, 10, shape=4) + p.Normal("b", 0, p.HalfNormal("sigma", 1), shape=d.I)
    p.Binomial("germinated", n=d.N, logit_p=logit, observed=d.n)


@published("beta", "wells_data", 1000, design=lambda d: with_intercept(d.dist / 100, d.arsenic, d.educ / 4))
def wells(p, d):
    """Which households in Bangladesh left a well with arsenic in it: Gelman and Hill (2007)."""
    p.Bernoulli("switched", p.math.sigmoid(d.design @ p.Normal("beta", 0, 10, shape=4)), observed=d.switched)


@published("alpha beta gamma tau", "dugongs_data")
def dugongs(p, d):
    """Length that levels off with age: Carlin and Gelfand (1991), as in the BUGS examples."""
    mean = p.Normal("alpha", 0, 10) - p.Normal("beta", 0, 10) * p.Uniform("gamma", 0.5, 0.97) ** d.x
    p.Normal("length", mean, tau=p.Gamma("tau", 1e-3, 1e-3), observed=d.Y)


@published("alpha beta", "lsat_data", 1000, right=lambda d: d.response[np.searchsorted(d.culm, np.arange(d.N) + 1)])
def lsat(p, d):
    """A Rasch model of 1,000 students' answers to five questions: Bock and Aitkin (1981), as in the BUGS examples."""
    difficulty = p.Normal("alpha", 0, 100, shape=d.T)
    ability = p.HalfNormal("beta", 100) * p.Normal("theta", 0, 1, shape=d.N)[:, None]
    p.Bernoulli("r", logit_p=ability - difficulty, observed=d.right)


DISASTERS = np.array([
    4, 5, 4, 0, 1, 4, 3, 4, 0, 6, 3, 3, 4, 0, 2, 6, 3, 3, 5, 4, 5, 3, 1, 4, 4, 1, 5, 5, 3, 4, 2, 5, 2, 2, 3, 4, 2,
    1, 3, 2, 2, 1, 1, 1, 1, 3, 0, 0, 1, 0, 1, 1, 0, 0, 3, 1, 0, 3, 2, 2, 0, 1, 1, 1, 0, 1, 0, 1, 0, 0, 0, 2, 1, 0,
    0, 0, 1, 1, 0, 2, 3, 3, 1, 1, 2, 1, 1, 1, 1, 2, 4, 2, 0, 0, 1, 4, 0, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 1, 0, 1,
])  # fmt: skip


@published("year early late", years=lambda _: np.arange(1851, 1962), disasters=lambda _: DISASTERS)
def coal(p, d):
    """A change point in British coal-mining disasters, counted by year from the dates in Jarrett (1979)."""
    before = p.DiscreteUniform("year", 1851, 1961) >= d.years
    rate = p.math.switch(before, p.Exponential("early", 1.0), p.Exponential("late", 1.0))
    p.Poisson("disasters", rate, observed=d.disasters)


def components(p, **start):
    """The priors of the mixture. Its labels are exchangeable, so what is reported is sorted by the means."""
    mu, sigma, w = p.Normal("mu", 0, 2, shape=2, **start), p.HalfNormal("sigma", 2, shape=2), p.Beta("w", 5, 5)
    pairs = {"mu_low": (mu[0], mu[1]), "sigma_low": (sigma[0], sigma[1]), "w_low": (1 - w, w)}
    pairs |= {"mu_high": (mu[1], mu[0]), "sigma_high": (sigma[1], sigma[0])}
    for name, pair in pairs.items():
        p.Deterministic(name, p.math.switch(mu[0] < mu[1], *pair))
    return mu, sigma, w


@published("mu_low mu_high sigma_low sigma_high w_low", "low_dim_gauss_mix", 1000)
def mixture(p, d):
    """Two normal components, with a label for each point: Betancourt (2017), "Identifying Bayesian mixture models"."""
    mu, sigma, w = components(p)
    z = p.Bernoulli("z", w, shape=d.N)
    p.Normal("y", mu[z], sigma[z], observed=d.y)


def catchability(p, d):
    return p.math.sigmoid(p.Normal("effect", p.Normal("mu", -1, 1), p.HalfNormal("sigma", 1), shape=d.M))


@published("omega mu sigma", "Mh_data", 1000)
def capture(p, d):
    """Capture and recapture of animals that differ in how easily they are caught: Kéry and Schaub (2012), model Mh."""
    present = p.Bernoulli("present", p.Beta("omega", 1, 1), shape=d.M)
    p.Binomial("seen", n=d.T, p=present * catchability(p, d), observed=d.y)
