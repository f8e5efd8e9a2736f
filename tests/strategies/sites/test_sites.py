"""Each sampler with sites against an exact answer, and the same test failed by a planted fault."""

import warnings
from functools import cache

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, methods
from scipy import special, stats

import ppl
from ppl.math import exp
from ppl.strategies.sites import groups, proposal, rotation, scales, sweep
from ppl.strategies.sites.strategy import SiteChain
from ppl.testing import sbc

NODES, WEIGHTS = special.roots_hermitenorm(61)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
CHAIN = SiteChain()


def moments(values, log_weights):
    weights = special.softmax(log_weights)
    mean = (weights * values).sum()
    return mean, np.sqrt((weights * (values - mean) ** 2).sum())


def chain(declare, draws=2500):
    return ppl.infer(declared(declare), CHAIN, seed=1, cores=1, draws=draws, check=False)


class Litters:
    """Binomial counts, each with a normal effect. So few differ that the exact answer is cheap."""

    def __init__(self, size, trials):
        rng = np.random.default_rng(size)
        self.trials, self.y = trials, rng.binomial(trials, special.expit(rng.normal(-0.8, 0.9, size)))

    def declare(self):
        effect = ppl.Normal("effect", ppl.Normal("mu", 0, 2), ppl.HalfNormal("s"), shape=self.y.size)
        ppl.Binomial("y", self.trials, logit_p=effect, observed=self.y)

    @cache  # noqa: B019
    def exact(self):
        mu, s = np.meshgrid(np.linspace(-2.6, 1, 120), (np.arange(120) + 0.5) * 0.022, indexing="ij")
        eta = mu[..., None] + s[..., None] * NODES
        each = {k: stats.binom.pmf(k, self.trials, special.expit(eta)) * WEIGHTS for k in set(self.y)}
        log_joint = stats.norm.logpdf(mu, 0, 2) + stats.halfnorm.logpdf(s)
        log_joint = log_joint + sum(np.log(each[k].sum(axis=-1)) for k in self.y)
        first = each[self.y[0]] / each[self.y[0]].sum(axis=-1, keepdims=True)
        log_first = log_joint[..., None] + np.log(first + 1e-300)
        answers = {"mu": moments(mu, log_joint), "s": moments(s, log_joint), "effect": moments(eta, log_first)}
        return answers, special.logsumexp(log_joint) + np.log(3.6 / 119 * 0.022)

    def assert_right(self, result):
        for name, answer in self.exact()[0].items():
            assert_right(result[name][..., 0] if name == "effect" else result[name], *answer)


FEW, MANY = Litters(20, 12), Litters(200, 6)


def test_weights_give_the_posterior_and_the_evidence():
    result = fit(FEW.declare)
    assert set(methods(result.plan).values()) == {"sites"} and "importance weights" in str(result.plan[0].reason)
    FEW.assert_right(result)
    assert result.log_evidence_error < 0.02
    assert result.log_evidence == pytest.approx(FEW.exact()[1], abs=4 * result.log_evidence_error)


def test_the_chain_is_right():
    result = chain(FEW.declare)
    FEW.assert_right(result)
    assert result.stats["n_steps"].min() > 0


def test_it_fails_without_the_hastings_ratio_of_the_hyperparameters(monkeypatch):
    monkeypatch.setattr(proposal.HyperProposal, "_log_density", lambda self, code: code.value(0.0))
    with pytest.raises(AssertionError):
        FEW.assert_right(chain(FEW.declare))


def test_many_groups_move_in_one_pass_and_are_right():
    result = chain(MANY.declare)
    MANY.assert_right(result)
    assert (result.stats["n_steps"] == 0).mean() == pytest.approx(1 - groups.TRAJECTORY_SHARE, abs=0.01)


def test_they_fail_without_their_hastings_ratio(monkeypatch):
    redraw = groups.GroupMoves._redraw
    monkeypatch.setattr(groups.GroupMoves, "_redraw", lambda *args: 0.8 * redraw(*args))
    with pytest.raises(AssertionError):
        MANY.assert_right(chain(MANY.declare))


def wall():
    """No count is seen, so each effect is nearly half a wide normal, and ends at a steep wall."""
    ppl.Poisson("y", exp(6 * ppl.Normal("x", shape=3)), observed=np.zeros(3))


def assert_wall_is_right():
    x = np.linspace(-8, 3, 20_000)
    result = chain(wall, draws=20_000)
    assert (result.stats["n_steps"] > rotation.REFINEMENT).mean() > 0.05
    assert_right(result["x"], *moments(x, -(x**2) / 2 - np.exp(6 * x)))


def test_a_trajectory_that_runs_away_is_tried_again_and_stays_exact(monkeypatch):
    monkeypatch.setattr(rotation, "TARGET_ACCEPTANCE", 0.3)
    monkeypatch.setattr(rotation, "RUNAWAY_ERROR", 3.0)
    assert_wall_is_right()


def test_it_fails_without_the_look_backwards(monkeypatch):
    monkeypatch.setattr(rotation, "TARGET_ACCEPTANCE", 0.3)
    monkeypatch.setattr(rotation, "RUNAWAY_ERROR", 3.0)
    monkeypatch.setattr(rotation.Rotation, "_runs_away_backwards", lambda self, frame, *rest: frame.code.value(True))
    with pytest.raises(AssertionError, match="array"):
        assert_wall_is_right()


RETURNS = np.random.default_rng(3).standard_t(5, (15, 8)) * np.exp(np.random.default_rng(4).normal(0, 0.5, (15, 1)))


@pytest.mark.parametrize("method", ["sites", CHAIN])
def test_the_long_tail_of_a_shape_parameter_is_reached(method):
    def declare():
        h = ppl.Normal("h", 0, 0.5, shape=(15, 1))
        ppl.StudentT("y", ppl.Exponential("nu", 0.1), 0, exp(h), observed=RETURNS)

    nu = np.exp(np.linspace(-0.5, 5.5, 150))
    each = stats.t.logpdf(RETURNS[..., None, None], nu[:, None], 0, np.exp(0.5 * NODES)).sum(axis=1)
    log_joint = special.logsumexp(each, b=WEIGHTS, axis=-1).sum(axis=0) - 0.1 * nu + np.log(nu)
    assert_right(fit(declare, method, draws=2500)["nu"], *moments(nu, log_joint))


# Local scales. The design is in pairs of correlated columns, and the pairs are independent given tau.

PAIR = np.linalg.cholesky(np.array([[1, 0.9], [0.9, 1]])).T / 0.25
SIGNALS = np.array([[4.0, 1.5], [0.3, -0.5], [-1.0, 0.2], [0.0, 0.9], [-6.0, 0.1], [0.5, 0.5], [1.2, -0.3]])


def horseshoe(is_centred=True):
    scale = ppl.HalfNormal("tau", 0.5) * ppl.HalfCauchy("lam", 1, shape=14)
    beta = ppl.Normal("b", 0, scale, shape=14) if is_centred else scale * ppl.Normal("z", shape=14)
    ppl.Deterministic("first", beta[:2])
    ppl.Normal("y", np.kron(np.eye(7), PAIR) @ beta, 1, observed=SIGNALS.ravel())


@cache
def exact_horseshoe():
    tau, local = np.exp(np.linspace(-6, 1, 50)), np.exp(np.linspace(-14, 7, 130))  # the local scale is tau * lam
    variances = np.stack(np.meshgrid(local**2, local**2, indexing="ij"), axis=-1)
    precision = PAIR.T @ PAIR + np.eye(2) / variances[..., None]
    covariance = np.linalg.inv(precision)
    means = np.einsum("abij,pj->pabi", covariance, SIGNALS @ PAIR)
    log_volume = -0.5 * (np.linalg.slogdet(precision)[1] + np.log(variances).sum(axis=-1))
    log_likelihood = log_volume + 0.5 * np.einsum("pabi,pi->pab", means, SIGNALS @ PAIR)
    log_prior = stats.halfcauchy.logpdf(local, 0, tau[:, None]) + np.log(local)
    each = log_likelihood[:, None] + log_prior[:, :, None] + log_prior[:, None, :]
    totals = special.logsumexp(each, axis=(2, 3))
    log_tau = totals.sum(axis=0) + stats.halfnorm.logpdf(tau, 0, 0.5) + np.log(tau)
    weights = special.softmax(each[0] + (log_tau - totals[0])[:, None, None]).sum(axis=0)[..., None]
    mean = (weights * means[0]).sum(axis=(0, 1))
    square = (weights * (means[0] ** 2 + covariance.diagonal(axis1=2, axis2=3))).sum(axis=(0, 1))
    return {"tau": moments(tau, log_tau), "first": (mean, np.sqrt(square - mean**2))}


def assert_horseshoe_is_right(result):
    assert "local scales" in result.plan[0].reason
    for name, answer in exact_horseshoe().items():
        assert_right(result[name], *answer)


@pytest.mark.parametrize("is_centred", [True, False])
def test_a_horseshoe_is_right_however_it_is_written(is_centred):
    assert_horseshoe_is_right(fit(lambda: horseshoe(is_centred), draws=2500))


def test_it_fails_if_the_scales_pass_as_symmetric_proposals(monkeypatch):
    emit = scales.ScaleSweep.emit
    monkeypatch.setattr(scales.ScaleSweep, "emit", lambda *args: 0.0 * emit(*args))
    with pytest.raises(AssertionError, match="float64"):
        assert_horseshoe_is_right(chain(horseshoe))


def test_local_scales_are_right_under_counts():
    y = np.array([0, 1, 2, 1, 9, 3, 0, 2, 1, 20, 2, 1, 4, 2])

    def declare():
        beta = ppl.Normal("b", 0, 0.5 * ppl.math.sqrt(ppl.Exponential("lam", 0.5, shape=14)))
        ppl.Poisson("y", 2 * exp(beta), observed=y)

    result, b = fit(declare, draws=2500), np.linspace(-9, 5, 4001)
    assert "local scales" in result.plan[0].reason
    exact = [moments(b, stats.laplace.logpdf(b, 0, 0.5) + stats.poisson.logpmf(k, 2 * np.exp(b))) for k in y]
    assert_right(result["b"], *np.transpose(exact))


def test_local_scales_keep_their_digits_under_a_spike_at_zero():
    y, v = np.linspace(0, 3.25, 14), np.exp(np.linspace(-250, 8, 8000))

    def declare():
        ppl.Normal("y", ppl.Normal("b", 0, ppl.math.sqrt(ppl.Gamma("v", 0.15, 0.15, shape=14))), 1, observed=y)

    result = fit(declare, draws=4000)
    assert "local scales" in result.plan[0].reason
    logs = stats.gamma.logpdf(v, 0.15, scale=1 / 0.15) + np.log(v) + stats.norm.logpdf(y[:, None], 0, np.sqrt(1 + v))
    assert_right(np.log(result["v"]), *np.transpose([moments(np.log(v), one) for one in logs]))


# Plans

COUNTS = np.array([0] * 6 + [1] * 4 + [2, 3])


def log_likelihood_of_scale(s, counts=COUNTS):
    z = np.linspace(-8, 8, 1601)
    rate = np.exp(np.minimum(s[:, None] * z, 50))
    return sum(np.log(stats.poisson.pmf(k, rate) @ stats.norm.pdf(z)) for k in counts)


def test_weights_that_would_vary_too_much_give_way_to_the_chain_and_say_why():
    y = np.random.default_rng(0).poisson(np.exp(np.random.default_rng(1).normal(0, 1.5, 300)))

    def declare():
        walk = ppl.GaussianRandomWalk("walk", sigma=0.05, init_dist=ppl.Normal.dist(0, 1), steps=299)
        ppl.Poisson("y", exp(walk + ppl.Normal("e", 0, ppl.HalfNormal("s", 2), shape=300)), observed=y)

    result = fit(declare)
    assert "Hamiltonian" in result.plan[0].reason and "log weights would have a variance" in result.plan.notes[0]


def test_a_chain_that_sticks_in_a_tail_gives_way_or_warns(monkeypatch):
    rng = np.random.default_rng(0)
    draws = rng.normal(size=4000)
    assert not sweep._sticks_in_a_tail(np.repeat(draws, rng.geometric(0.4, 4000)))
    assert sweep._sticks_in_a_tail(np.repeat(draws, np.where(draws > 2.5, 20, 1)))

    def robust():
        effect = ppl.Normal("effect", 0, ppl.HalfNormal("s"), shape=(15, 1))
        ppl.StudentT("y", 4, effect + ppl.Normal("day", 0, 1, shape=8), 1, observed=RETURNS)

    assert methods(fit(robust).plan)["s"] == "sites"
    monkeypatch.setattr(sweep, "_sticks_in_a_tail", lambda draws: True)
    assert methods(fit(robust).plan)["s"] == "nuts"
    with pytest.warns(ppl.ConvergenceWarning, match="stuck in a tail of s"):
        ppl.infer(declared(robust), "sites", seed=1)


def test_chains_that_fit_their_sites_to_different_modes_are_not_passed():
    def declare():
        x = ppl.Normal("x", 0, ppl.HalfNormal("s", 3), shape=12)
        ppl.Normal("y", x**2 + 0.01 * x, 0.1, observed=np.full(12, 2.0))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert not ppl.infer(declared(declare), "sites", seed=1, draws=500).converged


def test_a_chain_with_no_warm_up_does_not_return_its_start():
    result = ppl.infer(declared(MANY.declare), CHAIN, seed=1, draws=5, tune=0, init={"mu": 3.0}, check=False)
    assert np.abs(result["mu"] - MANY.exact()[0]["mu"][0]).max() < 0.5


def test_it_takes_its_turn_beside_another_update():
    result = fit(FEW.declare, {"effect": CHAIN, "s": CHAIN, "mu": "slice"}, draws=2500)
    assert methods(result.plan) == {"effect": "sites", "s": "sites", "mu": "slice"}
    FEW.assert_right(result)


def test_a_hyperparameter_stays_put_when_another_update_moves_its_bound():
    def declare():
        s = ppl.Uniform("s", 0, ppl.Uniform("top", 0.5, 3))
        ppl.Poisson("y", exp(ppl.Normal("effect", 0, s, shape=len(COUNTS))), observed=COUNTS + 3)

    s, top = np.meshgrid((np.arange(300) + 0.5) / 100, 0.5 + (np.arange(250) + 0.5) / 100, indexing="ij")
    log_joint = np.where(s < top, log_likelihood_of_scale(s[:, 0], COUNTS + 3)[:, None] - np.log(top), -np.inf)
    result = fit(declare, {"effect": CHAIN, "s": CHAIN, "top": "slice"}, draws=4000)
    assert_right(result["s"], *moments(s, log_joint))
    assert_right(result["top"], *moments(top, log_joint))


def test_weights_do_not_lose_the_tail_of_a_scale_under_weak_data():
    model = declared(
        lambda: ppl.Poisson("y", exp(ppl.Normal("a", 0, ppl.HalfCauchy("s", 1), shape=12)), observed=COUNTS)
    )
    s = np.exp(np.linspace(-10, 3, 1300))
    mass = special.softmax(log_likelihood_of_scale(s) + stats.halfcauchy.logpdf(s) + np.log(s))
    edge = np.interp(0.99, mass.cumsum() - mass / 2, s)
    shares = [(ppl.infer(model, seed=seed, cores=1, check=False)["s"] > edge).mean() for seed in range(20)]
    assert np.mean(shares) == pytest.approx(0.01, abs=4 * np.std(shares) / 20**0.5)


@pytest.mark.parametrize("method", ["sites", CHAIN])
def test_the_draws_do_not_depend_on_the_cores_or_on_earlier_calls(method):
    model = declared(FEW.declare)
    first, second = (ppl.infer(model, method, seed=3, cores=cores, draws=200, check=False) for cores in (1, 2))
    np.testing.assert_array_equal(first["effect"], second["effect"])


@pytest.mark.parametrize("method", ["sites", CHAIN])
def test_it_passes_simulation_based_calibration(method):
    def declare():
        effect = ppl.Normal("effect", ppl.Normal("mu", 1, 0.5), ppl.HalfNormal("s", 0.7), shape=12)
        ppl.Poisson("y", exp(effect), observed=np.ones(12))

    assert sbc(declared(declare), method, replicates=40, draws=150, tune=60) > 1e-4


def test_a_chain_is_given_up_where_floats_cannot_hold_the_deviation_of_an_effect():
    def declare():
        effect = ppl.Normal("effect", 0, 1, shape=14)
        ppl.Normal("reading", 2 * effect[0], ppl.Gamma("noise", 0.1, 1), observed=0.6)
        ppl.Poisson("y", ppl.math.exp(effect[[0, 0, 3, 7]]), observed=[1, 0, 3, 2])

    with pytest.raises(ppl.Error, match="floats could not tell its effects from their means"):
        chain(declare)
