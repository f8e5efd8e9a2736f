"""An order in which to eliminate the nodes of a graph, for sparse factorisation and for summing out."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppl.errors import Declined
from ppl.numerics.grouping import distinct


class Elimination(NamedTuple):
    """Nodes are renumbered by `place`. Node j's later neighbours are `later[starts[j]:starts[j + 1]]`, ascending."""

    place: np.ndarray
    starts: np.ndarray
    later: np.ndarray


def minimum_degree(
    size: int, a: np.ndarray, b: np.ndarray, cost: Callable[[int], float], budget: float, shallow: bool
) -> Elimination:
    """Always take a node with the fewest neighbours. `cost` prices a node by that number, and `budget` caps the sum.

    With `shallow`, a chain is halved again and again, not eaten from one end, so that few steps depend on each other.
    """
    apart = a != b
    if not apart.any():
        return Elimination(np.arange(size), np.zeros(size + 1, np.int64), np.zeros(0, np.int64))
    around: list[set[int]] = [set() for _ in range(size)]
    for i, j in zip(*map(np.ndarray.tolist, np.divmod(distinct(a[apart] * size + b[apart]), size))):
        around[i].add(j)
        around[j].add(i)
    least, depth = 2 * shallow, [0] * size
    heap = [(max(len(near), least), 0, i) for i, near in enumerate(around)]
    heapq.heapify(heap)
    order, left = [], [True] * size
    while heap:
        degree, level, i = heapq.heappop(heap)
        near = around[i]
        if not left[i] or (degree, level) != (max(len(near), least), depth[i]):
            continue
        if (budget := budget - cost(len(near))) < 0:
            raise Declined(f"its elements are too entangled: one of them has {len(near):,} neighbours")
        left[i] = False
        order.append(i)
        whole = least < len(near) == size - len(order)  # no other node has fewer, so what is left is a clique already
        for j in near:
            around[j].discard(i)
            if not whole:
                around[j] |= near
                around[j].discard(j)
            depth[j] = max(depth[j], level + shallow)
            heapq.heappush(heap, (max(len(around[j]), least), depth[j], j))
    place, counts = np.argsort(order), [len(around[i]) for i in order]
    later = place[np.fromiter((j for i in order for j in around[i]), np.int64, sum(counts))]
    later = np.sort(np.repeat(np.arange(size), counts) * size + later) % size
    return Elimination(place, np.cumsum([0, *counts]), later)
