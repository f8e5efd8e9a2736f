"""Two spellings of a quantile: one for people to read, and one that keeps its digits in both tails."""

from __future__ import annotations

import operator
from collections.abc import Callable

import sympy
from sympy import Expr, S, exp, log, sqrt

from ppl.algebra import functions as fn
from ppl.algebra.evaluation import evaluate
from ppl.algebra.intervals import interval
from ppl.algebra.quantile.basic_densities import V


def _ndtr(z: Expr) -> Expr:
    return sympy.erfc(-z / sqrt(2), evaluate=False) / 2


def _ndtri(p: Expr) -> Expr:
    return sqrt(2) * sympy.erfinv(2 * p - 1)


def _piecewise(condition: Expr, a: Expr, b: Expr) -> Expr:
    compare = {fn.Less: operator.lt, fn.LessEqual: operator.le}.get(condition.func)
    holds = compare(*condition.args) if compare else sympy.Ne(condition, 0)
    rest = b.args if isinstance(b, sympy.Piecewise) else [(b, True)]
    return sympy.Piecewise((a, holds), *rest, evaluate=False)


_PLAIN: dict[type, Callable[..., Expr]] = {
    fn.Ndtr: _ndtr,
    fn.Ndtri: _ndtri,
    fn.LogNdtr: lambda z: log(_ndtr(z)),
    fn.NdtriExp: lambda z: _ndtri(exp(z)),
    fn.Where: _piecewise,
    fn.Log1p: lambda z: log(1 + z),
    fn.Expm1: lambda z: exp(z) - 1,
    fn.Log1mExp: lambda z: log(1 - exp(z)),
    fn.Softplus: lambda z: log(1 + exp(z)),
    fn.Sigmoid: lambda z: 1 / (1 + exp(-z)),
    fn.Maximum: sympy.Max,
    fn.Minimum: sympy.Min,
    fn.LogGamma: sympy.loggamma,
}


def readable(e: Expr, u: Expr) -> Expr:
    """In sympy's own functions, with u for the level."""
    if not e.args:
        return u if e == V else e
    if isinstance(e, fn.Ndtri) and interval(e.args[0]).high <= 0.5:
        return -_ndtri(readable(1 - e.args[0], u))
    return _PLAIN.get(e.func, e.func)(*(readable(arg, u) for arg in e.args))


def tidied(e: Expr) -> Expr:
    """With long constants as floats, and sums such as 1/v - 1 as one fraction."""
    if e.is_number and sum(1 for _ in sympy.preorder_traversal(e)) > 5:
        return fn.number(evaluate(e, {}))
    if not e.args:
        return e
    args = [tidied(arg) for arg in e.args]
    if tuple(args) != e.args:
        return tidied(e.func(*args))
    if e.is_Pow and not e.exp.is_Integer:
        scale, rest = e.base.as_coeff_Mul()
        if rest.is_Pow and rest.exp == -1 and rest.has(V):
            return (rest.base / scale) ** -e.exp
    if e.is_Add and len(e.args) == 2 and e.args[0].is_Number:
        scale, rest = e.args[1].as_coeff_Mul()
        if rest.is_Pow and rest.exp == -1 and rest.has(V):
            return (e.args[0] * rest.base + scale) / rest.base
    return e


def accurate(e: Expr, u: Expr) -> Expr:
    """Without the cancellation in log(1 + z), exp(z) - 1 and their kin, and with u for the level."""
    if not e.args:
        return u if e == V else e
    if isinstance(e, log):
        return _log(e.args[0], u)
    if found := _exp_minus_one(e, u):
        return found[0] * fn.Expm1(found[1])
    for scale, rest in _differences(e):
        if isinstance(rest, sympy.cos):
            return -2 * scale * sympy.sin(accurate(rest.args[0], u) / 2) ** 2
    nearer, low = fn.Minimum(u, 1 - u), fn.Less(u, S.Half)
    if isinstance(e, sympy.cot) and e.args[0] == S.Pi * V:
        return fn.Where(low, 1, -1) / sympy.tan(S.Pi * nearer)
    if isinstance(e, sympy.tan | sympy.cot) and e.args[0] == S.Pi * V / 2:
        small = sympy.tan(S.Pi * nearer / 2)
        return fn.Where(low, small, 1 / small) if isinstance(e, sympy.tan) else fn.Where(low, 1 / small, small)
    if isinstance(e, sympy.acos) and e.args[0].as_coeff_Add()[0] == 1:
        return 2 * sympy.asin(sqrt(accurate((1 - e.args[0]) / 2, u)))
    if isinstance(e, fn.Ndtri) and e.args[0] != V and interval(e.args[0]).high > 0.999:
        below, above = accurate(e.args[0], u), accurate(1 - e.args[0], u)
        return fn.Where(fn.Less(below, above), 1, -1) * fn.Ndtri(fn.Minimum(below, above))
    if isinstance(e, sympy.LambertW):
        return _lambert_w_plus_one(accurate(e.args[0], u), *e.args[1:]) - 1
    return e.func(*(accurate(arg, u) for arg in e.args))


def _lambert_w_plus_one(z: Expr, branch: Expr = S.Zero) -> Expr:
    """Near the branch point, by the series of Corless and others (1996), "On the Lambert W function"."""
    gap = sympy.expand_mul(1 + S.Exp1 * z)
    p = sqrt(2 * fn.Maximum(gap, 0)) * (1 if branch == 0 else -1)
    series = p * (1 - p * (S(1) / 3 - p * (S(11) / 72 - p * (S(43) / 540 - p * 769 / 17280))))
    return fn.Where(fn.Less(gap, 1e-5), series, 1 + sympy.LambertW(z, branch))


def _log(z: Expr, u: Expr) -> Expr:
    if (found := _exp_minus_one(z, u)) and found[0] in (1, -1):
        return fn.Log1mExp(found[1]) if found[0] == -1 else log(fn.Expm1(found[1]))
    if z.is_Add and z.as_coeff_Add()[0] == 1:
        return fn.Log1p(accurate(z - 1, u))
    return log(accurate(z, u))


def _differences(e: Expr) -> list[tuple[Expr, Expr]]:
    """The ways to read a sum of two terms as c * (z - 1), for a c that does not vary with the level."""
    orders = (e.args, e.args[::-1]) if e.is_Add and len(e.args) == 2 else ()
    return [(-constant, -term / constant) for constant, term in orders if not constant.has(V)]


def _exp_minus_one(e: Expr, u: Expr) -> tuple[Expr, Expr] | None:
    """The c and z of a sum that is c * (exp(z) - 1)."""
    for scale, rest in _differences(e):
        if isinstance(rest, exp):
            return scale, accurate(rest.args[0], u)
        if rest.is_Pow and rest.has(V) and not rest.exp.is_Integer:
            return scale, accurate(rest.exp, u) * _log(rest.base, u)
    return None
