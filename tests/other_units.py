"""A statement of one of `random_graphs`, rewritten so that its variable is `offset + scale * x`."""

import numpy as np
from calls import Call

SHIFTED = {  # the parameters that move with the variable, and those that only stretch with it, to these powers
    "Normal": (["mu"], {"sigma": 1, "tau": -2}),
    "TruncatedNormal": (["mu", "lower", "upper"], {"sigma": 1}),
    "StudentT": (["mu"], {"sigma": 1}),
    "Cauchy": (["alpha"], {"beta": 1}),
    "Laplace": (["mu"], {"b": 1}),
    "Logistic": (["mu"], {"s": 1}),
    "Gumbel": (["mu"], {"beta": 1}),
    "Moyal": (["mu"], {"sigma": 1}),
    "SkewNormal": (["mu"], {"sigma": 1}),
    "SkewStudentT": (["mu"], {"sigma": 1}),
    "AsymmetricLaplace": (["mu"], {"b": -1}),
    "ExGaussian": (["mu"], {"sigma": 1, "nu": 1}),
    "NormalMixture": (["mu"], {"sigma": 1}),
    "Uniform": (["lower", "upper"], {}),
    "Triangular": (["lower", "upper", "c"], {}),
    "Interpolated": (["x_points"], {}),
    "MvNormal": (["mu"], {"cov": 2, "tau": -2, "chol": 1}),
    "MvStudentT": (["mu"], {"scale": 2, "tau": -2, "chol": 1}),
    "MatrixNormal": (["mu"], {"colcov": 2}),
    "CAR": (["mu"], {"tau": -2}),
    "GaussianRandomWalk": ([], {"mu": 1, "sigma": 1}),
    "MvGaussianRandomWalk": ([], {"mu": 1, "cov": 2, "tau": -2, "chol": 1}),
    "MvStudentTRandomWalk": ([], {"mu": 1, "scale": 2, "tau": -2, "chol": 1}),
    "RandomWalk": ([], {}),
    "Truncated": (["lower", "upper"], {}),
    "Censored": (["lower", "upper"], {}),
    "Mixture": ([], {}),
    "OrderedLogistic": (["eta", "cutpoints"], {}),
    "OrderedProbit": (["eta", "cutpoints"], {"sigma": 1}),
}
STRETCHED = {
    "Gamma": {"beta": -1, "mu": 1, "sigma": 1},
    "Exponential": {"lam": -1, "scale": 1},
    "InverseGamma": {"beta": 1},
    "HalfNormal": {"sigma": 1},
    "HalfCauchy": {"beta": 1},
    "HalfStudentT": {"sigma": 1},
    "Weibull": {"beta": 1},
    "Pareto": {"m": 1},
    "Rice": {"nu": 1, "sigma": 1},
    "Wald": {"mu": 1, "lam": 1},
    "HurdleGamma": {"beta": -1},
    "LogNormal": {},
    "HurdleLogNormal": {},
    "ZeroSumNormal": {"sigma": 1},
    "LKJCholeskyCov": {},
    "Wishart": {"V": 1},
    "GARCH11": {"omega": 2, "initial_vol": 1},
    "gp.Latent": {"variance": 2, "jitter": 2},
    "gp.Marginal": {"variance": 2, "jitter": 2, "sigma": 1},
}
INNER_LAWS = ("init_dist", "innovation_dist", "sd_dist")


def name_of(law):
    return law.name.removesuffix(".dist")


def is_law(x):
    return isinstance(x, Call) and x.name.endswith(".dist")


def laws_in(law):
    """The law itself, and those that it is built from."""
    yield law
    for x in [*law.args, *law.options.values()]:
        for inner in filter(is_law, x if isinstance(x, list) else [x]):
            yield from laws_in(inner)


class Change:
    def __init__(self, scale, offset):
        self.scale, self.offset = scale, offset

    def moved(self, statement):
        """The statement in these units, or None if it has none."""
        for law in laws_in(statement):
            has_positional_parameters = any(isinstance(x, float) for x in law.args)
            if name_of(law) not in SHIFTED | STRETCHED or has_positional_parameters:
                return None
        if statement.name == "OrderedLogistic":  # its noise has no scale to stretch
            return Change(1.0, self.offset / self.scale).law(statement, self.offset / self.scale)
        return self.law(statement, self.offset_of(statement))

    def has_units(self, statement):
        """An ordinal variable's parameters move, and it does not."""
        return not statement.name.startswith("Ordered")

    def offset_of(self, statement):
        transform = statement.options.get("transform")
        keeps_its_sign = transform is not None and transform.options.get("positive")
        return 0.0 if keeps_its_sign or any(name_of(law) in STRETCHED for law in laws_in(statement)) else self.offset

    def law(self, law, offset):
        name = name_of(law)
        moved, powers = SHIFTED.get(name) or ([], STRETCHED[name])
        options = dict(law.options)
        for key, x in options.items():
            if key in moved or (key == "observed" and self.has_units(law)):
                options[key] = Call("+", offset, Call("*", self.scale, x))
            elif key in powers:
                options[key] = Call("*", self.scale ** powers[key], x)
            elif key == "mu" and name.endswith("LogNormal"):
                options[key] = Call("+", np.log(self.scale), x)
            elif key in INNER_LAWS:
                options[key] = self.law(x, 0.0 if key == "innovation_dist" else offset)
            elif key == "transform":
                options[key] = self.transform(x, offset)
        return Call(law.name, *(self.argument(x, offset) for x in law.args), **options)

    def argument(self, x, offset):
        if isinstance(x, list):
            return [self.argument(item, offset) for item in x]
        return self.law(x, offset) if is_law(x) else x

    def transform(self, transform, offset):
        if transform.name.endswith("Interval"):
            ends = transform.args
        elif transform.args in [("log",), ("logodds",)]:
            ends = (0.0, None if transform.args == ("log",) else 1.0)
        else:
            return transform
        return Call(
            "distributions.transforms.Interval", *(end if end is None else offset + self.scale * end for end in ends)
        )

    def log_jacobian(self, statement, data):
        """Each observation that has a density, and not a mass, changes the evidence."""
        observed = statement.options.get("observed", np.nan)
        observed = np.asarray(data[observed.name] if isinstance(observed, Call) else observed)
        has_density = np.isfinite(observed)
        if statement.name == "Censored":
            has_density &= ~np.isin(observed, [statement.options.get(end, np.nan) for end in ("lower", "upper")])
        elif statement.name.startswith("Hurdle"):
            has_density &= observed != 0
        elif statement.name == "Wishart" and observed.ndim:
            has_density = np.tril(has_density)
        return has_density.sum() * np.log(self.scale)
