"""A change point in British coal-mining disasters. Both rates integrate out, so the draws and the evidence are exact.

The yearly counts, 1851 to 1961, come from the dates in Jarrett (1979), Biometrika 66.
"""

import numpy as np

import ppl

years = np.arange(1851, 1962)
disasters = np.array([
    4, 5, 4, 0, 1, 4, 3, 4, 0, 6, 3, 3, 4, 0, 2, 6, 3, 3, 5, 4, 5, 3, 1, 4, 4, 1, 5, 5, 3, 4, 2, 5, 2, 2, 3, 4, 2,
    1, 3, 2, 2, 1, 1, 1, 1, 3, 0, 0, 1, 0, 1, 1, 0, 0, 3, 1, 0, 3, 2, 2, 0, 1, 1, 1, 0, 1, 0, 1, 0, 0, 0, 2, 1, 0,
    0, 0, 1, 1, 0, 2, 3, 3, 1, 1, 2, 1, 1, 1, 1, 2, 4, 2, 0, 0, 1, 4, 0, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 1, 0, 1,
])  # fmt: skip

with ppl.Model() as model:
    year = ppl.DiscreteUniform("year", 1851, 1961)  # the last at the early rate
    early = ppl.Exponential("early", 1.0)
    late = ppl.Exponential("late", 1.0)
    ppl.Poisson("disasters", ppl.math.switch(years <= year, early, late), observed=disasters)

if __name__ == "__main__":
    result = ppl.infer(model, seed=1)
    print(result.summary())
    print(f"The rate fell before 1895 with probability {(result['year'] < 1895).mean():.2f}.")
    print(f"The log evidence is {result.log_evidence:.3f}.")
