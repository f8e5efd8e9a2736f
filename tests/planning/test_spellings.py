"""The algebra finds the same structure however a model is written."""

import numpy as np
import pytest
from posteriors import assert_right, declared, fit, methods, midpoints, on_grid
from scipy import stats

import ppl
from ppl.graph.joint import joint_of, log_density
from ppl.ir.nodes import stages_under
from ppl.math import concatenate, stack


def vector(k):
    return ppl.Normal("b", 0, 2, shape=k)


def scalars(k):
    return [ppl.Normal(f"b{j}", 0, 2) for j in range(k)]


def by_subtraction(x, k):
    b, total = vector(k), 0
    for j in range(k):
        total = total - b[j] * -x[:, j]
    return total


PREDICTORS = {
    "matrix product": lambda x, k: x @ vector(k),
    "sum along an axis": lambda x, k: (x * vector(k)).sum(axis=1),
    "Python sum": lambda x, k: sum(b * column for b, column in zip(vector(k), x.T)),
    "subtractions": by_subtraction,
    "scalars in a loop": lambda x, k: sum(b * column for b, column in zip(scalars(k), x.T)),
    "stacked scalars": lambda x, k: x @ stack(scalars(k)),
    "joined vectors": lambda x, k: x @ concatenate([ppl.Normal("a", 0, 2, shape=1), vector(k - 1)]),
    "scale times a standard normal": lambda x, k: x @ (2 * ppl.Normal("z", shape=k)),
    "precision": lambda x, k: ppl.Normal("b", 0, tau=0.25, shape=k) @ x.T,
}


@pytest.mark.parametrize("k", [3, 11, 40])
@pytest.mark.parametrize("spelling", PREDICTORS)
def test_a_linear_predictor_is_integrated_out_exactly(spelling, k):
    rng = np.random.default_rng(k)
    x, y = rng.normal(size=(25, k)), rng.normal(size=25)
    result = fit(lambda: ppl.Normal("y", PREDICTORS[spelling](x, k), 1, observed=y), draws=10, check=False)
    assert {step.method for step in result.plan} == {"conjugate"}
    assert result.log_evidence == pytest.approx(stats.multivariate_normal(cov=4 * x @ x.T + np.eye(25)).logpdf(y))


EFFECTS = np.array([2.1, -0.4, 3.3, 0.9, -1.8] * 3)


def centred(mu, tau):
    ppl.Normal("y", ppl.Normal("theta", mu, tau, shape=15), 1, observed=EFFECTS)


def uncentred(mu, tau):
    ppl.Normal("y", mu + tau * ppl.Normal("z", shape=15), 1, observed=EFFECTS)


def by_precision(mu, tau):
    ppl.Normal("y", ppl.Normal("theta", mu, tau=tau**-2, shape=15), 1, observed=EFFECTS)


def in_a_loop(mu, tau):
    for j, effect in enumerate(EFFECTS):
        ppl.Normal(f"y{j}", ppl.Normal(f"theta{j}", mu, tau), 1, observed=effect)


@pytest.mark.parametrize("spelling", [centred, uncentred, by_precision, in_a_loop])
def test_a_normal_hierarchy_leaves_only_its_scale(spelling):
    def logs(mu, tau):
        return -(mu**2) / 18 - tau**2 / 8 + sum(stats.norm.logpdf(y, mu, np.hypot(1, tau)) for y in EFFECTS)

    result = fit(lambda: spelling(ppl.Normal("mu", 0, 3), ppl.HalfNormal("tau", 2)))
    assert [name for name, method in methods(result.plan).items() if method != "conjugate"] == ["tau"]
    for name, moments in zip(["mu", "tau"], on_grid(logs, midpoints(-5, 7, 100), midpoints(0, 8, 100))):
        assert_right(result[name], *moments)


@pytest.mark.parametrize("squared", [False, True])
def test_years_beside_incomes_give_least_squares(squared):
    rng = np.random.default_rng(0)
    year, income = rng.integers(1995, 2005, 200), rng.lognormal(11, 0.5, 200)
    x = np.column_stack([np.ones(200), year, income, year**2][: 3 + squared])
    y = rng.normal(0.1 * year + 1e-5 * income)
    result = fit(lambda: ppl.Normal("y", x @ ppl.Flat("b", shape=x.shape[1]), 1, observed=y))
    inverse = np.linalg.pinv(x / x.max(axis=0)) / x.max(axis=0)[:, None]
    assert_right(result["b"], inverse @ y, np.linalg.norm(inverse, axis=1))
    assert squared or methods(result.plan) == {"b": "conjugate"}


def test_a_normal_density_written_by_hand_is_recognised():
    def declare():
        x, precision = ppl.Flat("x", shape=15), ppl.Gamma("precision", 2, 1)
        ppl.Potential("smoothness", 7 * np.log(precision) - precision / 2 * ((x[1:] - x[:-1]) ** 2).sum())
        ppl.Normal("y", x, 1, observed=EFFECTS)

    def logs(precision):
        roughness = np.diff(np.eye(15), axis=0).T @ np.diff(np.eye(15), axis=0)
        matrix = np.eye(15) + precision[:, None, None] * roughness
        fitted = np.linalg.solve(matrix, EFFECTS) @ EFFECTS
        return 8 * np.log(precision) - precision + (fitted - np.linalg.slogdet(matrix)[1]) / 2

    result = fit(declare)
    assert methods(result.plan) == {"precision": "inverse_cdf", "x": "conjugate"}
    assert_right(result["precision"], *on_grid(logs, midpoints(0, 15))[0])


def infections(spread, recovery):
    """A discrete-time epidemic, which serves for numbers and for variables."""
    susceptible, infected, cases = 990.0, 10.0, []
    for _ in range(50):
        cases.append(spread * susceptible * infected / 1000)
        susceptible, infected = susceptible - cases[-1], infected + cases[-1] - recovery * infected
    return cases


@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_a_recurrence_written_as_a_python_loop_is_right(method):
    counts = np.random.default_rng(0).poisson(infections(0.3, 0.1))

    def declare():
        cases = infections(ppl.Uniform("spread", 0.2, 0.4), ppl.Uniform("recovery", 0, 0.2))
        ppl.Poisson("y", stack(cases), observed=counts)

    def logs(*rates):
        return sum(k * np.log(mean) - mean for k, mean in zip(counts, infections(*rates)))

    result = fit(declare, method)
    exact = on_grid(logs, midpoints(0.2, 0.4, 200), midpoints(0, 0.2, 200))
    for name, moments in zip(["spread", "recovery"], exact):
        assert_right(result[name], *moments)


def test_a_longer_loop_makes_no_more_formulas():
    def formulas(steps):
        def declare():
            weight, scale = ppl.Uniform("weight"), 1.0
            for t, y in enumerate(np.random.default_rng(0).normal(size=steps)):
                ppl.Normal(f"y{t}", 0, scale, observed=y)
                scale = ppl.math.sqrt(0.1 + weight * y**2 + (1 - weight) * scale**2)

        joint = joint_of(declared(declare))
        return sum(len(stage.parts) for stage in stages_under([log_density(joint.factors)]))

    assert formulas(40) == formulas(120)
