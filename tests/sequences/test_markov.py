import logging
import sys

import numpy as np
import pytest
from scipy import special, stats
from state_spaces import assert_moments, conditioned, forward_backward, gaussian_path

import ppl
from ppl import testing

normal, categorical = ppl.Normal.dist, ppl.Categorical.dist
T = 12
RNG = np.random.default_rng(0)
Y, PUSH = RNG.normal(RNG.normal(size=T).cumsum()), RNG.normal(size=T)
GAPS = np.where(np.isin(np.arange(T), [0, 4, 5, T - 1]), np.nan, Y)
OPTIONS = {"draws": 2000, "chains": 2, "seed": 1, "check": False}


def test_vector_states_with_inputs_and_gaps_are_smoothed_exactly_and_follow_new_data():
    move, noise = np.array([[0.9, 0.5], [0, 0.7]]), np.array([[1, 0.3], [0.3, 0.5]])
    with ppl.Model() as model:
        push, first = ppl.Data("push", PUSH), ppl.MvNormal.dist(np.zeros(2), np.eye(2))
        x = ppl.Markov("x", first, lambda x, t: ppl.MvNormal.dist(move @ x + push[t - 1] + t / 10, noise), length=T)
        ppl.Normal("y", x[:, 0], 1, observed=GAPS)
    for values in (PUSH, 1 - PUSH):
        ppl.set_data({"push": values}, model=model)
        drifts = np.outer(np.append(0, values[:-1] + np.arange(1, T) / 10), [1, 1])
        prior = gaussian_path(np.eye(2), move, noise, drifts)
        mean, sd, evidence = conditioned(*prior, np.kron(np.eye(T), [1, 0]), np.eye(T), GAPS)
        result = ppl.infer(model, **OPTIONS)
        assert result.log_evidence == pytest.approx(evidence)
        assert_moments(result["x"], mean, sd)


def test_an_observed_sequence_with_gaps_is_bridged_exactly():
    with ppl.Model() as model:
        ppl.AR("x", 0.8, 1, init_dist=normal(0, 1), observed=GAPS)
    mean, sd, evidence = conditioned(*gaussian_path(1, 0.8, 1, np.zeros(T)), np.eye(T), np.zeros((T, T)), GAPS)
    result, missing = ppl.infer(model, **OPTIONS), np.isnan(GAPS)
    assert result.log_evidence == pytest.approx(evidence) and (result["x"][..., ~missing] == Y[~missing]).all()
    assert_moments(result["x"][..., missing], mean[missing], sd[missing])


def test_an_observed_chain_gives_its_transitions_dirichlet_beliefs():
    z = np.random.default_rng(1).integers(3, size=40)
    with ppl.Model() as model:
        moves = ppl.Dirichlet("moves", np.ones((3, 3)))
        ppl.Markov("z", categorical(np.ones(3) / 3), lambda z, t: categorical(moves[z]), observed=z)
    a = 1 + np.bincount(3 * z[:-1] + z[1:], minlength=9).reshape(3, 3)
    result, marginals = ppl.infer(model, **OPTIONS), stats.beta(a, a.sum(axis=1, keepdims=True) - a)
    assert_moments(result["moves"], marginals.mean(), marginals.std())
    assert result.log_evidence == pytest.approx(
        special.gammaln(a).sum() - special.gammaln(a.sum(1)).sum() + np.log(8 / 3)
    )


def test_finite_states_with_missing_observations_have_the_exact_evidence():
    moves = np.array([[0.8, 0.2], [0.3, 0.7]])
    with ppl.Model() as model:
        z = ppl.Markov("z", ppl.Bernoulli.dist(0.5), lambda z, t: ppl.Bernoulli.dist(0.2 + 0.5 * z), length=T)
        ppl.Normal("y", z, 3, observed=GAPS)
    exact, evidence = forward_backward(0.5, moves, np.nan_to_num(stats.norm.pdf(GAPS[:, None], [0, 1], 3), nan=1))
    result = ppl.infer(model, **OPTIONS)
    assert result.log_evidence == pytest.approx(evidence)
    assert np.abs(result["z"].mean(axis=(0, 1)) - exact[:, 1]).max() < 4 * 0.5 / np.sqrt(4000)


def hidden_markov(y):
    with ppl.Model() as model:
        moves, emissions = ppl.Dirichlet("moves", np.ones((2, 2))), ppl.Dirichlet("emissions", np.ones((2, 3)))
        z = ppl.Markov("z", categorical([0.5, 0.5]), lambda z, t: categorical(moves[z]), length=len(y))
        ppl.Categorical("y", emissions[z], observed=ppl.Data("seen", y))
    return model


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_the_labels_of_a_hidden_markov_model_are_covered_equally_and_also_put_in_order(method):
    result = ppl.infer(hidden_markov(np.repeat([0, 2, 0, 2], 15)), method, **OPTIONS)
    assert abs(result["z"][..., 0].mean() - 0.5) < 0.05
    assert np.allclose(
        result.ordered["emissions"].mean(axis=(0, 1)), np.array([[1, 1, 31], [31, 1, 1]]) / 33, atol=0.02
    )


def test_a_hidden_markov_model_with_unknown_parameters_is_calibrated():
    testing.sbc(hidden_markov(np.zeros(10, int)), "gibbs", replicates=40, draws=200)


def test_stochastic_volatility_gets_the_same_answer_from_nuts_and_from_particles():
    with ppl.Model() as model:
        level = ppl.Normal("level", 0, 1)
        h = ppl.Markov("h", normal(level, 1), lambda h, t: normal(level + 0.8 * (h - level), 0.6), length=T)
        ppl.Normal("y", 0, ppl.math.exp(h / 2), observed=Y)
    reference = ppl.infer(model, "nuts", **OPTIONS | {"draws": 20_000})["h"]
    drawn = ppl.infer(model, "particle", **OPTIONS)["h"]
    assert_moments(drawn, reference.mean(axis=(0, 1)), reference.std(axis=(0, 1)))


def test_with_nothing_observed_a_diffusion_is_simulated():
    rates = np.linspace(0.01, 0.3, T)

    def noising(x, t):
        rate = ppl.Data("rates", rates)[t]
        return normal(ppl.math.sqrt(1 - rate) * x, ppl.math.sqrt(rate))

    with ppl.Model() as model:
        ppl.Markov("x", ppl.Uniform.dist(2, 4, shape=2), noising, length=T)
    kept, result = np.cumprod(np.append(1, 1 - rates[1:])).repeat(2), ppl.infer(model, **OPTIONS)
    assert result.plan[0].method == "direct"
    assert_moments(result["x"], 3 * np.sqrt(kept), np.sqrt(1 - kept + kept / 3))


def test_long_autoregressions_of_higher_order_are_simulated_side_by_side():
    with ppl.Model() as model:
        ppl.AR("x", [1, 0.5, -0.3], [1, 2], constant=True, init_dist=normal(0, 1), shape=(2, 6000))
    x = ppl.infer(model, draws=8, chains=1, seed=1, check=False)["x"][0]
    noise = (x[..., 2:] - 1 - 0.5 * x[..., 1:-1] + 0.3 * x[..., :-2]).transpose(0, 2, 1)
    assert_moments(noise, [0, 0], [1, 2])


def test_a_step_is_not_simulated_where_its_parameters_are_invalid():
    with ppl.Model() as model:
        ppl.Markov("x", normal(0.5, 1), lambda x, t: normal(0, x), length=2)
    assert ppl.infer(model, **OPTIONS)["x"][..., 0].min() > 0


def test_known_parameters_that_change_with_time_are_checked_at_every_step():
    with ppl.Model() as model:
        scales = ppl.Data("scales", [1.0, 1, 1])
        ppl.Markov("x", normal(0, 1), lambda x, t: normal(x, scales[t]), length=3)
    with pytest.raises(ppl.Error, match=r"sigma\[1\] is -2"):
        ppl.set_data({"scales": [1, 1, -2]}, model=model)


def beta_beliefs():
    ppl.Binomial("y", ppl.Data("pulls", [0, 0]), ppl.Beta("p", 1, 1, shape=2), observed=ppl.Data("wins", [0, 0]))
    return lambda k: {"pulls": [2 * k, 3 * k], "wins": [k, 0]}, [0.5, 0]


def dirichlet_beliefs():
    p, counts = ppl.Dirichlet("p", np.ones((2, 3))), ppl.Data("counts", np.zeros((2, 3)))
    ppl.Multinomial("y", counts.sum(axis=1), p, observed=counts)
    return lambda k: {"counts": [[k, k, 2 * k], [0, k, 0]]}, [[0.25, 0.25, 0.5], [0, 1, 0]]


@pytest.mark.parametrize("declare", [beta_beliefs, dirichlet_beliefs])
def test_a_round_of_thompson_sampling_does_no_algebra_compilation_or_logging(declare, caplog):
    with ppl.Model() as model:
        data, truth = declare()
    rng, called = np.random.default_rng(1), set()

    def play(k):
        ppl.set_data(data(k), model=model)
        return ppl.infer(model, draws=1, chains=1, check=False, seed=rng)["p"][0, 0]

    play(0)
    play(3)  # the first change of the data compiles their check
    with caplog.at_level(logging.DEBUG, "ppl"):
        caplog.clear()
        sys.setprofile(lambda frame, event, arg: called.add(frame.f_globals.get("__name__", "")))
        try:
            *_, last = [play(k) for k in (1, 2, 50, 10**6)]
        finally:
            sys.setprofile(None)
    assert not [name for name in called if name.startswith(("sympy", "llvmlite", "ppl.native.builder"))]
    assert not caplog.records and np.allclose(last, truth, atol=0.002)


def walk(sigma, steps=5, **options):
    return ppl.GaussianRandomWalk.dist(0, sigma, init_dist=normal(), steps=steps, **options)


def walk_density(paths, sigma):
    return stats.norm.logpdf(paths[..., 0]) + stats.norm.logpdf(np.diff(paths), 0, sigma).sum(-1)


WALKS = (np.random.default_rng(1).normal(size=(4, 6)) * [[0.3], [0.3], [0.3], [2]]).cumsum(1)


def test_a_distribution_that_is_built_on_a_sequence_weighs_whole_paths():
    for paths in WALKS, WALKS[3]:
        mixed = np.logaddexp(np.log(0.2) + walk_density(paths, 0.3), np.log(0.8) + walk_density(paths, 2))
        np.testing.assert_allclose(ppl.Mixture.dist([0.2, 0.8], [walk(0.3), walk(2)]).logp(paths), mixed)
    nested = ppl.RandomWalk.dist(walk(1), walk(2), steps=3).logp(WALKS)
    assert nested == pytest.approx(walk_density(WALKS[0], 1) + walk_density(np.diff(WALKS, axis=0), 2).sum())
    y, second_order = WALKS[0], ppl.AR.dist([0.5, 0.2], 1, init_dist=walk(3, steps=1), steps=4)
    later = stats.norm.logpdf(y[2:], 0.5 * y[1:-1] + 0.2 * y[:-2]).sum()
    assert second_order.logp(y) == pytest.approx(walk_density(y[:2], 3) + later)


def test_a_mixture_of_chains_is_fitted_and_predicted_path_by_path():
    moves = np.array([[[0.9, 0.1], [0.2, 0.8]], [[0.3, 0.7], [0.6, 0.4]]])
    paths = np.random.default_rng(0).integers(2, size=(5, 4))
    with ppl.Model() as model:
        share, tables = ppl.Beta("share", 1, 1), ppl.Data("moves", moves)
        first = ppl.Bernoulli.dist(0.5)
        chains = [ppl.Markov.dist(first, lambda x, t, k=k: categorical(tables[k][x]), length=4) for k in range(2)]
        y = ppl.Mixture("y", [share, 1 - share], chains, observed=paths)
    shares = (np.arange(1000)[:, None] + 0.5) / 1000
    one, other = 0.5 * moves[:, paths[:, :-1], paths[:, 1:]].prod(-1)
    evidence = (shares * one + (1 - shares) * other).prod(-1).mean()
    assert ppl.infer(model, **OPTIONS).log_evidence == pytest.approx(np.log(evidence), abs=1e-4)
    (drawn,) = ppl.simulate([y], {"share": np.full(2000, 0.5)}, seed=1)
    chance_of_zeros = 0.5 * (0.9**3 + 0.3**3) / 2
    assert stats.binomtest(int((drawn == 0).all(-1).sum()), 10_000, chance_of_zeros).pvalue > 1e-5


def test_a_custom_distribution_of_many_paths_keeps_them_apart_or_is_refused():
    with ppl.Model():
        y = ppl.CustomDist("y", 2, dist=lambda sigma, size: walk(sigma, size=size), observed=WALKS)
        with pytest.raises(ppl.Error, match="Pass its size on"):
            ppl.CustomDist("z", 2, dist=lambda sigma, size: walk(sigma), observed=WALKS)
    np.testing.assert_allclose(y.distribution.logp(WALKS), walk_density(WALKS, 2))


def test_the_density_of_paths_that_are_data_follows_their_number_and_length():
    with ppl.Model() as model:
        rising = ppl.Markov.dist(normal(), lambda x, t: normal(x + t, 2), length=4)
        terms = rising.logp(ppl.Data("paths", WALKS[:2, :4]))
    ppl.set_data({"paths": WALKS}, model)
    level = WALKS - np.arange(6).cumsum()
    np.testing.assert_allclose(terms.eval(), walk_density(level, 2))


@pytest.mark.parametrize("varies", [False, True])
def test_a_scale_that_is_out_of_range_in_one_sequence_of_a_mixture_has_no_density(varies):
    with ppl.Model() as model:
        scale = ppl.Normal("scale", 0.5, 1)
        scales = scale * np.ones(6)
        steady = ppl.Markov.dist(normal(), lambda x, t: normal(x, scales[t] if varies else scale), length=6)
        ppl.Mixture("y", [0.5, 0.5], [steady, walk(1)], observed=WALKS[:2])
    assert ppl.infer(model, **OPTIONS)["scale"].min() > 0


def test_a_custom_step_that_closes_over_the_state_and_the_time_follows_an_intervention():
    with ppl.Model() as model:
        drift, scale = ppl.Normal("drift"), ppl.Data("scale", 1.0)

        def step(x, t):
            return ppl.CustomDist.dist(logp=lambda value: normal(x + drift * t, scale).logp(value))

        ppl.Markov("x", normal(0, 1), step, observed=[0.0, 1.0, 4.0])
    drawn = ppl.infer(ppl.do(model, {"scale": 2.0}), **OPTIONS)["drift"]
    precision = 1 + (1 + 4) / 4
    assert drawn.mean() == pytest.approx((1 + 2 * 3) / 4 / precision, abs=4.5 / (precision * drawn.size) ** 0.5)
