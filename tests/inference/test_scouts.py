"""Chains that all settle in one state of a discrete variable are found out by others."""

import re

import numpy as np
import pytest
from posteriors import assert_right, declared, fit
from scipy import special, stats

import ppl

SEEN = np.array([5, 8, 14, 10, 7, 3, 11, 12, 16, 4])


def herd(chance_of_many):
    def declare():
        size = ppl.Poisson("size", 20 + 980 * ppl.Bernoulli("is_large", chance_of_many))
        ppl.Binomial("seen", size, ppl.Beta("p", 1, 1), observed=SEEN)

    return declare


def exact_sizes(chance_of_many):
    size = np.arange(SEEN.max(), 2000)
    ways = np.log(special.comb(size[:, None], SEEN)).sum(axis=1)
    likelihood = special.softmax(ways + special.betaln(1 + SEEN.sum(), 1 + SEEN.size * size - SEEN.sum()))
    mass = likelihood * (stats.poisson.pmf(size[:, None], [20, 1000]) @ [1 - chance_of_many, chance_of_many])
    return size, mass / mass.sum()


@pytest.mark.parametrize("start", [20, 1000])
def test_chains_that_agree_on_one_mode_of_a_count_warn_of_the_other(start):
    with pytest.warns(ppl.ConvergenceWarning, match="another start") as caught:
        ppl.infer(declared(herd(0.5)), seed=1, init={"size": start, "p": 9 / start})
    size, mass = exact_sizes(0.5)
    share = float(re.search(r"([\d.]+)% of the mass", str(caught[0].message))[1]) / 100
    assert abs(special.logit(share) - special.logit(mass[abs(size - start) > 500].sum())) < 1


def test_a_mode_with_no_mass_gives_no_warning():
    size, mass = exact_sizes(1 - 1e-7)
    result = fit(herd(1 - 1e-7), init={"size": 1000, "p": 0.009})
    assert_right(result["size"], mass @ size, np.sqrt(mass @ (size - mass @ size) ** 2))
