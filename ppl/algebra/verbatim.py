"""Arithmetic that is done exactly as it was written, and rounded as NumPy rounds it.

sympy turns `k / 10` into `0.1 * k`, and a processor may fuse a product with a sum. Either moves the last digit, which
is harmless in a density and decides the answer in `k / 10 > 0.3`. No algebra sees inside these functions.
"""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from sympy import Expr, S, log

from ppl.algebra.functions import Discontinuous, Function


class Verbatim(Function):
    """Subclasses are monotone in each argument, wherever `Over` has no zero divisor and `Power` no negative base."""

    spelling: ClassVar[str]

    def _sympystr(self, printer: Any) -> str:
        return self.spelling.format(*map(printer.doprint, self.args))


class Plus(Verbatim):
    numpy, spelling = staticmethod(np.add), "({} + {})"

    def slopes(self, a: Expr, b: Expr) -> tuple[Expr, ...]:
        return S.One, S.One


class Minus(Verbatim):
    numpy, spelling = staticmethod(np.subtract), "({} - ({}))"

    def slopes(self, a: Expr, b: Expr) -> tuple[Expr, ...]:
        return S.One, S.NegativeOne


class Times(Verbatim):
    numpy, spelling = staticmethod(np.multiply), "({})*({})"

    def slopes(self, a: Expr, b: Expr) -> tuple[Expr, ...]:
        return b, a


class Over(Verbatim):
    numpy, spelling = staticmethod(np.true_divide), "({})/({})"

    def slopes(self, a: Expr, b: Expr) -> tuple[Expr, ...]:
        return 1 / b, -self / b


class Power(Verbatim):
    numpy, spelling = staticmethod(np.power), "({})**({})"

    def slopes(self, a: Expr, b: Expr) -> tuple[Expr, ...]:
        return b * Power(a, b - 1), self * log(a)


class Root(Verbatim):
    numpy, spelling = staticmethod(np.sqrt), "sqrt({})"
    increasing, domain = True, (0.0, np.inf)

    def slopes(self, x: Expr) -> tuple[Expr, ...]:
        return (1 / (2 * self),)


class Exp(Verbatim):
    numpy, spelling = staticmethod(np.exp), "exp({})"
    increasing = True

    def slopes(self, x: Expr) -> tuple[Expr, ...]:
        return (self,)


class Log(Verbatim):
    numpy, spelling = staticmethod(np.log), "log({})"
    increasing, domain = True, (0.0, np.inf)


class Log2(Log):
    numpy, spelling = staticmethod(np.log2), "log2({})"


class Log10(Log):
    numpy, spelling = staticmethod(np.log10), "log10({})"


class FloorDivide(Discontinuous):
    """`a // b`, which is not always the floor of the rounded quotient: `1 // 0.1` is 9."""

    numpy = staticmethod(np.floor_divide)


class Remainder(Function):
    """`a % b`, with the sign of b."""

    numpy = staticmethod(np.remainder)

    def slopes(self, a: Expr, b: Expr) -> tuple[Expr, ...]:
        return S.One, -FloorDivide(a, b)


def _on_integers(ufunc: np.ufunc) -> Any:
    def call(a: Any, b: Any) -> Any:
        return 1.0 * ufunc(*(np.nan_to_num(x).clip(-(2.0**62), 2.0**62).astype(np.int64) for x in (a, b)))

    return staticmethod(call)


class Bitwise(Discontinuous):
    """An operation on the binary digits of whole numbers."""


class BitAnd(Bitwise):
    numpy = _on_integers(np.bitwise_and)


class BitOr(Bitwise):
    numpy = _on_integers(np.bitwise_or)


class BitXor(Bitwise):
    numpy = _on_integers(np.bitwise_xor)
