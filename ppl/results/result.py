"""The result that the user holds: the record of a run, and the ways to show, export and save it."""

from collections.abc import Mapping, Sequence
from typing import Any

from ppl.results import export, packing, plots, report
from ppl.results.archive import FilePath, write_atomically
from ppl.results.record import Arrays, Evidence, Record
from ppl.results.text import abbreviate, markup, printable

__all__ = ["Evidence", "Result", "restored"]


class Result(Record):
    """`result[name]` holds equally weighted draws, shaped (chain, draw, ...).

    `stats` are (chain, draw) arrays under ArviZ's names. `ordered` holds exchangeable components, sorted in each
    draw. `predictive` is "prior" or "posterior" for predictions. What is passed as a function is computed on first use.
    """

    def to_arviz(self) -> Any:
        """An InferenceData (a DataTree from ArviZ 1.0), with statistics, data and the pointwise log likelihood."""
        return export.to_arviz(self)

    def plot(self, names: str | Sequence[str] | None = None) -> Any:
        """A Matplotlib figure of densities and traces, with the weights or the envelope where there are any."""
        return plots.draw_variables(self, names)

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page: the warnings, the plots, the plan with its reasons, and the summary."""
        report.write(self, path)

    def save(self, path: FilePath) -> None:
        """Write an .npz that `ppl.load` reads. The pointwise log likelihood is left out if it would pass 256 MB."""
        write_atomically(path, *packing.pack(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return restored, packing.pack(self)  # the deferred parts are closures over native code, and cannot be pickled

    def __repr__(self) -> str:
        return f"<Result of {printable(abbreviate(self))}: {self._headline()}>"

    def _repr_html_(self) -> str:
        problems = "".join(f"<p><b>Warning.</b> {markup(problem)}</p>" for problem in self.warnings)
        return f"<p>{self._headline()}</p>{problems}{self.plan._repr_html_()}{self.summary()._repr_html_()}"


def restored(arrays: Arrays, meta: Mapping[str, Any]) -> Result:
    return Result(**packing.record_arguments(arrays, meta))
