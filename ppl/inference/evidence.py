"""The marginal likelihood under a prior of mass one, or the reason that there is none.

The samplers estimate the mass of the density as it was computed. Two corrections make that the evidence: for
normalisers that the density left out, and for the share of the prior that puts a parameter out of its range.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ppl.errors import Declined
from ppl.graph.constraints import is_untruncated, may_fail_unseen, open_demands
from ppl.graph.joint import Joint, Unknown, joint_of, log_density
from ppl.graph.prior import Prior
from ppl.inference.compiled import CompiledProgram
from ppl.ir.nodes import Routine, nodes_under
from ppl.language.model import Potential
from ppl.language.redeclaration import redeclared
from ppl.language.variable import Variable
from ppl.results.result import Evidence
from ppl.strategies.protocol import Sample

# The draws from the prior that find the share of it that is valid. More give a smaller error, in more time and memory.
MOST_PRIOR_DRAWS = 200_000
LEAST_PRIOR_DRAWS = 1000
MOST_PRIOR_ROWS = 4_000_000  # draws, times the rows of the factors and the price of any routines
FEWEST_VALID = 100  # with fewer, that share is not known to a tenth
PRIOR_STREAM = 3  # keeps these random numbers apart from others that follow from the run's key


def evidence(program: CompiledProgram, samples: Sequence[Sample], log_constant: float, key: int) -> Evidence:
    """`log_constant` is the sum of the factors that no sampler saw, as nothing unknown is left in them."""
    try:
        log_mass = log_constant - _log_missing_normalisers(program)
        if program.markov:
            raise Declined('a Markov chain gives no evidence: try method="smc"')
        for sample in samples:
            if sample.log_evidence is None:
                raise Declined("the envelope is for the density as it was typed, whose mass is not known")
            log_mass += sample.log_evidence
        log_valid, valid_error = _log_valid_share(program.joint, key)
    except Declined as reason:
        return Evidence(None, None, str(reason))
    error = math.hypot(valid_error, *(sample.log_evidence_error for sample in samples))
    return Evidence(log_mass - log_valid, error)


def _log_missing_normalisers(program: CompiledProgram) -> float:
    """The log of what the factors' densities integrate to. Variables with no data below them have no factors."""
    joint = program.joint
    total = 0.0
    for variable in joint.graph.nodes.values():
        if not isinstance(variable, Variable) or variable.distribution.normalised:
            continue
        has_data_below = variable.unknown and joint.lowering.places[variable][0] in program.choices.informed.unknowns
        has_factor = np.broadcast_to(~variable.missing | has_data_below, variable.shape)
        has_factor = np.asarray(has_factor.any(axis=tuple(range(-variable.distribution.event_ndim, 0))))
        if not has_factor.any():
            continue
        log_normaliser = variable.distribution.missing_normaliser()
        if log_normaliser is None:
            raise Declined(f"the density of {variable} is improper, or has a normaliser that is not known")
        total += float(np.broadcast_to(log_normaliser, has_factor.shape)[has_factor].sum())
    return total


def _log_valid_share(joint: Joint, key: int) -> tuple[float, float]:
    """The log of the share of the prior that leaves every parameter in range, and the error of that log.

    Parameters out of range have no density, so the prior is what is left of it, scaled up.
    """
    if is_untruncated(joint):
        return 0.0, 0.0
    without_data = joint_of(redeclared(joint.model, {}, forget=True, skip=[Potential])[0])
    prior = Prior(without_data, _unknowns_that_decide_validity(without_data, joint))
    if not prior.is_exact:
        raise Declined("a parameter can leave its range, and the prior cannot be drawn to see how often it does")
    rows = 1.0 + sum(factor.plate.rows for factor in without_data.factors)
    rows += sum(node.price for node in nodes_under([log_density(without_data.factors)]) if isinstance(node, Routine))
    count = int(np.clip(MOST_PRIOR_ROWS // rows, LEAST_PRIOR_DRAWS, MOST_PRIOR_DRAWS))
    with np.errstate(all="ignore"):
        draws = prior.simulate(count, np.random.default_rng([key, PRIOR_STREAM]))
        valid = int(prior.valid(draws).sum())
    if valid < FEWEST_VALID:
        raise Declined(f"only {valid} of {count:,} draws from the prior leave every parameter in range")
    binomial_error = math.sqrt((count - valid + 1) / (valid * count))  # the 1 keeps it positive if all are valid
    return math.log(valid / count), binomial_error


def _unknowns_that_decide_validity(without_data: Joint, joint: Joint) -> set[Unknown]:
    """A parameter that the observations alone keep in range truncates nothing, whatever the other parameters do."""
    in_doubt = {name for demand in open_demands(joint) for name in demand.names}
    in_doubt |= {name for name, v in joint.graph.nodes.items() if isinstance(v, Variable) and may_fail_unseen(v)}
    demands = [demand for demand in open_demands(without_data) if in_doubt.intersection(demand.names)]
    in_demands = {root for demand in demands for root in demand.plate.roots if isinstance(root, Unknown)}
    doubted = [u for u in without_data.unknowns if in_doubt.intersection(u.names)]
    return in_demands | {u for u in doubted if any(may_fail_unseen(variable) for variable, _ in u.members)}
