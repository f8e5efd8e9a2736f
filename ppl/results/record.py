"""What a run produced: its draws, its plan, and whether to trust it.

Files, pictures and exports are made from a `Record`. The user's `Result` is a record with a method for each of them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ppl.errors import ConvergenceWarning, caution
from ppl.language.model import Data
from ppl.lazy import cached_property
from ppl.results.audit_record import Audit
from ppl.results.plan import Plan
from ppl.results.summary import Summary, UnknownName, rounded
from ppl.results.text import abbreviate, counted, printable, ticks_of

Arrays = Mapping[str, np.ndarray]

_EXACT_EVIDENCE = 1e-4  # an error below this is not shown, and the log evidence is then printed to this place


class Weighted(NamedTuple):
    """Raw draws, each shaped (n, ...), with weights that sum to one, and the weights' ESS and Pareto k."""

    draws: Arrays
    weights: np.ndarray
    ess: float
    pareto_k: float

    def __getitem__(self, key: Any) -> Any:
        """A variable's raw draws by name, or a field by position."""
        return _named(self.draws, key) if isinstance(key, str) else tuple.__getitem__(self, key)


class Envelope(NamedTuple):
    """The curves of a one-dimensional rejection run: the density, and the envelope over it, at each x."""

    x: np.ndarray
    density: np.ndarray
    envelope: np.ndarray


class Evidence(NamedTuple):
    """The log of the marginal likelihood and its standard error, or why there is none."""

    log: float | None = None
    error: float | None = None
    reason: str | None = None


class Declared(NamedTuple):
    """What an export needs to know of the model."""

    constant_data: Arrays  # the `Data` that are not observations
    whole: Sequence[str]  # the names whose values are whole numbers, though they may be stored as floats

    @classmethod
    def of(cls, model: Any) -> "Declared":
        observations = {data for variable in model.observed_RVs for data in variable.observed_data}
        every_datum = [node for node in model.named_vars.values() if isinstance(node, Data)]  # the shared ones too
        constant = {data.name: data.value for data in every_datum if data not in observations}
        return cls(constant, [name for name, node in model.named_vars.items() if node.dtype.kind == "i"])


class Record(Mapping[str, np.ndarray]):
    """Draws by name, and all that is known of them. What is passed as a function is computed on first use."""

    __eq__, __hash__ = object.__eq__, object.__hash__  # Mapping's equality would compare arrays

    def __init__(
        self,
        draws: Arrays,
        plan: Plan,
        *,
        stats: Arrays | None = None,
        weighted: Weighted | Callable[[], Weighted | None] | None = None,
        log_evidence: float | None = None,
        log_evidence_error: float | None = None,
        interrupted: bool = False,
        problems: Callable[[], list[str]] | Sequence[str] = (),
        dims: Mapping[str, tuple[str | None, ...]] | None = None,
        coords: Mapping[str, Sequence[Any]] | None = None,
        observed: Arrays | None = None,
        log_likelihood: Callable[[], Arrays] | None = None,
        ordered: Arrays | None = None,
        envelope: Envelope | None = None,
        predictive: str | None = None,
        evidence: Evidence | Callable[[], Evidence] | None = None,
        audit: Audit | Callable[[], Audit] | None = None,
        log_priors: Callable[[], Mapping[str, Sequence[float]]] = dict,
        declared: Declared | None = None,
        pointwise_log_prior: Callable[[], Arrays] = dict,
    ) -> None:
        self.plan = plan
        self.stats = stats or {}
        self.interrupted = interrupted
        self.predictive = predictive
        self.dims = dims or {}
        self.coords = coords or {}
        self.observed = observed or {}
        self.ordered = ordered or {}
        self.envelope = envelope
        self._draws = draws
        self._given_evidence = evidence or Evidence(log_evidence, log_evidence_error)
        self._shows_evidence = True
        self._audit = audit
        self._weighted = weighted
        self._problems = problems
        self._log_priors = log_priors
        self._declared = declared or Declared({}, ())
        self._pointwise_log_prior = pointwise_log_prior
        self._log_likelihood = log_likelihood
        self._warned = False

    def __getitem__(self, name: str) -> np.ndarray:
        return _named(self._draws, name)

    def __contains__(self, name: object) -> bool:
        return name in self._draws

    def __iter__(self) -> Iterator[str]:
        return iter(self._draws)

    def __len__(self) -> int:
        return len(self._draws)

    @property
    def weighted(self) -> Weighted | None:
        """The raw draws and their weights, where a method made them."""
        if callable(self._weighted):
            self._weighted = self._weighted()
        return self._weighted

    def _defer_evidence(self, by_another_run: Callable[[], Evidence]) -> None:
        """It is then computed when it is read or saved, but not when the result is shown."""
        self._given_evidence, self._shows_evidence = by_another_run, False

    @cached_property
    def _evidence(self) -> Evidence:
        return self._given_evidence() if callable(self._given_evidence) else self._given_evidence

    @cached_property
    def log_evidence(self) -> float | None:
        """The log of the marginal likelihood, under a prior of mass one."""
        return self._evidence.log

    @cached_property
    def log_evidence_error(self) -> float | None:
        return self._evidence.error

    @property
    def why_no_evidence(self) -> str | None:
        """The reason, if `log_evidence` is None."""
        return self._evidence.reason

    @cached_property
    def audit(self) -> Audit | None:
        """What was tested against the declared density, and the largest standard score. A prediction has none."""
        return self._audit() if callable(self._audit) else self._audit

    @property
    def warnings(self) -> list[str]:
        """What failed and what to try, a sentence each; empty if the run converged."""
        if callable(self._problems):
            self._problems = self._problems()
        return list(self._problems)

    @property
    def converged(self) -> bool:
        """Whether every check passed. The first False comes with a ConvergenceWarning."""
        problems = self.warnings
        if problems and not self._warned:
            self._warned = True
            caution("\n".join(map(printable, problems)), ConvergenceWarning)
        return not problems

    def summary(self, interval: float = 0.95) -> Summary:
        """Mean, sd, equal-tailed interval, Monte Carlo error, bulk and tail ESS and R-hat of each scalar."""
        ordered = {f"{name} (ordered)": array for name, array in self.ordered.items()}
        ticks = {name: self._ticks(name) for name in self.dims if name in self}
        return Summary({**self._draws, **ordered}, ticks, interval)

    def _headline(self) -> str:
        chains, draws = self._size()
        parts = [f"{counted(chains, 'chain')} of {counted(draws, 'draw')}"]
        if self.interrupted:
            parts.append("interrupted")
        if self._shows_evidence and self.log_evidence is not None:
            parts.append(f"log evidence {_with_error(self.log_evidence, self.log_evidence_error or 0.0)}")
        return ", ".join(parts)

    def _size(self) -> tuple[int, ...]:
        """The number of chains, and of draws in each."""
        return next((array.shape[:2] for array in self._draws.values()), (0, 0))

    def _ticks(self, name: str) -> list[list[Any] | None]:
        return ticks_of(self[name].shape[2:], self.dims.get(name) or (), self.coords)


def _with_error(log_evidence: float, error: float) -> str:
    if error == np.inf:  # as after Ctrl-C, when `smc` has finished only one of its runs
        return f"about {log_evidence:.1f}, with an unknown error"
    if error > _EXACT_EVIDENCE:
        resolution = error / 10  # two figures of the error
        return f"{rounded(log_evidence, resolution)} +/- {rounded(error, resolution)}"
    return rounded(log_evidence, _EXACT_EVIDENCE)


def _named(draws: Arrays, name: str) -> np.ndarray:
    try:
        return draws[name]
    except (KeyError, TypeError):
        known = printable(abbreviate(draws, 30)) or "none"
        raise UnknownName(f"There are no draws named {name!r}. The names are: {known}.") from None
