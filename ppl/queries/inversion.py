"""Draw a variable that has no generator, given each draw of its parents, by inverting its CDF numerically."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from ppl.algebra.noise import Uniform
from ppl.distributions import Censored, Density
from ppl.distributions.base import Law
from ppl.errors import Declined
from ppl.graph.joint import Joint, Unknown
from ppl.ir.nodes import Source
from ppl.ir.passes.optimise import optimised
from ppl.language.tensor import Placeholder, Shape, Tensor, as_tensor
from ppl.native.batch import evaluator

AT_ONCE = 2**20  # numbers
TOLERANCE = 1e-3  # in u, where the CDF has no formula
MOST_STATES = 2**17
Function = Callable[[np.ndarray], np.ndarray]  # of x shaped (element, draw, any number of points)


def invertible(law: Law) -> bool:
    return not law.event_ndim and law.normalised


def inverted(
    joint: Joint, law: Law, shape: Shape, values: Mapping[Unknown, np.ndarray], count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws shaped (size, count), or `Declined`."""
    if not invertible(law):
        raise Declined("it has no generator, and no CDF to invert")
    if not any(param.unknown for param in law.params):
        return np.reshape(law.icdf(Uniform.numpy(rng, (count, *shape))), (count, -1)).T
    x = Placeholder(shape)
    point = Source("x", x.size)
    joint.lowering.places[x] = point, np.arange(x.size)

    def compiled(*tensors: Tensor) -> Callable[[slice, np.ndarray], np.ndarray]:
        source = joint.lowering.array([as_tensor(tensor).broadcast(shape) for tensor in tensors])
        parents = [unknown for unknown in values if unknown in source.roots]
        batch = evaluator([point, *parents], optimised([source]))

        def function(draws: slice, x: np.ndarray) -> np.ndarray:
            given = [x.reshape(len(x), -1), *(values[u][:, draws].repeat(x.shape[2], axis=1) for u in parents)]
            return batch(given[0].shape[1], given=np.vstack(given)).reshape(-1, *x.shape[1:])

        return function

    lower, upper = np.split(compiled(*law.limits())(slice(None), np.zeros((x.size, count, 1))), 2)
    if isinstance(law, Censored):
        return inverted(joint, law.inner[0], shape, values, count, rng).clip(lower[..., 0], upper[..., 0])
    below, u = law.log_below(x), Uniform.numpy(rng, (x.size, count, 1))
    invert = _bisected if below is not None else _summed if law.discrete else _integrated
    formula, log_total = law.guarded(x) if below is None else below, np.zeros(u.shape)
    if isinstance(law, Density) and not law.proper:  # its normaliser is an integral: take it once, not at each point
        formula, log_total = law.as_written(x), compiled(law._integral()[0])(slice(None), log_total)
    function = compiled(formula)
    width = (x.size + sum(map(len, values.values()))) * (256 if below is None else 1)
    step = max(AT_ONCE // width, 1)
    spans = [slice(start, start + step) for start in range(0, count, step)]

    def part(s: slice) -> np.ndarray:
        return invert(lambda x: function(s, x) - log_total[:, s], u[:, s], lower[:, s], upper[:, s], law.discrete)

    with np.errstate(all="ignore"):
        return np.concatenate([part(span) for span in spans], axis=1)[..., 0]


def _bisected(log_cdf: Function, u: np.ndarray, lower: np.ndarray, upper: np.ndarray, discrete: bool) -> np.ndarray:
    """Bisect on the floats in their order as integers, which ends within 64 steps at any scale."""

    def flip(bits: np.ndarray) -> np.ndarray:
        return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    far = 2.0**53 if discrete else 1e300
    low, high = (flip((end.clip(-far, far) + 0.0).view(np.int64)) for end in (lower - discrete, upper))
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        if np.isnan(at := log_cdf(flip(middle).view(float))).all():
            raise Declined("its CDF is not a number, as when a parameter is out of range")
        reached = ~(at < np.log(u))
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        first, last = flip(low).view(float), flip(high).view(float)
        if discrete and (np.floor(last) - np.floor(first) <= 1).all():
            break
    return np.floor(last) if discrete else last


def _summed(log_mass: Function, u: np.ndarray, lower: np.ndarray, upper: np.ndarray, discrete: bool) -> np.ndarray:
    """Add up probabilities, from the lower bound or else outwards from zero, until they pass u."""
    drawn, total = np.full(u.shape, np.nan), np.zeros(u.shape)
    for start in range(0, MOST_STATES, 64):
        k = np.arange(start, start + 64)
        states = np.where(lower > -np.inf, lower + k, np.minimum(upper, 0) + (k + 1) // 2 * (-1.0) ** k)
        sums = total + np.nan_to_num(np.exp(log_mass(states))).cumsum(axis=2)
        passed = np.take_along_axis(states, (sums >= u).argmax(axis=2, keepdims=True), axis=2)
        drawn, total = np.where(np.isnan(drawn) & (sums[..., -1:] >= u), passed, drawn), sums[..., -1:]
        if not np.isnan(drawn).any():
            return drawn
    raise Declined(f"its first {MOST_STATES:,} values do not hold its probability")


def _integrated(
    log_density: Function, u: np.ndarray, lower: np.ndarray, upper: np.ndarray, discrete: bool
) -> np.ndarray:
    """The midpoint rule, on a grid that closes in on the mass until the total is one, as it must be."""

    def placed(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, both = centre + spread * np.sinh(t), np.isfinite(upper - lower)
        if both.all():
            share = 1 / (1 + np.exp(-y))
            return lower + (upper - lower) * share, (upper - lower) * share / (1 + np.exp(y))
        if np.isfinite(lower).all():
            return lower + np.exp(y), np.exp(y)
        return (upper - np.exp(-y), np.exp(-y)) if np.isfinite(upper).all() else (np.sinh(y), np.cosh(y))

    def quantile(level: np.ndarray | float) -> np.ndarray:
        cell = (cdf < level * total).sum(axis=2, keepdims=True).clip(max=cells - 1)
        mass, end = (np.take_along_axis(array, cell, axis=2) for array in (masses, cdf))
        return t[cell] + h * (0.5 - (end - level * total) / mass)

    centre, spread = np.zeros(u.shape), np.ones(u.shape)
    for cells in (64, 256, 256, 256, 1024, 1024, 4096):
        t = (h := 9 / cells) * (np.arange(cells) + 0.5) - 4.5
        x, slope = placed(t)
        logs = log_density(x) + np.log(slope * spread * np.cosh(t) * h)
        logs[~(logs < np.inf)] = -np.inf
        masses = np.exp(logs - (top := logs.max(axis=2, keepdims=True)))
        total = (cdf := masses.cumsum(axis=2))[..., -1:]
        if cells > 64 and (np.abs(np.log(total) + top) < TOLERANCE).all() and (total > 16).all():
            return placed(quantile(u))[0]
        low, high = (centre + spread * np.sinh(quantile(level)) for level in (0.02, 0.98))
        centre, spread = (low + high) / 2, (high - low) / 3
    raise Declined("its density is too narrow or too rough to integrate at some values of its parameters")
