"""Formulas over rows before sympy sees them: light trees that are cheap to build, compare and merge."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from ppl.algebra.functions import Pick, number, with_numbers
from ppl.algebra.intervals import interval, may_be_undefined
from ppl.algebra.logarithms import EXTREME, is_split_exponential
from ppl.ir.nodes import Column, Node, Plate, Read, Scope, Source, compact
from ppl.language.tensor import ADD, DIVIDE, EXP, MULTIPLY, NEGATE, POWER, SQRT, SUBTRACT, VERBATIM, WHERE, Template
from ppl.lazy import cached_property

PICK = Template.of(Pick, 2)
CANCELLING = {SQRT, POWER, EXP}  # roots, which a later square would undo, and what undoes a logarithm
STEEP = 16  # up to this power, floats hold that of any number within 19 powers of ten of 1


@dataclass(eq=False)
class Call:
    template: Template
    args: tuple[Term, ...]

    def take(self, rows: Any) -> Call:
        return Call(self.template, tuple(arg.take(rows) for arg in self.args))

    @cached_property
    def signature(self) -> Hashable:
        return self.template.expr, *map(signature, self.args)


Term = Call | Column | Read
Product = tuple[tuple[Any, ...], np.ndarray, Read | None]


def literal(value: float) -> Column:
    return Column(np.array([float(value)]), literal=True)


@lru_cache(maxsize=256)
def _sum_of(n: int) -> Template:
    return Template.of(sympy.Add, n)


def total(terms: Sequence[Term]) -> Term:
    return literal(0) if not terms else terms[0] if len(terms) == 1 else Call(_sum_of(len(terms)), tuple(terms))


def signature(term: Term) -> Hashable:
    """Equal for terms that differ only in their data and indices."""
    if isinstance(term, Read):
        return term.source, term.index.shape[1], term.weight is None, term.pick
    return term.signature if isinstance(term, Call) else None


def sources_of(term: Term) -> set[Source]:
    if isinstance(term, Call):
        return set().union(*map(sources_of, term.args))
    return {term.source} if isinstance(term, Read) else set()


def joined(terms: Sequence[Term], counts: Sequence[int]) -> Term:
    """Terms of one signature, each with so many rows, end to end."""

    def together(arrays: list[Any]) -> Any:
        if arrays[0] is None:
            return None
        return compact(np.concatenate([a if len(a) == n else np.repeat(a, n, axis=0) for a, n in zip(arrays, counts)]))

    first, rest = terms[0], list[Any](terms)
    if len(terms) == 1:
        return first
    if isinstance(first, Call):
        return Call(first.template, tuple(joined(args, counts) for args in zip(*(term.args for term in rest))))
    if isinstance(first, Read):
        return Read(first.source, together([t.index for t in rest]), together([t.weight for t in rest]), first.pick)
    label = first.label if all(term.label == first.label for term in rest) else None
    return Column(together([term.values for term in rest]), label, all(term.literal for term in rest))


def alike(terms: Sequence[Term]) -> list[list[int]]:
    """The places of the terms, grouped by signature."""
    groups: dict[Hashable, list[int]] = {}
    for k, term in enumerate(terms):
        groups.setdefault(signature(term), []).append(k)
    return list(groups.values())


def plate_of(term: Term, rows: int) -> Plate:
    """Constants are written into the formula, unless sympy would make of them a number that floats cannot hold.

    It turns exp(x - 2000.5) into exp(-2000.5) * exp(x), which is zero times infinity; and so may be x**120 / b**120,
    which it makes of (x / b)**120.
    """
    scope = Scope(rows)
    formula = _formula(term, scope, lambda constant: True)
    if any(map(_is_split_power, formula.atoms(sympy.Mul))):
        scope = Scope(rows)
        formula = _formula(term, scope, lambda constant: not constant.is_Float and abs(constant) <= STEEP)
    elif any(map(is_split_exponential, formula.atoms(sympy.Mul))):
        scope = Scope(rows)
        formula = _formula(term, scope, lambda constant: not constant.is_Float)
    return scope.plate(formula).tidied()


def _is_split_power(product: Expr) -> bool:
    coefficient = product.as_coeff_Mul()[0]
    steep = [factor for factor in product.args if factor.is_Pow and factor.exp.is_Number and abs(factor.exp) > STEEP]
    return len(steep) > 1 or (bool(steep) and not 1 / EXTREME < abs(coefficient) < EXTREME)


def _formula(term: Term, scope: Scope, is_written: Callable[[Expr], bool]) -> Expr:
    known: dict[int, Expr] = {}

    def expr(term: Term, literals: bool = True) -> Expr:
        is_literal = isinstance(term, Column) and term.literal and literals and len(term.values) == 1
        if is_literal and is_written(constant := number(term.columns[0][0])):  # type: ignore[union-attr]
            return constant
        if not isinstance(term, Call):
            return scope.bind(term)
        if id(term) not in known:
            used = [(s, arg) for s, arg in zip(term.template.symbols, term.args) if s in _free(term.template.expr)]
            result = _filled(term.template.expr, tuple((s, expr(arg)) for s, arg in used))
            if result is None:  # sympy met log(0) or the like, which only floating point handles as we need
                result = term.template.expr.xreplace({s: expr(arg, literals=False) for s, arg in used})
            elif term.template in CANCELLING:
                operands = [expr(arg) for arg in term.args]
                if _may_hide_nan(term.template, result, operands):
                    result = VERBATIM[term.template].expr.func(*operands)
            known[id(term)] = result
        return known[id(term)]

    return expr(term)


def _may_hide_nan(template: Template, result: Expr, operands: list[Expr]) -> bool:
    """sympy makes `a` of `sqrt(a)**2` and of `exp(log(a))`, though `a` may be negative."""
    first, last = operands[0], operands[-1]
    if template == EXP:
        return first.has(sympy.log) and may_be_undefined(first) and not may_be_undefined(result)
    is_root = template == SQRT or (last.is_Number and not float(last).is_integer())
    return is_root and interval(first).low < 0


@lru_cache(maxsize=4096)
def _free(expr: Expr) -> set[Expr]:
    return expr.free_symbols


@lru_cache(maxsize=4096)
def _filled(template: Expr, args: tuple[tuple[Expr, Expr], ...]) -> Expr | None:
    result = S(with_numbers(template, dict(args)))
    return (
        None
        if result.has(S.ComplexInfinity, S.ImaginaryUnit) or (result.has(S.NaN) and not template.has(S.NaN))
        else result
    )


def summed_along(term: Term, rows: int, k: int) -> Term | None:
    """The sum of each run of k rows as wide reads, if the term is linear in whatever varies along a run."""
    with np.errstate(all="ignore"):
        products = _linear(term, rows, k)
    if products is None or any(read and not np.isfinite(weight).all() for _, weight, read in products):
        return None
    summands: list[Term] = []
    for scales, weight, read in products:
        weight = np.broadcast_to(weight, (len(weight), k))
        summand: Term = Column(compact(weight.sum(axis=1))) if read is None else weighted_read(read, weight, k)
        for template, scale in scales:
            summand = Call(template, (summand, scale))
        summands.append(summand)
    return total(summands)


def _runs(array: np.ndarray, k: int) -> np.ndarray:
    return array.reshape(1, 1, *array.shape[1:]) if len(array) == 1 else array.reshape(-1, k, *array.shape[1:])


def steady(term: Term, k: int) -> bool:
    """Whether the term is the same along each run of k rows."""
    if isinstance(term, Call):
        return all(steady(arg, k) for arg in term.args)
    runs = [_runs(column, k) for column in term.columns]
    return all((run[0] == run[0, 0]).all() and (run == run[:, :1]).all() for run in runs)


def _linear(term: Term, rows: int, k: int) -> list[Product] | None:
    """The term as a sum of: factors steady along a run, times weights, times a read or 1."""
    if isinstance(term, Column):
        return [((), _runs(term.values, k), None)]
    if steady(term, k):
        return [(((MULTIPLY, term.take(np.arange(rows) * k)),), np.ones((1, 1)), None)]
    if isinstance(term, Read):
        return None if term.pick else [((), np.ones((1, 1)), term)]
    template = term.template
    if template == WHERE and isinstance(mask := term.args[0], Column):  # pieces that were stacked
        chosen = _runs(mask.values != 0, k)
        first, second = _only_at(chosen, term.args[1], rows, k), _only_at(~chosen, term.args[2], rows, k)
        return None if first is None or second is None else first + second
    if template not in (ADD, SUBTRACT, NEGATE, MULTIPLY, DIVIDE) and not template.expr == sympy.Add(*template.symbols):  # noqa: SIM201
        return None
    sides: list[Any] = [_linear(arg, rows, k) for arg in term.args]
    if None in sides:
        return None
    if template == DIVIDE:
        if isinstance(term.args[1], Column):
            return [(scales, weight / sides[1][0][1], read) for scales, weight, read in sides[0]]
        divisor = (DIVIDE, term.args[1].take(np.arange(rows) * k))
        return [((*scales, divisor), w, read) for scales, w, read in sides[0]] if steady(term.args[1], k) else None
    if template == MULTIPLY:
        pairs = [(a, b) for a in sides[0] for b in sides[1]]
        if len(pairs) > 32 or any(a[2] and b[2] for a, b in pairs):
            return None
        return [
            (a[0] + b[0], a[1] if b[2] and b[1].size == 1 and b[1].item() == 1 else a[1] * b[1], a[2] or b[2])
            for a, b in pairs
        ]
    if template in (SUBTRACT, NEGATE):
        sides[-1] = [(scales, -weight, read) for scales, weight, read in sides[-1]]
    return [product for side in sides for product in side]


def _only_at(here: np.ndarray, term: Term, rows: int, k: int) -> list[Product] | None:
    """As `_linear`, with weights of zero elsewhere. Those leave out only what cannot be NaN or infinite."""
    if isinstance(term, Column) and not term.values.any():
        return []
    if (products := _linear(term, rows, k)) is None:
        return None
    for scales, _, read in products:
        if read and not _is_finite(read):
            return None
        if not here.any(axis=1).all() and not all(use is MULTIPLY and _is_finite(scale) for use, scale in scales):
            return None
    return [(scales, np.where(here, weight, 0), read) for scales, weight, read in products]


def _is_finite(term: Term) -> bool:
    """Whether it is sure to be: a polynomial in variables and data."""
    if isinstance(term, Call):
        return bool(term.template.expr.is_polynomial()) and all(map(_is_finite, term.args))
    if isinstance(term, Read):
        source = term.source  # a bare one stands for something computed, such as a row in the step of a scan
        return not (isinstance(source, Node) or type(source) is Source or source.is_logarithm)
    return bool(np.isfinite(term.values).all())


def weighted_read(read: Read, weight: np.ndarray, k: int) -> Read:
    """Each run of k rows of a read, summed with a row of weights."""
    index = _runs(read.index, k)
    index = compact(np.broadcast_to(index, (len(index), k, index.shape[2])).reshape(len(index), -1))
    weight = weight[..., None] if read.weight is None else weight[..., None] * _runs(read.weight, k)
    weight = compact(weight.reshape(len(weight), -1))
    most = max(int(np.count_nonzero(weight, axis=1).max()), 1)
    if 2 * most <= weight.shape[1]:  # mostly zeros, as in a matrix of dummies: keep the rest
        kept = np.argsort(weight == 0, axis=1, kind="stable")[:, :most]
        index, weight = np.take_along_axis(index, kept, axis=1), np.take_along_axis(weight, kept, axis=1)
    return Read(read.source, index, weight)
