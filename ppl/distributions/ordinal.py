"""`OrderedLogistic`: ordered categories, as the stretch between cutpoints in which a logistic variable falls."""

from __future__ import annotations

from typing import Any

from sympy import Expr

from ppl import math
from ppl.algebra.functions import Log1mExp, Softplus, Where
from ppl.distributions.arguments import vector
from ppl.distributions.base import broadcast_shape
from ppl.distributions.continuous import Logistic
from ppl.distributions.domains import Condition, Domain, over_events, real
from ppl.distributions.simplex import Categorical, pick
from ppl.language.model import Deterministic
from ppl.language.tensor import Shape, Template, Tensor, as_tensor


def _log_between(eta: Expr, a: Expr, b: Expr, first: Expr, last: Expr) -> Expr:
    """log(sigmoid(b - eta) - sigmoid(a - eta)) as a product, which does not cancel. The end categories lack a or b."""
    above, below = -Softplus(a - eta), -Softplus(eta - b)
    return Where(first, below, Where(last, above, above + below + Log1mExp(a - b)))


class OrderedLogistic(Categorical):
    """How many of the rising `cutpoints` lie below `eta` plus logistic noise.

    With `compute_p`, the probability of each category is stored too, as `<name>_probs`.
    """

    def __new__(cls, name: str, *args: Any, compute_p: bool = True, **kwargs: Any) -> Any:
        variable = super().__new__(cls, name, *args, **kwargs)
        if compute_p:
            eta, cutpoints = variable.distribution.params
            below = as_tensor(math.sigmoid(cutpoints - eta[..., None]))
            end = 0 * below[..., :1]  # zeros, for as many rows as the data have
            Deterministic(f"{name}_probs", math.concatenate([below, end + 1], -1) - math.concatenate([end, below], -1))
        return variable

    def setup(self, eta: Any, cutpoints: Any) -> None:  # type: ignore[override]
        self.params = as_tensor(eta, "eta"), vector(cutpoints, "cutpoints")

    @property
    def support(self) -> Domain:
        last = self.params[1].shape[-1]
        return Domain(f"whole numbers from 0 to {last}", 0, last, whole=True)

    def own_shape(self) -> Shape:
        return broadcast_shape(self.params[0].shape, self.params[1].shape[:-1])

    def validity(self) -> list[Condition]:
        eta, cuts = self.params
        found = real.conditions(cuts, "cutpoints", "cutpoints to be {}")
        if cuts.shape[-1] > 1:
            found.append(Condition(cuts[..., :-1] < cuts[..., 1:], cuts[..., :-1], "cutpoints", "cutpoints to rise"))
        return real.conditions(eta, "eta", "eta to be {}") + over_events(found)

    def rescalings(self) -> list[tuple[Tensor, str]]:
        return []

    def density(self, x: Tensor) -> Tensor:
        (eta, cuts), k, last = self.params, self.index(x), self.support.high
        a, b = pick(cuts, math.maximum(k - 1, 0)), pick(cuts, math.minimum(k, last - 1))
        return Template.of(_log_between, 5)(eta, a, b, k == 0, k == last)

    def sample(self, shape: Shape) -> Tensor:
        eta, cuts = self.params
        return (cuts < Logistic.unchecked(eta).sample(shape)[..., None]).sum(-1)
