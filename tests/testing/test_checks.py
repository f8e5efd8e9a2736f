"""One call passes a right plug-in, and says what is wrong with a faulty one."""

import numpy as np
import pytest
from sympy import exp, log, sqrt

import ppl
from ppl.domains import positive
from ppl.testing import check_distribution, check_strategy


class LogWalk(ppl.Strategy):
    name, jacobian, scale = "log_walk", 1, 1.0

    def bid(self, block):
        if not isinstance(block.distribution, ppl.Gamma):
            return ppl.Refusal("needs a positive variable")
        return ppl.Bid(ppl.Rank.RANDOM_WALK, "a walk on the logarithm")

    def step(self, state, rng):
        new = state.value * np.exp(move := self.scale * rng.standard_normal())
        ratio = state.log_density(new) - state.log_density(state.value) + self.jacobian * move
        return new if -rng.exponential() < ratio else state.value


class Rayleigh(ppl.Distribution):
    parameters = {"sigma": positive}
    support = positive

    @staticmethod
    def log_density(x, sigma):
        return log(x) - 2 * log(sigma) - (x / sigma) ** 2 / 2


def test_a_right_strategy_passes_on_what_it_takes():
    assert check_strategy(LogWalk) == ["positive rate"]


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({"jacobian": 0}, "positive rate: its draws miss the exact posterior"),
        ({"scale": 0.02}, "hardly moves|miss the exact"),
        ({"step": lambda self, state, rng: np.random.default_rng().gamma(3, 0.5)}, "one seed gave different draws"),
        ({"step": lambda self, state, rng: rng.gamma(3, 0.5)}, "Geweke's test fails"),
        ({"step": lambda self, state, rng: -1.0}, "not a value of shape"),
        ({"bid": lambda self, block: block.nothing}, "raised AttributeError"),
        ({"bid": lambda self, block: ppl.Refusal("shy")}, "nothing was checked.*shy"),
    ],
)
def test_a_faulty_strategy_fails(faults, words):
    with pytest.raises(AssertionError, match=words):
        check_strategy(type("Faulty", (LogWalk,), faults), draws=1000)


@pytest.mark.parametrize(
    ("cls", "params"),
    [(Rayleigh, [2]), (ppl.StudentT, [1.5]), (ppl.Beta, [0.5, 2]), (ppl.Poisson, [4]), (ppl.Bernoulli, [0.3])],
)
def test_a_right_distribution_passes(cls, params):
    check_distribution(cls, *params)


@pytest.mark.parametrize(
    ("method", "formula", "words"),
    [
        ("log_density", lambda x, sigma: log(x) - log(sigma) - (x / sigma) ** 2 / 2, "total mass is 2, not 1"),
        ("log_density", lambda x, sigma: log(x), "fails"),
        ("log_density", lambda x, sigma: np.log(x), "raised TypeError"),
        ("log_cdf", lambda x, sigma: log(1 - exp(-((x / sigma) ** 2))), "its CDF at"),
        ("quantile", lambda u, sigma: sigma * sqrt(-2 * log(u)), "its quantile at"),
    ],
)
def test_a_faulty_distribution_fails(method, formula, words):
    with pytest.raises(AssertionError, match=words):
        check_distribution(type("Faulty", (Rayleigh,), {method: staticmethod(formula)}), 2)


def test_a_faulty_generator_fails():
    class Faulty(ppl.Gamma):
        @staticmethod
        def variate(alpha, beta):
            return 1.05 * ppl.Gamma.variate(alpha, beta)

    with pytest.raises(AssertionError, match="its draws miss its density"):
        check_distribution(Faulty, 3, 2)


def test_a_generator_with_the_right_margins_and_the_wrong_correlation_fails():
    class Pair(ppl.MultivariateDistribution):
        parameters, signature = {"mu": ppl.domains.real}, "(k)->(k)"

        @staticmethod
        def log_density(x, mu):
            return ppl.MvNormal.dist(mu, [[1, 0.5], [0.5, 1]]).logp(x)

        @staticmethod
        def generate(draw, mu):
            return draw(ppl.Normal.dist(mu, 1))

    with pytest.raises(AssertionError, match="quantile of the log density"):
        check_distribution(Pair, np.zeros(2))
