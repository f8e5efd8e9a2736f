"""A model: the named things that a user declares, in order."""

from __future__ import annotations

import html
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np

from ppl.errors import Error, caution
from ppl.language import dtypes, labels
from ppl.language.arrays import as_floats, first_fault, require_few_elements
from ppl.language.lengths import present
from ppl.language.substitution import retraced
from ppl.language.tensor import (
    METHODS,
    Constant,
    Measured,
    Operation,
    Shape,
    Tensor,
    aligned,
    ancestry,
    as_tensor,
    constant_of,
    tensors_in,
    value_of,
    written_with,
)
from ppl.printable import printable

MOST_NAMES = 100_000
_entered: ContextVar[tuple[Model, ...]] = ContextVar("ppl models", default=())
_supposed: ContextVar[Mapping[Data, np.ndarray]] = ContextVar("ppl data", default=MappingProxyType({}))


_models: WeakSet[Model] = WeakSet()


def _after_fork() -> None:
    """A thread that was using a model is not in the child, and may have left its plans half made."""
    for model in list(_models):
        if model._lock.acquire(blocking=False):
            model._lock.release()
        else:
            model._lock, model._cache = threading.RLock(), ModelCache()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class Frozen(NamedTuple):
    """A length that left for Python, where it cannot follow the data."""

    tensor: Tensor
    axis: int
    length: int
    names_before: int  # only what is declared after it can depend on it


class _Lengths(dict[str, Any]):
    """The lengths of dimensions. `note` hears of each that is read."""

    def __init__(self, lengths: Mapping[str, Any], note: Callable[[str], None]) -> None:
        super().__init__(lengths)
        self.note = note

    def __getitem__(self, dim: str) -> Any:
        self.note(dim)
        return super().__getitem__(dim)


@dataclass
class ModelCache:
    """All that was worked out from a model's declarations. It is dropped whenever they change."""

    joint: Any = None  # the factors
    guard: Any = None  # the compiled test of whether new data keep the plans valid
    programs: dict[Hashable, Any] = field(default_factory=dict)  # by method, and by what earlier attempts showed
    changed: frozenset[str] = frozenset()  # the data whose new values made the last plan useless, and may do so again
    settled: set[Hashable] = field(default_factory=set)  # the methods for which it pays to keep those data live


class Waiting(NamedTuple):
    """New data that the model cannot take whole, as when new predictors do not fit the old observations."""

    values: dict[str, Constant]
    obstacle: str


class Model:
    """Declare variables inside `with Model() as model:`. `coords` gives the labels along each named dimension.

    With a `name`, a variable x is called `name::x`. Bounds are checked whatever `check_bounds` says.
    """

    def __init__(
        self, *given: Any, name: str = "", coords: Mapping[str, Any] | None = None, check_bounds: bool = True
    ) -> None:
        for argument in given[:2]:  # PyMC's name comes first, and our coords
            name, coords = (argument, coords) if isinstance(argument, str) else (name, argument)
        if len(given) > 2 or not isinstance(name, str) or not (coords is None or hasattr(coords, "items")):
            raise Error(f"Model takes a name, which is text, and coords, which is a dict; not {name!r} and {coords!r}.")
        self.name, self.check_bounds = name, check_bounds
        self.coords = {dim: _ticks(ticks) for dim, ticks in (coords or {}).items()}
        self._first_along: dict[
            str | None, tuple[str, int]
        ] = {}  # by dimension, the name and the axis that first had it
        self._shared: dict[Tensor, str] = {}  # the name of its own copy of each shared array
        self._waiting: Waiting | None = None
        self._named: dict[str, Named] = {}
        self._cache = ModelCache()
        self._logged: set[str] = set()
        self._better_built_in: set[Hashable] = set()  # the changes and methods for which live data did not pay
        self._resizable: set[str | None] = set()  # the dimensions of data, whose lengths can change
        self._redeclared = False  # whether the user may hold nodes that `set_data` has replaced
        self._frozen: list[Frozen] = []
        self._lengths_read: dict[str, tuple[int, int]] = {}  # from labels: the length, and the names declared by then
        self._lock = threading.RLock()  # plans, kernels and data are shared, so threads take turns with a model
        _models.add(self)

    def __enter__(self) -> Model:
        if _entered.get() and self not in _entered.get() and not self._named:
            caution(
                "This model is declared inside another, and is separate from it: unlike PyMC's, its variables do not "
                "join the outer one. Drop the inner `with`, or move it outside."
            )
        _entered.set((*_entered.get(), self))
        return self

    def __exit__(self, *exception: object) -> None:
        _entered.set(_entered.get()[:-1])

    def __getitem__(self, name: str) -> Named:
        if name not in self:
            raise Error(f"The model has nothing named {name!r}. Its names are: {', '.join(list(self._named)[:30])}.")
        return self._named[name if name in self._named else self.name_for(name)]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and (name in self._named or self.name_for(name) in self._named)

    def __getattr__(self, name: str) -> Named:
        if name.startswith("_") or name == "name" or name not in self:
            raise AttributeError(f"The model has no attribute or variable named {name!r}.")
        return self[name]

    @staticmethod
    def get_context(error_if_none: bool = True) -> Any:
        """The model whose `with` block this is."""
        if not _entered.get() and error_if_none:
            raise Error("This needs a model. Pass model=, or call it inside `with model:`.")
        return _entered.get()[-1] if _entered.get() else None

    def name_for(self, name: str) -> str:
        """What a variable that is declared with this name is called."""
        return f"{self.name}::{name}" if self.name and not name.startswith(f"{self.name}::") else name

    def add_coord(self, name: str, values: Any = None, *, length: int | None = None) -> None:
        """Declare a dimension, by its labels or by its length."""
        if values is None and length is None:
            raise Error(f"The dimension {name!r} needs labels or a length. Give values, or length=.")
        ticks = _ticks(range(length) if values is None else values)  # type: ignore[arg-type]
        if self.coords.get(name, ticks) != ticks or self.dim_lengths.get(name, len(ticks)) != len(ticks):
            raise Error(f"The dimension {name!r} is already declared with other labels. To change them, use set_dim.")
        self.coords = self.coords | {name: ticks}
        self._cache = ModelCache()

    def add_coords(self, coords: Mapping[str, Any] | None, *, lengths: Mapping[str, int] | None = None) -> None:
        for name, values in (coords or {}).items():
            self.add_coord(name, values, length=(lengths or {}).get(name))

    @property
    def dim_lengths(self) -> dict[str, Any]:
        """The length of each dimension: that of its labels, or else of the first thing that was declared with it."""
        firsts = self._first_along.items()
        implied = {dim: self._named[name].length(axis) for dim, (name, axis) in firsts if dim and name in self._named}
        return _Lengths(implied | {dim: len(ticks) for dim, ticks in self.coords.items()}, self._note_read)

    def _note_read(self, dim: str) -> None:
        """That of a dimension with labels is a plain number, which cannot follow."""
        if dim in self.coords:
            self._lengths_read = {dim: (len(self.coords[dim]), len(self._named))} | self._lengths_read

    def set_dim(self, name: str, new_length: int, coord_values: Any = None) -> None:
        """Give a dimension another length, and other labels. As with `set_data`, the data may follow later."""
        ticks = _ticks(range(new_length) if coord_values is None else coord_values)
        if name not in self.dim_lengths or len(ticks) != new_length:
            raise Error(f"set_dim needs one of {list(self.dim_lengths)}, not {name!r}, and {new_length} labels for it.")
        METHODS["offer_data"](self, {}, {name: ticks})

    def set_data(self, name: str, values: Any, coords: Mapping[str, Any] | None = None) -> None:
        """Replace one `Data`. Unlike `ppl.set_data` this takes values that do not fit the others yet.

        Until they do, the model can be simulated but not fitted.
        """
        METHODS["offer_data"](self, {self[name].name: values}, coords)

    def _having_role(self, role: str) -> list[Any]:
        return [node for node in self._named.values() if node.role == role]

    free_RVs = property(lambda self: self._having_role("free"))
    observed_RVs = property(lambda self: self._having_role("observed"))
    deterministics = property(lambda self: self._having_role("deterministic"))
    potentials = property(lambda self: self._having_role("potential"))
    data_vars = property(lambda self: self._having_role("data"))
    basic_RVs = property(lambda self: self.free_RVs + self.observed_RVs)
    unobserved_RVs = property(lambda self: self.free_RVs + self.deterministics)

    @property
    def named_vars(self) -> Mapping[str, Named]:
        """Every variable, datum, deterministic and potential, by name, in the order of declaration."""
        return MappingProxyType(self._named)

    @property
    def _is_entered(self) -> bool:
        return self in _entered.get()

    def _withdraw(self, kept: int) -> None:
        """Forget all but the first declarations, before a function that declares data is traced a second time."""
        self._named = dict(list(self._named.items())[:kept])

    def _note_frozen(self, tensor: Tensor, axis: int) -> None:
        tensor = up_to_date(tensor, self)  # with its own copy of anything shared
        if not any(known.tensor is tensor and known.axis == axis for known in self._frozen):
            self._frozen.append(Frozen(tensor, axis, tensor.shape[axis], len(self._named)))

    def _snapshot(self) -> Model:
        """The declarations as they are now, which later ones and `set_data` leave alone, but for values of data."""
        other = object.__new__(Model)
        vars(other).update(vars(self), _named=dict(self._named), _frozen=list(self._frozen), _cache=ModelCache())
        other._shared = {}
        _models.add(other)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Model.__init__(self)  # for whatever an older pickle lacks
        self.__dict__.update(state, _cache=ModelCache(), _lock=threading.RLock())

    def __repr__(self) -> str:
        return "\n".join(["Model", *(f"  {printable(node.declaration())}" for node in self._named.values())])

    def _repr_html_(self) -> str:
        declarations = (html.escape(printable(node.declaration())) for node in self._named.values())
        rows = "".join(f"<li><code>{declaration}</code></li>" for declaration in declarations)
        return f'<div class="tex2jax_ignore mathjax_ignore"><b>Model</b><ul>{rows}</ul></div>'


def _ticks(labels: Any) -> tuple[Any, ...]:
    """An xarray's own entries are arrays, and not labels."""
    if isinstance(labels, range):
        require_few_elements(len(labels), f"A dimension with the labels {labels}")
    return tuple(labels.values if hasattr(labels, "coords") else labels)


@contextmanager
def declaring(model: Model) -> Iterator[Model]:
    """Enter a model of our own making, whatever the user is declaring."""
    token = _entered.set((model,))
    try:
        yield model
    finally:
        _entered.reset(token)


def plain(tensor: Tensor) -> Any:
    """An array, unless the expression is random, or may go into a model whose data can change."""
    return tensor if tensor.unknown or (tensor.follows_data and _entered.get()) else value_of(tensor).copy()[()]


def require_model(model: Any, may_wait: bool = False) -> Model:
    if not isinstance(model, Model):
        raise Error(f"{model!r} is not a model. Pass the one from `with ppl.Model() as model:`.")
    if model._waiting and not may_wait:
        raise Error(f"The model's new data do not fit together. {model._waiting.obstacle} Set the other data too.")
    return model


def current_model(name: object) -> Model:
    if not isinstance(name, str) or not name:
        raise Error(f'The first argument must be a name, such as "x", not {name!r}. For no name, use .dist(...).')
    if not _entered.get():
        raise Error(f"{name} is declared outside a model. Put it inside `with ppl.Model() as model:`.")
    return _entered.get()[-1]


class Named(Tensor):
    """Something with a name in a model."""

    name: str
    model: Model

    @property
    def role(self) -> str:
        """One of "free", "observed", "deterministic", "potential" and "data"; or "implied" if no user declared it."""
        raise NotImplementedError

    @property
    def parents(self) -> list[Named]:
        """The nearest things with names that it is written in."""
        return named_in(self.args)

    def enrol(self, name: str, dims: Any, inputs: Sequence[Tensor]) -> None:
        """Join the current model. Call this last, so that a declaration that fails leaves the model as it was."""
        model = current_model(name)
        name = model.name_for(name)
        if name in model._named:
            raise Error(f"{name} is already declared in this model. Give each variable a name of its own.")
        if len(model._named) >= MOST_NAMES:
            raise Error(f"{name}: a model may hold {MOST_NAMES:,} names. Declare many at once, with shape=.")
        for node in named_in(inputs):
            if node.model is not model:
                raise Error(
                    f"{name} uses {node.name}, which belongs to another model. Declare {node.name} in this one."
                )
        self.dims = dimension_names(dims)
        if self.dims and len(self.dims) != self.ndim:
            raise Error(f"{name} has shape {self.shape}, but dims={self.dims}. Name one dimension for each axis.")
        for dim, length in zip(self.dims, self.shape):
            if dim in model.coords and len(model.coords[dim]) != length:
                raise Error(
                    f"{name} has length {length} along {dim!r}, whose coords have {len(model.coords[dim])} labels. "
                    "Make the two agree."
                )
        self.name, self.model = name, model
        if self.dims:
            self.axis_labels, self.by_name = axes_named(self.dims, model), False
            self.follows_data |= any(dim in model._resizable for dim in self.dims)
        model._named[name] = self
        for axis, dim in enumerate(self.dims):
            model._first_along.setdefault(dim, (name, axis))
        model._cache = ModelCache()

    def declaration(self) -> str:
        return f"{self.name}{list(self.shape) or ''}: {type(self).__name__}"

    def redeclare(self, replacements: dict[Tensor, Tensor]) -> Named:
        """Declare this again in the current model, with some of the nodes under it replaced."""
        return type(self)(self.name, *retraced(self.args, replacements), dims=self.dims)  # type: ignore[call-arg, arg-type]


def dimension_names(dims: Any) -> tuple[str | None, ...]:
    return () if dims is None else (dims,) if isinstance(dims, str) else tuple(dims)


def axes_named(dims: Any, model: Model) -> labels.Axes:
    return tuple(None if dim is None else labels.Axis(dim, model.coords.get(dim)) for dim in dimension_names(dims))


def as_declared(value: Any, name: str, target: labels.Axes, model: Model) -> Tensor:
    """A value as an expression of the model as it is now, with any axes that xarray named in the order of `target`."""
    (tensor,) = aligned([up_to_date(as_tensor(value, name), model)], target)
    labels.compare_rows(tensor.axis_labels, target, name)
    return tensor


def up_to_date(value: Any, model: Model) -> Any:
    """An expression or a shape, with each name that `set_data` has declared again as it is now."""
    return retraced(value, stale) if (stale := stale_nodes(value, model)) else value


def stale_nodes(value: Any, model: Model) -> dict[Tensor, Tensor]:
    """The model's own node for each in an expression that is shared, or that `set_data` has since replaced."""
    tensors = tensors_in(value)
    if not model._redeclared and not any(tensor.follows_data for tensor in tensors):
        return {}
    nodes = ancestry(tensors, lambda node: isinstance(node, Operation | Measured), written_with)
    named = (node for node in nodes if isinstance(node, Named) and node.model is model)
    stale: dict[Tensor, Tensor] = {old: model._named[old.name] for old in named if model._named[old.name] is not old}
    for node in nodes:
        if (variable := node.observations_of) is not None and variable.model is model:
            variable.hand_on_observations(model._named[variable.name], stale)
    return stale | {node: _own_copy(node, model) for node in nodes if node.is_shared}


def _own_copy(shared: Any, model: Model) -> Named:
    if shared not in model._shared:
        name = shared.label or "shared"
        while name in model:
            name += "'"
        with declaring(model):
            model._shared[shared] = Data(name, shared.constant()).name
    return model._named[model._shared[shared]]


def named_in(tensors: Sequence[Tensor]) -> list[Named]:
    """The nearest named nodes under these expressions."""
    return [node for node in ancestry(tensors, lambda n: isinstance(n, Operation)) if isinstance(node, Named)]


def data_for(name: str, value: Any, target: labels.Axes) -> Constant:
    """A private copy of the user's numbers, with any axes that xarray named in the order of `target`."""
    given = value if isinstance(value, Constant) else constant_of(value, name)
    (moved,) = aligned([given], target)
    assert isinstance(moved, Constant)
    labels.compare_rows(moved.axis_labels, target, name)
    moved.value = moved.value if moved is given else as_floats(moved.value, name)  # in C order again
    return moved


class Data(Named):
    """Data with a name, which `ppl.set_data` and `ppl.predict` can replace."""

    follows_data = True

    def __init__(self, name: str, value: Any, dims: Any = None, *, coords: Mapping[str, Any] | None = None) -> None:
        model = current_model(name)
        model.add_coords({dim: coords[dim] for dim in dimension_names(dims) if coords and dim and dim in coords})
        given = data_for(name, value, axes_named(dims, model))
        self.value, self.dtype = given.value, given.dtype
        super().__init__(self.value.shape)
        self.follows_data, self.axis_labels, self.by_name = True, given.axis_labels, given.by_name
        self.enrol(name, dims, ())
        model._resizable.update(self.dims)

    @property
    def value(self) -> np.ndarray:
        return _supposed.get().get(self, vars(self)["value"])

    @value.setter
    def value(self, new: np.ndarray) -> None:
        vars(self)["value"] = new

    @property
    def role(self) -> str:
        return "implied" if self.name in self.model._shared.values() else "data"

    def get_value(self) -> np.ndarray:
        """A copy of the latest values."""
        waiting = self.model._waiting.values if self.model._waiting else {}
        latest: Any = waiting.get(self.name, self.model[self.name])
        return dtypes.typed(latest.value, latest.dtype)

    def set_value(self, value: Any) -> None:
        """As the model's `set_data`."""
        self.model.set_data(self.name, value)

    def constant(self) -> Constant:
        """Its value, with its type and the names of its axes."""
        return self._like_this(self.value, self.dtype)

    def successor(self, value: Any) -> Constant:
        """New values for it. They keep its type where they can, so that a mask given as 0 and 1 is still a mask."""
        rows, *others = self.axis_labels or (None,)
        if rows and rows.name is None:  # new rows may come in any order, but columns are still matched by position
            rows = None
        given = data_for(self.name, value, (rows, *others)[: len(self.axis_labels)])
        if given.dtype != self.dtype and dtypes.can_hold(self.dtype, given.value):
            given.dtype = self.dtype
        return given if given.by_name or given.ndim != self.ndim else self._like_this(given.value, given.dtype)

    def _like_this(self, value: np.ndarray, dtype: np.dtype) -> Constant:
        constant = Constant(value, dtype=dtype)
        if self.by_name:
            constant.axis_labels, constant.by_name = self.axis_labels, True
        elif not self.dims and self.ndim == 2 and self.axis_labels:
            constant.axis_labels = None, self.axis_labels[1]
        return constant

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return self.value


@contextmanager
def supposing(values: Mapping[Data, np.ndarray]) -> Iterator[None]:
    """Read some data as if they had these values, in this context alone. The model is not changed."""
    token = _supposed.set({**_supposed.get(), **values})
    try:
        yield
    finally:
        _supposed.reset(token)


class Deterministic(Named):
    """An expression whose value is stored with each draw."""

    role = "deterministic"

    def __init__(self, name: str, var: Any, dims: Any = None) -> None:
        model = current_model(name)
        var = as_declared(var, name, axes_named(dims, model), model)
        super().__init__(var.shape, (var,))
        self.dtype, self.diffuse, self.axis_labels = var.dtype, var.diffuse, var.axis_labels
        self.check(name)
        self.enrol(name, dims, self.args)

    def check(self, name: str) -> None:
        require_present(name, self.args)

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return values[0]


class Potential(Deterministic):
    """A term added to the log density: a soft or hard constraint, or a likelihood written by hand."""

    @property
    def role(self) -> str:  # type: ignore[override]
        is_restriction = any(self.name == getattr(parent, "restriction", None) for parent in self.parents)
        return "implied" if is_restriction else "potential"

    def check(self, name: str) -> None:
        super().check(name)
        if not self.unknown and not np.isfinite(value := value_of(self.args[0])).all():
            fault = first_fault("its value", value, ~np.isfinite(value))
            raise Error(f"{name} gives the model probability zero: {fault}, whatever the variables are. Correct it.")


def require_present(name: str, tensors: Sequence[Tensor]) -> None:
    """Only what is observed may be missing."""
    for node in ancestry(tensors, lambda n: isinstance(n, Operation)):
        if hasattr(node, "value") and (missing := np.isnan(node.value)).any():
            label = node.name or getattr(node, "label", None) or "an array"
            raise Error(
                f"{name} depends on a missing or undefined value: {first_fault(label, node.value, missing)}. Drop "
                "those rows, or have them imputed by declaring that array as a variable, with observed=."
            )


def shape_from(name: str, shape: Any, dims: Any) -> Shape | None:
    """The shape that `shape=` or `dims=` asks for, if either does."""
    if shape is None:
        names, coords = dimension_names(dims), current_model(name).coords if dims is not None else {}
        known = tuple(len(coords[dim]) for dim in names if dim in coords)
        return known if names and len(known) == len(names) else None
    shape = present(shape)
    lengths = tuple(shape) if isinstance(shape, tuple | list) or np.ndim(shape) else (shape,)
    if not all(isinstance(n, int | np.integer) and n > 0 for n in lengths):
        raise Error(f"{name}: shape={shape!r} is not a shape. Give a positive whole number, or a tuple of them.")
    return tuple(map(int, lengths))


METHODS.update(model_in_hand=lambda: Model.get_context(error_if_none=False))
