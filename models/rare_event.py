"""A failure too rare to meet by simulation, found by adaptive importance sampling.

Four loads act on a beam that fails when their sum passes its strength. The margin between the two is normal, six
standard deviations above zero, so the exact probability is 9.87e-10.
"""

import ppl

with ppl.Model() as model:
    loads = ppl.Normal("loads", 10, 2, shape=4)
    strength = ppl.Normal("strength", 70, 3)

if __name__ == "__main__":
    print(f"P(failure) = {ppl.expect(model, loads.sum() > strength, seed=1)}")
