"""`Density`: a distribution from a user's own function, known up to a constant."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from ppl.algebra.enclosure import Bounds, enclose
from ppl.algebra.evaluation import evaluate
from ppl.algebra.families import Family
from ppl.algebra.functions import Less, Opaque, Where
from ppl.algebra.intervals import Interval, symbol
from ppl.algebra.logarithms import tidy
from ppl.algebra.quantile import derivation
from ppl.distributions import numerical, tracing
from ppl.distributions.base import LOG, Distribution, Law, U
from ppl.distributions.domains import Condition, Domain, over_events, real
from ppl.distributions.normaliser import Rule, family_of, is_absent, require_alike
from ppl.errors import Declined, Error
from ppl.language.model import require_present
from ppl.language.substitution import retraced, substitute
from ppl.language.tensor import Constant, Placeholder, Shape, Template, Tensor, as_tensor, may_be_nan, reach, value_of
from ppl.lazy import cached_property
from ppl.numerics.line.integral import Integral
from ppl.numerics.line.peaks import peaks

MOST_CELLS = 20_000  # that are bounded in the search for a bounded density's peaks
PROBED_ROWS = 8  # of the parameters of a pdf, beside their extremes; each takes a millisecond or so
MOST_INTEGRALS = 1000  # of a few milliseconds each, one for each distinct set of fixed parameters


class Density(Distribution):
    """The density `pdf(x, *params)`, or `exp(logpdf(x, *params))`, up to a constant, between `lower` and `upper`.

    The function becomes one formula, `written`, in the symbol `x` and a symbol for each of `params`. Whatever the
    function computes without x is a parameter, and so is each bound, unless it is a fixed number.
    """

    elementwise = False  # the function may use its parameters in any way
    _pdf: Expr | None = None  # as it was traced, if the function is no logarithm

    @classmethod
    def unchecked(cls, *args: Any, **kwargs: Any) -> Any:
        return super(Distribution, cls).unchecked(*args, **kwargs)

    def setup(
        self, pdf: Any = None, logpdf: Any = None, params: Any = (), lower: Any = None, upper: Any = None
    ) -> None:
        function = pdf if logpdf is None else logpdf
        if (pdf is None) == (logpdf is None) or not callable(function):
            raise Error("Give Density either pdf= or logpdf=, as a function f(x, *params).")
        params = [as_tensor(p, "params") for p in (params if isinstance(params, list | tuple) else [params])]
        lower = as_tensor(-np.inf if lower is None else lower, "lower")
        upper = as_tensor(np.inf if upper is None else upper, "upper")
        require_present("Density", [*params, lower, upper])
        require_alike(lower, "lower")
        require_alike(upper, "upper")
        self._given = function, pdf is None, params, lower, upper

    def fitted(self, observed: Tensor | None, shape: Shape | None) -> Law:
        function, is_log, params, lower, upper = self.__dict__.pop("_given")
        shape = observed.shape if observed is not None else shape or ()
        if not (lower < upper).unknown and not value_of(lower < upper).all():
            raise Error("Density needs lower to be below upper. Swap or correct them.")
        within = Interval(float(tracing.lasting_range(lower).low), float(tracing.lasting_range(upper).high))
        self.support = Domain(f"finite, from {within.low:g} to {within.high:g}", *within[:2])
        found = _read(function, is_log, Placeholder(shape, within), self.x, params)
        if isinstance(found, JointDensity):
            return found.between(lower, upper)
        value, parameters = found
        self.bounds = tuple(S(value_of(end).flat[0]) if is_absent(end) else parameters[end] for end in (lower, upper))
        self.params, self.symbols = tuple(parameters), tuple(parameters.values())
        self.fixed = all(isinstance(p, Constant) for p in self.params)
        if not is_log:
            self._pdf = value
            self._require_nonnegative(value)
        self.written = _opened(value if is_log or isinstance(value, Opaque) else sympy.log(value, evaluate=False))
        if self.written in (S.NaN, -sympy.oo):
            raise Error("Density's function is zero or undefined for every x. Check what it returns.")
        self.hints = tuple(sorted({float(n) for n in value.atoms(sympy.Number) if n.is_finite}))
        self.rule = Rule.about(observed, lower, upper, shape)
        self.absent_ends = tuple(end for end in (lower, upper) if is_absent(end) and end.follows_data)
        return self

    def redeclared(self, replacements: dict[Tensor, Tensor], observed: Tensor | None, shape: Shape | None) -> Law:
        law: Any = self.replaced(replacements)
        lower, upper = law.limits()
        law.rule = self.rule if observed is None else Rule.about(observed, lower, upper, shape)
        return law

    def replaced(self, replacements: dict[Tensor, Tensor]) -> Law:
        law: Any = super().replaced(replacements)
        law.absent_ends = retraced(self.absent_ends, replacements)
        if not all(map(is_absent, law.absent_ends)):
            raise Error(f"{self} was derived with no bound there, so that bound must stay infinite. Declare it again.")
        law.probe_data()
        return law

    def probe_data(self) -> None:
        if self._pdf is not None and any(param.follows_data for param in self.params):
            self._require_nonnegative(self._pdf)

    def _require_nonnegative(self, pdf: Expr) -> None:
        """Of many rows of known parameters, those are tried at which one is least or greatest, and an even few."""
        known = {s: value_of(p) for s, p in zip(self.symbols, self.params) if not p.unknown}
        columns = np.broadcast_arrays(*known.values())
        rows = {int(k) for column in columns if column.size for k in (column.argmin(), column.argmax())}
        if columns and columns[0].size:
            rows.update(np.linspace(0, columns[0].size - 1, PROBED_ROWS).astype(int).tolist())
        for row in sorted(rows) if columns else [0]:
            self._require_nonnegative_at(pdf, {s: column.flat[row] for s, column in zip(known, columns)})

    def _require_nonnegative_at(self, pdf: Expr, known: dict[Expr, Any]) -> None:
        """A random parameter may have values that make no density, so one that gives a density is enough."""
        rows = tracing.trials([reach(p) for p in self.params], 16 if any(p.unknown for p in self.params) else 1)
        for row in rows:
            values = dict(zip(self.symbols, row)) | known
            lower, upper = (as_tensor(evaluate(end, values)) for end in self.bounds)
            values[self.x] = x = value_of(Rule().nodes(lower, upper, 0)[0])[16:-16:2]
            if isinstance(pdf, Opaque):
                y = np.vectorize(pdf.args[0].function.signed, otypes=[float])(*(values[s] for s in pdf.args[1:]))
            else:
                y = np.broadcast_to(evaluate(pdf, values), x.shape)
            y = np.where(np.isfinite(y) & (value_of(lower) < x) & (x < value_of(upper)), y, 0)
            negative = np.flatnonzero(y < -1e-9 * np.median(y[y > 0]) if (y > 0).any() else y < 0)
            if not negative.size:
                return
        k = negative[np.abs(x[negative]).argmin()]
        raise Error(
            f"A pdf cannot be negative, but at x = {x[k]:.6g} it is {y[k]:.6g}. Set lower= and upper=, or use logpdf=."
        )

    def __repr__(self) -> str:
        return f"Density(log density {self.written})"

    @property
    def _kernel(self) -> Expr:
        return self.written.as_independent(self.x, as_Add=True)[1]

    @property
    def _inside(self) -> tuple[Expr, Expr]:
        """The kernel and its symbol, for algebra that need not hold at the bounds themselves."""
        x = symbol("_x", self.support.interval._replace(open=True))
        return tidy(self._kernel.xreplace({self.x: x})), x

    @cached_property
    def _family(self) -> Family | None:
        family = family_of(*self._inside, *self.bounds)
        if family is None or not self.fixed:
            return family
        values = {s: value_of(p) for s, p in zip(self.symbols, self.params)}
        return family if np.isfinite(evaluate(family.log_normaliser, values)).all() else None

    def _normal_family(self) -> Family | None:
        return self._family if self._family and self._family.name == "Normal" else None

    @cached_property
    def _log_normaliser(self) -> Expr | None:
        """Of the kernel, as a formula or a number. It is found when it is first needed, since it may take a while."""
        if self._family is not None:
            return self._family.log_normaliser
        with suppress(Declined):
            if not self.params:  # a number is enough, and far quicker to find than an antiderivative
                return sympy.Float(self._log_integral(self._kernel, {}))
            if not self.written.has(Opaque):
                return derivation.derive_quantile(*self._inside, *self.bounds).log_normaliser
        return None

    def _log_integral(self, formula: Expr, values: dict[Expr, Any]) -> float:
        """Of the exponential of a formula in x, at fixed values of its parameters; or `Declined`."""
        lower, upper = (float(evaluate(end, values)) for end in self.bounds)

        def log_density(x: np.ndarray) -> np.ndarray:
            return evaluate(formula, values | {self.x: x}) + np.zeros(np.shape(x))

        def enclosure(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            known = {s: Bounds.at(value) for s, value in values.items()} | {self.x: Bounds(left, right)}
            return np.stack(np.broadcast_arrays(*enclose(formula, known), left)[:2])

        hints = list(self.hints)
        if np.isfinite(upper - lower) and not formula.has(Opaque):
            hints += peaks(log_density, enclosure, lower, upper, MOST_CELLS).tolist()
        return float(Integral(log_density, lower, upper, hints).log_mass)

    def missing_normaliser(self) -> np.ndarray | None:
        """With arrays of fixed parameters the posterior needs no normaliser, so it waits until it is asked for."""
        if self.normalised:
            return np.zeros(())
        shape = self.own_shape()
        rows = np.stack([np.zeros(shape), *(np.broadcast_to(value_of(p), shape) for p in self.params)], axis=-1)
        distinct, which = np.unique(rows.reshape(-1, rows.shape[-1]), axis=0, return_inverse=True)
        if len(distinct) <= MOST_INTEGRALS:
            with suppress(Declined):
                logs = [self._log_integral(self.written, dict(zip(self.symbols, row[1:]))) for row in distinct]
                return np.array(logs)[which].reshape(shape)
        return None

    @property
    def proper(self) -> bool:  # type: ignore[override]
        return self._log_normaliser is not None

    @property
    def normalised(self) -> bool:  # type: ignore[override]
        return self.proper or not self.fixed

    def template(self, method: str, *first: Expr) -> Template | None:
        """The log density lacks its normaliser if that is not `proper`; `density` supplies it."""
        formula = None
        if method == "log_density":
            formula = tidy(self._kernel - self._log_normaliser) if self.proper else self.written
            formula = formula.xreplace({self.x: first[0]})
        elif method == "bounds":
            formula = sympy.Tuple(*self.bounds)
        elif method == "variate" and self._family is not None:
            formula = self._family.variate
            if self.has_hidden_demands:  # or a draw with invalid parameters could pass for a number
                formula = Where(Less(self._family.log_normaliser, S.Infinity), formula, S.NaN)
        return None if formula is None else Template((*first, *self.symbols), formula)

    def as_written(self, x: Tensor) -> Tensor:
        """The log density on the user's own scale, to which any bound that they give for it refers."""
        return Template((self.x, *self.symbols), self.written)(x, *self.params)

    def _integral(self) -> tuple[Tensor, tuple[Tensor, str]]:
        return self.rule.integrate(self.as_written, *self.limits(), self.own_shape())

    def density(self, x: Tensor) -> Tensor:
        return super().density(x) if self.proper or not self.normalised else self.as_written(x) - self._integral()[0]

    def doubts(self) -> list[tuple[Tensor, str]]:
        return [] if self.proper or not self.normalised else [self._integral()[1]]

    def validity(self) -> list[Condition]:
        finite = [end for end, formula in zip(self.limits(), self.bounds) if formula.is_Symbol]
        of_bounds = [c for end in finite for c in real.conditions(end, "a bound", "its bounds to stay {}")]
        return [*of_bounds, *self._integrability(), *super().validity()]

    def _integrability(self) -> list[Condition]:
        """A family is recognised for any values of the data, but its formulas hold only where its integral exists."""
        if self.fixed or any(param.unknown for param in self.params) or self._family is None:
            return []
        log_integral = self._at_parameters(self._family.log_normaliser)
        return real.conditions(log_integral, "the logarithm of its integral", "parameters that make its integral {}")

    @property
    def has_hidden_demands(self) -> bool:
        """Random parameters may leave its family without an integral, as a negative rate does."""
        if self.fixed or self._family is None:
            return False
        return may_be_nan(self._at_parameters(self._family.log_normaliser))

    def _at_parameters(self, formula: Expr) -> Tensor:
        return Template(self.symbols, formula)(*self.params)

    def inverse(self) -> tuple[Template, Expr]:
        if self.written.has(Opaque):
            raise Declined("the density is a Python function, which sympy cannot see into")
        kernel, x = self._inside
        return numerical.derived_quantile(Template((x, *self.symbols), kernel), self.ends(), self.params, U)


class JointDensity(Law):
    """A `Density` whose function mixes the elements of x. It is kept as the array expression that was traced."""

    proper = normalised = False
    hints: tuple[float, ...] = ()

    def setup(self, x: Placeholder, body: Tensor) -> None:
        moving = {x, *tracing.moving_with(x, body)}
        inputs = dict.fromkeys(arg for node in tracing.moving_with(x, body) for arg in node.args if arg not in moving)
        # Stand-ins keep the traced expression apart from any one model's variables.
        self.slots = (
            x,
            *(Placeholder(arg.shape, reach(arg)) if arg.unknown or arg.name or arg.args else arg for arg in inputs),
        )
        (self.body,) = substitute([body], {arg: slot for arg, slot in zip(inputs, self.slots[1:]) if slot is not arg})
        self.params, self.event_ndim = tuple(inputs), x.ndim

    def between(self, lower: Tensor, upper: Tensor) -> JointDensity:
        self.params += (lower, upper)
        self._require_known_parameters()
        return self

    def replaced(self, replacements: dict[Tensor, Tensor]) -> Law:
        law: Any = super().replaced(replacements)
        law._require_known_parameters()
        return law

    def _require_known_parameters(self) -> None:
        if random := [param for param in self.params if param.unknown]:
            raise Error(
                f"this Density mixes the elements of x and depends on {random[0]}, which is random, so its normaliser "
                "cannot be found. Write it for one element of x, or, if it is normalised already, use ppl.Potential."
            )

    def __repr__(self) -> str:
        return "Density(joint)"

    def own_shape(self) -> Shape:
        return self.slots[0].shape

    def limits(self) -> tuple[Tensor, Tensor]:
        return self.params[-2], self.params[-1]

    def membership(self, x: Tensor) -> list[Condition]:
        lower, upper = self.limits()
        within = [
            Condition(holds, x, "value", "values must lie within its bounds") for holds in (lower <= x, x <= upper)
        ]
        return over_events(real.conditions(x, "value", "values must be {}") + within, self.event_ndim)

    def density(self, x: Tensor) -> Tensor:
        if x.shape != self.own_shape():
            raise Error(f"This Density takes one value of shape {self.own_shape()}, not {x.shape}. Pass one at a time.")
        return substitute([self.body], {s: given for s, given in zip(self.slots, (x, *self.params)) if s is not given})[
            0
        ]

    as_written = density


JointDensity.__name__ = Density.__name__  # for messages and plans


def _opened(log_density: Expr) -> Expr:
    """Tidy with each exponent hidden, so that its exponential counts as positive and sums of them cannot underflow."""
    hidden = {e: sympy.exp(symbol(f"_e{k}")) for k, e in enumerate(sympy.ordered(log_density.atoms(sympy.exp)))}
    return tidy(tidy(log_density.xreplace(hidden)).xreplace({s.args[0]: e.args[0] for e, s in hidden.items()}))


def _read(
    f: Callable[..., Any], is_log: bool, x: Placeholder, x_symbol: Expr, params: list[Tensor]
) -> tuple[Expr, tracing.Parameters] | JointDensity:
    """What the function returns, as a formula in one element of x if it is one. A black box gives the logarithm."""
    args = [p.value[()] if isinstance(p, Constant) else p for p in params]
    for traced in [x, Placeholder((), x.within)][: 1 + bool(x.ndim)]:
        with suppress(Exception):  # whatever is truly wrong with the function fails again when it is given numbers
            result, parameters = as_tensor(f(traced, *args)), tracing.Parameters()
            if (formula := tracing.collapsed(result, traced, x_symbol, parameters)) is not None:
                return formula, parameters
            if traced.size > 1:
                return JointDensity.unchecked(x, (result if is_log else LOG(result)).sum())
            if not traced.ndim and (formula := tracing.unrolled(result, traced, x_symbol, parameters)) is not None:
                return formula, parameters
    box, inputs = tracing.boxed(f, is_log, x, params)
    if box.layout[0]:
        joint = Template.of(box.formula, x.size + len(inputs))
        return JointDensity.unchecked(x, joint(*x.ravel(), *inputs))
    parameters = tracing.Parameters()
    return box.formula(x_symbol, *(parameters[node] for node in inputs)), parameters
