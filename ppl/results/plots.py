"""Pictures of a result: densities and traces, importance weights, and a rejection envelope."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.results.canvas import literal, new_figure
from ppl.results.record import Envelope, Record, Weighted
from ppl.results.text import element

_MOST_PLOTTED_VARIABLES = 12  # about two screens; any number can be asked for by name
_MOST_PLOTTED_ELEMENTS = 10  # Matplotlib has ten colours
_MOST_PLOTTED_CHAINS = 8  # more traces hide each other
_MOST_TRACE_POINTS = 2000  # a few for each pixel
_MOST_DOTS = 60  # whole numbers with more distinct values are drawn as a curve
_TAIL_REACH = 6  # interquartile ranges; what lies further out is left off, or one Cauchy draw would flatten the rest
_DENSITY_BINS = 256  # about one for every two pixels
_SILVERMAN = 0.67  # Silverman's bandwidth is this times the interquartile range, over the fifth root of the sample size


def draw_variables(result: Record, names: str | Sequence[str] | None = None, managed: bool = True) -> Any:
    """A row for each variable: a colour for each element of an array, or for each chain of a scalar."""
    if names is None:
        asked = list(result)[:_MOST_PLOTTED_VARIABLES]
    else:
        asked = [names] if isinstance(names, str) else list(names)
    shown = [name for name in asked if result[name].size]
    if not shown:
        raise Error("There are no draws to plot. Ask for a variable that has some.")
    weighted, envelope = result.weighted, result.envelope
    rows = len(shown) + (weighted is not None) + (envelope is not None)
    figure = new_figure(10, 0.3 + 1.9 * rows, managed)
    grid = figure.add_gridspec(rows, 2)
    for row, name in enumerate(shown):
        _draw_variable(figure.add_subplot(grid[row, 0]), figure.add_subplot(grid[row, 1]), result, name)
    if weighted is not None:
        _draw_weights(figure.add_subplot(grid[len(shown), :]), weighted)
    if envelope is not None:
        _draw_envelope(figure.add_subplot(grid[-1, :]), envelope)
    if names is None and len(result) > len(asked):
        figure.suptitle(f"The first {len(asked)} of {len(result):,} variables; plot(names) shows others")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_variable(densities: Any, traces: Any, result: Record, name: str) -> None:
    chains, length, *shape = result[name].shape
    size = math.prod(shape)
    flat = result[name].reshape(chains, length, size)
    draws = flat[:_MOST_PLOTTED_CHAINS, :, :_MOST_PLOTTED_ELEMENTS].astype(float)
    shown = draws.shape[2]
    if size == 1:
        for chain, values in enumerate(draws[:, :, 0]):
            _draw_trace(traces, values, f"C{chain}")
            _draw_density(densities, values, f"C{chain}")
    else:
        for i in range(shown):
            for values in draws[:, :, i]:
                _draw_trace(traces, values, f"C{i}")
            _draw_density(densities, draws[:, :, i].ravel(), f"C{i}")
        ticks = result._ticks(name)
        _label_curves(densities, [element("", tuple(shape), i, ticks) for i in range(shown)])

    diverged = np.nonzero(result.stats.get("diverging", [False]))[-1]
    if len(diverged):
        traces.plot(diverged, np.zeros(len(diverged)), "k|", transform=traces.get_xaxis_transform(), rasterized=True)
    title = name if shown == size else f"{name} (first {shown} of {size:,})"
    for axes in (densities, traces):
        axes.title.set(**literal(title))
    densities.set(yticks=[], ylim=(0, None))
    traces.margins(x=0)


def _label_curves(axes: Any, labels: Sequence[str]) -> None:
    legend = axes.legend(axes.lines, labels, fontsize=7, ncols=2, frameon=False, loc="upper right", handlelength=1)
    for text in legend.get_texts():
        text.set(**literal(text.get_text(), most=24))


def _draw_trace(axes: Any, values: np.ndarray, colour: str) -> None:
    stride = math.ceil(len(values) / _MOST_TRACE_POINTS)
    axes.plot(np.arange(0, len(values), stride), values[::stride], c=colour, lw=0.5, alpha=0.6, rasterized=True)


def _draw_density(axes: Any, values: np.ndarray, colour: str) -> None:
    """Add one line: the frequencies of whole numbers, or else a smooth curve."""
    values = values[np.isfinite(values)]
    points, counts = np.unique(values, return_counts=True)
    few_whole_numbers = len(points) <= _MOST_DOTS and (points == points.round()).all()
    if few_whole_numbers or len(points) == 1:
        axes.plot(points, counts / max(len(values), 1), "o", c=colour, ms=4, alpha=0.7)
    else:
        axes.plot(*_kernel_density(values), c=colour, lw=1.2)


def _kernel_density(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and on it a histogram smoothed with a Gaussian kernel that is reflected at the ends."""
    first, third = np.quantile(values, [0.25, 0.75])
    spread = (third - first) or np.ptp(values)
    low = max(values.min(), first - _TAIL_REACH * spread)
    high = min(values.max(), third + _TAIL_REACH * spread)
    span, bins = high - low, _DENSITY_BINS

    counts, _ = np.histogram((values - low) / span, bins, (0, 1))
    heights = counts * (bins / len(values))
    bandwidth_in_bins = max(1.0, _SILVERMAN * spread / span * bins * len(values) ** -0.2)
    kernel = np.exp(-0.5 * (np.arange(-bins, bins + 1) / bandwidth_in_bins) ** 2)
    smooth = np.convolve(np.pad(heights, bins, "symmetric"), kernel / kernel.sum(), "valid")
    centres = low + (np.arange(bins) + 0.5) / bins * span
    return centres, smooth / span


def _draw_weights(axes: Any, weighted: Weighted) -> None:
    n = len(weighted.weights)
    ranks = np.unique(np.geomspace(1, n, 500).round().astype(int))
    axes.semilogx(ranks, n * np.sort(weighted.weights)[n - ranks])
    axes.axhline(1, c="grey", lw=0.8, ls=":")
    axes.set(xlabel="draws, heaviest first", ylabel="weight / mean", ylim=(0, None))
    axes.set_title(f"Importance weights: ESS {weighted.ess:,.0f} of {n:,}, Pareto k {weighted.pareto_k:.2f}")


def _draw_envelope(axes: Any, curves: Envelope) -> None:
    axes.fill_between(curves.x, curves.density, alpha=0.4, label="density: accepted")
    axes.fill_between(curves.x, curves.density, curves.envelope, color="C1", alpha=0.15, label="rejected")
    axes.plot(curves.x, curves.envelope, c="C1", label="envelope")
    axes.legend(frameon=False, loc="upper right")
    axes.set(title="Rejection envelope", yticks=[], ylim=(0, None))
