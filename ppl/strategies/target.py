"""A block's posterior in unconstrained space, for the weighting methods to evaluate and propose from in batches."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import networkx as nx
import numpy as np

from ppl.algebra.concavity import is_concave
from ppl.errors import Declined
from ppl.graph.joint import Joint, Unknown
from ppl.graph.plates import Source, Stage, stages_under
from ppl.graph.reference import Point
from ppl.graph.trials import somewhere
from ppl.native.batch import Batch, Interrupted, Lanes
from ppl.rewrites.block import Block, Walk
from ppl.rewrites.optimise import optimised
from ppl.rewrites.space import Space
from ppl.rewrites.symmetry import Symmetry
from ppl.strategies.base import Request
from ppl.strategies.direct import from_prior
from ppl.strategies.weighting.adaptation import fit_proposal
from ppl.strategies.weighting.modes import Mode, find_modes
from ppl.strategies.weighting.proposal import Mixture, NativeMixture

STARTS = 128


class Priors:
    """Draws of some unknowns and their ancestors from the prior, where it can be drawn, and else arbitrary values."""

    def __init__(self, joint: Joint, unknowns: Sequence[Unknown]) -> None:
        names = {name for unknown in unknowns for name in unknown.names}
        edges = nx.edge_bfs(joint.graph.digraph, names, orientation="reverse")
        needed = names | {edge[0] for edge in edges}
        self.sources: dict[Unknown, Source | None] = {u: None for u in joint.unknowns if needed.intersection(u.names)}
        for unknown in self.sources:
            with suppress(Declined):
                drawn = from_prior(joint, unknown)
                if not isinstance(drawn, Walk) and not any(
                    stage.recursive and stage.size > 500 for stage in stages_under([drawn])
                ):
                    self.sources[unknown] = drawn

    def __call__(self, count: int, rng: np.random.Generator) -> Point:
        point = Point(rng=rng, batch=(count,))
        for unknown, drawn in self.sources.items():
            point.values[unknown] = (
                somewhere(unknown, point, rng)
                if drawn is None
                else np.broadcast_to(point[drawn], (count, unknown.size))
            )
        return point


class Target:
    def __init__(self, block: Block) -> None:
        if block.discrete:
            raise Declined(f"{next(u for u in block.unknowns if u.discrete)} is discrete")
        self.block, self.space = block, Space(block)
        self.dimension = self.space.position.size

    @cached_property
    def priors(self) -> Priors:
        return Priors(self.block.joint, self.block.unknowns)

    @cached_property
    def batch(self) -> Batch:
        """Its rows are the log density (less the proposal's, if it proposes), the position, and the values."""
        density, *values = optimised([self.space.density, *self.space.values.values()])
        self.concave = _concave(density, self.space.position)

        def body(lanes: Lanes) -> None:
            code, frame, position = lanes.code, lanes.frame, self.space.position
            self.proposing, self.mixture = code.buffer(1, laned=False), NativeMixture(code, self.dimension)
            log_proposal = code.local(0.0)
            with code.when(self.proposing[0].equals(0)):
                lanes.read(position, 0)
            with code.when(self.proposing[0].equals(1)):
                log_proposal.value = self.mixture.emit(code, frame[position])
            frame.compute([density, *values], done := set[Source]())
            log_weight = frame.log_density(density, done) - log_proposal.value
            lanes.write(code.where(abs(log_weight) < np.inf, log_weight, -np.inf))
            self.position = lanes.write(position)
            self.rows = {unknown: lanes.write(value) for unknown, value in zip(self.space.values, values)}

        return Batch(body)

    def evaluate(self, points: np.ndarray, request: Request) -> np.ndarray:
        return self.batch(
            points.shape[1],
            given=points,
            workers=request.workers.local(),
            load=lambda work: self.proposing(work).fill(0),
        )

    def propose(self, mixture: Mixture, count: int, request: Request, here: bool = False) -> np.ndarray:
        def load(work: np.ndarray) -> None:
            self.proposing(work)[0] = 1
            self.mixture.load(work, mixture)

        try:
            out = self.batch(count, request.key(), None, request.workers.local() if here else request.workers, load)
        except Interrupted as stop:
            self.in_order(stop.finished, request)
            raise
        return self.in_order(out, request)

    def symmetry(self, request: Request) -> Symmetry | None:
        return request.symmetry if request.symmetry and request.symmetry.key(self.block.unknowns) else None

    def in_order(self, out: np.ndarray, request: Request) -> np.ndarray:
        """Give no weight to all but one labelling of exchangeable components, and the mass of them all to that."""
        if symmetry := self.symmetry(request):
            unknown, elements = symmetry.key(self.block.unknowns)  # type: ignore[misc]
            out[0] = np.where(
                (np.diff(out[self.rows[unknown]][elements], axis=0) >= 0).all(axis=0),
                out[0] + symmetry.log_copies,
                -np.inf,
            )
        return out

    def modes(self, request: Request) -> list[Mode]:
        symmetry, _ = self.symmetry(request), self.batch

        def canonical(points: np.ndarray) -> np.ndarray:
            out = self.evaluate(points, request)
            ordered = symmetry.ordered({u: out[rows].T for u, rows in self.rows.items()})  # type: ignore[union-attr]
            return self.space.locate(Point(ordered, batch=points.shape[1:]))

        starts = request.rng.uniform(-2, 2, (self.dimension, 8 if self.concave else STARTS // 2))
        if not self.concave:
            starts = np.hstack([starts, self.space.locate(self.priors(STARTS // 2, request.rng))])
        climbers, relabel = 1 if self.concave else 8, canonical if symmetry else None
        return find_modes(lambda points: self.evaluate(points, request)[0], starts, relabel, climbers)

    def fitted(self, request: Request) -> tuple[Mixture, int]:
        """A proposal, and the number of modes that were found."""

        def sample(mixture: Mixture, count: int) -> tuple[np.ndarray, np.ndarray]:
            out = self.propose(mixture, count, request, here=True)
            return out[self.position], out[0]

        modes = self.modes(request)
        return fit_proposal(modes, sample, request.rng), len(modes)


def _concave(density: Source, position: Source) -> bool:
    """Whether each row is provably concave in one linear function of the position, so that there is one mode."""
    if not isinstance(density, Stage):
        return False
    for plate in density.plates:
        xs = plate.symbols_of([position])
        if plate.stage_using([position]):
            return False
        for term in plate.expr.args if plate.expr.is_Add else [plate.expr]:
            inside = term.free_symbols & xs
            if len(inside) > 1 or not all(is_concave(term, s) for s in inside):
                return False
    return True
