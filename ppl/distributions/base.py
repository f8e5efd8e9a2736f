"""What every distribution is: a log density on a support. The rest follows, unless a subclass knows better."""

from __future__ import annotations

import copy
import inspect
import operator
from collections.abc import Callable, Hashable
from functools import cache, reduce
from typing import Any, ClassVar

import numpy as np
import sympy
from sympy import Expr

from ppl.algebra import noise
from ppl.algebra.families import Family
from ppl.algebra.functions import Log1mExp
from ppl.algebra.intervals import UNIT, symbol
from ppl.algebra.logarithms import tidy
from ppl.algebra.translation import translated
from ppl.distributions import numerical
from ppl.distributions.alignment import by_position
from ppl.distributions.domains import Condition, Domain, real
from ppl.distributions.normaliser import family_of
from ppl.distributions.restriction import restrict
from ppl.errors import Declined, Error
from ppl.language import labels
from ppl.language.model import (
    Model,
    as_declared,
    axes_named,
    current_model,
    dimension_names,
    plain,
    shape_from,
    stale_nodes,
    up_to_date,
)
from ppl.language.operators import in_order
from ppl.language.substitution import retraced
from ppl.language.tensor import (
    EXP,
    FLOOR,
    WHERE,
    Constant,
    Random,
    Shape,
    Template,
    Tensor,
    as_tensor,
    reach,
    tensors_in,
    value_of,
)
from ppl.language.tensor import LOG as LOG
from ppl.language.transform import Transform
from ppl.language.variable import Variable, describe

U = symbol("u", UNIT)
LOG_COMPLEMENT = Template.of(Log1mExp)
# Of true and of false. A constant NaN would be a missing value, and a later square or exp could undo a root or a log.
ZERO_OR_NAN = Template.of(lambda holds: sympy.asin(2 - 2 * holds))


def noise_of(kind: type[noise.Noise], shape: Shape, *params: Any) -> Tensor:
    """An array of independent variates."""
    return Random.draw(Template.of(lambda *symbols: kind(0, *symbols), len(params)), shape, *params)


def _on_draws(operation: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    return (lambda a, b: operation(as_tensor(a), b)), (lambda a, b: operation(b, as_tensor(a)))


def _implied_shape(law: Law, dims: Any, model: Model) -> tuple[Any, ...] | None:
    """A dimension with no coords has the length of whatever first had it, unless the parameters give it one."""
    names = dimension_names(dims)
    if all(dim in model.coords for dim in names) or not all(dim in model.dim_lengths for dim in names):
        return None
    if law.elementwise and len(own := law.own_shape()) == len(names) and 1 not in own:
        return None
    return tuple(map(model.dim_lengths.get, names))  # type: ignore[arg-type]


class Law:
    """A distribution over arrays, stated in array expressions. Calling the class declares a variable.

    `params` must hold every expression that the methods use, so that a model can be declared again on other data.
    """

    params: tuple[Tensor, ...]
    asked: Shape = ()
    written_shape: Any = None  # `asked` as the user wrote it, which may be with lengths of data
    axis_labels: labels.Axes = ()  # those that xarray gave its parameters
    elementwise = False  # whether each argument has one number for each element of a value
    event_ndim = 0  # the trailing axes that make up one value
    discrete = False
    transform: Transform | None = None  # from the line onto its values, if their elements are tied together
    has_fixed_total = False  # whether the counts in a value are tied by their sum
    has_atoms = False  # whether single numbers have a probability, though it is otherwise continuous
    proper = True  # whether the density is known to have a finite integral
    normalised = True
    is_taken_as_written = False  # whether its density counts as it stands, though it is not known to be normalised
    python_generator: Callable[..., Any] | None = None  # `f(values of params, rng, shape)`, a draw made by NumPy
    jumps = False  # whether it is a sequence whose step is a discontinuous function of the state

    def __new__(
        cls,
        name: str,
        *args: Any,
        shape: Any = None,
        size: Any = None,
        dims: Any = None,
        observed: Any = None,
        initval: Any = None,
        transform: Any = None,
        **kw: Any,
    ) -> Any:
        model = current_model(name)
        target = axes_named(dims, model)
        if observed is not None:
            observed = as_declared(observed, name, target, model)
        try:
            args, kw, target = by_position(args, kw, target, observed, cls.elementwise)
            if observed is not None and observed.by_name and cls.elementwise:
                observed = as_declared(observed, name, target, model)
            law, shape = cls.unchecked(*args, **kw), cls._shape_with_size(shape, size, args, kw)
            if shape is None and observed is None:
                shape = _implied_shape(law, dims, model)
            asked = shape_from(name, shape := up_to_date(shape, model), dims)
            law = law.fitted(observed, asked)
            if stale := stale_nodes(law.params, model):
                law = law.redeclared(stale, observed, asked if observed is None else observed.shape)
            law.own_shape()  # so that parameters which do not fit are reported under the name
            if law.discrete:
                law.doubts()  # and so is a sum over too many values
        except Error as error:
            raise Error(str(error) if str(error).startswith(f"{name}:") else f"{name}: {error}") from None
        variable = Variable(name, law, shape, dims, observed, initval)
        if transform is not None:
            restrict(variable, transform)
        return variable

    @classmethod
    def _shape_with_size(cls, shape: Any, size: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """`size` is a shape without the axes of one value."""
        if size is None:
            return shape
        if shape is not None:
            raise Error(f"Give either shape or size; this has shape={shape!r} and size={size!r}.")
        batch = tuple(size) if isinstance(size, tuple | list | np.ndarray) else (size,)
        if cls.elementwise:
            return batch
        one = cls.unchecked(*args, **kwargs).fitted(None, None)
        return *batch, *one.shape[len(one.shape) - one.event_ndim :]

    @classmethod
    def unchecked(cls, *args: Any, **kwargs: Any) -> Any:
        law = object.__new__(cls)
        try:
            inspect.signature(law.setup).bind(*args, **kwargs)
        except TypeError as error:
            raise Error(f"{cls.__name__} takes {inspect.signature(law.setup)}: {error}.") from None
        law.setup(*args, **kwargs)
        return law

    @classmethod
    def dist(cls, *args: Any, shape: Any = None, size: Any = None, **kwargs: Any) -> Any:
        """The distribution alone, with no name and in no model."""
        shape = cls._shape_with_size(shape, size, args, kwargs)
        asked = shape_from(cls.__name__, shape, None)
        args, kwargs, axis_labels = by_position(args, kwargs, elementwise=cls.elementwise)
        law = cls.unchecked(*args, **kwargs).fitted(None, asked)
        law.asked, law.axis_labels = asked or (), axis_labels
        law.written_shape = shape if tensors_in(shape) else law.written_shape
        numerical.check_parameters(law)
        return law

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (type(self),), self.__dict__

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(describe, self.params))})"

    # In the `dist=` of a CustomDist, a distribution stands for a draw from it. Elsewhere `as_tensor` refuses it.
    __add__, __radd__ = _on_draws(operator.add)
    __sub__, __rsub__ = _on_draws(operator.sub)
    __mul__, __rmul__ = _on_draws(operator.mul)
    __truediv__, __rtruediv__ = _on_draws(operator.truediv)
    __pow__, __rpow__ = _on_draws(operator.pow)

    def __neg__(self) -> Tensor:
        return -as_tensor(self)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any) -> Any:
        return getattr(ufunc, method)(*map(as_tensor, args))

    # What a subclass states

    setup: Callable[..., None]  # takes the user's arguments, and sets `params`

    def fitted(self, observed: Tensor | None, shape: Shape | None) -> Law:
        """A last chance to adapt to the data or the shape that a variable is declared with."""
        return self

    def own_shape(self) -> Shape:
        """The shape of a value, as the parameters give it."""
        return Template((), sympy.S.Zero)(*self.params).shape if self.params else ()

    def density(self, x: Tensor) -> Tensor:
        """The log density, one for each value, where `validity` and `membership` hold."""
        raise NotImplementedError

    def validity(self) -> list[Condition]:
        """What must hold of the parameters."""
        return []

    def probe_data(self) -> None:
        """Raise if its data, as they are now, fail a test that `validity` cannot state."""

    def membership(self, x: Tensor) -> list[Condition]:
        """What must hold of a value. For a variable, it must follow from `limits` and `transform`."""
        return []

    def limits(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest value of each element."""
        return as_tensor(-np.inf), as_tensor(np.inf)

    def sample(self, shape: Shape) -> Tensor | None:
        """A draw as an expression of variates, by a library generator, if there is one."""
        return None

    def inverse(self) -> tuple[Template, Expr]:
        """The quantile as a template in u and `params`, and the same for display; or `Declined`."""
        raise Declined(f"{type(self).__name__} has no quantile formula")

    def is_atom(self, x: Tensor) -> Tensor:
        """Where `density` gives the logarithm of a probability, in a distribution that is otherwise continuous."""
        return as_tensor(False)

    def marginal(self, x: Tensor, seen: Tensor) -> Tensor | None:
        """The log density of just those entries of each value that were `seen`, if there is a formula."""
        return None

    def log_below(self, x: Tensor) -> Tensor | None:
        """log P(X <= x) for any x, if there is a formula."""
        return None

    def log_above(self, x: Tensor) -> Tensor | None:
        """log P(X > x) for any x, if there is a formula."""
        below = self.log_below(x)
        return None if below is None else LOG_COMPLEMENT(below)

    @property
    def has_hidden_demands(self) -> bool:
        """Whether random parameters can be invalid in a way that `validity` does not state."""
        return False

    def missing_normaliser(self) -> np.ndarray | None:
        """The logarithm of what `density` integrates to, for each value; None if that is infinite or unknown."""
        return np.zeros(()) if self.normalised or self.is_taken_as_written else None

    def location_and_scale(self) -> tuple[Tensor, Tensor] | None:
        """What shifts and stretches a standard form into this distribution, if anything is known to."""
        return None

    def _bulk(self) -> tuple[Tensor, Tensor] | None:
        """A point amid its mass, and how far that spreads: where a numerical integral must look."""
        return self.location_and_scale()

    def free_location_and_scale(self) -> tuple[Tensor, Tensor] | None:
        """A location and a scale for the free coordinates of a law with bounds, or with a `transform` of its own."""
        return None

    def location_and_factor(self) -> tuple[Tensor, Tensor] | None:
        """mu and a lower-triangular L, if mu + L @ z has this distribution for a standard normal z."""
        return None

    @property
    def is_normal(self) -> bool:
        """Whether its density is that of a normal, however it is written."""
        return False

    def doubts(self) -> list[tuple[Tensor, str]]:
        """Conditions under which an approximation in the density holds, each with the warning to give if it fails."""
        return []

    def rescalings(self) -> list[tuple[Tensor, str]]:
        """Whether each set of random weights sums to one as it stands, with what to say if it had to be rescaled."""
        return []

    def replaced(self, replacements: dict[Tensor, Tensor]) -> Law:
        """The same distribution with some of the nodes under its parameters replaced."""
        law = copy.copy(self)
        law.params = retraced(self.params, replacements)
        if self.asked and self.written_shape is not None:
            law.written_shape = retraced(self.written_shape, replacements)
            law.asked = shape_from(repr(self), law.written_shape, None) or ()
            if len(law.asked) < len(self.asked):  # the steps of a series give only its time axis
                time = len(self.asked) - self.event_ndim
                law.asked = (*self.asked[:time], *law.asked, *self.asked[time + 1 :])
        return law

    def redeclared(self, replacements: dict[Tensor, Tensor], observed: Tensor | None, shape: Shape | None) -> Law:
        """`replaced`, and with whatever `fitted` took from a variable's data or shape taken again."""
        return self.replaced(replacements)

    # What follows

    @property
    def ranges_freely(self) -> bool:
        """Whether each element has a density over its `limits`, whatever the other elements are."""
        return self.transform is None and not self.has_fixed_total and not self.has_atoms

    @property
    def kind_of_value(self) -> Hashable:
        """Equal for distributions whose densities are with respect to the same measure."""
        return self.discrete, self.transform, self.has_fixed_total, self.has_atoms

    @property
    def shape(self) -> Shape:
        own = self.own_shape()
        try:
            return np.broadcast_shapes(own, self.asked) if self.asked else own
        except ValueError:
            raise Error(f"{self}: shape={self.asked}, but its parameters give {own}. Make them agree.") from None

    def draws(self, shape: Shape) -> Tensor | None:
        """A draw as an expression of variates, by a generator or else by the quantile."""
        drawn = self.sample(shape)
        return self.by_inversion(shape) if drawn is None else drawn

    def by_inversion(self, shape: Shape) -> Tensor | None:
        try:
            (u, *symbols), quantile = self.inverse()[0]
        except Declined:
            return None
        return Random.draw(Template(tuple(symbols), quantile.xreplace({u: noise.Uniform(0)})), shape, *self.params)

    def inside(self, x: Tensor) -> Tensor:
        """The log density for valid parameters: minus infinity outside the support."""
        return _masked(self.density(x), [c for c in self.membership(x) if not c.of_data])

    def guarded(self, x: Tensor, of_data: bool = False) -> Tensor:
        """The log density of any value: minus infinity where a condition fails. Known parameters are checked before."""
        conditions = [*(c for c in self.validity() if c.holds.unknown), *self.membership(x)]
        return _masked(self.density(x), [c for c in conditions if of_data or not c.of_data])

    def if_valid(self, values: Tensor, otherwise: float | None = None) -> Tensor:
        """A formula in the parameters, where they are in range. Elsewhere it is `otherwise`, or else undefined."""
        conditions = [c for c in self.validity() if c.holds.unknown and not c.of_data]
        if not (doubted := [c for c in conditions if c.holds.follows_data or reach(c.holds).low < 1]):
            return values
        is_valid = reduce(operator.and_, (_failures(condition) == 0 for condition in doubted))
        return values + ZERO_OR_NAN(is_valid) if otherwise is None else WHERE(is_valid, values, otherwise)

    def logp(self, value: Any) -> Any:
        """The log density: an array, or an expression if anything in it is random, or is data in a model's block."""
        x = as_tensor(value)
        return self._as_plain(self.guarded(x, of_data=True), x)

    def _as_plain(self, terms: Tensor, x: Tensor) -> Any:
        """As `plain`, but the terms of a sequence count as random even where nothing under them is."""
        operands = *self.params, x
        may_change = Model.get_context(error_if_none=False) and any(tensor.follows_data for tensor in operands)
        return plain(terms) if may_change or any(tensor.unknown for tensor in operands) else value_of(terms).copy()[()]

    def cdf(self, value: Any) -> Any:
        below = self.log_below(as_tensor(value))
        return numerical.cdf(self, value) if below is None else plain(self.if_valid(EXP(below)))

    def icdf(self, value: Any) -> Any:
        """The quantile: the least x whose CDF reaches the value."""
        return numerical.icdf(self, value)

    def draw(self, size: Any = None, seed: Any = None) -> Any:
        """Independent draws, shaped `(*size, *shape)`. `seed` is an integer or a NumPy `Generator`."""
        numerical.require_known(self)
        rng, shape = np.random.default_rng(seed), (*(shape_from(repr(self), size, None) or ()), *self.shape)
        drawn = self.draws(shape)
        values = self.icdf(noise.Uniform.numpy(rng, shape)) if drawn is None else value_of(drawn, rng=rng)
        return np.array(values, dtype=np.int64 if self.discrete else float)[()]

    def eval(self) -> Any:
        """One draw."""
        return self.draw()


def _failures(condition: Condition) -> Tensor:
    """How often it fails within each value."""
    failures = ~condition.holds
    for _ in range(min(condition.event_ndim, failures.ndim)):
        failures = failures.sum(-1)
    return failures


def _masked(density: Tensor, conditions: list[Condition]) -> Tensor:
    for condition in conditions:
        failures = _failures(condition)
        for _ in range(failures.ndim - density.ndim):
            failures = failures.sum(-1)
        density = WHERE(failures, -np.inf, density)
    return density


def broadcast_shape(*shapes: Shape) -> Shape:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise Error(f"The shapes {' and '.join(map(str, shapes))} do not fit. Make the parameters agree.") from None


class _Absent:
    """An attribute that a class has not, though its parent has."""

    def __get__(self, instance: object, owner: type) -> None:
        raise AttributeError


def _disinherit(cls: type, parent: type) -> None:
    """What a parent states of its own density is not true of another."""
    for name in ("log_cdf", "log_sf", "quantile", "variate", "location_scale"):
        inherited = inspect.getattr_static(parent, name, None)
        if name not in vars(cls) and inherited is not None and inspect.getattr_static(cls, name) is inherited:
            setattr(cls, name, _Absent())


class Distribution(Law):
    """A distribution of scalars, stated as sympy formulas in its parameters.

    A subclass gives `parameters`, `support` and the static method `log_density(x, *parameters)`. It may add any of
    `bounds(*parameters)`, where the ends of the support move; `log_cdf` and `log_sf` of `(x, *parameters)`, for x
    within the support; `quantile(u, *parameters)`; `variate(*parameters)`, a formula in `ppl.algebra.noise`; and
    `arguments(...)`, which turns the user's arguments into the parameters.
    """

    parameters: ClassVar[dict[str, Domain]] = {}
    elementwise = True
    support: Domain = real
    log_density: Callable[..., Expr]

    def __init_subclass__(cls) -> None:
        for name, domain in [("support", cls.support), *cls.parameters.items()]:
            if not isinstance(domain, Domain):
                raise Error(f"{cls.__name__} gives {domain!r} for {name}. Use one of ppl.domains, such as positive.")
        cls.discrete = cls.support.whole
        for parent in cls.__mro__[1:]:
            if hasattr(parent, "log_density") and parent.log_density is not cls.log_density:
                _disinherit(cls, parent)

    @classmethod
    def unchecked(cls, *args: Any, **kwargs: Any) -> Any:
        if not hasattr(cls, "log_density"):
            raise Error(f"{cls.__name__} has no log density. Give it the static method log_density(x, *parameters).")
        signature = _signature(cls)  # type: ignore[arg-type]
        try:
            given = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise Error(f"{cls.__name__} takes {', '.join(signature.parameters)}: {error}.") from None
        tensors = {name: None if v is None else as_tensor(v, name) for name, v in given.arguments.items()}
        law = object.__new__(cls)
        values = cls.arguments(**tensors) if hasattr(cls, "arguments") else tensors.values()
        law.params = tuple(as_tensor(value, name) for name, value in zip(cls.parameters, values))
        return law

    def template(self, method: str, *first: Expr) -> Template | None:
        """One of the formulas, in symbols. An infinite bound goes in as it is, so that the formula can drop it."""
        absent = tuple(_infinite(param) for param in self.params)
        return _template(type(self), method, first, absent) if hasattr(self, method) else None  # type: ignore[arg-type]

    @property
    def x(self) -> Expr:
        return symbol("_x", self.support.interval)

    def density(self, x: Tensor) -> Tensor:
        return self.template("log_density", self.x)(x, *self.params)  # type: ignore[misc]

    def validity(self) -> list[Condition]:
        named = zip(self.parameters.items(), self.params)
        found = [c for (name, domain), p in named for c in domain.conditions(p, name, f"{name} to be {{}}")]
        if hasattr(self, "bounds"):
            lower, upper = self.limits()
            ordered = in_order(lower, upper, self.discrete)
            found.append(Condition(ordered, lower, "the lower bound", "its lower bound to be below its upper"))
        return found

    def membership(self, x: Tensor) -> list[Condition]:
        found = self.support.conditions(x, "value", "values must be {}")
        if hasattr(self, "bounds"):
            lower, upper = self.limits()
            found.append(Condition(lower <= x, x, "value", "values cannot lie below its lower bound"))
            found.append(Condition(x <= upper, x, "value", "values cannot lie above its upper bound"))
        return found

    def _normal_family(self) -> Family | None:
        if self.discrete or hasattr(self, "bounds") or self.support.interval[:2] != real.interval[:2]:
            return None
        family = family_of(self.template("log_density", self.x).expr, self.x, -sympy.oo, sympy.oo)  # type: ignore[union-attr]
        return family if family and family.name == "Normal" else None

    @property
    def is_normal(self) -> bool:
        return self._normal_family() is not None

    def location_and_scale(self) -> tuple[Tensor, Tensor] | None:
        if hasattr(self, "location_scale"):
            return self.params[self.location_scale[0]], self.params[self.location_scale[1]]
        if (family := self._normal_family()) is None:
            return None
        symbols = self.template("log_density", self.x).symbols[1:]  # type: ignore[union-attr]
        mean, sd = (_applied(Template(symbols, sympy.S(formula)), self.params) for formula in family.parameters)
        return mean, sd

    def ends(self) -> tuple[Template, Template]:
        bounds = self.template("bounds")
        if bounds is None:
            return tuple(Template((), sympy.S(end)) for end in self.support.interval[:2])  # type: ignore[return-value]
        return Template(bounds.symbols, bounds.expr[0]), Template(bounds.symbols, bounds.expr[1])

    def limits(self) -> tuple[Tensor, Tensor]:
        lower, upper = (_applied(end, self.params) for end in self.ends())
        return lower, upper

    def sample(self, shape: Shape) -> Tensor | None:
        variate = self.template("variate")
        return None if variate is None else Random.draw(variate, shape, *self.params)

    def inverse(self) -> tuple[Template, Expr]:
        if (stated := self.template("quantile", U)) is not None:
            return stated, stated.expr
        if self.discrete:
            return super().inverse()
        density = self.template("log_density", self.x)
        return numerical.derived_quantile(density, self.ends(), self.params, U)  # type: ignore[arg-type]

    def _tail(self, method: str, x: Tensor, before: float, after: float) -> Tensor | None:
        formula, (lower, upper) = self.template(method, self.x), self.limits()
        if formula is None:
            return None
        x = FLOOR(x) if self.discrete else x
        is_before, is_after = in_order(x, lower, not self.discrete), in_order(upper, x, True)
        return WHERE(is_before, before, WHERE(is_after, after, formula(x, *self.params)))

    def log_below(self, x: Tensor) -> Tensor | None:
        if hasattr(self, "log_cdf") or (above := self._tail("log_sf", x, 0.0, -np.inf)) is None:
            return self._tail("log_cdf", x, -np.inf, 0.0)
        return LOG_COMPLEMENT(above)

    def log_above(self, x: Tensor) -> Tensor | None:
        return self._tail("log_sf", x, 0.0, -np.inf) if hasattr(self, "log_sf") else super().log_above(x)


def _infinite(param: Tensor) -> float:
    return float(param.value) if isinstance(param, Constant) and not param.ndim and np.isinf(param.value) else 0.0


def _applied(template: Template, params: tuple[Tensor, ...]) -> Tensor:
    """The template on just those parameters that it uses, so that a constant bound stays a constant."""
    used = [(s, p) for s, p in zip(template.symbols, params) if s in template.expr.free_symbols]
    if template.expr.is_Symbol or not used:
        return used[0][1] if used else as_tensor(float(template.expr))
    return Template(tuple(s for s, _ in used), template.expr)(*(p for _, p in used))


@cache
def _signature(cls: Any) -> inspect.Signature:
    if hasattr(cls, "arguments"):
        return inspect.signature(cls.arguments)
    return inspect.Signature([inspect.Parameter(p, inspect.Parameter.POSITIONAL_OR_KEYWORD) for p in cls.parameters])


@cache
def _template(cls: Any, method: str, first: tuple[Expr, ...], absent: tuple[float, ...]) -> Template:
    symbols = tuple(symbol(name, domain.interval) for name, domain in cls.parameters.items())
    formula = getattr(cls, method)(*first, *(sympy.S(end) if end else s for s, end in zip(symbols, absent)))
    formula = translated(sympy.sympify(formula, strict=True))
    return Template((*first, *symbols), tidy(formula) if method == "log_density" else formula)
