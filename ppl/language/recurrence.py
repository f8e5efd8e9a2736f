"""A recurrence as one array expression, whose step is traced once."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ppl.algebra.intervals import REAL
from ppl.errors import Error
from ppl.language import dtypes
from ppl.language.arrays import MOST_ELEMENTS
from ppl.language.extension import Checked
from ppl.language.model import Data, _entered, named_in
from ppl.language.substitution import retraced
from ppl.language.tensor import (
    Constant,
    Operation,
    Placeholder,
    Recipe,
    Shape,
    Tensor,
    ancestry,
    as_tensor,
    may_be_nan,
    reach,
    retraceable,
    values_of,
    written_with,
)


class Trace(NamedTuple):
    """One step: each `following` carry as an expression of the other three."""

    following: tuple[Tensor, ...]
    carries: tuple[Placeholder, ...]
    rows: tuple[Placeholder, ...]  # one row of each input
    shared: tuple[Tensor, ...]  # what the step takes from the rest of the model
    max_steps: int | None = None  # if given, the step is repeated on a row until the last of `following` holds


class Recurrence(Operation):
    """`Recurrence(trace, *first carries, *inputs, *shared)`. Row t holds every carry after step t, flattened.

    `step` is the trace made again on stand-ins for the node's present arguments, so that it follows new data.
    """

    complaint, remedy = "A scan cannot take {}", "Give its inputs one length, and each carry the shape that it keeps."

    def __init__(self, setting: Trace, *args: Tensor) -> None:
        super().__init__(setting, *args)
        firsts, inputs, shared = self.split(args)
        carries = [_carry_like(first, old) for first, old in zip(firsts, setting.carries)]
        rows = [_stand_in(x, is_row=True) for x in inputs]
        shared = [_stand_in(x) if x.unknown else x for x in shared]
        pairs = zip((*setting.carries, *setting.rows, *setting.shared), (*carries, *rows, *shared))
        following = retraced(setting.following, {old: new for old, new in pairs if new is not old})
        fitted = *map(_fitted, following, carries), *following[len(carries) :]
        self.step = Trace(fitted, tuple(carries), tuple(rows), tuple(shared), setting.max_steps)
        self.holds_variates = any(node.holds_variates for node in ancestry(self.step.following))
        self.unknown |= self.holds_variates

    def split(self, args: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any], Sequence[Any]]:
        """The arguments, or their values, as the first carries, the inputs and what is shared."""
        carries, rows = len(self.setting.carries), len(self.setting.rows)
        return args[:carries], args[carries : carries + rows], args[carries + rows :]

    def infer_shape(self, *args: Tensor) -> Shape:
        firsts, inputs, _ = self.split(args)
        if len({x.shape[:1] for x in inputs}) > 1:
            raise ValueError("its inputs differ in length")
        return inputs[0].shape[0], sum(first.size for first in firsts)

    def infer_dtype(self) -> np.dtype:
        return dtypes.widest(*(carry.dtype for carry in self.setting.carries))

    def is_diffuse(self) -> bool:
        return False  # a step may round, or choose a constant

    def may_fail(self) -> bool:
        return self.step.max_steps is not None or any(map(may_be_nan, self.step.following))

    def compute(self, *values: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        if self.step.max_steps is not None:
            return self._repeating(values, self.step.max_steps)
        carries, inputs, shared = self.split(values)
        given, result = dict(zip(self.step.shared, shared)), np.empty(self.shape)
        for t, rows in enumerate(zip(*inputs)):
            given |= zip((*self.step.carries, *self.step.rows), (*carries, *rows))
            carries = values_of(self.step.following, given, rng)
            result[t] = np.concatenate(carries, axis=None)
        return result

    def _repeating(self, values: Sequence[np.ndarray], steps_left: int) -> np.ndarray:
        (*following, until), (carries, inputs, shared) = self.step.following, self.split(values)
        given = dict(zip((*self.step.shared, *self.step.carries), (*shared, *carries)))
        result = np.full(self.shape, np.nan)
        for t, rows in enumerate(zip(*inputs)):
            given |= zip(self.step.rows, rows)
            while not values_of([until], given)[0]:
                if (steps_left := steps_left - 1) < 0:
                    return result
                given |= zip(self.step.carries, values_of(following, given))
            result[t] = np.concatenate([given[carry] for carry in self.step.carries], axis=None)
        return result


def _stand_in(like: Tensor, is_row: bool = False) -> Placeholder:
    """For an array, or one row of it. Its lengths follow the data as the array's do; whole numbers keep their range."""
    placeholder = Placeholder(like.shape[is_row:], REAL if like.dtype == dtypes.REAL else reach(like))
    placeholder.dtype, placeholder.diffuse = like.dtype, like.diffuse
    if like.follows_data:
        placeholder.follows_data, placeholder.recipe = True, Recipe(_stand_in, (like, is_row))
    return placeholder


def _carry_like(first: Tensor, traced: Placeholder | None = None) -> Placeholder:
    """It is real, of any size, and may tie with another number, unless it was `traced` as something else."""
    carry = _stand_in(first)
    carry.within, carry.dtype, carry.diffuse = (
        (traced.within, traced.dtype, traced.diffuse) if traced is not None else (REAL, dtypes.REAL, False)
    )
    return carry


def _fitted(following: Tensor, carry: Tensor) -> Tensor:
    lengths = zip(following.shape[::-1], carry.shape[::-1])
    if following.ndim > carry.ndim or any(n not in (1, wanted) for n, wanted in lengths):
        raise Error(
            f"The step of a scan turns a carry of shape {carry.shape} into one of shape {following.shape}. "
            "Give init the shape that the carry keeps."
        )
    return following.broadcast(carry.shape)


def stepped(
    following: Sequence[Tensor],
    carries: Sequence[Placeholder],
    rows: Sequence[Placeholder],
    firsts: Sequence[Tensor],
    inputs: Sequence[Tensor],
    max_steps: int | None = None,
) -> list[Tensor]:
    """Each carry after each step, given one step in terms of stand-ins for the carries and a row of each input."""
    shared = _shared(following, {*carries, *rows})
    trace = Trace(tuple(following), tuple(carries), tuple(rows), shared, max_steps)
    stacked = Recurrence.make(trace, *firsts, *inputs, *shared)
    return [_one_carry(stacked, tuple(firsts[:k]), first) for k, first in enumerate(firsts)]


def _shared(following: Sequence[Tensor], own: set[Tensor]) -> tuple[Tensor, ...]:
    """The largest parts of a step that are the same at every step, other than constants."""
    stand_ins = frozenset(own)
    for node in ancestry(following, lambda node: node.name is None and node not in stand_ins, written_with):
        if node.holds_variates or not own.isdisjoint(written_with(node)):
            own.add(node)
    if any(isinstance(node, Checked) and node.args[1].unknown for node in own):
        raise Error("A condition on the carry or a row cannot be checked inside a scan. Check what the scan returns.")
    inner = ancestry(following, lambda node: node in own and node not in stand_ins, written_with)
    return tuple(node for node in inner if node not in own and not isinstance(node, Constant))


@retraceable
def _one_carry(stacked: Tensor, before: tuple[Tensor, ...], first: Tensor) -> Tensor:
    start = sum(carry.size for carry in before)
    return stacked[:, start : start + first.size].reshape((stacked.shape[0], *first.shape))


def scan(
    step: Callable[[Any, Any], Any], init: Any, inputs: Any, until: Any = None, max_steps: Any = None
) -> Tensor | tuple[Tensor, ...]:
    """As `ppl.math.scan`."""
    if not takes_two_arguments(step):
        raise Error(f"The step of a scan must be a function of two, such as lambda total, x: total + x, not {step!r}.")
    firsts, arrays = _members(init, "init"), _members(inputs, "inputs")
    if scalars := [x for x in arrays if not x.ndim]:
        raise Error(f"An input of a scan needs a row for each step, but {scalars[0]} is one number. Use np.arange(n).")
    carries = [_carry_like(first) for first in firsts]
    rows = [_stand_in(x, is_row=True) for x in arrays]
    with _declaring_no_variable():
        returned = step(_packed(carries, init), _packed(rows, inputs))
    if isinstance(init, tuple) and not (isinstance(returned, tuple | list) and len(returned) == len(init)):
        raise Error(f"The carry of a scan has {len(init)} parts, but its step returned {returned!r}. Return them all.")
    following = _members(tuple(returned) if isinstance(init, tuple) else (returned,), "what the step returns")
    if until is not None or max_steps is not None:
        _require_bounded(until, max_steps, firsts, following)
        with _declaring_no_variable():
            following.append(_one_condition(until(_packed(carries, init), _packed(rows, inputs))))
        max_steps = int(max_steps)
    return _packed(stepped(following, carries, rows, firsts, arrays, max_steps), init)


def _require_bounded(until: Any, max_steps: Any, firsts: list[Tensor], following: list[Tensor]) -> None:
    if not callable(until) or not takes_two_arguments(until):
        raise Error(f"With max_steps, a scan needs until=, a function of the carry and the row, not {until!r}.")
    most = MOST_ELEMENTS // max(sum(first.size for first in firsts), 1)  # a gradient keeps the carry at every step
    if not isinstance(max_steps, int | np.integer) or not 0 < max_steps <= most:
        names = ", ".join(node.name for node in named_in([*firsts, *following])[:4]) or "plain numbers"
        raise Error(f"In a scan of {names}, max_steps must be a whole number from 1 to {most:,}, not {max_steps!r}.")


def _one_condition(value: Any) -> Tensor:
    condition = as_tensor(value, "what until returns")
    if condition.size != 1:
        raise Error(f"until must give one condition, but its result has shape {condition.shape}. Combine them with &.")
    return condition


def takes_two_arguments(step: Any) -> bool:
    try:
        inspect.signature(step).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # a function in C, which has no signature to read
        pass
    return True


@contextmanager
def _declaring_no_variable() -> Iterator[None]:
    """A step runs once, so a variable declared in it would be one variable, where one for each step was meant."""
    models = _entered.get()[-1:]
    before = [len(model.named_vars) for model in models]
    yield
    for model, kept in zip(models, before):
        declared = [node for node in list(model.named_vars.values())[kept:] if not isinstance(node, Data)]
        if declared:
            model._withdraw(kept)
            raise Error(
                f"{declared[0].name} is declared inside the step of a scan, which is traced only once. Declare it "
                "outside, with a row for each step, and pass it in inputs; or use ppl.Markov."
            )


def _members(value: Any, name: str) -> list[Tensor]:
    members = value if isinstance(value, tuple) else (value,)
    if not members or any(member is None for member in members):
        raise Error(f"In a scan, {name} must be an array or a tuple of arrays, not {value!r}.")
    return [as_tensor(member, f"{name} in a scan") for member in members]


def _packed(members: Sequence[Tensor], like: Any) -> Any:
    return tuple(members) if isinstance(like, tuple) else members[0]
