import math

import numpy as np
import pytest
from weighting_targets import TARGETS, Target, blend, normal

from ppl.errors import Declined, Unbounded
from ppl.numerics.modes.newton import Differentiable
from ppl.numerics.modes.search import find_modes


def modes_of(target, seed=0, **options):
    return find_modes(target, target.starts(np.random.default_rng(seed)), **options)


def in_two_dimensions(formula):
    return Target(formula, np.zeros(2), np.ones(2))


@pytest.mark.parametrize("climbers", [1, 8])
@pytest.mark.parametrize("name", ["normal_1", "normal_5", "normal_12", "badly_scaled"])
def test_a_normal_is_recovered_whatever_its_scales(name, climbers):
    target = TARGETS[name]()
    (mode,) = modes_of(target, climbers=climbers)
    assert np.abs((mode.point - target.mean) / target.sd).max() < 0.01
    np.testing.assert_allclose(np.sqrt(mode.covariance.diagonal()), target.sd, rtol=0.02)
    assert abs(mode.log_mass) < 0.05 and not mode.tails


@pytest.mark.parametrize("name", ["normal_5", "skewed_3"])
def test_an_easy_target_costs_little(name):
    modes_of(target := TARGETS[name]())
    assert len(target.sizes) < 20 and sum(target.sizes) < 2000


@pytest.mark.parametrize("seed", range(5))
def test_separated_modes_come_in_order_of_mass(seed):
    masses = [np.exp(mode.log_mass) for mode in modes_of(TARGETS["three_modes"](), seed)]
    np.testing.assert_allclose(masses, [0.6, 0.39, 0.01], rtol=0.01)


def test_a_negligible_mode_is_dropped_and_a_low_wide_one_is_kept():
    assert len(modes_of(blend([1, 1e-12], [normal([-5], [0.5]), normal([5], [0.5])]))) == 1
    low_and_wide = blend([0.5, 0.5], [normal([0, 0], [1e-5, 1e-5]), normal([5, 5], [1, 1])])
    assert len(find_modes(low_and_wide, np.array([[1e-5, 3], [0, 3]]))) == 2


def test_relabelled_copies_count_once():
    target = blend([0.5, 0.5], [normal([-3, 3], [1, 0.5]), normal([3, -3], [0.5, 1])])
    assert len(modes_of(target)) == 2
    (mode,) = modes_of(target, canonical=lambda x: np.sort(x, axis=0))
    np.testing.assert_allclose(mode.point, [-3, 3], atol=0.01)


def test_a_climber_leaves_a_saddle():
    target = in_two_dimensions(lambda x: -5 * (x[0] ** 2 - 1) ** 2 - x[1] ** 2)
    assert abs(find_modes(target, np.zeros((2, 1)))[0].point[0]) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["wall", "far_wall", "box", "kink_and_flat_top", "regression_far"])
def test_an_awkward_shape_is_one_mode_with_a_usable_covariance(name, seed):
    (mode,) = modes_of(target := TARGETS[name](), seed)
    assert np.abs((mode.point - target.mean) / target.sd).max() < 1.5
    assert np.abs(np.log(np.sqrt(mode.covariance.diagonal()) / target.sd)).max() < np.log(3)


def test_absurd_starts_do_no_harm():
    starts = np.array([[1e300, np.inf, np.nan, -1e30, 700, 1], [0, 0, 0, 1e100, 700, 1]])
    (mode,) = find_modes(TARGETS["skewed_2"](), starts)
    np.testing.assert_allclose(mode.point, [0, np.log(4)], atol=0.05)


@pytest.mark.parametrize(
    "formula, reason",
    [
        (lambda x: np.full(x.shape[1], -np.inf), "zero at all"),
        (lambda x: x[0] - x[1] ** 2, "improper"),
        (lambda x: -(x[1] ** 2), "improper"),
        (lambda x: 0 * x[0], "improper"),
        (lambda x: -((x[0] + x[1]) ** 2), "improper"),
        (lambda x: -np.logaddexp(0, -x[0]) - x[1] ** 2, "improper"),
        (lambda x: np.where(x[0] > 0, -(x[1] ** 2), -np.inf), "improper"),
    ],
    ids=["nowhere", "rising", "flat axis", "flat", "flat ridge", "asymptote", "flat beyond a wall"],
)
def test_a_density_without_finite_mass_is_declined(formula, reason):
    with pytest.raises(Declined, match=reason):
        modes_of(in_two_dimensions(formula))


@pytest.mark.parametrize("log_density", [lambda x: x[0] - x[1] ** 2, lambda x: -(x[1] ** 2)], ids=["rising", "level"])
def test_a_density_that_does_not_decay_is_refused_by_type(log_density):
    with pytest.raises(Unbounded):
        find_modes(log_density, np.random.default_rng(0).normal(size=(2, 32)))


def test_gradients_find_a_mode_in_many_dimensions_from_far_fewer_points():
    d, rng = 40, np.random.default_rng(0)
    mixing = rng.normal(size=(d, d)) * 10.0 ** rng.integers(-3, 3, d)
    mixing /= np.abs(mixing).max()
    counts, points = rng.integers(5, 50, (d, 1)), []

    def values(x):
        points.append(x.shape[1])
        return (counts * (mixing @ x) - np.exp(mixing @ x)).sum(axis=0)

    def gradients(x):
        points.append(x.shape[1])
        return mixing.T @ (counts - np.exp(mixing @ x))

    (mode,) = find_modes(Differentiable(values, gradients), np.zeros((d, 1)), climbers=1, deepest=8)
    assert np.abs((mixing @ mode.point - np.log(counts[:, 0])) * np.sqrt(counts[:, 0])).max() < 0.1
    np.testing.assert_allclose((mixing @ mode.covariance @ mixing.T).diagonal(), 1 / counts[:, 0], rtol=0.15)
    assert sum(points) < d * (d + 1)  # which one step by differences would take


def test_a_shallow_look_along_the_axes_still_finds_a_long_tail_and_a_level_one():
    heavy = in_two_dimensions(lambda x: -np.log1p(x[0] ** 2) - x[1] ** 2 / 2)
    (full,), (shallow,) = modes_of(heavy), modes_of(heavy, deepest=230)
    assert full.tails and [tail.log_mass for tail in shallow.tails] == [tail.log_mass for tail in full.tails]
    with pytest.raises(Unbounded):
        modes_of(in_two_dimensions(lambda x: np.logaddexp(-(x[0] ** 2), -20) - x[1] ** 2), deepest=230)


def test_a_neighbouring_mode_that_no_start_is_near_is_reached_from_the_tail_that_it_makes():
    target, start = blend([0.8, 0.2], [normal([0, 0], [1, 1]), normal([6, 0], [1, 1])]), np.full((2, 1), -1.0)
    assert len(find_modes(target, start)) == 1
    masses = [np.exp(mode.log_mass) for mode in find_modes(target, start, climbs_tails=True)]
    np.testing.assert_allclose(masses, [0.8, 0.2], rtol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_flat_topped_modes_are_measured_across_their_whole_width(seed):
    def two_boxes(x):
        shift = np.array([[10], [0], [0], [0]])
        return np.logaddexp(-((x - shift) ** 8).sum(axis=0), -((x + shift) ** 8).sum(axis=0) - 1)

    modes = find_modes(two_boxes, np.random.default_rng(seed).uniform(-15, 15, (4, 128)))
    log_mass = 4 * math.log(2 * math.gamma(9 / 8))
    np.testing.assert_allclose([mode.log_mass for mode in modes], [log_mass, log_mass - 1], atol=1)
