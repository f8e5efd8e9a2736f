"""The comparisons at which an expression leaps, by so much and so seldom that plain draws would miss its mean."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from operator import or_

import numpy as np

from ppl.algebra.functions import Condition, Maximum, Minimum
from ppl.language.tensor import Apply, Concatenate, Tensor, ancestry, value_of
from ppl.language.variable import Variable

MOST_COMPARISONS = 64  # arrays of them
SELDOM = 100  # draws; an event that is seen more often than this is weighed well enough by plain draws
PROBES = 8  # draws, at which the size of a leap is measured


class Jumps:
    """`conditions` holds every comparison in the expression, end to end; a maximum is one too."""

    def __init__(self, tensor: Tensor) -> None:
        nodes = ancestry([tensor], lambda node: node.unknown)
        self.tensor = tensor
        self.variables = [node for node in nodes if isinstance(node, Variable) and node.unknown]
        self.sides = {node: side for node in nodes if node.unknown and (side := _side(node)) is not None}
        self.sides = dict(list(self.sides.items())[-MOST_COMPARISONS:])
        self.conditions = Concatenate.make(0, *(s.ravel() for s in self.sides.values())) if self.sides else None

    def event(self, draws: Mapping[str, np.ndarray], held: np.ndarray, precision: float) -> Tensor | None:
        """That any such comparison takes its rare side, as some draws show them; None if there is none."""
        held = held.reshape(-1, held.shape[-1])
        rows = np.linspace(0, len(held) - 1, PROBES).astype(int)
        points: list[dict[Tensor, np.ndarray]]
        points = [{v: 1.0 * draws[v.name].reshape(-1, *v.shape)[row] for v in self.variables} for row in rows]
        usual = np.array([value_of(self.tensor, point) for point in points])
        if not usual.any():  # the expression is itself rare, and is weighed as such
            return None
        counts = np.split(held.sum(axis=0), np.cumsum([side.size for side in self.sides.values()]))
        events = []
        for (node, side), count in zip(self.sides.items(), counts):
            for is_true, times in ((True, count), (False, len(held) - count)):
                if (rare := times < min(SELDOM, len(held) / 100)).any():
                    forced = [_forced(node, rare.reshape(node.shape), is_true, point) for point in points]
                    leapt = np.array([value_of(self.tensor, p | {node: x}) for p, x in zip(points, forced)])
                    # What plain draws can get wrong is the noise in the count, or three if it is zero.
                    hidden = np.abs(leapt - usual).mean(axis=0) * np.sqrt(times[rare].mean() + 9) / len(held)
                    if not (hidden <= precision * np.abs(usual).mean(axis=0))[usual.any(axis=0)].all():
                        events.append((side if is_true else ~side).ravel()[np.flatnonzero(rare)].sum() > 0)
        return reduce(or_, events) if events else None


def _side(node: Tensor) -> Tensor | None:
    """Whether a comparison holds, or a maximum or a minimum takes its first argument."""
    formula = node.setting.expr if isinstance(node, Apply) else None
    if isinstance(formula, Maximum | Minimum):
        a, b = node.args
        return a > b if isinstance(formula, Maximum) else a < b
    return node if isinstance(formula, Condition) else None


def _forced(node: Tensor, where: np.ndarray, is_true: bool, point: dict) -> np.ndarray:
    """The value of a node, had its comparison gone one way in some elements."""
    other = float(is_true) if isinstance(node.setting.expr, Condition) else value_of(node.args[not is_true], point)
    return np.where(where, other, value_of(node, point))
