"""Random expressions of a model's variables, each of a kind: real, positive, a share, a covariance, and so on."""

import numpy as np
from calls import Call, Lambda
from exact_answers import Cube
from exact_operations import REARRANGEMENTS

NUMBERS = {
    "real": [0.0, 1.0, -0.5, 0.3, 2.0, -1.5],
    "positive": [1.0, 0.5, 2.0, 1.5, 0.7, 3.0],
    "shape": [2.0, 1.0, 3.0, 1.5, 5.0, 0.7],
    "unit": [0.5, 0.3, 0.8, 0.1, 0.6],
    "count": [3, 1, 5, 10],
    "few": [3, 1, 5, 10],
}
EXTREMES = {  # for the parameters of some models
    "real": [12.0, -30.0],
    "positive": [0.01, 100.0, 1e4],
    "shape": [0.05, 0.2, 300.0, 1e5],
    "unit": [0.999, 0.001, 1e-6, 1 - 1e-6],
    "count": [300, 100_000],
    "few": [40],
}
WITHIN = {
    "real": ["real", "positive", "unit", "amount", "flag", "label", "count"],
    "positive": ["positive", "unit"],
    "shape": ["positive"],
    "unit": ["unit"],
    "count": ["count"],
    "few": ["flag", "label"],
}
KNOTS = np.array([-1.1, 0.25, 0.9, 2.6])
# For each kind of value, the rarer functions that give it, with their arguments or the kinds of those.
FUNCTIONS = {
    "real": [
        *[(name, "real") for name in ["cos", "arctan", "arcsinh", "erf", "square"]],
        *[(name, "real") for name in ["sign", "floor", "ceil", "trunc", "round"]],
        *[(name, "unit") for name in ["tan", "sinh", "arcsin", "arctanh", "erfinv", "erfcinv", "logit", "probit"]],
        *[(name, "positive") for name in ["log2", "log10", "gammaln", "digamma"]],
        ("betaln", "positive", "shape"),
        ("logaddexp", "real", "real"),
        ("logdiffexp", 1.5, "unit"),
        ("arctan2", "real", "positive"),
        ("clip", "real", -0.5, 1.5),
        ("interp", "real", KNOTS, np.array([0.5, -1.0, 2.0, 1.0])),
    ],
    "positive": [
        *[(name, "unit") for name in ["cosh", "erfc", "expm1", "arccos", "i0", "i1", "gamma"]],
        *[(name, "positive") for name in ["log1p", "reciprocal", "arcsinh"]],
        ("polygamma", 1, "shape"),
        ("iv", 1.5, "unit"),
        ("kv", 0.5, "unit"),
        ("clip", "real", 0.5, 2.5),
        ("maximum", "real", 0.3),
        ("interp", "real", KNOTS, np.array([0.5, 1.0, 2.0, 0.7])),
    ],
    "unit": [
        ("invlogit", "real"),
        ("erf", "positive"),
        ("tanh", "positive"),
        ("gammainc", "shape", "positive"),
        ("gammaincc", "shape", "positive"),
        ("betainc", "shape", "shape", "unit"),
        ("clip", "real", 0.1, 0.9),
    ],
}
REDUCTIONS = {
    "real": ["sum", "mean", "max", "min", "prod", "logsumexp", "std", "var"],
    "positive": ["sum", "mean", "max", "min", "prod", "logsumexp", "norm"],
    "unit": ["mean", "max", "min", "prod"],
}
ALONG_A_VECTOR = {
    "real": ["cumsum", "cumsum", "cumprod", "sort", "log_softmax"],
    "positive": ["cumsum", "cumprod", "sort"],
    "unit": ["cumprod", "sort", "softmax"],
}


def math(name, *args, **options):
    return Call(f"math.{name}", *args, **options)


class Expressions:
    """Builds by `random.choice` alone, so that Hypothesis can shrink. A length of 0 is a scalar.

    Most vectors have one length, the `width`. The `truth` is one draw of the model so far.
    """

    def __init__(self, random):
        self.choice, self.statements, self.variables = random.choice, [], []
        self.width = self.choice([2, 3])
        self.rng = np.random.default_rng(self.choice(range(1000)))
        self.truth = Cube(self.rng.uniform(0.05, 0.95, (1, 40)))
        self.has_extremes = self.one_in(8)

    def one_in(self, n):
        return self.choice(range(n)) == n - 1

    def declare(self, function, prefix, /, *args, **options):
        statement = Call(function, f"{prefix}{len(self.statements)}", *args, **options)
        self.statements.append(statement)
        self.truth.declare(statement)
        return Call(statement.args[0])

    def named(self, kind):
        """One of the variables of this kind, whole; or None."""
        found = [name for name, own, _ in self.variables if own == kind]
        return self.choice(found) if found else None

    # Numbers, and vectors of them

    def constant(self, kind, length=0):
        value = self.rng.choice(NUMBERS[kind], length) if length and self.one_in(2) else self.choice(NUMBERS[kind])
        return self.declare("Data", "d", value) if self.one_in(12) else value

    def parameter(self, kind, length, busy):
        """Once in `busy` it is left constant."""
        if kind not in NUMBERS:
            return getattr(self, kind)()
        if self.one_in(busy) or (kind == "shape" and not self.one_in(3)):
            return self.choice(EXTREMES[kind]) if self.has_extremes and self.one_in(2) else self.constant(kind, length)
        return self.expression(kind, length)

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
            return Call("@", weights, name) if length else math("sum", name)
        return self.elements(name, own, length)

    def elements(self, vector, size, length):
        return Call("[]", vector, self.rng.integers(size, size=length) if length else self.choice(range(size)))

    def key(self, size, length):
        return self.variable(["flag"] + ["label"] * (size == self.width), length)

    def computed_key(self, length):
        if self.one_in(2):
            return math(self.choice(["argmax", "argmin"]), self.vector("real", 0))
        return math("searchsorted", KNOTS[1 : self.width], self.expression("real", length, 0))

    def condition(self, length):
        if flag := self.one_in(2) and self.variable(["flag"], length):
            return flag
        if self.one_in(6):
            return self.choice(
                [
                    lambda: math(self.choice(["any", "all"]), Call(">", self.vector("real", 0), 0.4)),
                    lambda: math(self.choice(["logical_and", "logical_or"]), self.condition(length), self.condition(0)),
                    lambda: math("logical_not", self.condition(length)),
                ]
            )()
        edge = np.arange(length) - 0.5 if length and self.one_in(2) else self.choice([0.4, 0.9, 1.2])
        return Call(self.choice("<>"), self.variable(WITHIN["real"], length) or 1.0, edge)

    def expression(self, kind, length, depth=2):
        plain = self.variable([kind] if self.one_in(2) else WITHIN[kind], length)
        if not self.variables or not depth or kind in ("count", "few") or (plain and self.one_in(2)):
            return plain or self.constant(kind, length)
        forms = self.rare_forms if kind != "shape" and self.one_in(4) else self.common_forms
        return self.choice(forms(kind, length, depth - 1))() or plain or self.constant(kind, length)

    def common_forms(self, kind, length, depth):
        """Functions that each make an expression, or None. These are the forms that may keep a model conjugate."""

        def of(kind):
            return self.expression(kind, length, depth)

        def number(kind):
            return self.constant(kind, length)

        def table():
            key = self.key(self.width, length)
            return key and Call("[]", self.declare("Data", "d", self.rng.choice(NUMBERS[kind], self.width)), key)

        def switch():
            return math(self.choice(["switch", "where"]), self.condition(length), of(kind), of(kind))

        forms = {
            "real": [
                lambda: Call("*", number("real"), of("real")),
                lambda: Call("+", of("real"), number("real")),
                lambda: Call("+", of("real"), Call("*", number("real"), of("real"))),
                lambda: Call(self.choice("+-*"), of("real"), of("real")),
                lambda: Call("/", of("real"), of("positive")),
                lambda: math("log", of("positive")),
                lambda: math(self.choice(["tanh", "abs", "sin"]), of("real")),
                lambda: math(self.choice(["maximum", "minimum"]), of("real"), of("real")),
            ],
            "positive": [
                lambda: Call("*", number("positive"), of("positive")),
                lambda: Call("+", of("positive"), number("positive")),
                lambda: Call(self.choice("+*/"), of("positive"), of("positive")),
                lambda: Call("**", of("positive"), self.choice([2, -1, 0.5, -0.5])),
                lambda: math("sqrt", of("positive")),
                lambda: math("exp", Call("*", 0.5, of("real"))),
                lambda: math("softplus", of("real")),
                lambda: Call("+", number("positive"), Call("**", of("real"), 2)),
            ],
            "shape": [lambda: Call("+", number("shape"), of("positive"))] * 3,
            "unit": [
                lambda: Call("*", of("unit"), self.choice([number, of])("unit")),
                lambda: Call("-", 1, of("unit")),
                lambda: Call("**", of("unit"), 2),
                lambda: math(self.choice(["sigmoid", "invprobit"]), of("real")),
                lambda: math("exp", Call("*", -0.5, of("positive"))),
            ],
        }[kind]
        return [*forms, switch, switch, table]

    def rare_forms(self, kind, length, depth):
        def of(kind):
            return self.expression(kind, length, depth)

        def function():
            name, *arguments = self.choice(FUNCTIONS[kind])
            return math(name, *(of(x) if isinstance(x, str) else x for x in arguments))

        def fitted(vector):
            return vector if length == self.width else self.elements(vector, self.width, length)

        def vector(kind=kind):
            return self.vector(kind, depth)

        def table():
            return Call(
                "[]", self.declare("Data", "d", self.rng.choice(NUMBERS[kind], self.width)), self.computed_key(length)
            )

        def ranked():
            return math("take_along_axis", vector(), math("argsort", vector("real")), axis=0)

        forms = [
            *[function] * 6,
            *[lambda: math(self.choice(REDUCTIONS[kind]), vector(), keepdims=False)] * 2,
            *[lambda: fitted(math(self.choice(ALONG_A_VECTOR[kind]), vector()))] * 2,
            lambda: fitted(self.recurrence(kind)),
            self.choice([table, lambda: fitted(ranked())]),
        ]
        if kind == "real":
            forms += [lambda: fitted(Call("rearranged", vector(), self.choice(list(REARRANGEMENTS))))] * 3
            forms += [lambda: fitted(self.solution())] * 2
            forms += [lambda: math("dot", vector(), vector())]
            forms += [lambda: Call("[]", math("slogdet", self.covariance()), 1)]
            forms += [lambda: math("log1mexp", Call("*", -1, of("positive")))]
            forms += [lambda: math("astype", math("clip", of("real"), -3, 3), "int64")]
        if kind == "positive":
            forms += [lambda: math(self.choice(["det", "trace"]), self.covariance())]
            forms += [lambda: math("arccosh", Call("+", 1.5, of("positive")))]
        return forms

    def vector(self, kind, depth=1):
        """An expression whose length is the width, and not one that only broadcasts to it."""
        whole = [name for name, own, length in self.variables if own in WITHIN[kind] and length == self.width]
        if whole and not self.one_in(4):
            return Call("*", 1.0, self.choice(whole))
        if self.one_in(2):
            weights = self.rng.permutation(NUMBERS["positive" if kind == "shape" else kind])[: self.width]
            return Call("*", weights, self.expression(kind, self.width, depth))
        return math("stack", [self.expression(kind, 0, 0) for _ in range(self.width)])

    def recurrence(self, kind):
        carry, row, memory = Call("carry"), Call("row"), self.expression("unit", 0, 0)
        linear = Call("+", Call("*", memory, carry), Call("*", 0.5 if kind == "real" else Call("-", 1, memory), row))
        step = linear if self.one_in(2) else math("tanh", Call("+", carry, row))
        return math("scan", Lambda("carry row", step), self.expression(kind, 0, 0), self.vector(kind, 0))

    # Parameters that are whole arrays

    def reals(self):
        return self.vector("real")

    def positives(self):
        return self.vector("positive", 0)

    def concentrations(self):
        if self.variables and self.one_in(3):
            return Call("+", 0.5, self.positives())
        return self.rng.choice(NUMBERS["shape"] + EXTREMES["shape"] * self.has_extremes, self.width)

    def simplex(self):
        if found := self.named("simplex"):
            return found
        if self.variables and self.one_in(2):
            return math("softmax", math("stack", [self.expression("real", 0, 1) for _ in range(self.width)]))
        return np.array([[0.3, 0.7], [0.2, 0.5, 0.3]][self.width - 2])

    def cutpoints(self):
        if found := self.named("ordered"):
            return Call("[]", found, np.arange(self.width - 1))
        return (
            Call("+", KNOTS[1 : self.width], self.expression("real", 0, 0)) if self.one_in(2) else KNOTS[1 : self.width]
        )

    def correlation(self):
        return self.choice([0.6, -0.3, *[0.999] * self.has_extremes]) * (1 - np.eye(self.width)) + np.eye(self.width)

    def covariance(self):
        if found := self.named("covariance"):
            return found
        if lower := self.named("factor"):
            return math("matmul", lower, math("matrix_transpose", lower))
        if not self.variables or self.one_in(3):
            return self.correlation()
        spreads = self.positives()
        return self.choice(
            [
                lambda: Call("times", self.expression("positive", 0, 1), self.correlation()),
                lambda: Call("*", math("outer", spreads, spreads), self.correlation()),
                lambda: Call("+", math("diag", spreads), self.correlation()),
            ]
        )()

    def factor(self):
        return self.named("factor") or math("cholesky", self.covariance())

    def solution(self):
        return self.choice(
            [
                lambda: math("solve", self.covariance(), self.vector("real", 0)),
                lambda: math("solve_triangular", self.factor(), self.vector("real", 0), lower=True),
                lambda: math("cho_solve", (self.factor(), True), self.vector("real", 0)),
                lambda: Call("@", self.factor(), self.vector("real", 0)),
                lambda: Call("@", math("inv", self.covariance()), self.vector("real", 0)),
            ]
        )()
