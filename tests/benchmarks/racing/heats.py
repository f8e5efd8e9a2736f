"""Who runs on each model, and in what order, so that no process is timed with a cold cache."""

import math

from .engines import ENGINES, MODELS
from .published import DEFAULT_DRAWS
from .runs import in_a_fresh_process
from .verdicts import judge

AWAITED = ["nutpie", "Stan"]  # the peers whose whole processes are timed

# The set-ups that have been best or near it, and one of each awaited peer where it answers in under two minutes.
LINE_UPS = {
    "eight_schools": "numpyro nutpie",
    "kidiq": "nutpie-lowrank",
    "diamonds": "nutpie-lowrank",
    "radon": "numpyro nutpie",
    "radon_all": "nutpie",
    "rats": "jags-glm nutpie",
    "pumps": "nutpie-lowrank",
    "seeds": "numpyro nutpie",
    "wells": "nutpie-lowrank",
    "dugongs": "nutpie-lowrank",
    "lsat": "numpyro nutpie",
    "coal": "jags",
    "mixture": "numpyro nutpie",
    "capture": "numpyro nutpie",
    "election": "nutpie nutpie-lowrank stan",
    "irt_2pl": "nutpie stan",
    "sparse_diamonds": "nutpie stan",
    "gp_drivers": "stan-dense",
    "mcycle": "nutpie stan",
    "bym2": "nutpie stan",
    "schools_lkj": "nutpie nutpie-lowrank stan",
    "garch": "nutpie-lowrank stan stan-dense",
    "volatility": "nutpie stan",
    "hmm": "nutpie-lowrank stan stan-dense",
    "butterflies": "nutpie nutpie-lowrank stan",
    "lynx": "nutpie-lowrank stan stan-dense",
}


def line_up(name, peers=None):
    """Those of `peers` that can run the model, or its usual ones."""
    if peers is None:
        return LINE_UPS[name].split()
    return [peer for peer in dict.fromkeys(peers) if name in ENGINES[peer].models]


def heat(name, folder, peers, draws=None):
    """All the runs of one model, judged. A run has `seconds` if its ESS/s counts, and `process` if its wait does."""
    draws = draws or MODELS[name].draws
    runs, compiled = [], set()

    def run(engine, draws, uncounted=None):
        figures = in_a_fresh_process(engine, name, folder, draws)
        figures.pop(uncounted, None)
        runs.append({"engine": engine, "draws": draws or "default"} | figures)

    run("ppl", draws, uncounted="process")
    in_a_fresh_process("ppl", name, folder)  # the default call may need more kernels
    run("ppl", None, uncounted="seconds")
    for peer in peers:
        library = ENGINES[peer].library
        if library not in AWAITED:
            run(peer, draws, uncounted="process")
        elif draws != DEFAULT_DRAWS:
            run(peer, draws, uncounted="process")
            run(peer, None, uncounted="seconds")
        else:  # one run gives both measures
            if library not in compiled:
                in_a_fresh_process(peer, name, folder, sample=False)
            run(peer, draws)
        compiled.add(library)
    judge(runs)
    return [{key: rounded(x) for key, x in run.items() if key not in ("means", "errors")} for run in runs]


def rounded(x):
    """To four digits. JSON has no NaN."""
    if not isinstance(x, float):
        return x
    return float(f"{x:.4g}") if math.isfinite(x) else None
