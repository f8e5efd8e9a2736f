import copy
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from state_spaces import conditioned, forward_backward, gaussian_path

import ppl
from ppl.native import variates
from ppl.sequences import bootstrap

normal = ppl.Normal.dist
T, MANY = 15, 40_003
RNG = np.random.default_rng(0)
Y = RNG.normal(RNG.normal(size=T).cumsum())


def wander(x, t):
    return normal(x, 1)


def local_level(particles=MANY, seed=1, observe=wander):
    return ppl.ParticleFilter(normal(0, 1), wander, observe, particles, seed)


def assert_agrees(tracker, mean, sd, log_evidence):
    """Within 4 standard errors, taking weights and resampling to triple the error of independent draws."""
    tolerance = 12 / np.sqrt(len(tracker.weights))
    spread = np.sqrt(tracker.weights @ (tracker.particles - tracker.mean) ** 2)
    assert np.all(np.abs(tracker.mean - mean) < tolerance * sd), "the mean"
    assert np.all(np.abs(spread - sd) < tolerance * sd), "the spread"
    assert abs(tracker.log_evidence - log_evidence) < tolerance * np.sqrt(T), "the evidence"


def check_local_level(y):
    tracker = local_level()
    for value in y:
        tracker.update(value)
    mean, sd, evidence = conditioned(*gaussian_path(1, 1, 1, np.zeros(T)), np.eye(T), np.eye(T), np.array(y, float))
    assert_agrees(tracker, mean[-1], sd[-1], evidence)


def test_it_matches_the_kalman_filter_with_and_without_gaps():
    check_local_level(Y)
    check_local_level([None, *Y[1:6], np.nan, None, *Y[8:-1], None])


def test_resampling_that_ignores_the_weights_fails_the_same_check(monkeypatch):
    def careless(code, cloud, stride, count, ancestors):
        with code.loop(count) as i:
            ancestors[i] = (variates.uniform(code) * count).whole()

    monkeypatch.setattr(bootstrap, "_systematic", careless)
    with pytest.raises(AssertionError):
        check_local_level(Y)


@pytest.mark.parametrize("joint", [False, True])
def test_vector_states_with_inputs_and_partial_observations_match_the_kalman_filter(joint):
    move, noise = np.array([[0.9, 0.5], [0, 0.7]]), np.array([[1, 0.3], [0.3, 0.5]])
    error = np.array([[4, 2.0 * joint], [2.0 * joint, 4]])
    rng = np.random.default_rng(1)
    pushes, y = rng.normal(size=(T, 2)) / 2, rng.normal(size=(T, 2))
    y[2, 0] = y[5, 1] = y[-1, 0] = y[8] = np.nan
    tracker = ppl.ParticleFilter(
        ppl.MvNormal.dist(np.zeros(2), np.eye(2)),
        lambda x, t, push, gain: ppl.MvNormal.dist(move @ x + gain * push + t / 100, noise),
        lambda x, t: ppl.MvNormal.dist(x - t / 10, error) if joint else normal(x - t / 10, 2),
        particles=MANY,
        seed=1,
    )
    for push, value in zip(pushes, y):
        tracker.update(value, gain=0.5, push=push)
    times = np.arange(T)[:, None]
    prior = gaussian_path(np.eye(2), move, noise, (0.5 * pushes + times / 100) * (times > 0))
    mean, sd, evidence = conditioned(*prior, np.eye(2 * T), np.kron(np.eye(T), error), y + times / 10)
    assert tracker.particles.shape == (MANY, 2)
    assert_agrees(tracker, mean[-2:], sd[-2:], evidence)


def test_finite_states_match_the_forward_algorithm():
    moves, emissions = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
    y = np.random.default_rng(2).integers(3, size=T)
    tracker = ppl.ParticleFilter(
        ppl.Categorical.dist([0.5, 0.5]),
        lambda z, t: ppl.Categorical.dist(ppl.Data("moves", moves)[z]),
        lambda z, t: ppl.Categorical.dist(ppl.Data("emissions", emissions)[z]),
        particles=MANY,
        seed=1,
    )
    for value in y:
        tracker.update(value)
    exact, evidence = forward_backward(0.5, moves, emissions.T[y])
    assert tracker.particles.dtype == np.int64
    assert_agrees(tracker, exact[-1, 1], np.sqrt(exact[-1].prod()), evidence)
    with pytest.raises(ppl.Error, match="probability zero"):
        tracker.update(3)


def test_the_first_update_weighs_init_itself_and_several_readings_are_independent():
    tracker = local_level(13)
    before = tracker.particles
    assert np.allclose(tracker.weights, 1 / 13) and tracker.ess == 13 and tracker.log_evidence == 0
    tracker.update([0.3, None, 0.5])
    likelihood = stats.norm.pdf(0.3, before) * stats.norm.pdf(0.5, before)
    assert np.array_equal(tracker.particles, before)
    assert np.allclose(tracker.weights, likelihood / likelihood.sum())
    assert np.isclose(tracker.log_evidence, np.log(likelihood.mean()))
    assert np.isclose(tracker.ess, 1 / (tracker.weights**2).sum())


def test_resampling_is_systematic_and_waits_for_the_ess_to_fall():
    tracker = ppl.ParticleFilter(normal(0, 1), lambda x, t: normal(x, 1e-300), wander, particles=101, seed=1)
    tracker.update(0.0)
    weights = tracker.weights
    tracker.update(None)
    assert tracker.ess > 50.5 and np.allclose(tracker.weights, weights)
    tracker.update(4.0)
    before, expected = tracker.particles, 101 * tracker.weights
    assert tracker.ess < 50.5
    tracker.update(None)
    copies = (tracker.particles == before[:, None]).sum(axis=1)
    assert copies.sum() == 101 and np.abs(copies - expected).max() < 1 and tracker.ess == 101


def test_an_unexplainable_observation_leaves_the_filter_and_its_random_numbers_as_they_were():
    troubled, calm = (local_level(100, observe=lambda x, t: ppl.Uniform.dist(x - 0.5, x + 0.5)) for _ in range(2))
    for y in (0.0, 0.5, 0.2):
        for impossible in (100.0, np.inf):
            with pytest.raises(ppl.Error, match=r"y = .* probability zero for every particle"):
                troubled.update(impossible)
        troubled.update(y)
        calm.update(y)
        assert np.array_equal(troubled.particles, calm.particles) and np.array_equal(troubled.weights, calm.weights)
        assert troubled.log_evidence == calm.log_evidence


def test_an_outlier_does_not_underflow_and_the_collapse_is_reported():
    tracker = local_level(100)
    with pytest.warns(ppl.ConvergenceWarning, match="1.0 effective particles of 100"):
        tracker.update(1e4)
    assert np.isclose(tracker.weights.sum(), 1) and tracker.mean == tracker.particles.max()


def test_updates_trace_nothing_and_keep_nothing():
    calls = []
    tracker = ppl.ParticleFilter(normal(0, 1), lambda x, t: calls.append(t) or normal(x, 1), wander, 100, seed=1)
    tracker.update(0.0)
    tracker.update(0.0)
    tracemalloc.start()
    for _ in range(2000):
        tracker.update(0.0)
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(calls) == 1 and kept < 10_000


def test_a_copy_goes_its_own_way():
    tracker = local_level(100)
    tracker.update(0.0)
    tracker.update(0.0)
    fork = copy.deepcopy(tracker)
    fork.update(1.0)
    assert fork.mean != tracker.mean
    tracker.update(1.0)
    assert fork.mean == tracker.mean


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"init": 0.0}, "init must be a distribution"),
        ({"init": ppl.Flat.dist()}, "no generator"),
        ({"init": ppl.Dirichlet.dist([1, 1])}, "cannot be a state"),
        ({"step": normal(0, 1)}, "step must be a function"),
        ({"step": lambda x: normal(x, 1)}, r"step is called as step\(x, t"),
        ({"observe": lambda x, t: x}, "What observe returns must be a distribution"),
        ({"observe": lambda x, t: normal(x, ppl.HalfNormal("s", 1))}, "depends on the random variable s"),
        ({"particles": 0}, "particles=0"),
        ({"particles": 1e3}, "particles=1000.0"),
        ({"particles": 10**12}, "particles=1000000000000"),
        ({"seed": "one"}, "seed='one'"),
    ],
)
def test_bad_arguments_are_named(changed, words):
    with pytest.raises(ppl.Error, match=words):
        ppl.ParticleFilter(**{"init": normal(0, 1), "step": wander, "observe": wander} | changed)


@pytest.mark.parametrize(
    ("y", "inputs", "words"),
    [
        ([0, 0], {}, "missing a required argument: 'scale'"),
        ([0, 0], {"scale": 1, "speed": 1}, "speed"),
        ([0, 0], {"scale": np.nan}, "scale is nan"),
        ([0, 0], {"scale": -1}, "step gave no particle a finite state"),
        ([0, 0], {"scale": [1, 1, 1]}, "shapes do not fit"),
        ([0, 0, 0], {"scale": 1}, r"y has shape \(3,\), but observe gives \(2,\)"),
        (0, {"scale": 1}, r"y has shape \(\)"),
        ([0, None], {"scale": 1}, "Mixture cannot leave out"),
        ("far", {"scale": 1}, "'far' is text"),
        ([], {"scale": 1}, "y is empty"),
    ],
)
def test_bad_updates_are_named_and_change_nothing(y, inputs, words):
    tracker = ppl.ParticleFilter(
        normal([0, 0], 1),
        lambda x, t, scale: normal(x, scale),
        lambda x, t: ppl.Mixture.dist([0.5, 0.5], [ppl.MvNormal.dist(x, k * np.eye(2)) for k in (1, 4)]),
        particles=16,
    )
    tracker.update([0, 0])
    before = tracker.particles
    with pytest.raises(ppl.Error, match=words):
        tracker.update(y, **inputs)
    assert np.array_equal(tracker.particles, before)


def test_a_state_that_hardly_moves_is_reported_when_it_comes_down_to_a_few_ancestors():
    """No single update leaves a small ESS, but the mean ends near 3.5, and six deviations short of 4.78."""
    tracker = ppl.ParticleFilter(normal(0, 1), lambda x, t: normal(x, 0.001), lambda x, t: normal(x, 3), seed=1)
    with pytest.warns(ppl.ConvergenceWarning, match="near copies"):
        for _ in range(200):
            tracker.update(5.0)
