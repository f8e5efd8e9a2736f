"""Adaptive rejection sampling of a log-concave density, with tangents and a squeeze (Gilks and Wild 1992).

A concave log density lies below its tangents and above its chords. The tangents make the envelope, whose pieces are
exponential densities and so are easy to draw from. The chords make the squeeze. Draw a point from the envelope, and a
level uniformly under it. If the level is under the squeeze, accept at once. Otherwise evaluate the density: accept if
the level is under that, and if not, add the tangent there, which tightens both bounds.

The hull is built afresh for each draw, since in a Gibbs sweep the density never stays the same. Any choice of
tangents gives an exact draw, so the hints change only the cost. Every height here is a log density.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppl.native.builder import Code, Local, Operand, Value
from ppl.native.special import exp, expm1, log1p
from ppl.native.variates import exponential, uniform

FINE, NOT_CONCAVE, GAVE_UP = 0, 1, 2  # the status of a draw; the failures are bits, so that a caller can gather them

# A draw usually needs a few evaluations. These limits bound the memory and the time of one that goes wrong.
MOST_TANGENTS = 128
MOST_EVALUATIONS = 600

LEAST_DECAY = 1e-150  # added to each rate of decay, so that a level piece needs no case of its own
NEGLIGIBLE_DROP = 50.0  # past a point this far below another, a log-concave density has under exp(-50) of its mass
LEAST_RELATIVE_WIDTH = 1e-15  # a shorter stride would be lost in rounding
WIDTH_RANGE = 1e-100, 1e100

# How far rounding may put the density above a tangent. More slack would hide more of a true lack of concavity.
ABSOLUTE_SLACK = 1e-5
RELATIVE_SLACK = 1e-13  # of the numbers that were combined

# When a tail of the envelope is too loose to draw from. Stricter tests spend evaluations to save rejections.
LONG_TAIL = 4  # strides to the bound
LEAST_TAIL_DROP = 0.25  # over one stride, in a long tail
MOST_TAIL_RISE = 2  # up to the bound, in any tail
STRIDE_GROWTH = 2.5  # faster growth reaches a far mode sooner, and overshoots it further


class Tangent(NamedTuple):
    point: Value
    height: Value
    slope: Value


class Tail(NamedTuple):
    """One side of the hull, beyond its outermost tangent."""

    direction: int  # -1 for the left, and 1 for the right
    bound: Local
    stride: Local  # how far out the next tangent goes, if one is needed


class Proposal(NamedTuple):
    point: Value
    envelope: Value  # its height at the point
    squeeze: Value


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
    least_width, most_width = WIDTH_RANGE
    hull = _Hull(code, lower, upper, width.clip(LEAST_RELATIVE_WIDTH * abs(x) + least_width, most_width))
    point = code.local(x)
    level = code.local(np.inf)  # the point is accepted if its height reaches this; infinite, unless it was proposed
    status = code.local(GAVE_UP)
    evaluations = code.local(0)
    with code.repeat() as leave_if:
        height, slope = code.alike(*log_density_and_slope(point.value), real=True)
        leave_if(~(height < np.inf))
        evaluations.value += 1
        tangent = Tangent(point.value, height, slope)
        place = hull.place_of(tangent.point)
        not_concave = hull.contradicts(place, tangent)
        accepted = height >= level.value
        status.value = code.where(not_concave, NOT_CONCAVE, code.where(accepted, FINE, GAVE_UP))
        exhausted = (evaluations.value >= MOST_EVALUATIONS) | (hull.count.value >= MOST_TANGENTS)
        leave_if(not_concave | accepted | exhausted)
        leave_if(hull.count.value.equals(0) & height.equals(-np.inf))  # `x` is outside the support

        hull.insert(place, tangent)
        leave_if(~hull.has_finite_slopes())
        level.value = np.inf
        exploring = hull.explore_loose_tail(point)
        with code.when(~exploring):
            proposal = hull.propose()
            point.value = proposal.point
            level.value = proposal.envelope - exponential(code)
            status.value = code.where(proposal.squeeze >= level.value, FINE, GAVE_UP)
            leave_if(status.value.equals(FINE))
    return code.where(status.value.equals(FINE), point.value, x), status.value


class _Tangents:
    """A list of tangents in the workspace."""

    def __init__(self, code: Code, capacity: int) -> None:
        self.points = code.buffer(capacity)
        self.heights = code.buffer(capacity)
        self.slopes = code.buffer(capacity)

    def __getitem__(self, k: Operand) -> Tangent:
        return Tangent(self.points[k], self.heights[k], self.slopes[k])

    def __setitem__(self, k: Operand, tangent: Tangent) -> None:
        self.points[k], self.heights[k], self.slopes[k] = tangent


class _Pieces:
    """For each tangent, the stretch where it is the envelope. Each decays from its higher end."""

    def __init__(self, code: Code, capacity: int) -> None:
        self.high_ends = code.buffer(capacity)
        self.tops = code.buffer(capacity)  # the height there, less the greatest that the density has shown
        self.lengths = code.buffer(capacity)
        self.falls = code.buffer(capacity)  # the envelope's relative change over the length, from 0 to -1
        self.masses = code.buffer(capacity)


class _Hull:
    """Tangents, in order, between two bounds that close in as the tails prove negligible."""

    def __init__(self, code: Code, lower: Value, upper: Value, width: Value) -> None:
        self.code = code
        self.tangents = _Tangents(code, MOST_TANGENTS + 1)  # one past the last is read, though not used
        self.pieces = _Pieces(code, MOST_TANGENTS)
        self.count = code.local(0)
        self.best_height = code.local(-np.inf)
        self.left = Tail(-1, code.local(lower), code.local(width))
        self.right = Tail(1, code.local(upper), code.local(width))

    @property
    def first(self) -> Tangent:
        return self.tangents[0]

    @property
    def last(self) -> Tangent:
        return self.tangents[self.count.value - 1]

    def has_finite_slopes(self) -> Value:
        return abs(self.first.slope + self.last.slope) < np.inf

    def place_of(self, point: Value) -> Value:
        """The number of the first tangent beyond the point."""
        place = self.code.local(0)
        with self.code.loop(self.count.value) as k:
            place.value += self.tangents.points[k] <= point
        return place.value

    def contradicts(self, place: Value, new: Tangent) -> Value:
        """Whether a new tangent passes below a neighbour, or the reverse, by more than rounding explains."""
        count = self.count.value
        is_gap_in_support = new.height.equals(-np.inf) & (place > 0) & (place < count)
        found = self.code.local(is_gap_in_support)
        with self.code.loop((place - 1).clip(0, count), (place + 1).clip(0, count)) as k:
            old = self.tangents[k]
            run = new.point - old.point
            rise = new.height - old.height
            heights = abs(new.height) + abs(old.height)
            magnitude = heights + (abs(new.slope) + abs(old.slope)) * (abs(new.point) + abs(run))
            slack = ABSOLUTE_SLACK + RELATIVE_SLACK * magnitude
            found.value |= (rise > old.slope * run + slack) | (rise < new.slope * run - slack)
        return found.value

    def insert(self, place: Value, new: Tangent) -> None:
        with self.code.loop(self.count.value, place, -1) as k:
            self.tangents[k] = self.tangents[k - 1]
        self.tangents[place] = new
        self.count.value += 1
        self.best_height.value = self.code.where(
            new.height > self.best_height.value, new.height, self.best_height.value
        )
        self._drop_negligible_ends()

    def _drop_negligible_ends(self) -> None:
        """They become the bounds, since their steep tangents would swamp the arithmetic."""
        least_height = self.best_height.value - NEGLIGIBLE_DROP
        with self.code.repeat() as leave_if:
            leave_if(self.last.height >= least_height)
            self.right.bound.value = self.last.point
            self.count.value -= 1
        with self.code.repeat() as leave_if:
            leave_if(self.first.height >= least_height)
            self.left.bound.value = self.first.point
            self.count.value -= 1
            with self.code.loop(self.count.value) as k:
                self.tangents[k] = self.tangents[k + 1]

    def explore_loose_tail(self, point: Local) -> Value:
        """If a tail of the envelope is too loose to draw from, put `point` further out along it and say so."""
        found = self.code.local(False)
        for tail, outermost in ((self.left, self.first), (self.right, self.last)):
            stride = tail.stride.value
            room = abs(tail.bound.value - outermost.point)
            outward_slope = tail.direction * outermost.slope
            is_long_and_level = (room > LONG_TAIL * stride) & (outward_slope * stride > -LEAST_TAIL_DROP)
            is_rising = outward_slope * room > MOST_TAIL_RISE
            with self.code.when(~found.value & (is_long_and_level | is_rising)):
                point.value = outermost.point + tail.direction * stride.clip(0.0, 0.5 * room)
                tail.stride.value = (STRIDE_GROWTH * stride).clip(0.0, room)
                found.value = True
        return found.value

    def propose(self) -> Proposal:
        """Draw from the envelope: choose a piece by its mass, and invert that piece's distribution function."""
        code = self.code
        highest_top = self._lay_out_pieces()
        k = self._random_piece(highest_top)
        tangent = self.tangents[k]
        distance = -log1p(uniform(code) * self.pieces.falls[k]) / (abs(tangent.slope) + LEAST_DECAY)
        point = self.pieces.high_ends[k] + code.where(tangent.slope > 0, -distance, distance)
        point = point.clip(self.left.bound.value, self.right.bound.value)
        offset = point - tangent.point
        squeeze = self._squeeze(k, offset)
        return Proposal(point, tangent.height + tangent.slope * offset, squeeze)

    def _lay_out_pieces(self) -> Value:
        """Cut the envelope where neighbouring tangents cross, and return the highest top of any piece."""
        code = self.code
        count = self.count.value
        left = code.local(self.left.bound.value)
        highest_top = code.local(-np.inf)
        with code.loop(count) as k:
            this = self.tangents[k]
            following = self.tangents[k + 1]
            run = following.point - this.point
            crossing = (following.height - this.height - following.slope * run) / (this.slope - following.slope)
            right = code.where(k + 1 < count, this.point + crossing.clip(0.0, run), self.right.bound.value)
            high_end = code.where(this.slope > 0, right, left.value)
            top = (this.height - self.best_height.value) + this.slope * (high_end - this.point)
            self.pieces.high_ends[k] = high_end
            self.pieces.tops[k] = top
            self.pieces.lengths[k] = right - left.value
            left.value = right
            highest_top.value = code.where(top > highest_top.value, top, highest_top.value)
        return highest_top.value

    def _random_piece(self, highest_top: Value) -> Value:
        """The number of a piece, drawn in proportion to its mass."""
        code = self.code
        pieces = self.pieces

        def stored_mass(k: Value) -> Value:
            decay = abs(self.tangents.slopes[k]) + LEAST_DECAY
            fall = expm1(-decay * pieces.lengths[k])
            pieces.falls[k] = fall
            mass = exp(pieces.tops[k] - highest_top) * -fall / decay
            pieces.masses[k] = mass
            return mass

        count = self.count.value
        remaining = code.local(code.sum(0, count, stored_mass) * uniform(code))
        chosen = code.local(0)
        with code.loop(count - 1) as k:
            remaining.value -= pieces.masses[k]
            chosen.value += remaining.value > 0
        return chosen.value

    def _squeeze(self, k: Value, offset: Value) -> Value:
        """The height of the chord at an offset from the point of tangent k. Beyond the outermost there is none."""
        count = self.count.value
        neighbour = k + self.code.where(offset > 0, 1, -1)
        has_neighbour = (neighbour >= 0) & (neighbour < count)
        this = self.tangents[k]
        other = self.tangents[neighbour.clip(0, count - 1)]
        chord_slope = (other.height - this.height) / (other.point - this.point)
        return self.code.where(has_neighbour, this.height + chord_slope * offset, -np.inf)
