"""Run a strategy's `step`, which is written in Python and keeps no state, as one update of a sweep."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ppl.errors import Declined, Error
from ppl.graph.joint import Unknown, log_density
from ppl.ir.passes.optimise import optimised
from ppl.ir.reference import Point
from ppl.language.tensor import Shape
from ppl.native.frame import Frame
from ppl.rewrites.block import Block
from ppl.strategies.update import BrokenStep, Iteration, PythonUpdate, Turn


def require_steppable(block: Block) -> None:
    """A density on a simplex or on matrices means nothing elsewhere, and a step in Python could not tell."""
    for unknown in block.unknowns:
        if not unknown.ranges_freely:
            raise Declined(f"a step in Python needs elements that range over intervals, and those of {unknown} do not")


class PythonStep(PythonUpdate):
    def __init__(self, strategy: Any, block: Block, frame: Frame, iteration: Iteration) -> None:
        self.strategy, self.unknowns = strategy, block.unknowns
        self.settings = strategy
        self.shape: Shape = block.unknowns[0].shape if len(block.unknowns) == 1 else (block.dimension,)
        self.lower, self.upper = (
            np.concatenate(ends) for ends in zip(*(unknown.fixed_bounds() for unknown in block.unknowns))
        )
        self.ends = np.cumsum([unknown.size for unknown in block.unknowns]).tolist()
        self.whole = np.repeat([u.discrete for u in block.unknowns], [u.size for u in block.unknowns])
        likelihood = [factor for factor in block.factors if factor.prior_of not in block.unknowns]
        self.densities = [optimised([log_density(factors)])[0] for factors in (block.factors, likelihood)]
        law = block.distribution
        self.parameters = [(block.joint.lowering.array([p]), p.shape) for p in law.params] if law else None
        self.arrays = {unknown: frame[unknown] for unknown in (*block.unknowns, *block.others)}
        self.which, self.found = frame.code.buffer(1, "int"), frame.code.buffer(1)

    def emit_query(self, frame: Frame) -> None:
        """Evaluate the conditional or the likelihood, as `self.which` says."""
        for k, density in enumerate(self.densities):
            with frame.code.when(self.which[0].equals(k)):
                self.found[0] = frame.log_density(density)

    def run(self, turn: Turn, rng: np.random.Generator) -> None:
        values = {unknown: array(turn.work) for unknown, array in self.arrays.items()}

        def store(x: np.ndarray) -> None:
            for unknown, end in zip(self.unknowns, self.ends):
                values[unknown][:] = x.ravel()[end - unknown.size : end]

        def evaluate(x: np.ndarray, which: int) -> float:
            store(x)
            self.which(turn.work)[0] = which
            turn.query()
            return float(self.found(turn.work)[0])

        name = self.unknowns[0].name
        try:
            new = np.asarray(self.strategy.step(State(self, values, evaluate), rng), dtype=float)
        except Exception as error:
            raise BrokenStep(name, f"its step raised {error!r}") from error
        if not self.admits(new):
            shown = np.array2string(new, threshold=8)
            raise BrokenStep(name, f"its step gave {shown}, which is not a value of shape {self.shape} in the support")
        store(new)

    def admits(self, x: np.ndarray) -> bool:
        """Factors take the fixed bounds of an unknown, and the wholeness of a discrete one, for granted."""
        x = x.ravel()
        return len(x) == len(self.lower) and bool(
            ((self.lower <= x) & (x <= self.upper) & np.isfinite(x) & ((x == np.floor(x)) | ~self.whole)).all()
        )


class State:
    """What a strategy's `step` sees: its block's `value`, and its conditional given the other variables as they are.

    A block of one variable has that variable's shape. One of several is a vector of them all, in order.
    """

    def __init__(
        self, update: PythonStep, values: Mapping[Unknown, np.ndarray], evaluate: Callable[[np.ndarray, int], float]
    ) -> None:
        self._update, self._values, self._evaluate = update, values, evaluate
        self.value = np.concatenate([values[unknown] for unknown in update.unknowns]).reshape(update.shape)

    def log_density(self, x: Any) -> float:
        """The log of the full conditional at x, up to a constant."""
        return self._at(x, 0)

    def log_likelihood(self, x: Any) -> float:
        """The same, without the block's own prior."""
        return self._at(x, 1)

    @property
    def parameters(self) -> list[np.ndarray]:
        """The parameters of `block.distribution`, at the present values of its parents."""
        if self._update.parameters is None:
            raise Error(
                f"{self._update.strategy.name} asked for the parameters of a block with no single prior. "
                "Refuse where block.distribution is None."
            )
        point = Point(self._values)
        return [point[source].reshape(shape).copy() for source, shape in self._update.parameters]

    def _at(self, x: Any, which: int) -> float:
        x, update = np.asarray(x, dtype=float), self._update
        if x.size != self.value.size:
            raise Error(f"The density was asked for at a value of shape {x.shape}. Give one of shape {update.shape}.")
        if not update.admits(x):
            return -np.inf
        value = self._evaluate(x, which)
        return value if value > -np.inf else -np.inf
