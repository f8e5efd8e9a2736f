"""Where an expression is not zero, as a union of regions, each with margins that say how far away a point is."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from ppl.algebra.functions import Minimum
from ppl.graph.layout import numbering, spread
from ppl.language import tensor as t
from ppl.language.model import Deterministic
from ppl.language.tensor import Template, Tensor, value_of

MOST_REGIONS = 32  # each needs a population of its own; more are merged into one
MOST_DEPTH = 100  # operations that are looked through, well within Python's limit on recursion
TIE = 1e-300  # how far outside a strict inequality its two sides are when equal, as whole numbers can be
MINIMUM = Template.of(Minimum, 2)
Region = tuple[Tensor, ...]  # where all of these scalars are at least zero
COMPARISONS = t.LESS, t.LESS_EQUAL, t.EQUAL
EVERYWHERE: list[Region] = [()]


class Element(NamedTuple):
    """One element of an expression, so many operations below the one that was asked about."""

    node: Tensor
    k: int
    depth: int

    @property
    def scalar(self) -> Tensor:
        return self.node.ravel()[self.k]

    def operand(self, position: int) -> Element:
        """The element of an argument that an elementwise operation reads."""
        arg = self.node.args[position]
        return self.below(arg, int(spread(arg.shape, self.node.shape, np.array([self.k]))[0]))

    def below(self, node: Tensor, k: int) -> Element:
        return Element(node, k, self.depth + 1)

    def all_below(self, node: Tensor) -> list[Element]:
        return [self.below(node, k) for k in range(node.size)]


def regions(node: Tensor, k: int = 0) -> list[Region]:
    """Regions that cover every point where element k of an expression is nonzero."""
    return _cover(Element(node, k, 0), nonzero=True)


def _cover(element: Element, nonzero: bool) -> list[Region]:
    """Regions that cover every point where an element is nonzero, or else every point where it is zero."""
    node, k, depth = element
    operation = node.setting
    if not node.unknown:
        return EVERYWHERE if (value_of(node).flat[k] != 0) == nonzero else []
    if depth > MOST_DEPTH:
        return EVERYWHERE
    if isinstance(node, Deterministic) or operation is t.NEGATE or operation is t.DIVIDE:
        return _cover(element.operand(0), nonzero)
    if isinstance(node, t.Rearrange | t.Index) and len(node.args) == 1:
        origins = np.ravel(node.compute(numbering(node.args[0].shape)))
        return _cover(element.below(node.args[0], int(origins[k])), nonzero)
    if operation is t.WHERE:
        condition, if_true, if_false = map(element.operand, range(3))
        by_first = _both(_cover(condition, True), _cover(if_true, nonzero))
        by_second = _both(_cover(condition, False), _cover(if_false, nonzero))
        return _either(by_first, by_second)
    if operation is t.MULTIPLY:
        factors = [_cover(element.operand(position), nonzero) for position in range(2)]
        return _both(*factors) if nonzero else _either(*factors)
    if operation is t.ADD:
        return _cover_of_sum(node, [element.operand(0), element.operand(1)], nonzero)
    if _is_total(node):
        return _cover_of_sum(node, element.all_below(node.args[0]), nonzero)
    if _is_comparison(node):
        return _cover_of_comparison(element, nonzero)
    return EVERYWHERE


def _cover_of_sum(total: Tensor, terms: list[Element], nonzero: bool) -> list[Region]:
    if nonzero:
        return _either(*(_cover(term, True) for term in terms))
    if _counts(total):  # no term can cancel another
        return reduce(_both, (_cover(term, False) for term in terms))
    return EVERYWHERE


def _cover_of_comparison(element: Element, holds: bool) -> list[Region]:
    comparison, left, right = element.node.setting, element.operand(0), element.operand(1)
    if holds and (events := _events_that_all_happen(comparison, left, right)) is not None:
        return reduce(_both, (_cover(event, True) for event in element.all_below(events)))
    if comparison is t.EQUAL:
        if _is_number(right, 0) and _counts(left.node):  # none of some events
            return _cover(left, not holds)
        gap = abs(left.scalar - right.scalar)
        return [(-gap,)] if holds else [(gap - TIE,)]
    if _is_number(left, 0 if comparison is t.LESS else 1) and _counts(right.node):  # at least one of some events
        return _cover(right, holds)
    small, large = (left, right) if holds else (right, left)
    strict = (comparison is t.LESS) == holds
    if large.node.setting is t.ABS:  # a region for each sign
        inner = large.operand(0).scalar
        return [(_margin(side, small.scalar, strict),) for side in (inner, -inner)]
    return [(_margin(large.scalar, small.scalar, strict),)]


def _events_that_all_happen(comparison: Template, left: Element, right: Element) -> Tensor | None:
    """The events that one side counts, if the comparison says that every one of them happens."""
    readings = [(left, right), (right, left)] if comparison is t.EQUAL else [(left, right)]
    for bound, count in readings:
        if _is_total(count.node) and _is_comparison(events := count.node.args[0]):
            needed = events.size - 1 if comparison is t.LESS else events.size
            if _is_number(bound, needed):
                return events
    return None


def _is_number(element: Element, number: float) -> bool:
    return not element.node.unknown and bool(value_of(element.node).flat[element.k] == number)


def _is_total(node: Tensor) -> bool:
    return isinstance(node, t.Reduce) and node.setting[0] == "sum" and node.size == 1


def _is_comparison(node: Tensor) -> bool:
    return any(node.setting is one for one in COMPARISONS)


def _margin(large: Tensor, small: Tensor, strict: bool) -> Tensor:
    return t.WHERE(t.EQUAL(large, small), -TIE, large - small) if strict else large - small


def _counts(node: Tensor) -> bool:
    """Whether an expression is an event, or the number of some events that happen."""
    pending = [node]
    while pending:
        node = pending.pop()
        if isinstance(node, Deterministic | t.Reduce | t.Rearrange | t.Index):
            pending.append(node.args[0])
        elif node.setting is t.ADD or node.setting is t.MULTIPLY:
            pending += node.args
        elif node.setting is t.WHERE:
            pending += node.args[1:]
        elif _is_comparison(node):
            continue
        elif node.unknown or not np.isin(value_of(node), (0, 1)).all():
            return False
    return True


def _either(*unions: list[Region]) -> list[Region]:
    union = [region for regions in unions for region in regions]
    if not all(union):
        return EVERYWHERE
    if len(union) <= MOST_REGIONS:
        return union
    margins = t.stack(reduce(MINIMUM.__call__, region) for region in union)
    return [(t.Reduce.make(("max", None, False), margins),)]


def _both(first: list[Region], second: list[Region]) -> list[Region]:
    return _either([a + b for a in first for b in second])
