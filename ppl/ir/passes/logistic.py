"""Write a logistic likelihood with one softplus in each row, and a linear part that sums over the data can take.

With y successes in n trials, a row is `y*x - n*softplus(x)`. If y is n, those two cancel as x grows, and once they are
summed apart, rounding makes peaks far out, where separable data have no slope to hide them. So rows that are mostly
successes are mirrored, to `(y - n)*x - n*softplus(-x)`.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from sympy import Add, Expr, S

from ppl.algebra.functions import Less, Softplus
from ppl.algebra.intervals import may_be_infinite
from ppl.algebra.noise import Noise
from ppl.ir.cost import free
from ppl.ir.long_data import LongData, long_reads, precomputed
from ppl.ir.nodes import Column, Part, Plate, Scope, Stage
from ppl.ir.passes.flatten import folded
from ppl.ir.passes.statistics import MOST_DISTINCT_SHARE, columns_of
from ppl.ir.reference import Point
from ppl.numerics.grouping import grouped

Coefficients = dict[Expr, Expr]  # of each formula of the unknowns, as a formula of the data


class LiveSigns(LongData):
    """Minus one where live data are mirrored. A plate that reads them has been collected already."""


def collected(plate: Plate) -> Plate:
    """`a*(softplus(x) - x) + b*softplus(x)` as `(a + b)*softplus(x) - a*x` or its mirror image, for data a and b."""
    if not plate.expr.has(Softplus) or plate.expr.has(Noise):
        return plate
    if any(isinstance(root, LiveSigns) for root in plate.roots):
        return plate
    scope = Scope(plate.rows)
    whole = scope.plate(scope.adopt(plate))
    data = {s for s, slot in whole.slots.items() if isinstance(slot, Column)} | long_reads(whole).keys()
    coefficients = _coefficients(whole.expr, data)
    has_changed = bool(data) and plate.expr.count(Softplus) > len(plate.expr.atoms(Softplus))
    for softplus in [piece for piece in coefficients if isinstance(piece, Softplus)]:
        (x,), weight = softplus.args, coefficients[softplus]
        gains = {piece: weight * k for piece, k in _coefficients(x, data).items()}
        if not gains.keys() - {1} <= coefficients.keys():
            continue
        if (mirrored := _to_mirror(scope, whole, x, coefficients, gains)) != 0:
            has_changed = True
            del coefficients[softplus]
            coefficients[Softplus((1 - 2 * mirrored) * x)] += weight
            for piece, gain in gains.items():
                coefficients[piece] += mirrored * gain
    if not has_changed:
        return plate
    return folded(scope.plate(Add(*(coefficient * piece for piece, coefficient in coefficients.items()))))


def _coefficients(e: Expr, data: set[Expr]) -> Coefficients:
    found: Coefficients = defaultdict(lambda: S.Zero)
    for term in Add.make_args(e):
        moving = free(term) - data
        outer, rest = term.as_independent(*moving, as_Add=False) if moving else (term, S.One)
        is_opened = rest.is_Add and rest.has(Softplus) and not may_be_infinite(rest)
        for piece, inner in (_coefficients(rest, data) if is_opened else {rest: S.One}).items():
            found[piece] += outer * inner
    return found


def _to_mirror(scope: Scope, plate: Plate, x: Expr, coefficients: Coefficients, gains: Coefficients) -> Expr:
    """One in the rows whose linear part would shrink, and else zero. If the data are live, it follows them.

    Rows with the same x go together, so that they can still be merged.
    """
    groups = grouped(columns_of(plate.having(x).slots.values()), plate.rows, MOST_DISTINCT_SHARE * plate.rows)
    group = groups.of_row if groups else np.arange(plate.rows)
    each = Scope(int(group.max()) + 1)

    def size(e: Expr) -> Expr:
        return abs(each.read(Stage.summing(each.rows, [Part.of(scope.plate(e), group)])))

    pieces = [piece for piece in gains if piece != 1]
    growth = Add(*(size(coefficients[piece] + gains[piece]) - size(coefficients[piece]) for piece in pieces))
    signs = Stage.of(each.plate(1 - 2 * Less(growth, 0)))
    if signs.roots:
        live = LiveSigns("signs", signs.size, holder=precomputed(signs).holder)
        return (1 - scope.read(live, group)) / 2
    rows = (Point()[signs] < 0)[group]
    if not rows.any():
        return S.Zero
    return S.One if rows.all() else scope.column(rows)
