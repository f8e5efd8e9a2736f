"""A result as a file, and back. docs/file-format.md describes the layout."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.results.archive import FilePath, read, write_atomically
from ppl.results.audit_record import Audit
from ppl.results.plan import Plan, Step
from ppl.results.result import Arrays, Envelope, Evidence, Result, Weighted

MOST_LOG_LIKELIHOOD_BYTES = 256 * 2**20
_log = logging.getLogger("ppl")


def save(result: Result, path: FilePath) -> None:
    write_atomically(path, *pack(result))


def load(path: FilePath) -> Result:
    """Read what `result.save` wrote. No code is run; a damaged or newer file is refused, with the cause."""
    arrays, meta = read(path, "result")
    try:
        return unpack(arrays, meta)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise Error(f"{path} is damaged ({type(error).__name__}: {error}). Restore it, or run again.") from None


def pack(result: Result) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """A result as arrays named `group/name`, and the rest as JSON values."""
    weighted, plan = result.weighted, result.plan
    groups: dict[str, Arrays] = {
        "draws": result,
        "stats": result.stats,
        "ordered": result.ordered,
        "observed": result.observed,
        "log_likelihood": _log_likelihood(result),
        "coords": {dim: coordinate(labels) for dim, labels in result.coords.items() if labels is not None},
        "weighted": weighted.draws if weighted else {},
        "weights": {"weights": weighted.weights} if weighted else {},
        "envelope": result.envelope._asdict() if result.envelope else {},
    }
    steps = [
        {**vars(step), "formula": None if step.formula is None else str(step.formula), "refused": dict(step.refused)}
        for step in plan
    ]
    meta = {
        "kind": "result",
        "plan": {**vars(plan), "steps": steps},
        "weighted": {"ess": weighted.ess, "pareto_k": weighted.pareto_k} if weighted else None,
        "warnings": result.warnings,
        "dims": dict(result.dims),
        "audit": result.audit and vars(result.audit),
        "log_priors": dict(result._log_priors()),
        "why_no_evidence": result.why_no_evidence,
        **{key: getattr(result, key) for key in ("log_evidence", "log_evidence_error", "interrupted", "predictive")},
    }
    return {f"{group}/{name}": array for group, named in groups.items() for name, array in named.items()}, meta


def unpack(arrays: Arrays, meta: Mapping[str, Any]) -> Result:
    def group(prefix: str) -> dict[str, Any]:
        return {name.partition("/")[2]: array for name, array in arrays.items() if name.startswith(prefix + "/")}

    if any(array.ndim < 2 or array.dtype.kind not in "biuf" for array in group("draws").values()):
        raise ValueError("its draws are not numbers shaped (chain, draw, ...)")
    plan, pointwise = meta["plan"], group("log_likelihood")
    steps = [Step(**{**s, "variables": tuple(s["variables"]), "blanket": tuple(s["blanket"])}) for s in plan["steps"]]
    return Result(
        group("draws"),
        Plan(steps, tuple(map(tuple, plan["edges"])), tuple(plan["observed"]), tuple(plan["notes"])),
        stats=group("stats"),
        weighted=meta["weighted"] and Weighted(group("weighted"), arrays["weights/weights"], **meta["weighted"]),
        problems=list(meta["warnings"]),
        dims={name: tuple(dims or ()) for name, dims in meta["dims"].items()},
        coords=group("coords"),
        observed=group("observed"),
        log_likelihood=pointwise.copy if pointwise else None,
        ordered=group("ordered"),
        envelope=Envelope(**group("envelope")) if group("envelope") else None,
        evidence=Evidence(meta["log_evidence"], meta["log_evidence_error"], meta.get("why_no_evidence")),
        audit=_audit(meta.get("audit")),
        log_priors={name: list(map(float, values)) for name, values in meta.get("log_priors", {}).items()}.copy,
        **{key: meta[key] for key in ("interrupted", "predictive")},
    )


def _audit(stored: Mapping[str, Any] | None) -> Audit | None:
    if stored is None:
        return None
    return Audit(**{**stored, "tested": tuple(stored["tested"]), "untested": tuple(stored["untested"])})


def coordinate(labels: Sequence[Any]) -> np.ndarray:
    """Labels as a flat array that needs no pickle: numbers and NumPy's dates stay, anything else becomes text."""
    plain = all(isinstance(label, int | float | np.number | np.bool_ | np.datetime64) for label in labels)
    if plain and not (array := np.array(list(labels))).dtype.hasobject:
        return array
    return np.array([str(label) for label in labels])


def _log_likelihood(result: Result) -> Arrays:
    if result._log_likelihood is None:
        return {}
    chains, draws = result._size()
    size = 8 * chains * draws * sum(map(np.size, result.observed.values()))
    if size > MOST_LOG_LIKELIHOOD_BYTES:
        _log.warning(
            "The pointwise log likelihood would take %.0f MB, so it is not saved. "
            "To compare models, call to_arviz() on the result before it is saved.",
            size / 2**20,
        )
        return {}
    try:
        return result._log_likelihood()
    except Error as error:  # the draws are worth saving without it
        _log.warning("The pointwise log likelihood is not saved: %s", error)
        return {}
