"""The plan: which method updates which variables, and why."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, overload

from ppl.errors import Error
from ppl.results.mathml import typeset
from ppl.results.text import GUTTER, abbreviate, html_table, markup, pad, printable, table, width, wrap

_NARROWEST_PLAN = 20  # columns; any fewer would leave a letter or two on each line
_NARROWEST_REASON = 40  # columns; in fewer, a formula falls into scraps, so the reason goes below its variables
_LABEL_SHARE = 0.25  # of the width, at most, goes to the variables, since the reasons need it more
_INDENT = "    "


@dataclass(frozen=True)
class Step:
    """One update. `formula` is what sympy derived (text, once loaded); `refused` maps better methods to why not.

    `label` is how the variables are printed. `reason` is one line, however the plan is wrapped.
    """

    variables: tuple[str, ...]
    method: str
    reason: str
    blanket: tuple[str, ...] = ()
    formula: Any = None
    refused: Mapping[str, str] = field(default_factory=dict, hash=False)
    label: str = ""

    def __post_init__(self) -> None:
        if not self.label:
            object.__setattr__(self, "label", abbreviate(self.variables))

    def __str__(self) -> str:
        return str(Plan((self,)))


@dataclass(frozen=True, repr=False)
class Plan(Sequence[Step]):
    """A sequence of steps that prints to fit the terminal. `edges` run from parent to child in the model's graph."""

    steps: Sequence[Step]
    edges: tuple[tuple[str, str], ...] = ()
    observed: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", tuple(self.steps))

    @overload
    def __getitem__(self, index: int) -> Step: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Step]: ...
    def __getitem__(self, index: int | slice) -> Step | Sequence[Step]:
        return self.steps[index]

    def __len__(self) -> int:
        return len(self.steps)

    def __repr__(self) -> str:
        return self.to_text()

    def to_text(self, columns: int | None = None) -> str:
        """The steps and then the notes, wrapped to so many columns, or by default to the width of the terminal."""
        if columns is None:
            columns = max(shutil.get_terminal_size().columns, _NARROWEST_PLAN)
        if not isinstance(columns, int) or columns < _NARROWEST_PLAN:
            raise Error(f"columns must be a whole number, {_NARROWEST_PLAN} or more, not {columns!r}. Try columns=80.")
        lines = _laid_out(self.steps, columns) if self.steps else ["nothing to sample"]
        for note in self.notes:
            lines += _hanging("note: ", note, columns)
        return "\n".join(line.rstrip() for line in lines)

    def _repr_html_(self) -> str:
        rows = [(markup(s.label), markup(s.method), _explained(s), markup(abbreviate(s.blanket))) for s in self]
        notes = "".join(f"<p>{markup(note)}</p>" for note in self.notes)
        return html_table(("variables", "method", "reason", "blanket"), rows) + notes

    def plot(self, blanket: str | None = None) -> Any:
        """Draw the graph, coloured by method, as a Matplotlib figure. `blanket` lights up that variable's blanket."""
        return self._figure(blanket, managed=True)

    def _figure(self, blanket: str | None, managed: bool) -> Any:
        from ppl.results.diagram import draw_graph  # on use, since networkx is slow to import

        methods = {name: step.method for step in self for name in step.variables}
        return draw_graph(methods, self.observed, self.edges, blanket, managed)


def _laid_out(steps: Sequence[Step], columns: int) -> list[str]:
    """The most compact of three layouts that fits: a line for each step, wrapped columns, or a paragraph for each."""
    rows = [(step.label, step.method, step.reason, _blanket_cell(step)) for step in steps]
    lines = table(rows).split("\n")
    if max(map(width, lines)) <= columns:
        return lines

    labels = [printable(step.label) for step in steps]
    longest_name = max(width(word) for label in labels for word in label.split(" "))
    label_width = min(max(map(width, labels)), max(longest_name, int(_LABEL_SHARE * columns)))
    method_width = max(width(printable(step.method)) for step in steps)
    reason_width = columns - label_width - method_width - 2 * len(GUTTER)
    if reason_width >= _NARROWEST_REASON:
        return [line for step in steps for line in _in_columns(step, label_width, method_width, reason_width)]
    return [line for step in steps for line in _as_paragraph(step, columns)]


def _blanket_cell(step: Step) -> str:
    return f"blanket: {abbreviate(step.blanket)}" if step.blanket else ""


def _in_columns(step: Step, label_width: int, method_width: int, reason_width: int) -> list[str]:
    labels = wrap(step.label, label_width)
    details = _reason_and_blanket(step, reason_width)
    rows = zip_longest(labels, [printable(step.method)], details, fillvalue="")
    return [GUTTER.join([pad(label, label_width), pad(method, method_width), detail]) for label, method, detail in rows]


def _as_paragraph(step: Step, columns: int) -> list[str]:
    heading = wrap(f"{step.label}{GUTTER}{step.method}", columns)
    details = _reason_and_blanket(step, columns - len(_INDENT))
    return heading + [_INDENT + line for line in details]


def _reason_and_blanket(step: Step, columns: int) -> list[str]:
    lines = wrap(step.reason, columns)
    if step.blanket:
        lines += _hanging("blanket: ", abbreviate(step.blanket), columns)
    return lines


def _hanging(heading: str, text: str, columns: int) -> list[str]:
    """A text that is wrapped to the right of its heading."""
    first, *rest = wrap(text, columns - len(heading))
    return [heading + first, *(" " * len(heading) + line for line in rest)]


def _explained(step: Step) -> str:
    """The reason as HTML, with the whole formula and the refusals."""
    cell = markup(step.reason)
    if step.formula is not None:
        cell += f'<div style="margin:.4em 0">{typeset(step.formula)}</div>'
    if step.refused:
        items = "".join(f"<li>{markup(method)}: {markup(why)}</li>" for method, why in step.refused.items())
        cell += f"<details><summary>why not another method</summary><ul>{items}</ul></details>"
    return cell
