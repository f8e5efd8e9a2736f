import logging
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from workflow_models import PLANS, logistic, prior, same, schools

import ppl
from ppl.inference import chains

pytestmark = pytest.mark.filterwarnings("error::ppl.ConvergenceWarning")
QUICK = {"seed": 1, "check": False}


@pytest.fixture(scope="module")
def model():
    return schools()


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_keep_stores_less_and_changes_no_sampled_draw(model, method):
    whole, part = (ppl.infer(model, method, draws=50, keep=keep, **QUICK) for keep in (None, ["tau"]))
    assert list(part) == ["tau"] and np.array_equal(part["tau"], whole["tau"])


def test_thinning_keeps_every_nth_draw_of_the_same_chain(model):
    whole, thinned = (ppl.infer(model, "gibbs", draws=60 // n, thin=n, **QUICK)["mu"] for n in (1, 3))
    assert np.array_equal(thinned, whole[:, 2::3])


def test_with_no_warm_up_a_chain_starts_at_init():
    first = ppl.infer(logistic(), "mh", draws=1, tune=0, init={"b": [40, -40]}, **QUICK)["b"]
    assert np.abs(first - [40, -40]).max() < 15


@pytest.mark.parametrize("plan", PLANS)
def test_one_chain_of_one_draw_with_no_warm_up_works(plan):
    declare, method = PLANS[plan]
    result = ppl.infer(declare(), method, draws=1, tune=0, chains=1, **QUICK)
    assert all(draws.shape[:2] == (1, 1) for draws in result.values()) and str(result.summary())


@pytest.mark.parametrize(
    "bad",
    [{"draws": 0}, {"thin": 1.5}, {"cores": 0}, {"seed": -1}, {"keep": ["z"]}, {"executor": 2}, {"draws": 10**10}],
)
def test_a_bad_argument_is_named(model, bad):
    with pytest.raises(ppl.Error, match=next(iter(bad))):
        ppl.infer(model, **bad)


def test_the_default_run_goes_on_until_its_diagnostics_are_good_or_warns_at_its_cap(monkeypatch):
    with ppl.Model() as model:
        ppl.Normal("a", ppl.Normal("b"), 0.4)
    result = ppl.infer(model, "gibbs", seed=1)
    assert result["b"].shape[1] > 1000 and result.converged
    assert all(min(row["ess_bulk"], row["ess_tail"]) >= 1000 for row in result.summary().to_dict().values())
    monkeypatch.setattr(chains, "MOST_DRAWS", 1000)
    with pytest.warns(ppl.ConvergenceWarning, match="ESS is under"):
        assert not ppl.infer(model, "gibbs", seed=1).converged


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_the_progress_bar_shows_when_asked_and_changes_nothing(model, method, capsys):
    quiet = ppl.infer(model, method, draws=2000, **QUICK)
    assert "sampling" not in capsys.readouterr().err
    assert same(ppl.infer(model, method, draws=2000, progress=True, **QUICK), quiet)
    assert "sampling" in capsys.readouterr().err


def test_the_log_needs_no_set_up_and_obeys_one():
    script = """
import logging, sys, ppl
def fit(name):
    with ppl.Model() as model:
        ppl.Exponential(name, 1)
    ppl.explain(model), ppl.explain(model)
fit("unconfigured")
logging.basicConfig(stream=sys.stdout, format="mine: %(message)s")
fit("silenced")
logging.getLogger().setLevel(logging.INFO)
fit("routed")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stderr.count("inverse_cdf") == done.stdout.count("inverse_cdf") == 1
    assert "unconfigured" in done.stderr and "routed" in done.stdout and done.stdout.startswith("mine: ")


def test_a_plan_is_logged_once_and_debug_adds_the_refusals(caplog):
    model = logistic()
    with caplog.at_level(logging.DEBUG, "ppl"):
        plans = [ppl.infer(model, draws=10, **QUICK).plan for _ in range(2)]
    assert [r.getMessage() for r in caplog.records if r.levelno == logging.INFO] == [str(plans[0])]
    assert "conjugate refuses" in caplog.text


def test_weighted_draws_agree_with_the_resampled_ones():
    result = ppl.infer(logistic(), "importance", seed=1)
    weighted, draws = result.weighted, result["b"].reshape(-1, 2)
    assert weighted.weights.sum() == pytest.approx(1) and weighted.ess > 1000
    assert np.abs(weighted.weights @ weighted["b"] - draws.mean(axis=0)).max() < 4.5 * draws.std() / 4000**0.5


def test_arviz_gets_the_labels_and_the_pointwise_log_likelihood(model):
    result = ppl.infer(model, seed=1)
    exported = result.to_arviz()
    assert exported.log_likelihood["y"].dims == exported.posterior["theta"].dims == ("chain", "draw", "school")
    exact = stats.norm.logpdf(28, exported.posterior["theta"].sel(school="A"), 15)
    assert np.allclose(exported.log_likelihood["y"].sel(school="A"), exact)


@pytest.mark.parametrize("plan", ["nuts", "importance", "rejection"])
def test_a_real_fit_is_saved_pickled_and_reported(plan, tmp_path):
    declare, method = PLANS[plan]
    result = ppl.infer(declare(), method, draws=200, **QUICK)
    result.save(tmp_path / "fit.npz")
    for copy in (ppl.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(result))):
        assert same(copy, result) and same(copy.stats, result.stats) and str(copy.plan) == str(result.plan)
        assert (copy.weighted is None) == (plan != "importance") and copy.log_evidence == result.log_evidence
    if plan == "importance":
        result.report(tmp_path / "fit.html")
        assert "Pareto" in (tmp_path / "fit.html").read_text("utf-8")


def test_a_fitted_model_can_be_pickled():
    before = ppl.infer(model := prior(), draws=5, **QUICK)
    assert same(ppl.infer(pickle.loads(pickle.dumps(model)), draws=5, **QUICK), before)
