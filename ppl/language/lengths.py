"""The lengths that a user reads off an expression of `Data`: plain numbers now, which new data can change.

In `line.sum() / x.shape[0]` the length goes back into the model as an expression, and follows the data. In `range(n)`
or `len(x)` it leaves for Python, where nothing can follow it. That is noted, and data of another length then warn.
"""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


def _plain(value: Any) -> Any:
    return value.frozen() if isinstance(value, Length) else value


def _escaping(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: NotImplemented if _has_expression(args) else function(*map(_plain, args))


def _has_expression(operands: tuple[Any, ...]) -> bool:
    """If so, the expression takes the length in."""
    return any(hasattr(operand, "follows_data") for operand in operands)


def _calculated(function: Callable[..., Any], *operands: Any) -> Any:
    if all(isinstance(operand, Length | int | float | np.number) for operand in operands):
        return Length(function, *operands)
    return _escaping(function)(*operands)


def _following(function: Callable[..., Any]) -> tuple[Any, Any]:
    return (lambda a, b: _calculated(function, a, b)), (lambda a, b: _calculated(function, b, a))


def along(tensor: Any, axis: int) -> int:
    return int(tensor.shape[axis])


class Length:
    """`function(*operands)`: the length `along` an axis of an expression, or arithmetic on such lengths."""

    def __init__(self, function: Callable[..., Any], *operands: Any) -> None:
        self.function, self.operands = function, operands
        self.value: Any = function(*(x.value if isinstance(x, Length) else x for x in operands))

    def axes(self) -> Iterator[tuple[Any, int]]:
        """Each expression and axis that this was read from."""
        if self.function is along:
            yield self.operands[0], self.operands[1]
        for operand in self.operands:
            if isinstance(operand, Length):
                yield from operand.axes()

    def frozen(self) -> Any:
        """The number, for a use that cannot follow the data."""
        for tensor, axis in self.axes():
            tensor.freeze(axis)
        return self.value

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance(n, int)` holds. A true subclass of `int` could leave for Python unseen."""
        return type(self.value)

    def __reduce__(self) -> tuple[Any, ...]:
        return Length, (self.function, *self.operands)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "value" or not hasattr(self.value, name):
            raise AttributeError(name)
        return getattr(self.frozen(), name)

    def __repr__(self) -> str:
        return repr(self.value)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec)

    def __hash__(self) -> int:
        return hash(self.value)

    __add__, __radd__ = _following(operator.add)
    __sub__, __rsub__ = _following(operator.sub)
    __mul__, __rmul__ = _following(operator.mul)
    __truediv__, __rtruediv__ = _following(operator.truediv)
    __floordiv__, __rfloordiv__ = _following(operator.floordiv)
    __mod__, __rmod__ = _following(operator.mod)
    __pow__, __rpow__ = _following(operator.pow)
    __and__, __rand__ = _following(operator.and_)
    __or__, __ror__ = _following(operator.or_)
    __xor__, __rxor__ = _following(operator.xor)
    __lshift__, __rlshift__ = _following(operator.lshift)
    __rshift__, __rrshift__ = _following(operator.rshift)
    __index__, __int__, __float__, __bool__ = map(_escaping, (operator.index, int, float, bool))
    __round__, __divmod__, __trunc__ = _escaping(round), _escaping(divmod), _escaping(math.trunc)
    __lt__, __le__, __gt__, __ge__ = map(_escaping, (operator.lt, operator.le, operator.gt, operator.ge))
    __eq__, __ne__ = map(_escaping, (operator.eq, operator.ne))

    def __rdivmod__(self, other: Any) -> Any:
        return divmod(other, self.frozen())

    def __neg__(self) -> Length:
        return Length(operator.neg, self)

    def __pos__(self) -> Length:
        return self

    def __abs__(self) -> Length:
        return Length(abs, self)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.frozen(), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        if method == "__call__" and not kwargs:
            return _calculated(ufunc, *args)
        return getattr(ufunc, method)(*map(_plain, args), **kwargs)


numbers.Integral.register(Length)


def present(value: Any, freeze: bool = False) -> Any:
    """A shape, a key or a number, with each length in it as it is now."""
    if isinstance(value, Length):
        return value.frozen() if freeze else value.value
    if isinstance(value, slice):
        return slice(*present((value.start, value.stop, value.step), freeze))
    if type(value) in (tuple, list):
        return type(value)(present(part, freeze) for part in value)
    return value
