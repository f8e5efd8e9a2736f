import io
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from handmade import awkward_result, full_result, pumps_plan

from ppl.errors import Error
from ppl.results import Plan, Result, Step


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_a_result_shows_each_variable_then_the_weights_and_the_envelope():
    titles = [axes.get_title().split(":")[0] for axes in full_result().plot().axes]
    assert titles == ["theta", "theta", "alpha", "alpha", "beta", "beta", "Importance weights", "Rejection envelope"]


def test_the_curve_is_the_density_even_at_a_boundary_and_far_from_zero():
    draws = 1e9 + np.random.default_rng(0).exponential(size=(1, 100_000))
    x, y = Result({"x": draws}, Plan([])).plot().axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, np.exp(1e9 - x), atol=0.06)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_degenerate_draws_can_be_drawn():
    odd = np.array([[0.1, 0.1], [np.nan, np.nan], [np.inf, 1.5], [0.5, 0.7]]).T[None]
    Result({"odd": odd, "one": np.ones((1, 2), bool)}, Plan([])).plot().savefig(io.BytesIO())
    with pytest.raises(Error, match="no draws"):
        Result({"x": np.zeros((4, 0))}, Plan([])).plot()


def test_names_are_not_read_as_tex():
    result = awkward_result(["$a_{$", "_b"])
    for figure in (result.plot("$a_{$"), result.plan.plot("$a_{$")):
        figure.savefig(io.BytesIO())
        assert "$a_{$" in figure.axes[0].get_title()


def test_the_legend_keeps_a_method_whose_name_starts_with_an_underscore():
    (legend,) = awkward_result(["a", "_b"]).plan.plot().legends
    assert [text.get_text() for text in legend.get_texts()] == ["a", "_b"]


def nodes(figure):
    return {text.get_text(): text for text in figure.axes[0].texts if text.get_text()}


def test_the_graph_is_coloured_by_method_with_parents_above_children():
    plan = pumps_plan()
    drawn = nodes(plan.plot())
    colour = {name: text.get_bbox_patch().get_facecolor() for name, text in drawn.items()}
    assert colour["theta"] == colour["beta"] and len(set(colour.values())) == 3
    assert all(drawn[parent].get_position()[1] > drawn[child].get_position()[1] for parent, child in plan.edges)


def test_a_blanket_lights_parents_children_and_their_other_parents():
    lit = {name for name, text in nodes(pumps_plan().plot(blanket="alpha")).items() if text.get_alpha() == 1}
    assert lit == {"alpha", "beta", "theta"}
    with pytest.raises(Error, match="no variable 'gamma'"):
        pumps_plan().plot("gamma")


def test_a_large_graph_shows_a_part_that_holds_the_blanket_and_says_so():
    names = tuple(f"x{i}" for i in range(3000))
    figure = Plan([Step(names, "nuts", "")], tuple(itertools.pairwise(names))).plot("x2000")
    assert "40 of 3,000" in figure.axes[0].get_title() and {"x1999", "x2000", "x2001"} <= set(nodes(figure))
