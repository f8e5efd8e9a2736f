"""Small models, one for each kind of plan."""

import numpy as np

import ppl


def schools(effects=(28, 8, -3, 7, -1, 1, 18, 12)):
    with ppl.Model({"school": list("ABCDEFGH")}) as model:
        theta = ppl.Normal("theta", ppl.Normal("mu", 0, 5), ppl.HalfNormal("tau", 5), dims="school")
        ppl.Normal("y", theta, np.array([15, 10, 16, 11, 9, 11, 10, 18]), observed=effects, dims="school")
    return model


def logistic(rows=30, columns=2):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    with ppl.Model() as model:
        ppl.Bernoulli("y", logit_p=x @ ppl.Normal("b", shape=columns), observed=x[:, 0] > rng.logistic(size=rows))
    return model


def ball():
    with ppl.Model() as model:
        ppl.Potential("inside", ppl.math.switch((ppl.Uniform("x", -1, 1, shape=6) ** 2).sum() < 1, 0, -np.inf))
    return model


def prior(size=3):
    with ppl.Model() as model:
        ppl.Deterministic("total", ppl.Gamma("x", ppl.Exponential("a", 1) + 1, 1, shape=size).sum())
    return model


PLANS = {
    "nuts": (logistic, "nuts"),
    "gibbs": (schools, "gibbs"),
    "importance": (logistic, "importance"),
    "table": (schools, "auto"),
    "rejection": (ball, "rejection"),
    "ancestral": (prior, "auto"),
}


def same(one, other):
    return list(one) == list(other) and all(np.array_equal(one[name], other[name]) for name in one)
