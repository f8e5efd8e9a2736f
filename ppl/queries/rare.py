"""The mean of an expression that is zero but for a rare event, by importance sampling from an adapted proposal."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from ppl.errors import Declined
from ppl.graph.constraints import is_untruncated, may_fail_unseen, open_demands
from ppl.graph.joint import Joint, joint_of
from ppl.inference.derived import stacked
from ppl.inference.driver import infer
from ppl.ir.passes.optimise import optimised
from ppl.ir.reference import Point
from ppl.language.model import Deterministic, Potential
from ppl.language.tensor import Tensor, ancestry
from ppl.language.variable import Variable
from ppl.log import say
from ppl.native.batch import evaluator
from ppl.numerics.subset_simulation import mean_and_factor, proposal, raise_level
from ppl.numerics.t_mixture import TMixture, transform
from ppl.queries.events import regions
from ppl.rewrites.block import Block
from ppl.rewrites.unconstrain import UnconstrainedSpace

LARGEST_SHARE = 0.05  # of the variance, that one draw may make before the error is in doubt
ROUGH = 0.05  # the relative error that will do for a rare event, if the cap comes before the precision
MOST_DIMENSIONS, POPULATION = 300, 4000
MOST_NUMBERS = 2**27  # draws, times dimensions, times components
LINEAR = 8  # spreads from the centre, beyond which a coordinate turns logarithmic, so that heavy tails become light


class Unreached(Declined):
    """A search for an event found no way to it, so it may well be impossible."""


class Rare(NamedTuple):
    value: Any  # a number, or one for each element
    error: Any
    sound: bool


class Coordinates:
    """A block's unconstrained space, whitened by some draws. A whole number is any real that rounds to it."""

    def __init__(
        self, space: UnconstrainedSpace, draws: np.ndarray, outputs: list[Tensor], rng: np.random.Generator
    ) -> None:
        sources = [space.density, *space.of([space.block.joint.lowering.array(outputs)])]
        self.batch, self.discrete = evaluator([space.position], optimised(sources)), space.discrete[:, None]
        draws = draws + self.discrete * rng.uniform(-0.5, 0.5, draws.shape)
        low, self.centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=1, keepdims=True)
        self.scale = (high - low) / 2
        bent = LINEAR * np.arcsinh((draws - self.centre) / (LINEAR * self.scale))
        if not np.isfinite(bent).all():
            raise Declined("some draws lie on the edge of their support")
        self.factor = mean_and_factor(bent)[1]
        self.draws = transform(np.linalg.inv(self.factor), bent)
        self.log_volume = np.log(self.scale).sum() + np.log(self.factor.diagonal()).sum()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The log density, and then the outputs, at each point."""
        bent = transform(self.factor, points) / LINEAR
        position = self.centre + LINEAR * self.scale * np.sinh(bent)
        out = self.batch(points.shape[1], given=np.where(self.discrete, np.round(position), position))
        out[0] += np.log(np.cosh(bent)).sum(axis=0) + self.log_volume
        out[0, ~np.isfinite(out[0])] = -np.inf
        return out


def rare_mean(node: Deterministic, k: int, method: Any, precision: float, rng: np.random.Generator) -> Rare:
    """Of element k. Raises `Declined` if there is no event to aim at, or no way to reach it."""
    union = regions(node, k)
    if not union:
        raise Unreached("it is never anything but zero")
    if not all(union):
        raise Declined("it has no comparison to aim at")
    block = _bearing_on(joint_of(node.model), node)
    if block.dimension > MOST_DIMENSIONS:
        raise Declined(f"it depends on more than {MOST_DIMENSIONS} dimensions")
    space = UnconstrainedSpace(block)
    result = infer(node.model, method, draws=POPULATION // 4, seed=rng, keep=block.names, check=False)
    if result.interrupted:
        raise KeyboardInterrupt
    with np.errstate(all="ignore"):
        draws = space.locate(Point({u: stacked(u, result).T for u in block.unknowns}, batch=(POPULATION,)))
        at = Coordinates(space, draws, [node.ravel()[k], *(margin for region in union for margin in region)], rng)
        spreads = np.subtract(*np.nanquantile(at(at.draws), [0.9, 0.1], axis=1, keepdims=True))
        spreads[~((spreads > 0) & (spreads < np.inf))] = 1

        def nearness(rows: slice, points: np.ndarray) -> np.ndarray:
            out = at(points)
            margins = out[rows] / spreads[rows] - 1e-300 * (out[rows] < 0)  # a tie's tiny margin must not underflow
            return np.stack([out[0], np.fmax(margins.min(axis=0), -np.inf)])

        ends = np.cumsum([2, *map(len, union)])
        start = at.draws[:, :: 1 if len(union) <= 4 else 3]
        climbs = [raise_level(start, partial(nearness, slice(a, b)), rng) for a, b in pairwise(ends)]
        if not (reached := [found for found in climbs if found]):
            raise Unreached("the event was not reached")
        known = _has_mass_one(block)
        precision /= 1 if known else math.sqrt(2)
        log_total, total_error, steady = 0.0, 0.0, True
        if not known:
            whole = _integral(proposal([(at.draws, 0.0)]), lambda z: (at(z)[0], 1.0), precision, rng)
            log_total, total_error, steady = whole.log_scale + math.log(whole.mean), whole.relative_error, whole.steady
        part = _integral(mixture := proposal(reached), lambda z: at(z)[:2], precision, rng)
    value = part.mean * math.exp(part.log_scale - log_total)
    error = math.hypot(part.relative_error, total_error)
    # The climbs are a second opinion, if a rough one, on whether the proposal covers the event.
    shortfall = max(log_probability for _, log_probability in reached) - (part.log_hits - log_total)
    if not (sound := bool(steady and part.steady and shortfall < 2.5 and error <= ROUGH)):
        error = max(error, abs(math.expm1(min(shortfall, 700))))
    say(
        f"rare event: reached {len(reached)} region{'s' * (len(reached) > 1)} by raising a level, then weighed "
        f"{part.count:,} draws from a {len(mixture.weights)}-component mixture of t's fitted there"
    )
    return Rare(value, abs(value) * error, sound)


def _has_mass_one(block: Block) -> bool:
    is_prior = all(factor.prior_of for factor in block.factors)
    return is_prior and is_untruncated(block.joint) and all(law.normalised for u in block.unknowns for law in u.laws)


def _bearing_on(joint: Joint, node: Tensor) -> Block:
    """The unknowns that an expression or the evidence depends on, less those that are unconnected to the expression."""
    graph, used = joint.graph, {v.name for v in ancestry([node]) if isinstance(v, Variable)}
    evidence = {
        name
        for name, v in graph.nodes.items()
        if isinstance(v, Potential) or v.observed is not None or not v.distribution.normalised or may_fail_unseen(v)
    }
    evidence.update(*(demand.names for demand in open_demands(joint)))  # they truncate their parents
    above = graph.with_ancestors(used | evidence)
    names = set().union(*(p for p in nx.weakly_connected_components(graph.digraph.subgraph(above)) if p & used))
    unknowns = [unknown for unknown in joint.unknowns if names.intersection(unknown.names)]
    if any(not names.issuperset(unknown.names) for unknown in unknowns):  # variables declared alike stay together
        unknowns = joint.unknowns
    factors = [
        f for f in joint.factors if f.prior_of in unknowns or (not f.prior_of and f.plate.roots.intersection(unknowns))
    ]
    if any(root in joint.unknowns and root not in unknowns for factor in factors for root in factor.plate.roots):
        unknowns, factors = joint.unknowns, joint.factors
    return Block(joint, tuple(unknowns), factors, "posterior")


class WeightedIntegral(NamedTuple):
    """The integral is `mean * exp(log_scale)`. `log_hits` is the log of the mass where the integrand is not zero."""

    mean: float
    log_scale: float
    relative_error: float
    log_hits: float
    steady: bool
    count: int  # type: ignore[assignment]


def _integral(
    mixture: TMixture, integrand: Callable[[np.ndarray], Any], precision: float, rng: np.random.Generator
) -> WeightedIntegral:
    width = mixture.means.size + 16
    each, log_scale, count = max(2**19 // width, 256), -np.inf, 0
    total = squares = largest = hits = 0.0
    while count * width < MOST_NUMBERS:
        points = mixture.draw(each, rng)
        log_density, values = integrand(points)
        log_weights = np.where(values != 0, log_density - mixture.log_density(points), -np.inf)
        count += each
        if not (inside := log_weights > -np.inf).any():
            continue
        log_scale = log_weights[inside].max() if log_scale == -np.inf else log_scale
        weights = np.exp(log_weights[inside] - log_scale)
        terms = weights * np.broadcast_to(values, each)[inside]
        total, squares, hits = total + terms.sum(), squares + (terms**2).sum(), hits + weights.sum()
        largest = max(largest, (terms**2).max())
        error = math.sqrt(max(squares - total**2 / count, 0)) / abs(total)
        if count > 20_000 and error <= precision and largest <= LARGEST_SHARE / 5 * squares:
            break
    if not 0 < abs(total) < np.inf:
        raise Declined("the weights are all zero, or not all finite")
    steady = largest <= LARGEST_SHARE * squares or largest <= (0.01 * total) ** 2
    return WeightedIntegral(total / count, log_scale, error, math.log(hits / count) + log_scale, steady, count)
