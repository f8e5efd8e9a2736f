"""A mixture of three normals with a label for each observation, on simulated data.

The labels are summed out. The posterior cannot tell the components apart, so the draws cover every labelling equally,
and the summary also gives the components in the order of their means.
"""

import numpy as np

import ppl

y = np.random.default_rng(0).normal(np.repeat([-4.0, 0.0, 5.0], [60, 100, 140]), 1.0)

with ppl.Model() as model:
    weight = ppl.Dirichlet("weight", [2, 2, 2])
    mean = ppl.Normal("mean", 0, 5, shape=3)
    spread = ppl.HalfNormal("spread", 2)
    label = ppl.Categorical("label", weight, shape=len(y))
    ppl.Normal("y", mean[label], spread, observed=y)
    ppl.Deterministic("first_two_together", label[0] == label[1])  # a question that no labelling changes

if __name__ == "__main__":
    print(ppl.infer(model, seed=1, keep=["weight", "mean", "spread", "first_two_together"]).summary())
