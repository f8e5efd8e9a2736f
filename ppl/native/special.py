"""Special functions of traced values, narrow or wide, written so that all lanes take the same path.

Each states its largest error in units of the last place (ulp). Infinities, NaN and arguments outside the domain
behave as in `ppl.algebra.functions`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from math import inf, nan

from ppl.native import coefficients as fits
from ppl.native.builder import Operand, Value, traced

LN2 = math.log(2)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first times any exponent is exact
_ROUNDER = 1.5 * 2**52  # adding this rounds to a whole number, and leaves it in the low bits
_ONE_BITS, _ROOT_HALF_BITS, _TWO_52_BITS = 0x3FF << 52, 0x3FE6A09E667F3BCD, 0x433 << 52


def polynomial(x: Value, coefficients: Sequence[Operand]) -> Value:
    """By Estrin's scheme, whose chains of dependent operations are shorter than Horner's."""
    terms = list(coefficients)[::-1]
    while True:
        terms = [low + high * x for low, high in zip(terms[::2], terms[1::2])] + terms[len(terms) // 2 * 2 :]
        if len(terms) == 1:
            return terms[0]
        x = x * x


def patched(usual: Value, rare: Value, instead: Callable[[], Operand]) -> Value:
    """`where(rare, instead(), usual)`, which computes `instead()` only if some lane needs it."""
    code = usual.code
    result = code.local(usual, wide=rare.wide)
    with code.when(rare.any()):
        result.value = code.where(rare, instead(), usual)
    return result.value


def called(function: Callable[[Value], Value], x: Value) -> Value:
    """Call a function that is usually inlined, where a copy would cost more to compile than it saves."""
    return x.code.function(function, x)


def at_least(x: Value, low: Operand) -> Value:
    """The larger of the two in one instruction; NaN in `x` stays."""
    return x.code.where(x < low, low, x)


def at_most(x: Value, high: Operand) -> Value:
    return x.code.where(x > high, high, x)


def sqrt(x: Value) -> Value:
    return x.code.intrinsic("sqrt", x)


def floor(x: Value) -> Value:
    return x.code.intrinsic("floor", x)


def copysign(size: Operand, sign: Value) -> Value:
    return sign.code.intrinsic("copysign", size, sign)


def _reduced(x: Value, bias: int) -> tuple[Value, Value]:
    """Write x = k log 2 + r. Returns an integer whose low bits are k + bias, and r."""
    rounded = x * (1 / LN2) + (_ROUNDER + bias)
    k = rounded - (_ROUNDER + bias)
    return rounded.bits(), x + k * -_LN2_HIGH + k * -_LN2_LOW


@traced(inline=True)
def exp(x: Value) -> Value:
    """2 ulp."""
    k, r = _reduced(at_most(at_least(x, -746.0), 710.0), 2 * 1023)
    half = k >> 1  # 2**k comes in two factors, since it may be too large or small for one
    return (1 + r * polynomial(r, (*fits.EXP, 1.0))) * (half << 52).bits() * ((k - half) << 52).bits()


def decay(x: Value) -> Value:
    """exp(-|x|), which cannot overflow, so that one factor of 2**k can go into the coefficients."""
    k, r = _reduced(at_least(-abs(x), -746.0), 1023 + 60)
    return (2.0**-60 + r * polynomial(r, [c * 2.0**-60 for c in (*fits.EXP, 1.0)])) * (k << 52).bits()


@traced(inline=True)
def expm1(x: Value) -> Value:
    """3 ulp."""
    k, r = _reduced(at_most(at_least(x, -40.0), 710.0), 1022)
    small, half = r + r * r * polynomial(r, fits.EXP), (k << 52).bits()
    return x.code.where(half.equals(0.5), small, 2 * (half * small + (half - 0.5)))


def _log(x: Value, bias: Operand = 0.0, correction: Value | None = None) -> Value:
    """log(x / 2**bias) + correction, from x = 2**k (1 + f) and log(1 + f) = 2 atanh(f / (2 + f))."""
    shifted = x.bits() + (_ONE_BITS - _ROOT_HALF_BITS)
    k = ((shifted >> 52) | _TWO_52_BITS).bits() - (2.0**52 + 1023 + bias)
    f = ((shifted & (2**52 - 1)) + _ROOT_HALF_BITS).bits() - 1
    s = f / (2 + f)
    z, low = s * s, k * _LN2_LOW if correction is None else k * _LN2_LOW + correction
    return k * _LN2_HIGH + (f + (s * (z * polynomial(z, fits.LOG) - f) + low))


def _log_edges(x: Value, usual: Value) -> Value:
    where = x.code.where
    return where(x > 0, where(x < inf, usual, inf), where(x.equals(0), -inf, nan))


def log_ordinary(x: Value) -> Value:
    """`log` for an x that is known to be positive, finite and not subnormal."""
    return _log(x)


@traced(inline=True)
def log(x: Value) -> Value:
    """2 ulp."""
    subnormal, where = x < 2.0**-1022, x.code.where
    return _log_edges(x, _log(where(subnormal, x * 2.0**54, x), where(subnormal, 54.0, 0.0)))


@traced(inline=True)
def log1p(x: Value) -> Value:
    """2 ulp."""
    rounded = 1 + x
    return _log_edges(rounded, _log(rounded, correction=(x - (rounded - 1)) / rounded))


def _softplus_excess(x: Value) -> Value:
    """log1p(t) for t = exp(-|x|), which needs no reduction of its range."""
    t = decay(x)
    u = t / (1 + 0.5 * t)
    z = u * u
    return u + u * z * polynomial(z, fits.LOG1P)


@traced(inline=True)
def softplus(x: Value) -> Value:
    """4 ulp. It shares its exponential with the `sigmoid` of x or -x, once LLVM has merged the two."""
    return at_least(x, 0.0) + _softplus_excess(x)


@traced(inline=True)
def sigmoid(x: Value) -> Value:
    """4 ulp."""
    t = decay(x)
    return x.code.where(x > 0, 1.0, t) / (1 + t)


@traced(inline=True)
def logaddexp(a: Value, b: Value) -> Value:
    """4 ulp of the larger of 1 and the result."""
    return at_least(a, b) + a.code.where(a.equals(b), LN2, _softplus_excess(a - b))


@traced(inline=False)
def log1mexp(x: Value) -> Value:
    """4 ulp."""
    return x.code.where(x > -LN2, called(log, -expm1(x)), called(log1p, -exp(x)))


@traced(inline=False)
def tanh(x: Value) -> Value:
    """4 ulp."""
    grown = expm1(at_most(2 * abs(x), 40.0))
    return copysign(grown / (grown + 2), x)


@traced(inline=False)
def power(x: Value, y: Value) -> Value:
    """2 + 2 |y log x| ulp. Edge cases go to the C library, as do whole powers of whole numbers, to stay exact."""
    exponent = y * log(x)
    special = ~(abs(exponent) < inf) | (floor(x).equals(x) & floor(y).equals(y))
    return patched(exp(exponent), special, lambda: x.code.call("pow", x, y))


def sin_pi(x: Value) -> Value:
    """sin(pi x) for |x| <= 1/2; 4 ulp."""
    return x * polynomial(x * x, fits.SIN_PI)


@traced(inline=False)
def lgamma(x: Value) -> Value:
    """8 ulp. Stirling's series from 7.5 up; below, the recurrence leads to the neighbourhood of 2."""
    where, large, nearest = x.code.where, x >= 7.5, x.code.intrinsic("rint", x)
    product = where(nearest < 1, x * (1 + x), where(nearest < 2, x, 1.0))
    for j in range(1, 6):
        product = where(nearest > j + 1, product * (x - j), product)
    logarithm, t, inverse = called(log, where(large, x, product)), x - nearest, 1 / x
    near = t * polynomial(t, fits.LGAMMA) + where(nearest < 2, -logarithm, logarithm)
    series = inverse * polynomial(inverse * inverse, fits.STIRLING) + (math.log(2 * math.pi) - 1) / 2
    return where(x <= 0, inf, where(large, (x - 0.5) * (logarithm - 1) + series, near))


@traced(inline=False)
def digamma(x: Value) -> Value:
    """For x > 0, 8 ulp of the larger of 1 and the result. The asymptotic series at x + 8, and the recurrence back."""
    code = x.code
    positive = code.where(x < 0, 1 - x, x)
    far, near = positive + 8, at_most(positive, 1e30)
    inverse, y = 1 / far, near * (near + 7)
    a, b = y * (y + 6), (y + 10) * (y + 12)  # 1/(x + j) + 1/(x + 7 - j) = (2x + 7) / (y + j (7 - j))
    steps = (2 * near + 7) * ((2 * y + 6) * b + (2 * y + 22) * a) / (a * b)
    usual = called(log, far) - inverse * (0.5 + inverse * polynomial(inverse * inverse, fits.DIGAMMA)) - steps

    def reflected() -> Value:
        t = x - code.intrinsic("rint", x)
        return code.where(t.equals(0), nan, usual - math.pi * sin_pi(0.5 - abs(t)) / sin_pi(t))

    return patched(usual, x < 0, reflected)


@traced(inline=False)
def log_rising(a: Value, n: Value) -> Value:
    """lgamma(a + n) - lgamma(a), by Stirling's series where both are so large that they would cancel."""
    b = a + n

    def stirling() -> Value:
        return (a - 0.5) * called(log1p, n / a) + n * (called(log, b) - 1) - n / (12 * a * b)

    return patched(lgamma(b) - lgamma(a), (a > 1e4) & (b > 1e4), stirling)


@traced(inline=False)
def log_rising_slope(a: Value, n: Value) -> Value:
    """digamma(a + n) - digamma(a), likewise."""
    b = a + n

    def stirling() -> Value:
        return called(log1p, n / a) + n / a / b * (0.5 + (1 / a + 1 / b) / 12)

    return patched(digamma(b) - digamma(a), (a > 1e4) & (b > 1e4), stirling)


def ndtr(x: Value) -> Value:
    """4 + 2 x**2 ulp, through the C library, which spares the import of SciPy."""
    return 0.5 * x.code.call("erfc", x * -math.sqrt(0.5))


@traced(inline=False)
def log_ndtr(x: Value) -> Value:
    """As accurate as `ndtr`."""
    tail = ndtr(-abs(x))

    def asymptotic() -> Value:
        series = polynomial(-1 / (x * x), [float(math.prod(range(1, 2 * k, 2))) for k in range(7, -1, -1)])
        return -0.5 * x * x + called(log, series / -x) - math.log(2 * math.pi) / 2

    return patched(x.code.where(x < 0, called(log, tail), called(log1p, -tail)), x < -30, asymptotic)


@traced(inline=False)
def _normal_quantile(q: Value, tails: Value) -> Value:
    """At probability 1/2 + q, given also 1 - 2 |q| without its rounding error."""

    def ratio(x: Value, fraction: Sequence[Sequence[float]]) -> Value:
        return polynomial(x, fraction[0]) / polynomial(x, fraction[1])

    def outer() -> Value:
        r = sqrt(LN2 - log(tails))
        return copysign(
            patched(ratio(r - 1.6, fits.TAIL), r > 5, lambda: q.code.where(r < inf, ratio(r - 5, fits.FAR), r)), q
        )

    return patched(q * ratio(0.180625 - q * q, fits.CENTRE), abs(q) > 0.425, outer)


def ndtri(p: Value) -> Value:
    """8 ulp, as are `erfinv` and `erfcinv`."""
    return _normal_quantile(p - 0.5, 2 * at_most(p, 1 - p))


def erfinv(y: Value) -> Value:
    return _normal_quantile(0.5 * y, 1 - abs(y)) * math.sqrt(0.5)


def erfcinv(y: Value) -> Value:
    return _normal_quantile(0.5 - 0.5 * y, at_most(y, 2 - y)) * math.sqrt(0.5)


def lambert_w(x: Value, branch: int = 0) -> Value:
    """The real branches, 0 and -1; 4 ulp, and up to 50 between -1/e and -0.3."""
    if branch not in (0, -1):
        return x * nan
    return x.code.function(lambda x: _lambert_w(x, branch == -1), x.real(), key=(_lambert_w, branch))


def _lambert_w(x: Value, lower: bool) -> Value:
    """Two steps of Fritsch, Shafer and Crowley's iteration (1973), which has order four."""
    code, gap = x.code, x + 1 / math.e - 1.2428753672788363e-17  # the second term is the rounding error of the first
    p = sqrt(2 * math.e * code.where(gap > -1e-15, at_least(gap, 0.0), nan))  # rounding can cross the branch point
    series = polynomial(-p if lower else p, fits.BRANCH_POINT)
    first = called(log, -x) if lower else called(log1p, x)
    second = called(log, -first) if lower else called(log1p, first)
    guess = first - second + second / first if lower else first * (1 - second / (2 + first))
    estimate = code.local(code.where(p < 0.8, series, guess), wide=False)
    with code.loop(2):
        w = estimate.value
        z = (first - log(-w) if lower else log(x / w)) - w
        q = 2 * (1 + w) * (1 + w + z * (2 / 3))
        estimate.value = w + w * (z * (q - z) / ((1 + w) * (q - 2 * z)))
    w = code.where(p >= 0.04, estimate.value, series)
    return code.where(x.equals(0), -inf, w) if lower else code.where(x.equals(0) | x.equals(inf), x, w)
