"""Prove that a log density is concave in one variable, whatever the other symbols are within their intervals.

The composition rules are those of disciplined convex programming (Grant, Boyd and Ye, 2006). Where a formula is NaN it
counts as minus infinity if concave and as plus infinity if convex, so every rule also keeps the domain an interval.
"""

from __future__ import annotations

from enum import Flag
from functools import lru_cache, reduce
from itertools import islice
from operator import and_

import sympy
from sympy import Add, Expr, Mul, exp, log

from ppl.algebra import functions as fn
from ppl.algebra.intervals import Bounded, Interval, interval, settled

LARGEST = 60  # parts of a formula that is worth differentiating twice


class Curve(Flag):
    UNKNOWN, CONCAVE, CONVEX, AFFINE = range(4)

    def __neg__(self) -> Curve:
        return {Curve.CONCAVE: Curve.CONVEX, Curve.CONVEX: Curve.CONCAVE}.get(self, self)


UNKNOWN, CONCAVE, CONVEX, AFFINE = map(Curve, range(4))

# Functions that rise in every argument, and so keep their own curvature if their arguments share it.
_RISING = {
    Add: AFFINE,
    **dict.fromkeys([log, fn.Log1p, fn.LogNdtr, fn.Minimum], CONCAVE),
    **dict.fromkeys([exp, fn.Expm1, fn.Softplus, fn.LogAddExp, fn.Maximum], CONVEX),
}
_SMOOTH = (
    Add, Mul, exp, fn.Expm1, fn.Softplus, fn.Sigmoid, fn.Ndtr, fn.LogNdtr, fn.LogAddExp,
    sympy.sin, sympy.cos, sympy.sinh, sympy.cosh, sympy.tanh, sympy.atan, sympy.asinh, sympy.erf,
)  # fmt: skip


def is_concave(expr: Expr, x: Bounded) -> bool:
    """True only with a proof. A jump is never concave here, not even a `Require` that merely cuts the range of x."""
    return CONCAVE in _curve(settled(expr), x)


@lru_cache(maxsize=4096)
def _curve(e: Expr, x: Expr) -> Curve:
    if e == x or not e.has(x):
        return AFFINE
    if found := _by_rule(e, x):
        return found
    # The second derivative of the smooth terms may make up for one of them, while the rules vouch for the kinks.
    smooth = [term for term in Add.make_args(e) if _is_smooth(term, x)]
    others = [term for term in Add.make_args(e) if term not in smooth]
    if not smooth:
        return UNKNOWN
    return reduce(and_, (_curve(term, x) for term in others), _by_derivative(Add(*smooth), x))


def _by_rule(e: Expr, x: Expr) -> Curve:
    first = e.args[0]
    if isinstance(e, log | fn.Log1p) and (found := _of_logarithm(first if isinstance(e, log) else 1 + first, x)):
        return found
    if e.func in _RISING:
        return reduce(and_, (_curve(arg, x) for arg in e.args), _RISING[e.func])
    if e.is_Mul:
        scale, rest = e.as_independent(x, as_Add=False)
        return UNKNOWN if rest.is_Mul else _scaled(interval(scale), _curve(rest, x))
    if e.is_Pow:
        return _of_power(e.base, e.exp, x)
    if isinstance(e, sympy.Abs | sympy.cosh):
        return _of_bowl(first, x)
    if isinstance(e, fn.Log1mExp):
        return -_curve(first, x) & CONCAVE
    if isinstance(e, fn.Where) and not first.has(x):
        return _curve(e.args[1], x) & _curve(e.args[2], x)
    if isinstance(e, fn.LogGamma | fn.LogRising) and _curve(e.args[-1], x) is AFFINE:
        if isinstance(e, fn.LogGamma) or not first.has(x):
            return CONVEX
        # The trigamma function falls, so lgamma(a + n) - lgamma(a) is concave in a.
        if _curve(first, x) is AFFINE and interval(first).positive and not e.args[1].has(x):
            return CONCAVE if interval(e.args[1]).low >= 0 else UNKNOWN
    return UNKNOWN


def _scaled(scale: Interval, curve: Curve) -> Curve:
    return curve if scale.low >= 0 else -curve if scale.high <= 0 else curve & -curve


def _of_bowl(inner: Expr, x: Expr) -> Curve:
    """An even convex function of `inner`."""
    return CONVEX if CONVEX in _scaled(interval(inner), _curve(inner, x)) else UNKNOWN


def _of_power(base: Expr, exponent: Expr, x: Expr) -> Curve:
    if exponent.has(x):
        return _curve(exponent * log(base), x) & CONVEX if interval(base).positive else UNKNOWN
    if exponent.is_Integer and exponent.is_even and exponent > 0:
        return _of_bowl(base, x)
    power, reach, curve = interval(exponent), interval(base), _curve(base, x)
    fractional = exponent.is_Number and not float(exponent).is_integer()  # so NaN wherever the base is negative
    if power.low >= 1 and (reach.low >= 0 or (fractional and curve is AFFINE)):
        return curve & CONVEX
    if power.low >= 0 and power.high <= 1 and (reach.low >= 0 or fractional):
        return curve & CONCAVE
    if power.high <= 0 and (reach.low >= 0 or fractional):
        return -curve & CONVEX
    return UNKNOWN


def _of_logarithm(z: Expr, x: Expr) -> Curve:
    """The curvature of log(z), where it follows from the form of z rather than its curvature."""
    if not z.has(x):
        return AFFINE
    if isinstance(z, exp):
        return _curve(z.args[0], x)
    if isinstance(z, fn.Sigmoid | fn.Ndtr):
        return _curve(z.args[0], x) & CONCAVE
    if z.is_Add and isinstance(rest := 1 - z, fn.Sigmoid | fn.Ndtr):
        return -_curve(rest.args[0], x) & CONCAVE
    if z.is_Pow and not z.exp.has(x) and interval(z.base).low >= 0:
        return _scaled(interval(z.exp), _curve(log(z.base, evaluate=False), x))
    if (z.is_Mul or z.is_Add) and all(interval(arg).low >= 0 for arg in z.args):
        parts = (_curve(log(arg, evaluate=False), x) for arg in z.args)
        return reduce(and_, parts, AFFINE if z.is_Mul else CONVEX)
    return UNKNOWN


def _is_smooth(e: Expr, x: Expr) -> bool:
    """Whether the formula has two derivatives over the whole range of x, with no kink, jump or pole."""
    if e == x or not e.has(x):
        return True
    if e.is_Pow:
        reach = interval(e.base)
        regular = reach.positive or (e.exp.is_Integer and (e.exp > 0 or reach.nonzero))
    elif isinstance(e, log | fn.Log1p):
        regular = interval(e.args[0] + int(isinstance(e, fn.Log1p))).positive
    else:
        regular = isinstance(e, _SMOOTH)
    return bool(regular) and all(_is_smooth(arg, x) for arg in e.args)


def _by_derivative(e: Expr, x: Expr) -> Curve:
    if len(list(islice(sympy.preorder_traversal(e), LARGEST + 1))) > LARGEST:
        return UNKNOWN
    bend = interval(e.diff(x).diff(x))
    return (CONCAVE if bend.high <= 0 else UNKNOWN) | (CONVEX if bend.low >= 0 else UNKNOWN)
