import numpy as np
import pytest
from weighting_targets import TARGETS

from ppl.errors import Declined
from ppl.numerics import tempering
from ppl.numerics.population import Population
from ppl.numerics.t_mixture import TMixture

RUNS, PARTICLES = 12, 1000


def wide(d, scale=8.0):
    return TMixture(np.ones(1), np.zeros((1, d)), scale * np.eye(d)[None], np.array([4.0]))


class Uniform:
    def draw(self, n, rng):
        return rng.uniform(-15, 15, (2, n))

    def log_density(self, points):
        return np.where(np.abs(points).max(axis=0) < 15, -np.log(900), -np.inf)


def is_right(target, reference):
    runs = [tempering.temper(target, reference, PARTICLES, np.random.default_rng(seed)) for seed in range(RUNS)]
    assert all(np.unique(points[0]).size > 0.98 * PARTICLES for points, _ in runs)
    standard = np.array([(points.T - target.mean) / target.sd for points, _ in runs])
    evidences = np.exp([log_evidence - target.log_evidence for _, log_evidence in runs])
    errors = np.column_stack([standard.mean(axis=1), (standard**2).mean(axis=1) - 1, evidences - 1])
    # Student's t with 11 degrees of freedom passes 5 once in 2,500 times.
    return (np.abs(errors.mean(axis=0)) < 5 * errors.std(axis=0, ddof=1) / RUNS**0.5).all() and evidences.std() < 0.2


@pytest.mark.parametrize("name", ["normal_1", "skewed_3", "banana", "far_wall", "two_modes", "three_modes"])
def test_moments_and_evidence_are_right(name):
    target = TARGETS[name]()
    assert is_right(target, wide(len(target.mean)))


def test_a_bounded_prior_serves_as_the_reference():
    assert is_right(TARGETS["three_modes"](), Uniform())


def test_a_dropped_hastings_term_is_caught(monkeypatch):
    def accept(self, other, _, rng, right=Population.accept):
        return right(self, other, other.score - self.score, rng)

    monkeypatch.setattr(Population, "accept", accept)
    with pytest.raises(Declined, match="fell behind"):
        is_right(TARGETS["banana"](), wide(2))
    monkeypatch.setattr(tempering, "_check_balance", lambda *_: None)
    assert not is_right(TARGETS["banana"](), wide(2))


def test_particles_that_lag_behind_a_funnel_are_declined():
    with pytest.raises(Declined, match="fell behind"):
        tempering.temper(TARGETS["regression_far"](), wide(4), PARTICLES, np.random.default_rng(0))


@pytest.mark.parametrize("formula", [lambda x: x[0] - np.inf, lambda x: x[0]], ids=["nowhere", "rising"])
def test_a_density_without_finite_mass_is_declined(formula):
    with pytest.raises(Declined):
        tempering.temper(formula, wide(1), 200, np.random.default_rng(0))


def test_copies_stay_adjacent_in_a_random_order():
    (shuffled,) = tempering._shuffled(np.tile(np.arange(100.0), 3)[None], np.random.default_rng(0))
    assert (shuffled.reshape(100, 3).std(axis=1) == 0).all() and (np.diff(shuffled) < 0).sum() > 30
