"""The models as an expert would hand them to NUTS in PyMC: non-centred, scanned, and with labels summed out."""

import numpy as np

from . import hard_models as hard
from .small_models import SMALL, catchability, components

# Effects with few data to each. Those of `rats` and `radon_all` have enough to stay centred.
NON_CENTRED = {
    "eight_schools": ["theta"],
    "radon": ["a"],
    "seeds": ["b"],
    "capture": ["effect"],
    "election": hard.FACTORS,
    "irt_2pl": ["theta", "log_a"],
    "sparse_diamonds": ["beta"],
}
# Chains that start at random may settle on a cycle of the wrong length. Stan starts here too, and ppl gets no start.
NUTS_STARTS = {"lynx": {"theta": [0.5, 0.025, 0.8, 0.025], "start": [30.0, 4.0], "sigma": [0.5, 0.5]}}


class NonCentring:
    """PyMC, but that some normal variables are declared as standard ones, shifted and scaled."""

    def __init__(self, pm, names):
        self.pm, self.names = pm, names

    def __getattr__(self, name):
        return getattr(self.pm, name)

    def Normal(self, name, *parameters, **options):
        if name not in self.names:
            return self.pm.Normal(name, *parameters, **options)
        location, scale = parameters
        return self.pm.Deterministic(name, location + scale * self.pm.Normal(f"{name}_standard", **options))


def scanned(step, first, inputs, constants):
    """The states after each input, where `step(input, state, *constants)` gives the next."""
    import pytensor
    import pytensor.tensor as pt

    first = pt.as_tensor(first).astype("float64")
    return pytensor.scan(step, [pt.as_tensor(inputs)], [first], list(constants), return_updates=False)


def mixture(p, d):
    mu, sigma, w = components(p, initval=np.array([-2.0, 2.0]))
    p.NormalMixture("y", p.math.stack([1 - w, w]), mu, sigma, observed=d.y)


def capture(p, d):
    p.ZeroInflatedBinomial("seen", p.Beta("omega", 1, 1), d.T, catchability(p, d), observed=d.y)


def bym2(p, d):
    """The field sums to zero exactly, as in the Stan program."""
    field = p.Flat("phi", shape=d.tracts, transform=p.distributions.transforms.ZeroSumTransform([-1]))
    one, other = d.neighbours - 1
    p.Potential("smoothness", -0.5 * ((field[one] - field[other]) ** 2).sum())
    hard.injuries_given_field(p, d, field)


def schools_lkj(p, d):
    """The LKJ(2) prior by its three partial correlations, which compile much sooner than `LKJCholeskyCov`."""
    shapes = np.array([2.5, 2.5, 2.0])
    partial = 2 * p.Beta("partial", shapes, shapes) - 1
    rest = p.math.sqrt(1 - partial**2)
    z = p.Normal("standard", shape=(3, d.M))
    second = partial[0] * z[0] + rest[0] * z[1]
    third = partial[1] * z[0] + rest[1] * (partial[2] * z[1] + rest[2] * z[2])
    between_slopes = partial[0] * partial[1] + rest[0] * rest[1] * partial[2]
    p.Deterministic("rho", p.math.stack([partial[0], partial[1], between_slopes]))
    deviations = p.Exponential("sds", 1, shape=3) * p.math.stack([z[0], second, third], axis=1)
    hard.results_given_schools(p, d, p.Normal("mu", 0, 5, shape=3) + deviations)


def garch(p, d):
    mu, alpha0, alpha1, beta1 = hard.garch_priors(p)
    news = alpha0 + alpha1 * (d.y[:-1] - mu) ** 2
    later = scanned(lambda new, variance, memory: new + memory * variance, d.sigma1**2, news, [beta1])
    p.Normal("y", mu, p.math.sqrt(p.math.concatenate([[d.sigma1**2], later])), observed=d.y)


def volatility(p, d):
    moves = p.Exponential("step", 10) * p.Normal("moves", shape=d.days - 1)
    hard.changes_given_volatility(p, d, p.math.concatenate([p.Normal("first", 0, 2, shape=1), moves]).cumsum())


def hmm(p, d):
    """The forward algorithm, on the log odds of the second state."""
    moves = p.Dirichlet("moves", np.ones((2, 2)))
    mu = p.Normal("mu", np.array([3.0, 10.0]), 1, transform=p.distributions.transforms.ordered)
    in_first, in_second = (-0.5 * (d.y - mu[k]) ** 2 for k in range(2))

    def forecast(evidence, log_odds, enter, stay):
        second = enter + (stay - enter) * p.math.sigmoid(log_odds + evidence)
        return p.math.log(second / (1 - second))

    later = scanned(forecast, 0.0, (in_second - in_first)[:-1], [moves[0, 1], moves[1, 1]])
    log_odds = p.math.concatenate([[0.0], later])
    p.Potential("y", (p.math.logaddexp(in_first, in_second + log_odds) - p.math.log1pexp(log_odds)).sum())


def butterflies(p, d):
    """As in the Stan program, a species enters through two counts, and only a detection that has data is centred."""
    omega, mu, sigma = hard.community_priors(p)
    occupancy = p.math.sigmoid(mu[0] + sigma[0] * p.Normal("standard_occupancy", shape=d.S))
    of_seen = p.Normal("detection", mu[1], sigma[1], shape=d.n)
    of_unseen = mu[1] + sigma[1] * p.Normal("standard_detection", shape=d.S - d.n)
    detection = p.math.concatenate([of_seen, of_unseen])
    log_overlooked = -d.K * p.math.log1pexp(detection)
    sites, sightings = (d.sightings > 0).sum(axis=1), d.sightings.sum(axis=1)
    where_seen = sites * (p.math.log(occupancy) + log_overlooked) + sightings * detection
    elsewhere = (d.J - sites) * p.math.log(1 - occupancy * (1 - p.math.exp(log_overlooked)))
    if_it_exists = where_seen + elsewhere
    p.Potential("seen", (p.math.log(omega) + if_it_exists[: d.n]).sum())
    p.Potential("unseen", p.math.log(1 - omega + omega * p.math.exp(if_it_exists[d.n :])).sum())


def lynx(p, d):
    """Runge and Kutta's classical method, with two steps a year. PyMC's own solver calls Python for each gradient."""
    steps_a_year = 2
    h = 1 / steps_a_year

    def advance(t, z, theta):
        def slope(populations):
            return p.math.stack(hard.growth(populations, t, theta))

        k1 = slope(z)
        k2 = slope(z + h / 2 * k1)
        k3 = slope(z + h / 2 * k2)
        k4 = slope(z + h * k3)
        return z + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    theta, start = hard.predation_priors(p)
    path = scanned(advance, start, np.arange(0, d.ts[-1], h), [theta])
    hard.pelts_given_populations(p, d, start, path[d.ts * steps_a_year - 1])


REWRITTEN = {
    declare.__name__: declare
    for declare in (mixture, capture, bym2, schools_lkj, garch, volatility, hmm, butterflies, lynx)
}


def in_pymc(name, d):
    import pymc as pm

    declare = REWRITTEN.get(name) or (SMALL | hard.HARD)[name].declare
    with pm.Model() as model:
        declare(NonCentring(pm, NON_CENTRED.get(name, [])), d)
    for variable, start in NUTS_STARTS.get(name, {}).items():
        model.set_initval(model[variable], np.array(start))
    return model
