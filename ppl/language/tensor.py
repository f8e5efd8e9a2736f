"""Array expressions. Operators only record what was written and check its shape; `ppl.graph` gives it meaning."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from ppl.algebra import functions as fn
from ppl.algebra import verbatim
from ppl.algebra.evaluation import evaluate
from ppl.algebra.intervals import REAL, Interval, interval, may_be_undefined, symbol
from ppl.errors import Error, caution
from ppl.language import dtypes, labels
from ppl.language.arrays import MOST_ELEMENTS, as_floats, own_copy, refuse_pytensor, whole_numbers
from ppl.language.lengths import Length, along, present
from ppl.printable import printable

MOST_DEPTH = 20_000
Shape = tuple[int, ...]


class Template(NamedTuple):
    """A scalar formula in some symbols, to be applied element by element."""

    symbols: tuple[Expr, ...]
    expr: Expr

    @classmethod
    def of(cls, formula: Callable[..., Any], arity: int = 1) -> Template:
        symbols = tuple(symbol(f"_{k}") for k in range(arity))
        return cls(symbols, sympy.sympify(formula(*symbols), strict=True))

    def __call__(self, *args: Any) -> Tensor:
        return Apply.make(self, *aligned([as_tensor(arg) for arg in args]))


ADD, MULTIPLY = Template.of(lambda a, b: a + b, 2), Template.of(lambda a, b: a * b, 2)
SUBTRACT, DIVIDE = Template.of(lambda a, b: a - b, 2), Template.of(lambda a, b: a / b, 2)
POWER, NEGATE, ABS, FLOOR = (
    Template.of(sympy.Pow, 2),
    Template.of(lambda a: -a),
    Template.of(abs),
    Template.of(fn.Floor),
)
LESS, LESS_EQUAL, EQUAL = (Template.of(f, 2) for f in (fn.Less, fn.LessEqual, fn.Equal))
WHERE, REQUIRE = Template.of(fn.Where, 3), Template.of(fn.Require)
EXP, LOG, SQRT = Template.of(sympy.exp), Template.of(sympy.log), Template.of(sympy.sqrt)
LOG2, LOG10 = Template.of(lambda x: sympy.log(x) / math.log(2)), Template.of(lambda x: sympy.log(x) / math.log(10))
# The twin of each template that the algebra would round in its own way.
VERBATIM = {
    template: Template.of(function, len(template.symbols))
    for template, function in {
        ADD: verbatim.Plus, SUBTRACT: verbatim.Minus, MULTIPLY: verbatim.Times, DIVIDE: verbatim.Over,
        POWER: verbatim.Power, SQRT: verbatim.Root, EXP: verbatim.Exp, LOG: verbatim.Log, LOG2: verbatim.Log2,
        LOG10: verbatim.Log10,
    }.items()
}  # fmt: skip
# What NumPy's functions, and an array's own methods, mean on an expression. `operators`, `indexing` and `ppl.math`
# fill these in.
NUMPY_SPELLINGS: dict[str, Any] = {}
METHODS: dict[str, Any] = {}
# While the `dist=` of a CustomDist is traced, a distribution may be used as a value. These are the stand-ins for those.
drawn_values: ContextVar[dict[Any, Any] | None] = ContextVar("ppl drawn values", default=None)


def _operator(ufunc: str) -> Any:
    """As in NumPy, it gives way to an operand that sets `__array_ufunc__` to None."""
    return lambda a, b: NotImplemented if getattr(b, "__array_ufunc__", 0) is None else NUMPY_SPELLINGS[ufunc](a, b)


def _both_ways(ufunc: str) -> tuple[Any, Any]:
    return _operator(ufunc), lambda a, b: NUMPY_SPELLINGS[ufunc](b, a)


def _is_read_by_user() -> bool:
    """Whether the caller's caller is outside ppl. Our own code reads a shape anew whenever the data change."""
    return not sys._getframe(2).f_globals.get("__name__", "").startswith("ppl.")


class Recipe(NamedTuple):
    """How a node was written, where its arguments alone do not say how to write it on other data."""

    function: Callable[..., Any]
    operands: tuple[Any, ...]


class Tensor:
    """An array whose value may depend on random variables and on data."""

    __pandas_priority__ = 5000
    dtype = dtypes.REAL
    name: str | None = None
    setting: Any = None
    recipe: Recipe | None = None
    verbatim: Tensor | None = None  # what `operators.as_written` made of it
    selected_from: tuple[Tensor, tuple[Any, ...]] | None = None  # the array and the key, if it is `array[key]`
    observations_of: Any = None  # the variable, if it is that one's `observations`
    diffuse = False  # whether it is continuous with no atom, so that it equals any given number with probability zero
    axis_labels: labels.Axes = ()
    follows_data = False  # whether `set_data` can change it
    is_shared = False  # whether it is data of no one model, which each model that uses it declares for itself
    by_name = False  # whether it came from xarray, which matches axes so
    sums_to_one = False  # whether it is sure to, along its last axis
    is_cholesky = False  # whether it is sure to be lower triangular, with a positive diagonal
    holds_variates = False  # whether the node itself draws random numbers, so that `compute` takes `rng`

    def __init__(self, shape: Shape, args: tuple[Tensor, ...] = ()) -> None:
        self._shape, self._size, self.args = shape, math.prod(shape), args
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        self.unknown: bool = any(arg.unknown for arg in args)  # whether NumPy alone cannot give its value
        self.stepwise: bool = any(arg.stepwise for arg in args)  # whether it is part of the step of a sequence
        self.follows_data = any(arg.follows_data for arg in args)
        self.by_name = any(arg.by_name for arg in args)
        if self.depth > MOST_DEPTH:
            raise Error(
                f"{self} is more than {MOST_DEPTH:,} operations deep, which is the limit. "
                "Replace the Python loop by array operations, such as ppl.math.sum, or by ppl.math.scan or ppl.Markov."
            )
        if self.size > MOST_ELEMENTS:
            raise Error(
                f"{self} has shape {shape}, past the limit of {MOST_ELEMENTS:,} elements. Check its broadcasting."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles hold the shape and the size under those names."""
        vars(self).update({f"_{key}" if key in ("shape", "size") else key: value for key, value in state.items()})

    @property
    def shape(self) -> Shape:
        if self.follows_data and _is_read_by_user():
            return self._shape_for_user()
        return self._shape

    @property
    def size(self) -> int:
        if self.follows_data and _is_read_by_user():
            return math.prod(self._shape_for_user())
        return self._size

    def length(self, axis: int) -> Any:
        """The length of an axis, as a number that follows the data."""
        return Length(along, self, axis) if self.follows_data else self._shape[axis]

    def _shape_for_user(self) -> Shape:
        """Outside the block of its model, where little is declared, the lengths are Python's own integers."""
        shape = tuple(map(self.length, range(self.ndim)))
        model = self._model_of_data()
        return shape if model is None or model._is_entered else present(shape, freeze=True)

    def _model_of_data(self) -> Any:
        nodes = ancestry([self], lambda node: node is self or not hasattr(node, "model"), written_with)
        return next((node.model for node in nodes if hasattr(node, "model")), None)

    def freeze(self, axis: int) -> None:
        """Note that the length of an axis was used in a way that cannot follow the data."""
        if self.follows_data and (model := self._model_of_data() or METHODS["model_in_hand"]()):
            model._note_frozen(self, axis % self.ndim)

    def compute(self, *values: np.ndarray) -> np.ndarray:
        """The value, from those of the arguments."""
        raise NotImplementedError

    def may_fail(self) -> bool:
        """Whether it can be NaN for some arguments, in a way that no formula of its own shows."""
        return False

    def __str__(self) -> str:
        if self.name is not None:
            return self.name
        names = [node.name for node in ancestry([self], lambda node: node.name is None) if node.name is not None]
        return f"an expression of {', '.join(names[:4] + ['...'] * (len(names) > 4))}" if names else "an array"

    def __repr__(self) -> str:
        return printable(f"<{self}, shape {self.shape}>")

    __hash__ = object.__hash__
    __add__, __radd__ = _both_ways("add")
    __sub__, __rsub__ = _both_ways("subtract")
    __mul__, __rmul__ = _both_ways("multiply")
    __truediv__, __rtruediv__ = _both_ways("divide")
    __pow__, __rpow__ = _both_ways("power")
    __floordiv__, __rfloordiv__ = _both_ways("floor_divide")
    __mod__, __rmod__ = _both_ways("remainder")
    __matmul__, __rmatmul__ = _both_ways("matmul")
    __and__, __rand__ = _both_ways("bitwise_and")
    __or__, __ror__ = _both_ways("bitwise_or")
    __xor__, __rxor__ = _both_ways("bitwise_xor")
    __lt__, __gt__ = _both_ways("less")
    __le__, __ge__ = _both_ways("less_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")

    def __neg__(self) -> Tensor:
        return NEGATE(self)

    def __pos__(self) -> Tensor:
        return self

    def __abs__(self) -> Tensor:
        return ABS(self)

    def __invert__(self) -> Tensor:
        return NUMPY_SPELLINGS["invert"](self)

    def __bool__(self) -> bool:
        raise Error(
            f"Python asked whether {self} is true, but it has no single value while the model is declared. "
            "Write ppl.math.switch(condition, a, b) in place of `if`, and & or | in place of `and` or `or`."
        )

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        asker = sys._getframe(1).f_globals.get("__name__", "")
        refuse_pytensor(asker, str(self))
        if asker.startswith("polars"):  # which puts an error of its own in place of ours
            caution(f"A polars column cannot stand to the left of {self}. Write column.to_numpy(), or use ppl.Data.")
        raise Error(
            f"{self} was used as a plain number or array, but it has no single value while the model is declared. "
            "Use ppl.math. Wrap in ppl.Data an array that it indexes, or a masked array or xarray to its left."
        )

    __float__ = __int__ = __index__ = __array__

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        if kwargs.pop("out", args)[0] is not args[0]:  # `array += tensor` rebinds the name, as it would for a number
            raise Error(f"{self} has no numbers to write into out=. Use what {ufunc.__name__} returns.")
        if method == "outer":
            left, right = (without_labels(arg) for arg in args)
            args = left[(..., *[None] * right.ndim)], right
        elif method != "__call__":
            ufunc = getattr(ufunc, method)
        return self.__array_function__(ufunc, (), args, kwargs)

    def __array_function__(self, function: Any, types: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if function.__name__ not in NUMPY_SPELLINGS:
            raise Error(f"NumPy's {function.__name__} cannot take {self}. Write it with the functions of ppl.math.")
        if function in (np.linalg.diagonal, np.linalg.trace):  # their namesakes take the first two axes
            kwargs = kwargs | {"axis1": -2, "axis2": -1}
        return NUMPY_SPELLINGS[function.__name__](*args, **kwargs)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"{self} is a scalar, and has no length")
        if self.follows_data and _is_read_by_user():
            self.freeze(0)
        return self.shape[0]

    def __iter__(self) -> Iterator[Tensor]:
        rows = range(len(self))
        self.freeze(0)
        return (self[k] for k in rows)

    def __getitem__(self, key: Any) -> Tensor:
        return METHODS["getitem"](self, key)

    @property
    def ndim(self) -> int:
        return len(self._shape)

    @property
    def T(self) -> Tensor:
        return self.transpose()

    def transpose(self, *axes: Any) -> Tensor:
        return Rearrange.make((np.transpose, (axes[0] if len(axes) == 1 else axes) or None), self)

    def reshape(self, *shape: Any) -> Tensor:
        return _reshaped(self, shape[0] if len(shape) == 1 else shape)

    def ravel(self) -> Tensor:
        return self.reshape(-1)

    flatten = ravel

    def broadcast(self, shape: Shape) -> Tensor:
        return self if self.shape == shape else Rearrange.make((np.broadcast_to, shape), self)

    def sum(self, axis: Any = None, keepdims: bool = False) -> Tensor:
        return Reduce.make(("sum", axis, keepdims), self)

    def mean(self, axis: Any = None, keepdims: bool = False) -> Tensor:
        return METHODS["mean"](self, axis, keepdims)

    def cumsum(self, axis: int | None = None) -> Tensor:
        return Cumsum.make(axis or 0, self.ravel() if axis is None else self)

    def dot(self, other: Any) -> Tensor:
        return METHODS["dot"](self, other)

    def eval(self, inputs_to_values: Mapping[Any, Any] | None = None, *, draw: bool = True) -> np.ndarray:
        """Its value now. Each variable that is given no value, by name or by itself, is drawn from its distribution.

        With `draw=False` that is an error instead, and so names that the model does not have can safely be ignored.
        """
        return METHODS["eval"](self, inputs_to_values or {}, draw)

    def set(self, value: Any) -> Tensor:
        """For `array[key]`: a copy of the whole array, with these elements replaced."""
        return METHODS["update"](self, value, False)

    def inc(self, value: Any) -> Tensor:
        """For `array[key]`: a copy of the whole array, with the value added once for each time an element is named."""
        return METHODS["update"](self, value, True)


class Constant(Tensor):
    def __init__(self, value: np.ndarray, label: str | None = None, dtype: np.dtype = dtypes.REAL) -> None:
        super().__init__(value.shape)
        self.value, self.label, self.dtype = value, label, dtype

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return self.value


class Measured(Tensor):
    """A `Length` in an expression. Unlike a constant, it is measured again on new data."""

    def __init__(self, length: Length) -> None:
        super().__init__(())
        self.value, self.dtype = np.array(float(length.value)), dtypes.of_array(length.value)
        self.follows_data, self.recipe = True, Recipe(Measured, (length,))

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return self.value


class Placeholder(Tensor):
    """An argument of a function that is being traced. A `whole` one takes only whole numbers."""

    def __init__(self, shape: Shape, within: Interval = REAL, stepwise: bool = False, whole: bool = False) -> None:
        super().__init__(shape)
        self.within, self.unknown, self.stepwise = within, True, stepwise
        self.dtype, self.diffuse = dtypes.INTEGER if whole else dtypes.REAL, not whole


class Operation(Tensor):
    """A node made of a setting and arguments alone, so that it can be made again from other arguments."""

    def __init__(self, setting: Any, *args: Tensor) -> None:
        self.setting = setting
        try:
            shape = self.infer_shape(*args)
        except (ValueError, IndexError, TypeError) as error:
            listed = " and ".join(f"{arg} with shape {arg.shape}" for arg in args)
            raise Error(f"{self.complaint.format(listed)} ({str(error).rstrip('. ')}). {self.remedy}") from None
        super().__init__(tuple(shape), args)
        self.dtype = self.infer_dtype()
        self.diffuse = self.dtype == dtypes.REAL and self.is_diffuse()
        if any(arg.axis_labels for arg in args):
            self.axis_labels = self.infer_labels()
        # Whoever moves or adds an axis by hand is matching axes by position.
        self.by_name &= bool(self.axis_labels) and all(self.axis_labels)

    complaint, remedy = (
        "The shapes do not fit: {}",
        "Check each length, and add an axis with [:, None] where one is meant.",
    )

    def infer_shape(self, *args: Tensor) -> Shape:
        return np.shape(self.compute(*(np.broadcast_to(0.0, arg.shape) for arg in args)))

    def infer_dtype(self) -> np.dtype:
        """That of arithmetic, in which conditions count as 0 and 1."""
        return dtypes.widest(dtypes.INTEGER, *(arg.dtype for arg in self.args))

    def is_diffuse(self) -> bool:
        return any(arg.diffuse for arg in self.args)

    def infer_labels(self) -> labels.Axes:
        return ()

    @classmethod
    def make(cls, setting: Any, *args: Any) -> Tensor:
        """The node, or its value if all of its arguments are constant."""
        node = cls(setting, *map(as_tensor, args))
        if node.unknown or not all(isinstance(arg, Constant) for arg in node.args):
            return node
        value = np.asarray(node.compute(*(arg.compute() for arg in node.args)), dtype=float)
        constant = Constant(value, dtype=node.dtype)
        constant.axis_labels, constant.by_name = node.axis_labels, node.by_name
        return constant


class Apply(Operation):
    """A template applied element by element, with broadcasting."""

    def infer_shape(self, *args: Tensor) -> Shape:
        shapes = {arg.shape for arg in args} - {()}
        return np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())

    def infer_dtype(self) -> np.dtype:
        given = tuple(arg.dtype for arg in self.args)
        if self.setting is POWER and dtypes.REAL not in given and reach(self.args[1]).low >= 0:
            return dtypes.INTEGER
        return dtypes.of_formula(self.setting.expr, self.setting.symbols, given)

    def is_diffuse(self) -> bool:
        chooses = isinstance(self.setting.expr, fn.Where | fn.Maximum | fn.Minimum)
        return all(arg.diffuse for arg in self.args[-2:]) if chooses else super().is_diffuse()

    def infer_labels(self) -> labels.Axes:
        axes = labels.broadcast([arg.axis_labels for arg in self.args], self.ndim)
        for arg in self.args:
            labels.compare_rows(arg.axis_labels, axes, arg)
        return axes

    def compute(self, *values: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        symbols, formula = VERBATIM.get(self.setting, self.setting)
        return np.broadcast_to(evaluate(formula, dict(zip(symbols, values)), rng, self.shape), self.shape)


class Random(Apply):
    """A template that holds variates, drawn once for each element."""

    holds_variates = True

    def __init__(self, setting: Template, *args: Tensor) -> None:
        super().__init__(setting, *args)
        self.unknown = True

    @staticmethod
    def draw(template: Template, shape: Shape, *args: Any) -> Tensor:
        return Random(template, *map(as_tensor, args), Constant(np.broadcast_to(0.0, shape)))


class Rearrange(Operation):
    """A NumPy function that only moves elements, with its one option."""

    def compute(self, *values: np.ndarray) -> np.ndarray:
        function, option = self.setting
        return function(values[0], option)

    def infer_dtype(self) -> np.dtype:
        return self.args[0].dtype

    def infer_labels(self) -> labels.Axes:
        (function, order), own = self.setting, self.args[0].axis_labels
        if function is not np.transpose or self.args[0].by_name:  # xarray's names would undo it
            return ()
        return own[::-1] if order is None else tuple(own[k] for k in np.atleast_1d(order))


class Index(Operation):
    """`array[key]`. In the setting, the class `Tensor` marks each place that a later argument fills."""

    complaint, remedy = (
        "An index is out of range for {}",
        "Indices count from 0: subtract 1 from any that count from 1.",
    )

    def infer_shape(self, *args: Tensor) -> Shape:
        for axis, key in zip(self.axes(args[0].ndim), args[1:]):
            low, high, _ = reach(key)
            if key.size and (low < -args[0].shape[axis] or high >= args[0].shape[axis]):
                raise IndexError(f"{key} runs from {low:g} to {high:g}, on an axis of length {args[0].shape[axis]}")
        return super().infer_shape(*args)

    def key(self, *keys: np.ndarray) -> tuple[Any, ...]:
        given = iter(keys)
        return tuple(next(given) if part is Tensor else part for part in self.setting)

    def axes(self, ndim: int) -> list[int]:
        """The axis that each later argument indexes."""
        starts = first_axes([width_of(part) for part in self.setting], ndim)
        return [axis for axis, part in zip(starts, self.setting) if part is Tensor]

    def infer_dtype(self) -> np.dtype:
        return self.args[0].dtype

    def is_diffuse(self) -> bool:
        return self.args[0].diffuse

    def infer_labels(self) -> labels.Axes:
        key = self.key(*self.args[1:])  # type: ignore[arg-type]
        return labels.indexed(self.args[0].axis_labels, key)

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return values[0][self.key(*(whole_numbers(key, "an index") for key in values[1:]))]


def width_of(part: Any) -> int | None:
    """How many axes a part of a key uses; None for `...`, which takes those that are left."""
    if part is ...:
        return None
    return 0 if part is None else part.ndim if isinstance(part, np.ndarray) and part.dtype == bool else 1


def first_axes(widths: Sequence[int | None], ndim: int) -> list[int]:
    """The axis at which each part of a key begins."""
    left = ndim - sum(width or 0 for width in widths)
    used = [left if width is None else width for width in widths]
    return [sum(used[:k]) for k in range(len(used))]


class Reduce(Operation):
    """A sum, a logsumexp or a maximum along axes."""

    def compute(self, *values: np.ndarray) -> np.ndarray:
        kind, axis, keepdims = self.setting
        ufunc = {"sum": np.add, "logsumexp": np.logaddexp, "max": np.maximum}[kind]
        with np.errstate(invalid="ignore"):
            return ufunc.reduce(values[0], axis=axis, keepdims=keepdims)

    def infer_shape(self, *args: Tensor) -> Shape:
        axes, keepdims = self.axes(args[0].ndim), self.setting[2]
        if self.setting[0] == "max" and not all(args[0].shape[k] for k in axes):
            raise ValueError("an empty array has no least or greatest element")
        return tuple(1 if k in axes else n for k, n in enumerate(args[0].shape) if keepdims or k not in axes)

    def infer_dtype(self) -> np.dtype:
        return {"sum": super().infer_dtype(), "logsumexp": dtypes.REAL, "max": self.args[0].dtype}[self.setting[0]]

    def infer_labels(self) -> labels.Axes:
        axes, keepdims = self.axes(self.args[0].ndim), self.setting[2]
        listed = enumerate(self.args[0].axis_labels)
        return tuple(None if k in axes else axis for k, axis in listed if keepdims or k not in axes)

    def axes(self, ndim: int) -> tuple[int, ...]:
        axis = self.setting[1]
        return tuple(range(ndim)) if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, ndim)


class MatMul(Operation):
    def compute(self, *values: np.ndarray) -> np.ndarray:
        return values[0] @ values[1]

    def infer_shape(self, *args: Tensor) -> Shape:
        a, b = (arg.shape for arg in args)
        if not a or not b or a[-1] != b[-min(2, len(b))]:
            raise ValueError("@ needs the last axis on its left to match the rows on its right")
        return (*np.broadcast_shapes(a[:-2], b[:-2]), *a[-2:-1], *(b[-1:] if len(b) > 1 else ()))

    def infer_labels(self) -> labels.Axes:
        left, right = self.args
        if left.axis_labels and right.axis_labels:
            labels.compare_summed(left.axis_labels, right.axis_labels[-min(2, right.ndim)], left, self.by_name)
        return ()


class Concatenate(Operation):
    def compute(self, *values: np.ndarray) -> np.ndarray:
        return np.concatenate(values, axis=self.setting)

    def infer_dtype(self) -> np.dtype:
        return dtypes.widest(*(arg.dtype for arg in self.args))

    def is_diffuse(self) -> bool:
        return all(arg.diffuse for arg in self.args)

    def infer_labels(self) -> labels.Axes:
        if self.setting is None:
            return ()
        return labels.joined([arg.axis_labels for arg in self.args], self.ndim, self.setting % self.ndim)


class Cumsum(Operation):
    def compute(self, *values: np.ndarray) -> np.ndarray:
        return np.cumsum(values[0], axis=self.setting)

    def infer_labels(self) -> labels.Axes:
        return self.args[0].axis_labels


class Stored(Operation):
    """Its argument, computed once as an array. A formula that is read many times would otherwise be copied as often."""

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return values[0]

    def infer_dtype(self) -> np.dtype:
        return self.args[0].dtype


class Repeat(Operation):
    """`Repeat(placeholders, body, *arrays)`: the body for each t, with each placeholder as row t of its array."""

    def __init__(self, setting: tuple[Placeholder, ...], *args: Tensor) -> None:
        super().__init__(setting, *args)
        self.stepwise, self.unknown = False, True

    def infer_shape(self, *args: Tensor) -> Shape:
        return len(args[1]), *args[0].shape


def as_tensor(value: Any, name: str = "an array in an expression") -> Tensor:
    if isinstance(value, Tensor):
        return value
    if hasattr(value, "coords") and isinstance(value.data, Tensor):  # from an xarray on the left of an operator
        labels.compare_combined(labels.of_xarray(value), value.data.axis_labels, value.data)
        return value.data
    if type(value) in (int, float):
        return Constant(np.array(float(value)), dtype=dtypes.INTEGER if type(value) is int else dtypes.REAL)
    if isinstance(value, Length):
        return Measured(value)
    if hasattr(value, "logp"):
        if (stand_ins := drawn_values.get()) is not None:
            return stand_ins.setdefault(value, Placeholder(value.shape, whole=value.discrete))
        raise Error(f"{name}: a distribution from .dist() has no value. Declare a variable, with a name, in its place.")
    if holds_tensors(value):
        return stack(value)
    label = getattr(value, "name", None)  # a Series or a DataArray has one, and the plan uses it
    return constant_of(value, name, label if isinstance(label, str) else None)


def constant_of(value: Any, name: str, label: str | None = None) -> Constant:
    constant = Constant(as_floats(value, name), label, dtypes.of_array(value))
    constant.by_name = bool(named := labels.of_xarray(value))
    constant.axis_labels = named or labels.of_pandas(value)
    return constant


def holds_tensors(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return False
    return any(isinstance(v, Tensor | Length) or (isinstance(v, list | tuple) and holds_tensors(v)) for v in value)


def retraceable(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For a function whose result depends on the types or lengths of its operands: new data call it again.

    Each parameter that is annotated as a `Tensor` is converted to one.
    """
    converted = [annotation == "Tensor" for name, annotation in function.__annotations__.items() if name != "return"]

    @wraps(function)
    def call(*given: Any) -> Tensor:
        operands = tuple(as_tensor(x) if convert else _kept(x) for x, convert in zip(given, converted, strict=True))
        result = function(*operands)
        if isinstance(result, Constant) and any(tensor.follows_data for tensor in tensors_in(operands)):
            result = Index((...,), result)  # it was made from lengths of data, so it is no constant
            result.follows_data = True
        if isinstance(result, Operation) and not any(result is operand for operand in operands):
            result.recipe = Recipe(call, operands)
        return result

    return call


def _kept(option: Any) -> Any:
    """It is read again later, by when the user may have changed it."""
    return type(option)(map(_kept, option)) if type(option) in (tuple, list) else own_copy(option)


@retraceable
def _reshaped(tensor: Tensor, shape: Any) -> Tensor:
    return Rearrange.make((np.reshape, present(shape)), tensor)


@retraceable
def without_labels(tensor: Tensor) -> Tensor:
    plain = Index.make((...,), tensor)
    plain.axis_labels, plain.by_name = (), False
    return plain


def shared_axes(operands: Sequence[Tensor]) -> labels.Axes:
    """The axes in which some operands meet, if any of them came from xarray."""
    lead = max((operand.axis_labels for operand in operands if operand.by_name), key=len, default=())
    named = [x for x in operands if x.axis_labels and all(labels.names(x.axis_labels))]  # and not reshaped by hand
    declared = [x.axis_labels for x in named if not x.by_name and x.ndim >= len(lead)]
    return lead and labels.shared(labels.broadcast(declared, max(map(len, declared), default=0)), lead)


def aligned(operands: list[Tensor], target: labels.Axes = ()) -> list[Tensor]:
    """If any came from xarray, with their axes moved to where the same names stand in the others, or in `target`."""
    if not any(operand.by_name for operand in operands):
        return operands
    target = target or shared_axes(operands)
    return [moved_to(x, target) if x.by_name or follows_names(x, target, operands) else x for x in operands]


def follows_names(declared: Tensor, target: labels.Axes, beside: Sequence[Tensor]) -> bool:
    """Whether one with too few axes is moved. `effect[group]` stays if its length is not that of its dimension."""
    lengths = {axis.name: n for x in beside for axis, n in zip(x.axis_labels, x.shape) if axis and not axis.is_altered}
    altered = [(axis.name, n) for axis, n in zip(declared.axis_labels, declared.shape) if axis and axis.is_altered]
    return declared.ndim < len(target) and all(lengths.get(name, n) == n for name, n in altered)


def moved_to(tensor: Tensor, target: labels.Axes) -> Tensor:
    if not (places := labels.places_in(tensor.axis_labels, target, tensor)):
        return tensor
    key = tuple(slice(None) if k in places else None for k in range(min(places), 0))
    return tensor.transpose(np.argsort(places).tolist())[key]


def stack(tensors: Iterable[Any], axis: int = 0) -> Tensor:
    parts = [Rearrange.make((np.expand_dims, axis), tensor) for tensor in aligned(list(map(as_tensor, tensors)))]
    return Concatenate.make(axis, *parts)


def ancestry(
    roots: Iterable[Tensor],
    enter: Callable[[Tensor], bool] = lambda node: True,
    below: Callable[[Tensor], Sequence[Tensor]] = lambda node: node.args,
) -> list[Tensor]:
    """The nodes under these, each after its arguments. No recursion, so depth is no obstacle."""
    order, seen, pending = [], set(), [(root, False) for root in reversed(list(roots))]
    while pending:
        node, ready = pending.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending += [(arg, False) for arg in reversed(below(node))] if enter(node) else []
    return order


def written_with(node: Tensor) -> Sequence[Tensor]:
    """The expressions that the user wrote a node with, even those of which it takes only a length."""
    return node.args if node.recipe is None else tensors_in(node.recipe.operands)


def tensors_in(value: Any) -> list[Tensor]:
    """The expressions in a tuple of operands, a key or a shape."""
    if isinstance(value, Length):
        value = value.operands
    elif isinstance(value, slice):
        value = value.start, value.stop, value.step
    if type(value) in (tuple, list):
        return [tensor for part in value for tensor in tensors_in(part)]
    return [value] if isinstance(value, Tensor) else []


def value_of(tensor: Tensor, given: Mapping[Tensor, Any] = {}, rng: np.random.Generator | None = None) -> np.ndarray:
    """Evaluate with NumPy, given the values of any unknowns."""
    if not tensor.args and tensor not in given:
        return tensor.compute()
    return values_of([tensor], given, rng)[0]


def values_of(
    tensors: Sequence[Tensor], given: Mapping[Tensor, Any], rng: np.random.Generator | None = None
) -> list[np.ndarray]:
    known = dict(given)
    for node in ancestry(tensors, lambda node: node not in given and not isinstance(node, Repeat)):
        if isinstance(node, Repeat) and node not in known:
            body, *arrays = node.args
            steps = zip(*(value_of(array, given, rng) for array in arrays))
            rows = [value_of(body, {**given, **dict(zip(node.setting, step))}, rng) for step in steps]
            known[node] = np.reshape(rows, node.shape)
        elif node not in known:
            options = {"rng": rng} if node.holds_variates else {}
            known[node] = node.compute(*(known[arg] for arg in node.args), **options)
    return [np.asarray(known[tensor], dtype=float) for tensor in tensors]


def reach(tensor: Tensor) -> Interval:
    """A range that holds every element, for the data as they are now."""
    return _ranges(tensor)[tensor]


def may_be_nan(tensor: Tensor) -> bool:
    """Whether some value of the variables may put a root, a logarithm or the like outside its domain."""
    if not tensor.unknown:
        return False
    nodes = ancestry([tensor], lambda node: node.unknown and bool(node.args) and not _is_comparison(node))
    if any(node.may_fail() for node in nodes if node.unknown):
        return True
    applied = [node for node in nodes if node.unknown and isinstance(node, Apply)]
    if not any(may_be_undefined(node.setting.expr) for node in applied):
        return False
    ranges = _ranges(tensor)
    return any(may_be_undefined(_bounded_formula(node, ranges)) for node in applied)


def _is_comparison(node: Tensor) -> bool:
    """It is false, and not NaN, where an operand is NaN."""
    return isinstance(node, Apply) and node.setting in (LESS, LESS_EQUAL, EQUAL)


def _bounded_formula(node: Apply, ranges: Mapping[Tensor, Interval]) -> Expr:
    symbols = {s: symbol(s.name, ranges[arg]) for s, arg in zip(node.setting.symbols, node.args)}
    return node.setting.expr.xreplace(symbols)


def _ranges(tensor: Tensor) -> dict[Tensor, Interval]:
    ranges: dict[Tensor, Interval] = {}
    for node in ancestry([tensor], lambda node: node.unknown and bool(node.args)):
        if not node.unknown:
            values = value_of(node)
            ranges[node] = Interval(values.min(), values.max()) if values.size else Interval(0, 0)
        elif isinstance(node, Apply):
            ranges[node] = interval(_bounded_formula(node, ranges))
            if node.dtype == dtypes.INTEGER and isinstance(node.setting.expr, verbatim.Remainder):
                low, high, _ = ranges[node]  # a whole remainder falls short of its divisor by at least one
                ranges[node] = Interval(min(low + 1, 0), max(high - 1, 0))
        elif isinstance(node, Rearrange | Index | Repeat) or (node.args and hasattr(node, "model")):  # a Deterministic
            ranges[node] = ranges[node.args[0]]
        elif isinstance(node, Concatenate) or (isinstance(node, Reduce) and node.setting[0] == "max"):
            ranges[node] = Interval(min(ranges[a].low for a in node.args), max(ranges[a].high for a in node.args))
        elif isinstance(node, Reduce) and node.setting[0] == "sum":
            (low, high, _), terms = ranges[node.args[0]], node.args[0].size // max(node.size, 1)
            ranges[node] = Interval(low * terms, high * terms) if terms else Interval(0, 0)
        else:
            ranges[node] = getattr(node, "within", REAL)
    return ranges
