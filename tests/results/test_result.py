import pickle
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from handmade import awkward_result, full_result

from ppl.errors import ConvergenceWarning, Error
from ppl.results import Plan, Result, diagnose
from ppl.results.text import width

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def summary_of(**draws):
    return Result(draws, Plan([])).summary()


def test_a_result_maps_names_to_draws():
    result = full_result()
    assert list(result) == ["theta", "alpha", "beta"] and "alpha" in result and "gamma" not in result
    with pytest.raises(Error, match=r"^There are no draws named 'gamma'.*theta, alpha, beta") as caught:
        result["gamma"]
    assert isinstance(caught.value, KeyError)


def test_problems_are_found_once_when_first_read_and_warned_of_once_at_the_callers_line():
    calls = []
    result = full_result(problems=lambda: calls.append(1) or ["First.", "Second."])
    assert repr(result) and not calls
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not result.converged and not result.converged
    (warning,) = caught
    assert (warning.category, warning.filename) == (ConvergenceWarning, __file__)
    assert str(warning.message).splitlines() == result.warnings == ["First.", "Second."] and calls == [1]
    assert full_result(problems=list).converged


def test_weighted_draws_are_made_once_and_unpack_or_index():
    result = full_result()
    draws, weights, *_ = result.weighted
    assert result.weighted is result.weighted and result.weighted["alpha"] is draws["alpha"]
    assert result.weighted[1] is weights


def test_a_result_can_be_pickled_although_it_holds_closures():
    assert str(pickle.loads(pickle.dumps(full_result())).summary()) == str(full_result().summary())


def test_the_summary_has_the_figures_of_the_draws():
    result = full_result(draws=2000)
    theta, found = result["theta"], result.summary(interval=0.9)["theta"]
    np.testing.assert_allclose(found["mean"], theta.mean(axis=(0, 1)))
    np.testing.assert_allclose(found["sd"], theta.std(axis=(0, 1), ddof=1))
    np.testing.assert_allclose([found["lower"], found["upper"]], np.quantile(theta, [0.05, 0.95], (0, 1)), rtol=1e-3)
    np.testing.assert_allclose([found[c] for c in ("r_hat", "ess_bulk", "ess_tail", "mcse")], diagnose(theta))
    with pytest.raises(Error, match="not 95"):
        result.summary(95)


def test_rows_are_labelled_by_coords_and_ordered_components_follow():
    summary = full_result().summary()
    rows = ["theta[north]", "theta[东]", "theta[south]", "alpha", "beta", *(f"theta (ordered)[{i}]" for i in range(3))]
    assert list(summary.to_dict()) == rows
    assert summary["theta[东]"]["mean"] == summary["theta"]["mean"][1] and isinstance(summary["beta"]["sd"], float)
    with pytest.raises(KeyError, match="theta, alpha"):
        summary["gamma"]


def test_rows_with_the_same_label_are_all_kept():
    assert len(full_result(coords={"pump": "aaa"}).summary().to_dict()) == 8


def test_columns_line_up_under_wide_characters():
    assert len({width(line) for line in str(full_result().summary()).splitlines()}) == 1


@pytest.mark.parametrize(("offset", "sd"), [(1e9, 0.2), (0, 1e-200), (3e200, 1e195), (-5, 1e-9), (0, 1e4)])
def test_printed_figures_resolve_the_spread(offset, sd):
    x = offset + sd * np.random.default_rng(0).normal(size=(4, 500))
    printed = [float(cell) for cell in str(summary_of(x=x)).splitlines()[1].split()[1:5]]
    exact = [x.mean(), ((x - offset) / sd).std() * sd, *np.quantile(x, [0.025, 0.975])]
    np.testing.assert_allclose(printed, exact, rtol=0, atol=0.02 * sd)


@pytest.mark.parametrize("shape", [(4, 0), (1, 1), (4, 3, 2), (4, 10, 0)])
@pytest.mark.parametrize("value", [0.0, 0.1, np.inf, np.nan, True])
def test_degenerate_draws_have_a_summary(shape, value):
    summary = summary_of(x=np.full(shape, value))
    assert "mean" in str(summary) and "mean" in summary._repr_html_()
    if all(shape):
        np.testing.assert_array_equal(summary["x"]["mean"], float(value))


def printed_labels(summary):
    return [line.split()[0] for line in str(summary).splitlines()[1:]]


def test_scalars_print_first_but_the_data_keep_their_order():
    summary = summary_of(pair=np.zeros((1, 4, 2)), b=np.zeros((1, 4)), a=np.zeros((1, 4)))
    assert printed_labels(summary) == ["b", "a", "pair[0]", "pair[1]"]
    assert list(summary) == ["pair", "b", "a"] and list(summary.to_dict()) == ["pair[0]", "pair[1]", "b", "a"]


def test_a_long_array_is_folded_until_it_is_unfolded():
    summary = summary_of(x=np.zeros((1, 4, 1000)), months=np.zeros((1, 4, 12)))
    whole = summary.unfolded()
    assert printed_labels(whole) == list(summary.to_dict()) and "x[999]" in whole._repr_html_()
    for shown in (str(summary), summary._repr_html_()):
        assert "995 more" in shown and "unfolded()" in shown and "months[11]" in shown and "x[999]" not in shown
    assert summary["x[999]"]["mean"] == 0


def test_a_fold_shows_the_worst_diagnostics_that_it_hides():
    x = np.random.default_rng(0).normal(size=(4, 200, 50))
    x[0, :, 30] += 3
    x[:, :, 40] = 1  # a constant has no R-hat
    summary = summary_of(x=x)
    (fold,) = (line for line in str(summary).splitlines() if line.startswith("..."))
    stuck = summary["x[30]"]
    assert fold.split()[-3:] == [f"{stuck['ess_bulk']:.0f}", f"{stuck['ess_tail']:.0f}", f"{stuck['r_hat']:.3f}"]


def test_names_stay_text_in_a_terminal_and_a_notebook():
    result = awkward_result()
    assert all(line.isprintable() for line in f"{result}\n{result.summary()}".split("\n"))
    page = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>")
    assert {bold.text for bold in page.iter("b")} == {"Warning."}
    assert "<b>x</b>[$a_{]" in "".join(page.itertext())
