"""How often the audit fails right runs, over many seeds, on models with each kind of plan.

For a long run, `python tests/audit_trials.py FIRST LAST` fits every model with each of those seeds.
"""

import argparse
import logging

import numpy as np
from posteriors import declared

import ppl

RNG = np.random.default_rng(1)
X = RNG.normal(size=(40, 4))
CLUSTERS = np.r_[RNG.normal(-2, 1, 25), RNG.normal(2, 1, 15)]


def heavy_prior():
    ppl.Cauchy("x", ppl.StudentT("centre", 1.5), ppl.HalfCauchy("scale", 1), shape=3)
    ppl.Gamma("tiny", 0.05, 1)


def regression():
    ppl.Normal("y", X @ ppl.Normal("b", shape=4), ppl.HalfNormal("sigma"), observed=X[:, 0] + CLUSTERS / 4)


def logistic():
    ppl.Bernoulli("y", logit_p=X @ ppl.Normal("b", shape=4), observed=CLUSTERS > 0)


def schools():
    theta = ppl.Normal("theta", ppl.Normal("mu", 0, 5), ppl.HalfNormal("tau", 5), shape=8)
    ppl.Normal("y", theta, 10, observed=10 * X[:8, 0])


def mixture():
    ppl.NormalMixture("y", ppl.Dirichlet("w", [2, 2]), ppl.Normal("mu", 0, 3, shape=2), 1, observed=CLUSTERS)


def change_point():
    rate, day = ppl.Gamma("rate", 2, 1, shape=2), ppl.DiscreteUniform("day", 0, 39)
    ppl.Poisson("y", ppl.math.switch(np.arange(40) < day, rate[0], rate[1]), observed=np.round(np.abs(CLUSTERS + 2)))


def ball():
    ppl.Potential("inside", ppl.math.switch((ppl.Uniform("x", -1, 1, shape=4) ** 2).sum() < 1, 0, -np.inf))


def walk():
    level = ppl.GaussianRandomWalk("level", 0, 0.3, init_dist=ppl.Normal.dist(), shape=40)
    ppl.Poisson("y", ppl.math.exp(level), observed=np.round(np.abs(CLUSTERS + 2)))


MODELS = {
    "ancestral draws with heavy tails": (heavy_prior, "auto"),
    "a table and a joint normal": (regression, "auto"),
    "resampled weights": (logistic, "auto"),
    "a random walk": (logistic, "mh"),
    "a sweep through a funnel": (schools, "gibbs"),
    "exchangeable labels": (mixture, "auto"),
    "a finite sum": (change_point, "auto"),
    "rejection at a wall": (ball, "auto"),
    "slices at a wall": (ball, "slice"),
    "gradients in forty dimensions": (walk, "auto"),
}


def false_alarms(name, seeds):
    declare, method = MODELS[name]
    model = declared(declare)
    audits = ((seed, ppl.infer(model, method, seed=seed, cores=1, progress=False, check=False).audit) for seed in seeds)
    return [(seed, str(audit)) for seed, audit in audits if not (audit.passed and audit.tests)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    arguments = parser.parse_args()
    logging.getLogger("ppl").setLevel(logging.ERROR)
    for name in MODELS:
        found = false_alarms(name, seeds := range(arguments.first, arguments.last + 1))
        print(f"{name}: {len(found)} of {len(seeds):,} failed", *found, sep="\n  ", flush=True)


if __name__ == "__main__":
    main()
