"""Whose draws are right. There is no reference: the runs of a model, ppl's too, are held to each other."""

import numpy as np

from .engines import ENGINES

MOST_ERRORS = 4.5  # standard errors between two means: chance exceeds this somewhere in about one race of 100
MOST_RHAT = 1.1  # past this the chains disagree among themselves, and their standard errors mean little


def gap(one, other):
    """The largest distance between two runs' means, in standard errors."""
    distances = np.abs(np.subtract(one["means"], other["means"]))
    return float((distances / np.hypot(one["errors"], other["errors"])).max())


def libraries_against(run, witnesses):
    """A library has one voice, however many runs it made."""
    return len({ENGINES[other["engine"]].library for other in witnesses if not gap(run, other) <= MOST_ERRORS})


def judge(runs):
    """Give each run that finished its verdict: "right", "wrong" or "not mixed".

    The runs that most libraries contradict are wrong, and so on until those left agree. In a tie, both sides are wrong.
    """
    finished = [run for run in runs if "verdict" not in run]
    for run in finished:
        run["verdict"] = "right" if run["rhat"] <= MOST_RHAT else "not mixed"
    while True:
        witnesses = [run for run in finished if run["verdict"] == "right"]
        against = [libraries_against(run, witnesses) for run in witnesses]
        if not any(against):
            break
        for run, count in zip(witnesses, against):
            if count == max(against):
                run["verdict"] = "wrong"
    for run in finished:
        run["gap"] = max((gap(run, other) for other in witnesses), default=np.nan)
