"""Evidence of mass that the draws missed. Chains that all found one mode agree with each other.

It may come from an earlier attempt, from the prior weighted by the likelihood, from reflections of the draws, or from
a search for the modes that the model's structure suggests.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ppl.errors import Declined
from ppl.graph.joint import Unknown, log_density
from ppl.ir.cost import price
from ppl.ir.reference import summed_rows
from ppl.planning.program import Program
from ppl.rewrites.block import Block
from ppl.rewrites.symmetry import in_order
from ppl.strategies.protocol import Request, Sighting
from ppl.strategies.targets.batched import Target
from ppl.strategies.targets.prior_check import PriorCheck
from ppl.strategies.targets.reflections import reflections

Draws = Mapping[Unknown, np.ndarray]  # each shaped (size, draws)

MARGIN = 0.5  # of the draws' range; mass that lies nearer to them than this is only their own tail
EXPECTED = 10  # draws that the mass should have had, before their absence counts; chance gives none once in 20,000
LEAST_MODE = 0.01  # the share of a mode that matters, where its mass is known only roughly
SELDOM = 0.25  # of the draws that a mode should have had; the rough weights of a search are seldom out by so much
REFLECTED, REFLECTION_WORK = 8, 1e8  # draws that are reflected, and the most work for all reflections together
MEASURED = 1000  # draws, that give the mass of the region that the chains visited
MOST_LOG_RATIO = 5.0  # a reflection that is higher still holds all of the mass anyway


class Missed(NamedTuple):
    unknown: Unknown
    share: float
    sighting: Sighting
    where: str = "far from every draw of"

    def __str__(self) -> str:
        return f"{self.sighting.source} found {self.share:.1%} of the mass {self.where} {self.unknown}"


def _in_one_labelling(program: Program, values: Draws) -> dict[Unknown, np.ndarray]:
    return in_order(program.symmetries, {unknown: x.T for unknown, x in values.items()})


def far_share(program: Program, draws: Draws, runs: Sequence[Draws]) -> dict[Unknown, np.ndarray]:
    """For each of some runs of one length, the largest share of it in which an element is far from the draws."""
    if not runs:
        return {}
    drawn = _in_one_labelling(program, draws)
    seen = _in_one_labelling(program, {unknown: np.hstack([run[unknown] for run in runs]) for unknown in draws})
    return {
        unknown: _is_far(unknown, x, drawn[unknown]).reshape(len(runs), -1, unknown.size).mean(axis=1).max(axis=1)
        for unknown, x in seen.items()
    }


def first_missed(program: Program, draws: Draws, sightings: Iterable[Sighting]) -> Missed | None:
    drawn: dict[Unknown, np.ndarray] = {}
    for sighting in sightings:
        drawn = drawn or _in_one_labelling(program, draws)
        seen = _in_one_labelling(program, {u: x for u, x in sighting.values.items() if u in draws})
        for unknown, x in seen.items():
            far = _is_far(unknown, x, drawn[unknown]) * sighting.shares[:, None]
            share = far.sum(axis=0)
            without_heaviest = share - far.max(axis=0)  # one weight alone proves nothing
            if without_heaviest.max() > max(sighting.least, EXPECTED / len(drawn[unknown])):
                return Missed(unknown, float(share.max()), sighting)
        if len(seen) == len(sighting.values) and (missed := _seldom_visited(sighting, seen, drawn)):
            return missed
    return None


@np.errstate(all="ignore")
def _seldom_visited(sighting: Sighting, seen: Draws, drawn: Draws) -> Missed | None:
    """A narrow mode can lie amid the draws, and a plateau can get a few of them. Here values are in rows."""
    if sighting.region_of is None:
        return None
    first = next(iter(seen))
    some = {unknown: drawn[unknown][:: max(len(drawn[first]) // MEASURED, 1)] for unknown in seen}
    regions, visited = sighting.region_of(seen), sighting.region_of(some)
    for region in np.unique(regions):
        shares = sighting.shares[regions == region]
        without_heaviest = shares.sum() - shares.max()
        matters = without_heaviest > max(sighting.least, EXPECTED / len(visited))
        if matters and (visited == region).mean() < SELDOM * without_heaviest:
            return Missed(first, float(shares.sum()), sighting, "in a region that has too few draws of")
    return None


@np.errstate(all="ignore")
def _is_far(unknown: Unknown, x: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """For each number in `x`. Beside a bound, as where a scale vanishes, only the log of the gap shows a distance."""
    ends = np.stack([drawn.min(axis=0), drawn.max(axis=0)])
    far = _is_beyond(x, ends)
    for bound in () if unknown.discrete else unknown.fixed_bounds():
        if np.isfinite(bound).any():
            far |= _is_beyond(_log_gap(x, bound), _log_gap(ends, bound))
    return far


def _is_beyond(x: np.ndarray, ends: np.ndarray) -> np.ndarray:
    low, high = ends.min(axis=0), ends.max(axis=0)
    margin = MARGIN * (high - low) + 1e-9 * np.abs(high)
    return (x < low - margin) | (x > high + margin)


def _log_gap(x: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """A number that was rounded onto the bound counts as the float beside it."""
    return np.log(np.maximum(np.abs(x - bound), np.spacing(np.abs(bound))))


def searches(program: Program, draws: Draws, request: Request) -> Iterator[Sighting]:
    """What can be found out about the mass that chains have not visited, the cheapest first."""
    with np.errstate(all="ignore"):
        yield from _by_reflection(program, draws)
        yield from _by_prior(program)
        for choice in filter(program.can_search, program.markov):
            with suppress(Declined):
                yield from _by_scouting(choice.block, draws, request)


def _some(draws: Draws, count: int) -> dict[Unknown, np.ndarray]:
    return {u: x[:, np.linspace(0, x.shape[1] - 1, count).astype(int)].T for u, x in draws.items()}


def _by_reflection(program: Program, draws: Draws) -> Iterator[Sighting]:
    """The mean of the density's ratio is the mass of the reflected region, over that of the visited one."""
    factors, here = program.choices.rest.touching(draws), _some(draws, REFLECTED)
    plates = [factor.plate for factor in factors]
    affordable = int(REFLECTION_WORK / (REFLECTED * price([log_density(factors)]) + 1))
    chosen = reflections([unknown for unknown in program.joint.unknowns if unknown in draws])[:affordable]
    before = summed_rows(plates, here) if chosen else 0
    for reflect in chosen:
        there = reflect(here)
        ratios = np.nan_to_num(np.exp(np.minimum(summed_rows(plates, there) - before, MOST_LOG_RATIO))) / REFLECTED
        if ratios.sum() > LEAST_MODE:
            source = "a change of signs or labels"
            yield Sighting({u: x.T for u, x in there.items()}, ratios / (1 + ratios.sum()), source, LEAST_MODE)


def _by_prior(program: Program) -> Iterator[Sighting]:
    informed = program.choices.informed
    check = PriorCheck(program.joint, informed.unknowns, informed.factors)
    if check.applies and (sighting := check.sighting()):
        yield sighting


def _by_scouting(block: Block, draws: Draws, request: Request) -> Iterator[Sighting]:
    some = _some(
        {unknown: draws[unknown] for unknown in block.unknowns}, min(draws[block.unknowns[0]].shape[1], MEASURED)
    )
    if sighting := block.analysed(Target).beyond(some, request):
        yield sighting._replace(least=LEAST_MODE)
