"""Small random models, rich in conditionals that only look conjugate. Their data are simulated from themselves."""

import numpy as np
from calls import Call, calls_in
from random_expressions import math
from random_laws import Laws

UNKNOWN_KINDS = ["real"] * 10 + ["positive"] * 8 + ["unit", "flag", "array"] * 4 + ["label", "count"] * 2
OBSERVED_KINDS = ["real"] * 10 + ["count"] * 6 + ["positive", "array"] * 4 + ["flag", "unit", "label"] * 2 + ["amount"]
MOST_UNKNOWNS = 5  # no variable is added to this many numbers
DIGITS = 4  # of the data


def shaped(length):
    return {"shape": length} if length else {}


class Graph(Laws):
    """A model, as its `statements`."""

    def __init__(self, random):
        super().__init__(random)
        self.choice([*[self.anything] * 17, self.hierarchy, self.network, self.hierarchy_or_flat])()

    def __repr__(self):
        return "\n".join(f"{statement.args[0]} = {statement}" for statement in self.statements)

    # Whole models

    def anything(self):
        for _ in range(self.choice([1, 2, 2, 2, 3, 3, 4])):
            if sum(length or 1 for _, _, length in self.variables) < MOST_UNKNOWNS:
                self.unknown()
        if self.one_in(4):
            self.deterministic()
        if self.named("factor") or self.named("covariance"):
            self.observe(self.joint_normal(), "real", (self.choice([1, 3]), self.width))
        for _ in range(self.choice([1, 1, 1, 1, 2, 2, 2, 0])):
            self.observation()
        if self.one_in(6):
            self.potential()

    def linear(self, kinds, length):
        total = self.constant("real", length)
        for _ in range(self.choice([1, 1, 2, 3])):
            if term := self.variable(kinds, length):
                total = Call("+", total, Call("*", self.constant("real", length), term) if self.one_in(2) else term)
        return total

    def hierarchy(self):
        """Normals that are linear in each other, which chance alone would seldom join into one Gaussian block."""
        scale = self.declare("Gamma", "x", alpha=4.0, beta=3.0) if self.one_in(2) else 1.0
        for _ in range(self.choice([2, 3, 4])):
            length = self.choice([0, self.width])
            options = {"mu": self.linear(["real"], length), "sigma": self.choice([scale, 0.7]), **shaped(length)}
            self.variables.append((self.declare("Normal", "x", **options), "real", length))
        for length in self.choice([[self.width], [5], [0, self.width]]):
            law = Call("Normal", mu=self.linear(["real"], length), sigma=self.choice([scale, 2.0]))
            self.observe(law, "real", (length,) if length else ())

    def network(self):
        """Flags that depend on each other, for elimination to sum."""
        kinds = ["flag", "real"]
        if self.one_in(2):
            self.variables.append((self.declare("Normal", "x", mu=0.0, sigma=1.0), "real", 0))
        for _ in range(self.choice([3, 4, 5])):
            length = self.choice([0, 0, self.width])
            flag = self.declare("Bernoulli", "x", logit_p=self.linear(kinds, length), **shaped(length))
            self.variables.append((flag, "flag", length))
        for length in self.choice([[self.width], [5], [0, self.width]]):
            self.observe(Call("Normal", mu=self.linear(kinds, length), sigma=1.0), "real", (length,) if length else ())

    def hierarchy_or_flat(self):
        """An improper prior comes with data that make its posterior proper."""
        if not self.one_in(3):
            self.hierarchy()
            return
        name, kind = self.choice([("Flat", "real"), ("HalfFlat", "positive")])
        x = self.declare(name, "x")
        self.variables.append((x, kind, 0))
        self.observe(Call("Normal", mu=x, sigma=1.5), "real", (self.width,))
        self.observation()

    # Statements

    def unknown(self):
        kind, length = self.choice(UNKNOWN_KINDS), self.width * self.one_in(4)
        if kind == "array":
            law, kind, shape = self.unknown_array()
            options, length = shaped(shape), self.width
        else:
            law, options = self.compound(kind, length, 2, observed=False), shaped(length)
        further = ["unit"] * (kind == "simplex")
        is_continuous = kind in ("real", "positive", "unit") and law.name not in ("Censored", "gp.Latent")
        if is_continuous and law.name not in ("ZeroSumNormal", "ICAR") and self.one_in(6 if length else 20):
            options["transform"], rises = self.transform(kind, length)
            further += ["ordered"] * rises
        variable = self.declare(law.name, "x", *law.args, **law.options, **options)
        self.variables += [(variable, kind, length), *[(variable, other, length) for other in further]]

    def deterministic(self):
        kind = self.choice(["real", "positive", "unit"])
        expression = self.expression(kind, 0)
        if any(call.is_name and call.name.startswith("x") for call in calls_in(expression)):
            self.variables.append((self.declare("Deterministic", "f", expression), kind, 0))

    def observation(self):
        kind, length = self.choice(OBSERVED_KINDS), self.choice([0, self.width, self.width, 5, 10])
        if kind == "array":
            self.observe(*self.observed_array())
        else:
            self.observe(self.compound(kind, length, 4, observed=True), kind, (length,) if length else ())

    def simulated(self, law, shape):
        exact = self.truth.law(law.name, law.args, law.options)
        own = shape[len(shape) - exact.rank :] if exact.rank else shape or (1,)
        count = np.prod(shape, dtype=int) // np.prod(own)
        with np.errstate(all="ignore"):
            drawn = [exact.placed.ppf(self.rng.uniform(0.02, 0.98, (1, *(exact.shape or own)))) for _ in range(count)]
        return np.reshape(drawn, shape).astype(float)

    def observe(self, law, kind, shape):
        data = self.simulated(law, shape)
        if kind not in ("simplex", "covariance", "count"):
            data = np.reshape([float(f"{x:.{DIGITS}g}") for x in data.flat], shape)
        is_on_an_edge = (kind in ("positive", "unit", "simplex") and not data.all()) or (
            kind == "unit" and data.max() == 1
        )
        if is_on_an_edge or not (np.abs(data) < 1e6).all():
            return
        is_scalar = not self.truth.law(law.name, law.args, law.options).rank
        may_have_gaps = (
            len(shape) == 1 and (is_scalar or kind == "real") and law.name != "Censored" and kind != "amount"
        )
        if may_have_gaps and self.one_in(6):
            data[self.choice(range(len(data)))] = np.nan
        data = data if shape else data.item()
        observed = self.declare("Data", "d", data) if self.one_in(8) and np.isfinite(data).all() else data
        self.declare(law.name, "y", *law.args, **law.options, observed=observed)

    def potential(self):
        a, b = self.expression("real", 0, 1), self.expression("real", 0, 0)
        if self.one_in(2):
            self.declare("Potential", "p", Call("*", -0.5, Call("**", Call("-", a, b), 2)))
        elif gap := np.sum(self.truth.value(Call("-", a, b))):
            self.declare("Potential", "p", math("switch", Call("<>"[int(gap > 0)], a, b), 0.0, -np.inf))
