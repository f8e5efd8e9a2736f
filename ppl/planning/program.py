"""A planned model: its choices, its symmetries, and the plan that the user reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.graph.constraints import tied
from ppl.graph.joint import Joint, Unknown, log_density
from ppl.ir.cost import price
from ppl.language.model import Deterministic, Named, Potential
from ppl.language.variable import Variable
from ppl.lazy import cached_property
from ppl.planning.auction import Choice, auction
from ppl.planning.explanation import explained
from ppl.planning.lessons import Lessons
from ppl.planning.planner import choose
from ppl.planning.registry import strategies
from ppl.results.text import abbreviate
from ppl.rewrites.symmetry import find_symmetries
from ppl.strategies.protocol import Rank
from ppl.strategies.targets.batched import MOST_DIMENSIONS
from ppl.strategies.targets.effort import can_scout


class Program:
    def __init__(self, joint: Joint, method: Any, lessons: Lessons) -> None:
        self.joint, self.lessons = joint, lessons
        self.choices = choices = choose(joint, method, lessons)
        self.independent = [choice for choice in choices.sampled if choice.bid.independent_draws]
        self.markov = [choice for choice in choices.sampled if not choice.bid.independent_draws]
        self.exact = choices.exact
        self.sampled = list(dict.fromkeys(unknown for choice in choices.sampled for unknown in choice.block.unknowns))

        may_be_relabelled = self.sampled if lessons.relabel else []
        self.symmetries, used_data = find_symmetries(joint, choices.informed.factors, may_be_relabelled)
        # Whether `set_data` must drop this program: a symmetry may hold only for these data, and so may the finding
        # that the posterior under an improper prior exists.
        self.rests_on_data = used_data or not all(unknown.proper for unknown in choices.informed.unknowns)
        self.plan = explained(joint, choices, self.symmetries, lessons)

        named = joint.model.named_vars.values()
        self.names = tuple(node.name for node in named if _is_stored(node))
        self.observed = [node for node in named if isinstance(node, Variable) and node.observed is not None]
        self.dims = {node.name: node.dims for node in named if node.dims}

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

    def can_search(self, choice: Choice) -> bool:
        """Whether the chains of this block are checked against a search for its modes."""
        block = choice.block
        is_whole = block.role == "posterior" and not block.discrete and block.dimension <= MOST_DIMENSIONS
        return is_whole and can_scout(block.dimension, price([log_density(block.factors)]))

    @cached_property
    def _tied(self) -> list[list[Unknown]]:
        """The groups under a hard constraint that no one exact update draws together."""
        groups = tied([u for choice in self.markov for u in choice.block.unknowns], self.choices.rest.factors)
        return [g for g in groups if not any(c.bid.draw and set(g) <= set(c.block.unknowns) for c in self.markov)]

    def trapped(self, values: Mapping[Unknown, np.ndarray]) -> list[str]:
        """A warning for each such group with an element that stood still, since the chains may all share one trap."""
        return [
            f"A hard constraint ties {abbreviate([u.name for u in group])}, and part of it never moved, so the chains "
            'may be trapped: try method="auto", or write what is determined as an expression, not as a variable.'
            for group in self._tied
            if any((values[u].min(axis=1) == values[u].max(axis=1)).any() for u in group)
        ]

    def could_temper(self, choice: Choice) -> bool:
        """Whether a strategy that is meant for separated modes would bid for this block, on hearing of them."""
        if choice.block.asked or choice.block.separated:
            return False
        keen = [strategy for strategy in strategies() if strategy.best == Rank.SEPARATED_MODES]
        return auction(replace(choice.block, separated=True), keen, self.lessons).winner is not None


def _is_stored(node: Named) -> bool:
    if isinstance(node, Variable):
        return node.unknown
    return isinstance(node, Deterministic) and not isinstance(node, Potential)
