"""Kinds of model on which samplers go silently wrong. Each must be right, warn, or be refused with the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from posteriors import assert_right, declared, fit, midpoints, on_grid
from scipy import stats

import ppl
from ppl import Bernoulli, Beta, Flat, Gamma, HalfFlat, Normal, Poisson, Potential
from ppl.math import exp, switch

NEAR_ONE_BILLION = 1e9 + np.linspace(-1, 1, 30)
SPREAD = np.linspace(-1, 1, 30).var() * 30
FAR_TAIL = on_grid(lambda x: stats.norm.logpdf(x) + stats.norm.logcdf(x - 80), midpoints(30, 50))[0]


def require(condition):
    Potential("rule", switch(condition, 0, -np.inf))


def moments(law):
    return law.mean(), law.std()


FLOATING_POINT = {
    "a prior 45 sd out": (lambda: ppl.TruncatedNormal("x", upper=-45), moments(stats.truncnorm(-np.inf, -45))),
    "a gamma tail": (lambda: ppl.Truncated("x", Gamma.dist(1, 1), lower=900), (901, 1)),
    "a probit 40 sd out": (lambda: Bernoulli("y", ppl.math.invprobit(Normal("x") - 80), observed=1), FAR_TAIL),
    "censoring 40 sd out": (lambda: ppl.Censored("y", Normal.dist(Normal("x")), upper=80, observed=80), FAR_TAIL),
    "tiny concentrations": (lambda: ppl.Dirichlet("x", [1e-4, 3e-4]), moments(stats.beta([1e-4, 3e-4], [3e-4, 1e-4]))),
    "a tiny shape in a hierarchy": (
        lambda: Poisson("y", Gamma("rate", ppl.Exponential("x", 1e4), 1, shape=3), observed=[0, 0, 1]),
        moments(stats.gamma(2, scale=1 / (1e4 + 3 * np.log(2)))),
    ),
    "a tiny beta under a normal": (
        lambda: Normal("y", Beta("x", 1e-4, 1e-4), 1, observed=1),
        moments(stats.bernoulli(1 / (1 + np.exp(-0.5)))),
    ),
    "counts past 32 bits": (
        lambda: ppl.Binomial("y", 10**12, Beta("x", 1, 1), observed=3 * 10**11),
        (0.3, np.sqrt(0.21e-12)),
    ),
    "a huge unknown count": (lambda: ppl.Binomial("y", Poisson("x", 1e10), 0.5, observed=5 * 10**9), (1e10, 5e9**0.5)),
    "an offset of 1e9": (
        lambda: Normal("y", Flat("x"), HalfFlat("sd"), observed=NEAR_ONE_BILLION),
        (1e9, np.sqrt(SPREAD / 30 / 26)),
    ),
    "a precision at an offset of 1e9": (
        lambda: Normal("y", Flat("mu"), tau=Gamma("x", 1, 1), observed=NEAR_ONE_BILLION),
        moments(stats.gamma(15.5, scale=1 / (1 + SPREAD / 2))),
    ),
    "huge degrees of freedom": (
        lambda: ppl.StudentT("y", ppl.Uniform("nu", 1e15, 2e15), Normal("x"), 1, observed=[1, 2]),
        (1, 3**-0.5),
    ),
    "a huge shape over a conjugate leaf": (
        lambda: Poisson("y", Gamma("rate", 1e14, 1e14 / Gamma("x", 2, 1), shape=2), observed=[1, 3]),
        moments(stats.gamma(6, scale=1 / 3)),
    ),
}


@pytest.mark.parametrize("case", FLOATING_POINT)
def test_floating_point_does_not_spoil_the_answer(case):
    declare, exact = FLOATING_POINT[case]
    assert_right(fit(declare)["x"], *exact)


def test_weights_that_underflow_still_weigh():
    result = fit(lambda: Normal("y", Normal("x", 0, 1e3), 1, observed=np.linspace(-5, 7, 40_000)), "importance")
    assert_right(result["x"], 1, 0.005)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: Poisson("y", Gamma("x", ppl.Exponential("a", 1e4), 1, shape=3), observed=[0, 0, 1]), "underflow"),
        (lambda: Bernoulli("y", Beta("x", 1, ppl.Exponential("a", 1e4), shape=3), observed=[1, 1, 1]), "round to one"),
    ],
)
def test_gibbs_warns_of_draws_that_floats_cannot_hold(declare, words):
    with pytest.warns(ppl.ConvergenceWarning, match=f"Draws of x {words}"):
        ppl.infer(declared(declare), "gibbs", seed=1)


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_a_logical_or_traps_no_chain(method):
    def declare():
        either = Bernoulli("either", Bernoulli("a", 0.1) | Bernoulli("b", 0.2))
        Bernoulli("alarm", switch(either, 0.8, 0.1), observed=1)

    result = fit(declare, method, init={"a": 0, "b": 0, "either": 0})
    assert_right(result["either"], *moments(stats.bernoulli(0.28 * 0.8 / (0.28 * 0.8 + 0.72 * 0.1))))


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_a_failure_is_possible_where_success_is_not(method):
    def declare():
        Bernoulli("y", switch(Bernoulli("x", 0.5), ppl.math.sigmoid(Normal("odds")), 0), observed=0)

    assert_right(fit(declare, method)["x"], *moments(stats.bernoulli(1 / 3)))


def test_chains_that_share_one_trap_warn():
    model = declared(lambda: require(Bernoulli("x", 0.5, shape=40).sum() == 20))
    with pytest.warns(ppl.ConvergenceWarning, match="hard constraint ties x"):
        ppl.infer(model, seed=1, init={"x": np.arange(40) % 2})


def test_counts_with_a_fixed_total_move_together():
    result = fit(lambda: require(Poisson("x", 3) + Poisson("other", 6) == 12))
    assert_right(result["x"], *moments(stats.binom(12, 1 / 3)))


def test_a_thin_ridge_is_right_by_default_and_warns_under_gibbs():
    def declare():
        Normal("y", Normal("x") + ppl.Laplace("other", 0, 1), 1e-6, observed=1)

    assert_right(fit(declare)["x"], *on_grid(lambda x: -(x**2) / 2 - abs(1 - x), midpoints(-8, 8))[0])
    with pytest.warns(ppl.ConvergenceWarning, match="R-hat"):
        assert ppl.infer(declared(declare), "gibbs", seed=1)["x"].shape[1] <= 4000  # and gives up early


@pytest.mark.parametrize("dimension", [1, 3, 12])
def test_unequal_modes_get_their_weights(dimension):
    def declare():
        x = Normal("x", 0.5, 2, shape=dimension)
        Normal("y", x[0] ** 2, 0.3, observed=9)

    exact = on_grid(lambda x: stats.norm.logpdf(x, 0.5, 2) + stats.norm.logpdf(9, x**2, 0.3), midpoints(-4, 4))
    assert_right(fit(declare)["x"][..., 0], *exact[0])


def test_exchangeable_labels_are_covered_equally():
    y = [-4.1, -3.9, -4.0, 3.8, 4.2, 4.0]
    result = fit(lambda: ppl.NormalMixture("y", [0.5, 0.5], Normal("x", 0, 5, shape=2), observed=y))
    assert_right(result["x"], 0, np.hypot(12 / 3.04, 3.04**-0.5))


@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_a_funnel_is_explored_to_its_neck(method):
    def declare():
        Normal("y", Normal("x", 0, exp(Normal("v", 0, 3) / 2), shape=9), 30, observed=np.zeros(9))

    exact = on_grid(lambda v: -(v**2) / 18 - 4.5 * np.log(900 + np.exp(v)), midpoints(-20, 20))
    assert_right(fit(declare, method)["v"], *exact[0])


@pytest.mark.parametrize("method", ["auto", "slice"])
def test_an_order_that_almost_no_start_has_is_sampled(method):
    def declare():
        x = Normal("x", shape=12)
        require(x[:-1] < x[1:])

    least = on_grid(lambda x: stats.norm.logpdf(x) + 11 * stats.norm.logsf(x), midpoints(-8, 8))
    assert_right(fit(declare, method)["x"][..., 0], *least[0])


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_a_scale_is_positive_even_with_no_data_below_it(method):
    def declare():
        Normal("y", 0, Normal("x", 3, 2))

    assert_right(fit(declare, method)["x"], *moments(stats.truncnorm(-1.5, np.inf, 3, 2)))


NO_ANSWER = {
    "one success": (lambda: Bernoulli("y", logit_p=Flat("slope"), observed=1), "slope is improper"),
    "no data": (lambda: Flat("lonely"), "lonely is improper"),
    "a ridge": (lambda: Normal("y", Flat("a") + Flat("b"), observed=[1, 2]), "[ab] is improper"),
    "a logistic ridge": (lambda: Bernoulli("y", logit_p=Flat("a") + Flat("b"), observed=[0, 1]), "[ab] is improper"),
    "separation": (
        lambda: Bernoulli("y", logit_p=Flat("a") + Flat("b") * np.arange(1, 5), observed=[0, 0, 1, 1]),
        "[ab] is improper",
    ),
    "too few data for a scale": (lambda: Normal("y", Flat("mu"), HalfFlat("sd"), observed=[1, 2]), "sd is improper"),
    "a flat log scale": (
        lambda: Normal("y", Normal("effect", 0, exp(Flat("log_sd")), shape=4), 1, observed=[3, -2, 1, 0]),
        "log_sd is improper",
    ),
    "data out of reach": (lambda: ppl.Uniform("y", 0, ppl.Uniform("top"), observed=2), "y: .*probability zero.*top"),
    "impossible evidence": (lambda: Bernoulli("y", Bernoulli("a", 1.0) | Bernoulli("b", 0.5), observed=0), "zero"),
    "an equality of reals": (lambda: require(Normal("a") == Normal("b")), "rule: .*probability zero"),
}


@pytest.mark.parametrize("case", NO_ANSWER)
def test_a_model_with_no_answer_is_refused_by_name(case):
    declare, words = NO_ANSWER[case]
    with pytest.raises(ppl.Error, match=words):
        fit(declare)


@pytest.mark.parametrize("method", ["auto", "nuts", "gibbs"])
def test_flat_priors_on_a_proper_hierarchy_give_its_posterior(method):
    y = np.array([3, -2, 1, 0, 5, 2, 8, -6, 4, -3, 7, 1])

    def declare():
        Normal("y", Normal("effect", Flat("mu"), HalfFlat("sd"), shape=y.size), 1, observed=y)

    def log_density(sd):  # with the effects and their mean integrated out
        return -(y.size - 1) / 2 * np.log1p(sd**2) - y.size * y.var() / (2 * (1 + sd**2))

    ((mean, spread),) = on_grid(log_density, midpoints(0, 200))
    result = fit(declare, method)
    assert_right(result["sd"], mean, spread)
    assert_right(result["mu"], y.mean(), np.sqrt((1 + mean**2 + spread**2) / y.size))


def test_a_flat_coefficient_on_a_tiny_predictor_is_not_refused():
    def declare():
        mean = exp(Flat("slope") * np.array([0.001, 0.002, 0.003]))
        ppl.NegativeBinomial("y", mu=mean, alpha=Gamma("alpha", 5, 1), observed=[3, 8, 20])

    assert 500 < fit(declare)["slope"].mean() < 1500


def test_data_with_no_error_at_all_bring_a_warning():
    with pytest.warns(ppl.ConvergenceWarning):
        ppl.infer(declared(lambda: Normal("y", Normal("mu"), ppl.HalfNormal("sd"), observed=[1, 1, 1, 1])), seed=1)


def test_a_start_outside_the_support_is_refused():
    with pytest.raises(ppl.Error, match=r"share.*1\.5"):
        fit(lambda: Bernoulli("y", Beta("share", 2, 2), observed=1), "mh", init={"share": 1.5})


HOLDERS = {
    "list": list,
    "bytes": lambda a: a.astype("u1"),
    "half precision": lambda a: a.astype("f2"),
    "big-endian": lambda a: a.astype(">i4"),
    "strided": lambda a: a[::-1].copy()[::-1],
    "objects": lambda a: a.astype(object),
    "masked": np.ma.array,
    "any index": lambda a: pd.Series(a, index=[9, 3, 1, 0]),
    "nullable": lambda a: pd.Series(a, dtype="Int64"),
    "categorical": lambda a: pd.Series(a, dtype="category"),
    "polars": pl.Series,
    "xarray": xr.DataArray,
}


def regression(hold):
    group, y = np.array([0, 1, 1, 0]), np.array([1, 0, 3, 2])
    with ppl.Model() as model:
        slope = Normal("slope")
        term = slope * hold(y[::-1]) if hold in (pl.Series, xr.DataArray, np.ma.array) else hold(y[::-1]) * slope
        Normal("y", Normal("level", shape=2)[hold(group)] + term, observed=hold(y))
    group[:], y[:] = 0, 0  # which must change nothing
    return ppl.infer(model, seed=1, draws=5, check=False)["level"]


@pytest.mark.parametrize("holder", HOLDERS)
def test_data_give_the_same_draws_however_they_are_held(holder):
    assert np.array_equal(regression(HOLDERS[holder]), regression(np.array))


@pytest.mark.parametrize(
    "y", [[1, None, 3], np.ma.array([1, 99, 3], mask=[0, 1, 0]), pd.Series([1, pd.NA, 3], dtype="Int64")]
)
def test_a_missing_value_is_imputed(y):
    result = fit(lambda: Normal("y", Flat("mu"), observed=y))
    assert_right(result["y"][..., 1], 2, np.sqrt(1.5))


def test_a_missing_discrete_parent_is_inferred_from_its_child():
    result = fit(lambda: Normal("y", Bernoulli("x", Beta("p", 1, 1), observed=[1, 1, None]), observed=[1, 1, -1]))
    odds = 3 * np.exp(-1.5)
    assert_right(result["x"][..., 2], *moments(stats.bernoulli(odds / (1 + odds))))


def test_imputed_whole_numbers_and_reals_each_keep_their_type_and_their_data():
    def declare():
        Bernoulli("x", Beta("p", 1, 1), observed=[1, 0, None])
        Normal("y", Flat("mu"), observed=[0.5, None, 2.5])

    result = fit(declare)
    assert result["x"].dtype == np.int64 and (result["x"][..., :2] == [1, 0]).all()
    assert set(result["x"][..., 2].flat) == {0, 1}
    assert (result["y"][..., ::2] == [0.5, 2.5]).all()


@pytest.mark.parametrize(
    ("observed", "words"),
    [([[1], [2], [3]], r"\(3, 1\).*\(3,\)"), ([1, 2.5, 3], r"2\.5"), (["1", "2", "3"], "text"), ([], "empty")],
)
def test_faulty_data_are_refused_with_the_cause(observed, words):
    with pytest.raises(ppl.Error, match=f"visits.*{words}"):
        declared(lambda: Poisson("visits", Gamma("rate", 2, 1) * np.ones(3), observed=observed))


def test_counts_under_a_vague_rate_start_near_the_data():
    seen = np.random.default_rng(0).poisson(6, 30)
    with ppl.Model() as model:
        size = ppl.Poisson("size", ppl.math.exp(ppl.Normal("log_rate", 0, 100)), shape=30)
        ppl.Binomial("seen", size, 0.5, observed=seen)
    first = ppl.infer(model, "slice", seed=1, tune=0, draws=1, check=False)
    assert first["size"].max() < 1000
