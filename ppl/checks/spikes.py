"""A narrow spike of a prior, as in a spike and slab, that the draws pass by and do not enter.

The likelihood hardly changes across a small part of the posterior's width. So the draws there must fall in the spike,
as against beside it, about as often as draws from the prior do.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ppl.checks.audit import Draws
from ppl.errors import Declined
from ppl.graph.joint import Joint, Unknown, log_density
from ppl.graph.prior import from_prior
from ppl.ir.nodes import Stage
from ppl.ir.reference import Point
from ppl.results.text import element
from ppl.rewrites.block import is_mixture

PRIOR_DRAWS, MOST_NUMBERS = 1000, 2**21  # of one unknown; one with many elements gets fewer draws
TRIED_ELEMENTS = 64  # evenly spaced
PEAK_SHARE = 0.05  # of the prior, whose narrowest interval marks the spike
SPIKE, WINDOW = 30, 0.25  # their half-widths: in lengths of that interval, and in the draws' interquartile range
FEWEST_BESIDE = 40  # draws in the window, before their number counts
SELDOM = 0.1  # of the draws that the spike should have had, which is known only roughly


def missed_spikes(joint: Joint, sampled: Draws, declared: Draws) -> Iterator[str]:
    """Warnings, from all the draws of the `sampled` unknowns, and from some draws of every unknown."""
    for unknown, draws in sampled.items():
        if unknown.discrete or not (unknown.ranges_freely and unknown.has_prior):
            continue
        prior = log_density(factor for factor in joint.factors if factor.prior_of is unknown)
        labels = [other for other in joint.unknowns if other.discrete and other in prior.roots]
        if not labels and not is_mixture(prior):
            continue
        with suppress(Declined), np.errstate(all="ignore"):
            simulated = _simulated(joint, [*labels, unknown], prior, declared)
            bounds = np.column_stack(unknown.fixed_bounds())
            elements = np.unique(np.linspace(0, unknown.size - 1, TRIED_ELEMENTS).astype(int))
            k = next((k for k in elements if _is_missed(simulated[:, k], draws[:, k], bounds[k])), None)
            if k is not None:
                yield (
                    f"The prior of {element(unknown.name, unknown.shape, k)} has a narrow spike, which the draws pass "
                    "by and seldom enter: write the spike as a switch times a free coefficient."
                )


def _simulated(joint: Joint, unknowns: list[Unknown], prior: Stage, declared: Draws) -> np.ndarray:
    """The last of these, with each drawn in turn from its prior, and all others at their posterior draws."""
    last = unknowns[-1]
    count = int(np.clip(MOST_NUMBERS // sum(x.shape[1] for x in declared.values()), 2 / PEAK_SHARE, PRIOR_DRAWS))
    rows = np.linspace(0, len(declared[last]) - 1, count).astype(int)
    values = {unknown: x[rows] for unknown, x in declared.items()}
    rng = np.random.default_rng(0)
    for unknown in unknowns:
        drawn = Point(values, rng, batch=(count,))[from_prior(joint, unknown)]
        values[unknown] = np.broadcast_to(drawn, (count, unknown.size))
    is_valid = Point(values, batch=(count,))[prior][..., 0] > -np.inf  # a scale of zero is no spike, but out of range
    if is_valid.sum() < 1 / PEAK_SHARE:
        raise Declined("too few of the draws are valid")
    return values[last][is_valid]


def _is_missed(simulated: np.ndarray, draws: np.ndarray, bounds: np.ndarray) -> bool:
    ordered, span = np.sort(simulated), int(PEAK_SHARE * len(simulated))
    lengths = ordered[span:] - ordered[:-span]
    centre = ordered[lengths.argmin() + span // 2]
    spike, window = SPIKE * lengths.min(), WINDOW * np.ptp(np.quantile(draws, [0.25, 0.75]))
    if np.abs(bounds - centre).min() < 2 * window:  # a likelihood may well vanish at a bound
        return False

    def inside_and_beside(x: np.ndarray) -> tuple[int, int]:
        gaps = np.abs(x - centre)
        return (gaps <= spike).sum(), ((spike < gaps) & (gaps < window)).sum()

    (prior_inside, prior_beside), (inside, beside) = inside_and_beside(simulated), inside_and_beside(draws)
    return beside >= FEWEST_BESIDE and inside < SELDOM * beside * prior_inside / (prior_beside + 1)
