"""A hidden Markov model with unknown transitions and means, fitted to simulated data.

The states are summed out by forward-backward, the parameters are sampled, and the states are then drawn back. Nothing
tells the two labels apart, so the draws cover both labellings, and `result.ordered` sorts them by their means.
"""

import numpy as np

import ppl

MOVES, MEANS = np.array([[0.95, 0.05], [0.15, 0.85]]), np.array([0.0, 3.0])
rng = np.random.default_rng(1)
states = ppl.MarkovChain(MOVES).sample(300, start=0, seed=rng)
readings = rng.normal(MEANS[states], 1)

with ppl.Model() as model:
    moves = ppl.Dirichlet("moves", np.ones((2, 2)))
    means = ppl.Normal("means", 0, 5, shape=2)
    z = ppl.Markov("z", ppl.Categorical.dist([0.5, 0.5]), lambda z, t: ppl.Categorical.dist(moves[z]), length=300)
    ppl.Normal("y", means[z], 1, observed=readings)

if __name__ == "__main__":
    result = ppl.infer(model, seed=1)
    for name, truth in (("moves", MOVES), ("means", MEANS)):
        print(f"{name}: {result.ordered[name].mean(axis=(0, 1)).round(2).tolist()}, simulated with {truth.tolist()}")
    high = (result["z"] == result["means"].argmax(axis=-1)[..., None]).mean(axis=(0, 1))
    print(f"{((high > 0.5) == states).mean():.0%} of the hidden states are recovered")
