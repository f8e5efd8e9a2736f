"""What finished draws can show to be wrong, apart from the diagnostics of chains."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from ppl.algebra.families import SMALLEST
from ppl.graph.joint import log_density
from ppl.inference.program import Program
from ppl.language.model import Deterministic
from ppl.language.tensor import ancestry
from ppl.language.variable import Variable
from ppl.rewrites.cost import work
from ppl.strategies.target import Priors

Arrays = Mapping[str, np.ndarray]
WITNESSES, MOST_WORK, MOST_SIZE = 4000, 1000, 50  # draws from the prior; and the model that is small enough for them
MAGNIFIED = 300  # the logarithm of the smallest draw is about -690, and any negative power of it is vast


def symptoms(program: Program, arrays: Arrays) -> list[str]:
    named = program.joint.model._named
    deterministics = [node for name in arrays if isinstance(node := named.get(name), Deterministic)]
    found = [*_undefined(deterministics, arrays), *_cut_off(deterministics, arrays), *_points(program, arrays)]
    return found + list(_unvisited(program, arrays))


def _undefined(deterministics: list[Deterministic], arrays: Arrays) -> Iterator[str]:
    for node in deterministics:
        if np.isnan(arrays[node.name]).any():
            yield f"Some draws of {node} are NaN: look for a division by zero, or a log or root of a negative number."


def _cut_off(deterministics: list[Deterministic], arrays: Arrays) -> Iterator[str]:
    for parent in ancestry(deterministics):
        if not (isinstance(parent, Variable) and parent.name in arrays) or parent.distribution.discrete:
            continue
        draws = arrays[parent.name]
        floored = (draws == float(SMALLEST)).reshape(*draws.shape[:2], -1).any(axis=2)
        for node in deterministics if floored.mean() > 0.001 else ():
            if (np.abs(arrays[node.name][floored]) > MAGNIFIED).any() and parent in set(ancestry([node])):
                yield (
                    f"Draws of {parent} underflow, so {node}, which magnifies them, is cut off: "
                    "declare the variable on the logarithmic scale, or give it a less extreme prior."
                )


def _points(program: Program, arrays: Arrays) -> Iterator[str]:
    for unknown in (unknown for choice in program.independent for unknown in choice.block.unknowns):
        x, plain = (
            arrays.get(unknown.name),
            not (unknown.discrete or unknown.imputed) and unknown.geometry == "interval",
        )
        if plain and x is not None and x.shape[1] > 20 and (x == x[0, 0]).all(axis=(0, 1)).any():
            yield (
                f"Every draw of {unknown} is the same number, so the posterior may be improper: look for data that "
                "can be fitted with no error at all, and keep their scale away from zero."
            )


def _unvisited(program: Program, arrays: Arrays) -> Iterator[str]:
    """Chains that all found one mode agree with each other. Under few data, the weighted prior can show another."""
    joint, core = program.joint, program.dispatch.core.unknowns
    likelihood = log_density(factor for factor in joint.factors if factor.prior_of is None)
    if not program.markov or sum(u.size for u in core) > MOST_SIZE or work([likelihood]) > MOST_WORK:
        return
    priors = Priors(joint, core)
    if None in priors.sources.values():
        return
    with np.errstate(all="ignore"):
        drawn = priors(WITNESSES, np.random.default_rng(0))
        log_weights = np.fmax(drawn[likelihood] + np.zeros((WITNESSES, 1)), -np.inf)[:, 0]
        weights = np.exp(log_weights - log_weights.max())
    for unknown in program.sampled:
        if (
            (x := arrays.get(unknown.name)) is not None
            and x.shape[1] > 100
            and not unknown.discrete
            and not unknown.imputed
        ):
            low, high = (end.ravel() for end in (x.min(axis=(0, 1)), x.max(axis=(0, 1))))
            far = weights[((drawn[unknown] < 2 * low - high) | (drawn[unknown] > 2 * high - low)).any(axis=1)]
            if far.sum() > 0.1 * weights.sum() and far.sum() > 2 * far.max():  # much mass, and not from one draw
                yield (
                    f"Draws from the prior find mass far from every draw of {unknown}, so the chains may all have "
                    'missed a mode: try method="auto" or "smc".'
                )
