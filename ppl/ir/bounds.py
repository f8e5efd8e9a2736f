"""Bounds on plates and stages, over ranges of the sources under them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
from sympy import Expr

from ppl.algebra.enclosure import HUGE, Bounds, enclose
from ppl.algebra.functions import Less, LessEqual, Require
from ppl.ir.nodes import TOTAL, Column, Node, Plate, Routine, Slot, Source
from ppl.ir.reference import Point

MOST_CORNERS = 8  # slots of a formula that is bounded at each corner of their box


class Box(Point):
    """A `Point` whose first axis holds a lower and an upper bound. Sums and maxima of bounds are bounds."""

    def __init__(self, given: Mapping[Source, Bounds], batch: tuple[int, ...] = ()) -> None:
        values = {
            source: np.stack([np.broadcast_to(end, (*batch, source.size)) for end in bounds])
            for source, bounds in given.items()
        }
        super().__init__(values, batch=(2, *batch))

    @classmethod
    def everywhere(cls, roots: Iterable[Source]) -> Box:
        """Over all values that these unknowns can take, and that `set_data` can give these data under one plan."""
        given = {}
        for root in roots:
            low, high = root.fixed_bounds()
            given[root] = Bounds.within(low, high, root.interval.open)
        return cls(given)

    def parts(self, plate: Plate, total: Any = None) -> dict[Expr, Bounds]:
        """Bounds on a plate's formula, and on each part of it."""
        with np.errstate(all="ignore"):
            known = {s: self._bounds(slot) for s, slot in plate.slots.items()}
        if total is not None:
            known[TOTAL] = Bounds(*total)
        enclose(plate.expr, known)
        return known

    def rows(self, plate: Plate, total: Any = None) -> np.ndarray:
        bounds = self.parts(plate, total)[plate.expr]
        return np.stack([np.broadcast_to(end, (*self.batch[1:], plate.rows)) for end in bounds])

    def _routine(self, routine: Routine) -> np.ndarray:
        if routine.increasing:
            return routine.reference(self)
        ends = np.reshape(routine.interval[:2], (2, *(1 for _ in self.batch)))
        return np.broadcast_to(ends, (*self.batch, routine.size))

    def _bounds(self, slot: Slot) -> Bounds:
        if isinstance(slot, Column) or self[slot.source].ndim == 1:
            return Bounds.at(self._slot(slot))
        low, high = self[slot.source][..., slot.index]
        if isinstance(slot.source, Node) and not slot.source.is_logarithm:  # a sum of finite rows that overflowed
            low, high = low.clip(-HUGE), high.clip(max=HUGE)
        if slot.weight is None:
            return Bounds(low, high) if slot.pick else Bounds(low[..., 0], high[..., 0])
        ends = [np.where(slot.weight == 0, 0.0, slot.weight * end) for end in (low, high)]
        low, high = np.minimum(*ends).sum(axis=-1), np.fmax(*ends).sum(axis=-1)
        return Bounds(low, high) if slot.source.is_logarithm else Bounds(low.clip(-HUGE), high.clip(max=HUGE))


def always_holds(requirement: Plate) -> bool:
    """Whether a `Require` is proved to be met in every row, whatever the unknowns are."""
    known = Box.everywhere(requirement.roots).parts(requirement)
    return bool(np.all(known[requirement.expr].low == 0)) or _holds_at_corners(requirement, known)


def _holds_at_corners(requirement: Plate, known: dict[Expr, Bounds]) -> bool:
    """A gap that is linear in each variable, such as `1 - a*b - (1 - a)*c`, is least at a corner of their box."""
    comparison = requirement.expr.args[0]
    if not isinstance(requirement.expr, Require) or not isinstance(comparison, Less | LessEqual):
        return False
    gap = comparison.args[1] - comparison.args[0]
    moving = [s for s in requirement.reads if not known[s].is_point]
    if len(moving) > MOST_CORNERS or not gap.is_polynomial(*moving) or any(gap.diff(s, 2) != 0 for s in moving):
        return False
    fixed = {s: known[s] for s in requirement.slots}
    for corner in product(*(known[s] for s in moving)):
        low = enclose(gap, fixed | {s: Bounds.at(end) for s, end in zip(moving, corner)}).low
        if not np.all(low > 0 if isinstance(comparison, Less) else low >= 0):
            return False
    return True
