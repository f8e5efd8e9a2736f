"""Posteriors of small models from scipy.stats alone. Nothing here imports ppl.

A model is a list of `Call`s, spelt as in ppl. Each unknown is its prior's quantile of one coordinate of the unit cube,
which takes in supports that move and discrete states alike, and the likelihood is integrated over the cube by Sobol
rules. Independent scramblings of the rule give its error. Every array has a row for each node of the rule.
"""

import operator
from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import special, stats

OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": operator.pow}
OPERATORS |= {"<": operator.lt, ">": operator.gt, "[]": operator.getitem, "@": operator.matmul}
SCRAMBLINGS, MOST_DIMENSIONS = 8, 24


class Call:
    """A function of ppl or an operator, with its arguments; or, with none, a name. It prints as its source."""

    def __init__(self, name, /, *args, **options):
        self.name, self.args, self.options = name, args, options

    def __repr__(self):
        if self.name in OPERATORS:
            return (
                "{!r}[{!r}]".format(*self.args)
                if self.name == "[]"
                else f"({self.args[0]!r} {self.name} {self.args[1]!r})"
            )
        listed = [*map(repr, self.args), *(f"{key}={value!r}" for key, value in self.options.items())]
        return f"ppl.{self.name}({', '.join(listed)})" if listed else self.name

    def run(self, find, named):
        """Its value, where `find` gives the function for a name, and `named` holds what has been declared."""

        def value(x):
            return x.run(find, named) if isinstance(x, Call) else list(map(value, x)) if isinstance(x, list) else x

        if not self.args and not self.options:
            return named[self.name]
        return find(self.name)(*map(value, self.args), **{key: value(x) for key, x in self.options.items()})


class Scalar:
    def __init__(self, family, *args, **options):
        self.discrete = isinstance(family, stats.rv_discrete)
        for name in ("cdf", "sf", "ppf", "logpmf" if self.discrete else "logpdf"):
            method = getattr(family, name)
            setattr(self, name[:4], lambda x, method=method: method(x, *args, **options))


def truncated(law, lower=-np.inf, upper=np.inf):
    below = law.cdf(lower - law.discrete)
    mass = np.where(below > 0.5, law.sf(lower - law.discrete) - law.sf(upper), law.cdf(upper) - below)
    mass = np.where(mass > 1e-11, mass, np.nan)
    return SimpleNamespace(
        logp=lambda x: np.where((lower <= x) & (x <= upper), law.logp(x) - np.log(mass), -np.inf),
        ppf=lambda u: law.ppf(below + u * mass),
    )


def censored(law, lower=-np.inf, upper=np.inf):
    def logp(x):
        return np.where(
            x == lower, np.log(law.cdf(lower)), np.where(x == upper, np.log(law.sf(upper - law.discrete)), law.logp(x))
        )

    return SimpleNamespace(logp=logp, ppf=lambda u: np.clip(law.ppf(u), lower, upper))


def mixture(w, laws):
    (a, b), w = laws, np.atleast_2d(w)[:, :1]
    return SimpleNamespace(
        logp=lambda x: np.logaddexp(np.log(w) + a.logp(x), np.log1p(-w) + b.logp(x)),
        ppf=lambda u: np.where(u < w, a.ppf(u / w), b.ppf((u - w) / (1 - w))),
    )


def categorical(p):
    return SimpleNamespace(
        logp=lambda x: np.log(pick(p, x)),
        ppf=lambda u: (u[..., None] > np.atleast_2d(p).cumsum(axis=1)[:, None, :-1]).sum(axis=-1),
    )


def dirichlet(a):
    def ppf(u):
        gammas = stats.gamma.ppf(u, a)
        return gammas / gammas.sum(axis=1, keepdims=True)

    return SimpleNamespace(ppf=ppf)


def multinomial(n, p):
    return SimpleNamespace(
        logp=lambda x: stats.poisson.logpmf(x, n * p).sum(axis=-1, keepdims=True) - stats.poisson.logpmf(n, n),
        ppf=lambda u: np.random.default_rng(int(u[0, 0] * 2**30)).multinomial(n, np.atleast_2d(p)),
    )


def multivariate_normal(mu, cov):
    return SimpleNamespace(
        logp=lambda x: np.reshape(stats.multivariate_normal.logpdf(x - mu, cov=cov), (-1, 1)),
        ppf=lambda u: mu + stats.norm.ppf(u) @ np.linalg.cholesky(cov).T,
    )


def random_walk(mu, sigma, init_dist):
    return SimpleNamespace(
        ppf=lambda u: np.hstack([init_dist.ppf(u[:, :1]), stats.norm.ppf(u[:, 1:], mu, sigma)]).cumsum(axis=1)
    )


def pick(array, index):
    return np.take_along_axis(np.atleast_2d(array), np.nan_to_num(np.atleast_2d(index)).astype(int), axis=1)


LAWS = {
    "Normal": lambda mu, sigma=None, tau=None: Scalar(stats.norm, mu, sigma if tau is None else tau**-0.5),
    "StudentT": lambda nu, mu, sigma: Scalar(stats.t, nu, mu, sigma),
    "Cauchy": lambda alpha, beta: Scalar(stats.cauchy, alpha, beta),
    "Laplace": lambda mu, b: Scalar(stats.laplace, mu, b),
    "Logistic": lambda mu, s: Scalar(stats.logistic, mu, s),
    "Gumbel": lambda mu, beta: Scalar(stats.gumbel_r, mu, beta),
    "Uniform": lambda lower, upper: Scalar(stats.uniform, lower, upper - lower),
    "TruncatedNormal": lambda mu, sigma, **ends: truncated(Scalar(stats.norm, mu, sigma), **ends),
    "HalfNormal": lambda sigma: Scalar(stats.halfnorm, 0, sigma),
    "HalfCauchy": lambda beta: Scalar(stats.halfcauchy, 0, beta),
    "LogNormal": lambda mu, sigma: Scalar(stats.lognorm, sigma, 0, np.exp(mu)),
    "Exponential": lambda lam=None, scale=None: Scalar(stats.expon, 0, scale if lam is None else 1 / lam),
    "Gamma": lambda alpha, beta: Scalar(stats.gamma, alpha, 0, 1 / beta),
    "InverseGamma": lambda alpha, beta: Scalar(stats.invgamma, alpha, 0, beta),
    "ChiSquared": lambda nu: Scalar(stats.chi2, nu),
    "Weibull": lambda alpha, beta: Scalar(stats.weibull_min, alpha, 0, beta),
    "Pareto": lambda alpha, m: Scalar(stats.pareto, alpha, 0, m),
    "Beta": lambda alpha, beta: Scalar(stats.beta, alpha, beta),
    "Triangular": lambda c: Scalar(stats.triang, c),
    "Bernoulli": lambda p=None, logit_p=None: Scalar(stats.bernoulli, special.expit(logit_p) if p is None else p),
    "Binomial": lambda n, p: Scalar(stats.binom, n, p),
    "Poisson": lambda mu: Scalar(stats.poisson, mu),
    "NegativeBinomial": lambda mu, alpha: Scalar(stats.nbinom, alpha, alpha / (alpha + mu)),
    "Geometric": lambda p: Scalar(stats.geom, p),
    "DiscreteUniform": lambda lower, upper: Scalar(stats.randint, lower, upper + 1),
    "ZeroInflatedPoisson": lambda psi, mu: mixture(psi, [Scalar(stats.poisson, mu), Scalar(stats.randint, 0, 1)]),
    "Categorical": categorical,
    "Dirichlet": dirichlet,
    "Multinomial": multinomial,
    "MvNormal": multivariate_normal,
    "GaussianRandomWalk": random_walk,
    "Truncated": truncated,
    "Censored": censored,
    "Mixture": mixture,
}
FUNCTIONS = OPERATORS | {
    "[]": pick,
    "@": lambda matrix, vector: vector @ matrix.T,
    "math.sigmoid": special.expit,
    "math.invprobit": special.ndtr,
    "math.softplus": lambda x: np.logaddexp(0, x),
    "math.switch": np.where,
    "math.sum": lambda x: x.sum(axis=-1, keepdims=True),
    "math.cumsum": lambda x: x.cumsum(axis=-1),
    "math.softmax": lambda x: special.softmax(x, axis=-1),
    "math.stack": lambda xs: np.hstack(np.broadcast_arrays(*map(np.atleast_2d, xs))),
}


def find(name):
    return FUNCTIONS.get(name) or LAWS.get(name.removesuffix(".dist")) or getattr(np, name.removeprefix("math."))


class Cube:
    """A model, a statement at a time, at some points of the unit cube."""

    def __init__(self, points):
        self.points, self.named, self.unknown, self.log_weight = points, {}, [], np.zeros(len(points))

    def value(self, expression):
        with np.errstate(all="ignore"):
            return expression.run(find, self.named) if isinstance(expression, Call) else expression

    def declare(self, statement):
        (name, *args), options = statement.args, dict(statement.options)
        if statement.name == "Potential":
            self.log_weight += np.atleast_2d(self.value(args[0])).sum(axis=1)
        elif statement.name in ("Data", "Deterministic"):
            self.named[name] = self.value(args[0])
            self.unknown += [name] * (statement.name == "Deterministic")
        else:
            observed = np.atleast_1d(self.value(options.pop("observed", np.full(options.pop("shape", 1), np.nan))))
            law, hidden = self.value(Call(statement.name, *args, **options)), np.isnan(observed)
            with np.errstate(all="ignore"):
                self.named[name] = observed = np.atleast_2d(observed)
                if hidden.any():
                    u = np.full((len(self.points), len(hidden)), 0.5)
                    u[:, hidden], self.points = np.hsplit(self.points, [hidden.sum()])
                    self.named[name] = np.where(hidden, law.ppf(u), observed)
                    self.unknown.append(name)
                if not hidden.all():
                    self.log_weight += (
                        np.where(hidden, 0, law.logp(observed)).sum(axis=1)
                        if hidden.any()
                        else law.logp(observed).sum(axis=1)
                    )


@cache
def rule(power):
    rules = [stats.qmc.Sobol(MOST_DIMENSIONS, seed=k).random_base2(power) for k in range(SCRAMBLINGS)]
    return np.vstack(rules) + 2.0**-31  # off the faces of the cube


class Answer:
    """Posterior expectations, and the evidence, with their errors. Only a `resolved` answer can be trusted."""

    def __init__(self, statements, power):
        cube = Cube(rule(power))
        for statement in statements:
            cube.declare(statement)
        count, log_weight = len(cube.log_weight), cube.log_weight
        columns = {
            name: np.broadcast_to(cube.named[name], (count, np.shape(cube.named[name])[-1])) for name in cube.unknown
        }
        self.labels = [f"{name}[{k}]" for name, x in columns.items() for k in range(x.shape[1])]
        self.names, values = list(columns), np.hstack(list(columns.values())).astype(float)
        lost = ~(log_weight < np.inf) | ~np.isfinite(values).all(axis=1)
        log_weight, self.values = np.where(lost, -np.inf, log_weight), np.where(lost[:, None], 0, values)
        self.tame = lost.mean() < 1e-3 and log_weight.max() > -np.inf
        weight = np.exp(log_weight - log_weight.max()) if self.tame else np.ones(count)
        self.weight = weight / weight.sum()
        self.resolved = self.tame and 1 / (self.weight @ self.weight) > 500
        self.log_evidence = log_weight.max() + np.log(weight.mean())
        self.log_evidence_error = (
            self.weight.reshape(SCRAMBLINGS, -1).sum(axis=1).std(ddof=1) * SCRAMBLINGS**0.5 + lost.mean()
        )

    def expectation(self, f):
        """The mean of each column of f, its error, and its standard deviation."""
        mean = self.weight @ f
        each = (self.weight[:, None] * (f - mean)).reshape(SCRAMBLINGS, -1, f.shape[1]).sum(axis=1)
        return mean, each.std(axis=0, ddof=1) * SCRAMBLINGS**0.5, np.sqrt(self.weight @ (f - mean) ** 2)
