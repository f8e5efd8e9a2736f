import numpy as np
import pytest

import ppl
from ppl.graph.joint import Joint, log_density
from ppl.graph.trials import trial_point
from ppl.ir.nodes import stages_under
from ppl.ir.passes.optimise import optimised

ROWS = 600
LIKELIHOODS = {
    "normal": lambda rng, b, s, g: ppl.Normal("y", b[g], s, observed=rng.normal(size=ROWS)),
    "far from zero": lambda rng, b, s, g: ppl.Normal("y", b[0] + 1e6, s, observed=1e6 + rng.normal(size=ROWS)),
    "weighted regression": lambda rng, b, s, g: ppl.Normal(
        "y", rng.normal(size=(ROWS, 3)) @ b, s * rng.uniform(1, 2, ROWS), observed=rng.normal(size=ROWS)
    ),
    "lognormal": lambda rng, b, s, g: ppl.LogNormal("y", b[g], s, observed=rng.lognormal(size=ROWS)),
    "exposure": lambda rng, b, s, g: ppl.Poisson(
        "y", ppl.math.exp(b)[g] * rng.uniform(1, 2, ROWS), observed=rng.poisson(1, ROWS)
    ),
    "gamma": lambda rng, b, s, g: ppl.Gamma("y", s, ppl.math.exp(b[g]), observed=rng.gamma(2, size=ROWS)),
    "logistic": lambda rng, b, s, g: ppl.Bernoulli("y", logit_p=b[g], observed=rng.integers(2, size=ROWS)),
    "repeats": lambda rng, b, s, g: ppl.StudentT("y", 3, b[g], s, observed=rng.integers(4, size=ROWS)),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_sufficient_statistics_keep_the_density_and_drop_the_rows(name, seed):
    rng = np.random.default_rng(seed)
    with ppl.Model() as model:
        LIKELIHOODS[name](rng, ppl.Normal("b", shape=3), ppl.HalfNormal("s"), rng.integers(3, size=ROWS))
    joint = Joint(model)
    point, original = trial_point(joint), log_density(joint.factors)
    (reduced,) = optimised([original])
    np.testing.assert_allclose(point[reduced], point[original], rtol=1e-8)
    assert max(plate.rows for stage in stages_under([reduced]) for plate in stage.plates) <= 30
