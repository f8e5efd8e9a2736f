"""The circular functions of traced values, each within 4 ulp (`tan`, 6). Huge angles go to the C library."""

from __future__ import annotations

from math import pi

from ppl.native import coefficients as fits
from ppl.native.builder import Value, traced
from ppl.native.special import copysign, floor, patched, polynomial

_PI = 3.1415926534682512, 1.2154201012607932e-10, 4.0445324975919015e-21  # the first two have 33 bits each
_HUGE = 1e5  # below this, their multiples are exact


def _wave(x: Value, shift: float) -> Value:
    """sin(x + shift pi), by Cody and Waite's reduction to the nearest zero."""
    k = x.code.intrinsic("rint", x * (1 / pi) + shift)
    r = x
    for part in _PI:
        r = r - (k - shift) * part
    r = x.code.where(floor(0.5 * k).equals(0.5 * k), r, -r)
    return r + r * (r * r) * polynomial(r * r, fits.SINE)


@traced(inline=False)
def sin(x: Value) -> Value:
    return patched(_wave(x, 0.0), abs(x) > _HUGE, lambda: x.code.call("sin", x))


@traced(inline=False)
def cos(x: Value) -> Value:
    return patched(_wave(x, 0.5), abs(x) > _HUGE, lambda: x.code.call("cos", x))


def tan(x: Value) -> Value:
    return sin(x) / cos(x)


@traced(inline=False)
def atan(x: Value) -> Value:
    """From the nearest of 0, pi / 4 and pi / 2."""
    where, size = x.code.where, abs(x)
    low, high = size < 2**0.5 - 1, size > 2**0.5 + 1
    t = where(low, size, where(high, -1.0, size - 1)) / where(low, 1.0, where(high, size, size + 1))
    rest = t + t * (t * t) * polynomial(t * t, fits.ATAN)
    return copysign(where(low, 0.0, where(high, pi / 2, pi / 4)) + rest, x)
