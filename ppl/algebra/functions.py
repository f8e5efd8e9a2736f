"""The functions that densities are written in, beyond sympy's own `exp`, `log`, `Abs`, powers and trigonometry.

Each knows its NumPy form and its derivatives. Conditions are numbers, 0 or 1, so that every formula is one kind of
sympy object. Two conventions hold wherever a formula is evaluated: zero times a logarithm is zero, even that of
zero; and a log density that is NaN counts as a density of zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import sympy
from sympy import Expr, S, exp, log

LOG_2PI = sympy.Float(math.log(2 * math.pi))
LARGEST_EXACT_POWER = 400  # the power of a nine-digit number is then short enough for Python to print


def number(value: float) -> Expr:
    """A sympy number; whole numbers and halves stay exact, since they often serve as exponents."""
    value = float(value)
    if abs(value) < 1e9 and (2 * value).is_integer():
        return sympy.Rational(int(2 * value), 2)
    return sympy.Float(value)


def with_numbers(e: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """The formula with these values in place. sympy would work out every digit of a vast power of a whole number."""
    vast = [s for s, value in values.items() if value.is_Rational and abs(value) > LARGEST_EXACT_POWER]
    rounded = {s: sympy.Float(values[s]) for s in vast if any(power.exp.has(s) for power in e.atoms(sympy.Pow))}
    return e.xreplace({**values, **rounded})


def with_args(e: Expr, args: list[Expr]) -> Expr:
    """The same operation on these arguments; itself if none is new, since sympy is slow to build a formula."""
    return e.func(*args) if any(new is not old for new, old in zip(args, e.args)) else e


def scipy_special(name: str) -> Callable[..., Any]:
    """A function of `scipy.special`, imported on first use because the import is dear."""

    def call(*args: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*args)

    return call


class Function(sympy.Function):
    """A real function. Subclasses give `numpy`, and `slopes` if it can be differentiated."""

    is_real = True
    numpy: ClassVar[Callable[..., Any]]
    increasing: ClassVar[bool] = False
    domain: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    @classmethod
    def eval(cls, *args: Expr) -> Expr | None:
        if all(arg.is_Number for arg in args):
            with np.errstate(all="ignore"):
                return number(cls.numpy(*map(np.float64, args)))
        return cls.simplified(*args)

    @classmethod
    def simplified(cls, *args: Any) -> Expr | None:
        return None

    def slopes(self, *args: Any) -> tuple[Expr | None, ...]:
        """The derivative in each argument, or None where there is no formula for it."""
        return (None,) * len(args)

    def fdiff(self, argindex: int = 1) -> Expr:
        slope = self.slopes(*self.args)[argindex - 1]
        return S.NaN if slope is None else sympy.sympify(slope, strict=True)

    def _sympystr(self, printer: Any) -> str:
        return f"{type(self).__name__.lower()}({printer.stringify(self.args, ', ')})"


class Discontinuous(Function):
    """A function that is constant between jumps."""

    def slopes(self, *args: Any) -> tuple[Expr, ...]:
        return (S.Zero,) * len(args)


class Comparison(Discontinuous):
    """1 where something holds and 0 elsewhere."""

    sign: ClassVar[str]

    def _sympystr(self, printer: Any) -> str:
        return f"({printer.stringify(self.args, f' {self.sign} ')})"


class Less(Comparison):
    sign = "<"
    numpy = staticmethod(lambda a, b: np.less(a, b) * 1.0)


class LessEqual(Comparison):
    sign = "<="
    numpy = staticmethod(lambda a, b: np.less_equal(a, b) * 1.0)


class Equal(Comparison):
    sign = "=="
    numpy = staticmethod(lambda a, b: np.equal(a, b) * 1.0)


def is_finite(e: Expr) -> Expr:
    """A test that is left for floats to decide. sympy holds every real to be less than infinity, and would drop it."""
    return Less(abs(e), sympy.Float(np.finfo(float).max))


class Require(Discontinuous):
    """The log of a condition: 0 where it holds, and minus infinity elsewhere."""

    is_real = None  # type: ignore[assignment]
    numpy = staticmethod(lambda condition: np.where(condition != 0, 0.0, -np.inf))


class Floor(Discontinuous):
    increasing = True
    numpy = staticmethod(np.floor)


class Where(Function):
    """`Where(condition, a, b)` is `a` where the condition is not zero, else `b`."""

    numpy = staticmethod(lambda condition, a, b: np.where(condition != 0, a, b))

    @classmethod
    def simplified(cls, condition: Expr, a: Expr, b: Expr) -> Expr | None:
        if condition.is_Number or a == b:
            return b if condition.is_zero else a
        if b is S.NegativeInfinity and a.is_Number:
            return a + Require(condition)
        if a is S.NegativeInfinity and b.is_Number:
            return b + Require(Equal(condition, 0))
        return None

    def slopes(self, condition: Expr, a: Expr, b: Expr) -> tuple[Expr, ...]:
        return S.Zero, Where(condition, 1, 0), Where(condition, 0, 1)

    def _eval_derivative(self, x: Expr) -> Expr:
        return Where(self.args[0], self.args[1].diff(x), self.args[2].diff(x))


class Defined(Function):
    """A log density with NaN as minus infinity, for where it is about to be added to another as a probability."""

    numpy = staticmethod(lambda x: np.fmax(x, -np.inf))

    def slopes(self, x: Expr) -> tuple[Expr]:
        return (Equal(x, x),)


class Maximum(Function):
    numpy = staticmethod(np.maximum)

    def slopes(self, a: Expr, b: Expr) -> tuple[Expr, ...]:
        return LessEqual(b, a), Less(a, b)


class Minimum(Function):
    numpy = staticmethod(np.minimum)

    def slopes(self, a: Expr, b: Expr) -> tuple[Expr, ...]:
        return LessEqual(a, b), Less(b, a)


class Log1p(Function):
    increasing, domain = True, (-1.0, math.inf)
    numpy = staticmethod(np.log1p)

    def slopes(self, x: Expr) -> tuple[Expr]:
        return (1 / (1 + x),)


class Expm1(Function):
    increasing = True
    numpy = staticmethod(np.expm1)

    def slopes(self, x: Expr) -> tuple[Expr]:
        return (exp(x),)


class Softplus(Function):
    """log(1 + exp(x))."""

    increasing = True
    numpy = staticmethod(lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))))

    def slopes(self, x: Expr) -> tuple[Expr]:
        return (Sigmoid(x),)


class Sigmoid(Function):
    """1 / (1 + exp(-x))."""

    increasing = True
    numpy = staticmethod(lambda x: np.exp(np.minimum(x, 0)) / (1 + np.exp(-np.abs(x))))

    def slopes(self, x: Expr) -> tuple[Expr]:
        return (Sigmoid(x) * Sigmoid(-x),)


class LogAddExp(Function):
    """log(exp(a) + exp(b))."""

    numpy = staticmethod(np.logaddexp)

    def slopes(self, a: Expr, b: Expr) -> tuple[Expr, ...]:
        return exp(a - self), exp(b - self)


class Log1mExp(Function):
    """log(1 - exp(x)), for x <= 0."""

    numpy = staticmethod(lambda x: np.where(x > -math.log(2), np.log(-np.expm1(x)), np.log1p(-np.exp(x))))

    def slopes(self, x: Expr) -> tuple[Expr]:
        return (-1 / Expm1(-x),)


def _log_gamma(x: Any) -> Any:
    x = np.asarray(x, dtype=float)
    if x.size > 20_000:  # below this, importing SciPy costs more than the loop
        return np.where(x > 0, scipy_special("gammaln")(x), np.where(x <= 0, np.inf, np.nan))
    return np.reshape([math.inf if v <= 0 or v > 1e305 else math.lgamma(v) for v in x.ravel().tolist()], x.shape)


class LogGamma(Function):
    """log(gamma(x)) for x > 0, and infinity for x <= 0."""

    numpy = staticmethod(_log_gamma)

    def slopes(self, x: Expr) -> tuple[Expr]:
        return (Digamma(x),)

    def _sympystr(self, printer: Any) -> str:
        return f"lgamma({printer.doprint(self.args[0])})"


class Digamma(Function):
    numpy = staticmethod(scipy_special("psi"))


class Psi(Function):
    """`Digamma` as users write it. It has a slope, which the algebra of `LogGamma` is spared."""

    numpy = staticmethod(scipy_special("psi"))

    def slopes(self, x: Expr) -> tuple[Expr]:
        return (polygamma(1, x),)


def polygamma(n: int, x: Expr) -> Expr:
    """For n >= 1 and x > 0: the first terms of the Hurwitz zeta function, and Euler and Maclaurin's sum of the rest."""
    terms = 10 + n  # far enough out that six corrections reach the last digit
    far, power = x + terms, n + 1
    zeta = sympy.Add(*((x + k) ** -power for k in range(terms))) + far**-n / n + far**-power / 2
    for k in range(2, 14, 2):
        zeta += sympy.bernoulli(k) / math.factorial(k) * sympy.rf(power, k - 1) * far ** (1 - power - k)
    zeta = Maximum(zeta, 0)  # which it is; to find the sign of the bare sum, sympy would solve for all of its roots
    return Where(Less(0, x), (-1) ** power * math.factorial(n) * zeta, S.NaN)


def _log_rising(a: Any, n: Any) -> Any:
    b = a + n
    if not np.any(a > 1e4):
        return _log_gamma(b) - _log_gamma(a)
    stirling = (a - 0.5) * np.log1p(n / a) + n * (np.log(b) - 1) - n / (12 * a * b)
    return np.where((a > 1e4) & (b > 1e4), stirling, _log_gamma(b) - _log_gamma(a))


class LogRising(Function):
    """lgamma(a + n) - lgamma(a), without the cancellation when `a` is large."""

    numpy = staticmethod(_log_rising)

    def slopes(self, a: Expr, n: Expr) -> tuple[Expr, ...]:
        return Digamma(a + n) - Digamma(a), Digamma(a + n)


class Ndtr(Function):
    """The standard normal CDF."""

    increasing = True
    numpy = staticmethod(scipy_special("ndtr"))

    def slopes(self, x: Expr) -> tuple[Expr]:
        return (exp(-(x**2) / 2 - LOG_2PI / 2),)


class LogNdtr(Function):
    increasing = True
    numpy = staticmethod(scipy_special("log_ndtr"))

    def slopes(self, x: Expr) -> tuple[Expr]:
        return (exp(-(x**2) / 2 - LOG_2PI / 2 - self),)


class Ndtri(Function):
    """The standard normal quantile."""

    increasing, domain = True, (0.0, 1.0)
    numpy = staticmethod(scipy_special("ndtri"))

    def slopes(self, p: Expr) -> tuple[Expr]:
        return (exp(self**2 / 2 + LOG_2PI / 2),)


class NdtriExp(Function):
    """The inverse of `LogNdtr`."""

    numpy = staticmethod(scipy_special("ndtri_exp"))


class GammaP(Function):
    """`GammaP(a, x)`, the regularised lower incomplete gamma function."""

    numpy = staticmethod(scipy_special("gammainc"))

    def slopes(self, a: Expr, x: Expr) -> tuple[Expr | None, ...]:
        return None, exp((a - 1) * log(x) - x - LogGamma(a))


class GammaQ(Function):
    """`GammaQ(a, x)`, the regularised upper incomplete gamma function."""

    numpy = staticmethod(scipy_special("gammaincc"))

    def slopes(self, a: Expr, x: Expr) -> tuple[Expr | None, ...]:
        return None, -exp((a - 1) * log(x) - x - LogGamma(a))


class GammaPInverse(Function):
    numpy = staticmethod(scipy_special("gammaincinv"))


class GammaQInverse(Function):
    numpy = staticmethod(scipy_special("gammainccinv"))


class BetaI(Function):
    """`BetaI(a, b, x)`, the regularised incomplete beta function."""

    numpy = staticmethod(scipy_special("betainc"))

    def slopes(self, a: Expr, b: Expr, x: Expr) -> tuple[Expr | None, ...]:
        return None, None, exp((a - 1) * log(x) + (b - 1) * Log1p(-x) - log_beta(a, b))


class BetaIInverse(Function):
    numpy = staticmethod(scipy_special("betaincinv"))


class BesselI0e(Function):
    """exp(-x) I0(x), for x >= 0."""

    numpy = staticmethod(scipy_special("i0e"))

    def slopes(self, x: Expr) -> tuple[Expr]:
        return (BesselI1e(x) - self,)


class BesselI1e(Function):
    numpy = staticmethod(scipy_special("i1e"))


class BesselI(Function):
    """`BesselI(order, x)`, the modified Bessel function of the first kind."""

    numpy = staticmethod(scipy_special("iv"))

    def slopes(self, order: Expr, x: Expr) -> tuple[Expr | None, ...]:
        return None, (BesselI(order - 1, x) + BesselI(order + 1, x)) / 2


class BesselK(Function):
    """`BesselK(order, x)`, the modified Bessel function of the second kind."""

    numpy = staticmethod(scipy_special("kv"))

    def slopes(self, order: Expr, x: Expr) -> tuple[Expr | None, ...]:
        return None, -(BesselK(order - 1, x) + BesselK(order + 1, x)) / 2


class Arctan2(Function):
    """`Arctan2(y, x)`, the angle of the point (x, y)."""

    numpy = staticmethod(np.arctan2)

    def slopes(self, y: Expr, x: Expr) -> tuple[Expr, ...]:
        return x / (x**2 + y**2), -y / (x**2 + y**2)


def _pick(row: np.ndarray, k: Any) -> np.ndarray:
    """One gather from the flat rows. An index out of range takes the nearest entry, and NaN the first."""
    width = row.shape[-1]
    starts = np.arange(0, row.size, width).reshape(row.shape[:-1])
    return np.asarray(row.take(starts + np.minimum(np.fmax(k, 0), width - 1).astype(np.intp)))


class Pick(Function):
    """`Pick(row, k)` is entry k of a slot that holds a row of candidates: an array under a random index."""

    numpy = staticmethod(_pick)

    def slopes(self, row: Expr, k: Expr) -> tuple[Expr, ...]:
        return S.One, S.Zero


class Callback(sympy.Atom, Expr):
    """A user's Python function of floats, as the first argument of `Opaque`."""

    is_commutative = True

    def __new__(cls, function: Callable[..., float], label: str) -> Callback:
        self = super().__new__(cls)
        self.function, self.label = function, label
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.function, self.label

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.label, id(self.function)

    def _sympystr(self, printer: Any) -> str:
        return "python"


class Opaque(Function):
    """`Opaque(callback, *args)`: a black box, called once for each row."""

    numpy = staticmethod(lambda function, *args: np.vectorize(function, otypes=[float])(*args))


def log_beta(a: Expr, b: Expr) -> Expr:
    return LogGamma(a) + LogGamma(b) - LogGamma(a + b)
