"""Independent proposals from a distribution, each with the log ratio of the target to that distribution."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ppl.algebra import noise
from ppl.distributions.base import Law, noise_of
from ppl.distributions.discrete import DiscreteUniform
from ppl.distributions.truncation import Truncated
from ppl.errors import Declined, Error
from ppl.graph.joint import Factor, Joint, Unknown, in_bounds, log_density
from ppl.graph.lowering import Lowering, plates_of
from ppl.graph.prior import from_prior
from ppl.ir.nodes import Constants, Part, Scope, Source, Stage
from ppl.ir.reference import Point
from ppl.language.operators import where
from ppl.language.tensor import EXP, LOG, Placeholder, as_tensor, value_of
from ppl.lazy import cached_property
from ppl.native.batch import Batch, Lanes
from ppl.native.builder import Value
from ppl.native.draws import emit_draw
from ppl.native.frame import Frame
from ppl.rewrites.block import Block, Draw, optimised_draws

PILOT = 1000  # draws from the prior; enough to tell a rate of a few percent from none
UNIFORM_SHARE, FEW_STATES = 0.05, 50  # the least pool then has several draws of each state, and loses little


def consecutive_rows(unknowns: Iterable[Unknown], start: int) -> dict[Unknown, slice]:
    """Where the values of each unknown lie in a batch's output, if they are written in turn from this row."""
    rows = {}
    for unknown in unknowns:
        rows[unknown] = slice(start, start + unknown.size)
        start += unknown.size
    return rows


class Proposals:
    """Row 0 of a batch is the log ratio, and `rows` says where each unknown is."""

    def __init__(self, values: dict[Unknown, Source], log_ratio: Stage) -> None:
        self.values, self.log_ratio = values, log_ratio
        self.rows = consecutive_rows(values, start=1)

    @np.errstate(all="ignore")
    def pilot(self) -> np.ndarray:
        """The log ratios of a few draws, in NumPy. They are always the same, so that no plan depends on chance."""
        point, inside = Point(rng=np.random.default_rng(0), batch=(PILOT,)), np.ones(PILOT, bool)
        for unknown, drawn in self.values.items():
            x = point.values[unknown] = np.broadcast_to(point[drawn], (PILOT, unknown.size))
            inside &= in_bounds(unknown, x)
        return np.where(inside, np.fmax(point[self.log_ratio][..., 0], -np.inf), -np.inf)

    @cached_property
    def batch(self) -> Batch:
        draws, (log_ratio,) = optimised_draws(
            [Draw({unknown: value}, "") for unknown, value in self.values.items()], [self.log_ratio]
        )

        def body(lanes: Lanes) -> None:
            frame, done = lanes.frame, set[Source]()
            for draw in draws:
                emit_draw(frame, draw.values, done)
            ratio = frame.log_density(log_ratio, done)
            for unknown in self.values:
                ratio = lanes.code.where(within_fixed_bounds(frame, unknown), ratio, -np.inf)
            lanes.write(ratio)
            for unknown in self.values:
                lanes.write(unknown)

        return Batch(body)


def within_fixed_bounds(frame: Frame, unknown: Unknown) -> Value:
    """Factors take an unknown's fixed bounds for granted, so a proposal must be held to them.

    One that was rounded onto a bound stays, since a generator may put much of its mass there.
    """
    code, (lower, upper) = frame.code, (frame[Constants(end)] for end in unknown.fixed_bounds())

    def outside(i: Value) -> Value:
        x = frame[unknown][i]
        return code.where((lower[i] <= x) & (x <= upper[i]), 0.0, 1.0)

    return code.sum(0, unknown.size, outside).equals(0)


def require_fit(law: object, unknown: Unknown) -> Law:
    if not isinstance(law, Law):
        raise Error(f"The proposal for {unknown} must be a distribution, such as ppl.Normal.dist(0, 1), not {law!r}.")
    if law.kind_of_value != unknown.law.kind_of_value:
        raise Declined(f"the proposal {law} does not give values of the kind that {unknown} takes")
    if len(law.shape) > len(unknown.shape) or any(
        n not in (1, m) for n, m in zip(law.shape[::-1], unknown.shape[::-1])
    ):
        raise Declined(f"the proposal has shape {law.shape}, and {unknown} has {unknown.shape}")
    if law.draws(unknown.shape) is None:
        raise Declined(f"the proposal {law} has no generator and no quantile formula")
    for end, needed, falls_short in zip(law.limits(), unknown.fixed_bounds(), (np.greater, np.less)):
        if not end.unknown and falls_short(value_of(end), needed.reshape(unknown.shape)).any():
            raise Declined(f"the proposal {law} does not cover the support of {unknown}, {unknown.interval}")
    return law


def from_law(block: Block, law: object, as_written: bool = False) -> Proposals:
    """Proposals from the user's distribution. With `as_written`, a `Density` keeps the scale that it was typed at."""
    unknown = block.only
    law = require_fit(law, unknown)
    if any(param.unknown for param in law.params):
        raise Declined(f"the proposal {law} has random parameters")
    x = Placeholder(unknown.shape, whole=unknown.discrete)
    lowering = Lowering({**block.joint.lowering.places, x: (unknown, np.arange(unknown.size))})
    density = as_tensor(law.density(x))
    plates = plates_of(lowering, density if law.event_ndim else density.broadcast(x.shape), -1)
    factors: Sequence[Factor] = block.factors
    if as_written and hasattr(block.distribution, "as_written"):
        factors = [f for f in factors if f.prior_of is not unknown or f.is_support]
        plates += plates_of(lowering, block.distribution.as_written(x))
    log_ratio = Stage.summing(1, [*log_density(factors).parts, *map(Part.of, plates)])
    return Proposals({unknown: lowering.array([law.draws(unknown.shape)])}, log_ratio)  # type: ignore[list-item]


def from_own_prior(block: Block, may_widen: bool = False) -> Proposals:
    """Proposals whose ratio is the likelihood, for a block whose prior is whole.

    A generator may give a number for a parameter that is out of range, so the prior's own demands stay in the ratio.
    With `may_widen`, a truncated law that has no generator is drawn without its bounds, a variable with few states
    takes each of them now and then, and the ratio makes up for both.
    """
    values: dict[Unknown, Source] = {}
    parts = log_density(f for f in block.factors if f.prior_of not in block.unknowns or f.is_demand).parts
    for unknown in block.unknowns:
        try:
            values[unknown] = from_prior(block.joint, unknown)
        except Declined:
            if not (may_widen and isinstance(unknown.law, Truncated)):
                raise
            values[unknown], correction = untruncated(block.joint, unknown)
            parts += correction
        else:
            is_drawn_by_element = not (unknown.law.event_ndim or unknown.is_network)
            if may_widen and is_drawn_by_element and unknown.law.normalised and unknown.states <= FEW_STATES:
                values[unknown], correction = _with_every_state(block, unknown)
                parts += correction
    proposals = Proposals(values, Stage.summing(1, parts))
    read = proposals.log_ratio.roots.union(*(drawn.roots for drawn in values.values()))
    if outside := [unknown for unknown in block.joint.unknowns if unknown in read and unknown not in values]:
        raise Declined(f"its generator reads {outside[0]}, which cancels in its density and is sampled apart")
    return proposals


def untruncated(joint: Joint, unknown: Unknown) -> tuple[Source, tuple[Part, ...]]:
    """A draw from the law inside, and the log ratio of the prior to that."""

    def inner(variable: Any) -> Law:
        return variable.distribution.inner[0]

    drawn = joint.drawn(unknown, lambda variable: inner(variable).draws(variable.shape))
    log_ratio = joint.along(unknown, lambda x: x.distribution.density(x) - inner(x).density(x))
    scope = Scope(unknown.size)
    bounds = log_density(f for f in joint.factors if f.prior_of is unknown and f.is_support)
    return drawn, (Part.of(scope.plate(scope.read(log_ratio))), *bounds.parts)


def _with_every_state(block: Block, unknown: Unknown) -> tuple[Source, tuple[Part, ...]]:
    """A draw that is sometimes uniform, and the log ratio of the prior to that. Data may call for a very rare state."""
    uniform = DiscreteUniform.unchecked(unknown.interval.low, unknown.interval.high)

    def draw(variable: Any) -> Any:
        is_uniform = noise_of(noise.Uniform, variable.shape) < UNIFORM_SHARE
        return where(is_uniform, uniform.draws(variable.shape), variable.distribution.draws(variable.shape))

    def log_ratio(x: Any) -> Any:
        return -LOG(1 - UNIFORM_SHARE + UNIFORM_SHARE / unknown.states * EXP(-x.distribution.inside(x)))

    scope = Scope(unknown.size)
    return block.joint.drawn(unknown, draw), (Part.of(scope.plate(scope.read(block.joint.along(unknown, log_ratio)))),)


def curve(source: Source, unknown: Unknown, x: np.ndarray) -> np.ndarray:
    """A one-cell source at each value of a scalar unknown."""
    return np.broadcast_to(Point({unknown: x[:, None]}, batch=x.shape)[source], (len(x), 1))[:, 0]
