"""Find where a one-dimensional density has its mass: scan every scale, zoom in on every peak, and judge the ends.

No finite search is complete. A mode is found if the log density rises towards it at some scanned point or hint.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ppl.errors import Declined, Unbounded
from ppl.numerics.budget import Budget

LogDensity = Callable[[np.ndarray], np.ndarray]
TINY = 1e-140  # nothing nearer to zero is evaluated, since its square would underflow
FLAT = 0.1  # a change in log density below this is no sign of a hidden peak
ONLY_ROUNDING = 1e6  # so far below the top, a sharp peak is noise; no pole that doubles can see rises by a thousand
FINELY_SCANNED = 10  # the first scan has points about this many times closer together than they are to zero
NEGLIGIBLE = 36.0  # how far the log mass of a cell must lie below the greatest for the cell to be left out


class NoMass(Declined):
    """The density is zero wherever it was evaluated."""


def _decades(first: int, last: int, steps: Iterable[float]) -> np.ndarray:
    return np.outer(10.0 ** np.arange(first, last), list(steps)).ravel()


# Round numbers, because people put modes there. Formulas lose their digits far out, so the first scan stops at 1e12.
_SCALES = _decades(-12, 12, (1.5, 2, 3, 5, 7, 10))
_ORDINARY = _decades(-2, 3, [*range(11, 30), *range(30, 60, 2), *range(60, 100, 5)])
_SMALL, _LARGE = _decades(-140, -12, (1, 3)), _decades(12, 300, (3, 10))


class Pole(NamedTuple):
    """Within `reach` of `origin`, on one side, the mass up to distance d is `exp(log_mass) * (d / reach)**power`."""

    origin: float
    side: int
    reach: float
    power: float
    log_mass: float
    error: float  # relative to its mass


class Survey:
    """Sorted points `x` strictly inside the bounds, and the log density `y` there, with the peaks resolved."""

    def __init__(self, log_density: LogDensity, lower: float, upper: float, budget: Budget) -> None:
        self.log_density, self.lower, self.upper, self.budget = log_density, lower, upper, budget
        self.x, self.y = np.empty(0), np.empty(0)
        self.infinite = np.empty(0)  # where the log density was +inf, which `y` holds as -inf
        self.sharp: list[float] = []  # peaks that doubles cannot resolve

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        self.budget.spend(x.size)
        y = np.asarray(self.log_density(x.ravel()), dtype=float).reshape(x.shape)
        if (infinite := y == np.inf).any():
            self.infinite = np.append(self.infinite, x[infinite])
        return np.where(y < np.inf, y, -np.inf)

    def admissible(self, x: np.ndarray) -> np.ndarray:
        return x[(x > self.lower) & (x < self.upper) & (np.abs(x) >= TINY) & (np.abs(x) <= _LARGE[-1])]

    def add(self, x: np.ndarray) -> bool:
        """Evaluate at those points that are new, and say whether there were any."""
        x = np.sort(self.admissible(x))
        new = np.ones(x.size, bool)
        new[1:] = x[1:] > x[:-1]
        if self.x.size:
            new &= self.x.take(self.x.searchsorted(x), mode="clip") != x
        if not (x := x[new]).size:
            return False
        merged = np.concatenate([self.x, x])
        order = merged.argsort(kind="stable")
        self.x, self.y = merged[order], np.concatenate([self.y, self.evaluate(x)])[order]
        return True

    def subdivide(self, cells: np.ndarray, parts: int) -> bool:
        left, right = self.x[cells, None], self.x[cells + 1, None]
        return self.add((left + (right - left) * (np.arange(1, parts) / parts)).ravel())

    def cell_masses(self) -> np.ndarray:
        """For each gap between points, a bound on its log mass if the density is monotone there."""
        return np.maximum(self.y[:-1], self.y[1:]) + np.log(self.x[1:] - self.x[:-1])

    def search(self, hints: Iterable[float]) -> None:
        hinted = np.unique(np.fromiter(hints, float))
        hinted = np.append(hinted, hinted[:-1] / 2 + hinted[1:] / 2)  # two of them may be the ends of a narrow window
        self.add(np.concatenate([self._spread(_SCALES, 64), _ORDINARY, -_ORDINARY, hinted, -hinted]))
        for density in (0, 200, 4000):
            if self.y.max(initial=-np.inf) > -np.inf:
                break
            scales = np.geomspace(1e-3, 1e7, 10 * density) if density else np.concatenate([_SMALL, _LARGE])
            self.add(self._spread(scales, 10 * density))
        if self.y.max(initial=-np.inf) == -np.inf:
            if self.infinite.size:
                raise Declined(f"the density is infinite at {self.infinite[0]:g}")
            raise NoMass(f"the density is zero at all {self.x.size:,} points tried in ({self.lower:g}, {self.upper:g})")
        self._extend()
        self.polish()
        if self.add(self._about_the_top()):
            self.polish()

    def _about_the_top(self) -> np.ndarray:
        """Far from zero the scan is coarse beside a peak's width, and another peak is likely to be near this one."""
        top = self.x[self.y.argmax()]
        width = np.abs(self.x[self.y < self.y.max() - 1] - top).min(initial=np.inf)
        scales = _SCALES[(width < _SCALES) & (abs(top) / FINELY_SCANNED > _SCALES)]
        return np.concatenate([top - scales, top + scales])

    def _spread(self, scales: np.ndarray, evenly: int) -> np.ndarray:
        """Points at these distances from zero and from each bound, and some between the bounds."""
        points = [scales, -scales]
        for bound, side in ((self.lower, 1), (self.upper, -1)):
            if bound and math.isfinite(bound):
                step = abs(math.nextafter(bound, side * math.inf) - bound)
                points += [bound + side * scales, bound + side * step * 4.0 ** np.arange(26)]
        if math.isfinite(self.upper - self.lower):
            points.append(np.linspace(self.lower, self.upper, evenly + 1))
        return np.concatenate(points)

    def _extend(self) -> None:
        """Carry the scan on towards zero and infinity, where the mass has not clearly run out."""
        further = []
        for side in (1, -1):
            distance, y = self._half(side)
            if y.size < 2:
                further += [side * _SMALL, side * _LARGE]
                continue
            top = self.cell_masses().max()
            mass = y + np.log(distance)
            inner, outer = distance.searchsorted([10 * distance[0], distance[-1] / 10]).clip(1, y.size - 1) - (0, 1)
            if y[0] > y[inner] + 0.01 + 1e-14 * abs(y[0]) or mass[0] > top - 15:
                further.append(side * _SMALL)
            if mass[-1] > min(mass[outer] - 0.01, top - NEGLIGIBLE):
                further.append(side * _LARGE)
        if further:
            self.add(np.concatenate(further))

    def _half(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The points on one side of zero, as distances in rising order, and their log densities."""
        zero = self.x.searchsorted(0.0)
        return (self.x[zero:], self.y[zero:]) if side > 0 else (-self.x[:zero][::-1], self.y[:zero][::-1])

    def polish(self) -> None:
        """Zoom in on every local maximum, however low, until its top is flat or the doubles run out."""
        for _ in range(200):
            x, y = self.x, self.y
            change, width = y[1:] - y[:-1], x[1:] - x[:-1]
            steep = np.flatnonzero(np.abs(change) > FLAT + 1e-14 * np.abs(np.maximum(y[1:], y[:-1])))
            turns = np.flatnonzero((change[steep[:-1]] > 0) & (change[steep[1:]] < 0))
            rise, fall = steep[turns], steep[turns + 1]
            pointed = (fall - rise <= 2) | (x[fall] - x[rise + 1] < np.maximum(width[rise], width[fall]) / 2)
            rise, fall = rise[pointed], fall[pointed]
            cells = np.concatenate([rise, fall, rise[fall - rise == 2] + 1])
            cells = cells[width[cells] > 10 * TINY]
            if not (cells.size and self.subdivide(cells, min(max(256 // cells.size, 4), 32))):
                self.sharp = x[np.where(y[fall] > y[rise + 1], fall, rise + 1)].tolist()
                return
        raise Declined("the density has more peaks than can be resolved")

    def beyond(self) -> float:
        """The log of the mass that lies further out than the scan could go. Raises `Unbounded` if it is infinite."""
        total = -math.inf
        for side, bound, end in ((1, self.upper, "upper"), (-1, self.lower, "lower")):
            distance, y = self._half(side)
            seen = np.flatnonzero(y > -np.inf)
            if math.isfinite(bound) or seen.size < 2:
                continue
            last = seen[-1]
            # A density that vanishes only at such a distance, or turns infinite, has overflowed rather than ended.
            overflows = last + 1 < y.size and side * distance[last + 1] in self.infinite
            if distance[last] < 1e30 and last + 1 < y.size and not overflows:
                continue
            earlier = seen[max(distance[seen].searchsorted(distance[last] / 1e3) - 1, 0)]
            decay = (y[earlier] - y[last]) / math.log(distance[last] / distance[earlier]) - 1
            if decay < 1e-6:
                raise Unbounded(f"the density does not decay fast enough at its {end} end to have a finite integral")
            total = np.logaddexp(total, y[last] + math.log(distance[last] / decay))
        return total

    def poles(self) -> list[Pole]:
        """The power laws by which the density grows at a bound, at zero or at a sharp peak."""
        x, y = self.x, self.y
        suspects = set()
        for side in (1, -1):
            distance, near = self._half(side)
            if near.size > 1 and distance[0] < 10 * TINY and near[0] > near[1] + 0.01:
                suspects.add((0.0, side))
        for bound, side, first, second in ((self.lower, 1, 0, 1), (self.upper, -1, -1, -2)):
            if bound and math.isfinite(bound) and y[first] > y[second] + 0.01:
                suspects.add((bound, side))
        for peak in (peak for peak in self.sharp if abs(peak) > 1e6 * TINY):
            k = x.searchsorted(peak)
            if y[k] < y.max() - ONLY_ROUNDING:
                continue
            suspects |= {(x[k - s] if y[k - s] == -np.inf else peak, s) for s in (1, -1) if y[k + s] > -np.inf}
        return [pole for suspect in sorted(suspects) if (pole := self._power_law(*suspect))]

    def _power_law(self, origin: float, side: int) -> Pole | None:
        step = abs(math.nextafter(origin, side * math.inf) - origin) if origin else TINY
        x = self.admissible(origin + side * step * 2.0 ** np.arange(20))
        if x.size < 3:
            return None
        distance, y = np.abs(x - origin), self.evaluate(x)
        powers = 1 + np.diff(y) / np.diff(np.log(distance))
        doubt = np.nan_to_num(np.abs(np.diff(powers)), nan=np.inf)
        # The widest reach over which the law holds, since quadrature suffers from the rounding of points near a pole.
        harmless = doubt * np.exp(y + np.log(distance) - self.cell_masses().max())[:-2] < 1e-11
        harmless[:11] = True
        k = np.flatnonzero((doubt <= 2 * doubt.min()) | (harmless & (doubt < 1e-4)))[-1]
        if not (doubt[k] < 0.01 and powers[k] < 0.95):
            return None
        if powers[k] < 1e-6 + 2 * doubt[k]:
            end = {self.lower: "its lower end, ", self.upper: "its upper end, "}.get(origin, "")
            raise Unbounded(f"the density grows too fast at {end}{origin:g} to have a finite integral")
        log_mass = y[k] + math.log(distance[k] / powers[k])
        self.add(origin + side * distance[k] * 4.0 ** np.arange(20))
        return Pole(origin, side, distance[k], powers[k], log_mass, doubt[k] / powers[k])
