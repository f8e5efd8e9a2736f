"""The chest clinic: what ails a breathless patient who has been to Asia and has a shadow on an X-ray?

`either` is a logical OR, which traps a Gibbs sampler; variable elimination gives exact draws. The network and its
fictitious probabilities are from Lauritzen and Spiegelhalter (1988), Journal of the Royal Statistical Society B 50.
"""

import ppl
from ppl.math import switch

with ppl.Model() as model:
    asia = ppl.Bernoulli("asia", 0.01, observed=1)
    smoker = ppl.Bernoulli("smoker", 0.5)
    tuberculosis = ppl.Bernoulli("tuberculosis", switch(asia, 0.05, 0.01))
    cancer = ppl.Bernoulli("cancer", switch(smoker, 0.1, 0.01))
    bronchitis = ppl.Bernoulli("bronchitis", switch(smoker, 0.6, 0.3))
    either = tuberculosis | cancer
    ppl.Bernoulli("xray", switch(either, 0.98, 0.05), observed=1)
    table = ppl.Data("table", [[0.1, 0.8], [0.7, 0.9]])
    ppl.Bernoulli("breathless", table[either, bronchitis], observed=1)

if __name__ == "__main__":
    result = ppl.infer(model, draws=10_000, seed=1)
    for name in ("tuberculosis", "cancer", "bronchitis"):
        print(f"P({name} | evidence) = {result[name].mean():.2f}")
