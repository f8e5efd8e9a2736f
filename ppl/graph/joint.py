"""A model's joint density: its unknowns, and the factors whose rows add up to its logarithm."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from sympy import Add, Expr, S

from ppl.algebra.expansion import assuming
from ppl.algebra.functions import Equal, Less, LessEqual, Require, Where
from ppl.algebra.intervals import INF, REAL, UNIT, Interval, coarse
from ppl.distributions.base import Distribution
from ppl.distributions.transforms import simplex
from ppl.errors import Declined, Error
from ppl.graph.blankets import Graph, inputs
from ppl.graph.layout import numbering, spread
from ppl.graph.lowering import Lowering
from ppl.graph.network import Network
from ppl.graph.terms import Term, alike, joined, plate_of
from ppl.ir.long_data import LongData
from ppl.ir.nodes import SELF, Column, Constants, Input, Part, Plate, Scope, Source, Stage, redirected
from ppl.ir.reference import Point
from ppl.language import tensor as t
from ppl.language.dtypes import INTEGER
from ppl.language.extension import Checked, Precomputed
from ppl.language.linear_algebra import MatrixOperation
from ppl.language.model import Data, Model, Potential
from ppl.language.recurrence import Recurrence
from ppl.language.tensor import Tensor, ancestry
from ppl.language.transform import Transform
from ppl.language.variable import Variable, deciding_range
from ppl.progress import phase

MOST_UNKNOWNS, MOST_FACTORS = 300, 1500  # distinct ones, after a network and those declared alike have merged
MOST_SHORT = 256  # numbers in data that cost a step little. Longer data are built into the plan until they change.
LARGEST_LIVE = 1e4  # larger numbers, such as dates, are built in: their squares must be centred before they are summed


@dataclass(eq=False, repr=False)
class Unknown(Source):
    """What is sampled as one array: a variable, its missing entries, many declared alike, or a network."""

    members: list[tuple[Variable, np.ndarray]] = field(default_factory=list)  # each with its unknown elements
    is_network: bool = False  # if so, its members may differ in their distributions and their numbers of states
    lower: Source = field(init=False)
    upper: Source = field(init=False)

    def __post_init__(self) -> None:
        first = self.members[0][0]
        self.law = first.distribution
        self.discrete, self.ranges_freely = self.law.discrete, self.law.ranges_freely
        self.is_simplex = self.law.transform == simplex
        self.names = tuple(variable.name for variable, _ in self.members)
        self.imputed = first.observed is not None and not first.missing.all()
        self.has_prior = not (self.imputed and self.law.event_ndim)  # else its density is part of the likelihood
        self.shape = first.shape if len(self.members) == 1 and not self.imputed else (self.size,)

    def __str__(self) -> str:
        return self.name

    @property
    def laws(self) -> list[Any]:
        """The distribution of each member. Outside a network, they share a class and a kind of value with `law`."""
        return [variable.distribution for variable, _ in self.members]

    @property
    def proper(self) -> bool:
        return all(law.proper for law in self.laws)

    @property
    def states(self) -> float:
        """How many values each element can take; infinity if it is continuous or unbounded."""
        return self.interval.high - self.interval.low + 1 if self.discrete else INF

    @property
    def transform(self) -> Transform | None:
        """The map by which it is sampled, unless that is just the map of each element onto its bounds."""
        declared = self.members[0][0].transform
        if declared is None or not self.ranges_freely:
            return self.law.transform
        ends = [end.values for end in (self.lower, self.upper) if isinstance(end, Constants)]
        if len(ends) < 2 or any((values != values[0]).any() for values in ends):
            return None
        return declared.within(ends[0][0], ends[1][0])

    @property
    def has_fixed_elements(self) -> bool:
        """Whether the bounds of some element meet, as they do in the corner of a correlation's factor."""
        lower, upper = self.lower, self.upper
        return isinstance(lower, Constants) and isinstance(upper, Constants) and (lower.values == upper.values).any()

    @property
    def label(self) -> str:
        return self.name + (str(list(self.shape)) if self.shape else "")

    def fixed_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Fixed bounds on each element, which hold whatever the other variables are."""
        ends = zip((self.lower, self.upper), self.interval)
        lower, upper = (end.values if isinstance(end, Constants) else np.full(self.size, far) for end, far in ends)
        return lower, upper


@dataclass(eq=False)
class Factor:
    """Rows of the log density, from the variables or potentials with these names."""

    plate: Plate
    names: tuple[str, ...]
    prior_of: Unknown | None = None
    is_support: bool = False  # whether it only keeps `prior_of` within its bounds
    is_demand: bool = False  # whether it only keeps a parameter in range
    derived: bool = False  # whether it is what integrating something out has left

    def depends_on(self, unknowns: Iterable[Source]) -> bool:
        """Whether it reads any of these, directly or through computed nodes."""
        return not self.plate.roots.isdisjoint(unknowns)

    def having(self, plate: Plate) -> Factor:
        return replace(self, plate=plate)


class Purpose(NamedTuple):
    """What a piece of the density is for, as in a `Factor`."""

    prior_of: Unknown | None = None
    is_support: bool = False
    is_demand: bool = False


def in_bounds(unknown: Unknown, x: np.ndarray) -> np.ndarray:
    """Whether each row of values is within the unknown's fixed bounds, which factors take for granted."""
    lower, upper = unknown.fixed_bounds()
    return np.asarray(((lower <= x) & (x <= upper)).all(axis=-1))


def joint_states(unknowns: Iterable[Unknown]) -> float:
    log_count = sum(unknown.size * math.log(unknown.states) for unknown in unknowns)
    return math.exp(min(log_count, 700))  # about the largest that a float holds


def log_density(factors: Iterable[Factor]) -> Stage:
    return Stage.summing(1, [Part.of(factor.plate) for factor in factors], "log density")


class Joint:
    """`held` names the variables whose values will be given, so that a network can keep them apart from its others.

    `changing` names data that are to be live, however long they are, if the structure of the model allows it.
    """

    @np.errstate(all="ignore")
    def __init__(self, model: Model, held: Collection[str] | None = None, changing: Collection[str] = ()) -> None:
        self.model, self.graph = model._snapshot(), Graph(model)
        families = self.graph.families()
        self.network = Network(self.graph, families)
        if self.network.tables:
            families = [*self.network.families(held), *self.graph.families(without=self.network.tables)]
        if len(families) > MOST_UNKNOWNS:
            raise Error(
                f"The model has {len(families):,} variables that differ in structure, such as {families[-1][0].name}, "
                f"past the limit of {MOST_UNKNOWNS}. Declare like ones as one, with shape=, or use ppl.Markov."
            )
        self.live = {data: _input(data) for data in _live(model, self.network, changing)}
        self.largest_live = largest_live(variable for family in families for variable in family) if self.live else 0
        self.lowering = Lowering({data: (source, np.arange(data.size)) for data, source in self.live.items()})
        self.unknowns = [self._unknown(family) for family in families]
        lowered = [node for node in self.graph.nodes.values() if node not in self.network.tables]
        self.lowering.prepare([tensor for node in lowered for tensor in inputs(node)])
        self.factors = [*self._network_factors(), *self._factors(lowered)]
        self._remembered: dict[Hashable, tuple[list[np.ndarray], Any]] = {}
        self._conclusions: dict[Hashable, tuple[Callable[[], bool], bool]] = {}
        self.open_demands: list[Factor] | None = None  # found by `constraints.open_demands`
        if len(self.factors) > MOST_FACTORS:
            raise Error(
                f"The model has {len(self.factors):,} distinct formulas, such as that of {self.factors[-1].names[0]}, "
                f"past the limit of {MOST_FACTORS:,}. Write its loops as array operations."
            )

    def remembered(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Something that depends on the values of the data, which is computed again when `set_data` changes them."""
        values = [data.value for data in self.live]
        if key not in self._remembered or any(map(operator.is_not, values, self._remembered[key][0])):
            self._remembered[key] = values, compute()
        return self._remembered[key][1]

    def concluded(self, key: Hashable, question: Callable[[], bool], about: Iterable[Source]) -> bool:
        """An answer that a plan may rest on. If it is about live data, new values must give the same one."""
        answer = question()
        if any(isinstance(root, Input) for source in about for root in source.roots):
            self._conclusions[key] = question, answer
        return answer

    def conclusions_stand(self) -> bool:
        return all(question() == answer for question, answer in self._conclusions.values())

    def _unknown(self, family: list[Variable]) -> Unknown:
        members = [(v, np.flatnonzero(v.missing) if v.observed is not None else numbering((v.size,))) for v in family]
        name = family[0].name if len(family) == 1 else f"{family[0].name} ... {family[-1].name}"
        unknown, start = Unknown(name, sum(len(index) for _, index in members), members=members), 0
        if not unknown.has_prior and not unknown.ranges_freely:
            raise Error(
                f"{name}: entries of a {type(unknown.law).__name__} cannot be imputed. Drop the incomplete rows."
            )
        for variable, index in members:
            stored = np.full(variable.size, -1)
            stored[index] = np.arange(start, start := start + len(index))
            self.lowering.places[variable] = unknown, stored
            self.lowering.changing.add(variable)
        if family[0] in self.network.tables:
            unknown.is_network, unknown.lower = True, Constants(np.zeros(unknown.size))
            unknown.upper = Constants([self.network.states(variable) - 1 for variable in family])
            unknown.interval = Interval(0.0, float(unknown.upper.values.max()))
            return unknown
        unknown.lower = self.along(unknown, lambda variable: variable.distribution.limits()[0])
        unknown.upper = self.along(unknown, lambda variable: variable.distribution.limits()[1])
        low = unknown.lower.values.min() if isinstance(unknown.lower, Constants) else unknown.lower.interval.low
        high = unknown.upper.values.max() if isinstance(unknown.upper, Constants) else unknown.upper.interval.high
        supports = [getattr(law, "support", REAL) for law in unknown.laws]
        low, high = max(low, min(s.low for s in supports)), min(high, max(s.high for s in supports))
        reaches_ends = unknown.discrete or unknown.law.has_atoms or unknown.has_fixed_elements
        unknown.interval = Interval(float(low), float(high), not reaches_ends)
        return unknown

    def along(self, unknown: Unknown, expression: Callable[[Variable], Tensor]) -> Source:
        """An expression of each of an unknown's variables, such as a bound, laid out as the unknown is."""
        tensors = [t.as_tensor(expression(variable)) for variable, _ in unknown.members]
        indices = [
            np.broadcast_to(spread(tensor.shape, variable.shape, index), len(index))
            for tensor, (variable, index) in zip(tensors, unknown.members)
        ]
        return self.lowering.array(tensors, indices, unknown.name)

    def drawn(self, unknown: Unknown, sample: Callable[[Variable], Tensor | None]) -> Source:
        """A draw of an unknown given its parents, from an expression of variates for each of its variables."""
        if unknown.is_network:
            return self.network.drawn(unknown, [variable for variable, _ in unknown.members], self.lowering.places)

        def required(variable: Variable) -> Tensor:
            if (drawn := sample(variable)) is None:
                raise Declined(f"{type(unknown.law).__name__} has no generator")
            return drawn

        source = self.along(unknown, required)
        if isinstance(source, Stage) and unknown in source.roots:  # a chain declared in a loop
            source = source.mapped(lambda plate: redirected(plate, {unknown: SELF}))
            if unknown in source.roots:
                raise Declined("each element needs several steps of work on the ones before it")
        return source

    def _network_factors(self) -> Iterator[Factor]:
        for own, plate, names in self.network.plates(self.lowering.places):
            yield Factor(plate, names, own if isinstance(own, Unknown) else None)
        for unknown in self.unknowns:
            if unknown.is_network and (upper := unknown.fixed_bounds()[1]).min() < upper.max():
                scope = Scope(unknown.size)
                in_range = scope.plate(Require(LessEqual(scope.read(unknown), scope.column(upper))))
                yield Factor(in_range, unknown.names, unknown, is_support=True)

    def _factors(self, nodes: Iterable[Variable | Potential]) -> list[Factor]:
        found: dict[Purpose, list[tuple[Term, int, str]]] = {}
        for node in nodes:
            for purpose, tensor, index in self._pieces(node):
                found.setdefault(purpose, []).extend(
                    (term, rows, node.name) for term, rows, _ in self.lowering.summands(tensor, index)
                )
        factors = []
        for purpose, listed in found.items():
            for group in alike([term for term, _, _ in listed]):
                terms, counts, names = zip(*(listed[k] for k in group))
                plates = split(_guards_opened(plate_of(joined(terms, counts), sum(counts))))
                factors += [Factor(p, tuple(dict.fromkeys(names)), *purpose) for p, _ in plates if p.expr != 0]
        return factors

    def _pieces(self, node: Any) -> Iterator[tuple[Purpose, Tensor, np.ndarray]]:
        """The expressions whose elements a variable or potential adds to the log density, each with its purpose."""
        if isinstance(node, Potential):
            yield Purpose(), node, numbering((node.size,))
            return
        law, unknown = node.distribution, self.lowering.places.get(node, (None,))[0]
        prior = unknown if isinstance(unknown, Unknown) and unknown.has_prior else None
        hidden = np.broadcast_to(node.missing & (prior is not None), node.shape).ravel()
        partly = hidden.any() and not hidden.all()
        pieces = [(t.as_tensor(law.density(node)), Purpose(prior))]
        for conditions, purpose in [
            (law.validity(), Purpose(prior, is_demand=True)),
            (law.membership(node), Purpose(prior, is_support=prior is not None)),
        ]:
            unsettled = [c for c in conditions if c.holds.unknown and not c.of_data]
            pieces += [(_per_value(t.REQUIRE(c.holds), c.event_ndim - law.event_ndim), purpose) for c in unsettled]
        for tensor, purpose in pieces:
            if not law.event_ndim:
                tensor = tensor.broadcast(node.shape)
            if partly:
                yield purpose, tensor, np.flatnonzero(hidden)
                yield Purpose(is_demand=purpose.is_demand), tensor, np.flatnonzero(~hidden)
            else:
                yield purpose, tensor, numbering((tensor.size,))


def _per_value(terms: Tensor, extra: int) -> Tensor:
    """Summed over the trailing axes that belong to one value, as those of cutpoints or components do."""
    return terms.sum(tuple(range(-n, 0))) if (n := min(extra, terms.ndim)) > 0 else terms


def _input(data: Data) -> Input:
    kind = Input if data.size <= MOST_SHORT else LongData
    return kind(data.name, data.size, _assumed(data.value), holder=data)


def _assumed(values: np.ndarray) -> Interval:
    """What a plan may assume of data that can change. If new values break it, the model is planned again."""
    seen = coarse(values)
    return seen if seen in (REAL, UNIT) else Interval(0.0, INF, bool(values.min() > 0))


def largest_live(variables: Iterable[Variable]) -> float:
    """Only a variable on the whole line can be integrated out as a normal, which is what multiplies out squares."""
    on_the_line = any(v.unknown and not v.distribution.discrete and v.within == REAL for v in variables)
    return LARGEST_LIVE if on_the_line else INF


def largest_in(data: Data, largest: float) -> float:
    """The squares of long data may add up to no more than those of short data."""
    return largest / math.sqrt(max(data.size / MOST_SHORT, 1))


def _live(model: Model, network: Network, changing: Collection[str]) -> list[Data]:
    """Data that are short or changing stay outside the plan, unless their values give it structure."""
    named = model.named_vars.values()
    tabulated = _behind(tensor for variable in network.tables for tensor in variable.inputs)
    free = [n for n in named if isinstance(n, Data) and n.size and n not in tabulated]
    free = [data for data in free if data.size <= MOST_SHORT or data.name in changing]
    variables = [node for node in named if isinstance(node, Variable)]
    largest = largest_live(variables) if free else INF
    if not (free := [data for data in free if np.abs(data.value).max() < largest_in(data, largest)]):
        return []
    written = [tensor for node in named for tensor in inputs(node)]
    written += t.tensors_in([(v.written_shape, v.distribution.written_shape) for v in variables])
    written += [v.observed for v in variables if v.observed is not None]
    written += [note.tensor for note in model._frozen]
    structural: list[Tensor] = []
    for node in ancestry(written, below=lambda node: (*node.args, *t.written_with(node))):
        if isinstance(node, t.Index):
            structural += node.args[1:]
        elif isinstance(node, t.Apply) and node.setting is t.POWER and node.dtype == INTEGER:
            structural.append(node.args[1])  # the power is whole only while this is not negative
        elif isinstance(node, t.MatMul | MatrixOperation | Recurrence | Checked | Precomputed):
            structural += [arg for arg in node.args if not arg.unknown]
    for v in variables:
        if v.unknown and v.distribution.discrete:  # the size of a support
            structural += v.distribution.limits()
        if v.distribution.doubts():  # a numerical normaliser, whose nodes are placed by the data
            structural += v.inputs
        if v.observed is not None and v.unknown:
            structural.append(v.observed)
        structural += _structural_in_density(v)
    fixed = _behind(structural)
    return [data for data in free if data not in fixed]


def _behind(tensors: Iterable[Tensor]) -> set[Tensor]:
    """All that decides the values of these, or their ranges if they are random."""
    return set(ancestry(tensors, below=deciding_range))


def _structural_in_density(variable: Variable) -> list[Tensor]:
    """What its density takes as an index, as a categorical's takes its value, or hands to NumPy."""
    law = variable.distribution
    if isinstance(law, Distribution):  # one scalar formula, which can do neither
        return []
    written = set(law.params)
    nodes = ancestry([t.as_tensor(law.density(variable))], lambda node: node is not variable and node not in written)
    keys = [key for node in nodes if isinstance(node, t.Index) for key in node.args[1:]]
    return keys + [arg for node in nodes if isinstance(node, Precomputed) for arg in node.args]


def _guards_opened(plate: Plate) -> Plate:
    """At the top of a log density, `Where(failure, -oo, e)` is e plus a requirement, which the algebra can read."""

    def opened(e: Expr) -> Expr:
        if e.is_Add:
            return Add(*map(opened, e.args))
        if isinstance(e, Where) and S.NegativeInfinity in e.args[1:]:
            condition, a, b = e.args
            return required(condition, b is S.NegativeInfinity) + opened(a if b is S.NegativeInfinity else b)
        return required(e.args[0], True) if isinstance(e, Require) else e

    def required(condition: Expr, holds: bool) -> Expr:
        if isinstance(condition, Equal) and condition.args[1] == 0 and getattr(condition.args[0], "sign", None):
            return required(condition.args[0], not holds)
        if holds and isinstance(condition, Where) and condition.args[2] == 0:  # both of two
            return required(condition.args[0], True) + required(condition.args[1], True)
        if not holds and isinstance(condition, Less | LessEqual):
            return Require((LessEqual if isinstance(condition, Less) else Less)(*condition.args[::-1]))
        return Require(condition if holds else Equal(condition, 0))

    return plate.having(opened(plate.expr)) if plate.expr.has(S.NegativeInfinity, Require) else plate


def split(plate: Plate, budget: int = 3) -> list[tuple[Plate, np.ndarray]]:
    """Part the rows where data choose between formulas, so that no row seems to read what it does not use."""
    data = {s for s, slot in plate.slots.items() if isinstance(slot, Column)}
    choices = sorted(
        {w.args[0] for w in plate.expr.atoms(Where) if w.args[0].free_symbols <= data and not w.free_symbols <= data},
        key=str,
    )
    if not choices or not budget:
        return [(plate, np.arange(plate.rows))]
    chosen, found = Point().rows(plate.having(choices[0])) != 0, []
    for holds in (True, False):
        if len(rows := np.flatnonzero(chosen == holds)):
            branch = plate.having(assuming(plate.expr, choices[0], holds)).tidied().take(rows)
            found += [(part, rows[within]) for part, within in split(branch, budget - 1)]
    return found


def joint_of(model: Model) -> Joint:
    if not isinstance(model, Model):
        raise Error(f"{model!r} is not a model. Pass the one from `with ppl.Model() as model:`.")
    if model._cache.joint is None:
        with phase("lowering the model"):
            model._cache.joint = Joint(model)
    return model._cache.joint
