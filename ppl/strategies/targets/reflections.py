"""Changes of sign and of labelling. A model that nearly allows one has a mode on each side of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations, islice

import numpy as np

from ppl.graph.joint import Unknown
from ppl.rewrites.gaussian import is_unbounded
from ppl.rewrites.symmetry import MOST_LABELS, Symmetry, possible_actions

Values = Mapping[Unknown, np.ndarray]  # each shaped (points, size)
Reflection = Callable[[Values], Values]  # keeps volumes, and the fixed bounds

MOST_OF_A_KIND = 10


def reflections(unknowns: Sequence[Unknown]) -> list[Reflection]:
    kinds = _of_signs(unknowns), _of_labels(unknowns), _of_twins(unknowns)
    return [reflection for kind in kinds for reflection in islice(kind, MOST_OF_A_KIND)]


def _of_signs(unknowns: Sequence[Unknown]) -> Iterator[Reflection]:
    """All together; then in pairs, as loadings go with scores; then alone. The largest come first."""

    def negated(chosen: Sequence[Unknown], values: Values) -> Values:
        return {**values, **{unknown: -values[unknown] for unknown in chosen}}

    signed = sorted(filter(is_unbounded, unknowns), key=lambda unknown: -unknown.size)
    subsets = [tuple(signed), *islice(combinations(signed, 2), MOST_OF_A_KIND // 2), *combinations(signed, 1)]
    return (partial(negated, subset) for subset in dict.fromkeys(subsets) if subset)


def _of_labels(unknowns: Sequence[Unknown]) -> Iterator[Reflection]:
    """In every unknown that could have so many labels; then in each alone."""

    def relabelled(symmetry: Symmetry, order: np.ndarray, values: Values) -> Values:
        return symmetry.relabelled(values, order.repeat(len(next(iter(values.values()))), axis=0))

    for count in range(2, MOST_LABELS + 1):
        actions = {unknown: options[0] for unknown in unknowns if (options := possible_actions(unknown, count))}
        alone = [{unknown: action} for unknown, action in actions.items() if len(actions) > 1]
        for symmetry in (Symmetry(count, chosen) for chosen in [actions, *alone] if chosen):
            yield from (partial(relabelled, symmetry, order) for order in symmetry.generators())


def _of_twins(unknowns: Sequence[Unknown]) -> Iterator[Reflection]:
    """Components that were declared one by one, as `mu1` and `mu2`: every such pair at once, then each alone."""

    def exchanged(pairs: Sequence[tuple[Unknown, Unknown]], values: Values) -> Values:
        return {**values, **{a: values[b] for pair in pairs for a, b in (pair, pair[::-1])}}

    def are_twins(a: Unknown, b: Unknown) -> bool:
        alike = type(a.law) is type(b.law) and a.shape == b.shape
        return alike and np.array_equal(a.fixed_bounds(), b.fixed_bounds())

    pairs = list(islice((pair for pair in combinations(unknowns, 2) if are_twins(*pair)), MOST_OF_A_KIND))
    disjoint: list[tuple[Unknown, Unknown]] = []
    for pair in pairs:
        if not any(set(pair) & set(other) for other in disjoint):
            disjoint.append(pair)
    if len(disjoint) > 1:
        yield partial(exchanged, disjoint)
    yield from (partial(exchanged, [pair]) for pair in pairs)
