"""Write chains down as they run, so that a killed run resumes to the same draws as an unbroken one."""

from __future__ import annotations

import hashlib
import os
import sys
import time
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ppl.algebra.functions import Callback
from ppl.errors import Error
from ppl.graph.joint import Joint, log_density
from ppl.graph.trials import trial_point
from ppl.inference.settings import Settings
from ppl.inference.sweep import Chain, Sweep
from ppl.ir.nodes import stages_under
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


def _python_code(joint: Joint) -> Iterator[Any]:
    """What each black box is made of. Trial points cannot see a change that acts only where the posterior is."""
    for stage in stages_under([log_density(joint.factors)]):
        for plate in stage.plates:
            boxes = sorted(plate.expr.atoms(Callback), key=lambda box: box.label)
            yield from (part for box in boxes for part in _ingredients(box.function.function, set()))


def _ingredients(thing: Any, seen: set[int]) -> Iterator[Any]:
    """A function's code, and the numbers and functions that it refers to, however indirectly."""
    if isinstance(thing, int | float | complex | str | bytes | np.number | None):
        yield thing
    elif id(thing) in seen:
        return
    elif isinstance(thing, np.ndarray):
        yield thing.shape if thing.dtype.hasobject else thing
    else:
        seen.add(id(thing))
        yield type(thing).__name__
        for part in _parts(thing):
            yield from _ingredients(part, seen)


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, types.CodeType):
        return [thing.co_code, *thing.co_names, *thing.co_consts]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if isinstance(thing, list | tuple | dict):
        return list(thing.values() if isinstance(thing, dict) else thing)
    if isinstance(thing, types.ModuleType) or _is_installed(thing):
        return []
    if not isinstance(thing, types.FunctionType):
        return [*getattr(thing, "__dict__", {}).values(), *([] if isinstance(thing, type) else [type(thing)])]
    parts = [thing.__code__, *(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()]
    for cell in thing.__closure__ or ():
        with suppress(ValueError):  # it is still empty
            parts.append(cell.cell_contents)
    return parts + [thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__]


def _names(code: types.CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return [*code.co_names, *(name for constant in inner for name in _names(constant))]


def _is_installed(thing: Any) -> bool:
    """Whether it belongs to Python or to a library, and is not the user's own to edit."""
    name = getattr(thing, "__module__", None) or ""
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return name.partition(".")[0] in sys.stdlib_module_names or "-packages" in path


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
        self._python = _digest(_python_code(joint))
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
        # A file with no such entry may describe the same model in other terms. Its chains are never taken up.
        same_terms = found["model"] == own["model"] or "python" not in found
        if not same_terms or not np.allclose(found["densities"], own["densities"], 1e-10, 1e-10):
            return "another model, or other data"
        if found["arguments"] != own["arguments"]:
            return "other arguments"
        return "another seed" if seeded and found["key"] != own["key"] else None

    @property
    def due(self) -> bool:
        return time.monotonic() > self._next

    def restore(self, sweep: Sweep, chains: list[Chain]) -> None:
        """Chains that other code ran, as before a fallback, an upgrade or an edit of a black box, are run again."""
        if (self.meta["sweep"], self.meta.get("python")) == (_digest([sweep.kernel.text]), self._python):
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
            self.meta
            | {
                "sweep": _digest([sweep.kernel.text]),
                "python": self._python,
                "iterations": [c.iteration for c in chains],
            },
        )
        self._next = time.monotonic() + max(PERIOD, 20 * (time.monotonic() - began))
