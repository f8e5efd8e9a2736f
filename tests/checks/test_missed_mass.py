"""Evidence of trouble is never dropped, and structure says where else to look."""

import warnings

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, midpoints, on_grid
from scipy import special

import ppl
from ppl.checks import missed_mass
from ppl.numerics.modes import search
from ppl.strategies.targets import scouting


@pytest.mark.parametrize("order", [1, -1])
def test_every_block_keeps_its_divergences(order):
    def smooth():
        ppl.StudentT("y", 4, ppl.Normal("a", shape=2), 1, observed=[1, -1])

    def walled():
        ppl.Potential("wall", ppl.math.switch(ppl.Normal("b", shape=2).sum() > -1, 0, -np.inf))

    with pytest.warns(ppl.ConvergenceWarning, match="diverged in b"):
        result = ppl.infer(declared(lambda: [f() for f in (smooth, walled)[::order]]), "nuts", draws=500, seed=1)
    assert not result.stats["diverging (a)"].any()
    assert np.array_equal(result.stats["diverging"], result.stats["diverging (b)"])


def offset_readings():
    x = ppl.Normal("x", 0, 20, shape=11)
    ppl.Mixture("y", [0.1, 0.9], [ppl.MvNormal.dist(x + shift, np.eye(11)) for shift in (0, 10)], observed=np.zeros(11))


def assert_both_modes(result):
    share = special.expit(np.log(9) - 11 * 100 / 802)
    assert_right(1.0 * (result["x"].mean(axis=-1) < -5), share, (share * (1 - share)) ** 0.5)


def test_each_component_of_a_mixture_suggests_a_mode():
    assert_both_modes(fit(offset_readings))


def test_chains_that_look_nowhere_else_miss_that_mode(monkeypatch):
    monkeypatch.setattr(missed_mass, "_by_scouting", lambda *args: [])
    result = fit(offset_readings)
    with pytest.raises(AssertionError):
        assert_both_modes(result)


def test_a_flipped_sign_is_tried():
    loadings = np.linspace(2, 4, 70)

    def declare():
        ppl.Logistic("y", ppl.Normal("factor") * ppl.Logistic("loading", shape=70), 0.3, observed=loadings)

    with pytest.warns(ppl.ConvergenceWarning, match="far from every draw"):
        ppl.infer(declared(declare), seed=1, init={"factor": 4, "loading": loadings / 4})


def test_a_prior_in_conflict_with_the_data_has_a_mode_of_its_own():
    result = fit(lambda: ppl.StudentT("y", 3, ppl.StudentT("x", 3, 0, 0.01), 0.01, observed=500.0))
    assert_right(1.0 * (result["x"] > 250), 0.5, 0.5)


def test_a_filter_that_collapses_says_so():
    normal = ppl.Normal.dist
    tracker = ppl.ParticleFilter(normal(0, 1), lambda x, t: normal(x, 0.2), lambda x, t: normal(x, 0.3), 2000, seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tracker.update(0.5)
    with pytest.warns(ppl.ConvergenceWarning, match="At t = 1.*has collapsed"):
        tracker.update(9.0)


X = np.linspace(-2, 2, 31)
BENT = 0.5 + np.where(X > -0.6, -1, -0.5) * (X + 0.6) + 0.005 * np.random.default_rng(0).normal(size=31)


def bent_line():
    """Under so little noise, each place of the corner has a narrow mode of its own."""
    corner = ppl.Data("x", X)[ppl.DiscreteUniform("k", 0, 30)]
    slope, precision = ppl.Normal("slope", 0, 1000, shape=2), ppl.Gamma("precision", 1e-3, 1e-3)
    line = ppl.Normal("top", 0, 1000) + ppl.math.switch(corner < X, slope[1], slope[0]) * (X - corner)
    ppl.Normal("y", line, tau=precision, observed=BENT)


def assert_every_corner_is_weighed():
    def log_evidence(corner):
        design = np.stack([np.ones(31), np.minimum(X - corner, 0), np.maximum(X - corner, 0)], axis=1)
        vectors, lengths, _ = np.linalg.svd(1000 * design)
        noise = np.exp(midpoints(-12, 2, 400))
        variances = np.pad(lengths**2, (0, 28)) + noise[:, None]
        normal = -(np.log(variances) + (BENT @ vectors) ** 2 / variances).sum(axis=1) / 2
        return special.logsumexp(normal - 1e-3 * np.log(noise) - 1e-3 / noise)

    (right,) = on_grid(lambda k: np.array([log_evidence(corner) for corner in X]), np.arange(31))
    model = declared(bent_line)
    for seed in range(4):
        assert_right(ppl.infer(model, seed=seed)["k"], *right)


def test_each_state_of_a_long_sum_suggests_a_mode():
    assert_every_corner_is_weighed()


def test_scattered_starts_alone_miss_those_modes(monkeypatch):
    monkeypatch.setattr(scouting, "_by_component", lambda *args: [])
    with pytest.raises(AssertionError):
        assert_every_corner_is_weighed()


def square_roots():
    """Each of six signs is free, and the errors tie the elements together."""
    ppl.MvNormal("y", ppl.Normal("x", 0, 3, shape=6) ** 2, 0.06 * np.eye(6) + 0.03, observed=np.full(6, 4.0))


def assert_every_sign_is_drawn():
    positive = fit(square_roots, "importance")["x"] > 0
    assert_right(1.0 * positive, 0.5, 0.5)
    assert len(np.unique(positive.reshape(-1, 6), axis=0)) == 2**6


def test_many_modes_are_all_found():
    assert_every_sign_is_drawn()


def test_one_batch_of_starts_misses_some_of_them(monkeypatch):
    monkeypatch.setattr(search, "FRESH_BATCHES", 0)
    with pytest.raises(AssertionError):
        assert_every_sign_is_drawn()


def test_more_modes_than_can_be_listed_are_spanned():
    def lattice():
        x = ppl.Normal("x", 0, 6, shape=2)
        ppl.Potential("wells", 30 * ppl.math.cos(2 * np.pi * x).sum() + 1e-9 * x[0] * x[1])

    assert_right(fit(lattice)["x"], 0, 6)


TIMES = np.sort(np.random.default_rng(0).uniform(0, 60, 40))
WAVE = np.sin(7.3 * TIMES + 1) + 0.4 * np.random.default_rng(1).normal(size=40)


def frequency_on_a_grid():
    def log_density(f):
        return -(np.square(WAVE - np.sin(f[:, None] * TIMES + 1)).sum(axis=1) / 0.4**2 + (f - 5) ** 2 / 9) / 2

    return on_grid(log_density, midpoints(-15, 25, 80_000))[0]


def test_a_frequency_with_no_bounds_is_found():
    result = fit(lambda: ppl.Normal("y", ppl.math.sin(ppl.Normal("f", 5, 3) * TIMES + 1), 0.4, observed=WAVE))
    assert_right(result["f"], *frequency_on_a_grid())


def test_each_of_several_frequencies_is_found():
    def declare():
        frequencies = ppl.Normal("f", ppl.Normal("centre", 5, 0.01), 3, shape=(5, 1))
        ppl.Normal("y", ppl.math.sin(frequencies * TIMES + 1), 0.4, observed=np.tile(WAVE, (5, 1)))

    assert_right(fit(declare)["f"], *frequency_on_a_grid())
