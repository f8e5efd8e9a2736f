"""Integrate out normal random effects, one dimension each, under any likelihood.

The trapezoid rule on an even grid converges geometrically for a smooth density (Trefethen and Weideman 2014, "The
exponentially convergent trapezoidal rule"). Elements with the same data share one integral. To draw an element, shift
the grid by a uniform fraction of its step, and choose a node by its density there, interpolated from the table.

The grid ends, so the tail beyond it is bounded at each draw: by its last slope if the integrand is log-concave, and
otherwise by the prior's tail times the most that the likelihood can be.

Each effect is written as `location + scale * z`, and the grid is in `z`. The elements that share an integral are a
*class*. A *table* is a stage that holds the log integrand of each class at each node, a class after another.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np
from sympy import Add, Expr, S, exp, log

from ppl.algebra import noise
from ppl.algebra.functions import Less, Log1mExp, LogAddExp, LogNdtr, Require, Softplus, Where, is_finite, number
from ppl.algebra.logarithms import tidy
from ppl.algebra.supremum import supremum
from ppl.errors import Declined, caution
from ppl.graph.joint import Unknown
from ppl.graph.trials import scattered
from ppl.ir.nodes import TOTAL, Constants, Part, Plate, Read, Scope, Slot, Source, Stage
from ppl.ir.passes.flatten import folded
from ppl.ir.passes.statistics import columns_of, identical_cells
from ppl.numerics.grouping import grouped, ranges
from ppl.rewrites.block import DOUBTFUL_LOSS, LOSS_AT_CUT, NEAR_THE_CUT, Block, Draw, ErrorCheck, marginal_factors
from ppl.rewrites.full_conditional import FullConditional
from ppl.rewrites.jumps import JumpCheck, switching
from ppl.rewrites.standardise import read_inline, standardiser

REACH = 6.5  # standard deviations of the prior on each side, which leave out 8e-11 of it
MOST_TABLE_TERMS = 400_000  # nodes times rows, which every evaluation of the density pays for

# The step of the grid. A finer one costs more nodes, and fails its checks less often.
WIDEST_STEP = 0.5
STEP_IN_PEAK_WIDTHS = 1.1  # standard deviations of the sharpest peak; on a normal peak, the rule then errs by 2e-7
PILOT_NODES = 27  # of the grid on which that peak is measured
PILOT_STEP = 2 * REACH / (PILOT_NODES - 1)

STENCIL = np.arange(-2, 4)  # the nodes that interpolate between node 0 and node 1

# What the checks tolerate, on average over the draws.
MARGINAL_ERROR = 0.01  # in the whole log density
DRAW_ERROR = 0.002  # in total variation, for each element
REPELLING_ERROR = 1.0  # in the whole log density at one state; more could keep the draws, and so the checks, from it


class Integrals(NamedTuple):
    """The distinct integrals of an unknown, on a grid."""

    class_of_element: np.ndarray
    nodes: np.ndarray
    step: float
    table: Stage
    midpoint_table: Stage  # half a step further on, for the checks
    log_sums: Stage  # of each class, over the nodes; times the step, a sum is the integral

    @property
    def classes(self) -> int:
        return self.log_sums.size

    @property
    def class_sizes(self) -> np.ndarray:
        return np.bincount(self.class_of_element)

    @property
    def intervals(self) -> int:
        """Between nodes, with room for the stencil. Draws come from these."""
        return len(self.nodes) - len(STENCIL) + 1

    def stencil_starts(self, classes: np.ndarray) -> np.ndarray:
        """For each interval of each of these classes, the cell of a table where its stencil starts."""
        return ranges(classes * len(self.nodes), np.full(len(classes), self.intervals))


def integrated(block: Block, refinement: int = 1, reach: float = REACH) -> Draw:
    """The factors that are left without the block, and a draw of it given the rest; or `Declined`."""
    unknown = block.only
    prior = standardiser(block, unknown) if all(law.is_normal for law in unknown.laws) else None
    if prior is None:
        raise Declined("needs a normal prior")
    location, scale = prior
    conditional = FullConditional(block)
    if not _has_independent_elements(conditional):
        raise Declined("its elements are not independent given the rest")

    z = Source("z", unknown.size)
    each = Scope(unknown.size)
    log_jacobian = each.plate(tidy(log(read_inline(each, scale))))
    parts = [*_parts_in_z(conditional, location, scale, z), Part(log_jacobian, np.arange(unknown.size))]
    log_integrands = Stage.summing(unknown.size, parts)
    integrals = _integrals(block, log_integrands, z, refinement, reach)

    log_tails = _log_tails_if_bounded(block, conditional, integrals)
    switches = switching(block.joint, log_integrands, z)
    in_every_state = _check_in_every_state(block, switches, integrals, log_tails) if switches else None

    drawn_z = _drawn_z(integrals, each)
    drawn = Stage.of(each.plate(read_inline(each, location) + read_inline(each, scale) * drawn_z), unknown.name)
    checks = _checks(block, integrals, log_tails)
    constants = [plate for plate in conditional.direct if not plate.symbols_of([unknown])]
    plates = [_log_integrals(integrals), *constants]
    if any(plate.expr.has(Softplus) for plate in log_integrands.plates):
        one, loss = Scope(1), _logistic_loss(integrals)
        plates.append(one.plate(Require(Less(one.read(loss), LOSS_AT_CUT))))
        is_sound = Stage.of(one.plate(Less(one.read(loss), DOUBTFUL_LOSS)))
        checks.append(ErrorCheck(is_sound, f"rounding spoils the integral over {unknown}", NEAR_THE_CUT))
    marginal = marginal_factors(plates, block.factors)
    distinct = f" ({integrals.classes:,} distinct)" if integrals.classes < unknown.size else ""
    words = (
        f"each element of {unknown} is one integral, by the trapezoid rule on {len(integrals.nodes)} nodes{distinct}, "
        f"checked to {MARGINAL_ERROR} in the log density"
    )
    left = [*conditional.free, *marginal]
    return Draw({unknown: drawn}, words, marginal=left, doubts=checks, in_every_state=in_every_state)


def _has_independent_elements(conditional: FullConditional) -> bool:
    if conditional.shared.parts or not conditional.independent:
        return False
    return all(plate.reads[s].plain for plate in conditional.direct for s in plate.symbols_of([conditional.unknown]))


def _parts_in_z(conditional: FullConditional, location: Source, scale: Source, z: Source) -> list[Part]:
    """The rows of each element's conditional, with `location + scale * z` in place of the element."""

    def in_z(scope: Scope, symbol: Expr, slot: Slot) -> Expr | None:
        if not (isinstance(slot, Read) and slot.source is conditional.unknown):
            return None
        element = slot.index[:, 0]
        return read_inline(scope, location, element) + read_inline(scope, scale, element) * scope.read(z, [0])

    return [Part(plate.substituted(in_z), cells) for plate, cells in conditional.parts]


# The integrals


def _integrals(block: Block, log_integrands: Stage, z: Source, refinement: int, reach: float) -> Integrals:
    most_rows = MOST_TABLE_TERMS * WIDEST_STEP / (2 * reach)
    for plate in log_integrands.plates:  # this shows it far sooner than the classes would
        if plate.rows > most_rows and not grouped(columns_of(plate.slots.values()), plate.rows, most_rows):
            raise Declined(f"integrals over more than {most_rows:,.0f} distinct rows would cost more than they save")
    classes, class_of_element = identical_cells(log_integrands)
    step = _resolving_step(block, classes, z) / refinement
    steps_each_way = math.ceil(reach / step)
    if _is_too_costly(classes, count := 2 * steps_each_way + 1):
        raise Declined(f"{classes.size:,} distinct integrals of {count:,} nodes would cost more than they save")
    nodes = step * np.arange(-steps_each_way, steps_each_way + 1)
    table = _table(classes, z, nodes)
    midpoint_table = _table(classes, z, nodes + step / 2)
    return Integrals(class_of_element, nodes, step, table, midpoint_table, _log_sums(table, classes.size))


def _is_too_costly(classes: Stage, nodes: int) -> bool:
    return nodes * sum(part.plate.rows for part in classes.parts) > MOST_TABLE_TERMS


def _resolving_step(block: Block, classes: Stage, z: Source) -> float:
    """A step that resolves the sharpest peak at a middling value of the other variables. The run checks it."""
    nodes = np.linspace(-REACH, REACH, PILOT_NODES)
    if _is_too_costly(classes, PILOT_NODES):
        return WIDEST_STEP
    middle = scattered(block.joint.unknowns, 1, np.random.default_rng(0), spread=0.0)
    table = middle[_table(classes, z, nodes)].reshape(-1, len(nodes))
    if not np.isfinite(table).all():
        raise Declined("its density is zero in places, which the rule cannot resolve")
    peaks = table[:, 1:-1].argmax(axis=1)
    second_differences = np.diff(table, 2)[np.arange(len(table)), peaks]
    curvature = max(-second_differences.min() / PILOT_STEP**2, 1.0)  # the prior alone has 1
    return min(WIDEST_STEP, STEP_IN_PEAK_WIDTHS / math.sqrt(curvature))


def _table(classes: Stage, z: Source, nodes: np.ndarray) -> Stage:
    """The log integrand of each class at each node."""
    count = len(nodes)
    parts = []
    for plate, cells in classes.parts:
        row, node = np.divmod(np.arange(plate.rows * count), count)
        repeated = plate.take(row)
        grid = Constants(nodes, "node")
        z_slots = {symbol: Read.at(grid, node) for symbol in repeated.symbols_of([z])}
        at_nodes = Plate(repeated.expr, {**repeated.slots, **z_slots}, repeated.rows)
        parts.append(Part.of(folded(at_nodes), cells[row] * count + node))
    return replace(classes, size=classes.size * count, parts=tuple(parts))


def _log_sums(table: Stage, classes: int) -> Stage:
    scope = Scope(table.size)
    class_of_cell = np.arange(table.size) // (table.size // classes)
    part = Part(scope.plate(scope.read(table)), class_of_cell)
    return Stage("a numerical integral", classes, parts=(part,), reduce="logsumexp")


def _log_integrals(integrals: Integrals) -> Plate:
    """A row for each class, which counts once for each of its elements."""
    scope = Scope(integrals.classes)
    size = scope.column(integrals.class_sizes)
    return scope.plate(size * (scope.read(integrals.log_sums) + number(math.log(integrals.step))))


def _logistic_loss(integrals: Integrals) -> Stage:
    """The size of the log odds at the ends of the grid, which cancel in `x - softplus(x)`.

    At a scale of 1e16 their rounding lifts every element's integral, and makes a false peak that beats any prior.
    """
    scope, count = Scope(integrals.classes), len(integrals.nodes)
    ends = [scope.read(integrals.table, np.arange(integrals.classes) * count + end) for end in (0, count - 1)]
    size = Add(*(Where(is_finite(end), abs(end), 0) for end in ends))
    return Stage.summing(1, [Part.of(scope.plate(scope.column(integrals.class_sizes) * size))])


# The draws


def _drawn_z(integrals: Integrals, each: Scope) -> Expr:
    """For each element, a uniform fraction of the way along an interval that is chosen by the density there."""
    fraction = Stage.of(each.plate(noise.Uniform(0)))
    interval = _drawn_interval(integrals, fraction)
    start_of_first = integrals.nodes[-STENCIL[0]]
    return number(start_of_first) + number(integrals.step) * (each.read(interval) + each.read(fraction))


def _drawn_interval(integrals: Integrals, fraction: Stage) -> Stage:
    size = len(integrals.class_of_element)
    each = Scope(size)
    weights = [Stage.of(each.plate(weight)) for weight in _lagrange_weights(each.read(fraction))]

    scope = Scope(size * integrals.intervals)  # a row for each interval of each element
    element = np.repeat(np.arange(size), integrals.intervals)
    starts = integrals.stencil_starts(integrals.class_of_element)
    terms = [scope.read(weight, element) * scope.read(integrals.table, starts + k) for k, weight in enumerate(weights)]
    return Stage("node", size, parts=(Part(scope.plate(Add(*terms)), element),), reduce="choose")


def _lagrange_weights(fraction: Expr) -> list[Expr]:
    """Of each node of the stencil, in the polynomial through them all, at this point between nodes 0 and 1."""
    return [
        reduce(mul, ((fraction - int(other)) / int(node - other) for other in STENCIL if other != node))
        for node in STENCIL
    ]


# The checks, each of which is one less its error


def _checks(block: Block, integrals: Integrals, log_tails: Source | None) -> list[ErrorCheck]:
    unknown, each = block.only, Scope(integrals.classes)
    too_coarse = f"{len(integrals.nodes)} nodes do not resolve the density of {unknown}"
    accuracy, one = _marginal_accuracy(integrals), Scope(1)
    checks = [
        ErrorCheck(accuracy, too_coarse, MARGINAL_ERROR),
        ErrorCheck(Stage.of(one.plate(_does_not_repel(one, accuracy))), too_coarse),  # few draws reach a steep cliff
        ErrorCheck(_draw_accuracy(integrals), too_coarse, DRAW_ERROR),
    ]
    if log_tails is None:
        return checks
    allowed = min(DRAW_ERROR, MARGINAL_ERROR / unknown.size)
    covered = Stage.of(each.plate(Less(read_inline(each, log_tails), number(math.log(allowed)))))
    too_short = f"some of {unknown} may lie over {integrals.nodes[-1]:.0f} standard deviations from its mean"
    return [*checks, ErrorCheck(covered, too_short)]


def _check_in_every_state(
    block: Block, switches: list[Unknown], integrals: Integrals, log_tails: Source | None
) -> JumpCheck:
    """That no possible state has too coarse or too short a grid for draws to go there. It is tried at once, too."""
    each = Scope(integrals.classes)
    is_sound = _does_not_repel(each, _marginal_accuracy(integrals))
    if log_tails is not None:
        is_sound *= Less(read_inline(each, log_tails), 0)
    holds = Stage.of(each.plate(Where(is_finite(each.read(integrals.log_sums)), is_sound, 1)))
    complaint = f"{len(integrals.nodes)} nodes do not resolve its density at some values of {switches[0]}"
    check = JumpCheck(holds, switches, complaint)
    middle = scattered(block.joint.unknowns, 1, np.random.default_rng(0), spread=0.0)
    if not check.passes(block.joint, {unknown: middle[unknown] for unknown in block.joint.unknowns}):
        raise Declined(complaint)
    return check


def _does_not_repel(scope: Scope, accuracy: Source) -> Expr:
    return 1 - Less(number(REPELLING_ERROR), 1 - scope.read(accuracy, [0]))


def _marginal_accuracy(integrals: Integrals) -> Stage:
    """The rule on the midpoints errs the other way, so the error of each log integral is half their difference."""
    each = Scope(integrals.classes)
    by_midpoints = _log_sums(integrals.midpoint_table, integrals.classes)
    error = each.column(integrals.class_sizes / 2) * abs(each.read(integrals.log_sums) - each.read(by_midpoints))
    return Stage("error", 1, parts=(Part.of(each.plate(error)),), finish=Scope(1).plate(1 - TOTAL))


def _draw_accuracy(integrals: Integrals) -> Stage:
    """For each class: the share of its mass that the intervals hold, less what interpolation misses at midpoints."""
    classes = np.arange(integrals.classes)
    scope = Scope(integrals.classes * integrals.intervals)  # a row for each interval of each class
    class_of_row = np.repeat(classes, integrals.intervals)
    starts = integrals.stencil_starts(classes)

    weights = _lagrange_weights(number(0.5))
    interpolated = Add(*(number(weight) * scope.read(integrals.table, starts + k) for k, weight in enumerate(weights)))
    exact = scope.read(integrals.midpoint_table, starts - STENCIL[0])
    log_sum = scope.read(integrals.log_sums, class_of_row)
    share = exp(exact - log_sum)
    variation = abs(exp(interpolated - log_sum) - share) / 2
    part = Part(scope.plate(variation - share), class_of_row)
    return Stage("error", integrals.classes, parts=(part,), finish=Scope(integrals.classes).plate(-TOTAL))


def _log_tails_if_bounded(block: Block, conditional: FullConditional, integrals: Integrals) -> Stage | None:
    """Without a bound, only a grid that was asked for is used."""
    try:
        return _log_tails(block, conditional, integrals)
    except Declined as reason:
        if not block.asked:
            raise
        caution(f"The grid for {block.only} ends {integrals.nodes[-1]:.1f} standard deviations out, and {reason}.")
        return None


def _log_tails(block: Block, conditional: FullConditional, integrals: Integrals) -> Stage:
    """For each class, a bound on its mass beyond the grid, over that on it. It is NaN if the mode may lie beyond."""
    each = Scope(integrals.classes)
    try:
        conditional.require_concave()
    except Declined:
        left = right = _log_tail_by_prior(block, integrals, each)
    else:
        last = len(integrals.nodes) - 1
        left = _log_tail_by_slope(integrals, each, end=0, neighbour=1)
        right = _log_tail_by_slope(integrals, each, end=last, neighbour=last - 1)
    return Stage.of(each.plate(LogAddExp(left, right) - each.read(integrals.log_sums)))


def _log_tail_by_slope(integrals: Integrals, each: Scope, end: int, neighbour: int) -> Expr:
    """Beyond an end, the nodes of a log-concave integrand would fall at least as fast as a geometric series."""
    first_cells = np.arange(integrals.classes) * len(integrals.nodes)
    at_end = each.read(integrals.table, first_cells + end)
    before = each.read(integrals.table, first_cells + neighbour)
    return Where(Less(S.NegativeInfinity, at_end), at_end - Log1mExp(at_end - before), at_end)


def _log_tail_by_prior(block: Block, integrals: Integrals, each: Scope) -> Expr:
    """The prior's mass beyond either end, times the most that the likelihood can be, on the scale of the sums."""
    nodes = integrals.nodes
    _, element_of_class = np.unique(integrals.class_of_element, return_index=True)
    log_mass = each.read(_log_likelihood_bounds(block), element_of_class) + LogNdtr(number(-nodes[-1]))
    return log_mass - number(math.log(nodes[1] - nodes[0]))


def _log_likelihood_bounds(block: Block) -> Stage:
    """For each element, a bound on its log likelihood over the whole line; or `Declined`."""
    unknown = block.only
    factors = [factor for factor in block.factors if factor.prior_of is not unknown]
    likelihood = FullConditional(replace(block, factors=factors))
    parts = [
        Part(plate.having(supremum(plate.expr, plate.symbols_of([unknown]))), cells)
        for plate, cells in likelihood.parts
    ]
    return Stage.summing(unknown.size, parts)
