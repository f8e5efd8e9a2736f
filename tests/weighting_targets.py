"""Densities with known means, spreads and evidence, and a native sampler to weigh proposals against them."""

import math
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from ppl.native.builder import WIDTH, Code
from ppl.native.kernel import Kernel
from ppl.native.mixture_draws import NativeMixture
from ppl.native.variates import seed

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)


@dataclass
class Target:
    formula: object
    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float = 0.0
    spread: float = 10.0  # of the starts
    sizes: list = field(default_factory=list)

    def __call__(self, points):
        self.sizes.append(points.shape[1])
        with np.errstate(all="ignore"):
            return np.fmax(self.formula(points), -np.inf)

    def starts(self, rng):
        d = len(self.mean)
        return np.hstack([rng.uniform(-2, 2, (d, 32)), self.spread * rng.standard_normal((d, 32))])


def normal(mean, sd, correlation=0.0):
    mean, sd = np.array(mean, float), np.array(sd, float)
    factor = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(len(mean)))
    inverse, constant = np.linalg.inv(factor) / sd, np.log(sd * factor.diagonal()).sum() + len(mean) * LOG_ROOT_TAU
    return Target(
        lambda x: -0.5 * (np.einsum("ij,jn->in", inverse, x - mean[:, None]) ** 2).sum(0) - constant, mean, sd
    )


def blend(weights, parts):
    weights = np.array(weights)
    mean = weights @ [part.mean for part in parts]
    sd = np.sqrt(weights @ [part.sd**2 + (part.mean - mean) ** 2 for part in parts])
    return Target(lambda x: np.logaddexp.reduce([np.log(w) + p.formula(x) for w, p in zip(weights, parts)]), mean, sd)


def product(*factors):
    """Independent coordinates, each a log density and a range that holds its mass, integrated on a grid."""
    means, sds, log_evidence = [], [], 0.0
    for formula, low, high in factors:
        step = (high - low) / 200_000
        x = low + step * np.arange(0.5, 200_000)
        p = np.exp(formula(x))
        means.append(np.average(x, weights=p))
        sds.append(np.average((x - means[-1]) ** 2, weights=p) ** 0.5)
        log_evidence += math.log(p.sum() * step)
    return Target(lambda x: sum(f[0](row) for f, row in zip(factors, x)), np.array(means), np.array(sds), log_evidence)


def log_gamma(shape):
    return lambda x: shape * x - np.exp(x), -40 / shape - 5, 8


def plateau(depth):
    """A bump, and to its left a shelf that falls by one in a thousand."""
    return lambda x: np.logaddexp(-2 * x**2, -depth + 0.001 * x - np.exp(2 * x)), -20_000, 10


def regression(offset):
    """A line through years near 2000 with its log scale, under flat priors."""
    n, rng = 40, np.random.default_rng(1)
    design = np.stack([np.ones(n), 2000 + rng.uniform(-10, 10, n), 1e6 * rng.standard_normal(n)], axis=1)
    y = design @ [0, 0.01, 1e-6] + 0.2 * rng.standard_normal(n)
    q, r = np.linalg.qr(design)
    best = np.linalg.solve(r, q.T @ y)
    squares, half = ((y - design @ best) ** 2).sum(), (n - 3) / 2
    best[0] += offset
    scale = product((lambda s: -2 * half * s - squares / 2 * np.exp(-2 * s), -6, 3))

    def formula(x):
        return -n * x[3] - 0.5 * (squares + ((r @ (x[:3] - best[:, None])) ** 2).sum(0)) * np.exp(-2 * x[3])

    sd = np.linalg.norm(np.linalg.inv(r), axis=1) * math.sqrt(squares / (2 * half - 2))
    log_evidence = scale.log_evidence + 3 * LOG_ROOT_TAU - np.log(np.abs(r.diagonal())).sum()
    return Target(formula, np.append(best, scale.mean), np.append(sd, scale.sd), log_evidence)


def hierarchy(groups, between):
    """The two log scales of a one-way layout with groups of three, under Gamma(0.001, 0.001) priors, on a grid."""

    def formula(x):
        within, total = np.exp(2 * x[0]), np.exp(2 * x[0]) + 3 * np.exp(2 * x[1])
        prior = 0.001 * (x[0] + x[1] - np.exp(x[0]) - np.exp(x[1]))
        return prior - groups * (np.log(within) + 1 / within + 0.5 * (np.log(total) + between / total) - 2)

    u, step = np.linspace(-10.6, 2.6, 2000, retstep=True)
    grid = np.stack(np.meshgrid(np.linspace(-1, 1.5, 251), np.sinh(u))).reshape(2, -1)
    p = np.exp(formula(grid)) * np.hypot(1, grid[1]) * step * 0.01
    mean = np.average(grid, axis=1, weights=p)
    sd = np.average((grid - mean[:, None]) ** 2, axis=1, weights=p) ** 0.5
    return Target(formula, mean, sd, math.log(p.sum()))


def banana(bend):
    def formula(x):
        return -0.5 * (x[0] ** 2 + (x[1] - bend * (x[0] ** 2 - 1)) ** 2)

    return Target(formula, np.zeros(2), np.sqrt([1, 1 + 2 * bend**2]), 2 * LOG_ROOT_TAU)


def oblique_wall(cut):
    """A standard normal in three dimensions, beyond a plane at this distance from its centre."""
    mass = 0.5 * math.erfc(cut / math.sqrt(2))
    mean = math.exp(-(cut**2) / 2 - LOG_ROOT_TAU) / mass
    axis = np.array([1, 2, 2]) / 3
    sd = np.sqrt(1 + axis**2 * (cut * mean - mean**2))

    def formula(x):
        return np.where(axis @ x > cut, -0.5 * (x**2).sum(0) - 3 * LOG_ROOT_TAU, -np.inf)

    return Target(formula, mean * axis, sd, math.log(mass))


TARGETS = {
    "normal_1": lambda: normal([3], [2]),
    "normal_5": lambda: normal(range(5), [1, 2, 3, 0.1, 0.01], 0.5),
    "normal_12": lambda: normal(range(12), np.geomspace(0.1, 10, 12), 0.7),
    "badly_scaled": lambda: normal([1e9, 0, 5e9, 3, 1e-5], [0.2, 1e-6, 1e9, 1, 1e-6], 0.9999),
    "regression": lambda: regression(0),
    "regression_far": lambda: regression(1e9),
    "skewed_2": lambda: product(log_gamma(1), log_gamma(4)),
    "skewed_3": lambda: product(log_gamma(0.5), log_gamma(1), log_gamma(10)),
    "plateau": lambda: product(plateau(7), log_gamma(5), log_gamma(20)),
    "hierarchy": lambda: hierarchy(60, 3),
    "banana": lambda: banana(1),
    "wall": lambda: oblique_wall(0.5),
    "far_wall": lambda: oblique_wall(10),
    "box": lambda: product(*[(lambda x: np.where(abs(x) < 1.5, 0.0, -np.inf), -1.5, 1.5)] * 2),
    "kink_and_flat_top": lambda: product((lambda x: -abs(x - 1), -40, 40), (lambda x: -(x**4), -5, 5)),
    "two_modes": lambda: blend([0.9, 0.1], [normal([-5] * 5, [1] * 5, 0.3), normal([3] * 5, [0.7] * 5)]),
    "three_modes": lambda: blend(
        [0.6, 0.39, 0.01], [normal([-8, 0], [1, 1]), normal([6, 6], [0.3, 0.3]), normal([5, -9], [1, 0.5])]
    ),
}


@cache
def _kernel(d):
    code = Code(lanes=True)
    native, position = NativeMixture(code, d), code.buffer(d)
    points, densities = code.external(0), code.external(1)
    points.laned = densities.laned = True
    seed(code, 0)
    with code.loop(code.stop) as batch:
        densities[batch] = native.emit(code, position)
        with code.loop(d) as i:
            points[i * code.stop + batch] = position[i]
    return Kernel(code), native


def native_draws(mixture, n, rng):
    """Points and their log proposal densities."""
    kernel, native = _kernel(mixture.dimension)
    batches, work = -(-n // WIDTH), kernel.workspace()
    points, densities = np.empty((mixture.dimension, batches * WIDTH)), np.empty(batches * WIDTH)
    native.load(work, mixture)
    kernel(work, points, densities, stop=batches, key=int(rng.integers(2**62)))
    return points, densities


def sampler(target, rng):
    def sample(mixture, n):
        points, densities = native_draws(mixture, n, rng)
        return points, target(points) - densities

    return sample
