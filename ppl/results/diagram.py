"""The picture of a plan: the model's graph, parents above children, coloured by method."""

from statistics import fmean
from typing import Any

import networkx as nx

from ppl.errors import Error
from ppl.results.canvas import literal, new_figure
from ppl.results.plan import Plan
from ppl.results.text import abbreviate, printable, width

_MOST_NODES = 40
_MOST_LETTERS = 24
_COLOURS = ("#a6cee3", "#fdbf6f", "#b2df8a", "#fb9a99", "#cab2d6", "#ffed6f", "#8dd3c7", "#fccde5", "#d9b38c")


def draw(plan: Plan, focus: str | None = None, managed: bool = True) -> Any:
    """Draw the graph; with `focus`, fade all but that variable and its Markov blanket."""
    roles = {name: step.method for step in plan for name in step.variables}
    palette = {method: _COLOURS[i % len(_COLOURS)] for i, method in enumerate(dict.fromkeys(roles.values()))}
    palette |= {"observed": "#d0d0d0", "not sampled": "white"}
    roles |= {name: "observed" for name in plan.observed if name not in roles}
    graph = nx.DiGraph()
    graph.add_nodes_from(roles)
    graph.add_edges_from(plan.edges)
    lit = set(graph) if focus is None else _blanket(graph, focus) | {focus}
    title = [] if focus is None else [f"The blanket of {focus}"]
    if len(graph) > _MOST_NODES:
        title.append(f"{_MOST_NODES} of {len(graph):,} variables")
        kept = sorted(graph, key=lambda name: (name != focus, name not in lit, -graph.degree[name]))[:_MOST_NODES]
        graph.remove_nodes_from(set(graph) - set(kept))

    places = _layout(graph)
    across = max((abs(x) for x, _ in places.values()), default=0) + 0.5
    depth = max((-y for _, y in places.values()), default=0)
    cell = 0.5 + 0.1 * min(_MOST_LETTERS, max(map(width, graph), default=0))
    figure = new_figure(max(6, 2 * across * cell), 1.5 + 0.85 * depth, managed)
    axes = figure.add_subplot(xlim=(-across, across), ylim=(-depth - 0.4, 0.4))
    axes.set_axis_off()
    axes.title.set(**literal("; ".join(title)))

    boxes, key = {}, {}
    for name, (x, y) in places.items():
        role, alpha = roles.get(name, "not sampled"), 1 if name in lit else 0.2
        box = {"boxstyle": "round,pad=0.45", "fc": palette[role], "lw": 2.5 if name == focus else 0.8, "alpha": alpha}
        text = axes.text(x, y, "", ha="center", va="center", bbox=box, alpha=alpha)
        text.set(**literal(name, _MOST_LETTERS))
        boxes[name] = text.get_bbox_patch()
        if role not in key:
            (key[role],) = axes.plot([], [], "s", ms=10, mfc=palette[role], mec="black", mew=0.6)
    for parent, child in graph.edges:
        bend = 0.3 * (places[parent][1] - places[child][1] != 1)  # round the rows between them
        arrow = {"arrowstyle": "-|>", "color": "#444", "connectionstyle": f"arc3,rad={bend}"}
        ends = {"patchA": boxes[parent], "patchB": boxes[child], "alpha": 1 if {parent, child} <= lit else 0.15}
        axes.annotate("", places[child], places[parent], arrowprops=arrow | ends)
    if key:
        legend = figure.legend(list(key.values()), list(key), loc="outside lower center", ncols=4, frameon=False)
        for text in legend.get_texts():
            text.set(**literal(text.get_text()))
    return figure


def _blanket(graph: nx.DiGraph, name: str) -> set[str]:
    if name not in graph:
        raise Error(f"The plan has no variable {name!r}. Choose from {printable(abbreviate(graph, 30))}.")
    return {*graph.pred[name], *graph.succ[name], *(other for child in graph.succ[name] for other in graph.pred[child])}


def _layout(graph: nx.DiGraph) -> dict[str, tuple[float, float]]:
    """Each node in the row just above its highest child, and ordered in that row by where its children lie."""
    groups = nx.condensation(graph)  # so that a cycle shares a row
    rows = list(nx.topological_generations(groups.reverse()))
    places: dict[str, tuple[float, float]] = {}
    for height, row in enumerate(rows):
        members = {name for group in row for name in groups.nodes[group]["members"]}
        below = {n: [places[child][0] for child in graph.succ[n] if child in places] for n in graph if n in members}
        for i, name in enumerate(sorted(below, key=lambda n: fmean(below[n] or [0]))):
            places[name] = (i - (len(below) - 1) / 2, height + 1 - len(rows))
    return {name: places[name] for name in graph}
