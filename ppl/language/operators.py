"""What comparisons, floors, remainders, logic, means and products mean on expressions: what they mean in NumPy."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from ppl.algebra import verbatim
from ppl.errors import caution
from ppl.language import tensor as t
from ppl.language.dtypes import BOOLEAN, INTEGER, REAL
from ppl.language.tensor import Apply, Template, Tensor, ancestry, reach, retraceable

LARGEST = np.finfo(float).max
_FLOOR_DIVIDE, _REMAINDER = Template.of(verbatim.FloorDivide, 2), Template.of(verbatim.Remainder, 2)
_SIGN = Template.of(sympy.sign)
_BITWISE: dict[type, Template] = {
    kind: Template.of(kind, 2) for kind in (verbatim.BitAnd, verbatim.BitOr, verbatim.BitXor)
}


# Arithmetic whose last digit decides something


def as_written(tensor: Tensor) -> Tensor:
    """The expression, with its real arithmetic hidden from the algebra wherever its value may tie with another."""

    def is_rounded(node: Tensor) -> bool:
        rebuildable = bool(node.args) and not isinstance(node, t.Random | t.Repeat)
        return rebuildable and node.dtype == REAL and not node.diffuse

    for node in ancestry([tensor], lambda node: is_rounded(node) and node.verbatim is None):
        if is_rounded(node) and node.verbatim is None:
            args = [arg if arg.verbatim is None else arg.verbatim for arg in node.args]
            node.verbatim = _verbatim_copy(node, args)
    return tensor if tensor.verbatim is None else tensor.verbatim


def _verbatim_copy(node: Tensor, args: list[Tensor]) -> Tensor:
    if isinstance(node, Apply) and node.setting in t.VERBATIM:
        return Apply(t.VERBATIM[node.setting], *args)
    if all(new is old for new, old in zip(args, node.args)):
        return node
    return type(node)(node.setting, *args) if isinstance(node, t.Operation) else args[0]  # else a Deterministic


def _deciding(template: Template, *operands: Tensor) -> Tensor:
    """A function that jumps. If any operand is diffuse there are no ties, and the algebra may see all of them."""
    return template(*(operands if any(x.diffuse for x in operands) else map(as_written, operands)))


@retraceable
def in_order(a: Tensor, b: Tensor, may_tie: bool) -> Tensor:
    """A comparison with a bound that may be absent, and so infinite. What is random is taken to be finite."""
    return _deciding(t.LESS_EQUAL if may_tie else t.LESS, a, b)


def _tests_for_infinity(bound: Tensor, x: Tensor) -> bool:
    """The algebra holds every formula to be finite, and would drop such a test. A variable itself is finite."""
    return isinstance(bound, t.Constant) and x.unknown and bool(x.args) and np.isinf(bound.value).any()


def _within(bound: Tensor, x: Tensor, low: float = -math.inf, high: float = math.inf) -> Tensor:
    return t.as_tensor(np.clip(t.value_of(bound), low, high)) if _tests_for_infinity(bound, x) else bound


@retraceable
def less(a: Tensor, b: Tensor) -> Tensor:
    return _deciding(t.LESS, _within(a, b, low=-LARGEST), _within(b, a, high=LARGEST))


@retraceable
def less_equal(a: Tensor, b: Tensor) -> Tensor:
    return _deciding(t.LESS_EQUAL, _within(a, b, high=LARGEST), _within(b, a, low=-LARGEST))


@retraceable
def equal(a: Tensor, b: Tensor) -> Tensor:
    if _tests_for_infinity(a, b) or _tests_for_infinity(b, a):
        return less_equal(a, b) & less_equal(b, a)
    return _deciding(t.EQUAL, a, b)


@retraceable
def floor(x: Tensor) -> Tensor:
    return _deciding(t.FLOOR, x)


@retraceable
def sign(x: Tensor) -> Tensor:
    return _deciding(_SIGN, x)


@retraceable
def floor_divide(a: Tensor, b: Tensor) -> Tensor:
    return t.FLOOR(a / b) if a.diffuse or b.diffuse else _deciding(_FLOOR_DIVIDE, a, b)


@retraceable
def remainder(a: Tensor, b: Tensor) -> Tensor:
    return a - t.FLOOR(a / b) * b if a.diffuse or b.diffuse else _deciding(_REMAINDER, a, b)


@retraceable
def where(condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    if isinstance(condition, t.Constant):  # a value that is never chosen may be missing
        a = t.WHERE(condition, a, 0) if _has_missing(a) else a
        b = t.WHERE(condition, 0, b) if _has_missing(b) else b
    chosen = t.WHERE(as_written(condition), a, b)
    if condition.dtype == BOOLEAN and _has_missing(condition):  # from a mask or pd.NA, which is not "true"
        return t.WHERE(t.EQUAL(condition, condition), chosen, math.nan)
    return chosen


def _has_missing(x: Tensor) -> bool:
    return isinstance(x, t.Constant) and bool(np.isnan(x.value).any())


def add(a: Any, b: Any) -> Tensor:
    total = t.ADD(a, b)
    if total.args and total.args[0].dtype == total.args[1].dtype == BOOLEAN:
        caution(
            f"The sum of two conditions, in {total}, counts how many hold, where NumPy's would be a logical or. "
            "Write 1 * a + b for the count, or a | b."
        )
    return total


def multiply(a: Any, b: Any) -> Tensor:
    product = t.MULTIPLY(a, b)
    has_matrix = hasattr(a, "getH") or hasattr(b, "getH")  # which arrays, dense or sparse, do not have
    if has_matrix and all(x.ndim for x in product.args):
        caution(
            f"In {product}, * acts element by element, where on an np.matrix or a sparse matrix it is a product of "
            "matrices. Make that an array, and write * or @."
        )
    return product


# Logic on conditions, and on the bits of whole numbers


def _is_flag(x: Tensor) -> bool:
    return x.dtype == BOOLEAN or ((within := reach(x)).low >= 0 and within.high <= 1)


def _connective(on_bits: type, logical: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor) -> Tensor:
    """On 0 and 1 the two meanings agree, and the algebra can read the logical one. Reals have no bits."""
    if a.dtype == b.dtype == BOOLEAN:
        return logical(a, b)
    if REAL in (a.dtype, b.dtype) or all(x.dtype == BOOLEAN or (_is_flag(x) and not x.follows_data) for x in (a, b)):
        return 1 * logical(as_written(a), as_written(b))
    return _BITWISE[on_bits](a, b)


def _holds(x: Tensor) -> Tensor:
    return t.EQUAL(t.EQUAL(x, 0), 0)


@retraceable
def bitwise_and(a: Tensor, b: Tensor) -> Tensor:
    return _connective(verbatim.BitAnd, lambda a, b: t.WHERE(a, _holds(b), False), a, b)


@retraceable
def bitwise_or(a: Tensor, b: Tensor) -> Tensor:
    return _connective(verbatim.BitOr, lambda a, b: t.WHERE(a, True, _holds(b)), a, b)


@retraceable
def bitwise_xor(a: Tensor, b: Tensor) -> Tensor:
    return _connective(verbatim.BitXor, lambda a, b: t.EQUAL(t.EQUAL(t.EQUAL(a, 0), t.EQUAL(b, 0)), 0), a, b)


def invert(x: Tensor) -> Tensor:
    """`~x` is "not x" for a flag too, such as a Bernoulli variable, for which NumPy would give -1 or -2."""
    if x.dtype == BOOLEAN:
        return t.EQUAL(x, 0)
    if x.dtype == INTEGER and x.follows_data and not x.unknown:  # new values may be flags, or may cease to be
        return t.WHERE(((x < 0) | (x > 1)).sum() > 0, -x - 1, 1 - x)
    return -x - 1 if x.dtype == INTEGER and not _is_flag(x) else 1 * equal(x, 0)


# Reductions and products


def mean(x: Tensor, axis: Any = None, keepdims: bool = False) -> Tensor:
    total = t.Reduce.make(("sum", axis, keepdims), x)
    axes = range(x.ndim) if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, x.ndim)
    return total / math.prod(x.length(k) for k in axes)


@retraceable
def dot(a: Tensor, b: Tensor) -> Tensor:
    if not a.ndim or not b.ndim:
        return a * b
    if a.ndim == 1 or b.ndim <= 2:
        return a @ b
    # Where @ pairs the matrices of two stacks, dot takes every row of a with every matrix of b.
    rows = a[(..., *[None] * (b.ndim - 1), slice(None))]
    return (rows @ b)[..., 0, :]


t.NUMPY_SPELLINGS.update(
    add=add,
    subtract=t.SUBTRACT,
    multiply=multiply,
    divide=t.DIVIDE,
    power=t.POWER,
    floor_divide=floor_divide,
    remainder=remainder,
    matmul=lambda a, b: t.MatMul.make(None, a, b),
    less=less,
    less_equal=less_equal,
    greater=lambda a, b: less(b, a),
    greater_equal=lambda a, b: less_equal(b, a),
    equal=equal,
    not_equal=lambda a, b: t.EQUAL(equal(a, b), 0),
    bitwise_and=bitwise_and,
    bitwise_or=bitwise_or,
    bitwise_xor=bitwise_xor,
    invert=invert,
    floor=floor,
    sign=sign,
)
t.METHODS.update(mean=mean, dot=dot)
