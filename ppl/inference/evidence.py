"""The marginal likelihood under a prior of mass one, or the reason that there is none."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ppl.errors import Declined
from ppl.graph.constraints import is_untruncated, may_fail_unseen, open_demands
from ppl.graph.joint import Joint, Unknown, joint_of
from ppl.graph.prior import Prior
from ppl.inference.compiled import CompiledProgram
from ppl.language.model import Potential
from ppl.language.redeclaration import redeclared
from ppl.language.variable import Variable
from ppl.results.result import Evidence
from ppl.strategies.protocol import Sample

MOST_DRAWS, MOST_NUMBERS = 200_000, 4_000_000  # from the prior, to find the share of it that is valid
FEWEST_VALID = 100  # with fewer, that share is not known to a tenth


def evidence(program: CompiledProgram, samples: Sequence[Sample], log_constant: float, key: int) -> Evidence:
    try:
        log_mass = log_constant - _missing_normalisers(program)
        if program.markov:
            raise Declined('a Markov chain gives no evidence: try method="smc"')
        for sample in samples:
            if sample.log_evidence is None:
                raise Declined("the envelope is for the density as it was typed, whose mass is not known")
            log_mass += sample.log_evidence
        log_valid, error = _log_valid_share(program.joint, key)
    except Declined as reason:
        return Evidence(None, None, str(reason))
    return Evidence(log_mass - log_valid, math.hypot(error, *(sample.log_evidence_error for sample in samples)))


def _missing_normalisers(program: CompiledProgram) -> float:
    """The log of what the factors' densities integrate to. Variables with no data below them have no factors."""
    total, joint = 0.0, program.joint
    for variable in joint.graph.nodes.values():
        if isinstance(variable, Variable) and not variable.distribution.normalised:
            in_core = variable.unknown and joint.lowering.places[variable][0] in program.planner.core.unknowns
            counted = np.broadcast_to(~variable.missing | in_core, variable.shape)
            if not counted.any():
                continue
            if (missing := variable.distribution.missing_normaliser()) is None:
                raise Declined(f"the density of {variable} is improper, or has a normaliser that is not known")
            total += float(np.broadcast_to(missing, variable.shape)[counted].sum())
    return total


def _log_valid_share(joint: Joint, key: int) -> tuple[float, float]:
    """Parameters out of range have no density, so the prior is what is left of it, scaled up. Also the error."""
    if is_untruncated(joint):
        return 0.0, 0.0
    forward = joint_of(redeclared(joint.model, {}, forget=True, skip=[Potential])[0])
    deciding = {root for demand in open_demands(forward) for root in demand.plate.roots if isinstance(root, Unknown)}
    deciding |= {u for u in forward.unknowns if any(may_fail_unseen(variable) for variable, _ in u.members)}
    prior = Prior(forward, deciding)
    if not prior.is_exact:
        raise Declined("a parameter can leave its range, and the prior cannot be drawn to see how often it does")
    count = int(np.clip(MOST_NUMBERS // (1 + sum(f.plate.rows for f in forward.factors)), 1000, MOST_DRAWS))
    with np.errstate(all="ignore"):
        valid = int(prior.valid(prior.simulate(count, np.random.default_rng([key, 3]))).sum())
    if valid < FEWEST_VALID:
        raise Declined(f"only {valid} of {count:,} draws from the prior leave every parameter in range")
    return math.log(valid / count), math.sqrt((count - valid + 1) / (valid * count))
