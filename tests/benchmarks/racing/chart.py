"""The race as one picture: each model's ratio to its best peer, with the small and the hard ones side by side."""

from statistics import geometric_mean

from .engines import ENGINES
from .pages import in_sets, ratio
from .scores import LIBRARIES, fastest, ratios, times_faster

AHEAD, BEHIND, FAINT = "#2a6fb0", "#c8551b", "#666666"
LABEL_ROOM = 100  # the axis runs this many times past the largest ratio, for its label
STYLE = {"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "race"}  # text stays text, and the file is repeatable


def draw_chart(models, path):
    import matplotlib
    from matplotlib.figure import Figure

    sets, every = in_sets(models), [1, *ratios(models, times_faster).values()]
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 4.2), layout="constrained")
        for axes, (title, some) in zip(figure.subplots(1, 2), sets.items()):
            draw_set(axes, f"{title} models", some)
            axes.set_xlim(min(every) / 1.5, max(every) * LABEL_ROOM)
            axes.set_ylim(max(map(len, sets.values())) - 0.4, -0.6)
        figure.supxlabel("Effective draws a second: ppl's over those of the best peer, which is named", fontsize=9)
        figure.savefig(path, metadata={"Date": None, "Creator": None} if path.suffix == ".svg" else None)


def draw_set(axes, title, models):
    times = ratios(models, times_faster)
    names = sorted(models, key=lambda name: -times.get(name, 0))
    for row, name in enumerate(names):
        label, end = "no ratio: see the table", 1
        if name in times:
            peer = ENGINES[fastest(models[name], *LIBRARIES)["engine"]].label
            label, end = f"{ratio(times[name])}×  {peer}", times[name]
            axes.barh(row, end - 1, left=1, height=0.6, color=AHEAD if end >= 1 else BEHIND)
        axes.annotate(label, (max(end, 1), row), xytext=(4, 0), textcoords="offset points", va="center")
    if times:
        title += f": geometric mean {ratio(geometric_mean(times.values()))}×"
    axes.set_title(title, loc="left", fontweight="bold", fontsize=10)
    axes.axvline(1, color=FAINT, linewidth=0.8)
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(lambda x, _: f"{x:,g}")
    axes.set_yticks(range(len(names)), names)
    axes.tick_params(which="both", left=False)
    axes.minorticks_off()
    axes.spines[["left", "right", "top"]].set_visible(False)
