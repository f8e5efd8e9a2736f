"""`set_data`, and declaring a model again on other data."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.graph.joint import Joint
from ppl.graph.plates import Part, Stage
from ppl.language.arrays import as_floats
from ppl.language.model import Data, Deterministic, Model, Potential, _entered, require_model
from ppl.language.tensor import Tensor
from ppl.language.variable import Variable
from ppl.native.builder import Code
from ppl.native.frame import Frame, load_inputs
from ppl.native.kernel import Kernel
from ppl.rewrites.optimise import optimised
from ppl.strategies.proposals import plates_of


def set_data(values: Mapping[str, Any], model: Model | None = None, coords: Mapping[str, Any] | None = None) -> None:
    """Replace the values of `ppl.Data`. If anything is wrong with them, the model stays as it was.

    Small data keep the plan and its code. If the plan assumed something of the old values that the new ones break
    (a shape, a sign, an index, a sufficient statistic), the model is planned again, from cached derivations.
    """
    if model is None and not _entered.get():
        raise Error("set_data needs a model. Pass model=, or call it inside `with model:`.")
    model = _entered.get()[-1] if model is None else require_model(model)
    with model._lock:
        _replace(model, checked(model, values), coords)


def _replace(model: Model, new: dict[Data, np.ndarray], coords: Mapping[str, Any] | None) -> None:
    guard = model._cache.get("guard")
    if guard and not coords and guard.admits(new):
        return
    if not coords and all(
        node.shape == value.shape and not np.isnan(value).any() and not np.isnan(node.value).any()
        for node, value in new.items()
    ):
        redeclared(model, new)  # raises if they are not valid
        for node, value in new.items():
            node.value = value
    else:
        other, _ = redeclared(model, new, coords=coords)
        model.coords, model._named = other.coords, other._named
        for named in model._named.values():
            named.model = model
    joint = model._cache.get("joint")
    if not (joint and all(model[node.name] is node and _assumed(joint, node, value) for node, value in new.items())):
        model._cache = {}


def checked(model: Model, values: Mapping[str, Any]) -> dict[Data, np.ndarray]:
    if not isinstance(values, Mapping):
        raise Error(f"The new data must be a dict from names to values, not {type(values).__name__}.")
    new = {}
    for name, value in values.items():
        if not isinstance(node := model._named.get(name), Data):
            known = [n for n, node in model._named.items() if isinstance(node, Data)]
            raise Error(
                f"{name!r} is not data of this model, which has: {', '.join(known) or 'none'}. "
                "Declare it with ppl.Data."
            )
        new[node] = as_floats(value, name)
    return new


def redeclared(
    model: Model,
    values: Mapping[Data, np.ndarray],
    forget: bool = False,
    skip: Collection[type] = (),
    coords: Mapping[str, Any] | None = None,
) -> tuple[Model, dict[Tensor, Tensor]]:
    """A copy of the model on other data, and the new node for each old one. `forget` drops what was observed."""
    replacements: dict[Tensor, Tensor] = {}
    resized = {dim: n for node, value in values.items() for dim, n in zip(node.dims, value.shape)}
    labels = {
        dim: old if resized.get(dim, len(old)) == len(old) else range(resized[dim]) for dim, old in model.coords.items()
    }
    with Model(labels | dict(coords or {})) as other:
        for node in model._named.values():
            if isinstance(node, Data):
                replacements[node] = Data(node.name, values.get(node, node.value), node.dims)
            elif isinstance(node, Variable):
                replacements[node] = node.redeclare(replacements, forget)
            elif isinstance(node, Deterministic | Potential) and type(node) not in skip:
                replacements[node] = node.redeclare(replacements)
    return other, replacements


def _assumed(joint: Joint, node: Data, value: np.ndarray) -> bool:
    """Whether what the plan assumed of a datum holds of this value."""
    if node not in joint.live or value.shape != node.shape:
        return False
    low, high, is_open = joint.live[node].interval
    flat = value.ravel().tolist()
    return all(low < x < high for x in flat) if is_open else all(low <= x < high for x in flat)


class Guard:
    """Every check of a model's declarations on its live data, as one small kernel."""

    def __init__(self, joint: Joint) -> None:
        variables = [node for node in joint.model._named.values() if isinstance(node, Variable)]
        failures = [~entry[0] for variable in variables for entry in variable._conditions]
        plates = [plate for failure in failures for plate in plates_of(joint.lowering, failure) if plate.roots]
        (count,) = optimised([Stage.summing(1, map(Part.of, plates))])
        frame = Frame(code := Code())
        self.count = code.buffer(1)
        with frame.prologue():
            frame.compute([count])
            self.count[0] = frame[count][0]
        self.joint, self.inputs, self.kernel = joint, frame.inputs, Kernel(code)
        self.work = self.kernel.workspace()

    def admits(self, new: dict[Data, np.ndarray]) -> bool:
        """Take the new values if they pass; otherwise leave the old ones."""
        if not all(_assumed(self.joint, node, value) for node, value in new.items()):
            return False
        old = {node: node.value for node in new}
        for node, value in new.items():
            node.value = value
        load_inputs(self.inputs, self.work)
        self.kernel(self.work)
        if failed := self.work[self.count.offset] != 0:
            for node, value in old.items():
                node.value = value
        return not failed


def prepare_guard(joint: Joint) -> None:
    if joint.live and "guard" not in joint.model._cache:
        joint.model._cache["guard"] = Guard(joint)
