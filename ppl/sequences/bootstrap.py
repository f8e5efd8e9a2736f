"""One update of the bootstrap filter (Gordon, Salmond and Smith, 1993) as a kernel, with a particle in each lane."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from ppl.algebra.intervals import Interval
from ppl.graph.lowering import Lowering
from ppl.ir.nodes import Input, Source
from ppl.ir.passes.optimise import optimised
from ppl.language.tensor import Placeholder, Shape, Tensor, as_tensor
from ppl.native import special, variates
from ppl.native.builder import WIDTH, Array, Code, Consecutive, Value
from ppl.native.frame import Frame, padded
from ppl.native.kernel import Kernel

LOG_WEIGHTS, WEIGHTS, STATES = range(3)  # the rows of a cloud, which has a column for each particle


class Argument(Placeholder):
    """What a traced function is called with, under the name that errors give it."""

    def __init__(self, name: str, shape: Shape, within: Interval, whole: bool = False, diffuse: bool = False) -> None:
        super().__init__(shape, within, whole=whole)
        self.name, self.diffuse = name, diffuse


class Traced(NamedTuple):
    """The expressions of an update, and their arguments."""

    previous: Argument
    current: Argument
    given: Sequence[Argument]  # the time, the observation, and then the control inputs
    seen: Argument  # 1 where the observation is not missing
    moved: Tensor  # a draw of `current`
    invalid: Tensor  # nonzero if the parameters of that draw are out of range
    log_likelihood: Tensor


class Advance:
    """Resamples if asked, moves and weighs. It reads one cloud and writes another, whose largest weight is 1."""

    def __init__(self, traced: Traced, count: int) -> None:
        sources = {a: Source(str(a), a.size, a.within) for a in (traced.previous, traced.current)}
        for a in (*traced.given, traced.seen):  # the zeros serve the checks of lowering; each call brings the values
            sources[a] = Input(str(a), a.size, a.within, holder=as_tensor(np.zeros(a.size)))
        lowering = Lowering({a: (source, np.arange(a.size)) for a, source in sources.items()})
        moved, invalid, likelihood = optimised(
            [lowering.array([tensor]) for tensor in (traced.moved, traced.invalid, traced.log_likelihood)]
        )
        frame, stride = Frame(code := Code(lanes=True)), padded(count)
        previous, current = frame[sources[traced.previous]], frame[sources[traced.current]]
        given, old, new = [frame[sources[a]] for a in traced.given], code.external(0), code.external(1)
        resampling, ancestors = code.stop.differs(0), code.buffer(stride + 1, "int", laned=False)
        results, top, alive = code.buffer(4, laned=False), code.local(-inf), code.local(0.0)

        variates.seed(code, code.start)
        with code.using(lanes=False):
            with code.loop(traced.seen.size) as i:
                present = given[1][i].equals(given[1][i])
                frame[sources[traced.seen]][i], given[1][i] = present.real(), code.where(present, given[1][i], 0.0)
            with code.when(resampling):
                _systematic(code, old, stride, count, ancestors)
        with frame.prologue(), code.loop(0, stride, WIDTH) as first:
            here, before, done = Consecutive(code.value(first)), code.local(0.0), set[Source]()
            with code.when(resampling), code.loop(previous.size) as i:
                previous[i] = old[ancestors[here] + (STATES + i) * stride]
            with code.when(~resampling):
                before.value = old[here + LOG_WEIGHTS * stride]
                with code.loop(previous.size) as i:
                    previous[i] = old[here + (STATES + i) * stride]
            frame.compute([moved, invalid], done)
            frame.copy(current, moved)
            lost = code.sum(0, current.size, lambda i: code.where(abs(current[i]) < inf, 0.0, 1.0)) + frame[invalid][0]
            valid = lost.equals(0) & (here < count) & (before.value > -inf)
            with code.loop(current.size) as i:
                new[here + (STATES + i) * stride] = code.where(valid, current[i], previous[i])
            log_weight = code.where(valid, before.value + frame.log_density(likelihood, done), -inf)
            new[here + LOG_WEIGHTS * stride] = log_weight
            top.value = special.at_least(log_weight, top.value)
            alive.value += valid.real()

        most, total, squares = top.value.lane(0), code.local(0.0), code.local(0.0)
        for k in range(1, WIDTH):
            most = special.at_least(top.value.lane(k), most)
        with code.loop(0, stride, WIDTH) as first:
            here = Consecutive(code.value(first))
            new[here + LOG_WEIGHTS * stride] = log_weight = new[here + LOG_WEIGHTS * stride] - most
            new[here + WEIGHTS * stride] = weight = special.exp(log_weight)
            total.value += weight
            squares.value += weight * weight
        for k, result in enumerate((most, total.value.across(), squares.value.across(), alive.value.across())):
            results[k] = result

        self.kernel = Kernel(code)
        self.work = self.kernel.workspace()
        self.places = [slice(array.offset, array.offset + array.size) for array in (*given, results)]
        self.ancestry = slice(ancestors.offset, ancestors.offset + count)

    @property
    def ancestors(self) -> np.ndarray:
        """The particle that each was copied from, when it last resampled."""
        return self.work[self.ancestry].view(np.int64)

    def __call__(
        self, old: np.ndarray, new: np.ndarray, given: Sequence[np.ndarray | float], resample: bool, key: int, turn: int
    ) -> list[float]:
        """The log of the largest weight before scaling, the sum of the weights and of their squares, and how many
        particles could move. The random numbers follow from `key` and `turn` alone.
        """
        for place, values in zip(self.places, given):
            self.work[place] = values
        self.kernel(self.work, old, new, start=turn, stop=resample, key=key)
        return self.work[self.places[-1]].tolist()


def _systematic(code: Code, cloud: Array, stride: int, count: int, ancestors: Array) -> None:
    """Systematic resampling (Kitagawa, 1996) with no branches, which would be mispredicted.

    Each particle marks the place of its first copy. One with no copies is overwritten by the next, and a running
    maximum fills the places between the marks.
    """

    def weight(i: Value) -> Value:
        return cloud[i + WEIGHTS * stride]

    scale, reached = count / code.sum(0, count, weight), code.local(variates.uniform(code))
    with code.each(stride) as i:
        ancestors[i] = 0
    with code.loop(count) as i:
        ancestors[code.where(weight(i) > 0, reached.value.clip(0.0, count).whole(), count)] = i
        reached.value += weight(i) * scale
    latest = code.local(0)
    with code.loop(count) as i:
        ancestors[i] = latest.value = code.where(ancestors[i] > latest.value, ancestors[i], latest.value)
