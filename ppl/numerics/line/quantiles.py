"""One quantile each of many distributions at once: by bisecting a CDF, or by adding up a density.

For many quantiles of one distribution, `tabulation` is the faster and the more accurate.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ppl.errors import Declined
from ppl.numerics.line.change_of_variable import onto_interval

LogFunction = Callable[[np.ndarray], np.ndarray]

STEP_SLACK = 1e-12  # in log probability, so that a level that is exactly a step of a discrete CDF belongs to that step
MOST_SUMMED = 2**17  # that are summed before giving up
STATES_AT_ONCE = 64  # enough for most counts in one call of the density
GRID_CELLS = (64, 256, 256, 256, 1024, 1024, 4096)  # in each pass; the first only finds where the mass lies
GRID_REACH = 4.5  # sinh of this is 45 spreads on each side
GRID_ERROR = 1e-3  # in the total mass, and so in the level
LEAST_CELLS = 16  # the heaviest cell may hold one part in so many of the mass, as a draw is uniform within its cell
BULK = (0.02, 0.98)  # the levels between which the next grid is finest


def quantile_by_bisection(
    levels: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    discrete: bool,
    log_below: LogFunction,
    log_above: LogFunction | None = None,
) -> np.ndarray:
    """The least x at which each CDF reaches its level; or NaN, if the CDF is not a number there.

    It bisects the floats in their order as integers, which ends within 64 steps at any scale. `log_above`, the log of
    the upper tail, serves for levels over a half, where the CDF itself rounds towards one.
    """
    levels, lower, upper = np.broadcast_arrays(levels, lower, upper)
    slack = STEP_SLACK if discrete else 0.0
    low, high = _rank(lower) - 1, _rank(upper)
    undefined = np.zeros(levels.shape, bool)  # whether the CDF is NaN at `high`
    with np.errstate(all="ignore"):
        wanted_below, wanted_above = np.log(levels) - slack, np.log1p(-levels) + slack
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + ((low | high) & 1)  # the mean, rounded up, without overflow
            x = _float_of(middle)
            tail = log_below(x)
            reached = tail >= wanted_below
            if log_above is not None:
                tail = np.where(levels < 0.5, tail, log_above(x))
                reached = np.where(levels < 0.5, reached, tail <= wanted_above)
            failed = np.isnan(tail)
            if failed.any():  # formulas fail at vast and at tiny x, so the search turns back towards 1 or -1
                reached = np.where(failed, np.where(x > 0, x >= 1, x >= -1) | (middle == high), reached)
            undefined = np.where(reached, failed, undefined)
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
            if discrete and (np.floor(_float_of(high)) - np.floor(_float_of(low)) <= 1).all():
                break
        found = _float_of(high)
        undefined |= failed & (high == _rank(upper))  # no defined point was ever seen above
    found = np.where(undefined, np.nan, np.floor(found) if discrete else found)
    return np.where(levels == 1, upper, np.where(levels == 0, lower, found)) + 0.0


def _rank(x: np.ndarray) -> np.ndarray:
    """Integers in the same order as these floats, with neighbouring floats one apart."""
    return _negatives_reversed(np.asarray(x + 0.0).view(np.int64))


def _float_of(rank: np.ndarray) -> np.ndarray:
    return _negatives_reversed(rank).view(float)


def _negatives_reversed(bits: np.ndarray) -> np.ndarray:
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


def quantile_by_summing(levels: np.ndarray, lower: np.ndarray, upper: np.ndarray, log_mass: LogFunction) -> np.ndarray:
    """Add up probabilities until they pass each level. The last axis has length one, and is filled with states.

    With no lower bound, the states alternate outwards from zero. That is no quantile, but uniform levels give draws.
    """
    found, total = np.full(levels.shape, np.nan), np.zeros(levels.shape)
    for start in range(0, MOST_SUMMED, STATES_AT_ONCE):
        k = np.arange(start, start + STATES_AT_ONCE)
        alternating = np.minimum(upper, 0) + (k + 1) // 2 * (-1.0) ** k
        states = np.where(lower > -np.inf, lower + k, alternating)
        sums = total + np.nan_to_num(np.exp(log_mass(states))).cumsum(axis=-1)
        total = sums[..., -1:]
        first_past = np.take_along_axis(states, (sums >= levels).argmax(axis=-1, keepdims=True), axis=-1)
        found = np.where(np.isnan(found) & (total >= levels), first_past, found)
        if not np.isnan(found).any():
            return found
    raise Declined(f"its first {MOST_SUMMED:,} values do not hold its probability")


def quantile_by_grid(levels: np.ndarray, lower: np.ndarray, upper: np.ndarray, log_density: LogFunction) -> np.ndarray:
    """The midpoint rule, on grids that close in on the mass of normalised densities until each total is one.

    The last axis has length one, and is filled with the grid. This is far rougher than `integral.Integral`, which
    takes too long to be run for each of thousands of densities.
    """
    centre, spread = np.zeros(levels.shape), np.ones(levels.shape)
    for cells in GRID_CELLS:
        step = 2 * GRID_REACH / cells
        t = step * (np.arange(cells) + 0.5) - GRID_REACH
        x, log_jacobian = onto_interval(centre + spread * np.sinh(t), lower, upper, stretch=True)
        log_masses = log_density(x) + log_jacobian
        log_masses += np.log(np.cosh(t) * step)
        log_masses += np.log(spread)
        log_masses[~(log_masses < np.inf)] = -np.inf
        heaviest = log_masses.max(axis=-1, keepdims=True)
        masses = np.exp(log_masses - heaviest)
        cdf = masses.cumsum(axis=-1)
        total = cdf[..., -1:]
        resolved = (np.abs(np.log(total) + heaviest) < GRID_ERROR) & (total > LEAST_CELLS)
        if cells > GRID_CELLS[0] and resolved.all():
            y = centre + spread * np.sinh(_place_on_grid(levels, masses, cdf))
            return onto_interval(y, lower, upper, stretch=True)[0]
        low, high = (centre + spread * np.sinh(_place_on_grid(level, masses, cdf)) for level in BULK)
        centre, spread = (low + high) / 2, (high - low) / 3
    raise Declined("its density is too narrow or too rough to integrate at some values of its parameters")


def _place_on_grid(levels: np.ndarray | float, masses: np.ndarray, cdf: np.ndarray) -> np.ndarray:
    """Where the running sum of the cells' masses reaches these shares of their total."""
    cells, wanted = cdf.shape[-1], levels * cdf[..., -1:]
    cell = (cdf < wanted).sum(axis=-1, keepdims=True).clip(max=cells - 1)
    excess = np.take_along_axis(cdf, cell, axis=-1) - wanted
    place = cell + 1 - excess / np.take_along_axis(masses, cell, axis=-1)
    return GRID_REACH * (2 * place / cells - 1)
