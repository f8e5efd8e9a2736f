"""Rank-normalised split R-hat, bulk and tail effective sample size, and the Monte Carlo error of the mean.

Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and localization: an improved
R-hat for assessing convergence of MCMC", Bayesian Analysis 16(2). The figures are ArviZ's, except that a single chain
gets an R-hat too, from its two halves. Inside this module, arrays are shaped (scalar, chain, draw).
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import groupby
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ppl.errors import Error
from ppl.results.text import element, printable

RHAT_LIMIT = 1.01
LEAST_DRAWS = 4
_BATCH = 2**16  # values worked on at once: they stay in cache, and bound the memory


class Diagnostics(NamedTuple):
    """Each shaped like one draw. All are NaN given a NaN or under four draws; so is R-hat for a constant."""

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    mcse: np.ndarray


def diagnose(draws: np.ndarray) -> Diagnostics:
    """The diagnostics of each scalar in draws shaped (chain, draw, ...)."""
    draws = np.asarray(draws)
    return Diagnostics(*_figures([draws], with_mcse=True).reshape(4, *draws.shape[2:]))


def failures(draws: Mapping[str, np.ndarray], least_ess: float) -> list[str]:
    """One sentence for each kind of failure, with the worst scalars and what to try. Constants pass."""
    names, arrays = list(draws), list(draws.values())
    if not arrays:
        return []
    rhat, bulk, tail, _ = _figures(arrays, with_mcse=False)
    if (length := min(array.shape[1] for array in arrays)) < LEAST_DRAWS:
        return [f"Convergence cannot be judged from {length} draw{'s' * (length != 1)} a chain. Ask for more draws."]
    starts = np.cumsum([0] + [math.prod(array.shape[2:]) for array in arrays])

    def worst(failed: np.ndarray, badness: np.ndarray, form: str = "") -> str:
        found, shown = np.flatnonzero(failed), []
        for i in found[np.argsort(-badness[found], kind="stable")[:3]]:
            which = np.searchsorted(starts, i, side="right") - 1
            label = element(names[which], arrays[which].shape[2:], i - starts[which])
            shown.append(printable(label) + form.format(abs(badness[i])))
        return ", ".join(shown) + f" and {len(found) - 3:,} more" * (len(found) > 3)

    sentences, varies = [], ~np.isnan(rhat)
    if (failed := np.isnan(bulk)).any():
        sentences.append(
            f"Some draws are NaN, in {worst(failed, bulk)}: "
            "look for a division by zero, or a log or root of a negative number."
        )
    if (failed := rhat >= RHAT_LIMIT).any():
        sentences.append(
            f"R-hat is {RHAT_LIMIT} or more for {worst(failed, rhat, ' ({:.3f})')}, so the chains disagree: "
            "try more draws and a longer tune, and look in result.plot() for separate modes."
        )
    for kind, ess, affected in (("Bulk", bulk, "means"), ("Tail", tail, "intervals")):
        if (failed := varies & (ess < least_ess)).any():
            sentences.append(
                f"{kind} ESS is under {least_ess:,.0f} for {worst(failed, -np.floor(ess), ' ({:,.0f})')}, "
                f"so {affected} are imprecise: try more draws, another method, or a reparameterised model."
            )
    return sentences


def batches(arrays: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """The scalars of (chain, draw, ...) arrays, in order, a few at a time; small variables share a batch."""
    for array in arrays:
        if array.ndim < 2:
            raise Error(f"Draws must be shaped (chain, draw, ...), not {array.shape}. For one chain, pass draws[None].")
    for (chains, length), alike in groupby(arrays, lambda array: array.shape[:2]):
        size, held, count = max(1, _BATCH // max(1, chains * length)), [], 0
        for array in alike:
            scalars = array.reshape(chains, length, math.prod(array.shape[2:])).transpose(2, 0, 1)
            for start in range(0, len(scalars), size):
                held.append(scalars[start : start + size])
                count += len(held[-1])
                if count >= size:
                    yield np.concatenate(held, out=np.empty((count, chains, length)))
                    held, count = [], 0
        if held:
            yield np.concatenate(held, out=np.empty((count, chains, length)))


def _figures(arrays: Sequence[np.ndarray], with_mcse: bool) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.hstack([np.empty((4, 0)), *(_batch_figures(x, with_mcse) for x in batches(arrays))])


def _batch_figures(x: np.ndarray, with_mcse: bool) -> np.ndarray:
    count, chains, length = x.shape
    figures = np.full((4, count), np.nan)
    if length < LEAST_DRAWS or not chains:
        return figures
    whole, half = x.reshape(count, -1), length // 2
    x = (np.delete(x, half, axis=2) if length % 2 else x).reshape(count, 2 * chains, half)

    ascending, order = _sort(x.reshape(count, -1))
    middle = chains * half
    median = ascending[:, middle - 1] / 2 + ascending[:, middle] / 2
    median[~np.isfinite(median)] = 0  # or folding would turn infinities into NaN
    scores = _normal_scores(ascending, order).reshape(x.shape)
    folded = _normal_scores(*_merge(np.abs(ascending - median[:, None]), order)).reshape(x.shape)
    figures[0] = np.fmax(_rhat(scores), _rhat(folded))
    figures[1] = _ess(scores)

    if length % 2:
        ascending = np.sort(whole)
    cuts = (ascending[:, int(p * (whole.shape[1] - 1)), None, None] for p in (0.05, 0.95))
    figures[2] = np.minimum(*(_ess((x <= cut).astype(float)) for cut in cuts))

    if with_mcse:
        # Centred and scaled, so that squares neither cancel nor overflow.
        span = ascending[:, -1] - ascending[:, 0]
        scale = np.where(span > 0, span, 1.0)
        sd = ((whole - median[:, None]) / scale[:, None]).std(axis=1, ddof=1) * scale
        figures[3] = sd / np.sqrt(_ess((x - median[:, None, None]) / scale[:, None, None]))
    figures[:, np.isnan(ascending[:, -1])] = np.nan
    return figures


@lru_cache(maxsize=1)
def _score_table(n: int) -> np.ndarray:
    """Blom's normal score of each rank 1, 1.5, 2, ..., n: ties average to half ranks."""
    levels = (np.arange(n) / 2 + 0.625) / (n + 0.25)
    lower = np.fromiter(map(NormalDist().inv_cdf, levels.data), float, n)
    return np.concatenate([lower, -lower[-2::-1]])


def _sort(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row in ascending order, and the flat position that each value came from.

    NumPy sorts 16-bit keys by radix, several times faster than doubles. So sort by the two halves of each value as a
    single-precision float, then put right the few that rounding tied.
    """
    bits = (x - x[:, :1]).astype(np.float32).view(np.int32)
    bits ^= (bits >> 31) & 0x7FFFFFFF  # now in the same order as the floats
    order = np.lexsort((bits.astype(np.uint16), (bits >> 16).astype(np.int16)))
    order += np.arange(0, x.size, x.shape[1])[:, None]
    return _merge(x.take(order), order)


def _merge(x: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort the rows of `x`, and `order` with them. Timsort needs only linear time when a row is a few long runs."""
    moves = x.argsort(kind="stable")
    moves += np.arange(0, x.size, x.shape[1])[:, None]
    return x.take(moves), order.take(moves)


def _normal_scores(ascending: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The normal score of each sorted value's rank, put back at the flat position that the value came from."""
    count, n = ascending.shape
    table = _score_table(n)
    ranked = np.tile(table[::2], count)

    tied = np.zeros(count * n + 1, bool)  # tied[i]: the value at i repeats the one before it
    np.equal(ascending[:, 1:], ascending[:, :-1], out=tied[:-1].reshape(count, n)[:, 1:])
    first, last = np.flatnonzero(tied[1:] != tied[:-1]).reshape(-1, 2).T
    ranked[tied[1:] | tied[:-1]] = np.repeat(table[first % n + last % n], last - first + 1)

    scores = np.empty(count * n)
    scores[order.ravel()] = ranked
    return scores


def _rhat(scores: np.ndarray) -> np.ndarray:
    n, means = scores.shape[2], scores.mean(axis=2)
    within = (np.vecdot(scores, scores) - n * means**2).mean(axis=1) / (n - 1)
    within[within < 1e-12] = 0  # all that is left of constant chains is rounding
    return np.sqrt(means.var(axis=1, ddof=1) / within + (n - 1) / n)


def _ess(x: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimator over split chains. Centres `x` in place."""
    count, chains, n = x.shape
    means = x.mean(axis=2)
    x -= means[:, :, None]
    variance = np.vecdot(x, x).mean(axis=1) / n
    within, pooled = variance * n / (n - 1), variance + means.var(axis=1, ddof=1)
    time, todo = np.where(pooled == 0, 1.0, np.nan), np.flatnonzero(pooled > 0)
    most = max(1, (n - 1) // 2)

    # Most series are done after a few lags, which cost far less than a Fourier transform.
    for pairs in (min(4, most), min(16, most), most):
        if not len(todo):
            break
        covariance = _autocovariance(x if len(todo) == count else x[todo], 2 * pairs)
        rho = 1 - (within[todo, None] - covariance) / pooled[todo, None]
        rho[:, 0] = 1
        sums = rho[:, ::2] + rho[:, 1::2]
        stops = sums <= 0
        stops[:, -1] |= pairs == most
        rows, stop = np.arange(len(todo)), stops.argmax(axis=1)
        total = np.minimum.accumulate(sums, axis=1).sum(axis=1, where=np.arange(pairs) < stop[:, None])
        even = rho[rows, 2 * stop]
        last = np.where(sums[rows, stop] >= 0, even, np.maximum(even, 0))
        time[todo] = np.maximum(2 * total - 1 + last, 1 / math.log10(chains * n))
        todo = todo[~stops[rows, stop]]
    return chains * n / time


def _autocovariance(x: np.ndarray, lags: int) -> np.ndarray:
    """The first lags of centred chains, averaged over the chains."""
    _, chains, n = x.shape
    if lags <= 32:
        sums = np.array([np.vecdot(x[:, :, lag:], x[:, :, : n - lag]) for lag in range(lags)]).sum(axis=2).T
    else:
        size = 1 << (2 * n - 1).bit_length()
        spectrum = np.fft.rfft(x, size)
        sums = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(axis=1), size)[:, :lags]
    return sums / (chains * n)
