"""Derive a full conditional: expand the blanket's log density in the variable, and recognise the family."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np
from sympy import Add, Expr, Function, S, Symbol, exp, log

from ppl.algebra import noise
from ppl.algebra.expansion import Misfit, as_bound, expand
from ppl.algebra.families import SMALLEST, Family, recognise
from ppl.algebra.functions import Less, Log1p, LogGamma, Maximum, Minimum, Require
from ppl.algebra.intervals import Interval, interval, symbol
from ppl.errors import Declined, NoClosedForm
from ppl.graph.joint import Factor, Unknown
from ppl.ir import display
from ppl.ir.nodes import Part, Plate, Scope, Source, Stage
from ppl.ir.reference import Point
from ppl.rewrites.block import (
    DOUBTFUL_LOSS,
    LOSS_AT_CUT,
    NEAR_THE_CUT,
    Block,
    Draw,
    ErrorCheck,
    marginal_factors,
    require_direct,
    split_terms,
    unpicked,
    verify,
)


class Coupled(Declined):
    """The elements of a variable meet in one term, so they have no conditional one by one."""


class Conditional:
    """The log density of an unknown's elements as the sum of `coefficients[T] * T(x)`, within bounds."""

    def __init__(self, block: Block) -> None:
        self.unknown = unknown = block.only
        if unknown.discrete or not (unknown.ranges_freely or unknown.is_simplex):
            raise Declined(f"{unknown} is {'discrete' if unknown.discrete else 'confined to a set that no family has'}")
        self.x = symbol("x", unknown.interval)
        self.ends: tuple[list[Source], list[Source]] = [], []
        self.bound, self.free = split_terms(block.within_support().factors, [unknown])
        self.parts: dict[Expr, list[Part]] = {}
        self.remainder: list[Plate] = []
        for factor in self.bound:
            require_direct(factor, [unknown])
            self._expand(factor)
        # A family's parameter is one more than these coefficients, and adding it here spares a cancellation.
        self.shifted = [t for t in (log(self.x), Log1p(-self.x)) if t in self.parts]
        if self.x**2 in self.parts:  # and this one is kept as a precision, which is how a plan should show it
            self.parts[self.x**2] = [Part(p.having(-2 * p.expr), cells) for p, cells in self.parts[self.x**2]]
        self.coefficients = {
            t: Stage.summing(unknown.size, self._plus_one(p) if t in self.shifted else p) for t, p in self.parts.items()
        }

    def _expand(self, factor: Factor) -> None:
        plate = unpicked(factor.plate, [self.unknown])
        xs = plate.symbols_of([self.unknown])
        try:
            for statistic, coefficient in expand(plate.expr, xs).items():
                if statistic == 1:
                    self.remainder.append(plate.having(coefficient))
                    continue
                s, *more = statistic.free_symbols & xs
                if more or not plate.reads[s].plain:
                    raise Coupled(f"its elements are coupled in {factor.names[0]}")
                if coefficient == 1 and (end := as_bound(statistic, s)):
                    part = Part.of(plate.having(-end[1] if end[0] else end[1]), plate.index(s))
                    self.ends[end[0]].append(Stage("a bound", self.unknown.size, parts=(part,), reduce="max"))
                elif statistic.free_symbols != {s} or statistic.has(Require):
                    raise Misfit(statistic)
                else:
                    self.parts.setdefault(statistic.xreplace({s: self.x}), []).append(
                        Part.of(plate.having(coefficient), plate.index(s))
                    )
        except Misfit as misfit:
            raise NoClosedForm(f"no closed form ({display.text(display.named(plate, misfit.term), 70)})") from None

    def _plus_one(self, parts: list[Part]) -> list[Part]:
        size = self.unknown.size
        k = next((k for k, part in enumerate(parts) if part.width(size) == 1), None)
        if k is None:
            return [*parts, Part(Scope(size).plate(1), np.arange(size))]
        return [*parts[:k], Part(parts[k].plate.having(parts[k].plate.expr + 1), parts[k].cells), *parts[k + 1 :]]

    def terms(self, scope: Scope) -> dict[Expr, Expr]:
        terms = {t: scope.read(stage) - int(t in self.shifted) for t, stage in self.coefficients.items()}
        return {t: -c / 2 if t == self.x**2 else c for t, c in terms.items()}

    def check(self, block: Block) -> None:
        scope = Scope(self.unknown.size)
        products = [c * t.xreplace({self.x: scope.read(self.unknown)}) for t, c in self.terms(scope).items()]
        plates = [*map(scope.plate, products), *self.remainder]

        def claimed(point: Point) -> tuple[np.ndarray, np.ndarray]:
            rows = [point.rows(plate) for plate in plates]
            return sum(r.sum(axis=-1) for r in rows), sum(np.abs(r).sum(axis=-1) for r in rows)  # type: ignore[return-value]

        verify(block, [factor.plate for factor in self.bound], claimed)


class Recognised(NamedTuple):
    """The conditional of each element as a known family."""

    formula: Expr
    drawn: Source
    log_normalisers: list[Plate]
    is_normal: bool = False


class Conjugacy(NamedTuple):
    draw: Draw
    is_normal: bool


def conjugate(block: Block) -> Conjugacy:
    """The exact conditional of one unknown whose elements are independent given the rest, or `Declined`."""
    conditional = Conditional(block)
    unknown, scope = conditional.unknown, Scope(conditional.unknown.size)
    try:
        found = _recognised(conditional, scope)
    except Misfit as misfit:
        if misfit.term == 1:
            raise Declined("its density does not decay") from None
        term = misfit.term.xreplace({conditional.x: Symbol(unknown.name)})
        raise NoClosedForm(f"no closed form ({display.text(term, 70)})") from None
    conditional.check(block)
    arguments = scope.plate(Add(*found.formula.args, evaluate=False) if found.formula.args else 0)
    formula = display.named(arguments, found.formula)
    marginal, doubts = _marginal(block, conditional, found.log_normalisers)
    draw = Draw({unknown: found.drawn}, f"{unknown} | rest ~ {display.text(formula)}", formula, marginal, doubts)
    return Conjugacy(draw, found.is_normal)


def _recognised(conditional: Conditional, scope: Scope) -> Recognised:
    unknown, terms = conditional.unknown, conditional.terms(scope)
    is_constrained = any(conditional.ends)
    if unknown.is_simplex:
        if is_constrained:
            raise Declined("a constraint bounds its shares, so it is not a Dirichlet")
        return Recognised(*_dirichlet(unknown, conditional.x, terms, scope))
    lower = _tightest(Maximum, scope.read(unknown.lower), [scope.read(end) for end in conditional.ends[0]])
    upper = _tightest(Minimum, scope.read(unknown.upper), [-scope.read(end) for end in conditional.ends[1]])
    family = recognise(conditional.x, terms, lower, upper)
    _require_positive(family, scope, conditional)
    drawn = Stage.of(scope.plate(family.variate), unknown.name)
    has_room = Require(Less(lower, upper)) if is_constrained else 0
    return Recognised(family.formula, drawn, [scope.plate(family.log_normaliser + has_room)], family.is_normal)


def _marginal(
    block: Block, conditional: Conditional, log_normalisers: list[Plate]
) -> tuple[list[Factor] | None, list[ErrorCheck]]:
    """What is left if the unknown is integrated out, or None if its terms are so large that rounding spoils it."""
    extents = {plate: _extent(plate) for plate in log_normalisers}
    sizes = np.max([block.trial.rows(extent).max(axis=-1) for extent in extents.values()], axis=0)
    roots = [root for plate in log_normalisers for root in plate.roots]
    # Moving bounds, or counts below their data, can make every trial point an impossible one.
    excused = (roots and any(conditional.ends)) or any(isinstance(root, Unknown) and root.discrete for root in roots)
    if not np.isfinite(sizes).any() and not excused:
        raise Declined("the conditional has no finite integral")
    if (sizes > DOUBTFUL_LOSS).all():
        return None, []
    plates, doubts = list(conditional.remainder), []
    complaint = f"the integral over {conditional.unknown} is so large that rounding spoils it"
    for plate, extent in extents.items():
        if any(isinstance(root, Unknown) for root in plate.roots):
            doubts.append(ErrorCheck(Stage.of(plate.having(Less(extent.expr, DOUBTFUL_LOSS))), complaint, NEAR_THE_CUT))
            plate = plate.having(plate.expr + Require(Less(extent.expr, LOSS_AT_CUT)))
        plates.append(plate)
    return [*conditional.free, *marginal_factors(plates, block.factors)], doubts


def _tightest(choose: type, own: Expr, others: list[Expr]) -> Expr:
    return reduce(choose, others if others and own.is_infinite else [own, *others])


def _extent(plate: Plate) -> Plate:
    """The size of a formula's terms, which sets its rounding error however small their sum is."""
    return plate.having(Add(*map(abs, Add.make_args(plate.expr))))


def _require_positive(family: Family, scope: Scope, conditional: Conditional) -> None:
    if not family.positive:
        return
    stages = conditional.coefficients.values()
    tight = {scope.read(stage): symbol(f"c{k}", _range(stage)) for k, stage in enumerate(stages)}
    if not all(interval(S(parameter).xreplace(tight)).positive for parameter in family.positive):
        raise Declined(f"it has the form of a {family.name}, but with a parameter that may not be positive")


def _range(stage: Stage) -> Interval:
    """Bounds on the cells of a sum, with its data taken at their values."""
    ends = np.zeros((stage.size, 2))
    for plate, cells in stage.parts:
        within = interval(plate.expr)
        inward = np.array([1e-300, -1e-300]) * within.open
        rows = within[:2] + inward if plate.roots else Point().rows(plate)[:, None]
        np.add.at(ends, cells, rows)
    return Interval(float(ends[:, 0].min()), float(ends[:, 1].max()))


def _dirichlet(unknown: Unknown, x: Expr, terms: dict[Expr, Expr], scope: Scope) -> tuple[Expr, Stage, list[Plate]]:
    if strays := [t for t in terms if t != log(x)]:
        raise Misfit(strays[0])
    alpha, k = terms.get(log(x), S.Zero) + 1, unknown.shape[-1]
    rows, row = unknown.size // k, np.arange(unknown.size) // k
    logs, each, sums = Stage.of(scope.plate(noise.LogStandardGamma(0, alpha))), Scope(unknown.size), Scope(rows)
    scale = Stage("scale", rows, parts=(Part(each.plate(each.read(logs)), row),), reduce="logsumexp")
    drawn = Stage.of(each.plate(Maximum(exp(each.read(logs) - each.read(scale, row)), SMALLEST)), unknown.name)
    total = sums.read(Stage.summing(rows, [Part(scope.plate(alpha), row)]))
    return Function("Dirichlet")(alpha), drawn, [scope.plate(LogGamma(alpha)), sums.plate(-LogGamma(total))]
