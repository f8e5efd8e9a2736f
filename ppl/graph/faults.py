"""Explain a model that has no answer, and name the variable at fault."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ppl.errors import Error
from ppl.graph.blankets import inputs
from ppl.graph.conditions import conditions_of, mostly_unmet
from ppl.graph.joint import Factor, Joint, Unknown
from ppl.graph.trials import scattered
from ppl.language.tensor import ancestry, value_of
from ppl.language.variable import Variable


class NoPosterior(Error):
    """The density was zero at every point that was tried."""


def improper(joint: Joint, unknown: Unknown, evidence: str) -> Error:
    vague = [u.name for u in joint.unknowns if not u.proper and u is not unknown]
    also = f" (or {', '.join(vague[:3])})" if vague else ""
    return Error(
        f"The posterior of {unknown} is improper: {evidence}. Give {unknown}{also} a proper prior, or more data."
    )


def no_mass(joint: Joint, factors: Sequence[Factor]) -> Error:
    """Names what is impossible at every point tried; failing that, all the evidence."""
    names = {name for factor in factors for name in factor.names}
    suspects = [f for f in joint.factors if f.prior_of is None and names.intersection(f.names)]
    tries = max(2, min(200, 2_000_000 // max(sum(f.plate.rows for f in suspects), 1)))
    point = scattered(joint.unknowns, tries, np.random.default_rng(0), spread=4.0)
    never = [f for f in suspects if (~(point.rows(f.plate) > -np.inf)).all(axis=0).any()]
    blamed = list(dict.fromkeys(name for f in never or suspects or factors for name in f.names))
    causes = [u.name for u in joint.unknowns if any(u in f.plate.roots for f in never or suspects)]
    reasons = mostly_unmet(conditions_of(joint), point)
    for node in (joint.graph.nodes.get(name) for name in blamed[:5]):
        if isinstance(node, Variable) and node.distribution.event_ndim and node.distribution.has_hidden_demands:
            reasons.append(f"{node} may have invalid parameters, such as a covariance that is not positive definite.")
    return NoPosterior(
        f"{', '.join(blamed[:5])}: the data or constraints have probability zero at every value"
        f"{' of ' + ', '.join(causes[:5]) if causes else ''} that was tried, so there is no valid start and no "
        "posterior. Check the data against the supports, widen the priors, or give a valid point with init=."
        + "".join(f"\n{reason}" for reason in reasons)
    )


def hints(joint: Joint, unknown: Unknown) -> list[float]:
    """Numbers near which an unknown's mass may lie: those in its formulas, and a few of each array of data."""
    nodes = [joint.graph.nodes[n] for name in unknown.names[:1] for n in (name, *joint.graph.children[name][:8])]
    found = [hint for node in nodes for hint in getattr(getattr(node, "distribution", None), "hints", ())]
    tensors = [
        *(t for node in nodes for t in inputs(node)),
        *(n.observed for n in nodes if isinstance(n, Variable) and n.observed is not None),
    ]
    for node in ancestry(tensors)[:200]:
        if (
            not node.unknown
            and not node.args
            and node not in joint.live
            and not (isinstance(node, Variable) and node.observed in joint.live)
        ):
            values = value_of(node).ravel()
            found += values[:: max(1, len(values) // 6)][:8].tolist()
    return sorted({value for value in found if np.isfinite(value)})[:48]
