"""`ParticleFilter`: the distribution of a hidden state, kept up to date as observations arrive."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ppl.algebra.intervals import REAL, Interval
from ppl.distributions.base import Law
from ppl.distributions.compound import require_law
from ppl.distributions.sequence import fixed_range, invalid, require_state
from ppl.errors import ConvergenceWarning, Error, caution
from ppl.inference.settings import MOST_BYTES, key_from, whole
from ppl.language.arrays import as_floats, first_fault
from ppl.language.model import Model, declaring
from ppl.language.tensor import WHERE, Shape, Tensor, ancestry, as_tensor
from ppl.language.variable import Variable
from ppl.native.frame import padded
from ppl.native.kernel import cache_aligned
from ppl.sequences.bootstrap import LOG_WEIGHTS, STATES, WEIGHTS, Advance, Argument, Traced
from ppl.sequences.families import Families

RESAMPLE_BELOW = 0.5  # of the number of particles, for the ESS
COLLAPSED = 10  # with fewer effective particles than this, even the mean is good to only a third of a deviation
MOST_KERNELS = 32  # one for each set of shapes that `update` is called with
Inputs = tuple[tuple[str, Shape], ...]


class ParticleFilter:
    """`x[0] ~ init`, `x[t] ~ step(x[t - 1], t, **inputs)` and `y[t] ~ observe(x[t], t)`, filtered in constant memory.

    `step` and `observe` each return a `.dist`. They are traced once, so whatever changes must come in as an input.
    """

    def __init__(
        self,
        init: Any,
        step: Callable[..., Any],
        observe: Callable[[Any, Any], Any],
        particles: int = 1000,
        seed: Any = None,
    ) -> None:
        self._init, self._step, self._observe = _known(init, "init"), step, observe
        self._shape = self._init.shape
        require_state(self._init, self._init.discrete, self._shape)
        _require_call(step, "step", None)
        rows = STATES + math.prod(self._shape)
        self._count = whole("particles", particles, 1, MOST_BYTES // (16 * rows + 64))
        self._range = fixed_range(self._init) if self._init.discrete else REAL
        _require_call(observe, "observe", ())
        self._observed = _traced("observe", observe, self._state(), _time())
        self._key, self._kernels = key_from(seed), dict[Any, Advance]()

        size = rows * padded(self._count)
        self._cloud, self._spare = (cache_aligned(size)[:size].reshape(rows, -1) for _ in range(2))
        self._cloud[LOG_WEIGHTS, self._count :] = -np.inf
        self._updates, self._total, self._ess, self._log_evidence = -1, float(self._count), float(self._count), 0.0
        self._families = Families(self._count)
        x, y = self._state(), Argument("y", (), REAL)
        start = Traced(x, self._state(), [_time(), y], _seen(y), _drawn(init, x.shape), as_tensor(0), as_tensor(0))
        self._advance(Advance(start, self._count), np.array(np.nan), [])
        self._log_evidence = 0.0

    def __repr__(self) -> str:
        return f"<ParticleFilter: {self._count:,} particles after {self._updates:,} updates, ESS {self._ess:,.0f}>"

    @property
    def particles(self) -> np.ndarray:
        """The states, shaped (particles, *state). They go with `weights`."""
        states = self._cloud[STATES:, : self._count].T.reshape(self._count, *self._shape)
        return states.astype(np.int64 if self._init.discrete else float)

    @property
    def weights(self) -> np.ndarray:
        """The weight of each particle. They sum to one."""
        return self._cloud[WEIGHTS, : self._count] / self._total

    @property
    def mean(self) -> Any:
        """The mean of the state, given the observations so far."""
        return (np.einsum("ij,j", self._cloud[STATES:], self._cloud[WEIGHTS]) / self._total).reshape(self._shape)[()]

    @property
    def ess(self) -> float:
        """The effective number of particles. Below half of them, the next update starts by resampling."""
        return self._ess

    @property
    def log_evidence(self) -> float | None:
        """The estimated log density of the observations so far; None if that of `observe` lacks its constant."""
        return self._log_evidence if self._observed.normalised else None

    def update(self, y: Any, /, **inputs: Any) -> None:
        """Move the particles by `step`, and weigh them by `y`. The first update weighs `init` itself, with no step.

        `y` may be None, or have missing entries. After an error, the filter is as it was.
        """
        y = np.full(self._observed.shape, np.nan) if y is None else _numbers(y, "y")
        values = [_input(value, name) for name, value in inputs.items()]
        shapes = tuple(zip(inputs, [value.shape for value in values]))
        signature = (shapes if self._updates else None), y.shape, self._observed.event_ndim > 0 and self._is_partial(y)
        if signature not in self._kernels:
            advance = Advance(self._trace(*signature), self._count)
            if len(self._kernels) >= MOST_KERNELS:
                del self._kernels[next(iter(self._kernels))]
            self._kernels[signature] = advance
        self._advance(self._kernels[signature], y, values if self._updates else [])

    def _advance(self, advance: Advance, y: np.ndarray, inputs: list[np.ndarray]) -> None:
        t, resample = self._updates, self._ess < RESAMPLE_BELOW * self._count
        given: list[np.ndarray | float] = [float(t), y.ravel(), *[value.ravel() for value in inputs]]
        top, total, squares, alive = advance(self._cloud, self._spare, given, resample, self._key, t)
        if not alive:
            raise Error(
                f"{'init' if t < 0 else f'At t = {t}, step'} gave no particle a finite state, so the filter is as it "
                "was. Check that its parameters are in range, such as a scale that must be positive."
            )
        if not math.isfinite(top):
            fault = "infinite density" if top > 0 else "probability zero for every particle"
            raise Error(
                f"At t = {t}, y = {np.array2string(y, threshold=8)} has {fault}, so the filter is as it was. Skip it "
                "with update(None), give observe heavier tails and valid parameters, or use more particles."
            )
        self._log_evidence += top + math.log(total / (self._count if resample else self._total))
        self._cloud, self._spare = self._spare, self._cloud
        self._updates, self._total, self._ess = t + 1, total, total * total / squares
        if resample:
            self._families.descend(advance.ancestors)
        if self._ess < min(COLLAPSED, self._count / COLLAPSED):
            caution(
                f"At t = {t}, y = {np.array2string(y, threshold=8)} left {self._ess:.1f} effective particles of "
                f"{self._count:,}, so the filter has collapsed, and its mean and evidence cannot be trusted. "
                "Use more particles, or give step or observe heavier tails.",
                ConvergenceWarning,
            )
        elif resample and (families := self._families.if_alike(self._cloud[STATES:], self._cloud[WEIGHTS])):
            caution(
                f"At t = {t}, the particles are near copies of {families:.1f} effective ancestors, so the filter has "
                "collapsed, and its mean and evidence cannot be trusted. Use more particles, or give step more noise; "
                "for a state that never changes, use ppl.Markov with a parameter.",
                ConvergenceWarning,
            )

    def _is_partial(self, y: np.ndarray) -> bool:
        """Whether a joint observation lacks some of its entries, but not all."""
        missing, axes = np.isnan(y), tuple(range(-min(self._observed.event_ndim, y.ndim), 0))
        return bool(missing.any() and (missing.any(axes) != missing.all(axes)).any())

    def _state(self) -> Argument:
        return Argument("x", self._shape, self._range, whole=self._init.discrete, diffuse=not self._init.discrete)

    def _trace(self, inputs: Inputs | None, y_shape: Shape, partial: bool) -> Traced:
        previous, t, y = self._state(), _time(), Argument("y", y_shape, REAL)
        controls = {name: Argument(name, shape, REAL) for name, shape in inputs or ()}
        moved: Tensor = previous
        faults = as_tensor(0)
        if inputs is not None:
            _require_call(self._step, "step", controls)
            law = _traced("step", self._step, previous, t, **controls)
            require_state(law, self._init.discrete, self._shape)
            if law.discrete and (wider := self._range.hull(fixed_range(law))) != self._range:
                self._range = wider  # the step reaches further than the states so far, which old code relies on
                self._kernels.clear()
                return self._trace(inputs, y_shape, partial)
            moved, faults = _drawn(law, self._shape), invalid(law)
        current, seen = self._state(), _seen(y)
        likelihood = _log_likelihood(_traced("observe", self._observe, current, t), y, seen, partial)
        return Traced(previous, current, [t, y, *controls.values()], seen, moved, faults, likelihood)


def _time() -> Argument:
    return Argument("t", (), Interval(0, math.inf), whole=True)


def _seen(y: Argument) -> Argument:
    return Argument("seen", y.shape, Interval(0, 1))


def _numbers(value: Any, name: str) -> np.ndarray:
    array = np.array(value) if isinstance(value, float) else as_floats(value, name)
    if not array.size:
        raise Error(f"{name} is empty. Give it a value{', or None if nothing was observed' * (name == 'y')}.")
    return array


def _input(value: Any, name: str) -> np.ndarray:
    array = _numbers(value, name)
    if np.isnan(array).any():
        raise Error(f"An input cannot be missing, but {first_fault(name, array, np.isnan(array))}. Give it a value.")
    return array


def _require_call(function: Any, role: str, inputs: Collection[str] | None) -> None:
    """That it takes a state, a time and these inputs; None if they are not known yet."""
    if not callable(function):
        raise Error(f"{role} must be a function, such as lambda x, t: ppl.Normal.dist(x, 1), not {function!r}.")
    try:
        signature = inspect.signature(function)
        (signature.bind_partial if inputs is None else signature.bind)(0, 0, **dict.fromkeys(inputs or ()))
    except (TypeError, ValueError) as error:
        words = ", ".join(["x, t", *(f"{name}=..." for name in inputs or ())])
        raise Error(f"{role} is called as {role}({words}), but that failed: {error}. Make the two agree.") from None


def _traced(role: str, function: Callable[..., Any], /, *args: Tensor, **inputs: Tensor) -> Law:
    with declaring(Model()):  # so that the function can wrap a table in ppl.Data, to index it by the state
        law = _known(function(*args, **inputs), f"What {role} returns")
    if role == "observe" and law.doubts():
        raise Error(f"{law} has no formula for its normaliser, which changes with the state. Observe through another.")
    return law


def _known(value: Any, role: str) -> Law:
    law = require_law(value, role)
    for node in ancestry(law.params):
        if isinstance(node, Variable) and node.unknown:
            raise Error(
                f"{role} depends on the random variable {node}. Make that part of the state, or use ppl.Markov."
            )
    return law


def _drawn(law: Law, shape: Shape) -> Tensor:
    if (drawn := law.draws(shape)) is None:
        raise Error(f"{law} has no generator and no quantile formula, so it cannot move particles. Use another.")
    return drawn


def _log_likelihood(law: Law, y: Argument, seen: Argument, partial: bool) -> Tensor:
    """Of the entries that were seen. Extra leading axes of y are independent observations."""
    own, events = law.shape, len(law.shape) - law.event_ndim
    fits = len(own) <= y.ndim and all(n in (1, m) for n, m in zip(own[::-1], y.shape[::-1]))
    if not fits or own[events:] != y.shape[y.ndim - law.event_ndim :]:
        raise Error(f"y has shape {y.shape}, but observe gives {own}. Make them agree, with NaN for what is missing.")
    if not partial:
        return WHERE(seen[(..., *[0] * law.event_ndim)], law.logp(y), 0).sum()
    if (marginal := law.marginal(y, seen)) is None:
        raise Error(f"y lacks some entries, which a {type(law).__name__} cannot leave out. Give all of them, or None.")
    return WHERE(invalid(law), -np.inf, marginal.sum())
