import math

import numpy as np
import pytest
from numpy import abs, exp, inf, log, logaddexp, pi, where
from scipy import special, stats

from ppl.errors import Declined, Unbounded
from ppl.numerics.line.tabulation import NoMass, tabulate, tabulate_discrete

TAILS = np.geomspace(1e-13, 0.1, 300)
LEVELS = np.sort(np.concatenate([TAILS, np.linspace(0, 1, 20_001), 1 - TAILS]))


def known(distribution, hints=()):
    return distribution.logpdf, *distribution.support(), distribution.cdf, hints


def mixture(a, b, weight=0.3, hints=()):
    return (
        lambda x: logaddexp(log(weight) + a.logpdf(x), log(1 - weight) + b.logpdf(x)),
        min(a.support()[0], b.support()[0]),
        max(a.support()[1], b.support()[1]),
        lambda x: weight * a.cdf(x) + (1 - weight) * b.cdf(x),
        hints,
    )


def underflowing(case):
    return lambda x: log(exp(case[0](x))), *case[1:]


# name: (normalised log density, lower, upper, CDF, hints)
CASES = {
    "normal": known(stats.norm()),
    "posterior": known(stats.norm(3.217, 0.013)),
    "gamma": known(stats.gamma(3.3)),
    "beta": known(stats.beta(31, 72)),
    "uniform": known(stats.uniform(-2, 5)),
    "exponential": known(stats.expon(7, 0.01)),
    "semicircle": known(stats.semicircular()),
    "wide lognormal": known(stats.lognorm(10)),
    "tiny scale": known(stats.norm(3e-30, 1e-31)),
    "huge scale": known(stats.norm(3e40, 1e39)),
    "modes 20 apart": underflowing(mixture(stats.norm(), stats.norm(20))),
    "modes 1e3 apart": mixture(stats.norm(), stats.norm(1234.5)),
    "modes 1e6 apart": mixture(stats.norm(), stats.norm(-1.2345e6)),
    "hinted mode": underflowing(mixture(stats.norm(), stats.norm(123456.7), hints=[-123456.7])),
    "hinted spike": mixture(stats.norm(), stats.norm(1.2345, 1e-6), hints=[1.2345]),
    "faint hinted spike": mixture(stats.norm(1.2345, 1e-5), stats.norm(), 1e-7, hints=[1.2345]),
    "spike at 1e3": known(stats.norm(1003.3, 1e-3)),
    "spike at 1e9": known(stats.norm(1.0123e9, 0.2)),
    "pole at zero": known(stats.powerlaw(0.1)),
    "strong pole": known(stats.gamma(0.02)),
    "poles at both ends": known(stats.beta(0.1, 0.1)),
    "arcsine": known(stats.arcsine(2, 4)),
    "pole inside": known(stats.dgamma(0.2, 1 / 3)),
    "pole inside at zero": known(stats.dgamma(0.2)),
    "one-sided pole": mixture(stats.gamma(0.3, 1.2345), stats.norm()),
    "faint pole": mixture(stats.dgamma(0.1, 0.7123), stats.norm(), 1e-4),
    "kink": known(stats.laplace(0.777)),
    "jump": (stats.expon(0.777).logpdf, -inf, inf, stats.expon(0.777).cdf, ()),
    "gap": mixture(stats.uniform(0.123, 1), stats.uniform(5.55, 0.3)),
    "cauchy": known(stats.cauchy()),
    "heavy tail": (lambda x: log(0.1) - 1.1 * log(x), 1, inf, stats.pareto(0.1).cdf, ()),
    "ripple": (
        lambda x: np.log1p(1e-4 * np.sin(200 * pi * x)), 0, 1,
        lambda x: x + 1e-4 * (1 - np.cos(200 * pi * x)) / (200 * pi), (),
    ),
}  # fmt: skip


def error_in_u(table, cdf):
    """How far u lies outside what the doubles next to its quantile allow."""
    x = table.quantile(LEVELS)
    step = 2 * np.spacing(abs(x)) + 1e-300
    return np.maximum(cdf(x - step) - LEVELS, LEVELS - cdf(x + step)).max()


@pytest.mark.parametrize("name", CASES)
def test_the_quantile_and_the_mass_are_right_to_1e_10(name):
    log_density, lower, upper, cdf, hints = CASES[name]
    table = tabulate(lambda x: log_density(x) + 3, lower, upper, hints)
    x = table.quantile(LEVELS)
    assert error_in_u(table, cdf) < 1e-10
    assert table.log_mass == pytest.approx(3, abs=1e-10)
    assert table.error < 1e-9
    assert abs(table.cdf(x) - cdf(x))[abs(x) > 1e-300].max() < 1e-10
    assert lower < x.min() and x.max() < upper and (np.diff(x) >= -2 * np.spacing(abs(x[1:]))).all()


def test_a_slightly_wrong_density_fails_the_same_test():
    assert error_in_u(tabulate(stats.norm(1e-9).logpdf, -inf, inf), stats.norm.cdf) > 1e-10


def test_a_smooth_density_takes_few_calls_and_points():
    sizes = []
    tabulate(lambda x: sizes.append(x.size) or -(((x - 3.2) / 0.1) ** 2) / 2, -inf, inf)
    assert len(sizes) <= 5 and sum(sizes) < 2500


@pytest.mark.parametrize("noisy", [lambda y: y + 1e9, lambda y: y - 1e9, lambda y: (y + 1e10) - 1e10])
def test_refinement_stops_at_the_noise_and_reports_it(noisy):
    sizes = []
    table = tabulate(lambda x: sizes.append(x.size) or noisy(-((x - 3) ** 2) / 2), -inf, inf)
    assert error_in_u(table, stats.norm(3).cdf) < table.error < 1e-5
    assert sum(sizes) < 10_000


def test_a_pole_blurred_by_rounding_is_tabulated_as_far_as_doubles_allow():
    log_density, lower, upper, cdf, _ = mixture(stats.laplace(2, 2), stats.beta(3.8, 0.3231, 0.0022, 0.0041))
    table = tabulate(log_density, lower, upper, [0.006])
    assert error_in_u(table, cdf) < table.error + table.grain < 1e-4


@pytest.mark.parametrize(
    ("log_density", "lower", "upper", "where_"),
    [
        (lambda x: 0 * x, 0, inf, "upper"),
        (lambda x: -log(x), 1, inf, "upper"),
        (lambda x: -log(x) - x, 0, inf, "lower"),
        (lambda x: -log(1 - x), 0, 1, "upper"),
        (lambda x: -x, -inf, inf, "lower"),
        (lambda x: log(exp(x)), 0, inf, "upper"),
        (lambda x: log(1 / np.sqrt(1 + x**2)), 0, inf, "upper"),
        (lambda x: logaddexp(-(x**2), -500), 0, inf, "upper"),
        (lambda x: -1.5 * log(abs(x - 0.3123)), 0, 1, "0.3123"),
    ],
)
def test_an_improper_density_is_refused_with_the_place(log_density, lower, upper, where_):
    with pytest.raises(Unbounded, match=where_):
        tabulate(log_density, lower, upper)


@pytest.mark.parametrize(
    ("log_density", "lower", "upper", "reason"),
    [
        (lambda x: -1.001 * log(x), 1, inf, "doubles"),
        (lambda x: -0.9999 * log(x), 0, 1, "doubles"),
        (lambda x: -(((x - 1e9) / 1e-8) ** 2), -inf, inf, "doubles|rounding"),
        (lambda x: log(exp(800 - x**2)), -inf, inf, "overflows"),
        (lambda x: np.sin(1e7 * x), 0, 1, "evaluations|peaks"),
    ],
)
def test_what_cannot_be_tabulated_is_declined(log_density, lower, upper, reason):
    with pytest.raises(Declined, match=reason):
        tabulate(log_density, lower, upper)


@pytest.mark.parametrize("tabulator", [tabulate, tabulate_discrete])
@pytest.mark.parametrize("bounds", [(-inf, inf), (0, 5), (2, 1)])
def test_a_density_of_zero_has_no_mass(tabulator, bounds):
    with pytest.raises(NoMass):
        tabulator(lambda x: x * np.nan, *bounds)


def test_overflow_far_beyond_the_mass_does_no_harm():
    table = tabulate(lambda x: log(x**40) - x, 0, inf)
    assert table.log_mass == pytest.approx(math.lgamma(41), abs=1e-10)


@pytest.mark.parametrize(
    ("log_mass", "lower", "upper"),
    [
        (stats.binom(10, 0.3).logpmf, 0, 10),
        (stats.poisson(4).logpmf, 0, inf),
        (stats.geom(1e-4).logpmf, 1, inf),
        (stats.dlaplace(0.5, -777_777).logpmf, -inf, inf),
        (lambda k: -4 * log(k) - log(special.zeta(4)), 1, inf),
        (lambda k: stats.norm(3.0123e9, 5e4).logpdf(k), 0, inf),
        (lambda k: logaddexp(stats.poisson(3).logpmf(k), stats.norm(3.1e9, 9e3).logpdf(k)) - log(2), 0, inf),
        (lambda k: where(k % 2 == 1, log(2) + stats.norm(1.234e6, 50).logpdf(k), -inf), 0, inf),
        (lambda k: where(k == 0, 0.0, -inf), 0, inf),
    ],
)
def test_a_discrete_table_holds_all_the_mass(log_mass, lower, upper):
    values, log_probabilities, total = tabulate_discrete(lambda k: log_mass(k) + 3, lower, upper)
    assert total == pytest.approx(3, abs=2e-12)
    assert np.allclose(log_probabilities, log_mass(values)) and (np.diff(values) >= 1).all()


def test_a_discrete_mass_that_is_too_wide_or_improper_is_declined():
    with pytest.raises(Declined, match="4,000,000 states"):
        tabulate_discrete(lambda k: -2 * log(k), 1, inf)
    with pytest.raises(Unbounded, match="upper"):
        tabulate_discrete(lambda k: -log(k), 1, inf)


def test_rounding_far_down_a_tail_is_not_taken_for_a_pole():
    def log_density(x):
        return np.where(x < 40, -(x**2) / 2, -1e12 - 1.5 * np.log(np.abs(x - 50)))

    assert tabulate(log_density, -np.inf, 60).log_mass == pytest.approx(np.log(2 * np.pi) / 2)
