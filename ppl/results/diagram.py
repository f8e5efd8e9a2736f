"""The picture of a plan: the model's graph, parents above children, coloured by method."""

from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import Any

import networkx as nx

from ppl.errors import Error
from ppl.results.canvas import literal, new_figure
from ppl.results.text import abbreviate, printable, width

_MOST_NODES = 40  # more cannot be read on one page
_MOST_LETTERS = 24  # of a name; the widest box sets the spacing of all
_FADED_NODE, _FADED_EDGE = 0.2, 0.15  # the opacity of what lies outside the blanket
_COLOURS = ("#a6cee3", "#fdbf6f", "#b2df8a", "#fb9a99", "#cab2d6", "#ffed6f", "#8dd3c7", "#fccde5", "#d9b38c")

Places = dict[str, tuple[float, float]]


def draw_graph(
    methods: Mapping[str, str],
    observed: Iterable[str],
    edges: Iterable[tuple[str, str]],
    focus: str | None,
    managed: bool,
) -> Any:
    """Draw the graph, given each variable's method; with `focus`, fade all but that variable and its Markov blanket."""
    roles = dict(methods)
    for name in observed:
        roles.setdefault(name, "observed")
    graph = nx.DiGraph()
    graph.add_nodes_from(roles)
    graph.add_edges_from(edges)

    lit, title = set(graph), []
    if focus is not None:
        lit = _blanket(graph, focus) | {focus}
        title.append(f"The blanket of {focus}")
    if len(graph) > _MOST_NODES:
        title.append(f"{_MOST_NODES} of {len(graph):,} variables")
        by_interest = sorted(graph, key=lambda name: (name != focus, name not in lit, -graph.degree[name]))
        graph.remove_nodes_from(by_interest[_MOST_NODES:])

    places = _layout(graph)
    axes = _blank_axes(places, managed)
    axes.title.set(**literal("; ".join(title)))

    palette = _palette(methods.values())
    boxes, shown_colours = {}, {}
    for name, place in places.items():
        role = roles.get(name, "not sampled")
        shown_colours[role] = palette[role]
        boxes[name] = _draw_node(axes, name, place, palette[role], is_lit=name in lit, is_focus=name == focus)
    for parent, child in graph.edges:
        _draw_edge(axes, parent, child, places, boxes, is_lit=parent in lit and child in lit)
    if shown_colours:
        _draw_legend(axes, shown_colours)
    return axes.figure


def _palette(methods: Iterable[str]) -> dict[str, str]:
    colours = {method: _COLOURS[i % len(_COLOURS)] for i, method in enumerate(dict.fromkeys(methods))}
    return colours | {"observed": "#d0d0d0", "not sampled": "white"}


def _blank_axes(places: Places, managed: bool) -> Any:
    """Axes that hold these places, on a figure with room for their names."""
    half_width = max((abs(x) for x, _ in places.values()), default=0) + 0.5
    depth = max((-y for _, y in places.values()), default=0)
    letters = min(_MOST_LETTERS, max(map(width, places), default=0))
    inches_per_node = 0.5 + 0.1 * letters
    figure = new_figure(max(6, 2 * half_width * inches_per_node), 1.5 + 0.85 * depth, managed)
    axes = figure.add_subplot(xlim=(-half_width, half_width), ylim=(-depth - 0.4, 0.4))
    axes.set_axis_off()
    return axes


def _draw_node(axes: Any, name: str, place: tuple[float, float], colour: str, is_lit: bool, is_focus: bool) -> Any:
    """Draw a name in a box, and return the box."""
    alpha = 1 if is_lit else _FADED_NODE
    box = {"boxstyle": "round,pad=0.45", "fc": colour, "lw": 2.5 if is_focus else 0.8, "alpha": alpha}
    text = axes.text(*place, "", ha="center", va="center", bbox=box, alpha=alpha)
    text.set(**literal(name, _MOST_LETTERS))
    return text.get_bbox_patch()


def _draw_edge(axes: Any, parent: str, child: str, places: Places, boxes: Mapping[str, Any], is_lit: bool) -> None:
    rows_apart = places[parent][1] - places[child][1]
    bend = 0.0 if rows_apart == 1 else 0.3  # to pass round the rows between them
    arrow = {
        "arrowstyle": "-|>",
        "color": "#444",
        "connectionstyle": f"arc3,rad={bend}",
        "patchA": boxes[parent],
        "patchB": boxes[child],
        "alpha": 1 if is_lit else _FADED_EDGE,
    }
    axes.annotate("", places[child], places[parent], arrowprops=arrow)


def _draw_legend(axes: Any, colours: Mapping[str, str]) -> None:
    swatches = [axes.plot([], [], "s", ms=10, mfc=colour, mec="black", mew=0.6)[0] for colour in colours.values()]
    blanks = [""] * len(colours)  # Matplotlib 3.9 would drop a label that starts with an underscore
    legend = axes.figure.legend(swatches, blanks, loc="outside lower center", ncols=4, frameon=False)
    for text, role in zip(legend.get_texts(), colours):
        text.set(**literal(role))


def _blanket(graph: nx.DiGraph, name: str) -> set[str]:
    if name not in graph:
        raise Error(f"The plan has no variable {name!r}. Choose from {printable(abbreviate(graph, 30))}.")
    parents, children = graph.pred[name], graph.succ[name]
    co_parents = (other for child in children for other in graph.pred[child])
    return {*parents, *children, *co_parents}


def _layout(graph: nx.DiGraph) -> Places:
    """Each node in the row just above its highest child, and ordered in that row by where its children lie."""
    groups = nx.condensation(graph)  # so that a cycle shares a row
    rows = list(nx.topological_generations(groups.reverse()))
    places: Places = {}

    def centre_of_children(name: str) -> float:
        placed = [places[child][0] for child in graph.succ[name] if child in places]
        return fmean(placed) if placed else 0.0

    for height, row in enumerate(rows):
        members = {name for group in row for name in groups.nodes[group]["members"]}
        ordered = sorted((name for name in graph if name in members), key=centre_of_children)
        middle = (len(ordered) - 1) / 2
        for i, name in enumerate(ordered):
            places[name] = (i - middle, height + 1 - len(rows))
    return {name: places[name] for name in graph}
