import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import ppl.results

PACKAGE = ppl.results.__name__


def imported_names(path):
    """All that a file imports, also inside functions and for type checkers."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_there_is_no_circle_of_imports():
    files = {path.stem: path for path in Path(ppl.results.__file__).parent.glob("*.py")}
    graph = {}
    for module, path in files.items():
        within = [name.split(".")[2] for name in imported_names(path) if name.startswith(f"{PACKAGE}.")]
        graph[module] = {name if name in files else "__init__" for name in within}
    order = list(TopologicalSorter(graph).static_order())  # which raises on a circle
    assert order.index("record") < order.index("report") < order.index("result")


def test_importing_results_imports_no_extra():
    script = """
import sys, ppl.results
assert not {"matplotlib", "arviz", "xarray", "networkx"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", script], check=True)
