import itertools

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from ppl.errors import Error
from ppl.sequences import stationary
from ppl.sequences.chain import MarkovChain

pytestmark = pytest.mark.filterwarnings("error")
MARKET = np.array([[0.9, 0.075, 0.025], [0.15, 0.8, 0.05], [0.25, 0.25, 0.5]])
RUIN = np.array([[1, 0, 0, 0], [0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5], [0, 0, 0, 1]])
either_form = pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_matrix])


def cycle(n):
    return np.roll(np.eye(n), 1, axis=1)


def with_moves(n, *moves):
    """A sparse chain from (targets, probability) pairs."""
    states = np.arange(n)
    return sum(sparse.csr_array((np.broadcast_to(p, n), (states, targets)), (n, n)) for targets, p in moves)


@either_form
def test_a_small_chain_has_its_known_answers(form):
    chain = MarkovChain(form(MARKET))
    np.testing.assert_allclose(chain.stationary, [0.625, 0.3125, 0.0625])
    np.testing.assert_allclose(chain.distribution([0.3, 0.4, 0.3], steps=1), [0.405, 0.4175, 0.1775])
    assert chain.is_irreducible and chain.period == 1 and chain.is_reversible
    assert sparse.issparse(chain.matrix) == (form is not np.array)


@pytest.mark.parametrize("steps", [0, 1, 2, 7, 100])
@pytest.mark.parametrize("n", [3, 400])
def test_a_distribution_is_a_row_of_a_power_of_the_matrix(n, steps):
    matrix = 0.7 * cycle(n) + 0.3 * np.eye(n)
    np.testing.assert_allclose(MarkovChain(matrix).distribution(1, steps), np.linalg.matrix_power(matrix, steps)[1])


def test_very_many_steps_are_exact():
    np.testing.assert_allclose(MarkovChain(MARKET).distribution(0, 10**30), [0.625, 0.3125, 0.0625])
    assert list(MarkovChain(cycle(3)).distribution(0, 3 * 10**20 + 2)) == [0, 0, 1]


def test_random_chains_agree_with_brute_force():
    rng = np.random.default_rng(0)
    for _ in range(100):
        matrix = rng.random((5, 5)) * (rng.random((5, 5)) < 0.12)
        matrix[np.arange(5), rng.integers(5, size=5)] += 1
        matrix /= matrix.sum(axis=1, keepdims=True)
        chain, reach = MarkovChain(matrix), np.linalg.matrix_power(matrix + np.eye(5), 5) > 0
        assert np.array_equal(chain.recurrent, (reach <= reach.T).all(axis=1))
        assert {tuple(c) for c in chain.classes} == {tuple(np.flatnonzero(row)) for row in reach & reach.T}
        rows = chain.stationary_distributions
        np.testing.assert_allclose(rows @ matrix, rows, atol=1e-14)
        flow = rows.sum(axis=0)[:, None] * matrix
        assert chain.is_reversible == np.allclose(flow, flow.T)
        if len(rows) == 1:
            state = rows.argmax()
            returns = [t for t in range(1, 30) if np.linalg.matrix_power(matrix, t)[state, state]]
            assert chain.period == np.gcd.reduce(returns)


def test_a_dense_chain_keeps_its_period_and_its_rare_moves():
    halves = np.kron([[0, 1], [1, 0]], np.full((100, 100), 0.01))
    assert MarkovChain(halves).period == 2 and MarkovChain(halves).is_reversible
    halves[3, 4] = 1e-9
    assert MarkovChain(halves).period == 1 and not MarkovChain(halves).is_reversible


@either_form
def test_several_stationary_distributions_are_said_to_be_so(form):
    chain = MarkovChain(form(RUIN))
    assert [list(states) for states in chain.classes] == [[0], [1, 2], [3]] and not chain.is_irreducible
    with pytest.raises(Error, match="several stationary distributions"):
        _ = chain.stationary
    with pytest.raises(Error, match=r"periods \[2, 3\]"):
        _ = MarkovChain(sparse.block_diag([sparse.coo_array(cycle(2)), cycle(3)])).period


def test_tiny_probabilities_keep_their_digits():
    leaving = np.array([1e-20, 1e-100, 0.5])
    chain = MarkovChain(np.diag(1 - leaving) + leaving[:, None] * cycle(3))
    np.testing.assert_allclose(chain.stationary, (1 / leaving) / (1 / leaving).sum(), rtol=1e-12)


def test_a_walk_on_100_000_states_finds_two_wells_that_floats_cannot_connect():
    n = 100_000
    states = np.arange(n)
    up = np.where(states < n // 2, 0.25, 0.75)
    chain = MarkovChain(with_moves(n, (np.minimum(states + 1, n - 1), up), (np.maximum(states - 1, 0), 1 - up)))
    np.testing.assert_allclose(chain.stationary[[0, 1, -2, -1]], [1 / 3, 1 / 9, 1 / 9, 1 / 3], rtol=1e-6)
    assert chain.is_reversible and chain.period == 1 and chain.distribution(500, 2)[500] == pytest.approx(0.375)
    assert np.abs(np.diff(chain.sample(1000, start=n - 500, seed=1))).max() == 1


@pytest.mark.parametrize("tangled", [False, True])
def test_a_large_irreversible_chain_is_solved_whether_it_mixes_slowly_or_fast(tangled):
    n, rng = 20_000, np.random.default_rng(0)
    states, leaving = np.arange(n), rng.uniform(0.4, 0.9, n)
    shuffles = [(states + 1) % n] + [rng.permutation(n) for _ in range(2 * tangled)]
    chain = MarkovChain(with_moves(n, (states, 1 - leaving), *((s, leaving / len(shuffles)) for s in shuffles)))
    np.testing.assert_allclose(chain.stationary, (1 / leaving) / (1 / leaving).sum(), rtol=1e-7)
    if tangled:
        steps = chain.mixing_time(start=0)
        before, after = (np.abs(chain.distribution(0, t) - chain.stationary).sum() / 2 for t in (steps - 1, steps))
        assert before > 0.25 >= after


def test_a_large_chain_whose_parts_barely_touch_is_refused_rather_than_guessed(monkeypatch):
    monkeypatch.setattr(stationary, "_MOST_ELIMINATED", 2)
    matrix = np.kron(np.eye(2), 0.3 * cycle(3) + 0.7 / 3)
    matrix[0, 3], matrix[4, 1] = 1e-17, 3e-17
    np.testing.assert_allclose(stationary._eliminate(matrix.copy()), [0.25] * 3 + [0.25 / 3] * 3)
    with pytest.raises(Error, match="rounding"):
        _ = MarkovChain(matrix).stationary


@pytest.mark.parametrize("eps", [0.9, 0.25, 0.01, 1e-6])
def test_the_mixing_time_is_the_first_step_within_eps(eps):
    matrix = (nx.to_numpy_array(nx.cycle_graph(9)) + np.eye(9)) / 3
    distances = (np.abs(np.linalg.matrix_power(matrix, t) - 1 / 9).sum(axis=1).max() / 2 for t in itertools.count())
    assert MarkovChain(matrix).mixing_time(eps) == next(t for t, distance in enumerate(distances) if distance <= eps)


def follows(path, matrix):
    counts = np.zeros_like(matrix)
    np.add.at(counts, (path[:-1], path[1:]), 1)
    visits = counts.sum(axis=1, keepdims=True)
    return (np.abs(counts - visits * matrix) <= 4.5 * np.sqrt(visits * matrix * (1 - matrix))).all()


def test_a_path_follows_the_matrix_and_a_slightly_wrong_one_does_not():
    path = MarkovChain(MARKET).sample(100_000, start=2, seed=1)
    assert path[0] == 2 and len(path) == 100_000 and follows(path, MARKET)
    assert np.array_equal(path[:50], MarkovChain(MARKET).sample(50, 2, np.random.default_rng(1)))
    assert not follows(MarkovChain(0.97 * MARKET + 0.01).sample(100_000, start=2, seed=1), MARKET)


@either_form
@pytest.mark.parametrize("target", [[2, 3, 5], [0, 1, 3], [1e-200, 1, 1]])
def test_the_metropolis_correction_is_reversible_with_the_target_as_stationary(form, target):
    corrected = MarkovChain(form(0.5 * cycle(3) + 0.5 * MARKET)).metropolis(target)
    assert corrected.is_reversible
    np.testing.assert_allclose(corrected.stationary, np.divide(target, sum(target)))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: MarkovChain([[1, 0], [0.5, 0.4]]), "row 1 sums to 0.9, not 1. Divide"),
        (lambda: MarkovChain(MARKET.T), "row 0 .* transposed"),
        (lambda: MarkovChain([[1.5, -0.5], [0, 1]]), r"matrix\[0, 1\] is -0.5"),
        (lambda: MarkovChain([[1, 0], [np.nan, 1]]), r"matrix\[1, 0\] is nan"),
        (lambda: MarkovChain([[0.5, 0.5]]), r"shape \(1, 2\)"),
        (lambda: MarkovChain([[1], [0, 1]]), "rows of one length"),
        (lambda: MarkovChain(MARKET + 0j), "real numbers"),
        (lambda: MarkovChain(MARKET).distribution(3, 1), "start=3"),
        (lambda: MarkovChain(MARKET).distribution([1, 1, 0], 1), "sums to 2"),
        (lambda: MarkovChain(MARKET).distribution(0, -1), "steps is -1"),
        (lambda: MarkovChain(MARKET).sample(2.5), "length is 2.5"),
        (lambda: MarkovChain(MARKET).sample(5, seed="a"), "seed"),
        (lambda: MarkovChain(MARKET).metropolis([1, 2]), "target has shape"),
        (lambda: MarkovChain(MARKET).mixing_time(0.0), "eps"),
        (lambda: MarkovChain(cycle(3)).mixing_time(), "period 3"),
        (lambda: MarkovChain(cycle(3)).mixing_time(start=0), "period 3"),
        (lambda: MarkovChain(sparse.eye_array(5000)).mixing_time(), "start="),
        (lambda: MarkovChain(sparse.eye_array(5000)).distribution(0, 10**12), "too long"),
    ],
)
def test_a_mistake_is_named(mistake, words):
    with pytest.raises(Error, match=words):
        mistake()
