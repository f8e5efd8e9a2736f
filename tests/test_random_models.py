import random
import signal
from collections import Counter

import numpy as np
import pytest
from calls import Call
from exact_answers import LAWS, Answer
from hypothesis import HealthCheck, Phase, assume, given, settings
from random_census import Report, reports, tally
from random_graphs import Graph
from random_models import METHODS, Outcome, declared, graphs, outcome, outcomes, solved
from respellings import RESPELLINGS, Units
from scipy import stats

import ppl
from ppl.algebra import families, logarithms
from ppl.checks import audit
from ppl.distributions.base import Law
from ppl.graph import terms
from ppl.rewrites import unconstrain
from ppl.strategies import importance

X = Call("x")
GAMMA_POISSON = [Call("Gamma", "x", 2.0, 1.5), Call("Poisson", "y", X, observed=3.0)]


def graph_of(statements):
    graph = Graph.__new__(Graph)
    graph.statements = statements
    return graph


def test_the_exact_answer_agrees_with_a_closed_form():
    answer = Answer(GAMMA_POISSON, 10)
    mean, error, spread = answer.expectation(answer.values)
    np.testing.assert_allclose([mean[0], spread[0]], [5 / 2.5, 5**0.5 / 2.5], atol=4 * error[0])
    assert error[0] < spread[0] / 1000  # far below the error of any run that it judges
    assert answer.log_evidence == pytest.approx(stats.nbinom.logpmf(3, 2, 1.5 / 2.5), abs=4 * answer.log_evidence_error)


@settings(
    max_examples=10,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(graphs)
def test_no_method_is_silently_wrong_on_a_random_model(graph):
    assume(answer := solved(graph))
    found = outcomes(graph, answer, turn=graph.choice(range(len(METHODS))))
    assert all(verdict in ("right", "warned") for verdict, _ in found.values()), f"{graph}\n{found}"
    assert any(verdict == "right" for verdict, _ in found.values()), f"{graph}\n{found}"


def test_auto_is_right_without_a_warning_on_nearly_all():
    answers = [(graph, solved(graph)) for graph in (Graph(random.Random(number)) for number in range(10))]
    counts = Counter(outcome(graph, answer, "auto").verdict for graph, answer in answers if answer)
    assert counts["right"] >= 9 and counts.keys() <= {"right", "warned"}


def test_every_distribution_has_an_exact_counterpart():
    laws = {name for name in ppl.__all__ if isinstance(law := getattr(ppl, name), type) and issubclass(law, Law)}
    written_by_users = {"CustomDist", "DensityDist", "Density", "Distribution", "MultivariateDistribution"}
    assert laws - LAWS.keys() - written_by_users == {"Lognormal"}  # a second name for LogNormal


def test_a_census_outlives_a_model_that_ends_its_process():
    fatal, harmless = signal.SIGKILL, signal.SIGWINCH
    found = dict(reports([fatal, harmless], examine=signal.raise_signal))
    assert found[fatal].outcome.verdict == "fault"
    assert found[harmless] is None


def test_a_tally_counts_only_models_with_an_exact_answer():
    verdicts = ["right", "unsolved", "right", "refused", "warned needlessly"]
    text = tally({k: Report(Outcome(verdict), frozenset(["Normal"])) for k, verdict in enumerate(verdicts)})
    assert "4 have an exact answer" in text
    assert "Warned or refused: 50.00%" in text


TWO_LEVELS = [
    Call("Gamma", "s", alpha=3.0, beta=2.0),
    Call("Normal", "x", mu=1.0, sigma=Call("s"), shape=2),
    Call("Gumbel", "g", mu=0.3, beta=0.7),
    Call("Laplace", "y", mu=X, b=Call("math.exp", Call("*", 0.5, Call("g"))), observed=np.array([0.4, 2.5])),
]


@pytest.mark.parametrize("kind", RESPELLINGS)
def test_no_spelling_changes_the_posterior(kind):
    graph = graph_of(TWO_LEVELS)
    assert outcome(graph, solved(graph), "auto", kind(graph, np.random.default_rng(0))) == ("right", "")


def in_units(graph, scale, offset):
    spelling = Units(graph, np.random.default_rng(0))
    spelling.scale, spelling.offset = scale, offset
    return spelling


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0.0), (1e-6, -1e3), (1.0, 1e9), (1e3, 2000.3), (1e6, -1e9)])
def test_no_units_change_the_posterior(scale, offset):
    graph = graph_of(TWO_LEVELS)
    assert outcome(graph, solved(graph), "auto", in_units(graph, scale, offset)) == ("right", "")


def test_an_exponential_that_underflows_in_other_units_is_caught(monkeypatch, request):
    monkeypatch.setattr(terms, "is_split_exponential", lambda product: False)
    monkeypatch.setattr(logarithms, "is_split_exponential", lambda product: False)
    for cached in (logarithms.tidy, logarithms._opened):  # so that no other test shares a formula with this one
        cached.cache_clear()
        request.addfinalizer(cached.cache_clear)
    graph = graph_of(TWO_LEVELS)
    assert outcome(graph, solved(graph), "auto", in_units(graph, 1.0, 1e9)).verdict != "right"


def test_a_dropped_jacobian_is_caught(monkeypatch):
    onto_bounds = unconstrain.onto_bounds
    monkeypatch.setattr(unconstrain, "onto_bounds", lambda *args: onto_bounds(*args)._replace(log_jacobian=0))
    graph = graph_of(GAMMA_POISSON)
    assert outcome(graph, solved(graph), "nuts").detail.startswith("The draws failed an audit")
    monkeypatch.setattr(audit, "CONFIRMED", np.inf)
    assert outcome(graph, solved(graph), "nuts").detail.startswith("the mean of x")


def test_a_wrong_normaliser_is_caught(monkeypatch):
    family = families.Family
    monkeypatch.setattr(
        families, "Family", lambda name, params, log_mass, draw: family(name, params, log_mass + 0.01, draw)
    )
    graph = graph_of(GAMMA_POISSON)
    assert outcome(graph, solved(graph), "auto").detail.startswith("the log evidence")


def test_a_prior_from_which_its_variable_cancels_counts_once_in_the_evidence():
    with ppl.Model() as model:
        ppl.Bernoulli("coin", 0.5, shape=2)
        ppl.Categorical("label", ppl.math.softmax(ppl.Normal("x") * np.ones(2)))
    assert ppl.infer(model, "rejection", seed=0).log_evidence == pytest.approx(0, abs=1e-9)


def test_a_bound_on_one_share_of_a_dirichlet_is_kept():
    share = Call("[]", X, 0)
    bound = Call("Potential", "bound", Call("math.switch", Call(">", share, 0.6), 0.0, -np.inf))
    graph = graph_of([Call("Dirichlet", "x", np.ones(3), shape=3), bound])
    assert outcome(graph, solved(graph), "auto") == ("right", "")


def test_a_wall_that_makes_trajectories_diverge_is_left_to_slices(monkeypatch):
    monkeypatch.setattr(importance, "LEAST_FROM_PRIOR", 1)
    wall = Call("Potential", "wall", Call("math.switch", Call("<", Call("math.sum", X), Call("n")), 0.0, -np.inf))
    data = Call("Laplace", "y", X, 0.7, observed=np.array([2.0, 0.1]))
    graph = graph_of([Call("Poisson", "n", 1.0), Call("Normal", "x", 0.0, 2.0, shape=2), wall, data])
    assert outcome(graph, solved(graph), "auto") == ("right", "")
    assert {step.method for step in ppl.infer(declared(graph), seed=0).plan} == {"slice"}


def test_both_thin_arms_of_a_sum_over_states_are_found():
    walk = Call("GaussianRandomWalk", "x", 0.3, 1.5, init_dist=Call("Normal.dist", 0.0, 1.0), shape=2)
    data = Call("Logistic", "y", Call("[]", X, Call("k")), 0.035, observed=-0.5)
    graph = graph_of([walk, Call("Bernoulli", "k", 0.3), data])
    assert outcome(graph, solved(graph), "auto") == ("right", "")


@pytest.mark.parametrize("law", ["Beta", "Gamma"])
def test_a_truncation_keeps_its_mass_where_the_whole_family_is_improper(law):
    prior = [Call("Uniform", "a", 0.5, 2.0), Call(law, "x", Call("a"), 2.0)]
    graph = graph_of([*prior, Call("Uniform", "y", 0.0, X, observed=0.3)])
    assert outcome(graph, solved(graph), "auto") == ("right", "")


def test_elements_with_unlike_bounds_are_not_exchangeable():
    graph = graph_of([Call("Bernoulli", "k", 0.8), Call("Uniform", "x", 0.0, np.array([0.6, 0.8]), shape=2)])
    assert outcome(graph, solved(graph), "gibbs") == ("right", "")


def test_a_switch_that_is_seldom_thrown_breaks_a_symmetry():
    with ppl.Model() as model:
        x, k = ppl.Logistic("x", shape=2), ppl.Bernoulli("k", 0.8)
        ppl.Laplace("y", x.sum() + k + ppl.math.switch(x[1] > 1.5, 2, 0), 1, observed=3)
    assert "exchangeable" not in str(ppl.explain(model))
