"""The product of two dense matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from ppl.ir.nodes import Source
from ppl.native import lapack
from ppl.native.builder import Array, Code
from ppl.native.lapack import Matrix
from ppl.routines.dense import Dense


class MatrixProduct(Dense):
    """An m by k matrix times a k by n one."""

    def __init__(self, name: str, count: int, m: int, k: int, n: int, left: Source, right: Source) -> None:
        super().__init__(name, count, m * n, [left, right])
        self.m, self.k, self.n = m, k, n
        self.products = m * k * n

    def solve(self, *operands: np.ndarray) -> np.ndarray:
        return operands[0].reshape(self.m, self.k) @ operands[1].reshape(self.k, self.n)

    def forwards(self, code: Code, result: Array, *operands: Array) -> None:
        m, k, n = self.m, self.k, self.n
        lapack.multiply(Matrix(result, m, n), Matrix(operands[0], m, k), Matrix(operands[1], k, n))

    def backwards(
        self, code: Code, kept: Any, result: Array, operands: list[Array], adjoint: Array, shares: list[Array | None]
    ) -> None:
        m, k, n = self.m, self.k, self.n
        left, right, given = Matrix(operands[0], m, k), Matrix(operands[1], k, n), Matrix(adjoint, m, n)
        if shares[0] is not None:
            lapack.multiply(Matrix(shares[0], m, k), given, right.T, keep=1.0)
        if shares[1] is not None:
            lapack.multiply(Matrix(shares[1], k, n), left.T, given, keep=1.0)
