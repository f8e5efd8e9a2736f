"""What a strategy is: it looks at a block of variables, and bids or refuses, with a reason."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ppl.graph.joint import Factor, Unknown
from ppl.native.builder import Value
from ppl.native.frame import Frame
from ppl.native.workers import Workers
from ppl.rewrites.block import Block, Draw, Role
from ppl.rewrites.symmetry import Symmetry


class Rank(IntEnum):
    """The highest bid wins. A plug-in may bid any number, between these or beyond them."""

    FORMULA = 100
    GENERATOR = 95
    CLOSED_FORM = 90
    FINITE_SUM = 85
    ONE_DIMENSION = 80
    EXACT_CONDITIONAL = 75
    ENVELOPE = 70
    SEPARATED_MODES = 65
    FEW_DIMENSIONS = 60
    GRADIENT = 50
    PARTICLES = 45
    BLACK_BOX = 35
    SLICE = 30
    RANDOM_WALK = 20


class Iteration(NamedTuple):
    """What an update may know of the sweep that it is traced into."""

    iteration: Value
    tuning: Value
    alone: bool  # whether no other update changes anything


class Update:
    """A Markov transition in native code. All that belongs to one chain lives in its workspace."""

    default_tune = 200
    work = 0.0  # rough cycles for one transition
    finds_start = False  # whether its probe can move its variables from a point of zero density to a valid one

    def emit(self, frame: Frame, turn: Iteration) -> dict[str, Value]:
        """Trace one transition, and return any statistics of it."""
        raise NotImplementedError

    def probe(self, frame: Frame) -> None:
        """Trace something that `adapt` can ask for."""

    def begin(self, work: np.ndarray, tune: int) -> None:
        """Prepare a chain's workspace."""

    def marks(self, tune: int) -> list[int]:
        """The iterations after which to call `adapt`."""
        return []

    def adapt(self, work: np.ndarray, done: int, tune: int, probe: Callable[[], None]) -> None:
        """Learn from the warm-up so far."""

    def trouble(self, work: np.ndarray) -> str | None:
        """Why the draws of this chain cannot be used, if they cannot."""
        return None


class Sighting(NamedTuple):
    """Points where mass was seen, shaped (size, points), and the share of the posterior that each stands for."""

    values: dict[Unknown, np.ndarray]
    shares: np.ndarray
    source: str
    least: float = 0.0  # a smaller share than this proves nothing, for the roughness of these
    heavy_tailed: bool = False  # whether the weights showed a tail that runs on beyond these points


class Request(NamedTuple):
    """A sampler passes `on_interrupt` a function that gives its draws so far, and then leaves Ctrl-C to the driver."""

    chains: int
    draws: int
    rng: np.random.Generator
    workers: Workers
    symmetries: Sequence[Symmetry]
    sightings: Sequence[Sighting]  # from earlier attempts
    on_interrupt: Callable[[Callable[[], Sample | None]], None]

    def key(self) -> int:
        return int(self.rng.integers(2**63))


@dataclass
class Sample:
    """Draws of some unknowns, each shaped (size, chains * draws). `pool` holds the raw draws and their weights."""

    values: dict[Unknown, np.ndarray]
    stats: dict[str, Any] = field(default_factory=dict)
    log_evidence: float | None = None
    log_evidence_error: float = 0.0
    problem: str | None = None
    separated: bool = False  # whether the problem may be that of separated modes
    correlated: bool = False  # whether the draws must pass the diagnostics of Markov chains
    pool: Any = None
    envelope: Any = None
    stats_by_block: dict[str, dict[str, Any]] | None = None  # in place of `stats`, from a sweep over several blocks
    diagnose: Callable[[], list[str]] = list  # what else is wrong, which may take a while to find out

    def sighting(self, source: str) -> Sighting | None:
        """Weights that fail their test still show where there is mass."""
        if self.pool is None:
            return None
        values, judged = self.pool
        return Sighting(values, judged.weights, source, heavy_tailed=judged.pareto_k > 0.5 and not judged.bounded)


@dataclass(frozen=True)
class Bid:
    """An offer to sample a block. A built-in says how, by one of the last three; a plug-in uses its own `step`."""

    rank: float
    reason: str
    formula: Any = None
    draw: Draw | None = None
    update: Callable[[], Update] | None = None
    sampler: Callable[[Request], Sample] | None = None


@dataclass(frozen=True)
class Refusal:
    reason: str


class Strategy:
    """A way to sample. Subclasses give a `name` and `bid`; one written in Python also gives `step`."""

    name: ClassVar[str]
    roles: ClassVar[tuple[Role, ...]] = ("posterior", "sweep")
    best: float = float("inf")  # no bid of this strategy is higher, so it need not be asked once that is beaten

    def bid(self, block: Block) -> Bid | Refusal:
        """Raising `Declined` is a refusal too."""
        raise NotImplementedError

    def step(self, state: Any, rng: np.random.Generator) -> np.ndarray:
        """One Markov transition: the block's new value, given `state.value` and `state.log_density`."""
        raise NotImplementedError

    def suits(self, unknown: Unknown) -> bool:
        """Whether naming it for a whole model names it for this variable. The others are then left to `auto`."""
        return True

    def blocks(self, unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> Iterable[tuple[Unknown, ...]]:
        """The blocks that it would try to integrate out, if it has the role "collapse"."""
        return [(unknown,) for unknown in unknowns]
