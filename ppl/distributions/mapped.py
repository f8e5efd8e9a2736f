"""The distribution of a monotone function of one draw, derived from the expression that applies the function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ppl import math
from ppl.algebra import functions as fn
from ppl.distributions.base import Law, broadcast_shape
from ppl.distributions.compound import Compound
from ppl.distributions.domains import Condition, integer, real
from ppl.distributions.tracing import moving_with
from ppl.distributions.truncation import Censored
from ppl.errors import Declined
from ppl.language import dtypes
from ppl.language import tensor as t
from ppl.language.tensor import EXP, LOG, WHERE, Apply, Constant, Shape, Tensor, as_tensor, reach


class Map(NamedTuple):
    """A monotone function. Each part takes the map's one operand too."""

    forward: Callable[[Any, Any], Any]
    inverse: Callable[[Any, Any], Any]
    log_slope: Callable[[Any, Any], Any]  # of the inverse, in size
    needs_positive: bool = False


MAPS = {
    "shift": Map(lambda x, c: x + c, lambda y, c: y - c, lambda y, c: 0),
    "scale": Map(lambda x, c: x * c, lambda y, c: y / c, lambda y, c: -LOG(abs(c))),
    "power": Map(lambda x, c: x**c, lambda y, c: y ** (1 / c), lambda y, c: (1 / c - 1) * LOG(y) - LOG(abs(c)), True),
    "exp": Map(lambda x, c: EXP(x), lambda y, c: LOG(y), lambda y, c: -LOG(y)),
    "log": Map(lambda x, c: LOG(x), lambda y, c: EXP(y), lambda y, c: y, True),
    "sigmoid": Map(lambda x, c: math.sigmoid(x), lambda y, c: math.logit(y), lambda y, c: -LOG(y) - math.log1p(-y)),
}


def _is_infinite(end: Tensor) -> bool:
    return isinstance(end, Constant) and bool(np.isinf(end.value).all())


class Mapped(Compound):
    """One of `MAPS`, applied to a distribution of scalars."""

    def setup(self, law: Law, kind: str, operand: Any = 1) -> None:
        operand, (lower, upper) = as_tensor(operand), law.limits()
        if law.event_ndim or not law.ranges_freely:
            raise Declined(f"{law} is not a distribution of free scalars")
        if law.discrete and (kind != "shift" or operand.dtype == dtypes.REAL):
            raise Declined(f"{law} is discrete, so it can only be shifted by whole numbers")
        if MAPS[kind].needs_positive and reach(lower).low < 0:
            raise Declined(f"{law} can be negative, so its {kind} is not monotone")
        signs = reach(operand if kind in ("scale", "power") else as_tensor(1))
        self.direction = 1 if signs.positive else -1 if signs.negated().positive else 0  # 0 if it may be either
        is_whole_line = _is_infinite(lower) and _is_infinite(upper)
        if kind == "scale" and is_whole_line and not isinstance(operand, Constant):
            self.direction = 0  # new data may change the sign, and on the whole line nothing needs it to stay
        elif not self.direction and not is_whole_line:
            raise Declined(f"{operand} may have either sign, so the support is not known")
        self.kind, self.discrete = kind, law.discrete
        self.hold([law], operand)

    def __repr__(self) -> str:
        return f"{self.kind}({self.inner[0]})"

    def _applied(self, part: str, argument: Tensor) -> Tensor:
        return as_tensor(getattr(MAPS[self.kind], part)(argument, self.own[0]))

    def own_shape(self) -> Shape:
        return broadcast_shape(self.inner[0].shape, self.own[0].shape)

    def limits(self) -> tuple[Tensor, Tensor]:
        lower, upper = (self._end(end) for end in self.inner[0].limits())
        return (upper, lower) if self.direction < 0 else (lower, upper)

    def _end(self, end: Tensor) -> Tensor:
        """Where only the operand's sign matters, a constant stays a constant."""
        is_zero = isinstance(end, Constant) and not end.value.any()
        if _is_infinite(end) or (is_zero and self.kind != "shift"):
            return as_tensor(MAPS[self.kind].forward(end, as_tensor(float(self.direction or 1))))
        return self._applied("forward", end)

    def validity(self) -> list[Condition]:
        (operand,) = self.own
        found = super().validity()
        if self.kind in ("scale", "power") and self.direction:
            found.append(Condition(self.direction * operand > 0, operand, f"its {self.kind}", "a sign that stays"))
        return found

    def membership(self, x: Tensor) -> list[Condition]:
        lower, upper = self.limits()
        stated = [(lower, lower <= x), (upper, x <= upper)]
        within = [
            Condition(holds, x, "value", "values must lie in its range")
            for end, holds in stated
            if not _is_infinite(end)
        ]
        return (integer if self.discrete else real).conditions(x, "value", "values must be {}") + within

    def density(self, x: Tensor) -> Tensor:
        return self.inner[0].density(self._applied("inverse", x)) + self._applied("log_slope", x)

    def _tail(self, x: Tensor, side: int) -> Tensor | None:
        """Below x for the side -1, and above it for 1."""
        law, (lower, upper), x = self.inner[0], self.limits(), t.FLOOR(x) if self.discrete else x
        inverse = self._applied("inverse", x)
        if_falling, if_rising = (law.log_below(inverse), law.log_above(inverse))[::side]
        if if_falling is None or if_rising is None:
            return None
        if self.direction:
            tail = if_rising if self.direction > 0 else if_falling
        else:
            tail = WHERE(self.own[0] > 0, if_rising, if_falling)
        before, after = (0, -np.inf)[::side]
        return WHERE(x < lower, before, WHERE(x >= upper, after, tail))

    def log_below(self, x: Tensor) -> Tensor | None:
        return self._tail(x, -1)

    def log_above(self, x: Tensor) -> Tensor | None:
        return self._tail(x, 1)

    def sample(self, shape: Shape) -> Tensor | None:
        drawn = self.inner[0].draws(shape)
        return None if drawn is None else self._applied("forward", drawn)


def law_of(result: Tensor, stand_ins: dict[Law, Tensor]) -> Law:
    """The distribution of an expression in which a stand-in is a draw; or `Declined`, with the reason."""
    if len(stand_ins) != 1:
        raise Declined(f"it uses {len(stand_ins)} distributions, and not one")
    ((law, current),) = stand_ins.items()
    moving = [current, *moving_with(current, result)]
    for node in moving[1:]:
        places = [k for k, arg in enumerate(node.args) if arg is current]
        others = [arg for arg in node.args if arg is not current]
        if not isinstance(node, Apply) or len(places) != 1 or not set(moving).isdisjoint(others):
            raise Declined("it uses its draw twice, or mixes the elements")
        law, current = _after(node, law, places[0] == 0, *others[:1]), node
    if current is not result:
        raise Declined("its result does not depend on the draw")
    return law


def _after(node: Tensor, law: Law, is_first: bool, other: Any = None) -> Law:
    """The distribution after one operation, of which the draw `is_first` operand, or else the second."""
    template, function, mapped = node.setting, node.setting.expr.func, Mapped.unchecked
    if template is t.ADD:
        return mapped(law, "shift", other)
    if template is t.SUBTRACT:
        return mapped(law, "shift", -other) if is_first else mapped(mapped(law, "scale", -1), "shift", other)
    if template is t.MULTIPLY or template is t.NEGATE:
        return mapped(law, "scale", -1 if other is None else other)
    if template is t.DIVIDE:
        return mapped(law, "scale", 1 / other) if is_first else mapped(mapped(law, "power", -1), "scale", other)
    if template is t.SQRT or (template is t.POWER and is_first):
        return mapped(law, "power", 0.5 if other is None else other)
    if template is t.POWER:
        return mapped(mapped(law, "scale", LOG(other)), "exp")
    if template is t.EXP or template is t.LOG or function is fn.Sigmoid:
        return mapped(law, "exp" if template is t.EXP else "log" if template is t.LOG else "sigmoid")
    if function is fn.Maximum and not isinstance(law, Censored):
        return Censored.unchecked(law, other, None)
    if function is fn.Minimum and not isinstance(law, Censored):
        return Censored.unchecked(law, None, other)
    if function is fn.Minimum and _is_infinite(law.own[1]):  # type: ignore[attr-defined]
        return Censored.unchecked(law.inner[0], law.own[0], other)  # type: ignore[attr-defined]
    raise Declined(f"{template.expr} has no inverse here")
