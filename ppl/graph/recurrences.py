"""Array operations in which each element needs earlier ones, as stages that read themselves."""

from __future__ import annotations

import numpy as np
from sympy import sqrt

from ppl.algebra.functions import Where
from ppl.errors import Error
from ppl.graph.terms import Call, Term, plate_of, summed_along
from ppl.ir.nodes import SELF, TOTAL, Column, Part, Plate, Read, Scope, Stage
from ppl.ir.reference import Point
from ppl.language.tensor import MULTIPLY
from ppl.numerics.grouping import ranges

MOST_PRODUCTS = 20_000_000
SHORT_SUM = 250_000  # up to this many products, a running sum is a matrix, whose linearity the algebra sees


def constant_rows(plate: Plate) -> np.ndarray:
    """The rows of a plate that depends on nothing that changes."""
    return Point().rows(plate)


def cumulative(term: Term, places: np.ndarray) -> Term:
    """The running sum of a term, whose rows are laid out along the last axis of `places`."""
    rows, n = places.size, places.shape[-1]
    places = places.reshape(-1, n)
    if rows * n <= SHORT_SUM:
        line, step = np.divmod(np.argsort(places.ravel()), n)
        earlier = Column(1.0 * (np.arange(n) <= step[:, None]).ravel())
        if wide := summed_along(Call(MULTIPLY, (earlier, term.take(places[line].ravel()))), rows, n):
            return wide
    scope = Scope(rows - len(places))
    before = Part.of(scope.plate(scope.read(SELF, places[:, :-1])), places[:, 1:].ravel())
    parts = Part(plate_of(term, rows), np.arange(rows)), before
    return Read.at(Stage("a running sum", rows, parts=parts), np.arange(rows))


def triangular(kind: str, matrices: Plate, n: int, name: str) -> Read:
    """The Cholesky factor of each n by n matrix, or the inverse of each lower triangle, row by row."""
    size = matrices.rows
    if size * n // 6 > MOST_PRODUCTS:
        raise Error(f"{name} is a random {n} by {n} matrix, past the limit of about 490. Use a low-rank form of it.")
    cell = np.arange(size)
    base, i, j = cell - cell % (n * n), cell % (n * n) // n, cell % n
    lower, given = np.flatnonzero(j <= i), Stage.of(matrices, name)
    first, counts = (np.zeros_like(j), np.where(j <= i, j, 0)) if kind == "cholesky" else (j, (i - j).clip(0))
    k, at = ranges(first, counts), np.repeat(cell, counts)
    products, finish = Scope(len(k)), Scope(size)
    if kind == "cholesky":
        start = Part(matrices.take(lower), lower)
        product = products.read(SELF, base[at] + i[at] * n + k) * products.read(SELF, base[at] + j[at] * n + k)
        last = Where(finish.column(i == j), sqrt(TOTAL), TOTAL / finish.read(SELF, base + np.minimum(i, j) * (n + 1)))
    else:
        start = Part(Scope(size // n).plate(1), np.flatnonzero(i == j))
        product = products.read(given, base[at] + i[at] * n + k) * products.read(SELF, base[at] + k * n + j[at])
        last = TOTAL / finish.read(given, base + i * (n + 1))
    stage = Stage(
        f"the {kind} of {name}", size, parts=(start, Part(products.plate(-product), at)), finish=finish.plate(last)
    )
    return Read.at(stage, cell)
