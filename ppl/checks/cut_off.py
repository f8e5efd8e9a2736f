"""Draws that end where a value from `ppl.checked` can no longer be computed, such as the solution of an equation.

The model has no density there, so no draw fails the check. Nor need any come near to failing: a solver that takes ten
steps on one side of an edge may run out of them on the other. So the check is also made a short move from each draw.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ppl.checks.audit import Draws, in_support
from ppl.graph.blankets import inputs
from ppl.graph.joint import Factor, Joint, Unknown
from ppl.ir.reference import Point, summed_rows
from ppl.language.extension import Checked, checks_in
from ppl.language.tensor import ancestry

MOVES = 500  # of each kind; every one costs a density
STRIDE = 0.5  # times the difference of two draws
LEAST_SHARE = 0.01  # of the moves. So many pass an edge that cuts a few thousandths of the mass off a normal posterior.
FEW_STATES = 16  # which may be mere labels, so that each is next to every other


def cut_off_by_checks(joint: Joint, declared: Draws) -> Iterator[str]:
    """Warnings, from some draws of every unknown."""
    checks = checks_in(joint.model)
    if not checks:
        return
    read = {root for check in checks for root in joint.lowering.array([check.args[0]]).roots}
    moving = [unknown for unknown in joint.unknowns if unknown in read]
    moves = _moves(declared, moving, np.random.default_rng(0))
    for complaint in dict.fromkeys(complaint for moved in moves for complaint in _complaints(joint, checks, moved)):
        yield f"The model cannot be computed just beyond the draws, so the posterior may be cut off. {complaint}"


def _moves(declared: Draws, moving: list[Unknown], rng: np.random.Generator) -> Iterator[Draws]:
    """Of the free continuous unknowns together, along the shape of the posterior; and of each other one alone."""
    total = len(next(iter(declared.values())))
    rows, first, second = rng.integers(total, size=(3, min(total, MOVES)))
    here = {unknown: x[rows] for unknown, x in declared.items()}
    there = {u: here[u] + STRIDE * (declared[u][first] - declared[u][second]) for u in moving if not u.discrete}
    if free := {unknown: x for unknown, x in there.items() if unknown.ranges_freely}:
        yield here | free
    for unknown in moving:
        if unknown.discrete:
            yield here | {unknown: _with_one_element_changed(unknown, here[unknown], rng)}
        elif unknown not in free:
            yield here | {unknown: there[unknown]}


def _with_one_element_changed(unknown: Unknown, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    changed, rows, elements = draws.astype(float), np.arange(len(draws)), rng.integers(unknown.size, size=len(draws))
    lower, upper = (np.broadcast_to(end, unknown.size)[elements] for end in unknown.fixed_bounds())
    neighbours = changed[rows, elements] + rng.choice([-1, 1], len(draws))
    any_state = lower + np.floor(rng.random(len(draws)) * np.minimum(upper - lower + 1, FEW_STATES))
    changed[rows, elements] = np.where(upper - lower < FEW_STATES, any_state, neighbours)
    return changed


def _complaints(joint: Joint, checks: list[Checked], moved: Draws) -> Iterator[str]:
    """Of the checks that fail with no value, at points that the rest of the model allows."""
    dependent = [factor.plate for factor in joint.factors if _reads_a_check(joint, factor)]
    others = [factor.plate for factor in joint.factors if not _reads_a_check(joint, factor)]
    is_allowed = summed_rows(others, moved) > -np.inf
    for unknown, x in moved.items():
        is_allowed &= in_support(unknown, x)
    if not is_allowed.any():
        return
    least = LEAST_SHARE * len(is_allowed)
    allowed = {unknown: x[is_allowed] for unknown, x in moved.items()}
    is_lost = ~(summed_rows(dependent, allowed) > -np.inf)
    if is_lost.sum() < least:
        return
    lost = Point({unknown: x[is_lost] for unknown, x in allowed.items()}, batch=(int(is_lost.sum()),))
    for check in checks:
        value, holds = (lost[joint.lowering.array([part])] for part in check.args)
        if (np.isnan(value).any(axis=-1) & (holds == 0).any(axis=-1)).sum() >= least:
            yield check.setting


def _reads_a_check(joint: Joint, factor: Factor) -> bool:
    nodes = [joint.graph.nodes[name] for name in factor.names if name in joint.graph.nodes]
    return any(isinstance(part, Checked) for part in ancestry([tensor for node in nodes for tensor in inputs(node)]))
