"""Ordered categories, as the stretch between cutpoints in which a logistic or a normal variable falls."""

from __future__ import annotations

from typing import Any

from sympy import Expr

from ppl import math
from ppl.algebra.families import log_normal_mass
from ppl.algebra.functions import Log1mExp, LogNdtr, Softplus, Where
from ppl.distributions.arguments import vector
from ppl.distributions.base import Law, broadcast_shape
from ppl.distributions.continuous import Logistic, Normal
from ppl.distributions.domains import Condition, Domain, over_events, positive, real
from ppl.distributions.simplex import Categorical, Multinomial, pick
from ppl.language.model import Deterministic
from ppl.language.tensor import Shape, Template, Tensor, as_tensor


def _log_between(eta: Expr, a: Expr, b: Expr, first: Expr, last: Expr) -> Expr:
    """log(sigmoid(b - eta) - sigmoid(a - eta)) as a product, which does not cancel. The end categories lack a or b."""
    above, below = -Softplus(a - eta), -Softplus(eta - b)
    return Where(first, below, Where(last, above, above + below + Log1mExp(a - b)))


def _log_between_normal(a: Expr, b: Expr, first: Expr, last: Expr) -> Expr:
    return Where(first, LogNdtr(b), Where(last, LogNdtr(-a), log_normal_mass(a, b)))


def _shares(below: Any) -> Tensor:
    """The probability of each category, from that of lying below each cutpoint."""
    below = as_tensor(below)
    end = 0 * below[..., :1]  # zeros, for as many rows as the data have
    return as_tensor(math.concatenate([below, end + 1], -1) - math.concatenate([end, below], -1))


class OrderedLogistic(Categorical):
    """How many of the rising `cutpoints` lie below `eta` plus logistic noise.

    With `compute_p`, the probability of each category is stored too, as `<name>_probs`.
    """

    def __new__(cls, name: str, *args: Any, compute_p: bool = True, **kwargs: Any) -> Any:
        variable = super().__new__(cls, name, *args, **kwargs)
        if compute_p:
            Deterministic(f"{name}_probs", variable.distribution.shares())
        return variable

    def setup(self, eta: Any, cutpoints: Any) -> None:  # type: ignore[override]
        self.params: tuple[Tensor, ...] = as_tensor(eta, "eta"), vector(cutpoints, "cutpoints")

    def shares(self) -> Tensor:
        """As products, since a difference would lose the categories far above `eta`."""
        eta, cuts = self.params
        below, above = math.sigmoid(cuts - eta[..., None]), math.sigmoid(eta[..., None] - cuts)
        between = -math.expm1(cuts[..., :-1] - cuts[..., 1:]) * above[..., :-1] * below[..., 1:]
        return as_tensor(math.concatenate([below[..., :1], between, above[..., -1:]], -1))

    @property
    def support(self) -> Domain:
        last = self.params[1].shape[-1]
        return Domain(f"whole numbers from 0 to {last}", 0, last, whole=True)

    def own_shape(self) -> Shape:
        return broadcast_shape(self.params[1].shape[:-1], *(p.shape for p in self.params[::2]))

    def validity(self) -> list[Condition]:
        eta, cuts = self.params[:2]
        found = real.conditions(cuts, "cutpoints", "cutpoints to be {}")
        if cuts.shape[-1] > 1:
            found.append(Condition(cuts[..., :-1] < cuts[..., 1:], cuts[..., :-1], "cutpoints", "cutpoints to rise"))
        return real.conditions(eta, "eta", "eta to be {}") + over_events(found)

    def rescalings(self) -> list[tuple[Tensor, str]]:
        return []

    def _around(self, x: Tensor) -> tuple[Tensor, ...]:
        """The cutpoints on each side of a category, and whether it is the first or the last, which lack one."""
        cuts, k, last = self.params[1], self.index(x), self.support.high
        return pick(cuts, math.maximum(k - 1, 0)), pick(cuts, math.minimum(k, last - 1)), k == 0, k == last

    def density(self, x: Tensor) -> Tensor:
        return Template.of(_log_between, 5)(self.params[0], *self._around(x))

    def _latent(self) -> Law:
        return Logistic.unchecked(self.params[0])

    def sample(self, shape: Shape) -> Tensor:
        return (self.params[1] < self._latent().sample(shape)[..., None]).sum(-1)  # type: ignore[index]


class OrderedProbit(OrderedLogistic):
    """As `OrderedLogistic`, with normal noise of scale `sigma`."""

    def setup(self, eta: Any, cutpoints: Any, sigma: Any = 1) -> None:  # type: ignore[override]
        self.params = as_tensor(eta, "eta"), vector(cutpoints, "cutpoints"), as_tensor(sigma, "sigma")

    def shares(self) -> Tensor:
        eta, cutpoints, sigma = self.params
        return _shares(math.invprobit((cutpoints - eta[..., None]) / sigma[..., None]))

    def validity(self) -> list[Condition]:
        return super().validity() + positive.conditions(self.params[2], "sigma", "sigma to be {}")

    def density(self, x: Tensor) -> Tensor:
        (eta, _, sigma), (a, b, first, last) = self.params, self._around(x)
        return Template.of(_log_between_normal, 4)((a - eta) / sigma, (b - eta) / sigma, first, last)

    def _latent(self) -> Law:
        return Normal.unchecked(*self.params[::2])


class OrderedMultinomial(Multinomial):
    """How many of `n` draws from an `OrderedLogistic` fall in each category."""

    def __new__(cls, name: str, *args: Any, compute_p: bool = True, **kwargs: Any) -> Any:
        variable = super().__new__(cls, name, *args, **kwargs)
        if compute_p:
            shares = variable.distribution.params[1]
            Deterministic(f"{name}_probs", shares, variable.dims if shares.shape == variable.shape else None)
        return variable

    def setup(self, eta: Any, cutpoints: Any, n: Any) -> None:  # type: ignore[override]
        super().setup(n, OrderedLogistic.unchecked(eta, cutpoints).shares())
