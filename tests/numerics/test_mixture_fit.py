from dataclasses import replace

import numpy as np
import pytest
from weighting_targets import TARGETS, blend, normal, sampler

from ppl.errors import Declined
from ppl.numerics.mixture_fit import fit_proposal
from ppl.numerics.modes.search import Mode, find_modes
from ppl.numerics.weights import assess


def fit(target, seed=0, alter=lambda modes: modes):
    rng = np.random.default_rng(seed)
    sample = sampler(target, rng)
    return fit_proposal(alter(find_modes(target, target.starts(rng))), sample, rng), sample


def scores(target, points, log_weights):
    """The errors of the log evidence and the means, in standard errors."""
    found = assess(log_weights)
    gaps = points - target.mean[:, None]
    means = (gaps * found.weights).sum(axis=1) / np.linalg.norm(gaps * found.weights, axis=1)
    return np.append((found.log_evidence - target.log_evidence) / found.log_evidence_error, means)


@pytest.mark.parametrize("name", TARGETS)
def test_weighted_draws_are_right_and_efficient(name):
    mixture, sample = fit(target := TARGETS[name]())
    points, log_weights = sample(mixture, 20_000)
    found = assess(log_weights)
    assert np.abs(scores(target, points, log_weights)).max() < 4 and found.problem is None
    assert found.ess > 0.65 * 20_000 and mixture.efficiency == pytest.approx(found.ess / 20_000, abs=0.15)


def test_wrong_weights_are_caught():
    mixture, sample = fit(target := TARGETS["skewed_2"]())
    points, _ = sample(mixture, 20_000)
    misreported = replace(mixture, factors=1.1 * mixture.factors).log_density(points)
    assert np.abs(scores(target, points, target(points) - misreported)).max() > 4


def test_a_lost_mode_is_caught():
    mixture, sample = fit(target := TARGETS["two_modes"](), alter=lambda modes: modes[:1])
    assert np.abs(scores(target, *sample(mixture, 20_000))).max() > 4


@pytest.mark.parametrize("name", ["skewed_3", "hierarchy", "two_modes"])
def test_errors_are_honest_across_seeds(name):
    target, found = TARGETS[name](), []
    for seed in range(60):
        mixture, sample = fit(target, seed)
        found.append(scores(target, *sample(mixture, 4000)))
    assert np.abs(np.mean(found, axis=0)).max() < 4 / 60**0.5
    assert np.abs(np.std(found, axis=0) - 1).max() < 4 / 120**0.5


def test_a_dozen_modes_all_keep_their_mass():
    centres = [[8 * np.cos(k), 8 * np.sin(k)] for k in np.arange(12) * np.pi / 6]
    mixture, sample = fit(target := blend([1 / 12] * 12, [normal(centre, [0.3, 0.3]) for centre in centres]))
    assert np.abs(scores(target, *sample(mixture, 20_000))).max() < 4 and mixture.efficiency > 0.2


@pytest.mark.parametrize("shift, scale", [(0, 0.05), (0, 30), (6, 1)])
def test_a_poor_first_guess_is_mended(shift, scale):
    mode = Mode(np.full(3, float(shift)), 0.0, scale**2 * np.eye(3), 0.0)
    assert fit(normal([0, 0, 0], [1, 1, 1], 0.5), alter=lambda _: [mode])[0].efficiency > 0.7


def test_a_target_that_is_never_hit_is_declined():
    rng = np.random.default_rng(0)
    with pytest.raises(Declined, match="zero at every point"):
        fit_proposal([Mode(np.zeros(1), 0.0, np.eye(1), 0.0)], sampler(lambda x: x[0] - np.inf, rng), rng)


def test_a_seed_fixes_the_fit():
    first, second = (fit(TARGETS["banana"]())[0] for _ in range(2))
    assert np.array_equal(first.factors, second.factors)
