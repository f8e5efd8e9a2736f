"""Hold every method to the exact answers of random models. Each run is right, warned, refused, or a fault.

Each model is also declared in other ways that must change neither its posterior nor its warnings: see `respellings`.

`python tests/random_models.py FIRST LAST` fits the models with those numbers by `auto`, by `auto` in other units and in
one other spelling, and by another method in rotation. It prints each run that is not right with its model, and counts
the outcomes. `random_census.py` fits each model once, and so gets through many more.
"""

import argparse
import faulthandler
import logging
import random
import time
import traceback
import warnings
from collections import Counter
from typing import NamedTuple
from unittest import mock

import numpy as np
from exact_answers import Answer
from hypothesis import strategies as st
from random_graphs import Graph
from respellings import RESPELLINGS, Spelling, Units

import ppl
from ppl.inference import chains

METHODS = ["gibbs", "conjugate", "nuts", "enumerate", "slice", "ars", "importance", "inverse_cdf", "mh", "rejection"]
METHODS += ["gibbs", "direct", "sir", "smc"]
ERRORS = 6  # standard errors allowed: a long run makes 100,000 comparisons, with errors that are themselves estimates
DRAWS = 1000  # for a named method, which may be unfit for the model and would run to its cap
MOST_DRAWS = 8000  # on a model that is not easy, `auto` gives up and warns sooner than it would for a user
BATCHES = 10  # in each chain
COARSE, FINE = 10, 14  # powers of two, of the nodes in each scrambling
PATIENCE = 120  # seconds for one model, past which it has hung

graphs = st.randoms(use_true_random=False).map(Graph)


class Outcome(NamedTuple):
    verdict: str
    detail: str = ""


def declared(graph):
    return Spelling(graph).model()


def solved(graph):
    """The exact answer, or None where overflow or a narrow peak puts it beyond the rule."""
    try:
        answer = Answer(graph.statements, COARSE)
        answer = Answer(graph.statements, FINE - 1) if answer.tame and not answer.resolved else answer
    except OverflowError:  # as SciPy's quantile of a beta raises
        return None
    return answer if answer.resolved else None


def is_easy(answer):
    """Whether draws from the prior, weighted, are worth a twentieth of their number. There must be no warning then."""
    return answer.effective_nodes > len(answer.weight) / 20


def discrepancy(result, answer):
    """What differs by more than Monte Carlo error, among means, spreads, correlations and the evidence; or None.

    Values are squashed first, so that all of these exist under heavy tails too.
    """
    count, draws = result[answer.names[0]].shape[:2]
    drawn = np.hstack([result[name].reshape(count * draws, -1) for name in answer.names])
    typical = answer.values[np.searchsorted(answer.weight.cumsum(), np.linspace(0.001, 0.999, 500))]
    low, centre, high = np.quantile(typical, [0.1, 0.5, 0.9], axis=0)
    scale = np.where(high - low > 1e-9, high - low, 1)

    def features(x):
        x = np.tanh((x - centre) / scale)
        return np.hstack([x, x**2, x * np.roll(x, 1, axis=1)])

    exact, error, spread = answer.expectation(features(answer.values))
    batches = np.array([batch.mean(axis=0) for batch in np.array_split(features(drawn), count * BATCHES)])
    noise = np.maximum(batches.std(axis=0, ddof=1) / len(batches) ** 0.5, spread / len(drawn) ** 0.5)
    scores = np.abs(batches.mean(axis=0) - exact) / (np.hypot(noise, error) + 1 / len(drawn))
    if not (scores < ERRORS).all():
        kind, k = divmod(worst := scores.argmax(), len(answer.labels))
        what = f"{('mean', 'spread', 'correlation')[kind]} of {answer.labels[k]}"
        return f"the {what} is {batches.mean(axis=0)[worst]:.4f}, not {exact[worst]:.4f} ({scores[worst]:.0f} errors)"
    if result.log_evidence is not None:
        allowed = ERRORS * np.hypot(result.log_evidence_error, answer.log_evidence_error) + 2e-3
        if not abs(result.log_evidence - answer.log_evidence) < allowed:
            return f"the log evidence is {result.log_evidence:.4f}, not {answer.log_evidence:.4f} +/- {allowed:.4f}"
    return None


def outcome(graph, answer, method, spelling=None):
    """`declined` is a named method's refusal to bid."""
    spelling = spelling or Spelling(graph)
    most_draws = chains.MOST_DRAWS if is_easy(answer) else MOST_DRAWS
    try:
        with warnings.catch_warnings(), mock.patch.object(chains, "MOST_DRAWS", most_draws):
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", ppl.ConvergenceWarning)
            result = spelling.fit(method, draws=None if method == "auto" else DRAWS, seed=0, cores=1, progress=False)
    except ppl.Error as error:
        return Outcome("declined" if str(error).startswith("The method") else "refused", str(error))
    except Exception:
        return Outcome("fault", traceback.format_exc(limit=-4))
    if result.warnings:
        must_not = method == "auto" and is_easy(answer) and spelling.keeps_warnings
        return Outcome("warned needlessly" if must_not else "warned", f"{' '.join(result.warnings)}\n{result.plan}")
    if discrepancy(result, answer) and (found := discrepancy(result, Answer(graph.statements, FINE))):
        return Outcome("fault", f"{found}\n{result.plan}")
    return Outcome("right")


def outcomes(graph, answer, turn, others=1):
    """Those of `auto` in three spellings, and of the next methods in rotation that bid."""
    found = {"auto": outcome(graph, answer, "auto")}
    for kind in (Units, RESPELLINGS[turn % len(RESPELLINGS)]):
        spelling = kind(graph, np.random.default_rng(turn))
        verdict, detail = outcome(graph, answer, "auto", spelling)
        found[kind.__name__] = Outcome(verdict, detail and f"{spelling}\n{detail}")
    for method in dict.fromkeys(np.roll(METHODS, -turn).tolist()):
        if others and (one := outcome(graph, answer, method)).verdict != "declined":
            found[method], others = one, others - 1
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--others", type=int, default=1, help="how many methods to try besides auto")
    parser.add_argument("--every", type=int, default=1, help="try them on one model in this many")
    arguments, counts = parser.parse_args(), Counter()
    logging.getLogger("ppl").setLevel(logging.ERROR)
    for number in range(arguments.first, arguments.last + 1):
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        graph, began = Graph(random.Random(number)), time.process_time()
        answer, (turn, skip) = solved(graph), divmod(number, arguments.every)
        found = outcomes(graph, answer, turn, 0 if skip else arguments.others) if answer else {"-": Outcome("unsolved")}
        for method, (verdict, detail) in found.items():
            counts[method, verdict] += 1
            print(
                f"# {number} {method} {verdict} ({time.process_time() - began:.1f} s)"
                + f"\n{graph}\n{detail}\n" * bool(detail),
                flush=True,
            )
    for (method, verdict), count in sorted(counts.items()):
        print(f"{method:16} {verdict:17} {count:6,}")


if __name__ == "__main__":
    main()
