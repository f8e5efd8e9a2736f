import pickle
from concurrent.futures import Future

import numpy as np
import pytest
from scipy import stats
from state_spaces import assert_moments, conditioned, forward_backward, gaussian_path, moments

import ppl
from ppl.strategies.particle import strategy

normal = ppl.Normal.dist
T = 12
RNG = np.random.default_rng(0)
Y, PUSH = RNG.normal(RNG.normal(size=T).cumsum()), RNG.normal(size=T)
OPTIONS = {"draws": 2000, "chains": 2, "seed": 1, "check": False}


def methods(plan):
    return {name: step.method for step in plan for name in step.variables}


def walk(length=T):
    return ppl.Markov("x", normal(0, 1), lambda x, t: normal(x, 1), length=length)


def check_local_level():
    with ppl.Model() as model:
        ppl.Normal("y", walk(), 1, observed=Y)
    mean, sd, _ = conditioned(*gaussian_path(1, 1, 1, np.zeros(T)), np.eye(T), np.eye(T), Y)
    result = ppl.infer(model, "particle", **OPTIONS)
    assert_moments(result["x"], mean, sd)
    return result


def test_forced_on_a_linear_gaussian_model_it_matches_the_exact_smoother():
    result = check_local_level()
    assert methods(result.plan) == {"x": "particle"}
    assert (np.diff(result["x"][:, :, 0]) != 0).mean() > 0.8, "ancestor sampling should keep the first state moving"


def test_ancestors_drawn_without_the_transition_density_fail_the_same_check(monkeypatch):
    def careless(self, frame, t):
        self.ancestors[t * strategy.PARTICLES] = strategy._drawn(frame.code, self.log_weights, self.odds)

    monkeypatch.setattr(strategy.ConditionalFilter, "_choose_ancestor", careless)
    with pytest.raises(AssertionError, match="standard errors"):
        check_local_level()


def test_vector_states_with_inputs_gaps_and_observations_of_two_steps_match_the_exact_smoother():
    move, noise, y = np.array([[0.9, 0.5], [0, 0.7]]), np.array([[1, 0.3], [0.3, 0.5]]), Y.copy()
    y[[0, 4, 5]] = np.nan
    with ppl.Model() as model:
        push = ppl.Data("push", PUSH)
        first = ppl.MvNormal.dist(np.zeros(2), np.eye(2))
        x = ppl.Markov("x", first, lambda x, t: ppl.MvNormal.dist(move @ x + push[t], noise), length=T)
        ppl.Normal("y", x[:, 0], 2, observed=y)
        ppl.Normal("change", x[1:, 1] - x[:-1] @ [0.2, 1], 1, observed=PUSH[1:])
    design = np.vstack([np.kron(np.eye(T), [1, 0]), np.kron(np.eye(T)[1:], [0, 1]) - np.kron(np.eye(T)[:-1], [0.2, 1])])
    prior = gaussian_path(np.eye(2), move, noise, np.outer(np.append(0, PUSH[1:]), [1, 1]))
    mean, sd, _ = conditioned(*prior, design, np.diag([4.0] * T + [1.0] * (T - 1)), np.append(y, PUSH[1:]))
    assert_moments(ppl.infer(model, {"x": "particle"}, **OPTIONS)["x"], mean, sd)


def test_auto_takes_it_for_counts_and_finds_a_start_that_chance_would_not():
    y, n = np.array([14, 16, 11, 12, 9, 10, 7, 8, 7, 4, 5, 5, 3, 4, 2, 2, 3, 1, 2, 1]), np.arange(120)
    with ppl.Model() as model:
        alive = ppl.Markov("n", ppl.Poisson.dist(30), lambda n, t: ppl.Binomial.dist(n, 0.88), length=len(y))
        ppl.Binomial("y", alive, 0.5, observed=y)
    moves, likelihoods = stats.binom.pmf(n, n[:, None], 0.88), stats.binom.pmf(y[:, None], n, 0.5)
    result = ppl.infer(model, **OPTIONS)
    assert methods(result.plan) == {"n": "particle"}
    assert_moments(result["n"], *moments(n, forward_backward(stats.poisson.pmf(n, 30), moves, likelihoods)[0]))


def test_auto_takes_it_where_the_step_jumps():
    with ppl.Model() as model:
        x = ppl.Markov("x", normal(0, 1), lambda x, t: normal(ppl.math.switch(x > 0, x - 2, x + 2), 0.5), length=T)
        ppl.Normal("y", x, 1, observed=PUSH)
    grid = np.arange(-6, 6, 0.02) + 0.01
    moves = stats.norm.pdf(grid, (grid - 2 * np.sign(grid))[:, None], 0.5)
    exact, _ = forward_backward(stats.norm.pdf(grid), moves, stats.norm.pdf(PUSH[:, None], grid))
    result = ppl.infer(model, **OPTIONS)
    assert "jumps" in result.plan[0].refused["nuts"] and result.plan[0].method == "particle"
    assert_moments(result["x"], *moments(grid, exact))


def test_observations_that_pass_through_long_sums_are_weighed_at_their_own_time():
    centres, grid = np.linspace(-2, 2, 11), np.arange(-9, 9, 0.03)
    with ppl.Model() as model:
        x = walk()
        ppl.Potential("y", ppl.math.logsumexp(-((Y[:, None] - x[:, None] - centres) ** 2), 1, keepdims=False))
        ppl.Potential("smooth", -ppl.math.sqrt(abs((x[1:] - x[:-1])[:, None] - centres).sum(axis=1)))
    change = grid - grid[:, None]
    moves = stats.norm.pdf(change) * np.exp(-np.sqrt(np.abs(change[..., None] - centres).sum(axis=-1)))
    likelihoods = np.exp(-((Y[:, None, None] - grid[:, None] - centres) ** 2)).sum(axis=-1)
    exact, _ = forward_backward(stats.norm.pdf(grid), moves, likelihoods)
    assert_moments(ppl.infer(model, "particle", **OPTIONS)["x"], *moments(grid, exact))


def test_a_step_with_invalid_parameters_has_no_density():
    with ppl.Model() as model:
        ppl.Markov("x", normal(0.5, 1), lambda x, t: normal(0, x), length=2)
    first = stats.truncnorm(-0.5, np.inf, 0.5)
    assert_moments(ppl.infer(model, "particle", **OPTIONS)["x"][..., :1], first.mean(), first.std())


def test_named_for_a_whole_model_it_leaves_the_parameters_their_best_update():
    with ppl.Model() as model:
        drift = ppl.Normal("drift", 0, 1)
        ppl.Normal("y", ppl.GaussianRandomWalk("x", drift, 1, init_dist=normal(0, 1), shape=T), 1, observed=Y)
    result = ppl.infer(model, "particle", **OPTIONS)
    assert methods(result.plan) == {"drift": "conjugate", "x": "particle"}
    slopes, (_, cov) = np.arange(T), gaussian_path(1, 1, 1, np.zeros(T))
    joint = np.block([[1, slopes], [slopes[:, None], cov + np.outer(slopes, slopes)]])
    mean, sd, _ = conditioned(np.zeros(T + 1), joint, np.eye(T + 1)[1:], np.eye(T), Y)
    assert_moments(np.concatenate([result["drift"][..., None], result["x"]], axis=-1), mean, sd)


def test_an_unknown_scale_of_the_observations_is_sampled_beside_the_path():
    with ppl.Model() as model:
        ppl.Normal("y", walk(), ppl.Uniform("scale", 0.5, 3), observed=Y)
    grid, prior = np.linspace(0.5, 3, 401)[1::2], gaussian_path(1, 1, 1, np.zeros(T))
    odds = np.exp([conditioned(*prior, np.eye(T), scale**2 * np.eye(T), Y)[2] for scale in grid])
    assert_moments(ppl.infer(model, "particle", **OPTIONS)["scale"], *moments(grid, odds / odds.sum()))


def test_a_black_box_observation_goes_to_particles_and_not_to_a_random_walk():
    with ppl.Model() as model:
        x = ppl.Markov("x", normal(0, 1), lambda x, t: normal(x, 1), length=T)
        ppl.Density("y", logpdf=lambda y, x: -max(y - x, x - y), params=[x], observed=Y)
    assert methods(ppl.explain(model)) == {"x": "particle"}


@pytest.mark.parametrize(
    ("declare", "reason"),
    [
        (
            lambda: ppl.Normal("y", (x := walk())[2:] - x[:-2], 1, observed=Y[2:]),
            "y reads states that are 2 steps apart",
        ),
        (lambda: ppl.Normal("y", walk().sum(), 1, observed=1), "y reads states that are 11 steps apart"),
        (lambda: ppl.Normal("y", ppl.math.logsumexp(walk()), 1, observed=[1]), "11 steps apart"),
        (lambda: ppl.Normal("y", walk(600).cumsum(), 1, observed=np.zeros(600)), "not a step at a time"),
        (lambda: ppl.Normal("y", ppl.Normal("x", shape=T), 1, observed=Y), "x is not a Markov sequence"),
        (lambda: ppl.GaussianRandomWalk("x", observed=[1, np.nan, 2]), "x is partly observed"),
    ],
)
def test_it_refuses_with_a_reason(declare, reason):
    with ppl.Model() as model:
        declare()
    with pytest.raises(ppl.Error, match=reason):
        ppl.explain(model, "particle")


def test_its_sweep_can_travel_to_another_process():
    class Pickling:
        def submit(self, *task):
            function, *args = pickle.loads(pickle.dumps(task))
            (future := Future()).set_result(function(*args))
            return future

    with ppl.Model() as model:
        ppl.Normal("y", walk(), 1, observed=Y)
    here, there = (ppl.infer(model, "particle", **OPTIONS | {"draws": 20}, executor=e) for e in (None, Pickling()))
    assert np.array_equal(here["x"], there["x"])
