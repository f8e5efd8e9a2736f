"""Twelve models for which people wait, as a newcomer would write them: centred, and with their discrete states left in.

The data are those of posteriordb, but for the London schools, which are from the BUGS examples. Some models take part
of their data set, so that the peers finish in minutes, and most have weakly informative priors of our own choice.
"""

import numpy as np

from .published import DEFAULT_DRAWS, entering, with_intercept

HARD = {}
published = entering(HARD, usual_draws=DEFAULT_DRAWS)


def standardised(x):
    return (x - x.mean(axis=0)) / x.std(axis=0)


FACTORS = ["age", "edu", "age_edu", "state", "region_full"]
POLLED = slice(None, None, 4)


def predictors_of_voters(d):
    black, female, last_time = d.black[POLLED], d.female[POLLED], d.v_prev_full[POLLED]
    return with_intercept(black, female, last_time - last_time.mean(), black * female)


def cell_of_each_voter(d):
    """Voters share a cell if they are alike in every predictor."""
    return np.unique(np.column_stack([d.design, d.levels.T]), axis=0, return_inverse=True)[1].ravel() + 1


@published(
    "beta sigma_age sigma_edu sigma_age_edu sigma_state sigma_region_full",
    "election88",
    design=predictors_of_voters,
    levels=lambda d: np.array([getattr(d, factor)[POLLED] for factor in FACTORS]),
    vote=lambda d: d.y[POLLED],
    voters=lambda d: len(d.vote),
    cell=cell_of_each_voter,
)
def election(p, d):
    """Five crossed factors, on a quarter of the polls before the US election of 1988: Gelman and Hill (2007)."""
    logit = d.design @ p.Normal("beta", 0, 10, shape=5)
    for factor, level in zip(FACTORS, d.levels):
        effect = p.Normal(factor, 0, p.HalfNormal(f"sigma_{factor}", 1), shape=getattr(d, f"n_{factor}"))
        logit = logit + effect[level - 1]
    p.Bernoulli("vote", logit_p=logit, observed=d.vote)


@published("sigma_theta sigma_a sigma_b mu_b", "irt_2pl")
def irt_2pl(p, d):
    """Item response: 100 people answer 20 items, each with a difficulty and a discrimination."""
    ability = p.Normal("theta", 0, p.HalfCauchy("sigma_theta", 2), shape=d.J)
    discrimination = p.math.exp(p.Normal("log_a", 0, p.HalfCauchy("sigma_a", 2), shape=d.I))
    difficulty = p.Normal("b", p.Normal("mu_b", 0, 5), p.HalfCauchy("sigma_b", 2), shape=d.I)
    p.Bernoulli("right", logit_p=discrimination[:, None] * (ability - difficulty[:, None]), observed=d.y)


def with_interactions(d):
    """Log weight and 17 contrasts, and the products of each pair among the first 13 of those columns."""
    stones = d.X[: d.stones]
    main = standardised(np.column_stack([np.log(stones[:, 1]), stones[:, 5:22]]))
    products = [main[:, i] * main[:, j] for i in range(13) for j in range(i + 1, 13)]
    return standardised(np.column_stack([main, *products]))


@published(
    "intercept sigma log_tau leading",
    "diamonds",
    stones=lambda _: 200,
    design=with_interactions,
    predictors=lambda d: d.design.shape[1],
    log_price=lambda d: d.Y[: d.stones],
)
def sparse_diamonds(p, d):
    """The prices of 200 diamonds on 96 predictors, under a horseshoe prior."""
    tau = p.HalfCauchy("tau", 0.1)
    beta = p.Normal("beta", 0, tau * p.HalfCauchy("lam", 1, shape=d.predictors), shape=d.predictors)
    p.Normal("y", p.Normal("intercept", 8, 10) + d.design @ beta, p.HalfNormal("sigma", 1), observed=d.log_price)
    p.Deterministic("log_tau", p.math.log(tau))
    p.Deterministic("leading", beta[:6])


@published(
    "ell eta ell_year eta_year sigma",
    "uk_drivers",
    years=lambda d: np.arange(d.n) / 12,
    deaths=lambda d: standardised(d.y),
)
def gp_drivers(p, d):
    """A marginal Gaussian process, with a trend and a yearly cycle, on 192 months of British road casualties."""
    trend = p.HalfNormal("eta", 2) ** 2 * p.gp.cov.ExpQuad(1, ls=p.Gamma("ell", 4, 2))
    cycle = p.HalfNormal("eta_year", 2) ** 2 * p.gp.cov.Periodic(1, period=1, ls=p.Gamma("ell_year", 4, 4))
    process = p.gp.Marginal(cov_func=trend + cycle)
    process.marginal_likelihood("y", X=d.years[:, None], y=d.deaths, sigma=p.HalfNormal("sigma", 1))


def crash_times(d):
    """From -0.5 to 0.5. The file has only a basis of sines, and sin(2a) / sin(a) is 2 cos(a)."""
    angle = np.arccos(d.Xgp_1[:, 1] / d.Xgp_1[:, 0] / 2)
    return np.interp(angle, [angle.min(), angle.max()], [-0.5, 0.5])


@published(
    "ell eta ell_noise eta_noise level level_noise",
    "mcycle_gp",
    times=crash_times,
    acceleration=lambda d: standardised(d.Y),
)
def mcycle(p, d):
    """A helmet in a motorcycle crash, with Hilbert-space processes for the mean and for the log of the noise."""

    def process(name, waves, ell, eta):
        kernel = eta**2 * p.gp.cov.ExpQuad(1, ls=ell)
        return p.gp.HSGP(m=[waves], L=[0.75], cov_func=kernel).prior(name, X=d.times[:, None])

    f = process("f", 40, p.InverseGamma("ell", 5, 0.5), p.HalfNormal("eta", 1))
    g = process("g", 20, p.InverseGamma("ell_noise", 5, 1), p.HalfNormal("eta_noise", 1))
    noise = p.math.exp(p.Normal("level_noise", -1, 1) + g)
    p.Normal("y", p.Normal("level", 0, 1) + f, noise, observed=d.acceleration)


def whole_map(d):
    adjacent = np.zeros((d.N, d.N), dtype=np.int8)
    adjacent[d.node1 - 1, d.node2 - 1] = 1
    return adjacent | adjacent.T


def nearest_tracts(d):
    """Those that a breadth-first search from the first one reaches first."""
    order = [0]
    for position in range(d.tracts):
        order.extend(tract for tract in np.flatnonzero(d.whole_map[order[position]]).tolist() if tract not in order)
    return sorted(order[: d.tracts])


def field_variance(d):
    """The geometric mean of the variances of an intrinsic autoregression that sums to zero."""
    laplacian = np.diag(d.adjacent.sum(axis=1)) - d.adjacent
    variances = np.linalg.inv(laplacian + 1 / d.tracts).diagonal() - 1 / d.tracts
    return np.exp(np.log(variances).mean())


@published(
    "beta0 sigma rho",
    "traffic_accident_nyc",
    tracts=lambda _: 500,
    whole_map=whole_map,
    kept=nearest_tracts,
    adjacent=lambda d: d.whole_map[d.kept][:, d.kept].astype(int),
    neighbours=lambda d: np.argwhere(np.triu(d.adjacent)).T + 1,
    borders=lambda d: d.neighbours.shape[1],
    field_variance=field_variance,
    injuries=lambda d: d.y[d.kept],
    exposure=lambda d: d.E[d.kept],
)
def bym2(p, d):
    """A spatial field and noise, under traffic injuries in 500 of New York's census tracts."""
    injuries_given_field(p, d, p.ICAR("phi", W=d.adjacent))


def injuries_given_field(p, d, field):
    rho, noise = p.Beta("rho", 0.5, 0.5), p.Normal("theta", 0, 1, shape=d.tracts)
    blend = p.math.sqrt(rho / d.field_variance) * field + p.math.sqrt(1 - rho) * noise
    risk = p.math.exp(p.Normal("beta0", 0, 5) + p.HalfNormal("sigma", 1) * blend)
    p.Poisson("injuries", d.exposure * risk, observed=d.injuries)


@published(
    "mu sds rho beta sigma", "bugs_schools", design=lambda d: with_intercept(standardised(d.LRT), d.VR, d.Gender)
)
def schools_lkj(p, d):
    """Exam results of 1,978 pupils in 38 London schools, each with an intercept and two slopes that are correlated."""
    root, correlations, sds = p.LKJCholeskyCov("root", n=3, eta=2, sd_dist=p.Exponential.dist(1, shape=3))
    p.Deterministic("sds", sds)
    p.Deterministic("rho", correlations[[0, 0, 1], [1, 2, 2]])
    results_given_schools(p, d, p.MvNormal("effects", p.Normal("mu", 0, 5, shape=3), chol=root, shape=(d.M, 3)))


def results_given_schools(p, d, effects):
    by_school = (effects[d.school - 1] * d.design[:, :3]).sum(axis=1)
    mean = by_school + d.design[:, 3:] @ p.Normal("beta", 0, 5, shape=2)
    p.Normal("y", mean, p.HalfNormal("sigma", 1), observed=d.Y)


def garch_priors(p):
    """Flat, over the triangle in which the process is stationary."""
    alpha1 = p.Beta("alpha1", 1, 2)
    return p.Flat("mu"), p.HalfFlat("alpha0"), alpha1, p.Uniform("beta1", 0, 1 - alpha1)


@published("mu alpha0 alpha1 beta1", "garch")
def garch(p, d):
    """GARCH(1, 1) on 200 points, by a loop in Python."""
    mu, alpha0, alpha1, beta1 = garch_priors(p)
    variances = [d.sigma1**2]
    for last in d.y[:-1]:
        variances.append(alpha0 + alpha1 * (last - mu) ** 2 + beta1 * variances[-1])
    p.Normal("y", mu, p.math.sqrt(p.math.stack(variances)), observed=d.y)


@published(
    "step nu h_some",
    "rstan_downloads",
    days=lambda _: 500,
    change=lambda d: standardised(d.y[-d.days :] - d.y[-d.days - 7 : -7]),
)
def volatility(p, d):
    """Stochastic volatility, in the change of RStan's log downloads from a week before."""
    h = p.GaussianRandomWalk("h", sigma=p.Exponential("step", 10), init_dist=p.Normal.dist(0, 2), steps=d.days - 1)
    changes_given_volatility(p, d, h)


def changes_given_volatility(p, d, h):
    p.StudentT("change", nu=p.Exponential("nu", 0.1), sigma=p.math.exp(h), observed=d.change)
    p.Deterministic("h_some", h[::125])


@published("moves mu", "hmm_example")
def hmm(p, d):
    """A hidden Markov model of two states and 100 steps."""
    moves = p.Dirichlet("moves", np.ones((2, 2)))
    state = p.Markov(
        "state", p.Categorical.dist([0.5, 0.5]), lambda last, _: p.Categorical.dist(moves[last]), length=d.N
    )
    p.Normal("y", p.Normal("mu", np.array([3.0, 10.0]), 1)[state], 1, observed=d.y)


def community_priors(p):
    return p.Beta("omega", 2, 2), p.Normal("mu", 0, 2.5, shape=2), p.HalfNormal("sigma", 2.5, shape=2)


@published("omega mu sigma", "butterfly", sightings=lambda d: np.pad(d.X, [(0, d.S - d.n), (0, 0)]))
def butterflies(p, d):
    """Occupancy: which of 50 possible species exist, and at which of 20 sites, when 28 were seen."""
    omega, mu, sigma = community_priors(p)
    occupancy = p.math.sigmoid(p.Normal("occupancy", mu[0], sigma[0], shape=d.S))
    detection = p.math.sigmoid(p.Normal("detection", mu[1], sigma[1], shape=d.S))
    exists = p.Bernoulli("exists", omega, shape=d.S)
    present = p.Bernoulli("present", occupancy[:, None], shape=(d.S, d.J))
    p.Binomial("sightings", n=d.K, p=exists[:, None] * present * detection[:, None], observed=d.sightings)


def growth(populations, _, theta):
    hares, lynxes = populations[0], populations[1]
    return [hares * (theta[0] - theta[1] * lynxes), lynxes * (theta[3] * hares - theta[2])]


def predation_priors(p):
    theta = p.TruncatedNormal("theta", np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05]), lower=0)
    return theta, p.LogNormal("start", np.log(10), 1, shape=2)


@published("theta start sigma", "hudson_lynx_hare")
def lynx(p, d):
    """Lotka and Volterra's differential equations, on 21 years of the Hudson's Bay Company's pelts."""
    theta, start = predation_priors(p)
    equation = p.ode.DifferentialEquation(growth, times=d.ts, n_states=2, n_theta=4, t0=0)
    pelts_given_populations(p, d, start, equation(y0=start, theta=theta))


def pelts_given_populations(p, d, start, later):
    sigma = p.LogNormal("sigma", -1, 1, shape=2)
    p.LogNormal("first_pelts", p.math.log(start), sigma, observed=d.y_init)
    p.LogNormal("pelts", p.math.log(later), sigma, observed=d.y)
