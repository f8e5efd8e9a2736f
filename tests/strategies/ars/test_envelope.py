import numpy as np
import pytest
from scipy import stats

from ppl.native.builder import Code
from ppl.native.kernel import Kernel
from ppl.native.special import exp, log
from ppl.native.variates import seed
from ppl.strategies.ars import envelope

INF = np.inf


def compiled(density, lower=-INF, upper=INF):
    """Gives draws, their statuses and the mean number of evaluations. If `follow`, each hint is the last draw."""
    code = Code()
    out, statuses, given = (code.external(k) for k in range(3))
    hint = code.local(given[0])

    def counted(x):
        given[3] += 1
        return density(x)

    with code.loop(code.stop) as i:
        seed(code, i)
        out[i], statuses[i] = envelope.ars_draw(
            code, counted, hint.value, code.value(lower), code.value(upper), given[1]
        )
        hint.value = code.where(given[2] > 0, out[i], hint.value)
    kernel = Kernel(code)

    def draw(x, width, count=20_000, follow=False):
        values, status, settings = np.zeros(count), np.zeros(count), np.array([x, width, follow, 0.0])
        kernel(kernel.workspace(), values, status, settings, stop=count, key=1)
        return values, status, settings[3] / count

    return draw


def normal(mean=0.0, sd=1.0, height=0.0):
    return lambda x: (height - 0.5 * ((x - mean) / sd) * ((x - mean) / sd), (mean - x) / sd**2)


def fits(draws, exact):
    return stats.kstest(draws, exact.cdf).pvalue > 1e-4


def cliff(x):
    return x.code.where(x < 1, 3 * x, -INF), x.code.where(x < 1, 3.0, np.nan)


TARGETS = {
    "normal": (normal(), -INF, INF, 0.0, stats.norm()),
    "offset": (normal(1e9, 1.0, 1e9), -INF, INF, 0.0, stats.norm(1e9)),
    "narrow": (normal(1.0, 1e-9), -INF, INF, 0.0, stats.norm(1, 1e-9)),
    "tail": (normal(), 30.0, INF, 31.0, stats.truncnorm(30, INF)),
    "vast bounds": (normal(), -1e300, 1e300, 0.0, stats.norm()),
    "gamma": (lambda x: (0.5 * log(x) - x, 0.5 / x - 1), 0.0, INF, 1e-8, stats.gamma(1.5)),
    "linear": (lambda x: (-2 * x, -2.0), 0.0, INF, 1e4, stats.expon(scale=0.5)),
    "flat": (lambda x: (0 * x, 0.0), 2.0, 5.0, 2.0, stats.uniform(2, 3)),
    "kink": (lambda x: (-abs(x), x.code.where(x > 0, -1.0, 1.0)), -INF, INF, 0.0, stats.laplace()),
    "overflowing": (lambda x: (2 * x - exp(x), 2 - exp(x)), -INF, INF, 600.0, stats.loggamma(2)),
    "undeclared edge": (cliff, -INF, INF, 0.0, stats.weibull_max(1, 1, 1 / 3)),
}


@pytest.mark.parametrize("name", TARGETS)
def test_draws_are_exact_however_poor_the_hints(name):
    density, lower, upper, hint, exact = TARGETS[name]
    draw = compiled(density, lower, upper)
    for width, count in [(1.0, 20_000), (1e-9, 3000), (1e9, 3000)]:
        draws, status, _ = draw(hint, width, count)
        assert not status.any()
        assert fits(draws, exact)


def test_too_lax_an_acceptance_fails_that_test(monkeypatch):
    right = envelope.exponential
    monkeypatch.setattr(envelope, "exponential", lambda code: 2 * right(code))
    assert not fits(compiled(normal())(0.0, 1.0)[0], stats.norm())


def test_good_hints_need_few_evaluations_and_leave_no_trace():
    draws, _, evaluations = compiled(normal())(0.0, 1.5, follow=True)
    assert evaluations < 3.6
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / np.sqrt(draws.size)


def test_a_convex_stretch_is_reported():
    _, status, _ = compiled(lambda x: (-log(1 + x * x), -2 * x / (1 + x * x)))(3.0, 1.0, 100)
    assert (status == envelope.NOT_CONCAVE).all()


@pytest.mark.parametrize("density", [lambda x: (x, 1.0), lambda x: (0 * x, 0.0), lambda x: (x * np.nan, x), cliff])
def test_an_improper_density_nan_or_an_impossible_hint_gives_up(density):
    draws, status, _ = compiled(density)(2.0, 1.0, 5)
    assert (status == envelope.GAVE_UP).all()
    assert (draws == 2).all()
