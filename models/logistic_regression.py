"""Logistic regression on simulated data. Nothing is conjugate, but three dimensions are few: importance sampling."""

import numpy as np

import ppl

rng = np.random.default_rng(0)
doses = rng.normal(size=(200, 2))
cured = rng.logistic(size=200) < -0.5 + doses @ [1.5, -0.7]

with ppl.Model(coords={"drug": ["first", "second"]}) as model:
    dose = ppl.Data("dose", doses)
    log_odds = ppl.Normal("intercept", 0, 2.5) + dose @ ppl.Normal("effect", 0, 2.5, dims="drug")
    ppl.Bernoulli("cured", logit_p=log_odds, observed=cured)

if __name__ == "__main__":
    result = ppl.infer(model, seed=1)
    print(result.summary())
    new = ppl.predict(model, result, data={"dose": [[0, 0], [2, 0]]}, seed=2)
    print("Chance of a cure with no dose, and with 2 of the first drug:", new["cured"].mean(axis=(0, 1)).round(2))
