"""What finished draws can show to be wrong, apart from the diagnostics of chains."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from ppl.algebra.families import SMALLEST
from ppl.algebra.functions import LogAddExp
from ppl.checks.audit import Draws
from ppl.errors import Declined
from ppl.graph.joint import Joint, Unknown, log_density
from ppl.graph.prior import from_prior
from ppl.ir.nodes import Node, Source, Stage, nodes_under
from ppl.ir.reference import Point
from ppl.language.model import Deterministic
from ppl.planning.program import Program

Arrays = Mapping[str, np.ndarray]
HIGHER_FLOOR = 1e-250  # still nothing in a sum, but far from the true floor in a logarithm or a negative power
TRIED_DRAWS = 100
VAST, ORDINARY = 1e15, 1e9  # floats end their decimals at the first; draws that pass both are no matter of units
FEW_UNDERFLOWS = 0.001  # of the draws; so few move no quantile that is reported
FEW_FLOATS = 4  # neighbouring ones, which differ only by rounding
MOST_COPIES = 20  # so few draws in a chain might all be copies that resampling made


def symptoms(program: Program, arrays: Arrays, declared: Draws) -> list[str]:
    named = program.joint.model.named_vars
    deterministics = [node for name in arrays if isinstance(node := named.get(name), Deterministic)]
    return [
        *_undefined_draws(deterministics, arrays),
        *_underflows(program.joint, deterministics, declared),
        *_constant_draws(program, arrays),
        *_vast_draws(program, declared),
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


def _underflows(joint: Joint, deterministics: list[Deterministic], declared: Draws) -> Iterator[str]:
    """A draw that is too small for floats is stored at a floor. What changes with that floor is cut off by it."""
    for parent, draws in declared.items():
        is_floored = draws == float(SMALLEST)
        rows = np.flatnonzero(is_floored.any(axis=1))
        if len(rows) <= FEW_UNDERFLOWS * len(draws):
            continue
        tried = rows[:TRIED_DRAWS]
        stored = {unknown: x[tried] for unknown, x in declared.items()}
        raised = stored | {parent: np.where(is_floored, HIGHER_FLOOR, draws)[tried]}
        for name, source in _computed_from(parent, joint, deterministics):
            with np.errstate(all="ignore"):
                before, after = (Point(x, np.random.default_rng(0), tried.shape)[source] for x in (stored, raised))
            if not np.allclose(before, after, equal_nan=True):
                yield (
                    f"Draws of {parent} underflow, so {name}, which magnifies them, is cut off: "
                    "declare the variable on the logarithmic scale, or give it a less extreme prior."
                )


def _computed_from(parent: Unknown, joint: Joint, deterministics: list[Deterministic]) -> Iterator[tuple[str, Source]]:
    """The deterministics that read it, and a draw of each of its children that no data hold in place."""
    sources = {node.name: joint.lowering.array([node]) for node in deterministics}
    for unknown in joint.unknowns:
        if unknown is not parent and all(f.prior_of is not None for f in joint.factors if f.depends_on([unknown])):
            with suppress(Declined):
                sources[unknown.name] = from_prior(joint, unknown)
    return ((name, source) for name, source in sources.items() if parent in source.roots)


def _vast_draws(program: Program, declared: Draws) -> Iterator[str]:
    """In a softmax a vast term cancels itself, and takes the terms beside it along. That can make a false peak."""
    for unknown in program.sampled:
        sizes = np.abs(declared[unknown])
        is_vast = (sizes > VAST) & (sizes.min(axis=0) < ORDINARY)
        if is_vast.any(axis=1).mean() <= FEW_UNDERFLOWS:
            continue
        children = [factor for factor in program.choices.informed.touching([unknown]) if factor.prior_of is not unknown]
        if any(map(_adds_exponentials, nodes_under([log_density(children)]))):
            yield (
                f"Some draws of {unknown} are past {VAST:g}, where a softmax or a mixture loses its digits, so they "
                "may be there by rounding alone: give it a prior with lighter tails."
            )


def _adds_exponentials(node: Node) -> bool:
    is_log_sum = isinstance(node, Stage) and node.reduce == "logsumexp"
    return is_log_sum or any(plate.expr.has(LogAddExp) for plate in node.plates)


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
