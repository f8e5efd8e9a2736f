"""Plans and results built without a sampler."""

import numpy as np
import sympy

from ppl.results import Envelope, Plan, Result, Step, Weighted

AWKWARD = ["<b>x</b>", "$a_{", "$a_{$", "均值 μ", "a/b", "_hidden", "two\nlines\x1b[31m"]


def pumps_plan():
    alpha, beta, failures, hours = sympy.symbols("alpha beta failures hours")
    conditional = sympy.Function("Gamma")(alpha + failures, beta + hours)
    reason = "theta | rest ~ Gamma(alpha + failures, beta + hours)"
    steps = [
        Step(("theta",), "conjugate", reason, ("alpha", "beta", "failures"), conditional, label="theta[10]"),
        Step(("beta",), "conjugate", "beta | rest ~ Gamma(0.1 + 10*alpha, 1 + sum(theta))", ("alpha", "theta")),
        Step(("alpha",), "ars", "log-concave on (0, oo)", ("beta", "theta"), refused={"conjugate": "lgamma(alpha)"}),
    ]
    return Plan(steps, (("alpha", "theta"), ("beta", "theta"), ("theta", "failures")), ("failures",), ("A note.",))


def full_result(draws=200, **changes):
    """A result with every part filled in."""
    rng = np.random.default_rng(1)
    theta, counts = rng.gamma([20, 50, 90], 0.1, (2, draws, 3)), np.array([2, 5, 8])
    raw, x = rng.normal(size=50), np.linspace(-3, 3, 30)
    parts = {
        "stats": {"diverging": rng.random((2, draws)) < 0.01, "energy": rng.normal(size=(2, draws))},
        "weighted": lambda: Weighted({"alpha": raw}, np.exp(raw) / np.exp(raw).sum(), 21.0, 0.3),
        "log_evidence": np.float32(-12.5),
        "log_evidence_error": 0.02,
        "problems": lambda: ["Something failed: try this."],
        "dims": {"theta": ("pump",), "failures": ("pump",)},
        "coords": {"pump": ["north", "东", "south"]},
        "observed": {"failures": counts},
        "log_likelihood": lambda: {"failures": counts * np.log(theta) - theta - np.log([2, 120, 40320])},
        "ordered": {"theta": np.sort(theta)},
        "envelope": Envelope(x, np.exp(-(x**2) / 2), 1.3 / (1 + x**2 / 2)),
    }
    values = {"theta": theta, "alpha": rng.normal(size=(2, draws)), "beta": rng.poisson(3, (2, draws))}
    return Result(values, pumps_plan(), **parts | changes)


def awkward_result(names=AWKWARD):
    """A result with an awkward name in every place that a name can reach."""
    rng = np.random.default_rng(2)
    steps = [Step((n,), n, f"{n} has a reason", tuple(names), sympy.Symbol(n) ** 2, {n: n}) for n in names]
    return Result(
        {name: rng.normal(size=(2, 50, 2)) for name in names},
        Plan(steps, tuple((names[0], name) for name in names[1:]), notes=tuple(names)),
        problems=list(names),
        dims=dict.fromkeys(names, (names[0],)),
        coords={names[0]: names[:2]},
    )
