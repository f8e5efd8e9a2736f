"""Rules that lower the operations in which an element needs whole arrays: to a routine, or if small to stages.

A rule takes a node and its `Arguments`, and gives a term with a row for every element, at every step of any `Repeat`.
To add an operation, write its rule and list it in `RULES`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sympy import sqrt

from ppl.algebra.functions import Where
from ppl.algebra.intervals import INF, REAL, Interval
from ppl.errors import Error
from ppl.graph.assembly import end_to_end
from ppl.graph.layout import Steps, numbering
from ppl.graph.terms import Call, Term, literal, plate_of, summed_along
from ppl.ir.nodes import SELF, TOTAL, Column, Constants, Part, Plate, Read, Scope, Source, Stage
from ppl.language import linear_algebra as la
from ppl.language import tensor as t
from ppl.language.recurrence import Recurrence
from ppl.language.tensor import Tensor
from ppl.numerics.grouping import ranges
from ppl.routines.cholesky import DenseCholesky
from ppl.routines.lu import GeneralSolve, LogDeterminant
from ppl.routines.normal_terms import DenseNormalTerms
from ppl.routines.product import MatrixProduct
from ppl.routines.repeated_scan import RepeatedScan
from ppl.routines.running_sum import RunningSum
from ppl.routines.scan import Scan, StepBody
from ppl.routines.toeplitz import ToeplitzNormalTerms
from ppl.routines.triangular_solve import TriangularSolve

SHORT_SUM = 32  # a running sum this short is a triangular matrix of ones, which every rewrite can read
MOST_PRODUCTS = 20_000_000  # that a matrix product may list as rows, where the algebra sees them


class Arguments:
    """Lowers chosen elements of a node's arguments, once for each step of the `Repeat` that the node is in, if any."""

    def __init__(self, lowering: Any, repeat: t.Repeat | None) -> None:
        self.lowering, self.repeat = lowering, repeat
        self.steps = 1 if repeat is None else len(repeat)

    def term(self, tensor: Tensor, elements: np.ndarray) -> Term:
        elements = elements.ravel()
        if self.repeat is None:
            return self.lowering.term(tensor, elements)
        at = np.repeat(np.arange(self.steps), len(elements))
        return self.lowering.term(tensor, np.tile(elements, self.steps), Steps(self.repeat, at))

    def source(self, tensor: Tensor, elements: np.ndarray | None = None) -> Source:
        elements = numbering(tensor.shape) if elements is None else elements
        term, size = self.term(tensor, elements), self.steps * elements.size
        is_plain = isinstance(term, Read) and term.plain and term.source.size == size
        if is_plain and np.array_equal(term.index[:, 0], np.arange(size)):  # type: ignore[union-attr]
            return term.source  # type: ignore[union-attr]
        return end_to_end([term], [size], str(tensor))

    def count(self, node: la.MatrixOperation) -> int:
        return self.steps * math.prod(node.batch)

    def triangle(self, node: la.MatrixOperation) -> Source:
        """The lower triangle of each of a node's matrices, packed row by row."""
        return self.source(node.args[0], _stack(node, 0)[..., np.tri(_order(node), dtype=bool)])


def _stack(node: la.MatrixOperation, k: int) -> np.ndarray:
    """The elements of argument k, with a matrix for each of the node's."""
    shape = node.args[k].shape
    return np.broadcast_to(numbering(shape), (*node.batch, *shape[-2:]))


def _order(node: Tensor) -> int:
    return node.args[0].shape[-1]


def _whole(source: Source) -> Read:
    return Read.at(source, np.arange(source.size))


# Linear algebra


def _cholesky(node: la.Cholesky, arguments: Arguments) -> Term:
    n, name = _order(node), f"the Cholesky factor of {node}"
    if n > la.SMALL:
        return _whole(DenseCholesky(name, arguments.count(node), n, arguments.triangle(node)))
    matrices = _matrices(node, arguments)
    cell, corner, i, j = _cells(matrices.rows, n)
    counts = np.where(j <= i, j, 0)
    k, at = ranges(np.zeros_like(j), counts), np.repeat(cell, counts)
    products, finish, lower = Scope(len(k)), Scope(matrices.rows), cell[j <= i]
    product = products.read(SELF, corner[at] + i[at] * n + k) * products.read(SELF, corner[at] + j[at] * n + k)
    last = Where(finish.column(i == j), sqrt(TOTAL), TOTAL / finish.read(SELF, corner + np.minimum(i, j) * (n + 1)))
    parts = Part(matrices.take(lower), lower), Part(products.plate(-product), at)
    return _whole(Stage(name, matrices.rows, parts=parts, finish=finish.plate(last)))


def _lower_inverse(node: la.LowerInverse, arguments: Arguments) -> Term:
    n, name, count = _order(node), f"the inverse of {node}", arguments.count(node)
    if n > la.SMALL:
        identities = Constants(np.tile(np.eye(n), (count, 1)))
        return _whole(TriangularSolve(name, count, n, n, arguments.triangle(node), identities, transposed=False))
    given = Stage.of(_matrices(node, arguments), str(node))
    cell, corner, i, j = _cells(given.size, n)
    counts = (i - j).clip(0)
    k, at = ranges(j, counts), np.repeat(cell, counts)
    products, finish = Scope(len(k)), Scope(given.size)
    product = products.read(given, corner[at] + i[at] * n + k) * products.read(SELF, corner[at] + k * n + j[at])
    last = TOTAL / finish.read(given, corner + i * (n + 1))
    parts = Part(Scope(count * n).plate(1), cell[i == j]), Part(products.plate(-product), at)
    return _whole(Stage(name, given.size, parts=parts, finish=finish.plate(last)))


def _matrices(node: Tensor, arguments: Arguments) -> Plate:
    return plate_of(arguments.term(node.args[0], numbering(node.shape)), arguments.steps * node.size)


def _cells(size: int, n: int) -> tuple[np.ndarray, ...]:
    """Each cell of some n by n matrices, the first cell of its matrix, and its row and column there."""
    cell = np.arange(size)
    return cell, cell - cell % (n * n), cell % (n * n) // n, cell % n


def _lower_solve(node: la.LowerSolve, arguments: Arguments) -> Term:
    triangle, b = arguments.triangle(node), arguments.source(node.args[1], _stack(node, 1))
    name, (n, k) = f"a triangular solve with {node.args[0]}", node.shape[-2:]
    return _whole(TriangularSolve(name, arguments.count(node), n, k, triangle, b, node.setting))


def _solve(node: la.Solve, arguments: Arguments) -> Term:
    count, (n, k) = arguments.count(node), node.shape[-2:]
    matrix, b = arguments.source(node.args[0], _stack(node, 0)), arguments.source(node.args[1], _stack(node, 1).mT)
    solutions = GeneralSolve(f"a solve with {node.args[0]}", count, n, k, matrix, b)
    return Read.at(solutions, np.arange(solutions.size).reshape(count, k, n).mT)


def _log_determinant(node: la.SignedLogDeterminant, arguments: Arguments) -> Term:
    name = f"the determinant of {node}"
    return _whole(LogDeterminant(name, arguments.count(node), _order(node), arguments.source(node.args[0])))


def _normal_terms(node: la.NormalTerms, arguments: Arguments) -> Term:
    residuals, count = arguments.source(node.args[1], _stack(node, 1)), arguments.count(node)
    name, n, k = f"a factorisation of {node.args[0]}", _order(node), node.shape[-1] - 1
    elements = numbering((n, n))
    if count == 1 and _is_toeplitz(arguments.term(node.args[0], elements), n):
        return _whole(ToeplitzNormalTerms(name, k, arguments.source(node.args[0], elements[:, 0]), residuals))
    return _whole(DenseNormalTerms(name, count, n, k, arguments.triangle(node), residuals))


def _is_toeplitz(matrix: Term, n: int) -> bool:
    """Whether each element of the lower triangle has the same formula and numbers as the one up its diagonal."""
    if isinstance(matrix, Call):
        return all(_is_toeplitz(arg, n) for arg in matrix.args)
    squares = (column.reshape(n, n) for column in matrix.columns if len(column) > 1)
    return not any(np.tril(square[1:, 1:] != square[:-1, :-1]).any() for square in squares)


def _sides(node: t.MatMul) -> list[np.ndarray]:
    """The elements of the two arguments, as stacks of matrices of one length."""
    left, right = (numbering(arg.shape) for arg in node.args)
    left, right = np.atleast_2d(left), right if right.ndim > 1 else right[:, None]
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    return [np.broadcast_to(side, (*batch, *side.shape[-2:])) for side in (left, right)]


def is_dense_product(node: t.MatMul) -> bool:
    """Whether BLAS should take a product. Any other is listed in rows, where the algebra can see that it is linear."""
    if node.args[1].ndim == 1 and not node.args[0].unknown:  # a design matrix, whose entries are too many to number
        return False
    left, right = _sides(node)
    lengths = *left.shape[-2:], right.shape[-1]
    if node.size * lengths[1] > MOST_PRODUCTS and min(lengths) > 1:
        return True
    if not all(arg.unknown for arg in node.args):
        return False
    return min(lengths) > la.SMALL or any(map(_is_from_lapack, node.args))


def _is_from_lapack(node: Tensor) -> bool:
    while isinstance(node, t.Rearrange):
        node = node.args[0]
    return isinstance(node, la.Cholesky | la.LowerInverse) and _order(node) > la.SMALL


def _product(node: t.MatMul, arguments: Arguments) -> Term:
    left, right = _sides(node)
    count = arguments.steps * math.prod(left.shape[:-2])
    m, k, n = *left.shape[-2:], right.shape[-1]
    operands = arguments.source(node.args[0], left), arguments.source(node.args[1], right)
    return _whole(MatrixProduct(f"a matrix product in {node}", count, m, k, n, *operands))


# Recurrences


def _running_sum(node: t.Cumsum, arguments: Arguments) -> Term:
    n = node.shape[node.setting]
    along = np.moveaxis(numbering(node.shape), node.setting, -1)
    offsets = node.size * np.arange(arguments.steps)[:, None]
    place = (offsets + np.argsort(along, axis=None)).ravel()  # of each element, when the runs are laid end to end
    if n <= SHORT_SUM:
        run, step = np.divmod(place, n)
        terms = arguments.term(node.args[0], along).take((run[:, None] * n + np.arange(n)).ravel())
        so_far = Column(1.0 * (np.arange(n) <= step[:, None]).ravel())
        if wide := summed_along(Call(t.WHERE, (so_far, terms, literal(0))), len(place), n):
            return wide
    return Read.at(RunningSum(arguments.source(node.args[0], along), n), place)


def _recurrence(node: Recurrence, arguments: Arguments) -> Term:
    if arguments.repeat is not None:
        raise Error("A scan inside the step of a Markov sequence cannot use the state. Write its steps out in a loop.")
    firsts, inputs, shared = node.split(node.args)
    step, lowering = node.step, arguments.lowering
    first = end_to_end([arguments.term(x, numbering(x.shape)) for x in firsts], [x.size for x in firsts], "first")
    sequences = {row: arguments.source(x) for row, x in zip(step.rows, inputs)}
    changing = {stand_in: x for stand_in, x in zip(step.shared, shared) if x in lowering.changing}
    outer = _shared_once(changing, arguments)
    like = {source: _source_like(source, source.size) for source in outer.values()}
    inner: dict[Tensor, Source] = {row: _source_like(sequence, row.size) for row, sequence in sequences.items()}
    inner |= {stand_in: like[source] for stand_in, source in outer.items()}

    def lowered(tensors: Sequence[Tensor], previous: Source) -> Source:
        places = {x: (source, np.arange(x.size)) for x, source in inner.items()}
        for carry, end in zip(step.carries, np.cumsum([carry.size for carry in step.carries])):
            places[carry] = previous, np.arange(end - carry.size, end)
        return type(lowering)(places, is_step=True).array(tensors, name="a step")

    def body_given(previous: Source) -> StepBody:
        following = lowered(step.following[: len(step.carries)], previous)
        return StepBody(following, previous, tuple(inner[row] for row in sequences), tuple(like.values()))

    name, operands = f"a scan over {node}", (first, list(sequences.values()), list(like))
    if step.max_steps is None:
        body = _by_induction(body_given, first, step.carries[0].within if len(step.carries) == 1 else REAL)
        scan: Source = Scan(name, body, len(node), *operands)
    else:
        body = body_given(Source("previous", first.size, is_logarithm=True))
        until = lowered(step.following[-1:], body.previous)
        scan = RepeatedScan(name, body, until, len(node), step.max_steps, *operands)
    return Read.at(scan, first.size + np.arange(node.size))


def _shared_once(tensors: Mapping[Tensor, Tensor], arguments: Arguments) -> dict[Tensor, Source]:
    """A source for each. Those that read the same elements get the same one, as when `theta[0]` is written twice."""
    found, reads = {}, list[tuple[Read, Source]]()
    for stand_in, x in tensors.items():
        term = arguments.term(x, numbering(x.shape))
        twin = next((source for read, source in reads if source.size == x.size and read.same(term)), None)  # type: ignore[arg-type]
        found[stand_in] = twin or arguments.source(x)
        if twin is None and isinstance(term, Read):
            reads.append((term, found[stand_in]))
    return found


def _source_like(source: Source, size: int) -> Source:
    return Source(source.name, size, source.interval, source.is_logarithm)


def _by_induction(body_given: Callable[[Source], StepBody], first: Source, known: Interval) -> StepBody:
    """The step, knowing what is true of the first state and is kept by a step: its sign, and that it is finite."""
    supposed = known
    if known == REAL and first.interval.low >= 0:
        supposed = Interval(0.0, INF, first.interval.positive)
    previous = Source("previous", first.size, supposed, first.is_logarithm)
    while True:
        body = body_given(previous)
        found = body.following.interval
        keeps_sign = found.positive if previous.interval.positive else found.low >= 0
        if body.following.is_logarithm and not previous.is_logarithm:
            previous = replace(previous, is_logarithm=True)
        elif previous.interval != known and not keeps_sign:
            previous = replace(previous, interval=known)
        else:
            return body


RULES: dict[type, Callable[[Any, Arguments], Term]] = {
    la.Cholesky: _cholesky,
    la.LowerInverse: _lower_inverse,
    la.LowerSolve: _lower_solve,
    la.Solve: _solve,
    la.SignedLogDeterminant: _log_determinant,
    la.NormalTerms: _normal_terms,
    t.MatMul: _product,
    t.Cumsum: _running_sum,
    t.Stored: lambda node, arguments: _whole(arguments.source(node.args[0])),
    Recurrence: _recurrence,
}


def has_rule(node: Tensor) -> bool:
    return is_dense_product(node) if isinstance(node, t.MatMul) else type(node) in RULES
