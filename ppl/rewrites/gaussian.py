"""Jointly Gaussian unknowns: draw them as one block, and integrate them out, by a sparse LDL' factorisation.

With the log density written as -v'Qv/2 for v = (x, 1), the last pivot of Q is the least value of the quadratic, and
the others multiply to the determinant. So one factorisation gives both the integral and the draw.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from sympy import Expr, S, log, oo, sqrt

from ppl.algebra import noise
from ppl.algebra.functions import LOG_2PI, Less, LessEqual, Require, Where, is_finite
from ppl.algebra.intervals import REAL
from ppl.errors import Declined, Error, LostDigits
from ppl.graph.joint import Factor, Joint, Unknown
from ppl.ir.nodes import SELF, TOTAL, Input, Part, Plate, Read, Scope, Source, Stage
from ppl.ir.reference import Point
from ppl.lazy import cached_property
from ppl.numerics.grouping import ranges
from ppl.numerics.ordering import minimum_degree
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
    only_jumps,
    split_terms,
    verify,
)
from ppl.rewrites.jumps import Values, across_jumps, jumping
from ppl.rewrites.linear_chains import affine_nodes
from ppl.rewrites.quadratic import Basis, Entries, Quadratic, products
from ppl.routines.sparse_ldl import Pattern, SparseLDL

FEW = 32  # elements; an unknown no larger is a set of coefficients, whose basis may be turned
COLLINEAR = 1e-7  # a pivot that keeps less of its diagonal entry has lost half of its digits
SHIFT = 1e-14  # a little above rounding, to keep a matrix of correlations definite
ONLY_ROUNDING = 1e-10  # a turned column has unit length, unless nothing but the shift gave it any
LEAST_SQUARE_SLACK = 1e-7  # it must be right to a small part of one, unless it is so vast that the point has no mass
PROBE_EXCESS = 30  # by about so much the probe overstates the rounding that is met, since errors partly cancel
SINGULAR = 1e-15  # a pivot that keeps less has no digit left
# Products in a factorisation that is taken once or once a sweep, and in one that each evaluation of a density repeats.
MOST_PRODUCTS = 20_000_000
REPEATED_PRODUCTS, PRODUCTS_OF_AN_ELEMENT = 1_000_000, 100


def is_unbounded(unknown: Unknown) -> bool:
    return unknown.ranges_freely and not unknown.discrete and unknown.interval == REAL


def _is_discrete(root: Source) -> bool:
    return isinstance(root, Unknown) and root.discrete


def largest_block(unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> tuple[Unknown, ...]:
    """Unknowns that are Gaussian together, chosen greedily from the largest down."""
    chosen: list[Unknown] = []
    for unknown in sorted(filter(is_unbounded, unknowns), key=lambda unknown: -unknown.size):
        try:
            for factor in factors:
                if unknown in factor.plate.roots:
                    products(split_terms([factor], [*chosen, unknown])[0][0], [*chosen, unknown])
        except Declined:
            continue
        chosen.append(unknown)
    return tuple(unknown for unknown in unknowns if unknown in chosen)


def _pattern(size: int, entries: Entries, budget: float) -> Pattern:
    inner = entries.i < size
    return Pattern(minimum_degree(size, entries.i[inner], entries.j[inner], budget))


def _precision(pattern: Pattern, entries: Entries, absolute: bool = False) -> Stage:
    """Q in the cells of its factor; with `absolute`, the sizes of the terms that make up each cell."""
    scope = Scope(len(entries.i))
    term = scope.column(entries.weight) * scope.read(entries.multipliers, entries.which)
    cells = pattern.cell(pattern.place[entries.i], pattern.place[entries.j])
    return Stage("precision", pattern.cells, parts=(Part.of(scope.plate(abs(term) if absolute else term), cells),))


def _solved(pattern: Pattern, factor: Source, variate: Expr) -> Stage:
    """Back-substitution, last column first: the mean, plus `variate` times each conditional deviation."""
    last, cells = pattern.size - 1, ranges(pattern.pivots[:-1] + 1, pattern.below - 1)
    parts = []
    if len(cells):
        known = Scope(len(cells))
        product = known.read(factor, cells) * known.read(SELF, last - pattern.row[cells])
        parts.append(Part.of(known.plate(product), last - pattern.column[cells]))
    finish = Scope(pattern.size)
    variance, shift = finish.read(factor, pattern.pivots[-2::-1]), finish.read(factor, pattern.pivots[:0:-1] - 1)
    value = variate * sqrt(variance) - (TOTAL + shift) * variance
    return Stage("solution", pattern.size, parts=tuple(parts), finish=finish.plate(value))


def _in_solution(pattern: Pattern, elements: np.ndarray) -> np.ndarray:
    return pattern.size - 1 - pattern.place[elements]


class Factorisation:
    """The nodes for a quadratic in one basis, and how many digits they keep at the trial points."""

    def __init__(self, block: Block, form: Quadratic, basis: Basis, pattern: Pattern | None = None) -> None:
        self.form, self.basis, self.trial = form, basis, block.trial
        self.entries = form.entries(basis)
        if pattern is None or not pattern.holds(self.entries.i, self.entries.j):  # terms may cancel in one basis only
            pattern = _pattern(form.size, self.entries, _affordable_products(block))
        self.pattern = pattern
        self.matrix = _precision(self.pattern, self.entries)
        # The terms of one cell may cancel. As a variable moves, that shows as noise; in data or a state, it is hidden.
        self.hides_cancelling = any(isinstance(root, Input) or _is_discrete(root) for root in self.matrix.roots)
        self.sizes = _precision(self.pattern, self.entries, absolute=True) if self.hides_cancelling else self.matrix
        self.factor = SparseLDL("a Gaussian integral", self.pattern, self.matrix, self.sizes)

    def terms(self, scope: Scope, columns: slice) -> Expr:
        """The size of all that was added and subtracted to make the pivots of these columns."""
        own = scope.read(self.sizes, self.pattern.pivots[columns])
        probe = scope.read(self.factor, self.factor.probes[columns])
        return own + probe**2 / PROBE_EXCESS

    @cached_property
    def losses(self) -> tuple[Plate, Plate]:
        """How many times the terms of each element's pivot exceed it; and the same for the last, the least square."""
        pattern, each, last = self.pattern, Scope(self.pattern.size), Scope(1)
        variance, least = each.read(self.factor, pattern.pivots[:-1]), last.read(self.factor, pattern.pivots[-1:])
        of_least = self.terms(last, slice(-1, None)) / (1 + LEAST_SQUARE_SLACK * abs(least))
        return each.plate(abs(variance) * self.terms(each, slice(-1))), last.plate(of_least)

    @cached_property
    def shares(self) -> np.ndarray:
        """The part of its terms that each element's pivot keeps, at each trial point."""
        return np.nan_to_num(1 / self.trial.rows(self.losses[0]))[..., self.pattern.place[:-1]]

    @property
    def best(self) -> int:
        """The trial point at which the fewest digits are lost."""
        return int(self.shares.min(axis=1).argmax())

    @property
    def _multipliers(self) -> np.ndarray:
        stage = self.entries.multipliers
        return np.broadcast_to(self.trial[stage], (*self.trial.batch, stage.size))[self.best]

    def squares(self) -> np.ndarray:
        """The size of the terms that add up to the constant of the quadratic, at each trial point."""
        i, j, which, weight, multipliers = self.entries
        is_constant = np.minimum(i, j) == self.form.size
        return np.abs(self.trial[multipliers][..., which[is_constant]] * weight[is_constant]).sum(axis=-1)

    def centred_basis(self) -> Basis:
        """The same axes, about the mean at the best trial point."""
        solution = self.trial[_solved(self.pattern, self.factor, S.Zero)][self.best]
        mean = self.basis.to_u(solution[_in_solution(self.pattern, np.arange(self.pattern.size))])
        return self.basis._replace(centre=mean, image=self.form.chains.image(mean, self._multipliers))

    def dense(self, at: np.ndarray) -> np.ndarray:
        """Q among a few elements, at the best trial point."""
        i, j, which, weight, _ = self.entries
        values = self._multipliers[which] * weight
        inside, lower = np.isin(i, at) & np.isin(j, at), np.zeros((len(at), len(at)))
        np.add.at(lower, (at.searchsorted(i[inside]), at.searchsorted(j[inside])), values[inside])
        return lower + np.tril(lower, -1).T

    def log_density(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """What the quadratic claims that the factors add up to, and the size of its terms."""
        i, j, which, weight, multipliers = self.entries
        z = self.basis.to_z(self.form.chains.coordinates(point))
        v = np.concatenate([z, np.ones((*point.batch, 1))], axis=-1)
        terms = point[multipliers][..., which] * weight * v[..., i] * v[..., j] * np.where(i == j, -0.5, -1)
        remainder = sum(point.rows(plate).sum(axis=-1) for plate in self.form.remainder)
        return terms.sum(axis=-1) + remainder, np.abs(terms).sum(axis=-1)


def _affordable_products(block: Block) -> float:
    """A factorisation that another sampler must repeat at each of its steps has to be cheaper."""
    is_repeated = block.others and block.role != "sweep"
    return REPEATED_PRODUCTS + PRODUCTS_OF_AN_ELEMENT * block.dimension if is_repeated else MOST_PRODUCTS


def _conditioned(block: Block, form: Quadratic) -> Factorisation:
    """Centred on the mean; and with nearly collinear coefficients, as of an intercept and a date, made orthogonal."""
    found = Factorisation(block, form, Basis(np.zeros(form.size)))
    if found.shares[found.best].min() < COLLINEAR:
        found = _orthogonalised(block, found) or found
    if not found.shares[found.best].min() > 1 / DOUBTFUL_LOSS:
        _refuse(block, form, found.shares[found.best])
    return Factorisation(block, form, found.centred_basis(), found.pattern)


def _orthogonalised(block: Block, found: Factorisation) -> Factorisation | None:
    """By shifted Cholesky QR (Fukaya and others 2020), among the small unknowns that the factors read directly."""
    form = found.form
    small = [unknown.size <= FEW and unknown not in form.chains.involved for unknown in form.starts]
    at = np.flatnonzero(np.repeat(small, [unknown.size for unknown in form.starts]))
    if not 1 < len(at) <= 2 * FEW:
        return None
    gram = found.dense(at)
    scale = np.abs(gram.diagonal()) ** -0.5
    try:
        root = np.linalg.cholesky(gram * np.outer(scale, scale) + SHIFT * np.eye(len(at)))
    except np.linalg.LinAlgError:
        return None
    if not np.isfinite(root).all():
        return None
    turned = Factorisation(block, form, Basis(np.zeros(form.size), at, scale[:, None] * np.linalg.inv(root).T))
    return turned if turned.dense(at).diagonal().min() > ONLY_ROUNDING else None


def _stable_factorisation(block: Block, factors: list[Factor]) -> Factorisation:
    """A recurrence is sparse in its own values, but ill-conditioned if some steps are tiny. In its noise it is dense.

    An integral is checked for lost digits at every draw, so it tries the sparse form first. A sweep has no such check.
    """
    prefer_sparse = block.role != "sweep"
    try:
        form = Quadratic(factors, block.unknowns, sparse_recurrences=prefer_sparse)
        return _stable_in_every_state(block, _conditioned(block, form))
    except Declined as refusal:
        if not any(stage.recursive for factor in factors for stage in affine_nodes(factor, block.unknowns).values()):
            raise
        with suppress(Declined):
            form = Quadratic(factors, block.unknowns, sparse_recurrences=not prefer_sparse)
            return _stable_in_every_state(block, _conditioned(block, form))
        raise refusal from None


def _stable_in_every_state(block: Block, found: Factorisation) -> Factorisation:
    values = {unknown: block.trial[unknown][[found.best]] for unknown in block.joint.unknowns}
    if block.role == "sweep" and any(isinstance(root, Input) for root in found.matrix.roots):
        block.concluded(partial(_keeps_digits, values, found.losses[0]), found.matrix)
    unknowns = jumping(block.joint, found.matrix)
    if not unknowns:
        return found
    question = partial(_jumps_past_the_cut, block.joint, values, unknowns, found.factor, found.losses)
    if block.concluded(question, found.matrix):
        raise LostDigits(f"the precision matrix is nearly singular at some values of {unknowns[0]}")
    return found


@np.errstate(all="ignore")
def _keeps_digits(values: Values, loss: Plate) -> bool:
    """The basis was chosen for the present data. New ones may be collinear in it, and no draw of a sweep would show."""
    return bool((Point(dict(values.items()), batch=(1,)).rows(loss) < DOUBTFUL_LOSS).all())


def _jumps_past_the_cut(
    joint: Joint, values: Values, jumpers: list[Unknown], factor: SparseLDL, losses: Sequence[Plate]
) -> bool:
    point = across_jumps(joint, values, jumpers, factor.size)
    matrix = point[factor.operands[0]]
    is_possible = np.isfinite(matrix).all(axis=-1) & (matrix[:, factor.pattern.pivots[:-1]] > 0).all(axis=-1)
    is_kept = np.hstack([point.rows(loss) < LOSS_AT_CUT for loss in losses]).all(axis=-1)
    return bool((is_possible & ~is_kept).any())


def joint_normal(block: Block) -> Draw:
    """The exact joint conditional of a block in which the log density is quadratic, or `Declined`."""
    for unknown in block.unknowns:
        if not is_unbounded(unknown):
            raise Declined(f"{unknown} is not on the whole line")
    bound, free = split_terms(block.factors, block.unknowns)
    if not bound:
        raise Declined("its density does not decay")
    found = _stable_factorisation(block, bound)
    form = found.form
    if block.role == "collapse" and form.has_moving_offset and (found.squares() > DOUBTFUL_LOSS).all():
        raise Declined("its mean depends on a variable that lies so far from zero that their squares would cancel")
    verify(block, [factor.plate for factor in bound], found.log_density)
    plates, doubts = _marginal(found, f"the integral over {block} is so ill-conditioned that rounding spoils it")
    plates += form.chains.log_jacobian(found.entries.multipliers)
    marginal = [*free, *marginal_factors([*form.remainder, *plates], block.factors)]
    return Draw(_draws(found), _words(block, found.pattern), marginal=marginal, doubts=doubts)


def _words(block: Block, pattern: Pattern) -> str:
    dimensions = "1 dimension" if pattern.size == 1 else f"{pattern.size:,} dimensions"
    is_sparse = pattern.size > 12 and pattern.cells < pattern.size**2 / 4  # under half of its triangle
    return f"{block} | rest ~ Normal, in {dimensions} by a {'sparse ' if is_sparse else ''}Cholesky factor"


def _draws(found: Factorisation) -> dict[Unknown, Source]:
    form, solution = found.form, _solved(found.pattern, found.factor, noise.Normal(0))
    places = {unknown: np.arange(start, start + unknown.size) for unknown, start in form.starts.items()}
    coordinates = {unknown: _coordinates(own, solution, found) for unknown, own in places.items()}
    if form.chains.is_identity:
        return {unknown: Stage.of(plate, unknown.name) for unknown, plate in coordinates.items()}
    u = Stage("coordinates", form.size, parts=tuple(map(Part, coordinates.values(), places.values())))
    return {unknown: form.chains.unknown_from(unknown, u, found.entries.multipliers) for unknown in places}


def _coordinates(own: np.ndarray, solution: Stage, found: Factorisation) -> Plate:
    """Some elements of u, from the solution for z."""
    basis, scope = found.basis, Scope(len(own))
    if own[0] in basis.at:
        mixed = _in_solution(found.pattern, basis.at)[None]
        z = scope.bind(Read(solution, mixed, basis.matrix[basis.at.searchsorted(own)]))
    else:
        z = scope.read(solution, _in_solution(found.pattern, own))
    return scope.plate(scope.column(basis.centre[own]) + z)


def _marginal(found: Factorisation, complaint: str) -> tuple[list[Plate], list[ErrorCheck]]:
    if found.hides_cancelling and not (found.trial.rows(found.losses[1]) < DOUBTFUL_LOSS).any():
        raise Declined(complaint)
    pattern, each, last = found.pattern, Scope(found.pattern.size), Scope(1)
    constant = pattern.size * LOG_2PI / 2 + np.linalg.slogdet(found.basis.matrix)[1]
    volume = log(each.read(found.factor, pattern.pivots[:-1])) / 2
    height = constant - last.read(found.factor, pattern.pivots[-1:]) / 2
    volume_loss, height_loss = each.adopt(found.losses[0]), last.adopt(found.losses[1])
    if only_jumps(found.matrix):
        is_possible = LessEqual(0, each.read(found.matrix, pattern.pivots[:-1]))  # at zero, its mass is infinite
        volume = Where(is_possible, Where(Less(volume_loss, LOSS_AT_CUT), volume, LURE), -oo)
        height = height + ROUNDING * found.terms(last, slice(-1, None))
        height = Where(is_finite(height), height, 0)
        cause: type[Declined] = LostDigits
    else:
        volume, height = _cut_off(volume, volume_loss), _cut_off(height, height_loss)
        cause = Declined
    doubts = [
        ErrorCheck(Stage.of(scope.plate(Less(loss, DOUBTFUL_LOSS))), complaint, NEAR_THE_CUT, cause)
        for scope, loss in ((each, volume_loss), (last, height_loss))
    ]
    return [each.plate(volume), last.plate(height)], doubts


def _cut_off(term: Expr, loss: Expr) -> Expr:
    """The density fades out before it is cut off, since rounding would make a sharp edge flicker."""
    return term + Require(Less(loss, 10 * LOSS_AT_CUT)) - (loss / LOSS_AT_CUT) ** 4


def _refuse(block: Block, form: Quadratic, shares: np.ndarray) -> None:
    worst = int(shares.argmin())
    unknown = [unknown for unknown, start in form.starts.items() if start <= worst][-1]
    switched = any(map(_is_discrete, form.multipliers.stage().roots))
    if shares[worst] < SINGULAR and not switched and not all(u.proper for u in block.unknowns):
        element = f"[{worst - form.starts[unknown]}]" * (unknown.size > 1)
        raise Error(
            f"The posterior of {unknown}{element} is improper, or too nearly so to compute: the data do not tell it "
            f"apart from the rest of {block}. Give it a proper prior, or drop or centre a collinear predictor."
        )
    raise Declined(f"the precision matrix is nearly singular at {unknown}")
