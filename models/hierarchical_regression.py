"""A regression with an intercept and a slope for each of 30 groups, on simulated data.

The 62 coefficients are jointly normal given the three scales, so they are integrated out and then drawn back exactly.
"""

import numpy as np

import ppl

rng = np.random.default_rng(0)
group, x = rng.integers(30, size=600), rng.normal(size=600)
y = rng.normal(rng.normal(1.0, 0.8, 30)[group] + rng.normal(-0.5, 0.3, 30)[group] * x, 0.6)

with ppl.Model() as model:
    mean_intercept, mean_slope = ppl.Normal("mean_intercept", 0, 5), ppl.Normal("mean_slope", 0, 5)
    sd_intercept, sd_slope = ppl.HalfNormal("sd_intercept", 1), ppl.HalfNormal("sd_slope", 1)
    intercept = ppl.Normal("intercept", mean_intercept, sd_intercept, shape=30)
    slope = ppl.Normal("slope", mean_slope, sd_slope, shape=30)
    noise = ppl.HalfNormal("noise", 1)
    ppl.Normal("y", intercept[group] + slope[group] * x, noise, observed=y)

if __name__ == "__main__":
    truth = {"mean_intercept": 1.0, "mean_slope": -0.5, "sd_intercept": 0.8, "sd_slope": 0.3, "noise": 0.6}
    print(ppl.infer(model, seed=1, keep=truth).summary())
    print("Simulated with", truth)
