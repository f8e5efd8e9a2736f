"""One run of one engine on one model, in a process of its own."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from .engines import CHAINS, CORES, ENGINES, MODELS

PATIENCE = 300  # seconds for one process
RACE = Path(__file__).parents[1] / "race.py"


def in_this_process(engine, name, folder, draws, sample):
    """A run's times and estimates. With no draws it is the default call, and without `sample` it only compiles."""
    model = MODELS[name]
    run = ENGINES[engine].set_up(name, model.data(folder), draws)
    if not sample:
        return {}
    start = time.perf_counter()
    result = run()
    seconds, finished = time.perf_counter() - start, time.time()
    if ENGINES[engine].library == "JAGS":
        seconds /= CORES
    plan = {"plan": list(dict.fromkeys(step.method for step in result.plan))} if engine == "ppl" else {}
    return {"seconds": seconds, "finished": finished} | plan | estimates([result[key] for key in model.reported])


def estimates(variables):
    from ppl.results.diagnostics import diagnose  # not before the clock has stopped

    scalars = np.concatenate([np.reshape(x, (CHAINS, x.shape[1], -1)) for x in variables], axis=2, dtype=float)
    figures = diagnose(scalars)
    return {
        "ess": figures.ess_bulk.min(),
        "rhat": figures.rhat.max(),
        "means": scalars.mean(axis=(0, 1)).tolist(),
        "errors": figures.mcse.tolist(),
    }


def in_a_fresh_process(engine, name, folder, draws=None, sample=True):
    """The same, with the seconds from the start of the process to its draws. A failure is explained on stderr."""
    command = [sys.executable, RACE, folder, name, "--one", json.dumps([engine, draws, sample])]
    started = time.time()
    try:
        status, output, errors = outcome(command)
    except subprocess.TimeoutExpired:
        print(f"{name}: {engine} took over {PATIENCE} s", file=sys.stderr)
        return {"verdict": "too slow"}
    if status:
        print(f"{name}: {engine} failed:\n{errors[-1000:]}", file=sys.stderr)
        return {"verdict": "failed"}
    run = json.loads(output.splitlines()[-1])
    if sample:
        run["process"] = run.pop("finished") - started
    return run


def outcome(command):
    """A process that is cut short takes its group with it, since Stan's chains are processes of their own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as child:
        try:
            output, errors = child.communicate(timeout=PATIENCE)
        finally:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)
    return child.returncode, output, errors
