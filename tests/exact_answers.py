"""Posteriors of small models from NumPy and SciPy alone. Nothing here imports ppl.

Each unknown is its prior's quantile of one coordinate of the unit cube, which takes in supports that move and discrete
states alike, and the likelihood is integrated over the cube by Sobol rules. Independent scramblings of the rule give
its error. Every array has a row for each node of the rule.
"""

from functools import cache

import numpy as np
from calls import value_of
from exact_arrays import ARRAYS
from exact_operations import operation
from exact_scalars import SCALARS, around
from scipy import stats

SCRAMBLINGS, MOST_DIMENSIONS = 8, 32
LAWS = SCALARS | ARRAYS
MOST_LOST = 1e-3  # the share of nodes that may overflow
LEAST_NODES = 500  # effective ones, for the error to be trusted


def find(name):
    return LAWS.get(name.removesuffix(".dist")) or operation(name)


def by_node(x):
    return np.reshape(x, (len(x), -1)) if np.ndim(x) > 1 else np.reshape(x, (1, -1))


class Cube:
    """A model, a statement at a time, at some points of the unit cube."""

    def __init__(self, points):
        self.points, self.named, self.stored = points, {}, {}
        self.log_weight = self.log_prior_weight = np.zeros(len(points))
        self.valid = np.ones(len(points), bool)

    def value(self, expression):
        with np.errstate(all="ignore"):
            return value_of(expression, find, self.named)

    def law(self, name, args, options):
        with np.errstate(all="ignore"):
            return find(name)(*self.value(args), **{key: self.value(x) for key, x in options.items()})

    def declare(self, statement):
        (name, *args), options = statement.args, dict(statement.options)
        if statement.name == "Potential":
            self.weigh(self.value(args[0]))
        elif statement.name == "Data":
            self.named[name] = self.value(args[0])
        elif statement.name == "Deterministic":
            self.named[name] = self.stored[name] = self.value(args[0])
        else:
            shape, observed, transform = (
                self.value(options.pop(key, None)) for key in ("shape", "observed", "transform")
            )
            law = self.law(statement.name, args, options)
            self.valid &= law.valid
            with np.errstate(all="ignore"):
                if observed is None:
                    self.unknown(name, law, law.shape or np.atleast_1d(shape or 1))
                else:
                    self.observation(name, law, np.atleast_1d(observed)[None])
                if transform:
                    self.weigh(np.where(transform(self.named[name]), 0, -np.inf))

    def weigh(self, log_density):
        self.log_weight = self.log_weight + by_node(log_density).sum(axis=1)

    def uniforms(self, count):
        taken, self.points = np.hsplit(self.points, [count])
        return taken

    def unknown(self, name, law, shape):
        u = self.uniforms(np.prod(shape)).reshape(-1, *shape)
        x = self.named[name] = law.placed.ppf(u)
        self.stored[name] = law.stored(x)
        if law.proposal:
            is_diffuse = not (law.discrete or law.rank) and law.cdf is not None
            is_rounded = is_diffuse and law.proposal.ppf(u + (0.5 - u) / 100) == x  # its weight then means nothing
            log_ratio = by_node(np.where(is_rounded, np.nan, law.logp(x) - law.proposal.logp(x)))
            self.weigh(log_ratio)
            self.log_prior_weight = self.log_prior_weight + log_ratio.sum(axis=1)

    def valid_share(self):
        """Of the prior, which is scaled up to make good what puts a parameter out of its range."""
        return 1.0 if self.valid.all() else np.average(self.valid, weights=np.nan_to_num(np.exp(self.log_prior_weight)))

    def observation(self, name, law, data):
        hidden = np.isnan(data)
        if not hidden.any():
            rows = data.swapaxes(0, 1) if law.rank and data.ndim > law.rank + 1 else [data]
            for row in rows:
                self.weigh(law.logp(row))
            return
        proposal = around(np.nanmean(data), 1.0) if law.rank else law.placed
        u = np.full((len(self.points), data.size), 0.5)
        u[:, hidden[0]] = self.uniforms(hidden.sum())
        x = self.stored[name] = np.where(hidden, proposal.ppf(u), data)
        if proposal is law:
            self.weigh(np.where(hidden, 0, law.logp(data)))
        else:
            self.weigh(law.logp(x))
            self.weigh(np.where(hidden, -proposal.logp(x), 0))


@cache
def rule(power):
    rules = [stats.qmc.Sobol(MOST_DIMENSIONS, seed=k).random_base2(power) for k in range(SCRAMBLINGS)]
    return np.asfortranarray(np.vstack(rules) + 2.0**-31)  # off the faces of the cube


class Answer:
    """Posterior expectations, and the evidence, with their errors. Only a `resolved` answer can be trusted."""

    def __init__(self, statements, power):
        cube = Cube(rule(power))
        for statement in statements:
            cube.declare(statement)
        count, log_weight = len(cube.log_weight), np.where(cube.valid, cube.log_weight, -np.inf)
        columns = {name: by_node(x) + np.zeros((count, 1)) for name, x in cube.stored.items()}
        self.labels = [f"{name}[{k}]" for name, x in columns.items() for k in range(x.shape[1])]
        self.names, values = list(columns), np.hstack(list(columns.values()))
        lost = ~(log_weight < np.inf) | (cube.valid & ~np.isfinite(values).all(axis=1))
        log_weight, self.values = np.where(lost, -np.inf, log_weight), np.where(np.isfinite(values), values, 0)
        self.tame = lost.mean() < MOST_LOST and log_weight.max() > -np.inf
        weight = np.exp(log_weight - log_weight.max()) if self.tame else np.ones(count)
        self.weight = weight / weight.sum()
        self.effective_nodes = 1 / (self.weight @ self.weight)
        self.resolved = self.tame and self.effective_nodes > LEAST_NODES
        self.log_evidence = log_weight.max() + np.log(weight.mean() / cube.valid_share()) if self.tame else np.nan
        shares = self.weight.reshape(SCRAMBLINGS, -1).sum(axis=1)
        self.log_evidence_error = shares.std(ddof=1) * SCRAMBLINGS**0.5 + lost.mean()

    def expectation(self, f):
        """The mean of each column of f, its error, and its standard deviation."""
        mean = self.weight @ f
        each = (self.weight[:, None] * (f - mean)).reshape(SCRAMBLINGS, -1, f.shape[1]).sum(axis=1)
        return mean, each.std(axis=0, ddof=1) * SCRAMBLINGS**0.5, np.sqrt(self.weight @ (f - mean) ** 2)
