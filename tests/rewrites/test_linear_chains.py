"""Normal variables are integrated out through any chain of linear operations, with the exact answer and evidence."""

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, methods, midpoints
from scipy import stats

import ppl
from ppl.planning import integration
from ppl.rewrites.linear_chains import LinearChains

RNG = np.random.default_rng(0)
N = 40
DESIGN, GAPS = RNG.normal(size=(N, N)) / 4, RNG.uniform(0.5, 2, N) * (np.arange(N) % 7 > 0)


def scan(step, init, inputs):
    if not isinstance(inputs, np.ndarray):
        return ppl.math.scan(step, init, inputs)
    return np.array([init := step(init, x) for x in inputs])


# Each is affine in z, for a positive s.
CHAINS = {
    "a walk": lambda s, z: (s * z).cumsum(),
    "a walk with a drift": lambda s, z: (s * z + z[0] / 5 + 0.3).cumsum(),
    "a walk with steps of zero": lambda s, z: (s * GAPS * z).cumsum(),
    "a walk whose scale may be zero": lambda s, z: ((s - 1) * z).cumsum(),
    "a walk of a walk": lambda s, z: (s * z / 5).cumsum().cumsum(),
    "a walk beside its steps": lambda s, z: (z.cumsum() / 9 + s * z).cumsum() / 3 + z,
    "overlapping steps": lambda s, z: (z + s * z[np.arange(N) - 1]).cumsum(),
    "walks forwards and backwards": lambda s, z: (s * z).cumsum() + z[::-1].cumsum()[::-1],
    "an autoregression": lambda s, z: scan(lambda x, e: x / (1 + s) + s * e + 1, 2.0, z),
    "a damped trend": lambda s, z: scan(
        lambda x, e: np.array([[1, 1], [0, 0.5]]) @ x + np.array([0, 1]) * s * e, np.zeros(2), z
    )[:, 0],
    "scaled coefficients": lambda s, z: DESIGN @ (np.exp(-s * np.arange(N) / 10) * z),
    "scaled columns": lambda s, z: (DESIGN * np.exp(-s * np.arange(N) / 10)) @ z,
    "a sum of products": lambda s, z: (DESIGN * (s ** np.linspace(0, 1, N) * z)).sum(axis=1),
    "a product of a walk": lambda s, z: DESIGN @ (s ** np.linspace(0, 1, N) * z).cumsum(),
    "a walk far from zero": lambda s, z: 1e6 + (s * z + 100).cumsum(),
}


def exact(chain, y):
    """The moments of s and of z, and the evidence, by dense algebra on a grid of s."""
    grid, logs, means, squares = midpoints(0.2, 2, 150), [], [], []
    for s in grid:
        offset = chain(s, np.zeros(N))
        matrix = np.array([chain(s, unit) - offset for unit in np.eye(N)]).T
        cov = matrix @ matrix.T + np.eye(N)
        logs.append(stats.multivariate_normal.logpdf(y, offset, cov))
        gain = np.linalg.solve(cov, matrix).T
        means.append(np.append(s, gain @ (y - offset)))
        squares.append(means[-1] ** 2 + np.append(0, 1 - (gain @ matrix).diagonal()))
    weights = np.exp(logs - np.max(logs))
    mean, square = (np.average(x, axis=0, weights=weights) for x in (means, squares))
    return mean, np.sqrt(square - mean**2), np.max(logs) + np.log(weights.mean())


def assert_exact(chain, **options):
    rng = np.random.default_rng(1)
    y = chain(0.8, rng.normal(size=N)) + rng.normal(size=N)
    result = fit(
        lambda: ppl.Normal("y", chain(ppl.Uniform("s", 0.2, 2), ppl.Normal("z", shape=N)), 1, observed=y), **options
    )
    mean, sd, log_evidence = exact(chain, y)
    assert methods(result.plan)["z"] == "conjugate"
    assert_right(np.concatenate([result["s"][..., None], result["z"]], axis=-1), mean, sd)
    assert result.log_evidence == pytest.approx(log_evidence, abs=1e-3)


@pytest.mark.parametrize("name", CHAINS)
def test_a_linear_chain_is_integrated_out_exactly(name, monkeypatch):
    monkeypatch.setattr(integration, "DEAR_RATIO", np.inf)  # some are dense, and too dear to be chosen
    assert_exact(CHAINS[name])


def test_a_forgotten_jacobian_fails_that_test(monkeypatch):
    monkeypatch.setattr(LinearChains, "log_jacobian", lambda self, multipliers: [])
    with pytest.raises(AssertionError):
        assert_exact(CHAINS["a walk"], check=False)


@pytest.mark.parametrize("steps", [33, 500, 501, 3000])
def test_a_walk_is_sparse_at_any_length(steps):
    def declare():
        walk = (ppl.HalfNormal("step") * ppl.Normal("z", shape=steps)).cumsum()
        ppl.Normal("y", walk, 1, observed=np.sin(np.arange(steps)))

    (reason,) = [step.reason for step in ppl.explain(declared(declare)) if step.variables == ("z",)]
    assert "integrated out" in reason and "sparse" in reason


def test_a_chain_that_is_not_linear_is_left_to_a_sampler():
    def declare():
        ppl.Normal("y", scan(lambda x, e: np.tanh(x) + e, 0.0, ppl.Normal("z", shape=N)), 1, observed=GAPS)

    (step,) = ppl.explain(declared(declare))
    assert step.method == "nuts" and "through a scan" in step.refused["conjugate"]


def log_marginal(steps, y):
    matrix = np.tri(len(y)) * steps
    return stats.multivariate_normal.logpdf(y, cov=matrix @ matrix.T + np.eye(len(y)))


def walked(steps):
    rng = np.random.default_rng(3)
    return (steps * rng.normal(size=len(steps))).cumsum() + rng.normal(size=len(steps))


@pytest.mark.parametrize("centred", [False, True])
def test_rounding_that_builds_up_along_a_walk_is_seen(centred):
    """No step is much smaller than its neighbour, but the last are 1e-9 of the first."""
    steps = 0.9 ** np.arange(200)
    y = walked(steps)

    def declare():
        if centred:
            walk = ppl.Flat("z", shape=200)
            ppl.Potential("steps", ppl.Normal.dist(ppl.math.concatenate([[0], walk[:-1]]), steps).logp(walk))
        else:
            walk = (steps * ppl.Normal("z", shape=200)).cumsum()
        ppl.Normal("y", walk, 1, observed=y)

    if centred:  # nothing can be done in these coordinates but to refuse
        with pytest.raises(ppl.Error, match=r"nearly singular|too nearly so"):
            ppl.explain(declared(declare), "conjugate")
    else:
        assert fit(declare).log_evidence == pytest.approx(log_marginal(steps, y), abs=1e-6)


@pytest.mark.parametrize(
    "scales", [lambda s: np.where((s == 0) & (np.arange(50) == 20), 1e-8, 1.5), lambda s: (s / 8 + 1.4) * np.ones(50)]
)
def test_no_state_of_a_switch_on_the_steps_is_lost(scales):
    y = walked(np.full(50, 1.5))
    result = fit(
        lambda: ppl.Normal("y", (scales(ppl.Bernoulli("s", 0.5)) * ppl.Normal("z", shape=50)).cumsum(), 1, observed=y)
    )
    logs = [log_marginal(scales(np.array(s)), y) for s in (0, 1)]
    chance = 1 / (1 + np.exp(logs[0] - logs[1]))
    assert_right(result["s"], chance, np.sqrt(chance * (1 - chance)))
    assert result.log_evidence == pytest.approx(np.logaddexp(*logs) - np.log(2), abs=1e-6)
