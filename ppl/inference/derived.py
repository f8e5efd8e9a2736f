"""The parts of a result that are derived from its draws, most of them only when they are asked for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ppl.errors import Error, caution
from ppl.graph.joint import Joint, Unknown, log_density
from ppl.inference.compiled import CompiledProgram
from ppl.inference.recovery import Recovery
from ppl.ir.reference import summed_rows
from ppl.language.model import Data
from ppl.language.tensor import Tensor, as_tensor
from ppl.language.variable import Variable
from ppl.native.workers import Workers, available_cores
from ppl.results import Weighted
from ppl.rewrites.symmetry import in_order

Arrays = Mapping[str, np.ndarray]


PROBES = 3  # draws, at which the log prior of each variable is kept


def data_of(joint: Joint) -> dict[Data, np.ndarray]:
    return {node: node.value for node in joint.model.named_vars.values() if isinstance(node, Data)}


def on_data(joint: Joint, data: dict[Data, np.ndarray], function: Callable[..., Any], *args: Any) -> Any:
    """Call a function with the data as they were in a run, since `set_data` may have been called since."""
    with joint.model._lock:
        now = {node: node.value for node in data}
        try:
            for node, value in data.items():
                node.value = value
            return function(*args)
        finally:
            for node, value in now.items():
                node.value = value


def stacked(unknown: Unknown, arrays: Arrays) -> np.ndarray:
    """An unknown's draws, shaped (size, chains * draws), from those of its variables."""
    for name in unknown.names:
        if name not in arrays:
            raise Error(f"The result has no draws of {name}, which are needed here. Run again without keep=.")
    blocks = [arrays[v.name].reshape(-1, v.size)[:, index] for v, index in unknown.members]
    return np.concatenate(blocks, axis=1, dtype=float).T


def weighted(program: CompiledProgram, names: tuple[str, ...], pool: Any, key: int) -> Weighted:
    values, judged = pool
    kept = np.flatnonzero(judged.weights > 1e-12 * judged.weights.max())  # the rest may lie where nothing is defined
    values = {unknown: block[:, kept] for unknown, block in values.items()}
    values = program.relabelled(values, key + 1)
    done = program.recovery(names)(values, len(kept), key + 1, Workers(available_cores()), judge=False)
    draws = {name: np.moveaxis(array, -1, 0) for name, array in done.arrays.items()}
    return Weighted(draws, judged.weights[kept] / judged.weights[kept].sum(), judged.ess, judged.pareto_k)


def log_likelihood(program: CompiledProgram, arrays: Arrays) -> dict[str, np.ndarray]:
    """For each observed variable, the log density of each observation at each draw; none if `keep` dropped a parent."""
    joint: Joint = program.joint
    found = {variable: _pointwise(variable) for variable in program.observed} if arrays else {}
    wanted = {variable.name: terms[0] for variable, terms in found.items() if terms}
    if not wanted:
        return {}
    completion = Recovery(joint, joint.unknowns, [], wanted, checks=False)
    if not all(name in arrays for unknown in completion.given for name in unknown.names):
        return {}
    shape = next(iter(arrays.values())).shape[:2]
    values = {unknown: stacked(unknown, arrays) for unknown in completion.given}
    done = completion(values, shape[0] * shape[1], 0, Workers(available_cores()), judge=False)
    pointwise = {}
    for variable, terms in found.items():
        if terms:
            array = np.moveaxis(done.arrays[variable.name], -1, 0).reshape(*shape, *terms[0].shape)
            pointwise[variable.name] = array if terms[1].all() else array[:, :, terms[1]]
    return pointwise


def _pointwise(variable: Variable) -> tuple[Tensor, np.ndarray] | None:
    """The log likelihood of each value, and which values were seen at all. What was imputed is no observation."""
    law = variable.distribution
    seen: np.ndarray = np.asarray(~variable.missing)
    terms = as_tensor(law.guarded(variable))
    terms = terms if law.event_ndim else terms.broadcast(variable.shape)
    within_a_value = tuple(range(terms.ndim, variable.ndim))
    some_seen = np.asarray(np.any(seen, within_a_value))
    if (some_seen != np.all(seen, within_a_value)).any():
        terms = law.marginal(variable, as_tensor(1.0 * seen))
        if terms is None:
            caution(f"{variable} has no log likelihood, since a {type(law).__name__} cannot leave out missing entries.")
            return None
    if not law.normalised and (missing := law.missing_normaliser()) is not None:
        terms = terms - missing
    return terms, some_seen


def log_priors(joint: Joint, arrays: Arrays) -> dict[str, list[float]]:
    """The log prior of each variable at the first few draws, by which `predict` tells a fit of another model."""
    values = {}
    for unknown in joint.unknowns:
        fits = all(v.name in arrays and arrays[v.name].shape[2:] == v.shape for v, _ in unknown.members)
        if fits and not unknown.imputed:
            values[unknown] = stacked(unknown, {name: arrays[name][:1, :PROBES] for name in unknown.names}).T
    found = {}
    for unknown in values:
        own = [factor for factor in joint.factors if factor.prior_of is unknown]
        if all(root in values for root in log_density(own).roots if isinstance(root, Unknown)):
            found[unknown.name] = summed_rows([factor.plate for factor in own], values).tolist()
    return found


def ordered(program: CompiledProgram, arrays: Arrays) -> dict[str, np.ndarray]:
    """Exchangeable components, sorted within each draw."""
    found: dict[str, np.ndarray] = {}
    for symmetry in program.symmetries:
        unknowns = [u for u in symmetry.actions if not u.discrete and u.name in arrays and not u.imputed]
        if symmetry.key(unknowns):
            rows = in_order([symmetry], {u: arrays[u.name].reshape(-1, u.size) for u in unknowns})
            found |= {u.name: x.reshape(arrays[u.name].shape) for u, x in rows.items()}
    return {name: found[name] for name in arrays if name in found}
