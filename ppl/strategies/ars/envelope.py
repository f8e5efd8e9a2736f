"""Adaptive rejection sampling of a log-concave density, with tangents and a squeeze (Gilks and Wild 1992).

The hull is built afresh for each draw, since in a Gibbs sweep the density never stays the same. Any choice of
tangents gives an exact draw, so the hints change only the cost.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ppl.native.builder import Code, Local, Value
from ppl.native.special import exp, expm1, log1p
from ppl.native.variates import exponential, uniform

FINE, NOT_CONCAVE, GAVE_UP = 0, 1, 2
MOST_TANGENTS, MOST_ROUNDS = 128, 600
FLAT = 1e-150  # added to each rate of decay, so that a level piece needs no case of its own
NEGLIGIBLE = 50.0  # past a point this far below another, a log-concave density has under exp(-50) of its mass


def ars_draw(
    code: Code,
    log_density_and_slope: Callable[[Value], tuple[Value, Value]],
    x: Value,
    lower: Value,
    upper: Value,
    width: Value,
) -> tuple[Value, Value]:
    """A draw and its status, given a point `x` of positive density and a rough `width`. A failure returns `x`."""
    x, lower, upper, width = code.alike(x, lower, upper, width, real=True)
    hull = _Hull(code, lower, upper, width.clip(1e-15 * abs(x) + 1e-100, 1e100))
    point, needed = code.local(x), code.local(np.inf)  # the point is accepted if its log density is what is needed
    status, rounds = code.local(GAVE_UP), code.local(0)
    with code.repeat() as leave_if:
        height, slope = code.alike(*log_density_and_slope(point.value), real=True)
        leave_if(~(height < np.inf))
        place = hull.locate(point.value)
        violated = hull.contradicts(place, point.value, height, slope)
        accepted = height >= needed.value
        status.value = code.where(violated, NOT_CONCAVE, code.where(accepted, FINE, GAVE_UP))
        rounds.value += 1
        leave_if(violated | accepted | (rounds.value >= MOST_ROUNDS) | (hull.count.value >= MOST_TANGENTS))
        leave_if(hull.count.value.equals(0) & height.equals(-np.inf))
        hull.insert(place, point.value, height, slope)
        leave_if(~(abs(hull.slopes[0] + hull.slopes[hull.count.value - 1]) < np.inf))

        needed.value = np.inf
        with code.when(~hull.probe(point)):
            point.value, ceiling, squeeze = hull.draw()
            needed.value = ceiling - exponential(code)
            status.value = code.where(squeeze >= needed.value, FINE, GAVE_UP)
            leave_if(status.value.equals(FINE))
    return code.where(status.value.equals(FINE), point.value, x), status.value


class _Hull:
    """Tangents, in order, between two bounds that close in as the tails prove negligible."""

    def __init__(self, code: Code, lower: Value, upper: Value, width: Value) -> None:
        self.code = code
        self.points, self.heights, self.slopes = (code.buffer(MOST_TANGENTS + 1) for _ in range(3))
        # Each tangent's piece of the envelope: its higher end, the height there, its length and its mass.
        self.peaks, self.tops, self.lengths, self.falls, self.masses = (code.buffer(MOST_TANGENTS) for _ in range(5))
        self.count, self.best = code.local(0), code.local(-np.inf)
        self.lower, self.upper = code.local(lower), code.local(upper)
        self.left_stride, self.right_stride = code.local(width), code.local(width)

    def locate(self, point: Value) -> Value:
        """The first tangent beyond the point."""
        place = self.code.local(0)
        with self.code.loop(self.count.value) as k:
            place.value += self.points[k] <= point
        return place.value

    def contradicts(self, place: Value, point: Value, height: Value, slope: Value) -> Value:
        """Whether a new tangent passes below a neighbour, or the reverse, by more than rounding explains."""
        code, count = self.code, self.count.value
        found = code.local(height.equals(-np.inf) & (place > 0) & (place < count))
        with code.loop((place - 1).clip(0, count), (place + 1).clip(0, count)) as k:
            run, rise = point - self.points[k], height - self.heights[k]
            size = abs(height) + abs(self.heights[k]) + (abs(slope) + abs(self.slopes[k])) * (abs(point) + abs(run))
            slack = 1e-5 + 1e-13 * size
            found.value |= (rise > self.slopes[k] * run + slack) | (rise < slope * run - slack)
        return found.value

    def insert(self, place: Value, point: Value, height: Value, slope: Value) -> None:
        """Add a tangent. Negligible ends become bounds, since their steep tangents would swamp the arithmetic."""
        code = self.code
        with code.loop(self.count.value, place, -1) as k:
            for array in (self.points, self.heights, self.slopes):
                array[k] = array[k - 1]
        self.points[place], self.heights[place], self.slopes[place] = point, height, slope
        self.count.value += 1
        self.best.value = code.where(height > self.best.value, height, self.best.value)
        with code.repeat() as leave_if:
            leave_if(self.heights[self.count.value - 1] >= self.best.value - NEGLIGIBLE)
            self.count.value -= 1
            self.upper.value = self.points[self.count.value]
        with code.repeat() as leave_if:
            leave_if(self.heights[0] >= self.best.value - NEGLIGIBLE)
            self.lower.value = self.points[0]
            self.count.value -= 1
            with code.loop(self.count.value) as k:
                for array in (self.points, self.heights, self.slopes):
                    array[k] = array[k + 1]

    def probe(self, point: Local) -> Value:
        """If a tail of the envelope is too loose to draw from, put `point` further out along it and say so."""
        code, found = self.code, self.code.local(False)
        for k, sign, bound, stride in (
            (0, -1, self.lower, self.left_stride),
            (self.count.value - 1, 1, self.upper, self.right_stride),
        ):
            room, climb = abs(bound.value - self.points[k]), sign * self.slopes[k]
            long = (room > 4 * stride.value) & (climb * stride.value > -0.25)
            with code.when(~found.value & (long | (climb * room > 2))):
                point.value = self.points[k] + sign * stride.value.clip(0.0, 0.5 * room)
                stride.value = (2.5 * stride.value).clip(0.0, room)
                found.value = True
        return found.value

    def draw(self) -> tuple[Value, Value, Value]:
        """A point from the envelope, with the logs of the envelope and the squeeze there."""
        code, count = self.code, self.count.value
        left, highest = code.local(self.lower.value), code.local(-np.inf)
        with code.loop(count) as k:
            point, height, slope = self.points[k], self.heights[k], self.slopes[k]
            run = self.points[k + 1] - point
            crossing = (self.heights[k + 1] - height - self.slopes[k + 1] * run) / (slope - self.slopes[k + 1])
            right = code.where(k + 1 < count, point + crossing.clip(0.0, run), self.upper.value)
            self.peaks[k] = peak = code.where(slope > 0, right, left.value)
            self.tops[k] = top = (height - self.best.value) + slope * (peak - point)
            self.lengths[k], left.value = right - left.value, right
            highest.value = code.where(top > highest.value, top, highest.value)

        def mass(i: Value) -> Value:
            rate = abs(self.slopes[i]) + FLAT
            self.falls[i] = fall = expm1(-rate * self.lengths[i])
            self.masses[i] = area = exp(self.tops[i] - highest.value) * -fall / rate
            return area

        remaining, piece = code.local(code.sum(0, count, mass) * uniform(code)), code.local(0)
        with code.loop(count - 1) as k:
            remaining.value -= self.masses[k]
            piece.value += remaining.value > 0
        k = piece.value
        depth = -log1p(uniform(code) * self.falls[k]) / (abs(self.slopes[k]) + FLAT)
        point = (self.peaks[k] + code.where(self.slopes[k] > 0, -depth, depth)).clip(self.lower.value, self.upper.value)
        offset = point - self.points[k]
        other = k + code.where(offset > 0, 1, -1)
        flanked, other = (other >= 0) & (other < count), other.clip(0, count - 1)
        chord = (self.heights[other] - self.heights[k]) / (self.points[other] - self.points[k])
        squeeze = code.where(flanked, self.heights[k] + chord * offset, -np.inf)
        return point, self.heights[k] + self.slopes[k] * offset, squeeze
