"""Coaching effects in eight schools. Written centred, this is a funnel; integrating the normals out leaves only `tau`.

The estimates and their standard errors are from Rubin (1981), "Estimation in parallel randomized experiments".
"""

import numpy as np

import ppl

effect = np.array([28, 8, -3, 7, -1, 1, 18, 12])
error = np.array([15, 10, 16, 11, 9, 11, 10, 18])

with ppl.Model(coords={"school": list("ABCDEFGH")}) as model:
    mu = ppl.Normal("mu", 0, 5)
    tau = ppl.HalfCauchy("tau", 5)
    theta = ppl.Normal("theta", mu, tau, dims="school")
    ppl.Normal("effect", theta, ppl.Data("error", error), observed=effect)

if __name__ == "__main__":
    result = ppl.infer(model, seed=1)
    print(result.summary())
    print(f"School A is the best with probability {(result['theta'].argmax(axis=-1) == 0).mean():.2f}.")
