"""Named state in a workspace, which reads alike in a traced kernel and in Python.

For example:

    class Tally(Fields):
        count = Number("int")

    tally = Tally(code)
    tally.count += 1  # traces an addition into the kernel
    tally.view(work).count = 0  # writes into one chain's workspace now
"""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np

from ppl.native.builder import Array, Code, Operand, Value

Memory = Any  # an `Array` or `Rows` in the fields, and a NumPy array in their view


class Number:
    """A field of a record that holds one number, "real" or "int"."""

    def __init__(self, kind: str = "real") -> None:
        self.kind = kind

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, record: Fields | None, owner: type | None = None) -> Any:
        return self if record is None else vars(record)[self.name][0]

    def __set__(self, record: Fields, new: Operand) -> None:
        vars(record)[self.name][0] = new


class Fields:
    """A subclass declares its numbers in the class, and makes its arrays in `__init__`. All start as zeros."""

    def __init__(self, code: Code) -> None:
        for owner in type(self).__mro__:
            for name, field in vars(owner).items():
                if isinstance(field, Number):
                    vars(self)[name] = code.buffer(1, field.kind)

    def view(self, work: np.ndarray) -> Self:
        """The same fields in one workspace, for Python to read and write."""
        view = copy.copy(self)
        for name, field in vars(self).items():
            if isinstance(field, Array | Rows):
                vars(view)[name] = field(work)
        return view


class Rows:
    """A matrix in the workspace, indexed as `rows[k][i]`. Its rows start `stride` apart, which may leave padding."""

    def __init__(self, code: Code, count: int, size: int, stride: int) -> None:
        self.array = code.buffer(count * stride)
        self.size = size
        self.stride = stride

    def __getitem__(self, k: Operand) -> Row:
        return Row(self.array, k * self.stride)

    def __call__(self, work: np.ndarray) -> np.ndarray:
        """The matrix in one workspace, without its padding."""
        return self.array(work).reshape(-1, self.stride)[:, : self.size]


class Row:
    """One of some `Rows`, while a kernel is traced."""

    def __init__(self, array: Array, start: Operand) -> None:
        self.array = array
        self.start = start

    def __getitem__(self, i: Operand) -> Value:
        return self.array[i + self.start]

    def __setitem__(self, i: Operand, new: Operand) -> None:
        self.array[i + self.start] = new
