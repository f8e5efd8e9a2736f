"""Random distributions whose parameters are random expressions. Each is a `Call` that lacks only a variable's name."""

import numpy as np
from calls import Call, Lambda
from exact_arrays import CORRELATIONS
from random_expressions import KNOTS, Expressions, math

# For each kind of value, the laws that give it and the kinds of their parameters. The conjugate ones come most often.
COMMON = {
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
        ("Triangular", {"lower": 0.0, "upper": 1.0, "c": "unit"}),
    ],
    "amount": [
        ("HurdleGamma", {"psi": "unit", "alpha": "shape", "beta": "positive"}),
        ("HurdleLogNormal", {"psi": "unit", "mu": "real", "sigma": "unit"}),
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
RARE = {
    "real": [
        ("SkewNormal", {"alpha": "real", "mu": "real", "sigma": "positive"}),
        ("SkewStudentT", {"a": "shape", "b": "shape", "mu": "real", "sigma": "positive"}),
        ("AsymmetricLaplace", {"kappa": "shape", "mu": "real", "b": "positive"}),
        ("ExGaussian", {"mu": "real", "sigma": "positive", "nu": "positive"}),
        ("Moyal", {"mu": "real", "sigma": "positive"}),
        ("VonMises", {"mu": "real", "kappa": "positive"}),
        ("Interpolated", {"x_points": KNOTS, "pdf_points": np.array([0.2, 1.0, 0.3, 0.6])}),
        ("NormalMixture", {"w": "simplex", "mu": "reals", "sigma": "positives"}),
    ],
    "positive": [
        ("HalfStudentT", {"nu": "shape", "sigma": "positive"}),
        ("Rice", {"nu": "positive", "sigma": "positive"}),
        ("Wald", {"mu": "positive", "lam": "positive"}),
        ("Gamma", {"mu": "shape", "sigma": "unit"}),
    ],
    "unit": [
        ("Kumaraswamy", {"a": "shape", "b": "shape"}),
        ("LogitNormal", {"mu": "real", "sigma": "positive"}),
        ("Beta", {"mu": "unit", "nu": 8.0}),
    ],
    "label": [
        *[("OrderedLogistic", {"eta": "real", "cutpoints": "cutpoints"})] * 2,
        *[("OrderedProbit", {"eta": "real", "cutpoints": "cutpoints", "sigma": "positive"})] * 2,
        ("Categorical", {"logit_p": "reals"}),
    ],
    "count": [
        ("BetaBinomial", {"n": "few", "alpha": "shape", "beta": "shape"}),
        ("HyperGeometric", {"N": 45, "k": "few", "n": 20}),
        ("DiscreteWeibull", {"q": "unit", "beta": "shape"}),
        ("DiracDelta", {"c": "count"}),
        ("Binomial", {"n": "count", "logit_p": "real"}),
        ("NegativeBinomial", {"p": "unit", "n": "shape"}),
        ("ZeroInflatedPoisson", {"psi": "unit", "mu": "positive"}),
        ("ZeroInflatedBinomial", {"psi": "unit", "n": "count", "p": "unit"}),
        ("ZeroInflatedNegativeBinomial", {"psi": "unit", "mu": "positive", "alpha": "shape"}),
        ("HurdlePoisson", {"psi": "unit", "mu": "positive"}),
        ("HurdleNegativeBinomial", {"psi": "unit", "mu": "positive", "alpha": "shape"}),
    ],
}
ENDS = {"real": (-0.5, 1.5), "positive": (0.5, 2.5), "unit": (0.2, 0.7), "count": (1, 4)}
MAY_MISS_THE_ENDS = ("Uniform", "Pareto", "DiscreteUniform", "DiracDelta")  # and then a truncation has no mass
JITTER = 1e-6


def unnamed(law):
    return Call(f"{law.name}.dist", *law.args, **law.options)


class Laws(Expressions):
    # Scalars

    def law(self, kind, length, busy):
        """About one parameter in `busy` is left constant."""
        is_rare = kind in RARE and self.one_in(2 if kind == "label" else 4)
        return self.filled(*self.choice((RARE if is_rare else COMMON)[kind]), length, busy)

    def filled(self, name, kinds, length=0, busy=2):
        return Call(
            name, **{key: self.parameter(x, length, busy) if isinstance(x, str) else x for key, x in kinds.items()}
        )

    def compound(self, kind, length, busy, observed):
        """A law that is now and then truncated, censored or mixed."""
        law = self.law(kind, length, busy)
        if kind not in ENDS or not self.one_in(5):
            return law
        lower, upper = ENDS[kind]
        ends = self.choice([{"lower": lower}, {"upper": upper}, {"lower": lower, "upper": upper}])
        way = self.choice(["Truncated", "Censored" if observed or self.one_in(4) else "Truncated", "Mixture"])
        if way == "Mixture":
            w, other = self.expression("unit", 0, 0), self.law(kind, length, busy)
            return Call(way, math("stack", [w, Call("-", 1, w)]), [unnamed(law), unnamed(other)])
        if way == "Truncated" and kind == "real" and law.name not in ("VonMises", "Interpolated") and self.one_in(2):
            ends = {self.choice(["lower", "upper"]): self.expression("real", length, 0)}
        if way == "Truncated" and law.name == "Normal" and "sigma" in law.options and self.one_in(2):
            return Call("TruncatedNormal", **law.options, **ends)
        return law if law.name in MAY_MISS_THE_ENDS else Call(way, unnamed(law), **ends)

    def transform(self, kind, length):
        """A set to confine a continuous variable to, and whether it puts a vector in rising order."""
        lower, upper = ENDS[kind]
        if length and self.one_in(3):
            options = {"positive": self.one_in(2), "ascending": self.one_in(2)}
            return Call("distributions.transforms.Ordered", **options), False
        if length and not self.one_in(4):
            return Call("transform", "ordered"), True
        if self.one_in(2):
            return Call("transform", self.choice(["log", "logodds"])), False
        ends = self.choice([(lower, upper), (lower, None), (None, upper)])
        return Call("distributions.transforms.Interval", *ends), False

    # Arrays

    def spread(self, covariance):
        """The covariance of a vector in one of its three spellings, of which the first has the given name."""
        key = "chol" if self.named("factor") else self.choice([covariance, covariance, "tau", "chol"])
        return {key: self.factor() if key == "chol" else self.covariance()}

    def mean(self, length):
        return Call("*", np.ones(length), self.expression("real", length))

    def joint_normal(self):
        if self.one_in(3):
            nu = self.parameter("shape", 0, 2)
            return Call("MvStudentT", nu=nu, mu=self.mean(self.width), **self.spread("scale"))
        return Call("MvNormal", mu=self.mean(self.width), **self.spread("cov"))

    def field(self, length):
        """On a path."""
        W = np.eye(length, k=1) + np.eye(length, k=-1)
        return self.filled("CAR", {"mu": self.mean(length), "W": W, "alpha": "unit", "tau": "positive"})

    def series(self):
        """A real series of any length."""
        start, last = Call("Normal.dist", mu=0.0, sigma=1.0), Call("last")

        def autoregression():
            constant, order = self.one_in(3), self.choice([1, 1, 2])
            rho = [self.expression("real", 0, 0)] * constant + [self.expression("unit", 0, 0), -0.3][:order]
            options = {"rho": math("stack", rho), "sigma": "positive", "init_dist": start, "constant": constant}
            return self.filled("AR", options) if order == 1 or self.width > 2 else walk()

        def walk():
            return self.filled("GaussianRandomWalk", {"mu": "real", "sigma": "positive", "init_dist": start})

        def other_walk():
            step = self.filled(*self.choice(COMMON["real"]))
            return Call("RandomWalk", init_dist=start, innovation_dist=unnamed(step))

        def garch():
            return self.filled("GARCH11", {"omega": "positive", "alpha_1": "unit", "beta_1": 0.3, "initial_vol": 1.5})

        def diffusion():
            motion = Lambda("last pull noise", (Call("*", Call("pull"), Call("-", 1.0, last)), Call("noise")))
            parameters = (self.expression("unit", 0, 0), self.expression("positive", 0, 0))
            return Call("EulerMaruyama", dt=0.5, sde_fn=motion, sde_pars=parameters, init_dist=start)

        return self.choice([walk, walk, autoregression, autoregression, other_walk, garch, diffusion])()

    def chain(self, kind, length):
        last = Call("last")
        if kind == "real":
            start = Call("Normal.dist", mu=0.0, sigma=1.0)
            pulled = Call("*", self.expression("unit", 0, 0), self.choice([last, math("sin", last)]))
            step = Call("Normal.dist", mu=pulled, sigma=self.parameter("positive", 0, 2))
        elif kind == "flag":
            start = Call("Bernoulli.dist", p=self.parameter("unit", 0, 2))
            step = Call("Bernoulli.dist", p=math("switch", last, self.parameter("unit", 0, 2), 0.3))
        else:
            start = Call("Poisson.dist", mu=2.0)
            step = Call("Poisson.dist", mu=Call("+", Call("*", 0.5, last), self.parameter("positive", 0, 2)))
        return Call("Markov", start, Lambda("last t", step), length=length)

    def walk_of_vectors(self):
        start = Call("MvNormal.dist", mu=np.zeros(self.width), cov=np.eye(self.width))
        step = self.joint_normal()
        name = {"MvNormal": "MvGaussianRandomWalk", "MvStudentT": "MvStudentTRandomWalk"}[step.name]
        return Call(name, init_dist=start, **step.options)

    def process(self, name, length, **noise):
        X = np.linspace(0, 3, length) if self.one_in(2) else np.round(self.rng.uniform(0.5, 1, length).cumsum(), 2)
        kernel = Call(f"gp.cov.{self.choice(list(CORRELATIONS))}", 1, ls=self.parameter("positive", 0, 4))
        return self.filled(name, {"kernel": kernel, "variance": "positive", "X": X[:, None], "jitter": JITTER, **noise})

    def counts(self):
        n = self.choice([6, *[40] * self.has_extremes])
        return self.choice(
            [
                lambda: Call("Multinomial", n, self.simplex()),
                lambda: Call("Multinomial", n, self.simplex()),
                lambda: Call("DirichletMultinomial", n, self.concentrations()),
                lambda: Call("OrderedMultinomial", self.expression("real", 0), self.cutpoints(), n),
            ]
        )()

    def shares(self):
        if self.one_in(3):
            return Call("StickBreakingWeights", self.parameter("shape", 0, 2), self.width - 1)
        return Call("Dirichlet", self.concentrations())

    def wishart(self):
        return Call("Wishart", nu=self.width + self.choice([1.0, 3.0, 0.5]), V=self.covariance())

    def lkj(self):
        eta = self.choice([2.0, 1.0, 0.7, 5.0])
        if self.one_in(2):
            return Call("LKJCorr", n=self.width, eta=eta)
        spreads = self.choice([Call("Exponential.dist", lam=1.0), Call("Gamma.dist", alpha=3.0, beta=2.0)])
        return Call("LKJCholeskyCov", n=self.width, eta=eta, sd_dist=spreads)

    def unknown_array(self):
        """A law, the kind of its values, and their shape. That is None where the law's own arguments give it."""
        n = self.width
        path = np.eye(n, k=1) + np.eye(n, k=-1)
        return self.choice(
            [
                *[lambda: (self.shares(), "simplex", n)] * 3,
                *[lambda: (self.joint_normal(), "real", n)] * 3,
                *[lambda: (self.series(), "real", n)] * 3,
                *[lambda: (self.chain(kind := self.choice(["real", "flag", "count"]), n), kind, None)] * 2,
                *[lambda: (self.lkj(), "factor", None)] * 2,
                lambda: (self.wishart(), "covariance", None),
                lambda: (self.counts(), "count", n),
                lambda: (self.filled("ZeroSumNormal", {"sigma": "positive"}), "real", n),
                lambda: (self.field(n), "real", n),
                lambda: (Call("ICAR", W=path, sigma=0.7, zero_sum_stdev=self.choice([0.001, 0.1])), "real", n),
                lambda: (self.process("gp.Latent", n), "real", None),
            ]
        )()

    def observed_array(self):
        """A law, the kind of its values, and the shape of its data."""
        n, length, rows = self.width, self.choice([self.width, 5]), self.choice([(), (), (2,), (3,)])
        pair = np.array([[1.0, 0.4], [0.4, 2.0]])
        kronecker = {"mu": np.zeros(2 * n), "sigma": "unit"}
        matrix = {"mu": np.full((2, n), 0.3), "rowcov": pair, "colcov": "covariance"}
        return self.choice(
            [
                *[lambda: (self.joint_normal(), "real", (*rows, n))] * 5,
                *[lambda: (self.counts(), "count", (*rows, n))] * 4,
                *[lambda: (self.series(), "real", (length,))] * 4,
                lambda: (self.chain(kind := self.choice(["real", "flag", "count"]), length), kind, (length,)),
                lambda: (self.shares(), "simplex", (*rows, n)),
                lambda: (self.field(length), "real", (length,)),
                *[lambda: (self.process("gp.Marginal", length, sigma="positive"), "process", (length,))] * 2,
                lambda: (self.wishart(), "covariance", (n, n)),
                lambda: (self.walk_of_vectors(), "real", (2, n)),
                lambda: (self.filled("MatrixNormal", matrix), "real", (2, n)),
                lambda: (
                    self.filled("KroneckerNormal", kronecker | {"covs": [pair, self.covariance()]}),
                    "real",
                    (2 * n,),
                ),
            ]
        )()
