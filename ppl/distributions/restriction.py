"""`transform=`: confine a variable to the set of a transform. Its density is cut off there, and not renormalised."""

from __future__ import annotations

from typing import Any

from ppl.errors import Error
from ppl.language.model import Potential, current_model
from ppl.language.tensor import REQUIRE, Tensor, as_tensor, retraceable
from ppl.language.transform import Transform, require_complete
from ppl.language.variable import Variable


def restrict(variable: Variable, transform: Any) -> None:
    """A potential states the constraint, so every method obeys it. The transform only spares samplers the wall."""
    if transform == variable.distribution.transform:
        return
    model = current_model(variable.name)
    try:
        _require_fit(variable, transform)
        Potential(f"{variable.name} is {transform}", _wall(variable, transform))
    except BaseException:
        model._withdraw(kept=list(model.named_vars).index(variable.name))
        raise
    variable.transform = transform


@retraceable
def _wall(x: Tensor, transform: Any) -> Tensor:
    return REQUIRE(as_tensor(transform.contains(x)))


def _require_fit(variable: Variable, transform: Any) -> None:
    name, law = variable.name, variable.distribution
    if not isinstance(transform, Transform):
        raise Error(
            f"{name}: transform={transform!r} is not a transform. Use one of ppl.distributions.transforms, such as "
            "ordered, or an instance of your own subclass of ppl.Transform."
        )
    require_complete(transform)
    if variable.observed is not None or law.discrete or law.has_atoms:
        raise Error(f"{name}: transform= is for a continuous variable with no data. State the rule in a ppl.Potential.")
    if variable.ndim < transform.event_ndim:
        raise Error(f"{name} has shape {variable.shape}, too few axes to be {transform}. Give it shape=.")
    if transform.free_shape(variable.shape) != variable.shape:
        raise Error(
            f"{name}: {transform} ties the elements together, and a {type(law).__name__} has no density on that set. "
            "Use a distribution on the set, such as Dirichlet, or a ppl.MultivariateDistribution."
        )
    if max(transform.lower, variable.within.low) >= min(transform.upper, variable.within.high):
        raise Error(f"{name} lies in {variable.within}, so it cannot be {transform}. Change one of the two.")
