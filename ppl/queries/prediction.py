"""`predict`: run a model forwards, from its prior or from the draws of a fit, on its own data or on new data."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import networkx as nx
import numpy as np

from ppl.errors import Declined, Error
from ppl.graph.blankets import Graph
from ppl.graph.constraints import may_fail_unseen, open_demands
from ppl.graph.joint import Joint, Unknown, joint_of
from ppl.inference.derived import log_priors, stacked
from ppl.inference.driver import infer
from ppl.inference.recovery import Recovery
from ppl.inference.settings import key_from, require_room, whole
from ppl.language.model import Data, Deterministic, Model, Potential, require_model
from ppl.language.redeclaration import new_values, redeclared
from ppl.language.tensor import Measured, ancestry, value_of
from ppl.language.variable import Variable
from ppl.native.workers import Workers, available_cores
from ppl.planning.auction import Choice, Unfit
from ppl.queries.inversion import inverted, invertible
from ppl.results import Plan, Result, Step
from ppl.results.text import abbreviate
from ppl.rewrites.block import Block
from ppl.strategies.direct import Direct

Arrays = Mapping[str, np.ndarray]


def predict(
    model: Model,
    result: Result | None = None,
    data: Mapping[str, Any] | None = None,
    seed: Any = None,
    *,
    draws: int | None = None,
) -> Result:
    """Draws of what a model observes, of its deterministics, and of the variables with no data below them.

    With a `result`, there is one for each of its draws. With none, every variable is drawn from the prior, in four
    chains of `draws`; potentials count as part of the prior. `data` replaces the values of `ppl.Data`, at any length,
    for this call alone.
    """
    graph, rng = Graph(require_model(model)), np.random.default_rng(key_from(seed))
    observed = [v for v in graph.nodes.values() if isinstance(v, Variable) and v.observed is not None]
    potentials = [name for name, node in graph.nodes.items() if isinstance(node, Potential)]
    with model._lock:
        new = new_values(model, {} if data is None else data)
        new = {node: to for node, to in new.items() if not np.array_equal(node.value, to.value, equal_nan=True)}
        if result is not None:
            held = graph.above([*potentials, *(v.name for v in observed)]) - {v.name for v in observed}
            _require_fitting(graph, result, held, draws)
            outdated = _outdated(joint_of(model), result, new)
            for name in sorted(held & outdated.keys()):
                raise Error(outdated[name])
            afresh = {*outdated, *(v.name for v in observed)}
            afresh.update(*(nx.descendants(graph.digraph, name) for name in outdated))
            held |= (_truncated(joint_of(model)) & set(result)) - afresh
        forward, _ = redeclared(model, new, forget=True, skip=[Potential])
        constrained = redeclared(model, new, forget=True)[0] if result is None else forward
        shown = {} if new else {v.name: value_of(v.observed) for v in observed}  # type: ignore[arg-type]
    joint, notes, problems = joint_of(forward), [], []
    if result is not None:
        given, size = result, result._size()
    else:
        size = 4, 1000 if draws is None else whole("draws", draws)
        stuck = [u for u in joint.unknowns if not invertible(u.law) and _generator(joint, u) is None]
        held = graph.above(potentials) | graph.with_ancestors(n for u in stuck for n in u.names) | _truncated(joint)
        held.update(*(u.names for u in joint.unknowns if held.intersection(u.names)))
        given = infer(constrained, draws=size[1], seed=rng, keep=held, check=False) if held else Result({}, Plan(()))
        if given.interrupted:
            raise KeyboardInterrupt
        notes, problems = [f"{name} counts as part of the prior" for name in potentials], given.warnings
    names = [
        name
        for name, node in forward.named_vars.items()
        if isinstance(node, Deterministic) or (isinstance(node, Variable) and (result is None or name not in held))
    ]
    for name in held.intersection(given):
        if given[name].shape[2:] != forward[name].shape:
            raise Error(
                f"{name} was fitted with shape {given[name].shape[2:]}, but here it would have {forward[name].shape}. "
                "Use the model that made the result; for new units, declare a new variable with no data below it."
            )
    sizes = {name: forward[name].size for name in names}
    require_room(size[0] * size[1], 8 * sum(sizes.values()), max(sizes, key=sizes.__getitem__, default=""))
    arrays, steps, doubts = _forwards(joint, given, held, names, size[0] * size[1], rng)
    prediction = Result(
        {name: np.moveaxis(arrays[name], -1, 0).reshape(*size, *forward[name].shape) for name in names},
        Plan(tuple(steps), tuple(graph.digraph.edges), (), tuple(notes)),
        problems=problems + doubts,
        dims={name: forward[name].dims for name in names if forward[name].dims},
        coords=forward.coords,
        observed=shown,
        predictive="prior" if result is None else "posterior",
    )
    _ = prediction.converged
    return prediction


def _truncated(joint: Joint) -> set[str]:
    """The variables whose prior a later parameter may cut off, by leaving its range. Only `infer` can draw those."""
    names = [name for demand in open_demands(joint) for name in demand.names]
    names += [name for name, v in joint.graph.nodes.items() if isinstance(v, Variable) and may_fail_unseen(v)]
    return joint.graph.above(names)


def _require_fitting(graph: Graph, result: Result, held: set[str], draws: int | None) -> None:
    """The model may have grown since the fit, by variables with no data below them, but not otherwise."""
    if not isinstance(result, Result) or result.predictive or not len(result):
        raise Error(f"{result!r} is not a fit. Pass what ppl.infer or ppl.load returned, and new data as data=.")
    if draws is not None:
        raise Error("draws= is for the prior. With a result, there is one prediction for each of its draws.")
    fitted = nx.DiGraph(list(result.plan.edges))
    latent = {name for step in result.plan for name in step.variables}
    fitted.add_nodes_from([*result.plan.observed, *latent])
    potentials = {
        name for name, node in graph.nodes.items() if isinstance(node, Potential) and graph.digraph.pred[name]
    }
    observed = {name for name, node in graph.nodes.items() if getattr(node, "observed", None) is not None}
    for name in sorted(held | observed | potentials | (set(fitted) - latent)):
        same = name in fitted and name in graph.nodes and set(fitted.pred[name]) == set(graph.digraph.pred[name])
        if not same or (name in observed) != (name in result.plan.observed):
            raise Error(f"The result is from another model: the two differ at {name}. Pass the model that was fitted.")


def _outdated(joint: Joint, result: Result, new: Collection[Data]) -> dict[str, str]:
    """Draws carry over only to the prior that they were fitted under. For each variable whose do not, the reason."""
    then, now, found = result._log_priors(), log_priors(joint, result), {}
    for unknown in joint.unknowns:
        for variable, _ in () if unknown.imputed else unknown.members:
            written = ancestry(variable.inputs)
            if changed := [node for node in written if node in set(new)]:
                found[variable.name] = (
                    f"{variable} was fitted given the old {changed[0]}, so its shape and its draws do not carry over "
                    f"to the new. For new units, declare a new variable like {variable}, with no data below it, on "
                    "data of its own."
                )
            # A prior that was scaled by the number of rows keeps the scale of the fit.
            comparable = unknown.name in then.keys() & now and not any(isinstance(node, Measured) for node in written)
            if comparable and not np.allclose(then[unknown.name], now[unknown.name], 1e-8, 1e-8, equal_nan=True):
                found[variable.name] = (
                    f"{unknown} was fitted under another prior: a number or some data that it depends on has changed, "
                    "so its draws do not carry over. Fit this model; or, for new units, declare a new variable like it."
                )
    return found


def _generator(joint: Joint, unknown: Unknown) -> Choice | None:
    block = Block(joint, (unknown,), [], "prior")
    try:
        return Choice(block, Direct(), Direct().bid(block))
    except Declined:
        return None


def _forwards(
    joint: Joint, given: Arrays, held: set[str], names: list[str], count: int, rng: np.random.Generator
) -> tuple[Arrays, list[Step], list[str]]:
    """Generators run together in native code, which pauses wherever a CDF has to be inverted."""
    values, pending, steps = dict[Unknown, np.ndarray](), list[Choice](), []
    needed = {v.name for v in ancestry([joint.model[name] for name in names]) if isinstance(v, Variable)}
    needed.update(*(joint.graph.digraph.pred[name] for name in needed - held))

    def complete(names: list[str], judge: bool) -> Any:
        drawn = {*values, *(unknown for choice in pending for unknown in choice.block.unknowns)}
        demands = [
            demand
            for demand in open_demands(joint)
            if not held.issuperset(demand.names)
            and all(r in drawn for r in demand.plate.roots if isinstance(r, Unknown))
        ]
        completion = Recovery(joint, [u for u in joint.unknowns if u in values], pending, names, (), judge, demands)
        try:
            return completion(values, count, int(rng.integers(2**63)), Workers(available_cores()))
        except Unfit as unfit:
            raise Error(f"{unfit.choice.block} cannot be predicted: {unfit}. Check its priors and data.") from None

    for unknown in joint.unknowns:
        if held.issuperset(unknown.names):
            if needed.intersection(unknown.names) or unknown.names[0] in given:
                values[unknown] = stacked(unknown, given)
            continue
        if held.intersection(unknown.names):
            raise Error(f"{unknown} are declared alike, but only some have data below them. Declare them with shape=.")
        if choice := _generator(joint, unknown):
            pending.append(choice)
        else:
            drawn = complete([name for c in pending for name in c.block.names], False).arrays
            for u in (c.block.only for c in pending):
                values[u] = np.concatenate([drawn[name].reshape(-1, count) for name in u.names], dtype=float)
            pending.clear()
            values[unknown] = np.zeros((unknown.size, count))
            for variable, _ in unknown.members:
                try:
                    found = inverted(joint, variable.distribution, variable.shape, values, count, rng)
                except Declined as reason:
                    raise Error(f"{variable} cannot be predicted: {reason}. Give it another distribution.") from None
                values[unknown][joint.lowering.places[variable][1]] = found
        how = ("direct", "drawn by its generator") if choice else ("inverse_cdf", "its CDF is inverted numerically")
        parents = joint.graph.digraph.pred[unknown.names[0]]
        words = how[1] + f", given {abbreviate(list(parents))}" * bool(parents)
        steps.append(Step(unknown.names, how[0], words, joint.graph.blanket(unknown.names), None, {}, unknown.label))
    done = complete(names, len(values) + len(pending) == len(joint.unknowns))
    return done.arrays, steps, done.problems
