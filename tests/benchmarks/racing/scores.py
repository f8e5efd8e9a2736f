"""What the judged runs of a model come to. Only a run that was right has a score."""

from .engines import ENGINES, PEERS

LIBRARIES = list(dict.fromkeys(peer.library for peer in PEERS.values()))


def of_libraries(runs, *libraries):
    return [run for run in runs if ENGINES[run["engine"]].library in libraries]


def right(runs, measure):
    return [run for run in runs if run["verdict"] == "right" and measure in run]


def rate(run):
    return run["ess"] / run["seconds"]


def fastest(runs, *libraries):
    """The run of these libraries with the most effective draws a second, or None."""
    return max(right(of_libraries(runs, *libraries), "seconds"), key=rate, default=None)


def wait(runs, library):
    """The seconds of the library's quickest whole process, or None."""
    return min((run["process"] for run in right(of_libraries(runs, library), "process")), default=None)


def times_faster(runs, libraries=LIBRARIES):
    ours, theirs = fastest(runs, "ppl"), fastest(runs, *libraries)
    return rate(ours) / rate(theirs) if ours and theirs else None


def times_sooner(runs, library):
    ours, theirs = wait(runs, "ppl"), wait(runs, library)
    return theirs / ours if ours and theirs else None


def ratios(models, score, *arguments):
    """The score of each model that has one."""
    scores = {name: score(runs, *arguments) for name, runs in models.items()}
    return {name: ratio for name, ratio in scores.items() if ratio}


def faults_of_ppl(models):
    """The models on which a run of ppl was not right."""
    return [name for name, runs in models.items() if any(r["verdict"] != "right" for r in of_libraries(runs, "ppl"))]
