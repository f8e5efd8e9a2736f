"""`set_data`, and declaring a model again on other data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.language.model import Data, Model, ModelCache, _entered, require_model
from ppl.language.redeclaration import new_values, redeclared
from ppl.language.tensor import Constant, Tensor
from ppl.language.variable import Variable


def set_data(values: Mapping[str, Any], model: Model | None = None, coords: Mapping[str, Any] | None = None) -> None:
    """Replace the values of `ppl.Data`. If anything is wrong with them, the model stays as it was.

    Small data keep the plan and its code. If the plan assumed something of the old values that the new ones break
    (a shape, a sign, an index, a sufficient statistic), the model is planned again, from cached derivations.
    """
    if model is None and not _entered.get():
        raise Error("set_data needs a model. Pass model=, or call it inside `with model:`.")
    model = _entered.get()[-1] if model is None else require_model(model)
    with model._lock:
        _replace(model, new_values(model, values), coords)


def _replace(model: Model, new: dict[Data, Constant], coords: Mapping[str, Any] | None) -> None:
    guard = model._cache.guard
    if guard and not coords and guard.admits(new):
        programs = model._cache.programs.items()
        model._cache.programs = {key: program for key, program in programs if not program.rests_on_data}
        return
    other, replacements = redeclared(model, new, coords=coords)  # raises if the data are not valid
    if not coords and all(_is_alike(old, node) for old, node in replacements.items()):
        for node, given in new.items():  # the nodes that the user holds stay those of the model
            node.value = given.value
        for named in model.named_vars.values():
            vars(named).pop("within", None)
    else:
        model.coords, model._named, model._frozen = other.coords, other._named, other._frozen
        model._redeclared = True
        for named in model.named_vars.values():
            named.model = model
    model._cache = ModelCache()


def _is_alike(old: Tensor, new: Tensor) -> bool:
    """Whether declaring a node again changed nothing that was decided when it was first declared."""
    if isinstance(old, Variable) and isinstance(new, Variable):
        places_nodes_by_data = bool(old.distribution.doubts())
        if places_nodes_by_data or not np.array_equal(old.missing, new.missing):
            return False
    return (old.shape, old.dtype) == (new.shape, new.dtype)
