"""Scalar distributions from SciPy, under ppl's names and arguments. Every array has a row for each node of a rule."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from exact_operations import pick
from scipy import special, stats

LEAST_MASS = 1e-11  # of a truncation, below which a difference of CDFs has too few digits to invert
LEAST_TAIL = 1e-280  # that floats can hold a share of
BISECTIONS = 32
LARGEST_MEAN = 1e8  # of a negative binomial, past which SciPy's search for a quantile may not end
EXACT_IN_THE_TAILS = ["norm", "laplace", "logistic", "gumbel_r", "expon", "gamma", "lognorm", "weibull_min", "halfnorm"]


@dataclass
class Law:
    """Where a quantile is slow or does not exist, nodes are placed by that of a `proposal`, and weighted."""

    logp: Callable | None = None
    ppf: Callable | None = None
    cdf: Callable | None = None
    sf: Callable | None = None
    discrete: bool = False
    proposal: "Law | None" = None
    isf: Callable | None = None  # given only if all these functions keep their digits far into the tails
    quantile: Callable | None = None  # if `ppf` has the right distribution, but does not rise
    rank: int = 0  # the axes of one value
    shape: tuple | None = None  # of the uniform numbers that one value needs, if its declaration does not say
    valid: np.ndarray | bool = True  # at which nodes its parameters are in range
    stored: Callable = lambda x: x  # what a fit keeps of a value

    @property
    def placed(self):
        return self.proposal or self


def from_scipy(family, *args, proposal=None):
    def bound(method):
        return lambda x: method(x, *args)

    discrete = isinstance(family, stats.rv_discrete)
    logp = family.logpmf if discrete else family.logpdf
    isf = bound(family.isf) if family.name in EXACT_IN_THE_TAILS else None
    return Law(bound(logp), bound(family.ppf), bound(family.cdf), bound(family.sf), discrete, proposal, isf)


def around(centre, spread):
    """A proposal with tails that fall as a power."""
    return from_scipy(stats.cauchy, centre, spread)


def log_logistic(median, power):
    return from_scipy(stats.fisk, power, 0, median)


def tabulated(law, most):
    """A count whose CDF and quantile come from a table of its first values, which is quicker than SciPy's search."""
    states = np.arange(int(np.nanmax(most)) + 1).reshape(-1, 1, 1)

    def masses():
        return np.exp(law.logp(states))

    return replace(
        law,
        ppf=lambda u: np.where(np.isnan(table := masses().cumsum(axis=0))[0], np.nan, (u > table[:-1]).sum(axis=0)),
        cdf=lambda x: (masses() * (states <= x)).sum(axis=0),
        sf=lambda x: (masses() * (states > x)).sum(axis=0),
    )


# Built from others


def truncated(law, lower=-np.inf, upper=np.inf):
    below, above = law.cdf(lower - law.discrete), law.sf(upper)
    mass = np.where(below > 0.5, law.sf(lower - law.discrete) - above, law.cdf(upper) - below)
    subtracted = np.maximum(np.minimum(below, above), LEAST_TAIL) if law.isf else 1
    mass = np.where(mass > LEAST_MASS * subtracted, mass, np.nan)

    def ppf(u):
        from_below = (law.quantile or law.ppf)(below + u * mass)
        return np.where(below > 0.5, law.isf(above + (1 - u) * mass), from_below) if law.isf else from_below

    return Law(
        logp=lambda x: np.where((lower <= x) & (x <= upper), law.logp(x) - np.log(mass), -np.inf),
        ppf=ppf,
        cdf=lambda x: np.clip((law.cdf(x) - below) / mass, 0, 1),
        sf=lambda x: np.clip((law.sf(x) - above) / mass, 0, 1),
        discrete=law.discrete,
        proposal=law.proposal and truncated(law.proposal, lower, upper),
    )


def censored(law, lower=-np.inf, upper=np.inf):
    def logp(x):
        inside = np.where(x == upper, np.log(law.sf(upper - law.discrete)), law.logp(x))
        return np.where(x == lower, np.log(law.cdf(lower)), inside)

    proposal = law.proposal and censored(law.proposal, lower, upper)
    return Law(logp, lambda u: np.clip(law.ppf(u), lower, upper), discrete=law.discrete, proposal=proposal)


def geometric(p):
    """SciPy's quantile is zero where p rounds to one."""
    law = from_scipy(stats.geom, p)
    return replace(law, ppf=lambda u: np.maximum(law.ppf(u), 1))


def mixed(weights, laws):
    """`weights` is a list, with an array for each law."""

    def ppf(u):
        x, below = np.nan, 0
        for weight, law in zip(weights, laws):
            x = np.where(u >= below, law.ppf(np.clip((u - below) / weight, 1e-300, 1 - 1e-16)), x)
            below = below + weight
        return x

    return Law(
        logp=lambda x: reduce(np.logaddexp, [np.log(w) + law.logp(x) for w, law in zip(weights, laws)]),
        ppf=ppf,
        cdf=lambda x: sum(w * law.cdf(x) for w, law in zip(weights, laws)),
        sf=lambda x: sum(w * law.sf(x) for w, law in zip(weights, laws)),
        discrete=laws[0].discrete,
        proposal=mixed(weights, [law.placed for law in laws]) if any(law.proposal for law in laws) else None,
    )


def overlapping(weights, laws):
    """A mixture with its true quantile, which a truncation needs. That lies among those of the components."""
    law = mixed(weights, laws)

    def ppf(u):
        each = np.broadcast_arrays(*(component.ppf(u) for component in laws))
        low, high = np.min(each, axis=0), np.max(each, axis=0)
        for _ in range(BISECTIONS):
            is_low = law.cdf(middle := (low + high) / 2) < u
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return (low + high) / 2

    return replace(law, quantile=ppf)


def columns(x):
    x = np.atleast_2d(x)
    return np.hsplit(x, x.shape[1])


def point(c):
    return Law(
        lambda x: np.log(1.0 * (x == c)), lambda u: c + 0 * u, lambda x: 1.0 * (x >= c), lambda x: 1.0 * (x < c), True
    )


def inflated(psi, law):
    return mixed([1 - psi, psi], [point(0), law])


def hurdle(psi, law):
    if law.discrete:
        return inflated(psi, truncated(law, lower=1))
    return inflated(psi, replace(law, logp=lambda x: np.where(x == 0, -np.inf, law.logp(x))))


# Those that SciPy lacks, or spells otherwise


def normal(mu, sigma=None, tau=None):
    return from_scipy(stats.norm, mu, sigma if tau is None else tau**-0.5)


def gamma(alpha=None, beta=None, mu=None, sigma=None):
    if mu is not None:
        alpha, beta = (mu / sigma) ** 2, mu / sigma**2
    return from_scipy(stats.gamma, alpha, 0, 1 / beta)


def beta(alpha=None, beta=None, mu=None, nu=None):
    return from_scipy(stats.beta, alpha, beta) if mu is None else from_scipy(stats.beta, mu * nu, (1 - mu) * nu)


def log_normal(mu, sigma):
    return from_scipy(stats.lognorm, sigma, 0, np.exp(mu))


def negative_binomial(mu=None, alpha=None, p=None, n=None):
    if p is None:
        n, p = alpha, alpha / (alpha + mu)
    searchable = np.where(n * (1 - p) < LARGEST_MEAN * p, p, np.nan)
    return replace(from_scipy(stats.nbinom, n, p), ppf=lambda u: stats.nbinom.ppf(u, n, searchable))


def binomial(n, p=None, logit_p=None):
    return from_scipy(stats.binom, n, special.expit(logit_p) if p is None else p)


def by_survival(log_sf, inverse, logp, discrete=False):
    """From the logarithm of the survival function, and the inverse of that."""
    return Law(
        logp, lambda u: inverse(np.log1p(-u)), lambda x: -np.expm1(log_sf(x)), lambda x: np.exp(log_sf(x)), discrete
    )


def kumaraswamy(a, b):
    return by_survival(
        lambda x: b * np.log1p(-(np.clip(x, 0, 1) ** a)),
        lambda log_sf: (-np.expm1(log_sf / b)) ** (1 / a),
        lambda x: np.log(a * b) + special.xlogy(a - 1, x) + special.xlog1py(b - 1, -(x**a)),
    )


def discrete_weibull(q, beta):
    def log_sf(x):
        return np.log(q) * np.maximum(x + 1.0, 0) ** beta

    return by_survival(
        log_sf,
        lambda level: np.ceil((level / np.log(q)) ** (1 / beta)) - 1,
        lambda x: log_sf(x - 1) + np.log(-np.expm1(log_sf(x) - log_sf(x - 1))),
        discrete=True,
    )


def skew_normal(alpha, mu, sigma):
    """SciPy's own CDF calls an integrator for each small value."""

    def cdf(z, alpha):
        return np.maximum(special.ndtr(z) - 2 * special.owens_t(z, alpha), 0)

    law = from_scipy(stats.skewnorm, alpha, mu, sigma, proposal=around(mu + 0.6 * sigma * np.tanh(alpha), 0.6 * sigma))
    return replace(law, cdf=lambda x: cdf((x - mu) / sigma, alpha), sf=lambda x: cdf((mu - x) / sigma, -alpha))


def von_mises(mu, kappa):
    """SciPy's goes on round the circle, and ppl's stops at pi."""
    endless = from_scipy(stats.vonmises, kappa, mu)

    def cdf(x):
        return endless.cdf(np.clip(x, -np.pi, np.pi)) - endless.cdf(-np.pi)

    return Law(
        logp=lambda x: np.where(np.abs(x) <= np.pi, endless.logp(x), -np.inf),
        cdf=cdf,
        sf=lambda x: 1 - cdf(x),
        proposal=from_scipy(stats.uniform, -np.pi, 2 * np.pi),
    )


def interpolated(x_points, pdf_points):
    """A line through the points is a mixture of triangles, one with its peak at each."""
    left, right = np.r_[x_points[0], x_points[:-1]], np.r_[x_points[1:], x_points[-1]]
    areas = pdf_points * (right - left)
    return overlapping(areas / areas.sum(), list(map(triangular, left, right, x_points)))


def triangular(lower, upper, c):
    return from_scipy(stats.triang, (c - lower) / (upper - lower), lower, upper - lower)


def categorical(p=None, logit_p=None):
    p = np.atleast_2d(special.softmax(logit_p, axis=-1) if p is None else p)
    return Law(
        lambda x: np.log(pick(p, x)), lambda u: sum(u > edge for edge in columns(p.cumsum(axis=1))[:-1]), discrete=True
    )


def ordinal(family, eta, cutpoints, sigma=1.0):
    """The number of cutpoints that lie below a noisy `eta`."""
    cutpoints, noisy = np.atleast_2d(cutpoints), from_scipy(family, eta, sigma)
    edges = np.pad(cutpoints, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))

    def logp(x):
        low, high = pick(edges, x), pick(edges, x + 1)
        return np.log(np.where(low > eta, noisy.sf(low) - noisy.sf(high), noisy.cdf(high) - noisy.cdf(low)))

    def ppf(u):
        return sum(noisy.ppf(u) > cut for cut in columns(cutpoints))

    return Law(logp, ppf, discrete=True, valid=is_rising(cutpoints))


def is_rising(x):
    return (np.diff(np.atleast_2d(x)) > 0).all(axis=1)


SCALARS = {
    # Real
    "Flat": lambda: Law(np.zeros_like, proposal=around(0, 2)),
    "Normal": normal,
    "StudentT": lambda nu, mu, sigma: from_scipy(stats.t, nu, mu, sigma),
    "Cauchy": lambda alpha, beta: from_scipy(stats.cauchy, alpha, beta),
    "Laplace": lambda mu, b: from_scipy(stats.laplace, mu, b),
    "Logistic": lambda mu, s: from_scipy(stats.logistic, mu, s),
    "Gumbel": lambda mu, beta: from_scipy(stats.gumbel_r, mu, beta),
    "Moyal": lambda mu, sigma: from_scipy(stats.moyal, mu, sigma),
    "SkewNormal": skew_normal,
    "SkewStudentT": lambda a, b, mu, sigma: from_scipy(stats.jf_skew_t, a, b, mu, sigma),
    "AsymmetricLaplace": lambda kappa, mu, b: from_scipy(stats.laplace_asymmetric, kappa, mu, 1 / b),
    "ExGaussian": lambda mu, sigma, nu: from_scipy(
        stats.exponnorm, nu / sigma, mu, sigma, proposal=around(mu + 0.8 * nu, 0.7 * np.hypot(sigma, nu))
    ),
    "VonMises": von_mises,
    "Interpolated": interpolated,
    "TruncatedNormal": lambda mu, sigma, **ends: truncated(normal(mu, sigma), **ends),
    "NormalMixture": lambda w, mu, sigma: overlapping(columns(w), list(map(normal, columns(mu), columns(sigma)))),
    # Positive
    "HalfFlat": lambda: Law(np.zeros_like, proposal=log_logistic(1, 1)),
    "HalfNormal": lambda sigma: from_scipy(stats.halfnorm, 0, sigma),
    "HalfCauchy": lambda beta: from_scipy(stats.halfcauchy, 0, beta),
    "HalfStudentT": lambda nu, sigma: truncated(from_scipy(stats.t, nu, 0, sigma), lower=0),
    "LogNormal": log_normal,
    "Exponential": lambda lam=None, scale=None: from_scipy(stats.expon, 0, scale if lam is None else 1 / lam),
    "Gamma": gamma,
    "InverseGamma": lambda alpha, beta: from_scipy(stats.invgamma, alpha, 0, beta),
    "ChiSquared": lambda nu: from_scipy(stats.chi2, nu),
    "Weibull": lambda alpha, beta: from_scipy(stats.weibull_min, alpha, 0, beta),
    "Pareto": lambda alpha, m: from_scipy(stats.pareto, alpha, 0, m),
    "Rice": lambda nu, sigma: from_scipy(
        stats.rice, nu / sigma, 0, sigma, proposal=log_logistic(np.hypot(nu, sigma), 1 + np.hypot(nu / sigma, 1))
    ),
    "Wald": lambda mu, lam: from_scipy(
        stats.invgauss, mu / lam, 0, lam, proposal=log_logistic(1 / (1 / mu + 0.5 / lam), np.sqrt(1 + lam / mu))
    ),
    "HurdleGamma": lambda psi, alpha, beta: hurdle(psi, gamma(alpha, beta)),
    "HurdleLogNormal": lambda psi, mu, sigma: hurdle(psi, log_normal(mu, sigma)),
    # Bounded
    "Uniform": lambda lower, upper: from_scipy(stats.uniform, lower, upper - lower),
    "Beta": beta,
    "Triangular": triangular,
    "Kumaraswamy": kumaraswamy,
    "LogitNormal": lambda mu, sigma: from_scipy(stats.johnsonsb, -mu / sigma, 1 / sigma),
    # Discrete
    "Bernoulli": lambda p=None, logit_p=None: tabulated(
        from_scipy(stats.bernoulli, special.expit(logit_p) if p is None else p), 1
    ),
    "Binomial": binomial,
    "BetaBinomial": lambda n, alpha, beta: tabulated(from_scipy(stats.betabinom, n, alpha, beta), n),
    "HyperGeometric": lambda N, k, n: tabulated(from_scipy(stats.hypergeom, N, k, n), n),
    "Poisson": lambda mu: from_scipy(stats.poisson, mu),
    "NegativeBinomial": negative_binomial,
    "Geometric": geometric,
    "DiscreteWeibull": discrete_weibull,
    "DiscreteUniform": lambda lower, upper: from_scipy(stats.randint, lower, upper + 1),
    "DiracDelta": point,
    "ZeroInflatedPoisson": lambda psi, mu: inflated(psi, from_scipy(stats.poisson, mu)),
    "ZeroInflatedBinomial": lambda psi, n, p: inflated(psi, binomial(n, p)),
    "ZeroInflatedNegativeBinomial": lambda psi, mu, alpha: inflated(psi, negative_binomial(mu, alpha)),
    "HurdlePoisson": lambda psi, mu: hurdle(psi, from_scipy(stats.poisson, mu)),
    "HurdleNegativeBinomial": lambda psi, mu, alpha: hurdle(psi, negative_binomial(mu, alpha)),
    "Categorical": categorical,
    "OrderedLogistic": lambda eta, cutpoints: ordinal(stats.logistic, eta, cutpoints),
    "OrderedProbit": lambda eta, cutpoints, sigma: ordinal(stats.norm, eta, cutpoints, sigma),
    # Built from others
    "Truncated": truncated,
    "Censored": censored,
    "Mixture": lambda w, laws: mixed(columns(w), laws),
}
