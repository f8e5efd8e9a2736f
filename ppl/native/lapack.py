"""BLAS and LAPACK for matrices stored row by row, which to Fortran are their transposes.

A triangular matrix is always lower, and what lies above its diagonal is never read.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

from ppl.native.builder import Array, Operand, Value
from ppl.native.scipy_symbols import BLAS, LAPACK, SCIPY_PREFIX

Side = Literal["left", "right"]
_FORTRAN_SIDE = {"left": "R", "right": "L"}


class Matrix(NamedTuple):
    """Memory that holds so many rows and columns, taken as it is or as its transpose."""

    array: Array
    rows: int
    columns: int
    transposed: bool = False

    @property
    def T(self) -> Matrix:
        return self._replace(transposed=not self.transposed)

    @property
    def shape(self) -> tuple[int, int]:
        return (self.columns, self.rows) if self.transposed else (self.rows, self.columns)

    @property
    def flag(self) -> str:
        return "T" if self.transposed else "N"

    @property
    def stored(self) -> tuple[Array, int]:
        """The pointer and the leading dimension."""
        return self.array, self.columns


def multiply(result: Matrix, a: Matrix, b: Matrix, times: float = 1.0, keep: float = 0.0) -> None:
    """result = times * a @ b + keep * result."""
    sizes = result.columns, result.rows, a.shape[1]
    arguments = b.flag, a.flag, *sizes, times, *b.stored, *a.stored, keep, *result.stored
    result.array.code.call_by_reference(SCIPY_PREFIX + BLAS + "dgemm", *arguments)


def multiply_by_triangle(triangle: Matrix, b: Matrix, side: Side = "left") -> None:
    """b = triangle @ b, or b @ triangle."""
    _with_triangle("dtrmm", triangle, b, side)


def divide_by_triangle(triangle: Matrix, b: Matrix, side: Side = "left") -> None:
    """b = inv(triangle) @ b, or b @ inv(triangle)."""
    _with_triangle("dtrsm", triangle, b, side)


def _with_triangle(name: str, triangle: Matrix, b: Matrix, side: Side) -> None:
    options = _FORTRAN_SIDE[side], "U", triangle.flag, "N"
    arguments = *options, b.columns, b.rows, 1.0, *triangle.stored, *b.stored
    b.array.code.call_by_reference(SCIPY_PREFIX + BLAS + name, *arguments)


def factorise(matrix: Matrix) -> Value:
    """Replace the lower triangle by its Cholesky factor. Returns whether the matrix was positive definite."""
    return _in_place("dpotrf", matrix)


def invert_from_factor(factor: Matrix) -> None:
    """Replace a Cholesky factor by the lower triangle of the inverse of its matrix."""
    _in_place("dpotri", factor)


def _in_place(name: str, matrix: Matrix) -> Value:
    code = matrix.array.code
    return code.call_by_reference(SCIPY_PREFIX + LAPACK + name, "U", matrix.rows, *matrix.stored, 0).equals(0)


class LU:
    """Replaces a square matrix by its factors. `regular` says whether it has an inverse."""

    def __init__(self, matrix: Matrix) -> None:
        code, n = matrix.array.code, matrix.rows
        words = code.buffer(n)
        self.matrix, self._swaps = matrix, Array(code, words.base, 2 * words.offset, n, "index")  # of 32 bits each
        failure = code.call_by_reference(SCIPY_PREFIX + LAPACK + "dgetrf", n, n, *matrix.stored, self._swaps, 0)
        self.regular = failure.equals(0)

    def was_swapped(self, i: Operand) -> Value:
        return self._swaps[i].differs(i + 1)

    def solve_rows(self, b: Matrix, transposed: bool = False) -> None:
        """Replace each row r of b by the x for which A x = r, or A' x = r."""
        arguments = "N" if transposed else "T", b.columns, b.rows, *self.matrix.stored, self._swaps, *b.stored, 0
        b.array.code.call_by_reference(SCIPY_PREFIX + LAPACK + "dgetrs", *arguments)
