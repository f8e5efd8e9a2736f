"""The parts of a result that are derived from its draws, most of them only when they are asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.graph.joint import Joint, Unknown
from ppl.inference.completion import Completion
from ppl.inference.program import Program
from ppl.language.model import Data
from ppl.native.workers import Workers, available_cores
from ppl.results import Weighted

Arrays = Mapping[str, np.ndarray]


@contextmanager
def _as_it_was(program: Program, data: dict[Data, np.ndarray]) -> Iterator[None]:
    """`set_data` may have been called since the run."""
    with program.joint.model._lock:
        now = {node: node.value for node in data}
        try:
            for node, value in data.items():
                node.value = value
            yield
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


def weighted(program: Program, names: tuple[str, ...], pool: Any, key: int, data: dict[Data, np.ndarray]) -> Weighted:
    values, judged = pool
    kept = np.flatnonzero(judged.weights > 1e-12 * judged.weights.max())  # the rest may lie where nothing is defined
    values = {unknown: block[:, kept] for unknown, block in values.items()}
    with _as_it_was(program, data):
        done = program.completion(names)(
            program.relabelled(values, key + 1), len(kept), key + 1, Workers(available_cores()), judge=False
        )
    draws = {name: np.moveaxis(array, -1, 0) for name, array in done.arrays.items()}
    return Weighted(draws, judged.weights[kept] / judged.weights[kept].sum(), judged.ess, judged.pareto_k)


def log_likelihood(program: Program, arrays: Arrays, data: dict[Data, np.ndarray]) -> dict[str, np.ndarray]:
    """For each observed variable, the log density of each observation at each draw; none if `keep` dropped a parent."""
    joint: Joint = program.joint
    if not arrays or not program.observed:
        return {}
    with _as_it_was(program, data):
        wanted = dict(zip((variable.name for variable in program.observed), joint.pointwise(program.observed)))
        completion = Completion(joint, joint.unknowns, [], wanted, checks=False)
        if not all(name in arrays for unknown in completion.given for name in unknown.names):
            return {}
        shape = next(iter(arrays.values())).shape[:2]
        done = completion(
            {u: stacked(u, arrays) for u in completion.given},
            shape[0] * shape[1],
            0,
            Workers(available_cores()),
            judge=False,
        )
    found = {name: np.moveaxis(array, -1, 0).reshape(*shape, *array.shape[:-1]) for name, array in done.arrays.items()}
    return {
        v.name: found[v.name][:, :, ~v.missing] if v.unknown and found[v.name].shape[2:] == v.shape else found[v.name]
        for v in program.observed
    }


def in_order(program: Program, arrays: Arrays) -> dict[str, np.ndarray]:
    """Exchangeable components, sorted within each draw."""
    if not program.symmetry:
        return {}
    unknowns = [u for u in program.symmetry.actions if not u.discrete and u.name in arrays and not u.imputed]
    if not program.symmetry.key(unknowns):
        return {}
    ordered = program.symmetry.ordered({u: arrays[u.name].reshape(-1, u.size) for u in unknowns})
    return {u.name: x.reshape(arrays[u.name].shape) for u, x in ordered.items()}
