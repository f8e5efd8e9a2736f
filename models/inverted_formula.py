"""A density typed up to a constant, which sympy integrates and inverts: the log shows the quantile as a formula."""

import ppl

with ppl.Model() as model:
    ppl.Density("speed", pdf=lambda v: v * ppl.math.exp(-(v**2) / 8), lower=0)

if __name__ == "__main__":
    result = ppl.infer(model, seed=1)
    print(f"speed = {result.plan[0].formula}, for a uniform u")
    print(result.summary())
