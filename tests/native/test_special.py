from functools import cache, partial

import mpmath as mp
import numpy as np
import pytest
import scipy.special as sc
from native_harness import compiled

from ppl.algebra import functions as fn
from ppl.native import special, trigonometry

rng = np.random.default_rng(0)
POINTS = 60
EDGES = np.array([0, 5e-324, 1e-310, 1e-300, 1e-17, 0.3, 0.5, 1, 1.5, 2, 3, 40, 709.7, 710, 745, 746, 1e300, np.inf])
EDGES = np.concatenate([EDGES, -EDGES, [np.nan]])


def between(low, high):
    return rng.uniform(low, high, POINTS)


def decades(low, high):
    return 10 ** between(low, high)


def quantile(p):
    start = sc.ndtri(float(p))
    return start - (mp.ncdf(start) - p) / mp.npdf(start)


LINE = [between(-1, 1), between(-40, 40), between(-745, 709), decades(-320, 0), -decades(-20, 0)]
POSITIVE = [between(0, 3), between(0.9, 1.1), between(3, 20), decades(-320, 300)]
UNIT = [between(0, 1), decades(-300, 0), decades(-15, 0), 1 - decades(-15, 0)]
ANGLES = [between(-7, 7), between(-1e5, 1e5), decades(-20, 20), np.rint(between(-6e4, 6e4)) * np.pi / 2]
CASES = {  # name: bound in ulp, exact value, NumPy form, arguments
    "exp": (2, mp.exp, np.exp, LINE),
    "expm1": (3, mp.expm1, np.expm1, LINE),
    "log": (2, mp.log, np.log, POSITIVE),
    "log1p": (2, mp.log1p, np.log1p, [*POSITIVE, between(-1, 0), -decades(-20, 0)]),
    "softplus": (4, lambda x: mp.log1p(mp.exp(x)), fn.Softplus.numpy, LINE),
    "sigmoid": (4, lambda x: 1 / (1 + mp.exp(-x)), fn.Sigmoid.numpy, LINE),
    "log1mexp": (4, lambda x: mp.log(-mp.expm1(x)), fn.Log1mExp.numpy, [between(-40, 0), -decades(-300, 1)]),
    "tanh": (4, mp.tanh, np.tanh, LINE),
    "sin": (4, mp.sin, np.sin, ANGLES),
    "cos": (4, mp.cos, np.cos, ANGLES),
    "tan": (6, mp.tan, np.tan, ANGLES),
    "atan": (4, mp.atan, np.arctan, [*LINE, *POSITIVE]),
    "lgamma": (8, mp.loggamma, fn.LogGamma.numpy, POSITIVE),
    "digamma": (8, mp.digamma, sc.psi, [*POSITIVE[:3], decades(-300, 300)]),
    "ndtri": (8, quantile, sc.ndtri, UNIT),
    "erfinv": (8, mp.erfinv, sc.erfinv, [*UNIT, between(-1, 0)]),
    "erfcinv": (8, lambda y: -quantile(y / 2) / mp.sqrt(2), sc.erfcinv, [*UNIT, between(1, 2)]),
}
SLACK = {"digamma": 8 * np.spacing(1.0)}  # near its root, its bound is absolute


@cache
def native(name, mode, arity=1):
    return compiled(lambda code, *args: (vars(special) | vars(trigonometry))[name](*args), arity, mode)


def ulps(got, exact, x, floor=0.0):
    with mp.workdps(40):
        truth = [exact(mp.mpf(v)) for v in x]
        return max(float(abs(g - t) / np.spacing(max(abs(float(t)), floor))) for g, t in zip(got, truth, strict=True))


@pytest.mark.parametrize("name", CASES)
def test_errors_are_within_the_stated_bounds(name):
    bound, exact, _, arguments = CASES[name]
    x = np.concatenate(arguments)
    got = native(name, "each")(x)
    assert np.isfinite(got).all()
    assert ulps(got, exact, x, floor=float(name == "digamma")) <= bound
    np.testing.assert_allclose(native(name, "narrow")(x), got, rtol=2e-15, atol=SLACK.get(name, 1e-323))


@pytest.mark.parametrize("mode", ["narrow", "each"])
@pytest.mark.parametrize("name", [*CASES, "ndtr", "log_ndtr"])
def test_edge_cases_agree_with_numpy(name, mode):
    x = EDGES[np.abs(EDGES) != 5e-324] if name == "erfcinv" else EDGES  # where SciPy underflows
    with np.errstate(all="ignore"):
        expected = (CASES[name][2] if name in CASES else getattr(sc, name))(x)
    np.testing.assert_allclose(native(name, mode)(x), expected, rtol=1e-14, atol=SLACK.get(name, 1e-323))


@pytest.mark.parametrize(
    ("name", "reference"), [("power", np.power), ("logaddexp", np.logaddexp), ("log_rising", fn.LogRising.numpy)]
)
def test_edge_cases_of_two_arguments_agree_with_numpy(name, reference):
    a, b = (grid.ravel() for grid in np.meshgrid(EDGES, EDGES))
    with np.errstate(all="ignore"):
        expected = reference(a, b)
    slack = 2e-12 if name == "log_rising" else 1e-323
    np.testing.assert_allclose(native(name, "each", 2)(a, b), expected, rtol=1e-12, atol=slack)


def test_whole_powers_of_whole_numbers_are_exact():
    n = np.arange(16.0)
    assert native("power", "each", 2)(10.0, n).tolist() == [10**k for k in range(16)]


def test_the_normal_log_cdf_is_accurate_in_both_tails():
    x = np.concatenate([between(-50, 30), -decades(0, 100)])
    np.testing.assert_allclose(native("log_ndtr", "each")(x), sc.log_ndtr(x), rtol=1e-12)


def test_rising_factorials_and_their_slopes_do_not_cancel():
    a, n = decades(4, 18), between(0.5, 100)
    with mp.workdps(50):
        for name, f in [("log_rising", mp.loggamma), ("log_rising_slope", mp.digamma)]:
            exact = [float(f(mp.mpf(x) + y) - f(x)) for x, y in zip(a, n)]
            np.testing.assert_allclose(native(name, "each", 2)(a, n), exact, rtol=1e-14)


@pytest.mark.parametrize("branch", [0, -1])
def test_lambert_w_is_accurate_up_to_its_branch_point(branch):
    run, exact = compiled(lambda code, x: special.lambert_w(x, branch), 1, "each"), partial(mp.lambertw, k=branch)
    near = np.concatenate([decades(-16, -1) - 1 / np.e, between(-0.367, -0.3)])
    far = np.concatenate([between(-0.3, 0), -decades(-320, -1), *(POSITIVE if branch == 0 else [])])
    assert np.isfinite(run(np.concatenate([near, far]))).all()
    assert ulps(run(near), exact, near) <= 50
    assert ulps(run(far), exact, far) <= 4
    ends = [0, np.inf] if branch == 0 else [-np.inf, np.nan]
    np.testing.assert_equal(run([-1 / np.e, -0.37, -np.inf, np.nan, 0, np.inf]), [-1, np.nan, np.nan, np.nan, *ends])
