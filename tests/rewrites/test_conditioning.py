"""Gaussian blocks keep their digits on predictors that are nearly collinear, and refuse those that are."""

import numpy as np
import pytest

import ppl

YEARS = np.arange(1990.0, 2020.0)
Y = 0.01 * (YEARS - 2000) ** 2 + np.random.default_rng(0).normal(size=30)


@pytest.mark.parametrize(("x", "degree"), [(1.7e9 + 10 * YEARS, 1), (YEARS, 2), (YEARS, 3)])
def test_a_polynomial_in_a_date_is_exact(x, degree):
    with ppl.Model() as model:
        ppl.Normal("y", np.vander(x, degree + 1) @ ppl.Flat("b", shape=degree + 1), 1, observed=Y)
    result = ppl.infer(model, seed=1)
    exact, covariance = np.polyfit(x - x.mean(), Y, degree, cov="unscaled")  # the leading coefficient ignores a shift
    leading, sd = result["b"][..., 0], np.sqrt(covariance[0, 0])
    assert [step.method for step in result.plan] == ["conjugate"]
    assert abs(leading.mean() - exact[0]) < 4.5 * sd / np.sqrt(leading.size)
    assert abs(leading.std() / sd - 1) < 4.5 / np.sqrt(2 * leading.size)


def test_the_evidence_counts_the_change_of_basis():
    x = np.vander(1e4 + YEARS, 2) * [10, 1e6]
    with ppl.Model() as model:
        ppl.Normal("y", x @ ppl.Normal("b", shape=2), 1, observed=Y)
    r = np.linalg.qr(np.column_stack([np.vstack([x, np.eye(2)]), np.append(Y, [0, 0])]), mode="r").diagonal()
    exact = -np.log(np.abs(r[:2])).sum() - r[2] ** 2 / 2 - 15 * np.log(2 * np.pi)
    assert ppl.infer(model, seed=1).log_evidence == pytest.approx(exact, abs=1e-8)


def test_collinear_predictors_under_flat_priors_are_improper():
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Flat("a") * YEARS + ppl.Flat("b") * (YEARS / 3) + ppl.Flat("c"), 1, observed=Y)
    with pytest.raises(ppl.Error, match="improper"):
        ppl.infer(model, seed=1)
