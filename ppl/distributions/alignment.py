"""Put the axes of arguments that come from xarray in order, so that a distribution can match them by position."""

from __future__ import annotations

from typing import Any

from ppl.errors import Error
from ppl.language import labels
from ppl.language.tensor import Tensor, aligned, as_tensor, without_labels


def by_position(
    args: tuple[Any, ...], kwargs: dict[str, Any], target: labels.Axes = (), observed: Tensor | None = None
) -> tuple[tuple[Any, ...], dict[str, Any], labels.Axes]:
    """The arguments, and the axes that they now follow: `target`, or else those of the largest with any names."""
    given = [as_tensor(value) if labels.of_xarray(value) else value for value in (*args, *kwargs.values())]
    tensors = [value for value in (*given, observed) if isinstance(value, Tensor) and value.axis_labels]
    inner = [law for value in given for law in _distributions_in(value) if law.axis_labels]
    if not target:
        candidates = [x.axis_labels for x in (*sorted(tensors, key=lambda x: x.by_name), *inner)]
        target = max(candidates, key=len, default=())
    for law in inner:
        if labels.places_in(law.axis_labels, target, law):
            raise Error(f"{law} has its dimensions in another order than this variable. Transpose its parameters.")
    for value in given:
        labels.check_pandas_labels(value, target, "a parameter")
    from_xarray = bool(inner) or any(tensor.by_name for tensor in tensors)
    given = [_in_order(value, target) if isinstance(value, Tensor) and value.by_name else value for value in given]
    return tuple(given[: len(args)]), dict(zip(kwargs, given[len(args) :])), target if from_xarray else ()


def _distributions_in(value: Any) -> list[Any]:
    return [item for item in (value if isinstance(value, list | tuple) else [value]) if hasattr(item, "logp")]


def _in_order(tensor: Tensor, target: labels.Axes) -> Tensor:
    (tensor,) = aligned([tensor], target)
    return without_labels(tensor)
