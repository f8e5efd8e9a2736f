"""What finished draws can show to be wrong, apart from the diagnostics of chains."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from ppl.algebra.families import SMALLEST
from ppl.language.model import Deterministic
from ppl.language.tensor import ancestry
from ppl.language.variable import Variable
from ppl.planning.program import Program

Arrays = Mapping[str, np.ndarray]
MAGNIFIED = 300  # the logarithm of the smallest draw is about -690, and any negative power of it is vast
FEW_UNDERFLOWS = 0.001  # of the draws; so few move no quantile that is reported
FEW_FLOATS = 4  # neighbouring ones, which differ only by rounding
MOST_COPIES = 20  # so few draws in a chain might all be copies that resampling made


def symptoms(program: Program, arrays: Arrays) -> list[str]:
    named = program.joint.model.named_vars
    deterministics = [node for name in arrays if isinstance(node := named.get(name), Deterministic)]
    return [
        *_undefined_draws(deterministics, arrays),
        *_underflows(deterministics, arrays),
        *_constant_draws(program, arrays),
        *_states_out_of_reach(program),
    ]


def _states_out_of_reach(program: Program) -> Iterator[str]:
    """Samplers that miss such a state show no sign of it. Only a single line is searched from end to end."""
    lost = program.choices.lost_digits
    if lost and (program.markov or any(choice.block.dimension > 1 for choice in program.independent)):
        yield (
            f"The draws may miss a state that is very unlike the others, since {lost.reason}: "
            "write a spike as a switch times a free coefficient, and subtract any large offset from the data."
        )


def _undefined_draws(deterministics: list[Deterministic], arrays: Arrays) -> Iterator[str]:
    for node in deterministics:
        if np.isnan(arrays[node.name]).any():
            yield f"Some draws of {node} are NaN: look for a division by zero, or a log or root of a negative number."


def _underflows(deterministics: list[Deterministic], arrays: Arrays) -> Iterator[str]:
    for parent in ancestry(deterministics):
        if not (isinstance(parent, Variable) and parent.name in arrays) or parent.distribution.discrete:
            continue
        draws = arrays[parent.name]
        floored = (draws == float(SMALLEST)).reshape(*draws.shape[:2], -1).any(axis=2)
        if floored.mean() <= FEW_UNDERFLOWS:
            continue
        for node in deterministics:
            if (np.abs(arrays[node.name][floored]) > MAGNIFIED).any() and parent in set(ancestry([node])):
                yield (
                    f"Draws of {parent} underflow, so {node}, which magnifies them, is cut off: "
                    "declare the variable on the logarithmic scale, or give it a less extreme prior."
                )


def _is_pinned(x: np.ndarray) -> np.ndarray:
    return np.ptp(x, axis=(0, 1)) <= FEW_FLOATS * np.spacing(np.abs(x[0, 0]))


def _constant_draws(program: Program, arrays: Arrays) -> Iterator[str]:
    for unknown in (unknown for choice in program.independent for unknown in choice.block.unknowns):
        x = arrays.get(unknown.name)
        plain = not (unknown.discrete or unknown.imputed) and unknown.ranges_freely
        if plain and x is not None and x.shape[1] > MOST_COPIES and _is_pinned(x).any():
            yield (
                f"Every draw of {unknown} is the same number, so the posterior may be improper: look for data that "
                "can be fitted with no error at all, and keep their scale away from zero."
            )
