"""The basic densities whose integral and quantile are known, each on any span where it has a finite mass."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import sympy
from sympy import Expr, S, exp, log, sqrt

from ppl.algebra import functions as fn
from ppl.algebra.intervals import UNIT, Bounded
from ppl.algebra.quantile.signs import Span, difference
from ppl.errors import Declined

V = Bounded("the level", UNIT)
QUADRATIC_POWERS = (-1, -S.Half, -3 * S.Half, 1)


class Piece(NamedTuple):
    """A stretch of a density: the log of its mass, and the point below which lies the fraction V of that."""

    log_mass: Expr
    quantile: Expr

    def through(self, function: Callable[[Expr], Expr], rising: bool = True) -> Piece:
        return Piece(self.log_mass, function(self.quantile if rising else self.quantile.xreplace({V: 1 - V})))

    def scaled(self, log_factor: Expr) -> Piece:
        return Piece(self.log_mass + log_factor, self.quantile)


def _mirrored(law: Callable[[Span], Piece], span: Span) -> Piece:
    return law(span.between(-span.high, -span.low)).through(lambda t: -t, rising=False)


def _either(condition: Expr, a: Piece, b: Piece) -> Piece:
    return Piece(*(fn.Where(condition, *pair) for pair in zip(a, b)))


def _finite(*ends: Expr) -> None:
    if any(end.is_infinite for end in ends):
        raise Declined("the integral diverges")


def _inverted(first: Expr, last: Expr, inverse: Callable[[Expr], Expr]) -> Piece:
    """From the values of a rising antiderivative at the two ends, and its inverse."""
    _finite(first, last)
    return Piece(log(last - first), inverse(first * (1 - V) if last == 0 else first + (last - first) * V))


def exponential(rate: Expr, span: Span) -> Piece:
    """exp(rate * t)."""
    low, high = span[:2]
    if rate == 0:
        return _inverted(low, high, lambda t: t)

    def falling(decay: Expr, span: Span) -> Piece:
        _finite(span.low)
        kept = S.One if span.high.is_infinite else 1 - exp(-decay * (span.high - span.low))
        return Piece(log(kept) - log(decay) - decay * span.low, span.low - log(1 - kept * V) / decay)

    def signed(sign: int) -> Piece:
        return falling(-rate, span) if sign < 0 else _mirrored(lambda mirror: falling(rate, mirror), span)

    if low.is_infinite or high.is_infinite or span.sign(rate):
        return signed(span.strict_sign(rate))
    return _either(fn.Less(rate, 0), signed(-1), _either(fn.Less(0, rate), signed(1), exponential(S.Zero, span)))


def power(p: Expr, span: Span) -> Piece:
    """abs(t)**p."""
    if span.side(S.Zero) < 0:
        return _mirrored(lambda mirror: power(p, mirror), span)
    low, high, q = span.low, span.high, difference(p, S.NegativeOne)
    if low == 0 or high.is_infinite:
        if q == 0 or (low == 0 and high.is_infinite) or (span.strict_sign(q) > 0) != (low == 0):
            raise Declined("the integral diverges")
        end, level, size = (high, V, q) if low == 0 else (low, 1 - V, -q)
        return Piece(q * log(end) - log(size), end * level ** (1 / q))
    if q == 0:
        return Piece(log(log(high / low)), low * (high / low) ** V)
    if not (q.is_Rational and abs(q) <= 4):  # in logarithms, a large power cannot overflow, nor a small one cancel
        return exponential(q, span.between(log(low), log(high))).through(exponentiated)
    sign = 1 if q > 0 else -1
    piece = _inverted(sign * low**q, sign * high**q, lambda g: (sign * g) ** (1 / q))
    return piece.scaled(-log(abs(q)))


def exponentiated(e: Expr) -> Expr:
    """exp(e), with multiples of logarithms turned into powers."""
    factors = []
    for term in sympy.Add.make_args(e):
        logs = [factor for factor in sympy.Mul.make_args(term) if isinstance(factor, log)]
        factors.append(logs[0].args[0] ** (term / logs[0]) if len(logs) == 1 else exp(term))
    return sympy.Mul(*factors)


def root(e: Expr, p: Expr) -> Expr:
    """e**(1 / p) for a positive e."""
    if e.is_Pow and not e.exp.is_even:
        return e.base ** (e.exp / p)
    return exp(e.args[0] / p) if isinstance(e, exp) else e ** (1 / p)


def logarithm(e: Expr) -> Expr:
    """log(e) for a positive e."""
    if e.is_Pow and not e.exp.is_even:
        return e.exp * logarithm(e.base)
    return e.args[0] if isinstance(e, exp) else log(e)


def normal(span: Span) -> Piece:
    """exp(-t**2 / 2). It works in the lower tail, where the CDF keeps its digits."""

    def lower_tail(span: Span) -> Piece:
        low, high = span[:2]
        if high.is_number and high > -30 and low.is_number:
            exact = {-S.Infinity: S.Zero, S.Zero: S.Half, S.Infinity: S.One}
            first, last = (exact[z] if z in exact else fn.Ndtr(z.evalf()) for z in (low, high))
            return _inverted(first, last, fn.Ndtri)
        top = fn.LogNdtr(high)
        if low.is_infinite:
            return Piece(top, fn.NdtriExp(top + log(V)))
        ratio = fn.LogNdtr(low) - top
        return Piece(top + fn.Log1mExp(ratio), fn.NdtriExp(top + log(V + (1 - V) * exp(ratio))))

    low, high = span[:2]
    lean = -1 if low.is_infinite else 1 if high.is_infinite else span.sign(low + high)
    if lean is None:
        piece = _either(fn.Less(0, low + high), _mirrored(lower_tail, span), lower_tail(span))
    else:
        piece = _mirrored(lower_tail, span) if lean > 0 else lower_tail(span)
    return piece.scaled(log(2 * S.Pi) / 2)


def lambert(span: Span) -> Piece:
    """abs(t) * exp(-t), whose antiderivative is (1 + t) exp(-t) up to sign."""
    side = span.side(S.Zero)
    _finite(span.low)
    first, last = (S.Zero if t.is_infinite else -side * (1 + t) * exp(-t) for t in span[:2])
    return _inverted(first, last, lambda g: -1 - sympy.LambertW(side * g / S.Exp1, -1 if side > 0 else 0))


def quadratic(sign: int, p: Expr, span: Span) -> Piece:
    """abs(t**2 + sign)**p, for p among `QUADRATIC_POWERS`."""
    if sign < 0 and span.side(S.NegativeOne) < 0:
        return _mirrored(lambda mirror: quadratic(sign, p, mirror), span)
    region = "positive" if sign > 0 else "outside" if span.side(S.One) > 0 else "inside"
    if (region, p) not in _QUADRATICS:
        raise Declined("the CDF has no inverse in closed form")
    antiderivative, inverse, at_infinity = _QUADRATICS[region, p]
    first, last = (sympy.sign(t) * at_infinity if t.is_infinite else antiderivative(t) for t in span[:2])
    return _inverted(first, last, inverse)


# An antiderivative, its inverse, and its limit at infinity.
_QUADRATICS: dict[tuple[str, Expr], tuple[Callable[[Expr], Expr], Callable[[Expr], Expr], Expr]] = {
    ("positive", -1): (sympy.atan, sympy.tan, S.Pi / 2),
    ("positive", -S.Half): (sympy.asinh, sympy.sinh, S.Infinity),
    ("positive", -3 * S.Half): (lambda t: t / sqrt(1 + t**2), lambda g: g / sqrt((1 - g) * (1 + g)), S.One),
    ("positive", 1): (lambda t: t + t**3 / 3, lambda g: 2 * sympy.sinh(sympy.asinh(3 * g / 2) / 3), S.Infinity),
    ("inside", -1): (sympy.atanh, sympy.tanh, S.Infinity),
    ("inside", -S.Half): (sympy.asin, sympy.sin, S.Infinity),
    ("inside", 1): (lambda t: t - t**3 / 3, lambda g: 2 * sympy.sin(sympy.asin(3 * g / 2) / 3), S.Infinity),
    ("outside", -1): (lambda t: -sympy.atanh(1 / t), lambda g: -1 / sympy.tanh(g), S.Zero),
    ("outside", -S.Half): (sympy.acosh, sympy.cosh, S.Infinity),
}
