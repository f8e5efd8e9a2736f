"""The base class of users' own distributions of vectors and matrices."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ppl.distributions.base import Law, broadcast_shape
from ppl.distributions.compound import require_law
from ppl.distributions.domains import Condition, Domain, over_events, real
from ppl.errors import Error
from ppl.language.tensor import Shape, Tensor, as_tensor
from ppl.language.transform import Transform, require_complete


class MultivariateDistribution(Law):
    """A distribution of vectors or matrices, stated in `ppl.math`.

    A subclass gives `parameters`; a `signature` in NumPy's notation, such as "(k),()->(k)"; and the static method
    `log_density(x, *parameters)`, with one number for each value. `support` is the range of each element, and where
    the elements are tied together, `transform` maps the line onto the values. It may add the static method
    `generate(draw, *parameters)`, which builds a value from `draw(distribution)`.
    """

    parameters: ClassVar[dict[str, Domain]] = {}
    signature: ClassVar[str]
    support: Domain = real
    log_density: Callable[..., Any]
    _axes: ClassVar[list[list[str]]]  # the names of the trailing axes of each parameter, and then of a value

    def __init_subclass__(cls) -> None:
        for name, domain in [("support", cls.support), *cls.parameters.items()]:
            if not isinstance(domain, Domain):
                raise Error(f"{cls.__name__} gives {domain!r} for {name}. Use one of ppl.domains, such as positive.")
        if not isinstance(cls.transform, Transform | None) or (cls.transform and cls.support.whole):
            raise Error(f"{cls.__name__}.transform must be an instance of ppl.Transform, for continuous values.")
        if cls.transform:
            require_complete(cls.transform)
        if cls.transform and not cls.support.low <= cls.transform.lower <= cls.transform.upper <= cls.support.high:
            raise Error(f"{cls.__name__}.transform may leave its support. Give the transform `lower` and `upper`.")
        cls._axes = [re.findall(r"\w+", group) for group in re.findall(r"\((.*?)\)", getattr(cls, "signature", ""))]
        known = {axis for axes in cls._axes[:-1] for axis in axes}
        if len(cls._axes) != len(cls.parameters) + 1 or not cls._axes[-1] or not known.issuperset(cls._axes[-1]):
            raise Error(
                f'{cls.__name__} needs a signature such as "(k),()->(k)": the last axes of each parameter, and then '
                "those of a value, which take their lengths from the parameters."
            )
        cls.discrete, cls.event_ndim = cls.support.whole, len(cls._axes[-1])
        if "log_density" in vars(cls) and "generate" not in vars(cls):
            cls.generate = None  # a parent's generator is for the parent's density

    generate: ClassVar[Callable[..., Any] | None] = None

    def setup(self, *args: Any, **kwargs: Any) -> None:
        name, kind = type(self).__name__, inspect.Parameter.POSITIONAL_OR_KEYWORD
        if not hasattr(self, "log_density"):
            raise Error(f"{name} has no log density. Give it the static method log_density(x, *parameters).")
        try:
            given = inspect.Signature([inspect.Parameter(p, kind) for p in self.parameters]).bind(*args, **kwargs)
        except TypeError as error:
            raise Error(f"{name} takes {', '.join(self.parameters)}: {error}.") from None
        self.params = tuple(as_tensor(given.arguments[parameter], parameter) for parameter in self.parameters)

    def own_shape(self) -> Shape:
        lengths: dict[str, int] = {}
        batches = []
        for name, parameter, axes in zip(self.parameters, self.params, self._axes):
            split = parameter.ndim - len(axes)
            if split < 0 or any(lengths.setdefault(a, n) != n for a, n in zip(axes, parameter.shape[split:])):
                raise Error(f"{name} has shape {parameter.shape}, which does not fit {self.signature}. Reshape it.")
            batches.append(parameter.shape[:split])
        return *broadcast_shape(*batches), *(lengths[axis] for axis in self._axes[-1])

    def _broadcast(self, batch: Shape) -> list[Tensor]:
        return [p.broadcast((*batch, *p.shape[p.ndim - len(axes) :])) for p, axes in zip(self.params, self._axes)]

    def limits(self) -> tuple[Tensor, Tensor]:
        lower, upper = (self.transform.lower, self.transform.upper) if self.transform else (-np.inf, np.inf)
        return as_tensor(max(lower, self.support.low)), as_tensor(min(upper, self.support.high))

    def validity(self) -> list[Condition]:
        found = []
        for (name, domain), parameter, axes in zip(self.parameters.items(), self.params, self._axes):
            found += over_events(domain.conditions(parameter, name, f"{name} to be {{}}"), len(axes))
        return found

    def membership(self, x: Tensor) -> list[Condition]:
        found = over_events(self.support.conditions(x, "value", "values must be {}"), self.event_ndim)
        if self.transform:
            holds, batch_ndim = as_tensor(self.transform.contains(x)), x.ndim - self.event_ndim
            failures = (holds == 0).sum(tuple(range(batch_ndim, holds.ndim)))
            first = x[(..., *[0] * self.event_ndim)]
            found.append(Condition(failures == 0, first, "value", f"values must be {self.transform}", of_data=True))
        return found

    def density(self, x: Tensor) -> Tensor:
        batch = broadcast_shape(x.shape[: x.ndim - self.event_ndim], self.own_shape()[: -self.event_ndim])
        found = as_tensor(self.log_density(x, *self.params))
        if found.shape != batch:
            raise Error(
                f"{type(self).__name__}.log_density gave shape {found.shape} for values of shape {x.shape}. It must "
                f"give one number for each value, {batch}: sum over the last axes only, as in .sum(-1)."
            )
        return found

    def sample(self, shape: Shape) -> Tensor | None:
        generate = type(self).generate
        if generate is None:
            return None
        drawn = as_tensor(generate(_draw, *self._broadcast(shape[: -self.event_ndim])))
        if drawn.shape != shape:
            raise Error(f"{type(self).__name__}.generate gave shape {drawn.shape}, where {shape} was wanted.")
        return drawn


def _draw(distribution: Any) -> Tensor:
    law = require_law(distribution, "What generate draws from")
    drawn = law.draws(law.shape)
    if drawn is None:
        raise Error(f"{law} has no generator, so generate cannot draw from it. Leave generate out.")
    return drawn
