"""Keep a user's function, for later calls, as it was when it was declared.

Python looks up what a function takes from outside each time that it is called. So those that were written in a loop
would all see the last value of its counter, and any would see a name that a later model has taken over.
"""

from __future__ import annotations

import dis
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import combinations
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ppl.language.arrays import own_copy

# The objects of these packages write to no array of the user's but those that they are handed.
INERT = {"builtins", "math", "numpy", "pandas", "ppl", "scipy", "sympy", "xarray"}

_copies: WeakValueDictionary[int, Any] = WeakValueDictionary()  # the latest of each array, by its identity


def as_it_stands(function: Any) -> Any:
    """The function, and its helpers, bound to what their outer names mean now; but for names that they assign to."""
    if not isinstance(function, FunctionType):
        return function
    family = _with_helpers(function)
    assigned = {name for member in family for name in _assigned_outside(member.__code__)}
    kept: dict[FunctionType, Any] = {}

    def bound(member: FunctionType) -> Any:
        if member not in kept and not _assigned_outside(member.__code__):
            kept[member] = member  # for one that calls itself
            values = {name: value for name, value in _outer_values(member).items() if name not in assigned}
            defaults = member.__defaults__ or ()
            if member is function and _is_sole_writer([*values.values(), *defaults]):
                values = {name: _copy_of(value) for name, value in values.items()}
                defaults = tuple(map(_copy_of, defaults))
            helpers = {name: bound(value) for name, value in values.items() if _is_helper(value, function)}
            kept[member] = _Bound.of(member, values | helpers, defaults)
        return kept.get(member, member)

    return bound(function)


class _Bound(partial[Any]):
    """Pickle knows a function by its name, which leads to the original. So that is sent, with what has changed."""

    original: Any
    values: dict[str, Any]

    @classmethod
    def of(cls, function: FunctionType, values: dict[str, Any], defaults: tuple[Any, ...]) -> _Bound:
        cells = tuple(CellType(values[name]) if name in values else cell for name, cell in _cells(function).items())
        twin = FunctionType(function.__code__, _Namespace(values, function.__globals__), None, defaults, cells)
        twin.__kwdefaults__ = function.__kwdefaults__
        bound = cls(twin)
        vars(bound).update(vars(function), original=function, values=values, __name__=function.__name__)
        return bound

    def changes(self) -> dict[str, Any]:
        def has_changed(old: Any, new: Any) -> bool:
            return old is not new and not (isinstance(old, _Bound) and old.original is new and not old.changes())

        now = _outer_values(self.original)
        return {name: old for name, old in self.values.items() if has_changed(old, now.get(name))}

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.original, list(self.values), self.changes())


class _Namespace(dict[str, Any]):
    """A name that is not bound is looked up when it is needed. C reads the special ones, without asking."""

    def __init__(self, values: dict[str, Any], module: dict[str, Any]) -> None:
        super().__init__({name: value for name, value in module.items() if name.startswith("__")} | values)
        self.module = module

    def __missing__(self, name: str) -> Any:
        return self.module[name]


def _restored(function: FunctionType, names: list[str], changes: dict[str, Any]) -> _Bound:
    values = {name: value for name, value in _outer_values(function).items() if name in names}
    return _Bound.of(function, values | changes, function.__defaults__ or ())


# Arrays


def _is_sole_writer(values: list[Any]) -> bool:
    """Whether a function with these can do with copies, which would miss what a helper or a view writes."""
    arrays = {id(value): value for value in values if isinstance(value, np.ndarray)}.values()
    return all(map(_is_inert, values)) and not any(np.may_share_memory(a, b) for a, b in combinations(arrays, 2))


def _is_inert(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        entries = value.values() if isinstance(value, dict) else value
        return all(map(np.isscalar, entries))
    owner = value if isinstance(value, type | FunctionType | MethodType) else type(value)
    module = value.__name__ if isinstance(value, ModuleType) else owner.__module__
    return str(module).partition(".")[0] in INERT


def _copy_of(value: Any) -> Any:
    """Functions that are declared in a loop share one copy of a large table. One on disk stays there."""
    if isinstance(value, np.memmap):
        return value
    if not _are_equal(value, copied := _copies.get(id(value))):
        copied = own_copy(value)
    if copied is not value and not isinstance(copied, tuple):
        _copies[id(value)] = copied
    return copied


def _are_equal(value: Any, copied: Any) -> bool:
    if copied is None or type(copied) is not type(value):
        return False
    if type(value) is np.ndarray:
        return (value.dtype, value.shape, value.tobytes()) == (copied.dtype, copied.shape, copied.tobytes())
    return hasattr(value, "equals") and bool(value.equals(copied))


# What a function refers to


def _is_helper(value: Any, function: FunctionType) -> bool:
    return isinstance(value, FunctionType) and value.__globals__ is function.__globals__


def _with_helpers(function: FunctionType) -> list[FunctionType]:
    """With the functions of its own module that it calls, however indirectly."""
    family = [function]
    for member in family:
        family += {value for value in _outer_values(member).values() if _is_helper(value, function)} - {*family}
    return family


def _cells(function: FunctionType) -> dict[str, CellType]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or ()))


def _outer_values(function: FunctionType) -> dict[str, Any]:
    read = {step.argval for step in _steps(function.__code__) if step.opname == "LOAD_GLOBAL"}
    values = {name: function.__globals__[name] for name in sorted(read & function.__globals__.keys())}
    for name, cell in _cells(function).items():
        with suppress(ValueError):  # it is still empty
            values[name] = cell.cell_contents
    return values


def _assigned_outside(code: CodeType) -> set[str]:
    return {
        step.argval
        for step in _steps(code)
        if step.opname == "STORE_GLOBAL" or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
    }


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    """With those of the functions and comprehensions inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _steps(constant)
