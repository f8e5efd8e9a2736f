"""The table of means, intervals and diagnostics."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.results.diagnostics import batches, diagnose
from ppl.results.text import abbreviate, element, html_table, markup, printable, table

COLUMNS = ("mean", "sd", "lower", "upper", "mcse", "ess_bulk", "ess_tail", "r_hat")
_LONGEST_UNFOLDED = 12  # elements: an array of months still prints whole, and a few such arrays fit on a screen
_ROWS_BEFORE_FOLD = 5  # enough to show the scale of an array and how much its elements differ
_FIXED_POINT_PLACES = range(-8, 6)  # a last digit outside these powers of ten would come with a long run of zeros
_LARGEST_FIXED_POINT = 1e15  # beyond this, a double does not hold every digit before the point


class UnknownName(Error, KeyError):
    """A variable was asked for that is not there."""

    __str__ = Exception.__str__  # KeyError would put the message in quotes


class Summary:
    """`summary["mu"]["mean"]` is shaped like `mu`, and `summary["mu[0]"]` is one row.

    The columns are mean, sd, lower and upper (an equal-tailed interval), mcse, ess_bulk, ess_tail and r_hat.
    It prints scalars first and folds long arrays; `unfolded()` prints every row. Neither affects indexing or iteration.
    """

    def __init__(self, draws: Mapping[str, np.ndarray], ticks: Mapping[str, Sequence[Any]], interval: float) -> None:
        if not (isinstance(interval, float) and 0 < interval < 1):
            raise Error(f"interval must be a probability between 0 and 1, not {interval!r}. Try interval=0.95.")
        self._levels = (1 - interval) / 2, (1 + interval) / 2
        self._ticks = ticks
        self._shapes = {name: array.shape[2:] for name, array in draws.items()}
        self._folds = True
        described = [_described(batch, self._levels) for batch in batches(list(draws.values()))]
        rows = np.vstack([np.empty((0, len(COLUMNS))), *described])
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()], dtype=int)
        self._rows = dict(zip(draws, np.split(rows, ends)))

    def __getitem__(self, name: str) -> dict[str, Any]:
        if name in self._rows:
            columns = self._rows[name].T.reshape(len(COLUMNS), *self._shapes[name])
            return dict(zip(COLUMNS, columns))
        rows = self.to_dict()
        if name in rows:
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
                if label in found:  # coordinates can repeat
                    label = f"{label} (row {len(found)})"
                found[label] = dict(zip(COLUMNS, row))
        return found

    def unfolded(self) -> "Summary":
        """The same summary, printed with every row of every array."""
        whole = copy.copy(self)
        whole._folds = False
        return whole

    def _label(self, name: str, position: int) -> str:
        return element(name, self._shapes[name], position, self._ticks.get(name, ()))

    def _shown_rows(self, name: str) -> int:
        size = len(self._rows[name])
        return _ROWS_BEFORE_FOLD if self._folds and size > _LONGEST_UNFOLDED else size

    def _total_rows(self) -> int:
        return sum(map(len, self._rows.values()))

    def _folded_rows(self) -> int:
        return self._total_rows() - sum(map(self._shown_rows, self._rows))

    def _header(self) -> list[str]:
        lower, upper = (f"{100 * level:g}%" for level in self._levels)
        return ["", "mean", "sd", lower, upper, "mcse", "ess_bulk", "ess_tail", "r_hat"]

    def _body(self) -> list[list[str]]:
        body = []
        scalars_first = sorted(self._rows, key=lambda name: self._shapes[name] != ())
        for name in scalars_first:
            shown, folded = np.split(self._rows[name], [self._shown_rows(name)])
            for position, row in enumerate(shown.tolist()):
                body.append([self._label(name, position), *_cells_of_row(row)])
            if len(folded):
                body.append([f"... {len(folded):,} more", *_cells_of_fold(folded)])
        return body

    def _footnote(self) -> list[str]:
        if not self._folded_rows():
            return []
        return [
            f"{self._folded_rows():,} more rows are folded; a fold shows its worst ESS and R-hat.",
            "To see them, use summary.unfolded() or ppl run --unfold.",
        ]

    def __repr__(self) -> str:
        return "\n".join([table([self._header(), *self._body()], numeric=True), *self._footnote()])

    def _repr_html_(self) -> str:
        rows = [list(map(markup, row)) for row in self._body()]
        page = html_table(self._header(), rows, numeric=True)
        if self._folded_rows():
            page += f"<p>{' '.join(self._footnote())}</p>"
        return page


def _described(batch: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """A row of `COLUMNS` for each scalar in a batch shaped (scalar, chain, draw)."""
    if not batch.size:
        return np.full((len(batch), len(COLUMNS)), np.nan)
    pooled = batch.reshape(len(batch), -1)
    count = pooled.shape[1]
    rhat, ess_bulk, ess_tail, mcse = diagnose(batch.transpose(1, 2, 0))
    with np.errstate(all="ignore"):
        # Dividing by a power of two is exact, and keeps the squares in range.
        _, exponent = np.frexp(np.abs(pooled).max(axis=1))
        scale = np.ldexp(0.5, exponent)
        scaled = pooled / scale[:, None]
        mean = np.clip(scaled.mean(axis=1), scaled.min(axis=1), scaled.max(axis=1))  # a constant is its own mean
        sd = np.sqrt(np.square(scaled - mean[:, None]).sum(axis=1) / (count - 1))
    ascending = np.sort(pooled)
    interval = ascending[:, [round(level * (count - 1)) for level in levels]]
    interval[np.isnan(ascending[:, -1])] = np.nan  # NaN sorts last
    return np.column_stack([mean * scale, sd * scale, interval, mcse, ess_bulk, ess_tail, rhat])


def _cells_of_row(row: Sequence[float]) -> list[str]:
    """A row to three figures of its spread, however far from zero it lies and however heavy its tails."""
    mean, sd, lower, upper, mcse, ess_bulk, ess_tail, rhat = row
    spread = min((s for s in (sd, upper - lower) if 0 < s < math.inf), default=0.0)
    estimates = [rounded(value, spread / 100) for value in (mean, sd, lower, upper)]
    return [*estimates, rounded(mcse, mcse / 10), *_cells_of_diagnostics(ess_bulk, ess_tail, rhat)]


def _cells_of_fold(rows: np.ndarray) -> list[str]:
    """The worst diagnostics of the rows that are not printed, so that folding hides no failure."""
    *estimates, ess_bulk, ess_tail, rhat = rows.T
    worst_rhat = np.fmax.reduce(rhat)  # which passes over constants: they have none
    return [""] * len(estimates) + _cells_of_diagnostics(ess_bulk.min(), ess_tail.min(), worst_rhat)


def _cells_of_diagnostics(ess_bulk: float, ess_tail: float, rhat: float) -> list[str]:
    forms = ((ess_bulk, ".0f"), (ess_tail, ".0f"), (rhat, ".3f"))
    return ["-" if math.isnan(value) else format(value, form) for value, form in forms]


def rounded(value: float, resolution: float) -> str:
    """A number down to the decimal place of `resolution`, or to twelve figures if that is zero."""
    if math.isnan(value):
        return "-"
    if math.isinf(value) or not 0 < resolution < math.inf:
        return f"{value:.12g}"
    place = math.floor(math.log10(resolution))
    if place in _FIXED_POINT_PLACES and abs(value) < _LARGEST_FIXED_POINT:
        return f"{value:z.{max(0, -place)}f}"
    decimals = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{min(max(decimals, 1), 16)}e}"  # a double has 16 decimals after its first figure
