"""The one simulator of the prior. It serves ancestral draws, starts, checks, the evidence and predictions."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from ppl.distributions import AR, Markov
from ppl.distributions.sequence import invalid
from ppl.errors import Declined
from ppl.graph.constraints import open_demands
from ppl.graph.joint import Joint, Unknown
from ppl.graph.lowering import Lowering
from ppl.graph.trials import somewhere
from ppl.ir.nodes import Source, Walk, stages_under
from ppl.ir.reference import Point
from ppl.language.tensor import WHERE

LONGEST = 500  # steps of a recurrence that NumPy takes one at a time; a longer one is not worth its wait


def from_prior(joint: Joint, unknown: Unknown) -> Source | Walk:
    """A draw of an unknown given its parents, or `Declined`."""
    if not unknown.has_prior:
        raise Declined(f"{unknown} is partly observed")
    if isinstance(unknown.law, Markov):
        return _walk(unknown.law, joint.lowering)
    if isinstance(unknown.law, AR):
        return joint.drawn(unknown, lambda variable: variable.distribution.recurrence(variable))
    return joint.drawn(unknown, lambda variable: variable.distribution.draws(variable.shape))


def _walk(law: Markov, outer: Lowering) -> Walk:
    first, step = (part.draws(law.state_shape) for part in (law.init, law.step))
    if first is None or step is None:
        raise Declined("its states have no generator")
    # A generator may give a number for parameters out of range. NaN shows that the path is impossible.
    first, step = WHERE(invalid(law.init), np.nan, first), WHERE(invalid(law.step), np.nan, step)
    previous, time = Source("previous", law.previous.size, law.range), Source("t", 1, law.time.within)
    lowering = Lowering(
        {**outer.places, law.previous: (previous, np.arange(previous.size)), law.time: (time, np.arange(1))}
    )
    return Walk(lowering.array([first]), lowering.array([step]), previous, time)


class Prior:
    """Draws of some unknowns and their ancestors, in NumPy. One that cannot be drawn gets arbitrary values."""

    def __init__(self, joint: Joint, unknowns: Iterable[Unknown]) -> None:
        needed = joint.graph.with_ancestors(name for unknown in unknowns for name in unknown.names)
        self.joint = joint
        self.draws: dict[Unknown, Source | Walk | None] = {}
        for unknown in joint.unknowns:
            if needed.intersection(unknown.names):
                self.draws[unknown] = None
                with suppress(Declined):
                    if _steps(drawn := from_prior(joint, unknown), unknown) <= LONGEST:
                        self.draws[unknown] = drawn

    @property
    def is_exact(self) -> bool:
        """Whether every unknown is drawn from its own distribution."""
        return None not in self.draws.values()

    def simulate(self, count: int, rng: np.random.Generator) -> Point:
        """Draws given the parents. Those of the model itself are the ones that are `valid`."""
        point = Point(rng=rng, batch=(count,))
        for unknown, drawn in self.draws.items():
            if drawn is None:
                point.values[unknown] = somewhere(unknown, point, rng)
            elif isinstance(drawn, Walk):
                point.values[unknown] = _path(drawn, unknown, point)
            else:
                point.values[unknown] = np.broadcast_to(point[drawn], (count, unknown.size))
        return point

    def valid(self, point: Point) -> np.ndarray:
        """Which draws leave in range every parameter that they decide, as `infer` requires."""
        valid = np.ones(point.batch, bool)
        for unknown in self.draws:
            valid &= ~np.isnan(point[unknown]).any(axis=-1)
        for demand in open_demands(self.joint):
            if all(root in self.draws for root in demand.plate.roots if isinstance(root, Unknown)):
                valid &= (point.rows(demand.plate) == 0).all(axis=-1)
        return valid


def _steps(drawn: Source | Walk, unknown: Unknown) -> int:
    if isinstance(drawn, Walk):
        return unknown.size // drawn.first.size
    return max((stage.size for stage in stages_under([drawn]) if stage.recursive), default=1)


def _path(walk: Walk, unknown: Unknown, point: Point) -> np.ndarray:
    states = [point[walk.first]]
    for t in range(1, _steps(walk, unknown)):
        given = {walk.previous: states[-1], walk.time: np.array([float(t)])}
        states.append(Point(point.values | given, point.rng, point.batch)[walk.step])
    return np.hstack([np.broadcast_to(state, (*point.batch, walk.first.size)) for state in states])
