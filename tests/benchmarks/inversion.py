"""Draws from a typed formula, beside SciPy's numerical inversion: `python tests/benchmarks/inversion.py [--quick]`.

Each side is set up first (the derivation and compilation, or SciPy's table), and then timed at its best of a few runs.
A ratio above 1 means that ppl is faster. SciPy uses one core, so ppl is timed on one as well as on all.
Where there is no formula, ppl makes its table again on each call, and that is in its time.
"""

import argparse
import logging
import math
import time
from functools import partial
from types import SimpleNamespace

import numpy as np
from scipy import stats
from scipy.stats.sampling import NumericalInversePolynomial

import ppl

DENSITIES = {  # the formula, in a namespace of functions; its bounds; and a point within its mass
    "exponential": (lambda x, m: m.exp(-2 * x), 0, math.inf, 0.5),
    "weibull": (lambda x, m: x**0.8 * m.exp(-(x**1.8)), 0, math.inf, 1),
    "cauchy": (lambda x, m: 1 / (1 + x**2), -math.inf, math.inf, 0),
    "normal": (lambda x, m: m.exp(-(x**2) / 2), -math.inf, math.inf, 0),
    "gamma": (lambda x, m: x * m.exp(-x), 0, math.inf, 1),
    "two wells": (lambda x, m: m.exp(-((x**2 - 1) ** 2) + x / 2), -math.inf, math.inf, 1),
}


def timed(run, repeats=1):
    """The least time that it took, and what it gave."""
    times = []
    for _ in range(repeats):
        start, value = time.perf_counter(), run()
        times.append(time.perf_counter() - start)
    return min(times), value


def compare(name, draws, repeats):
    pdf, lower, upper, center = DENSITIES[name]
    with ppl.Model() as model:
        ppl.Density("x", pdf=partial(pdf, m=ppl.math), lower=lower, upper=upper)
    infer = partial(ppl.infer, model, chains=1, seed=0, progress=False)
    setup, first = timed(partial(infer, draws=10))
    density = SimpleNamespace(pdf=lambda x: float(pdf(x, math)))
    table = NumericalInversePolynomial(
        density, center=center, domain=(lower, upper), random_state=np.random.default_rng(0)
    )
    theirs, expected = timed(partial(table.rvs, draws), repeats)
    one, _ = timed(partial(infer, draws=draws, cores=1), repeats)
    every, result = timed(partial(infer, draws=draws), repeats)
    if stats.ks_2samp(result["x"][0, :50_000], expected[:50_000]).pvalue < 1e-6:
        raise SystemExit(f"{name}: the two sides do not draw from the same distribution.")
    how = "table" if first.plan[0].formula is None else "formula"
    ours = " ".join(f"{seconds:7.3f} {theirs / seconds:6.2f}" for seconds in (one, every))
    print(f"{name:12} {how:8} {setup:7.3f} {theirs:7.3f} {ours}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a million draws from two densities")
    quick = parser.parse_args().quick
    draws, names = (10**6, list(DENSITIES)[:2]) if quick else (10**7, list(DENSITIES))
    logging.getLogger("ppl").setLevel(logging.WARNING)
    print(f"Seconds for {draws:,} draws")
    print(f"{'density':12} {'by':8} {'set-up':>7} {'SciPy':>7} {'1 core':>7} {'ratio':>6} {'all':>7} {'ratio':>6}")
    for name in names:
        compare(name, draws, 2 if quick else 3)


if __name__ == "__main__":
    main()
