"""A density in the normal form that the integration rules match: a product of powers, times an exponential."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import sympy
from sympy import Add, Expr, Mul, S, exp, log

from ppl.algebra import functions as fn
from ppl.algebra.quantile.signs import Span, T, as_line, difference, polynomial, separate, snapped, varies


class Vanishes(Exception):
    """The density is zero over the whole span."""


def _log(z: Expr) -> Expr:
    for term in z.args if z.is_Add else ():
        rest = z - term
        if term.is_Pow and term.exp == S.Half and term.base == rest**2 + 1:
            return sympy.asinh(rest)
    return log(z, evaluate=False)


_ELEMENTARY: dict[type, Callable[..., Expr]] = {
    log: _log,
    fn.Log1p: lambda z: _log(1 + z),
    fn.Expm1: lambda z: exp(z) - 1,
    fn.Softplus: lambda z: _log(1 + exp(z)),
    fn.Sigmoid: lambda z: 1 / (1 + exp(-z)),
    fn.LogAddExp: lambda a, b: _log(exp(a) + exp(b)),
    fn.Log1mExp: lambda z: _log(1 - exp(z)),
    fn.LogNdtr: lambda z: _log(fn.Ndtr(z)),
    fn.Maximum: lambda a, b: fn.Where(fn.Less(a, b), b, a),
    fn.Minimum: lambda a, b: fn.Where(fn.Less(a, b), a, b),
    sympy.erf: lambda z: 2 * fn.Ndtr(sympy.sqrt(2) * z) - 1,
    sympy.erfc: lambda z: 2 * fn.Ndtr(-sympy.sqrt(2) * z),
    sympy.sinh: lambda z: (exp(z) - exp(-z)) / 2,
    sympy.cosh: lambda z: (exp(z) + exp(-z)) / 2,
    sympy.tanh: lambda z: (exp(2 * z) - 1) / (exp(2 * z) + 1),
}


def elementary(e: Expr, x: Expr) -> Expr:
    """The formula in T rather than x, written with as few different functions as possible."""
    if e == x or not e.has(x):
        return T if e == x else e
    args = [elementary(arg, x) for arg in e.args]
    if e.is_Pow and varies(args[1]):
        return exp(args[1] * log(args[0]))
    if isinstance(e, fn.Where) and args[2] is S.NegativeInfinity:
        return args[1] + fn.Require(args[0])
    return _ELEMENTARY.get(e.func, e.func)(*args)


def remade(e: Expr, args: list[Expr]) -> Expr:
    if tuple(args) == e.args:
        return e
    return log(*args, evaluate=False) if isinstance(e, log) and varies(args[0]) else e.func(*args)


def smooth(e: Expr, span: Span) -> Expr:
    """The formula without the kinks and jumps that the span decides. Raises `Cut` at one that lies within it."""
    if not e.args or not varies(e):
        return e
    if isinstance(e, fn.Where):
        condition = smooth(e.args[0], span)
        return smooth(e.args[1 if condition != 0 else 2], span) if condition.is_Number else e
    args = [smooth(arg, span) for arg in e.args]
    if isinstance(e, fn.Comparison) and (sign := span.sign_along(args[1] - args[0])) is not None:
        return e.func(0, sign)
    if isinstance(e, sympy.Abs | sympy.sign) and (sign := span.sign_along(args[0])) is not None:
        return sign * args[0] if isinstance(e, sympy.Abs) else sympy.Integer(sign)
    if isinstance(e, log) and args[0] == 0:
        return S.NegativeInfinity
    if (isinstance(e, log) or (e.is_Pow and not e.exp.is_integer)) and span.sign_along(args[0]) == -1:
        raise Vanishes  # NaN counts as a density of zero
    return remade(e, args)


class Integrand(NamedTuple):
    """`exp(constant + exponent)` times the product of `abs(base)**power`. A base that is a line has slope 1."""

    constant: Expr
    powers: dict[Expr, Expr]
    exponent: Expr

    def mapped(self, change: Callable[[Expr], Expr], span: Span) -> Integrand:
        """With each base and the exponent changed, in normal form again."""
        product = _Product(span, self.constant)
        for base, power in self.powers.items():
            product.times(change(base), power)
        product.times_exp(change(self.exponent), S.One)
        return product.result()

    def times(self, base: Expr, power: Expr = S.One) -> Integrand:
        """With one more factor, which `mapped` brings to normal form."""
        return self._replace(powers=self.powers | {base: self.powers.get(base, S.Zero) + power})


class _Product:
    def __init__(self, span: Span, constant: Expr) -> None:
        self.span, self.constants = span, [constant]
        self.powers: dict[Expr, list[Expr]] = {}
        self.exponents: list[Expr] = []

    def times_exp(self, e: Expr, scale: Expr) -> None:
        constant, terms = separate(e, Add)
        if constant.has(S.NegativeInfinity, S.ComplexInfinity) and constant.is_number:
            raise Vanishes
        self.constants.append(scale * constant)
        for term in terms:
            coefficient, factors = separate(term, Mul)
            if len(factors) == 1 and factors[0].is_Add:
                self.times_exp(factors[0], scale * coefficient)
            elif len(factors) == 1 and isinstance(factors[0], log):
                self.times(factors[0].args[0], scale * coefficient)
            else:
                self.exponents.append(scale * term)

    def times(self, base: Expr, power: Expr) -> None:
        if base == 0:
            raise Vanishes
        if isinstance(base, exp):
            self.times_exp(base.args[0], power)
        elif not varies(base):
            self.constants.append(power * log(self.span.magnitude(base)))
        elif base.is_Mul or isinstance(base, sympy.Abs):
            for factor in base.args:
                self.times(factor, power)
        elif base.is_Pow:
            self.times(base.base, power * base.exp)
        elif line := as_line(base):
            self.times(line.slope, power)
            like = (b for b in self.powers if (other := as_line(b)) and difference(other.root, line.root) == 0)
            self.powers.setdefault(next(like, T - line.root), []).append(power)
        elif base.is_Add and (factored := _factored(base)) != base:
            self.times(factored, power)
        else:
            self.powers.setdefault(base, []).append(power)

    def result(self) -> Integrand:
        powers = {base: total_power(*parts) for base, parts in self.powers.items()}
        terms: dict[Expr, Expr] = {}
        for term in self.exponents:
            coefficient, factors = separate(term, Mul)
            shape = Mul(*factors)
            terms[shape] = difference(terms[shape], -coefficient) if shape in terms else coefficient
        exponent = Add(*(coefficient * shape for shape, coefficient in terms.items()))
        return Integrand(Add(*self.constants), {base: power for base, power in powers.items() if power != 0}, exponent)


def total_power(*parts: Expr) -> Expr:
    """A sum of powers. One that misses a whole number or a half only by rounding is made exact."""
    total = sympy.expand_mul(Add(*parts))
    if total.is_Float and abs(total) < 1000 and abs(float(total) - (twice := round(2 * float(total))) / 2) < 1e-12:
        return sympy.Rational(twice, 2)
    return snapped(total)


def _factored(base: Expr) -> Expr:
    """A sum over a common denominator, or with a common factor of T taken out."""
    factors = [factor for term in base.args for factor in separate(term, Mul)[1]]
    if any(factor.is_Pow and factor.exp in (-1, -2) and polynomial(factor.base, 2) for factor in factors):
        numerator, denominator = base.as_numer_denom()
        return (sympy.expand_mul(numerator) if polynomial(numerator, 2) else numerator) / denominator
    if (p := polynomial(base, 2)) and p[0] == 0 and p[1] != 0:
        return T * (p[1] + p[2] * T)
    return base
