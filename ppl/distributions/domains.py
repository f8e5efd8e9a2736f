"""The ranges of parameters and of values, and the conditions that state them."""

from __future__ import annotations

import math
from typing import NamedTuple

from ppl.algebra.intervals import Interval
from ppl.language.tensor import EQUAL, FLOOR, LESS, LESS_EQUAL, Constant, Tensor


class Condition(NamedTuple):
    """Something that must hold of each element of `values`."""

    holds: Tensor
    values: Tensor
    label: str
    rule: str  # of a parameter, what follows "Normal needs"; of a value, what follows "Normal"
    remedy: str = ""
    of_data: bool = False  # true of any variable by its type, so only data need the check
    event_ndim: int = 0  # the trailing axes of `holds` that lie within one value of the distribution


def over_events(conditions: list[Condition], ndim: int = 1) -> list[Condition]:
    return [condition._replace(event_ndim=ndim) for condition in conditions]


class Domain(NamedTuple):
    """A range of numbers. Its finite ends belong to it unless it is `open`."""

    words: str
    low: float = -math.inf
    high: float = math.inf
    open: bool = False
    whole: bool = False
    infinite: bool = False  # whether infinity is allowed, as for a bound that is absent

    @property
    def interval(self) -> Interval:
        return Interval(self.low, self.high, self.open)

    def conditions(self, x: Tensor, label: str, rule: str) -> list[Condition]:
        """`rule` has a slot for the words of the domain."""
        fixed = x.value.item() if isinstance(x, Constant) and not x.ndim else math.nan
        if self.low < fixed < self.high and (fixed.is_integer() or not self.whole):
            return []  # which saves most of the time of declaring scalars in a loop
        less, rule = LESS if self.open else LESS_EQUAL, rule.format(self.words)
        found = [] if self.infinite else [Condition(LESS(abs(x), math.inf), x, label, rule, of_data=True)]
        found += [Condition(less(self.low, x), x, label, rule)] if self.low > -math.inf else []
        found += [Condition(less(x, self.high), x, label, rule)] if self.high < math.inf else []
        if self.whole:
            remedy = "Round them, or use a continuous distribution such as Gamma."
            found.append(Condition(EQUAL(FLOOR(x), x), x, label, rule, remedy, of_data=label == "value"))
        return found


real = Domain("finite")
bound = Domain("a number", infinite=True)
positive = Domain("positive and finite", 0, open=True)
nonnegative = Domain("finite and at least 0", 0)
unit = Domain("between 0 and 1", 0, 1)
integer = Domain("whole numbers", whole=True)
count = Domain("whole numbers, at least 0", 0, whole=True)
