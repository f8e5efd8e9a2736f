"""The events at which an expression leaps, by so much and so seldom that plain draws would miss its mean."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ppl.algebra.functions import Comparison, Maximum, Minimum
from ppl.graph.blankets import Graph
from ppl.language.tensor import ABS, Apply, Concatenate, Tensor, ancestry, as_tensor, value_of
from ppl.language.variable import Variable

MOST_FORKS = 64  # arrays of them
MOST_FORKED_STATES = 12  # of a discrete variable, that are each a fork; of more, only that above the least is
SELDOM = 100  # draws; an event that is seen more often than this is weighed well enough by plain draws
PROBES = 8  # draws, at which the size of a leap is measured
MOST_FURTHER_PROBES = 64  # for elements that were zero at those; no larger array has its leaps weighed

Values = dict[Tensor, np.ndarray]


class Fork(NamedTuple):
    """Where `event` happens, `node` is `value`."""

    node: Tensor
    event: Tensor
    value: Tensor


class Jumps:
    """`events` holds, end to end, each side of each comparison and each discrete state that bears on an expression.

    They are followed up through the variables that have no data below them, which can simply be drawn again.
    """

    def __init__(self, tensor: Tensor, graph: Graph) -> None:
        self.tensor, self.generators = tensor, _generators(graph)
        nodes = ancestry([tensor], lambda node: node.unknown, self._below)
        self.variables = [node for node in nodes if isinstance(node, Variable) and node.unknown]
        self.forks = [fork for node in nodes if node.unknown for fork in _forks(node)][-MOST_FORKS:]
        self.events = Concatenate.make(0, *(fork.event.ravel() for fork in self.forks)) if self.forks else None

    def _below(self, node: Tensor) -> Sequence[Tensor]:
        return node.inputs if isinstance(node, Variable) and node in self.generators else node.args

    def _value(self, point: Values, forced: Values, rng: np.random.Generator) -> np.ndarray:
        point = point | forced
        for variable in self.variables:
            if variable in self.generators and variable not in forced:
                point[variable] = np.broadcast_to(value_of(self.generators[variable], point, rng), variable.shape)
        return value_of(self.tensor, point)

    def leaps(
        self,
        draws: Mapping[str, np.ndarray],
        happened: np.ndarray,
        values: np.ndarray,
        precision: float,
        rng: np.random.Generator,
    ) -> list[Tensor]:
        """The events that make such leaps, as some draws show them. `values` are those of the expression."""
        happened = happened.reshape(-1, happened.shape[-1])
        total = len(happened)
        rows = _probed_rows(values.reshape(total, -1) != 0)
        if not len(rows):  # the expression is itself rare, and is weighed as such
            return []
        points: list[Values] = [
            {v: 1.0 * draws[v.name].reshape(-1, *v.shape)[row] for v in self.variables} for row in rows
        ]
        usual = np.array([value_of(self.tensor, point) for point in points])
        counts = np.split(happened.sum(axis=0), np.cumsum([fork.event.size for fork in self.forks]))
        events = []
        for fork, count in zip(self.forks, counts):
            if (rare := count < min(SELDOM, total / 100)).any():
                leapt = np.array([self._value(point, _forced(fork, rare, point), rng) for point in points])
                # What plain draws can get wrong is the noise in the count, or three if it is zero.
                each = np.abs(leapt - usual).mean(axis=0) / rare.sum()
                hidden = each * np.sqrt(count[rare].sum() + 9) / total
                if (hidden > precision * np.abs(usual).max(axis=0))[usual.any(axis=0)].any():
                    events.append(fork.event.ravel()[np.flatnonzero(rare)].sum() > 0)
        return events


def _probed_rows(is_nonzero: np.ndarray) -> np.ndarray:
    """A leap is measured against a usual value that is not zero. These draws show one for each element, if any do."""
    candidates = np.flatnonzero(is_nonzero.any(axis=1))
    if not len(candidates):
        return candidates
    even = candidates[np.linspace(0, len(candidates) - 1, PROBES).astype(int)]
    unseen = is_nonzero.any(axis=0) & ~is_nonzero[even].any(axis=0)
    return np.append(even, np.unique(is_nonzero[:, unseen].argmax(axis=0))[:MOST_FURTHER_PROBES])


def _generators(graph: Graph) -> dict[Tensor, Tensor]:
    """Draws given their parents, of the variables that have some parents and no data below them."""
    evidence = [
        name for name, node in graph.nodes.items() if not isinstance(node, Variable) or node.observed is not None
    ]
    informed = graph.with_ancestors(evidence)
    found: dict[Tensor, Tensor] = {}
    for name, node in graph.nodes.items():
        if not isinstance(node, Variable) or name in informed or not graph.parents[name]:
            continue
        if (drawn := node.distribution.draws(node.shape)) is not None:
            found[node] = drawn
    return found


def _forks(node: Tensor) -> Iterator[Fork]:
    formula = node.setting.expr if isinstance(node, Apply) else None
    if isinstance(formula, Comparison):
        yield from (Fork(node, node, as_tensor(1)), Fork(node, ~node, as_tensor(0)))
    elif isinstance(formula, Maximum | Minimum) or node.setting is ABS:
        a, b = (node.args[0], -node.args[0]) if node.setting is ABS else node.args
        takes_first = a < b if isinstance(formula, Minimum) else a > b
        yield from (Fork(node, takes_first, a), Fork(node, ~takes_first, b))
    elif isinstance(node, Variable) and node.distribution.discrete and np.isfinite(node.within.low):
        low, high, _ = node.within
        for state in np.arange(low, high + 1) if high - low < MOST_FORKED_STATES else [low + 1]:
            yield Fork(node, node == state, as_tensor(state))


def _forced(fork: Fork, where: np.ndarray, point: Values) -> Values:
    """The value of the node, had the event happened in some elements."""
    taken, usual = value_of(fork.value, point), value_of(fork.node, point)
    return {fork.node: np.where(where.reshape(fork.node.shape), taken, usual)}
