from functools import cache

import numpy as np
import pytest
from native_harness import MODES, compiled
from scipy import stats

from ppl.native import variates
from ppl.native.builder import WIDTH, Code
from ppl.native.kernel import Kernel

SIZE, LEVEL = 100_003, 1e-5  # about 150 comparisons, so a sound generator fails one with probability 0.002
inf, nan = np.inf, np.nan


@cache
def sampler(name, arity, mode):
    return compiled(getattr(variates, name), arity, mode)


def draws(name, parameters, mode, size=SIZE):
    return sampler(name, len(parameters), mode)(*parameters, size=size, key=1)


def fits(x, cdf):
    """Pearson's test, on cells cut from the first draws and counted on the rest."""
    cuts = np.unique(np.quantile(x[:5000], [0.001, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999], method="lower"))
    expected = np.diff(cdf(cuts), prepend=0, append=1) * x[5000:].size
    counts = np.bincount(np.searchsorted(cuts, x[5000:]), minlength=expected.size)
    possible = expected > 1e-6
    statistic = ((counts - expected)[possible] ** 2 / expected[possible]).sum()
    return not counts[~possible].any() and stats.chi2.sf(statistic, possible.sum() - 1) > LEVEL


CASES = [
    ("uniform", (), stats.uniform.cdf),
    ("normal", (), stats.norm.cdf),
    ("exponential", (), stats.expon.cdf),
    *[("log_gamma", (a,), stats.loggamma(a).cdf) for a in (0.05, 0.9, 1, 2.5, 100)],
    ("log_gamma", (1e-300,), lambda x: np.exp(x * 1e-300)),
    ("log_gamma", (1e18,), stats.norm(np.log(1e18), 1e-9).cdf),
    *[("poisson", (mu,), stats.poisson(mu).cdf) for mu in (0.02, 3, 29.9, 30, 77.7, 1e5)],
    ("poisson", (1e15,), stats.norm(1e15, 1e15**0.5).cdf),
    *[("binomial", a, stats.binom(*a).cdf) for a in [(1, 0.3), (59, 0.5), (60, 0.5), (500, 0.83), (10**6, 0.01)]],
    ("binomial", (2.0**53, 2.0**-50), stats.poisson(8).cdf),
    ("binomial", (2.0**53, 0.5), stats.norm(2.0**52, 2**25.5).cdf),
    *[
        ("hypergeometric", (g, b, t), stats.hypergeom(g + b, g, t).cdf)
        for g, b, t in [(1, 1, 1), (7, 12, 15), (300, 900, 400)]
    ],
    ("hypergeometric", (1e14, 3e14, 20), stats.binom(20, 0.25).cdf),
    *[("von_mises", (kappa,), stats.vonmises(kappa).cdf) for kappa in (1e-300, 0.5, 20)],
    *[("von_mises", (kappa,), stats.norm(0, kappa**-0.5).cdf) for kappa in (1e12, 1e300)],
]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("name", "parameters", "cdf"), CASES, ids=[f"{c[0]}{c[1]}" for c in CASES])
def test_variates_follow_their_distributions(name, parameters, cdf, mode):
    assert fits(draws(name, parameters, mode), cdf)


def test_slightly_wrong_samplers_fail_the_same_test():
    assert not fits(1.03 * draws("normal", (), "each"), stats.norm.cdf)
    assert not fits(draws("log_gamma", (2.55,), "each"), stats.loggamma(2.5).cdf)
    assert not fits(draws("binomial", (501, 0.83), "each"), stats.binom(500, 0.83).cdf)


def test_lanes_with_unlike_parameters_do_not_disturb_each_other():
    means = [0.5, 1e4, nan, 31, 12, -1, 200, 0]
    x = draws("poisson", (np.tile(means, 30_000),), "laned", size=240_000).reshape(-1, WIDTH)
    assert all(fits(x[:, k], stats.poisson(mu).cdf) for k, mu in enumerate(means) if mu > 0)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("name", "parameters", "expected"),
    [
        ("log_gamma", ([nan, -1, -0.5, inf, 0],), [nan, nan, nan, nan, -inf]),
        ("poisson", ([nan, -1, inf, 0, 1e30],), [nan, nan, inf, 0, 1e30]),
        ("binomial", ([nan, -1, inf, 5, 5, 5], [0.5, 0.5, 0.5, nan, -0.1, 1.1]), [nan] * 6),
        ("binomial", ([0, 1e15, 1e15], [0.5, 0, 1]), [0, 0, 1e15]),
        (
            "hypergeometric",
            ([nan, -1, inf, 2, 3, 0, 9, 0], [2] * 7 + [0], [1, 1, 1, 5, 5, 2, 0, 0]),
            [nan] * 4 + [3, 0, 0, 0],
        ),
        ("von_mises", ([nan, -1, inf],), [nan] * 3),
    ],
)
def test_invalid_parameters_give_nan_and_extreme_ones_their_limit(name, parameters, expected, mode):
    np.testing.assert_equal(draws(name, parameters, mode, size=len(expected)), expected)


def test_constant_parameters_still_give_each_lane_its_own_draw():
    assert np.unique(compiled(lambda code: variates.log_gamma(code, 2), 0, "each")(size=20)).size == 20


def test_streams_are_unrelated_and_depend_only_on_key_counter_and_lane():
    code = Code()
    out = code.external(0)
    with code.loop(code.start, code.stop) as counter:
        variates.seed(code, counter)
        for k in range(4):  # narrow and wide normals in turn, since they share their source
            out[counter * 36 + 9 * k] = variates.normal(code)
            with code.each(WIDTH) as lane:
                out[lane + (counter * 36 + 9 * k + 1)] = variates.normal(code)
    kernel, count = Kernel(code), 4000
    work, x = kernel.workspace(), np.zeros((3, count, 36))
    for part, key, start in [(0, 0, 0), (1, 1, 0), (2, 0, 7)]:
        kernel(work, x[part], start=start, stop=count, key=key)
    np.testing.assert_equal(x[2, 7:], x[0, 7:])
    assert np.unique(x[:2]).size == x[:2].size
    assert fits(x[:2].ravel(), stats.norm.cdf)
    columns = np.hstack([x[0, 1:], x[0, :-1], x[1, 1:]])
    assert np.abs(np.corrcoef(np.hstack([columns, columns**2]).T) - np.eye(216)).max() < 6 / count**0.5
