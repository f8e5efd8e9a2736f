"""Write chains down as they run, so that a killed run resumes to the same draws as an unbroken one."""

from __future__ import annotations

import hashlib
import os
import time
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.graph.joint import Joint, log_density
from ppl.graph.plates import Column, Input, Table, stages_under
from ppl.inference.sweep import Chain, Sweep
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


def _contents(joint: Joint) -> Any:
    """Everything that the log density is made of."""
    for unknown in joint.unknowns:
        yield from (unknown.names, unknown.shape, *unknown.hull())
    for stage in stages_under([log_density(joint.factors)]):
        for plate in stage.plates:
            yield str(plate.expr), plate.rows
            for slot in plate.slots.values():
                yield from slot.columns
                if not isinstance(slot, Column):
                    yield slot.source.values if isinstance(slot.source, Table | Input) else slot.source.name


class Checkpoint:
    """`key` is the run's key: that of the file, if there is one and the caller gave no seed."""

    def __init__(self, path: Any, joint: Joint, arguments: Any, key: int, seeded: bool) -> None:
        self.path, self.arrays = destination(path), dict[str, np.ndarray]()
        self.meta: dict[str, Any] = {
            "model": _digest(_contents(joint)),
            "arguments": _digest(arguments),
            "key": key,
            "sweep": None,
        }
        self._next = time.monotonic() + PERIOD
        if not os.path.exists(self.path):
            write_atomically(self.path, {}, self.meta)
        else:
            self.arrays, found = read(self.path, "checkpoint")
            causes = {"model": "another model, or other data", "arguments": "other arguments"} | (
                {"key": "another seed"} if seeded else {}
            )
            for field, cause in causes.items():
                if found[field] != self.meta[field]:
                    raise Error(
                        f"The checkpoint {path} is from a run with {cause}. Repeat that run's call, or give another path."
                    )
            self.meta = found
        self.key: int = self.meta["key"]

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
