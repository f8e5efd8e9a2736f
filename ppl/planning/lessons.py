"""What failed attempts at a model have shown. It binds every later attempt of the same call."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

from ppl.strategies.protocol import Sighting, Strategy

Attempt = tuple[Strategy, str, tuple[str, ...]]  # a strategy, the role that it had, and the names of its block


@dataclass(frozen=True)
class Lessons:
    failed: Mapping[Attempt, str] = field(default_factory=dict)  # each with its reason
    separated: bool = False  # whether an attempt met separated modes
    sightings: tuple[Sighting, ...] = ()  # of mass that later draws must cover
    struck: Mapping[str, str] = field(default_factory=dict)  # the methods of plans that failed the audit, by name
    relabel: bool = True  # whether a symmetry of labels may still be used

    @property
    def key(self) -> Hashable:
        """Equal for lessons that lead to the same plan."""
        return tuple(self.failed), self.separated, tuple(self.struck), self.relabel

    def doubting_sightings(self) -> Lessons:
        """Mass that was seen under a rewrite which then failed still gives starts, but no longer proves anything."""
        return replace(self, sightings=tuple(sighting._replace(least=1.0) for sighting in self.sightings))

    def after(self, attempt: Attempt, reason: str, separated: bool, sighting: Sighting | None) -> Lessons:
        return replace(
            self,
            failed={**self.failed, attempt: reason},
            separated=self.separated or separated,
            sightings=self.sightings + (sighting,) * (sighting is not None),  # type: ignore[operator]
        )
