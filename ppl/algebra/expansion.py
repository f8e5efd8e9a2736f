"""Expand a log density in x to a sum of `coefficient(rest) * T(x)`, the form that shows its family."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache, reduce

from sympy import Add, Expr, Mul, S, exp, log, preorder_traversal

from ppl.algebra.functions import Less, LessEqual, Log1p, Require, Where
from ppl.algebra.intervals import interval
from ppl.algebra.logarithms import log_of
from ppl.errors import Declined

MOST_TERMS = 400
Expansion = dict[Expr, Expr]  # T(x) -> coefficient; the key 1 holds what is free of x


class Misfit(Declined):
    """A term that keeps a density out of every family."""

    def __init__(self, term: Expr) -> None:
        super().__init__(term)
        self.term = term


def gathered(pairs: Iterable[tuple[Expr, Expr]]) -> Expansion:
    grouped: dict[Expr, list[Expr]] = {}
    for statistic, coefficient in pairs:
        grouped.setdefault(statistic, []).append(coefficient)
    sums = {statistic: Add(*parts) for statistic, parts in grouped.items()}
    return {statistic: total for statistic, total in sums.items() if total != 0}


def _product(a: Expansion, b: Expansion) -> Expansion:
    if len(a) * len(b) > MOST_TERMS:
        raise Misfit(next(t for t in a if t != 1) * next(t for t in b if t != 1))
    return gathered((s * t, c * d) for s, c in a.items() for t, d in b.items())


def switch_in(e: Expr, xs: frozenset[Expr]) -> Expr | None:
    """A condition, free of x, by which the formula chooses between formulas of x."""
    for node in preorder_traversal(e):
        if isinstance(node, Where) and not node.args[0].free_symbols & xs and node.free_symbols & xs:
            return node.args[0]
    return None


def assuming(e: Expr, condition: Expr, holds: bool) -> Expr:
    """The formula with every choice by this condition made."""
    return e.replace(lambda n: isinstance(n, Where) and n.args[0] == condition, lambda n: n.args[1 if holds else 2])


@lru_cache(maxsize=4096)
def expand(e: Expr, xs: frozenset[Expr]) -> Expansion:
    """The statistics of the symbols `xs` in the formula, each with its coefficient. Do not change the result."""
    if not e.free_symbols & xs:
        return {S.One: e}
    if e.is_Add:
        return gathered(pair for term in e.args for pair in expand(term, xs).items())
    if e.is_Mul:
        return reduce(_product, (expand(factor, xs) for factor in e.args))
    if e.is_Pow and e.base.is_Add and e.exp == 2:
        return _product(expand(e.base, xs), expand(e.base, xs))
    if (condition := switch_in(e, xs)) is not None:
        if len(e.atoms(Where)) > 32:
            raise Misfit(e)
        a, b = (expand(assuming(e, condition, holds), xs) for holds in (True, False))
        return {t: Where(condition, a.get(t, 0), b.get(t, 0)) for t in a | b}
    if e.is_Pow and not e.exp.free_symbols & xs:
        free, bound = e.base.as_independent(*xs, as_Add=False)
        if free != 1 and interval(bound).low >= 0:
            return _product({S.One: free**e.exp}, expand(bound**e.exp, xs))
    if isinstance(e, log):
        free, bound = e.args[0].as_independent(*xs, as_Add=False)
        opened = log(free) + log_of(bound) if free != 1 and interval(bound).positive else log_of(e.args[0])
        if opened != e:
            return expand(opened, xs)
    if isinstance(e, Log1p) and (1 + e.args[0]).is_Symbol:
        return {log(1 + e.args[0]): S.One}
    if isinstance(e, exp):
        free, bound = e.args[0].as_independent(*xs, as_Add=True)
        return {exp(bound): exp(free)}
    return {e: S.One}


def would_cancel(e: Expr, xs: frozenset[Expr]) -> bool:
    """Whether expanding it multiplies out differences, as of x and a mean, which lose their digits far from zero."""
    if not e.free_symbols & xs:
        return False
    differences = [f for f in _factors(e) if f.is_Add and f.free_symbols & xs and not f.free_symbols <= xs]
    is_opened = e.is_Add or e.is_Mul or _is_square(e) or isinstance(e, Where)
    return len(differences) > 1 or (is_opened and any(would_cancel(arg, xs) for arg in e.args))


def _factors(e: Expr) -> list[Expr]:
    """With a square as its base twice."""
    return [base for f in Mul.make_args(e) for base in ([f.base] * 2 if _is_square(f) else [f])]


def _is_square(e: Expr) -> bool:
    return bool(e.is_Pow and e.exp == 2)


def as_bound(statistic: Expr, x: Expr) -> tuple[bool, Expr] | None:
    """For a requirement that bounds x on one side: whether it is the upper side, and the bound."""
    if not (isinstance(statistic, Require) and isinstance(statistic.args[0], Less | LessEqual)):
        return None
    small, large = statistic.args[0].args
    gap = expand(large - small, frozenset([x]))
    if gap.keys() - {1} != {x} or not interval(gap[x]).nonzero:
        return None
    return not interval(gap[x]).positive, -gap.get(S.One, S.Zero) / gap[x]


@lru_cache(maxsize=1024)
def affine(e: Expr, xs: frozenset[Expr]) -> Expansion:
    """The formula as a constant plus multiples of the symbols `xs`."""
    expansion = expand(e, xs)
    for statistic in expansion:
        if statistic != 1 and statistic not in xs:
            raise Misfit(statistic)
    return expansion


@lru_cache(maxsize=1024)
def quadratic(e: Expr, xs: frozenset[Expr]) -> tuple[tuple[Expr, ...], ...]:
    """The formula as a sum of products `(weight,)`, `(weight, a)` or `(weight, a, b)`, with a and b affine in `xs`.

    Squares stay whole, so the work is linear in their length and they can be centred before they are taken.
    """
    if not e.free_symbols & xs:
        return ((e,),)
    if e.is_Add:
        return tuple(product for term in e.args for product in quadratic(term, xs))
    weight, bound = e.as_independent(*xs, as_Add=False)
    if weight != 1:
        return tuple((weight * w, *forms) for w, *forms in quadratic(bound, xs))
    if isinstance(e, Where) and not e.args[0].free_symbols & xs:
        condition, a, b = e.args
        return (
            *((Where(condition, w, 0), *forms) for w, *forms in quadratic(a, xs)),
            *((Where(condition, 0, w), *forms) for w, *forms in quadratic(b, xs)),
        )
    forms = _factors(e)
    if len(forms) > 2:
        raise Misfit(e)
    for form in forms:
        affine(form, xs)
    return ((S.One, *forms),)
