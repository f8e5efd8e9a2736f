"""Lower stages to native loops, forwards for their values and backwards for gradients."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from math import inf, nan
from typing import Any

import numpy as np
from sympy import Expr

from ppl.algebra.functions import Where
from ppl.graph.plates import SELF, TOTAL, Column, Input, Part, Plate, Read, Source, Stage, Table, stages_under
from ppl.native import special, variates
from ppl.native.builder import WIDTH, Array, Code, Operand, Value
from ppl.native.formula import Formula

UNROLLED = 32


class Frame:
    """The buffers of one kernel, and the code that fills them."""

    def __init__(self, code: Code) -> None:
        self.code, self.lanes = code, code.lanes
        self.arrays: dict[Source, Array] = {}
        self.inputs: dict[Input, Array] = {}
        self.adjoints: dict[Source, Array] = {}
        self.fixed: dict[Stage, None] = {}  # stages that cannot change during a call
        self._totals: dict[Stage, Array] = {}
        self._data: dict[Any, Any] = {}
        self._current: Stage | None = None

    def __getitem__(self, source: Source) -> Array:
        source = self._current if source is SELF else source  # type: ignore[assignment]
        if source not in self.arrays:
            if isinstance(source, Table):
                self.arrays[source] = self.code.array(source.values)
            else:
                self.arrays[source] = self.code.buffer(source.size, laned=self.lanes and not is_fixed(source))
            if isinstance(source, Input):
                self.inputs[source] = self.arrays[source]
        return self.arrays[source]

    @contextmanager
    def prologue(self) -> Iterator[None]:
        """Around the body of a kernel: the fixed stages that it needs are computed once, before it."""
        outer, self.code.body.lines = self.code.body.lines, []
        yield
        inner, self.code.body.lines = self.code.body.lines, outer
        with self.code.using(lanes=False):
            for stage in self.fixed:
                self._forward(stage)
        outer += inner

    def compute(self, sources: Iterable[Source], done: set[Source] | None = None) -> None:
        """Fill these sources and all under them, but for those in `done`, which gains the rest."""
        done = set() if done is None else done
        for stage in stages_under(sources):
            if is_fixed(stage):
                self.fixed[stage] = None
            elif stage not in done:
                self._forward(stage)
                done.add(stage)

    def copy(self, target: Array, source: Source) -> None:
        with self.code.each(source.size) as i:
            target[i] = self[source][i]

    def settle(self, sources: Iterable[Source], moving: Iterable[Source]) -> set[Source]:
        """Compute all under these sources that does not depend on what moves, and return it."""
        done, moving = set[Source](), set(moving)
        self.compute([s for s in stages_under(sources) if s.roots.isdisjoint(moving) and not s.random], done)
        return done

    def log_density(self, density: Source, done: Iterable[Source] = ()) -> Value:
        """A density's one cell, with NaN as minus infinity."""
        self.compute([density], set(done))
        return scrubbed(self[density][0])

    # Slots

    def _column(self, values: np.ndarray, row: Operand) -> Operand:
        """`values[row]`, with no load where the pattern of an index makes that needless."""
        if values.dtype.kind == "i":
            if len(values) == 1 or isinstance(row, int):
                return int(values[row if len(values) > 1 else 0])
            if values[-1] - values[0] == len(values) - 1 and (np.diff(values) == 1).all():
                return row + int(values[0])
        key = values.__array_interface__["data"][0], values.strides, len(values), values.dtype.kind
        if key not in self._data:
            self._data[key] = self.code.array(values), values  # kept, so that the address stays theirs
        return self._data[key][0][row if len(values) > 1 else 0]

    def _entry(self, matrix: np.ndarray, row: Operand, k: Operand) -> Operand:
        """`matrix[row, k]`. It is stored by columns where rows share a loop's lanes, and otherwise by rows."""
        if isinstance(k, int) and (matrix.shape[1] == 1 or len(matrix) == 1 or not self.code.lanes):
            return self._column(matrix[:, k], row)
        by_columns = isinstance(row, Value) and row.wide
        if len(matrix) == 1 and matrix.dtype.kind == "i" and (np.diff(matrix[0]) == 1).all():
            return k + int(matrix[0, 0])
        if (key := (id(matrix), by_columns)) not in self._data:
            self._data[key] = self.code.array(matrix.T if by_columns else matrix), matrix
        row = row if len(matrix) > 1 else 0
        return self._data[key][0][row + k * len(matrix) if by_columns else row * matrix.shape[1] + k]

    def _over(self, read: Read, row: Operand, visit: Callable[[Operand, Operand], None]) -> None:
        """Visit the index and weight of each entry of a wide read."""
        width = read.index.shape[1]
        if width <= UNROLLED:
            for k in range(width):
                visit(self._entry(read.index, row, k), self._entry(read.weight, row, k))  # type: ignore[arg-type]
        else:
            with self.code.loop(width) as j:
                visit(self._entry(read.index, row, j), self._entry(read.weight, row, j))  # type: ignore[arg-type]

    def _picked(self, read: Read, row: Operand, k: Value) -> Operand:
        """The clip keeps a random index within bounds, whatever the variables hold."""
        return self._entry(read.index, row, k.clip(0.0, read.index.shape[1] - 1.0).whole())

    def formula(self, plate: Plate, row: Operand, given: dict[Expr, Value] | None = None) -> Formula:
        def leaf(e: Expr, formula: Formula) -> Operand:
            if given and e in given:
                return given[e]
            slot = plate.slots[e if e.is_Symbol else e.args[0]]
            if isinstance(slot, Column):
                return self._column(slot.values, row)
            array = self[slot.source]
            if slot.pick:
                return array[self._picked(slot, row, formula.value(e.args[1]))]
            if slot.weight is None:
                return array[self._entry(slot.index, row, 0)]
            total = self.code.local(0.0, wide=array.laned or (isinstance(row, Value) and row.wide))
            self._over(slot, row, lambda index, weight: setattr(total, "value", total.value + weight * array[index]))
            return total.value

        return Formula(self.code, leaf)

    # Forwards

    def _rows(self, stage: Stage, part: Part, cell: Operand) -> tuple[Operand, Operand]:
        if width := part.width(stage.size):
            return cell * width, cell * width + width
        if (key := (id(part.cells), stage.size)) not in self._data:
            self._data[key] = self.code.array(part.starts(stage.size)), part
        return self._data[key][0][cell], self._data[key][0][cell + 1]

    def _sum(self, stage: Stage, part: Part, cell: Operand, term: Callable[[Any], Operand]) -> Operand:
        """The sum of a term over a cell's rows, spread over the lanes if there are enough of them."""
        code = self.code
        if part.width(stage.size) == 1:
            return term(cell)
        if part.plate.rows >= 4 * stage.size and not stage.recursive:
            return code.sum(*self._rows(stage, part, cell), term)
        total = code.local(0.0)
        with code.loop(*self._rows(stage, part, cell)) as row:
            amount = term(row)
            total.value += amount
        return total.value

    def cell(self, stage: Stage, cell: Operand, parts: Sequence[Part] | None = None) -> Value:
        """What the rows of one cell reduce to."""
        code = self.code
        if stage.reduce == "sum":
            sums = [
                self._sum(stage, part, cell, self._row(part.plate))
                for part in (stage.parts if parts is None else parts)
            ]
            return code.value(sum(sums[1:], sums[0]) if sums else 0.0)
        top, kept = code.local(-inf), code.buffer(max(int(np.bincount(part.cells).max()) for part in stage.parts))
        for part in stage.parts:
            start, stop = self._rows(stage, part, cell)
            value_of = self._row(part.plate, self._per_cell(stage, part, cell))
            with code.loop(start, stop) as row:
                kept[row - start] = value = scrubbed(value_of(row))
                top.value = special.at_least(value, top.value)
        if stage.reduce == "max":
            return top.value
        shift, total = code.where(top.value > -inf, top.value, 0.0), code.local(0.0)
        with code.loop(stop - start) as k:
            total.value += special.decay(kept[k] - shift)
            kept[k] = total.value
        if stage.reduce == "logsumexp":
            return shift + special.log(total.value)
        level, passed = variates.uniform(code) * total.value, code.local(0.0)
        with code.loop(stop - start - 1) as k:
            passed.value += code.where(kept[k] < level, 1.0, 0.0)
        return code.where(total.value > 0, passed.value, nan)

    def _row(self, plate: Plate, given: dict[Expr, Value] | None = None) -> Callable[[Any], Value]:
        return lambda row: self.formula(plate, row, given).value(plate.expr)

    def _per_cell(self, stage: Stage, part: Part, cell: Operand) -> dict[Expr, Value]:
        """The slots that are the same in all rows of a cell, loaded once for it."""
        if not (width := part.width(stage.size)):
            return {}
        formula, slots = self.formula(part.plate, cell * width), part.plate.slots.items()
        usable = [(s, slot) for s, slot in slots if not getattr(slot, "pick", False) and len(slot.columns) == 1]
        runs = {s: slot.columns[0].reshape(-1, min(width, len(slot.columns[0]))) for s, slot in usable}
        return {s: formula.value(s) for s, run in runs.items() if (run == run[:, :1]).all()}

    def _forward(self, stage: Stage) -> None:
        self._current, code, array = stage, self.code, self[stage]
        # A loop for each cell would cost more than the few rows in it, so these are added where they belong.
        scattered = [part for part in stage.parts if _is_sparse(stage, part)]
        others = [part for part in stage.parts if not any(part is other for other in scattered)]
        if scattered:
            with code.each(stage.size) as cell:
                array[cell] = 0.0
        for plate, cells in scattered:
            with code.loop(plate.rows) as row:
                array[self._column(cells, row)] += self._row(plate)(row)
        if scattered and not others and not stage.finish:
            return
        with (code.each if stage.elementwise else code.loop)(stage.size) as cell:
            total = self.cell(stage, cell, others) + array[cell] if scattered else self.cell(stage, cell)
            if stage in self._totals:
                self._totals[stage][cell] = total
            array[cell] = self._finished(stage.finish, cell, total) if stage.finish else total

    def _finished(self, finish: Plate, cell: Operand, total: Value) -> Value:
        """Where data choose between the total and something dear, as for a pivot, that is a branch."""
        code, expr = self.code, finish.expr
        if (
            code.mask is None
            and isinstance(expr, Where)
            and expr.args[2] == TOTAL
            and isinstance(finish.slots.get(expr.args[0]), Column)
        ):
            result = code.local(total)
            with code.when(self.formula(finish, cell).holds(expr.args[0])):
                result.value = self.formula(finish, cell, {TOTAL: total}).value(expr.args[1])
            return result.value
        return self.formula(finish, cell, {TOTAL: total}).value(expr)

    # Backwards

    def with_gradient(self, density: Stage, wanted: Sequence[Source], done: set[Source]) -> Value:
        """A log density, leaving its gradient in `adjoints`. Its own rows go forwards and backwards in one pass."""
        code = self.code
        below = [stage for stage in stages_under(density.inputs) if not stage.roots.isdisjoint(wanted)]
        self._totals |= {
            stage: code.buffer(stage.size) for stage in below if stage.finish and stage not in self._totals
        }
        self.compute(density.inputs, set(done))
        active = {*wanted, *below}
        for source in [*wanted, *below]:
            if source not in self.adjoints:
                self.adjoints[source] = code.buffer(source.size)
            with code.each(source.size) as i:
                self.adjoints[source][i] = 0.0
        total: Operand = 0.0
        for part in density.parts:
            total += self._sum(density, part, 0, lambda row, plate=part.plate: self._pull(plate, row, 1.0, active)[0])  # type: ignore[misc]
        for stage in reversed(below):
            self._backward(stage, active | {SELF})
        return scrubbed(code.value(total))

    def _pull(
        self, plate: Plate, row: Operand, seed: Any, active: set[Source], total: Value | None = None
    ) -> tuple[Value, Operand]:
        """Pass a row's adjoint to what it reads. Returns the row's value, and the adjoint of `TOTAL`."""
        formula = self.formula(plate, row, None if total is None else {TOTAL: total})
        value = formula.value(plate.expr)
        wanted = {TOTAL, *(s for s, read in plate.reads.items() if read.source in active)}
        shares = formula.backward(plate.expr, seed(value) if callable(seed) else seed, wanted)
        for e, share in shares.items():
            if e is not TOTAL and e != TOTAL:
                read = plate.reads[e if e.is_Symbol else e.args[0]]
                adjoint = self.adjoints[self._current if read.source is SELF else read.source]  # type: ignore[index]
                if read.weight is not None:
                    self._over(read, row, lambda index, weight, a=adjoint, s=share: a.add(index, weight * s))  # type: ignore[misc]
                else:
                    index = (
                        self._picked(read, row, formula.value(e.args[1]))
                        if read.pick
                        else self._entry(read.index, row, 0)
                    )
                    adjoint.add(index, share)
        return value, shares.get(TOTAL, 0.0)

    def _backward(self, stage: Stage, active: set[Source]) -> None:
        self._current, code = stage, self.code
        with code.each(stage.size) if stage.elementwise else code.loop(stage.size - 1, -1, -1) as cell:
            seed: Any = self.adjoints[stage][cell]
            if stage.finish:
                seed = self._pull(stage.finish, cell, seed, active, self._totals[stage][cell])[1]
            if stage.reduce != "sum":
                result, adjoint = (self._totals[stage] if stage.finish else self[stage])[cell], seed

                def seed(value: Value) -> Value:
                    share = special.exp(value - result) if stage.reduce == "logsumexp" else value.equals(result).real()
                    return code.where(value > -inf, adjoint * share, 0.0)

            for part in stage.parts:
                if any(read.source in active for read in part.plate.reads.values()):
                    self._sum(
                        stage, part, cell, lambda row, plate=part.plate: self._pull(plate, row, seed, active) and 0.0
                    )  # type: ignore[misc]


def _is_sparse(stage: Stage, part: Part) -> bool:
    own = any(read.source is SELF for read in part.plate.reads.values())
    return stage.reduce == "sum" and not own and part.plate.rows < 4 * stage.size and not part.width(stage.size)


def is_fixed(source: Source) -> bool:
    return not getattr(source, "random", False) and all(isinstance(root, Input) for root in source.roots)


def scrubbed(x: Value) -> Value:
    return x.code.where(x > -inf, x, -inf)


def load_inputs(inputs: dict[Input, Array], work: np.ndarray) -> None:
    for source, array in inputs.items():
        work[array.offset : array.offset + array.size] = source.values


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH
