"""What distributions that are built from other distributions have in common."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ppl.distributions.base import Law
from ppl.distributions.domains import Condition
from ppl.errors import Error
from ppl.language.substitution import retraced
from ppl.language.tensor import Tensor
from ppl.language.variable import describe


def require_law(value: Any, role: str) -> Law:
    if not isinstance(value, Law):
        raise Error(f"{role} must be a distribution, such as ppl.Normal.dist(0, 1), not {value!r}.")
    return value


class Compound(Law):
    """A law made of `inner` laws and of its `own` expressions. `params` lists the expressions of both."""

    def hold(self, inner: Sequence[Law], *own: Tensor) -> None:
        self.inner, self.own = tuple(inner), own
        self.params = (*own, *(param for law in inner for param in law.params))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join([*map(repr, self.inner), *map(describe, self.own)])})"

    @property
    def proper(self) -> bool:  # type: ignore[override]
        return all(law.proper for law in self.inner)

    @property
    def normalised(self) -> bool:  # type: ignore[override]
        return all(law.normalised for law in self.inner)

    @property
    def has_hidden_demands(self) -> bool:
        return any(law.has_hidden_demands for law in self.inner)

    def validity(self) -> list[Condition]:
        return [condition for law in self.inner for condition in law.validity()]

    def probe_data(self) -> None:
        for law in self.inner:
            law.probe_data()

    def doubts(self) -> list[tuple[Tensor, str]]:
        return [doubt for law in self.inner for doubt in law.doubts()]

    def rescalings(self) -> list[tuple[Tensor, str]]:
        return [rescaling for law in self.inner for rescaling in law.rescalings()]

    def replaced(self, replacements: dict[Tensor, Tensor]) -> Law:
        law: Any = super().replaced(replacements)
        law.hold([inner.replaced(replacements) for inner in self.inner], *retraced(self.own, replacements))
        return law
