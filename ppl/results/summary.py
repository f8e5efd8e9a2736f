"""The table of means, intervals and diagnostics."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.results.diagnostics import batches, diagnose
from ppl.results.text import abbreviate, element, html_table, markup, printable, table

COLUMNS = ("mean", "sd", "lower", "upper", "mcse", "ess_bulk", "ess_tail", "r_hat")
_MOST_ROWS = 200  # beyond this, a long variable prints only its first rows
_FIRST_ROWS = 10


class UnknownName(Error, KeyError):
    """A variable was asked for that is not there."""

    __str__ = Exception.__str__  # KeyError would put the message in quotes


class Summary:
    """`summary["mu"]["mean"]` is shaped like `mu`, and `summary["mu[0]"]` is one row.

    The columns are mean, sd, lower and upper (an equal-tailed interval), mcse, ess_bulk, ess_tail and r_hat.
    """

    def __init__(self, draws: Mapping[str, np.ndarray], ticks: Mapping[str, Sequence[Any]], interval: float) -> None:
        if not (isinstance(interval, float) and 0 < interval < 1):
            raise Error(f"interval must be a probability between 0 and 1, not {interval!r}. Try interval=0.95.")
        self._levels, self._ticks = ((1 - interval) / 2, (1 + interval) / 2), ticks
        self._shapes = {name: array.shape[2:] for name, array in draws.items()}
        rows = np.vstack([np.empty((0, len(COLUMNS))), *map(self._describe, batches(list(draws.values())))])
        self._rows = dict(
            zip(draws, np.split(rows, np.cumsum([math.prod(s) for s in self._shapes.values()], dtype=int)))
        )

    def _describe(self, x: np.ndarray) -> np.ndarray:
        flat = x.reshape(len(x), x[0].size if len(x) else 0)
        if not flat.size:
            return np.full((len(x), len(COLUMNS)), np.nan)
        rhat, bulk, tail, mcse = diagnose(x.transpose(1, 2, 0))
        with np.errstate(all="ignore"):
            # Dividing by a power of two is exact, and keeps the squares in range.
            scale = np.ldexp(0.5, np.frexp(np.abs(flat).max(axis=1))[1])
            scaled = flat / scale[:, None]
            mean = np.clip(scaled.mean(axis=1), scaled.min(axis=1), scaled.max(axis=1))
            sd = np.sqrt(np.square(scaled - mean[:, None]).sum(axis=1) / (flat.shape[1] - 1))
        ascending = np.sort(flat)
        ends = ascending[:, [round(p * (flat.shape[1] - 1)) for p in self._levels]]
        ends[np.isnan(ascending[:, -1])] = np.nan
        return np.column_stack([mean * scale, sd * scale, ends, mcse, bulk, tail, rhat])

    def __getitem__(self, name: str) -> dict[str, Any]:
        if name in self._rows:
            return dict(zip(COLUMNS, self._rows[name].T.reshape(len(COLUMNS), *self._shapes[name])))
        if name in (rows := self.to_dict()):
            return rows[name]
        raise UnknownName(f"The summary has no {name!r}. Choose from {printable(abbreviate(self._rows, 30))}.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def to_dict(self) -> dict[str, dict[str, float]]:
        """Every row by its label, in plain Python: `pandas.DataFrame(summary.to_dict()).T` is the table."""
        found: dict[str, dict[str, float]] = {}
        for name, rows in self._rows.items():
            for position, row in enumerate(rows.tolist()):
                label = self._label(name, position)
                found[f"{label} (row {len(found)})" if label in found else label] = dict(zip(COLUMNS, row))
        return found

    def _label(self, name: str, position: int) -> str:
        return element(name, self._shapes[name], position, self._ticks.get(name, ()))

    def _cells(self) -> tuple[list[list[str]], str]:
        total = sum(map(len, self._rows.values()))
        cells = [["", "mean", "sd", *(f"{100 * p:g}%" for p in self._levels), *COLUMNS[4:]]]
        for name, rows in self._rows.items():
            shown = rows[:_FIRST_ROWS] if total > _MOST_ROWS else rows
            cells += [[self._label(name, i), *_formatted(*row)] for i, row in enumerate(shown.tolist())]
        hidden = total + 1 - len(cells)
        return cells, f"{hidden:,} more rows are not shown; to_dict(), or ppl run --json, has them all." * bool(hidden)

    def __repr__(self) -> str:
        cells, footnote = self._cells()
        return f"{table(cells, numeric=True)}\n{footnote}".rstrip()

    def _repr_html_(self) -> str:
        (header, *rows), footnote = self._cells()
        page = html_table(header, [list(map(markup, row)) for row in rows], numeric=True)
        return page + f"<p>{footnote}</p>" * bool(footnote)


def _formatted(mean: float, sd: float, lower: float, upper: float, mcse: float, *rest: float) -> list[str]:
    """A row to three figures of its spread, however far from zero it lies and however heavy its tails."""
    spread = min((s for s in (sd, upper - lower) if 0 < s < math.inf), default=0.0)
    figures = [rounded(value, spread / 100) for value in (mean, sd, lower, upper)] + [rounded(mcse, mcse / 10)]
    return figures + [
        "-" if math.isnan(value) else format(value, form) for value, form in zip(rest, (".0f", ".0f", ".3f"))
    ]


def rounded(value: float, resolution: float) -> str:
    """A number down to the decimal place of `resolution`, or to twelve figures if that is zero."""
    if not (math.isfinite(value) and 0 < resolution < math.inf):
        return "-" if math.isnan(value) else f"{value:.12g}"
    place = math.floor(math.log10(resolution))
    if -8 <= place <= 5 and abs(value) < 1e15:
        return f"{value:z.{max(0, -place)}f}"
    figures = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{min(max(figures, 1), 16)}e}"
