import subprocess
import sys
import tracemalloc
import warnings

import arviz
import numpy as np
import pytest

from ppl.errors import Error
from ppl.results import diagnose, failures

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def autoregression(rho, chains=4, draws=1000):
    x = noise(chains, draws, 5)
    for t in range(1, draws):
        x[:, t] += rho * x[:, t - 1]
    return x


def by_arviz(x):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = [
            (arviz.rhat(s), arviz.ess(s), arviz.ess(s, method="tail", prob=(0.05, 0.95)), arviz.mcse(s, method="mean"))
            for s in np.moveaxis(x.astype(float), 2, 0)
        ]
    return np.array([[np.asarray(figure).item() for figure in row] for row in rows]).T


CASES = {
    "independent": noise(4, 1000, 5),
    "correlated": autoregression(0.7),
    "sticky": autoregression(0.995),
    "antithetic": autoregression(-0.9),
    "odd length": autoregression(0.5, 3, 333),
    "shifted chain": noise(4, 200, 5) + np.arange(4)[:, None, None],
    "wider chain": noise(4, 200, 5) * np.arange(1, 5)[:, None, None],
    "heavy tails": noise(4, 500, 5) ** -9,
    "counts": np.round(autoregression(0.8)).astype(int),
    "booleans": autoregression(0.8) > 1,
    "repeated draws": np.repeat(noise(4, 100, 5), 7, axis=1),
    "large offset": 1e9 + 0.2 * autoregression(0.5),
    "closer than single precision": np.sign(noise(4, 300, 5)[::-1]) + 1e-10 * noise(4, 300, 5),
    "constant": np.full((4, 100, 2), 2.5),
    **{f"{n} draws": noise(2, n, 20) for n in (4, 5, 8, 10, 12, 14, 19, 20, 70)},
}


@pytest.mark.parametrize("case", CASES)
def test_the_figures_are_arvizs(case):
    np.testing.assert_allclose(diagnose(CASES[case]), by_arviz(CASES[case]), rtol=1e-6)


def test_one_chain_has_arvizs_ess_and_an_rhat_from_its_halves():
    x = autoregression(0.3, chains=1)
    np.testing.assert_allclose(diagnose(x)[1:], by_arviz(x)[1:], rtol=1e-6)
    assert (diagnose(x + np.linspace(0, 3, 1000)[:, None]).rhat > 1.1).all()


def test_infinite_draws_still_have_ranks_and_a_nan_spoils_only_its_own_scalar():
    x = noise(4, 200, 3)
    x[0, 0, 0], x[1, 5, 0], x[2, 9, 1] = np.inf, -np.inf, np.nan
    found = np.array(diagnose(x))
    np.testing.assert_allclose(found[:3, 0], by_arviz(x)[:3, 0])
    assert np.isnan(found[3, 0]) and np.isnan(found[:, 1]).all() and np.isfinite(found[:, 2]).all()
    assert "NaN, in x[1]:" in failures({"x": x}, 100)[0]


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_the_figures_do_not_depend_on_the_unit(scale):
    x = autoregression(0.5, draws=200)
    np.testing.assert_allclose(diagnose(x * scale)[1:], np.array(diagnose(x)[1:]) * [[1], [1], [scale]])


@pytest.mark.parametrize("draws", range(4))
def test_under_four_draws_give_nan_and_fail(draws):
    assert np.isnan(diagnose(noise(4, draws, 2))).all()
    assert f"from {draws} draw" in failures({"x": noise(4, draws)}, 0)[0]


def test_the_figures_take_the_shape_of_a_draw_whatever_the_layout():
    x = noise(6, 7, 4, 500).transpose(2, 3, 0, 1)
    assert np.array_equal(diagnose(x), diagnose(x.copy()))
    assert diagnose(x).ess_bulk[5, 2] == pytest.approx(diagnose(x[:, :, 5, 2]).ess_bulk)
    assert diagnose(noise(4, 10, 0)).rhat.shape == (0,)
    with pytest.raises(Error, match="chain, draw"):
        diagnose(noise(10))


def test_good_draws_and_constants_pass():
    draws = {"x": noise(4, 2000, 3), "c": np.full((4, 2000), 0.1), "far": np.full((4, 2000), -np.inf)}
    assert failures(draws | {"empty": noise(4, 2000, 0)}, 1000) == []
    assert failures({"c": np.ones((4, 10))}, 1000) == failures({}, 1000) == []


def test_chains_stuck_at_different_values_fail():
    assert "z (inf)" in failures({"z": np.repeat([[0.1], [0.1], [0.7]], 100, axis=1)}, 1)[0]


def test_each_kind_of_failure_names_the_worst_scalars_first():
    x = noise(4, 1000, 2, 3)
    x[0] += [[0, 1, 1], [1, 5, 1]]
    rhat, bulk, tail = failures({"good": noise(4, 1000), "x": x}, 1000)
    assert f"for x[1, 1] ({diagnose(x).rhat[1, 1]:.3f})" in rhat and "and 2 more" in rhat
    assert "Bulk ESS is under 1,000 for x[1, 1]" in bulk and "Tail" in tail
    assert all("good" not in sentence and "try" in sentence for sentence in (rhat, bulk, tail))


def test_memory_does_not_grow_with_the_number_of_scalars():
    x = noise(800, 4, 1000).transpose(1, 2, 0)
    tracemalloc.start()
    diagnose(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 3


def test_a_summary_imports_no_heavy_library():
    script = """
import sys, numpy
from ppl.results import Plan, Result
str(Result({"x": numpy.arange(40.0).reshape(2, 20)}, Plan([])).summary())
assert not {"scipy", "matplotlib", "arviz", "pandas"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", script], check=True)
