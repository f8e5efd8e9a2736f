"""The metric of a Hamiltonian sampler: a scale for each coordinate, and a stretch along a few directions.

The sampler moves in whitened coordinates `y`, where `dx = scale * stretch(dy)`. As in nutpie, the fit matches the
whitened draws' covariance to the whitened gradients'. That is exact for a Gaussian even before the chain has mixed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ppl.native.builder import WIDTH, Code, Consecutive, Value

Vector = Callable[[Consecutive], Value]

DIRECTION_COST = 0.05  # as a share of one leapfrog; not timed, because draws must not depend on the machine
LEAST_GAIN = 1.15  # a smaller gain is usually noise in the estimate


@contextmanager
def blocks(code: Code, size: int) -> Iterator[Consecutive]:
    """`code.each` without its masks, for buffers whose padding is zero and stays so."""
    with code.loop(0, size, WIDTH) as first:
        yield Consecutive(code.value(first))


class Metric:
    def __init__(self, code: Code, size: int) -> None:
        self.size, self.padded = size, -(-size // WIDTH) * WIDTH
        self.most = min(size, 128, max(4, 2**19 // size))
        # Directions go in groups, whose sums overlap in the processor, unless memory is what limits the speed.
        self.group = 4 if WIDTH <= size <= 256 else 1
        self.scale, self.rank = code.buffer(self.padded), code.buffer(1, "int")
        self.directions = code.buffer((self.most + self.group) * self.padded)  # orthonormal rows
        self.excess = code.buffer(self.most + self.group)  # the stretch along each, less one
        self.loadings = code.buffer(self.most + self.group)

    def stretch(self, code: Code, vector: Vector) -> Vector:
        """Emit the projections of `vector`. What is left of the product fuses into the caller's loop."""
        rank = self.rank[0]
        with code.loop(0, rank, self.group) as k:
            dots = [code.local(0.0, wide=True) for _ in range(self.group)]
            with blocks(code, self.size) as i:
                part, row = vector(i), i + k * self.padded
                for j, dot in enumerate(dots):
                    dot.value += self.directions[row + j * self.padded] * part
            for j, dot in enumerate(dots):
                self.loadings[k + j] = self.excess[k + j] * dot.value.across()

        def stretched(i: Consecutive) -> Value:
            total = code.local(vector(i))
            with code.loop(0, rank, self.group) as k:
                row = i + k * self.padded
                terms = [self.loadings[k + j] * self.directions[row + j * self.padded] for j in range(self.group)]
                total.value += sum(terms[1:], terms[0])
            return total.value

        return stretched

    def reset(self, work: np.ndarray) -> None:
        self.scale(work)[: self.size], self.rank(work)[0] = 1.0, 0

    @np.errstate(all="ignore")
    def fit(self, work: np.ndarray, positions: np.ndarray, gradients: np.ndarray, reach: float) -> None:
        """Learn from a window of warm-up. No scale exceeds `reach` times the draws' own, as a flat target's would."""
        moved = np.concatenate([[True], (positions[1:] != positions[:-1]).any(axis=1)])
        count = np.count_nonzero(moved)
        if count < 2:
            return
        x, g = positions[moved], gradients[moved]
        spread = np.maximum(_centre(x), np.spacing(np.abs(positions[-1])))  # a step may have been lost in rounding
        scale = np.minimum(np.sqrt(spread / _centre(g)), reach * spread)
        sound = (scale > 1e-150) & (scale < 1e150)
        scale = np.where(sound, scale, self.scale(work)[: self.size])
        self.scale(work)[: self.size], self.rank(work)[0] = scale, 0
        dense = count >= 1.3 * self.size + 2
        if self.size == 1 or not sound.all() or not (dense or count >= 24):
            return
        x /= scale
        g *= scale
        try:
            if dense:
                directions, variances, bulk = *_match(x, g, reach), None
            else:
                directions, variances, bulk, rescale = _match_few(x, g, reach, self.most)
                scale = scale * rescale
        except np.linalg.LinAlgError:
            return
        kept, level = _worthwhile(variances, bulk, self.size, self.most)
        if kept.size:
            self.scale(work)[: self.size], self.rank(work)[0] = scale * np.sqrt(level), kept.size
            self.directions(work).reshape(-1, self.padded)[: kept.size, : self.size] = directions[kept]
            self.excess(work)[:] = 0.0
            self.excess(work)[: kept.size] = np.sqrt(variances[kept] / level) - 1


def _centre(rows: np.ndarray) -> np.ndarray:
    """Centre the columns in place, and return their standard deviations."""
    rows -= rows.sum(axis=0) / len(rows)
    return np.sqrt(np.einsum("ij,ij->j", rows, rows) / len(rows))


def _match(x: np.ndarray, g: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The axes (as rows) and rising variances of the `S` that solves `S cov(g) S = cov(x)`."""
    count, size = x.shape
    covariance = x.T @ x / count
    covariance.flat[:: size + 1] *= 1 + 1e-13
    root = np.linalg.cholesky(covariance)
    whitened = g @ root
    stiffness, axes = np.linalg.eigh(whitened.T @ whitened / count)
    axes, lengths, _ = np.linalg.svd(root @ axes * np.maximum(stiffness, reach**-4) ** -0.25)
    return axes.T[::-1], lengths[::-1] ** 2


def _match_few(
    x: np.ndarray, g: np.ndarray, reach: float, most: int
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """With too few draws for a dense fit: `_match` in a subspace, the variance outside it, and a factor for each scale.

    Where the scales are right, `x + g` cancels, so its leading components are the directions that they miss. Other
    rows than those that chose the subspace judge it, because in many dimensions any sample has extreme directions.
    """
    choosers = min(2 * len(x) // 3, 64)
    rank = min(choosers // 3, most, x.shape[1] // 2)

    def leading(rows: np.ndarray) -> np.ndarray:
        return np.linalg.eigh(rows @ rows.T)[1][:, -rank:]

    early = x[:choosers], g[:choosers]
    courses = leading(np.add(*early))
    x_spread, g_spread = (_centre(rows - courses @ (courses.T @ rows)) for rows in early)
    rescale = np.sqrt(x_spread / g_spread).clip(1e-6, 1e6)  # those directions had distorted the scales too
    x /= rescale
    g *= rescale
    missed = np.add(*early)
    basis = np.linalg.qr(missed.T @ leading(missed))[0]
    x, g = x[choosers:], g[choosers:]
    x_inside, g_inside = x @ basis, g @ basis
    axes, variances = _match(x_inside, g_inside, reach)
    bulk = np.sqrt((np.vdot(x, x) - np.vdot(x_inside, x_inside)) / (np.vdot(g, g) - np.vdot(g_inside, g_inside)))
    return axes @ basis.T, variances, bulk, rescale


def _worthwhile(variances: np.ndarray, bulk: float | None, size: int, most: int) -> tuple[np.ndarray, float]:
    """Which extremes of the rising `variances` to correct, and the typical variance of the directions that remain.

    On a Gaussian, the leapfrogs that a draw needs grow as `sum((largest / variance) ** 2) ** (1 / 4)` (Langmore,
    Dikovsky, Geraedts, Norgaard and von Behren 2019, "A condition number for Hamiltonian Monte Carlo").
    """
    if variances[-1] < LEAST_GAIN**2 * variances[0] and bulk is None:
        return np.arange(0), 1.0
    found, weights = variances.size, np.ones(variances.size)
    last_low, first_high = found - 1, 0
    if bulk is not None:
        last_low = first_high = int(np.searchsorted(variances, bulk))
        variances, weights = np.insert(variances, last_low, bulk), np.insert(weights, last_low, size - found)
    low, high = np.arange(last_low + 1)[:, None], np.arange(first_high, variances.size)  # the first and last to remain

    def remaining(terms: np.ndarray) -> np.ndarray:
        totals = np.append(np.cumsum((weights * terms)[::-1])[::-1], 0.0)  # from the small end, against cancellation
        return totals[low] - totals[high + 1]

    rank = low + (variances.size - 1 - high)
    level = np.exp(remaining(np.log(variances)) / (size - rank))
    cost = (variances[high] ** 2 * (remaining(variances**-2) + rank / level**2)) ** 0.25 * (1 + DIRECTION_COST * rank)
    cost = np.where((low <= high) & (rank <= most) & (cost > 0), cost, np.inf)
    row, column = divmod(int(cost.argmin()), high.size)
    if not cost[row, column] * LEAST_GAIN < cost[0, -1]:
        return np.arange(0), 1.0
    above = variances.size - 1 - high[column]
    return np.concatenate([np.arange(row), np.arange(found - above, found)]), level[row, column]
