"""Points at which to try an approximation, where some unknowns can make it jump.

Draws show when a variable creeps up to where an approximation fails. One that jumps can land beyond that, unseen.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from sympy import atan, erf, erfc, tanh

from ppl.algebra.functions import Maximum, Minimum, Ndtr, Sigmoid
from ppl.graph.joint import Joint, Unknown
from ppl.graph.prior import Prior
from ppl.ir.nodes import Source, nodes_under, plates_under, stages_under, stepped_roots
from ppl.ir.reference import Point
from ppl.numerics.line.change_of_variable import onto_interval

TRIED_STATES, MIXED_STATES = 256, 16  # values that each element takes in turn; and random combinations
MOST_TRIED_CELLS = 2**22  # that are computed at all of those
RAMPS = Sigmoid, Ndtr, tanh, erf, erfc, atan, Maximum, Minimum  # each is all but a step if its argument is steep

Values = Mapping[Unknown, np.ndarray]  # each shaped (draws, size)


def jumping(joint: Joint, source: Source) -> list[Unknown]:
    """The unknowns that are discrete, or that reach the source through a step."""
    stepped = stepped_roots(source)
    return [u for u in joint.unknowns if u in source.roots and (u.discrete or u in stepped)]


def switching(joint: Joint, source: Source, integrated: Source) -> list[Unknown]:
    """Those that jump, and those in a smooth stand-in for a step. A link function of what is integrated is not one."""
    plates = (plate for stage in stages_under([source]) for plate in stage.plates)
    ramps = (plate.having(ramp).roots for plate in plates for ramp in plate.expr.atoms(*RAMPS))
    found = set[Source](jumping(joint, source)).union(*(roots for roots in ramps if integrated not in roots))
    return [unknown for unknown in joint.unknowns if unknown in found]


class JumpCheck(NamedTuple):
    """`holds` must be nonzero wherever these unknowns could have jumped to, and not just at the draws."""

    holds: Source
    unknowns: list[Unknown]
    complaint: str

    @np.errstate(all="ignore")
    def passes(self, joint: Joint, values: Values) -> bool:
        cells = sum(plate.rows for plate in plates_under([self.holds]))
        return bool(across_jumps(joint, values, self.unknowns, cells)[self.holds].all())


@np.errstate(all="ignore")
def across_jumps(joint: Joint, values: Values, unknowns: list[Unknown], cells: int) -> Point:
    """With these unknowns all over their ranges, and the others at their values. Each point costs so many cells.

    An unknown with too many states to try takes half of its values from its prior, which knows the units.
    """
    wide = [unknown for unknown in unknowns if unknown.states > TRIED_STATES]
    prior = Prior(joint, wide)
    cells += sum(node.size for node in nodes_under(draw for draw in prior.draws.values() if draw is not None))
    wanted = (TRIED_STATES + MIXED_STATES) * (2 if wide else 1)
    count = int(np.clip(MOST_TRIED_CELLS // cells, 2, wanted))
    rng = np.random.default_rng(0)
    tried = {unknown: _tried_values(unknown, count, rng) for unknown in unknowns}
    drawn = prior.simulate(count // 2, rng)
    for unknown in wide:
        tried[unknown][-(count // 2) :] = drawn[unknown]
    held = {unknown: _spread_over(draws, count) for unknown, draws in values.items()}
    return Point(held | tried, batch=(count,))


def _spread_over(draws: np.ndarray, count: int) -> np.ndarray:
    """So many of them, evenly spaced. A single one serves every point as it is."""
    return draws[0] if len(draws) == 1 else draws[np.arange(count) * len(draws) // count]


def _tried_values(unknown: Unknown, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each state in turn, and then random mixtures of them; or, for a continuous unknown, values all over its range."""
    low, high = unknown.interval.low, unknown.interval.high
    if not unknown.discrete:
        return onto_interval(rng.logistic(size=(count, unknown.size)), low, high)[0]
    in_turn = int(min(unknown.states, TRIED_STATES))
    states = rng.integers(in_turn, size=(count, unknown.size))
    states[:in_turn] = np.linspace(0, in_turn - 1, min(count, in_turn)).round()[:, None]
    return np.nan_to_num(low, neginf=0) + states
