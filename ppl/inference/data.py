"""`set_data`, and declaring a model again on other data."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ppl.errors import Error, caution
from ppl.graph.joint import Joint
from ppl.graph.plates import Part, Stage
from ppl.language.model import Data, Deterministic, Frozen, Model, Potential, _entered, declaring, require_model
from ppl.language.substitution import retraced
from ppl.language.tensor import Constant, Tensor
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


def _replace(model: Model, new: dict[Data, Constant], coords: Mapping[str, Any] | None) -> None:
    guard = model._cache.get("guard")
    if guard and not coords and guard.admits(new):
        for key in [key for key, kept in model._cache.items() if getattr(kept, "rests_on_data", False)]:
            del model._cache[key]
        return
    other, replacements = redeclared(model, new, coords=coords)  # raises if the data are not valid
    if not coords and all(_is_alike(old, node) for old, node in replacements.items()):
        for node, given in new.items():  # the nodes that the user holds stay those of the model
            node.value = given.value
        for named in model._named.values():
            vars(named).pop("within", None)
    else:
        model.coords, model._named, model._frozen = other.coords, other._named, other._frozen
        model._redeclared = True
        for named in model._named.values():
            named.model = model
    model._cache = {}


def _is_alike(old: Tensor, new: Tensor) -> bool:
    """Whether declaring a node again changed nothing that was decided when it was first declared."""
    if isinstance(old, Variable) and isinstance(new, Variable):
        places_nodes_by_data = bool(old.distribution.doubts())
        if places_nodes_by_data or not np.array_equal(old.missing, new.missing):
            return False
    return (old.shape, old.dtype) == (new.shape, new.dtype)


def checked(model: Model, values: Mapping[str, Any]) -> dict[Data, Constant]:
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
        new[node] = node.successor(value)
    return new


def redeclared(
    model: Model,
    values: Mapping[Data, Constant],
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
    with declaring(Model(labels | dict(coords or {}))) as other:
        for node in model._named.values():
            if isinstance(node, Data):
                replacements[node] = Data(node.name, values[node] if node in values else node.constant(), node.dims)
            elif isinstance(node, Variable):
                replacements[node] = node.redeclare(replacements, forget)
            elif isinstance(node, Deterministic | Potential) and type(node) not in skip:
                replacements[node] = node.redeclare(replacements)
    for note in model._frozen:
        if note.names_before < len(model._named):
            other._frozen.append(_carried_over(note, replacements))
    return other, replacements


def _carried_over(note: Frozen, replacements: dict[Tensor, Tensor]) -> Frozen:
    tensor = retraced(note.tensor, replacements)
    if tensor.shape[note.axis : note.axis + 1] != (note.length,):
        caution(
            f"{tensor} now has shape {tensor.shape}, but its old length, {note.length}, was used as a plain number "
            "while the model was declared, by len, range, a loop or NumPy, and that use cannot follow the data. "
            "Write array operations, with x.shape[0] for a length; or declare the model again."
        )
    return note._replace(tensor=tensor)


def _assumed(joint: Joint, node: Data, given: Constant) -> bool:
    """Whether what the plan assumed of a datum holds of this value."""
    if node not in joint.live or (given.shape, given.dtype) != (node.shape, node.dtype):
        return False
    low, high, is_open = joint.live[node].interval
    low, high = max(low, -joint.largest_live), min(high, joint.largest_live)
    flat = given.value.ravel().tolist()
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

    def admits(self, new: dict[Data, Constant]) -> bool:
        """Take the new values if they pass; otherwise leave the old ones."""
        if not all(_assumed(self.joint, node, value) for node, value in new.items()):
            return False
        old = {node: node.value for node in new}
        for node, given in new.items():
            node.value = given.value
        load_inputs(self.inputs, self.work)
        self.kernel(self.work)
        if failed := self.work[self.count.offset] != 0:
            for node, value in old.items():
                node.value = value
        return not failed


def prepare_guard(model: Model, joint: Joint) -> None:
    if joint.live and "guard" not in model._cache:
        model._cache["guard"] = Guard(joint)
