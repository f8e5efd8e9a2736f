"""Functions for model expressions. Each takes plain numbers and arrays as well, and then returns an array."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any

import sympy

from ppl.algebra import functions as fn
from ppl.language import tensor
from ppl.language.tensor import Concatenate, Constant, Reduce, Template, Tensor, as_tensor

__all__ = [
    "abs", "concatenate", "cos", "cumsum", "dot", "erf", "exp", "expm1", "invlogit", "invprobit", "log", "log1p",
    "logit", "logsumexp", "maximum", "mean", "minimum", "sigmoid", "sin", "softmax", "softplus", "sqrt", "stack",
    "sum", "switch", "tan", "tanh", "where",
]  # fmt: skip


def _plain(function: Any) -> Callable[..., Any]:
    """Return an array where nothing was symbolic."""

    @wraps(function, assigned=("__name__", "__doc__"), updated=())
    def call(*args: Any, **kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        return result.value.copy()[()] if isinstance(result, Constant) else result

    return call


def _elementwise(formula: Callable[..., Any], arity: int = 1) -> Callable[..., Any]:
    return _plain(Template.of(formula, arity))


exp, log, log1p, expm1 = map(_elementwise, (sympy.exp, sympy.log, fn.Log1p, fn.Expm1))
sqrt, sin, cos, tan, tanh, erf = map(_elementwise, (sympy.sqrt, sympy.sin, sympy.cos, sympy.tan, sympy.tanh, sympy.erf))
sigmoid = invlogit = _elementwise(fn.Sigmoid)
invprobit, softplus = _elementwise(fn.Ndtr), _elementwise(fn.Softplus)
logit = _elementwise(lambda p: sympy.log(p) - fn.Log1p(-p))
maximum, minimum = _elementwise(fn.Maximum, 2), _elementwise(fn.Minimum, 2)
switch = where = _plain(tensor.WHERE)
abs = _plain(tensor.ABS)


@_plain
def sum(x: Any, axis: Any = None, keepdims: bool = False) -> Tensor:
    return as_tensor(x).sum(axis, keepdims)


@_plain
def mean(x: Any, axis: Any = None, keepdims: bool = False) -> Tensor:
    return as_tensor(x).mean(axis, keepdims)


@_plain
def cumsum(x: Any, axis: int | None = None) -> Tensor:
    return as_tensor(x).cumsum(axis)


@_plain
def dot(a: Any, b: Any) -> Tensor:
    return as_tensor(a).dot(b)


@_plain
def logsumexp(x: Any, axis: Any = None, keepdims: bool = True) -> Tensor:
    """log(sum(exp(x))) without overflow. As in PyMC, the summed axes are kept unless `keepdims` is false."""
    return Reduce.make(("logsumexp", axis, keepdims), x)


@_plain
def softmax(x: Any, axis: int | None = -1) -> Tensor:
    x = as_tensor(x)
    result = as_tensor(exp(x - Reduce.make(("logsumexp", axis, True), x)))
    result.sums_to_one = axis in (-1, x.ndim - 1)  # type: ignore[attr-defined]
    return result


@_plain
def stack(tensors: Iterable[Any], axis: int = 0) -> Tensor:
    return tensor.stack(tensors, axis)


@_plain
def concatenate(tensors: Iterable[Any], axis: int = 0) -> Tensor:
    return Concatenate.make(axis, *tensors)


tensor.NUMPY_SPELLINGS.update(
    {name: globals()[name] for name in __all__},
    absolute=abs,
    expit=sigmoid,
    negative=tensor.NEGATE,
    floor=tensor.FLOOR,
    square=lambda x: x**2,
    greater=lambda a, b: tensor.LESS(b, a),
    greater_equal=lambda a, b: tensor.LESS_EQUAL(b, a),
    logaddexp=Template.of(fn.LogAddExp, 2),
    reciprocal=lambda x: 1 / x,
    fabs=abs,
    log2=lambda x: log(x) / log(2),
    log10=lambda x: log(x) / log(10),
    clip=lambda x, lower, upper: minimum(maximum(x, lower), upper),
    gammaln=Template.of(fn.LogGamma),
    ndtr=invprobit,
    **{name: Template.of(getattr(sympy, name)) for name in ("sinh", "cosh", "erfc", "sign")},
    **{f"arc{name}": Template.of(getattr(sympy, f"a{name}")) for name in ("sin", "cos", "tan", "sinh", "tanh")},
    shape=lambda x: x.shape,
    ndim=lambda x: x.ndim,
)
