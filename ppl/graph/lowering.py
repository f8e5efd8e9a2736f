"""From array expressions to terms over rows. `term(node, index)` is element `index[r]` of the node, in row r."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ppl.algebra.functions import LogAddExp, Maximum
from ppl.algebra.intervals import Interval, interval, may_be_infinite
from ppl.errors import Error
from ppl.graph import recurrences
from ppl.graph.cuts import Measure, cuts, is_sum
from ppl.graph.plates import SELF, Column, Input, Part, Plate, Read, Source, Stage, Table, compact, redirected
from ppl.graph.reference import Point
from ppl.graph.terms import PICK, Call, Term, alike, joined, literal, plate_of, sources_of, steady, summed_along, total
from ppl.language import tensor as t
from ppl.language.model import Deterministic
from ppl.language.tensor import Shape, Template, Tensor, ancestry, value_of
from ppl.language.variable import Variable

UNROLLED = 8  # a sum this short is written out, so that the algebra sees inside it
FIRST = np.zeros(1, np.int64)
_PAIRWISE = {"logsumexp": Template.of(LogAddExp, 2), "max": Template.of(Maximum, 2)}
_WRAP = Template.of(lambda k, n: t.WHERE.expr.func(t.LESS.expr.func(k, 0), k + n, k), 2)


class Steps(NamedTuple):
    """Inside a `Repeat`, the step that each row belongs to."""

    repeat: t.Repeat
    at: np.ndarray


@lru_cache(maxsize=64)
def _small_numbering(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def numbering(shape: Shape) -> np.ndarray:
    return _small_numbering(shape) if math.prod(shape) < 100_000 else np.arange(math.prod(shape)).reshape(shape)


def _pluck(array: Any, index: np.ndarray) -> np.ndarray:
    array = np.asarray(array)
    return array.flat[index] if 16 * len(index) < array.size else array.ravel()[index]


def spread(shape: Shape, to: Shape, index: np.ndarray) -> np.ndarray:
    """Indices into a broadcast array, as indices into the array itself."""
    if shape == to:
        return index
    return FIRST if math.prod(shape) == 1 else compact(_pluck(np.broadcast_to(numbering(shape), to), index))


def _rows(index: np.ndarray, steps: Steps | None) -> int:
    return max(len(index), len(steps.at) if steps else 1)


def _repeated(steps: Steps | None, k: int) -> Steps | None:
    return steps and Steps(steps.repeat, np.repeat(steps.at, k))


def _within(steps: Steps | None, rows: np.ndarray) -> Steps | None:
    return steps and Steps(steps.repeat, steps.at[rows])


class Lowering:
    """`places` says where each variable, live datum and placeholder is stored: a source and each element's index.

    An index of -1 marks an element that is observed.
    """

    def __init__(self, places: dict[Tensor, tuple[Source, np.ndarray]]) -> None:
        self.places = places
        self.changing = set(places)
        self._seen: set[Tensor] = set()
        self._measures: dict[Tensor, Measure] = {}
        self._whole: dict[Any, Term] = {}
        self._memo: dict[Any, tuple[Term, Any]] = {}

    def prepare(self, roots: Sequence[Tensor]) -> None:
        """Note which nodes are constant, and cut the deep ones into stages, from the bottom up."""
        new = [node for node in ancestry(roots, lambda node: node not in self._seen) if node not in self._seen]
        self._seen.update(new)
        for node in new:
            below = node.args
            if isinstance(node, Variable) and node.observed is not None:
                self.prepare(below := (node.observed,))
            if node.unknown or any(arg in self.changing for arg in below):
                self.changing.add(node)
        pending = deque(n for n in cuts([n for n in new if n in self.changing], self._measures) if not n.stepwise)
        while pending:
            self._roll(pending)

    def _roll(self, pending: deque[Tensor]) -> None:
        """Store the next cuts as one stage that reads itself, up to any that needs a variable or stage that is new."""
        tape, known, roots = Source("tape", 0), len(self._whole), frozenset[Source]()
        terms: dict[Tensor, Term] = {}
        while pending:
            term = self.term(node := pending[0], numbering((node.size,)))
            sources = sources_of(term) - {tape}
            needed = frozenset[Source]().union(*(source.roots for source in sources))
            if terms and not needed <= roots:
                break
            roots |= needed
            terms[pending.popleft()] = term
            self._whole[node, None] = Read.at(tape, tape.size + numbering((node.size,)))
            tape.size += node.size
            self._memo.clear()
        self._memo.clear()
        for key, term in list(islice(reversed(self._whole.items()), len(self._whole) - known)):
            if any(tape in source.roots for source in sources_of(term)):
                del self._whole[key]
        counts = [node.size for node in terms]
        stage = gathered(list(terms.values()), counts, f"a loop over {next(iter(terms))}")
        if isinstance(stage, Stage):
            stage = stage.mapped(lambda plate: redirected(plate, {tape: SELF}))
            stage.is_logarithm = any(may_be_infinite(plate.expr) for plate in stage.plates)
        for node, end in zip(terms, np.cumsum(counts)):
            self._whole[node, None] = Read.at(stage, np.arange(end - node.size, end))

    def array(
        self, tensors: Sequence[Tensor], indices: Sequence[np.ndarray] | None = None, name: str = "stage"
    ) -> Source:
        """The elements of some expressions, end to end, as one source."""
        self.prepare(tensors)
        indices = indices or [numbering((tensor.size,)) for tensor in tensors]
        terms = [
            self._compute(n, i, None) if isinstance(n, t.Random) else self.term(n, i) for n, i in zip(tensors, indices)
        ]
        self._memo.clear()
        return gathered(terms, [len(index) for index in indices], name)

    def summands(self, node: Tensor, index: np.ndarray) -> list[tuple[Term, int, np.ndarray]]:
        """Terms whose rows add up to these elements, with sums opened: each with its rows, and the element of each."""
        self.prepare([node])
        found = list(self._summands(node, index, None, np.arange(len(index))))
        self._memo.clear()
        return found

    def _summands(self, node: Tensor, index: np.ndarray, steps: Steps | None, owner: np.ndarray) -> Iterator[Any]:
        pending: list[Any] = [(node, index, steps, owner, 1.0)]
        while pending:
            node, index, steps, owner, scale = pending.pop()
            rows, args = len(owner), node.args
            numbers = [arg for arg in args if isinstance(arg, t.Constant) and arg.size == 1]
            if node not in self.changing or (node, None) in self._whole:
                pass
            elif isinstance(node, Deterministic | t.Rearrange) or (isinstance(node, t.Index) and len(args) == 1):
                inner = (
                    index if isinstance(node, Deterministic) else _pluck(node.compute(numbering(args[0].shape)), index)
                )
                pending.append((args[0], inner, steps, owner, scale))
                continue
            elif node.setting is t.ADD or node.setting is t.SUBTRACT or node.setting is t.NEGATE:
                signs = {t.ADD: (1, 1), t.SUBTRACT: (1, -1), t.NEGATE: (-1,)}[node.setting]
                pending += [
                    (a, spread(a.shape, node.shape, index), steps, owner, scale * s) for a, s in zip(args, signs)
                ][::-1]
                continue
            elif (
                numbers
                and (node.setting is t.MULTIPLY or (node.setting is t.DIVIDE and numbers[0] is args[1]))
                and (factor := numbers[0].value.item())
                and math.isfinite(factor)
            ):
                other = args[1] if numbers[0] is args[0] else args[0]
                factor = factor if node.setting is t.MULTIPLY else 1 / factor
                pending.append((other, spread(other.shape, node.shape, index), steps, owner, scale * factor))
                continue
            elif isinstance(node, t.Reduce) and node.setting[0] == "sum":
                inner = _reduced(node)[np.broadcast_to(index, rows)]
                k = inner.shape[1]
                pending.append((args[0], inner.ravel(), _repeated(steps, k), np.repeat(owner, k), scale))
                continue
            elif isinstance(node, t.Concatenate):
                pieces = _pieces(node, np.broadcast_to(index, rows))
                pending += [(arg, inner, _within(steps, at), owner[at], scale) for arg, inner, at in pieces][::-1]
                continue
            elif isinstance(node, t.Repeat):
                at, inner = np.divmod(np.broadcast_to(index, rows), args[0].size)
                pending.append((args[0], inner, Steps(node, at), owner, scale))
                continue
            term = self.term(node, index, steps)
            yield (term if scale == 1 else Call(t.MULTIPLY, (literal(scale), term))), rows, owner

    def term(self, node: Tensor, index: np.ndarray, steps: Steps | None = None) -> Term:
        steps = steps if node.stepwise else None
        key = node, id(index), id(steps)
        if key not in self._memo:
            context = node, steps.repeat if steps else None
            if context not in self._whole and node in self.changing and isinstance(node, _TAKEN_WHOLE):
                whole = self._stored if isinstance(node, t.Random) else self._everywhere
                self._whole[context] = whole(node, context[1])
            if context in self._whole:
                term = self._whole[context].take(index + steps.at * node.size if steps else index)
            else:
                term = self._compute(node, index, steps)
            self._memo[key] = term, (index, steps)  # kept, so that their ids stay theirs
        return self._memo[key][0]

    def _everywhere(self, node: Tensor, repeat: t.Repeat | None) -> Term:
        """Every element, at every step."""
        at, index = np.divmod(np.arange(node.size * (len(repeat) if repeat is not None else 1)), node.size)
        return self._compute(node, index, Steps(repeat, at) if repeat is not None else None)

    def _stored(self, node: Tensor, repeat: t.Repeat | None) -> Read:
        rows = node.size * (len(repeat) if repeat is not None else 1)
        term = self._everywhere(node, repeat)
        plain = isinstance(term, Read) and term.plain
        return term if plain else Read.at(Stage.of(plate_of(term, rows), str(node)), np.arange(rows))  # type: ignore[return-value]

    def _compute(self, node: Any, index: np.ndarray, steps: Steps | None) -> Term:
        rows = _rows(index, steps)
        if node in self.places:
            source, stored = self.places[node]
            if ((inner := stored[index]) >= 0).all():
                return Read.at(source, inner)
            known = Column(
                compact(
                    np.nan_to_num(
                        value_of(node.observed).ravel()[index],
                        nan=source.interval.low if math.isfinite(source.interval.low) else 0,
                    )
                ),
                node.name,
            )
            return (
                known
                if (inner < 0).all()
                else Call(t.WHERE, (Column(1.0 * (inner < 0)), known, Read.at(source, inner.clip(0))))
            )
        if node not in self.changing:
            label = node.name or getattr(node, "label", None)
            return Column(compact(_pluck(value_of(node), index)), label, isinstance(node, t.Constant) and not node.ndim)
        if isinstance(node, Variable | Deterministic):
            return self.term(node.observed if isinstance(node, Variable) else node.args[0], index, steps)
        if isinstance(node, t.Placeholder):
            if steps is None or node not in set(steps.repeat.setting):
                raise Error(
                    "An argument of a traced function was used outside it. Return what you need from the function."
                )
            return self.term(
                steps.repeat.args[1 + [p is node for p in steps.repeat.setting].index(True)],
                steps.at * node.size + index,
            )
        if isinstance(node, t.Repeat):
            at, inner = np.divmod(index, node.args[0].size)
            return self.term(node.args[0], inner, Steps(node, at))
        if is_sum(node):
            return self._sum(node, index, steps)
        if isinstance(node, t.Apply):
            args = node.args[: len(node.setting.symbols)]
            return Call(
                node.setting, tuple(self.term(arg, spread(arg.shape, node.shape, index), steps) for arg in args)
            )
        if isinstance(node, t.Index) and len(node.args) > 1:
            return self._lookup(node, index, steps)
        if isinstance(node, t.Rearrange | t.Index):
            return self.term(node.args[0], compact(_pluck(node.compute(numbering(node.args[0].shape)), index)), steps)
        index = np.broadcast_to(index, rows)
        if isinstance(node, t.Concatenate):
            pieces = _pieces(node, index)
            return _selected(
                [self.term(arg, inner, _within(steps, at)) for arg, inner, at in pieces], [p[2] for p in pieces]
            )
        if isinstance(node, t.Reduce):
            return self._reduction(node.setting[0], node, [(node.args[0], _reduced(node)[index])], steps)
        if isinstance(node, t.MatMul):
            return self._reduction(
                "sum", node, [(arg, inner[index]) for arg, inner in zip(node.args, _paired(node))], steps
            )
        below = self.term(node.args[0], index, steps)  # what is left has its argument's shape, and is taken whole
        if isinstance(node, t.Cumsum):
            return recurrences.cumulative(
                below, np.moveaxis(np.arange(rows).reshape(-1, *node.shape), node.setting % node.ndim + 1, -1)
            )
        return recurrences.triangular(node.setting, plate_of(below, rows), node.shape[-1], str(node))

    def _sum(self, node: Tensor, index: np.ndarray, steps: Steps | None) -> Term:
        """A chain of additions, however long. Many like terms, as from Python's `sum`, become one wide read."""
        terms, pending, rows = list[Term](), [(node, index, False)], _rows(index, steps)
        while pending:
            arg, at, negated = pending.pop()
            if arg is node or (is_sum(arg) and arg in self.changing and (arg, None) not in self._whole):
                signs = negated, negated != (arg.setting is t.SUBTRACT)
                pending += [(a, spread(a.shape, arg.shape, at), sign) for a, sign in zip(arg.args, signs)][::-1]
            else:
                terms.append(Call(t.NEGATE, (self.term(arg, at, steps),)) if negated else self.term(arg, at, steps))
        merged = []
        for group in alike(terms) if len(terms) > UNROLLED else [[k] for k in range(len(terms))]:
            if (k := len(group)) > UNROLLED:
                runs = joined([terms[g] for g in group], [rows] * k).take(
                    np.arange(rows * k).reshape(k, rows).T.ravel()
                )
                merged.append(summed_along(runs, rows, k) or _staged("sum", runs, rows, k, node))
            else:
                merged += [terms[g] for g in group]
        return total(merged)

    def _reduction(
        self, kind: str, node: Tensor, operands: list[tuple[Tensor, np.ndarray]], steps: Steps | None
    ) -> Term:
        rows, k = operands[0][1].shape
        terms = [self.term(arg, inner.ravel(), _repeated(steps, k)) for arg, inner in operands]
        runs = terms[0] if len(terms) == 1 else Call(t.MULTIPLY, tuple(terms))
        wide = (
            summed_along(runs, rows, k) if kind == "sum" and (k > UNROLLED or (k > 1 and not _discrete(runs))) else None
        )
        if wide or k > UNROLLED:
            return wide or _staged(kind, runs, rows, k, node)
        each = [runs.take(np.arange(rows) * k + j) for j in range(k)]
        return total(each) if kind == "sum" else reduce(lambda a, b: Call(_PAIRWISE[kind], (a, b)), each)

    def _lookup(self, node: t.Index, index: np.ndarray, steps: Steps | None) -> Term:
        """Indexing by expressions. Each row has its candidates, and the keys that are random pick among them."""
        array, *keys = node.args
        zeros, axes = [np.zeros(key.shape) for key in keys], node.axes(array.ndim)
        candidates = _pluck(node.compute(numbering(array.shape), *zeros), index)[:, None]
        choice, rows = None, _rows(index, steps)
        for k, (key, axis) in enumerate(zip(keys, axes)):
            along = np.arange(key.size).reshape([-1 if a == axis else 1 for a in range(array.ndim)])
            along = np.broadcast_to(along, (*array.shape[:axis], key.size, *array.shape[axis + 1 :]))
            which = node.compute(along, *zeros[:k], numbering(key.shape), *zeros[k + 1 :])
            term, n = self.term(key, compact(_pluck(which, index)), steps), array.shape[axis]
            stride, plate = math.prod(array.shape[axis + 1 :]), plate_of(term, rows)
            if not plate.roots:
                at = recurrences.constant(plate)
                candidates = candidates + stride * np.arange(n)[t._whole(at, f"The index of {array}")][:, None]
                continue
            if not _discrete(term, every=True) and not plate.expr.has(
                t.FLOOR.expr.func, t.LESS.expr.func, t.LESS_EQUAL.expr.func
            ):
                raise Error(f"{array} is indexed by {key}, which is continuous. An index must be a discrete variable.")
            _require_whole(plate, f"The index of {array}")
            term = term if interval(plate.expr).low >= 0 else Call(_WRAP, (term, literal(n)))
            candidates = (candidates[:, :, None] + stride * np.arange(n)).reshape(len(candidates), -1)
            choice = term if choice is None else Call(t.ADD, (Call(t.MULTIPLY, (choice, literal(n))), term))
        candidates = compact(candidates)
        width, stepwise = candidates.shape[1], steps is not None and array.stepwise
        steps = steps if stepwise else None
        candidates = np.broadcast_to(candidates, (rows, width)) if stepwise else candidates
        found = self.term(array, candidates.ravel(), _repeated(steps, width))
        if choice is None:
            return found
        each = np.arange(candidates.size).reshape(candidates.shape)
        if isinstance(found, Call) and found.template is PICK and steady(found.args[1], width):  # a pick of a pick
            inner: Any = found.args[0]
            both = np.broadcast_to(inner.index, (each.size, inner.index.shape[1])).reshape(len(each), -1)
            choice = Call(
                t.ADD, (Call(t.MULTIPLY, (choice, literal(inner.index.shape[1]))), found.args[1].take(each[:, 0]))
            )
            return Call(PICK, (Read(inner.source, compact(both), pick=True), choice))
        if isinstance(found, Call) and width <= UNROLLED // 2:
            options = [found.take(column) for column in each.T]
            for j in reversed(range(width - 1)):
                options[j] = Call(t.WHERE, (Call(t.EQUAL, (choice, literal(j))), options[j], options[j + 1]))
            return options[0]
        if isinstance(found, Column):
            found = Read.at(Table(found.values, found.label or "data"), np.arange(len(found.values)))
        elif isinstance(found, Call) or not found.plain:
            where = candidates + steps.at[:, None] * array.size if stepwise else candidates  # type: ignore[union-attr]
            found = self._stored(array, steps.repeat if stepwise else None).take(where.ravel())  # type: ignore[union-attr]
        picked = compact(np.broadcast_to(found.index[:, 0], each.size).reshape(each.shape))
        return Call(PICK, (Read(found.source, picked, pick=True), choice))


_TAKEN_WHOLE = t.Random | t.Reduce | t.MatMul | t.Cumsum | t.Triangular


def _discrete(term: Term, every: bool = False) -> bool:
    """Whether the term reads a discrete variable; or, with `every`, reads no continuous one."""
    if isinstance(term, Call):
        return (all if every else any)(_discrete(arg, every) for arg in term.args)
    return (
        every
        if isinstance(term, Column)
        else (all if every else any)(getattr(r, "discrete", every) for r in term.source.roots)
    )


def _require_whole(index: Plate, name: str) -> None:
    """Try a random index at some values of its variables, since native code would round a fraction down."""
    if index.expr.is_Symbol or not all(getattr(root, "discrete", isinstance(root, Input)) for root in index.roots):
        return
    rng, given = np.random.default_rng(0), {}
    for root in sorted(index.roots, key=str):
        if not isinstance(root, Input):
            low = max(root.interval.low, min(root.interval.high, 0) - 8)
            given[root] = low + rng.integers(min(root.interval.high - low, 16) + 1, size=(4, root.size))
    values = Point(given, rng, (4,)).rows(index)
    t._whole(values[np.abs(values) < 2**53], name)


def _reduced(node: t.Reduce) -> np.ndarray:
    """For each element of a reduction, the elements of its argument."""
    axes = node.axes(node.args[0].ndim)
    return np.moveaxis(numbering(node.args[0].shape), axes, range(-len(axes), 0)).reshape(node.size, -1)


def _paired(node: t.MatMul) -> list[np.ndarray]:
    a, b = (numbering(arg.shape) for arg in node.args)
    a, b = np.atleast_2d(a)[..., :, None, :], np.swapaxes(b if b.ndim > 1 else b[:, None], -1, -2)[..., None, :, :]
    return [side.reshape(node.size, -1) for side in np.broadcast_arrays(a, b)]


def _pieces(node: t.Concatenate, index: np.ndarray) -> list[tuple[Tensor, np.ndarray, np.ndarray]]:
    """Each argument that some rows fall in, with their indices in it, and those rows."""
    starts = np.cumsum([0, *(arg.size for arg in node.args)])
    flat = _pluck(node.compute(*(numbering(arg.shape) + start for arg, start in zip(node.args, starts))), index)
    piece = np.searchsorted(starts, flat, side="right") - 1
    order = np.argsort(piece, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(piece[order])) + 1)
    return [(node.args[piece[at[0]]], flat[at] - starts[piece[at[0]]], at) for at in groups]


def _merged(terms: Sequence[Term], rows: Sequence[np.ndarray]) -> list[tuple[Term, np.ndarray]]:
    return [
        (joined([terms[k] for k in g], [len(rows[k]) for k in g]), np.concatenate([rows[k] for k in g]))
        for g in alike(terms)
    ]


def _selected(terms: Sequence[Term], rows: Sequence[np.ndarray]) -> Term:
    """One term that is each of these in its own rows."""
    groups, size = _merged(terms, rows), sum(map(len, rows))
    if len(groups) > 3 * UNROLLED:
        return Read.at(_stage(groups, size, "stage"), np.arange(size))
    result = None
    for term, at in groups:
        place, here = np.zeros(size, np.int64), np.zeros(size)
        place[at], here[at] = np.arange(len(at)), 1
        result = term.take(place) if result is None else Call(t.WHERE, (Column(here), term.take(place), result))
    return result  # type: ignore[return-value]


def _stage(groups: list[tuple[Term, np.ndarray]], size: int, name: str) -> Stage:
    parts = tuple(Part.of(plate_of(term, len(at)), at) for term, at in groups)
    return Stage(name, size, reduce(Interval.hull, (interval(part.plate.expr) for part in parts)), parts=parts)


def gathered(terms: Sequence[Term], counts: Sequence[int], name: str) -> Source:
    rows = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
    groups = _merged(terms, rows)
    if len(groups) == 1 and isinstance(only := groups[0][0], Column):
        return Table(np.broadcast_to(only.values, sum(counts)), only.label or "data")
    return _stage(groups, sum(counts), name)


def _staged(kind: str, runs: Term, rows: int, k: int, node: Tensor) -> Read:
    part, name = Part(plate_of(runs, rows * k), np.repeat(np.arange(rows), k)), f"a {kind} in {node}"
    stage = Stage.summing(rows, [part], name) if kind == "sum" else Stage(name, rows, parts=(part,), reduce=kind)
    return Read.at(stage, np.arange(rows))
