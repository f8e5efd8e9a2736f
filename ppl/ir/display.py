"""Plates and stages as formulas in the user's own names, for the plan.

`named` turns the slots of a plate into names, and `text` prints the outcome, or describes it if it is too long to read.

| A slot that holds               | Is shown as  | And two that would look alike as        |
|---------------------------------|--------------|-----------------------------------------|
| a variable, or any named source | `h`, `h[0]`  | `h[i]`, `h[i-1]`; or `h[i]`, `h[j]`     |
| named data                      | `hours`      | `hours_1`, `hours_2`                    |
| data with no name               | `data`       | `data_1`, `data_2`                      |
| a weighted sum                  | `(data @ b)` | `(data_1 @ b)`, `(data_2 @ b)`          |
| a plain sum or maximum          | its formula  |                                         |
| any other stage, or a routine   | `f(a, b)`    | `f_1(a, b)`, `f_2(a, b)`                |
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Add, Expr, Float, Function, S, Symbol
from sympy.core.function import AppliedUndef
from sympy.printing.str import StrPrinter

from ppl.algebra.functions import Comparison, Less, LessEqual, Where, number, with_numbers
from ppl.ir.nodes import Column, Constants, Node, Part, Plate, Read, Slot, Stage, is_uniform
from ppl.ir.reference import Point

LONGEST_FORMULA = 120  # characters: the conditional of a normal mean fits, and takes two or three lines of a plan
MOST_NAMES_LISTED = 4  # enough to recognise a term by; the blanket has the rest
MOST_NESTED_STAGES = 3  # sums within sums any deeper cannot be read, and writing them out takes exponential time

_SUM, _MAX, _MIN = Function("sum"), Function("max"), Function("min")
_INDEX_LETTERS = "ijklmn"


def named(plate: Plate, expr: Expr | None = None) -> Expr:
    """The formula of a plate, or another in its slots, with each slot named for what it holds."""
    naming = _Naming()
    formula = naming.formula(plate, plate.expr if expr is None else expr, depth=0)
    return formula.xreplace(naming.names_in(formula))


def text(expr: Expr, longest: int = LONGEST_FORMULA) -> str:
    """A formula as text; or words for it, if it would pass `longest` characters. Half a formula would mislead."""
    written = _Printer().doprint(_with_indicators(expr))
    if len(written) <= longest:
        return written
    if isinstance(expr, AppliedUndef) and expr.func not in (_SUM, _MAX, _MIN):  # a family, such as Normal(mean, sd)
        return f"{expr.func.__name__}, with parameters too long to print"
    words = f"a long formula in {_listed(symbol.name for symbol in expr.free_symbols)}"
    return words if expr.free_symbols and len(words) <= longest else "a long formula"


@dataclass(eq=False)
class _Operand:
    """Something that needs a name. Until all are known, and can be told apart, `placeholder` stands for it."""

    slot: Slot
    placeholder: Symbol
    stem: str
    before: str = ""
    after: str = ""
    indexed: bool = False  # whether its likes are other elements of one array, and not other arrays

    def spelled(self, name: str) -> Symbol:
        return Symbol(f"{self.before}{name}{self.after}")


class _Naming:
    """The names of one formula, through all the stages in it. Different things must not merge or cancel by name."""

    def __init__(self) -> None:
        self._operands: list[_Operand] = []
        self._written_out: dict[Stage, Read] = {}

    def formula(self, plate: Plate, expr: Expr, depth: int) -> Expr:
        """A formula in the slots of a plate, with numbers, placeholders and the formulas of stages in their place."""
        used = expr.free_symbols
        return with_numbers(expr, {s: self._slot(slot, depth) for s, slot in plate.slots.items() if s in used})

    def names_in(self, formula: Expr) -> dict[Symbol, Symbol]:
        """A name of its own for each placeholder in the formula."""
        used = formula.free_symbols
        alike: dict[tuple[str, bool], list[_Operand]] = {}
        for operand in self._operands:
            if operand.placeholder in used:
                alike.setdefault((operand.stem, operand.indexed), []).append(operand)

        stems = {stem for stem, _ in alike}
        names = {}
        for (stem, indexed), operands in alike.items():
            if indexed:
                distinct = _subscripted(stem, [operand.slot for operand in operands])
            elif len(operands) > 1 or (stem, True) in alike:
                distinct = _numbered(stem, len(operands), taken=stems)
            else:
                distinct = [stem]
            for operand, name in zip(operands, distinct):
                names[operand.placeholder] = operand.spelled(name)
        return names

    def _slot(self, slot: Slot, depth: int) -> Expr:
        if isinstance(slot, Column):
            if is_uniform(slot) and not slot.label:
                return number(slot.values[0])
            return self._placeholder(slot, slot.label or "data")
        source = slot.source
        if slot.weight is not None:
            vector = f"f({_roots_listed(source)})" if isinstance(source, Node) else source.name
            return self._placeholder(slot, "data", before="(", after=f" @ {vector})")
        if isinstance(source, Stage):
            return self._stage(slot, source, depth)
        if isinstance(source, Node):
            return self._placeholder(slot, "f", after=f"({_roots_listed(source)})")
        if isinstance(source, Constants):
            return self._placeholder(slot, source.name)
        name = f"{source.name}[{slot.index.item()}]" if _is_one_of_many(slot) else source.name
        return self._placeholder(slot, name, indexed=True)

    def _placeholder(self, slot: Slot, stem: str, before: str = "", after: str = "", indexed: bool = False) -> Symbol:
        for operand in self._operands:
            if operand.stem == stem and operand.slot.same(slot):
                return operand.placeholder
        placeholder = Symbol(f"#{len(self._operands)}")
        self._operands.append(_Operand(slot, placeholder, stem, before, after, indexed))
        return placeholder

    def _stage(self, read: Read, stage: Stage, depth: int) -> Expr:
        """The formula of a typical cell, or else what the stage is a function of. Its name is not the user's."""
        has_formula = _has_formula(stage) and read.plain and not _is_one_of_many(read)
        # The formula does not say which cell is read, so it can stand for only one way of reading the stage.
        if has_formula and depth < MOST_NESTED_STAGES and self._written_out.setdefault(stage, read).same(read):
            if stage.reduce == "max":
                return self._maximum(stage.parts[0].plate, stage.size, depth + 1)
            return Add(*(self._sum(part, stage.size, depth + 1) for part in stage.parts))
        if not stage.roots:
            return self._placeholder(read, "data")
        return self._placeholder(read, "f", after=f"({_roots_listed(stage)})")

    def _maximum(self, plate: Plate, size: int, depth: int) -> Expr:
        if plate.rows == size or all(map(is_uniform, plate.slots.values())):
            return self.formula(plate, plate.expr, depth)
        if plate.expr.could_extract_minus_sign():
            return -_MIN(self.formula(plate, -plate.expr, depth))
        return _MAX(self.formula(plate, plate.expr, depth))

    def _sum(self, part: Part, size: int, depth: int) -> Expr:
        """What the rows of a part add to a typical cell, with whatever all rows share taken out of the sum."""
        plate = part.plate
        counts = np.bincount(part.cells, minlength=size)
        if (counts == 1).all():
            return self.formula(plate, plate.expr, depth)

        total = S.Zero
        for term in Add.make_args(plate.expr):
            shared, summand = _shared_and_varying(plate, term)
            if summand == 1:
                summed = self._count(counts)
            elif size == 1 and not plate.having(summand).roots:  # data alone, so it is a number
                summed = number(Point().rows(plate.having(summand)).sum())
            else:
                shared, summand = _shared_and_varying(plate, _with_indicators(term))  # which frees more factors
                summed = _SUM(self.formula(plate, summand, depth))
            total += self.formula(plate, shared, depth) * summed
        return total

    def _count(self, counts: np.ndarray) -> Expr:
        """The number of rows in a typical cell."""
        if (counts == counts[0]).all():
            return S(int(counts[0]))
        return self._placeholder(Column(counts), "count")


def _shared_and_varying(plate: Plate, term: Expr) -> tuple[Expr, Expr]:
    """A term as the product of what is the same in every row and what is not."""
    varying = [s for s, slot in plate.slots.items() if not is_uniform(slot)]
    return term.as_independent(*varying, as_Add=False) if varying else (term, S.One)


def _has_formula(stage: Stage) -> bool:
    """Whether each cell is a plain sum or maximum of rows, and so not a step of a recurrence or a random draw."""
    if stage.recursive or stage.random or stage.finish is not None:
        return False
    return stage.reduce == "sum" or (stage.reduce == "max" and len(stage.parts) == 1)


def _is_one_of_many(read: Read) -> bool:
    """Whether every row reads the same element of an array that has several."""
    return read.plain and is_uniform(read) and read.source.size > 1


def _subscripted(name: str, reads: Sequence[Slot]) -> list[str]:
    """Names for the reads of one array: `h[i]` and `h[i-1]` if they move in step, and otherwise `h[i]` and `h[j]`."""
    if len(reads) == 1:
        return [name]
    lags = _lags(reads)
    if lags is not None:
        return [f"{name}[i-{lag}]" if lag else f"{name}[i]" for lag in lags]
    letters = itertools.chain(_INDEX_LETTERS, (f"i{k}" for k in itertools.count(1)))
    return [f"{name}[{letter}]" for letter, _ in zip(letters, reads)]


def _lags(reads: Sequence[Slot]) -> list[int] | None:
    """How far each read trails the foremost, if that is the same in every row and differs between the reads."""
    indices = [read.index for read in reads if isinstance(read, Read)]
    shifts = []
    for index in indices:
        if index.shape != indices[0].shape:
            return None
        shift = index - indices[0]
        if shift.min() != shift.max():
            return None
        shifts.append(int(shift.min()))
    if len(set(shifts)) < len(reads):
        return None
    return [max(shifts) - shift for shift in shifts]


def _numbered(stem: str, count: int, taken: set[str]) -> list[str]:
    candidates = (f"{stem}_{k}" for k in itertools.count(1))
    return list(itertools.islice((name for name in candidates if name not in taken), count))


def _roots_listed(stage: Node) -> str:
    return _listed(root.name for root in stage.roots)


def _listed(names: Iterable[str]) -> str:
    ordered = sorted(names)
    if len(ordered) > MOST_NAMES_LISTED:
        ordered[MOST_NAMES_LISTED:] = ["..."]
    return ", ".join(ordered)


def _with_indicators(expr: Expr) -> Expr:
    return expr.replace(lambda e: isinstance(e, Where), _indicator)


def _indicator(choice: Expr) -> Expr:
    """`where(a <= b, x, 0)` is `x*(a <= b)`, and `where(a <= b, 0, 1)` is `(b < a)`."""
    condition, if_true, if_false = choice.args
    if isinstance(condition, Less | LessEqual) and if_true == 0 and if_false == 1:
        opposite = LessEqual if isinstance(condition, Less) else Less
        left, right = condition.args
        return opposite(right, left)
    if isinstance(condition, Comparison) and if_false == 0:
        return condition * if_true
    return choice


class _Printer(StrPrinter):
    def _print_Float(self, e: Float) -> str:
        return f"{float(e):.6g}"

    def _print_Function(self, e: Expr) -> str:
        """Numbers as decimals: `Normal(2, 0.57735)`, not `Normal(2, sqrt(3)/3)`."""
        if len(e.args) == 1 and isinstance(e.args[0], Comparison):  # which brings its own brackets
            return e.func.__name__ + self._print(e.args[0])
        args = (arg.evalf() if arg.is_number and not arg.is_Integer else arg for arg in e.args)
        return f"{e.func.__name__}({', '.join(map(self._print, args))})"

    def _print_Mul(self, e: Expr) -> str:
        """A constant factor as one decimal: `2.82843*x`, not `2*sqrt(2)*x`."""
        if any(arg.is_Pow and arg.is_number for arg in e.args) and e.free_symbols:
            constant, rest = e.as_independent(*e.free_symbols)
            return self._print(constant.evalf() * rest)
        return super()._print_Mul(e)

    def _print_Add(self, e: Expr, order: str | None = None) -> str:
        """Positive terms first, numbers before names: `0.1 + 10*alpha`, `1 - u`."""

        def place(term: Expr) -> tuple[bool, bool, str]:
            return term.could_extract_minus_sign(), not term.is_Number, self._print(term)

        return super()._print_Add(Add(*sorted(e.args, key=place), evaluate=False), order="none")
