"""A definite integral as an expectation: that of exp(-x) * cos(x * y) over x > 0 and 0 < y < 1, which is pi / 4.

The factor exp(-x) becomes the density of x, so draws fall where the integrand is large. Both are drawn by formula.
"""

import numpy as np

import ppl

with ppl.Model() as model:
    x = ppl.Exponential("x", 1)
    y = ppl.Uniform("y", 0, 1)

if __name__ == "__main__":
    print(f"integral = {ppl.expect(model, ppl.math.cos(x * y), seed=1, precision=0.001)}, exactly {np.pi / 4:.5f}")
