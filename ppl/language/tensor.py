"""Array expressions. Operators only record what was written and check its shape; `ppl.graph` gives it meaning."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from ppl.algebra import functions as fn
from ppl.algebra.intervals import REAL, Interval, interval, symbol
from ppl.algebra.numeric import evaluate
from ppl.errors import Error
from ppl.language.arrays import as_floats, first_fault

MOST_DEPTH = 20_000
MOST_ELEMENTS = 200_000_000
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
        return Apply.make(self, *args)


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
NUMPY_SPELLINGS: dict[str, Any] = {}  # what NumPy's functions mean on an expression; ppl.math adds more


def _both_ways(operation: Any, ufunc: str) -> tuple[Any, Any]:
    NUMPY_SPELLINGS[ufunc] = operation
    return (lambda a, b: operation(a, b)), (lambda a, b: operation(b, a))


class Tensor:
    """An array whose value may depend on random variables and on data."""

    __pandas_priority__ = 5000
    dtype = np.dtype(float)
    name: str | None = None
    setting: Any = None

    def __init__(self, shape: Shape, args: tuple[Tensor, ...] = ()) -> None:
        self.shape, self.args, self.size = shape, args, math.prod(shape)
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        self.unknown: bool = any(arg.unknown for arg in args)  # whether NumPy alone cannot give its value
        self.stepwise: bool = any(arg.stepwise for arg in args)  # whether it is part of the step of a sequence
        if self.depth > MOST_DEPTH:
            raise Error(
                f"{self} is more than {MOST_DEPTH:,} operations deep, which is the limit. "
                "Replace the Python loop by array operations, such as ppl.math.sum, or by ppl.Markov."
            )
        if self.size > MOST_ELEMENTS:
            raise Error(
                f"{self} has shape {shape}, past the limit of {MOST_ELEMENTS:,} elements. Check its broadcasting."
            )

    def compute(self, *values: np.ndarray) -> np.ndarray:
        """The value, from those of the arguments."""
        raise NotImplementedError

    def __str__(self) -> str:
        if self.name is not None:
            return self.name
        names = [node.name for node in ancestry([self], lambda node: node.name is None) if node.name is not None]
        return f"an expression of {', '.join(names[:4] + ['...'] * (len(names) > 4))}" if names else "an array"

    def __repr__(self) -> str:
        return f"<{self}, shape {self.shape}>"

    __hash__ = object.__hash__
    __add__, __radd__ = _both_ways(ADD, "add")
    __sub__, __rsub__ = _both_ways(SUBTRACT, "subtract")
    __mul__, __rmul__ = _both_ways(MULTIPLY, "multiply")
    __truediv__, __rtruediv__ = _both_ways(DIVIDE, "divide")
    __pow__, __rpow__ = _both_ways(POWER, "power")
    __floordiv__, __rfloordiv__ = _both_ways(lambda a, b: FLOOR(DIVIDE(a, b)), "floor_divide")
    __mod__, __rmod__ = _both_ways(lambda a, b: SUBTRACT(a, FLOOR(DIVIDE(a, b)) * b), "remainder")
    __matmul__, __rmatmul__ = _both_ways(lambda a, b: MatMul.make(None, a, b), "matmul")
    __and__, __rand__ = _both_ways(lambda a, b: WHERE(a, ~EQUAL(b, 0), 0), "bitwise_and")
    __or__, __ror__ = _both_ways(lambda a, b: WHERE(a, 1, ~EQUAL(b, 0)), "bitwise_or")
    __xor__, __rxor__ = _both_ways(lambda a, b: ~EQUAL(EQUAL(a, 0), EQUAL(b, 0)), "bitwise_xor")
    __lt__, __gt__ = _both_ways(LESS, "less")
    __le__, __ge__ = _both_ways(LESS_EQUAL, "less_equal")
    __eq__, __ne__ = _both_ways(EQUAL, "equal")[0], _both_ways(lambda a, b: ~EQUAL(a, b), "not_equal")[0]

    def __neg__(self) -> Tensor:
        return NEGATE(self)

    def __pos__(self) -> Tensor:
        return self

    def __abs__(self) -> Tensor:
        return ABS(self)

    def __invert__(self) -> Tensor:
        return EQUAL(self, 0)

    def __bool__(self) -> bool:
        raise Error(
            f"Python asked whether {self} is true, but it has no single value while the model is declared. "
            "Write ppl.math.switch(condition, a, b) in place of `if`, and & or | in place of `and` or `or`."
        )

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        raise Error(
            f"{self} was used as a plain number or array, but it has no single value while the model is declared. "
            "Use ppl.math. Wrap in ppl.Data an array that it indexes, or a masked array or xarray to its left."
        )

    __float__ = __int__ = __index__ = __array__

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        if kwargs.keys() == {"out"}:  # `array += tensor` rebinds the name, as it would for a number
            kwargs = {}
        return self.__array_function__(ufunc if method == "__call__" else getattr(ufunc, method), (), args, kwargs)

    def __array_function__(self, function: Any, types: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if function.__name__ not in NUMPY_SPELLINGS:
            raise Error(f"NumPy's {function.__name__} cannot take {self}. Write it with the functions of ppl.math.")
        return NUMPY_SPELLINGS[function.__name__](*args, **kwargs)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"{self} is a scalar, and has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Tensor]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key: Any) -> Tensor:
        parts = [_index_part(part, self) for part in (key if isinstance(key, tuple) else (key,))]
        keys = [part for part in parts if isinstance(part, Tensor)]
        return Index.make(tuple(Tensor if isinstance(part, Tensor) else part for part in parts), self, *keys)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> Tensor:
        return self.transpose()

    def transpose(self, *axes: Any) -> Tensor:
        return Rearrange.make((np.transpose, (axes[0] if len(axes) == 1 else axes) or None), self)

    def reshape(self, *shape: Any) -> Tensor:
        return Rearrange.make((np.reshape, shape[0] if len(shape) == 1 else shape), self)

    def ravel(self) -> Tensor:
        return self.reshape(-1)

    flatten = ravel

    def broadcast(self, shape: Shape) -> Tensor:
        return self if self.shape == shape else Rearrange.make((np.broadcast_to, shape), self)

    def sum(self, axis: Any = None, keepdims: bool = False) -> Tensor:
        return Reduce.make(("sum", axis, keepdims), self)

    def mean(self, axis: Any = None, keepdims: bool = False) -> Tensor:
        total = self.sum(axis, keepdims)
        return total / (self * 0 + 1).sum(axis, keepdims) if not self.unknown else total / (self.size // total.size)

    def cumsum(self, axis: int | None = None) -> Tensor:
        return Cumsum.make(axis or 0, self.ravel() if axis is None else self)

    def dot(self, other: Any) -> Tensor:
        other = as_tensor(other)
        return self @ other if self.ndim and other.ndim else self * other


class Constant(Tensor):
    def __init__(self, value: np.ndarray, label: str | None = None) -> None:
        super().__init__(value.shape)
        self.value, self.label = value, label

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return self.value


class Placeholder(Tensor):
    """An argument of a function that is being traced."""

    def __init__(self, shape: Shape, within: Interval = REAL, stepwise: bool = False) -> None:
        super().__init__(shape)
        self.within, self.unknown, self.stepwise = within, True, stepwise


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

    complaint, remedy = (
        "The shapes do not fit: {}",
        "Check each length, and add an axis with [:, None] where one is meant.",
    )

    def infer_shape(self, *args: Tensor) -> Shape:
        return np.shape(self.compute(*(np.broadcast_to(0.0, arg.shape) for arg in args)))

    @classmethod
    def make(cls, setting: Any, *args: Any) -> Tensor:
        """The node, or its value if all of its arguments are constant."""
        node = cls(setting, *map(as_tensor, args))
        if node.unknown or not all(isinstance(arg, Constant) for arg in node.args):
            return node
        return Constant(np.asarray(node.compute(*(arg.compute() for arg in node.args)), dtype=float))


class Apply(Operation):
    """A template applied element by element, with broadcasting."""

    def infer_shape(self, *args: Tensor) -> Shape:
        shapes = {arg.shape for arg in args} - {()}
        return np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())

    def compute(self, *values: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        result = evaluate(self.setting.expr, dict(zip(self.setting.symbols, values)), rng, self.shape)
        return np.broadcast_to(result, self.shape)


class Random(Apply):
    """A template that holds variates, drawn once for each element."""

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


class Index(Operation):
    """`array[key]`. In the setting, the class `Tensor` marks each place that a later argument fills."""

    complaint, remedy = (
        "An index is out of range for {}",
        "Indices count from 0: subtract 1 from any that count from 1.",
    )

    def infer_shape(self, *args: Tensor) -> Shape:
        for axis, key in zip(self.axes(args[0].ndim), args[1:]):
            low, high, _ = reach(key)
            if low < -args[0].shape[axis] or high >= args[0].shape[axis]:
                raise IndexError(f"{key} runs from {low:g} to {high:g}, on an axis of length {args[0].shape[axis]}")
        return super().infer_shape(*args)

    def key(self, *keys: np.ndarray) -> tuple[Any, ...]:
        given = iter(keys)
        return tuple(next(given) if part is Tensor else part for part in self.setting)

    def axes(self, ndim: int) -> list[int]:
        """The axis that each later argument indexes."""
        used = [0 if p is None or p is ... else p.ndim if getattr(p, "dtype", 0) == bool else 1 for p in self.setting]  # noqa: E721
        used = [ndim - sum(used) if part is ... else n for part, n in zip(self.setting, used)]
        return [sum(used[:k]) for k, part in enumerate(self.setting) if part is Tensor]

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return values[0][self.key(*(_whole(key, "an index") for key in values[1:]))]


class Reduce(Operation):
    """A sum, a logsumexp or a maximum along axes."""

    def compute(self, *values: np.ndarray) -> np.ndarray:
        kind, axis, keepdims = self.setting
        ufunc = {"sum": np.add, "logsumexp": np.logaddexp, "max": np.maximum}[kind]
        with np.errstate(invalid="ignore"):
            return ufunc.reduce(values[0], axis=axis, keepdims=keepdims)

    def infer_shape(self, *args: Tensor) -> Shape:
        axes, keepdims = self.axes(args[0].ndim), self.setting[2]
        return tuple(1 if k in axes else n for k, n in enumerate(args[0].shape) if keepdims or k not in axes)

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


class Concatenate(Operation):
    def compute(self, *values: np.ndarray) -> np.ndarray:
        return np.concatenate(values, axis=self.setting)


class Cumsum(Operation):
    def compute(self, *values: np.ndarray) -> np.ndarray:
        return np.cumsum(values[0], axis=self.setting)


class Triangular(Operation):
    """On the last two axes: "cholesky", the lower factor of a matrix, or "inverse", of a lower-triangular one."""

    def infer_shape(self, *args: Tensor) -> Shape:
        if args[0].ndim < 2 or args[0].shape[-1] != args[0].shape[-2]:
            raise ValueError("the matrix must be square")
        return args[0].shape

    def compute(self, *values: np.ndarray) -> np.ndarray:
        try:
            return (
                np.linalg.cholesky(values[0])
                if self.setting == "cholesky"
                else np.tril(np.linalg.inv(np.tril(values[0])))
            )
        except np.linalg.LinAlgError:
            # One faulty matrix must not spoil the others in its batch.
            return np.array([self.compute(m) for m in values[0]]) if values[0].ndim > 2 else values[0] * np.nan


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
        return value.data
    if type(value) in (int, float):
        return Constant(np.array(float(value)))
    if hasattr(value, "logp"):
        raise Error(f"{name}: a distribution from .dist() has no value. Declare a variable, with a name, in its place.")
    if _holds_tensors(value):
        return stack(value)
    return Constant(as_floats(value, name), _callers_name(value))


def _holds_tensors(value: Any) -> bool:
    nested = isinstance(value, list | tuple)
    return nested and any(isinstance(v, Tensor) or (isinstance(v, list | tuple) and _holds_tensors(v)) for v in value)


def _callers_name(value: Any) -> str | None:
    """What the user's code calls this array. It serves only to make the formulas of a plan readable."""
    if isinstance(value, np.generic):
        return None
    frame: Any = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("ppl", "numpy"):
        frame = frame.f_back
    named = (name for scope in (frame.f_locals, frame.f_globals) for name, v in list(scope.items()) if v is value)
    own = getattr(value, "name", None)
    return next((name for name in named if not name.startswith("_")), own if isinstance(own, str) else None)


def stack(tensors: Iterable[Any], axis: int = 0) -> Tensor:
    parts = [Rearrange.make((np.expand_dims, axis), tensor) for tensor in tensors]
    return Concatenate.make(axis, *parts)


def _whole(values: np.ndarray, name: str) -> np.ndarray:
    if (faulty := ~(np.abs(values) < 2**53) | (values != np.floor(values))).any():
        raise Error(f"{name} must be whole numbers, but {first_fault('index', values, faulty)}. Use codes 0, 1, 2, ...")
    return values.astype(np.intp)


def _index_part(part: Any, indexed: Tensor) -> Any:
    if part is None or part is ... or isinstance(part, slice | int):
        return part
    if isinstance(part, Tensor) or _holds_tensors(part):
        part = as_tensor(part)
        if part.unknown and not getattr(getattr(part, "distribution", None), "discrete", True):
            raise Error(f"{part} is continuous, so it cannot index {indexed}. Use a Categorical, or np.floor of it.")
        return _whole(part.value, f"The index of {indexed}") if isinstance(part, Constant) else part
    if np.asarray(part).dtype == bool:
        return np.array(part)
    name = f"The index of {indexed.name or 'an expression'}"
    return _whole(as_floats(part, name), name)


def ancestry(roots: Iterable[Tensor], enter: Callable[[Tensor], bool] = lambda node: True) -> list[Tensor]:
    """The nodes under these, each after its arguments. No recursion, so depth is no obstacle."""
    order, seen, pending = [], set(), [(root, False) for root in reversed(list(roots))]
    while pending:
        node, ready = pending.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending += [(arg, False) for arg in reversed(node.args)] if enter(node) else []
    return order


def value_of(tensor: Tensor, given: Mapping[Tensor, Any] = {}, rng: np.random.Generator | None = None) -> np.ndarray:
    """Evaluate with NumPy, given the values of any unknowns."""
    if not tensor.args and tensor not in given:
        return tensor.compute()
    known = dict(given)
    for node in ancestry([tensor], lambda node: node not in given and not isinstance(node, Repeat)):
        if isinstance(node, Repeat) and node not in known:
            body, *arrays = node.args
            steps = zip(*(value_of(array, given, rng) for array in arrays))
            rows = [value_of(body, {**given, **dict(zip(node.setting, step))}, rng) for step in steps]
            known[node] = np.reshape(rows, node.shape)
        elif node not in known:
            values = [known[arg] for arg in node.args]
            known[node] = node.compute(*values, rng=rng) if isinstance(node, Random) else node.compute(*values)
    return np.asarray(known[tensor], dtype=float)


def substitute(tensors: Iterable[Tensor], replacements: dict[Tensor, Tensor]) -> list[Tensor]:
    """The expressions with some nodes replaced. `replacements` gains every node that had to be made again."""
    tensors = list(tensors)
    for node in ancestry(tensors, lambda node: node not in replacements and isinstance(node, Operation)):
        if node not in replacements and isinstance(node, Operation) and any(arg in replacements for arg in node.args):
            replacements[node] = type(node).make(node.setting, *(replacements.get(arg, arg) for arg in node.args))
    return [replacements.get(tensor, tensor) for tensor in tensors]


def reach(tensor: Tensor) -> Interval:
    """A range that holds every element, for the data as they are now."""
    ranges: dict[Tensor, Interval] = {}
    for node in ancestry([tensor], lambda node: node.unknown and isinstance(node, Operation)):
        if not node.unknown:
            values = value_of(node)
            ranges[node] = Interval(values.min(), values.max()) if values.size else Interval(0, 0)
        elif isinstance(node, Apply):
            symbols = {s: symbol(s.name, ranges[arg]) for s, arg in zip(node.setting.symbols, node.args)}
            ranges[node] = interval(node.setting.expr.xreplace(symbols))
        elif isinstance(node, Rearrange | Index | Repeat):
            ranges[node] = ranges[node.args[0]]
        elif isinstance(node, Concatenate):
            ranges[node] = Interval(min(ranges[a].low for a in node.args), max(ranges[a].high for a in node.args))
        elif isinstance(node, Reduce) and node.setting[0] == "sum":
            (low, high, _), terms = ranges[node.args[0]], node.args[0].size // node.size
            ranges[node] = Interval(low * terms, high * terms)
        else:
            ranges[node] = getattr(node, "within", REAL)
    return ranges[tensor]
