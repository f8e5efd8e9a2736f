"""Normal effects that sum to zero, and the transform onto them."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from ppl import math
from ppl.algebra import noise
from ppl.algebra.functions import LOG_2PI
from ppl.distributions.base import LOG, Law, noise_of
from ppl.distributions.domains import Condition, over_events, positive, real
from ppl.errors import Error
from ppl.language.lengths import present
from ppl.language.model import shape_from
from ppl.language.tensor import Shape, Tensor, as_tensor
from ppl.language.transform import Transform

ROUNDING = 1e-9  # how far from zero a mean may be, beside one plus the mean size of what it averages


def _up_to(stop: int, axis: int) -> tuple[Any, ...]:
    """The key that cuts off an axis, which counts from the end."""
    return ..., slice(stop), *[slice(None)] * (-axis - 1)


@dataclass(frozen=True)
class ZeroSum(Transform):
    """Arrays that sum to zero along each of their last axes.

    Along each, u is padded with a zero and reflected, so that the padded direction becomes that of the sum. A
    reflection keeps lengths, so independent normals stay independent, and volume within the plane is unchanged.
    """

    event_ndim: int = 1

    def __str__(self) -> str:
        return "zero in sum"

    @property
    def _axes(self) -> range:
        return range(-self.event_ndim, 0)

    def constrain(self, u: Tensor) -> Tensor:
        for axis in self._axes:
            n, total = u.shape[axis] + 1, u.sum(axis, keepdims=True)
            u = math.concatenate([u - total / (n + n**0.5), -total / n**0.5], axis)
        return u

    def unconstrain(self, x: Tensor) -> Tensor:
        for axis in self._axes:
            n, free = x.shape[axis], x[_up_to(-1, axis)]
            x = free + free.sum(axis, keepdims=True) / (1 + n**0.5)
        return x

    def log_jacobian(self, u: Tensor) -> Tensor:
        return as_tensor(np.zeros(u.shape))

    def contains(self, x: Tensor) -> Tensor:
        holds = as_tensor(True)
        for axis in self._axes:
            holds = holds & (abs(x.mean(axis, keepdims=True)) <= ROUNDING * (1 + abs(x).mean(axis, keepdims=True)))
        return holds

    def free_shape(self, shape: Shape) -> Shape:
        return *shape[: -self.event_ndim], *(n - 1 for n in shape[-self.event_ndim :])


class ZeroSumNormal(Law):
    """Independent normals of scale `sigma`, given that they sum to zero along each of the last `n_zerosum_axes` axes.

    The density is with respect to volume within the plane of such arrays.
    """

    transform: ZeroSum

    def setup(self, sigma: Any = 1.0, n_zerosum_axes: int | None = None, support_shape: Any = None) -> None:
        axes = 1 if n_zerosum_axes is None else n_zerosum_axes
        if not isinstance(axes, int | np.integer) or axes < 1:
            raise Error(f"n_zerosum_axes must be a positive whole number, not {axes!r}.")
        self.event_ndim, self.transform = int(axes), ZeroSum(int(axes))
        self.params = (as_tensor(sigma, "sigma"),)
        if any(n != 1 for n in self.params[0].shape[-axes:]):
            raise Error(
                f"sigma has shape {self.params[0].shape}, but it must be the same along the axes that sum to zero. "
                "Give it length one there, as in sigma[:, None]."
            )
        self.support_shape = shape_from("support_shape", present(support_shape, freeze=True), None)

    def fitted(self, observed: Tensor | None, shape: Shape | None) -> Law:
        declared = observed.shape if observed is not None else shape or ()
        self.lengths = self.support_shape or declared[-self.event_ndim :]
        if len(self.lengths) != self.event_ndim or min(self.lengths) < 2:
            raise Error(
                f"ZeroSumNormal needs a length of 2 or more for each of its last {self.event_ndim} axes, but has "
                f"{self.lengths}. Give shape=, dims= or support_shape=."
            )
        return self

    def redeclared(self, replacements: dict[Tensor, Tensor], observed: Tensor | None, shape: Shape | None) -> Law:
        return self.replaced(replacements).fitted(observed, shape or self.shape)

    def own_shape(self) -> Shape:
        return *self.params[0].shape[: -self.event_ndim], *self.lengths

    def validity(self) -> list[Condition]:
        return over_events(positive.conditions(self.params[0], "sigma", "sigma to be {}"), self.event_ndim)

    def membership(self, x: Tensor) -> list[Condition]:
        remedy = "Subtract their mean."
        balanced = Condition(self.transform.contains(x), x, "value", "values must sum to zero", remedy, of_data=True)
        return over_events([*real.conditions(x, "value", "values must be {}"), balanced], self.event_ndim)

    def density(self, x: Tensor) -> Tensor:
        (sigma,) = self.params
        free_share = prod(1 - 1 / n for n in self.lengths)
        each = -((x / sigma) ** 2) / 2 - free_share * (LOG(sigma) + float(LOG_2PI) / 2)
        return each.sum(tuple(range(-self.event_ndim, 0)))

    def free_location_and_scale(self) -> tuple[Tensor, Tensor]:
        return as_tensor(0.0), self.params[0]

    def sample(self, shape: Shape) -> Tensor:
        return self.params[0] * self.transform.constrain(noise_of(noise.Normal, self.transform.free_shape(shape)))
