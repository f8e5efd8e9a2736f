"""Other ways to declare one of `random_graphs`, which must leave its posterior as it is."""

import operator
from unittest import mock

import numpy as np
import sympy
from calls import OPERATORS, calls_in, value_of
from exact_operations import REARRANGEMENTS
from exact_scalars import SCALARS
from other_units import Change

import ppl
from ppl.graph import joint
from ppl.inference import refitting
from ppl.inference.compiled import planned
from ppl.inference.driver import Driver
from ppl.inference.run import CallOptions
from ppl.inference.settings import Settings
from ppl.native.workers import ALONE
from ppl.planning.lessons import Lessons

FIXED_ARGUMENTS = ("shape", "length", "constant", "dt", "jitter", "W", "zero_sum_stdev", "x_points", "pdf_points")
WHOLE_VECTORS = ("Categorical", "OrderedLogistic", "OrderedProbit", "NormalMixture", "Interpolated")  # as parameters


def latent_process(name, kernel, variance, **options):
    return ppl.gp.Latent(cov_func=variance * kernel).prior(name, **options)


def marginal_process(name, kernel, variance, observed, **options):
    return ppl.gp.Marginal(cov_func=variance * kernel).marginal_likelihood(name, y=observed, **options)


COMPOSITES = {  # what is more than one call of ppl
    "gp.Latent": latent_process,
    "gp.Marginal": marginal_process,
    "LKJCholeskyCov": lambda name, **options: ppl.LKJCholeskyCov(name, **options)[0],
    "transform": lambda name: getattr(ppl.distributions.transforms, name),
    "rearranged": lambda v, way: REARRANGEMENTS[way](ppl.math, v, int(v.shape[0])),
}


def find(name):
    return OPERATORS.get(name) or COMPOSITES.get(name) or operator.attrgetter(name)(ppl)


class Answered(dict):
    """Draws by the names and in the units of the graph itself."""

    def __init__(self, draws, result, log_jacobian=0.0):
        super().__init__(draws)
        self.warnings, self.plan, self.log_evidence_error = result.warnings, result.plan, result.log_evidence_error
        self.log_evidence = None if result.log_evidence is None else result.log_evidence + log_jacobian


class Spelling:
    """The graph as it stands. Subclasses change how a statement is declared, or how the model is fitted."""

    keeps_warnings = True

    def __init__(self, graph, rng=None):
        self.statements, self.rng = graph.statements, rng

    def __str__(self):
        return type(self).__name__

    def model(self):
        named = {}
        with ppl.Model() as model:
            for statement in self.statements:
                name, *args = value_of(statement.args, find, named)
                options = {key: value_of(x, find, named) for key, x in statement.options.items()}
                named[name] = self.declare(statement.name, name, args, options)
        return model

    def declare(self, function, name, args, options):
        return find(function)(name, *args, **options)

    def fit(self, method, **options):
        return ppl.infer(self.model(), method, **options)


class Units(Spelling):
    """Each variable that has a scale is stretched by up to 1e6 either way, and moved by up to 1e9 if it can be."""

    def __init__(self, graph, rng):
        super().__init__(graph, rng)
        self.original = graph.statements
        self.scale = 10.0 ** rng.choice([-6, -3, 0, 3, 6])
        self.offset = rng.choice([-1, 1]) * min(self.scale * 10.0 ** rng.choice([2, 4, 6, 9]), 1e9)

    def __str__(self):
        return f"In units of {self.scale:g}, from {self.offset:g}"

    def model(self):
        change, self.offsets, self.log_jacobian = Change(self.scale, self.offset), {}, 0.0
        data = {statement.args[0]: statement.args[1] for statement in self.original if statement.name == "Data"}
        self.statements = []
        for statement in self.original:
            moved = change.moved(statement)
            self.statements.append(moved or statement)
            if moved and change.has_units(statement):
                self.offsets[statement.args[0]] = change.offset_of(statement)
                self.log_jacobian += change.log_jacobian(statement, data)
        return super().model()

    def declare(self, function, name, args, options):
        variable = super().declare(function, name, args, options)
        return (variable - self.offsets[name]) / self.scale if name in self.offsets else variable

    def fit(self, method, **options):
        result = super().fit(method, **options)
        back = {name: (result[name] - offset) / self.scale for name, offset in self.offsets.items() if name in result}
        return Answered({**result, **back}, result, self.log_jacobian)


class Reordered(Spelling):
    """Each statement comes at a random place after those that it uses."""

    def __init__(self, graph, rng):
        waiting, self.statements = list(graph.statements), []
        while waiting:
            names = {statement.args[0] for statement in waiting}
            ready = [statement for statement in waiting if names.isdisjoint(uses(statement))]
            waiting.remove(chosen := ready[rng.integers(len(ready))])
            self.statements.append(chosen)


def uses(statement):
    return {call.name for call in calls_in(statement) if call.is_name}


class Looped(Spelling):
    """A vector of independent elements is declared one element at a time."""

    def declare(self, function, name, args, options):
        if args or function not in SCALARS or function in WHOLE_VECTORS or "transform" in options:
            return super().declare(function, name, args, options)
        observed = options.get("observed")
        length = options.pop("shape", None) or (len(observed) if isinstance(observed, np.ndarray) else 0)
        if not length:
            return super().declare(function, name, args, options)
        elements = []
        for k in range(length):
            own = {key: x[k] if getattr(x, "shape", ()) == (length,) else x for key, x in options.items()}
            elements.append(super().declare(function, f"{name}[{k}]", args, own))
        return ppl.Deterministic(name, ppl.math.stack(elements))


class AsData(Spelling):
    """Each fixed parameter and each observation is `ppl.Data`."""

    def declare(self, function, name, args, options):
        for key, value in options.items():
            is_fixed = key in FIXED_ARGUMENTS or (key == "n" and function.startswith("LKJ"))
            if not is_fixed and isinstance(value, int | float | np.ndarray):
                options[key] = self.data(f"{key} of {name}", value)
        return super().declare(function, name, args, options)

    def data(self, name, value):
        return ppl.Data(name, value)


class AfterSetData(AsData):
    """The model is first fitted to other data: each vector reversed, and each real parameter a little different."""

    def data(self, name, value):
        self.wanted[name] = value
        if name.split()[0] in ("mu", "sigma", "tau", "alpha", "beta", "lam", "b", "s", "nu"):
            return ppl.Data(name, 1.5 * value)
        return ppl.Data(name, value[::-1] if name.startswith("observed") and np.ndim(value) == 1 else value)

    def fit(self, method, **options):
        self.wanted = {}
        try:
            model = self.model()
            ppl.infer(model, method, draws=10, tune=10, check=False, seed=0, cores=1)
        except ppl.Error:  # those other data are impossible
            return AsData.fit(AsData(self), method, **options)
        ppl.set_data(self.wanted, model)
        return ppl.infer(model, method, **options)


class AfterLongData(AfterSetData):
    """Every vector counts as long, and is made live whatever that costs. The plan is made for the other data."""

    keeps_warnings = False

    def fit(self, method, **options):
        self.wanted = {}
        with (
            mock.patch.object(joint, "MOST_SHORT", 1),
            mock.patch.multiple(refitting, MOST_SHORT=1, _keeps_pace=lambda *_: True),
        ):
            try:
                model = self.model()
                other = {name: model[name].get_value() for name in self.wanted}
                for values in (self.wanted, other):
                    ppl.set_data(values, model)
                    ppl.infer(model, method, draws=10, tune=10, check=False, seed=0, cores=1)
            except ppl.Error:  # those other data are impossible
                return AsData.fit(AsData(self), method, **options)
            ppl.set_data(self.wanted, model)
            return ppl.infer(model, method, **options)


class Bell(ppl.Distribution):
    parameters = {"mu": ppl.domains.real, "sigma": ppl.domains.positive}

    @staticmethod
    def log_density(x, mu, sigma):
        return -((x - mu) ** 2) / (2 * sigma**2) - sympy.log(2 * sympy.pi * sigma**2) / 2


def logistic_density(x, mu, s):
    z = (x - mu) / s
    return -z - 2 * ppl.math.softplus(-z) - ppl.math.log(s)


def exponentiated_normal(mu, sigma, size):
    return ppl.math.exp(ppl.Normal.dist(mu, sigma, size=size))


class ByHand(Spelling):
    """Some built-in distributions are typed as formulas."""

    def declare(self, function, name, args, options):
        if function == "Normal" and "sigma" in options:
            return Bell(name, **options)
        if function == "Gamma" and "alpha" in options:
            params = [options.pop("alpha"), options.pop("beta")]
            return ppl.Density(
                name, logpdf=lambda x, a, b: (a - 1) * np.log(x) - b * x, params=params, lower=0, **options
            )
        if function == "Laplace":
            params = [options.pop("mu"), options.pop("b")]
            return ppl.Density(name, pdf=lambda x, mu, b: np.exp(-abs(x - mu) / b), params=params, **options)
        if function == "Logistic":
            return ppl.CustomDist(name, options.pop("mu"), options.pop("s"), logp=logistic_density, **options)
        if function == "LogNormal":
            return ppl.CustomDist(name, options.pop("mu"), options.pop("sigma"), dist=exponentiated_normal, **options)
        return super().declare(function, name, args, options)


class Unrewritten(Spelling):
    """Nothing is integrated out, and no symmetry is used. What is left may be a funnel, and may rightly warn."""

    keeps_warnings = False

    def fit(self, method, draws, seed, **_):
        model = self.model()
        driver = Driver(model, method)
        struck = dict.fromkeys(["conjugate", "quadrature"], ppl.Refusal("rewrites are off"))
        driver.lessons = Lessons(struck=struck, relabel=False)
        names = planned(model, method, driver.lessons).names
        return driver.run(CallOptions(Settings(draws, None, 1, 4, {}), names, seed, ALONE, None), check=True)


RESPELLINGS = Reordered, Looped, AsData, AfterSetData, ByHand, Unrewritten, AfterLongData
