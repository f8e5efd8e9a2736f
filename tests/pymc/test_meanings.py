"""Names that PyMC shares with NumPy or with `ppl`, and that mean something else there."""

import numpy as np
import pytest
from posteriors import assert_right, midpoints, on_grid
from scipy import linalg, stats

import ppl
import ppl.pymc as pm
from ppl.pymc import tensor as pt

STACK = np.random.default_rng(0).normal(size=(3, 3, 3))
V = np.array([0.5, 1.5, 2.0])


def test_clip_raises_what_is_below_the_lower_bound_even_if_the_bounds_cross():
    assert pt.clip(V, 1.8, 1.0).eval().tolist() == [1.8, 1.8, 1.0]
    with pm.Model():
        clipped = pt.clip(V, pm.Normal("lower"), 1.0)
        assert pt.as_tensor(V)[pt.clip(pm.Poisson("k", 9), 0, 2)].eval({"k": 7}) == 2
    assert clipped.eval({"lower": 1.8}).tolist() == [1.8, 1.8, 1.0]
    assert clipped.eval({"lower": 0.7}).tolist() == [0.7, 1.0, 1.0]


def test_a_clip_by_data_can_censor_and_new_data_may_not_cross_its_bounds():
    with pm.Model():
        floor = pm.Data("floor", 0.0)
        y = pm.CustomDist("y", floor, dist=lambda floor, size: pt.clip(pm.Normal.dist(size=size), floor, 1))
        assert pm.logp(y, 0.0).eval() == pytest.approx(np.log(0.5))
        with pytest.raises(ppl.Error, match=r"cross|below upper"):
            pm.set_data({"floor": 2.0})
            pm.draw(y)


def test_functions_of_matrices_take_a_stack_matrix_by_matrix_or_refuse_it():
    np.testing.assert_allclose(pt.linalg.norm(STACK).eval(), [np.linalg.norm(matrix) for matrix in STACK])
    joined = [linalg.block_diag(matrix, matrix[:2]) for matrix in STACK]
    np.testing.assert_array_equal(pt.linalg.block_diag(STACK, STACK[:, :2]).eval(), joined)
    with pytest.raises(ppl.Error, match="takes a matrix"):
        pt.fill_diagonal(STACK, 1.0)


@pytest.mark.parametrize("lower", [False, True])
def test_solve_reads_one_triangle_of_a_matrix_that_is_said_to_be_symmetric(lower):
    found = pt.linalg.solve(STACK[0], V, assume_a="sym", lower=lower).eval()
    np.testing.assert_allclose(found, linalg.solve(STACK[0], V, assume_a="sym", lower=lower))


def test_arguments_have_pytensors_places_and_defaults():
    rows = np.array([[2, 0, 1]])
    np.testing.assert_array_equal(pt.take_along_axis(STACK[0], rows).eval(), np.take_along_axis(STACK[0], rows, 0))
    assert pt.scan(lambda x: x, V, None, None, 2, -1)[0].eval().tolist() == [0.5, 1.5]
    assert pt.as_tensor([1, 2]).astype("floatX").eval().dtype == float
    with pytest.raises(ppl.Error, match="keepdims after the axis"):
        pt.as_tensor(STACK).prod(0, "float64")


def test_the_step_of_a_scan_may_return_updates_only_if_there_are_none():
    (same, twice), _ = pt.scan(lambda x: ([x, 2 * x], {}), V)
    np.testing.assert_array_equal([same.eval(), twice.eval()], [V, 2 * V])
    with pytest.raises(ppl.Error, match="returned updates"):
        pt.scan(lambda x: (x, {"state": x}), V)


def test_a_density_has_its_limit_at_the_ends_of_its_support():
    grid = np.linspace(-0.5, 1, 4)
    for law, right in [
        (pm.Beta.dist(1, 2), stats.beta(1, 2)),
        (pm.Beta.dist(0.5, 1), stats.beta(0.5, 1)),
        (pm.Gamma.dist(1, 2), stats.gamma(1, scale=0.5)),
        (pm.LogNormal.dist(), stats.lognorm(1)),
    ]:
        np.testing.assert_allclose(pm.logp(law, grid).eval(), right.logpdf(grid), atol=1e-12)
    with pm.Model():
        at_zero = pm.logp(pm.Beta.dist(pm.Normal("a"), 2), 0.0)
    assert at_zero.eval({"a": 1}) == pytest.approx(np.log(2)) and at_zero.eval({"a": -1}) == -np.inf


def test_several_paths_of_one_walk_have_a_density_each():
    walk = pm.GaussianRandomWalk.dist(init_dist=pm.Normal.dist(), steps=2)
    right = stats.norm.logpdf(np.diff(STACK, prepend=0)).sum(-1)
    np.testing.assert_allclose(pm.logp(walk, STACK).eval(), right)
    with pytest.raises(ppl.Error, match="Give a whole path"):
        pm.logp(walk, 1.0)


def test_a_distribution_that_is_named_twice_is_drawn_once():
    law = pm.Normal.dist()
    first, second, other = pm.draw([law, law, pm.Normal.dist()], 3, random_seed=1)
    assert (first == second).all() and (first != other).all()


def test_an_order_is_refused_where_the_default_transform_would_not_keep_it():
    ordered = pm.distributions.transforms.ordered
    with pm.Model():
        pm.Uniform("alike", [0, 0], [5, 5], transform=ordered)
        with pytest.raises(ppl.Error, match="default_transform= alone"):
            pm.Uniform("unlike", [0, 4], [10, 6], transform=ordered)
        with pytest.raises(ppl.Error, match="default_transform= alone"):
            pm.TruncatedNormal("falling", upper=0, shape=2, transform=ordered)


def test_the_transformed_value_of_a_truncated_variable_is_measured_from_its_own_bounds():
    with pm.Model() as model:
        pm.Truncated("x", pm.Gamma.dist(2, 1), upper=3)
    right = stats.gamma.logpdf(2, 2) - stats.gamma.logcdf(3, 2)
    assert model.compile_logp()({"x_interval__": 0.0}) == pytest.approx(right)
    with pytest.raises(ppl.Error, match="both of its bounds"):
        pm.find_hessian({"x": 1.0}, model=model)


def test_a_mode_that_is_conditional_on_values_that_nobody_chose_warns():
    with pm.Model():
        pm.Normal("y", pm.Normal("shift") + pm.Poisson("count", 3), observed=5.0)
        with pytest.warns(UserWarning, match="does not move count"):
            pm.find_MAP()
        assert pm.find_MAP(initvals={"count": 3})["shift"] == pytest.approx(1)


def test_a_custom_density_takes_a_vector_of_coefficients_but_not_a_column_against_a_row():
    with pm.Model() as model:
        pm.CustomDist("y", pm.Flat("line", shape=2), logp=lambda y, b: -((y - b[0] - b[1] * V) ** 2), observed=1 + V)
        with pytest.raises(ppl.Error, match="a column against a row"):
            pm.CustomDist("z", V[:, None], logp=lambda z, mean: -((z - mean) ** 2), observed=V)
    np.testing.assert_allclose(pm.find_MAP(model=model)["line"], [1, 1], atol=1e-5)


def test_a_point_that_a_potential_or_a_parameter_rules_out_has_no_density(capsys):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("small", pt.switch(x < 1, 0, -np.inf))
        pm.Normal("y", 0, x, observed=1.0)
    assert model.compile_logp()({"x": 2.0}) == model.compile_logp()({"x": -1.0}) == -np.inf
    model.debug({"x": 2.0})
    assert capsys.readouterr().out.endswith("at the point: small\n")


def test_a_length_that_was_read_from_the_labels_warns_when_it_goes_stale():
    with pm.Model(coords={"site": ["a", "b", "c"], "day": [1, 2, 3]}) as model:
        total = pm.Normal("level", dims="site").sum() + pm.Data("x", V, dims="day").sum()
        pm.Deterministic("each", total / model.dim_lengths["site"] / model.dim_lengths["day"])
        pm.set_data({"x": 2 * V})
        with pytest.warns(UserWarning, match="'site' now has length 2, but dim_lengths gave 3"):
            model.set_dim("site", 2, ["a", "b"])
        with pytest.warns(UserWarning, match="'day' now has length 1"):
            pm.set_data({"x": [1.0]}, coords={"day": [4]})


@pytest.mark.parametrize(
    ("term", "exact"),
    [
        (lambda law: pm.logcdf(law, 1), lambda scale: stats.norm.logcdf(1, 0, scale)),
        (lambda law: pm.logccdf(law, 1), lambda scale: stats.norm.logsf(1, 0, scale)),
        (lambda law: pt.log(law.cdf(1)), lambda scale: stats.norm.logcdf(1, 0, scale)),
        (lambda law: -(pm.icdf(law, 0.9) ** 2), lambda scale: -(stats.norm.ppf(0.9, 0, scale) ** 2)),
    ],
)
def test_a_tail_or_a_quantile_has_no_density_where_its_parameter_is_out_of_range(term, exact):
    with pm.Model() as model:
        pm.Potential("term", term(pm.Normal.dist(0, pm.Normal("scale", 0.5, 1))))
    ((mean, sd),) = on_grid(lambda scale: stats.norm.logpdf(scale, 0.5) + exact(scale), midpoints(0, 6))
    assert_right(ppl.infer(model, seed=1)["scale"], mean, sd)


def test_what_was_imputed_is_not_moved_to_the_gaps_of_new_data():
    with pm.Model():
        x = pm.Normal("x", 0, 1, observed=pm.Data("seen", [1.0, np.nan, 3]))
        pm.Normal("y", x, 0.1, observed=[1.0, 20, 3])
        trace = pm.sample(random_seed=1, return_inferencedata=False)
        pm.set_data({"seen": [np.nan, 2, 3]})
        drawn = pm.sample_posterior_predictive(trace, random_seed=1, return_inferencedata=False)
    assert_right(drawn["y"], 0, 1.01**0.5)
