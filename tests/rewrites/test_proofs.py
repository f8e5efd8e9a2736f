"""A rewrite is made where it is proved, and never for agreement near zero, on a grid or within a tolerance."""

import numpy as np
import pytest
import sympy
from posteriors import assert_right, declared, fit, methods, midpoints, on_grid
from scipy import special, stats

import ppl

CLUSTERS = np.r_[np.linspace(-4, -2, 9), np.linspace(2, 4, 4)]


def is_exchangeable(declare):
    return "exchangeable" in str(ppl.explain(declared(declare)))


def mixture(centres=0.0, weights=(0.5, 0.5), scale=1.0, name="mu"):
    mu = ppl.Normal(name, centres, 5 * scale, shape=2)
    ppl.NormalMixture(f"y of {name}", weights, mu, scale, observed=scale * CLUSTERS)
    return mu


def two_means(weights=(0.5, 0.5), allowed=lambda a, b: True):
    def log_density(a, b):
        terms = [
            np.logaddexp(np.log(weights[0]) - (y - a) ** 2 / 2, np.log(weights[1]) - (y - b) ** 2 / 2) for y in CLUSTERS
        ]
        return np.where(allowed(a, b), sum(terms) - (a**2 + b**2) / 50, -np.inf)

    return zip(*on_grid(log_density, *[midpoints(-8, 8, 320)] * 2))


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_labels_are_exchangeable_at_any_scale_only_if_their_priors_are(scale):
    assert is_exchangeable(lambda: mixture(scale=scale))
    assert not is_exchangeable(lambda: mixture(np.array([0, 1e-9]) * scale, scale=scale))
    assert not is_exchangeable(lambda: mixture(weights=[0.5 + 1e-12, 0.5 - 1e-12], scale=scale))


def test_a_wall_far_from_zero_breaks_a_symmetry():
    def declare():
        ppl.Potential("wall", ppl.math.switch(mixture()[0] < 2.5, 0, -np.inf))

    assert_right(fit(declare)["mu"], *two_means(allowed=lambda a, b: a < 2.5))


def test_new_data_can_break_a_symmetry():
    model = declared(lambda: mixture(weights=ppl.Data("w", [0.5, 0.5])))
    assert "exchangeable" in str(ppl.infer(model, seed=1).plan)
    ppl.set_data({"w": [0.6, 0.4]}, model)
    assert_right(ppl.infer(model, seed=1)["mu"], *two_means([0.6, 0.4]))


def test_two_mixtures_are_relabelled_apart():
    result = fit(lambda: (mixture(name="a"), mixture(name="b")))
    assert_right(np.sign(result["a"][..., 0]) * np.sign(result["b"][..., 0]), 0, 1)


def test_every_label_flipped_together_is_a_symmetry():
    agree = 1.0 * (np.arange(12)[:, None] % 2 == np.arange(12) % 2)

    def declare():
        voter, motion = ppl.Bernoulli("voter", 0.5, shape=(12, 1)), ppl.Bernoulli("motion", 0.5, shape=(1, 12))
        ppl.Bernoulli("vote", ppl.math.switch(voter - motion, 0.1, ppl.Uniform("loyalty", 0.5, 1)), observed=agree)

    assert_right(fit(declare)["motion"], 0.5, 0.5)


@pytest.mark.parametrize("order", [1, -1])
def test_variables_from_a_long_loop_keep_their_own_supports(order):
    def declare():
        for k in range(14)[::order]:
            ppl.Normal(f"y{k}", ppl.Categorical(f"z{k}", np.ones(2 + k // 7) / (2 + k // 7)), 1, observed=1.8)

    result = fit(declare)
    for name, states in (("z0", 2), ("z13", 3)):
        assert_right(result[name], *on_grid(lambda z: -((z - 1.8) ** 2) / 2, np.arange(states))[0])


@pytest.mark.parametrize("shift", [0, 6, 1e6])
def test_a_parameter_is_kept_in_range_however_far_from_zero_it_would_leave(shift):
    spread = max(2 * shift, 1)
    right = stats.truncnorm(-shift / spread, np.inf, 0, spread)
    assert_right(fit(lambda: ppl.Poisson("n", shift + ppl.Normal("a", 0, spread)))["a"], right.mean(), right.std())


def test_an_effect_beyond_the_grid_is_not_lost():
    rows = np.r_[np.linspace(-1, 1, 38), 11, 11].reshape(20, 2)

    def declare():
        u = ppl.Normal("u", 0, ppl.Uniform("spread", 0.99, 1.01), shape=20)
        ppl.Mixture("y", [0.98, 0.02], [ppl.Normal.dist(u[:, None], 0.4), ppl.Normal.dist(0, 1.5)], observed=rows)

    # The spread is all but 1. A mode at 0 has a thousandth of the mass and over half the variance, so the plain
    # moments would rest on some four draws. Those of max(u, 9) do not, and still show if the mode at 10 is lost.
    u = midpoints(-6, 15)
    density = stats.norm.pdf(u) * (0.98 * stats.norm.pdf(11, u, 0.4) + 0.02 * stats.norm.pdf(11, 0, 1.5)) ** 2
    mean = np.average(np.maximum(u, 9), weights=density)
    sd = np.sqrt(np.average((np.maximum(u, 9) - mean) ** 2, weights=density))
    assert_right(np.maximum(fit(declare)["u"][..., -1], 9), mean, sd)


class Subclass(ppl.Normal):
    pass


class Typed(ppl.Distribution):
    parameters = {"mu": ppl.domains.real, "sigma": ppl.domains.positive}

    @staticmethod
    def log_density(x, mu, sigma):
        return -(((x - mu) / sigma) ** 2) / 2 - sympy.log(sigma) - sympy.log(2 * sympy.pi) / 2


class Spiked(ppl.Normal):
    """A Laplace distribution, which inherits a normal's generator and CDF."""

    @staticmethod
    def log_density(x, mu, sigma):
        return -abs(x - mu) / sigma - sympy.log(2 * sigma)


@pytest.mark.parametrize(("law", "integrated"), [(ppl.Normal, True), (Subclass, True), (Typed, True), (Spiked, False)])
def test_quadrature_knows_a_normal_by_its_density(law, integrated):
    def declare():
        ppl.Binomial("y", 9, logit_p=law("u", ppl.Normal("mu"), 1, shape=15), observed=np.arange(15) % 8)

    assert (methods(ppl.explain(declared(declare)))["u"] == "quadrature") == integrated


def test_a_subclass_with_another_density_inherits_no_generator():
    assert_right(fit(lambda: Spiked("x", 0, 1))["x"], 0, 2**0.5)


def test_a_narrow_peak_between_bounds_is_found():
    times = np.random.default_rng(3).uniform(0, 300, 30)

    def declare():
        ppl.Normal("y", ppl.math.cos(ppl.Uniform("f", 0, 80) * times), 0.25, observed=np.cos(63.7 * times))

    def log_density(f):
        return -8 * ((np.cos(f[:, None] * times) - np.cos(63.7 * times)) ** 2).sum(axis=1)

    assert_right(fit(declare)["f"], *on_grid(log_density, midpoints(63.69, 63.71))[0])


def test_a_censored_unknown_keeps_its_atom():
    result = fit(lambda: ppl.Normal("y", ppl.Censored("x", ppl.Normal.dist(), upper=0), 1, observed=0))
    assert_right(1.0 * (result["x"] == 0), p := 1 / (1 + 0.5**0.5), (p * (1 - p)) ** 0.5)


def test_the_cdf_of_a_mixture_counts_its_atoms():
    parts = [ppl.Censored.dist(ppl.Normal.dist(mu), 1, None) for mu in (0, 2)]
    right = [0, *(0.25 * special.ndtr(x) + 0.75 * special.ndtr(x - 2) for x in (1, 2.5))]
    np.testing.assert_allclose(ppl.Mixture.dist([0.25, 0.75], parts).cdf([0.5, 1, 2.5]), right)


def test_a_coupled_normal_is_refused_for_what_stops_the_joint_form():
    def declare():
        x = ppl.Normal("x", shape=3)
        ppl.Normal("y", x[0] * x[1] + x[2], 1, observed=1.0)

    (step,) = ppl.explain(declared(declare))
    assert "depend on each other" not in step.refused["conjugate"]
