"""Interval arithmetic on formulas: the range of an expression, given the ranges of its symbols."""

from __future__ import annotations

import math
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from ppl.algebra import functions as fn
from ppl.algebra import noise, verbatim
from ppl.algebra.evaluation import SYMPY_FUNCTIONS, constant, is_logarithm

INF = math.inf


class Interval(NamedTuple):
    """A range of numbers. If `open`, neither end is reached, except with probability zero."""

    low: float = -INF
    high: float = INF
    open: bool = False

    @property
    def positive(self) -> bool:
        return self.low > 0 or (self.low == 0 and self.open)

    @property
    def nonzero(self) -> bool:
        return self.positive or self.negated().positive

    def negated(self) -> Interval:
        return Interval(-self.high, -self.low, self.open)

    def hull(self, other: Interval) -> Interval:
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Interval(low, high, all(i.open or (low < i.low and i.high < high) for i in (self, other)))

    def __str__(self) -> str:
        return f"({self.low:g}, {self.high:g})".replace("inf", "oo")


REAL, POSITIVE, UNIT = Interval(open=True), Interval(0.0, INF, True), Interval(0.0, 1.0, True)


def coarse(values: np.ndarray) -> Interval:
    """The range of data, rounded outwards to 0, 1 or infinity so that like data give like formulas."""
    low, high = (values.min(), values.max()) if values.size else (0, 0)
    if not low >= 0:
        return REAL
    return Interval(0.0, 1.0 if high <= 1 else INF, bool(low > 0 and high != 1))


class Bounded(sympy.Symbol):
    """A real symbol with a known range. If it stands for a logarithm, zero times it is zero."""

    __slots__ = ("interval", "is_logarithm")

    def __new__(cls, name: str, interval: Interval = REAL, is_logarithm: bool = False) -> Bounded:
        sign = "positive" if interval.positive else "nonnegative" if interval.low >= 0 else "real"
        self = sympy.Symbol.__xnew__(cls, name, **{sign: True})
        self.interval, self.is_logarithm = interval, is_logarithm
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.name, self.interval, self.is_logarithm), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.name, *self.interval, self.is_logarithm


symbol = lru_cache(maxsize=4096)(Bounded)

_INCREASING = {sympy.exp, sympy.log, sympy.tanh, sympy.atan, sympy.erf, sympy.sinh, sympy.asinh}
_DOMAINS = {sympy.log: (0.0, INF), **dict.fromkeys([sympy.asin, sympy.acos, sympy.atanh], (-1.0, 1.0))}
_FIXED = {
    sympy.sin: Interval(-1, 1), sympy.cos: Interval(-1, 1), sympy.sign: Interval(-1, 1), sympy.cosh: Interval(1, INF),
    fn.Require: Interval(-INF, 0), fn.Log1mExp: Interval(-INF, 0), fn.BesselI0e: Interval(0, 1),
    fn.GammaP: Interval(0, 1), fn.GammaQ: Interval(0, 1), fn.BetaI: Interval(0, 1), noise.Uniform: UNIT,
}  # fmt: skip


def _times(a: Interval, b: Interval) -> Interval:
    ends = [0.0 if 0 in (x, y) else x * y for x in a[:2] for y in b[:2]]
    return Interval(min(ends), max(ends), (a.open or b.open) and all(i.open or i.nonzero for i in (a, b)))


def _closed(a: Interval) -> Interval:
    """An end at zero that is not reached moves in a little, so that the sign is still known."""
    if not a.open:
        return a
    return Interval(a.low or math.ulp(0), a.high or -math.ulp(0))


def _absolute(a: Interval) -> Interval:
    if a.low < 0 < a.high:
        return Interval(0.0, max(-a.low, a.high))
    return a if a.low >= 0 else a.negated()


def _power(base: Interval, exponent: Expr) -> Interval:
    least, most, _ = interval(exponent)
    if least == most:  # a float, or a symbol for one number, may be whole too
        exponent = fn.number(least)
    if exponent.is_zero:
        return Interval(1.0, 1.0)
    if not exponent.is_Number:
        if base.low < 0:
            return REAL
        powers = _image(np.exp, _times(_image(np.log, base), interval(exponent)))
        return powers._replace(open=base.open and not _ends_at_zeroth_power(powers, exponent))
    if exponent.is_even:
        base = _absolute(base)
    elif not exponent.is_Integer:
        base = base if base.low >= 0 else Interval(0.0, max(base.high, 0.0))
    elif exponent < 0 and base.low < 0 <= base.high:
        return REAL
    return _image(lambda x: (x + 0.0) ** float(exponent), base)


def _ends_at_zeroth_power(powers: Interval, exponent: Expr) -> bool:
    """Then that end is reached, whatever the base is."""
    return 1 in powers[:2] and not interval(exponent).nonzero


def _image(monotone: Any, of: Interval) -> Interval:
    with np.errstate(all="ignore"):
        ends = sorted(float(monotone(np.float64(end))) for end in of[:2])
    return REAL if math.isnan(ends[0]) or math.isnan(ends[1]) else Interval(ends[0], ends[1], of.open)


def _at_corners(function: Any, a: Interval, b: Interval) -> Interval:
    """The range of a function that is monotone in each argument, found with the function's own rounding."""
    if function in (verbatim.Over, verbatim.FloorDivide) and b.low <= 0 <= b.high:
        return REAL
    with np.errstate(all="ignore"):
        corners = function.numpy(np.array(a[:2], float)[:, None], np.array(b[:2], float))
    if np.isnan(corners).any():  # from infinite ends
        return Interval(0.0, INF) if min(a.low, b.low) >= 0 and function is not verbatim.Minus else REAL
    return Interval(float(corners.min()), float(corners.max()))


def _of_bits(function: Any, a: Interval, b: Interval) -> Interval:
    masks = [side.high for side in (a, b) if side.low >= 0]
    if function is verbatim.BitAnd and masks:
        return Interval(0.0, min(masks))
    if len(masks) < 2 or max(masks) == INF:
        return REAL
    return Interval(0.0, 2.0 ** int(max(masks)).bit_length() - 1)


@lru_cache(maxsize=16384)
def interval(e: Expr) -> Interval:
    """A range that holds every value of the formula."""
    if isinstance(e, Bounded):
        return e.interval
    if e.is_Symbol:
        return POSITIVE if e.is_positive else REAL
    if not e.args:
        value = math.nan if isinstance(e, fn.Callback) else constant(e)
        return REAL if math.isnan(value) else Interval(value, value)
    if e.func in _FIXED:
        return _FIXED[e.func]
    args = [interval(arg) for arg in e.args]
    if not (e.is_Add or e.is_Mul):  # an infinite argument reaches the limit, as 1 / x and exp(-x) then reach zero
        args = [_closed(within) if may_be_infinite(arg) else within for arg, within in zip(e.args, args)]
    if e.is_Add:
        low, high = sum(float(a.low) for a in args), sum(float(a.high) for a in args)
        return REAL if math.isnan(low) or math.isnan(high) else Interval(low, high, any(a.open for a in args))
    if e.is_Mul:
        return reduce(_times, args)
    if e.is_Pow:
        return _power(args[0], e.exp)
    if isinstance(e, fn.Comparison):
        gap = interval(e.args[1] - e.args[0])
        holds = {fn.Less: gap.positive, fn.LessEqual: gap.low >= 0}.get(e.func, False)
        fails = {fn.Less: gap.high <= 0, fn.LessEqual: gap.negated().positive}.get(e.func, gap.nonzero)
        return Interval(float(holds and not any(map(may_be_undefined, e.args))), float(not fails))
    if isinstance(e, verbatim.Plus | verbatim.Minus | verbatim.Times | verbatim.Over | verbatim.FloorDivide):
        return _at_corners(e.func, *args)
    if isinstance(e, verbatim.Power) and args[0].low >= 0:
        return _at_corners(e.func, *args)
    if isinstance(e, verbatim.Remainder):
        return Interval(min(args[1].low, 0.0), max(args[1].high, 0.0))
    if isinstance(e, verbatim.Bitwise):
        return _of_bits(e.func, *args)
    if isinstance(e, fn.Where):
        return args[1].hull(args[2])
    if isinstance(e, fn.Maximum | fn.Minimum):
        pick = max if isinstance(e, fn.Maximum) else min
        return Interval(pick(a.low for a in args), pick(a.high for a in args), all(a.open for a in args))
    if isinstance(e, fn.Pick):
        return args[0]
    if isinstance(e, fn.Defined):
        return Interval(-INF, args[0].high)
    if isinstance(e, sympy.Abs):
        return _absolute(args[0])
    if isinstance(e, sympy.exp | fn.Sigmoid | fn.Softplus) and not may_be_infinite(e.args[0]):
        image = _image(SYMPY_FUNCTIONS.get(e.func) or e.func.numpy, args[0])
        if image.low == 0 and not image.open:  # zero is never reached; the other end may be, so it moves out a little
            return Interval(0.0, math.nextafter(image.high, INF), True)
    if is_increasing(e):
        low, high = domain_of(e)
        within = Interval(
            max(low, args[0].low), min(high, args[0].high), args[0].open and not isinstance(e, fn.Discontinuous)
        )
        return _image(SYMPY_FUNCTIONS.get(e.func) or e.func.numpy, within)
    return REAL


def is_increasing(call: Expr) -> bool:
    return call.func in _INCREASING or getattr(call, "increasing", False)


def _is_whole(e: Expr) -> bool:
    least, most, _ = interval(e)
    return least == most and float(least).is_integer()


def domain_of(call: Expr) -> tuple[float, float]:
    """The range of a function's first argument within which it is defined."""
    if (call.is_Pow or isinstance(call, verbatim.Power)) and not _is_whole(call.args[1]):
        return 0.0, INF
    return _DOMAINS.get(call.func) or getattr(call, "domain", (-INF, INF))


@lru_cache(maxsize=16384)
def may_be_undefined(e: Expr) -> bool:
    """Whether the formula may be NaN, from a root, a logarithm or the like of a number outside its domain."""
    if isinstance(e, fn.Comparison | fn.Defined) or not e.args:
        return False
    domain, first = domain_of(e), interval(e.args[0])
    return first.low < domain[0] or first.high > domain[1] or any(map(may_be_undefined, e.args))


def may_be_infinite(e: Expr) -> bool:
    """Whether the formula may be the logarithm of zero, so that a product with it needs care."""
    if isinstance(e, sympy.log):
        return not interval(e.args[0]).positive
    if e.is_Add or e.is_Mul or isinstance(e, fn.Where):
        return any(map(may_be_infinite, e.args))
    return is_logarithm(e)


@lru_cache(maxsize=4096)
def settled(e: Expr) -> Expr:
    """The formula with each condition that its ranges decide replaced by 0 or 1."""
    if not e.args:
        return e
    e = fn.with_args(e, [settled(arg) for arg in e.args])
    if isinstance(e, fn.Comparison) and (known := interval(e)).low == known.high:
        return S.One if known.low else S.Zero
    return e
