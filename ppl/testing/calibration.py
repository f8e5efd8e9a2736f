"""Test a sampler on data simulated from the model, which needs no exact answer.

Talts, Betancourt, Simpson, Vehtari and Gelman (2018), "Validating Bayesian inference algorithms with simulation-based
calibration". Geweke (2004), "Getting it right: joint distribution tests of posterior simulators".
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ppl.inference.settings import key_from, whole
from ppl.language.model import Model
from ppl.results.text import element
from ppl.testing.replicas import Replicas, Values

LEVEL = 1e-4  # how often, at most, a right sampler should fail a test
MOST_ELEMENTS = 6  # of each variable, that are tested
LIKELIHOODS = 15  # draws among which the true log likelihood is ranked
ROUNDS, TRANSITIONS = 4, 5  # Geweke's chains simulate data so many times, and take so many transitions after each


def sbc(
    model: Model,
    method: Any = "auto",
    *,
    replicates: int = 200,
    draws: int = 500,
    tune: int | None = None,
    seed: Any = 0,
) -> float:
    """Simulation-based calibration: a value that data were simulated from must rank uniformly among the draws.

    The log likelihood is ranked too, since a sampler that ignores the data passes on the variables alone.
    A chain that mixes slowly needs more `draws`. Returns the p-value.
    """
    replicates, draws = whole("replicates", replicates, 30), whole("draws", draws, 2 * LIKELIHOODS)
    replicas = Replicas(model, method, rng := np.random.default_rng(key_from(seed)))
    truths, ranks = replicas.from_prior(replicates), dict[str, list[float]]()
    for k in range(replicates):
        truth = _row(truths, k)
        result = replicas.posterior(truth, draws=draws, tune=tune)
        drawn = {name: result[name][0] for name in replicas.hidden}
        columns = scalars({name: np.concatenate([truth[name][None], x]) for name, x in drawn.items()})
        if replicas.observed:
            spaced = (truth | _row(drawn, j) for j in np.linspace(0, draws - 1, LIKELIHOODS, dtype=int))
            columns["the log likelihood"] = np.array([replicas.log_likelihood(one) for one in (truth, *spaced)])
        for label, x in columns.items():
            ranks.setdefault(label, []).append(_ranks(x[:1], x[1:], rng)[0])
    scores = {}
    for label, u in ranks.items():
        centred = np.array(u) - 0.5  # uniform: its variance is 1/12, and that of its square 1/180
        shift, spread = centred.mean() * math.sqrt(12), ((centred**2).mean() - 1 / 12) * math.sqrt(180)
        scores[f"the draws of {label} are too {'low' if shift > 0 else 'high'}"] = shift * math.sqrt(replicates)
        scores[f"the draws of {label} are too {'narrow' if spread > 0 else 'wide'}"] = spread * math.sqrt(replicates)
    return judge(f"Simulation-based calibration fails, in {replicates} replicates", scores)


def geweke(model: Model, method: Any = "auto", *, replicates: int = 100, seed: Any = 0) -> float:
    """Geweke's test: alternating the method's transitions with simulation of the data must preserve their joint law.

    Each replicate is a short chain with no warm-up that starts from that law, so the replicates are independent and
    slow mixing cannot raise a false alarm. A sampler that never moves passes; `sbc` catches it. Returns the p-value.
    """
    replicates = whole("replicates", replicates, 30)
    replicas = Replicas(model, method, rng := np.random.default_rng(key_from(seed)))
    direct, visited = replicas.from_prior(50 * replicates), []
    for k in range(replicates):
        values = _row(direct, k)
        for _ in range(ROUNDS):
            result = replicas.posterior(values, draws=TRANSITIONS, tune=0, init={n: values[n] for n in replicas.hidden})
            visited.append(values | {name: result[name][0, -1] for name in replicas.hidden})
            values = replicas.resimulated(visited[-1])
    reference = scalars({name: x[replicates:] for name, x in direct.items()})
    chained = scalars({name: np.array([values[name] for values in visited]) for name in direct})
    expected, found = (
        _moments({label: _ranks(sample[label], x, rng) - 0.5 for label, x in reference.items()})
        for sample in (reference, chained)
    )
    scores = {}
    for label, x in expected.items():
        chains = found[label].reshape(replicates, ROUNDS).mean(axis=1)
        # The spread of a few chains can be small by chance, so it counts as no less than that of independent rounds.
        variance = max(chains.var(ddof=1), x.var() / ROUNDS) / replicates + x.var() / len(x)
        z = (chains.mean() - x.mean()) / math.sqrt(variance)
        scores[f"{label} is too {'high' if z > 0 else 'low'}"] = z
    return judge(f"Geweke's test fails, in {replicates} replicates", scores)


def judge(heading: str, scores: Mapping[str, float]) -> float:
    """Bonferroni's p-value for standard normal scores, each under the words for its failure. Raises if it is small."""
    p_values = {words: math.erfc(abs(z) / math.sqrt(2)) * len(scores) if z == z else 0.0 for words, z in scores.items()}
    if failed := sorted((words for words, p in p_values.items() if p < LEVEL), key=lambda words: -abs(scores[words])):
        listed = "; ".join(f"{words} ({abs(scores[words]):.1f} standard errors)" for words in failed[:3])
        raise AssertionError(f"{heading}: {listed}.")
    return min([1.0, *p_values.values()])


def scalars(arrays: Values) -> Values:
    """Elements of arrays shaped (count, ...), by label. Those of a long variable are taken evenly along it."""
    columns = {}
    for name, array in arrays.items():
        flat = array.reshape(len(array), -1)
        for k in np.unique(np.linspace(0, flat.shape[1] - 1, MOST_ELEMENTS, dtype=int)).tolist():
            columns[element(name, array.shape[1:], k, ())] = flat[:, k]
    return columns


def _row(arrays: Values, k: int) -> Values:
    return {name: np.asarray(array[k]) for name, array in arrays.items()}


def _ranks(values: np.ndarray, among: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Uniform on (0, 1) if the values come from the same law as the others. Ties are broken at random."""
    among = np.sort(among)
    below, through = among.searchsorted(values, "left"), among.searchsorted(values, "right")
    return (below + rng.random(len(values)) * (through - below + 1)) / (len(among) + 1)


def _moments(ranks: Values) -> Values:
    """Functions of centred ranks, whose means exist however heavy the tails are."""
    pairs: Sequence[tuple[str, str]] = list(combinations(ranks, 2))
    return (
        {f"the level of {label}": u for label, u in ranks.items()}
        | {f"the spread of {label}": u**2 for label, u in ranks.items()}
        | {f"the correlation of {a} with {b}": ranks[a] * ranks[b] for a, b in pairs}
    )
