"""Turn a user's Python function into one sympy formula: by tracing it, or failing that as a black box."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from sympy import Expr

from ppl.algebra.functions import Callback, LogAddExp, Opaque, number
from ppl.algebra.intervals import REAL, Interval, symbol
from ppl.errors import Error
from ppl.language.closures import as_it_stands
from ppl.language.tensor import Apply, Constant, Placeholder, Reduce, Shape, Tensor, ancestry, reach
from ppl.language.variable import Variable
from ppl.numerics.line.change_of_variable import onto_interval

MOST_UNROLLED = 64  # elements of an array that are written out as formulas; sympy is slow on more
MOST_TRIED = 100_000  # floats in one trial call of a black box, which is far past any that could be used
MOST_ARGUMENTS = 30  # of a black box; NumPy cannot vectorise a function of many more


def lasting_range(tensor: Tensor) -> Interval:
    """A range that no change of data can widen."""

    def lasting(leaf: Tensor) -> bool:
        if isinstance(leaf, Variable):
            return leaf.observed is None and all(isinstance(end, Constant) for end in leaf.distribution.limits())
        return isinstance(leaf, Constant | Placeholder)

    return reach(tensor) if all(lasting(node) for node in ancestry([tensor]) if not node.args) else REAL


class Parameters(dict[Tensor, Expr]):
    """The symbol of each expression that a formula refers to. A fixed number needs none."""

    def __missing__(self, node: Tensor) -> Expr:
        if isinstance(node, Constant) and not node.ndim:
            return number(float(node.value))
        name = node.name if node.name and node.name.isidentifier() and node.name.strip("_") not in "ux" else None
        return self.setdefault(node, symbol(name or f"_p{len(self)}", lasting_range(node)))


def moving_with(x: Tensor, result: Tensor) -> list[Tensor]:
    """The operations between x and the result, in order."""
    moving = {x: None}
    for node in ancestry([result]):
        if any(arg in moving for arg in node.args):
            moving[node] = None
    return list(moving)[1:]


def _filled(node: Tensor, *args: Expr) -> Expr:
    return node.setting.expr.xreplace(dict(zip(node.setting.symbols, args)))


def collapsed(result: Tensor, x: Tensor, x_symbol: Expr, parameters: Parameters) -> Expr | None:
    """The result as a formula in one element of x, if every operation on x works element by element."""
    formulas, moving = {x: x_symbol}, moving_with(x, result)
    if not all(isinstance(node, Apply) for node in moving):
        return None
    for node in moving:
        formulas[node] = _filled(node, *(formulas[arg] if arg in formulas else parameters[arg] for arg in node.args))
    return formulas[result] if result in formulas else parameters[result]


def unrolled(result: Tensor, x: Tensor, x_symbol: Expr, parameters: Parameters) -> Expr | None:
    """The same for a scalar x that passes through short arrays, such as the terms of a mixture."""
    arrays, moving = {x: np.array(x_symbol)}, moving_with(x, result)
    if result.size > 1 or any(arg.size > MOST_UNROLLED for node in moving for arg in node.args):
        return None
    for node in moving:
        for arg in (arg for arg in node.args if arg not in arrays):
            entries = [parameters[arg[k] if k else arg] for k in np.ndindex(arg.shape)]
            arrays[arg] = np.array(entries, dtype=object).reshape(arg.shape)
        args = [arrays[arg] for arg in node.args]
        if isinstance(node, Apply):
            value = np.frompyfunc(lambda *args, node=node: _filled(node, *args), len(args), 1)(*args)
        elif isinstance(node, Reduce) and node.setting[0] == "logsumexp":
            pair = np.frompyfunc(LogAddExp, 2, 1)
            value = reduce(lambda a, axis: pair.reduce(a, axis, keepdims=True), node.axes(args[0].ndim), args[0])
        else:
            value = node.compute(*args)
        arrays[node] = np.array(value, dtype=object).reshape(node.shape)
    return arrays[result].item()


@dataclass(frozen=True, eq=False)
class BlackBox:
    """A user's function as a log density of floats. Each of `layout` is a fixed argument, or the shape of one."""

    function: Callable[..., Any]
    is_log: bool
    layout: tuple[Shape | np.ndarray, ...]

    def as_written(self, *floats: float) -> float:
        given, args = np.array(floats, dtype=float), []
        for part in self.layout:
            if isinstance(part, tuple):
                part, given = given[: math.prod(part)].reshape(part), given[math.prod(part) :]
            args.append(part[()])
        with np.errstate(all="ignore"):
            return float(np.asarray(self.function(*args)).item())

    def signed(self, *floats: float) -> float:
        try:
            return self.as_written(*floats)
        except (ArithmeticError, ValueError):  # how `math` reports an overflow, or the logarithm of zero
            return math.nan

    def __call__(self, *floats: float) -> float:
        value = self.signed(*floats)
        if self.is_log:
            return -math.inf if math.isnan(value) else value
        return math.log(value) if value > 0 else -math.inf

    def formula(self, *args: Expr) -> Expr:
        return Opaque(Callback(self, getattr(self.function, "__name__", "function")), *args)


def trials(ranges: Sequence[Interval], count: int) -> np.ndarray:
    """Rows of values to try a function at, one column for each range, the mildest first."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(count, len(ranges))) * np.geomspace(0.3, 6, count)[:, None]
    lower = np.array([each.low for each in ranges], float)
    upper = np.array([each.high for each in ranges], float)
    return onto_interval(y, lower, upper, stretch=True)[0]


def boxed(f: Callable[..., Any], is_log: bool, x: Placeholder, params: list[Tensor]) -> tuple[BlackBox, list[Tensor]]:
    """Find how the function takes its arguments: all whole, all but x whole, or all element by element.

    Returns it with the expression for each float that follows those of x.
    """
    failure: Exception | None = None
    conventions: list[tuple[Shape, bool]] = [((), True), ((), False)]  # the shape of x, and if the rest come whole
    if x.size > 1:
        conventions.insert(0, (x.shape, True))
    for shape, whole in conventions:
        free = [p for p in params if not (isinstance(p, Constant) and (whole or not p.ndim))]
        if math.prod(shape) + sum(p.size if whole else 1 for p in free) > MOST_TRIED:
            continue
        layout = [(p.shape if whole else ()) if any(p is q for q in free) else p.compute() for p in params]
        box = BlackBox(as_it_stands(f), is_log, (shape, *layout))
        ranges = [x.within] * math.prod(shape) + [r for p in free for r in [reach(p)] * (p.size if whole else 1)]
        for row in trials(ranges, 8):
            try:
                box.as_written(*row)
            except Exception as error:
                failure = error
                continue
            if len(row) > MOST_ARGUMENTS:
                raise Error(
                    f"Density cannot trace this function, and it takes {len(row)} numbers at once, past the limit of "
                    f"{MOST_ARGUMENTS}. Write it for one value of x, or with the functions of ppl.math."
                )
            return box, [p[k] if k else p for p in free for k in np.ndindex(p.shape if whole else ())]
    raise Error(
        f"Density could not get one number from its function ({type(failure).__name__}: {failure}). It is called as "
        "f(x, *params): list in params= each variable and array that it uses, and give shape= if x is a vector."
    ) from failure
