"""What a strategy is: it looks at a block of variables, and bids or refuses, with a reason.

There are three kinds. A `Rewrite` draws its block from its conditional, exactly or to a checked error, so that it can
be integrated out. A `Sampler` makes Markov transitions. And a strategy that weights or rejects independent draws
offers a function of a `Request`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ppl.errors import Declined
from ppl.graph.joint import Factor, Unknown
from ppl.native.workers import Workers
from ppl.rewrites.block import Block, Draw, Role
from ppl.rewrites.stated import draw_from
from ppl.rewrites.symmetry import Symmetry
from ppl.rewrites.unconstrain import UnconstrainedSpace
from ppl.strategies.python_sampler import PythonSampler, first_state
from ppl.strategies.python_step import PythonStep, require_steppable
from ppl.strategies.targets.unconstrained import require_continuous, require_gradient
from ppl.strategies.update import Tracer


class Rank(IntEnum):
    """The highest bid wins. A plug-in may bid any number, between these or beyond them."""

    FORMULA = 100  # a prior's quantile is known: "inverse_cdf"
    GENERATOR = 95  # a prior has a library generator: "direct"
    CLOSED_FORM = 90  # a conditional is of a known family: "conjugate"
    FINITE_SUM = 85  # its states can be enumerated: "enumerate"
    ONE_DIMENSION = 80  # a numerical integral serves: "inverse_cdf" by a table, and just below it "quadrature"
    EXACT_CONDITIONAL = 75  # an exact draw of one element at a time: "ars"
    ENVELOPE = 70  # the density is bounded by one that can be drawn: "rejection"
    SEPARATED_MODES = 65  # an earlier attempt met such modes: "smc"
    FEW_DIMENSIONS = 60  # "importance"
    LATENT_GAUSSIAN = 56  # normal effects under few hyperparameters: "sites", by weights, and just below it by a chain
    GRADIENT = 50  # "nuts"
    PARTICLES = 45  # a state-space model: "particle"
    BLACK_BOX = 35  # several dimensions of a density in Python: "mh"
    SLICE = 30  # any density, one element at a time: "slice"
    RANDOM_WALK = 20  # "mh"


PROVES_NOTHING = 1.0  # as a sighting's `least`, since no share can exceed it


class Sighting(NamedTuple):
    """Points where mass was seen, shaped (size, points), and the share of the posterior that each stands for."""

    values: dict[Unknown, np.ndarray]
    shares: np.ndarray
    source: str
    least: float = 0.0  # the shares are rough, so later draws are faulted only for missing more than this
    heavy_tailed: bool = False  # whether the weights showed a tail that runs on beyond these points
    modes: dict[Unknown, np.ndarray] | None = None  # a point in each, if a whole search for them was made
    # The number of the mode or tail that each of some values, shaped (points, size), belongs to.
    region_of: Callable[[Mapping[Unknown, np.ndarray]], np.ndarray] | None = None


class Forecast(NamedTuple):
    """The cycles that a run still expects to need, and those that it has had. They are counted, and never timed."""

    left: float
    spent: float = 0.0
    seen: Callable[[], Sighting | None] = lambda: None  # mass that any plan which takes its place must cover


class Request(NamedTuple):
    """A sampler passes `on_interrupt` a function that gives its draws so far, and then leaves Ctrl-C to the driver.

    It calls `forecast` wherever a cheaper plan could safely take over, and does not return from that call if one does.
    """

    chains: int
    draws: int
    rng: np.random.Generator
    workers: Workers
    symmetries: Sequence[Symmetry]
    sightings: Sequence[Sighting]  # from earlier attempts
    on_interrupt: Callable[[Callable[[], Sample | None]], None]
    draws_are_named: bool = True  # by the user; the default asks only for as many effective draws as chains must give
    forecast: Callable[[Forecast], None] | None = None  # None if no other plan may take over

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
    modes: dict[Unknown, np.ndarray] | None = None  # as in a sighting
    unthinned: dict[Unknown, np.ndarray] | None = None  # all that a pilot drew, if `values` are only some of it
    stats_by_block: dict[str, dict[str, Any]] | None = None  # in place of `stats`, from a sweep over several blocks
    diagnose: Callable[[], list[str]] = list  # what else is wrong, which may take a while to find out

    def sighting(self, source: str) -> Sighting | None:
        """Weights that fail their test still show where there is mass."""
        if self.pool is None:
            return None
        values, judged = self.pool
        heavy_tailed = judged.pareto_k > 0.5 and not judged.bounded
        return Sighting(values, judged.weights, source, heavy_tailed=heavy_tailed, modes=self.modes)


@dataclass(frozen=True)
class Bid:
    """An offer to sample a block: by a rewrite's `draw`, by `independent_draws`, or with neither by a Markov chain."""

    rank: float
    reason: str
    formula: Any = None
    draw: Draw | None = None
    independent_draws: Callable[[Request], Sample] | None = None
    tentative: bool = False  # whether the default call gives its chain up for the next bid, if it mixes slowly

    @property
    def beats_joint_moves(self) -> bool:
        """Whether it ranks with an exact draw, so that its variable should not join others in a larger block."""
        return self.rank >= Rank.FINITE_SUM

    @property
    def is_numerical_integral(self) -> bool:
        """Such a one is made for a method that draws independently from what it leaves."""
        return self.draw is not None and self.rank < Rank.FINITE_SUM

    @property
    def beats_single_steps(self) -> bool:
        """Whether it is better than what any density allows: moving one element at a time, blindly."""
        return self.rank > Rank.SLICE


@dataclass(frozen=True)
class Refusal:
    """`reason` is for the user, and code never reads it. What code may act on is the `cause`."""

    reason: str
    cause: type[Declined] = Declined

    @classmethod
    def of(cls, declined: Declined) -> Refusal:
        return cls(str(declined), type(declined))


class Strategy:
    """A way to sample. Subclasses give a `name` and `bid`; the simplest Markov chain in Python also gives `step`."""

    name: ClassVar[str]
    roles: ClassVar[tuple[Role, ...]] = ("posterior", "sweep")
    best: float = float("inf")  # no bid of this strategy is higher, so it need not be asked once that is beaten
    fallback: Strategy | None = None  # a more careful setting of it, with a lower `best`, which bids beside it

    def bid(self, block: Block) -> Bid | Refusal:
        """Raising `Declined` is a refusal too."""
        raise NotImplementedError

    def step(self, state: Any, rng: np.random.Generator) -> np.ndarray:
        """One Markov transition: the block's new value, given `state.value` and `state.log_density`."""
        raise NotImplementedError

    def update(self, block: Block) -> Tracer:
        """How its Markov transition joins a sweep, or `Declined`. Native code is got by overriding this."""
        require_steppable(block)
        return partial(PythonStep, self, block)

    def blocks(self, unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> Iterable[tuple[Unknown, ...]]:
        """The blocks that it would take in a large part, where that beats moving the whole along its gradient.

        They may overlap. Whatever they leave out is updated one element at a time.
        """
        return []

    def suits(self, unknown: Unknown) -> bool:
        """Whether naming it for a whole model names it for this variable. The others are then left to `auto`."""
        return True


class Sampler(Strategy):
    """A Markov chain that may keep state, adapt in warm-up and report statistics.

    One in Python moves a vector in unconstrained space. Its state is a dict of numbers and arrays of fixed shapes,
    which ppl keeps for each chain, sends to executors and writes to checkpoints.
    """

    uses_gradient: ClassVar[bool] = False
    statistics: ClassVar[Mapping[str, type]] = {}  # what each transition reports: float, int or bool, by name
    default_tune: ClassVar[int] = 500

    def init(self, dimension: int) -> Mapping[str, Any]:
        """The state that each chain starts with."""
        return {}

    def transition(
        self, target: Any, position: np.ndarray, state: dict[str, Any], rng: np.random.Generator
    ) -> tuple[np.ndarray, Mapping[str, Any]]:
        """The next position and the statistics, given `target.log_density` and `target.log_density_and_gradient`."""
        raise NotImplementedError

    def adapt(
        self, position: np.ndarray, state: dict[str, Any], statistics: Mapping[str, Any], iteration: int, tune: int
    ) -> None:
        """Change the state, after each of the `tune` transitions of warm-up."""

    def update(self, block: Block) -> Tracer:
        space = block.analysed(UnconstrainedSpace)
        require_continuous(space)
        if self.uses_gradient:
            require_gradient(space)
        return partial(PythonSampler, self, space, first_state(self, space.position.size))


class Rewrite(Strategy):
    """A draw of a block given the rest. The planner integrates the block out where that pays."""

    roles: ClassVar[tuple[Role, ...]] = ("collapse", "posterior", "sweep")
    best: float = Rank.CLOSED_FORM - 1

    def candidates(self, unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> Iterable[tuple[Unknown, ...]]:
        """The blocks that it would try to integrate out. By default, each variable alone."""
        return [(unknown,) for unknown in unknowns]

    def apply(self, block: Block) -> Draw | Refusal:
        """Usually what `conditional` returns. Raising `Declined` is a refusal too."""
        raise NotImplementedError

    def conditional(self, block: Block, distribution: Any, reason: str, *, at: Any) -> Draw:
        """State the full conditional of `block.variable`. `at` is a value where it has mass, such as its mode."""
        return draw_from(block, distribution, reason, at)

    def bid(self, block: Block) -> Bid | Refusal:
        found = self.apply(block)
        if isinstance(found, Refusal):
            return found
        if not isinstance(found, Draw):
            raise TypeError(f"apply returned {found!r}, not a Refusal or what self.conditional returns")
        return Bid(self.best, found.words, found.formula, found)
