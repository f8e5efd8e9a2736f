import numpy as np
import pytest

import ppl


@pytest.mark.filterwarnings("ignore::ppl.ConvergenceWarning")
def test_importance_is_dropped_when_the_prior_finds_an_arm_that_it_missed():
    with ppl.Model() as model:
        walk = ppl.GaussianRandomWalk("walk", 0, 1, init_dist=ppl.Normal.dist(), shape=3)
        x = ppl.MvNormal("x", walk / ppl.math.softplus(walk[[1, 2, 2]]), cov=0.6 + 0.4 * np.eye(3))
        ppl.Cauchy("y", x[0], ppl.math.softplus(walk[1]), observed=-1.788)
    assert "mass that it missed" in str(ppl.infer(model, draws=1000, seed=0).plan)
