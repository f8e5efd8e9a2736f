"""The tables and sentences that the figures make, and their places in the manual and the README."""

import re
import textwrap
from statistics import geometric_mean

from .engines import ENGINES
from .hard_models import HARD
from .heats import AWAITED
from .scores import LIBRARIES, fastest, faults_of_ppl, of_libraries, rate, ratios, times_faster, times_sooner, wait
from .small_models import SMALL

CLOSE = (
    10  # a peer within this ratio is close, since a ratio moves by up to two between runs, and more between machines
)
PASSAGE = re.compile(r"(<!-- race\.py: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def number(x, digits=3):
    """To so many significant digits, with no exponent."""
    x = float(f"{x:.{digits}g}")
    return f"{x:,.0f}" if x >= 10 ** (digits - 1) else f"{x:#.{digits}g}"


def ratio(x):
    return number(x, 2)


def table(header, rows, text_columns):
    rule = ["---" if column in text_columns else "--:" for column in header]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])


def paragraph(text):
    return textwrap.fill(text, 120, break_on_hyphens=False, break_long_words=False)


def in_sets(models):
    sets = {"Small": SMALL, "Hard": HARD}
    return {title: {name: models[name] for name in names if name in models} for title, names in sets.items()}


def mishaps(runs, library):
    """What stands in a cell that has no score: why not, or nothing if the library did not run."""
    return ", ".join(dict.fromkeys(run["verdict"] for run in of_libraries(runs, library) if run["verdict"] != "right"))


def model_row(name, runs, libraries, awaited):
    plan = next((run["plan"] for run in reversed(runs) if "plan" in run), [])
    row = [name, ", ".join(f"`{method}`" for method in plan)]
    for library in libraries:
        run = fastest(runs, library)
        row.append(number(rate(run)) if run else mishaps(runs, library))
    best, times = fastest(runs, *LIBRARIES), times_faster(runs)
    row += [ENGINES[best["engine"]].label if best else "", f"**{ratio(times)}**" if times else ""]
    for library in awaited:
        seconds = wait(runs, library)
        row.append(f"{seconds:.1f}" if seconds else mishaps(runs, library))
    return row


def model_table(models):
    libraries = [one for one in ["ppl", *LIBRARIES] if any(of_libraries(runs, one) for runs in models.values())]
    awaited = [one for one in libraries if one in ["ppl", *AWAITED]]
    header = ["Model", "Plan", *(f"{one}, ESS/s" for one in libraries), "Best peer", "Ratio"]
    header += [f"{one}, s" for one in awaited]
    rows = [model_row(name, runs, libraries, awaited) for name, runs in models.items()]
    return table(header, rows, text_columns=["Model", "Plan", "Best peer"])


def table_of_means(models):
    measures = {"ESS/s, over the best peer's": (times_faster, LIBRARIES)}
    measures |= {f"ESS/s, over {one}'s": (times_faster, [one]) for one in AWAITED}
    measures |= {f"Whole process, times sooner than {one}'s": (times_sooner, one) for one in AWAITED}

    def cell(models, measure):
        known = ratios(models, *measure).values()
        return f"**{ratio(geometric_mean(known))}** on {len(known)}" if known else ""

    sets = in_sets(models)
    rows = [[title, *(cell(some, measure) for some in sets.values())] for title, measure in measures.items()]
    return table(["Geometric mean", *(f"{title} models" for title in sets)], rows, text_columns=["Geometric mean"])


def uncounted_runs(models):
    lines = []
    for name, runs in models.items():
        for run in runs:
            if run["verdict"] != "right":
                facts = [f"{run['draws']} draws"]
                facts += [f"R-hat {run['rhat']:.2f}"] if run.get("rhat") else []
                facts += [f"{run['gap']:.1f} standard errors from a right run"] if run.get("gap") else []
                lines.append(f"- {name}, by {ENGINES[run['engine']].label}: {run['verdict']} ({'; '.join(facts)}).")
    return "\n".join(["These runs do not count:", "", *lines]) if lines else "Every run was right."


def listed(scores, below):
    names = sorted((name for name in scores if scores[name] < below), key=scores.get)
    return ", ".join(f"{name} ({ratio(scores[name])})" for name in names) or "no model"


def close_cases(models):
    sentences = [f"The ratio of ESS/s is under {CLOSE} on {listed(ratios(models, times_faster), CLOSE)}."]
    for library in AWAITED:
        later = listed(ratios(models, times_sooner, library), 1)
        sentences.append(f"A whole process of {library} answers before that of `ppl` on {later}.")
    return paragraph(" ".join(sentences))


def headline(models):
    small, hard = (ratios(some, times_faster) for some in in_sets(models).values())
    if faults := faults_of_ppl(models):
        return paragraph(f"In the last race, `ppl` failed or was contradicted on {', '.join(faults)}.")
    behind = sum(times < 1 for times in [*small.values(), *hard.values()])
    return paragraph(
        f"On two cores, `ppl` makes effective draws {ratio(geometric_mean(small.values()))} times as fast as its best "
        f"peer on {len(small)} small models, and {ratio(geometric_mean(hard.values()))} times as fast on {len(hard)} "
        f"hard ones (geometric means; a peer is faster on {behind or 'none'} of them)."
    )


def passages(figures):
    models = figures["models"]
    small, hard = in_sets(models).values()
    return {
        "headline": headline(models),
        "means": table_of_means(models),
        "chart": "![The ratio of ESS/s to the best peer's, for each small and each hard model](race.svg)",
        "small": model_table(small),
        "hard": model_table(hard),
        "close": close_cases(models),
        "verdicts": uncounted_runs(models),
        "setting": paragraph(figures["setting"]),
    }


def rewritten(page, figures):
    """The page's text, with what lies between each `<!-- race.py: NAME -->` and `<!-- end -->` made afresh."""
    texts = passages(figures)
    return PASSAGE.sub(lambda found: f"{found[1]}\n{texts[found[2]]}\n\n{found[3]}", page)
