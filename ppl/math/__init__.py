"""Functions for model expressions. Each takes plain numbers and arrays as well, and then returns an array.

`OPERATIONS` is the one table of them. It also says what NumPy's functions do to an expression, and gives an expression
its methods. Its own entries always return expressions.
"""

from __future__ import annotations

from collections.abc import Callable
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from ppl.language import dtypes, tensor
from ppl.language.replacement import Shared
from ppl.math import arrangement, creation, elementwise, matrices, ordering, reductions
from ppl.math.breaks import next_break

OPERATIONS = MappingProxyType(
    elementwise.TABLE | reductions.TABLE | ordering.TABLE | arrangement.TABLE | creation.TABLE | matrices.TABLE
)
__all__ = ["OPERATIONS", "as_tensor", "next_break", "shared", *OPERATIONS]

# These give floats for plain numbers of any type, and programs rely on that. The others keep the type, as NumPy does.
_ALWAYS_FLOATS = {
    "abs",
    "concatenate",
    "cumsum",
    "dot",
    "maximum",
    "minimum",
    "scan",
    "stack",
    "sum",
    "switch",
    "where",
}
_OTHER_SPELLINGS = {
    "absolute": "abs", "amax": "max", "amin": "min", "around": "round", "expit": "sigmoid", "fabs": "abs",
    "ndtr": "invprobit", "ndtri": "probit", "psi": "digamma", "rint": "round",
}  # fmt: skip
_METHODS = [
    "all", "any", "arccos", "arccosh", "arcsin", "arcsinh", "arctan", "arctanh", "argmax", "argmin", "argsort",
    "astype", "ceil", "clip", "cos", "cosh", "cumprod", "diagonal", "exp", "expm1", "floor", "log", "log10", "log1p",
    "log2", "max", "min", "nonzero", "ones_like", "prod", "repeat", "round", "searchsorted", "sin", "sinh", "sort",
    "sqrt", "squeeze", "std", "swapaxes", "take", "tan", "tanh", "trace", "trunc", "var", "zeros_like",
]  # fmt: skip


def as_tensor(value: Any) -> Any:
    """Numbers as an expression, so that a variable can index them, or `.set` can replace some."""
    return tensor.as_tensor(value)


def shared(value: Any, name: str | None = None) -> Any:
    """Data that any number of models can use, declared outside them all. `.set_value` replaces them in each."""
    return Shared(value, name)


def _plain(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, but returning an array where nothing was symbolic."""

    def as_array(result: Any) -> Any:
        if isinstance(result, tuple):
            return tuple(map(as_array, result))
        if not isinstance(result, tensor.Constant):
            return result
        return dtypes.typed(result.value, dtypes.REAL if name in _ALWAYS_FLOATS else result.dtype)[()]

    def call(*args: Any, **kwargs: Any) -> Any:
        return as_array(function(*args, **kwargs))

    call.__name__, call.__qualname__, call.__doc__ = name, name, function.__doc__
    return call


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *args, **kwargs: function(self, *args, **kwargs)


globals().update({name: _plain(name, function) for name, function in OPERATIONS.items()})
_spellings = {name: name for name in OPERATIONS} | _OTHER_SPELLINGS
tensor.NUMPY_SPELLINGS.update(
    {spelling: globals()[name] for spelling, name in _spellings.items() if spelling not in tensor.NUMPY_SPELLINGS},
    negative=tensor.NEGATE,
    shape=creation.lengths_of,
    ndim=lambda x: x.ndim,
)
for _name, _function in (
    {name: OPERATIONS[name] for name in _METHODS} | arrangement.METHODS | reductions.METHODS
).items():
    setattr(tensor.Tensor, _name, _method(_function))
tensor.Tensor.mT = property(OPERATIONS["matrix_transpose"])  # type: ignore[attr-defined]

if TYPE_CHECKING:

    def __getattr__(name: str) -> Callable[..., Any]: ...
