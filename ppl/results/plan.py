"""The plan: which method updates which variables, and why."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, overload

from ppl.results.text import abbreviate, html_table, markup, printable, table


@dataclass(frozen=True)
class Step:
    """One update. `formula` is what sympy derived (text, once loaded); `refused` maps better methods to why not."""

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
    """A sequence of steps that prints as a table. `edges` run from parent to child in the model's graph."""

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
        rows = [(s.label, s.method, s.reason, f"blanket: {abbreviate(s.blanket)}" if s.blanket else "") for s in self]
        return "\n".join([table(rows) or "nothing to sample", *map(printable, self.notes)])

    def _repr_html_(self) -> str:
        rows = [(markup(s.label), markup(s.method), _explained(s), markup(abbreviate(s.blanket))) for s in self]
        notes = "".join(f"<p>{markup(note)}</p>" for note in self.notes)
        return html_table(("variables", "method", "reason", "blanket"), rows) + notes

    def plot(self, blanket: str | None = None) -> Any:
        """Draw the graph, coloured by method, as a Matplotlib figure. `blanket` lights up that variable's blanket."""
        from ppl.results.diagram import draw

        return draw(self, blanket)


def _explained(step: Step) -> str:
    from ppl.results.mathml import typeset

    cell = markup(step.reason)
    if step.formula is not None:
        cell += f'<div style="margin:.4em 0">{typeset(step.formula)}</div>'
    if step.refused:
        items = "".join(f"<li>{markup(method)}: {markup(why)}</li>" for method, why in step.refused.items())
        cell += f"<details><summary>why not another method</summary><ul>{items}</ul></details>"
    return cell
