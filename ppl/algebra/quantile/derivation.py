"""Derive the quantile of a density as a formula, and trust it only once quadrature agrees."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, reduce
from itertools import accumulate, islice, product
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Add, Expr, S, Symbol, log

from ppl.algebra import functions as fn
from ppl.algebra.evaluation import evaluate
from ppl.algebra.intervals import REAL, Bounded, interval, settled
from ppl.algebra.quantile.basic_densities import Piece, V, exponentiated
from ppl.algebra.quantile.integrand import Integrand, elementary
from ppl.algebra.quantile.integrator import Integrator
from ppl.algebra.quantile.signs import Span, snapped
from ppl.algebra.quantile.spellings import accurate, readable, tidied
from ppl.errors import Declined
from ppl.numerics.budget import Budget
from ppl.numerics.line.change_of_variable import onto_interval
from ppl.numerics.line.integral import Integral

__all__ = ["Quantile", "U", "derive_quantile"]

U = Symbol("u")
MOST_PARTS = 300  # of a density; longer formulas are slow to rewrite, and seldom have an integral
MOST_PARTS_SEEN = 1000  # of all the integrands that one derivation looks at
OWN_SAMPLES, MOST_TRIES = 4, 500  # sets of parameters at which a formula is verified, and draws to find valid ones
FAR_LOCATION = 40.0  # a normal's tail probability underflows at this distance
# By the number of finite bounds, the unconstrained values that give a parameter no extreme shape: -3 to 3 on the line,
# 0.4 to 3.3 from a lower bound, and all but the outer tenths of an interval.
MODERATE = ((-3.0, 3.0), (-0.9, 1.2), (-2.2, 2.2))
Sample = tuple[tuple[Symbol, float], ...]
_TAIL = np.array([2.0**-53, 1e-12, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01])
_LEVELS = np.concatenate([_TAIL, np.linspace(0.02, 0.98, 49), 1 - _TAIL[::-1]])


class Quantile(NamedTuple):
    """The quantile at level `U`, as a `formula` to read and an `expr` to evaluate; and the log of the integral."""

    formula: Expr
    expr: Expr
    log_normaliser: Expr


class _Derived(NamedTuple):
    quantile: Quantile
    pieces: tuple[Piece, ...]


def derive_quantile(
    log_density: Expr, x: Bounded, lower: Expr, upper: Expr, samples: Sequence[Mapping[Symbol, float]] = ({},)
) -> Quantile:
    """The quantile of a density known up to a constant, or `Declined` with the reason that there is none.

    Other symbols are parameters. Every sign that the formula relies on is proved from their intervals, from the order
    of the bounds, or from a strict `Require`. It is then checked at `samples`, completed at random where need be.
    """
    log_density, lower, upper = (sympy.sympify(e, strict=True) for e in (log_density, lower, upper))
    if len(list(islice(sympy.preorder_traversal(log_density), MOST_PARTS + 1))) > MOST_PARTS:
        raise Declined("the density is too long a formula to integrate")
    derived = _derive(log_density, x, lower, upper)
    if isinstance(derived, str):
        raise Declined(derived)
    parameters = sorted(sympy.Tuple(log_density, lower, upper).free_symbols - {x}, key=str)
    facts = _facts(log_density, x, lower, upper)
    whole = [values for given in samples or ({},) for values in _completed(given, parameters, facts)]
    for values in whole:
        _verify(derived, log_density, x, lower, upper, tuple((p, float(values[p])) for p in parameters))
    if not (lower.is_infinite and upper.is_infinite):
        # A location can carry a bound far into a tail, where a formula that is right may still cancel to nothing.
        for location, far in product(
            (p for p in parameters if interval(p)[:2] == REAL[:2]), (-FAR_LOCATION, FAR_LOCATION)
        ):
            sample = tuple((p, far if p == location else float(whole[0][p])) for p in parameters)
            if all(evaluate(fact, dict(sample)) > 0 for fact in facts):
                _verify(derived, log_density, x, lower, upper, sample, extreme=True)
    return derived.quantile


def _facts(log_density: Expr, x: Expr, lower: Expr, upper: Expr) -> tuple[Expr, ...]:
    """Formulas of the parameters that are positive wherever there is a density at all."""
    facts = [] if lower.is_infinite or upper.is_infinite else [upper - lower]
    for term in Add.make_args(log_density):
        if isinstance(term, fn.Require):
            facts += [c.args[1] - c.args[0] for c in sympy.Mul.make_args(term.args[0]) if isinstance(c, fn.Less)]
        elif isinstance(logarithm := term.as_coeff_Mul()[1], log):
            facts.append(logarithm.args[0])
    return tuple(snapped(fact) for fact in facts if fact.free_symbols and not fact.has(x))


@lru_cache(maxsize=512)
def _derive(log_density: Expr, x: Expr, lower: Expr, upper: Expr) -> _Derived | str:
    """The unverified quantile, or the reason that there is none."""
    span = Span(snapped(lower), snapped(upper), _facts(log_density, x, lower, upper))
    if log_density.has(fn.Opaque):
        return "the density is a black box"
    if log_density.has(S.ImaginaryUnit, S.NaN):
        return "the density is not a real number"
    try:
        integrand = Integrand(S.Zero, {}, snapped(elementary(snapped(settled(log_density)), x)))
        pieces = Integrator(Budget(MOST_PARTS_SEEN, "no formula was found in {} steps")).pieces(integrand, span)
        log_mass, quantile = _joined(pieces)
        quantile = tidied(snapped(quantile))
        expr = accurate(quantile, U)
        # Rounding must not carry a draw across a bound.
        for bound, clip in ((lower, fn.Maximum), (upper, fn.Minimum)):
            expr = expr if bound.is_infinite else clip(expr, bound)
        return _Derived(Quantile(readable(quantile, U), expr, accurate(log_mass, U)), tuple(pieces))
    except Declined as refusal:
        return str(refusal)
    except (TypeError, ValueError, ArithmeticError):  # how sympy meets a complex or an infinite constant
        return "the integral is not a finite real number"


def _joined(pieces: list[Piece]) -> Piece:
    """One piece made of several, each serving its share of the levels."""
    if not pieces:
        raise Declined("the density is zero everywhere")
    if len(pieces) == 1:
        return pieces[0]
    first = pieces[0].log_mass
    if any(piece.log_mass.has(sympy.Abs) for piece in pieces):
        raise Declined("where the density is positive depends on the sign of a parameter")
    masses = [tidied(snapped(exponentiated(sympy.expand_mul(piece.log_mass - first)))) for piece in pieces]
    total = Add(*masses)
    shares = [mass / total if total.is_number else sympy.factor_terms(sympy.together(mass / total)) for mass in masses]
    edges = [S.Zero, *accumulate(shares)]
    last = pieces[-1].quantile.xreplace({V: 1 - (1 - V) / shares[-1]})  # measured from the top, to keep its digits

    def before(rest: Expr, k: int) -> Expr:
        return fn.Where(fn.Less(V, edges[k + 1]), pieces[k].quantile.xreplace({V: (V - edges[k]) / shares[k]}), rest)

    return Piece(first + log(total), reduce(before, reversed(range(len(pieces) - 1)), last))


def _completed(
    sample: Mapping[Symbol, float], parameters: list[Symbol], facts: tuple[Expr, ...]
) -> Iterator[Mapping[Symbol, float]]:
    """The sample if it is whole; else a few ways to fill it with moderate values that keep the facts true."""
    missing = [p for p in parameters if p not in sample]
    if not missing:
        yield sample
        return
    rng = random.Random(0)

    def draw(low: float, high: float) -> float:
        y = rng.uniform(*MODERATE[math.isfinite(low) + math.isfinite(high)])
        return float(onto_interval(y, low, high)[0])

    tries = ({**sample, **{p: draw(*interval(p)[:2]) for p in missing}} for _ in range(MOST_TRIES))
    valid = list(islice((values for values in tries if all(evaluate(f, values) > 0 for f in facts)), OWN_SAMPLES))
    if not valid:
        raise Declined("no valid parameters were found at which to verify the formula")
    yield from valid


class _Ndtri(fn.Function):
    """`Ndtri` for a few points, without the import of SciPy."""

    numpy = staticmethod(np.vectorize(lambda p: NormalDist().inv_cdf(p) if 0 < p < 1 else math.nan, otypes=[float]))


@lru_cache(maxsize=512)
def _verify(
    derived: _Derived, log_density: Expr, x: Expr, lower: Expr, upper: Expr, sample: Sample, extreme: bool = False
) -> None:
    """Compare with quadrature. At an `extreme` sample less is asked, and nothing if the quadrature itself fails."""
    values, (quantile, pieces) = dict(sample), derived
    points = np.broadcast_to(evaluate(quantile.expr.replace(fn.Ndtri, _Ndtri), values | {U: _LEVELS}), _LEVELS.shape)
    # The rules integrate magnitudes, and a stretch where the density is negative may hold too little mass to show.
    for piece in pieces if len(pieces) > 1 and not extreme else ():
        median = evaluate(piece.quantile.replace(fn.Ndtri, _Ndtri), values | {V: 0.5})
        if np.isnan(evaluate(log_density, values | {x: median})):
            raise Declined(f"the density is negative or undefined at {median:g}")
    try:
        integral = Integral(
            lambda at: np.broadcast_to(evaluate(log_density, values | {x: at}), at.shape),
            float(evaluate(lower, values)),
            float(evaluate(upper, values)),
            points[9:-9:5],
        )
    except Declined:
        if extreme:
            return
        raise
    if not np.isfinite(points).all():
        raise Declined("the formula for the quantile overflows in a tail")
    allowed, slack = (1e-8 if extreme else 1e-10) + 4 * integral.error, 8 * np.spacing(np.abs(points))
    miss = np.maximum(integral.cdf(points - slack) - _LEVELS, _LEVELS - integral.cdf(points + slack)).max()
    gap = abs(evaluate(quantile.log_normaliser, values) - integral.log_mass)
    if not (miss <= allowed and gap <= 10 * allowed + 1e-14 * abs(integral.log_mass)):
        raise Declined("the formula for the quantile disagrees with quadrature")
    if not values:  # the formula on show must be right too, to the digits that `subs` keeps
        shown = complex(quantile.formula.subs(U, 0.3))
        if not (shown.imag == 0 and abs(integral.cdf(shown.real) - 0.3) < 1e-6 + 4 * integral.grain):
            raise Declined("the formula for the quantile loses its digits to rounding")
