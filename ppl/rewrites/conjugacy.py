"""Derive a full conditional: expand the blanket's log density in the variable, and recognise the family."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from sympy import Add, Expr, Function, S, Symbol, exp, log, oo

from ppl.algebra import noise
from ppl.algebra.expansion import Misfit, as_bound, expand
from ppl.algebra.families import SMALLEST, Family, log_gain, recognise, with_straight_limit
from ppl.algebra.functions import Less, Log1p, LogGamma, LogRising, Maximum, Minimum, Require, Where, is_finite
from ppl.algebra.intervals import Interval, interval, symbol
from ppl.errors import Declined, LostDigits
from ppl.graph.joint import Factor, Joint, Unknown
from ppl.ir import display
from ppl.ir.nodes import Part, Plate, Scope, Source, Stage, plates_under
from ppl.ir.reference import Point
from ppl.rewrites.block import (
    DOUBTFUL_LOSS,
    LOSS_AT_CUT,
    LURE,
    NEAR_THE_CUT,
    ROUNDING,
    Block,
    Draw,
    ErrorCheck,
    marginal_factors,
    no_closed_form,
    only_jumps,
    require_direct,
    split_terms,
    total_and_size,
    unpicked,
    verify,
)
from ppl.rewrites.jumps import Values, across_jumps, jumping


class Coupled(Declined):
    """The elements of a variable meet in one term, so they have no conditional one by one."""


class Conditional:
    """The log density of an unknown's elements as the sum of `coefficients[T] * T(x)`, within bounds.

    Each T is a sufficient statistic, such as x or log(x). A gamma prior with Poisson data has just those two.
    """

    def __init__(self, block: Block) -> None:
        self.unknown = unknown = block.only
        if unknown.discrete:
            raise Declined(f"{unknown} is discrete")
        if not (unknown.ranges_freely or unknown.is_simplex):
            raise Declined(f"{unknown} is confined to a set that no family has")
        self.x = symbol("x", unknown.interval)
        self.bound, self.free = split_terms(block.within_support().factors, [unknown])
        self.lower_bounds: list[Source] = []  # that constraints put on each element
        self.negated_upper_bounds: list[Source] = []  # negated, so that the tightest is a maximum too
        self.remainder: list[Plate] = []  # the terms that turn out to be free of x
        self._rows: dict[Expr, list[Part]] = {}  # that add up to each coefficient
        for factor in self.bound:
            self._expand(factor)
        self.coefficients = {statistic: self._stored(statistic, parts) for statistic, parts in self._rows.items()}

    @property
    def is_constrained(self) -> bool:
        return bool(self.lower_bounds or self.negated_upper_bounds)

    def _expand(self, factor: Factor) -> None:
        require_direct(factor, [self.unknown])
        plate = unpicked(factor.plate, [self.unknown])
        xs = plate.symbols_of([self.unknown])
        try:
            for statistic, coefficient in expand(plate.expr, xs).items():
                if statistic == 1:
                    self.remainder.append(plate.having(coefficient))
                    continue
                element, *others = statistic.free_symbols & xs
                if others or not plate.reads[element].plain:
                    raise Coupled(f"its elements are coupled in {factor.names[0]}")
                self._add_term(plate, element, statistic, coefficient)
        except Misfit as misfit:
            raise no_closed_form(display.named(plate, misfit.term)) from None

    def _add_term(self, plate: Plate, element: Expr, statistic: Expr, coefficient: Expr) -> None:
        cells = plate.index(element)
        if coefficient == 1 and (found := as_bound(statistic, element)):
            is_upper, bound = found
            part = Part.of(plate.having(-bound if is_upper else bound), cells)
            tightest = Stage("a bound", self.unknown.size, parts=(part,), reduce="max")
            (self.negated_upper_bounds if is_upper else self.lower_bounds).append(tightest)
        elif statistic.free_symbols != {element} or statistic.has(Require):
            raise Misfit(statistic)
        else:
            self._rows.setdefault(statistic.xreplace({element: self.x}), []).append(
                Part.of(plate.having(coefficient), cells)
            )

    # Two kinds of coefficient are stored as the family's own parameter. That of a logarithm is stored with one added,
    # which spares a cancellation; and that of x**2 as a precision, which is how a plan should show it.

    def _is_logarithm(self, statistic: Expr) -> bool:
        return statistic in (log(self.x), Log1p(-self.x))

    def _stored(self, statistic: Expr, parts: list[Part]) -> Stage:
        if statistic == self.x**2:
            parts = [Part(plate.having(-2 * plate.expr), cells) for plate, cells in parts]
        return Stage.summing(self.unknown.size, self._plus_one(parts) if self._is_logarithm(statistic) else parts)

    def _plus_one(self, parts: list[Part]) -> list[Part]:
        """In the formula of a part with a row for each element, where sympy can cancel it, if there is one."""
        size = self.unknown.size
        for k, (plate, cells) in enumerate(parts):
            if parts[k].width(size) == 1:
                return [*parts[:k], Part(plate.having(plate.expr + 1), cells), *parts[k + 1 :]]
        return [*parts, Part(Scope(size).plate(1), np.arange(size))]

    def terms(self, scope: Scope) -> dict[Expr, Expr]:
        """Each statistic's coefficient, as a formula in a scope with a row for each element."""
        terms = {}
        for statistic, stage in self.coefficients.items():
            stored = scope.read(stage)
            terms[statistic] = -stored / 2 if statistic == self.x**2 else stored - int(self._is_logarithm(statistic))
        return terms

    def check(self, block: Block) -> None:
        scope = Scope(self.unknown.size)
        products = [c * t.xreplace({self.x: scope.read(self.unknown)}) for t, c in self.terms(scope).items()]
        plates = [*map(scope.plate, products), *self.remainder]
        verify(block, [factor.plate for factor in self.bound], partial(total_and_size, plates))


class Recognised(NamedTuple):
    """The conditional of each element as a known family."""

    formula: Expr
    drawn: Source
    log_normalisers: list[Plate]
    is_normal: bool = False
    doubts: tuple[ErrorCheck, ...] = ()


class Residue(NamedTuple):
    """What is left of a block's factors when its unknown is integrated out."""

    free: list[Factor]  # the terms that never read it
    remainder: list[Plate]  # those that turned out to be free of it
    log_normalisers: list[Plate]

    @property
    def plates(self) -> list[Plate]:
        return [*(factor.plate for factor in self.free), *self.remainder, *self.log_normalisers]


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
        raise no_closed_form(term) from None
    conditional.check(block)
    arguments = scope.plate(Add(*found.formula.args, evaluate=False) if found.formula.args else 0)
    formula = display.named(arguments, found.formula)
    integral = Residue(conditional.free, conditional.remainder, found.log_normalisers)
    if (gain := _as_gain(block, conditional)) and _agree(block, gain, integral):
        integral = gain
    marginal, doubts = _marginal(block, conditional, integral)
    draw = Draw({unknown: found.drawn}, f"{unknown} | rest ~ {display.text(formula)}", formula, marginal)
    draw.doubts = [*doubts, *found.doubts]
    draw.why_no_marginal = "its integral is too large to keep its digits"
    return Conjugacy(draw, found.is_normal)


def _recognised(conditional: Conditional, scope: Scope) -> Recognised:
    unknown, terms = conditional.unknown, conditional.terms(scope)
    is_constrained = conditional.is_constrained
    if unknown.is_simplex:
        if is_constrained:
            raise Declined("a constraint bounds its shares, so it is not a Dirichlet")
        return Recognised(*_dirichlet(unknown, conditional.x, terms, scope))
    lower = _tightest(Maximum, scope.read(unknown.lower), [scope.read(end) for end in conditional.lower_bounds])
    upper = _tightest(
        Minimum, scope.read(unknown.upper), [-scope.read(end) for end in conditional.negated_upper_bounds]
    )
    family = recognise(conditional.x, terms, lower, upper)
    _require_positive(family, scope, conditional)
    if family.is_normal and (lower, upper) != (-oo, oo):
        family = with_straight_limit(family, terms.get(conditional.x, S.Zero), -2 * terms[conditional.x**2])
    drawn = Stage.of(scope.plate(family.variate), unknown.name)
    has_room = Require(Less(lower, upper))
    if family.share == 1 or not scope.plate(family.share).roots:
        log_normaliser = family.log_normaliser + (has_room if is_constrained else 0)
        return Recognised(family.formula, drawn, [scope.plate(log_normaliser)], family.is_normal)
    # A share that underflows would rule out a state that may be the likeliest. So that state is given the most mass
    # that it can have, and the integral is withdrawn if any draw goes there.
    is_lost = Less(family.share, SMALLEST)
    log_share = Where(is_lost, Minimum(family.log_tail, log(SMALLEST)), log(family.share))
    log_normaliser = family.log_normaliser - log(family.share) + log_share
    complaint = f"the bounds of {unknown} leave it a share of its conditional that is too small for floats"
    doubt = ErrorCheck(Stage.of(scope.plate(1 - is_lost)), complaint)
    return Recognised(family.formula, drawn, [scope.plate(log_normaliser + has_room)], doubts=(doubt,))


def _as_gain(block: Block, whole: Conditional) -> Residue | None:
    """The posterior's normaliser over the prior's, if the prior's shape can grow until their difference has no digits.

    The prior integrates to one, so its own terms that are free of the unknown are its normaliser, and are dropped.
    """
    unknown = whole.unknown
    own = [f for f in block.joint.factors if f.prior_of is unknown and not (f.is_support or f.is_demand)]
    is_a_density = all(law.normalised and law.proper for law in unknown.laws) and {*own} <= {*block.factors}
    is_plain = unknown.ranges_freely and not whole.is_constrained and block.intact(unknown)
    if not (block.role == "collapse" and is_a_density and is_plain and any(map(_has_random_gamma_function, own))):
        return None
    prior = Conditional(replace(block, factors=own))
    data = Conditional(replace(block, factors=[factor for factor in block.factors if factor not in own]))
    scope = Scope(unknown.size)
    before, added = prior.terms(scope), data.terms(scope)
    after = {statistic: before.get(statistic, 0) + added.get(statistic, 0) for statistic in before | added}
    ends = scope.read(unknown.lower), scope.read(unknown.upper)
    try:
        gain = log_gain(recognise(whole.x, before, *ends), recognise(whole.x, after, *ends))
    except Misfit:
        return None
    return None if gain is None else Residue(data.free, data.remainder, [scope.plate(gain)])


def _agree(block: Block, one: Residue, other: Residue) -> bool:
    """They do not, if a plug-in's density leaves out part of its normaliser."""
    try:
        verify(block, one.plates, partial(total_and_size, other.plates))
    except Declined:
        return False
    return True


def _has_random_gamma_function(factor: Factor) -> bool:
    roots = (root for call in factor.plate.expr.atoms(LogGamma, LogRising) for root in factor.plate.having(call).roots)
    return any(isinstance(root, Unknown) for root in roots)


def _marginal(
    block: Block, conditional: Conditional, integral: Residue
) -> tuple[list[Factor] | None, list[ErrorCheck]]:
    """What is left if the unknown is integrated out, or None if its terms are so large that rounding spoils it."""
    extents = {plate: _extent(plate) for plate in integral.log_normalisers}
    sizes = np.max([block.trial.rows(extent).max(axis=-1) for extent in extents.values()], axis=0)
    roots = [root for plate in extents for root in plate.roots]
    # Moving bounds, or counts below their data, can make every trial point an impossible one.
    excused = (roots and conditional.is_constrained) or any(
        isinstance(root, Unknown) and root.discrete for root in roots
    )
    if not np.isfinite(sizes).any() and not excused:
        raise Declined("the conditional has no finite integral")
    if (sizes > DOUBTFUL_LOSS).all():
        return None, []
    plates, doubts = list(integral.remainder), []
    complaint = f"the integral over {conditional.unknown} is so large that rounding spoils it"
    for plate, extent in extents.items():
        is_sound = Stage.of(plate.having(Less(extent.expr, DOUBTFUL_LOSS)))
        if only_jumps(plate):
            doubts.append(ErrorCheck(is_sound, complaint, NEAR_THE_CUT, LostDigits))
            unweighed = Where(Less(0, plate.expr), LURE, -oo)  # its mass is infinite, or else zero
            plate = plate.having(Where(is_finite(extent.expr), plate.expr + ROUNDING * extent.expr, unweighed))
        elif plate.roots:  # live data too, which may be replaced by larger ones
            _require_sound_in_every_state(block, conditional, extent)
            doubts.append(ErrorCheck(is_sound, complaint, NEAR_THE_CUT))
            plate = plate.having(plate.expr + Require(Less(extent.expr, LOSS_AT_CUT)))
        plates.append(plate)
    return [*integral.free, *marginal_factors(plates, block.factors)], doubts


def _require_sound_in_every_state(block: Block, conditional: Conditional, extent: Plate) -> None:
    """Draws show when a variable creeps up to the cut. One that makes the integral jump can land beyond it, unseen."""
    jumpers = list(dict.fromkeys(u for stage in conditional.coefficients.values() for u in jumping(block.joint, stage)))
    if jumpers and block.role != "sweep":  # which takes no integral
        sizes = Stage.of(extent)
        values = {unknown: block.trial[unknown][:1] for unknown in block.joint.unknowns}
        if block.concluded(partial(_jumps_past_the_cut, block.joint, values, jumpers, sizes), sizes):
            raise LostDigits(f"its integral is too large to keep its digits at some values of {jumpers[0]}")


def _jumps_past_the_cut(joint: Joint, values: Values, jumpers: list[Unknown], sizes: Stage) -> bool:
    cells = sum(plate.rows for plate in plates_under([sizes]))
    tried = across_jumps(joint, values, jumpers, cells)[sizes]
    return bool((np.isfinite(tried) & (tried >= LOSS_AT_CUT)).any())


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
