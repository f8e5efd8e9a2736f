"""Where an expression is not zero, as a union of regions, each with margins that say how far away a point is."""

from __future__ import annotations

from functools import reduce

import numpy as np

from ppl.algebra.functions import Minimum
from ppl.graph.layout import numbering, spread
from ppl.language import tensor as t
from ppl.language.model import Deterministic
from ppl.language.tensor import Template, Tensor, value_of

MOST_REGIONS, DEEPEST = 32, 100
MINIMUM = Template.of(Minimum, 2)
Region = tuple[Tensor, ...]  # where all of these scalars are at least zero
COMPARISONS = t.LESS, t.LESS_EQUAL, t.EQUAL
EVERYWHERE: list[Region] = [()]


def regions(node: Tensor, k: int = 0, nonzero: bool = True, depth: int = 0) -> list[Region]:
    """Regions that cover every point where element k of an expression is nonzero, or else where it is zero."""

    def below(arg: Tensor, nonzero: bool = nonzero) -> list[Region]:
        return regions(arg, at(arg), nonzero, depth + 1)

    def at(arg: Tensor) -> int:
        return int(spread(arg.shape, node.shape, np.array([k]))[0])

    args, setting = node.args, node.setting
    if not node.unknown:
        return EVERYWHERE if (value_of(node).flat[k] != 0) == nonzero else []
    if depth > DEEPEST:
        return EVERYWHERE
    if isinstance(node, Deterministic) or setting is t.NEGATE or setting is t.DIVIDE:
        return below(args[0])
    if isinstance(node, t.Rearrange | t.Index) and len(args) == 1:
        return regions(args[0], int(np.ravel(node.compute(numbering(args[0].shape)))[k]), nonzero, depth + 1)
    if setting is t.WHERE:
        return _either(_both(below(args[0], True), below(args[1])), _both(below(args[0], False), below(args[2])))
    if setting is t.MULTIPLY:
        return (_both if nonzero else _either)(*map(below, args))
    if setting is t.ADD and (nonzero or _counts(node)):
        return (_either if nonzero else _both)(*map(below, args))
    if isinstance(node, t.Reduce) and setting[0] == "sum" and node.size == 1 and (nonzero or _counts(node)):
        each = [regions(args[0], j, nonzero, depth + 1) for j in range(args[0].size)]
        return _either(*each) if nonzero else reduce(_both, each)
    if not any(setting is one for one in COMPARISONS):
        return EVERYWHERE
    a, b = (arg.ravel()[at(arg)] for arg in args)
    if nonzero and (events := _all_of(setting, a, args[1]) or (setting is t.EQUAL and _all_of(setting, b, args[0]))):
        return reduce(_both, (regions(events[0], j, True, depth + 1) for j in range(events[0].size)))
    if setting is t.EQUAL:
        if not b.unknown and value_of(b) == 0 and _counts(args[0]):
            return below(args[0], not nonzero)
        return [(-abs(a - b),)] if nonzero else [(abs(a - b) - 1e-300,)]
    if not a.unknown and _counts(args[1]) and value_of(a) == (setting is t.LESS_EQUAL):  # at least one of some events
        return below(args[1])
    small, large = (a, b) if nonzero else (b, a)
    strictly = 1e-300 * ((setting is t.LESS) == nonzero)  # whole numbers can tie
    if (larger := args[nonzero]).setting is t.ABS:
        inner = larger.args[0].ravel()[at(larger)]
        return [(_beyond(side, small, strictly),) for side in (inner, -inner)]
    return [(_beyond(large, small, strictly),)]


def _all_of(comparison: Template, bound: Tensor, count: Tensor) -> tuple[Tensor, ...]:
    """The events that are counted, if the comparison says that every one of them happens."""
    if bound.unknown or not isinstance(count, t.Reduce) or count.size > 1 or count.setting[0] != "sum":
        return ()
    is_event = any(count.args[0].setting is one for one in COMPARISONS)
    return count.args if is_event and value_of(bound) + (comparison is t.LESS) == count.args[0].size else ()


def _beyond(large: Tensor, small: Tensor, strictly: float) -> Tensor:
    return t.WHERE(t.EQUAL(large, small), -strictly, large - small) if strictly else large - small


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
        elif not any(node.setting is one for one in COMPARISONS) and (
            node.unknown or not np.isin(value_of(node), (0, 1)).all()
        ):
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
