"""The mean of an expression that is zero but for a rare event, by importance sampling from an adapted proposal."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, pairwise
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
from ppl.numerics.subset_simulation import Evaluate, clustered_proposal, draws_in_region, mean_and_factor
from ppl.numerics.t_mixture import TMixture, transform
from ppl.numerics.weights import Sums
from ppl.queries.entrances import Entrance, Probe, along_axes, at_rare_states, missed
from ppl.queries.events import TIE, Region, regions
from ppl.rewrites.block import Block
from ppl.rewrites.unconstrain import UnconstrainedSpace

LARGEST_SHARE = 0.05  # of the variance, that one draw may make before the error is in doubt
ROUGH = 0.05  # the relative error that will do for a rare event, if the cap comes before the precision
TRIFLING_SHARE = 0.01  # of the mean; one draw that makes no more than this casts no doubt on it
POPULATION = 4000  # draws that subset simulation carries into a region
MOST_EVENT_DIMENSIONS = 300  # past this, the population is too small to show the shape of a region
FEW_REGIONS = 4  # of more, each gets a third of the population
MOST_ENTRANCES = 16  # each needs a population of its own; with more, the estimate is not trusted
DRAWS_TO_BELIEVE = 20_000  # before the error of importance sampling is believed
NUMBERS_AT_ONCE, MOST_NUMBERS = 2**19, 2**27  # draws, times dimensions, times components: in a batch, and in all
MOST_SHORTFALL = (
    2.5  # in the logarithm of the mean size, below that of subset simulation, which is rough but not so rough
)
LINEAR = 8  # spreads from the centre, beyond which a coordinate turns logarithmic, so that heavy tails become light

Reached = tuple[np.ndarray, float]  # draws within a region, and roughly the log of its probability


class Unreached(Declined):
    """A search for an event found no way to it, so it may well be impossible."""


class Rare(NamedTuple):
    value: Any  # a number, or one for each element
    error: Any
    sound: bool


class WhitenedSpace:
    """A block's unconstrained space, whitened by some draws. A whole number is any real that rounds to it."""

    def __init__(
        self, space: UnconstrainedSpace, draws: np.ndarray, outputs: list[Tensor], rng: np.random.Generator
    ) -> None:
        sources = [space.density, *space.of([space.block.joint.lowering.array(outputs)])]
        self.batch, self.discrete = evaluator([space.position], optimised(sources)), space.discrete[:, None]
        draws = draws + self.discrete * rng.uniform(-0.5, 0.5, draws.shape)
        low, self.centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=1, keepdims=True)
        self.scale = (high - low) / 2
        bent = self._bent(draws)
        if not np.isfinite(bent).all():
            raise Declined("some draws lie on the edge of their support")
        self.factor = mean_and_factor(bent)[1]
        self._inverse = np.linalg.inv(self.factor)
        self.draws = self.whitened(draws)
        self.log_volume = np.log(self.scale).sum() + np.log(self.factor.diagonal()).sum()

    def _bent(self, positions: np.ndarray) -> np.ndarray:
        return LINEAR * np.arcsinh((positions - self.centre) / (LINEAR * self.scale))

    def whitened(self, positions: np.ndarray) -> np.ndarray:
        return transform(self._inverse, self._bent(positions))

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
    if block.dimension > MOST_EVENT_DIMENSIONS:
        raise Declined(f"it depends on more than {MOST_EVENT_DIMENSIONS} dimensions")
    space = UnconstrainedSpace(block)
    result = infer(node.model, method, draws=POPULATION // 4, seed=rng, keep=block.names, check=False)
    if result.interrupted:
        raise KeyboardInterrupt
    with np.errstate(all="ignore"):
        usual = {unknown: stacked(unknown, result).T for unknown in block.unknowns}
        draws = space.locate(Point(dict(usual), batch=(POPULATION,)))
        at = WhitenedSpace(space, draws, [node.ravel()[k], *(margin for region in union for margin in region)], rng)
        margins = _margins(union, at)
        reached = _populations_within(margins, at, rng)
        states = at_rare_states(block, usual, lambda point: at.whitened(space.locate(point)), rng)
        entrances = _entrances(chain(along_axes(len(draws)), states), margins, reached)
        if _has_mass_one(block):
            log_total, total_error, steady = 0.0, 0.0, True
        else:
            precision /= math.sqrt(2)  # shared between the two integrals of a ratio
            whole = _integral(clustered_proposal([(at.draws, 0.0)]), lambda z: (at(z)[0], 1.0), precision, rng)
            log_total = whole.log_scale + math.log(whole.mean)
            total_error, steady = whole.sums.relative_error, whole.steady
        shares = _by_share_of_mean([*reached, *_populations_at(entrances[:MOST_ENTRANCES], at, rng)], at)
        mixture = clustered_proposal(shares)
        part = _integral(mixture, lambda z: at(z)[:2], precision, rng)
    value = part.mean * math.exp(part.log_scale - log_total)
    error = math.hypot(part.sums.relative_error, total_error)
    # Subset simulation is a second opinion, if a rough one, on whether the proposal covers the event.
    shortfall = max(log_share for _, log_share in shares[: len(reached)]) - (part.log_size - log_total)
    is_covered = shortfall < MOST_SHORTFALL and len(entrances) <= MOST_ENTRANCES
    sound = bool(steady and part.steady and is_covered and error <= ROUGH)
    if not sound:
        error = max(error, abs(math.expm1(min(shortfall, 700))))
    say(
        f"rare event: reached {len(reached)} {'region' if len(reached) == 1 else 'regions'} by subset simulation, then "
        f"weighed {part.sums.draws:,} draws from a {len(mixture.weights)}-component mixture of t's fitted there"
    )
    return Rare(value, abs(value) * error, sound)


def _margins(union: list[Region], at: WhitenedSpace) -> list[Evaluate]:
    """For each region, a function that gives the log density of points, and how far within the region they lie."""
    spreads = np.subtract(*np.nanquantile(at(at.draws), [0.9, 0.1], axis=1, keepdims=True))
    spreads[~((spreads > 0) & (spreads < np.inf))] = 1

    def density_and_least_margin(rows: slice, points: np.ndarray) -> np.ndarray:
        out = at(points)
        margins = out[rows] / spreads[rows] - TIE * (out[rows] < 0)  # a tie's tiny margin must not underflow
        return np.stack([out[0], np.fmax(margins.min(axis=0), -np.inf)])

    ends = np.cumsum([2, *map(len, union)])  # the margins follow the log density and the expression
    return [partial(density_and_least_margin, slice(*rows)) for rows in pairwise(ends)]


def _populations_within(margins: list[Evaluate], at: WhitenedSpace, rng: np.random.Generator) -> list[Reached]:
    """One for each region that can be reached."""
    start = at.draws if len(margins) <= FEW_REGIONS else at.draws[:, ::3]
    found = [draws_in_region(start, margin, rng) for margin in margins]
    if not any(found):
        raise Unreached("the event was not reached")
    return [population for population in found if population]


def _entrances(probes: Iterable[Probe], margins: list[Evaluate], reached: list[Reached]) -> list[Entrance]:
    """The ways in that the climbs missed, the likeliest first."""
    proposal, likeliest = clustered_proposal(reached), max(log_probability for _, log_probability in reached)
    found = (missed(probe, margin, proposal, likeliest) for probe in probes for margin in margins)
    return sorted(filter(None, found), key=lambda entrance: -entrance.log_probability)


def _populations_at(entrances: list[Entrance], at: WhitenedSpace, rng: np.random.Generator) -> Iterator[Reached]:
    for log_probability, point, margin in entrances:
        if found := draws_in_region(point + at.draws[:, ::3], margin, rng):
            yield found[0], log_probability


def _by_share_of_mean(populations: list[Reached], at: WhitenedSpace) -> list[Reached]:
    """Each probability, times the size of the expression there. A faint region may hold most of the mean."""
    sizes = np.array([np.abs(at(points)[1]).mean() for points, _ in populations])
    is_known = (sizes > 0) & (sizes < np.inf)
    sizes[~is_known] = sizes[is_known].max() if is_known.any() else 1
    return [(points, log_chance + math.log(size)) for (points, log_chance), size in zip(populations, sizes)]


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
    """The integral is `mean * exp(log_scale)`. `log_size` is the log of that of the absolute values."""

    sums: Sums
    log_scale: float
    log_size: float

    @property
    def mean(self) -> float:
        return self.sums.total / self.sums.draws

    @property
    def steady(self) -> bool:
        """Whether the error can be believed, since no one draw makes much of it."""
        return self.sums.largest_share <= LARGEST_SHARE or self.sums.largest <= TRIFLING_SHARE * abs(self.sums.total)


def _integral(
    mixture: TMixture, integrand: Callable[[np.ndarray], Any], precision: float, rng: np.random.Generator
) -> WeightedIntegral:
    """Importance sampling, batch by batch. `integrand` gives a log density, and the values to multiply it by."""
    width = mixture.means.size + 16  # the cost of a draw, with some for the density
    batch = max(NUMBERS_AT_ONCE // width, 256)
    sums, size, log_scale = Sums(), 0.0, -np.inf
    while sums.draws * width < MOST_NUMBERS:
        points = mixture.draw(batch, rng)
        log_density, values = integrand(points)
        log_weights = np.where(values != 0, log_density - mixture.log_density(points), -np.inf)
        inside = log_weights > -np.inf
        if log_scale == -np.inf:
            log_scale = log_weights[inside].max(initial=-np.inf)
        weights = np.exp(log_weights[inside] - log_scale)
        terms = weights * np.broadcast_to(values, batch)[inside]
        size += np.abs(terms).sum()
        sums = sums.plus(terms, zeros=batch - terms.size)
        is_even = sums.largest_share <= LARGEST_SHARE / 5  # well within the limit, as the loop stops when it is lucky
        if sums.draws > DRAWS_TO_BELIEVE and sums.relative_error <= precision and is_even:
            break
    if not 0 < abs(sums.total) < np.inf:
        raise Declined("the weights are all zero, or not all finite")
    return WeightedIntegral(sums, log_scale, math.log(size / sums.draws) + log_scale)
