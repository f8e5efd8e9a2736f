"""`Markov`: a sequence in which each state is drawn given the one before."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.algebra.functions import Discontinuous
from ppl.algebra.intervals import Interval
from ppl.distributions.base import Law
from ppl.distributions.compound import require_law
from ppl.distributions.domains import Condition, Domain
from ppl.distributions.tracing import moving_with
from ppl.errors import Error
from ppl.language.lengths import present
from ppl.language.model import Data, _entered
from ppl.language.recurrence import stepped, takes_two_arguments
from ppl.language.substitution import retraced, substitute
from ppl.language.tensor import (
    WHERE,
    Apply,
    Concatenate,
    Constant,
    Index,
    Placeholder,
    Repeat,
    Shape,
    Tensor,
    ancestry,
    as_tensor,
    may_be_nan,
    reach,
    retraceable,
    value_of,
)


def fixed_range(law: Law) -> Interval:
    """A range of the values that no change of data or of other variables can widen."""
    support = getattr(law, "support", Domain(""))
    lower, upper = law.limits()
    low = lower.value.min() if isinstance(lower, Constant) else support.low
    high = upper.value.max() if isinstance(upper, Constant) else support.high
    return Interval(float(low), float(high), not law.discrete)


def require_state(law: Law, discrete: bool, shape: Shape) -> None:
    if not law.ranges_freely or isinstance(law, Markov):
        raise Error(f"{law} cannot be a state. Use free numbers as the state, and transform them where they are read.")
    if law.discrete != discrete:
        raise Error(f"{law} cannot be a state here. Make init and step both continuous, or both discrete.")
    if len(law.shape) > len(shape) or any(n not in (1, m) for n, m in zip(law.shape[::-1], shape[::-1])):
        raise Error(f"{law} has shape {law.shape}, but a state has {shape}. Give init that shape=.")


def invalid(step: Law) -> Tensor:
    """How many conditions on its parameters a step fails. Its generator may give a number all the same."""
    return sum(((~c.holds).sum() for c in step.validity() if c.holds.unknown), as_tensor(0))


@retraceable
def _end_to_end(states: Tensor, state_ndim: int) -> Tensor:
    """The states of several paths, along one axis."""
    leading = states.ndim - state_ndim
    return states if leading == 1 else states.reshape(-1, *states.shape[leading:])


@retraceable
def _times_of(states: Tensor, state_ndim: int) -> Tensor:
    """For paths that lack their first state, the time of each other, end to end."""
    leading = states.shape[: states.ndim - state_ndim]
    return as_tensor(np.broadcast_to(np.arange(1, leading[-1] + 1), leading).ravel())


@retraceable
def _by_path(terms: Tensor, states: Tensor, state_ndim: int) -> Tensor:
    """A term for each of some states, from end to end back to a row for each path."""
    leading = states.shape[: states.ndim - state_ndim]
    return terms if len(leading) == 1 else terms.reshape(leading)


class Markov(Law):
    """`x[0] ~ init` and `x[t] ~ step(x[t - 1], t)`, for t below `length`. `step` is traced once."""

    def setup(self, init: Any, step: Callable[[Any, Any], Any], length: int | None = None) -> None:
        self.init, self._trace, self.written_shape = require_law(init, "init"), step, length

    def _measure(self, declared: Shape | None) -> None:
        """Take the length as it was written, or else from the variable's shape."""
        length = declared[0] if self.written_shape is None and declared else present(self.written_shape)
        if not isinstance(length, int | np.integer) or length < 1:
            raise Error(f"Markov needs length= to be a positive whole number, not {length!r}.")
        self.length = int(length)
        self.state_shape = declared[1:] if declared else self.init.shape
        self.time = Placeholder((), Interval(1, max(self.length - 1, 1)), stepwise=True, whole=True)

    def state(self) -> Placeholder:
        """A stand-in for any one state."""
        state = Placeholder(self.state_shape, self.range, stepwise=True, whole=self.discrete)
        declared = [node for model in _entered.get()[-1:] for node in model.named_vars.values()] if state.ndim else []
        state.follows_data = any(isinstance(node, Data) for node in declared)  # its shape may be that of any of them
        return state

    def fitted(self, observed: Tensor | None, shape: Shape | None) -> Law:
        self._measure(observed.shape if observed is not None else shape)
        self.discrete, self.range = self.init.discrete, fixed_range(self.init)
        self.event_ndim = 1 + len(self.state_shape)
        if not takes_two_arguments(self._trace):
            raise Error(
                f"step must be a function of two, such as lambda x, t: ppl.Normal.dist(x, 1), not {self._trace!r}."
            )
        model = _entered.get()[-1] if _entered.get() else None
        declared_before = len(model.named_vars) if model else 0
        for _ in range(2):  # the step may reach further than the first state, and is then traced on the wider range
            if model and len(model.named_vars) > declared_before:
                model._withdraw(kept=declared_before)
            self.previous = self.state()
            self.step = require_law(self._trace(self.previous, self.time), "What step returns")
            before, self.range = self.range, self.range.hull(fixed_range(self.step))
            if self.range == before:
                break
        del self._trace
        for law in (self.init, self.step):
            require_state(law, self.discrete, self.state_shape)
        if any(holds.stepwise for holds, _ in self.step.doubts()):
            raise Error(
                f"{self.step} has no formula for its normaliser, which changes with the state. Use another step."
            )
        self.proper = self.init.proper and self.step.proper
        self.normalised = self.init.normalised and self.step.normalised
        self._gather_params()
        return self

    def _gather_params(self) -> None:
        inner = ancestry(self.step.params, lambda node: node.stepwise)
        self.params = (*self.init.params, *(node for node in inner if not node.stepwise))

    def __repr__(self) -> str:
        return f"Markov({self.init}, {type(self.step).__name__} steps)"

    @property
    def jumps(self) -> bool:  # type: ignore[override]
        """Whether the step is a discontinuous function of the state, as with a threshold."""
        moving = (node for param in self.step.params for node in moving_with(self.previous, param))
        return any(isinstance(node, Apply) and node.setting.expr.has(Discontinuous) for node in moving)

    def own_shape(self) -> Shape:
        return self.length, *self.state_shape  # type: ignore[arg-type]

    def limits(self) -> tuple[Tensor, Tensor]:
        return as_tensor(self.range.low), as_tensor(self.range.high)

    def validity(self) -> list[Condition]:
        """Of the parameters that do not change with the state. `density` guards the rest, state by state."""
        listed = [*self.init.validity(), *map(self._at_every_step, self.step.validity())]
        return [c._replace(event_ndim=c.holds.ndim) for c in listed if not c.holds.stepwise]

    @property
    def has_hidden_demands(self) -> bool:
        laws = self.init, self.step
        unproved = (c.holds.unknown and reach(c.holds).low < 1 for law in laws for c in law.validity() if not c.of_data)
        return any(unproved) or any(law.has_hidden_demands or any(map(may_be_nan, law.params)) for law in laws)

    def _at_every_step(self, condition: Condition) -> Condition:
        """A condition with a row for each t, if it uses t only in ways that take an array of times as well."""
        moving = {self.time, *moving_with(self.time, condition.holds)}

        def takes_arrays(node: Tensor) -> bool:
            if isinstance(node, Index):
                return len(node.setting) == 1 and node.args[0] not in moving
            return isinstance(node, Apply) and all(arg.ndim == node.ndim for arg in node.args if arg in moving)

        alone = all(node is self.time or node.args or not node.stepwise for node in ancestry([condition.holds]))
        if self.length == 1 or not alone or not all(map(takes_arrays, moving - {self.time})):
            return condition
        times = as_tensor(np.arange(1, self.shape[0]))
        holds, values = substitute([condition.holds, condition.values], {self.time: times})
        return condition._replace(holds=holds, values=values, label=f"the steps' {condition.label}")

    def doubts(self) -> list[tuple[Tensor, str]]:
        return self.init.doubts() + self.step.doubts()

    def rescalings(self) -> list[tuple[Tensor, str]]:
        listed = self.init.rescalings() + self.step.rescalings()
        return [(holds, words) for holds, words in listed if not holds.stepwise]

    def membership(self, x: Tensor) -> list[Condition]:
        words = f"{'whole numbers' if self.discrete else 'finite'} from {self.range.low:g} to {self.range.high:g}"
        return Domain(words, *self.range[:2], whole=self.discrete).conditions(x, "value", "values must be {}")

    def density(self, x: Tensor) -> Tensor:
        """A term for each time. Any axes before that of time run over separate paths."""
        if x.ndim < self.event_ndim:
            raise Error(f"{self} has paths of shape {self.shape}, not {x.shape}. Give a whole path.")
        time_axis, state_ndim = x.ndim - self.event_ndim, self.event_ndim - 1
        each_path = (slice(None),) * time_axis
        first = self.init.guarded(x[(*each_path, 0)])
        first = first.sum(tuple(range(time_axis, first.ndim)))[..., None]
        if x.shape[time_axis] == 1:
            return first
        before, after = x[(*each_path, slice(-1))], x[(*each_path, slice(1, None))]
        rows = _end_to_end(before, state_ndim), _end_to_end(after, state_ndim), _times_of(after, state_ndim)
        current = self.state()
        later = Repeat((self.previous, current, self.time), self.step.guarded(current).sum(), *rows)
        return Concatenate(time_axis, first, _by_path(later, after, state_ndim))

    def guarded(self, x: Tensor, of_data: bool = False) -> Tensor:
        return self.density(x)

    def inside(self, x: Tensor) -> Tensor:
        """One number for each path, as a distribution that is built on this one expects."""
        return self.density(x).sum(-1)

    def logp(self, value: Any) -> Any:
        paths = as_tensor(value)
        return self._as_plain(self.inside(paths), paths)

    def sample(self, shape: Shape) -> Tensor | None:
        batch = shape[: len(shape) - self.event_ndim]
        first, following = self.init.draws((*batch, *self.state_shape)), self.step.draws(self.state_shape)
        if first is None or following is None or shape[len(batch) :] != self.own_shape():
            return None
        # A generator may give a number for parameters out of range. NaN shows that the path is impossible.
        first, following = WHERE(invalid(self.init), np.nan, first), WHERE(invalid(self.step), np.nan, following)
        if batch:
            return self._paths_from(first.reshape(-1, *self.state_shape), following).reshape(shape)
        (later,) = stepped([following], [self.previous], [self.time], [first], [as_tensor(np.arange(1, self.length))])
        return Concatenate(0, first[None], later)

    def _paths_from(self, firsts: Tensor, following: Tensor) -> Tensor:
        """The step is traced for one path. So several are drawn end to end, and each hands on the start of the next."""
        count, steps = len(firsts), self.length - 1
        latest, next_start = self.state(), self.state()
        handed_on = WHERE(self.time == steps, next_start, following)
        times = as_tensor(np.tile(np.arange(1, self.length), count))
        next_starts = firsts[np.roll(np.arange(count), -1).repeat(steps)]
        carries, rows = [self.previous, latest], [self.time, next_start]
        _, later = stepped([handed_on, following], carries, rows, [firsts[0]] * 2, [times, next_starts])
        return Concatenate(1, firsts[:, None], later.reshape(count, steps, *self.state_shape))

    def draw(self, size: Any = None, seed: Any = None) -> Any:
        rng, path = np.random.default_rng(seed), self.sample(self.shape)
        if path is None:
            raise Error(f"{self} has no generator for its states. Declare it in a model, and use ppl.infer.")
        size = () if size is None else tuple(np.atleast_1d(size))
        paths = [value_of(path, rng=rng) for _ in np.ndindex(size)]
        return np.array(paths, dtype=np.int64 if self.discrete else float).reshape(*size, *self.shape)

    def replaced(self, replacements: dict[Tensor, Tensor]) -> Law:
        return self.redeclared(replacements, None, self.shape)

    def redeclared(self, replacements: dict[Tensor, Tensor], observed: Tensor | None, shape: Shape | None) -> Law:
        if shape and len(shape) != self.event_ndim:
            raise Error(f"{self} has paths of shape {self.shape}, so it cannot take {shape}. Declare it again.")
        law = copy.copy(self)
        retraced(self.params, replacements)  # what the steps share with the rest of the model stays shared
        law.init, law.written_shape = self.init.replaced(replacements), retraced(self.written_shape, replacements)
        law._measure(shape or (self.shape if law.written_shape is None else None))
        law.previous = law.state()
        law.step = self.step.replaced(replacements | {self.time: law.time, self.previous: law.previous})
        law._gather_params()
        return law
