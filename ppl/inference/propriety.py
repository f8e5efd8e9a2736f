"""Refuse a posterior that is plainly improper, by looking far along each coordinate."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ppl.errors import Declined
from ppl.graph.faults import improper
from ppl.graph.joint import Joint
from ppl.graph.reference import Point
from ppl.inference.dispatch import Dispatch
from ppl.rewrites.optimise import work
from ppl.rewrites.space import Space

MOST_WORK = 3e8


def require_proper(joint: Joint, dispatch: Dispatch) -> None:
    """Proper priors need no test. Passing it proves nothing, and the diagnostics must catch what it misses."""
    if all(unknown.law.proper for unknown in dispatch.core.unknowns):
        return
    for choice in dispatch.sampled:
        block = choice.block
        continuous = tuple(unknown for unknown in block.unknowns if not unknown.discrete)
        if continuous and not choice.bid.draw:
            others = block.others + tuple(unknown for unknown in block.unknowns if unknown.discrete)
            with suppress(Declined):
                _probe(joint, Space(replace(block, unknowns=continuous, others=others), uncentre=False))


def _probe(joint: Joint, space: Space) -> None:
    trial = space.block.trial
    given = {unknown: trial[unknown][0] for unknown in space.block.others}
    most = int(np.clip(MOST_WORK / (4 * work([space.density]) + 1), 1, 50))
    for unknown, at in space.slices.items():
        coordinates = np.arange(at.start, at.stop)[:most]
        if unknown.law.proper and all(u.law.proper or u in space.slices for u in joint.unknowns):
            continue
        # On the line the density must fall faster than 1 / x; on a logarithmic scale it need only fall.
        near, far, fall = (
            (1e30, 1e60, math.log(1e30)) if unknown.interval[:2] == (-math.inf, math.inf) else (60.0, 120.0, 0.0)
        )
        points = np.zeros((len(coordinates), 2, 2, space.position.size))
        points[np.arange(len(coordinates)), :, :, coordinates] = [[near, far], [-near, -far]]
        flat = points.reshape(-1, space.position.size)
        density = np.broadcast_to(
            Point({space.position: flat, **given}, batch=(len(flat),))[space.density], (len(flat), 1)
        )
        first, second = density.reshape(-1, 2).T
        if (stuck := np.isfinite(first) & (second > first - fall - 1e-6) & (np.abs(first) < 1e9)).any():
            k, side = divmod(int(stuck.argmax()), 2)
            element = f" of element {k}" * (unknown.size > 1)
            raise improper(
                joint, unknown, f"the density{element} does not decay towards its {('upper', 'lower')[side]} end"
            )
