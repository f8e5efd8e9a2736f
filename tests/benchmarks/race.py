"""Race ppl against nutpie, NumPyro and JAGS: `python tests/benchmarks/race.py DATA_FOLDER [MODEL ...]`.

Every run has a process of its own, and four chains on two cores. There are two measures:

- Effective draws a second: the least bulk ESS of the reported variables, over the time of a compiled run with its
  warm-up and without diagnostics. ppl is held against the best peer, and their means must agree.
- The time of a whole process that makes the default call: the better of two, so that caches are warm. ppl is held
  against nutpie, or against JAGS where there is no gradient.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from peers import CHAINS, CORES, NO_GRADIENT, PEERS, SEED
from published import MODELS

GET_DATA = """DATA_FOLDER holds posteriordb's *.json.zip files. To get them:
  git clone --depth 1 https://github.com/stan-dev/posteriordb
and give the folder posteriordb/posterior_database/data/data."""
PATIENCE = 300  # seconds for one process
MOST_ERRORS = 4.5  # standard errors between two means: chance exceeds this in about one race of 500


def with_ppl(name, d, draws):
    import ppl

    with ppl.Model() as model:
        MODELS[name].declare(ppl, d)
    options = {"chains": CHAINS, "cores": CORES, "progress": False}
    if draws:
        options |= {"draws": draws, "check": False}
        ppl.infer(model, seed=SEED + 1, **options)  # the first call compiles
    return lambda: ppl.infer(model, seed=SEED, **options)


def measure(engine, name, folder, draws):
    """One engine's figures; with no draws, its default call and nothing else."""
    run = (with_ppl if engine == "ppl" else PEERS[engine][0])(name, MODELS[name].data(folder), draws)
    start = time.perf_counter()
    result = run()
    seconds = (time.perf_counter() - start) / (CORES if engine.startswith("jags") else 1)
    if not draws:
        return {}
    from ppl.results.diagnostics import diagnose

    x = np.concatenate([np.reshape(result[key], (CHAINS, draws, -1)) for key in MODELS[name].reported], 2, dtype=float)
    figures = diagnose(x)
    rate = np.nan_to_num(figures.ess_bulk.min()) / seconds
    return {"rate": rate, "means": x.mean(axis=(0, 1)).tolist(), "errors": figures.mcse.tolist()}


def in_a_fresh_process(engine, name, folder, draws=0):
    """The figures and the process's seconds, or None, with the reason on stderr."""
    command = [sys.executable, __file__, str(folder), name, "--one", engine, "--draws", str(draws)]
    start = time.perf_counter()
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=True)
    except subprocess.TimeoutExpired:
        return print(f"{name}: {engine} took over {PATIENCE} s", file=sys.stderr)
    except subprocess.CalledProcessError as error:
        return print(f"{name}: {engine} failed:\n{error.stderr[-1000:]}", file=sys.stderr)
    return {"seconds": time.perf_counter() - start} | json.loads(done.stdout.splitlines()[-1])


def time_to_answer(engine, name, folder, tries):
    runs = [in_a_fresh_process(engine, name, folder) for _ in range(tries)]
    return min((run["seconds"] for run in runs if run), default=np.nan)


def agree(a, b):
    gaps = np.abs(np.subtract(a["means"], b["means"]))
    return bool((gaps <= MOST_ERRORS * np.hypot(a["errors"], b["errors"])).all())


def cell(x, form):
    return "-" if np.isnan(x) else form.format(x)


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def race(name, folder, peers, draws, tries):
    """Print a model's row. Returns its two ratios, NaN without a peer, and whether ppl ran and was not contradicted."""
    peers = [peer for peer in peers if name not in NO_GRADIENT or peer.startswith("jags")]
    runs = {engine: in_a_fresh_process(engine, name, folder, draws) for engine in ["ppl", *peers]}
    rates = {engine: run["rate"] for engine, run in runs.items() if run and run["rate"]}
    best = max((peer for peer in peers if peer in rates), key=rates.get, default=None)
    usual = "jags" if name in NO_GRADIENT else "nutpie"
    wait = time_to_answer("ppl", name, folder, tries)
    their_wait = time_to_answer(usual, name, folder, tries) if usual in peers else np.nan
    rate, their_rate = rates.get("ppl", np.nan), rates.get(best, np.nan)
    sound = np.isfinite(rate + wait) and (not best or agree(runs["ppl"], runs[best]))
    mark = "" if sound else " (!)"
    silent = ", ".join(peer for peer in peers if peer not in rates)
    row(
        name,
        cell(rate, "{:,.0f}") + mark,
        (best or "-") + (f" (no answer from {silent})" if silent else ""),
        cell(their_rate, "{:,.0f}"),
        cell(rate / their_rate, "{:,.1f}x") + mark,
        cell(wait, "{:.2f}"),
        cell(their_wait, "{:.2f}" + " (JAGS)" * (usual == "jags")),
        cell(their_wait / wait, "{:.1f}x"),
    )
    return rate / their_rate, their_wait / wait, sound


def geometric_mean(ratios):
    known = ratios[np.isfinite(ratios)]
    return f"**{np.exp(np.log(known).mean()):,.1f}x** (of {len(known)})" if len(known) else "-"


def installed(peers):
    """The peers that can run. The others are named."""
    lacking = {peer: [package for package in PEERS[peer][1] if not find_spec(package)] for peer in peers}
    for peer, packages in lacking.items():
        if packages:
            print(f'Skipping {peer}, for want of {", ".join(packages)}: pip install ".[peers]"', file=sys.stderr)
    return [peer for peer in lacking if not lacking[peer]]


def setting(peers):
    """The machine, and the versions of all that ran."""
    from importlib.metadata import version  # too slow to import in the processes that are timed

    from llvmlite.binding import get_host_cpu_name

    packages = dict.fromkeys(["ppl", "numpy", "llvmlite", *(package for peer in peers for package in PEERS[peer][1])])
    return (
        f"{platform.system()} on {platform.machine()} ({get_host_cpu_name()}), {os.cpu_count()} cores. "
        f"Python {platform.python_version()}, {', '.join(f'{package} {version(package)}' for package in packages)}."
    )


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=GET_DATA, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path, metavar="DATA_FOLDER")
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(MODELS)} (default: all)")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS), metavar="PEER", help=", ".join(PEERS))
    parser.add_argument("--draws", type=int, help="for each chain (default: 5,000, or 1,000 for the larger models)")
    parser.add_argument("--quick", action="store_true", help="ppl alone on pumps, with no data folder: a smoke test")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.quick:
        args.folder, args.models, args.peers = Path(), ["pumps"], []
    args.models = args.models or list(MODELS)
    if args.folder is None or not args.folder.is_dir():
        parser.error(f"{f'{args.folder} is not a folder' if args.folder else 'no folder was given'}.\n{GET_DATA}")
    if args.draws is not None and args.draws < 100 and not args.one:
        parser.error(f"--draws is {args.draws}, and an ESS needs at least 100.")
    for name in args.models:
        if name not in MODELS:
            parser.error(f"there is no model {name!r}. Choose from {', '.join(MODELS)}.")
        if MODELS[name].file and not (args.folder / MODELS[name].file).is_file():
            parser.error(f"{args.folder} has no {MODELS[name].file}.\n{GET_DATA}")
    return args


def main():
    args = arguments()
    if args.one:
        return print(json.dumps(measure(args.one, args.models[0], args.folder, args.draws)))
    if hasattr(os, "sched_setaffinity"):  # JAX and BLAS would take every core
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])
    peers, tries = installed(args.peers), 1 if args.quick else 2
    row("Model", "ppl, ESS/s", "Best peer", "Its ESS/s", "Faster", "ppl, process (s)", "nutpie, process (s)", "Sooner")
    row("---", "--:", "---", *["--:"] * 5)
    outcomes = [race(name, args.folder, peers, args.draws or MODELS[name].draws, tries) for name in args.models]
    faster, sooner, sound = np.transpose(outcomes)
    mark = "" if sound.all() else " (!)"
    row("Geometric mean", "", "", "", geometric_mean(faster) + mark, "", "", geometric_mean(sooner))
    print(f"\n{CHAINS} chains on {CORES} cores, against {', '.join(peers) or 'no peer'}. {setting(peers)}")
    if mark:
        print(f"\n(!) ppl failed, or one of its means is over {MOST_ERRORS} standard errors from the best peer's.")
        sys.exit(1)


if __name__ == "__main__":
    main()
