"""Integrate out normal random effects, one dimension each, under any likelihood.

The trapezoid rule on an even grid converges geometrically for a smooth density (Trefethen and Weideman 2014, "The
exponentially convergent trapezoidal rule"). Elements with the same data share one integral. To draw an element, shift
the grid by a uniform fraction of its step, and choose a node by its density there, interpolated from the table.

The grid ends, so the tail beyond it is bounded at each draw: by its last slope if the integrand is log-concave, and
otherwise by the prior's tail times the most that the likelihood can be.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from operator import mul

import numpy as np
from sympy import Add, Expr, S, exp, log

from ppl.algebra import noise
from ppl.algebra.functions import Less, Log1mExp, LogAddExp, LogNdtr, Where, number
from ppl.algebra.logarithms import tidy
from ppl.algebra.supremum import supremum
from ppl.errors import Declined, caution
from ppl.graph.trials import scattered
from ppl.ir.nodes import TOTAL, Constants, Part, Plate, Read, Scope, Slot, Source, Stage
from ppl.ir.passes.flatten import folded
from ppl.ir.passes.statistics import identical_cells
from ppl.numerics.grouping import ranges
from ppl.rewrites.block import Block, Draw, ErrorCheck, marginal_factors
from ppl.rewrites.full_conditional import FullConditional
from ppl.rewrites.standardise import read_inline, standardiser

REACH = 6.5  # standard deviations of the prior on each side, which leave out 8e-11 of it
STENCIL = np.arange(-2, 4)
MOST_TERMS = 400_000
MARGINAL_ERROR, DRAW_ERROR = 0.01, 0.002  # on average: in the whole log density; in total variation, for each element


def integrated(block: Block, refinement: int = 1, reach: float = REACH) -> Draw:
    unknown = block.only
    prior = standardiser(block, unknown) if all(law.is_normal for law in unknown.laws) else None
    if prior is None:
        raise Declined("needs a normal prior")
    local = FullConditional(block)
    if (
        local.shared.parts
        or not local.independent
        or not all(p.reads[s].plain for p in local.direct for s in p.symbols_of([unknown]))
    ):
        raise Declined("its elements are not independent given the rest")
    standard, each = Source("z", unknown.size), Scope(unknown.size)

    def standardised(scope: Scope, s: Expr, slot: Slot) -> Expr | None:
        if not (isinstance(slot, Read) and slot.source is unknown):
            return None
        location, scale = (read_inline(scope, source, slot.index[:, 0]) for source in prior)
        return location + scale * scope.read(standard, [0])

    parts = [Part(plate.substituted(standardised), cells) for plate, cells in local.parts]
    parts.append(Part(each.plate(tidy(log(read_inline(each, prior[1])))), np.arange(unknown.size)))
    classes, of_element = identical_cells(Stage.summing(unknown.size, parts))
    step = _step(block, classes, standard) / refinement
    nodes = step * np.arange(-(half := math.ceil(reach / step)), half + 1)
    if len(nodes) * sum(part.plate.rows for part in classes.parts) > MOST_TERMS:
        raise Declined(f"{classes.size:,} distinct integrals of {len(nodes)} nodes would cost more than they save")
    table, shifted = _table(classes, standard, nodes), _table(classes, standard, nodes + step / 2)
    summed, scope = _summed(table, classes.size), Scope(classes.size)
    counts = np.bincount(of_element)
    marginal = scope.plate(scope.column(counts) * (scope.read(summed) + number(math.log(step))))
    constants = [plate for plate in local.direct if not plate.symbols_of([unknown])]

    offset = Stage.of(each.plate(noise.Uniform(0)))
    node = _chosen(table, of_element, offset, len(nodes))
    z = number(nodes[-STENCIL[0]]) + number(step) * (each.read(node) + each.read(offset))
    drawn = Stage.of(each.plate(read_inline(each, prior[0]) + read_inline(each, prior[1]) * z), unknown.name)
    words = (
        f"each element of {unknown} is one integral, by the trapezoid rule on {len(nodes)} nodes"
        + f" ({classes.size:,} distinct)" * (classes.size < unknown.size)
        + f", checked to {MARGINAL_ERROR} in the log density"
    )
    doubts = [
        ErrorCheck(holds, f"{len(nodes)} nodes do not resolve the density of {unknown}", allowed)
        for holds, allowed in zip(_checks(table, shifted, summed, counts), (MARGINAL_ERROR, DRAW_ERROR))
    ]
    try:
        covered = _covered(block, local, table, summed, of_element, nodes)
        doubts.append(
            ErrorCheck(covered, f"some of {unknown} may lie over {nodes[-1]:.0f} standard deviations from its mean")
        )
    except Declined as reason:
        if not block.asked:
            raise
        caution(f"The grid for {unknown} ends {nodes[-1]:.1f} standard deviations out, and {reason}.")
    return Draw(
        {unknown: drawn},
        words,
        marginal=[*local.free, *marginal_factors([marginal, *constants], block.factors)],
        doubts=doubts,
    )


def _covered(
    block: Block, local: FullConditional, table: Stage, summed: Stage, of_element: np.ndarray, nodes: np.ndarray
) -> Stage:
    """Nonzero for each class of elements whose mass beyond the grid is proved negligible."""
    each, n = Scope(summed.size), len(nodes)
    try:
        local.require_concave()
    except Declined:
        first = np.unique(of_element, return_index=True)[1]
        log_tail = each.read(_most_likely(block), first) + LogNdtr(number(-nodes[-1]))
        log_tails = [log_tail - number(math.log(nodes[1] - nodes[0]))] * 2
    else:  # beyond each end, the nodes would fall at least as fast as a geometric series
        ends = [[each.read(table, np.arange(each.rows) * n + k) for k in pair] for pair in ((0, 1), (n - 1, n - 2))]
        log_tails = [
            Where(Less(S.NegativeInfinity, last), last - Log1mExp(last - before), last) for last, before in ends
        ]
    allowed = math.log(min(DRAW_ERROR, MARGINAL_ERROR / len(of_element)))
    return Stage.of(each.plate(Less(LogAddExp(*log_tails) - each.read(summed), number(allowed))))


def _most_likely(block: Block) -> Stage:
    """For each element, a bound on its log likelihood over the whole line; or `Declined`."""
    unknown = block.only
    likelihood = FullConditional(
        replace(block, factors=[factor for factor in block.factors if factor.prior_of is not unknown])
    )
    parts = [Part(p.having(supremum(p.expr, p.symbols_of([unknown]))), cells) for p, cells in likelihood.parts]
    return Stage.summing(unknown.size, parts)


def _step(block: Block, classes: Stage, standard: Source) -> float:
    """A step that resolves the sharpest peak at a middling value of the other variables. The run checks it."""
    nodes = np.linspace(-REACH, REACH, 27)
    if len(nodes) * sum(part.plate.rows for part in classes.parts) > MOST_TERMS:
        return 0.5
    middle = scattered(block.joint.unknowns, 1, np.random.default_rng(0), spread=0.0)
    table = middle[_table(classes, standard, nodes)].reshape(-1, len(nodes))
    if not np.isfinite(table).all():
        raise Declined("its density is zero in places, which the rule cannot resolve")
    peak = table[:, 1:-1].argmax(axis=1)
    curvature = -np.diff(table, 2)[np.arange(len(table)), peak].min() / 0.25
    return min(0.5, 1.1 / math.sqrt(max(curvature, 1.0)))


def _table(classes: Stage, standard: Source, nodes: np.ndarray) -> Stage:
    parts, n = [], len(nodes)
    for plate, cells in classes.parts:
        row, k = np.divmod(np.arange(plate.rows * n), n)
        tiled, grid = plate.take(row), Constants(nodes, "node")
        slots = {s: Read.at(grid, k) for s in tiled.symbols_of([standard])}
        parts.append(Part.of(folded(Plate(tiled.expr, {**tiled.slots, **slots}, tiled.rows)), cells[row] * n + k))
    return replace(classes, size=classes.size * n, parts=tuple(parts))


def _summed(table: Stage, classes: int) -> Stage:
    scope = Scope(table.size)
    part = Part(scope.plate(scope.read(table)), np.arange(table.size) // (table.size // classes))
    return Stage("a numerical integral", classes, parts=(part,), reduce="logsumexp")


def _lagrange(u: Expr) -> list[Expr]:
    return [reduce(mul, ((u - int(m)) / int(k - m) for m in STENCIL if m != k)) for k in STENCIL]


def _chosen(table: Stage, of_element: np.ndarray, offset: Stage, n: int) -> Stage:
    size, inner = len(of_element), n - len(STENCIL) + 1
    each, scope = Scope(size), Scope(size * inner)
    weights = [Stage.of(each.plate(weight)) for weight in _lagrange(each.read(offset))]
    element, first = np.repeat(np.arange(size), inner), ranges(of_element * n, np.full(size, inner))
    body = Add(*(scope.read(weight, element) * scope.read(table, first + m) for m, weight in enumerate(weights)))
    return Stage("node", size, parts=(Part(scope.plate(body), element),), reduce="choose")


def _checks(table: Stage, shifted: Stage, summed: Stage, counts: np.ndarray) -> list[Stage]:
    """One less the errors: half the difference from the shifted rule, and what interpolation misses of its table."""
    classes, n = len(counts), table.size // len(counts)
    each, one, inner = Scope(classes), Scope(1), n - len(STENCIL) + 1
    gap = each.column(counts / 2) * abs(each.read(summed) - each.read(_summed(shifted, classes)))
    total = Stage("error", 1, parts=(Part.of(each.plate(gap)),), finish=one.plate(1 - TOTAL))
    scope, cell, first = (
        Scope(classes * inner),
        np.repeat(np.arange(classes), inner),
        ranges(np.arange(classes) * n, np.full(classes, inner)),
    )
    guess = Add(*(number(w) * scope.read(table, first + m) for m, w in enumerate(_lagrange(number(0.5)))))
    truth, whole = scope.read(shifted, first - STENCIL[0]), scope.read(summed, cell)
    missed = abs(exp(guess - whole) - exp(truth - whole)) / 2 - exp(
        truth - whole
    )  # with 1 added, what the ends lose too
    return [
        total,
        Stage("error", classes, parts=(Part(scope.plate(missed), cell),), finish=each.plate(-TOTAL)),
    ]
