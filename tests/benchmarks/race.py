"""Race ppl against Stan, nutpie, NumPyro and JAGS: `python tests/benchmarks/race.py DATA_FOLDER [MODEL ...]`.

The figures are saved in docs/race.json after each model. Once it holds every model, they are written into
docs/performance.md, which gives the method, and into the README and docs/race.svg. With --peers, --draws or --quick the
race is a trial, which prints its figures and saves nothing.
"""

import argparse
import json
import os
import sys
import time
from pathlib import Path

from racing.engines import CORES, MODELS, PEERS
from racing.heats import heat, line_up
from racing.pages import in_sets, model_table, table_of_means, uncounted_runs
from racing.record import FIGURES, lacking, load, packages_of, publish, save, setting
from racing.runs import in_this_process
from racing.scores import faults_of_ppl

GET_DATA = """DATA_FOLDER holds posteriordb's *.json.zip files, and one of the BUGS examples. To get them:
  git clone --depth 1 https://github.com/stan-dev/posteriordb
  git clone --depth 1 https://github.com/stan-dev/example-models
  DATA_FOLDER=posteriordb/posterior_database/data/data
  cp example-models/bugs_examples/vol2/schools/schools.data.json $DATA_FOLDER/bugs_schools.json"""
GET_PEERS = """Run pip install -e ".[peers]". CmdStan is on conda-forge; CMDSTAN must name its folder.
For a trial with the peers that you have, name them with --peers."""
LEAST_DRAWS = 100  # for an ESS


def parser_of_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=GET_DATA, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path, metavar="DATA_FOLDER")
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(MODELS)} (default: all)")
    parser.add_argument("--resume", action="store_true", help="skip the models that have saved figures")
    peers = parser.add_mutually_exclusive_group()
    peers.add_argument("--all-peers", action="store_true", help="every set-up, not just the best known: takes hours")
    peers.add_argument("--peers", nargs="*", choices=PEERS, metavar="PEER", help=f"a trial of {', '.join(PEERS)}")
    parser.add_argument("--draws", type=int, help="a trial with this many for each chain, in place of 1,000 or 5,000")
    parser.add_argument("--quick", action="store_true", help="ppl alone on pumps, with no data folder: a smoke test")
    parser.add_argument("--one", type=json.loads, help=argparse.SUPPRESS)
    return parser


def arguments():
    parser = parser_of_arguments()
    args = parser.parse_intermixed_args()
    if args.quick:
        args.folder, args.models, args.peers, args.all_peers = Path(), ["pumps"], [], False
    args.trial = args.peers is not None or args.draws is not None
    args.models = list(dict.fromkeys(args.models or MODELS))
    if args.all_peers:
        args.peers = list(PEERS)
    if args.folder is None or not args.folder.is_dir():
        parser.error(f"{f'{args.folder} is not a folder' if args.folder else 'no folder was given'}.\n{GET_DATA}")
    if args.draws is not None and args.draws < LEAST_DRAWS:
        parser.error(f"--draws is {args.draws}, and an ESS needs at least {LEAST_DRAWS}.")
    if args.trial and args.resume:
        parser.error("a trial saves nothing, so it cannot be resumed. Leave out --resume.")
    for name in args.models:
        if name not in MODELS:
            parser.error(f"there is no model {name!r}. Choose from {', '.join(MODELS)}.")
        if MODELS[name].data_set and not MODELS[name].file(args.folder):
            parser.error(f"{args.folder} has no {MODELS[name].data_set}.json, zipped or not.\n{GET_DATA}")
    return args


def require(packages):
    if absent := lacking(packages):
        sys.exit(f"The race needs {', '.join(absent)}. {GET_PEERS}")


def timed_heat(name, args):
    start = time.perf_counter()
    runs = heat(name, args.folder, line_up(name, args.peers), args.draws)
    verdicts = ", ".join(dict.fromkeys(f"{run['engine']} {run['verdict']}" for run in runs))
    print(f"{name} took {time.perf_counter() - start:.0f} s: {verdicts}", file=sys.stderr, flush=True)
    return runs


def trial(args):
    require(packages_of(peer for name in args.models for peer in line_up(name, args.peers)))
    return {name: timed_heat(name, args) for name in args.models}


def race(args):
    """Measure the models, keep the saved figures of the others, and publish if none is missing."""
    require([*packages_of(PEERS), "matplotlib"])
    saved, here = load(), setting(packages_of(PEERS))
    kept = {name: runs for name, runs in saved["models"].items() if args.resume or name not in args.models}
    to_run = [name for name in args.models if name not in kept]
    if kept and to_run and saved["setting"] != here:
        sys.exit(
            f"{FIGURES} is from another setting. Race every model afresh, or delete it.\n{saved['setting']}\n{here}"
        )
    figures = {"setting": here if to_run else saved["setting"], "models": kept}
    for name in to_run:
        figures["models"][name] = timed_heat(name, args)
        save(figures)
    if missing := [name for name in MODELS if name not in figures["models"]]:
        print(f"Nothing is published until --resume has measured {', '.join(missing)}.", file=sys.stderr)
    else:
        publish(figures)
    return {name: figures["models"][name] for name in args.models}


def main():
    args = arguments()
    if args.one:
        engine, draws, sample = args.one
        return print(json.dumps(in_this_process(engine, args.models[0], args.folder, draws, sample)))
    if hasattr(os, "sched_setaffinity"):  # JAX and BLAS would take every core
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])
    models = trial(args) if args.trial else race(args)
    tables = [model_table(some) for some in in_sets(models).values() if some]
    print(*tables, table_of_means(models), uncounted_runs(models), sep="\n\n")
    sys.exit(1 if faults_of_ppl(models) else 0)


if __name__ == "__main__":
    main()
