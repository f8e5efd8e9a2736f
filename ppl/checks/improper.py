"""Refuse a posterior that is plainly improper, by looking far along each coordinate."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ppl.errors import Declined, Unbounded
from ppl.graph.faults import improper
from ppl.graph.joint import Joint
from ppl.ir.cost import price
from ppl.ir.reference import Point
from ppl.planning.lessons import Lessons
from ppl.planning.planner import Choices
from ppl.rewrites.block import Block
from ppl.rewrites.unconstrain import UnconstrainedSpace

PROBE_CYCLES = 3e8  # for one unknown; of a dear density, only the first few coordinates are probed


def require_proper(joint: Joint, choices: Choices, lessons: Lessons) -> None:
    """Proper priors need no test. Passing it proves nothing, and the diagnostics must catch what it misses."""
    informed = choices.informed
    if not (vague := [unknown for unknown in informed.unknowns if not unknown.proper]):
        return
    for attempt, refusal in lessons.failed.items():
        culprits = [unknown for unknown in vague if unknown.names[0] in attempt.names]
        if refusal.cause is Unbounded and culprits:
            raise improper(joint, culprits[-1], "the density keeps rising, or never falls, along some direction")
    # What is left after integrating shows ridges; the whole, non-centred, shows a scale that can shrink for ever.
    blocks = [(choice.block, False) for choice in choices.sampled if not choice.bid.draw]
    for block, uncentre in [*blocks, (Block(joint, tuple(informed.unknowns), informed.factors, "posterior"), True)]:
        if continuous := tuple(unknown for unknown in block.unknowns if not unknown.discrete):
            others = block.others + tuple(unknown for unknown in block.unknowns if unknown.discrete)
            with suppress(Declined):
                _probe(joint, UnconstrainedSpace(replace(block, unknowns=continuous, others=others), uncentre))


def suspicions(choices: Choices) -> list[str]:
    """What to add to the warning of a run that did not converge."""
    vague = ", ".join([unknown.name for unknown in choices.informed.unknowns if not unknown.proper][:5])
    return [f"The prior of {vague} is improper, so the posterior may be too: try a proper one."] if vague else []


def _probe(joint: Joint, space: UnconstrainedSpace) -> None:
    given = {unknown: space.block.trial[unknown][0] for unknown in space.block.others}
    most = int(np.clip(PROBE_CYCLES / (8 * price([space.density]) + 1), 1, 50))
    base = np.random.default_rng(0).uniform(-1, 1, space.position.size)  # at zero, any hierarchy has a spike

    def densities(coordinates: np.ndarray, far: float) -> np.ndarray:
        points = np.tile(base, (len(coordinates), 2, 1))
        points[np.arange(len(coordinates)), :, coordinates] = [far, -far]
        point = Point({space.position: points.reshape(-1, len(base)), **given}, batch=(2 * len(coordinates),))
        return np.broadcast_to(point[space.density], (*point.batch, 1))[:, 0]

    for unknown, at in space.slices.items():
        if unknown.proper and all(u.proper or u in space.slices for u in joint.unknowns):
            continue
        coordinates = np.arange(at.start, at.stop)[:most]
        first, second = densities(coordinates, 100.0), densities(coordinates, 200.0)
        if unknown.interval[:2] == (-math.inf, math.inf):
            # On the line the density must fall faster than 1 / x. Where that overflows, only a plateau tells.
            near, far = densities(coordinates, 1e30), densities(coordinates, 1e60) + math.log(1e30)
            first, second = np.where(np.isnan(near) & (np.abs(first - second) < 1e-6), [first, second], [near, far])
        if (stuck := (np.abs(first) < 1e9) & (second > first - 1e-6)).any():
            k, side = divmod(int(stuck.argmax()), 2)
            element = f" of element {k}" * (unknown.size > 1)
            raise improper(
                joint, unknown, f"the density{element} does not decay towards its {('upper', 'lower')[side]} end"
            )
