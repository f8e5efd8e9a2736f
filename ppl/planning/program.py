"""A planned model: its choices, its symmetries, and the plan that the user reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.errors import Declined
from ppl.graph.constraints import tied
from ppl.graph.joint import Joint, Unknown
from ppl.language.model import Deterministic, Potential
from ppl.language.variable import Variable
from ppl.lazy import cached_property
from ppl.planning.auction import Choice, auction
from ppl.planning.lessons import Lessons
from ppl.planning.planner import Planner
from ppl.planning.registry import strategies
from ppl.results import Plan, Step
from ppl.results.text import abbreviate, printable
from ppl.rewrites.symmetry import find_symmetries
from ppl.strategies.protocol import Rank
from ppl.strategies.targets.batched import MOST_DIMENSIONS, Target


class Program:
    def __init__(self, joint: Joint, method: Any, lessons: Lessons) -> None:
        self.joint, self.planner = joint, (dispatch := Planner(joint, method, lessons))
        self.independent = [choice for choice in dispatch.sampled if choice.bid.sampler]
        self.markov = [choice for choice in dispatch.sampled if not choice.bid.sampler]
        self.exact = [*reversed(dispatch.rest.collapsed), *dispatch.ancestral]
        self.sampled = [unknown for choice in dispatch.sampled for unknown in choice.block.unknowns]
        self.symmetries, used_data = find_symmetries(joint, dispatch.core.factors, self.sampled * lessons.relabel)
        # Whether anything was concluded from the values of data that `set_data` can change.
        self.rests_on_data = used_data or not all(unknown.proper for unknown in dispatch.core.unknowns)
        named = joint.model.named_vars.values()
        self.names = tuple(
            n.name
            for n in named
            if (isinstance(n, Variable) and n.unknown)
            or (isinstance(n, Deterministic) and not isinstance(n, Potential))
        )
        self.observed = [n for n in named if isinstance(n, Variable) and n.observed is not None]
        self.dims = {n.name: n.dims for n in named if n.dims}
        self.plan = self._plan(lessons)
        self._targets: dict[Choice, Target] = {}

    def _plan(self, lessons: Lessons) -> Plan:
        notes = [f"{v.name}: {v.missing.sum():,} missing of {v.size:,}, imputed" for v in self.observed if v.unknown]
        notes += [
            f"{s.name} was tried for {abbreviate(names)}, but {reason}"
            for (s, _, names), reason in lessons.failed.items()
        ]
        notes += [f"{name} was struck out, since {reason}" for name, reason in lessons.struck.items()]
        notes += ["labels are not taken to be exchangeable, since a plan that did so failed the audit"] * (
            not lessons.relabel
        )
        for symmetry in self.symmetries:
            names = [unknown.name for unknown in self.joint.unknowns if unknown in symmetry.actions]
            notes.append(
                f"the {symmetry.count} labels of {abbreviate(names)} are exchangeable: "
                "the draws cover every labelling equally, and the summary also gives the components in order"
            )
        steps = map(self._step, [*self.planner.sampled, *self.exact])
        return Plan(
            tuple(steps), tuple(self.joint.graph.digraph.edges), tuple(v.name for v in self.observed), tuple(notes)
        )

    def _step(self, choice: Choice) -> Step:
        block, reason, refused = choice.block, choice.bid.reason, dict(choice.refused)
        if choice.integrated:
            reason = (
                "integrated out, then drawn back: " if self.sampled or choice is not self.exact[0] else "exact: "
            ) + reason
        elif choice in self.planner.sampled:
            for unknown in sorted(block.unknowns, key=lambda u: -u.size):  # the reasons of the largest matter most
                kept = self.planner.notes.get(unknown, {}) | self.planner.rest.kept.get(unknown, {})
                refused = {name: why for name, why in kept.items() if name != choice.strategy.name} | refused
            if not choice.bid.draw and not choice.bid.sampler and len(block.unknowns) == 1:
                reason = "; ".join([*(why for why in refused.values() if why.startswith("no closed form")), reason])
        label = abbreviate([unknown.label for unknown in block.unknowns])
        return Step(
            block.names,
            choice.strategy.name,
            printable(reason),
            self.joint.graph.blanket(block.names),
            choice.bid.formula,
            refused,
            label,
        )

    def sizes(self, names: tuple[str, ...]) -> dict[str, int]:
        """The numbers that each draw holds."""
        return {unknown.name: unknown.size for unknown in self.sampled} | {
            name: self.joint.model[name].size for name in names
        }

    def relabelled(self, values: dict[Unknown, np.ndarray], key: int) -> dict[Unknown, np.ndarray]:
        """Give each draw a labelling at random. The copies that resampling made share theirs, and so stay copies."""
        for k, symmetry in enumerate(self.symmetries):
            first = next(block for unknown, block in values.items() if unknown in symmetry.actions)
            distinct = np.arange(first.shape[1])
            if not self.markov:
                distinct = np.cumsum(np.append(0, (np.diff(first, axis=1) != 0).any(axis=0)))
            order = np.random.default_rng([key, 1, k]).random((distinct[-1] + 1, symmetry.count)).argsort(axis=1)
            rows = symmetry.relabelled({unknown: x.T for unknown, x in values.items()}, order[distinct])
            values = {unknown: x.T for unknown, x in rows.items()}
        return values

    def target(self, choice: Choice) -> Target:
        """The density of a block that chains sample, for a search for its modes; or `Declined`."""
        if choice.block.dimension > MOST_DIMENSIONS:
            raise Declined("it has too many dimensions")
        if choice not in self._targets:
            self._targets[choice] = Target(choice.block)
        return self._targets[choice]

    @cached_property
    def _tied(self) -> list[list[Unknown]]:
        """The groups under a hard constraint that no one exact update draws together."""
        groups = tied([u for choice in self.markov for u in choice.block.unknowns], self.planner.rest.factors)
        return [g for g in groups if not any(c.bid.draw and set(g) <= set(c.block.unknowns) for c in self.markov)]

    def trapped(self, values: Mapping[Unknown, np.ndarray]) -> list[str]:
        """A warning for each such group with an element that stood still, since the chains may all share one trap."""
        return [
            f"A hard constraint ties {abbreviate([u.name for u in group])}, and part of it never moved, so the chains "
            'may be trapped: try method="auto", or write what is determined as an expression, not as a variable.'
            for group in self._tied
            if any((values[u].min(axis=1) == values[u].max(axis=1)).any() for u in group)
        ]

    def has_successor(self, choice: Choice) -> bool:
        """Whether a more careful setting of the same strategy is there to take over."""
        bidders = self.planner.bidders[choice.block.unknowns[0]]
        others = strategies() if isinstance(bidders, str) else bidders
        return any(other.name == choice.strategy.name and other.best < choice.strategy.best for other in others)

    def could_temper(self, choice: Choice) -> bool:
        """Whether any strategy would outbid this choice on hearing of separated modes."""
        if choice.block.asked or choice.block.separated:
            return False
        keen = [strategy for strategy in strategies() if strategy.best == Rank.SEPARATED_MODES]
        return auction(replace(choice.block, separated=True), keen, self.planner.lessons, {}) is not None
