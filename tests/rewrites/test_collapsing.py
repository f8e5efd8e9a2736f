"""What each rewrite leaves of a random model is the integral, or the sum, of the factors that it replaced."""

import itertools

import numpy as np
import pytest
from scipy.special import expit, logsumexp

import ppl
from ppl.errors import Declined
from ppl.graph.joint import Joint, log_density
from ppl.graph.trials import scattered
from ppl.ir.passes.optimise import optimised
from ppl.ir.reference import Point
from ppl.rewrites import conjugacy, gaussian
from ppl.rewrites.block import Block
from ppl.rewrites.elimination import eliminated
from ppl.rewrites.random_effects import integrated

seeds = pytest.mark.parametrize("seed", range(2))


def block_of(declare, seed):
    """`declare` takes a generator, and a real and a positive hyperparameter. What it declares is the block."""
    with ppl.Model() as model:
        declare(np.random.default_rng(seed), ppl.Normal("m"), ppl.LogNormal("s"))
    joint = Joint(model)
    others, unknowns = (tuple(u for u in joint.unknowns if (u.name in ("m", "s")) == kept) for kept in (True, False))
    factors = [f for f in joint.factors if f.plate.roots & set(unknowns) or f.prior_of in unknowns]
    return Block(joint, unknowns, factors, "collapse", others=others)


def assert_collapses(block, rewrite, integral, tolerance=1e-7):
    """`integral` is given the log density, as a function of rows of the block's elements. The constant is zero."""
    marginal, point = log_density(rewrite(block).marginal), scattered(block.others, 3, np.random.default_rng(1), 1)
    for k in range(3):
        given = {unknown: point[unknown][k] for unknown in block.others}

        def original(x, given=given):
            values = dict(zip(block.unknowns, np.hsplit(x, np.cumsum([u.size for u in block.unknowns]))))
            return np.nan_to_num(Point(given | values, batch=(len(x),))[log_density(block.factors)][:, 0], nan=-np.inf)

        collapsed = [Point(given)[stage][0] for stage in (marginal, *optimised([marginal]))]
        np.testing.assert_allclose(collapsed, integral(original, block), atol=tolerance, rtol=0)


def by_elements(density, block):
    """For independent elements: a trapezoid rule on each, on a scale on which its support has no ends."""
    (lower, upper), u = block.only.fixed_bounds(), np.linspace(-30, 30, 3001)
    if lower[0] == -np.inf:
        x, slope = u, np.ones_like(u)
    elif upper[0] == np.inf:
        x, slope = lower[0] + np.exp(u), np.exp(u)
    else:
        x, slope = lower[0] + (upper - lower)[0] * expit(u), (upper - lower)[0] * expit(u) * expit(-u)
    base = np.full((1, block.dimension), x[1500])
    lines = [np.where(np.arange(block.dimension) == j, x[:, None], base) for j in range(block.dimension)]
    each = [logsumexp(density(line) + np.log(slope * (u[1] - u[0]))) for line in lines]
    return sum(each) - (block.dimension - 1) * density(base)[0]


def by_differences(density, block):
    """For a quadratic, which unit differences determine exactly."""
    n, unit = block.dimension, np.eye(block.dimension)
    zero, ahead, behind = density(0 * unit[:1])[0], density(unit), density(-unit)
    precision = ahead[:, None] + ahead - zero - density((unit[:, None] + unit).reshape(-1, n)).reshape(n, n)
    slope = (ahead - behind) / 2
    return zero + (slope @ np.linalg.solve(precision, slope) - np.linalg.slogdet(precision / (2 * np.pi))[1]) / 2


def by_states(density, block):
    ranges = [np.arange(low, high + 1) for u in block.unknowns for low, high in zip(*u.fixed_bounds())]
    return logsumexp(density(np.array(list(itertools.product(*ranges)))))


def gamma_poisson(rng, m, s):
    rate = ppl.Gamma("x", 1 + s, ppl.math.exp(m), shape=3)
    ppl.Poisson("y", rate[rng.integers(3, size=8)] * rng.uniform(0.5, 2, 8), observed=rng.poisson(3, 8))


def beta_binomial(rng, m, s):
    p = ppl.Beta("x", 1 + s, 1 + m**2, shape=2)
    ppl.Binomial("y", 7, 1 - p, observed=rng.integers(8, size=(3, 2)))
    ppl.Geometric("z", p, observed=rng.integers(1, 5, 2))


def variance(rng, m, s):
    ppl.Normal("y", m, ppl.math.sqrt(s * ppl.InverseGamma("x", 2, 1)), observed=rng.normal(size=5))


def censored_waits(rng, m, s):
    waits = ppl.Exponential.dist(s * ppl.Gamma("x", 2, 1))
    ppl.Censored("y", waits, upper=1, observed=rng.exponential(size=8).clip(0, 1))


def truncated_normal(rng, m, s):
    ppl.Normal(
        "y", ppl.TruncatedNormal("x", m, 1, lower=-1, upper=2) * rng.normal(size=4), s, observed=rng.normal(size=4)
    )


def switched_parent(rng, m, s):
    ppl.Poisson("y", ppl.math.switch(m > rng.normal(size=6), 2 * ppl.Gamma("x", 2, 1), s), observed=rng.poisson(2, 6))


@seeds
@pytest.mark.parametrize(
    "declare", [gamma_poisson, beta_binomial, variance, censored_waits, truncated_normal, switched_parent]
)
def test_a_conjugate_leaf_leaves_its_integral(declare, seed):
    assert_collapses(block_of(declare, seed), lambda block: conjugacy.conjugate(block).draw, by_elements)


@seeds
def test_a_dirichlet_leaves_its_integral(seed):
    def declare(rng, m, s):
        p = ppl.Dirichlet("x", rng.uniform(1, 3, 2) + s)
        ppl.Categorical("y", p, observed=rng.integers(2, size=5))
        ppl.Multinomial("z", 6, p, observed=rng.multinomial(6, [0.3, 0.7]))

    def along_the_simplex(density, block):
        p = (np.arange(20_000) + 0.5) / 20_000
        return logsumexp(density(np.stack([p, 1 - p], axis=1))) - np.log(len(p))

    assert_collapses(block_of(declare, seed), lambda block: conjugacy.conjugate(block).draw, along_the_simplex)


def nested(rng, m, s):
    school = ppl.Normal("school", m, s, shape=2)
    pupil = ppl.Normal("pupil", school[rng.integers(2, size=5)], 1, shape=5)
    ppl.Normal("y", pupil[rng.integers(5, size=20)], tau=s, observed=rng.normal(size=20))


def crossed(rng, m, s):
    row, column, b = ppl.Normal("row", m, 1, shape=3), ppl.Normal("column", shape=4), ppl.Normal("b", 0, 3, shape=2)
    mean = row[rng.integers(3, size=30)] + s * column[rng.integers(4, size=30)] + rng.normal(size=(30, 2)) @ b
    ppl.Normal("y", mean, rng.uniform(0.5, 2, 30), observed=rng.normal(size=30))


def walk(rng, m, s):
    path = ppl.GaussianRandomWalk("path", m, s, init_dist=ppl.Normal.dist(), shape=6)
    ppl.Normal("y", path[1:] - m * path[:-1], 1, observed=rng.normal(size=5))


def correlated(rng, m, s):
    root = rng.normal(size=(3, 3))
    x = ppl.MvNormal("x", m * np.ones(3), cov=root @ root.T + s * np.eye(3))
    ppl.Normal("y", sum(x[k] * rng.normal(size=4) for k in range(3)), s, observed=rng.normal(size=4))


@seeds
@pytest.mark.parametrize("declare", [nested, crossed, walk, correlated])
def test_a_gaussian_block_leaves_its_integral(declare, seed):
    assert_collapses(block_of(declare, seed), gaussian.joint_normal, by_differences)


def labels(rng, m, s):
    label = ppl.Categorical("label", ppl.math.softmax(m * rng.normal(size=3)), shape=4)
    ppl.Normal("y", ppl.Data("means", rng.normal(size=3))[label], s, observed=rng.normal(size=4))


def change_point(rng, m, s):
    ppl.Poisson("y", ppl.math.switch(ppl.DiscreteUniform("t", 2, 7) > np.arange(9), s, 1), observed=rng.poisson(2, 9))


def chain(rng, m, s):
    moves = ppl.Data("moves", rng.dirichlet(np.ones(3), 3))
    state = ppl.Markov("state", ppl.Categorical.dist(moves[0]), lambda x, t: ppl.Categorical.dist(moves[x]), length=5)
    ppl.Normal("y", m * state, s, observed=rng.normal(size=5))


def network(rng, m, s):
    nodes = [ppl.Binomial("n0", 2, ppl.math.sigmoid(m))]
    for k in range(1, 6):
        parents = sum(rng.normal() * nodes[j] for j in rng.integers(k, size=rng.integers(1, 4)))
        nodes.append(ppl.Bernoulli(f"n{k}", logit_p=parents))
    ppl.Normal("y", nodes[-1] + nodes[2], s, observed=rng.normal())
    ppl.Potential("not both", ppl.math.switch(nodes[1] + nodes[4] < 2, 0, -np.inf))


@seeds
@pytest.mark.parametrize("declare", [labels, change_point, chain, network])
def test_elimination_leaves_the_sum_over_all_states(declare, seed):
    assert_collapses(block_of(declare, seed), eliminated, by_states)


def random_rates(rng, m, s):
    ppl.Poisson("y", ppl.math.exp(ppl.Normal("x", m, s / 2, shape=6)), observed=rng.poisson(2, 6))


def random_odds(rng, m, s):
    effect = ppl.Normal("x", 0, s, shape=5)[rng.integers(5, size=15)]
    ppl.Bernoulli("y", logit_p=effect + m * rng.normal(size=15), observed=rng.integers(2, size=15))


@seeds
@pytest.mark.parametrize("declare", [random_rates, random_odds])
def test_quadrature_leaves_the_integral_to_its_stated_error(declare, seed):
    assert_collapses(block_of(declare, seed), integrated, by_elements, tolerance=0.01)


def test_a_corrupted_expansion_is_refused(monkeypatch):
    expand = conjugacy.expand
    monkeypatch.setattr(
        conjugacy, "expand", lambda e, xs: {t: c * (1 + 1e-5 * (t in xs)) for t, c in expand(e, xs).items()}
    )
    with pytest.raises(Declined, match="numerical check"):
        conjugacy.conjugate(block_of(gamma_poisson, 0))


def test_a_corrupted_quadratic_is_refused(monkeypatch):
    entries = gaussian.Quadratic.entries

    def corrupted(form, *args):
        right = entries(form, *args)
        return right._replace(weight=right.weight * np.where(right.i == right.j, 1, 1 - 1e-5))

    monkeypatch.setattr(gaussian.Quadratic, "entries", corrupted)
    with pytest.raises(Declined, match="numerical check"):
        gaussian.joint_normal(block_of(crossed, 0))
