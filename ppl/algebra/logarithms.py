"""Rewrite logarithms of products and exponentials into forms that neither overflow nor hide structure."""

from __future__ import annotations

from functools import lru_cache, reduce

from sympy import Add, Expr, Mul, S, exp, log, sign

from ppl.algebra import verbatim
from ppl.algebra.evaluation import evaluate
from ppl.algebra.functions import Log1p, LogAddExp, LogNdtr, Ndtr, Require, Sigmoid, Softplus, Where, number, with_args
from ppl.algebra.intervals import INF, interval, settled

EXTREME = 1e40  # the algebra may multiply a few numbers this far from 1 and stay within the range of a float


def log_of(e: Expr) -> Expr:
    """log(e), taken apart wherever the ranges prove that safe."""
    if e.is_Number:
        return number(evaluate(log(e, evaluate=False), {}))
    if isinstance(e, exp):
        return e.args[0]
    if isinstance(e, Sigmoid):
        return -Softplus(-e.args[0])
    if isinstance(e, Ndtr):
        return LogNdtr(e.args[0])
    if isinstance(e, Where):
        return Where(e.args[0], log_of(e.args[1]), log_of(e.args[2]))
    if getattr(e, "sign", None):
        return Require(e)
    if e.is_Pow and interval(e.base).low >= 0:
        return e.exp * log_of(e.base)
    if e.is_Mul:
        apart = [f for f in e.args if interval(f).low >= 0]
        signed = Mul(*[f for f in e.args if f not in apart])
        # A factor that may be zero must not part from one that may be negative: 0 * -1 has a logarithm.
        if apart and (signed is S.One or all(interval(f).positive for f in apart)):
            return Add(*map(log_of, apart), log_of(signed))
    if e.is_Add:
        one, rest = e.as_coeff_Add()
        if one == 1 and isinstance(-rest, Sigmoid | Ndtr):
            return log_of((-rest).func(-(-rest).args[0]))
        if (of_gap := _log_of_gap(e)) is not None:
            return of_gap
        if e.has(exp) and all(interval(t).positive for t in e.args):
            return Softplus(log_of(rest)) if one == 1 else reduce(LogAddExp, map(log_of, e.args))
        if one == 1:
            return Log1p(rest)
    return log(e)


def _log_of_gap(e: Expr) -> Expr | None:
    """`width - width * sigmoid(u)` is `width * sigmoid(-u)`, which keeps its digits however small it is."""
    for sigmoid in sorted(e.atoms(Sigmoid), key=str):
        is_linear = all(f == sigmoid or not f.has(sigmoid) for term in e.args for f in Mul.make_args(term))
        if is_linear and e.xreplace({sigmoid: S.One}).is_zero:
            return log_of(e.xreplace({sigmoid: S.Zero})) - Softplus(sigmoid.args[0])
    return None


@lru_cache(maxsize=4096)
def _opened(e: Expr) -> Expr:
    if not e.args:
        return e
    args = [_opened(arg) for arg in e.args]
    if isinstance(e, log):
        return log_of(args[0])
    if isinstance(e, Log1p):
        return log_of(1 + args[0]) if args[0].has(exp, Sigmoid, Ndtr, Where) else Log1p(args[0])
    return _rejoined(with_args(e, args))


def is_split_exponential(e: Expr) -> bool:
    """sympy makes exp(-2000.5) * exp(x) of exp(x - 2000.5), which in floats is zero times infinity."""
    coefficient = e.args[0] if e.is_Mul else S.One
    return coefficient.is_Float and not 1 / EXTREME < abs(coefficient) < EXTREME and e.has(exp)


def _rejoined(e: Expr) -> Expr:
    """With such a coefficient put back, in an exponential that sympy leaves whole."""
    powers = [factor for factor in e.args if isinstance(factor, exp)] if is_split_exponential(e) else []
    if not powers:
        return e
    coefficient, *factors = e.args
    exponent = Add(log(abs(coefficient)), *(power.args[0] for power in powers))
    return Mul(sign(coefficient), verbatim.Exp(exponent), *(factor for factor in factors if factor not in powers))


@lru_cache(maxsize=4096)
def tidy(e: Expr, random: frozenset[Expr] = frozenset()) -> Expr:
    """The formula with its logarithms opened and its decided conditions gone. `random` symbols may grow vast."""
    e = _opened(settled(e))
    both = e.atoms(Softplus)  # softplus(-x) = softplus(x) - x spares one of a pair
    pairs = [s for s in both if s.args[0].could_extract_minus_sign() and Softplus(-s.args[0]) in both]
    return e.xreplace({s: Softplus(-s.args[0]) + s.args[0] for s in pairs if not _is_magnified(s, e, random)})


def _is_magnified(part: Expr, e: Expr, random: frozenset[Expr]) -> bool:
    """Whether something with no bound multiplies it. A small softplus written as a difference would then be noise."""
    factors = (f for product in e.atoms(Mul) if product.has(part) for f in product.args if not f.has(part))
    return any(f.free_symbols & random and max(map(abs, interval(f)[:2])) == INF for f in factors)
