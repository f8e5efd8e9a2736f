"""Dense algebra beside SciPy, and the planning of a long scan: `python tests/benchmarks/routines.py [--quick]`.

The first is the log density and gradient of a marginal Gaussian process in its three hyperparameters. SciPy gets the
closed form (Rasmussen and Williams 2006, equation 5.9) through LAPACK, with the gaps squared beforehand. Both run on
one thread, and must agree. The peak memory is that of the process before SciPy's turn.
"""

import argparse
import resource
import sys
import time
import timeit

import numpy as np
from scipy.linalg import cho_solve, lapack

import ppl
from ppl.graph.joint import Joint
from ppl.ir.passes.optimise import optimised
from ppl.native.builder import Code
from ppl.native.frame import Frame
from ppl.native.kernel import Kernel
from ppl.native.scipy_symbols import one_blas_thread
from ppl.rewrites.block import Block
from ppl.rewrites.unconstrain import UnconstrainedSpace

LOGS = np.log([1.5, 0.8, 0.3])  # of the reach, the height and the noise


def ours(t, y):
    with ppl.Model() as model:
        reach, height, noise = (ppl.LogNormal(name) for name in ("reach", "height", "noise"))
        cov = height**2 * ppl.math.exp(-((t[:, None] - t) ** 2) / (2 * reach**2)) + noise**2 * np.eye(len(t))
        ppl.MvNormal("y", 0, cov=cov, observed=y)
    joint = Joint(model)
    space = UnconstrainedSpace(Block(joint, tuple(joint.unknowns), joint.factors, "posterior"))
    code = Code()
    frame, value = Frame(code), code.buffer(1)
    with frame.prologue():
        value[0] = frame.with_gradient(*optimised([space.density]), [space.position], set())
    kernel, position, gradient = Kernel(code), frame[space.position], frame.adjoints[space.position]
    work = kernel.workspace()
    position(work)[:] = LOGS

    def evaluate():
        kernel(work)
        return np.append(value(work), gradient(work))

    return evaluate


def scipys(t, y):
    squares, n = (t[:, None] - t) ** 2, len(t)

    def evaluate():
        reach, height, noise = np.exp(LOGS)
        smooth = height**2 * np.exp(squares * (-0.5 / reach**2))
        cov = smooth.copy()
        cov.flat[:: n + 1] += noise**2
        factor, _ = lapack.dpotrf(cov.T, lower=True, overwrite_a=True)
        solved = cho_solve((factor, True), y, check_finite=False)
        value = -y @ solved / 2 - np.log(factor.diagonal()).sum() - (n + 3) * np.log(2 * np.pi) / 2 - LOGS @ LOGS / 2
        triangle = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T

        def slope(change):
            trace = 2 * np.vdot(triangle, change) - triangle.diagonal() @ change.diagonal()
            return (solved @ change @ solved - trace) / 2

        by_noise = noise**2 * (solved @ solved - triangle.trace())
        return np.append(value, [slope(smooth * squares) / reach**2, 2 * slope(smooth), by_noise] - LOGS)

    return evaluate


def process(points):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 50, points))
    y = np.sin(t) + 0.3 * rng.normal(size=points)
    first = ours(t, y)
    found, megabytes = (
        first(),
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
    )
    second = scipys(t, y)
    np.testing.assert_allclose(found, second(), rtol=1e-6)
    with one_blas_thread():
        own, peer = np.min([[timeit.timeit(f, number=1) for f in (first, second)] for _ in range(7)], axis=0)
    print(f"A Gaussian process of {points:,} points: {1e3 * own:.1f} ms, SciPy {1e3 * peer:.1f} ms, {own / peer:.2f}x ")
    print(f"Peak memory: {megabytes:.0f} MB")


def garch(steps):
    rng, variance, y = np.random.default_rng(0), 1.0, np.empty(steps)
    for t in range(steps):
        y[t] = variance**0.5 * rng.normal()
        variance = 0.1 + 0.1 * y[t] ** 2 + 0.8 * variance
    began = time.perf_counter()
    with ppl.Model() as model:
        mu, omega, alpha = ppl.Normal("mu"), ppl.HalfNormal("omega"), ppl.Uniform("alpha", 0, 1)
        beta = ppl.Uniform("beta", 0, 1 - alpha)
        variances = ppl.math.scan(lambda h, last: omega + alpha * (last - mu) ** 2 + beta * h, 1.0, y[:-1])
        ppl.Normal("y", mu, ppl.math.sqrt(variances), observed=y[1:])
    ppl.explain(model)
    print(f"GARCH(1, 1) of {steps:,} steps is declared and planned in {time.perf_counter() - began:.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    garch(1000 if quick else 100_000)
    process(100 if quick else 2000)


if __name__ == "__main__":
    main()
