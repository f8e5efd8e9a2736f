"""A plug-in needs only public names, is found once installed, and cannot take the rest down with it."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sympy
from scipy import stats

import ppl
from ppl.domains import count, positive, real, unit
from ppl.planning import registry

PACKAGE = Path(__file__).parent / "plugin_package"
EXAMPLE = runpy.run_path(str(PACKAGE / "ppl_example_plugin.py"))
Nakagami, EllipticalSlice = EXAMPLE["Nakagami"], EXAMPLE["EllipticalSlice"]

USER = """
import numpy as np
import ppl

with ppl.Model() as model:
    x = ppl.Normal("x", ppl.Normal("mu", 0, 1), 1, shape=3)
    ppl.Density("y", logpdf=lambda y, x: -float(y - x) ** 2 / 2, params=[x], observed=[3.0, 3.0, 3.0])
    ppl.Nakagami("amplitude", 2, 3)
print(ppl.explain(model, "gibbs"))

ppl.testing.check_distribution(ppl.Nakagami, 2, 3)
print(ppl.testing.check_strategy("elliptical", draws=500, replicates=30))
"""


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_strategies", list(registry.strategies()))
    monkeypatch.setattr(registry, "distributions", dict(registry.distributions))


def rate():
    with ppl.Model() as model:
        ppl.Poisson("y", ppl.math.exp(ppl.Normal("x", 0, 1)), observed=3)
    return model


def test_an_installed_package_is_found_and_a_broken_one_is_named_and_skipped(tmp_path):
    pip = [sys.executable, "-m", "pip", "install", "--no-index", "--no-build-isolation", "--no-deps", "--no-cache-dir"]
    subprocess.run([*pip, "--target", tmp_path, PACKAGE], check=True, capture_output=True)
    (broken := tmp_path / "broken-1.0.dist-info").mkdir()
    (broken / "METADATA").write_text("Metadata-Version: 2.1\nName: broken\nVersion: 1.0\n")
    (broken / "entry_points.txt").write_text("[ppl.plugins]\nabsent = no_such_module:Thing\n")
    path = os.pathsep.join([str(tmp_path), *sys.path])
    run = subprocess.run(
        [sys.executable, "-c", USER], env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "along an ellipse" in run.stdout
    assert "['normal mean', 'normal vector', 'normal hierarchy']" in run.stdout
    assert "plug-in absent (no_such_module:Thing) is broken" in run.stderr


def test_a_distribution_gets_conjugacy_as_a_likelihood():
    y = np.array([0.5, 1.2, 2.0])
    with ppl.Model() as model:
        Nakagami("y", 2, ppl.InverseGamma("omega", 3, 1), observed=y)
    result, exact = ppl.infer(model, seed=0), stats.invgamma(3 + 2 * 3, scale=1 + 2 * (y**2).sum())
    assert [step.method for step in result.plan] == ["conjugate"]
    assert stats.kstest(result["omega"].ravel(), exact.cdf).pvalue > 1e-4


@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_a_distribution_gets_inversion_and_gradients(method):
    with ppl.Model() as model:
        Nakagami("x", 1, 3)
    result = ppl.infer(model, method, seed=0)
    row = result.summary()["x"]
    assert abs(row["mean"] - stats.nakagami(1, scale=3**0.5).mean()) < 4.5 * row["mcse"]
    assert (result.plan[0].formula is not None) == (method == "auto")


class Tent(ppl.Distribution):
    parameters = {"peak": unit}
    support = unit

    @staticmethod
    def log_density(x, peak):
        return sympy.log(sympy.Piecewise((2 * x / peak, (x >= 0) & (x < peak)), (2 * (1 - x) / (1 - peak), True)))


class Waring(ppl.Distribution):
    parameters = {"n": count, "a": positive, "b": positive}
    support = count

    @staticmethod
    def bounds(n, a, b):
        return 0, n

    @staticmethod
    def log_density(x, n, a, b):
        return sympy.log(sympy.binomial(n, x) * sympy.beta(x + a, n - x + b) / sympy.beta(a, b))


class Rice(ppl.Distribution):
    parameters = {"b": positive}
    support = positive

    @staticmethod
    def log_density(x, b):
        return sympy.log(x * sympy.besseli(0, x * b)) - (x**2 + b**2) / 2


class Subbotin(ppl.Distribution):
    parameters = {"beta": positive}
    support = real

    @staticmethod
    def log_density(x, beta):
        return sympy.log(beta / (2 * sympy.gamma(1 / beta))) - sympy.Max(x, -x) ** beta


@pytest.mark.parametrize(
    ("cls", "params", "exact"),
    [
        (Tent, [0.3], stats.triang(0.3).logpdf),
        (Waring, [400, 2, 3], stats.betabinom(400, 2, 3).logpmf),
        (Rice, [40], stats.rice(40).logpdf),
        (Subbotin, [1.5], stats.gennorm(1.5).logpdf),
    ],
)
def test_sympy_s_own_special_functions_serve_in_a_density(cls, params, exact):
    x = cls.dist(*params).icdf([0.1, 0.5, 0.9])
    np.testing.assert_allclose(cls.dist(*params).logp(x), exact(x), rtol=1e-9)
    ppl.testing.check_distribution(cls, *params)


def test_a_distribution_that_cannot_work_is_told_why():
    with pytest.raises(ppl.Error, match=r"'positive' for support.*ppl\.domains"):
        type("Odd", (ppl.Distribution,), {"support": "positive"})
    with pytest.raises(ppl.Error, match="Odd has no log density"):
        type("Odd", (ppl.Distribution,), {}).dist()
    with pytest.raises(ppl.Error, match="zeta has no native form"):
        type("Odd", (ppl.Distribution,), {"log_density": staticmethod(sympy.zeta)}).dist().logp(2)


def test_registering_gives_a_name_but_never_takes_one():
    assert ppl.register(Nakagami) is ppl.Nakagami
    with pytest.raises(ppl.Error, match="Normal cannot be registered"):
        ppl.register(type("Normal", (Nakagami,), {}))
    with pytest.raises(ppl.Error, match="already a method named 'nuts'"):
        ppl.register(type("Mine", (EllipticalSlice,), {"name": "nuts"}))


def test_a_strategy_joins_a_sweep_beside_native_steps_and_ignores_the_cores():
    ppl.register(EllipticalSlice)
    with ppl.Model() as model:
        ppl.Laplace("y", ppl.Normal("x", ppl.Normal("mu", 0, 1), 1), 1, observed=2.0)
    one, two = (ppl.infer(model, {"x": "elliptical"}, draws=30, tune=5, cores=n, seed=0, check=False) for n in (1, 2))
    assert {step.variables: step.method for step in one.plan} == {("mu",): "conjugate", ("x",): "elliptical"}
    assert np.array_equal(one["x"], two["x"])


class Eager(ppl.Strategy):
    name = "eager"

    def bid(self, block):
        return ppl.Bid(1000, "it takes anything")


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({"bid": lambda self, block: 1 / 0}, "bid raised ZeroDivisionError"),
        ({"bid": lambda self, block: None}, "not a Bid"),
        ({"bid": lambda self, block: ppl.Bid("high", "why not")}, "not a number"),
        ({}, "step raised NotImplementedError"),
        ({"step": lambda self, state, rng: np.nan}, "step gave nan"),
        ({"step": lambda self, state, rng: [1, 2]}, "not a value of shape"),
    ],
)
def test_a_broken_strategy_is_named_and_skipped(faults, words):
    ppl.register(type("Broken", (Eager,), faults))
    with pytest.warns(UserWarning, match=f"plug-in eager is broken.*{words}"):
        (step,) = ppl.infer(rate(), seed=0).plan
    assert step.method == "inverse_cdf"
    assert words in step.refused["eager"]


def test_a_broken_step_that_was_asked_for_is_an_error():
    with pytest.raises(ppl.Error, match="eager cannot sample x: its step raised"):
        ppl.infer(rate(), Eager, seed=0)


def test_a_step_is_kept_from_values_that_its_density_cannot_judge():
    with ppl.Model() as simplex:
        ppl.Potential("tilt", ppl.Dirichlet("x", [1, 2, 3])[0] ** 2)
    with pytest.raises(ppl.Error, match="range over intervals"):
        ppl.explain(simplex, Eager)
    with ppl.Model() as counts:
        ppl.Poisson("x", 3)
    with pytest.raises(ppl.Error, match=r"step gave 1\.5"):
        ppl.infer(counts, type("Halves", (Eager,), {"step": lambda self, state, rng: 1.5}), seed=0)


@pytest.mark.parametrize("role", ["collapse", "prior"])
def test_a_step_cannot_take_a_role_that_needs_an_exact_draw(role):
    ppl.register(type("Keen", (Eager,), {"roles": (role,)}))
    with ppl.Model() as model:
        ppl.Normal("forecast", x := ppl.Normal("x"))
        ppl.Laplace("y", x, 1, observed=1.0)
    assert "eager" not in {step.method for step in ppl.infer(model, seed=0).plan}
