"""Read a log density as -v'Qv/2, where v is some unknowns followed by 1, and each entry of Q is a sum of products of
a constant and a formula of the other variables. The constants are sums over the data, taken once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from sympy import Add, Expr, Mul, S

from ppl.algebra.expansion import Misfit, affine, quadratic
from ppl.algebra.functions import Where
from ppl.errors import Declined
from ppl.graph.joint import Factor, Unknown
from ppl.ir import display
from ppl.ir.long_data import long_reads, precomputed
from ppl.ir.nodes import Part, Plate, Scope, Source, Stage
from ppl.ir.passes.flatten import folded
from ppl.ir.passes.statistics import compressed
from ppl.ir.reference import Point
from ppl.numerics.grouping import grouped
from ppl.rewrites.block import MOST_ROWS, no_closed_form, unpicked
from ppl.rewrites.linear_chains import LinearChains, affine_nodes
from ppl.rewrites.sparse_forms import Multipliers, SparseForm, separated

MOST_PAIRS = 400  # of distinct formulas in the two forms of a product; sympy multiplies each pair


class AffineRows(NamedTuple):
    """A sparse matrix with the same number of entries in each row."""

    index: np.ndarray  # type: ignore[assignment]  # shadows tuple.index
    weight: np.ndarray


class Entries(NamedTuple):
    """Q[i, j] and Q[j, i] gain `weight * multipliers[which]`."""

    i: np.ndarray
    j: np.ndarray
    which: np.ndarray
    weight: np.ndarray
    multipliers: Stage


class Basis(NamedTuple):
    """u = centre + z, except that the few elements `at` are centre + matrix @ z[at]."""

    centre: np.ndarray
    at: np.ndarray = np.zeros(0, np.int64)
    matrix: np.ndarray = np.zeros((0, 0))
    image: np.ndarray | None = None  # of the centre, in the unknowns and the linear nodes; by default zeros

    def to_u(self, z: np.ndarray) -> np.ndarray:
        u = z.copy()
        u[..., self.at] = z[..., self.at] @ self.matrix.T
        return self.centre + u

    def to_z(self, u: np.ndarray) -> np.ndarray:
        z = u - self.centre
        z[..., self.at] = z[..., self.at] @ np.linalg.inv(self.matrix).T
        return z


class Products(NamedTuple):
    """A factor as a sum of terms, each a weight and at most two forms that are affine in unknowns and `nodes`."""

    plate: Plate
    terms: tuple[tuple[Expr, ...], ...]
    nodes: dict[Source, Stage]


def products(factor: Factor, unknowns: Sequence[Unknown]) -> Products:
    """Or `Declined`, if the factor is not quadratic in these unknowns."""
    nodes = affine_nodes(factor, unknowns)
    plate = unpicked(factor.plate, [*unknowns, *nodes])
    try:
        return Products(plate, quadratic(plate.expr, plate.symbols_of([*unknowns, *nodes])), nodes)
    except Misfit as misfit:
        raise no_closed_form(display.named(plate, misfit.term)) from None


def _shortened(factor: Factor) -> list[Factor]:
    """Each row of live data gets a multiplier, so long data are first reduced to their statistics."""
    if not long_reads(factor.plate):
        return [factor]
    return [factor.having(part.plate) for part in compressed(Part.of(folded(factor.plate)))]


def _centred(expanded: Products) -> Products:
    """With each offset that is long data as its present value plus a change, since only a constant can be centred."""
    plate, terms, nodes = expanded
    offsets = {term.as_coeff_Mul()[1] for _, *forms in terms for form in forms for term in Add.make_args(form)}
    if not (live := [s for s in long_reads(plate) if s in offsets]):
        return expanded
    scope = Scope(plate.rows)
    renamed = {s: scope.bind(slot) for s, slot in plate.slots.items()}
    parted = dict(renamed)
    for s in live:
        present = scope.column(Point().rows(plate.having(s)))
        parted[s] = present + scope.read(precomputed(Stage.of(scope.plate(renamed[s] - present))))

    def centred(form: Expr) -> Expr:
        return Add(
            *(term.xreplace(parted if term.as_coeff_Mul()[1] in live else renamed) for term in Add.make_args(form))
        )

    terms = tuple((weight.xreplace(renamed), *map(centred, forms)) for weight, *forms in terms)
    return Products(Plate(plate.expr.xreplace(parted), scope.slots, plate.rows), terms, nodes)


class Outer(NamedTuple):
    """In each row, `times * scale * multiplier * (left @ v) * (right @ v)`."""

    which: np.ndarray
    scale: np.ndarray
    left: AffineRows
    right: AffineRows
    times: float


class Quadratic:
    """The data are summed for the unknowns and the linear nodes alike, and the nodes are then multiplied out."""

    def __init__(
        self,
        factors: Sequence[Factor],
        unknowns: Sequence[Unknown],
        sparse_recurrences: bool = True,
        other_nodes: Mapping[Source, Stage] = {},
    ) -> None:
        expanded = [_centred(products(short, unknowns)) for factor in factors for short in _shortened(factor)]
        nodes = {**other_nodes, **{node: stage for one in expanded for node, stage in one.nodes.items()}}
        self.multipliers = Multipliers()
        self.chains = LinearChains(unknowns, nodes, self.multipliers, sparse_recurrences)
        self.starts = {unknown: self.chains.starts[unknown] for unknown in unknowns}
        self.size = self.chains.free
        self.remainder: list[Plate] = []  # the terms that are free of the unknowns
        self.has_moving_offset = False  # one that other unknowns decide, and that no constant centre can take away
        self._outers: list[Outer] = []
        for plate, terms, _ in expanded:
            for weight, *forms in terms:
                if forms:
                    self._add(plate, weight, forms)
                else:
                    self.remainder.append(plate.having(weight))

    def _add(self, plate: Plate, weight: Expr, forms: list[Expr]) -> None:
        is_square = len(forms) == 2 and forms[0] == forms[1]
        left = list(self.matrices(plate, forms[0]).items())
        right = left if is_square else list(self.matrices(plate, forms[1] if forms[1:] else S.One).items())
        if len(left) * len(right) > MOST_PAIRS:
            raise Declined("its coefficients depend on too many other variables")
        pairs = combinations_with_replacement(left, 2) if is_square else product(left, right)
        for (h, scale), ((g, a), (k, b)) in product(separated(plate, weight), pairs):
            times = 2 if is_square and a is not b else 1
            self._outers.append(Outer(self.multipliers.of_formula(plate, _guarded(h, g * k)), scale, a, b, times))

    def matrices(self, plate: Plate, form: Expr) -> dict[Expr, AffineRows]:
        """An affine form as a sum of formulas of the other variables, each times a constant matrix times v."""
        found: dict[Expr, list[AffineRows]] = {}
        for s, coefficient in affine(form, plate.symbols_of(self.chains.sources)).items():
            read = plate.reads.get(s)
            index = np.array([[self.chains.whole]]) if read is None else read.index + self.chains.starts[read.source]
            for g, column in separated(plate, coefficient):
                self.has_moving_offset |= read is None and any(isinstance(r, Unknown) for r in plate.having(g).roots)
                weight = column[:, None] * (1 if read is None or read.weight is None else read.weight)
                found.setdefault(g, []).append(AffineRows(index, weight))
        return {g: AffineRows(*(_beside(arrays) for arrays in zip(*pieces))) for g, pieces in found.items()}

    def entries(self, basis: Basis) -> Entries:
        """Q for z. A centre near the mode keeps the squares of the data small, and so keeps their digits."""
        image = np.zeros(self.chains.whole) if basis.image is None else basis.image
        form, multipliers = self._summed(basis._replace(centre=image)), self.multipliers
        if not self.chains.is_identity:
            multipliers = multipliers.fork()
            chain = self.chains.about(image, np.union1d(form.row, form.column), multipliers)
            form = form.times(chain, multipliers).T.times(chain, multipliers)
            lower = form._replace(row=np.maximum(form.row, form.column), column=np.minimum(form.row, form.column))
            form = lower.merged(multipliers)
        weight = -np.where(form.row == form.column, 2, 1) * form.weight
        return Entries(form.row, form.column, form.which, weight, multipliers.stage())

    def _summed(self, basis: Basis) -> SparseForm:
        """The coefficient of each product of two elements of v, with the later one as the row."""
        keys, weights = [np.zeros(0, np.int64)], [np.zeros(0)]
        n, count = self.chains.whole + 1, len(self.multipliers)
        if n * n * count >= 2**63:
            raise Declined("it is too large to factorise")
        for which, scale, a, b, times in self._outers:
            a, b = self._in_basis(a, basis), self._in_basis(b, basis)
            for rows, gram in _grams(which, scale, a, b):
                i, j = (m.index[rows % len(m.index)] for m in (a, b))
                low, high = np.minimum(i[:, :, None], j[:, None, :]), np.maximum(i[:, :, None], j[:, None, :])
                keys.append(((high * n + low) * count + which[rows][:, None, None]).ravel())
                weights.append((times * gram).ravel())
        key, place = np.unique(np.concatenate(keys), return_inverse=True)
        weight = np.bincount(place, np.concatenate(weights))
        pair, which = np.divmod(key, count)
        i, j = np.divmod(pair, n)
        return SparseForm(i, j, which, weight).where((weight != 0) | (i == n - 1))

    def _in_basis(self, rows: AffineRows, basis: Basis) -> AffineRows:
        one = self.chains.whole
        offset = (rows.weight * np.append(basis.centre, 1.0)[rows.index]).sum(axis=1, keepdims=True)
        mixed = np.isin(rows.index[0], basis.at)
        kept = ~mixed & (rows.index[0] != one)
        pieces = [(rows.index[:, kept], rows.weight[:, kept]), (np.array([[one]]), offset)]
        if mixed.any():
            columns = (
                rows.weight[:, k, None] * basis.matrix[basis.at.searchsorted(rows.index[:, k])]
                for k in np.flatnonzero(mixed)
            )
            pieces.append((basis.at[None], reduce(np.add, columns)))
        return AffineRows(*map(_beside, zip(*pieces)))


def _guarded(weight: Expr, coefficient: Expr) -> Expr:
    """Their product. A weight that switches a term off does so even where the coefficient is undefined."""
    switch = next((f for f in Mul.make_args(weight) if isinstance(f, Where) and 0 in f.args[1:]), None)
    if switch is None:
        return weight * coefficient
    others = Mul(*(f for f in Mul.make_args(weight) if f is not switch))
    condition, *branches = switch.args
    return others * Where(condition, *(0 if branch == 0 else _guarded(branch, coefficient) for branch in branches))


def _beside(arrays: Sequence[np.ndarray]) -> np.ndarray:
    rows = max(map(len, arrays))
    return np.hstack([np.broadcast_to(array, (rows, array.shape[1])) for array in arrays])


def _grams(
    which: np.ndarray, scale: np.ndarray, a: AffineRows, b: AffineRows
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each group of rows with one multiplier and one pattern: its first row, and a' diag(scale) b."""
    rows = len(which)
    groups = grouped([which, *a.index.T, *b.index.T], rows, rows)
    assert groups
    if len(groups.first) * a.index.shape[1] * b.index.shape[1] > MOST_ROWS:
        raise Declined("its precision matrix has too many terms")
    left, right = (np.broadcast_to(w, (rows, w.shape[1])) for w in (a.weight * scale[:, None], b.weight))
    for members, chosen in groups.by_size():
        yield groups.first[chosen], left[members].mT @ right[members]
