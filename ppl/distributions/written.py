"""`CustomDist`: a log density that the user writes and that is taken as it stands, or a function of a distribution."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl.distributions.base import Law, broadcast_shape
from ppl.distributions.domains import Condition, integer, over_events, real
from ppl.distributions.mapped import law_of
from ppl.distributions.numerical import require_known
from ppl.distributions.sequence import Markov
from ppl.errors import Declined, Error
from ppl.language import dtypes
from ppl.language.closures import as_it_stands
from ppl.language.forward import model_of
from ppl.language.model import _entered, declaring, named_in, shape_from
from ppl.language.substitution import retraced
from ppl.language.tensor import Placeholder, Shape, Tensor, ancestry, as_tensor, drawn_values, value_of, written_with
from ppl.language.variable import describe


class CustomDist(Law):
    """A distribution with the given parameters, from any of these functions.

    `logp(value, *parameters)` is the log density, which is not normalised for you; `logcdf` is called alike.
    `dist(*parameters, size)` returns a `.dist()`, or a monotone function of one, from which all the rest follows.
    `random(*parameters, rng=, size=)` draws with NumPy. `signature`, such as "(k),()->(k)", says which axes belong to
    one value, and `dtype` whether it is whole.
    """

    is_taken_as_written = True

    def setup(
        self, *parameters: Any, dist: Any = None, logp: Any = None, logcdf: Any = None, random: Any = None,
        signature: str | None = None, ndim_supp: int | None = None, ndims_params: Sequence[int] | None = None,
        dtype: Any = "floatX", support_point: Any = None, class_name: str | None = None,
    ) -> None:  # fmt: skip
        if any(map(callable, parameters)) or (logp is None and dist is None) or (dist and random):
            raise Error("Give CustomDist its parameters, and then logp= or dist=. With logp= it may have random= too.")
        self.params = tuple(as_tensor(parameter, "a parameter") for parameter in parameters)
        given = {"dist": dist, "logp": logp, "logcdf": logcdf, "random": random}
        self.count, self.functions = len(parameters), {role: as_it_stands(function) for role, function in given.items()}
        self.discrete = dtype != "floatX" and dtypes.of_array(np.zeros((), dtype)) != dtypes.REAL
        self.proper = self.normalised = bool(dist or logcdf)
        self.python_generator = self._drawn_by_python if random else None
        self.outer: tuple[Tensor, ...] = ()  # what the functions take from the model, as they know it
        self._read_axes(signature, ndim_supp, ndims_params)
        self.states_axes = (signature, ndims_params) != (None, None)  # whether those of the parameters were given
        self.stated_ndim = self.event_ndim  # the axes that the `size` of `dist` and `random` leaves out

    def _read_axes(self, signature: str | None, ndim_supp: int | None, ndims_params: Sequence[int] | None) -> None:
        """The names of the trailing axes of each parameter, and of a value."""
        if signature is None:
            whole = [parameter.ndim if ndim_supp else 0 for parameter in self.params]
            ndims = [*(ndims_params or whole), ndim_supp or 0]
            self.axes = [[f"{k} {axis}" for axis in range(n)] for k, n in enumerate(ndims)]
        else:
            self.axes = [re.findall(r"\w+", group) for group in re.findall(r"\((.*?)\)", signature)]
        if len(self.axes) != self.count + 1 or any(len(a) > p.ndim for a, p in zip(self.axes, self.params)):
            raise Error(f'CustomDist needs a signature that fits its {self.count} parameters, such as "(k),()->(k)".')
        self.event_ndim = len(self.axes[-1])

    def fitted(self, observed: Tensor | None, shape: Shape | None) -> Law:
        self.declared = observed.shape if observed is not None else shape
        if self.functions["logp"] is None:
            return self._derived(observed, shape)
        if self.declared and not self.states_axes:
            self._take_whole_those_that_do_not_fit(self.declared)
        results = []
        if self.functions["dist"]:
            result, stand_ins = self._traced(self._batch(self.declared))
            self.discrete = result.dtype != dtypes.REAL
            self.declared = result.shape if self.declared is None else self.declared
            results += [result, *(param for law in stand_ins for param in law.params)]
        x = Placeholder(self.declared or self.own_shape(), whole=self.discrete)
        terms = self._call("logp", x)
        if terms.ndim < x.ndim - self.event_ndim:  # it adds up over some axes, which therefore make one value
            self._read_axes(None, x.ndim - terms.ndim, None)
        results += [terms, self._call("logcdf", x)] if self.functions["logcdf"] else [terms]
        own = set(self.params)
        used = ancestry(results, lambda node: node not in own and node.name is None, written_with)
        self.outer = tuple(node for node in used if node not in own and _may_be_replaced(node))
        self.params += self.outer
        return self

    def _take_whole_those_that_do_not_fit(self, shape: Shape) -> None:
        """A parameter that does not broadcast against the values, as a vector of coefficients, serves them all."""
        for k, parameter in enumerate(self.params[: self.count]):
            fits = all(n in (1, m) for n, m in zip(parameter.shape[::-1], shape[::-1]))
            if not fits and parameter.ndim <= len(shape):  # one with more axes is likely a column against a row
                self.axes[k] = [f"{k} {axis}" for axis in range(parameter.ndim)]

    def redeclared(self, replacements: dict[Tensor, Tensor], observed: Tensor | None, shape: Shape | None) -> Law:
        law: Any = self.replaced(replacements)
        law.declared = shape or self.declared
        return law

    def replaced(self, replacements: dict[Tensor, Tensor]) -> Law:
        law: Any = super().replaced(replacements)
        for old, new in law._as_now().items():
            if old.shape != new.shape:
                raise Error(f"{self} takes {old} from outside, so it cannot follow its new shape. Make it a parameter.")
        law.python_generator = self.python_generator and law._drawn_by_python
        return law

    def _derived(self, observed: Tensor | None, shape: Shape | None) -> Law:
        """With no size, the distribution has the shape of its parameters, and so follows them to new data."""
        result, stand_ins = self._traced(None)
        if isinstance(path := next(iter(stand_ins), None), Markov) and len(self.declared or ()) > path.event_ndim:
            result, stand_ins = self._traced_for_many_paths(path)
        try:
            law = law_of(result, stand_ins)
        except Declined as reason:
            raise Error(f"The density of what dist= returns cannot be derived: {reason}. Give logp= too.") from None
        if any(x.size < result.size for x in stand_ins.values()):
            self._require_separate_draws(result.shape)
        return law.fitted(observed, shape) if law not in stand_ins else law

    def _traced_for_many_paths(self, path: Markov) -> tuple[Tensor, dict[Law, Tensor]]:
        """A variable that is a `Markov` is one path, so several need the series that has an axis for them."""
        result, stand_ins = self._traced(self.declared[: -path.event_ndim])  # type: ignore[index]
        if any(isinstance(law, Markov) for law in stand_ins):
            raise Error(f"dist= gives one path, for values of shape {self.declared}. Pass its size on, as size=size.")
        return result, stand_ins

    def _require_separate_draws(self, shape: Shape) -> None:
        """One draw that is spread over several values ties them together, and they then have no density."""
        result, stand_ins = self._traced(self._batch(shape))
        if any(x.size < result.size for x in stand_ins.values()):
            raise Error(f"dist= spreads one draw over values of shape {shape}. Pass its size on, as size=size.")

    def _batch(self, shape: Shape | None) -> Shape | None:
        return None if shape is None else shape[: len(shape) - self.stated_ndim]

    def _traced(self, size: Shape | None) -> tuple[Tensor, dict[Law, Tensor]]:
        """What `dist` returns, with the stand-in for each distribution in it."""
        stand_ins: dict[Law, Tensor] = {}
        token = drawn_values.set(stand_ins)
        try:
            return self._evaluated("dist", *self.params[: self.count], size), stand_ins
        finally:
            drawn_values.reset(token)

    def _evaluated(self, name: str, *arguments: Any) -> Tensor:
        """Inside the model's block, where its data stay expressions, and so follow new values."""
        models = {node.model for node in named_in([x for x in (*arguments, *self.params) if isinstance(x, Tensor)])}
        model = models.pop() if models else _entered.get()[-1] if _entered.get() else model_of([])
        before = len(model.named_vars)
        with declaring(model):
            result = as_tensor(self.functions[name](*arguments), f"What {name}= returns")
        if len(model.named_vars) > before:
            model._withdraw(kept=before)
            raise Error(f"{name}= declares a variable. Use .dist() inside it, or declare that outside.")
        return result

    def _as_now(self) -> dict[Tensor, Tensor]:
        return {old: new for old, new in zip(self.outer, self.params[self.count :]) if old is not new}

    def _call(self, name: str, x: Tensor) -> Tensor:
        """The functions know the model's nodes as they first were, so those are replaced in what they return."""
        return retraced(self._evaluated(name, x, *self.params[: self.count]), self._as_now())

    def __repr__(self) -> str:
        return f"CustomDist({', '.join(map(describe, self.params[: self.count]))})"

    def own_shape(self) -> Shape:
        splits = [parameter.ndim - len(axes) for parameter, axes in zip(self.params[: self.count], self.axes)]
        batch = broadcast_shape(*(parameter.shape[:split] for parameter, split in zip(self.params, splits)))
        lengths = dict(zip(self.axes[-1][::-1], (self.declared or ())[::-1]))
        for parameter, axes, split in zip(self.params, self.axes, splits):
            lengths.update(zip(axes, parameter.shape[split:]))
        if not lengths.keys() >= set(self.axes[-1]):
            raise Error("The parameters of this CustomDist do not give the shape of a value. Give shape=.")
        return *batch, *(lengths[axis] for axis in self.axes[-1])

    def membership(self, x: Tensor) -> list[Condition]:
        conditions = (integer if self.discrete else real).conditions(x, "value", "values must be {}")
        return over_events(conditions, self.event_ndim)

    def density(self, x: Tensor) -> Tensor:
        """Terms that were broadcast over more values would count more than once, so they are refused."""
        terms, batch = self._call("logp", x), broadcast_shape(x.shape, self.own_shape())
        batch = batch[: len(batch) - self.event_ndim]
        if terms.shape[: len(batch)] == batch:
            return terms.sum(tuple(range(len(batch), terms.ndim))) if terms.ndim > len(batch) else terms
        raise Error(
            f"logp= gave shape {terms.shape} for values of shape {x.shape}. Return a number for each value; and if a "
            'value is a vector, say so with signature=, such as "(k)->(k)".'
        )

    def log_below(self, x: Tensor) -> Tensor | None:
        return self._call("logcdf", x) if self.functions["logcdf"] else None

    def sample(self, shape: Shape) -> Tensor | None:
        if not self.functions["dist"]:
            return None
        result, stand_ins = self._traced(self._batch(shape))
        drawn = {x: law.replaced(self._as_now()).draws(x.shape) for law, x in stand_ins.items()}
        if any(draws is None for draws in drawn.values()):
            return None
        if result.shape != shape:
            raise Error(f"dist= gave shape {result.shape}, where {shape} was wanted. Pass its size on, as size=size.")
        return retraced(result, self._as_now() | drawn)  # type: ignore[arg-type]

    def _drawn_by_python(self, values: Sequence[np.ndarray], rng: np.random.Generator, shape: Shape) -> np.ndarray:
        typed = [dtypes.typed(value, parameter.dtype) for value, parameter in zip(values, self.params[: self.count])]
        drawn = np.asarray(self.functions["random"](*typed, rng=rng, size=self._batch(shape) or None), float)
        if drawn.shape != shape:
            raise Error(f"random= gave shape {drawn.shape}, where {shape} was wanted. Pass its size on, as size=size.")
        return drawn

    def draw(self, size: Any = None, seed: Any = None) -> Any:
        if self.python_generator is None:
            if not self.normalised:
                raise Error(f"{self} has only a log density, so it cannot be drawn. Give it random= or dist=.")
            return super().draw(size, seed)
        require_known(self)
        shape, values = (*(shape_from(repr(self), size, None) or ()), *self.shape), map(value_of, self.params)
        drawn = self._drawn_by_python(list(values), np.random.default_rng(seed), shape)
        return dtypes.typed(drawn, dtypes.INTEGER if self.discrete else dtypes.REAL)[()]


def _may_be_replaced(node: Tensor) -> bool:
    """Whether it is named or shared, or is the state or the time of a sequence."""
    return bool(node.name) or node.is_shared or (isinstance(node, Placeholder) and node.stepwise)
