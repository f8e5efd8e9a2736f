import numpy as np
from posteriors import declared, midpoints
from scipy.special import logsumexp

import ppl
from ppl.numerics.modes.newton import climb, heights_at
from ppl.numerics.modes.search import Mode, suits_chains
from ppl.numerics.modes.shelves import shelves
from ppl.strategies.targets.batched import Target


def top_of(log_density, d):
    start = np.full((1, d), 0.1)
    return climb(log_density, start, heights_at(log_density, start))[0]


def test_a_normal_has_no_shelf():
    def log_density(x):
        return -((x[0] - x[1]) ** 2) - x[1] ** 2 / 50

    assert not shelves(log_density, top_of(log_density, 2))


def test_a_shelf_that_curves_away_from_every_axis_is_found_with_about_its_mass():
    def log_density(x):
        along = np.logaddexp(-(x[0] ** 2) / 2, np.log(1e-3) - np.logaddexp(0, -x[0]) - np.logaddexp(0, x[0] - 25))
        return along - (x[1] - x[0] ** 2 / 10) ** 2 / 2

    found = shelves(log_density, top_of(log_density, 2))
    assert all(abs(shelf.point[1] - shelf.point[0] ** 2 / 10) < 1 for shelf in found if shelf.covariance[0, 0] > 1)
    by_first_axis = [shelf.log_mass for shelf in found if shelf.covariance[0, 1] == 0 and shelf.covariance[1, 1] < 1.5]
    assert abs(logsumexp(by_first_axis) - np.log(20e-3 * np.sqrt(2 * np.pi))) < 0.4


def test_chains_are_not_trusted_with_a_heavy_plateau():
    def mode(*tails):
        return Mode(np.zeros(1), 0.0, np.eye(1), 0.0, tails)

    def tail(log_mass, is_level):
        return Mode(np.ones(1), 0.0, np.eye(1), log_mass, is_level=is_level)

    assert suits_chains([mode(tail(-3, False), tail(-12, True))])
    assert not suits_chains([mode(tail(-3, True))]) and not suits_chains([mode(), mode()])


def test_the_draws_of_a_mixture_reach_the_shelf_where_its_components_merge(monkeypatch):
    y = np.append(np.linspace(-1.7, 1.7, 20), 4.4 + np.linspace(-1.7, 1.7, 20)) + 0.2 * np.sin(np.arange(40))

    def declare():
        low, gap, noise = ppl.Normal("low", 0, 10), ppl.HalfNormal("gap", 10), ppl.HalfNormal("noise", 10)
        ppl.Normal("y", low + gap * ppl.Bernoulli("high", 0.5, shape=40), noise, observed=y)

    low, gap, noise = np.meshgrid(midpoints(-1.5, 4, 50), midpoints(0, 7, 56), midpoints(0.5, 4, 40), sparse=True)
    logs = -(low**2 + gap**2 + noise**2) / 200 - 40 * np.log(noise)
    logs = logs + sum(np.logaddexp(-((v - low) ** 2) / 2 / noise**2, -((v - low - gap) ** 2) / 2 / noise**2) for v in y)
    exact = np.exp(logsumexp(logs[gap.ravel() < 1.5]) - logsumexp(logs))

    def score():
        model = declared(declare)
        shares = np.array([(ppl.infer(model, seed=seed, check=False)["gap"] < 1.5).mean() for seed in range(20)])
        return (shares.mean() - exact) / (shares.std(ddof=1) / np.sqrt(20))

    assert abs(score()) < 4.5
    monkeypatch.setattr(Target, "_shelves", lambda *_: [])
    monkeypatch.setattr(Target, "missed_mass", lambda *_: None)  # which would catch some of the misses
    assert score() < -4.5
