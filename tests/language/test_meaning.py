"""Masks, whole numbers, lengths and labels mean what they mean in NumPy, pandas and xarray; or ppl says otherwise."""

import numpy as np
import pandas as pd
import pytest
import xarray
from posteriors import assert_right, declared, fit
from scipy import sparse, special

import ppl
from ppl.language.tensor import value_of


def values(expression, draws=400):
    """Draws from the prior of an expression, and of the variables that it declares."""
    return fit(lambda: ppl.Deterministic("it", expression()), draws=draws, check=False)


def test_a_mask_of_data_selects_rows():
    def declare():
        hours, failed = ppl.Data("hours", [4.0, 9, 2, 7]), ppl.Data("failed", [True, False, True, False])
        rate = ppl.Gamma("rate", 3, 2)
        ppl.Exponential("failures", rate, observed=hours[failed])
        ppl.Potential("survivals", -rate * hours[~failed])

    assert_right(fit(declare)["rate"], 5 / 24, 5**0.5 / 24)


def test_a_mask_that_holds_nowhere_selects_nothing():
    assert (
        values(lambda: ppl.Data("x", [1, 2])[ppl.Data("m", [False, False])].sum() + ppl.Bernoulli("k", 1))["it"] == 1
    ).all()


def test_a_random_mask_can_be_summed_and_nothing_else():
    result = values(lambda: (z := ppl.Normal("z", shape=5))[z > 0].sum())
    np.testing.assert_allclose(result["it"], result["z"].clip(0).sum(axis=-1))
    with pytest.raises(ppl.Error, match="random mask"):
        values(lambda: 2 * (z := ppl.Normal("z", shape=5))[z > 0])


@pytest.mark.parametrize(
    "use",
    [
        lambda x: x.max(),
        lambda x: x.std(),
        lambda x: x.shape,
        lambda x: x == 1,
        lambda x: 3 % x,
        np.max,
        np.prod,
        np.sort,
        ppl.math.max,
        ppl.math.exp,
        float,
        list,
    ],
)
def test_any_other_use_of_a_random_selection_is_refused_with_a_remedy(use):
    with pytest.raises(ppl.Error, match=r"random mask.*switch"):
        values(lambda: use((z := ppl.Normal("z", shape=5))[z > 0]))


def test_the_remedy_for_the_largest_of_a_random_selection_gives_it():
    result = values(lambda: ppl.math.switch((z := ppl.Normal("z", shape=30)) < 0, z, -np.inf).max())
    np.testing.assert_allclose(result["it"], np.where(result["z"] < 0, result["z"], -np.inf).max(axis=-1))


@pytest.mark.parametrize(
    "f",
    [
        lambda k: k / 10 > 0.3,
        lambda k: k * 0.1 == 0.3,
        lambda k: np.floor(k / 49 * 49),
        lambda k: k // 0.1,
        lambda k: (k - 5) % 3,
        lambda k: k & 6,
        lambda k: ~k,
    ],
)
def test_the_last_digit_decides_as_in_numpy(f):
    result = values(lambda: f(ppl.DiscreteUniform("k", 0, 10)))
    assert np.array_equal(result["it"], f(result["k"]))


def test_dot_of_stacks_and_gammaln_below_zero():
    a, b = np.arange(24.0).reshape(2, 4, 3), np.arange(30.0).reshape(5, 3, 2)
    assert np.array_equal(ppl.math.dot(a, b), np.dot(a, b))
    result = values(lambda: special.gammaln(ppl.Uniform("x", -4, 4)))
    np.testing.assert_allclose(result["it"], special.gammaln(result["x"]), atol=1e-9)


@pytest.mark.parametrize(
    "average", [lambda z, x: z.mean(), lambda z, x: z.sum() / x.shape[0], lambda z, x: z.sum() / z.size]
)
def test_a_length_follows_new_data(average):
    with ppl.Model() as model:
        x = ppl.Data("x", [1.0, 2, 3])
        ppl.Deterministic("average", average(ppl.Normal("b") * x, x))
    ppl.set_data({"x": np.arange(9.0)}, model)
    result = ppl.infer(model, seed=1)
    np.testing.assert_allclose(result["average"], 4 * result["b"])


def test_a_length_that_left_for_python_warns_when_it_changes():
    with ppl.Model() as model:
        x = ppl.Data("x", [1.0, 2, 3])
        ppl.Normal("b", x.sum() / len(x))
    ppl.set_data({"x": [4.0, 5, 6]}, model)
    with pytest.warns(UserWarning, match="old length, 3, was used as a plain number"):
        ppl.set_data({"x": [1.0, 2]}, model)


def test_a_length_still_serves_as_a_number():
    with ppl.Model():
        n = ppl.Data("x", np.zeros(6)).shape[0]
    assert [n & 3, n >> 1, abs(-n), n % 4, list(range(n))[-1], np.ones(n).size, f"{n:02d}"] == [2, 3, 6, 2, 5, 6, "06"]


def test_ordered_categories_are_predicted_on_new_rows():
    with ppl.Model() as model:
        ppl.OrderedLogistic("y", ppl.Normal("b") * ppl.Data("x", [-2.0, 1, 3]), [0, 2], observed=[0, 1, 2])
    forecast = ppl.predict(model, ppl.infer(model, seed=1), data={"x": np.zeros(5)}, seed=1)
    assert_right(1.0 * (forecast["y"] == 2), p := special.expit(-2), (p * (1 - p)) ** 0.5)


def test_an_xarray_on_the_left_of_an_operator_is_an_array():
    def slope(x):
        with ppl.Model() as model:
            ppl.Normal("y", 1 + x * ppl.Normal("b"), 1, observed=[2.2, 4.9, 7.3])
        return ppl.infer(model, seed=1)["b"]

    assert np.array_equal(slope(xarray.DataArray([1.0, 2, 3], coords={"t": [5, 6, 7]})), slope(np.array([1.0, 2, 3])))


def test_the_axes_of_an_xarray_are_matched_by_name():
    readings = xarray.DataArray([[1.0, 7.0], [3.0, 9.0]], dims=("day", "well"))
    with ppl.Model({"well": ["deep", "shallow"], "day": [1, 2]}) as model:
        ppl.Normal("y", ppl.Flat("level", dims="well")[:, None], 1, observed=readings, dims=("well", "day"))
    assert_right(ppl.infer(model, seed=1)["level"], [2, 8], 0.5**0.5)


def test_labels_in_another_order_are_pointed_out():
    with ppl.Model({"well": ["deep", "shallow"]}), pytest.warns(UserWarning, match="another order"):
        ppl.Normal("y", observed=pd.Series([1.0, 2.0], ["shallow", "deep"]), dims="well")


def test_a_negative_code_in_data_is_pointed_out():
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Normal("mu", shape=3)[ppl.Data("group", [0, 1, 2])], 1)
    with pytest.warns(UserWarning, match="pandas gives -1"):
        ppl.set_data({"group": [0, 1, -1]}, model)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda x: ppl.math.logsumexp(x, axis=1), "keepdims=True or keepdims=False"),
        (lambda x: ppl.math.softmax(x), "axis=-1 or axis=None"),
        (lambda x: (x > 0) + (x > 1), "counts how many hold"),
        (lambda x: ppl.Model().__enter__().__exit__(None, None, None), "declared inside another"),
    ],
)
def test_where_ppl_means_something_else_it_says_so(write, words):
    with pytest.warns(UserWarning, match=words):
        declared(lambda: write(ppl.Normal("x", shape=(3, 2))))


SQUARE = xarray.DataArray([[1.0, 2.0], [4.0, 8.0]], dims=("a", "b"))


@pytest.mark.parametrize("f", [lambda x: x - x.T, lambda x: x[:, 0][:, None] - x[:, 0], lambda x: x.T @ x[:, 0]])
def test_axes_that_were_moved_by_hand_are_matched_by_position(f):
    with ppl.Model():
        assert np.array_equal(value_of(f(ppl.Data("x", SQUARE))), f(SQUARE.values))


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda: ppl.Normal("y", SQUARE * ppl.Normal("u", dims=("b", "a"))), "stands to the left"),
        (lambda: ppl.Data("x", SQUARE) @ ppl.Normal("u", dims="a"), "@ sums over the last"),
        (lambda: ppl.Data("x", pd.DataFrame({"q": [1], "p": [2]})) @ ppl.Normal("u", dims="b"), "another order"),
        (lambda: ppl.Data("x", pd.Series([1, 2], ["q", "p"])) * ppl.Normal("u", dims="b"), "another order"),
        (lambda: ppl.Censored("y", ppl.Normal.dist(), None, ppl.Poisson("k", 2), observed=2.0), "can equal"),
    ],
)
def test_what_cannot_be_put_right_is_pointed_out(write, words):
    with ppl.Model({"a": [0, 1], "b": ["p", "q"]}), pytest.warns(UserWarning, match=words):
        write()


def test_a_log_density_of_data_follows_them():
    with ppl.Model() as model:
        ppl.Deterministic("d", ppl.Normal.dist().logp(ppl.Data("x", [0.0])))
    ppl.set_data({"x": [2.0, 4.0]}, model)
    assert np.allclose(value_of(model["d"]), np.array([-2, -8]) - np.log(2 * np.pi) / 2)


def test_the_complement_of_whole_data_follows_them():
    with ppl.Model() as model:
        ppl.Deterministic("d", ~ppl.Data("x", [0, 1]))
    ppl.set_data({"x": [0, 5]}, model)
    assert value_of(model["d"]).tolist() == [-1, -6]


def test_a_length_is_a_plain_integer_outside_its_model():
    with ppl.Model():
        assert isinstance((x := ppl.Data("x", [1.0, 2.0])).shape[0], int)
    assert type(x.shape[0]) is type(x.size) is int


@pytest.mark.parametrize(
    "is_infinite",
    [
        lambda k: ppl.math.isinf(ppl.math.switch(k, 1.0, np.inf)),
        lambda k: ~ppl.math.isfinite(1 / k),
        lambda k: ~(ppl.math.log(k) > -np.inf),
        lambda k: ppl.math.log(k) <= -np.inf,
        lambda k: ppl.Deterministic("cap", 1 / k) == np.inf,
    ],
)
def test_a_random_value_can_be_tested_for_infinity(is_infinite):
    result = values(lambda: is_infinite(ppl.Bernoulli("k", 0.5)))
    np.testing.assert_array_equal(result["it"], result["k"] == 0)


@pytest.mark.parametrize(
    "function",
    [
        lambda a: np.subtract.outer(a[0, 0], a[1, 1]),
        lambda a: np.maximum.outer([1.0, 9.0], a[0]),
        lambda a: np.multiply.outer(a[0], a[1, 1]),
        np.linalg.trace,
        np.linalg.diagonal,
    ],
)
def test_a_function_of_numpy_is_not_taken_for_its_namesake(function):
    numbers = np.arange(18.0).reshape(2, 3, 3)
    with ppl.Model():
        assert function(ppl.Data("a", numbers)).eval().tolist() == function(numbers).tolist()


def test_an_expression_cannot_be_written_into_an_array():
    with ppl.Model(), pytest.raises(ppl.Error, match="out="):
        np.exp(ppl.Normal("z", shape=2), out=np.zeros(2))


def test_a_star_on_a_matrix_says_that_it_is_no_product_of_matrices():
    with ppl.Model():
        ppl.Normal("scalar") * sparse.csr_matrix(np.eye(2))
        with pytest.warns(UserWarning, match="element by element"):
            ppl.Normal("vector", shape=2) * sparse.csr_matrix(np.eye(2))


def test_a_list_of_masked_rows_keeps_its_masks():
    rows = [np.ma.masked_equal([1.0, -999], -999), np.array([2.0, 3.0])]
    assert_right(fit(lambda: ppl.Normal("y", ppl.Normal("mu"), 1, observed=rows))["mu"], 6 / 4, 1 / 2)


def test_a_choice_by_a_missing_condition_is_missing():
    np.testing.assert_equal(ppl.math.switch(pd.Series([True, None, False], dtype="boolean"), 1, 2), [1, np.nan, 2])


def test_observations_that_compare_missing_values_warn():
    with ppl.Model():
        data = ppl.Data("data", np.ma.masked_equal([5.0, -9, -1], -9))
        ppl.Bernoulli("is absent", 0.5, observed=np.isnan(data))
        ppl.Bernoulli("is present", 0.5, observed=np.isfinite(data))
        ppl.Exponential("if positive", observed=data[data > 0])
        with pytest.warns(UserWarning, match="compare missing values"):
            ppl.Bernoulli("is positive", 0.5, observed=data > 0)


@pytest.mark.parametrize(
    "function",
    [
        lambda ones, named: (ones.cumsum(0) * named)[[0, 1]] / [[1], [2]],
        lambda ones, named: ones[[0, 1]] * named,
        lambda ones, named: ppl.Data("others", np.ones((3, 2)), dims=("county", "day"))[[0, 2]] * ones * named,
        lambda ones, named: ones[0, 0].set(1.0) * named,
        lambda ones, named: ones[:].set(named),
        lambda ones, named: ppl.math.stack([ones, named])[1],
        lambda ones, named: ppl.math.concatenate([ones, named])[2:],
        lambda ones, named: ppl.math.concatenate([ones[:1], ones[1:]]) * named,
    ],
)
def test_a_square_xarray_is_matched_by_name_in_sums_picks_and_joins(function):
    named = xarray.DataArray([[1.0, 2.0], [3.0, 4.0]], dims=("day", "site"))
    with ppl.Model():
        ones = ppl.Data("ones", np.ones((2, 2)), dims=("site", "day"))
        assert function(ones, named).eval().tolist() == [[1, 3], [2, 4]]


def test_new_columns_in_different_orders_warn():
    column = pd.Series([1.0, 2.0, 3.0], index=list("abc"))
    with ppl.Model() as model:
        ppl.Normal("y", ppl.Normal("slope") * ppl.Data("x", column), observed=ppl.Data("seen", column))
    ppl.set_data({"x": column[::-1], "seen": column[::-1]}, model)
    with pytest.warns(UserWarning, match="another order"):
        ppl.set_data({"x": column, "seen": column[::-1]}, model)


def test_the_length_of_a_labelled_dimension_warns_when_it_goes_stale():
    with ppl.Model(coords={"row": range(2)}) as model:
        ppl.Normal("z", ppl.Data("x", np.ones(2), dims="row").sum() / model.dim_lengths["row"])
    with pytest.warns(UserWarning, match="'row' now has length 8, but dim_lengths gave 2"):
        ppl.set_data({"x": np.ones(8)}, model)


def test_the_len_of_shared_data_warns_when_it_goes_stale():
    x = ppl.math.shared(np.ones(2))
    with ppl.Model() as model:
        ppl.Normal("z", x.sum() / len(2 * x))
    with pytest.warns(UserWarning, match="its old length, 2"):
        x.set_value(np.ones(8))
    assert model["shared"].shape == (8,)


def test_a_zeroth_power_of_a_probability_is_one():
    below_one = values(lambda: ppl.Beta("p", 2, 2) ** ppl.Binomial("k", 2, 0.5) < 1)
    assert (below_one["it"] == (below_one["k"] > 0)).all()


def test_what_a_mask_leaves_out_of_a_sum_may_be_undefined():
    def declare():
        roots = ppl.math.sqrt(ppl.Normal("a", 1, 1, shape=(2, 1)) + np.linspace(0, 1, 10)).sum(-1)
        ppl.Normal("y", ppl.math.switch([True, False], roots, 0).sum(), 1000, observed=1)

    assert_right(fit(declare)["a"][..., 1, 0], 1, 1)


def test_a_row_that_a_mask_leaves_out_whole_may_be_infinite():
    mask, counts = np.array([[True, True], [False, False]]), np.array([[2.0], [0.0]])
    drawn = values(lambda: ppl.math.switch(mask, 1 / (ppl.Exponential("a") * counts), 0).sum(1))
    np.testing.assert_allclose(drawn["it"], [1, 0] / drawn["a"][..., None])


def test_an_infinite_term_leaves_the_running_sums_before_it_alone():
    drawn = values(lambda: ppl.math.concatenate([ppl.Exponential("a", shape=2), [np.inf]]).cumsum())
    np.testing.assert_allclose(drawn["it"][..., :2], drawn["a"].cumsum(-1))
    assert np.isposinf(drawn["it"][..., 2]).all()


def test_what_a_mask_leaves_out_inside_a_scan_may_be_undefined():
    def declare():
        roots = ppl.math.sqrt(ppl.Normal("a", 1, 1, shape=(1, 3)))
        totals = ppl.math.scan(lambda total, row: total + ppl.math.switch([True, True, False], row, 0).sum(), 0, roots)
        ppl.Normal("y", totals, 1000, observed=[1])

    assert_right(fit(declare)["a"][..., 0, 2], 1, 1)


def test_a_function_of_infinite_data_reaches_its_limit():
    def are_positive():
        rate, times = ppl.Gamma("rate", 2, 1), np.array([1, np.inf])
        return ppl.math.stack([ppl.math.exp(-rate * times), rate / times, ppl.math.sigmoid(rate - times)]) > 0

    assert (values(are_positive)["it"] == [True, False]).all()


@pytest.mark.parametrize("use", [lambda table, k: table[k], lambda table, k: table[k].set(0.0).sum()])
def test_an_index_that_is_undefined_picks_no_entry(use):
    def declare():
        k = ppl.math.clip(ppl.math.floor(ppl.math.sqrt(ppl.Normal("x", 0, 1))), 0, 1).astype(int)
        ppl.Normal("y", use(ppl.Data("table", [1.0, 1.0]), k), 1, observed=0.3)

    assert_right(fit(declare)["x"], np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi))


def test_a_comparison_that_leaves_missing_values_missing_gives_no_warning():
    def declare():
        data = ppl.Data("data", [1.0, np.nan, -999.0])
        ppl.Normal("y", ppl.Normal("mu", 0, 1), 1, observed=ppl.math.where(data < -900, np.nan, data))

    assert_right(fit(declare)["mu"], 0.5, np.sqrt(0.5))


@pytest.mark.parametrize("knots", [[0, 1, 1e18], [0, 0, 5], [0, 5, 5]])
def test_interpolation_keeps_its_digits_beside_a_knot(knots):
    x, heights = np.array([-1, 1e-18, 3, 5, 6]), [0, 1, 1e18]
    with ppl.Model():
        assert ppl.math.interp(ppl.Data("x", x), knots, heights).eval() == pytest.approx(np.interp(x, knots, heights))


def test_picks_that_no_longer_fit_their_dimension_are_matched_by_position():
    readings, picks = xarray.DataArray(np.arange(6.0).reshape(2, 3), dims=("site", "day")), [0, 1, 1]
    with ppl.Model():
        picked = ppl.Data("level", [1.0, 2.0], dims="site")[picks]
        assert (picked * readings).eval().tolist() == [[0, 2, 4], [3, 8, 10]]
        assert ppl.Normal("y", picked, 1, observed=readings).shape == (2, 3)
