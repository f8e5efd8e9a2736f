"""Plates and stages as formulas in the user's own names, for the plan."""

from __future__ import annotations

import numpy as np
from sympy import Add, Expr, Float, Function, S, Symbol
from sympy.printing.str import StrPrinter

from ppl.algebra.functions import Comparison, Less, LessEqual, Where, number
from ppl.ir.nodes import Column, Constants, Plate, Slot, Source, Stage, is_uniform
from ppl.ir.reference import Point

SUM, MAX, MIN = map(Function, ("sum", "max", "min"))


class _Printer(StrPrinter):
    def _print_Float(self, e: Float) -> str:
        return f"{float(e):.6g}"

    def _print_Function(self, e: Expr) -> str:
        """Numbers as decimals: `Normal(2, 0.57735)`, not `Normal(2, sqrt(3)/3)`."""
        args = (arg.evalf() if arg.is_number and not arg.is_Integer else arg for arg in e.args)
        return f"{e.func.__name__}({', '.join(map(self._print, args))})"

    def _print_Mul(self, e: Expr) -> str:
        if any(arg.is_Pow and arg.is_number for arg in e.args) and e.free_symbols:
            constant, rest = e.as_independent(*e.free_symbols)
            return self._print(constant.evalf() * rest)
        return super()._print_Mul(e)

    def _print_Add(self, e: Expr, order: str | None = None) -> str:
        """Positive terms first, numbers before names: `0.1 + 10*alpha`, `1 - u`."""
        terms = sorted(
            e.args, key=lambda term: (term.could_extract_minus_sign(), not term.is_Number, self._print(term))
        )
        return super()._print_Add(Add(*terms, evaluate=False), order="none")


def text(expr: Expr, longest: int = 160) -> str:
    written = _Printer().doprint(expr.replace(lambda e: isinstance(e, Where), _indicator))
    return written if len(written) <= longest else written[: longest - 3] + "..."


def _indicator(choice: Expr) -> Expr:
    """`where(a <= b, 1, 0)` is `(a <= b)`, and `where(a <= b, 0, 1)` is `(b < a)`."""
    condition, *branches = choice.args
    if isinstance(condition, Less | LessEqual) and branches == [0, 1]:
        return (LessEqual if isinstance(condition, Less) else Less)(*condition.args[::-1])
    return condition * branches[0] if isinstance(condition, Comparison) and branches[1] == 0 else choice


def named(plate: Plate, expr: Expr | None = None) -> Expr:
    """The formula of a plate, or another in its slots, with each slot named for what it holds."""
    expr = plate.expr if expr is None else expr
    free, names = expr.free_symbols, dict[Expr, Expr]()
    for s, slot in plate.slots.items():
        if s in free:
            name = _slot(slot)
            while name.is_Symbol and name in names.values():  # two slots must not cancel for sharing a name
                name = Symbol(f"{name}'")
            names[s] = name
    return expr.xreplace(names)


def _slot(slot: Slot) -> Expr:
    if isinstance(slot, Column):
        return Symbol(slot.label) if slot.label else number(slot.values[0]) if is_uniform(slot) else Symbol("data")
    if slot.weight is not None:
        return Symbol(f"(X @ {slot.source.name})")
    if slot.plain and is_uniform(slot) and slot.source.size > 1:
        return Symbol(f"{slot.source.name}[{slot.index.item()}]")
    if isinstance(slot.source, Stage) and " " in slot.source.name:  # a description, such as "a running sum"
        names = sorted(root.name for root in slot.source.roots)
        return Symbol(f"f({', '.join(names[:4] + ['...'] * (len(names) > 4))})")
    return source(slot.source) if slot.source.name == "stage" else Symbol(slot.source.name)


def source(array: Source) -> Expr:
    """A typical element of a source."""
    if isinstance(array, Constants):
        return _slot(Column(np.unique(array.values)[:2]))
    if isinstance(array, Stage) and array.reduce == "max" and not array.recursive:
        ((plate, _),) = array.parts
        if plate.rows == array.size or all(map(is_uniform, plate.slots.values())):
            return named(plate)
        return -MIN(named(plate, -plate.expr)) if plate.expr.could_extract_minus_sign() else MAX(named(plate))
    if not isinstance(array, Stage) or array.reduce != "sum" or array.recursive:
        return Symbol(array.name.replace("stage", "..."))
    return Add(*(_summed(plate, cells) for plate, cells in array.parts))


def _summed(plate: Plate, cells: np.ndarray) -> Expr:
    counts = np.unique(np.unique(cells, return_counts=True)[1])
    if counts[-1] == 1:
        return named(plate)
    varying, total = [s for s, slot in plate.slots.items() if not is_uniform(slot)], S.Zero
    for term in Add.make_args(plate.expr):
        steady, rest = term.as_independent(*varying, as_Add=False) if varying else (term, S.One)
        if rest == 1 and len(counts) == 1:
            total += int(counts[0]) * named(plate, steady)
        elif cells[0] == cells[-1] and not plate.having(rest).roots:
            total += named(plate, steady) * number(Point().rows(plate.having(rest)).sum())
        else:
            total += named(plate, steady) * (SUM(named(plate, rest)) if rest != 1 else Symbol("count"))
    return total
