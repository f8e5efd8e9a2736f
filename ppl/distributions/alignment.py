"""Put the axes of arguments that come from xarray in order, so that a distribution can match them by position."""

from __future__ import annotations

from typing import Any

from ppl.errors import Error
from ppl.language import labels
from ppl.language.tensor import Tensor, as_tensor, follows_names, moved_to, shared_axes, without_labels


def by_position(
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    target: labels.Axes = (),
    observed: Tensor | None = None,
    elementwise: bool = False,
) -> tuple[tuple[Any, ...], dict[str, Any], labels.Axes]:
    """The arguments, and the axes that they now follow: `target`, or else those in which they and the data meet."""
    given = [as_tensor(value) if labels.of_xarray(value) else value for value in (*args, *kwargs.values())]
    tensors = [value for value in (observed, *given) if isinstance(value, Tensor) and value.axis_labels]
    inner = [law for value in given for law in _distributions_in(value) if law.axis_labels]
    from_xarray = bool(inner) or any(tensor.by_name for tensor in tensors)
    if not target and elementwise:
        target = shared_axes(tensors)
    elif not target and observed is not None:
        target = observed.axis_labels
    target = target or max((law.axis_labels for law in inner), key=len, default=())
    for law in inner:
        if labels.places_in(law.axis_labels, labels.with_own_last(target, law.axis_labels), law):
            raise Error(f"{law} has its dimensions in another order than this variable. Transpose its parameters.")
    for value in given if elementwise else ():
        own = value.axis_labels if isinstance(value, Tensor) else labels.of_pandas(value)
        labels.compare_rows(own, target or (() if observed is None else observed.axis_labels), "a parameter")
    if from_xarray:
        given = [_in_order(x, target, elementwise, tensors) if isinstance(x, Tensor) else x for x in given]
    return tuple(given[: len(args)]), dict(zip(kwargs, given[len(args) :])), target if from_xarray else ()


def _distributions_in(value: Any) -> list[Any]:
    return [item for item in (value if isinstance(value, list | tuple) else [value]) if hasattr(item, "logp")]


def _in_order(tensor: Tensor, target: labels.Axes, elementwise: bool, beside: list[Tensor]) -> Tensor:
    if tensor.by_name:
        target = target if elementwise else labels.with_own_last(target, tensor.axis_labels)
        return without_labels(moved_to(tensor, target))
    return moved_to(tensor, target) if elementwise and follows_names(tensor, target, beside) else tensor
