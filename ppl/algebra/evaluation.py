"""Evaluate a formula with NumPy. This is the reference that native code is tested against."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from ppl.algebra.functions import Callback, Function, Log1mExp, Log1p, LogNdtr, Require, Where, scipy_special
from ppl.algebra.noise import Noise
from ppl.errors import Error


def _lambert_w(x: Any, branch: Any = 0) -> Any:
    x = np.where(np.abs(x + 1 / math.e) < 1e-15, np.nextafter(-1 / math.e, 0), x)  # rounding can cross the branch point
    w = scipy_special("lambertw")(x, int(branch))
    return np.where(w.imag == 0, w.real, np.nan)


SYMPY_FUNCTIONS: dict[type, Callable[..., Any]] = {
    sympy.exp: np.exp, sympy.log: np.log, sympy.Abs: np.abs, sympy.sign: np.sign,
    sympy.sin: np.sin, sympy.cos: np.cos, sympy.tan: np.tan, sympy.cot: lambda x: 1 / np.tan(x),
    sympy.asin: np.arcsin, sympy.acos: np.arccos, sympy.atan: np.arctan,
    sympy.sinh: np.sinh, sympy.cosh: np.cosh, sympy.tanh: np.tanh,
    sympy.asinh: np.arcsinh, sympy.acosh: np.arccosh, sympy.atanh: np.arctanh,
    sympy.erf: scipy_special("erf"), sympy.erfc: scipy_special("erfc"),
    sympy.erfinv: scipy_special("erfinv"), sympy.erfcinv: scipy_special("erfcinv"), sympy.LambertW: _lambert_w,
}  # fmt: skip


@lru_cache(maxsize=4096)
def is_logarithm(expr: Expr) -> bool:
    """Whether zero times this is zero even where it is infinite."""
    if expr.is_Add or expr.is_Mul or isinstance(expr, Where):
        return any(map(is_logarithm, expr.args))
    if isinstance(expr, sympy.log | Log1p | Log1mExp | LogNdtr | Require) or expr is sympy.S.NegativeInfinity:
        return True
    return getattr(expr, "is_logarithm", False)


@lru_cache(maxsize=4096, typed=True)
def constant(expr: Expr) -> float:
    """An atom such as 2 or pi as a float. sympy's `zoo` arises here only as the logarithm of zero."""
    if expr is sympy.zoo:
        return -math.inf
    return math.nan if expr is sympy.I else float(expr)


def _combined(ufunc: np.ufunc, operands: list[Any]) -> Any:
    """The small operands go first, so that as few steps as can be are taken at full size."""
    return reduce(ufunc, sorted(operands, key=lambda operand: getattr(operand, "size", 1)))


def evaluate(
    expr: Expr, values: Mapping[Expr, Any], rng: np.random.Generator | None = None, shape: tuple[int, ...] = ()
) -> Any:
    """The formula at these values of its symbols, broadcast together. Each variate in it is drawn with `shape`."""
    known = dict(values)

    def value(e: Expr) -> Any:
        if e not in known:
            known[e] = compute(e)
        return known[e]

    def compute(e: Expr) -> Any:
        if not e.args:
            return e.function if isinstance(e, Callback) else np.float64(constant(e))
        args = [value(arg) for arg in e.args]
        if e.is_Add:
            return _combined(np.add, args)
        if e.is_Mul:
            plain = _combined(np.multiply, [v for a, v in zip(e.args, args) if not is_logarithm(a)] or [1.0])
            logs = [v for a, v in zip(e.args, args) if is_logarithm(a)]
            product = reduce(np.multiply, logs, plain)
            return product if not logs or np.all(plain) else np.where(plain == 0, 0.0, product)
        if e.is_Pow:
            return np.asarray(args[0], dtype=float) ** args[1]
        if isinstance(e, Noise):
            return e.numpy(rng, shape, *args[1:])
        if isinstance(e, Function):
            return type(e).numpy(*args)
        if e.func in SYMPY_FUNCTIONS:
            return SYMPY_FUNCTIONS[e.func](*args)
        raise Error(f"The function {e.func.__name__} cannot be evaluated. Write the formula with those in ppl.math.")

    try:
        with np.errstate(all="ignore"):
            return value(expr)
    finally:
        known.clear()  # the two functions hold each other, and would keep every array until the next collection
