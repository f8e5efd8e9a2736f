"""Signs that hold for every value of the parameters, over a stretch of the variable of integration."""

from __future__ import annotations

import math
from typing import NamedTuple

import sympy
from sympy import Expr, S

from ppl.algebra.evaluation import evaluate
from ppl.algebra.intervals import Bounded, interval
from ppl.errors import Declined

T = Bounded("the variable")  # of integration, before and after each substitution


class Cut(Exception):
    """A sign changes at `point`, so the two sides must be integrated apart."""

    def __init__(self, point: Expr) -> None:
        self.point = point


def varies(e: Expr) -> bool:
    return any(map(varies, e.args)) if e.args else e == T


def separate(e: Expr, operation: type[Expr]) -> tuple[Expr, list[Expr]]:
    """The constant part of a sum or a product, and the terms or factors that vary."""
    parts = operation.make_args(e)
    return operation(*(part for part in parts if not varies(part))), [part for part in parts if varies(part)]


def snapped(e: Expr) -> Expr:
    """The formula with floats such as 1.5 and 3.14159... made exact, and with no number too large to work with."""
    if e.is_Rational:
        return e if abs(e.p) <= 1000 and e.q <= 1000 else sympy.Float(e)
    if e.is_Float:
        for unit, size in ((S.One, 1.0), (S.Pi, math.pi)):
            twelfths = 12 * float(e) / size
            if abs(twelfths) < 1000 and math.isclose(twelfths, round(twelfths), rel_tol=4e-15):
                return sympy.Rational(round(twelfths), 12) * unit
        return e
    args = [snapped(arg) for arg in e.args]
    if (e.is_Mul or e.is_Add) and args[0].is_Float and sum(arg.is_number for arg in args) > 1:
        merged = e.func(*(arg for arg in args if arg.is_number)).evalf()
        args = [snapped(merged), *(arg for arg in args if not arg.is_number)] if merged.is_Float else args
    return e if tuple(args) == e.args else e.func(*args)


def difference(a: Expr, b: Expr) -> Expr:
    """a - b, multiplied out, and exactly zero if the two differ only by rounding."""
    gap = a - b
    if not gap.is_number:
        return snapped(sympy.expand_mul(gap))
    if gap.has(sympy.Float) and math.isclose(evaluate(a, {}), evaluate(b, {}), rel_tol=4e-15):
        return S.Zero
    return snapped(gap)


def polynomial(e: Expr, degree: int) -> list[Expr] | None:
    """The `degree + 1` coefficients of T, from the constant up, if the formula is such a polynomial."""
    if not varies(e):
        return [e] + [S.Zero] * degree
    if e == T:
        return [S.Zero, S.One] + [S.Zero] * (degree - 1)
    if e.is_Add:
        terms = [polynomial(term, degree) for term in e.args]
        return None if None in terms else [sympy.Add(*column) for column in zip(*terms)]
    scale, factors = separate(e, sympy.Mul)
    if e.is_Mul and len(factors) == 1:
        inner = polynomial(factors[0], degree)
        return inner and [scale * coefficient for coefficient in inner]
    if e.is_Pow and e.exp == 2:
        factors = [e.base, e.base]
    if degree == 2 == len(factors) and (p := polynomial(factors[0], 1)) and (q := polynomial(factors[1], 1)):
        return [scale * p[0] * q[0], scale * (p[0] * q[1] + p[1] * q[0]), scale * p[1] * q[1]]
    return None


class Line(NamedTuple):
    """`slope * (T - root)`."""

    slope: Expr
    root: Expr


def as_line(e: Expr) -> Line | None:
    p = polynomial(e, 1)
    return Line(p[1], snapped(-p[0] / p[1])) if p and p[1] != 0 else None


class Span(NamedTuple):
    """The range of T, and formulas of the parameters that are known to be positive."""

    low: Expr
    high: Expr
    facts: tuple[Expr, ...] = ()

    def between(self, low: Expr, high: Expr) -> Span:
        return Span(low, high, self.facts)

    def sign(self, e: Expr) -> int | None:
        """The sign of a formula of the parameters, or None if it is not proved."""
        if e.is_number:
            value = float(e) if e.is_Number else float(evaluate(e, {}))
            return None if math.isnan(value) else (value > 0) - (value < 0)
        if (known := interval(e)).nonzero:
            return 1 if known.positive else -1
        if e.is_Mul:
            signs = [self.sign(factor) for factor in e.args]
            return None if None in signs else math.prod(filter(None, signs))
        if e.is_Pow and (base := self.sign(e.base)) and (base > 0 or e.exp.is_Integer):
            return 1 if base > 0 or e.exp.is_even else -1
        if e.is_Add and (factored := sympy.factor_terms(e)).is_Mul and factored.as_coeff_Mul()[1].is_Mul:
            signs = [self._by_facts(factor) or self.sign(factor) for factor in factored.args]
            return None if None in signs else math.prod(filter(None, signs))
        return self._by_facts(e)

    def _by_facts(self, e: Expr) -> int | None:
        scale = abs(sympy.Add.make_args(e)[-1].as_coeff_Mul()[0])
        for fact in self.facts:
            for sign in (1, -1):
                if interval(sign * e - fact).low >= 0 or interval(sign * e - scale * fact).low >= 0:
                    return sign
        return None

    def strict_sign(self, e: Expr) -> int:
        if not (sign := self.sign(e)):
            raise Declined(f"the formula depends on the sign of {e}")
        return sign

    def magnitude(self, e: Expr) -> Expr:
        sign = self.sign(e)
        return sympy.Abs(e) if sign is None else sign * e

    def side(self, point: Expr) -> int:
        """1 if the span lies above the point and -1 if below. Raises `Cut` if it lies on both sides."""
        for end, side in ((self.low, 1), (self.high, -1)):
            if not end.is_infinite and self.sign(difference(end, point)) in (0, side):
                return side
        for end in self[:2]:
            if not end.is_infinite:
                self.strict_sign(difference(end, point))
        raise Cut(point)

    def sign_along(self, e: Expr) -> int | None:
        """The sign of a product of powers of lines and even quadratics, else None. May raise `Cut`."""
        if not varies(e):
            return self.sign(e)
        if e.is_Mul:
            signs = [self.sign_along(factor) for factor in e.args]
            return None if None in signs else math.prod(sign or 0 for sign in signs)
        if isinstance(e, sympy.exp | sympy.Abs) or (e.is_Pow and not (e.exp.is_Integer and e.exp.is_odd)):
            return 1
        if e.is_Pow:
            return self.sign_along(e.base)
        if (p := polynomial(e, 2)) and p[1] == 0 != p[2] and (sign := self.sign(p[2])):
            crosses, root = self.sign(-p[0] / p[2]), sympy.sqrt(-p[0] / p[2])
            return None if crosses is None else sign * self.side(root) * self.side(-root) if crosses > 0 else sign
        line = as_line(e)
        return line and self.strict_sign(line.slope) * self.side(line.root)
