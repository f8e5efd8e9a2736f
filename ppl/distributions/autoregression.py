"""`AR` and `GaussianRandomWalk`. Time runs along the last axis; a single series of first order is a `Markov`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl.distributions.arguments import checked, scale_from
from ppl.distributions.base import Law, broadcast_shape
from ppl.distributions.compound import Compound, require_law
from ppl.distributions.continuous import Normal
from ppl.distributions.domains import Condition, over_events, real
from ppl.distributions.sequence import Markov
from ppl.errors import Error
from ppl.language.lengths import present
from ppl.language.recurrence import stepped
from ppl.language.substitution import retraced
from ppl.language.tensor import Concatenate, Placeholder, Shape, Tensor, as_tensor


class AR(Compound):
    """Each value is `rho` times the ones before it, latest first, plus normal noise of scale `sigma`.

    With `constant`, `rho[0]` is an intercept. The first values come from `init_dist`, by default a Normal(0, 100), and
    `steps` more follow.
    """

    event_ndim = 1

    def setup(
        self, rho: Any, sigma: Any = None, tau: Any = None, *,
        init_dist: Any = None, steps: Any = None, constant: bool = False, ar_order: Any = None,
    ) -> None:  # fmt: skip
        rho = as_tensor(rho, "rho")
        rho = rho if rho.ndim else rho[None]
        rho.freeze(-1)
        order = rho.shape[-1] - bool(constant)
        if order < 1 or ar_order not in (None, order):
            raise Error(
                f"rho has {rho.shape[-1]} entries. Give one for each lag, after the intercept if constant=True."
            )
        columns = [rho[..., k] for k in range(rho.shape[-1])]
        self.start(init_dist, steps, scale_from(sigma, tau), *([] if constant else [0]), *columns)

    def start(self, init: Any, steps: Any, sigma: Any, intercept: Any, *lags: Any) -> None:
        init = Normal.dist(0, 100) if init is None else require_law(init, "init_dist")
        if steps is not None and (not isinstance(present(steps), int | np.integer) or present(steps) < 0):
            raise Error(f"steps must be a whole number, at least 0, not {steps!r}.")
        if init.discrete or not init.ranges_freely or init.event_ndim > 1:
            raise Error(f"init_dist must be a continuous distribution, such as ppl.Normal.dist(0, 1), not {init}.")
        self.order, self.written_shape = len(lags), None if steps is None else steps + len(lags)
        self.hold([init], checked(sigma, "sigma"), *map(as_tensor, (intercept, *lags)))

    def _measure(self, declared: Shape) -> None:
        """Take the length as it was written, or else from the variable's shape."""
        length = declared[-1] if self.written_shape is None and declared else present(self.written_shape)
        if length is None or length < self.order:
            raise Error(f"{type(self).__name__} needs a length of at least {self.order}. Give steps=, or shape=.")
        self.length = int(length)

    def redeclared(self, replacements: dict[Tensor, Tensor], observed: Tensor | None, shape: Shape | None) -> Law:
        law: Any = self.replaced(replacements)
        law.written_shape = retraced(self.written_shape, replacements)
        law._measure(shape or self.shape)
        return law

    def fitted(self, observed: Tensor | None, shape: Shape | None) -> Law:
        self._measure(declared := observed.shape if observed is not None else shape or ())
        init = copy.copy(self.inner[0])
        init.asked = () if init.asked == (1,) else init.asked
        if self.order > 1 or len(declared) > 1 or self.own_shape()[:-1] or init.shape:
            return self
        chain = Markov.unchecked(init, lambda previous, t: self._next(self.own, [previous]), self.written_shape)
        return chain.fitted(observed, shape)

    @staticmethod
    def _next(own: Sequence[Tensor], recent: Sequence[Tensor]) -> Law:
        """The distribution of a value, given those before it, earliest first."""
        sigma, mean, *lags = own
        for rho, value in zip(lags[::-1], recent):
            mean = mean + rho * value
        return Normal.unchecked(mean, sigma)

    def own_shape(self) -> Shape:
        if self.inner[0].shape[-1:] not in ((), (1,), (self.order,)):
            raise Error(f"init_dist has shape {self.inner[0].shape}, but it gives the first {self.order} values.")
        return *broadcast_shape(self.inner[0].shape[:-1], *(p.shape for p in self.own)), self.length  # type: ignore[arg-type]

    def validity(self) -> list[Condition]:
        return Normal.unchecked(0, self.own[0]).validity() + over_events(super().validity())

    def membership(self, x: Tensor) -> list[Condition]:
        return over_events(real.conditions(x, "value", "values must be {}"))

    def density(self, x: Tensor) -> Tensor:
        (init,), order = self.inner, self.order
        first = init.inside(x[..., :order])
        return (first if init.event_ndim else first.sum(-1)) + self._steps(x).density(x[..., order:]).sum(-1)

    def _steps(self, x: Tensor) -> Law:
        """The distribution of each value after the first few, given those before it."""
        return self._next([p[..., None] for p in self.own], [x[..., k : k - self.order] for k in range(self.order)])

    def sample(self, shape: Shape) -> Tensor | None:
        *batch, length = shape
        first = self.inner[0].draws((*batch, self.order))
        if first is None or length == self.order:
            return first
        recent = [Placeholder(tuple(batch)) for _ in range(self.order)]
        following = [*recent[1:], self._next(self.own, recent).sample(tuple(batch))]
        firsts, times = [first[..., k] for k in range(self.order)], as_tensor(np.arange(self.order, length))
        later = stepped(following, recent, [Placeholder(())], firsts, [times])[-1]  # type: ignore[arg-type]
        return Concatenate.make(-1, first, later.transpose(*range(1, len(shape)), 0))


class GaussianRandomWalk(AR):
    """A walk of `steps` normal steps, with drift `mu` and scale `sigma`, from a start drawn from `init_dist`."""

    def setup(self, mu: Any = 0, sigma: Any = 1, *, init_dist: Any = None, steps: Any = None) -> None:  # type: ignore[override]
        if isinstance(init_dist, Law) and init_dist.shape:  # its axes run over the walks, so it needs one for time
            init_dist = init_dist.replaced({p: p[..., None] for p in init_dist.params if p.ndim})
            init_dist.asked = (*init_dist.asked, 1) if init_dist.asked else ()
            if (written := init_dist.written_shape) is not None:
                init_dist.written_shape = (*written, 1) if isinstance(written, tuple | list) else (written, 1)
        self.start(init_dist, steps, sigma, mu, 1)
