"""A state of a switch that chains never took, where no search could tell whether it has a mode of its own.

A switch is a discrete variable with few states, on which many terms depend. Chains that have fitted their continuous
variables to one state do not leave it, and so agree with each other. That looks just like certainty.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ppl.checks.audit import Draws
from ppl.graph.joint import Factor, Unknown, joint_states
from ppl.ir.reference import summed_rows
from ppl.planning.cases import CASES, MOST_CASES
from ppl.planning.program import Program
from ppl.results.text import element
from ppl.strategies.targets.batched import FEW_DIMENSIONS

MANY_TERMS = 10  # for each element of a switch; fewer seldom hold it in one state
TRIED_DRAWS = 8  # at which a state is tried, to see whether it is possible at all


def unvisited_states(program: Program, draws: Draws, all_draws_of: Callable[[Unknown], np.ndarray]) -> Iterator[str]:
    """`draws` are some of those of every unknown, which may be too few to include a rare state."""
    has_hard_state = any(attempt.strategy is CASES for attempt in program.lessons.failed)  # which a search may miss too
    unchecked = [choice for choice in program.markov if has_hard_state or not program.can_search(choice)]
    moving = [unknown for choice in unchecked for unknown in choice.block.unknowns if not unknown.discrete]
    if not has_hard_state and sum(unknown.size for unknown in moving) <= FEW_DIMENSIONS:
        return
    informed = program.choices.informed
    for switch in informed.unknowns:
        if round(joint_states([switch])) > MOST_CASES:
            continue
        factors = informed.touching([switch])
        terms = sum(factor.plate.rows for factor in factors if factor.depends_on(moving))
        if terms <= MANY_TERMS * switch.size:
            continue
        if unvisited := _first_unvisited(switch, all_draws_of(switch), factors, draws):
            yield (
                f"{unvisited}, and chains cannot tell whether the data rule that out or they missed it: "
                f"fit the model once for each value of {switch}, and compare the fits."
            )


def _first_unvisited(switch: Unknown, visited: np.ndarray, factors: list[Factor], draws: Draws) -> str | None:
    some = {unknown: x[:TRIED_DRAWS] for unknown, x in draws.items()}
    states = switch.interval.low + np.arange(switch.states)
    for k in range(switch.size):
        for state in np.setdiff1d(states, visited[:, k]):
            moved = np.where(np.arange(switch.size) == k, state, some[switch])
            if np.isfinite(summed_rows([factor.plate for factor in factors], some | {switch: moved})).any():
                return f"{element(switch.name, switch.shape, k)} was never {state:.0f}"
    return None
