"""Recognise exchangeable labels: components that the density cannot tell apart, as in a mixture."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from ppl.algebra.intervals import UNIT
from ppl.graph.joint import Factor, Joint, Unknown, log_density
from ppl.graph.plates import Stage
from ppl.graph.reference import Point
from ppl.graph.trials import scattered, trial_point
from ppl.language.variable import Variable
from ppl.rewrites.elimination import states

MOST_LABELS, MOST_GUESSES = 12, 64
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

    def relabelled(self, values: Mapping[Unknown, np.ndarray], order: np.ndarray) -> dict[Unknown, np.ndarray]:
        """Values shaped (n, size), with new component k as old component `order[n, k]`."""
        return {u: _acted(u, self.actions[u], x, order) if u in self.actions else x for u, x in values.items()}

    def ordered(self, values: Mapping[Unknown, np.ndarray]) -> dict[Unknown, np.ndarray]:
        key = self.key(list(values))
        return dict(values) if key is None else self.relabelled(values, np.argsort(values[key[0]][:, key[1]], axis=1))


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


def _guesses(unknown: Unknown, count: int) -> list[Action | None]:
    if unknown.discrete:
        return ["values", None] if states(unknown) == count and unknown.interval.low == 0 else [None]
    axes = tuple(axis for axis, n in enumerate(unknown.shape) if n == count)
    flips: list[Action] = ["flip"] if count == 2 and unknown.interval == UNIT and unknown.geometry == "interval" else []
    return [*([axes] if axes else []), *([(axis,) for axis in axes] if len(axes) > 1 else []), *flips, None]


def find_symmetry(joint: Joint, unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> Symmetry | None:
    """Guess from the shapes, and test the density under a swap and a cycle, which generate every permutation."""
    laws = [node.distribution for node in joint.graph.nodes.values() if isinstance(node, Variable)]
    counts = {*(states(unknown) for unknown in unknowns), *(getattr(law, "components", 0) for law in laws)}
    for count in sorted(int(n) for n in counts if 2 <= n <= MOST_LABELS):
        if not any(count in u.shape and not u.discrete for u in unknowns):
            continue
        point, density = trial_point(joint), log_density(factors)
        if not np.isfinite(before := point[density]).all():
            return None
        orders = [
            np.tile(order, (*point.batch, 1)) for order in ([1, 0, *range(2, count)], np.roll(np.arange(count), 1))
        ]
        for guess in islice(product(*(_guesses(unknown, count) for unknown in unknowns)), MOST_GUESSES):
            symmetry = Symmetry(count, {u: action for u, action in zip(unknowns, guess) if action})
            moved = (
                Point(symmetry.relabelled({u: point[u] for u in joint.unknowns}, order), batch=point.batch)
                for order in orders
            )
            if not all(_keeps_bounds(symmetry, unknown, order[:2]) for unknown in symmetry.actions for order in orders):
                continue
            if (
                symmetry.key(unknowns)
                and all(np.allclose(p[density], before, rtol=1e-13, atol=1e-9) for p in moved)
                and _holds_widely(symmetry, joint, density, orders)
            ):
                return symmetry
    return None


def _holds_widely(symmetry: Symmetry, joint: Joint, density: Stage, orders: list[np.ndarray]) -> bool:
    """A few points near the middle can all fall on one side of a switch, so try as many wide ones as are cheap."""
    n = min(200, 3 + 20_000 // sum(plate.rows for plate in density.plates))
    point = scattered(joint.unknowns, n, np.random.default_rng(0), spread=3.0)
    values = {unknown: point[unknown] for unknown in joint.unknowns}
    moved = (Point(symmetry.relabelled(values, np.tile(order[0], (n, 1))), batch=(n,)) for order in orders)
    return all(np.allclose(p[density], point[density], rtol=1e-9, atol=1e-9, equal_nan=True) for p in moved)


def _keeps_bounds(symmetry: Symmetry, unknown: Unknown, order: np.ndarray) -> bool:
    """Factors take fixed bounds for granted, so the density alone cannot show that they differ."""
    ends = np.stack(unknown.hull())
    if symmetry.actions[unknown] == "values":
        return bool((ends == ends[:, :1]).all())
    return np.allclose(np.sort(symmetry.relabelled({unknown: ends}, order)[unknown], axis=0), ends, rtol=1e-13, atol=0)
