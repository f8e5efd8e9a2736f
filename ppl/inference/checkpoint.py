"""Write chains down as they run, so that a killed run resumes to the same draws as an unbroken one."""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.graph.joint import Joint
from ppl.graph.trials import trial_point
from ppl.inference.settings import Settings
from ppl.inference.sweep import Chain, Sweep
from ppl.language.model import Data
from ppl.language.tensor import Constant, ancestry
from ppl.language.variable import Variable
from ppl.results.archive import destination, read, write_atomically

PERIOD = 1.0  # seconds between writes, at least; and writing takes at most a twentieth of the run


def _digest(parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(
            np.ascontiguousarray(part).tobytes()
            if isinstance(part, np.ndarray)
            else repr(part).encode("utf-8", "replace")
        )
    return digest.hexdigest()


def _contents(joint: Joint) -> Iterator[Any]:
    """The model as it was declared, which stays the same when ppl changes how it plans."""
    for name, node in joint.graph.nodes.items():
        yield name, node.shape, type(getattr(node, "distribution", node)).__name__
        leaves = ancestry(node.inputs if isinstance(node, Variable) else node.args)
        yield sorted({_digest([leaf.value]) for leaf in leaves if isinstance(leaf, Constant | Data)})


def _densities(joint: Joint) -> list[float]:
    """The log density at a few fixed points, which tells formulas apart, even those inside a Python function."""
    point = trial_point(joint)
    rows = [point.rows(factor.plate) for factor in joint.factors]
    return sum((np.where(np.isfinite(r), r, 0).sum(axis=-1) for r in rows), np.zeros(point.batch)).tolist()


def _method(method: Any) -> Any:
    if isinstance(method, Mapping):
        return sorted((name, _method(one)) for name, one in method.items())
    return getattr(method, "name", method)


class Checkpoint:
    """`key` is the run's key: that of the file, if there is one and the caller gave no seed."""

    def __init__(self, path: Any, joint: Joint, method: Any, settings: Settings, key: int, seeded: bool) -> None:
        self.path, self.arrays = destination(path), dict[str, np.ndarray]()
        starts = [part for unknown, value in settings.given.items() for part in (unknown.name, value)]
        self.meta: dict[str, Any] = {
            "model": _digest(_contents(joint)),
            "densities": _densities(joint),
            "arguments": _digest([_method(method), *settings[:4], *starts]),
            "key": key,
            "sweep": None,
        }
        self._next = time.monotonic() + PERIOD
        if not os.path.exists(self.path):
            write_atomically(self.path, {}, self.meta)
        else:
            self.arrays, found = read(self.path, "checkpoint")
            if not found.keys() >= self.meta.keys():
                raise Error(f"The checkpoint {path} is damaged: it does not say what run it is from. Delete it.")
            if cause := self._difference(found, seeded):
                raise Error(
                    f"The checkpoint {path} is from a run with {cause}. Repeat that run's call, or give another path."
                )
            self.meta = found
        self.key: int = self.meta["key"]

    def _difference(self, found: dict[str, Any], seeded: bool) -> str | None:
        own = self.meta
        if found["model"] != own["model"] or not np.allclose(found["densities"], own["densities"], 1e-10, 1e-10):
            return "another model, or other data"
        if found["arguments"] != own["arguments"]:
            return "other arguments"
        return "another seed" if seeded and found["key"] != own["key"] else None

    @property
    def due(self) -> bool:
        return time.monotonic() > self._next

    def restore(self, sweep: Sweep, chains: list[Chain]) -> None:
        """Chains that were run by other code, as after a fallback or an upgrade, are run again from their start."""
        if self.meta["sweep"] == _digest([sweep.kernel.text]):
            for k, chain in enumerate(chains):
                chain.work[:], chain.iteration = self.arrays[f"work {k}"], self.meta["iterations"][k]
                chain.records = [self.arrays[f"draws {k}"]]

    def save(self, sweep: Sweep, chains: list[Chain]) -> None:
        began, arrays = time.monotonic(), {}
        for k, chain in enumerate(chains):
            arrays[f"work {k}"], arrays[f"draws {k}"] = (
                chain.work,
                np.concatenate([np.empty((0, sweep.width)), *chain.records]),
            )
        write_atomically(
            self.path,
            arrays,
            self.meta | {"sweep": _digest([sweep.kernel.text]), "iterations": [c.iteration for c in chains]},
        )
        self._next = time.monotonic() + max(PERIOD, 20 * (time.monotonic() - began))
