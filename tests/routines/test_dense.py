"""Linear algebra on expressions means what it means in NumPy and SciPy, at every size, with the right gradient."""

import numpy as np
import pytest
import scipy.linalg
from gradients import assert_computes
from posteriors import assert_right, declared, fit, midpoints, on_grid
from scipy import stats

import ppl
from ppl.graph.joint import joint_of, log_density
from ppl.ir.nodes import stages_under
from ppl.native.scipy_symbols import _thread_controls, one_blas_thread

LARGE = 18


def definite(x):
    """A positive definite matrix for each vector, in NumPy or in a model."""
    n = x.shape[-1]
    return np.exp(-((x[..., :, None] - x[..., None, :]) ** 2)) + np.eye(n)


def lopsided(x):
    n = x.shape[-1]
    return np.sin(x[..., :, None] * np.arange(1, n + 1) + x[..., None, :] ** 2) + np.eye(n)[::-1] * 3


@pytest.mark.parametrize("shape", [(3,), (LARGE,), (2, LARGE)])
@pytest.mark.parametrize("upper", [False, True])
def test_cholesky(shape, upper):
    def factor(x):
        return np.linalg.cholesky(definite(x), upper=upper)

    assert ("DenseCholesky" in assert_computes(factor, factor, shape)) == (shape[-1] == LARGE)


@pytest.mark.parametrize("n", [3, LARGE])
@pytest.mark.parametrize(
    ("trans", "lower", "columns"), [(0, True, ()), (1, True, (2,)), ("N", False, (3,)), ("T", False, ())]
)
def test_a_triangular_solve_reads_one_triangle(n, trans, lower, columns):
    def using(solve):
        return lambda x, b: solve(lopsided(x) / 4 + 3 * np.eye(n), b, trans=trans, lower=lower)

    nodes = assert_computes(using(ppl.math.solve_triangular), using(scipy.linalg.solve_triangular), (n,), (n, *columns))
    assert ("TriangularSolve" in nodes) == (n == LARGE)


@pytest.mark.parametrize(("shape", "b"), [((1,), (1,)), ((4,), (4,)), ((LARGE,), (LARGE, 2)), ((2, 3), (3, 2))])
def test_a_general_solve(shape, b):
    def solution(x, b):
        return np.linalg.solve(lopsided(x), b)

    assert "GeneralSolve" in assert_computes(solution, solution, shape, b)


@pytest.mark.parametrize("shape", [(2,), (5,), (3, 4)])
@pytest.mark.parametrize("function", [np.linalg.inv, np.linalg.det, lambda a: np.linalg.slogdet(a)[1]])
def test_inverses_and_determinants(shape, function):
    assert_computes(lambda x: function(lopsided(x)), lambda x: function(lopsided(x)), shape)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_product_of_random_matrices(batch):
    def product(x, b):
        return lopsided(x)[..., :17, :] @ (b[:, None] * np.cos(np.arange(19) * b[:, None]))

    assert "MatrixProduct" in assert_computes(product, product, (*batch, LARGE), (LARGE,))


@pytest.mark.parametrize("given", ["cov", "tau", "chol"])
@pytest.mark.parametrize(("matrices", "values"), [((), ()), ((), (3,)), ((2,), (2,)), ((2,), (3, 1))])
def test_a_large_normal_density(given, matrices, values):
    def logp(x, y):
        matrix = ppl.math.cholesky(definite(x)) if given == "chol" else definite(x)
        return ppl.MvNormal.dist(0.5, **{given: matrix}).logp(y)

    def right(x, y):
        cov = np.linalg.inv(definite(x)) if given == "tau" else definite(x)
        one = np.vectorize(lambda y, cov: stats.multivariate_normal.logpdf(y - 0.5, cov=cov), signature="(n),(n,n)->()")
        return one(y, cov)

    assert_computes(logp, right, (*matrices, LARGE), (*values, LARGE), points=3)


def test_plain_arrays_give_arrays_and_a_bad_matrix_is_named():
    a = lopsided(np.arange(3.0))
    np.testing.assert_allclose(ppl.math.inv(a) @ a, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(ppl.math.slogdet(a), np.linalg.slogdet(a))
    for call, words in [
        (lambda: ppl.math.cholesky(-np.eye(2)), "not positive definite"),
        (lambda: ppl.math.solve(np.ones((2, 2)), [1, 2]), "singular"),
        (lambda: ppl.math.inv(np.ones((2, 3))), "square"),
        (lambda: ppl.math.solve(np.eye(2), [1, 2, 3]), "a row for each row"),
    ]:
        with pytest.raises(ppl.Error, match=words):
            call()


T = np.linspace(0, 10, 40)
GAPS = np.abs(T[:, None] - T)


def process(t=T):
    cov = ppl.math.exp(-np.abs(t[:, None] - t) / ppl.Gamma("reach", 4, 2)) + 0.1 * np.eye(len(t))
    ppl.MvNormal("y", 0, cov=cov, observed=np.sin(t))


@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_a_gaussian_process_has_its_exact_posterior(method):
    @np.vectorize
    def posterior(reach):
        cov = np.exp(-GAPS / reach) + 0.1 * np.eye(len(T))
        return stats.gamma.logpdf(reach, 4, scale=0.5) + stats.multivariate_normal.logpdf(np.sin(T), cov=cov)

    assert_right(fit(process, method)["reach"], *on_grid(posterior, midpoints(0, 15, 300))[0])


def test_a_matrix_that_is_not_definite_has_no_density():
    def declare():
        shared = ppl.Uniform("shared", -1, 1)
        ppl.MvNormal("y", 0, cov=shared * (1 - np.eye(LARGE)) + np.eye(LARGE), observed=np.arange(LARGE) / 9)

    assert fit(declare)["shared"].min() > -1 / (LARGE - 1)


def test_rows_follow_the_entries_of_a_covariance_and_not_the_products_of_its_factor():
    n = 200
    density = log_density(joint_of(declared(lambda: process(np.arange(n)))).factors)
    assert sum(plate.rows for stage in stages_under([density]) for plate in stage.plates) < n * n


def test_a_matrix_past_the_limit_is_refused_at_once():
    with pytest.raises(ppl.Error, match="past the limit of 5,000 rows"):
        declared(lambda: ppl.math.cholesky(ppl.Normal("x").broadcast((5001, 5001))))


def test_blas_gets_its_threads_back():
    threads, _ = _thread_controls()
    before = threads()
    with one_blas_thread():
        with one_blas_thread():
            pass
        assert threads() == 1
    assert threads() == before
