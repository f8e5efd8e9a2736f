"""Prove labels exchangeable: permuting them maps the factors, with their data, onto themselves."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product

import networkx as nx
import numpy as np

from ppl.algebra.intervals import UNIT
from ppl.errors import Declined
from ppl.graph.joint import Factor, Joint, Unknown, log_density
from ppl.graph.trials import trial_point
from ppl.ir.nodes import Plate
from ppl.ir.reference import Point
from ppl.language.variable import Variable
from ppl.numerics.budget import Budget
from ppl.numerics.grouping import scrambled
from ppl.rewrites.elimination import states
from ppl.rewrites.normal_form import ONE, WORD, Fingerprints, atoms

MOST_LABELS = 12
MOST_GUESSES = 200  # in all; each costs an evaluation of some of the factors
MOST_CASES = 4_000_000  # rows of a plate, times the states of the labels that a row reads
Action = tuple[int, ...] | str  # the axes that run over the labels; "flip", for p and 1 - p; or "values", for labels


@dataclass(frozen=True)
class Symmetry:
    """The density is unchanged when `count` labels are permuted in all of these unknowns at once."""

    count: int
    actions: dict[Unknown, Action]

    @property
    def log_copies(self) -> float:
        return math.lgamma(self.count + 1)

    def key(self, among: Sequence[Unknown]) -> tuple[Unknown, np.ndarray] | None:
        """An unknown to sort the components by, and its element for each: a location, or failing that a probability."""
        axes = {u: a for u in among if isinstance(a := self.actions.get(u), tuple) and not u.discrete}
        usable = [u for u in axes if u.geometry in ("interval", "simplex")]
        if not usable:
            return None
        unknown = min(usable, key=lambda u: (len(axes[u]), u.geometry == "simplex", u.interval.low > -np.inf))
        diagonal = tuple(np.arange(self.count) * (axis in axes[unknown]) for axis in range(len(unknown.shape)))
        return unknown, np.arange(unknown.size).reshape(unknown.shape)[diagonal]

    def can_order(self, among: Sequence[Unknown]) -> bool:
        """Whether these unknowns show which labelling a draw is in."""
        return self.key(among) is not None or any(self.actions.get(unknown) == "values" for unknown in among)

    def generators(self) -> list[np.ndarray]:
        """A swap and a cycle, from which every permutation follows."""
        swap, cycle = [1, 0, *range(2, self.count)], np.roll(np.arange(self.count), 1)
        return [np.array([order]) for order in ([swap, cycle] if self.count > 2 else [swap])]

    def relabelled(self, values: Mapping[Unknown, np.ndarray], order: np.ndarray) -> dict[Unknown, np.ndarray]:
        """Values shaped (n, size), with new component k as old component `order[n, k]`."""
        return {u: _acted(u, self.actions[u], x, order) if u in self.actions else x for u, x in values.items()}

    def ordered(self, values: Mapping[Unknown, np.ndarray]) -> dict[Unknown, np.ndarray]:
        """Values in one labelling: that which sorts the key, or else that in which the labels first appear."""
        if key := self.key(list(values)):
            return self.relabelled(values, np.argsort(values[key[0]][:, key[1]], axis=1))
        labels = next((x for u, x in values.items() if self.actions.get(u) == "values"), None)
        if labels is None:
            return dict(values)
        found = labels[:, :, None] == np.arange(self.count)
        first = np.where(found.any(axis=1), found.argmax(axis=1), labels.shape[1])
        return self.relabelled(values, np.argsort(first, axis=1))


def in_order(symmetries: Sequence[Symmetry], values: Mapping[Unknown, np.ndarray]) -> dict[Unknown, np.ndarray]:
    values = dict(values)
    for symmetry in symmetries:
        values = symmetry.ordered(values)
    return values


def _acted(unknown: Unknown, action: Action, x: np.ndarray, order: np.ndarray) -> np.ndarray:
    if action == "flip":
        return np.where(order[:, :1] == 1, 1 - x, x)
    if action == "values":
        return np.take_along_axis(np.argsort(order, axis=1), x.astype(int), axis=1).astype(x.dtype)
    x = x.reshape(len(x), *unknown.shape)
    for axis in map(int, action):
        along = [-1 if a == axis else 1 for a in range(len(unknown.shape))]
        x = np.take_along_axis(x, order.reshape(len(x), *along), axis=axis + 1)
    return x.reshape(len(x), -1)


def possible_actions(unknown: Unknown, count: int) -> list[Action]:
    """What a permutation could do to an unknown, and keep its fixed bounds, which factors take for granted."""
    ends = np.stack(unknown.fixed_bounds())
    alike = bool((ends == ends[:, :1]).all())
    if unknown.discrete:
        return ["values"] if alike and states(unknown) == count and unknown.interval.low == 0 else []
    ends = ends.reshape(2, *unknown.shape)
    axes = tuple(k for k, n in enumerate(unknown.shape) if n == count and (ends == ends.take([0], k + 1)).all())
    options: list[Action] = [axes] if axes else []
    options += [(axis,) for axis in axes if len(axes) > 1]
    if count == 2 and alike and unknown.interval == UNIT and unknown.geometry == "interval":
        options.append("flip")
    return options


class Search:
    """For the fewest unknowns that must be relabelled along with a given one."""

    def __init__(self, joint: Joint, factors: Sequence[Factor]) -> None:
        self.joint, self.groups = joint, _by_declaration(factors)
        self.budget = Budget(MOST_GUESSES, "no symmetry was found in {} guesses")
        self.trial = trial_point(joint)
        self.used_data = False  # whether the outcome rests on the values of data that can change

    def extended(
        self, count: int, chosen: dict[Unknown, Action | None], groups: list[list[Factor]]
    ) -> Iterator[Symmetry]:
        """Each way to choose actions for the other unknowns that leaves every one of these groups as it was."""
        symmetry = Symmetry(count, {unknown: action for unknown, action in chosen.items() if action})
        touched = [group for group in groups if not log_density(group).roots.isdisjoint(symmetry.actions)]
        if not touched:
            yield symmetry
            return

        def undecided(group: list[Factor]) -> list[Unknown]:
            roots = log_density(group).roots
            return [unknown for unknown in self.joint.unknowns if unknown in roots and unknown not in chosen]

        group = min(touched, key=lambda group: len(undecided(group)))
        for actions in product(*([None, *possible_actions(unknown, count)] for unknown in undecided(group))):
            wider = chosen | dict(zip(undecided(group), actions))
            if self._keeps(Symmetry(count, {unknown: action for unknown, action in wider.items() if action}), group):
                yield from self.extended(count, wider, [other for other in groups if other is not group])

    def _keeps(self, symmetry: Symmetry, group: list[Factor]) -> bool:
        self.budget.spend()
        self.used_data |= any(not isinstance(root, Unknown) for root in log_density(group).roots)
        if self._is_refuted(symmetry, group):
            return False
        try:
            orders = [np.arange(symmetry.count)[None], *symmetry.generators()]
            return len({self._fingerprint(symmetry, order, group) for order in orders}) == 1
        except Declined:
            return False

    def _is_refuted(self, symmetry: Symmetry, group: list[Factor]) -> bool:
        """Trial points dismiss most guesses for far less than a proof costs."""
        density, values = log_density(group), {unknown: self.trial[unknown] for unknown in self.joint.unknowns}
        swap = np.tile(symmetry.generators()[0], (*self.trial.batch, 1))
        moved = Point(symmetry.relabelled(values, swap), batch=self.trial.batch)
        return not np.allclose(moved[density], self.trial[density], rtol=1e-6, atol=1e-6, equal_nan=True)

    def _fingerprint(self, symmetry: Symmetry, order: np.ndarray, group: list[Factor]) -> int:
        labels, words = [], {}
        for k, unknown in enumerate(self.joint.unknowns):
            action, word = symmetry.actions.get(unknown), atoms(f"unknown {k}", unknown.size)
            labels += [unknown] * (action == "values")
            if action == "flip":
                word = ONE - word if order[0, 0] == 1 else word
            elif isinstance(action, tuple):
                word = _acted(unknown, action, word[None], order)[0]
            words[unknown] = word
        point = Fingerprints(words)
        return sum(_over_states(point, factor.plate, labels, np.argsort(order[0])) for factor in group) % 2**64


def _over_states(point: Fingerprints, plate: Plate, labels: list[Unknown], renamed: np.ndarray) -> int:
    """A plate as a sum, over the states of the labels that it reads, of an indicator times the row at that state."""
    slots = [s for s, read in plate.reads.items() if read.source in labels]
    if plate.node_using(labels) or not all(plate.reads[s].plain for s in slots):
        raise Declined("a row reads many labels")
    if len(renamed) ** len(slots) * max(plate.rows, 1000) > MOST_CASES:
        raise Declined("a row has too many states")
    total = 0
    for case in product(range(len(renamed)), repeat=len(slots)):
        indicator = np.zeros(1, WORD)
        for s, state in zip(slots, case):
            indicator = indicator + scrambled(point[plate.reads[s].source][plate.index(s)] + WORD(state))
        rows = point.rows(plate, states={s: np.array([float(renamed[state])]) for s, state in zip(slots, case)})
        total += int(((scrambled(indicator) | WORD(1)) * rows).sum())
    return total


def _by_declaration(factors: Sequence[Factor]) -> list[list[Factor]]:
    """The factors in groups, with those of any one variable or potential together."""
    graph = nx.Graph()
    for factor in factors:
        nx.add_star(graph, factor.names)
    part_of = {name: k for k, part in enumerate(nx.connected_components(graph)) for name in part}
    groups: dict[int, list[Factor]] = {}
    for factor in factors:
        groups.setdefault(part_of[factor.names[0]], []).append(factor)
    return list(groups.values())


def find_symmetries(joint: Joint, factors: Sequence[Factor], sampled: Sequence[Unknown]) -> tuple[list[Symmetry], bool]:
    """Symmetries that move sampled unknowns, no two the same one; and whether new data could change the outcome."""
    laws = [node.distribution for node in joint.graph.nodes.values() if isinstance(node, Variable)]
    counts = {*(states(unknown) for unknown in joint.unknowns), *(getattr(law, "components", 0) for law in laws)}
    seeds = [
        (int(count), unknown, action)
        for count in sorted(count for count in counts if 2 <= count <= MOST_LABELS)
        for unknown in sampled
        for action in possible_actions(unknown, int(count))
    ]
    if not seeds:
        return [], False
    search, found = Search(joint, factors), list[Symmetry]()
    with suppress(Declined):
        for count, unknown, action in seeds:
            taken: dict[Unknown, Action | None] = {u: None for symmetry in found for u in symmetry.actions}
            if unknown not in taken:
                candidates = search.extended(count, taken | {unknown: action}, search.groups)
                found += islice(filter(lambda symmetry: symmetry.can_order(sampled), candidates), 1)
    return found, search.used_data
