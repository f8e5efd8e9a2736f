"""The CDF and quantile of a distribution that states neither, from its density alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from sympy import Expr

from ppl.algebra.functions import number, with_numbers
from ppl.algebra.logarithms import tidy
from ppl.algebra.quantile import derivation
from ppl.errors import Declined, Error, caution
from ppl.language.arrays import first_fault
from ppl.language.model import plain
from ppl.language.tensor import Constant, Placeholder, Template, Tensor, as_tensor, value_of
from ppl.numerics.line.quantiles import quantile_by_bisection
from ppl.numerics.line.tabulation import tabulate, tabulate_discrete


def check_parameters(law: Any) -> None:
    for condition in law.validity():
        if not condition.holds.unknown and (faulty := value_of(condition.holds) == 0).any():
            fault = first_fault(condition.label, value_of(condition.values), faulty)
            raise Error(f"{type(law).__name__} needs {condition.rule}, but {fault}. Correct the value.")


def require_known(law: Any) -> None:
    for param in law.params:
        if param.unknown:
            raise Error(f"{law} depends on {param}, which is random. Declare it in a model, and use ppl.predict.")


def fixed_values(symbols: list[Expr], params: tuple[Tensor, ...]) -> dict[Expr, Expr]:
    return {s: number(float(p.value)) for s, p in zip(symbols, params) if isinstance(p, Constant) and not p.ndim}


def derived_quantile(
    density: Template, ends: tuple[Template, Template], params: tuple[Tensor, ...], u: Expr
) -> tuple[Template, Expr]:
    """Have sympy invert the density: with its parameters as symbols if it can, or else with their fixed values."""
    x, *symbols = density.symbols
    fixed = fixed_values(symbols, params)
    for values in ({}, fixed):
        try:
            lower, upper = (end.expr.xreplace(values) for end in ends)
            found = derivation.derive_quantile(tidy(with_numbers(density.expr, values)), x, lower, upper)
        except Declined:
            if values or not fixed:
                raise
        else:
            return Template((u, *symbols), found.expr.xreplace({derivation.U: u})), found.formula
    raise AssertionError


def _element_by_element(law: Any, values: np.ndarray, read: Callable[[Any, np.ndarray], np.ndarray]) -> np.ndarray:
    """Tabulate the density once for each distinct element, and read the values off its table."""
    require_known(law)
    if law.event_ndim:
        raise Error(f"{law} is multivariate, so it has no CDF or quantile. Use .draw() and summarise the draws.")
    shape = law.shape
    values, owner = np.broadcast_arrays(values, np.arange(int(np.prod(shape))).reshape(shape))
    result, limits = np.empty(values.shape), [np.broadcast_to(value_of(end), shape).ravel() for end in law.limits()]
    table_of = tabulate_discrete if law.discrete else tabulate
    for k, (lower, upper) in enumerate(zip(*limits)):

        def log_density(x: np.ndarray, k: int = k) -> np.ndarray:
            points = np.broadcast_to(x.reshape(-1, *[1] * len(shape)), (len(x), *shape))
            return np.reshape(value_of(as_tensor(law.logp(points))), (len(x), -1))[:, k]

        try:
            table = table_of(log_density, lower, upper, getattr(law, "hints", ()))
        except Declined as reason:
            raise Error(f"{law} cannot be integrated: {reason}. Give it bounds, or a density that decays.") from None
        result[owner == k] = read(table, values[owner == k])
    return result[()]


def _note_if_stale(law: Any, x: Tensor) -> None:
    if any(isinstance(plain(tensor), Tensor) for tensor in (x, *law.params) if not tensor.unknown):
        caution(f"{law} has no formula for this, so the result is a plain array, which will not follow new data.")


def cdf(law: Any, value: Any) -> np.ndarray:
    def read(table: Any, x: np.ndarray) -> np.ndarray:
        if not law.discrete:
            return table.cdf(x)
        return np.append(0, np.cumsum(np.exp(table[1]))).clip(0, 1)[np.searchsorted(table[0], x, side="right")]

    _note_if_stale(law, x := as_tensor(value, "cdf"))
    return _element_by_element(law, value_of(x), read)


def icdf(law: Any, value: Any) -> Any:
    level = as_tensor(value, "icdf")
    if not level.unknown and (faulty := ~((value_of(level) >= 0) & (value_of(level) <= 1))).any():
        raise Error(f"{law}: {first_fault('the level', value_of(level), faulty)}. A quantile needs one from 0 to 1.")
    try:
        return plain(law.if_valid(law.inverse()[0](level, *law.params)))
    except Declined:
        require_known(law)
    _note_if_stale(law, level)
    levels = value_of(level)
    x = Placeholder(np.broadcast_shapes(levels.shape, law.shape))
    if not law.event_ndim and (below := law.log_below(x)) is not None:
        return _quantile_of_cdf(law, x, below, levels)

    def read(table: Any, u: np.ndarray) -> np.ndarray:
        if not law.discrete:
            return table.quantile(u)
        return table[0][np.searchsorted(np.cumsum(np.exp(table[1])), u).clip(max=len(table[0]) - 1)]

    return _element_by_element(law, levels, read)


def _quantile_of_cdf(law: Any, x: Tensor, log_below: Tensor, levels: np.ndarray) -> np.ndarray:
    def at(tail: Tensor) -> Callable[[np.ndarray], np.ndarray]:
        return lambda points: value_of(tail, {x: points})

    lower, upper = (np.broadcast_to(value_of(end), x.shape) for end in law.limits())
    return quantile_by_bisection(levels, lower, upper, law.discrete, at(log_below), at(law.log_above(x)))[()]
