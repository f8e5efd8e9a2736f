"""Draw from a mixture of multivariate t distributions, and give its density, in native code."""

from __future__ import annotations

import math

import numpy as np

from ppl.native.builder import Array, Code, Value
from ppl.native.special import exp, log
from ppl.native.variates import normal, uniform
from ppl.numerics.t_mixture import (
    MOST_TAILS,
    TMixture,
    most_modes,
)


class NativeMixture:
    """Room for any `TMixture` of d dimensions in a kernel's workspace, so that a new fit needs no new code."""

    def __init__(self, code: Code, d: int) -> None:
        def room(each: int, kind: str = "real") -> Array:
            return code.buffer(self.capacity * each, kind, laned=False)

        self.d, self.capacity = d, most_modes(d) + MOST_TAILS + 1
        self.counts = code.buffer(2, "int", laned=False)  # of components, and of exponentials in the longest chi-square
        self.starts, self.degrees, self.log_peaks = room(1), room(1), room(1)
        self.means, self.factors, self.inverses = room(d), room(d * d), room(d * d)
        self.scratch, self.terms = code.buffer(d, laned=True), code.buffer(self.capacity, laned=True)

    def load(self, work: np.ndarray, mixture: TMixture) -> None:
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
