"""Two normals with correlation 0.9, by Gibbs sampling: the log shows each full conditional, as it was derived.

The sampler moves along one axis at a time, so its draws are correlated. Left to choose, ppl draws the pair exactly.
"""

import numpy as np

import ppl

rho = 0.9

with ppl.Model() as model:
    x = ppl.Normal("x", 0, 1)
    ppl.Normal("y", rho * x, np.sqrt(1 - rho**2))

if __name__ == "__main__":
    result = ppl.infer(model, method="gibbs", seed=1)
    print(result.summary())
    print(f"correlation = {np.corrcoef(result['x'].ravel(), result['y'].ravel())[0, 1]:.3f}")
