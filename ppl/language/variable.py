"""Random variables, and the checks on what is observed of them."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl.algebra.intervals import Interval
from ppl.errors import Error, caution
from ppl.language import dtypes
from ppl.language.arrays import first_fault
from ppl.language.lengths import Length
from ppl.language.model import Data, Named, current_model, named_in, require_present, shape_from
from ppl.language.substitution import retraced
from ppl.language.tensor import (
    EQUAL,
    LESS,
    LESS_EQUAL,
    Apply,
    Constant,
    Index,
    Shape,
    Tensor,
    ancestry,
    as_tensor,
    reach,
    tensors_in,
    value_of,
)
from ppl.language.transform import Transform
from ppl.lazy import cached_property


class Variable(Named):
    """A distribution with a name. `observed` holds its data, if it has any, with NaN where they are missing."""

    transform: Transform | None = None  # the one that it was declared with
    written_shape: Any = None  # `shape=` as the user wrote it, which may be with lengths of data
    _latest_range: tuple[list[np.ndarray], Interval] | None = None  # with the values of the data that gave it

    def __init__(
        self,
        name: str,
        distribution: Any,
        shape: Any = None,
        dims: Any = None,
        observed: Any = None,
        initval: Any = None,
    ) -> None:
        current_model(name)
        self.name, self.distribution, self.initval = name, distribution, initval
        self.written_shape = shape
        self.asked: Shape | None = shape_from(name, shape, dims if observed is None else None)
        self.observed = None if observed is None else as_tensor(observed, name)
        super().__init__(self._fitting_shape())
        written = (*self.inputs, *tensors_in((shape, distribution.written_shape)))
        self.follows_data = any(tensor.follows_data for tensor in written)
        self.dtype = dtypes.INTEGER if distribution.discrete else dtypes.REAL
        self.diffuse = observed is None and not distribution.discrete and not distribution.has_atoms
        self.missing = np.isnan(value_of(self.observed)) if self.observed is not None else np.True_
        self.unknown = bool(self.missing.any())
        require_present(name, distribution.params)
        if self.observed is not None:
            _warn_of_compared_gaps(name, self.observed)
        self.check()
        self.enrol(name, dims, self.inputs)

    def _fitting_shape(self) -> Shape:
        own, observed = self.distribution.shape, self.observed
        if observed is not None and observed.unknown:
            raise Error(f"{self.name}: observed= must be data, not {observed}. Use ppl.Potential to weigh variables.")
        shape = observed.shape if observed is not None else self.asked if self.asked is not None else own
        if 0 in shape:
            raise Error(f"{self.name} is empty, with shape {shape}. Check the filter that made its data.")
        if self.asked not in (None, shape):
            raise Error(f"{self.name}: shape={self.asked}, but its data have shape {shape}. Leave shape= out.")
        events = len(own) - self.distribution.event_ndim
        fits = len(own) <= len(shape) and all(n in (1, m) for n, m in zip(own[::-1], shape[::-1]))
        if not fits or own[events:] != shape[len(shape) - len(own) + events :]:
            what = "its data have shape" if observed is not None else "it is declared with shape"
            raise Error(
                f"{self.name}: {what} {shape}, but its parameters give shape {own}. "
                "Make them agree; a column against a row needs .ravel() on one or [:, None] on the other."
            )
        return shape

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return *self.distribution.params, *(() if self.observed is None else (self.observed,))

    @property
    def role(self) -> str:
        return "free" if self.observed is None else "observed"

    @property
    def parents(self) -> list[Named]:
        return named_in(self.distribution.params)

    @property
    def observed_data(self) -> list[Named]:
        """The `Data` that its observations come from."""
        return [] if self.observed is None else named_in([self.observed])

    @property
    def row_data(self) -> list[Named]:
        """The `Data` for whose rows it has an element each, as `shape=x.shape[0]` says."""
        shapes = self.written_shape, self.distribution.written_shape
        parts = [part for shape in shapes for part in (shape if isinstance(shape, tuple | list) else [shape])]
        axes = [pair for part in parts if isinstance(part, Length) for pair in part.axes()]
        return [node for node in ancestry([tensor for tensor, axis in axes if axis == 0]) if isinstance(node, Data)]

    @cached_property
    def observations(self) -> Tensor:
        """Its data, as an expression that follows `observe` too. A prediction draws the variable, and leaves these."""
        if self.observed is None:
            raise Error(f"{self} has no observations. Declare it with observed=.")
        data = Index((...,), self.observed)
        data.follows_data, data.observations_of = True, self
        return data

    def hand_on_observations(self, successor: Tensor, replacements: dict[Tensor, Tensor]) -> None:
        """Make each use of its `observations` read those of the variable that takes its place."""
        is_used = "observations" in vars(self) and successor is not self
        if is_used and isinstance(successor, Variable) and successor.observed is not None:
            replacements[self.observations] = successor.observations

    @property
    def restriction(self) -> str | None:
        """The name of the potential that holds it to the set of its `transform`."""
        return None if self.transform is None else f"{self.name} is {self.transform}"

    @property
    def within(self) -> Interval:
        """Its range, for the data as they are now."""
        values, latest = [data.value for data in self.bounding_data], self._latest_range
        if latest is None or any(map(operator.is_not, values, latest[0])):
            lower, upper = self.distribution.limits()
            within = Interval(reach(lower).low, reach(upper).high, not self.distribution.discrete)
            self._latest_range = latest = values, within
        return latest[1]

    @cached_property
    def bounding_data(self) -> list[Data]:
        """The data that its range depends on."""
        nodes = ancestry(self.distribution.limits(), below=deciding_range) if self.follows_data else []
        return [node for node in nodes if isinstance(node, Data)]

    @cached_property
    def _conditions(self) -> list[tuple[Tensor, Tensor, str, str, str]]:
        """What can be checked without sampling: the condition, the values it is about, their label, rule and remedy."""
        law, kind = self.distribution, type(self.distribution).__name__
        listed = [(c.holds, c.values, c.label, f"{kind} needs {c.rule}", "Correct the value.") for c in law.validity()]
        if self.observed is not None:
            remedy = "Correct the data, or choose a distribution that can give them."
            listed += [
                (c.holds, c.values, "observed", f"{kind} {c.rule}", c.remedy or remedy)
                for c in law.membership(self.observed)
            ]
        return [entry for entry in listed if not entry[0].unknown]

    def check(self) -> None:
        """Raise if a known parameter is out of range, or the data lie outside the support."""
        for holds, values, label, rule, remedy in self._conditions:
            faulty = value_of(holds) == 0
            if label == "observed" and self.unknown:
                faulty = faulty & ~(self.missing.any(-1) if faulty.ndim < self.ndim else self.missing)
            if faulty.any():
                raise Error(f"{self.name}: {rule}, but {first_fault(label, value_of(values), faulty)}. {remedy}")

    def compute(self, *values: np.ndarray) -> np.ndarray:
        if self.observed is None or self.unknown:
            raise Error(f"{self.name} is random, so it has no single value here. Use ppl.infer or ppl.expect.")
        return value_of(self.observed)

    def declaration(self) -> str:
        return f"{self.name}{list(self.shape) or ''} ~ {self.distribution}" + ", observed" * (self.observed is not None)

    def redeclare(self, replacements: dict[Tensor, Tensor], forget: bool = False) -> Variable:
        """With `forget`, without its data, and at whatever length its parameters now have."""
        labelled, written = shape_from(self.name, None, self.dims), retraced(self.written_shape, replacements)
        if self.observed is None:
            shape = labelled or written
            law = self.distribution.redeclared(replacements, None, shape_from(self.name, shape, None))
            variable = Variable(self.name, law, shape, self.dims, initval=self.initval)
            variable.transform = self.transform
            return variable
        observed = retraced(self.observed, replacements)
        if not forget:
            law = self.distribution.redeclared(replacements, observed, observed.shape)
            return Variable(self.name, law, written if tensors_in(written) else None, self.dims, observed, self.initval)
        asked = labelled or (shape_from(self.name, written, None) if tensors_in(written) else None)
        law = self.distribution.redeclared(replacements, None, asked or observed.shape)
        old, lengths = self.distribution.shape, list(observed.shape)
        for axis in range(-min(len(old), len(law.shape)), 0):
            lengths[axis] = law.shape[axis] if law.shape[axis] != old[axis] else lengths[axis]
        return Variable(self.name, law, asked or tuple(lengths), self.dims)


def _warn_of_compared_gaps(name: str, observed: Tensor) -> None:
    """`data > 0` is false where the data are missing. That may select rows, but should not pass for an observation."""
    for node in ancestry([observed], below=lambda node: node.args[:1] if isinstance(node, Index) else node.args):
        if isinstance(node, Apply) and node.setting in (LESS, LESS_EQUAL, EQUAL) and _hides_gaps(node, observed):
            caution(
                f"{name}: its observations compare missing values, in {node}, which then count as false and are not "
                "imputed. Make the comparison beforehand, and put NaN back in those places."
            )
            return


def _hides_gaps(comparison: Tensor, observed: Tensor) -> bool:
    """`isnan` and `isfinite` are comparisons too, which look for them on purpose."""
    left, right = comparison.args
    a, b = value_of(left), value_of(right)
    if left is right or np.isinf(a).all() or np.isinf(b).all():
        return False
    gaps = np.isnan(a) | np.isnan(b)
    if gaps.shape == observed.shape:  # those that are still missing in the end have not been hidden
        gaps = gaps & ~np.isnan(value_of(observed))
    return bool(gaps.any())


def deciding_range(node: Tensor) -> Sequence[Tensor]:
    """What the range of a node follows from: its operands; or, for a variable, its observations and its bounds."""
    if not isinstance(node, Variable):
        return node.args
    observed = [] if node.observed is None else [node.observed]
    return [*observed, *node.bounding_data] if node.unknown else observed


def describe(tensor: Tensor) -> str:
    """A parameter in a few words."""
    if isinstance(tensor, Constant):
        return tensor.label or (f"{tensor.value:g}" if not tensor.ndim else f"array{list(tensor.shape)}")
    return tensor.name if isinstance(tensor, Data | Named) else str(tensor).replace("an expression of ", "f(") + ")"
