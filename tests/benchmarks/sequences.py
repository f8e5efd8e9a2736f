"""The cost of sequences, beside its targets: `python tests/benchmarks/sequences.py [--quick]`.

Growth is from 10,000 steps to 100,000, each in a fresh process with no cache of machine code, and counts declaring,
planning, compiling and drawing. Memory is the growth of the process's peak from just before.
"""

import argparse
import json
import logging
import os
import resource
import subprocess
import sys
import time

import numpy as np

import ppl

MOST_GROWTH, LEAST_SPEED_UP, MOST_OVERHEAD = 13, 2, 50
normal = ppl.Normal.dist


def smoother(steps, rng):
    x = ppl.Markov("x", normal(0, 1), lambda x, t: normal(x, 1), length=steps)
    ppl.Normal("y", x, 1, observed=rng.normal(rng.normal(size=steps).cumsum()))


def hidden_markov(steps, rng):
    moves = ppl.Data("moves", [[0.9, 0.1], [0.2, 0.8]])
    z = ppl.Markov("z", ppl.Categorical.dist([0.5, 0.5]), lambda z, t: ppl.Categorical.dist(moves[z]), length=steps)
    ppl.Normal("y", 2 * z, 1, observed=rng.normal(1, 1.4, steps))


def particle_gibbs(steps, rng):
    n = ppl.Markov("n", ppl.Poisson.dist(10), lambda n, t: ppl.Poisson.dist(n / 2 + 5), length=steps)
    ppl.Poisson("y", n + 1, observed=rng.poisson(11, steps))


def simulation(steps, rng):
    ppl.Markov("x", normal(0, 1), lambda x, t: normal(ppl.math.sin(x), 1), length=steps)


MODELS = {declare.__name__: declare for declare in (smoother, hidden_markov, particle_gibbs, simulation)}


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(name, steps):
    before, began = peak(), time.perf_counter()
    with ppl.Model() as model:
        MODELS[name](steps, np.random.default_rng(0))
    ppl.infer(model, draws=32, tune=8, chains=1, seed=0, check=False)
    return time.perf_counter() - began, peak() - before


def in_fresh_process(name, steps):
    command = [sys.executable, __file__, "--measure", name, str(steps)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PPL_CACHE": ""}))


def numpy_filter(observations, count):
    """The same model and the same rule for resampling, in place where that helps."""
    rng = np.random.default_rng(0)
    x, log_weights, total, log_evidence = np.zeros(count), np.zeros(count), count, 0.0
    grid, noise = np.arange(count), np.empty(count)
    for y in observations:
        x += rng.standard_normal(out=noise)
        residual = x - y
        log_weights -= 0.5 * residual * residual
        log_weights -= (top := log_weights.max())
        weights = np.exp(log_weights)
        before, total = total, weights.sum()
        log_evidence += top + np.log(total / before) - 0.5 * np.log(2 * np.pi)
        if total**2 < 0.5 * count * (weights @ weights):
            ends = (weights.cumsum() * (count / total) + rng.random()).astype(np.intp)
            x = x[np.bincount(ends, minlength=count + 1)[:count].cumsum().clip(max=grid[-1])]
            log_weights, total = np.zeros(count), count
    return log_evidence


def least_times(*runs, repeats):
    """Taken in turns, so that a busy spell slows all alike."""

    def timed(run):
        began = time.perf_counter()
        run()
        return time.perf_counter() - began

    return np.min([[timed(run) for run in runs] for _ in range(repeats)], axis=0)


def filter_times(count, steps, repeats):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(size=steps).cumsum()).tolist()
    trackers = [
        ppl.ParticleFilter(normal(0, 1), lambda x, t: normal(x, 1), lambda x, t: normal(x, 1), count, seed)
        for seed in range(repeats)
    ]
    for tracker in trackers:  # the first two updates compile
        tracker.update(y[0])
        tracker.update(y[1])

    def native(waiting=iter(trackers)):  # noqa: B008
        tracker = next(waiting)
        for value in y[2:]:
            tracker.update(value)

    assert abs(numpy_filter(y, count) - (native() or trackers[0].log_evidence)) < 3, "the two filters disagree"
    return least_times(native, lambda: numpy_filter(y[2:], count), repeats=repeats - 1) / (steps - 2)


def bandit_times(rounds, repeats):
    rng, payout = np.random.default_rng(0), np.array([0.3, 0.5, 0.6])
    pulls, wins = np.zeros(3, int), np.zeros(3, int)
    with ppl.Model() as model:
        ppl.Binomial("y", ppl.Data("pulls", pulls), ppl.Beta("p", 1, 1, shape=3), observed=ppl.Data("wins", wins))

    def play():
        for _ in range(rounds):
            ppl.set_data({"pulls": pulls, "wins": wins}, model=model)
            arm = ppl.infer(model, draws=1, chains=1, check=False, seed=rng)["p"].argmax()
            pulls[arm] += 1
            wins[arm] += rng.random() < payout[arm]

    def bare():
        a, b = 1.0 + wins, 1.0 + pulls - wins
        for _ in range(rounds):
            rng.beta(a, b)

    return least_times(play, bare, repeats=repeats) / rounds


def report(words, ratio, target, at_least=False):
    met = ratio >= target if at_least else ratio <= target
    print(f"{words:<72}{ratio:6.1f}x   target {'>=' if at_least else '<='} {target:<4}{'' if met else 'MISSED'}")


def main(quick):
    small, large = (100, 1000) if quick else (10_000, 100_000)
    for name in ["simulation"] if quick else MODELS:
        few, many = (in_fresh_process(name, steps) for steps in (small, large))
        for what, unit, a, b in zip(("time", "memory"), ("s", "MB"), few, many):
            report(f"{name}, {small:,} to {large:,} steps, {what}: {a:.1f} to {b:.1f} {unit}", b / a, MOST_GROWTH)
    for count in [1000] if quick else [1000, 100_000]:
        ours, numpy = filter_times(count, 20 if quick else 100, 2 if quick else 8) * 1e6
        report(
            f"filter, {count:,} particles: {ours:,.0f} µs, NumPy {numpy:,.0f} µs", numpy / ours, LEAST_SPEED_UP, True
        )
    ours, numpy = bandit_times(100 if quick else 2000, 2 if quick else 5) * 1e6
    report(f"bandit round: {ours:.0f} µs, Generator.beta {numpy:.1f} µs", ours / numpy, MOST_OVERHEAD)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, only to see that it runs")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    logging.getLogger("ppl").setLevel(logging.WARNING)
    if arguments.measure:
        print(json.dumps(measure(arguments.measure[0], int(arguments.measure[1]))))
    else:
        main(arguments.quick)
