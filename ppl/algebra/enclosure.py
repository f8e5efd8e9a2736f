"""Interval arithmetic on arrays: bounds on a formula in each row of its data, over ranges of its variables.

`intervals` gives one coarse range for a formula. This is the sharper and dearer proof, which knows the numbers. The
variables are doubles, so a positive one is at least `TINY` and a finite one at most `HUGE`; a bound is infinite only
where the value itself can be. A lower bound of NaN says that the formula may be undefined.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from ppl.algebra import functions as fn
from ppl.algebra import verbatim
from ppl.algebra.evaluation import SYMPY_FUNCTIONS, evaluate, is_logarithm
from ppl.algebra.intervals import domain_of, interval, is_increasing

TINY, HUGE = 5e-324, sys.float_info.max
_LEAST_GAMMA = 1.4616321449683623  # where the gamma function has its minimum


class Bounds(NamedTuple):
    low: Any
    high: Any

    @classmethod
    def at(cls, values: Any) -> Bounds:
        return cls(values, values)

    @classmethod
    def within(cls, low: Any, high: Any, is_open: bool) -> Bounds:
        """For a finite variable between two ends."""
        if is_open:
            low, high = np.nextafter(low, high), np.nextafter(high, low)
        return cls(np.maximum(low, -HUGE), np.minimum(high, HUGE))

    @property
    def is_point(self) -> bool:
        return self.low is self.high


def enclose(expr: Expr, known: dict[Expr, Bounds]) -> Bounds:
    """Bounds on a formula, from those of its symbols. `known` gains the bounds of each of its parts."""
    if expr not in known:
        with np.errstate(all="ignore"):
            known[expr] = _enclosed(expr, known)
    return known[expr]


def _enclosed(e: Expr, known: dict[Expr, Bounds]) -> Bounds:
    if not e.args:
        return Bounds.at(evaluate(e, {}))
    args = [enclose(arg, known) for arg in e.args]
    if all(arg.is_point for arg in args):
        return Bounds.at(evaluate(e, {part: arg.low for part, arg in zip(e.args, args)}))
    if isinstance(e, fn.Where):
        return _chosen(*args)
    if isinstance(e, fn.Pick):
        return Bounds(np.min(args[0].low, axis=-1), np.max(args[0].high, axis=-1))
    if isinstance(e, fn.Opaque):  # nothing is known of a user's function between the points at which it is called
        return Bounds(-np.inf, np.inf)
    undefined = reduce(np.logical_or, (np.isnan(arg.low) for arg in args))
    args = [arg if arg.is_point else Bounds(np.fmax(arg.low, -np.inf), arg.high) for arg in args]
    low, high = _of_defined(e, args)
    if isinstance(e, fn.Comparison | fn.Defined):  # NaN makes the one false, and the other minus infinity
        return Bounds(np.where(undefined, 0.0 if isinstance(e, fn.Comparison) else -np.inf, low), high)
    return Bounds(np.where(undefined, np.nan, low), np.fmin(high, np.inf))


def _of_defined(e: Expr, args: list[Bounds]) -> Bounds:
    if e.is_Add:
        return reduce(_sum, args)
    if e.is_Mul:
        return reduce(_product, args)
    if e.is_Pow:
        return _power(args[0], args[1], e.exp)
    if e.func in _RULES:
        return _RULES[e.func](*args)
    if is_increasing(e):
        return _increasing(e, args[0])
    low, high, _ = interval(e)
    return Bounds(low, high) if is_logarithm(e) else Bounds.within(low, high, False)


def _saturated(result: Bounds, *operands: Bounds) -> Bounds:
    """Finite operands give a finite result, however large."""
    finite = reduce(np.logical_and, (np.isfinite(end) for operand in operands for end in operand))
    return Bounds(*(np.where(finite, np.clip(end, -HUGE, HUGE), end) for end in result))


def _sum(a: Bounds, b: Bounds) -> Bounds:
    return _saturated(Bounds(np.fmax(a.low + b.low, -np.inf), np.fmin(a.high + b.high, np.inf)), a, b)


def _negated(a: Bounds) -> Bounds:
    return Bounds(-a.high, -a.low)


def _product(a: Bounds, b: Bounds) -> Bounds:
    def times(x: Any, y: Any) -> Any:
        """Zero times anything is zero, and nothing else is."""
        size = np.maximum(np.abs(x * y), TINY)
        return np.where((x == 0) | (y == 0), 0.0, np.copysign(size, x * y))

    corners = [times(x, y) for x in a[: 2 - a.is_point] for y in b[: 2 - b.is_point]]
    return _saturated(Bounds(reduce(np.minimum, corners), reduce(np.maximum, corners)), a, b)


def _absolute(a: Bounds) -> Bounds:
    return Bounds(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _reciprocal(a: Bounds) -> Bounds:
    low = np.where(a.high == 0, -np.inf, np.clip(1 / np.asarray(a.high, float), -HUGE, HUGE))
    high = np.where(a.low == 0, np.inf, np.clip(1 / np.asarray(a.low, float), -HUGE, HUGE))
    across = (a.low < 0) & (a.high > 0)
    return Bounds(np.where(across, -HUGE, low), np.where(across, HUGE, high))


def _power(base: Bounds, exponent: Bounds, written: Expr) -> Bounds:
    if written.is_Number and written < 0:
        low, high = _power(base, Bounds.at(-exponent.low), -written)
        inverse = _reciprocal(Bounds(np.fmax(low, 0.0) if not written.is_Integer else low, high))
        return Bounds(np.where(np.isnan(low), np.nan, inverse.low), inverse.high)
    if written.is_Integer:
        ends = _absolute(base) if written.is_even else base
        corners = [np.asarray(end, float) ** int(written) for end in ends]
    else:
        ends = Bounds(np.maximum(base.low, 0.0), np.maximum(base.high, 0.0))
        corners = [np.asarray(x, float) ** y for x in ends for y in exponent]
    low, high = _saturated(Bounds(reduce(np.minimum, corners), reduce(np.maximum, corners)), base, exponent)
    low = np.where(ends.low > 0, np.maximum(low, TINY), low)
    if written.is_Integer:
        return Bounds(low, high)
    return Bounds(
        np.where(base.low < 0, np.nan, low), high if written.is_Number else np.where(base.low < 0, HUGE, high)
    )


def _increasing(e: Expr, x: Bounds) -> Bounds:
    function, (first, last) = SYMPY_FUNCTIONS.get(e.func) or e.func.numpy, domain_of(e)
    low, high = (function(np.clip(end, first, last)) for end in x)
    least, most = (float(function(np.float64(end))) for end in (first, last))
    if not isinstance(e, fn.Discontinuous):  # a limit is reached only at the end of the domain
        low = np.where(x.low > first, np.maximum(low, math.nextafter(least, most)), low)
        high = np.where(x.high < last, np.minimum(high, math.nextafter(most, least)), high)
    return Bounds(np.where((x.low < first) | (x.high > last), np.nan, low), high)


def _chosen(condition: Bounds, a: Bounds, b: Bounds) -> Bounds:
    always, never = (condition.low > 0) | (condition.high < 0), (condition.low == 0) & (condition.high == 0)
    either = np.minimum(a.low, b.low), np.fmax(a.high, b.high)
    return Bounds(*(np.where(always, x, np.where(never, y, both)) for x, y, both in zip(a, b, either)))


def _sine(x: Bounds) -> Bounds:
    def passes(angle: float) -> Any:
        return ~(np.floor((x.high - angle) / math.tau) == np.floor((x.low - angle) / math.tau)) | (np.abs(x.low) > 1e12)

    ends = np.sin(x.low), np.sin(x.high)
    return Bounds(
        np.where(passes(-math.pi / 2), -1.0, np.minimum(*ends)), np.where(passes(math.pi / 2), 1.0, np.maximum(*ends))
    )


def _log_gamma(x: Bounds) -> Bounds:
    lowest = fn.LogGamma.numpy(np.clip(_LEAST_GAMMA, x.low, x.high))
    highest = np.maximum(fn.LogGamma.numpy(x.low), fn.LogGamma.numpy(x.high))
    return Bounds(np.minimum(lowest, HUGE), np.where(x.low > 0, np.minimum(highest, HUGE), np.inf))


def _on_both_ends(function: Callable[..., Any]) -> Callable[..., Bounds]:
    """For a function that rises with each argument."""
    return lambda *args: Bounds(function(*(arg.low for arg in args)), function(*(arg.high for arg in args)))


def _comparison(compare: np.ufunc) -> Callable[[Bounds, Bounds], Bounds]:
    return lambda a, b: Bounds(1.0 * compare(a.high, b.low), 1.0 * compare(a.low, b.high))


def _equal(a: Bounds, b: Bounds) -> Bounds:
    return Bounds(1.0 * ((a.low == b.high) & (a.high == b.low)), 1.0 * ((a.low <= b.high) & (b.low <= a.high)))


def _quotient(a: Bounds, b: Bounds) -> Bounds:
    corners = [np.true_divide(x, y) for x in a for y in b]
    apart = (b.low > 0) | (b.high < 0)
    return Bounds(
        np.where(apart, reduce(np.minimum, corners), np.nan), np.where(apart, reduce(np.fmax, corners), np.inf)
    )


_RULES: Mapping[type, Callable[..., Bounds]] = {
    sympy.Abs: _absolute,
    sympy.sin: _sine,
    sympy.cos: lambda x: _sine(Bounds(x.low + math.pi / 2, x.high + math.pi / 2)),
    fn.Maximum: _on_both_ends(np.maximum),
    fn.Minimum: _on_both_ends(np.minimum),
    fn.LogAddExp: _on_both_ends(np.logaddexp),
    fn.Defined: lambda x: x,
    fn.Log1mExp: lambda x: Bounds(fn.Log1mExp.numpy(x.high), fn.Log1mExp.numpy(np.minimum(x.low, 0.0))),
    fn.LogGamma: _log_gamma,
    fn.LogRising: lambda a, n: _sum(_log_gamma(_sum(a, n)), _negated(_log_gamma(a))),
    fn.Less: _comparison(np.less),
    fn.LessEqual: _comparison(np.less_equal),
    fn.Equal: _equal,
    fn.Require: lambda condition: _chosen(condition, Bounds.at(0.0), Bounds.at(-np.inf)),
    verbatim.Plus: _sum,
    verbatim.Minus: lambda a, b: _sum(a, _negated(b)),
    verbatim.Times: _product,
    verbatim.Over: _quotient,
}
