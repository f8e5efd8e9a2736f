"""Keep a user's function, for later calls, as it was when it was declared.

Python looks up what a function takes from outside each time that it is called. So those that were written in a loop
would all see the last value of its counter, and any would see a name that a later model has taken over.
"""

from __future__ import annotations

import dis
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType
from typing import Any

from ppl.language.arrays import own_copy


def as_it_stands(function: Any) -> Any:
    """The function, bound to what its outer names mean now. One that assigns to such a name is left to do so."""
    if not isinstance(function, FunctionType) or _assigns_outside(function.__code__):
        return function
    return _bound(function, {})


class _Bound(partial[Any]):
    """Pickle knows a function by its name, which leads to the original. So that is sent, with what has changed."""

    original: Any
    values: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        now = _outer_values(self.original)
        return _bound, (self.original, {name: old for name, old in self.values.items() if old is not now.get(name)})


class _Namespace(dict[str, Any]):
    """A name that had no meaning yet is looked up when it is needed. C reads the special ones, without asking."""

    def __init__(self, values: dict[str, Any], module: dict[str, Any]) -> None:
        super().__init__({name: value for name, value in module.items() if name.startswith("__")} | values)
        self.module = module

    def __missing__(self, name: str) -> Any:
        return self.module[name]


def _bound(function: FunctionType, earlier: dict[str, Any]) -> _Bound:
    values = {name: own_copy(value) for name, value in _outer_values(function).items()} | earlier
    cells = tuple(CellType(values[name]) if name in values else cell for name, cell in _cells(function).items())
    namespace = _Namespace(values, function.__globals__)
    twin = FunctionType(function.__code__, namespace, None, own_copy(function.__defaults__), cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    bound = _Bound(twin)
    bound.original, bound.values, bound.__name__ = function, values, function.__name__  # type: ignore[attr-defined]
    return bound


def _cells(function: FunctionType) -> dict[str, CellType]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or ()))


def _outer_values(function: FunctionType) -> dict[str, Any]:
    read = {step.argval for step in _steps(function.__code__) if step.opname == "LOAD_GLOBAL"}
    values = {name: function.__globals__[name] for name in sorted(read & function.__globals__.keys())}
    for name, cell in _cells(function).items():
        with suppress(ValueError):  # it is still empty
            values[name] = cell.cell_contents
    return values


def _assigns_outside(code: CodeType) -> bool:
    return any(
        step.opname == "STORE_GLOBAL" or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        for step in _steps(code)
    )


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    """With those of the functions and comprehensions inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _steps(constant)
