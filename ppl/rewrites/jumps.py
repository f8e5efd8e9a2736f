"""Points at which to try an approximation before it is used, where some unknowns can make it jump.

Draws show when a variable creeps up to where an approximation fails. One that jumps can land beyond that, unseen.
"""

from __future__ import annotations

import numpy as np

from ppl.graph.joint import Joint, Unknown
from ppl.ir.nodes import Source, stepped_roots
from ppl.ir.reference import Point
from ppl.numerics.line.change_of_variable import onto_interval

TRIED_STATES, MIXED_STATES = 256, 16  # values that each element takes in turn; and random combinations
MOST_TRIED_CELLS = 2**22  # that are computed at all of those


def jumping(joint: Joint, source: Source) -> list[Unknown]:
    """The unknowns that are discrete, or that reach the source through a step."""
    stepped = stepped_roots(source)
    return [u for u in joint.unknowns if u in source.roots and (u.discrete or u in stepped)]


def across_jumps(values: dict[Unknown, np.ndarray], unknowns: list[Unknown], cells: int) -> Point:
    """With these unknowns all over their ranges, and the others at their values. Each point costs so many cells."""
    count = int(np.clip(MOST_TRIED_CELLS // cells, 2, TRIED_STATES + MIXED_STATES))
    rng = np.random.default_rng(0)
    return Point(values | {unknown: _tried_values(unknown, count, rng) for unknown in unknowns}, batch=(count,))


def _tried_values(unknown: Unknown, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each state in turn, and then random mixtures of them; or, for a continuous unknown, values all over its range."""
    low, high = unknown.interval.low, unknown.interval.high
    if not unknown.discrete:
        return onto_interval(rng.logistic(size=(count, unknown.size)), low, high)[0]
    in_turn = int(min(unknown.states, TRIED_STATES))
    states = np.repeat(np.arange(count)[:, None], unknown.size, axis=1)
    states[in_turn:] = rng.integers(in_turn, size=states[in_turn:].shape)
    return np.nan_to_num(low, neginf=0) + states
