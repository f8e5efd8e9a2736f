"""Complete each draw: draw back what was integrated out, then what has no data below it, then the deterministics."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl.graph.faults import no_mass
from ppl.graph.joint import Factor, Joint, Unknown, log_density
from ppl.graph.plates import Source
from ppl.inference.auction import Choice, Unfit
from ppl.language.tensor import Tensor, as_tensor
from ppl.language.variable import Variable
from ppl.native.batch import Batch, Interrupted, Lanes
from ppl.native.builder import WIDTH, Value
from ppl.native.draws import emit_draw, prepared
from ppl.native.frame import padded
from ppl.native.workers import Workers
from ppl.rewrites.block import Doubt, Draw, Walk

CHECKED = 16  # approximations are checked in one group of lanes out of this many
TOLERATED = 0.02  # the share of the checked draws that may lie where one is doubtful


class Completed(NamedTuple):
    arrays: dict[str, np.ndarray]  # each shaped (*shape, draws)
    log_constant: float  # the factors that are left when nothing is unknown
    problems: list[str]
    finished: int  # fewer than were asked for, after Ctrl-C


class Completion:
    """`wanted` are names of the model, or expressions by name. `given` are the unknowns whose draws are passed in.

    Without `checks`, the approximations in the model's own distributions are taken on trust.
    """

    def __init__(
        self,
        joint: Joint,
        given: Sequence[Unknown],
        exact: Sequence[Choice],
        wanted: Sequence[str] | Mapping[str, Tensor],
        constants: Sequence[Factor] = (),
        checks: bool = True,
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
            name for name in computed if isinstance(node := self.nodes[name], Variable) and node.distribution.discrete
        }
        laws = [(name, v.distribution) for name, v in joint.graph.nodes.items() if checks and isinstance(v, Variable)]
        own = Draw(
            {},
            "",
            doubts=[
                Doubt(joint.lowering.array([as_tensor(holds)]), f"{name}: {words}")
                for name, law in laws
                for holds, words in law.doubts()
            ],
        )

        self.outputs = list(dict.fromkeys(source for source, _ in self.places.values() if source not in given))
        needed, draws = set[Source]().union(*(s.roots for s in [*self.outputs, *(d.holds for d in own.doubts)])), []
        for choice in reversed(exact):
            draw = choice.bid.draw
            assert draw
            draws.append(draw if not needed.isdisjoint(draw.values) else replace(draw, values={}))
            needed.update(
                *(
                    s.roots
                    for value in draws[-1].values.values()
                    for s in (value[:2] if isinstance(value, Walk) else [value])
                )
            )
            needed.update(*(doubt.holds.roots for doubt in draw.doubts))
        self.given = [unknown for unknown in given if unknown in needed]
        self.draws, (self.constant, *self.sources) = prepared(
            [*reversed(draws), own], [log_density(constants), *self.outputs]
        )
        self.exact = exact
        self.doubts = [(choice, doubt) for choice, draw in zip([*exact, None], self.draws) for doubt in draw.doubts]
        self.batch = Batch(self._body) if self.outputs or self.doubts or constants else None

    def _body(self, lanes: Lanes) -> None:
        """Row 0 is 0, or the number of the first draw that was NaN, or minus that of the first doubt that failed."""
        code, frame, done = lanes.code, lanes.frame, set[Source]()
        for unknown, row in zip(self.given, np.cumsum([0, *(unknown.size for unknown in self.given)]).tolist()):
            lanes.read(unknown, row)
        trouble = code.local(0.0)

        def note(number: int, source: Source, is_fine: Callable[[Value], Value]) -> None:
            failures = code.sum(0, source.size, lambda i: code.where(is_fine(frame[source][i]), 0.0, 1.0))
            trouble.value = code.where(failures.differs(0) & trouble.value.equals(0), float(number), trouble.value)

        for k, draw in enumerate(self.draws):
            emit_draw(frame, draw.values, done)
            for unknown in draw.values:
                note(k + 1, unknown, lambda x: x.equals(x))
        frame.compute(self.sources, done)
        with code.when((lanes.number % CHECKED).equals(0)):
            frame.compute([doubt.holds for _, doubt in self.doubts], set(done))
            for k, (_, doubt) in enumerate(self.doubts):
                note(-k - 1, doubt.holds, lambda x: x > 0)
        lanes.write(trouble.value)
        lanes.write(frame.log_density(self.constant))
        self.rows = {
            old: lanes.write(new, getattr(old, "discrete", False)) for old, new in zip(self.outputs, self.sources)
        }

    def __call__(
        self, values: Mapping[Unknown, np.ndarray], count: int, key: int, workers: Workers, judge: bool = True
    ) -> Completed:
        blocks, log_constant, problems = dict[Source, np.ndarray](), 0.0, []
        if self.batch:
            given = None
            if self.given:
                given = np.empty((sum(unknown.size for unknown in self.given), padded(count)))
                np.concatenate([values[unknown] for unknown in self.given], out=given[:, :count])
                given[:, count:] = given[:, :1]
            try:
                out = self.batch(count, key, given, workers)
            except Interrupted as interrupted:
                out = interrupted.finished[:, :count]
                if not (count := out.shape[1]):
                    raise KeyboardInterrupt from None
            if not (log_constant := float(out[1, 0])) > -np.inf:
                raise no_mass(self.joint, self.constants)
            problems = self._judge(out[0]) if judge and out[0].any() else []
            blocks = {
                s: out[rows].view(np.int64) if getattr(s, "discrete", False) else out[rows]
                for s, rows in self.rows.items()
            }
        arrays = {}
        for name, (source, rows) in self.places.items():
            if source not in blocks:
                blocks[source] = values[source][:, :count].astype(np.int64 if source.discrete else float, copy=False)  # type: ignore[index, attr-defined]
            array = blocks[source][rows].reshape(*self.nodes[name].shape, count)
            arrays[name] = array.astype(np.int64) if name in self.whole else array
        return Completed(arrays, log_constant, problems, count)

    def _judge(self, trouble: np.ndarray) -> list[str]:
        if trouble.max() > 0:
            culprit = self.exact[int(trouble[trouble > 0].min()) - 1]
            raise Unfit(culprit, "some of its draws were not numbers, as when a parameter is out of range")
        checked = (np.arange(len(trouble)) // WIDTH % CHECKED == 0).sum()
        failures = np.bincount(-trouble.astype(int), minlength=len(self.doubts) + 1)[1:]
        if failures.sum() <= TOLERATED * checked:
            return []
        choice, doubt = self.doubts[failures.argmax()]
        if choice:
            raise Unfit(choice, doubt.complaint)
        return [doubt.complaint]
