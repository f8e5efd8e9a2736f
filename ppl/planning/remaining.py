"""What is left of a model as the planner takes variables out of it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ppl.graph.joint import Factor, Unknown
from ppl.numerics.grouping import connected_parts

MOST_PARTS = 8  # Each part is planned and compiled by itself. With more than this, they are all treated as one.


@dataclass(frozen=True)
class RemainingModel:
    unknowns: list[Unknown]  # parents first
    factors: list[Factor]

    def touching(self, unknowns: Iterable[Unknown]) -> list[Factor]:
        """The factors that depend on any of these."""
        unknowns = set(unknowns)
        return [factor for factor in self.factors if factor.depends_on(unknowns)]

    def without(self, unknowns: Sequence[Unknown], factors: Sequence[Factor], leaving: list[Factor]) -> RemainingModel:
        """With some unknowns and their factors taken out, and what they leave behind put in."""
        kept = [factor for factor in self.factors if factor not in factors]
        return RemainingModel([unknown for unknown in self.unknowns if unknown not in unknowns], kept + leaving)

    def independent_parts(self) -> list[list[Unknown]]:
        """Groups of unknowns that share no factor. The factors of one variable or potential count as one."""
        links: list[list[Unknown | str]] = [[unknown] for unknown in self.unknowns]
        for factor in self.factors:
            involved = [u for u in self.unknowns if factor.depends_on([u]) or u is factor.prior_of]
            links.append([factor.names[0], *involved])
        parts = ([u for u in self.unknowns if u in component] for component in connected_parts(links))
        return [part for part in parts if part]

    def parts_to_plan(self) -> list[list[Unknown]]:
        parts = self.independent_parts()
        return parts if len(parts) <= MOST_PARTS else [self.unknowns]

    def part_of(self, unknown: Unknown) -> list[Unknown]:
        return next(part for part in self.independent_parts() if unknown in part)

    def factors_of(self, part: Sequence[Unknown]) -> list[Factor]:
        """The whole density of an independent part: with its constant terms, which its evidence needs."""
        varying = self.touching(part)
        names = {factor.names[0] for factor in varying} | {name for unknown in part for name in unknown.names}
        constant = [f for f in self.factors if f.names[0] in names and not f.depends_on(self.unknowns)]
        return varying + constant
