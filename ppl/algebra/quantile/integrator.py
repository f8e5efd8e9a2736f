"""Integrate and invert a density at once, by monotone substitutions that lead to one of the basic laws.

Each substitution has a known inverse, so the quantile is the basic law's, carried back through them. The shape of the
integrand picks the substitution; only among trigonometric ones is there any search.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import sympy
from sympy import Expr, S, cos, exp, log, sin, sqrt, tan

from ppl.algebra import functions as fn
from ppl.algebra.quantile import basic_densities
from ppl.algebra.quantile.basic_densities import Piece
from ppl.algebra.quantile.integrand import Integrand, Vanishes, remade, smooth, total_power
from ppl.algebra.quantile.signs import Cut, Line, Span, T, as_line, difference, polynomial, snapped, varies
from ppl.errors import Declined
from ppl.numerics.budget import Budget

Map = Callable[[Expr], Expr]
NO_RULE = "no rule gives the CDF and its inverse in closed form"
_NEW = sympy.Dummy("new", real=True)

# Rising functions: the derivative, the inverse, and the limits at either infinity.
_RISING: dict[type, tuple[Expr, Map, tuple[Expr, Expr]]] = {
    fn.Ndtr: (exp(-(T**2) / 2) / sqrt(2 * S.Pi), fn.Ndtri, (S.Zero, S.One)),
    sympy.asinh: (1 / sqrt(1 + T**2), sympy.sinh, (-S.Infinity, S.Infinity)),
    sympy.atan: (1 / (1 + T**2), tan, (-S.Pi / 2, S.Pi / 2)),
}


def _replacing(rule: Callable[[Expr], Expr | None]) -> Map:
    """Apply a rule to the outermost varying parts of a formula for which it gives an answer."""

    def change(e: Expr) -> Expr:
        if not varies(e):
            return e
        new = rule(e)
        return remade(e, [change(arg) for arg in e.args]) if new is None else new

    return change


def _innermost(e: Expr) -> Iterator[Expr]:
    """The functions and powers of a line through which the formula varies; T stands for a line on its own."""
    if as_line(e):
        yield T
    elif varies(e):
        inner = [arg for arg in e.args if varies(arg)]
        if not (e.is_Add or e.is_Mul) and len(inner) == 1 and as_line(inner[0]) and inner[0] == e.args[0]:
            yield e
        else:
            for arg in inner:
                yield from _innermost(arg)


def _precedence(function: Expr) -> tuple[bool, float, bool]:
    """Which function's argument becomes the variable: the gentlest, so that the others' are multiples of it."""
    slope = as_line(function.args[0]).slope  # type: ignore[union-attr]
    return function.func not in _RISING, abs(float(slope.as_coeff_Mul()[0])), function.args[0] != T


class Integrator:
    """One derivation, within a budget that counts the parts of every integrand that it looks at."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget

    def pieces(self, f: Integrand, span: Span) -> list[Piece]:
        """The stretches of the span that hold mass, in order."""
        self.budget.spend(10 + sum(1 for e in (f.exponent, *f.powers) for _ in sympy.preorder_traversal(e)))
        try:
            normal = f.mapped(lambda e: smooth(e, span), span)
            found = self._by_shape(normal._replace(constant=S.Zero), span)
            return [piece.scaled(normal.constant) for piece in found]
        except Vanishes:
            return []
        except Cut as cut:
            below, above = span.between(span.low, cut.point), span.between(cut.point, span.high)
        return self.pieces(f, below) + self.pieces(f, above)

    def _onward(self, f: Integrand, change: Map, ends: list[Expr], rising: bool, back: Map, span: Span) -> list[Piece]:
        """Go on in a new variable. `f` already holds the Jacobian, and `back` leads to the old variable."""
        order = 1 if rising else -1
        span = span.between(*map(snapped, ends[::order]))
        return [piece.through(back, rising) for piece in self.pieces(f.mapped(change, span), span)[::order]]

    def _by_shape(self, f: Integrand, span: Span) -> list[Piece]:
        lines = [base for base in f.powers if as_line(base)]
        if len(lines) == len(f.powers) and (slope := polynomial(f.exponent, 1)):
            return self._of_lines(f, slope[1], span)
        if len(lines) == 2 and any(map(varies, f.exponent.atoms(log))):
            return self._ratio(f, lines[0], lines[1], span)
        inner = [e for part in (f.exponent, *(base for base in f.powers if base != T)) for e in _innermost(part)]
        curved = [e for e in inner if e != T]
        functions = sorted((e for e in curved if not e.is_Pow), key=_precedence)
        if not curved:
            return self._of_quadratics(f, span)
        first = (functions or curved)[0]
        roots = {as_line(e.args[0]).root for e in curved}  # type: ignore[union-attr]
        if len(roots) > 1 and not functions:
            return self._of_quadratics(f, span)
        if first.args[0] != T:
            return self._linear(f, as_line(first.args[0]), span)  # type: ignore[arg-type]
        if first.func in _RISING:
            return self._rising(f, first.func, span)
        if isinstance(first, sin | cos | tan):
            return self._trigonometric(f, span)
        if isinstance(first, exp) and not lines and all(isinstance(e, exp) for e in curved):
            return self._exponential(f, span)
        if isinstance(first, log) and set(inner) == {first}:
            span.side(S.Zero)
            ends = [-S.Infinity if end == 0 else log(end) for end in span[:2]]
            return self._onward(f.times(T), _replacing({first: T, T: exp(T)}.get), ends, True, exp, span)
        if functions or any(e.base != T for e in curved):
            raise Declined(NO_RULE)
        if T in inner or (T not in f.powers and all(polynomial(part, 2) for part in (f.exponent, *f.powers))):
            return self._of_quadratics(f, span)
        exponents = [e.exp for e in curved]
        least = min(exponents, key=abs) if all(p.is_number for p in exponents) else exponents[0]
        if not all(snapped(p / least).is_Integer for p in exponents):
            raise Declined(NO_RULE)
        return self._power(f, least, span)

    def _of_lines(self, f: Integrand, rate: Expr, span: Span) -> list[Piece]:
        """Powers of lines, times exp(rate * T)."""
        bases, powers = list(f.powers), list(f.powers.values())
        if not bases:
            return [basic_densities.exponential(rate, span)]
        if len(bases) == 1 and (rate == 0 or powers[0] in (1, -S.Half)):
            if bases[0] != T:
                return self._linear(f, Line(S.One, T - bases[0]), span)
            if rate == 0:
                return [basic_densities.power(powers[0], span)]
            if powers[0] != 1:
                return self._power(f, S.Half, span)
            return [basic_densities.lambert(span)] if rate == -1 else self._linear(f, Line(-rate, S.Zero), span)
        if len(bases) == 2 and rate == 0:
            if total_power(*powers) == -2:
                return self._ratio(f, bases[0], bases[1], span)
            if powers[0] == powers[1]:
                a, b = T - bases[0], T - bases[1]
                return self._centred((a + b) / 2, {T**2 - ((a - b) / 2) ** 2: powers[0]}, S.Zero, span)
            for base, p, other in zip(bases, powers, powers[::-1]):
                if p == -S.Half and other in basic_densities.QUADRATIC_POWERS:
                    return self._power(f, S.Half, span) if base == T else self._linear(f, Line(S.One, T - base), span)
        raise Declined(NO_RULE)

    def _of_quadratics(self, f: Integrand, span: Span) -> list[Piece]:
        """The exponential of a quadratic, or a power of one."""
        whole, p = next(iter(f.powers.items()), (f.exponent, None))
        coefficients = polynomial(whole, 2)
        if not coefficients or len(f.powers) + (f.exponent != 0) != 1 or coefficients[2] == 0:
            raise Declined(NO_RULE)
        c, b, a = coefficients
        if b != 0:
            square = a * T**2 + difference(c, b**2 / (4 * a))
            return self._centred(-b / (2 * a), *(({}, square) if p is None else ({square: p}, S.Zero)), span)
        law: Callable[[Span], Piece]
        if p is None and span.strict_sign(a) < 0:
            scale, log_factor, law = sqrt(-1 / (2 * a)), c, basic_densities.normal
        elif p in basic_densities.QUADRATIC_POWERS:
            sign = span.strict_sign(c / a)
            scale, log_factor = sqrt(sign * c / a), p * log(span.magnitude(c))
            law = partial(basic_densities.quadratic, sign, p)
        else:
            raise Declined(NO_RULE)
        scale = snapped(scale)
        try:
            piece = law(span.between(*(end if end.is_infinite else snapped(end / scale) for end in span[:2])))
        except Cut:
            raise Declined(NO_RULE) from None
        return [piece.through(lambda t: scale * t).scaled(log_factor + log(scale))]

    def _centred(self, centre: Expr, powers: dict[Expr, Expr], exponent: Expr, span: Span) -> list[Piece]:
        ends = [end if end.is_infinite else difference(end, centre) for end in span[:2]]
        return self._onward(Integrand(S.Zero, powers, exponent), lambda e: e, ends, True, lambda t: centre + t, span)

    def _linear(self, f: Integrand, new: Line, span: Span) -> list[Piece]:
        sign = span.strict_sign(new.slope)

        def rule(e: Expr) -> Expr | None:
            old = as_line(e)
            return old and snapped(old.slope / new.slope) * T + old.slope * difference(new.root, old.root)

        def image(end: Expr) -> Expr:
            return sign * end if end.is_infinite else snapped(new.slope * difference(end, new.root))

        f, ends = f.times(new.slope, S.NegativeOne), [image(end) for end in span[:2]]
        return self._onward(f, _replacing(rule), ends, sign > 0, lambda t: new.root + t / new.slope, span)

    def _power(self, f: Integrand, p: Expr, span: Span) -> list[Piece]:
        """Substitute abs(T)**p."""
        side, rising = span.side(S.Zero), span.strict_sign(p) > 0

        def rule(e: Expr) -> Expr | None:
            base, q = e.as_base_exp()
            return side**q * T ** snapped(q / p) if base == T else None

        def image(end: Expr) -> Expr:
            if end == 0 or end.is_infinite:
                return S.Zero if (end == 0) == rising else S.Infinity
            return (side * end) ** p

        f, ends = f.times(T, 1 - p).times(p, S.NegativeOne), [image(end) for end in span[:2]]
        return self._onward(
            f, _replacing(rule), ends, rising == (side > 0), lambda t: side * basic_densities.root(t, p), span
        )

    def _exponential(self, f: Integrand, span: Span) -> list[Piece]:
        def rule(e: Expr) -> Expr | None:
            if isinstance(e, exp) and (line := polynomial(e.args[0], 1)):
                return exp(line[0]) * T ** line[1]
            return log(T, evaluate=False) if e == T else None

        ends = [exp(end) for end in span[:2]]
        return self._onward(
            f.times(exp(T), S.NegativeOne), _replacing(rule), ends, True, basic_densities.logarithm, span
        )

    def _ratio(self, f: Integrand, top: Expr, bottom: Expr, span: Span) -> list[Piece]:
        """Substitute abs(top / bottom), for two lines of slope 1."""
        a, b = T - top, T - bottom
        sign, gap = span.side(a) * span.side(b), difference(a, b)
        rising = sign * span.strict_sign(gap) > 0
        shrunk = 1 - sign * T  # the old variable is b + gap / shrunk

        def rule(e: Expr) -> Expr | None:
            if isinstance(e, log):
                ratio = Integrand(S.Zero, {change(e.args[0]): S.One}, S.Zero).mapped(lambda part: part, span)
                if ratio.exponent != 0 or not ratio.powers.keys() <= {T, T - sign}:
                    raise Declined(NO_RULE)
                # The logarithm of `shrunk` has to cancel, so any symbol can stand for it.
                return ratio.constant + sum(p * (log(T) if base == T else _NEW) for base, p in ratio.powers.items())
            line = as_line(e)
            return line and line.slope * (difference(a, line.root) - sign * difference(b, line.root) * T) / shrunk

        change = _replacing(rule)

        def checked(e: Expr) -> Expr:
            if (new := change(e)).has(_NEW) and (new := new.replace(lambda z: z.is_Add, sympy.expand_mul)).has(_NEW):
                raise Declined(NO_RULE)
            return new

        def image(end: Expr) -> Expr:
            if end.is_infinite:
                return S.One
            return S.Infinity if difference(end, b) == 0 else sign * difference(end, a) / difference(end, b)

        f, ends = f.times(bottom, S(2)).times(gap, S.NegativeOne), [image(end) for end in span[:2]]
        return self._onward(f, checked, ends, rising, lambda t: (a - sign * b * t) / (1 - sign * t), span)

    def _divided(self, f: Integrand, slope: Expr, images: dict[Expr, Expr], span: Span) -> Integrand:
        """The integrand over a derivative, in the new variable. Declines if anything of the old variable is left."""
        f = f.times(slope, S.NegativeOne).mapped(lambda e: e, span)
        if any(varies(part.xreplace(images)) for part in (f.exponent, *f.powers)):
            raise Declined(NO_RULE)
        return f.mapped(lambda e: e.xreplace(images).xreplace({_NEW: T}), span)

    def _rising(self, f: Integrand, function: type, span: Span) -> list[Piece]:
        slope, inverse, limits = _RISING[function]
        f = self._divided(f, slope, {function(T): _NEW, function(-T): sum(limits) - _NEW}, span)
        ends = [limit if end.is_infinite else function(end) for end, limit in zip(span[:2], limits)]
        return self._onward(f, lambda e: e, ends, True, inverse, span)

    def _trigonometric(self, f: Integrand, span: Span) -> list[Piece]:
        if not all(end.is_number and end.is_finite for end in span[:2]):
            raise Declined(NO_RULE)
        t, other = _NEW, sqrt(1 - _NEW**2)
        halved = {cos(T): (1 - t**2) / (1 + t**2), sin(T): 2 * t / (1 + t**2)}
        # The new variable, its slope, what the functions become, and where and for how long it is monotone.
        for new, slope, images, start, length in (
            (cos(T), sin(T), {cos(T): t, sin(T) ** 2: other**2}, S.Zero, S.Pi),
            (sin(T), cos(T), {sin(T): t, cos(T) ** 2: other**2}, -S.Pi / 2, S.Pi),
            (tan(T), cos(T) ** -2, {tan(T): t}, -S.Pi / 2, S.Pi),
            (tan(T / 2), 1 / (1 + cos(T)), halved, -S.Pi, 2 * S.Pi),
        ):
            with suppress(Declined):
                if images is halved and f.exponent != 0:
                    break
                divided = self._divided(f, slope, images, span)
                turns = math.floor(float((span.low - start) / length) + 1e-12)
                span.side(start + (turns + 1) * length)
                return self._branch(divided, new, turns, span)
        raise Declined(NO_RULE)

    def _branch(self, f: Integrand, new: Expr, turns: int, span: Span) -> list[Piece]:
        """Go on in a trigonometric function of T, on the branch that lies so many half turns from the principal one."""
        ends, shift, flip = [new.subs(T, end) for end in span[:2]], turns * S.Pi, -1 if turns % 2 else 1
        if isinstance(new, cos):
            return self._onward(f, lambda e: e, ends, flip < 0, lambda t: shift + sympy.acos(flip * t), span)
        if isinstance(new, sin):
            return self._onward(f, lambda e: e, ends, flip > 0, lambda t: shift + sympy.asin(flip * t), span)
        ends = [side * S.Infinity if end.is_infinite else end for end, side in zip(ends, (-1, 1))]
        return self._onward(f, lambda e: e, ends, True, lambda t: (shift + sympy.atan(t)) * T / new.args[0], span)
