"""The times at which a function may jump, turn or peak, as its formula shows them.

No estimate of a step's error sees a pulse that falls between the step's slopes, so a solver stops at each of these.
They are where a straight line in the time passes through zero, or through the other side of a comparison, or under a
floor through a whole number. Between two of them each floor and each condition is constant, so `t % 24` is such a line.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import sympy

from ppl.algebra import functions as fn
from ppl.algebra import verbatim
from ppl.language import tensor as t
from ppl.language.operators import floor
from ppl.language.substitution import retraced
from ppl.language.tensor import Placeholder, Tensor, ancestry, as_tensor
from ppl.math.elementwise import minimum
from ppl.math.reductions import smallest

NEVER = 1e300  # the wait for a break that is not ahead; infinity would spoil a gradient
PLAIN = {twin: template for template, twin in t.VERBATIM.items()}


class Ramp(NamedTuple):
    """An expression that is straight until the next break, with its slope in time."""

    value: Any
    rate: Any


def next_break(function: Callable[[Any, Any], Any], state_shape: tuple[int, ...]) -> Callable[[Any], Any] | None:
    """For `function(state, time)`, a function that gives the first break after a time; or None if it has no breaks.

    They may depend on variables, but what depends on the state is passed over.
    """
    breaks = Breaks(function, tuple(state_shape))
    return breaks.after if breaks.crossings else None


class Breaks:
    def __init__(self, function: Callable[[Any, Any], Any], state_shape: tuple[int, ...]) -> None:
        state, self.time = Placeholder(state_shape), Placeholder(())
        self.rates: dict[Tensor, Any] = {self.time: 1.0}  # of the lines
        self.phases: dict[Tensor, Ramp] = {}  # of each sine or cosine of a line, and of its multiples
        self.curved: set[Tensor] = set()  # all else that moves with the time, and those too
        self.crossings: list[Ramp] = []  # each has a break at its zero
        of_state: set[Tensor] = {state}
        for node in ancestry([as_tensor(function(state, self.time))]):
            if not of_state.isdisjoint(node.args):
                of_state.add(node)
            elif any(map(self._moves, node.args)):
                self._follow(node)

    def after(self, time: Any) -> Any:
        """The first break that is later than this."""
        waits = (smallest(_wait(line)) for line in self.crossings)
        return time + retraced(reduce(minimum, waits), {self.time: time})

    def _moves(self, node: Tensor) -> bool:
        return node in self.rates or node in self.curved

    def _line(self, node: Tensor) -> Ramp:
        return Ramp(node, self.rates.get(node, 0.0))

    def _follow(self, node: Tensor) -> None:
        moving = [arg for arg in node.args if self._moves(arg)]
        if self.curved.isdisjoint(moving):
            self._follow_lines(node, moving)
            return
        if not _is_level(node):
            self.curved.add(node)
        if self._linear_rate(node) is None:
            self._stop_within(moving)
        elif len(moving) == 1 and moving[0] in self.phases:
            self.phases[node] = self.phases[moving[0]]

    def _follow_lines(self, node: Tensor, moving: list[Tensor]) -> None:
        formula, (first, *others) = _formula(node), map(self._line, node.args)
        if (rate := self._linear_rate(node)) is not None:
            self.rates[node] = rate
        elif isinstance(formula, fn.Comparison | fn.Maximum | fn.Minimum):
            self.crossings.append(gap := _gap(first, others[0]))
            if not _is_level(node):
                takes_first = gap.value > 0 if isinstance(formula, fn.Maximum) else gap.value < 0
                self.rates[node] = t.WHERE(takes_first, first.rate, others[0].rate)
        elif isinstance(formula, sympy.Abs):
            self.crossings.append(first)
            self.rates[node] = t.WHERE(first.value < 0, -first.rate, first.rate)
        elif isinstance(formula, fn.Floor):
            self._stop_at_multiples(first, 1)
        elif isinstance(formula, verbatim.FloorDivide | verbatim.Remainder) and not self._moves(others[0].value):
            self._stop_at_multiples(first, others[0].value)
            if not _is_level(node):
                self.rates[node] = first.rate
        elif isinstance(formula, sympy.sin | sympy.cos):
            self.curved.add(node)
            self.phases[node] = first
        else:
            self._stop_within(moving)
            if _is_compound(formula):  # such as a density, which peaks or ends where its value meets a parameter
                pairs = combinations(node.args, 2)
                self.crossings += [_gap(*map(self._line, pair)) for pair in pairs if any(map(self._moves, pair))]
            if not _is_level(node):
                self.curved.add(node)

    def _linear_rate(self, node: Tensor) -> Any:
        """Its slope, were its arguments lines; or None if it is not linear in those that move."""
        template, rates = _template(node), [self._line(arg).rate for arg in node.args]
        if template in (t.ADD, t.SUBTRACT, t.NEGATE):
            return template(*rates)
        if template in (t.MULTIPLY, t.DIVIDE) and not self._moves(node.args[1]):
            return template(rates[0], node.args[1])
        if template is t.MULTIPLY and not self._moves(node.args[0]):
            return template(node.args[0], rates[1])
        if template is t.WHERE and not self._moves(node.args[0]):
            return template(node.args[0], *rates[1:])
        if not isinstance(node, t.Rearrange | t.Index) or any(map(self._moves, node.args[1:])):
            return None
        if not np.ndim(rates[0]):
            return rates[0]
        return type(node).make(node.setting, as_tensor(rates[0]).broadcast(node.args[0].shape), *node.args[1:])

    def _stop_within(self, arguments: list[Tensor]) -> None:
        """A narrow peak in a function of these lies at the zero of a line, or at a zero or a crest of a wave."""
        for arg in arguments:
            if arg in self.rates:
                self.crossings.append(self._line(arg))
            elif arg in self.phases:
                self._stop_at_multiples(self.phases[arg], np.pi / 2)

    def _stop_at_multiples(self, line: Ramp, unit: Any) -> None:
        count, rate = line.value / unit, as_tensor(line.rate) / unit
        following = t.WHERE(rate > 0, floor(count) + 1, -floor(-count) - 1)
        self.crossings.append(Ramp(count - following, rate))


def _template(node: Tensor) -> Any:
    return PLAIN.get(node.setting, node.setting) if isinstance(node, t.Apply) else None


def _formula(node: Tensor) -> Any:
    return node.setting.expr if isinstance(node, t.Apply) else None


def _is_compound(formula: Any) -> bool:
    return formula is not None and not all(part.is_Atom for part in formula.args)


def _gap(one: Ramp, other: Ramp) -> Ramp:
    return Ramp(one.value - other.value, one.rate - other.rate)


def _is_level(node: Tensor) -> bool:
    """Whether it is constant between its jumps."""
    return isinstance(_formula(node), fn.Discontinuous | sympy.sign)


def _wait(line: Ramp) -> Any:
    is_ahead = line.value * line.rate < 0
    return t.WHERE(is_ahead, -line.value / t.WHERE(is_ahead, line.rate, 1), NEVER)
