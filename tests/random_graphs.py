"""Small random models, rich in conditionals that only look conjugate. Their data are simulated from themselves."""

import numpy as np
from exact_answers import Call, Cube

NUMBERS = {
    "real": [0.0, 1.0, -0.5, 0.3, 2.0, -1.5],
    "positive": [1.0, 0.5, 2.0, 1.5, 0.7, 3.0],
    "shape": [2.0, 1.0, 3.0, 1.5, 5.0, 0.7],
    "unit": [0.5, 0.3, 0.8, 0.1, 0.6],
    "count": [3, 1, 5, 10],
}
# For each kind of value, the laws that give it and the kinds of their parameters. The conjugate ones come most often.
LAWS = {
    "real": [
        *[("Normal", {"mu": "real", "sigma": "positive"})] * 6,
        *[("Normal", {"mu": "real", "tau": "positive"})] * 2,
        ("StudentT", {"nu": "shape", "mu": "real", "sigma": "positive"}),
        ("Cauchy", {"alpha": "real", "beta": "positive"}),
        ("Laplace", {"mu": "real", "b": "positive"}),
        ("Logistic", {"mu": "real", "s": "positive"}),
        ("Gumbel", {"mu": "real", "beta": "positive"}),
    ],
    "positive": [
        *[("Gamma", {"alpha": "shape", "beta": "positive"})] * 4,
        *[("Exponential", {"lam": "positive"})] * 2,
        ("Exponential", {"scale": "positive"}),
        ("InverseGamma", {"alpha": "shape", "beta": "positive"}),
        ("HalfNormal", {"sigma": "positive"}),
        ("HalfCauchy", {"beta": "positive"}),
        ("LogNormal", {"mu": "real", "sigma": "unit"}),
        ("ChiSquared", {"nu": "shape"}),
        ("Weibull", {"alpha": "shape", "beta": "positive"}),
        ("Pareto", {"alpha": "shape", "m": "positive"}),
        ("Uniform", {"lower": 0.0, "upper": "positive"}),
    ],
    "unit": [
        *[("Beta", {"alpha": "shape", "beta": "shape"})] * 4,
        ("Uniform", {"lower": 0.0, "upper": "unit"}),
        ("Uniform", {"lower": "unit", "upper": 1.0}),
        ("Triangular", {"c": "unit"}),
    ],
    "flag": [("Bernoulli", {"p": "unit"}), ("Bernoulli", {"p": "unit"}), ("Bernoulli", {"logit_p": "real"})],
    "label": [("Categorical", {"p": "simplex"})],
    "count": [
        *[("Poisson", {"mu": "positive"})] * 3,
        *[("Binomial", {"n": "count", "p": "unit"})] * 3,
        ("NegativeBinomial", {"mu": "positive", "alpha": "shape"}),
        ("Geometric", {"p": "unit"}),
        ("DiscreteUniform", {"lower": 0, "upper": "count"}),
    ],
}
WITHIN = {
    "real": ["real", "positive", "unit", "flag", "label", "count"],
    "positive": ["positive", "unit"],
    "shape": ["positive"],
    "unit": ["unit"],
    "count": ["count"],
}
ENDS = {"real": (-0.5, 1.5), "positive": (0.5, 2.5), "unit": (0.2, 0.7), "count": (1, 4)}


def shaped(length):
    return {"shape": length} if length else {}


class Graph:
    """Builds `statements` by `random.choice` alone, so that Hypothesis can shrink them. A length of 0 is a scalar."""

    def __init__(self, random):
        self.choice, self.statements, self.variables = random.choice, [], []
        self.width, seed = self.choice([2, 3]), self.choice(range(1000))
        self.rng = np.random.default_rng(seed)
        self.truth = Cube(self.rng.uniform(0.05, 0.95, (1, 40)))
        if seed % 10 in (1, 2):
            (self.hierarchy, self.network)[seed % 10 - 1]()
            return
        for _ in range(self.choice([1, 2, 2, 2, 3, 3, 4])):
            if sum(length or 1 for _, _, length in self.variables) < 5:
                self.unknown()
        if self.one_in(4):
            self.deterministic()
        for _ in range(self.choice([1, 1, 1, 1, 2, 2, 2, 0])):
            self.observation()
        if self.one_in(6):
            self.potential()

    def __repr__(self):
        return "\n".join(f"{statement.args[0]} = {statement}" for statement in self.statements)

    def one_in(self, n):
        return self.choice(range(n)) == n - 1

    def declare(self, function, prefix, /, *args, **options):
        statement = Call(function, f"{prefix}{len(self.statements)}", *args, **options)
        self.statements.append(statement)
        self.truth.declare(statement)
        return Call(statement.args[0])

    # Expressions

    def constant(self, kind, length=0):
        value = self.rng.choice(NUMBERS[kind], length) if length and self.one_in(2) else self.choice(NUMBERS[kind])
        return self.declare("Data", "d", value) if self.one_in(12) else value

    def variable(self, kinds, length):
        """One of the variables of these kinds, brought to a length or to a scalar; or None."""
        found = [(name, kind, own) for name, kind, own in self.variables if kind in kinds]
        if not found:
            return None
        name, kind, own = self.choice(found)
        if not own or (own == length and not self.one_in(5)):
            return name
        if self.one_in(2) and (key := self.key(own, length)):
            return Call("[]", name, key)
        if ("real" in kinds or kind == "positive") and self.one_in(3):
            weights = self.rng.choice(NUMBERS[kind if kind == "real" else "positive"], (length, own))
            return Call("@", weights, name) if length else Call("math.sum", name)
        return Call("[]", name, self.rng.integers(own, size=length) if length else self.choice(range(own)))

    def key(self, size, length):
        return self.variable(["flag"] + ["label"] * (size == self.width), length)

    def condition(self, length):
        if flag := self.one_in(2) and self.variable(["flag"], length):
            return flag
        edge = np.arange(length) - 0.5 if length and self.one_in(2) else self.choice([0.4, 0.9, 1.2])
        return Call(self.choice("<>"), self.variable(WITHIN["real"], length) or 1.0, edge)

    def expression(self, kind, length, depth=2):
        if kind == "simplex":
            return self.simplex()
        plain = self.variable([kind] if self.one_in(2) else WITHIN[kind], length)
        if not self.variables or not depth or kind == "count" or (plain and self.one_in(2)):
            return plain or self.constant(kind, length)

        def of(kind):
            return self.expression(kind, length, depth - 1)

        def number(kind):
            return self.constant(kind, length)

        def table():
            key = self.key(self.width, length)
            return key and Call("[]", self.declare("Data", "d", self.rng.choice(NUMBERS[kind], self.width)), key)

        forms = {
            "real": [
                lambda: Call("*", number("real"), of("real")),
                lambda: Call("+", of("real"), number("real")),
                lambda: Call("+", of("real"), Call("*", number("real"), of("real"))),
                lambda: Call(self.choice("+-*"), of("real"), of("real")),
                lambda: Call("/", of("real"), of("positive")),
                lambda: Call("math.log", of("positive")),
                lambda: Call(self.choice(["math.tanh", "math.abs", "math.sin"]), of("real")),
                lambda: Call(self.choice(["math.maximum", "math.minimum"]), of("real"), of("real")),
            ],
            "positive": [
                lambda: Call("*", number("positive"), of("positive")),
                lambda: Call("+", of("positive"), number("positive")),
                lambda: Call(self.choice("+*/"), of("positive"), of("positive")),
                lambda: Call("**", of("positive"), self.choice([2, -1, 0.5, -0.5])),
                lambda: Call("math.sqrt", of("positive")),
                lambda: Call("math.exp", Call("*", 0.5, of("real"))),
                lambda: Call("math.softplus", of("real")),
                lambda: Call("+", number("positive"), Call("**", of("real"), 2)),
            ],
            "shape": [lambda: Call("+", number("shape"), of("positive"))] * 3,
            "unit": [
                lambda: Call("*", of("unit"), self.choice([number, of])("unit")),
                lambda: Call("-", 1, of("unit")),
                lambda: Call("**", of("unit"), 2),
                lambda: Call(self.choice(["math.sigmoid", "math.invprobit"]), of("real")),
                lambda: Call("math.exp", Call("*", -0.5, of("positive"))),
            ],
        }[kind] + [lambda: Call("math.switch", self.condition(length), of(kind), of(kind))] * 2
        return self.choice([*forms, table])() or plain or number(kind)

    def simplex(self):
        if found := [name for name, kind, _ in self.variables if kind == "simplex"]:
            return self.choice(found)
        if self.variables and self.one_in(2):
            return Call("math.softmax", Call("math.stack", [self.expression("real", 0, 1) for _ in range(self.width)]))
        return np.array([[0.3, 0.7], [0.2, 0.5, 0.3]][self.width - 2])

    # Statements

    def law(self, kind, length, busy):
        """A law's name and parameters. About one parameter in `busy` is left constant."""
        name, kinds = self.choice(LAWS[kind])

        def parameter(kind):
            if not isinstance(kind, str):
                return kind
            steady = kind != "simplex" and (self.one_in(busy) or (kind == "shape" and not self.one_in(3)))
            return self.constant(kind, length) if steady else self.expression(kind, length)

        return name, {key: parameter(kind) for key, kind in kinds.items()}

    def compound(self, kind, length, busy, observed):
        """A law, which is now and then truncated, censored or mixed: its name, arguments and options."""
        name, options = self.law(kind, length, busy)
        if kind not in ENDS or not self.one_in(4):
            return name, [], options
        inner, (lower, upper) = Call(f"{name}.dist", **options), ENDS[kind]
        ends = self.choice([{"lower": lower}, {"upper": upper}, {"lower": lower, "upper": upper}])
        way = self.choice(["Truncated", "Censored" if observed else "Truncated", "Mixture"])
        if way == "Mixture":
            if name == "Poisson":
                return "ZeroInflatedPoisson", [self.expression("unit", 0, 1)], options
            w, (name, options) = self.expression("unit", 0, 0), self.law(kind, length, busy)
            return way, [Call("math.stack", [w, Call("-", 1, w)]), [inner, Call(f"{name}.dist", **options)]], {}
        if way == "Truncated" and kind == "real" and self.one_in(2):
            ends = {self.choice(["lower", "upper"]): self.expression("real", length, 0)}
        if way == "Truncated" and name == "Normal" and "sigma" in options and self.one_in(2):
            return "TruncatedNormal", [], options | ends
        return (name, [], options) if name in ("Uniform", "Pareto", "DiscreteUniform") else (way, [inner], ends)

    def covariance(self):
        return self.choice([0.6, -0.3]) * (1 - np.eye(self.width)) + np.eye(self.width)

    def unknown(self):
        kind = self.choice(
            ["real"] * 5 + ["positive"] * 4 + ["unit", "unit", "flag", "flag", "label", "count", "array"]
        )
        length = self.width if kind == "array" or self.one_in(4) else 0
        if kind != "array":
            name, args, options = self.compound(kind, length, 2, observed=False)
        elif (name := self.choice(["Dirichlet", "MvNormal", "GaussianRandomWalk"])) == "Dirichlet":
            kind, args, options = "simplex", [self.rng.choice(NUMBERS["shape"], length)], {}
        elif name == "MvNormal":
            kind, args, options = (
                "real",
                [Call("*", np.ones(length), self.expression("real", length))],
                {"cov": self.covariance()},
            )
        else:
            kind, args = "real", [self.expression("real", 0, 0), self.expression("positive", 0, 1)]
            options = {"init_dist": Call("Normal.dist", 0.0, 1.0)}
        variable = self.declare(name, "x", *args, **options, **shaped(length))
        self.variables.append((variable, kind, length))
        self.variables += [(variable, "unit", length)] * (kind == "simplex")

    def deterministic(self):
        kind = self.choice(["real", "positive", "unit"])
        expression = self.expression(kind, 0)
        if "x" in repr(expression).replace("exp", "").replace("max", ""):
            self.variables.append((self.declare("Deterministic", "f", expression), kind, 0))

    def linear(self, kinds, length):
        total = self.constant("real", length)
        for _ in range(self.choice([1, 1, 2, 3])):
            if term := self.variable(kinds, length):
                total = Call("+", total, Call("*", self.constant("real", length), term) if self.one_in(2) else term)
        return total

    def hierarchy(self):
        """Normals that are linear in each other, which chance alone would seldom join into one Gaussian block."""
        scale = self.declare("Gamma", "x", 4.0, 3.0) if self.one_in(2) else 1.0
        for _ in range(self.choice([2, 3, 4])):
            length = self.choice([0, self.width])
            mean, sigma = self.linear(["real"], length), self.choice([scale, 0.7])
            self.variables.append((self.declare("Normal", "x", mean, sigma, **shaped(length)), "real", length))
        for length in self.choice([[self.width], [5], [0, self.width]]):
            self.observe("real", length, "Normal", [self.linear(["real"], length), self.choice([scale, 2.0])], {})

    def network(self):
        """Flags that depend on each other, for elimination to sum."""
        kinds = ["flag", "real"]
        if self.one_in(2):
            self.variables.append((self.declare("Normal", "x", 0.0, 1.0), "real", 0))
        for _ in range(self.choice([3, 4, 5])):
            length = self.choice([0, 0, self.width])
            flag = self.declare("Bernoulli", "x", logit_p=self.linear(kinds, length), **shaped(length))
            self.variables.append((flag, "flag", length))
        for length in self.choice([[self.width], [5], [0, self.width]]):
            self.observe("real", length, "Normal", [self.linear(kinds, length), 1.0], {})

    def observation(self):
        length = self.choice([0, self.width, self.width, 5, 10])
        kind = self.choice(
            ["real"] * 5 + ["positive", "positive", "count", "count", "count", "flag", "unit", "label", "array"]
        )
        if kind != "array":
            name, args, options = self.compound(kind, length, 4, observed=True)
        elif length := self.width * self.one_in(2):
            name, args, options = "Multinomial", [6, self.simplex()], {}
        else:
            length, name, options = self.width, "MvNormal", {"cov": self.covariance()}
            args = [Call("*", np.ones(length), self.expression("real", length))]
        self.observe(kind, length, name, args, options)

    def observe(self, kind, length, name, args, options):
        with np.errstate(all="ignore"):
            drawn = self.truth.value(Call(name, *args, **options)).ppf(self.rng.uniform(0.02, 0.98, (1, length or 1)))
        data = np.array([float(f"{x:.4g}") for x in drawn[0]])
        if (
            not (np.abs(data) < 1e6).all()
            or (kind in ("positive", "unit") and not data.all())
            or (kind == "unit" and data.max() == 1)
        ):
            return
        if length and kind != "array" and name != "Censored" and self.one_in(6):
            data[self.choice(range(length))] = np.nan
        data = data if length else data.item()
        self.declare(
            name,
            "y",
            *args,
            **options,
            observed=self.declare("Data", "d", data) if self.one_in(8) and np.isfinite(data).all() else data,
        )

    def potential(self):
        a, b = self.expression("real", 0, 1), self.expression("real", 0, 0)
        if self.one_in(2):
            self.declare("Potential", "p", Call("*", -0.5, Call("**", Call("-", a, b), 2)))
        elif gap := np.sum(self.truth.value(Call("-", a, b))):
            self.declare("Potential", "p", Call("math.switch", Call("<>"[int(gap > 0)], a, b), 0.0, -np.inf))
