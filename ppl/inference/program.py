"""A planned model, with its machine code. Programs are kept on the model, so a second call pays for neither."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.errors import Declined, Error
from ppl.graph.constraints import tied
from ppl.graph.joint import Joint, Unknown
from ppl.inference.auction import Choice, auction
from ppl.inference.completion import Completion
from ppl.inference.dispatch import Dispatch
from ppl.inference.lessons import Lessons
from ppl.inference.log import say
from ppl.inference.propriety import require_proper
from ppl.inference.sweep import Sweep
from ppl.language.model import Deterministic, Model, Potential
from ppl.language.variable import Variable
from ppl.lazy import cached_property
from ppl.results import Plan, Step
from ppl.results.text import abbreviate, printable
from ppl.rewrites.symmetry import find_symmetries
from ppl.strategies.base import Rank
from ppl.strategies.importance import MOST_DIMENSIONS
from ppl.strategies.registry import strategies
from ppl.strategies.target import Target


class Program:
    def __init__(self, joint: Joint, method: Any, lessons: Lessons) -> None:
        self.joint, self.dispatch = joint, (dispatch := Dispatch(joint, method, lessons))
        self.independent = [choice for choice in dispatch.sampled if choice.bid.sampler]
        self.markov = [choice for choice in dispatch.sampled if not choice.bid.sampler]
        self.exact = [*reversed(dispatch.rest.collapsed), *dispatch.ancestral]
        self.sampled = [unknown for choice in dispatch.sampled for unknown in choice.block.unknowns]
        require_proper(joint, dispatch)
        self.symmetries, used_data = find_symmetries(joint, dispatch.core.factors, self.sampled * lessons.relabel)
        # Whether anything was concluded from the values of data that `set_data` can change.
        self.rests_on_data = used_data or not all(unknown.proper for unknown in dispatch.core.unknowns)
        named = joint.model._named.values()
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
        self._completions: dict[tuple[str, ...], Completion] = {}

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
        steps = map(self._step, [*self.dispatch.sampled, *self.exact])
        return Plan(
            tuple(steps), tuple(self.joint.graph.digraph.edges), tuple(v.name for v in self.observed), tuple(notes)
        )

    def _step(self, choice: Choice) -> Step:
        block, reason, refused = choice.block, choice.bid.reason, dict(choice.refused)
        if choice.integrated:
            reason = (
                "integrated out, then drawn back: " if self.sampled or choice is not self.exact[0] else "exact: "
            ) + reason
        elif choice in self.dispatch.sampled:
            for unknown in sorted(block.unknowns, key=lambda u: -u.size):  # the reasons of the largest matter most
                kept = self.dispatch.notes.get(unknown, {}) | self.dispatch.rest.kept.get(unknown, {})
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
        groups = tied(self.sweep.unknowns, self.dispatch.rest.factors)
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
        bidders = self.dispatch.bidders[choice.block.unknowns[0]]
        others = strategies() if isinstance(bidders, str) else bidders
        return any(other.name == choice.strategy.name and other.best < choice.strategy.best for other in others)

    def could_temper(self, choice: Choice) -> bool:
        """Whether any strategy would outbid this choice on hearing of separated modes."""
        if choice.block.asked or choice.block.separated:
            return False
        keen = [strategy for strategy in strategies() if strategy.best == Rank.SEPARATED_MODES]
        return auction(replace(choice.block, separated=True), keen, self.dispatch.lessons, {}) is not None

    @cached_property
    def sweep(self) -> Sweep:
        unknowns = [unknown for choice in self.markov for unknown in choice.block.unknowns]
        return Sweep(self.joint, self.markov, self.dispatch.rest.touching(unknowns))

    def completion(self, names: tuple[str, ...]) -> Completion:
        if names not in self._completions:
            constants = (
                self.dispatch.constants
                if not self.markov
                else [f for f in self.dispatch.constants if f.plate.roots.isdisjoint(self.sampled)]
            )
            self._completions[names] = Completion(self.joint, self.sampled, self.exact, names, constants)
        return self._completions[names]


def joint_of(model: Model) -> Joint:
    if not isinstance(model, Model):
        raise Error(f"{model!r} is not a model. Pass the one from `with ppl.Model() as model:`.")
    if "joint" not in model._cache:
        with np.errstate(all="ignore"):
            model._cache["joint"] = Joint(model)
    return model._cache["joint"]


def program_of(model: Model, method: Any, lessons: Lessons | None = None) -> Program:
    """The program for a method, given the attempts that have failed. Its plan is logged when it is first made."""
    joint, lessons = joint_of(model), lessons or Lessons()
    key = _hashable(method), lessons.key, tuple(strategies())
    if key not in model._cache:
        with np.errstate(all="ignore"):
            program = model._cache[key] = Program(joint, method, lessons)
        if (text := str(program.plan)) not in model._logged:
            model._logged.add(text)
            say(text)
    return model._cache[key]


def _hashable(method: Any) -> Hashable:
    if isinstance(method, Mapping):
        return tuple((name, _hashable(one)) for name, one in method.items())
    return method if isinstance(method, Hashable) else repr(method)
