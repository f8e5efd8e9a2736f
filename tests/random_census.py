"""Fit many random models once each, by `auto`, and tally the outcomes against their exact answers.

`python tests/random_census.py FIRST COUNT` goes up from model FIRST until COUNT models have had an exact answer. A
third are declared as they stand, a third in awkward units, and a third in other spellings. It prints each fit that is
not right with its model, and fails if any is a fault. A model that hangs or crashes its process is a fault too.
"""

import argparse
import faulthandler
import itertools
import logging
import multiprocessing
import os
import random
import signal
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from textwrap import fill
from typing import NamedTuple

import numpy as np
from calls import calls_in
from exact_operations import REARRANGEMENTS
from random_graphs import Graph
from random_models import Outcome, outcome, solved
from respellings import RESPELLINGS, Spelling, Units

import ppl

ROTATION = [kind for other in RESPELLINGS if other.keeps_warnings for kind in (Spelling, Units, other)]
MOST_CPU_SECONDS, MOST_SECONDS = 60, 900  # for one model, past which it has hung
MODELS_PER_PROCESS = 500  # so that the caches of sympy and LLVM stay small
DIED = "It hung, or crashed its process."
VERDICTS = ["right", "warned", "warned needlessly", "refused", "fault"]


class Report(NamedTuple):
    outcome: Outcome
    names: frozenset = frozenset()  # of the functions that the model calls
    exact_seconds: float = 0.0
    fit_seconds: float = 0.0


def names_in(graph):
    names = set()
    for call in calls_in(graph.statements):
        if call.name == "rearranged":
            names.update(
                f"math.{name}" for name in REARRANGEMENTS[call.args[1]].__code__.co_names if name in ppl.math.__all__
            )
        elif call.name == "transform":
            names.add(f"distributions.transforms.{call.args[0]}")
        elif call.name.partition(".")[0] in (*ppl.__all__, "distributions"):
            names.add(call.name.removesuffix(".dist"))
    return frozenset(names)


def examined(number):
    began = time.process_time()
    graph = Graph(random.Random(number))
    answer = solved(graph)
    exact_seconds = time.process_time() - began
    if answer is None:
        return Report(Outcome("unsolved"), exact_seconds=exact_seconds)
    spelling = ROTATION[number % len(ROTATION)](graph, np.random.default_rng(number))
    verdict, detail = outcome(graph, answer, "auto", spelling)
    found = Outcome(verdict, detail and f"{spelling}\n{graph}\n{detail}")
    return Report(found, names_in(graph), exact_seconds, time.process_time() - began - exact_seconds)


def under_an_alarm(examine, number):
    """A process that hangs prints where it is, and ends."""
    logging.getLogger("ppl").setLevel(logging.ERROR)
    faulthandler.enable(sys.__stderr__)
    faulthandler.register(signal.SIGPROF, sys.__stderr__, chain=True)
    signal.setitimer(signal.ITIMER_PROF, MOST_CPU_SECONDS)
    faulthandler.dump_traceback_later(MOST_SECONDS, exit=True, file=sys.__stderr__)
    return examine(number)


def reports(numbers, examine=examined):
    """Each number with its report, from a process that is replaced if it dies."""
    context, worker = multiprocessing.get_context("spawn"), None
    try:
        for number in numbers:
            worker = worker or ProcessPoolExecutor(1, context, max_tasks_per_child=MODELS_PER_PROCESS)
            try:
                report = worker.submit(under_an_alarm, examine, number).result()
            except BrokenProcessPool:
                worker, report = None, Report(Outcome("fault", DIED))
            except Exception:
                report = Report(Outcome("fault", traceback.format_exc()))
            yield number, report
    finally:
        if worker:
            worker.shutdown()


def tally(found):
    """Of reports by their numbers. Only models with an exact answer count."""
    verdicts = Counter(report.outcome.verdict for report in found.values())
    count = len(found) - verdicts["unsolved"]
    troubled = verdicts["warned"] + verdicts["warned needlessly"] + verdicts["refused"]
    names = Counter(name for report in found.values() for name in report.names)
    exact, fits = np.sum([(report.exact_seconds, report.fit_seconds) for report in found.values()], axis=0) / 60
    lines = [
        f"Of models {min(found)} to {max(found)}, {count:,} have an exact answer.",
        *(f"{verdict:17} {verdicts[verdict]:6,}" for verdict in VERDICTS),
        f"Warned or refused: {troubled / max(count, 1):.2%}",
        f"CPU minutes: {exact:.1f} for the models and their exact answers, and {fits:.1f} to fit and compare.",
        "Models that use each function:",
        fill(", ".join(f"{name}={n}" for name, n in sorted(names.items())), 120),
    ]
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--jobs", type=int, default=1, help="processes; each may finish one model past the count")
    parser.add_argument("--minutes", type=float, default=np.inf, help="by the clock, after which to stop and tally")
    arguments, found = parser.parse_args(), {}
    os.environ |= {"PPL_CACHE": "", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    numbers, solved_numbers = itertools.count(arguments.first), []
    deadline = time.monotonic() + 60 * arguments.minutes

    def work(_):
        for number, report in reports(numbers):
            found[number], (verdict, detail) = report, report.outcome
            detail = f"{Graph(random.Random(number))}\n{detail}" if detail == DIED else detail
            heading = f"# {number} {verdict} ({report.exact_seconds:.2f} + {report.fit_seconds:.2f} s)\n"
            print(heading + (detail and f"{detail}\n\n"), end="", flush=True)
            if verdict != "unsolved":
                solved_numbers.append(number)
            if len(solved_numbers) >= arguments.count or time.monotonic() > deadline:
                return

    with ThreadPoolExecutor(arguments.jobs) as threads:
        list(threads.map(work, range(arguments.jobs)))
    print(tally(found))
    return any(report.outcome.verdict == "fault" for report in found.values())


if __name__ == "__main__":
    sys.exit(main())
