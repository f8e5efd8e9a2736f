"""A mixture of multivariate t distributions, in NumPy for fitting and in native code for drawing."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ppl.lazy import cached_property
from ppl.native.builder import Array, Code, Value
from ppl.native.special import exp, log
from ppl.native.variates import normal, uniform

MOST_TAILS = 4  # components for the tails of modes, beside one for each mode and a wide one
_AT_ONCE = 2**21  # whitened coordinates held in memory
_ONE_THREAD = 200_000  # multiplications in a matrix product that OpenBLAS still leaves to one thread


def most_modes(d: int) -> int:
    """How many can each have a component. In many dimensions they are fewer, so that their matrices stay small."""
    return min(max(2**15 // d**2, 16), 256)


def _batches(d: int, n: int) -> list[slice]:
    """Runs of n points, each so short that its product with a (d, d) matrix wakes no threads."""
    size = max(_ONE_THREAD // d**2, 1)
    return [slice(first, first + size) for first in range(0, n, size)]


def transform(matrices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`matrices @ points`, on one thread."""
    parts = [matrices @ points[..., batch] for batch in _batches(*points.shape[-2:])]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def scatter(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right.mT`, on one thread."""
    return np.add.reduce([left[..., batch] @ right[..., batch].mT for batch in _batches(*left.shape[-2:])])


def lower_factor(columns: np.ndarray) -> np.ndarray:
    """The Cholesky factor of `columns @ columns.T`, without the loss of digits in forming it."""
    upper = np.asarray(np.linalg.qr(columns.T, mode="r"))
    return upper.T * np.sign(upper.diagonal())


@dataclass(frozen=True, eq=False)
class Mixture:
    """Component k is `means[k] + factors[k] @ t`, for a standard t with `degrees[k]` degrees of freedom."""

    weights: np.ndarray  # (k,), summing to one
    means: np.ndarray  # (k, d)
    factors: np.ndarray  # (k, d, d), lower triangular with a positive diagonal
    degrees: np.ndarray  # (k,), even, so that a chi-square is a sum of exponentials
    efficiency: float = math.nan  # the expected ESS / n against the target that it was fitted to

    @property
    def dimension(self) -> int:
        return self.means.shape[1]

    @cached_property
    def inverses(self) -> np.ndarray:
        # Rows in very different units would mislead the pivoting.
        scales = np.abs(self.factors).max(axis=2)
        return np.linalg.inv(self.factors / scales[:, :, None]) / scales[:, None, :]

    @cached_property
    def log_peaks(self) -> np.ndarray:
        """The log of each component's weight times its density at its centre."""
        half = self.dimension / 2
        constants = [
            math.lgamma(v + half) - math.lgamma(v) - half * math.log(2 * math.pi * v) for v in self.degrees / 2
        ]
        return np.log(self.weights) + constants - np.log(self.factors.diagonal(axis1=1, axis2=2)).sum(axis=1)

    def dissect(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """By component: the whitened points z, 1 + |z|²/degrees, and its share of the density. Then the log density."""
        whitened = transform(self.inverses, points - self.means[:, :, None])
        spread = np.einsum("kdn,kdn->kn", whitened, whitened)
        spread *= 1 / self.degrees[:, None]
        spread += 1
        shares = np.log(np.fmin(spread, 1e300, out=spread))
        shares *= (self.degrees[:, None] + self.dimension) / -2
        shares += self.log_peaks[:, None]
        top = shares.max(axis=0)
        shares -= top
        total = np.exp(shares, out=shares).sum(axis=0)
        shares /= total
        return whitened, spread, shares, top + np.log(total)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        size = max(_AT_ONCE // self.means.size, 1)
        if points.shape[1] <= size:
            return self.dissect(points)[-1]
        return np.concatenate([self.dissect(points[:, k : k + size])[-1] for k in range(0, points.shape[1], size)])

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Independent points, as the columns of a (d, n) array."""
        parts = []
        for count, mean, factor, v in zip(rng.multinomial(n, self.weights), self.means, self.factors, self.degrees):
            if count:
                standard = rng.standard_normal((self.dimension, count)) * np.sqrt(v / rng.chisquare(v, count))
                parts.append(mean[:, None] + transform(factor, standard))
        return np.concatenate(parts, axis=1).take(rng.permutation(n), axis=1)


class NativeMixture:
    """Room for any `Mixture` of d dimensions in a kernel's workspace, so that a new fit needs no new code."""

    def __init__(self, code: Code, d: int) -> None:
        def room(each: int, kind: str = "real") -> Array:
            return code.buffer(self.capacity * each, kind, laned=False)

        self.d, self.capacity = d, most_modes(d) + MOST_TAILS + 1
        self.counts = code.buffer(2, "int", laned=False)  # of components, and of exponentials in the longest chi-square
        self.starts, self.degrees, self.log_peaks = room(1), room(1), room(1)
        self.means, self.factors, self.inverses = room(d), room(d * d), room(d * d)
        self.scratch, self.terms = code.buffer(d, laned=True), code.buffer(self.capacity, laned=True)

    def load(self, work: np.ndarray, mixture: Mixture) -> None:
        assert len(mixture.weights) <= self.capacity and mixture.dimension == self.d
        assert not (mixture.degrees % 2).any()
        self.counts(work)[:] = len(mixture.weights), mixture.degrees.max() // 2
        for buffer, values in (
            (self.starts, np.cumsum(mixture.weights) - mixture.weights),
            (self.degrees, mixture.degrees),
            (self.log_peaks, mixture.log_peaks),
            (self.means, mixture.means),
            (self.factors, mixture.factors),
            (self.inverses, mixture.inverses),
        ):
            buffer(work)[: values.size] = values.ravel()

    def emit(self, code: Code, position: Array) -> Value:
        """Draw a point in each lane into the first d elements of `position`, and return its log density."""
        self._draw(code, position)
        return self._log_density(code, position)

    def _draw(self, code: Code, position: Array) -> None:
        u, chosen = uniform(code), code.local(0)
        with code.loop(1, self.counts[0]) as k:
            chosen.value += (u >= self.starts[k]).whole()
        degrees, product = self.degrees[chosen.value], code.local(1.0)
        with code.loop(self.counts[1]) as k:
            product.value *= code.where(2 * k < degrees, uniform(code), 1.0)
        stretch = code.intrinsic("sqrt", degrees / (-2 * log(product.value)))
        with code.loop(self.d) as i:
            self.scratch[i] = stretch * normal(code)
        with code.loop(self.counts[0]) as k:  # a pass for each component costs less than gathering its matrix
            mine = chosen.value.equals(k)
            with code.when(mine.any()), code.loop(self.d) as i:
                drawn = self.means[k * self.d + i] + self._row(code, self.factors, k, i)
                position[i] = code.where(mine, drawn, position[i])

    def _log_density(self, code: Code, position: Array) -> Value:
        top = code.local(-math.inf)
        with code.loop(self.counts[0]) as k:
            square = code.local(0.0)
            with code.loop(self.d) as i:
                self.scratch[i] = position[i] - self.means[k * self.d + i]
                whitened = self._row(code, self.inverses, k, i)
                square.value += whitened * whitened
            degrees = self.degrees[k]
            self.terms[k] = term = self.log_peaks[k] - 0.5 * (degrees + self.d) * log(1 + square.value * (1 / degrees))
            top.value = code.where(term > top.value, term, top.value)
        return top.value + log(code.sum(0, self.counts[0], lambda k: exp(self.terms[k] - top.value)))

    def _row(self, code: Code, matrices: Array, k: Value, i: Value) -> Value:
        """Row i of the k-th lower triangular matrix, times the scratch vector."""
        first = (k * self.d + i) * self.d
        return code.sum(0, i + 1, lambda j: matrices[first + j] * self.scratch[j])
