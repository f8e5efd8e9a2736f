"""Failure rates of ten pumps: a gamma-Poisson hierarchy, and the Gibbs sampler that the algebra derives for it.

The data are from Gaver and O'Muircheartaigh (1987), and the priors from George, Makov and Smith (1993), as in the
BUGS example "Pumps".
"""

import numpy as np

import ppl

failures = np.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22])
hours = np.array([94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5])  # in thousands

with ppl.Model() as model:
    alpha = ppl.Exponential("alpha", 1.0)
    beta = ppl.Gamma("beta", 0.1, 1.0)
    theta = ppl.Gamma("theta", alpha, beta, shape=10)
    ppl.Poisson("failures", theta * ppl.Data("hours", hours), observed=failures)

if __name__ == "__main__":
    ppl.explain(model, method="gibbs")  # logs each full conditional, with its Markov blanket
    result = ppl.infer(model, seed=1)  # integrates theta out, and samples the two dimensions that are left
    print(result.summary())
