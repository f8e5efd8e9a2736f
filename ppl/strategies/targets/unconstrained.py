"""What the updates that move a whole block in unconstrained space have in common."""

from __future__ import annotations

from collections.abc import Callable

from ppl.ir.nodes import Source
from ppl.ir.passes.optimise import optimised
from ppl.native.builder import Value
from ppl.native.frame import Frame
from ppl.rewrites.unconstrain import UnconstrainedSpace
from ppl.strategies.protocol import Iteration, Update


class Unconstrained(Update):
    def __init__(self, space: UnconstrainedSpace) -> None:
        self.space = space

    def move(self, frame: Frame, turn: Iteration, density: Source, settled: set[Source]) -> dict[str, Value]:
        """Trace a transition of the position. `settled` holds the stages that do not depend on it."""
        raise NotImplementedError

    def emit(self, frame: Frame, turn: Iteration) -> dict[str, Value]:
        code, space = frame.code, self.space
        (density,), values, coordinates = (
            optimised([space.density]),
            optimised(list(space.values.values())),
            optimised(space.coordinates),
        )
        with code.when(turn.iteration.equals(0) if turn.alone else code.value(True)):
            frame.compute(coordinates)
            for source, at in zip(coordinates, space.slices.values()):
                with code.each(source.size) as i:
                    frame[space.position][i + at.start] = frame[source][i]
        stats = self.move(frame, turn, density, frame.settle([density], [space.position]))
        frame.compute(values)
        for unknown, value in zip(space.values, values):
            frame.copy(frame[unknown], value)
        return stats

    def as_function(self, frame: Frame, evaluate: Callable[[], Value]) -> Callable[[], Value]:
        return lambda: frame.code.function(evaluate, key=self)
