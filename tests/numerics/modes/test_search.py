import numpy as np
import pytest
from weighting_targets import TARGETS, Target, blend, normal

from ppl.errors import Declined, Unbounded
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
