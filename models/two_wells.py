"""A particle with two wells of energy, and density exp(-E(x)). A Markov chain would seldom cross between them.

In one dimension there is no need to: the CDF has no formula, so it is inverted numerically, over both wells.
"""

import ppl


def energy(x):
    return 12 * (x**2 - 1) ** 2 + x / 2


with ppl.Model() as model:
    x = ppl.Density("x", logpdf=lambda x: -energy(x))

if __name__ == "__main__":
    print(ppl.infer(model, seed=1).summary())
    print(f"P(left well) = {ppl.expect(model, x < 0, seed=1)}")
