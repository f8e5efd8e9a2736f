"""The metric of a Hamiltonian sampler: a scale for each coordinate, and a stretch along a few directions.

The sampler moves in whitened coordinates `y`, where `dx = scale * stretch(dy)`. As in nutpie, the fit matches the
whitened draws' covariance to the whitened gradients'. That is exact for a Gaussian even before the chain has mixed.

A fit has three steps. It finds the scales; then the axes along which the scaled posterior is still wide or narrow; and
then it keeps those axes that save more leapfrogs than they cost. Below, `x` are draws and `g` their gradients, a row
for each, with centred columns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ppl.native.builder import WIDTH, Code, Consecutive, Value
from ppl.native.fields import Fields, Memory, Number, Rows

Vector = Callable[[Consecutive], Value]

# The directions that a metric may hold. Each leapfrog reads them all, so more of them trade time for a better shape.
MOST_DIRECTIONS = 128
MOST_DIRECTION_NUMBERS = 2**19  # 4 MB
DIRECTIONS_ALWAYS_ALLOWED = 4
DIRECTION_COST = 0.05  # as a share of one leapfrog; not timed, because draws must not depend on the machine
LEAST_SAVING = 1.15  # as a ratio of costs; a smaller one is usually noise in the estimate

# Directions go in groups, whose sums overlap in the processor, unless memory is what limits the speed.
GROUP_SIZE = 4
GROUPED_UP_TO = 256  # dimensions

DENSE_DRAWS_PER_DIMENSION = 1.3  # a covariance is singular at 1; a wider margin gives a steadier fit, but later
LEAST_SUBSPACE_DRAWS = 24  # fewer are too few both to choose a subspace and to judge it
MOST_CHOOSING_DRAWS = 64  # more could find more directions, at a cost that grows as their cube
DRAWS_PER_DIRECTION = 3  # among those that choose the subspace; with fewer, more of its directions are noise
SCALE_RANGE = 1e-150, 1e150  # within this, a float holds the square of a scale
RESCALE_RANGE = 1e-6, 1e6  # of a correction to a scale, which is a ratio of two spreads that may each vanish
JITTER = 1e-13  # a share added to each variance, so that rounding does not make a covariance indefinite


@contextmanager
def blocks(code: Code, size: int) -> Iterator[Consecutive]:
    """`code.each` without its masks, for buffers whose padding is zero and stays so."""
    with code.loop(0, size, WIDTH) as first:
        yield Consecutive(code.value(first))


class Spectrum(NamedTuple):
    """The shape of the posterior in scaled coordinates."""

    axes: np.ndarray  # orthonormal rows
    variances: np.ndarray  # along each, rising
    bulk: float | None = None  # the variance in all other directions, if the axes do not span the space


class Metric(Fields):
    """`stretch` is the symmetric matrix `I + directions.T @ diag(excess) @ directions`."""

    rank = Number("int")  # how many directions are in use

    def __init__(self, code: Code, size: int) -> None:
        super().__init__(code)
        self.size = size
        self.padded = -(-size // WIDTH) * WIDTH
        self.max_rank = min(size, MOST_DIRECTIONS, max(DIRECTIONS_ALWAYS_ALLOWED, MOST_DIRECTION_NUMBERS // size))
        self.group = GROUP_SIZE if WIDTH <= size <= GROUPED_UP_TO else 1
        room = self.max_rank + self.group  # the last group may run past the rank, where the excess is zero
        self.scale: Memory = code.buffer(self.padded)
        self.directions: Memory = self.vectors(code, room)  # orthonormal
        self.excess: Memory = code.buffer(room)  # the stretch along each, less one
        self.loadings = code.buffer(room)  # how much of each direction `stretch` is about to add

    def vectors(self, code: Code, count: int) -> Rows:
        """Room for so many vectors, each padded for `blocks`."""
        return Rows(code, count, self.size, self.padded)

    def stretch(self, code: Code, vector: Vector) -> Vector:
        """Emit the projections of `vector`. What is left of the product fuses into the caller's loop."""
        rank = self.rank
        with code.loop(0, rank, self.group) as k:
            projections = [code.local(0.0, wide=True) for _ in range(self.group)]
            with blocks(code, self.size) as i:
                part = vector(i)
                for j, projection in enumerate(projections):
                    projection.value += self.directions[k + j][i] * part
            for j, projection in enumerate(projections):
                self.loadings[k + j] = self.excess[k + j] * projection.value.across()

        def stretched(i: Consecutive) -> Value:
            total = code.local(vector(i))
            with code.loop(0, rank, self.group) as k:
                terms = [self.loadings[k + j] * self.directions[k + j][i] for j in range(self.group)]
                total.value += sum(terms[1:], terms[0])
            return total.value

        return stretched

    def reset(self, work: np.ndarray) -> None:
        metric = self.view(work)
        metric.scale[: self.size] = 1.0
        metric.rank = 0

    @np.errstate(all="ignore")
    def fit(self, work: np.ndarray, positions: np.ndarray, gradients: np.ndarray, reach: float) -> None:
        """Learn from a window of warm-up. No scale exceeds `reach` times the draws' own, as a flat target's would."""
        moved = np.concatenate([[True], (positions[1:] != positions[:-1]).any(axis=1)])
        if np.count_nonzero(moved) < 2:
            return
        x, g = positions[moved], gradients[moved]
        _centre(x)
        _centre(g)

        # For a normal with deviation s, the draws spread by s and the gradients by 1 / s.
        spread = np.maximum(_spread(x), np.spacing(np.abs(positions[-1])))  # a step may have been lost in rounding
        scale = np.minimum(np.sqrt(spread / _spread(g)), reach * spread)
        sound = (scale > SCALE_RANGE[0]) & (scale < SCALE_RANGE[1])
        metric = self.view(work)
        metric.scale[: self.size] = np.where(sound, scale, metric.scale[: self.size])
        metric.rank = 0
        if self.size > 1 and sound.all():
            x /= scale
            g *= scale
            self._fit_directions(metric, x, g, reach)

    def _fit_directions(self, metric: Metric, x: np.ndarray, g: np.ndarray, reach: float) -> None:
        """Add to a diagonal metric, from draws that it has scaled. If they show nothing, it stays as it is."""
        scale = metric.scale[: self.size]
        try:
            if len(x) >= DENSE_DRAWS_PER_DIMENSION * self.size + 2:
                spectrum = _dense_spectrum(x, g, reach)
            elif len(x) >= LEAST_SUBSPACE_DRAWS:
                spectrum, rescale = _subspace_spectrum(x, g, reach, self.max_rank)
                scale = scale * rescale
            else:
                return
        except np.linalg.LinAlgError:
            return
        kept, typical_variance = _worthwhile_axes(spectrum, self.size, self.max_rank)
        if not kept.size:
            return
        metric.scale[: self.size] = scale * np.sqrt(typical_variance)
        metric.rank = kept.size
        metric.directions[: kept.size] = spectrum.axes[kept]
        metric.excess[:] = 0.0
        metric.excess[: kept.size] = np.sqrt(spectrum.variances[kept] / typical_variance) - 1


def _centre(rows: np.ndarray) -> np.ndarray:
    """Centre the columns in place."""
    rows -= rows.sum(axis=0) / len(rows)
    return rows


def _spread(centred: np.ndarray) -> np.ndarray:
    """The standard deviation of each column."""
    return np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred))


def _dense_spectrum(x: np.ndarray, g: np.ndarray, reach: float) -> Spectrum:
    """The axes and variances of the matrix S that solves S cov(g) S = cov(x), which for a Gaussian is its covariance.

    With cov(x) = R R' and R' cov(g) R = V D V', the solution is S = B B' for B = R V D**(-1/4). So the axes of S are
    the left singular vectors of B, and its variances are the squares of the singular values.
    """
    count, size = x.shape
    covariance = x.T @ x / count
    covariance.flat[:: size + 1] *= 1 + JITTER
    root = np.linalg.cholesky(covariance)
    whitened = g @ root
    stiffness, stiff_axes = np.linalg.eigh(whitened.T @ whitened / count)
    widening = np.maximum(stiffness, reach**-4) ** -0.25  # at most `reach`
    axes, lengths, _ = np.linalg.svd(root @ stiff_axes * widening)
    return Spectrum(axes.T[::-1], lengths[::-1] ** 2)


def _subspace_spectrum(x: np.ndarray, g: np.ndarray, reach: float, max_rank: int) -> tuple[Spectrum, np.ndarray]:
    """With too few draws for a dense fit: a spectrum, and a correction to each scale, which `x` and `g` undergo.

    Where the scales are right, `x + g` cancels, so its leading components are the directions that they miss. Other
    rows than those that chose the subspace judge it, because in many dimensions any sample has extreme directions.
    """
    choosers = min(2 * len(x) // 3, MOST_CHOOSING_DRAWS)
    rank = min(choosers // DRAWS_PER_DIRECTION, max_rank, x.shape[1] // 2)

    def leading_scores(rows: np.ndarray) -> np.ndarray:
        """The leading principal components, as a column of scores for each."""
        return np.linalg.eigh(rows @ rows.T)[1][:, -rank:]

    def spread_without(scores: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return _spread(_centre(rows - scores @ (scores.T @ rows)))

    # The missed directions had distorted the scales too, so find those again without them.
    scores = leading_scores(x[:choosers] + g[:choosers])
    rescale = np.sqrt(spread_without(scores, x[:choosers]) / spread_without(scores, g[:choosers])).clip(*RESCALE_RANGE)
    x /= rescale
    g *= rescale

    missed = x[:choosers] + g[:choosers]
    basis = np.linalg.qr(missed.T @ leading_scores(missed))[0]

    x, g = x[choosers:], g[choosers:]
    x_inside, g_inside = x @ basis, g @ basis
    inside = _dense_spectrum(x_inside, g_inside, reach)
    x_outside = np.vdot(x, x) - np.vdot(x_inside, x_inside)
    g_outside = np.vdot(g, g) - np.vdot(g_inside, g_inside)
    return Spectrum(inside.axes @ basis.T, inside.variances, np.sqrt(x_outside / g_outside)), rescale


def _worthwhile_axes(spectrum: Spectrum, size: int, max_rank: int) -> tuple[np.ndarray, float]:
    """Which of the narrowest and widest axes to correct, and the typical variance of the directions that remain.

    On a Gaussian, the leapfrogs that a draw needs grow as `sum((largest / variance) ** 2) ** (1 / 4)` (Langmore,
    Dikovsky, Geraedts, Norgaard and von Behren 2019, "A condition number for Hamiltonian Monte Carlo"). That cost is
    tabulated for each run of variances, from `low` to `high`, that could be left alone.
    """
    no_axes = np.arange(0), 1.0
    variances = spectrum.variances
    axis_count = variances.size
    multiplicity = np.ones(axis_count)
    if spectrum.bulk is None:
        if variances[-1] < LEAST_SAVING**2 * variances[0]:
            return no_axes
        last_low, first_high = axis_count - 1, 0
    else:  # the bulk has no axes to correct, so the run must include it
        place = int(np.searchsorted(variances, spectrum.bulk))
        variances = np.insert(variances, place, spectrum.bulk)
        multiplicity = np.insert(multiplicity, place, size - axis_count)
        last_low = first_high = place
    # The tables below have a row for each `low` and a column for each `high`. In a cell, the `low` narrowest axes are
    # corrected, and so are all that are wider than the one at `high`.
    low = np.arange(last_low + 1)[:, None]
    high = np.arange(first_high, variances.size)

    def sum_over_run(terms: np.ndarray) -> np.ndarray:
        # From the wide end, where the inverse squares are small, against cancellation.
        totals = np.append(np.cumsum((multiplicity * terms)[::-1])[::-1], 0.0)
        return totals[low] - totals[high + 1]

    wide_count = variances.size - 1 - high
    rank = low + wide_count
    typical = np.exp(sum_over_run(np.log(variances)) / (size - rank))  # each corrected axis gets this variance
    leapfrogs = (variances[high] ** 2 * (sum_over_run(variances**-2) + rank / typical**2)) ** 0.25
    cost = leapfrogs * (1 + DIRECTION_COST * rank)
    cost = np.where((low <= high) & (rank <= max_rank) & (cost > 0), cost, np.inf)

    row, column = divmod(int(cost.argmin()), high.size)
    cost_of_diagonal = cost[0, -1]
    if not cost[row, column] * LEAST_SAVING < cost_of_diagonal:
        return no_axes
    narrow_axes = np.arange(row)
    wide_axes = np.arange(axis_count - wide_count[column], axis_count)
    return np.concatenate([narrow_axes, wide_axes]), typical[row, column]
