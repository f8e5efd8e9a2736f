"""Numerical inversion: the quantile of any one-dimensional density, as a piecewise polynomial in u.

The interpolation and its test of the error in u follow Derflinger, Hörmann and Leydold (2010), "Random variate
generation by numerical inversion when only the density is known". The guide table is Chen and Asau's (1974).
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ppl.errors import Declined
from ppl.numerics.budget import Budget
from ppl.numerics.line.integral import EVALUATIONS, Integral, halved, horner
from ppl.numerics.line.survey import LogDensity, NoMass, Survey

__all__ = ["NoMass", "QuantileTable", "tabulate", "tabulate_discrete"]

INTERPOLATION_ERROR = 4e-11  # in u; the quadrature takes as much again
DEGREE = 7
PIECES = 8192  # the most that a table may have
GUIDES = 2048
STATES = 4_000_000
TAIL = 1e-12  # the most probability that a discrete table leaves out
_NODES = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE))[:, None] / 2


class QuantileTable:
    """A quantile function. Piece k serves `u < ends[k]`, and `guide[int(u * GUIDES)]` is a piece at or before it.

    Each of `rows` holds the u at which a piece starts, the reciprocal of its probability, and the coefficients of x,
    from the constant up, in the fraction of the piece that u has covered. `error` is the estimated error in u before x
    is rounded to a double, which adds up to `grain`. Every x lies in `limits`, strictly inside the bounds.
    """

    def __init__(self, integral: Integral, lower: float, upper: float) -> None:
        self.cdf, self.log_mass, self.grain = integral.cdf, float(integral.log_mass), integral.grain
        with np.errstate(all="ignore"):
            starts, coefficients, error = _pieces(integral)
        self.error = integral.error + error
        self.ends = np.append(starts[1:], 1.0)
        self.rows = np.column_stack([starts, 1 / (self.ends - starts), coefficients.T])
        self.guide = self.ends.searchsorted(np.arange(GUIDES) / GUIDES, side="right")
        self.limits = math.nextafter(lower, math.inf), math.nextafter(upper, -math.inf)

    def quantile(self, u: np.ndarray | float) -> np.ndarray:
        u = np.clip(u, 0.0, 1.0)
        row = np.moveaxis(self.rows[self.ends[:-1].searchsorted(u, side="right")], -1, 0)
        return np.clip(horner(row[2:], (u - row[0]) * row[1]), *self.limits)


def tabulate(log_density: LogDensity, lower: float, upper: float, hints: Iterable[float] = ()) -> QuantileTable:
    """Invert a density known up to a constant. `hints` are values of x, of either sign, that are worth a look.

    The error in u is 1e-10 unless the density's own rounding is worse. Raises `Unbounded`, `NoMass` or `Declined`.
    """
    lower, upper = float(lower), float(upper)
    return QuantileTable(Integral(log_density, lower, upper, hints), lower, upper)


def _pieces(integral: Integral) -> tuple[np.ndarray, np.ndarray, float]:
    """Split the panels until each piece inverts well. Returns their first u, their polynomials and the worst error."""
    panel = np.flatnonzero(integral.masses > 1e-17)
    low, high = np.full(panel.size, -1.0), np.ones(panel.size)
    parts = ((integral.masses[panel] / INTERPOLATION_ERROR) ** 0.08).astype(int).clip(1)
    done, count, worst = [], 0, 0.0
    while panel.size:
        low, high, parent = halved(low, high, parts)
        panel = panel[parent]
        if count + panel.size > PIECES:
            raise Declined(f"the quantile is too intricate for a table of {PIECES:,} pieces")
        start, coefficients, error = _interpolate(integral.partial[:, None, panel], low, high)
        allowed = np.maximum(INTERPOLATION_ERROR, integral.errors[panel])
        good = error <= allowed
        done.append(np.vstack([panel, start, coefficients])[:, good])
        count, worst = count + good.sum(), max(worst, error[good].max(initial=0))
        parts = np.fmin(1.5 * (error / allowed)[~good] ** (1 / DEGREE) + 1, 8).astype(int)
        panel, low, high = panel[~good], low[~good], high[~good]
    pieces = np.hstack(done)
    pieces = pieces[:, np.lexsort((pieces[2], pieces[0]))]
    panel, coefficients = pieces[0].astype(int), pieces[2:]
    starts = np.maximum.accumulate((integral.before[panel] + pieces[1]).clip(0, 1))
    starts[0] = 0
    left, right = integral.panels.left[panel], integral.panels.right[panel]
    coefficients[0] += 1
    coefficients *= (right - left) / 2
    coefficients[0] += left
    kept = np.append(starts[1:], 1.0) > starts + 1e-300
    return starts[kept], coefficients[:, kept], float(worst)


def _interpolate(cdf: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Invert each polynomial CDF on an interval. Returns its value at the start, the inverse, and the error in u."""
    t = low + (high - low) * _NODES
    u = horner(cdf, t)
    mass = u[-1] - u[0]
    s = (u - u[0]) / mass
    coefficients = t.copy()
    for k in range(1, DEGREE + 1):  # Newton's divided differences
        coefficients[k:] = (coefficients[k:] - coefficients[k - 1 : -1]) / (s[k:] - s[:-k])
    for k in range(DEGREE - 1, 0, -1):  # multiplied out into powers
        coefficients[k:-1] -= s[k] * coefficients[k + 1 :]
    between = (s[1:] + s[:-1]) / 2
    guess = horner(coefficients, between)
    error = 1.2 * np.abs(horner(cdf, guess) - u[0] - between * mass).max(axis=0)  # the worst is not quite midway
    error[~((t[:-1] < guess) & (guess < t[1:])).all(axis=0)] = np.inf
    straight = ~(error < np.abs(mass))  # a straight line is wrong by no more than the piece's whole probability
    coefficients[1:, straight] = 0
    coefficients[1, straight] = (high - low)[straight]
    return u[0], coefficients, np.where(straight, np.abs(mass), error)


class _IntegerSurvey(Survey):
    def admissible(self, x: np.ndarray) -> np.ndarray:
        x = np.rint(x) + 0.0
        return x[(x >= self.lower) & (x <= self.upper) & (np.abs(x) <= 1e300)]

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """The greater of each state and the next, so that mass on alternate states is not stepped over."""
        return super().evaluate(np.stack([x, np.minimum(x + 1, self.upper)])).max(axis=0)


def tabulate_discrete(
    log_mass: LogDensity, lower: float, upper: float, hints: Iterable[float] = ()
) -> tuple[np.ndarray, np.ndarray, float]:
    """The integers within inclusive bounds that hold all but 1e-12 of the mass, as rising floats; their log
    probabilities; and the log of the whole mass. Raises `Unbounded`, `NoMass` or `Declined`.
    """
    lower, upper = float(np.ceil(lower)), float(np.floor(upper))
    with np.errstate(all="ignore"):
        runs = [(lower, upper)] if upper - lower < 4096 else _runs(log_mass, lower, upper, [*hints, 0, lower, upper])
        if sum(last - first + 1 for first, last in runs) > STATES:
            raise Declined(f"the mass is spread over more than {STATES:,} states")
        if max(-runs[0][0], runs[-1][1]) > 2**53:
            raise Declined("the mass lies on integers too large for doubles to tell apart")
        values = np.concatenate([np.arange(first, last + 1) for first, last in runs]) + 0.0
        y = np.asarray(log_mass(values), dtype=float) if values.size else values
        values, y = values[y > -np.inf], y[y > -np.inf]
    if not values.size:
        raise NoMass(f"the probability is zero at every integer from {lower:g} to {upper:g}")
    if (top := y.max()) == np.inf:
        raise Declined(f"the probability is infinite at {values[y.argmax()]:g}")
    log_sum = math.log(np.exp(y - top).sum())
    return values, y - top - log_sum, float(top + log_sum)


def _runs(log_mass: LogDensity, lower: float, upper: float, hints: list[float]) -> list[tuple[float, float]]:
    """The first and last integer of each stretch that must be summed."""
    survey = _IntegerSurvey(log_mass, lower, upper, Budget(EVALUATIONS, "the mass was not found in {} evaluations"))
    survey.search(hints)
    beyond = survey.beyond()
    for _ in range(40):
        x, y, width = survey.x, survey.y - survey.y.max(), np.diff(survey.x)
        least = max(np.exp(np.minimum(y[:-1], y[1:])) @ width / 2, 1)
        most = np.exp(np.maximum(y[:-1], y[1:])) * width
        order = most.argsort()
        live = np.empty(most.size, bool)
        live[order] = most[order].cumsum() > TAIL * least
        coarse = np.flatnonzero(live & (width > 256) & (np.abs(np.diff(y)) > 1))
        if not survey.subdivide(coarse, 8):
            break
    if beyond - survey.y.max() > math.log(TAIL * least):
        raise Declined(f"the mass is spread over more than {STATES:,} states")
    if survey.infinite.size and (np.abs(survey.infinite) < 1e12).any():
        place = survey.infinite[np.abs(survey.infinite).argmin()]
        if live[max(x.searchsorted(place) - 2, 0) : x.searchsorted(place) + 1].any():
            raise Declined(f"the probability is infinite at {place:g}")
    # Short gaps are summed too, in case the scan fell between the states that hold mass.
    first, last = np.maximum(x[:-1][live] - 64, lower), np.minimum(x[1:][live] + 64, upper)
    apart = first[1:] > last[:-1] + 4096
    return list(zip(first[np.append(True, apart)].tolist(), last[np.append(apart, True)].tolist()))
