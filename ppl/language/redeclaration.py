"""Declare a model again on other data."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from itertools import combinations
from typing import Any

from ppl.errors import Error, caution
from ppl.language.labels import of_pandas, require_same_order
from ppl.language.model import Data, Deterministic, Frozen, Model, Potential, declaring, named_in
from ppl.language.substitution import retraced
from ppl.language.tensor import Constant, Tensor
from ppl.language.variable import Variable

Declare = Callable[[dict[Tensor, Tensor]], Tensor]  # given the new node for each earlier one


def new_values(model: Model, values: Mapping[str, Any]) -> dict[Data, Constant]:
    if not isinstance(values, Mapping):
        raise Error(f"The new data must be a dict from names to values, not {type(values).__name__}.")
    new = {}
    for name, value in values.items():
        if name not in model or not isinstance(node := model[name], Data):
            known = [n for n, node in model.named_vars.items() if isinstance(node, Data)]
            raise Error(
                f"{name!r} is not data of this model, which has: {', '.join(known) or 'none'}. "
                "Declare it with ppl.Data."
            )
        new[node] = node.successor(value)
    _compare_new_rows(values)
    return new


def _compare_new_rows(values: Mapping[str, Any]) -> None:
    """They may be in another order than the old rows, but not than each other."""
    rows = {name: axes[0] for name, value in values.items() if (axes := of_pandas(value)) and axes[0]}
    for earlier, name in combinations(rows, 2):
        require_same_order(rows[name].ticks, rows[earlier], name)


def redeclared(
    model: Model,
    values: Mapping[Data, Constant],
    forget: bool = False,
    skip: Collection[type] = (),
    coords: Mapping[str, Any] | None = None,
    instead: Mapping[str, Declare | None] = {},
) -> tuple[Model, dict[Tensor, Tensor]]:
    """A copy of the model on other data, and the new node for each old one. `forget` drops what was observed.

    What is named in `instead` is declared by that function, or is left out if there is none.
    """
    replacements: dict[Tensor, Tensor] = {}
    resized = {dim: n for node, value in values.items() for dim, n in zip(node.dims, value.shape)}
    labels = {
        dim: old if resized.get(dim, len(old)) == len(old) else range(resized[dim]) for dim, old in model.coords.items()
    }
    with declaring(Model(labels | dict(coords or {}))) as other:
        for node in model.named_vars.values():
            if node.name in instead:
                if declare := instead[node.name]:
                    replacements[node] = declare(replacements)
            elif isinstance(node, Data):
                replacements[node] = Data(node.name, values[node] if node in values else node.constant(), node.dims)
            elif isinstance(node, Variable):
                replacements[node] = node.redeclare(replacements, forget)
            elif isinstance(node, Deterministic | Potential) and type(node) not in skip:
                replacements[node] = node.redeclare(replacements)
            if isinstance(node, Variable) and node in replacements:
                node.hand_on_observations(replacements[node], replacements)
    for note in model._frozen:
        if note.names_before < len(model.named_vars) and replacements.keys() >= {*named_in([note.tensor])}:
            other._frozen.append(_carried_over(note, replacements))
    other._lengths_read = {dim: read for dim, read in model._lengths_read.items() if read[1] < len(model.named_vars)}
    _warn_of_stale_lengths(other)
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


def _warn_of_stale_lengths(model: Model) -> None:
    for dim, (old, _) in model._lengths_read.items():
        if (new := len(model.coords[dim])) != old:
            caution(
                f"{dim!r} now has length {new}, but dim_lengths gave {old} while the model was declared, and that use "
                "cannot follow. Write dims=, or x.shape[0] of some data; or declare the model again."
            )
