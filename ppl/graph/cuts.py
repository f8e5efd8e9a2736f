"""Where to cut deep expressions, so that no formula is too large for sympy, for LLVM or for Python's recursion.

A deep expression is the trace of a Python loop. Cutting it at what each step shares with the next leaves many small
formulas that are alike, and those roll back up into one recurrence.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence

from ppl.language import tensor as t
from ppl.language.tensor import Tensor

DEEPEST, LARGEST = 40, 1500  # of an expression that stays whole, where the algebra can see all of it
STEP = 8  # the depth of a piece, once a loop is cut up
Measure = tuple[int, int]  # depth and size


def is_sum(node: Tensor) -> bool:
    return node.setting is t.ADD or node.setting is t.SUBTRACT


def cuts(nodes: Sequence[Tensor], measures: dict[Tensor, Measure]) -> list[Tensor]:
    """Those to store, of some nodes that each come after their arguments. `measures` gains what is left of each."""
    uses = Counter(arg for node in nodes for arg in node.args)
    found = _measured(nodes, measures, uses, ())
    if len(found) < 2:
        return found
    before, after = set(found), set(found)
    for node in reversed(nodes):
        before.update(node.args if node in before else ())
    for node in nodes:
        after.update([] if after.isdisjoint(node.args) else [node])
    return _measured(nodes, measures, uses, before | after)


def _measured(
    nodes: Sequence[Tensor], measures: dict[Tensor, Measure], uses: Counter[Tensor], in_loop: Collection[Tensor]
) -> list[Tensor]:
    found = []
    for node in nodes:
        depth, size = 0, 1
        for arg in node.args:
            below, more = measures.get(arg, (0, 1))
            chained = is_sum(node) and is_sum(arg) and uses[arg] == 1  # a long sum is flattened, and adds no depth
            depth, size = max(depth, below + (not chained)), size + more
        step = node in in_loop and (depth > STEP or (depth > 1 and uses[node] > 1))
        if step or depth > DEEPEST or (size > LARGEST and not is_sum(node)):
            found.append(node)
            depth, size = 0, 1
        measures[node] = depth, size
    return found
