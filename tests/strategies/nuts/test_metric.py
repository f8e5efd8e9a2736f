import numpy as np
import pytest

from ppl.native.builder import Code
from ppl.strategies.nuts.metric import Metric


def fitted(positions, gradients):
    """The matrix that takes whitened coordinates to the target's, and its rank."""
    code, size = Code(), positions.shape[1]
    metric = Metric(code, size)
    work = np.zeros(code.work_size)
    metric.reset(work)
    metric.fit(work, positions, gradients, reach=30.0)
    metric = metric.view(work)
    directions = metric.directions[: metric.rank]
    stretch = np.eye(size) + directions.T * metric.excess[: metric.rank] @ directions
    return metric.scale[:size, None] * stretch, metric.rank


def condition(covariance, count):
    """The ratio of the widest to the narrowest deviation that a fit to `count` draws leaves, and the rank."""
    root, noise = np.linalg.cholesky(covariance), np.random.default_rng(0).normal(size=(count, len(covariance)))
    colouring, rank = fitted(noise @ root.T, -noise @ np.linalg.inv(root))
    return np.linalg.cond(np.linalg.solve(colouring, root)), rank


@pytest.mark.parametrize(("size", "count"), [(2, 3), (10, 100), (500, 100)])
def test_independent_normals_get_their_exact_scales_and_no_directions(size, count):
    assert condition(np.diag(np.geomspace(1e-12, 1e18, size)), count) == (pytest.approx(1), 0)


def test_few_dimensions_get_a_dense_fit():
    axes = np.linalg.qr(np.random.default_rng(1).normal(size=(8, 8)))[0]
    assert condition(axes * np.geomspace(1e-8, 1, 8) @ axes.T, 30)[0] < 1.5


@pytest.mark.parametrize("power", [1, -1])
def test_one_wide_or_narrow_direction_is_found_with_fewer_draws_than_dimensions(power):
    left, rank = condition(np.linalg.matrix_power(np.eye(300) + 100, power), 150)
    assert left < 4
    assert rank <= 3


@pytest.mark.parametrize("size", [5, 60, 500])
def test_noise_buys_no_directions(size):
    gammas = np.random.default_rng(0).gamma(2, size=(150, size))
    assert fitted(np.log(gammas), 2 - gammas)[1] == 0


@pytest.mark.parametrize("gradient", [0.0, np.nan, 1e300])
def test_useless_gradients_leave_a_usable_metric(gradient):
    noise = np.random.default_rng(0).normal(size=(50, 3))
    assert np.linalg.cond(fitted(noise, gradient * noise)[0]) < 2
