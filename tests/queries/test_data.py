import numpy as np
import pytest
from scipy import stats
from workflow_models import same

import ppl
from ppl.native.kernel import Kernel

X, Y = [1.0, 2.0, 3.0], [1.2, 3.9, 6.3]


def line(x=X, y=Y, sd=1.0):
    with ppl.Model() as model:
        mean = ppl.Normal("b", 0, 1) * ppl.Data("x", x)
        ppl.Normal("y", mean, ppl.Data("sd", sd), observed=ppl.Data("seen", y))
    return model


def fit(model, method="auto"):
    return ppl.infer(model, method, draws=200, seed=1, check=False)


MANY = np.linspace(1, 2, 400)
CHANGES = {
    "same shape": ((X, Y), ([2.0, 1.0, 5.0], [0.5, 1.0, 2.0])),
    "new shape": ((X, Y), ([1.0, 2.0], [3.0, 1.0])),
    "a value goes missing": ((X, Y), (X, [1.0, np.nan, 2.0])),
    "a value is found": ((X, [1.0, np.nan, 2.0]), (X, Y)),
    "a sign changes": ((X, Y), ([-1.0, 0.0, 3.0], [-4.0, 1.0, 2.0])),
    "data that were summed": ((MANY, MANY), (MANY, 3 * MANY)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_new_data_give_the_draws_of_a_new_model_and_old_results_keep_their_likelihood(change):
    old, (x, y) = CHANGES[change]
    earlier = fit(model := line(*old))
    ppl.set_data({"x": x, "seen": y}, model)
    assert np.allclose(fit(model)["b"], fit(line(x, y))["b"])
    exact = stats.norm.logpdf(old[1], earlier["b"][..., None] * old[0])[..., ~np.isnan(old[1])]
    assert np.allclose(earlier._log_likelihood()["y"], exact)
    assert np.array_equal(earlier.observed["y"], old[1], equal_nan=True)


@pytest.mark.parametrize("method", ["auto", "nuts", "importance"])
def test_small_data_need_no_new_code(method, monkeypatch):
    fit(model := line(), method)
    expected = fit(line(y=[2.0, 1.0, 7.0]), method)
    monkeypatch.setattr(Kernel, "__init__", lambda *_: pytest.fail("compiled again"))
    with model:
        ppl.set_data({"seen": [2.0, 1.0, 7.0]})
    assert np.allclose(fit(model, method)["b"], expected["b"])


@pytest.mark.parametrize(
    "values", [{"sd": -1.0}, {"x": [1.0, 2.0]}, {"x": [1.0, np.nan, 2.0]}, {"seen": [1.0, np.inf, 2.0]}, {"b": 1.0}]
)
def test_invalid_data_leave_the_model_as_it_was(values):
    before = fit(model := line())
    with pytest.raises(ppl.Error):
        ppl.set_data({"seen": [5.0, 5.0, 5.0]} | values, model)
    assert same(fit(model), before)


def test_a_count_is_checked_again_though_its_plan_is_kept():
    with ppl.Model() as model:
        ppl.Binomial("y", ppl.Data("n", 10), ppl.Beta("p", 1, 1), observed=ppl.Data("k", 3))
    fit(model)
    for k in (11, 2.5):
        with pytest.raises(ppl.Error, match="y: "):
            ppl.set_data({"k": k}, model)
