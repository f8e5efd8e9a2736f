"""A prior under a hard constraint, sampled by rejection: the prior itself is the envelope.

Three lengths are uniform, given that they make a triangle. Half of all triples do, which the evidence shows.
"""

import numpy as np

import ppl

with ppl.Model() as model:
    sides = ppl.Uniform("sides", 0, 1, shape=3)
    ppl.Potential("triangle", ppl.math.switch(2 * sides < sides.sum(), 0, -np.inf))

if __name__ == "__main__":
    result = ppl.infer(model, seed=1)
    print(result.summary())
    print(f"P(triangle) = {np.exp(result.log_evidence):.3f}")
