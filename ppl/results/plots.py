"""Pictures of a result: densities and traces, importance weights, and a rejection envelope."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.results.canvas import literal, new_figure
from ppl.results.result import Envelope, Result, Weighted
from ppl.results.text import element

_MOST_VARIABLES = 12  # unless they are asked for by name
_MOST_ELEMENTS = 10
_MOST_CHAINS = 8
_MOST_POINTS = 2000


def draw(result: Result, names: str | Sequence[str] | None = None, managed: bool = True) -> Any:
    """A row for each variable: a colour for each element of an array, or for each chain of a scalar."""
    asked = list(result)[:_MOST_VARIABLES] if names is None else [names] if isinstance(names, str) else list(names)
    shown = [name for name in asked if result[name].size]
    if not shown:
        raise Error("There are no draws to plot. Ask for a variable that has some.")
    weighted, envelope = result.weighted, result.envelope
    rows = len(shown) + (weighted is not None) + (envelope is not None)
    figure = new_figure(10, 0.3 + 1.9 * rows, managed)
    grid = figure.add_gridspec(rows, 2)
    for row, name in enumerate(shown):
        _variable(figure.add_subplot(grid[row, 0]), figure.add_subplot(grid[row, 1]), result, name)
    if weighted is not None:
        _weights(figure.add_subplot(grid[len(shown), :]), weighted)
    if envelope is not None:
        _envelope(figure.add_subplot(grid[-1, :]), envelope)
    if names is None and len(result) > _MOST_VARIABLES:
        figure.suptitle(f"The first {_MOST_VARIABLES} of {len(result):,} variables; plot(names) shows others")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _variable(left: Any, right: Any, result: Result, name: str) -> None:
    chains, length, *shape = result[name].shape
    size, stride = math.prod(shape), math.ceil(length / _MOST_POINTS)
    scalars = result[name].reshape(chains, length, size)[:_MOST_CHAINS, :, :_MOST_ELEMENTS].astype(float)
    for i in range(scalars.shape[2]):
        for chain, values in enumerate(scalars[:, :, i]):
            colour = f"C{i if size > 1 else chain}"
            right.plot(np.arange(0, length, stride), values[::stride], c=colour, lw=0.5, alpha=0.6, rasterized=True)
            if size == 1:
                _density(left, values, colour)
        if size > 1:
            _density(left, scalars[:, :, i].ravel(), f"C{i}")
    if size > 1:
        labels = [element("", tuple(shape), i, result._ticks(name)) for i in range(scalars.shape[2])]
        legend = left.legend(left.lines, labels, fontsize=7, ncols=2, frameon=False, loc="upper right", handlelength=1)
        for text in legend.get_texts():
            text.set(**literal(text.get_text(), 24))
    if len(diverged := np.nonzero(result.stats.get("diverging", [False]))[-1]):
        right.plot(diverged, np.zeros(len(diverged)), "k|", transform=right.get_xaxis_transform(), rasterized=True)
    for axes in (left, right):
        axes.title.set(**literal(name + f" (first {_MOST_ELEMENTS} of {size:,})" * (size > _MOST_ELEMENTS)))
    left.set(yticks=[], ylim=(0, None))
    right.margins(x=0)


def _density(axes: Any, values: np.ndarray, colour: str) -> None:
    """Add one line: the frequencies of whole numbers, or else a histogram smoothed with a Gaussian kernel."""
    values = values[np.isfinite(values)]
    points, counts = np.unique(values, return_counts=True)
    if len(points) <= 1 or (len(points) <= 60 and (points == points.round()).all()):
        axes.plot(points, counts / max(len(values), 1), "o", c=colour, ms=4, alpha=0.7)
        return
    # Far tails are left out, or one Cauchy draw would flatten the rest.
    first, third = np.quantile(values, [0.25, 0.75])
    spread = (third - first) or (points[-1] - points[0])
    low, high = max(points[0], first - 6 * spread), min(points[-1], third + 6 * spread)
    bins, span = 256, high - low
    heights = np.histogram((values - low) / span, bins, (0, 1))[0] * (bins / len(values))
    bandwidth = max(1.0, 0.67 * spread / span * bins * len(values) ** -0.2)  # Silverman's rule, in bins
    kernel = np.exp(-0.5 * (np.arange(-bins, bins + 1) / bandwidth) ** 2)
    smooth = np.convolve(np.pad(heights, bins, "symmetric"), kernel / kernel.sum(), "valid")
    axes.plot(low + (np.arange(bins) + 0.5) / bins * span, smooth / span, c=colour, lw=1.2)


def _weights(axes: Any, weighted: Weighted) -> None:
    n = len(weighted.weights)
    ranks = np.unique(np.geomspace(1, n, 500).round().astype(int))
    axes.semilogx(ranks, n * np.sort(weighted.weights)[n - ranks])
    axes.axhline(1, c="grey", lw=0.8, ls=":")
    axes.set(xlabel="draws, heaviest first", ylabel="weight / mean", ylim=(0, None))
    axes.set_title(f"Importance weights: ESS {weighted.ess:,.0f} of {n:,}, Pareto k {weighted.pareto_k:.2f}")


def _envelope(axes: Any, curves: Envelope) -> None:
    axes.fill_between(curves.x, curves.density, alpha=0.4, label="density: accepted")
    axes.fill_between(curves.x, curves.density, curves.envelope, color="C1", alpha=0.15, label="rejected")
    axes.plot(curves.x, curves.envelope, c="C1", label="envelope")
    axes.legend(frameon=False, loc="upper right")
    axes.set(title="Rejection envelope", yticks=[], ylim=(0, None))
