"""Hard constraints that join elements together: samplers must respect them, and cannot always cross them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import networkx as nx
import numpy as np
from sympy import Add

from ppl.algebra.functions import Less, LessEqual, Require
from ppl.graph.joint import Factor, Joint, Unknown
from ppl.graph.reference import Point
from ppl.graph.trials import scattered


def predecessors(unknown: Unknown, factors: Sequence[Factor]) -> np.ndarray | None:
    """For each element, an earlier one that it is required to exceed, or -1; None if no order is required."""
    before = np.full(unknown.size, -1)
    for plate in (factor.plate for factor in factors):
        own = {s for s in plate.symbols_of([unknown]) if plate.reads[s].plain}
        for term in Add.make_args(plate.expr):
            order = term.args[0] if isinstance(term, Require) else None
            if isinstance(order, Less | LessEqual) and own.issuperset(order.args):
                low, high = map(plate.index, order.args)
                before[high[low < high]] = low[low < high]
    return before if (before >= 0).any() else None


def conditions_on_parents(joint: Joint, unknown: Unknown, prior: Sequence[Factor]) -> list[Factor]:
    """What a prior demands of its parents that they can fail to meet, such as a positive scale from a normal."""
    demands = [f for f in prior if isinstance(f.plate.expr, Require) and unknown not in f.plate.roots]
    if not demands:
        return []
    point = scattered(joint.unknowns, _affordable(joint, demands), np.random.default_rng(0), spread=4.0)
    return [replace(f, prior_of=None) for f in demands if (point.rows(f.plate) < 0).any()]


def _affordable(joint: Joint, factors: Sequence[Factor]) -> int:
    numbers = sum(unknown.size for unknown in joint.unknowns) + sum(factor.plate.rows for factor in factors)
    return int(np.clip(2e6 // numbers, 4, 64))


def tied(joint: Joint, unknowns: Sequence[Unknown], factors: Sequence[Factor]) -> list[list[Unknown]]:
    """Groups of unknowns, some discrete, whose elements together decide whether a state is possible at all.

    Updates of one element at a time may be unable to get from one possible state to another, as under a logical OR.
    """
    graph, rng = nx.Graph(), np.random.default_rng(0)
    for factor in factors:
        plate, among = factor.plate, [unknown for unknown in unknowns if unknown in factor.plate.roots]
        if not any(unknown.discrete for unknown in among):
            continue
        count = _affordable(joint, [factor])
        first, second = (scattered(joint.unknowns, count, rng) for _ in range(2))
        possible, deciding = first.rows(plate) > -np.inf, []
        for unknown in among:
            point = Point({u: (second if u is unknown else first)[u] for u in joint.unknowns}, batch=(count,))
            if ((point.rows(plate) > -np.inf) != possible).any() or not possible.any():
                deciding.append(unknown)
        reads = [read for read in plate.reads.values() if not read.source.roots.isdisjoint(deciding)]
        if len(reads) > 1 or any(read.source not in deciding or not read.plain for read in reads):
            nx.add_star(graph, deciding)
    groups = ([u for u in unknowns if u in part] for part in nx.connected_components(graph))
    return [g for g in groups if any(u.discrete for u in g) and sum(u.size for u in g) > 1]
