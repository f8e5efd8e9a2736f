"""Run a strategy written in Python as one step of a native sweep."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.graph.joint import Unknown, log_density
from ppl.graph.plates import Source
from ppl.graph.reference import Point
from ppl.language.tensor import Shape
from ppl.rewrites.block import Block
from ppl.rewrites.optimise import optimised
from ppl.strategies.base import Strategy, Update


class Interpreted(Update):
    default_tune, work = 500, 1e6

    def __init__(self, strategy: Strategy, block: Block) -> None:
        self.strategy, self.unknowns = strategy, block.unknowns
        self.shape: Shape = block.unknowns[0].shape if len(block.unknowns) == 1 else (block.dimension,)
        self.lower, self.upper = (np.concatenate(ends) for ends in zip(*(unknown.hull() for unknown in block.unknowns)))
        likelihood = [factor for factor in block.factors if factor.prior_of not in block.unknowns]
        self.density, self.likelihood = (
            optimised([log_density(factors)])[0] for factors in (block.factors, likelihood)
        )
        law = block.distribution
        self.parameters = [(block.joint.lowering.array([p]), p.shape) for p in law.params] if law else None

    def run(self, values: Mapping[Unknown, np.ndarray], rng: np.random.Generator) -> None:
        new = np.asarray(self.strategy.step(State(self, values), rng), dtype=float)
        if new.size != len(self.lower) or not ((self.lower <= new.ravel()) & (new.ravel() <= self.upper)).all():
            raise Error(
                f"The strategy {self.strategy.name} gave {np.array2string(new, threshold=8)} for {self.unknowns[0]}, which is not "
                f"a value of shape {self.shape} within its support. Correct its step."
            )
        for unknown, value in self.parted(new).items():
            values[unknown][:] = value

    def parted(self, x: np.ndarray) -> dict[Unknown, np.ndarray]:
        return dict(zip(self.unknowns, np.split(x.ravel(), np.cumsum([unknown.size for unknown in self.unknowns]))))


class State:
    """What a strategy's `step` sees: its block's `value`, and its conditional given the other variables as they are.

    A block of one variable has that variable's shape. One of several is a vector of them all, in order.
    """

    def __init__(self, update: Interpreted, values: Mapping[Unknown, np.ndarray]) -> None:
        self._update, self._values = update, values
        self.value = np.concatenate([values[unknown] for unknown in update.unknowns]).reshape(update.shape)

    def log_density(self, x: Any) -> float:
        """The log of the full conditional at x, up to a constant."""
        return self._at(self._update.density, x)

    def log_likelihood(self, x: Any) -> float:
        """The same, without the block's own prior."""
        return self._at(self._update.likelihood, x)

    @property
    def parameters(self) -> list[np.ndarray]:
        """The parameters of `block.distribution`, at the present values of its parents."""
        if self._update.parameters is None:
            raise Error(
                f"{self._update.strategy.name} asked for the parameters of a block with no single prior. Refuse where block.distribution is None."
            )
        point = Point(self._values)
        return [point[source].reshape(shape) for source, shape in self._update.parameters]

    def _at(self, density: Source, x: Any) -> float:
        x, update = np.asarray(x, dtype=float), self._update
        if not ((update.lower <= x.ravel()) & (x.ravel() <= update.upper)).all():
            return -np.inf
        value = float(Point({**self._values, **update.parted(x)})[density][0])
        return value if value > -np.inf else -np.inf
