"""The posteriors of the models in inference/test_published.py, by quadrature and enumeration in NumPy and SciPy.

Each function takes the data, and gives the mean and the standard deviation of every unknown, by name.
"""

import numpy as np
from posteriors import midpoints
from scipy import optimize, special, stats


def grid(*axes):
    """The coordinates of every point, each as a flat array."""
    return [coordinate.ravel() for coordinate in np.meshgrid(*axes, indexing="ij")]


def moments(logs, means, variances=0.0):
    """Of a mixture along the first axis, with log weights `logs`."""
    weights = special.softmax(logs)
    mean = np.tensordot(weights, means, 1)
    return mean, np.sqrt(np.tensordot(weights, (means - mean) ** 2 + variances, 1))


def moments_of_each(logs, **values):
    return {name: moments(logs, value) for name, value in values.items()}


def normal_coefficients(precision, shift):
    """For exp(shift @ b - b @ precision @ b / 2): its log integral but for a constant, its means and its variances."""
    covariance = np.linalg.inv(precision)
    means = np.einsum("...ij,...j->...i", covariance, shift)
    log_integral = ((shift * means).sum(-1) - np.linalg.slogdet(precision).logabsdet) / 2
    return log_integral, means, np.einsum("...ii->...i", covariance)


def dogs(y, shocks, escapes):
    a, b = grid(midpoints(0.85, 0.99, 30), midpoints(0.66, 0.9, 30))
    chance = a[:, None] ** shocks.ravel() * b[:, None] ** escapes.ravel()
    return moments_of_each(np.log(np.where(y.ravel(), chance, 1 - chance)).sum(-1), a=a, b=b)


def surgical(operations, deaths):
    mu, log_variance = grid(midpoints(-4.5, -0.5, 80), midpoints(-5.5, 2.5, 40))
    variance, effect = np.exp(log_variance), midpoints(-10, 1, 220)
    prior = stats.norm.pdf(effect, mu[:, None], np.sqrt(variance[:, None]))
    likelihood = stats.binom.pmf(deaths, operations, special.expit(effect[:, None]))
    mass, first, second = (prior * effect**power @ likelihood for power in range(3))
    logs = stats.norm.logpdf(mu, 0, 10) + stats.invgamma.logpdf(variance, 1, scale=0.1) + log_variance
    logs += np.log(mass).sum(-1)
    effects = moments(logs, first / mass, second / mass - (first / mass) ** 2)
    return moments_of_each(logs, mu=mu, variance=variance) | {"effect": effects}


def garch(y):
    mu, log_floor, shock, share = grid(
        midpoints(4.4, 5.7, 10), midpoints(-2, 2, 24), midpoints(0, 1, 20), midpoints(0, 1, 20)
    )
    floor, memory = np.exp(log_floor), share * (1 - shock)  # the share is uniform
    logs, variance = log_floor.copy(), 0.5**2
    for value in y:
        square = (value - mu) ** 2
        logs -= (np.log(variance) + square / variance) / 2
        variance = floor + shock * square + memory * variance
    return moments_of_each(logs, mu=mu, floor=floor, shock=shock, memory=memory)


def regression(columns, y, prior_mean, prior_precision, sigma):
    """The moments of the coefficients and of `sigma`, which is flat on the given grid."""
    design, noise = np.column_stack(columns), sigma**2
    precision = np.diag(prior_precision) + design.T @ design / noise[:, None, None]
    shift = np.multiply(prior_precision, prior_mean) + design.T @ y / noise[:, None]
    log_integral, means, variances = normal_coefficients(precision, shift)
    logs = log_integral - len(y) * np.log(sigma) - y @ y / noise / 2
    return moments(logs, means, variances), moments(logs, sigma)


def kilpisjarvi(x, y):
    columns = np.ones(len(y)), x
    (means, sds), sigma = regression(columns, y, [9.3, 0], [100.0**-2, 0.033**-2], midpoints(0.6, 2.2, 100))
    return {"a": (means[0], sds[0]), "b": (means[1], sds[1]), "sigma": sigma}


def earnings(height, male, y):
    columns = np.ones(len(y)), height, male
    b, sigma = regression(columns, y, np.zeros(3), np.zeros(3), midpoints(16_000, 22_000, 100))
    return {"b": b, "sigma": sigma}


def closed_population(y):
    share, p = grid(midpoints(0.2, 0.7, 40), midpoints(0.25, 0.75, 40))
    captures = y.sum(1)
    if_present = share[:, None] * p[:, None] ** captures * (1 - p[:, None]) ** (y.shape[1] - captures)
    either_way = if_present + (1 - share[:, None]) * (captures == 0)
    logs, chance = np.log(either_way).sum(-1), if_present / either_way
    return moments_of_each(logs, share=share, p=p) | {"present": moments(logs, chance, chance * (1 - chance))}


def party_identification(ideology, party):
    """Gauss-Hermite quadrature about the mode, in the slope, the first cut and the logs of the gaps between cuts."""
    (levels, _), counts = stats.contingency.crosstab(ideology, party)

    def cuts_at(points):
        return np.c_[points[:, 1], np.exp(points[:, 2:])].cumsum(-1)

    def log_density(points):
        b, cuts = points[:, 0], cuts_at(points)
        below = special.expit(cuts[:, None] - np.outer(b, levels)[..., None])
        likelihood = (counts * np.log(np.diff(below, prepend=0, append=1))).sum((1, 2))
        prior = stats.norm.logpdf(b) + stats.norm.logpdf(cuts, np.linspace(-2, 2, 6), 5).sum(-1)
        return likelihood + prior + points[:, 2:].sum(-1)

    def energy(point):
        return -log_density(point[None])[0]

    mode, step = optimize.minimize(energy, np.zeros(7)).x, 1e-4
    hessian = optimize.approx_fprime(mode, lambda point: optimize.approx_fprime(point, energy, step), step)
    nodes, weights = special.roots_hermitenorm(5)
    points = mode + np.column_stack(grid(*[nodes] * 7)) @ np.linalg.cholesky(np.linalg.inv(hessian)).T
    logs = log_density(points) + sum(grid(*[np.log(weights) + nodes**2 / 2] * 7))
    return moments_of_each(logs, b=points[:, 0], cuts=cuts_at(points))


def correlated_effects(group, x, y):
    log_sds = midpoints(-0.8, 1.4, 13)
    log_first, log_second, correlation, sigma = grid(log_sds, log_sds, midpoints(-1, 1, 14), midpoints(0.75, 1.35, 9))
    first, second, noise = np.exp(log_first), np.exp(log_second), sigma**2
    packed = np.c_[first, second * correlation, second * np.sqrt(1 - correlation**2)]
    factor = np.insert(packed, 1, 0, axis=1).reshape(-1, 2, 2)
    prior_precision = np.linalg.inv(factor @ factor.mT)

    logs = log_first - first + log_second - second + np.log(1 - correlation**2) + stats.halfnorm.logpdf(sigma)
    logs -= len(y) * np.log(sigma) + y @ y / noise / 2
    means, variances = np.empty((2, len(logs), group.max() + 1, 2))
    for k in np.unique(group):
        design = np.c_[np.ones(len(y)), x][group == k]
        precision = prior_precision + design.T @ design / noise[:, None, None]
        shift = design.T @ y[group == k] / noise[:, None]
        log_integral, means[:, k], variances[:, k] = normal_coefficients(precision, shift)
        logs += log_integral - np.log(packed[:, 0] * packed[:, 2])
    return moments_of_each(logs, spread=packed, sigma=sigma) | {"b": moments(logs, means, variances)}


def zero_inflated(x, y):
    psi, a, b = grid(midpoints(0.4, 1, 20), midpoints(0.5, 1.5, 20), midpoints(0, 1, 20))
    chance = stats.poisson.pmf(y[:, None], np.exp(a + b * x[:, None]))
    likelihood = np.log(psi * chance + (1 - psi) * (y[:, None] == 0)).sum(0)
    return moments_of_each(stats.norm.logpdf(a) + stats.norm.logpdf(b) + likelihood, psi=psi, a=a, b=b)


def censored_survival(times, end):
    k, scale = grid(midpoints(0.4, 3, 80), midpoints(0.4, 2.5, 80))
    lifetime = stats.weibull_min(k, scale=scale)
    likelihood = lifetime.logpdf(times[times < end, None]).sum(0) + (times == end).sum() * lifetime.logsf(end)
    return moments_of_each(stats.gamma.logpdf(k, 2) + stats.halfcauchy.logpdf(scale) + likelihood, k=k, scale=scale)


def missing_covariates(x, y):
    b, mu, sigma = grid(midpoints(0.8, 2.8, 20), midpoints(-0.7, 0.9, 20), midpoints(0.6, 1.9, 20))
    missing, spread = np.isnan(x), np.hypot(b, sigma)
    logs = stats.norm.logpdf(b, 0, 5) + stats.norm.logpdf(mu) + stats.halfnorm.logpdf(sigma)
    logs += stats.norm.logpdf(x[~missing, None], mu).sum(0)
    logs += stats.norm.logpdf(y[~missing, None], b * x[~missing, None], sigma).sum(0)
    logs += stats.norm.logpdf(y[missing, None], b * mu, spread).sum(0)
    imputed = mu + b * (y[:, None] - b * mu) / spread**2
    covariates = moments(logs, np.where(missing, imputed.T, x), np.outer((sigma / spread) ** 2, missing))
    return moments_of_each(logs, b=b, mu=mu, sigma=sigma) | {"x": covariates}


def shared_spread(y):
    """The mode with the labels swapped is left out: its prior density is exp(-36) of this one's."""
    w, low, high, sigma = grid(
        midpoints(0.15, 0.85, 12), midpoints(-4.1, -2.1, 12), midpoints(2.2, 4.2, 12), midpoints(0.55, 1.5, 14)
    )
    mixture = w * stats.norm.pdf(y[:, None], low, sigma) + (1 - w) * stats.norm.pdf(y[:, None], high, sigma)
    prior = stats.norm.logpdf(low, -3) + stats.norm.logpdf(high, 3) + stats.halfnorm.logpdf(sigma)
    return moments_of_each(prior + np.log(mixture).sum(0), w=np.c_[w, 1 - w], mu=np.c_[low, high], sigma=sigma)


def ising(side, chance, coupling):
    """By the transfer matrix between the states of one row and the next."""
    up = np.column_stack(grid(*[[0, 1]] * side))
    spin = 2 * up - 1
    within = stats.bernoulli.pmf(up, chance).prod(-1) * np.exp(coupling * (spin[:, 1:] * spin[:, :-1]).sum(-1))
    transfer = np.exp(coupling * spin @ spin.T) * within
    beyond = np.array([np.linalg.matrix_power(transfer, rows).sum(-1) for rows in range(side)])
    return {"up": tuple(np.stack([moments(np.log(row), up) for row in beyond * within * beyond[::-1]], axis=1))}


def chest_clinic():
    smoker, tuberculosis, cancer = grid(*[[0, 1]] * 3)
    either = tuberculosis | cancer
    logs = stats.bernoulli.logpmf(tuberculosis, 0.05) + stats.bernoulli.logpmf(cancer, np.where(smoker, 0.1, 0.01))
    logs += np.log(np.where(either, 0.98, 0.05))
    return moments_of_each(logs, smoker=smoker, tuberculosis=tuberculosis, cancer=cancer, either=either)
