"""Functions for model expressions. Each takes plain numbers and arrays as well, and then returns an array."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any

import sympy
from sympy import Expr

from ppl.algebra import functions as fn
from ppl.errors import caution
from ppl.language import operators, tensor
from ppl.language.indexing import Selection
from ppl.language.tensor import Concatenate, Constant, Reduce, Template, Tensor, as_tensor, retraceable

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


def _log_abs_gamma(x: Expr) -> Expr:
    """SciPy's `gammaln`. Below zero it follows from Euler's reflection formula, and is infinite at whole numbers."""
    reflected = sympy.log(sympy.pi / sympy.Abs(sympy.sin(sympy.pi * (x - fn.Floor(x))))) - fn.LogGamma(1 - x)
    return fn.Where(fn.LessEqual(0, x), fn.LogGamma(x), reflected)


_UNSAID: Any = object()  # marks an argument that was left out, where our default is not SciPy's
exp, log, sqrt = map(_plain, (tensor.EXP, tensor.LOG, tensor.SQRT))
log1p, expm1 = map(_elementwise, (fn.Log1p, fn.Expm1))
sin, cos, tan, tanh, erf = map(_elementwise, (sympy.sin, sympy.cos, sympy.tan, sympy.tanh, sympy.erf))
sigmoid = invlogit = _elementwise(fn.Sigmoid)
invprobit, softplus = _elementwise(fn.Ndtr), _elementwise(fn.Softplus)
logit = _elementwise(lambda p: sympy.log(p) - fn.Log1p(-p))
maximum, minimum = _elementwise(fn.Maximum, 2), _elementwise(fn.Minimum, 2)
switch = where = _plain(operators.where)
abs = _plain(tensor.ABS)


@_plain
def sum(x: Any, axis: Any = None, keepdims: bool = False) -> Tensor:
    return (x if isinstance(x, Selection) else as_tensor(x)).sum(axis, keepdims)


@_plain
def mean(x: Any, axis: Any = None, keepdims: bool = False) -> Tensor:
    return (x if isinstance(x, Selection) else as_tensor(x)).mean(axis, keepdims)


@_plain
def cumsum(x: Any, axis: int | None = None) -> Tensor:
    return as_tensor(x).cumsum(axis)


@_plain
def dot(a: Any, b: Any) -> Tensor:
    return as_tensor(a).dot(b)


@_plain
def logsumexp(x: Any, axis: Any = None, keepdims: bool = _UNSAID) -> Tensor:
    """log(sum(exp(x))) without overflow. The summed axes are kept unless `keepdims` is false."""
    result = Reduce.make(("logsumexp", axis, bool(keepdims)), x)
    if keepdims is _UNSAID and result.size > 1:
        caution(
            f"ppl.math.logsumexp keeps the summed axis, which gives the shape {result.shape}; SciPy and PyMC drop it. "
            "Write keepdims=True or keepdims=False."
        )
    return result


@_plain
def softmax(x: Any, axis: int | None = _UNSAID) -> Tensor:
    """exp(x) over its sum, which runs along the last axis unless `axis` says otherwise."""
    x = as_tensor(x)
    if axis is _UNSAID and x.ndim > 1 and x.size > x.shape[-1]:
        caution(
            f"ppl.math.softmax sums to one along the last axis of the shape {x.shape}; SciPy and PyMC take all axes "
            "together. Write axis=-1 or axis=None."
        )
    return _softmax(x, -1 if axis is _UNSAID else axis)


@retraceable
def _softmax(x: Tensor, axis: int | None) -> Tensor:
    result = tensor.EXP(x - Reduce.make(("logsumexp", axis, True), x))
    result.sums_to_one = axis in (-1, x.ndim - 1) or x.ndim == 1  # type: ignore[attr-defined]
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
    square=lambda x: x**2,
    logaddexp=Template.of(fn.LogAddExp, 2),
    reciprocal=lambda x: 1 / x,
    fabs=abs,
    log2=tensor.LOG2,
    log10=tensor.LOG10,
    clip=lambda x, lower, upper: minimum(maximum(x, lower), upper),
    gammaln=Template.of(_log_abs_gamma),
    ndtr=invprobit,
    **{name: Template.of(getattr(sympy, name)) for name in ("sinh", "cosh", "erfc")},
    **{f"arc{name}": Template.of(getattr(sympy, f"a{name}")) for name in ("sin", "cos", "tan", "sinh", "tanh")},
    shape=lambda x: tuple(map(x.length, range(x.ndim))),
    ndim=lambda x: x.ndim,
)
