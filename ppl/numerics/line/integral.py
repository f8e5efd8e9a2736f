"""Integrate a surveyed density: adaptive Clenshaw-Curtis quadrature, keeping the polynomial of every panel."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ppl.errors import Declined
from ppl.numerics.budget import Budget
from ppl.numerics.line.survey import NEGLIGIBLE, TINY, LogDensity, NoMass, Pole, Survey

EVALUATIONS = 400_000
QUADRATURE_ERROR = 4e-11  # of the whole mass, shared among the panels
WORST_ERROR = 1e-4  # in u: the most that noise or overflow may cost
WORST_GRAIN = 0.1  # the most probability that may fall between two neighbouring doubles
DEGREE = 16


def _chebyshev() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on [-1, 1], and the matrices from values there to Chebyshev coefficients, and from those to powers."""
    orders = np.arange(DEGREE + 1)
    angles = np.pi * orders[::-1] / DEGREE
    halved = np.where(orders % DEGREE, 1, 0.5)
    series = np.cos(np.outer(angles, orders)) * np.outer(halved, halved) * 2 / DEGREE
    powers = np.eye(DEGREE + 1)
    for k in range(2, DEGREE + 1):
        powers[k] = 2 * np.roll(powers[k - 1], 1) - powers[k - 2]
    return np.cos(angles), series, powers


_NODES, _TO_SERIES, _TO_POWERS = _chebyshev()
_FRACTIONS = (_NODES + 1) / 2
_MEANS = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(DEGREE + 1)])


def horner(coefficients: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Polynomials whose coefficients run along the first axis, from the constant up."""
    total = coefficients[-1] * t
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= t
    return total + coefficients[0]


def halved(left: np.ndarray, right: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each interval into equal parts. Returns their ends, and which interval each came from."""
    parent = np.repeat(np.arange(parts.size), parts)
    k = np.arange(parent.size) - (parts.cumsum() - parts)[parent]
    start, step = left[parent], ((right - left) / parts)[parent]
    return start + k * step, np.where(k + 1 == parts[parent], right[parent], start + (k + 1) * step), parent


def _subdivided(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal parts; but octaves where an interval spans many, since what is rough usually lies at the small end."""
    octaves = np.where(left > 0, np.log2(right / left), 0)
    wide = (octaves > 5) & (octaves < 32)
    start, stop, parent = halved(left, right, np.where(wide, 2 * octaves, min(max(24 // left.size, 2), 8)).astype(int))
    inner = np.flatnonzero(wide[parent] & (start > left[parent]))
    own = parent[inner]
    start[inner] = stop[inner - 1] = left[own] * 2 ** (octaves[own] * (start[inner] - left[own]) / (right - left)[own])
    return start, stop


class Panels(NamedTuple):
    """Intervals, on each of which the density is `exp(height)` times a Chebyshev series."""

    left: np.ndarray
    right: np.ndarray
    height: np.ndarray
    series: np.ndarray
    roughness: np.ndarray  # the error of the series
    final: np.ndarray  # whether splitting would not help

    @classmethod
    def through(cls, left: np.ndarray, right: np.ndarray, y: np.ndarray, slip: np.ndarray | None = None) -> Panels:
        """From log densities at the nodes, or at points that rounding has moved from them by `slip`."""
        height = y.max(axis=1)
        values = np.exp(y - np.maximum(height, -1e308)[:, None])
        series = values @ _TO_SERIES
        if slip is not None and (moved := ((most := np.abs(slip).max(axis=1)) > 1e-12) & (most < 8e-3)).any():
            basis = np.cos(np.arccos((_NODES + slip[moved]).clip(-1, 1))[..., None] * np.arange(DEGREE + 1))
            series[moved] = np.linalg.solve(basis, values[moved, :, None])[..., 0]
        return cls(left, right, height, series, np.abs(series[:, -3:]).sum(axis=1), np.ones(left.size, bool))

    def take(self, which: np.ndarray) -> Panels:
        return Panels(*(column[which] for column in self))

    def join(self, other: Panels) -> Panels:
        return Panels(*(np.concatenate(pair) for pair in zip(self, other)))

    def weigh(self) -> tuple[np.ndarray, float]:
        """What turns each panel's series into a probability, and the log of the whole mass."""
        if not self.height.size:  # no cell stood out from the highest, by rounding
            raise Declined("the log density is so large that it has no digits left")
        highest = self.height.max()
        log_box = self.height - highest + np.log(self.right - self.left)
        box = np.exp(log_box - log_box.max())
        total = box @ (self.series @ _MEANS)
        if not total > 0:
            raise NoMass("the density is zero except at isolated points")
        return box / total, highest + (log_box.max() + math.log(total))

    def powers(self) -> np.ndarray:
        return (self.series @ _TO_POWERS).T

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Among sorted panels, the last that starts before each point, and the point's place in it, -1 to 1."""
        k = np.maximum(self.left.searchsorted(x) - 1, 0)
        return k, 2 * (x - self.left[k]) / (self.right - self.left)[k] - 1


class Integral:
    """The CDF of a density. `error` bounds its error in u, as estimated; `grain` is the most that one double holds."""

    def __init__(self, log_density: LogDensity, lower: float, upper: float, hints: Iterable[float] = ()) -> None:
        if not math.nextafter(lower, math.inf) < math.nextafter(upper, -math.inf):
            raise NoMass(f"there is no room between the bounds {lower:g} and {upper:g}")
        budget = Budget(EVALUATIONS, "the density is too intricate to integrate in {} evaluations")
        with np.errstate(all="ignore"):
            self._survey = survey = Survey(log_density, lower, upper, budget)
            survey.search(hints)
            beyond = survey.beyond()
            self._integrate()
            # A pole too faint for the scan shows as a panel that is still rough when it cannot be split.
            left, right = self.panels[:2]
            if (stuck := (self.errors > QUADRATURE_ERROR) & (right - left < 64 * np.spacing(np.abs(left)))).any():
                survey.add(np.outer(left[stuck], 1 + np.outer([-1, 1], 2.0 ** -np.arange(1, 54)).ravel()).ravel())
                survey.polish()
                self._integrate()
            self._judge(beyond)
        del self._survey

    def cdf(self, x: np.ndarray | float) -> np.ndarray:
        with np.errstate(over="ignore"):
            k, t = self.panels.locate(np.asarray(x, dtype=float))
        return (self.before[k] + horner(self.partial[:, k], t.clip(-1, 1))).clip(0, 1)

    def _integrate(self) -> None:
        poles = self._survey.poles()
        panels = self._sample(*self._first_panels(poles))
        for pole in poles:
            panels = panels.join(_panels_of(pole))
        self.panels = panels = self._refine(panels)
        self._weight, self.log_mass = panels.weigh()
        self.errors = self._weight * panels.roughness / 2
        self.error = self.errors.sum() + sum(pole.error * math.exp(pole.log_mass - self.log_mass) for pole in poles)
        self.masses = self._weight * (panels.series @ _MEANS)
        self.before = self.masses.cumsum() - self.masses
        # The probability from the start of each panel, as a polynomial in the place within it.
        rising = panels.powers() * self._weight / (2 * np.arange(1, DEGREE + 2)[:, None])
        self.partial = np.vstack([(-1.0) ** np.arange(DEGREE + 1) @ rising, rising])

    def _first_panels(self, poles: list[Pole]) -> tuple[np.ndarray, np.ndarray]:
        """Runs of the survey's cells that hold mass, cut wherever the log density has moved by about two."""
        survey = self._survey
        x, y = survey.x, survey.y
        masses = survey.cell_masses()
        live = masses > masses.max() - NEGLIGIBLE
        for pole in poles:
            start, stop = sorted([pole.origin, pole.origin + pole.side * pole.reach])
            live &= (x[1:] <= start) | (x[:-1] >= stop)
        stage = np.floor(np.fmin(np.abs(y[1:] - y[:-1]) / 2, 1).cumsum())
        cut = np.ones(x.size, bool)
        cut[1:-1] = (stage[1:] != stage[:-1]) | (live[1:] != live[:-1])
        edges = x.copy()
        for end, bound in ((0, survey.lower), (-1, survey.upper)):
            edges[end] = bound if abs(bound) <= 1e12 or abs(x[end]) > abs(bound) / 2 else x[end]
        left, right = edges[:-1][cut[:-1] & live], edges[1:][cut[1:] & live]
        if (across := (left < 0) & (right > 0)).any():  # zero is the usual place for a kink or a jump
            return np.append(left, 0.0), np.append(np.where(across, 0.0, right), right[across])
        return left, right

    def _sample(self, left: np.ndarray, right: np.ndarray) -> Panels:
        start, stop = left[:, None], right[:, None]
        offsets = (stop - start) * _FRACTIONS
        # The ends are taken from just inside, where they see neither a bound nor the far side of a jump.
        first = np.where(start == 0, TINY, np.nextafter(start, stop))
        x = np.minimum(np.maximum(start + offsets, first), np.where(stop == 0, -TINY, np.nextafter(stop, start)))
        x = np.maximum(x, math.nextafter(self._survey.lower, math.inf))
        panels = Panels.through(left, right, self._survey.evaluate(x), 2 * (x - start - offsets) / (stop - start))
        panels.final[:] = right - left <= np.maximum(2 * np.spacing(np.abs(left)), 4 * TINY)
        panels.roughness[panels.final] = 1  # their nodes coincide, so they only look smooth
        return panels

    def _refine(self, panels: Panels) -> Panels:
        for turn in range(200):
            weight, _ = panels.weigh()
            share = QUADRATURE_ERROR / max(weight.size, 20)
            rough = (weight * panels.roughness > 2 * share) & ~panels.final
            if turn and (faint := np.flatnonzero(rough & (panels.roughness < 0.01))).size:
                panels.final[faint] = self._only_noise(panels.take(faint))
                rough &= ~panels.final
            if rough.any():
                left, right = _subdivided(panels.left[rough], panels.right[rough])
            else:
                order = panels.left.argsort()
                panels = panels.take(order)
                rough, at = self._contradicted(panels, share / weight[order])
                if not at.size:
                    return panels
                left, right = np.append(panels.left[rough], at), np.append(at, panels.right[rough])
            panels = panels.take(~rough).join(self._sample(left[left < right], right[left < right]))
        raise Declined("the density is too rough to integrate")

    def _only_noise(self, panels: Panels) -> np.ndarray:
        """Whether each is as rough in a sliver of itself as in the whole, which is the mark of rounding."""
        width = panels.right - panels.left
        start = panels.left + 0.382 * width
        sliver = self._sample(start, np.minimum(start + width / 1024 + 512 * np.spacing(abs(start)), panels.right))
        seen = np.where(sliver.right - start < width / 4, sliver.roughness, 0) * np.exp(sliver.height - panels.height)
        # A panel too narrow for a sliver is left alone once moving its points by a few doubles would explain it.
        doubles = width / np.spacing(np.abs(start))
        jitter = np.where(doubles < 512, 4 / doubles, 0) * np.abs(panels.series[:, 1:]).sum(axis=1)
        return panels.roughness < 8 * seen + 2 * np.spacing(np.abs(panels.height)) + jitter

    def _contradicted(self, panels: Panels, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The panels whose polynomial misses something that the survey saw, and a point in each where it does."""
        k, t = panels.locate(self._survey.x)
        inside = (np.abs(t) < 1) & ~panels.final[k]
        k, t, x, y = k[inside], t[inside], self._survey.x[inside], self._survey.y[inside]
        seen = np.exp(y - np.maximum(panels.height[k], -1e308))
        miss = np.abs(seen - horner(panels.powers()[:, k], t))
        wrong = (miss > 1e-7 + 100 * (panels.roughness + allowed)[k]) & (y > -np.inf) | (seen > 1e3)
        at = np.full(allowed.size, np.nan)
        order = miss[wrong].argsort()
        at[k[wrong][order]] = x[wrong][order]
        return ~np.isnan(at), at[~np.isnan(at)]

    def _judge(self, beyond: float) -> None:
        panels, survey = self.panels, self._survey
        suspects = survey.infinite[np.abs(panels.locate(survey.infinite)[1]) <= 1]
        if suspects.size:
            beside = survey.admissible(np.outer(suspects[:100], [1 - 1e-12, 1 + 1e-12]).ravel())
            if (overflows := beside[survey.log_density(beside) == np.inf]).size:
                raise Declined(f"the density overflows around {overflows[0]:g}; give its logarithm instead")
        if (lost := math.exp(min(beyond - self.log_mass, 0))) > WORST_ERROR:
            raise Declined(f"a tail is so heavy that {lost:.1g} of the mass lies beyond what doubles hold")
        width = panels.right - panels.left
        grains = self.masses * np.minimum(np.spacing(np.maximum(-panels.left, panels.right)).clip(1e-300) / width, 1)
        self.grain, self.error = float(grains.max()), float(self.error + lost)
        if self.grain > WORST_GRAIN:
            place = panels.left[grains.argmax()]
            raise Declined(f"{self.grain:.0%} of the mass lies closer to {place:g} than doubles resolve")
        if not self.error <= WORST_ERROR:
            raise Declined(f"rounding in the density allows an error in u no better than {self.error:.1g}")


def _panels_of(pole: Pole) -> Panels:
    """Panels from the power law rather than the density, halving towards the pole until the doubles run out."""
    nearest = abs(math.nextafter(pole.origin, pole.side * math.inf) - pole.origin) if pole.origin else 1e-300
    halvings = min(round(math.log2(pole.reach / nearest)), math.ceil(60 / pole.power))
    distance = np.append(0, pole.reach * 2.0 ** np.arange(-halvings, 1))
    edges = (pole.origin + pole.side * distance)[:: pole.side]
    left, right = edges[:-1], edges[1:]
    nodes = np.abs((left - pole.origin)[:, None] + (right - left)[:, None] * _FRACTIONS)
    y = pole.log_mass + math.log(pole.power / pole.reach) + (pole.power - 1) * np.log(nodes / pole.reach)
    y[0 if pole.side > 0 else -1] = pole.log_mass - pole.power * halvings * math.log(2) - math.log(distance[1])
    return Panels.through(left, right, y)
