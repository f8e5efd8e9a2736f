"""Complete each draw: draw back what was integrated out, then what has no data below it, then the deterministics.

One kernel does this for every draw. It also evaluates the error checks, which say how well the approximations behind
that draw held. Its output has a column for each draw, and these rows: the two that are named below, the shortfall of
each check, and then the values that are wanted.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ppl.algebra.functions import Equal
from ppl.errors import Error, caution
from ppl.graph.constraints import may_fail_unseen
from ppl.graph.faults import no_mass
from ppl.graph.joint import Factor, Joint, Unknown, log_density
from ppl.ir.long_data import LongData, all_computable
from ppl.ir.nodes import Input, Source, Stage
from ppl.language.extension import checks_in
from ppl.language.tensor import Constant, Tensor, as_tensor
from ppl.language.variable import Variable
from ppl.native.batch import Batch, Lanes, Output
from ppl.native.builder import Array, Code, Value
from ppl.native.draws import emit_draw
from ppl.native.frame import padded
from ppl.native.workers import Workers
from ppl.planning.auction import Choice, Unfit
from ppl.progress import POINTS, phase
from ppl.rewrites.block import Draw, ErrorCheck, optimised_draws

MANY_DRAWS = 10_000  # more than the default call makes; with nothing to sample, fewer take a moment
LARGEST_COUNT = 2.0**63  # past this, whole numbers are kept as floats
LARGEST_WRITTEN = 9e18  # that the kernel writes as an integer

CULPRIT_ROW = 0  # the first exact choice that drew a NaN, counted from 1; or 0 if none did
CONSTANT_ROW = 1  # the sum of the factors in which nothing is unknown
FIRST_CHECK_ROW = 2


class Recovered(NamedTuple):
    arrays: dict[str, np.ndarray]  # each shaped (*shape, draws)
    log_constant: float  # the factors that are left when nothing is unknown
    problems: list[str]


class Place(NamedTuple):
    """Where a wanted value is: some elements of an unknown, or of a computed array."""

    source: Source
    elements: slice
    is_whole: bool  # whether the kernel writes the source as integers


class Consequence(Enum):
    """What follows when one of the model's own checks fails. If a choice's check fails, that choice is given up."""

    ERROR = auto()  # a parameter is out of range
    PROBLEM = auto()  # an approximation in a distribution does not hold, so the result has not converged
    CAUTION = auto()  # weights had to be rescaled, which the user may not have meant


class Recovery:
    """The kernel that completes draws. Call it with the draws of `given`.

    `exact` are the choices that draw the other unknowns, in order. `wanted` are names of the model, or expressions by
    name. Without `checks`, the approximations in the model's own distributions are taken on trust. `demands` on
    parameters are to be met at every draw. A check that reads an unknown which is neither given nor drawn is left out.
    """

    def __init__(
        self,
        joint: Joint,
        given: Sequence[Unknown],
        exact: Sequence[Choice],
        wanted: Sequence[str] | Mapping[str, Tensor],
        constants: Sequence[Factor] = (),
        checks: bool = True,
        demands: Sequence[Factor] = (),
    ) -> None:
        self.joint = joint
        self.exact = exact
        self.constants = constants
        self.nodes = dict(wanted) if isinstance(wanted, Mapping) else {name: joint.model[name] for name in wanted}
        self.places = _places(joint, self.nodes)
        self.outputs = list(dict.fromkeys(source for source, _, _ in self.places.values() if source not in given))
        self.whole = {place.source for place in self.places.values() if place.is_whole}

        absent = set(joint.unknowns).difference(given, *(choice.block.unknowns for choice in exact))
        model_checks = [*_demand_checks(demands), *(_distribution_checks(joint) if checks else ())]
        model_checks = [entry for entry in model_checks if absent.isdisjoint(entry[0].holds.roots)]
        checking = Draw({}, "", doubts=[check for check, _ in model_checks])  # it draws nothing
        draws, needed = _needed_draws(exact, [*self.outputs, *(check.holds for check in checking.doubts)])
        self.given = [unknown for unknown in given if unknown in needed]

        self.draws, optimised = optimised_draws([*draws, checking], [log_density(constants), *self.outputs])
        self.constant, *self.optimised_outputs = optimised
        *exact_draws, checking = self.draws
        self.checks: list[tuple[ErrorCheck, Choice | Consequence]] = []
        for choice, draw in zip(exact, exact_draws):
            self.checks += [(check, choice) for check in draw.doubts]
        self.checks += zip(checking.doubts, (consequence for _, consequence in model_checks))

        self.output_rows: dict[Source, slice] = {}  # known once the kernel is traced
        has_work = self.outputs or self.checks or constants or needed
        self.batch = Batch(self._emit) if has_work else None

    @property
    def suits_data(self) -> bool:
        inputs = self.batch.inputs if self.batch else {}
        return all_computable(source.holder for source in inputs if isinstance(source, LongData))

    def compile_ahead(self, workers: Workers) -> None:
        if self.batch:
            self.batch.kernel.compile_ahead(workers)

    def _emit(self, lanes: Lanes) -> None:
        """Trace the completion of one draw."""
        code, frame = lanes.code, lanes.frame
        row = 0
        for unknown in self.given:
            lanes.read(unknown, row)
            row += unknown.size

        computed: set[Source] = set()
        culprit = code.local(0.0)
        for number, draw in enumerate(self.draws, start=1):
            emit_draw(frame, draw.values, computed)
            for unknown in draw.values:
                is_first_nan = _has_nan(code, frame[unknown]) & culprit.value.equals(0)
                culprit.value = code.where(is_first_nan, float(number), culprit.value)
        frame.compute([*self.optimised_outputs, *(check.holds for check, _ in self.checks)], computed)

        lanes.write(culprit.value)
        lanes.write(frame.log_density(self.constant))
        for check, _ in self.checks:
            lanes.write(_shortfall(code, frame[check.holds]))
        for output, optimised in zip(self.outputs, self.optimised_outputs):
            self.output_rows[output] = lanes.write(optimised, output in self.whole)

    def __call__(
        self,
        values: Mapping[Unknown, np.ndarray],
        count: int,
        key: int,
        workers: Workers,
        output: Output | None = None,
        judge: bool = True,
    ) -> Recovered:
        """Complete `count` draws, each a column of the values. Without `judge`, the error checks are not read."""
        if self.batch:
            with phase("completing the draws", POINTS, count, may_be_long=count > MANY_DRAWS):
                table = self.batch(count, key, self._given_table(values, count), workers, output=output)
        else:
            table = np.zeros((FIRST_CHECK_ROW, count))
        return self.collected(values, table, judge)

    def _given_table(self, values: Mapping[Unknown, np.ndarray], count: int) -> np.ndarray | None:
        """The kernel's input. It takes several draws at a time, so copies of the first fill the last group."""
        if not self.given:
            return None
        table = np.empty((sum(unknown.size for unknown in self.given), padded(count)))
        np.concatenate([values[unknown] for unknown in self.given], out=table[:, :count])
        table[:, count:] = table[:, :1]
        return table

    def collected(self, values: Mapping[Unknown, np.ndarray], table: np.ndarray, judge: bool = True) -> Recovered:
        """The recovered draws, from the columns of output that the kernel has finished."""
        shortfalls = table[FIRST_CHECK_ROW : FIRST_CHECK_ROW + len(self.checks)]
        log_constant = float(table[CONSTANT_ROW, 0])
        if not log_constant > -np.inf:
            raise self._reason_for_no_mass(shortfalls[:, 0])
        problems = []
        if judge:
            self._require_numbers(table[CULPRIT_ROW], shortfalls)
            problems = self._problems(shortfalls)
        return Recovered(self._arrays(values, table), log_constant, problems)

    def _arrays(self, values: Mapping[Unknown, np.ndarray], table: np.ndarray) -> dict[str, np.ndarray]:
        count = table.shape[1]
        blocks: dict[Source, np.ndarray] = {unknown: block[:, :count] for unknown, block in values.items()}
        for output, rows in self.output_rows.items():
            blocks[output] = table[rows].view(np.int64) if output in self.whole else table[rows]
        arrays = {}
        for name, (source, elements, _) in self.places.items():
            node = self.nodes[name]
            array = blocks[source][elements].reshape(*node.shape, count)
            is_discrete = isinstance(node, Variable) and node.distribution.discrete
            arrays[name] = _as_integers(array) if is_discrete else array
        return arrays

    def _reason_for_no_mass(self, shortfalls: np.ndarray) -> Exception:
        """The model may have none. Or new data may have spoilt the digits of a choice, which its check then shows."""
        for (check, owner), shortfall in zip(self.checks, shortfalls):
            reads_data = any(isinstance(root, Input) for root in check.holds.roots)
            if isinstance(owner, Choice) and shortfall != 0 and reads_data:
                return Unfit(owner, check.cause(check.complaint))
        return no_mass(self.joint, self.constants)

    def _require_numbers(self, culprits: np.ndarray, shortfalls: np.ndarray) -> None:
        if not culprits.any():
            return
        earliest = self.exact[int(culprits[culprits > 0].min()) - 1]
        for (check, owner), shortfall in zip(self.checks, shortfalls):
            if owner is earliest and shortfall.mean() > check.tolerated:  # which says more
                raise Unfit(earliest, check.cause(check.complaint))
        raise Unfit(earliest, "some of its draws were not numbers, as when a parameter is out of range")

    def _problems(self, shortfalls: np.ndarray) -> list[str]:
        """Act on each check whose mean shortfall is too great, and return the complaints that go into the result."""
        if not self.checks:
            return []
        problems = []
        for (check, owner), share in zip(self.checks, shortfalls.mean(axis=1)):
            if share <= check.tolerated:
                continue
            if isinstance(owner, Choice):
                raise Unfit(owner, check.cause(check.complaint))
            if owner is Consequence.ERROR:
                raise Error(
                    f"{check.complaint} cannot be predicted: a parameter is out of range at {share:.1%} of the draws. "
                    "Check the new data, or write the parameter so that it stays in range, as with exp or sigmoid."
                )
            if owner is Consequence.CAUTION:
                caution(check.complaint)
            else:
                problems.append(check.complaint)
        return problems


def _places(joint: Joint, nodes: Mapping[str, Tensor]) -> dict[str, Place]:
    """An unobserved variable is part of an unknown. All else is computed, end to end in two arrays, one of integers."""
    places = {}
    expressions: dict[bool, dict[str, Tensor]] = {False: {}, True: {}}
    for name, node in nodes.items():
        if isinstance(node, Variable) and node.observed is None:
            unknown, index = joint.lowering.places[node]
            places[name] = Place(unknown, slice(index[0], index[-1] + 1), _fits_integers(unknown))
        else:
            expressions[_is_imputed_in_integers(joint, node)][name] = node
    for is_whole, alike in expressions.items():
        if alike:
            computed = joint.lowering.array(list(alike.values()))
            start = 0
            for name, node in alike.items():
                places[name] = Place(computed, slice(start, start + node.size), is_whole)
                start += node.size
    return places


def _is_imputed_in_integers(joint: Joint, node: Tensor) -> bool:
    if not (isinstance(node, Variable) and node.unknown and _fits_integers(joint.lowering.places[node][0])):
        return False
    return isinstance(node.observed, Constant) and not (np.abs(node.observed.value) > LARGEST_WRITTEN).any()


def _demand_checks(demands: Sequence[Factor]) -> Iterator[tuple[ErrorCheck, Consequence]]:
    for demand in demands:
        is_met = Stage.of(demand.plate.having(Equal(demand.plate.expr, 0)))
        yield ErrorCheck(is_met, demand.names[0]), Consequence.ERROR


def _distribution_checks(joint: Joint) -> list[tuple[ErrorCheck, Consequence]]:
    variables = [node for node in joint.graph.nodes.values() if isinstance(node, Variable)]
    laws = {variable.name: variable.distribution for variable in variables if variable not in joint.network.tables}
    conditions = []
    for name, law in laws.items():
        conditions += [(holds, f"{name}: {words}", Consequence.PROBLEM) for holds, words in law.doubts()]
    conditions += [(node.args[1], node.setting, Consequence.PROBLEM) for node in checks_in(joint.model)]
    for name, law in laws.items():
        conditions += [(holds, f"{name}: {words}.", Consequence.CAUTION) for holds, words in law.rescalings()]
    return [
        (ErrorCheck(joint.lowering.array([as_tensor(holds)]), complaint), consequence)
        for holds, complaint, consequence in conditions
    ]


def _needed_draws(exact: Sequence[Choice], targets: Sequence[Source]) -> tuple[list[Draw], set[Source]]:
    """A draw for each choice, and all that they and the targets read.

    A draw that nothing reads keeps only its checks, unless it might fail, which only drawing it would show.
    """
    needed = {root for target in targets for root in target.roots}
    draws = []
    for choice in reversed(exact):
        draw = choice.bid.draw
        assert draw
        may_fail = any(may_fail_unseen(variable) for unknown in draw.values for variable, _ in unknown.members)
        if needed.isdisjoint(draw.values) and not may_fail:
            draw = replace(draw, values={})
        draws.append(draw)
        for source in [*draw.values.values(), *(check.holds for check in draw.doubts)]:
            needed.update(source.roots)
    return draws[::-1], needed


def _has_nan(code: Code, array: Array) -> Value:
    return code.sum(0, array.size, lambda i: code.where(array[i].equals(array[i]), 0.0, 1.0)).differs(0)


def _shortfall(code: Code, holds: Array) -> Value:
    """How far the worst element falls short of 1. NaN counts as 0."""
    least = code.local(1.0)
    with code.loop(holds.size) as i:
        least.value = holds[i].clip(0.0, least.value)
    return 1 - least.value


def _fits_integers(source: Source) -> bool:
    return getattr(source, "discrete", False) and max(map(abs, source.interval[:2])) < LARGEST_COUNT


def _as_integers(array: np.ndarray) -> np.ndarray:
    """Counts too large for 64 bits stay floats."""
    if array.dtype == np.int64 or not max(array.max(), -array.min()) < LARGEST_COUNT:
        return array
    return array.astype(np.int64)
