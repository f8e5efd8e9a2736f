"""Distributions of, and on, probabilities that sum to one along their last axis."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy

from ppl import math
from ppl.algebra import noise
from ppl.algebra.families import BELOW_ONE, SMALLEST
from ppl.algebra.functions import LogGamma, LogRising
from ppl.distributions.arguments import chosen, vector
from ppl.distributions.base import LOG, Law, noise_of
from ppl.distributions.domains import Condition, Domain, count, nonnegative, over_events, positive
from ppl.distributions.transforms import SLACK, simplex
from ppl.errors import Error, caution
from ppl.language.dtypes import INTEGER
from ppl.language.lengths import present
from ppl.language.model import Deterministic
from ppl.language.tensor import (
    FLOOR,
    WHERE,
    Concatenate,
    Constant,
    Index,
    Rearrange,
    Shape,
    Template,
    Tensor,
    as_tensor,
    reach,
    stack,
    value_of,
)
from ppl.language.variable import Variable

LOG_GAMMA = Template.of(LogGamma)


def probabilities(value: Any, name: str) -> Tensor:
    """Fixed numbers that do not sum to one are rescaled, with a warning unless the difference is rounding."""
    p = vector(value, name)
    if not isinstance(p, Constant) or not (p.value >= 0).all():
        return p
    total = p.value.sum(-1, keepdims=True)
    if not ((total > 0) & (total < np.inf)).all():
        return p
    if (off := np.abs(total - 1) > SLACK).any():
        caution(f"{name} sums to {total[off][0]:g}, not 1, so it is rescaled.")
    return Constant(p.value / total, p.label)


def _keeps_rows(index: Index) -> bool:
    """Whether the last axis passes through whole."""
    *_, last = parts = index.setting
    if isinstance(last, slice) and last == slice(None):
        return True
    used = sum(0 if p is None or p is ... else p.ndim if getattr(p, "dtype", None) == np.bool_ else 1 for p in parts)
    return used < index.args[0].ndim and not any(part is ... for part in parts[:-1])


def _origin(p: Tensor) -> Tensor:
    """What the rows of p are rows of."""
    while isinstance(p, Deterministic) or (isinstance(p, Index) and p.unknown and _keeps_rows(p)):
        p = p.args[0]
    return p


def _is_simplex(p: Tensor) -> bool:
    """Whether each row sums to one by the way it was built."""
    p = _origin(p)
    if isinstance(p, Constant):
        return bool(p.ndim and (p.value >= 0).all() and (p.value.sum(-1) == 1).all())
    if isinstance(p, Rearrange) and p.setting[0] is np.expand_dims and np.ndim(p.setting[1]) == 0:  # a row of a stack
        return p.setting[1] % p.ndim < p.ndim - 1 and _is_simplex(p.args[0])
    if isinstance(p, Concatenate) and p.setting is not None:
        if p.setting % p.ndim < p.ndim - 1:
            return all(map(_is_simplex, p.args))
        unpadded = [piece for piece in p.args if not isinstance(piece, Constant) or piece.value.any()]
        return len(unpadded) == 1 and _is_simplex(unpadded[0])
    return p.sums_to_one or (isinstance(p, Variable) and p.distribution.transform == simplex)


def _may_miss_one(p: Tensor) -> bool:
    return (source := _origin(p)).unknown and not _is_simplex(source)


def on_simplex(p: Tensor, name: str) -> list[Condition]:
    """What makes each row a set of probabilities, less whatever holds by the way it was built."""
    if _is_simplex(source := _origin(p)):
        return []
    p = p if source.unknown else source
    total, label = p.sum(-1), f"the sum of {name}"
    if p.unknown:
        summed = Condition(total > 0, total, label, f"{name} to have a positive sum")
    else:
        summed = Condition(abs(total - 1) <= SLACK, total, label, f"{name} to sum to 1")
    return [*over_events(nonnegative.conditions(p, name, f"{name} to be {{}}")), summed]


def log_total(p: Tensor) -> Tensor | int:
    """The logarithm of what each row is divided by: random weights are rescaled, as fixed ones are."""
    return LOG(p.sum(-1)) if _may_miss_one(p) else 0


def rescaling(p: Tensor, name: str) -> list[tuple[Tensor, str]]:
    words = f"{name} does not sum to 1 at some draws, so it is rescaled. Give its last entry what the others leave"
    return [(abs(p.sum(-1) - 1) <= SLACK, words)] if _may_miss_one(p) else []


def pick(rows: Tensor, k: Tensor) -> Tensor:
    """Entry k of each row, with k broadcast against the rows."""
    return rows[(*np.indices(rows.shape[:-1], sparse=True), k)]


def _from_here_on(p: Tensor) -> Tensor:
    """The sum of each entry and those after it."""
    return p[..., ::-1].cumsum(-1)[..., ::-1]


def _for_each_entry(a: Tensor, x: Tensor) -> Tensor:
    """One concentration stands for them all, and so counts once for each in their sum."""
    return a.broadcast((*a.shape[:-1], *x.shape[-1:])) if a.shape[-1] == 1 else a


def category(p: Tensor, shape: Shape) -> Tensor:
    """A draw of an index into each row of probabilities."""
    steps = p.cumsum(-1)
    return (steps < noise_of(noise.Uniform, (*shape, 1)) * steps[..., -1:]).sum(-1)


class Categorical(Law):
    """One of 0, 1, 2, ..., with the probabilities `p`, or with `softmax(logit_p)`."""

    discrete = True

    def setup(self, p: Any = None, logit_p: Any = None) -> None:
        if chosen({"p": p, "logit_p": logit_p}, "p", "logit_p") == "logit_p":
            p = math.softmax(vector(logit_p, "logit_p"), -1)
        self.params = (probabilities(p, "p"),)

    @property
    def support(self) -> Domain:
        last = self.params[0].shape[-1] - 1
        return Domain(f"whole numbers from 0 to {last}", 0, last, whole=True)

    def own_shape(self) -> Shape:
        return self.params[0].shape[:-1]

    def limits(self) -> tuple[Tensor, Tensor]:
        return as_tensor(0), as_tensor(self.support.high)

    def validity(self) -> list[Condition]:
        return on_simplex(self.params[0], "p")

    def rescalings(self) -> list[tuple[Tensor, str]]:
        return rescaling(self.params[0], "p")

    def membership(self, x: Tensor) -> list[Condition]:
        remedy = "Use codes that count from 0: subtract 1 from any that count from 1."
        return [c._replace(remedy=remedy) for c in self.support.conditions(x, "value", "values must be {}")]

    def index(self, x: Tensor) -> Tensor:
        """The value as an index that is safe to use. `membership` rules out any value that this changes."""
        (low, high, _), last = reach(x), self.support.high
        if low >= 0 and high <= last and (x.dtype == INTEGER if x.unknown else not (value_of(x) % 1).any()):
            return x
        return FLOOR(math.minimum(math.maximum(WHERE(x >= 0, x, 0), 0), last))

    def density(self, x: Tensor) -> Tensor:
        return LOG(pick(self.params[0], self.index(x))) - log_total(self.params[0])

    def sample(self, shape: Shape) -> Tensor:
        return category(self.params[0], shape)


class Dirichlet(Law):
    """Proportions that sum to one, with concentrations `a`."""

    event_ndim, transform = 1, simplex

    def setup(self, a: Any) -> None:
        self.params = (vector(a, "a"),)

    def limits(self) -> tuple[Tensor, Tensor]:
        return as_tensor(0), as_tensor(1)

    def validity(self) -> list[Condition]:
        return over_events(positive.conditions(self.params[0], "a", "a to be {}"))

    def membership(self, x: Tensor) -> list[Condition]:
        total = x.sum(-1)
        summed = Condition(abs(total - 1) <= SLACK, total, "value", "values must sum to 1", of_data=True)
        return [*over_events(positive.conditions(x, "value", "values must be {}")), summed]

    def density(self, x: Tensor) -> Tensor:
        a = _for_each_entry(self.params[0], x)
        return (
            Template.of(lambda x, a: (a - 1) * sympy.log(x), 2)(x, a).sum(-1)
            + LOG_GAMMA(a.sum(-1))
            - LOG_GAMMA(a).sum(-1)
        )

    def sample(self, shape: Shape) -> Tensor:
        return math.maximum(math.softmax(noise_of(noise.LogStandardGamma, shape, *self.params), -1), float(SMALLEST))


class Multinomial(Law):
    """How many of `n` trials fall in each category, when they have the probabilities `p`."""

    event_ndim, discrete, has_fixed_total = 1, True, True

    def setup(self, n: Any, p: Any) -> None:
        self.params = as_tensor(n, "n"), probabilities(p, "p")

    def own_shape(self) -> Shape:
        n, p = self.params
        return (n[..., None] * p).shape

    def limits(self) -> tuple[Tensor, Tensor]:
        return as_tensor(0), self.params[0][..., None]

    def validity(self) -> list[Condition]:
        return count.conditions(self.params[0], "n", "n to be {}") + on_simplex(self.params[1], "p")

    def rescalings(self) -> list[tuple[Tensor, str]]:
        return rescaling(self.params[1], "p")

    def membership(self, x: Tensor) -> list[Condition]:
        n, total = self.params[0], x.sum(-1)
        summed = Condition(total == n, total, "value", "values must sum to n")  # a sum over states tries other totals
        return [*over_events(count.conditions(x, "value", "values must be {}")), summed]

    def density(self, x: Tensor) -> Tensor:
        n, p = self.params
        each = Template.of(lambda x, p: x * sympy.log(p) - LogGamma(x + 1), 2)(x, p)
        return each.sum(-1) + LOG_GAMMA(n + 1) - n * log_total(p)

    def sample(self, shape: Shape) -> Tensor:
        """Each category takes a binomial share of the trials that are left."""
        left, p = self.params
        later = _from_here_on(p)
        shares, counts = WHERE(later > 0, math.minimum(p / later, 1), 0), []
        for k in range(shape[-1] - 1):
            counts.append(noise_of(noise.Binomial, shape[:-1], left, shares[..., k]))
            left = left - counts[-1]
        return stack([*counts, left.broadcast(shape[:-1])], -1)


class DirichletMultinomial(Multinomial):
    """How many of `n` trials fall in each category, when their probabilities are drawn from a Dirichlet(`a`)."""

    def setup(self, n: Any, a: Any) -> None:  # type: ignore[override]
        self.params = as_tensor(n, "n"), vector(a, "a")

    def validity(self) -> list[Condition]:
        return count.conditions(self.params[0], "n", "n to be {}") + Dirichlet.unchecked(self.params[1]).validity()

    def rescalings(self) -> list[tuple[Tensor, str]]:
        return []

    def density(self, x: Tensor) -> Tensor:
        n, a = self.params[0], _for_each_entry(self.params[1], x)
        ways = Template.of(lambda k, a: LogRising(a, k) - LogGamma(k + 1), 2)
        return ways(x, a).sum(-1) - ways(n, a.sum(-1))

    def sample(self, shape: Shape) -> Tensor:
        n, a = self.params
        return Multinomial.unchecked(n, Dirichlet.unchecked(a).sample(shape)).sample(shape)


class StickBreakingWeights(Dirichlet):
    """`K + 1` proportions. Each of the first `K` takes a Beta(1, `alpha`) share of what is left."""

    def setup(self, alpha: Any, K: Any) -> None:  # type: ignore[override]
        breaks = present(K, freeze=True)
        if not isinstance(breaks, int | np.integer) or breaks < 1:
            raise Error(f"K is the number of breaks, so it must be a positive whole number, not {K!r}.")
        self.params, self.breaks = (as_tensor(alpha, "alpha"),), int(breaks)

    def own_shape(self) -> Shape:
        return *self.params[0].shape, self.breaks + 1

    def validity(self) -> list[Condition]:
        return positive.conditions(self.params[0], "alpha", "alpha to be {}")

    def density(self, x: Tensor) -> Tensor:
        (alpha,) = self.params
        return self.breaks * LOG(alpha) + (alpha - 1) * LOG(x[..., -1]) - LOG(_from_here_on(x)[..., 1:-1]).sum(-1)

    def sample(self, shape: Shape) -> Tensor:
        log_kept = LOG(noise_of(noise.Uniform, (*shape[:-1], self.breaks))) / self.params[0][..., None]
        end = np.ones((*shape[:-1], 1))
        left = math.concatenate([end, math.exp(log_kept.cumsum(-1))], -1)
        shares = math.concatenate([-math.expm1(log_kept), end], -1)
        return math.clip(left * shares, float(SMALLEST), float(BELOW_ONE))
