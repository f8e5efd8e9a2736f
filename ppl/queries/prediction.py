"""`predict`: run a model forwards, from its prior or from the draws of a fit, on its own data or on new data."""

from __future__ import annotations

import math
import zlib
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from ppl.errors import Declined, Error, caution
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
from ppl.results.record import Declared
from ppl.results.text import abbreviate
from ppl.rewrites.block import Block
from ppl.strategies.direct import Direct
from ppl.strategies.protocol import Bid

Arrays = Mapping[str, np.ndarray]
PRIOR_CHAINS, PRIOR_DRAWS = 4, 1000  # as `infer` gives by default
SAME_PRIOR = 1e-8  # log priors that differ by less have only been rounded differently
FORWARD_STREAM = 4  # keeps these random numbers apart from those of a fit with the same seed


class Given(NamedTuple):
    """What a prediction starts from: the draws of the `held` variables, which are not drawn again."""

    result: Result
    held: set[str]
    size: tuple[int, ...]  # chains and draws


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
    graph = Graph(require_model(model))
    key = key_from(seed)
    with model._lock:
        new = _changed_data(model, {} if data is None else data)
        given = None if result is None else _given_by_fit(model, graph, result, new, draws)
        _caution_of_forgotten(graph, new)
        if given is not None:
            _caution_of_potentials(graph)
        forward, _ = redeclared(model, new, forget=True, skip=[Potential])
        with_potentials = redeclared(model, new, forget=True)[0] if given is None else forward
        observed = {} if new else {v.name: value_of(v.observed) for v in _observed(graph)}  # type: ignore[arg-type]
        declared = Declared.of(model)
        latest = {name: value_of(forward[name]) for name in declared.constant_data}
        declared = declared._replace(constant_data=latest)
    notes, problems = [], []
    if given is None:
        given = _given_by_prior(joint_of(forward), with_potentials, graph, draws, key)
        notes = [f"{name} counts as part of the prior" for name in _potentials(graph)]
        problems = given.result.warnings
    names = _predicted_names(forward, without=set() if result is None else given.held)
    _require_same_shapes(forward, given)
    count = math.prod(given.size)
    sizes = {name: forward[name].size for name in names}
    require_room(count, 8 * sum(sizes.values()), max(sizes, key=sizes.__getitem__, default=""))
    simulation = Simulation(joint_of(forward) if result is None else Joint(forward, given.held), given.held, count, key)
    arrays, doubts = simulation.run(given.result, names)
    prediction = Result(
        {name: np.moveaxis(arrays[name], -1, 0).reshape(*given.size, *forward[name].shape) for name in names},
        Plan(tuple(simulation.steps), graph.edges, (), tuple(notes)),
        problems=problems + doubts,
        dims={name: forward[name].dims for name in names if forward[name].dims},
        coords=forward.coords,
        observed=observed,
        declared=declared,
        predictive="prior" if result is None else "posterior",
    )
    _ = prediction.converged  # reading it gives any warning
    return prediction


def _observed(graph: Graph) -> list[Variable]:
    return [node for node in graph.nodes.values() if isinstance(node, Variable) and node.observed is not None]


def _potentials(graph: Graph) -> list[str]:
    return [name for name, node in graph.nodes.items() if isinstance(node, Potential)]


def _changed_data(model: Model, data: Mapping[str, Any]) -> dict[Data, Any]:
    replacements = new_values(model, data)
    return {old: new for old, new in replacements.items() if not np.array_equal(old.value, new.value, equal_nan=True)}


def _caution_of_forgotten(graph: Graph, new: Mapping[Any, Any]) -> None:
    """New observations are only a length to a prediction, which is a surprise if they are a modelled predictor."""
    observed = _observed(graph)
    predictors = {parent for variable in observed for parent in graph.parents[variable.name]}
    for variable in observed:
        replaced = [data for data in variable.observed_data if data in new and not np.isnan(new[data].value).all()]
        if replaced and variable.name in predictors:
            caution(
                f"The new {replaced[0]} give only the shape of {variable}, which is drawn afresh with all that depends "
                f"on it. To predict at those values, pass them as the draws of {variable} to ppl.simulate."
            )


def _caution_of_potentials(graph: Graph) -> None:
    """A potential has weighed the fit, but it cannot weigh what is drawn forwards from that."""
    observed = {variable.name for variable in _observed(graph)}
    for potential in _potentials(graph):
        if weighed := sorted(observed.intersection(graph.parents[potential])):
            caution(
                f"{abbreviate(weighed)} is drawn afresh from its distribution alone, and so need not obey {potential}. "
                "If that is a constraint, state it in the distribution, as with ppl.Truncated."
            )


def _predicted_names(model: Model, without: set[str]) -> list[str]:
    return [
        name
        for name, node in model.named_vars.items()
        if isinstance(node, Deterministic) or (isinstance(node, Variable) and name not in without)
    ]


def _given_by_fit(model: Model, graph: Graph, result: Result, new: Collection[Data], draws: int | None) -> Given:
    """A fit holds the variables that have evidence below them, and those that only `infer` can draw."""
    observed = {variable.name for variable in _observed(graph)}
    held = graph.above([*_potentials(graph), *observed]) - observed
    _require_fit_of_this_model(graph, result, held, draws)
    joint = joint_of(model)
    outdated = _outdated_variables(joint, result, new)
    if lost := held & outdated.keys():
        raise Error(outdated[min(lost)])
    unheld = graph.digraph.subgraph(graph.nodes.keys() - held)
    drawn_afresh = observed.union(outdated, *(nx.descendants(unheld, name) for name in {*observed, *outdated}))
    held |= (_truncated_variables(joint) & set(result)) - drawn_afresh
    return Given(result, held, result._size())


def _given_by_prior(joint: Joint, with_potentials: Model, graph: Graph, draws: int | None, key: int) -> Given:
    """Infer the part of the prior that cannot be simulated forwards, as under a potential."""
    draws = PRIOR_DRAWS if draws is None else whole("draws", draws)
    undrawable = [u for u in joint.unknowns if not invertible(u.law) and _generator(joint, u) is None]
    held = graph.above(_potentials(graph)) | _truncated_variables(joint)
    held |= graph.with_ancestors(name for unknown in undrawable for name in unknown.names)
    for unknown in joint.unknowns:  # variables that were declared alike stay together
        if held.intersection(unknown.names):
            held.update(unknown.names)
    result = infer(with_potentials, draws=draws, seed=key, keep=held, check=False) if held else Result({}, Plan(()))
    if result.interrupted:
        raise KeyboardInterrupt
    return Given(result, held, (PRIOR_CHAINS, draws))


def _require_same_shapes(model: Model, given: Given) -> None:
    for name in given.held.intersection(given.result):
        fitted = given.result[name].shape[2:]
        if fitted != model[name].shape:
            raise Error(
                f"{name} was fitted with shape {fitted}, but here it would have {model[name].shape}. "
                "Use the model that made the result; for new units, declare a new variable with no data below it."
            )


def _truncated_variables(joint: Joint) -> set[str]:
    """The variables whose prior a later parameter may cut off, by leaving its range. Only `infer` can draw those."""
    names = [name for demand in open_demands(joint) for name in demand.names]
    names += [name for name, v in joint.graph.nodes.items() if isinstance(v, Variable) and may_fail_unseen(v)]
    return joint.graph.above(names)


def _require_fit_of_this_model(graph: Graph, result: Result, held: set[str], draws: int | None) -> None:
    """The model may have grown since the fit, by variables with no data below them, but not otherwise."""
    if not isinstance(result, Result) or result.predictive or not len(result):
        raise Error(f"{result!r} is not a fit. Pass what ppl.infer or ppl.load returned, and new data as data=.")
    if draws is not None:
        raise Error("draws= is for the prior. With a result, there is one prediction for each of its draws.")
    fitted = nx.DiGraph(list(result.plan.edges))
    latent = {name for step in result.plan for name in step.variables}
    fitted.add_nodes_from([*result.plan.observed, *latent])
    potentials = {name for name in _potentials(graph) if graph.parents[name]}
    observed = {variable.name for variable in _observed(graph)}
    for name in sorted(held | observed | potentials | (set(fitted) - latent)):
        same = name in fitted and name in graph.nodes and set(fitted.pred[name]) == set(graph.parents[name])
        if not same or (name in observed) != (name in result.plan.observed):
            raise Error(f"The result is from another model: the two differ at {name}. Pass the model that was fitted.")


def _outdated_variables(joint: Joint, result: Result, new: Collection[Data]) -> dict[str, str]:
    """Draws carry over only to the prior that they were fitted under. For each variable whose do not, the reason."""
    then, now = result._log_priors(), log_priors(joint, result)
    new = {*new, *_replaced_since(result, joint.model)}
    found = {}
    for unknown in joint.unknowns:
        for variable, _ in () if unknown.imputed else unknown.members:
            written = ancestry(variable.inputs)
            if changed := [node for node in written if node in new]:
                found[variable.name] = (
                    f"{variable} was fitted given the old {changed[0]}, so its shape and its draws do not carry over "
                    f"to the new. For new units, declare a new variable like {variable}, with no data below it, on "
                    "data of its own."
                )
            # A prior that was scaled by the number of rows keeps the scale of the fit.
            comparable = unknown.name in then.keys() & now and not any(isinstance(node, Measured) for node in written)
            if comparable and not np.allclose(
                then[unknown.name], now[unknown.name], SAME_PRIOR, SAME_PRIOR, equal_nan=True
            ):
                found[variable.name] = (
                    f"{unknown} was fitted under another prior: a number or some data that it depends on has changed, "
                    "so its draws do not carry over. Fit this model; or, for new units, declare a new variable like it."
                )
    return found


def _replaced_since(result: Result, model: Model) -> list[Data]:
    """The data to which `set_data` has given other values than those of the fit."""
    fitted = result._declared.constant_data
    recorded = [node for name, node in model.named_vars.items() if isinstance(node, Data) and name in fitted]
    return [data for data in recorded if not np.array_equal(data.value, fitted[data.name], equal_nan=True)]


def _generator(joint: Joint, unknown: Unknown) -> Choice | None:
    block = Block(joint, (unknown,), [], "prior")
    try:
        bid = Direct().bid(block)
        assert isinstance(bid, Bid)
        return Choice(block, Direct(), bid)
    except Declined:
        return None


class Simulation:
    """Ancestral sampling. Generators run together in native code, which pauses wherever a CDF has to be inverted.

    The held draws may come from a call with the same seed. The noise that made them must not be used again below them,
    so the stream depends on what is held.
    """

    def __init__(self, joint: Joint, held: set[str], count: int, key: int) -> None:
        self.joint, self.held, self.count = joint, held, count
        self.rng = np.random.default_rng([key, FORWARD_STREAM, zlib.crc32(ascii(sorted(held)).encode())])
        self.values: dict[Unknown, np.ndarray] = {}  # each shaped (size, count)
        self.pending: list[Choice] = []  # generators that have yet to run
        self.steps: list[Step] = []

    def run(self, given: Arrays, names: list[str]) -> tuple[Arrays, list[str]]:
        """The draws of these names, and any warnings about them."""
        needed = self._needed_for(names)
        for unknown in self.joint.unknowns:
            if self.held.issuperset(unknown.names):
                if needed.intersection(unknown.names) or unknown.names[0] in given:
                    self.values[unknown] = stacked(unknown, given)
            elif self.held.intersection(unknown.names):
                raise Error(
                    f"{unknown} are declared alike, but only some have data below them. Declare them with shape=."
                )
            elif choice := _generator(self.joint, unknown):
                self.pending.append(choice)
                self._record(unknown, "direct", "drawn by its generator")
            else:
                self._run_pending()
                self._invert(unknown)
                self._record(unknown, "inverse_cdf", "its CDF is inverted numerically")
        done = self._generated(names, checks=True)
        return done.arrays, done.problems

    def _needed_for(self, names: list[str]) -> set[str]:
        """The variables in these expressions, and the parents of those among them that are drawn."""
        nodes = ancestry([self.joint.model[name] for name in names])
        used = {node.name for node in nodes if isinstance(node, Variable)}
        return used.union(*(self.joint.graph.parents[name] for name in used - self.held))

    def _generated(self, names: list[str], checks: bool) -> Any:
        """Run the pending generators, and check each parameter that the draws so far decide."""
        joint = self.joint
        demands = [demand for demand in open_demands(joint) if not self.held.issuperset(demand.names)]
        known = [unknown for unknown in joint.unknowns if unknown in self.values]
        recovery = Recovery(joint, known, self.pending, names, (), checks, demands)
        try:
            return recovery(self.values, self.count, int(self.rng.integers(2**63)), Workers(available_cores()))
        except Unfit as unfit:
            raise Error(f"{unfit.choice.block} cannot be predicted: {unfit}. Check its priors and data.") from None

    def _run_pending(self) -> None:
        unknowns = [choice.block.only for choice in self.pending]
        arrays = self._generated([name for unknown in unknowns for name in unknown.names], checks=False).arrays
        for unknown in unknowns:
            parts = [arrays[name].reshape(-1, self.count) for name in unknown.names]
            self.values[unknown] = np.concatenate(parts, dtype=float)
        self.pending.clear()

    def _invert(self, unknown: Unknown) -> None:
        joint, values = self.joint, self.values
        values[unknown] = np.zeros((unknown.size, self.count))
        for variable, _ in unknown.members:
            try:
                found = inverted(joint, variable.distribution, variable.shape, values, self.count, self.rng)
            except Declined as reason:
                raise Error(f"{variable} cannot be predicted: {reason}. Give it another distribution.") from None
            values[unknown][joint.lowering.places[variable][1]] = found

    def _record(self, unknown: Unknown, method: str, reason: str) -> None:
        graph = self.joint.graph
        if parents := graph.parents[unknown.names[0]]:
            reason += f", given {abbreviate(parents)}"
        self.steps.append(Step(unknown.names, method, reason, graph.blanket(unknown.names), None, {}, unknown.label))
