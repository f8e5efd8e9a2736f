"""Scattered, valid starting points for chains."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.graph.constraints import predecessors
from ppl.graph.faults import no_mass
from ppl.graph.joint import Factor, Joint, Unknown
from ppl.graph.prior import Prior
from ppl.graph.trials import somewhere
from ppl.inference.sweep import Chain, Sweep
from ppl.ir.nodes import Plate, Source, Stage, nodes_under
from ppl.ir.reference import Point
from ppl.language.arrays import as_floats, first_fault
from ppl.numerics.weights import resample
from ppl.strategies.protocol import Sighting

NEAR_THE_MIDDLE = 10  # starts that are tried there
MOST_DOUBLINGS = 4.6  # of the spread of later starts, which then reach 3e10 on a half-line
# Counts try these first, which reach 50, 300 and 3,000. From a billion, those that share a rate would never come back.
FOR_COUNTS = 2.0, 2.5, 3.0

Given = dict[Unknown, np.ndarray]  # NaN where no value was given


def given_starts(joint: Joint, init: Mapping[str, Any] | None) -> Given:
    """The user's starting values, checked against the shapes and the fixed bounds."""
    if not isinstance(init, Mapping | None):
        raise Error(f"init is {init!r}. Give a dict from the names of variables to their starting values.")
    init, given = dict(init or {}), Given()
    for unknown in joint.unknowns:
        for variable, index in unknown.members:
            if (value := init.pop(variable.name, variable.initval)) is None:
                continue
            values, at = as_floats(value, f"The start of {variable.name}"), joint.lowering.places[variable][1][index]
            try:
                flat = np.broadcast_to(values, variable.shape).ravel()[index]
            except ValueError:
                raise Error(
                    f"{variable.name} has shape {variable.shape}, but its start has {values.shape}. Make them agree."
                ) from None
            lower, upper = (end[at] for end in unknown.fixed_bounds())
            inside = (
                (lower <= flat) & (flat <= upper) & (flat == np.floor(flat))
                if unknown.discrete
                else (lower < flat) & (flat < upper)
            )
            if not inside.all():
                fault = first_fault("its start", *((flat, ~inside) if variable.ndim else (flat[0], ~inside[0])))
                raise Error(
                    f"{variable.name}: {fault}, which is outside its support, {unknown.interval}. "
                    "Choose a value within it."
                )
            given.setdefault(unknown, np.full(unknown.size, np.nan))[at] = flat
    for name in init:
        raise Error(f"init names {name!r}, which is not an unobserved variable of this model. Leave it out.")
    return given


def sighted_start(sightings: Sequence[Sighting], rng: np.random.Generator, heaviest: bool) -> Given:
    """A point of the latest sighting: one at random, or the one that weighs most, which is where its tail lay."""
    if not sightings:
        return {}
    shares = sightings[-1].shares
    column = shares.argmax() if heaviest else resample(shares / shares.sum(), 1, rng)[0]
    return {unknown: x[:, column] for unknown, x in sightings[-1].values.items()}


def start(
    sweep: Sweep,
    chain: Chain,
    joint: Joint,
    factors: Sequence[Factor],
    given: Given,
    rng: np.random.Generator,
    mirrored: bool,
    sighted: Given,
) -> None:
    """Chains start in mirrored pairs, so that they cannot all begin on one side of any variable by chance.

    The `sighted` values are tried first, for the unknowns that the user gave none for.
    """
    candidates = partial(_candidates, joint, sweep.unknowns, factors, rng=rng, reach=-2.0 if mirrored else 2.0)
    at_the_sighting = itertools.islice(candidates(sighted | given), NEAR_THE_MIDDLE if sighted else 0)
    for point in itertools.chain(at_the_sighting, candidates(given)):
        for unknown, array in sweep.arrays.items():
            array(chain.work)[:] = point[unknown]
        if np.isfinite(sweep.log_density(chain)) or sweep.seek_start(chain, given):
            return
    if shown := [f"{u} = {np.array2string(x.squeeze(), threshold=8)}" for u, x in given.items() if u in sweep.arrays]:
        raise Error(
            f"The start {', '.join(shown)} has probability zero. Choose one that the data allow, or leave init out."
        )
    raise no_mass(joint, factors)


def _candidates(
    joint: Joint,
    unknowns: Sequence[Unknown],
    factors: Sequence[Factor],
    given: Given,
    rng: np.random.Generator,
    reach: float,
) -> Iterator[Point]:
    """Points near the middle of each support; then from the prior; then with the offending elements drawn again."""

    def filled(choose: Any) -> Point:
        point = Point()
        for unknown in joint.unknowns:
            if unknown in unknowns:
                value, fixed = choose(unknown, point), given.get(unknown, np.nan)
                point.values[unknown] = np.where(np.isnan(fixed), value, fixed)
        return point

    ordered = {unknown for unknown in unknowns if predecessors(unknown, factors) is not None}

    def near_middle(unknown: Unknown, point: Point) -> np.ndarray:
        values = somewhere(unknown, point, rng, reach)
        return np.sort(values) if unknown in ordered else values

    def repaired(attempts: int, most_doublings: float) -> Iterator[Point]:
        point = filled(lambda unknown, point: somewhere(unknown, point, rng))
        for _ in range(attempts):
            blamed, spread = _blamed(point, factors, unknowns), 2 ** rng.uniform(0, most_doublings)
            yield (point := filled(partial(_redrawn, blamed=blamed, old=point, spread=spread, rng=rng)))

    for _ in range(NEAR_THE_MIDDLE):
        yield filled(near_middle)
    attempts = int(np.clip(3e7 / sum(factor.plate.rows for factor in factors), 20, 400))
    if any(unknown.discrete and unknown.states == np.inf for unknown in unknowns):
        for most_doublings in FOR_COUNTS:
            yield from repaired(attempts // len(FOR_COUNTS), most_doublings)
    drawn = Prior(joint, unknowns).simulate(20, rng)
    for k in range(20):
        yield filled(lambda unknown, point, k=k: _kept_inside(unknown, drawn[unknown][k], point, rng))
    yield from repaired(attempts, MOST_DOUBLINGS)


def _redrawn(
    unknown: Unknown,
    point: Point,
    blamed: dict[Source, np.ndarray],
    old: Point,
    spread: float,
    rng: np.random.Generator,
) -> np.ndarray:
    again = blamed[unknown] & (rng.random(unknown.size) < 0.7) if unknown.ranges_freely else blamed[unknown].any()
    return _kept_inside(unknown, np.where(again, somewhere(unknown, point, rng, spread), old[unknown]), point, rng)


def _kept_inside(unknown: Unknown, values: np.ndarray, point: Point, rng: np.random.Generator) -> np.ndarray:
    lower, upper = unknown.fixed_bounds()
    return values if unknown.discrete or ((lower < values) & (values < upper)).all() else somewhere(unknown, point, rng)


def _blamed(point: Point, factors: Sequence[Factor], unknowns: Sequence[Unknown]) -> dict[Source, np.ndarray]:
    """The elements that are read by rows of zero density."""
    blamed: dict[Source, np.ndarray] = {unknown: np.zeros(unknown.size, bool) for unknown in unknowns}

    def blame(plate: Plate, rows: np.ndarray) -> None:
        for read in plate.reads.values() if rows.any() else ():
            if read.source.size:
                blamed.setdefault(read.source, np.zeros(read.source.size, bool))[
                    read.index[rows] if len(read.index) > 1 else read.index
                ] = True

    for factor in factors:
        blame(factor.plate, ~np.isfinite(point.rows(factor.plate)))
    for node in reversed(nodes_under(list(blamed))):
        if node in blamed and isinstance(node, Stage):
            for plate, cells in node.parts:
                blame(plate, blamed[node][cells] | node.recursive)
        elif node in blamed:
            blamed |= {operand: np.ones(operand.size, bool) for operand in node.inputs}
    return blamed
