"""Make an expression again with some of its nodes replaced: a placeholder by a value, or old data by new."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ppl.language.lengths import Length
from ppl.language.tensor import Operation, Tensor, ancestry, tensors_in, written_with


def substitute(tensors: Iterable[Tensor], replacements: dict[Tensor, Tensor]) -> list[Tensor]:
    """The expressions with some nodes replaced. `replacements` gains every node that had to be made again."""
    tensors = list(tensors)
    for node in ancestry(tensors, lambda node: node not in replacements and isinstance(node, Operation)):
        if node not in replacements and isinstance(node, Operation) and any(arg in replacements for arg in node.args):
            replacements[node] = type(node).make(node.setting, *(replacements.get(arg, arg) for arg in node.args))
    return [replacements.get(tensor, tensor) for tensor in tensors]


def retraced(value: Any, replacements: dict[Tensor, Tensor]) -> Any:
    """An expression, or a tuple of operands, as the user would have written it with some named nodes replaced.

    `replacements` gains every node that had to be made again.
    """

    def is_open(node: Tensor) -> bool:
        return node not in replacements and (isinstance(node, Operation) or node.recipe is not None)

    def replaced(part: Any) -> Any:
        if isinstance(part, Length):
            return Length(part.function, *replaced(part.operands))
        if isinstance(part, slice):
            return slice(*replaced((part.start, part.stop, part.step)))
        if type(part) in (tuple, list):
            return type(part)(map(replaced, part))
        return replacements.get(part, part) if isinstance(part, Tensor) else part

    for node in ancestry(tensors_in(value), is_open, written_with):
        if is_open(node) and any(operand in replacements for operand in written_with(node)):
            if node.recipe is None:
                replacements[node] = type(node).make(node.setting, *replaced(node.args))  # type: ignore[attr-defined]
            else:
                replacements[node] = node.recipe.function(*replaced(node.recipe.operands))
    return replaced(value)
