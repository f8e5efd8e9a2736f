"""Quantiles of many distributions at once, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from ppl.numerics.line.quantiles import quantile_by_bisection, quantile_by_grid, quantile_by_summing

LEVELS = np.array([0, 1e-200, 0.01, 0.5, 0.9, 1 - 1e-15, 1])


@pytest.mark.parametrize("law", [stats.norm(3, 1e-4), stats.expon(0, 1e30), stats.uniform(-5, 2)])
def test_bisection_finds_a_quantile_at_any_scale(law):
    found = quantile_by_bisection(LEVELS, *law.support(), False, law.logcdf, law.logsf)
    assert found == pytest.approx(law.ppf(LEVELS), rel=1e-12, abs=0)


def test_the_upper_tail_keeps_digits_that_the_cdf_rounds_away():
    def error(*log_above):
        found = quantile_by_bisection(LEVELS, -np.inf, np.inf, False, lambda x: np.log(stats.norm.cdf(x)), *log_above)
        return abs(found[-2] - stats.norm.ppf(LEVELS[-2]))

    assert error(stats.norm.logsf) < 1e-12 < 1e-4 < error()


def test_a_level_at_a_step_belongs_to_that_step():
    law, states = stats.poisson(3), np.arange(9.0)
    assert np.array_equal(quantile_by_bisection(law.cdf(states), 0, 1e9, True, law.logcdf, law.logsf), states)


def test_a_cdf_that_fails_only_at_extremes_is_still_inverted():
    def log_cdf(x):
        return np.where((np.abs(x) > 1e20) | ((np.abs(x) < 1e-20) & (x != 0)), np.nan, stats.norm.logcdf(x))

    levels = np.array([0.01, 0.4, 0.6, 0.99])
    assert quantile_by_bisection(levels, -np.inf, np.inf, False, log_cdf) == pytest.approx(stats.norm.ppf(levels))


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, 1), (-9, -3), (2, 9), (-9, 0)])
def test_an_undefined_cdf_has_no_quantile(bounds, discrete):
    assert np.isnan(quantile_by_bisection(np.array([0.3]), *bounds, discrete, lambda x: x * np.nan))


def test_sums_and_grids_serve_a_different_distribution_in_each_row():
    levels, shape = np.array([[0.1], [0.5], [0.95]]), np.array([[1.5], [20], [300]])
    lower, upper = np.zeros((3, 1)), np.full((3, 1), np.inf)
    counts, reals = stats.poisson(shape), stats.gamma(shape)
    with np.errstate(all="ignore"):
        assert np.array_equal(quantile_by_summing(levels, lower, upper, counts.logpmf), counts.ppf(levels))
        assert reals.cdf(quantile_by_grid(levels, lower, upper, reals.logpdf)) == pytest.approx(levels, abs=1e-3)
