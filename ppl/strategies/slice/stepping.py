"""Slice sampling of one scalar, by stepping out and shrinkage (Neal 2003, figures 3 and 5)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ppl.native.builder import Code, Value
from ppl.native.variates import exponential, uniform

MOST_STEPS = 64
MOST_SHRINKS = 300  # enough for a width that is 1e50 times too great
LEAST_INTEGER_WIDTH = 3.0  # so that an interval can span a gap in the support


def slice_step(
    code: Code,
    log_density: Callable[[Value], Value],
    x: Value,
    lower: Value,
    upper: Value,
    width: Value,
    discrete: bool,
) -> Value:
    """The point after `x`, or `x` itself if its density is zero or NaN. Nothing is evaluated outside the bounds.

    A `discrete` variable is a real that holds a whole number. It is sampled as the floor of a continuous one.
    """
    x, lower, upper, width = code.alike(x, lower, upper, width, real=True)
    level, result, start = log_density(x) - exponential(code), code.local(x), x
    if discrete:
        start, width = x + uniform(code), width.clip(LEAST_INTEGER_WIDTH, np.inf)
        lower, upper = code.intrinsic("ceil", lower), code.intrinsic("floor", upper) + 1

    def value_at(point: Value) -> Value:
        return code.intrinsic("floor", point) if discrete else point

    def in_slice(point: Value) -> Value:
        inside = code.local(False)
        with code.when((point > lower) & (point < upper)):
            inside.value = log_density(value_at(point)) >= level
        return inside.value

    def step_out(first: Value, step: Value, steps: Value) -> Value:
        end, taken = code.local(first), code.local(0.0)
        with code.repeat() as leave_if:
            leave_if(taken.value >= steps)
            leave_if(~in_slice(end.value))
            end.value += step
            taken.value += 1
        return end.value

    with code.when(abs(level) < np.inf):
        first = start - width * uniform(code)
        leftward = code.intrinsic("floor", MOST_STEPS * uniform(code))
        left = code.local(step_out(first, -width, leftward).clip(lower, start))
        right = code.local(step_out(first + width, width, MOST_STEPS - 1 - leftward).clip(start, upper))
        shrinks = code.local(0)
        with code.repeat() as leave_if:
            point = left.value + (right.value - left.value) * uniform(code)
            inside = in_slice(point)
            result.value = code.where(inside, value_at(point), x)
            shrinks.value += 1
            leave_if(inside | (shrinks.value >= MOST_SHRINKS))
            left.value = code.where(point < start, point, left.value)
            right.value = code.where(point < start, right.value, point)
    return result.value
