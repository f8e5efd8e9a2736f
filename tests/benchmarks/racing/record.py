"""The saved figures of the race, the setting in which they were measured, and the pages that are made from them."""

import json
import os
import platform
from importlib.util import find_spec
from pathlib import Path

from .chart import draw_chart
from .engines import PEERS
from .pages import rewritten

ROOT = Path(__file__).parents[3]
FIGURES, CHART = ROOT / "docs" / "race.json", ROOT / "docs" / "race.svg"
PAGES = [ROOT / "README.md", ROOT / "docs" / "performance.md"]


def load():
    return json.loads(FIGURES.read_text("utf-8")) if FIGURES.exists() else {"setting": "", "models": {}}


def save(figures):
    """With a line for each run. The file is replaced whole, so that Ctrl-C cannot leave half of it."""
    models = ",\n".join(
        f"{json.dumps(name)}: [\n  " + ",\n  ".join(map(json.dumps, runs)) + "]"
        for name, runs in figures["models"].items()
    )
    draft = FIGURES.with_suffix(".draft")
    draft.write_text(f'{{"setting": {json.dumps(figures["setting"])},\n"models": {{\n{models}\n}}}}\n', "utf-8")
    draft.replace(FIGURES)


def publish(figures):
    for page in PAGES:
        page.write_text(rewritten(page.read_text("utf-8"), figures), "utf-8")
    draw_chart(figures["models"], CHART)


def packages_of(peers):
    return list(dict.fromkeys(package for peer in peers for package in PEERS[peer].packages))


def cmdstan_version():
    import cmdstanpy

    version = cmdstanpy.cmdstan_version()
    return version and ".".join(map(str, version))


def lacking(packages):
    absent = [package for package in packages if not find_spec(package)]
    if "cmdstanpy" in packages and "cmdstanpy" not in absent and not cmdstan_version():
        absent.append("CmdStan")
    return absent


def setting(packages):
    """The machine, and the versions of these packages and of ppl's own."""
    from importlib.metadata import version  # too slow to import in the processes that are timed

    from llvmlite.binding import get_host_cpu_name

    versions = [f"{package} {version(package)}" for package in ["numpy", "llvmlite", *packages]]
    if "cmdstanpy" in packages:
        versions.append(f"CmdStan {cmdstan_version()}")
    machine = f"{platform.system()} on {platform.machine()} ({get_host_cpu_name()}), with {os.cpu_count()} cores"
    return f"Measured under {machine}: Python {platform.python_version()}, {', '.join(versions)}."
