"""Draw the elements that a contraction summed out, the last first, each given its later neighbours.

Along a chain this is the backward sampling that follows forward filtering.
"""

from __future__ import annotations

from collections.abc import Collection
from math import inf, nan, prod

import numpy as np

from ppl.ir.cost import DEAR
from ppl.ir.nodes import Routine, Source
from ppl.ir.reference import Point
from ppl.native import special, variates
from ppl.native.frame import Frame
from ppl.routines.contraction import PRICE_OF_A_RUN, Contraction, Walk


class BackwardDraw(Routine):
    """The state of each element, counted from 0, in the order of elimination; NaN where no state is possible."""

    def __init__(self, contraction: Contraction) -> None:
        super().__init__("states", contraction.buckets.size, [contraction])
        self.layout, self.random = contraction.layout, True

    @property
    def price(self) -> float:
        counts, tables = self.layout.buckets.counts, np.diff(self.layout.table_starts)
        return float(tables @ (counts + PRICE_OF_A_RUN) + DEAR * counts.sum())

    def reference(self, point: Point) -> np.ndarray:
        """Each element takes the state whose entry is greatest after Gumbel noise."""
        assert point.rng is not None
        (contraction,) = self.operands
        tables = np.broadcast_to(point[contraction], (*point.batch, contraction.size)).reshape(-1, contraction.size)
        each_point = np.arange(len(tables)).reshape(-1, 1, 1, 1)
        states = np.zeros((len(tables), self.size), np.int64)
        possible = np.zeros(states.shape, bool)
        for group in reversed(self.layout.groups):
            given, count = states[:, group.neighbours], group.shape[-1]
            scores = point.rng.gumbel(size=(len(tables), len(group.buckets), count))
            for shape, starts in group.starts.items():
                runs = starts + (given @ _neighbour_strides(shape))[..., None]
                scores += tables[each_point, runs[..., None] + np.arange(count)].sum(axis=2)
            scores = np.fmax(scores, -inf)  # NaN becomes minus infinity
            states[:, group.buckets] = scores.argmax(axis=-1)
            possible[:, group.buckets] = np.isfinite(scores.max(axis=-1))
        return np.where(possible, states, nan).reshape(*point.batch, self.size)

    def emit(self, frame: Frame) -> None:
        """Each element takes the state at which the running sum of its odds passes a uniform share of their total."""
        code = frame.code
        walk = Walk(code, self.layout, frame[self.operands[0]], own_states=True)
        with code.loop(self.size - 1, -1, -1) as bucket:
            entries = running_sums = walk.entries_of(bucket)
            top, total = code.local(-inf), code.local(0.0)
            for k in walk.states_of(bucket):
                top.value = special.at_least(entries[k], top.value)
            for k in walk.states_of(bucket):
                total.value += special.decay(entries[k] - top.value)
                running_sums[k] = total.value
            level, state = variates.uniform(code) * total.value, code.local(0)
            for k in walk.states_of(bucket, first=1):
                state.value += running_sums[k - 1] < level
            walk.state[bucket] = state.value  # in range whatever the tables hold, so that it is safe as an index
            frame[self][bucket] = code.where(abs(top.value) < inf, state.value.real(), nan)

    def pull_back(self, frame: Frame, active: Collection[Source]) -> None:
        """A state does not move with a small change in the tables."""


def _neighbour_strides(shape: tuple[int, ...]) -> np.ndarray:
    """Those of all axes but the last in a table of this shape, with 0 for each that it lacks."""
    return np.array([prod(shape[axis + 1 :]) * (length > 1) for axis, length in enumerate(shape[:-1])], np.int64)
