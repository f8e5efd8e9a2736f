"""What the audit adds to a whole process: `python tests/benchmarks/audit_cost.py DATA_FOLDER [MODEL ...]`.

Each of the published models makes the default call in a fresh process, which times its own audit. The median of five
processes is given, after one that fills the caches.
"""

import argparse
import statistics
import subprocess
import sys
import time
from pathlib import Path

from racing.small_models import SMALL

PROCESSES = 5


def seconds_in_the_audit(name, folder):
    import ppl
    from ppl.inference.run import Run

    audit, spent = Run.verdict.func, []

    def timed(run):
        start = time.perf_counter()
        verdict = audit(run)
        spent.append(time.perf_counter() - start)
        return verdict

    Run.verdict.func = timed
    with ppl.Model() as model:
        SMALL[name].declare(ppl, SMALL[name].data(folder))
    result = ppl.infer(model, seed=1, progress=False)
    return sum(spent), result.audit.draws


def in_a_fresh_process(name, folder):
    """The audit's seconds over those of the rest of the process; its seconds; and the fewest draws behind a test."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, __file__, folder, name, "--one"], capture_output=True, check=True)
    audit, draws = map(float, done.stdout.split())
    return audit / (time.perf_counter() - start - audit), audit, draws


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), help="as for race.py")
    parser.add_argument("models", nargs="*", default=list(SMALL))
    parser.add_argument("--quick", action="store_true", help="pumps alone, with no data folder: a smoke test")
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        return print(*seconds_in_the_audit(args.models[0], args.folder))
    for name in ["pumps"] if args.quick else args.models:
        runs = [in_a_fresh_process(name, args.folder) for _ in range(1 if args.quick else PROCESSES + 1)][-PROCESSES:]
        added, seconds, draws = map(statistics.median, zip(*runs))
        print(f"{name:14} adds {added:5.1%}: {seconds:.3f} s, on at least {draws:,.0f} draws", flush=True)


if __name__ == "__main__":
    main()
