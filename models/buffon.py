"""Buffon's needle: a probability by simulation, with every variable drawn by its inverse CDF.

A needle of length 1 falls on a floor ruled with lines 1 apart. It crosses one with probability 2 / pi.
"""

import numpy as np

import ppl

with ppl.Model() as model:
    gap = ppl.Uniform("gap", 0, 0.5)  # from the middle of the needle to the nearest line
    angle = ppl.Uniform("angle", 0, np.pi)
    crosses = ppl.Deterministic("crosses", gap <= ppl.math.sin(angle) / 2)

if __name__ == "__main__":
    chance = ppl.expect(model, crosses, seed=1)
    print(f"P(crossing) = {chance}, so pi is about {2 / chance.value:.3f}")
