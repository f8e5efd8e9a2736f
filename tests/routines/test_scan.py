"""`ppl.math.scan` means what a plain loop means."""

import pickle

import numpy as np
import pytest
from gradients import assert_computes
from posteriors import assert_agree, assert_right, declared, fit, midpoints, on_grid
from scipy import stats
from scipy.signal import lfilter

import ppl
from ppl.graph.joint import joint_of, log_density
from ppl.ir.nodes import plates_under

RNG = np.random.default_rng(0)
X, TABLE = RNG.normal(size=30), RNG.normal(size=4)
KEYS = RNG.integers(4, size=30)


def looped(step, init, inputs):
    carries = [init]
    for row in zip(*inputs) if isinstance(inputs, tuple) else inputs:
        carries.append(step(carries[-1], row))
    if isinstance(init, tuple):
        return tuple(np.array(one) for one in zip(*carries[1:]))
    return np.array([np.broadcast_to(carry, np.shape(init)) for carry in carries[1:]])


RECURRENCES = {
    "one that forgets": (lambda scan, a: scan(lambda s, x: np.tanh(a) * s + x, 0.0, X), [()]),
    "one that never forgets": (lambda scan, a: scan(lambda s, x: s + np.sin(a * x), a, X), [()]),
    "one that changes sign": (lambda scan, a: scan(lambda s, x: abs(s) / 2 + a * x, 1.0, X), [()]),
    "a variance": (lambda scan, a: np.sqrt(scan(lambda h, x: 0.1 + x**2 / 5 + h / (1 + a**2), 1.0, X)), [()]),
    "random inputs": (lambda scan, z: scan(lambda s, xz: np.cos(s) * xz[0] + xz[1], 0, (X, z)), [(30,)]),
    "a vector": (lambda scan, m, v: scan(lambda s, x: np.tanh(m @ s + x), v, X), [(3, 3), (3,)]),
    "a wide vector": (lambda scan, v: scan(lambda s, x: np.sin(s[::-1] * v + s.sum() / 20 + x), v, X[:7]), [(19,)]),
    "a matrix": (lambda scan, m: scan(lambda s, x: np.tanh(s.T * x + m), np.eye(2), X), [(2, 2)]),
    "a tuple": (
        lambda scan, a, v: scan(lambda s, x: (s[1].sum() * a / 9, np.sin(s[1] + s[0] + x)), (a, v), X)[1],
        [(), (2,)],
    ),
    "an index": (lambda scan, v: scan(lambda s, k: s / 2 + v[k], 0.0, KEYS), [(4,)]),
    "a choice": (lambda scan, a: scan(lambda s, x: np.where(x > 0, s * a, s / 2 + a), 1.0, X[:8]), [()]),
    "a step that ignores its carry": (lambda scan, a: scan(lambda s, x: a * x, np.zeros(2), X), [()]),
    "a single step": (lambda scan, a: scan(lambda s, x: a * s + x, a, X[:1]), [()]),
    "a scan in a scan": (
        lambda scan, a: scan(lambda s, x: scan(lambda u, w: np.sin(u * w + a), s, TABLE)[-1] + x, 0.0, X[:9]),
        [()],
    ),
    "a factorisation in a scan": (
        lambda scan, v: scan(lambda s, x: np.linalg.solve(3 * np.eye(2) + np.sin(s[:, None] * v), s + x), v, X[:9]),
        [(2,)],
    ),
}


@pytest.mark.parametrize("name", RECURRENCES)
def test_a_scan_equals_its_loop(name):
    write, shapes = RECURRENCES[name]
    assert "Scan" in assert_computes(lambda *x: write(ppl.math.scan, *x), lambda *x: write(looped, *x), *shapes)


@pytest.mark.parametrize(("shape", "axis"), [((50,), 0), ((3, 40), 1), ((40, 2), 0), ((2, 5), -1)])
def test_a_running_sum_equals_numpys(shape, axis):
    assert "RunningSum" in assert_computes(lambda x: np.exp(x).cumsum(axis), lambda x: np.exp(x).cumsum(axis), shape)


def test_plain_arrays_give_arrays():
    total, last = ppl.math.scan(lambda s, x: (s[0] + x, x), (0, 0), X)
    np.testing.assert_allclose([total, last], [X.cumsum(), X])


Y = lfilter([1], [1, -0.6], X) + RNG.normal(size=30)


def stock(x=X, y=Y):
    decay = ppl.Uniform("decay", 0, 0.9)
    level = ppl.Deterministic("level", ppl.math.scan(lambda s, flow: decay * s + flow, 0.0, ppl.Data("x", x)))
    ppl.Normal("y", level, 1, observed=ppl.Data("seen", y))


def exact_decay(x, y):
    posterior = np.vectorize(lambda decay: stats.norm.logpdf(y, lfilter([1], [1, -decay], x)).sum())
    return on_grid(posterior, midpoints(0, 0.9, 500))[0]


@pytest.mark.parametrize("method", ["auto", "nuts", "slice", "mh", "smc"])
def test_every_method_gets_the_exact_posterior(method):
    assert_right(fit(stock, method)["decay"], *exact_decay(X, Y))


@pytest.mark.parametrize("length", [30, 12])
def test_a_scan_follows_new_data_and_a_pickle(length):
    model = declared(stock)
    ppl.infer(model, seed=1)
    model = pickle.loads(pickle.dumps(model))
    ppl.set_data({"x": -X[:length], "seen": Y[:length]}, model)
    result = ppl.infer(model, seed=1)
    assert_right(result["decay"], *exact_decay(-X[:length], Y[:length]))
    np.testing.assert_allclose(result["level"][0, 0], lfilter([1], [1, -result["decay"][0, 0]], -X[:length]))


def test_data_that_a_step_shares_follow_set_data():
    def declare(gain):
        given, decay = ppl.Data("gain", gain), ppl.Uniform("decay", 0, 0.9)
        ppl.Normal("y", ppl.math.scan(lambda s, x: decay * s + given.mean() * x, 0.0, X), 1, observed=Y)

    model = declared(lambda: declare([1.0, 1.0]))
    for gain in ([0.5, 0.7], [2.0, 1.0, 3.0]):
        ppl.infer(model, seed=1)
        ppl.set_data({"gain": gain}, model)
        assert_right(ppl.infer(model, seed=1)["decay"], *exact_decay(np.mean(gain) * X, Y))


def test_garch_by_scan_agrees_with_its_loop():
    def garch(scan):
        omega, alpha = ppl.HalfNormal("omega"), ppl.Uniform("alpha", 0, 1)
        variance = scan(lambda h, x: omega + alpha * x**2 + 0.3 * h, 1.0, X[:-1])
        ppl.Normal("y", 0, ppl.math.sqrt(variance), observed=X[1:])

    def by_loop(step, h, xs):
        return ppl.math.stack([h := step(h, x) for x in xs])

    assert_agree(fit(lambda: garch(ppl.math.scan), "nuts"), fit(lambda: garch(by_loop)), ["omega", "alpha"])


def test_the_step_is_one_row_however_many_times_it_is_taken():
    x = np.ones(5000)
    rows = [plate.rows for plate in plates_under([log_density(joint_of(declared(lambda: stock(x, x))).factors)])]
    assert sorted(rows)[-2:] == [1, 5000]


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda a: ppl.math.scan(lambda s, x: s + a * TABLE, 0.0, X), "Give init the shape"),
        (lambda a: ppl.math.scan(lambda s, x: s[0] + a, (0.0, 0.0), X), "has 2 parts"),
        (lambda a: ppl.math.scan(lambda s, x: s + a, 0.0, (X, TABLE)), "differ in length"),
        (lambda a: ppl.math.scan(lambda s, x: s + a, 0.0, 5), "a row for each step"),
        (lambda a: ppl.math.scan(lambda s, x: None, a, X), "what the step returns"),
        (lambda a: ppl.math.scan(None, a, X), "must be a function"),
        (lambda a: ppl.math.scan(lambda s, x: s + ppl.Normal("e"), a, X), "e is declared inside the step"),
    ],
)
def test_a_mistake_is_explained_and_declares_nothing(write, words):
    with ppl.Model() as model, pytest.raises(ppl.Error, match=words):
        write(ppl.Normal("a"))
    assert list(model.named_vars) == ["a"]


@pytest.mark.parametrize(
    "step",
    [
        lambda c, u: c + u.mean(),
        lambda c, u: c + u[1:].sum() / u.shape[0],
        lambda c, u: c + c.mean() * u,
        lambda c, u: c + (u[0] & u[1]),
    ],
)
def test_lengths_and_types_inside_a_step_follow_new_data(step):
    def declare(x):
        given = ppl.Data("x", x)
        ppl.Deterministic("path", ppl.math.scan(step, ppl.Normal("a") + given[0], given))

    model, new = declared(lambda: declare(np.ones((3, 2), int))), np.arange(1, 13).reshape(3, 4)
    ppl.set_data({"x": new}, model)
    result = ppl.infer(model, seed=1)
    np.testing.assert_allclose(result["path"][0, 0], looped(step, result["a"][0, 0] + new[0], new))


def test_a_length_that_leaves_a_step_for_python_is_warned_of():
    def declare():
        ppl.Deterministic(
            "path", ppl.math.scan(lambda c, u: c + u.sum() / len(u), ppl.Normal("a"), ppl.Data("x", np.ones((3, 2))))
        )

    with pytest.warns(UserWarning, match="old length, 2"):
        ppl.set_data({"x": np.ones((3, 4))}, declared(declare))


def test_lengths_inside_the_step_of_a_markov_sequence_follow_new_data():
    def declare():
        first = ppl.Normal.dist(ppl.Data("x", np.ones(2)), 1e-6)
        ppl.Markov("path", first, lambda p, t: ppl.Normal.dist(p + p.mean(), 1e-6), length=3)

    ppl.set_data({"x": np.ones(4)}, model := declared(declare))
    np.testing.assert_allclose(ppl.infer(model, seed=1)["path"][0, 0, :, 0], [1, 2, 4], atol=1e-4)
