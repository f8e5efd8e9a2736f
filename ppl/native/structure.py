"""What lowering asks about an expression. The answers are cached, since sympy is slower than writing the code."""

from __future__ import annotations

from collections.abc import Set
from functools import lru_cache
from math import inf
from typing import NamedTuple

import sympy
from sympy import Expr

from ppl.algebra import functions as fn
from ppl.algebra.evaluation import constant, is_logarithm
from ppl.algebra.intervals import may_be_infinite

_cached = lru_cache(maxsize=16384)


@_cached
def small_exponent(power: Expr) -> float | None:
    """The exponent, if multiplication and a square root can reach it."""
    n = constant(power.exp) if power.exp.is_Number else inf
    return n if abs(n) <= 16 and (2 * n).is_integer() else None


@_cached
def is_condition(expr: Expr) -> bool:
    """Whether this is a comparison, or an "and" or "or" of conditions."""
    joins = isinstance(expr, sympy.Mul | fn.Minimum | fn.Maximum)
    return isinstance(expr, fn.Comparison) or (joins and all(map(is_condition, expr.args)))


class Factors(NamedTuple):
    coefficient: float
    all: tuple[Expr, ...]  # the logarithms come last
    plain: int  # how many are not logarithms
    infinite: tuple[int, ...]  # the places of logarithms that may be infinite


@_cached
def factors(product: Expr) -> Factors:
    """A product sorted for computing, with its divisors joined so that it divides once."""
    coefficient, plain, divisors, logarithms = 1.0, [], [], []
    for factor in product.args:
        if factor.is_Number and 0 < abs(constant(factor)) < inf:
            coefficient *= constant(factor)
        elif is_logarithm(factor):
            logarithms.append(factor)
        elif factor.is_Pow and (small_exponent(factor) or 0) < 0 and not is_logarithm(factor.base):
            divisors.append(factor)
        else:
            plain.append(factor)
    if len(divisors) > 1:
        powers = (d.base if d.exp == -1 else sympy.Pow(d.base, -d.exp, evaluate=False) for d in divisors)
        divisors = [sympy.Pow(sympy.Mul(*powers, evaluate=False), -1, evaluate=False)]
    plain += divisors
    infinite = tuple(k for k, factor in enumerate(logarithms, len(plain)) if may_be_infinite(factor))
    return Factors(coefficient, (*plain, *logarithms), len(plain), infinite)


@_cached
def parts(expr: Expr) -> tuple[Expr, ...]:
    """What an expression is computed from."""
    if isinstance(expr, fn.Softplus | fn.Sigmoid) and expr.args[0].could_extract_minus_sign():
        # sympy spreads a minus over a sum, which would hide that softplus(x) and softplus(-x) share their exponential.
        return (sympy.Mul(-1, -expr.args[0], evaluate=False),)
    return factors(expr).all if expr.is_Mul else expr.args


@_cached
def operands(expr: Expr) -> tuple[tuple[int, Expr], ...]:
    """The parts that an expression varies smoothly with, and their places."""
    if isinstance(expr, fn.Discontinuous | sympy.sign | fn.Pick):
        return ()
    placed = tuple(enumerate(parts(expr)))
    return placed[1:] if type(expr) is fn.Where else placed


@_cached
def sources(expr: Expr) -> frozenset[Expr]:
    """The symbols that an expression varies smoothly with."""
    if expr.is_Symbol or type(expr) is fn.Pick:
        return frozenset(expr.args[:1] or [expr])
    return frozenset().union(*(sources(operand) for _, operand in operands(expr)))


def dependents(expr: Expr, wanted: Set[Expr]) -> list[Expr]:
    """The subexpressions that vary with the wanted symbols, each after its operands."""
    order: dict[Expr, None] = {}

    def visit(node: Expr) -> None:
        if node not in order and not sources(node).isdisjoint(wanted):
            for _, operand in operands(node):
                visit(operand)
            order[node] = None

    visit(expr)
    return list(order)


@_cached
def slope(call: Expr, k: int) -> Expr:
    """The derivative of a function in its k-th argument; NaN if it has none."""
    return call.fdiff(k + 1)
