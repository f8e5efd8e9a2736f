"""Distributions of vectors, matrices and series, from their definitions, and the sets that transforms confine to."""

from dataclasses import replace

import numpy as np
from exact_operations import cholesky, diag, inverse, solve_lower, stack, times_vector, transposed
from exact_scalars import Law, columns, from_scipy, is_rising, normal, tabulated
from scipy import special, stats


def total(x):
    return np.atleast_2d(x).sum(axis=-1, keepdims=True)


def log_determinant(lower):
    return total(np.log(np.diagonal(lower, axis1=-2, axis2=-1)))


# Shares and their counts


def dirichlet(a):
    def ppf(u):
        gammas = stats.gamma.ppf(u, a)
        return gammas / total(gammas)

    return Law(lambda x: total(special.xlogy(a - 1, x) - special.gammaln(a)) + special.gammaln(total(a)), ppf, rank=1)


def stick_breaking(alpha, K):
    def ppf(u):
        kept = u ** (1 / alpha)  # each break keeps a Beta(alpha, 1) share of what is left
        left = np.hstack([np.ones((len(u), 1)), kept.cumprod(axis=1)])
        return np.hstack([left[:, :-1] * (1 - kept), left[:, -1:]])

    def logp(x):
        left = x[:, ::-1].cumsum(axis=1)[:, ::-1]
        return total(stats.beta.logpdf(x[:, :-1] / left[:, :-1], 1, alpha) - np.log(left[:, :-1]))

    return Law(logp, ppf, rank=1, shape=(K,))


def allotted(n, weights, share):
    """Counts that sum to n, by the law `share(left, weight, later weights)` of each given those before it."""
    weights = columns(weights)

    def laws(counts):
        for k, weight in enumerate(weights[:-1]):
            yield share(n - sum(counts[:k]), weight, sum(weights[k + 1 :]))

    def ppf(u):
        counts = []
        for law, own in zip(laws(counts), columns(u)):
            counts.append(law.ppf(own))
        return stack([*counts, n - sum(counts)])

    return Law(lambda x: sum(law.logp(k) for law, k in zip(laws(columns(x)), columns(x))), ppf, discrete=True, rank=1)


def multinomial(n, p):
    law = allotted(n, p, lambda left, own, later: from_scipy(stats.binom, left, own / (own + later)))
    return replace(law, logp=lambda x: total(stats.poisson.logpmf(x, n * p)) - stats.poisson.logpmf(n, n))


def dirichlet_multinomial(n, a):
    return allotted(n, a, lambda left, own, later: tabulated(from_scipy(stats.betabinom, left, own, later), n))


def ordered_multinomial(eta, cutpoints, n):
    below = special.expit(np.atleast_2d(cutpoints - eta))
    return replace(multinomial(n, np.diff(below, prepend=0, append=1)), valid=is_rising(cutpoints))


# Normal vectors and their kin


def factor(cov=None, tau=None, chol=None):
    return chol if chol is not None else cholesky(inverse(tau) if cov is None else cov)


def multivariate_normal(mu, **spread):
    lower = factor(**spread)
    return Law(
        logp=lambda x: total(stats.norm.logpdf(solve_lower(lower, x - mu))) - log_determinant(lower),
        ppf=lambda u: mu + times_vector(lower, special.ndtri(u)),
        rank=1,
    )


def multivariate_t(nu, mu, scale=None, **spread):
    """Once whitened, each element is a Student's t given those before it."""
    lower = factor(scale, **spread)

    def conditional(past):
        freedom = nu + len(past)
        return from_scipy(stats.t, freedom, 0, np.sqrt((nu + sum(x**2 for x in past)) / freedom))

    white = series(conditional)
    return Law(
        logp=lambda x: white.logp(solve_lower(lower, x - mu)) - log_determinant(lower),
        ppf=lambda u: mu + times_vector(lower, white.ppf(u)),
        rank=1,
    )


def kron(a, b):
    product = a[..., :, None, :, None] * b[..., None, :, None, :]
    size = a.shape[-1] * b.shape[-1]
    return product.reshape(*product.shape[:-4], size, size)


def kronecker_normal(mu, covs, sigma):
    cov = kron(*covs)
    return multivariate_normal(mu, cov=cov + np.asarray(sigma)[..., None] ** 2 * np.eye(cov.shape[-1]))


def matrix_normal(mu, rowcov, colcov):
    flat = multivariate_normal(np.ravel(mu), cov=kron(rowcov, colcov))
    return Law(
        logp=lambda x: flat.logp(x.reshape(len(x), -1)),
        ppf=lambda u: flat.ppf(u.reshape(len(u), -1)).reshape(u.shape),
        rank=2,
    )


def zero_sum_normal(sigma):
    def ppf(u):
        return sigma * (special.ndtri(u) - special.ndtri(u).mean(axis=1, keepdims=True))

    return Law(ppf=ppf, rank=1)


def car(mu, W, alpha, tau):
    alpha, tau = np.asarray(alpha)[..., None], np.asarray(tau)[..., None]
    return multivariate_normal(mu, tau=tau * (np.diag(W.sum(axis=1)) - alpha * W))


def icar(W, sigma, zero_sum_stdev):
    laplacian, spread_of_sum = np.diag(W.sum(axis=1)) - W, zero_sum_stdev * len(W)
    return multivariate_normal(0, tau=laplacian / sigma**2 + spread_of_sum**-2)


# Covariances


def lower_triangle(diagonal, below):
    lower = diag(diagonal)
    lower[:, *np.tril_indices(diagonal.shape[1], -1)] = below
    return lower


def wishart(nu, V):
    """By Bartlett's decomposition."""
    n, scale = V.shape[-1], cholesky(V)

    def ppf(u):
        root = scale @ lower_triangle(np.sqrt(stats.chi2.ppf(u[:, :n], nu - np.arange(n))), special.ndtri(u[:, n:]))
        return root @ transposed(root)

    def logp(x):
        trace = total(np.diagonal(inverse(V) @ x, axis1=-2, axis2=-1))
        normaliser = nu * (n * np.log(2) / 2 + log_determinant(scale)) + special.multigammaln(nu / 2, n)
        return (nu - n - 1) * log_determinant(cholesky(x)) - trace / 2 - normaliser

    return Law(logp, ppf, rank=2, shape=(n * (n + 1) // 2,))


def lkj_correlation(n, eta):
    """The partial correlations of a vine are independent betas."""
    shapes = eta + (n - 2 - np.tril_indices(n, -1)[1]) / 2

    def ppf(u):
        partial = lower_triangle(np.ones((len(u), n)), 2 * stats.beta.ppf(u, shapes, shapes) - 1)
        left = np.sqrt(1 - partial**2).cumprod(axis=2)
        return partial * np.concatenate([np.ones((len(u), n, 1)), left[..., :-1]], axis=2)

    return Law(ppf=ppf, rank=2, shape=(n * (n - 1) // 2,))


def lkj_covariance(n, eta, sd_dist):
    return Law(
        ppf=lambda u: sd_dist.ppf(u[:, :n])[..., None] * lkj_correlation(n, eta).ppf(u[:, n:]),
        rank=2,
        shape=(n * (n + 1) // 2,),
        stored=lambda lower: lower[:, *np.tril_indices(n)],
    )


# Series


def series(conditional, rank=1):
    """`conditional(past)` is the law of the next value, given a list of those before it. Time is the first axis."""

    def times(x):
        return columns(x) if rank == 1 else list(np.swapaxes(x, 0, 1))

    def logp(x):
        path = times(x)
        return sum(total(conditional(path[:t]).logp(value)) for t, value in enumerate(path))

    def ppf(u):
        path = []
        for own in times(u):
            path.append(conditional(path).ppf(own))
        return stack(path) if rank == 1 else np.stack(path, axis=1)

    return Law(logp, ppf, rank=rank)


def markov(init, step, length=None):
    law = series(lambda past: step(past[-1], len(past)) if past else init, init.rank + 1)
    return replace(law, discrete=init.discrete, shape=length and (length,))


def random_walk(init_dist, innovation_dist):
    def step(last, _):
        return Law(lambda x: innovation_dist.logp(x - last), lambda u: last + innovation_dist.ppf(u))

    return markov(init_dist, step)


def autoregression(rho, sigma, init_dist, constant):
    intercept, *slopes = columns(rho) if constant else [0, *columns(rho)]

    def conditional(past):
        if len(past) < len(slopes):
            return init_dist
        return normal(intercept + sum(slope * x for slope, x in zip(slopes, reversed(past))), sigma)

    return series(conditional)


def garch(omega, alpha_1, beta_1, initial_vol):
    def conditional(past):
        variance = initial_vol**2
        for x in past:
            variance = omega + alpha_1 * x**2 + beta_1 * variance
        return normal(0, np.sqrt(variance))

    return series(conditional)


def euler_maruyama(dt, sde_fn, sde_pars, init_dist):
    def step(last, _):
        drift, diffusion = sde_fn(last, *sde_pars)
        return normal(last + dt * drift, np.sqrt(dt) * diffusion)

    return markov(init_dist, step)


# Gaussian processes, on one input

CORRELATIONS = {  # of the distance in length scales
    "ExpQuad": lambda r: np.exp(-(r**2) / 2),
    "Exponential": lambda r: np.exp(-r / 2),
    "Matern12": lambda r: np.exp(-r),
    "Matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "Matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


def stationary(correlation):
    return lambda _, ls: lambda X: correlation(np.abs(X - X.T) / np.asarray(ls)[..., None])


def process(kernel, variance, X, jitter, sigma=0.0):
    variance, sigma = np.asarray(variance)[..., None], np.asarray(sigma)[..., None]
    law = multivariate_normal(0, cov=variance * kernel(X) + (sigma**2 + jitter) * np.eye(len(X)))
    return replace(law, shape=(len(X),))


# Transforms, as tests of whether each element is in their set


def in_order(positive=False, ascending=True):
    def holds(x):
        steps = np.diff(x if ascending else -x, prepend=-np.inf)
        return (steps > 0) & ((x > 0) | (not positive))

    return holds


def between(lower, upper):
    return lambda x: (x > (-np.inf if lower is None else lower)) & (x < (np.inf if upper is None else upper))


ARRAYS = {
    "Dirichlet": dirichlet,
    "StickBreakingWeights": stick_breaking,
    "Multinomial": multinomial,
    "DirichletMultinomial": dirichlet_multinomial,
    "OrderedMultinomial": ordered_multinomial,
    "MvNormal": multivariate_normal,
    "MvStudentT": multivariate_t,
    "KroneckerNormal": kronecker_normal,
    "MatrixNormal": matrix_normal,
    "ZeroSumNormal": zero_sum_normal,
    "CAR": car,
    "ICAR": icar,
    "Wishart": wishart,
    "LKJCorr": lkj_correlation,
    "LKJCholeskyCov": lkj_covariance,
    "Markov": markov,
    "RandomWalk": random_walk,
    "GaussianRandomWalk": lambda mu, sigma, init_dist: random_walk(init_dist, normal(mu, sigma)),
    "MvGaussianRandomWalk": lambda init_dist, **step: random_walk(init_dist, multivariate_normal(**step)),
    "MvStudentTRandomWalk": lambda init_dist, **step: random_walk(init_dist, multivariate_t(**step)),
    "AR": autoregression,
    "GARCH11": garch,
    "EulerMaruyama": euler_maruyama,
    "gp.Latent": process,
    "gp.Marginal": process,
    **{f"gp.cov.{name}": stationary(correlation) for name, correlation in CORRELATIONS.items()},
    "distributions.transforms.Ordered": in_order,
    "distributions.transforms.Interval": between,
    "transform": {"ordered": in_order(), "log": between(0, None), "logodds": between(0, 1)}.get,
}
