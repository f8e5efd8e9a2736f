import numpy as np
import pytest
from scipy import stats

import ppl
from ppl.inference.compiled import program_of
from ppl.strategies import smc
from ppl.strategies.targets import batched


def test_the_error_of_the_evidence_covers_and_would_not_without_students_t():
    with ppl.Model() as model:
        ppl.Binomial("y", 20, ppl.Beta("p", 2, 2), observed=3)
    results = [ppl.infer(model, "smc", seed=seed, cores=1, check=False) for seed in range(200)]
    exact = stats.betabinom.logpmf(3, 20, 2, 2)
    z = np.array([(result.log_evidence - exact) / result.log_evidence_error for result in results])

    def covers(z):
        return stats.binomtest(int((np.abs(z) < 1.96).sum()), len(z), 0.95).pvalue > 1e-3

    assert covers(z)
    assert not covers(z * stats.t(3).ppf(0.975) / 1.96)


class Started(BaseException):
    """Ends a run as its tempering begins."""


@pytest.mark.parametrize(("noise", "is_heavy"), [(9.0, True), (0.1, False)])
def test_particles_start_from_the_prior_where_the_mixture_falls_short_of_a_tail(noise, is_heavy, monkeypatch):
    """Three noisy doses cannot bound a slope."""

    def temper(log_density, reference, *_):
        raise Started(isinstance(reference, smc.FromPrior))

    monkeypatch.setattr(smc, "temper", temper)
    with ppl.Model() as model:
        line = ppl.Normal("line", 0, 30, shape=2)
        dose = ppl.Normal("dose", np.array([10.0, 25, 40]), noise)
        ppl.Binomial("y", 40, logit_p=line[0] + line[1] * dose, observed=[16, 19, 27])
    from_prior = []
    for seed in range(5):
        with pytest.raises(Started) as started:
            ppl.infer(model, "smc", seed=seed, cores=1)
        from_prior += started.value.args
    assert np.median(from_prior) == is_heavy


def test_tempering_starts_from_the_modes_that_another_plan_has_scouted(monkeypatch):
    def mixture():
        with ppl.Model() as model:
            means = ppl.Normal("means", [-1, 2], 3)
            ppl.NormalMixture("y", [0.4, 0.6], means, 1, observed=[-2, -1, 3, 4])
        return model

    def fit(model, method):
        return ppl.infer(model, method, seed=0, check=False)["means"]

    afresh = fit(mixture(), "smc")
    searches, scouted = [], batched.scouted
    monkeypatch.setattr(batched, "scouted", lambda *args: searches.append(args) or scouted(*args))
    fit(model := mixture(), "importance")
    np.testing.assert_array_equal(fit(model, "smc"), afresh)
    assert len(searches) == 1


def test_a_start_from_the_prior_drops_the_draws_that_are_out_of_order():
    with ppl.Model() as model:
        x = ppl.Normal("x", 0, [1, 3], transform=ppl.distributions.transforms.ordered)
        ppl.Cauchy("y", x[1], 1, observed=1)
    (choice,) = program_of(model, "smc").independent
    points = smc.FromPrior(batched.Target(choice.block)).draw(4000, np.random.default_rng(1))
    assert abs(np.isfinite(points).all(axis=0).mean() - 0.5) < 4.5 * 0.5 / 4000**0.5
