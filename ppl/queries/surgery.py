"""`do` and `observe`: a new model in which some variables are set, or are seen. The old model is left alone."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

from ppl.errors import Error
from ppl.language import dtypes
from ppl.language.forward import dependencies, needed_names
from ppl.language.model import (
    Data,
    Deterministic,
    Model,
    Named,
    Potential,
    as_declared,
    axes_named,
    named_in,
    require_model,
)
from ppl.language.redeclaration import Declare, redeclared
from ppl.language.substitution import retraced
from ppl.language.tensor import Constant, Tensor, ancestry, value_of, written_with
from ppl.language.variable import Variable
from ppl.math import OPERATIONS

Replacements = dict[Tensor, Tensor]
Declarations = dict[str, Declare | None]


def do(model: Model, interventions: Mapping[Any, Any], *, prune_vars: bool = False) -> Model:
    """The model with each named thing set to a value, and so cut off from its parents.

    Numbers become `Data` of the same name, and an expression of other variables becomes a `Deterministic`.
    `prune_vars` drops what no observation or potential then depends on.
    """
    values = _by_name(require_model(model), interventions)
    declarations: Declarations = {name: partial(_intervened, model[name], value) for name, value in values.items()}
    declarations |= _without_restrictions(model, values)
    other = _rebuilt(model, declarations, {name: [value] for name, value in values.items()})
    if not prune_vars:
        return other
    needed = needed_names([*other.observed_RVs, *other.potentials], ())
    needed |= {variable.restriction for variable in other.free_RVs if variable.name in needed}
    return _rebuilt(other, {name: None for name in other.named_vars if name not in needed}, {})


def observe(model: Model, observations: Mapping[Any, Any]) -> Model:
    """The model with data for each named variable, in place of any that it had."""
    values = _by_name(require_model(model), observations)
    for name, value in values.items():
        if not isinstance(model[name], Variable):
            raise Error(f"{name} has no distribution, so it cannot be observed. Observe a variable, or use do.")
        if value.unknown:
            raise Error(f"{name} can observe only data, and {value} is random. Use ppl.Potential to weigh variables.")
    declarations: Declarations = {name: partial(_observed, model[name], value) for name, value in values.items()}
    wholly_seen = [name for name, value in values.items() if not np.isnan(value_of(value)).any()]
    declarations |= _without_restrictions(model, wholly_seen)  # what is imputed must still obey its transform
    return _rebuilt(model, declarations, {name: [value, *dependencies(model[name])] for name, value in values.items()})


def _without_restrictions(model: Model, names: Iterable[str]) -> Declarations:
    return {wall: None for name in names if (wall := getattr(model[name], "restriction", None))}


def _by_name(model: Model, values: Mapping[Any, Any]) -> dict[str, Tensor]:
    if not isinstance(values, Mapping):
        raise Error(f"Give a dict from variables, or their names, to values; not {type(values).__name__}.")
    found = {}
    for key, value in values.items():
        node = model[key.name if isinstance(key, Named) else key]
        found[node.name] = as_declared(value, node.name, axes_named(node.dims, model), model)
        for used in named_in([found[node.name]]):
            if used.model is not model:
                raise Error(f"The value of {node} uses {used}, which belongs to another model. Take it from this one.")
    return found


def _intervened(node: Named, value: Tensor, replacements: Replacements) -> Tensor:
    value = retraced(value, replacements)
    if isinstance(node, Potential):
        raise Error(f"{node} is a potential, which has no value to set. Declare the model without it.")
    if isinstance(node, Data) and isinstance(value, Constant):
        if not value.ndim:  # one number stands for every element, as it does for a variable
            value = value.broadcast(node.shape)
        return Data(node.name, node.successor(value), node.dims)
    if value.shape != node.shape:
        if value.size != 1:
            raise Error(f"{node} has shape {node.shape}, but its new value has {value.shape}. Make them agree.")
        value = OPERATIONS["broadcast_to"](value.reshape(()), node.shape)
    if not isinstance(value, Constant):
        return Deterministic(node.name, value, node.dims)
    if isinstance(node, Variable) and not dtypes.can_hold(node.dtype, value_of(value)):
        raise Error(f"{node} is discrete, but its new value is not whole. Give whole numbers.")
    dtype = node.dtype if dtypes.can_hold(node.dtype, value.value) else value.dtype
    return Data(node.name, Constant(value.value, dtype=dtype), node.dims)


def _observed(variable: Any, value: Tensor, replacements: Replacements) -> Tensor:
    value = retraced(value, replacements)
    if not value.ndim:  # one number stands for every element
        value = value.broadcast(variable.shape)
    if value.ndim < variable.ndim:
        raise Error(f"{variable} has shape {variable.shape}, but its data have {value.shape}. Give every axis.")
    law = variable.distribution.redeclared(replacements, value, value.shape)
    return Variable(variable.name, law, None, variable.dims, value)


def _rebuilt(model: Model, instead: Mapping[str, Declare | None], written: Mapping[str, Sequence[Tensor]]) -> Model:
    """A copy of the model's own class. `written` holds the expressions that each changed name now depends on."""
    with model._lock:
        reordered = model._snapshot()
        reordered._named = _parents_first(model, written)
        other, _ = redeclared(reordered, {}, instead=instead)
    copy = object.__new__(type(model))
    copy.__setstate__(vars(model) | vars(other) | {"name": model.name, "check_bounds": model.check_bounds})
    copy._shared = {shared: name for shared, name in model._shared.items() if name in copy and name not in instead}
    for node in copy.named_vars.values():
        node.model = copy
    return copy


def _parents_first(model: Model, written: Mapping[str, Sequence[Tensor]]) -> dict[str, Named]:
    """The model's names in their own order, as far as the new expressions under some of them allow."""
    graph = nx.DiGraph()
    graph.add_nodes_from(model.named_vars)
    for name, node in model.named_vars.items():
        under = ancestry(written.get(name, dependencies(node)), lambda node: node.name is None, written_with)
        graph.add_edges_from((parent.name, name) for parent in under if parent.name)
    if not nx.is_directed_acyclic_graph(graph):
        circle = " -> ".join(parent for parent, _ in nx.find_cycle(graph))
        raise Error(f"The new values make {circle} depend on itself. Write each with what does not depend on it.")
    place = {name: k for k, name in enumerate(model.named_vars)}
    return {name: model[name] for name in nx.lexicographical_topological_sort(graph, place.get)}
