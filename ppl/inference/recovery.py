"""Complete each draw: draw back what was integrated out, then what has no data below it, then the deterministics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl.algebra.functions import Equal
from ppl.errors import Error, caution
from ppl.graph.constraints import may_fail_unseen
from ppl.graph.faults import no_mass
from ppl.graph.joint import Factor, Joint, Unknown, log_density
from ppl.ir.nodes import Input, Source, Stage
from ppl.language.tensor import Tensor, as_tensor
from ppl.language.variable import Variable
from ppl.native.batch import Batch, Lanes, Output
from ppl.native.builder import Array, Code, Value
from ppl.native.draws import emit_draw
from ppl.native.frame import padded
from ppl.native.workers import Workers
from ppl.planning.auction import Choice, Unfit
from ppl.rewrites.block import Draw, ErrorCheck, optimised_draws

LARGEST_COUNT = 2.0**63  # past this, whole numbers are kept as floats


class Recovered(NamedTuple):
    arrays: dict[str, np.ndarray]  # each shaped (*shape, draws)
    log_constant: float  # the factors that are left when nothing is unknown
    problems: list[str]


class Recovery:
    """`wanted` are names of the model, or expressions by name. `given` are the unknowns whose draws are passed in.

    Without `checks`, the approximations in the model's own distributions are taken on trust. `demands` on
    parameters are to be met at every draw.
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
        self.joint, self.constants = joint, constants
        self.nodes = dict(wanted) if isinstance(wanted, Mapping) else {name: joint.model[name] for name in wanted}
        self.places: dict[str, tuple[Source, slice]] = {}
        computed = []
        for name, node in self.nodes.items():
            if isinstance(node, Variable) and node.observed is None:
                source, index = joint.lowering.places[node]
                self.places[name] = source, slice(index[0], index[-1] + 1)
            else:
                computed.append(name)
        extra = joint.lowering.array([self.nodes[name] for name in computed]) if computed else None
        for name, end in zip(computed, np.cumsum([self.nodes[name].size for name in computed])):
            self.places[name] = extra, slice(end - self.nodes[name].size, end)  # type: ignore[assignment]
        self.whole = {
            name for name, node in self.nodes.items() if isinstance(node, Variable) and node.distribution.discrete
        }
        laws = [(name, v.distribution) for name, v in joint.graph.nodes.items() if checks and isinstance(v, Variable)]
        self.refusals = [ErrorCheck(Stage.of(f.plate.having(Equal(f.plate.expr, 0))), f.names[0]) for f in demands]
        approximate = [(holds, f"{name}: {words}") for name, law in laws for holds, words in law.doubts()]
        self.rescaled = [(holds, f"{name}: {words}.") for name, law in laws for holds, words in law.rescalings()]
        stated = [
            ErrorCheck(joint.lowering.array([as_tensor(holds)]), words) for holds, words in approximate + self.rescaled
        ]
        own = Draw({}, "", doubts=self.refusals + stated)
        self.outputs = list(dict.fromkeys(source for source, _ in self.places.values() if source not in given))
        needed, draws = set[Source]().union(*(s.roots for s in [*self.outputs, *(d.holds for d in own.doubts)])), []
        for choice in reversed(exact):
            draw = choice.bid.draw
            assert draw
            may_fail = any(may_fail_unseen(v) for unknown in draw.values for v, _ in unknown.members)
            draws.append(draw if may_fail or not needed.isdisjoint(draw.values) else replace(draw, values={}))
            needed.update(*(value.roots for value in draws[-1].values.values()))
            needed.update(*(doubt.holds.roots for doubt in draw.doubts))
        self.given = [unknown for unknown in given if unknown in needed]
        self.draws, (self.constant, *self.sources) = optimised_draws(
            [*reversed(draws), own], [log_density(constants), *self.outputs]
        )
        self.exact = exact
        self.doubts = [(choice, doubt) for choice, draw in zip([*exact, None], self.draws) for doubt in draw.doubts]
        self.batch = Batch(self._body) if self.outputs or self.doubts or constants or needed else None

    def _body(self, lanes: Lanes) -> None:
        """Writes the number of the first draw that was NaN, or 0; the constant; each doubt's shortfall; the outputs."""
        code, frame, done = lanes.code, lanes.frame, set[Source]()
        for unknown, row in zip(self.given, np.cumsum([0, *(unknown.size for unknown in self.given)]).tolist()):
            lanes.read(unknown, row)
        trouble = code.local(0.0)

        for k, draw in enumerate(self.draws):
            emit_draw(frame, draw.values, done)
            for unknown in draw.values:
                first = _has_nan(code, frame[unknown]) & trouble.value.equals(0)
                trouble.value = code.where(first, k + 1.0, trouble.value)
        frame.compute([*self.sources, *(doubt.holds for _, doubt in self.doubts)], done)
        lanes.write(trouble.value)
        lanes.write(frame.log_density(self.constant))
        for _, doubt in self.doubts:
            lanes.write(_shortfall(code, frame[doubt.holds]))
        self.rows = {old: lanes.write(new, _fits_integers(old)) for old, new in zip(self.outputs, self.sources)}

    def __call__(
        self,
        values: Mapping[Unknown, np.ndarray],
        count: int,
        key: int,
        workers: Workers,
        output: Output | None = None,
        judge: bool = True,
    ) -> Recovered:
        given = None
        if self.batch and self.given:
            given = np.empty((sum(unknown.size for unknown in self.given), padded(count)))
            np.concatenate([values[unknown] for unknown in self.given], out=given[:, :count])
            given[:, count:] = given[:, :1]
        out = self.batch(count, key, given, workers, output=output) if self.batch else np.zeros((2, count))
        return self.collected(values, out, judge)

    def collected(self, values: Mapping[Unknown, np.ndarray], out: np.ndarray, judge: bool = True) -> Recovered:
        """From the columns that the batch has finished."""
        if not (log_constant := float(out[1, 0])) > -np.inf:
            for (choice, doubt), holds in zip(self.doubts, out[2:, 0] == 0):
                if choice and not holds and any(isinstance(root, Input) for root in doubt.holds.roots):
                    raise Unfit(choice, doubt.complaint)  # new data have spoilt its digits
            raise no_mass(self.joint, self.constants)
        problems = (
            self._judge(out[0], out[2 : 2 + len(self.doubts)].mean(axis=1))
            if judge and (self.doubts or out[0].any())
            else []
        )
        count, blocks, arrays = out.shape[1], dict[Source, np.ndarray](), {}
        for name, (source, rows) in self.places.items():
            if source not in blocks:
                block = out[self.rows[source]] if source in self.outputs else values[source][:, :count]  # type: ignore[index]
                written_whole = source in self.outputs and _fits_integers(source)
                blocks[source] = block.view(np.int64) if written_whole else block
            array = blocks[source][rows].reshape(*self.nodes[name].shape, count)
            arrays[name] = _as_integers(array) if name in self.whole else array
        return Recovered(arrays, log_constant, problems)

    def _judge(self, trouble: np.ndarray, shortfalls: np.ndarray) -> list[str]:
        if trouble.any():
            culprit = self.exact[int(trouble[trouble > 0].min()) - 1]
            raise Unfit(culprit, "some of its draws were not numbers, as when a parameter is out of range")
        problems = []
        for (choice, doubt), share in zip(self.doubts, shortfalls):
            if share <= doubt.tolerated:
                continue
            if choice:
                raise Unfit(choice, doubt.complaint)
            if any(doubt.complaint == refusal.complaint for refusal in self.refusals):
                raise Error(
                    f"{doubt.complaint} cannot be predicted: a parameter is out of range at {share:.1%} of the draws. "
                    "Check the new data, or write the parameter so that it stays in range, as with exp or sigmoid."
                )
            if any(doubt.complaint == words for _, words in self.rescaled):
                caution(doubt.complaint)
            else:
                problems.append(doubt.complaint)
        return problems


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
