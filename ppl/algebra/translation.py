"""Translate sympy's own special functions and conditions into those that have derivatives and native code here."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import sympy
from sympy import Expr, S, exp

from ppl.algebra import functions as fn
from ppl.algebra.evaluation import SYMPY_FUNCTIONS
from ppl.errors import Error


def _piecewise(*pieces: tuple[Expr, Expr]) -> Expr:
    """Where no condition holds the value is NaN, which counts as a density of zero."""
    return reduce(lambda rest, piece: fn.Where(piece[1], piece[0], rest), reversed(pieces), S.NaN)


def _bessel(order: Expr, x: Expr) -> Expr:
    if order != 0:
        raise Error(f"besseli({order}, ...) has no native form. Only the order 0 does: use ppl.Density for others.")
    return exp(abs(x)) * fn.BesselI0e(abs(x))


_SPELLINGS: dict[type, Callable[..., Any]] = {
    sympy.loggamma: fn.LogGamma,
    sympy.gamma: lambda x: exp(fn.LogGamma(x)),
    sympy.factorial: lambda n: exp(fn.LogGamma(n + 1)),
    sympy.binomial: lambda n, k: exp(fn.LogGamma(n + 1) - fn.LogGamma(k + 1) - fn.LogGamma(n - k + 1)),
    sympy.beta: lambda a, b: exp(fn.log_beta(a, b)),
    sympy.lowergamma: lambda a, x: exp(fn.LogGamma(a)) * fn.GammaP(a, x),
    sympy.uppergamma: lambda a, x: exp(fn.LogGamma(a)) * fn.GammaQ(a, x),
    sympy.besseli: _bessel,
    sympy.floor: fn.Floor,
    sympy.Max: lambda *args: reduce(fn.Maximum, args),
    sympy.Min: lambda *args: reduce(fn.Minimum, args),
    sympy.Piecewise: _piecewise,
    sympy.functions.elementary.piecewise.ExprCondPair: lambda value, condition: (value, condition),
    sympy.Lt: fn.Less,
    sympy.Le: fn.LessEqual,
    sympy.Gt: lambda a, b: fn.Less(b, a),
    sympy.Ge: lambda a, b: fn.LessEqual(b, a),
    sympy.Eq: fn.Equal,
    sympy.Ne: lambda a, b: fn.Equal(fn.Equal(a, b), 0),
    sympy.And: lambda *args: reduce(lambda a, b: fn.Where(a, b, 0), args),
    sympy.Or: lambda *args: reduce(lambda a, b: fn.Where(a, 1, b), args),
    sympy.Not: lambda a: fn.Equal(a, 0),
    type(S.true): lambda: S.One,
    type(S.false): lambda: S.Zero,
}


def translated(e: Any) -> Any:
    """The same formula. The gamma function and its relatives are taken to have positive arguments."""
    args = [translated(arg) for arg in e.args]
    if type(e) in _SPELLINGS:
        return _SPELLINGS[type(e)](*args)
    known = (fn.Function, sympy.Add, sympy.Mul, sympy.Pow, sympy.Tuple, *SYMPY_FUNCTIONS)
    if args and not isinstance(e, known):
        raise Error(
            f"sympy's {type(e).__name__} has no native form. Write it with other functions, or use ppl.Density."
        )
    return fn.with_args(e, args)
