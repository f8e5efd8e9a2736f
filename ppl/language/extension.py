"""Two operations for those who build on the language: NumPy applied to data, and a condition checked at the draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.language import dtypes, labels
from ppl.language.arrays import as_floats
from ppl.language.closures import as_it_stands
from ppl.language.model import Model
from ppl.language.tensor import Constant, Operation, Shape, Tensor, ancestry, as_tensor, value_of


class Precomputed(Operation):
    """The function in the setting, applied to copies of the values of known arguments, which it may overwrite."""

    complaint = "The function that was given to precompute failed on {}"
    remedy = "It is called with arrays of floats, and must return one array."

    def infer_shape(self, *args: Tensor) -> Shape:
        return self.compute(*map(value_of, args)).shape

    def infer_dtype(self) -> np.dtype:
        return dtypes.REAL

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return as_floats(self.setting(*map(np.array, values)), "what a precomputed function returns")


def precompute(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)`, for any function of NumPy arrays. If they hold `Data`, it is called again on new data."""
    tensors = [as_tensor(array) for array in arrays]
    if random := [tensor for tensor in tensors if tensor.unknown]:
        raise Error(f"precompute takes data, but {random[0]} is random. Write the function with ppl.math.")
    if all(isinstance(tensor, Constant) for tensor in tensors):
        return function(*(np.array(value_of(tensor)) for tensor in tensors))
    return Precomputed(as_it_stands(function), *tensors)


class Checked(Operation):
    """Its first argument. The second is a condition, and the setting is what to say where that fails."""

    def infer_shape(self, *args: Tensor) -> Shape:
        if not args[1].unknown and not value_of(args[1]).all():
            raise Error(self.setting)
        return args[0].shape

    def infer_dtype(self) -> np.dtype:
        return self.args[0].dtype

    def is_diffuse(self) -> bool:
        return self.args[0].diffuse

    def infer_labels(self) -> labels.Axes:
        return self.args[0].axis_labels

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return values[0]


def needed_for_value(node: Tensor) -> tuple[Tensor, ...]:
    """Its arguments, but for a condition, which no density has to compute."""
    return node.args[:1] if isinstance(node, Checked) else node.args


def checked(value: Any, condition: Any, complaint: str) -> Any:
    """`value`, which is only to be trusted where `condition` holds.

    A condition on data raises `complaint` as an error. One on variables is tested at the draws, and if it fails at any,
    the fit has that problem. It never changes the density.
    """
    node = Checked(complaint, as_tensor(value), as_tensor(condition))
    if node.args[1].stepwise:
        raise Error("A condition cannot be checked inside the step of a Markov sequence. Check the sequence itself.")
    return value if isinstance(node.args[1], Constant) else node


def checks_in(model: Model) -> list[Checked]:
    """Those whose conditions only the draws can decide."""
    written = [tensor for node in model.named_vars.values() for tensor in getattr(node, "inputs", node.args)]
    return [node for node in ancestry(written) if isinstance(node, Checked) and node.args[1].unknown]
