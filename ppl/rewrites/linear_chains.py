"""See through any chain of linear operations: write the nodes that are affine in some unknowns as one sparse map.

Most nodes are simply multiplied out. A recurrence, such as `walk = cumsum(step * z)`, would then be dense. So where a
cell brings in an element of its own, the two change places: `walk[t]` becomes a coordinate, and
`z[t] = (walk[t] - walk[t - 1]) / step` is derived from it, with a Jacobian.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from sympy import Abs, Expr, Pow, log

from ppl.algebra.expansion import Misfit, affine
from ppl.algebra.functions import Pick, Where
from ppl.algebra.intervals import interval, may_be_infinite, may_be_undefined
from ppl.errors import Declined
from ppl.graph.joint import Factor, Unknown
from ppl.ir.nodes import SELF, Node, Part, Plate, Routine, Scope, Source, Stage, nodes_under, plates_under
from ppl.ir.reference import Point
from ppl.rewrites.block import indirect
from ppl.rewrites.sparse_forms import ONE, Multipliers, SparseForm, separated

SMALLEST_STEP = 1e-3  # beside the largest; to take its place costs the square of the ratio in digits


def affine_nodes(factor: Factor, unknowns: Sequence[Unknown]) -> dict[Source, Stage]:
    """Each node through which a factor reads these unknowns, as a stage that is affine in them; or `Declined`."""
    found: dict[Source, Stage] = {}
    for node in nodes_under(read.source for read in factor.plate.reads.values()):
        if not node.roots.isdisjoint(unknowns):
            stage = node.as_stage() if isinstance(node, Routine) else node
            if not isinstance(stage, Stage) or not _is_affine(stage, [*unknowns, *found, SELF]):
                raise indirect(factor, node)
            found[node] = stage
    plates = [factor.plate, *(plate for stage in found.values() for plate in stage.plates)]
    for source in (source for plate in plates for source in _switched(plate) if source in found):
        if any(_may_have_no_value(plate.expr) for plate in plates_under([source])):
            raise indirect(factor, source)  # multiplied out, its NaN would spoil the branch that does not read it
    return found


def _switched(plate: Plate) -> Iterator[Source]:
    """What a plate reads in a branch that other variables choose."""
    for choice in plate.expr.atoms(Where):
        if plate.having(choice.args[0]).roots:
            yield from (read.source for read in plate.having(choice).reads.values())


def _may_have_no_value(e: Expr) -> bool:
    divisors = (power.base for power in e.atoms(Pow) if power.exp.is_negative)
    return may_be_undefined(e) or may_be_infinite(e) or not all(interval(divisor).nonzero for divisor in divisors)


def _is_affine(stage: Stage, sources: Sequence[Source]) -> bool:
    if stage.reduce != "sum" or stage.finish or stage.random:
        return False
    for plate in stage.plates:
        symbols = plate.symbols_of(sources)
        if any(pick.args[0] in symbols for pick in plate.expr.atoms(Pick)):
            return False
        try:
            affine(plate.expr, symbols)
        except Misfit:
            return False
    return True


class LinearChains:
    """v = map @ (u, 1), where v holds the unknowns, then the nodes, then 1; and u is as long as the unknowns.

    Coordinate k of u is element `origin[k]` of v: its own element of the unknowns, unless a recurrence took its place.
    """

    def __init__(
        self, unknowns: Sequence[Unknown], nodes: dict[Source, Stage], multipliers: Multipliers, may_swap: bool
    ) -> None:
        self.may_swap = may_swap  # whether a recurrence may take the place of its noise
        self.sources: list[Source] = [*unknowns, *nodes]
        ends = np.cumsum([0, *(source.size for source in self.sources)]).tolist()
        self.starts = dict(zip(self.sources, ends))
        self.free, self.whole = ends[len(unknowns)], ends[-1]  # the lengths of u and v, without their 1
        self.multipliers = multipliers
        self.origin = np.arange(self.free)
        self.map = SparseForm.ones(np.append(self.origin, self.whole), np.arange(self.free + 1))
        self.involved = {root for node in nodes for root in node.roots}
        self._pivots: list[SparseForm] = []
        for node, stage in nodes.items():
            self._add(node, stage)

    @property
    def is_identity(self) -> bool:
        return self.whole == self.free

    @property
    def keeps_coordinates(self) -> bool:
        """Whether u is the unknowns themselves."""
        return bool((self.origin < self.free).all())

    def _add(self, node: Source, stage: Stage) -> None:
        definition = SparseForm.total([self._definition(node, part) for part in stage.parts])
        is_own = (self.starts[node] <= definition.column) & (definition.column < self.starts[node] + node.size)
        carried, given = definition.where(is_own), definition.where(~is_own).times(self.map, self.multipliers)
        if (carried.column >= carried.row).any():
            raise Declined(f"{node.name} is not a plain recurrence")
        if len(carried.row):
            self._add_recurrence(carried, given)
        else:
            self.map = SparseForm.total([self.map, given])

    def _definition(self, node: Source, part: Part) -> SparseForm:
        """What the rows of a part add to a node's cells, in terms of v."""
        plate, terms = part.plate, []
        for s, coefficient in affine(plate.expr, plate.symbols_of([*self.sources, SELF])).items():
            read = plate.reads.get(s)
            if read is None:
                columns, weights = np.array([[self.whole]]), None
            else:
                columns, weights = read.index + self.starts[node if read.source is SELF else read.source], read.weight
            has_data = not coefficient.free_symbols <= plate.reads.keys()
            # A sum such as s + 1 stays whole if it can, so that it can be seen not to be zero.
            whole = coefficient.free_symbols and not has_data
            for formula, data in [(coefficient, np.ones(1))] if whole else separated(plate, coefficient):
                arrays = np.broadcast_arrays(
                    self.starts[node] + part.cells[:, None],
                    columns,
                    self.multipliers.of_formula(plate, formula)[:, None],
                    data[:, None] * (1 if weights is None else weights),
                )
                terms.append(SparseForm(*arrays).where(arrays[-1] != 0))
        return SparseForm.total(terms)

    def _add_recurrence(self, carried: SparseForm, given: SparseForm) -> None:
        """Its cells are `carried @ cells + given @ u`."""
        multipliers, is_pivot = self.multipliers, self._innovations(given)
        pivots = given.where(is_pivot)
        swapped = SparseForm.ones(pivots.row, pivots.column)
        cells = SparseForm.total([swapped, given.where(~np.isin(given.row, pivots.row))])
        pending = carried.where(~np.isin(carried.row, pivots.row))
        while len(pending.row):  # each round doubles the number of steps that are multiplied out
            cells = SparseForm.total([cells, pending.times(cells, multipliers)]).merged(multipliers)
            pending = pending.times(pending, multipliers)
        # The old coordinate is its cell, less the cell's other terms, over its coefficient.
        others = SparseForm.total([carried.times(cells, multipliers), given.where(~is_pivot)])
        over = SparseForm(pivots.column, pivots.row, multipliers.reciprocal(pivots.which), 1 / pivots.weight)
        solved = over.times(SparseForm.total([swapped, others._replace(weight=-others.weight)]), multipliers)
        kept = np.setdiff1d(np.arange(self.free + 1), pivots.column)
        old_from_new = SparseForm.total([SparseForm.ones(kept, kept), solved])
        self.map = SparseForm.total([self.map.times(old_from_new, multipliers), cells])
        self.origin[pivots.column] = pivots.row
        self._pivots.append(pivots)

    def _innovations(self, given: SparseForm) -> np.ndarray:
        """At most one term of each cell, whose coordinate enters no other and whose coefficient cannot be zero."""
        alone = np.bincount(given.column, minlength=self.free + 1)[given.column] == 1
        is_usable = self.may_swap & alone & (given.column < self.free) & self.multipliers.nonzero[given.which]
        sizes = np.abs(given.weight) * is_usable
        usable = np.flatnonzero(sizes > SMALLEST_STEP * sizes.max(initial=0))
        chosen = np.zeros(len(given.row), bool)
        chosen[usable[np.unique(given.row[usable], return_index=True)[1]]] = True
        return chosen

    def log_jacobian(self, multipliers: Stage) -> list[Plate]:
        """What the density gains as a density of u."""
        pivots = SparseForm.total(self._pivots)
        if not len(pivots.row):
            return []
        which, counts = np.unique(pivots.which, return_counts=True)
        scope = Scope(len(which))
        constant = Scope(1).plate(-np.log(np.abs(pivots.weight)).sum())
        return [constant, scope.plate(-scope.column(counts) * log(Abs(scope.read(multipliers, which))))]

    def coordinates(self, point: Point) -> np.ndarray:
        """u, from the unknowns and from the nodes as they were declared."""
        v = [np.broadcast_to(point[source], (*point.batch, source.size)) for source in self.sources]
        return np.concatenate(v, axis=-1)[..., self.origin]

    def image(self, u: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """v without its 1, for numbers."""
        row, column, which, weight = self.map
        v = np.bincount(row, weight * multipliers[which] * np.append(u, 1.0)[column], self.whole + 1)[:-1]
        v[self.origin] = u  # exactly
        return v

    def about(self, centre: np.ndarray, rows: np.ndarray, multipliers: Multipliers) -> SparseForm:
        """These rows of the map from u to v, with both measured from a centre of v."""
        derived = np.setdiff1d(rows, np.append(self.origin, self.whole))
        terms = self.map.where(np.isin(self.map.row, derived))
        # Each offset is summed by itself before it is squared, so that it keeps its digits.
        shifts = terms._replace(weight=terms.weight * np.append(centre[self.origin], 1.0)[terms.column])
        shifts = SparseForm.total([shifts, SparseForm(derived, derived, np.full(len(derived), ONE), -centre[derived])])
        shifts = shifts.where(shifts.weight != 0)
        shifted, group = np.unique(shifts.row, return_inverse=True)
        which = multipliers.sums(group, shifts.which, shifts.weight)
        offsets = SparseForm(shifted, np.full(len(shifted), self.free), which, np.ones(len(shifted)))
        same = SparseForm.ones(np.append(self.origin, self.whole), np.arange(self.free + 1))
        return SparseForm.total([same, terms.where(terms.column < self.free), offsets])

    def unknown_from(self, unknown: Unknown, u: Node, multipliers: Stage) -> Stage:
        cell = self.map.row - self.starts[unknown]
        terms = self.map._replace(row=cell).where((cell >= 0) & (cell < unknown.size))
        parts = []
        for is_constant in (False, True):
            some = terms.where((terms.column == self.free) == is_constant)
            if len(some.row):
                scope = Scope(len(some.row))
                coefficient = scope.column(some.weight) * scope.read(multipliers, some.which)
                term = coefficient if is_constant else coefficient * scope.read(u, some.column)
                parts.append(Part.of(scope.plate(term), some.row))
        return Stage(unknown.name, unknown.size, parts=tuple(parts))
