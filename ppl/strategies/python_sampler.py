"""Run a `Sampler` that is written in Python: it moves in unconstrained space, and its state is in the workspace."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.native.frame import Frame
from ppl.rewrites.unconstrain import UnconstrainedSpace
from ppl.strategies.targets.unconstrained import NativeSpace
from ppl.strategies.update import BrokenStep, Iteration, PythonUpdate, Reported, Turn

UNCONSTRAIN, PRECOMPUTE, DENSITY, GRADIENT, CONSTRAIN = range(5)  # what a query does
_KINDS = {float: "real", int: "int", bool: "bool"}


class PythonSampler(PythonUpdate):
    def __init__(
        self, sampler: Any, space: UnconstrainedSpace, first: dict[str, np.ndarray], frame: Frame, iteration: Iteration
    ) -> None:
        code = frame.code
        self.sampler, self.name, self.alone = sampler, space.block.unknowns[0].name, iteration.alone
        self.default_tune, self.settings = sampler.default_tune, sampler
        self.space = NativeSpace(space, frame)
        self.query, self.log_density = code.buffer(1, "int"), code.buffer(1)
        self.first_state = first
        self.state = {name: code.buffer(value.size) for name, value in self.first_state.items()}
        self.statistics = {name: Reported(code.buffer(1), _KINDS[kind]) for name, kind in sampler.statistics.items()}

    def emit_query(self, frame: Frame) -> None:
        code, space, query = frame.code, self.space, self.query[0]
        with code.when(query.equals(UNCONSTRAIN)):
            space.emit_unconstraining(frame)
        with code.when(query.equals(PRECOMPUTE)):
            space.emit_precomputing(frame)
        with code.when(query.equals(DENSITY)):
            self.log_density[0] = space.log_density(frame)
        if self.sampler.uses_gradient:
            with code.when(query.equals(GRADIENT)):
                self.log_density[0] = space.log_density_and_gradient(frame)
        with code.when(query.equals(CONSTRAIN)):
            space.emit_constraining(frame)

    def begin(self, work: np.ndarray, tune: int) -> None:
        for name, value in self.first_state.items():
            self.state[name](work)[:] = value.ravel()

    def run(self, turn: Turn, rng: np.random.Generator) -> None:
        work, target = turn.work, BlockDensity(self, turn)
        if turn.iteration == 0 or not self.alone:
            target._ask(UNCONSTRAIN)
        target._ask(PRECOMPUTE)
        state = {name: self.state[name](work).reshape(first.shape).copy() for name, first in self.first_state.items()}
        try:
            position, statistics = self._transition(target, state, turn, rng)
            for name, first in self.first_state.items():
                self.state[name](work)[:] = np.broadcast_to(state[name], first.shape).ravel()
            for name, statistic in self.statistics.items():
                statistic.buffer(work)[0] = statistics[name]
        except Exception as error:
            raise BrokenStep(self.name, f"its transition raised {error!r}") from error
        self.space.position(work)[:] = position
        target._ask(CONSTRAIN)

    def _transition(
        self, target: BlockDensity, state: dict[str, Any], turn: Turn, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, Any]]:
        position, statistics = self.sampler.transition(target, self.space.position(turn.work).copy(), state, rng)
        position = np.array(position, dtype=float)
        if position.shape != (target.dimension,) or not np.isfinite(position).all():
            shown = np.array2string(position, threshold=8)
            raise Error(f"It gave {shown}, which is not a position of {target.dimension} finite numbers.")
        if turn.iteration < turn.tune:
            self.sampler.adapt(position.copy(), state, statistics, turn.iteration, turn.tune)
        if gained := state.keys() - self.first_state.keys():
            raise Error(f"Its state gained {min(gained)!r}, which would be lost. Give that a first value in init.")
        return position, statistics


def first_state(sampler: Any, dimension: int) -> dict[str, np.ndarray]:
    if not set(sampler.statistics.values()) <= _KINDS.keys():
        raise TypeError(f"its statistics are {sampler.statistics!r}, not a dict from names to float, int or bool")
    return {name: np.array(value, dtype=float) for name, value in sampler.init(dimension).items()}


class BlockDensity:
    """What a sampler's `transition` sees: the full conditional of its block, in unconstrained coordinates."""

    def __init__(self, update: PythonSampler, turn: Turn) -> None:
        self._update, self._turn = update, turn
        self.dimension = update.space.position.size

    def log_density(self, position: Any) -> float:
        """Up to a constant, with the Jacobian; minus infinity where the model has no density."""
        return self._evaluate(position, DENSITY)

    def log_density_and_gradient(self, position: Any) -> tuple[float, np.ndarray]:
        """The gradient is zero where there is no density."""
        if not self._update.sampler.uses_gradient:
            raise Error("It asked for a gradient. Set uses_gradient = True on its class.")
        value = self._evaluate(position, GRADIENT)
        gradient = self._update.space.gradient(self._turn.work).copy()
        is_usable = value > -math.inf and np.isfinite(gradient).all()
        return (value, gradient) if is_usable else (-math.inf, np.zeros(self.dimension))

    def _evaluate(self, position: Any, query: int) -> float:
        if np.shape(position) != (self.dimension,):
            raise Error(f"The density was asked for at shape {np.shape(position)}. Give ({self.dimension},).")
        self._update.space.position(self._turn.work)[:] = position
        self._ask(query)
        return float(self._update.log_density(self._turn.work)[0])

    def _ask(self, query: int) -> None:
        self._update.query(self._turn.work)[0] = query
        self._turn.query()
