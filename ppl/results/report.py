"""A result as one HTML page that needs no script and no network."""

import base64
import html
import io
import logging
import warnings
from typing import Any

from ppl.errors import Error
from ppl.results import plots
from ppl.results.archive import FilePath, replacing
from ppl.results.record import Record
from ppl.results.summary import Summary
from ppl.results.text import abbreviate, markup, printable

_MOST_REPORTED_ROWS = 5000  # each takes 400 bytes, and a browser is slow to open a much longer table

_HEAD = """<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2128; background: white; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem; margin-bottom: 0 }
h2 { font-size: 1.15rem; margin-top: 2rem }
section { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #dde1e6; vertical-align: top }
th { border-bottom-color: #1c2128 }
details { color: #57606a; font-size: .9em }
img { display: block; max-width: 100%; margin: 1rem auto }
.passed, .warning { padding: .5rem .8rem; border-left: 4px solid #1a7f37; background: #eefaf0 }
.warning { border-color: #bc4c00; background: #fff4e8 }
</style>"""


def write(result: Record, path: FilePath) -> None:
    with replacing(path) as file:
        file.write(_page(result).encode())


def _page(result: Record) -> str:
    """The verdict first, then the pictures, and last the tables, which can be long."""
    subject = "Predictions" if result.predictive else "Draws"
    title = html.escape(printable(f"{subject} of {abbreviate(result)}"))
    return f"""<!doctype html>
<html lang="en"><head>{_HEAD}<title>{title}</title></head><body>
<h1>{title}</h1>
<p>{result._headline()}</p>
{_verdict(result)}
<section><h2>Plots</h2>{_pictures(result)}</section>
<section><h2>Plan</h2>{result.plan._repr_html_()}</section>
<section><h2>Summary</h2>{_summary_tables(result.summary())}</section>
</body></html>
"""


def _verdict(result: Record) -> str:
    paragraphs = [f'<p class="warning"><b>Warning.</b> {markup(problem)}</p>' for problem in result.warnings]
    if not paragraphs:
        paragraphs.append('<p class="passed">No warnings.</p>')
    if result.audit:
        paragraphs.append(f"<p>{markup(str(result.audit))}</p>")
    if result.why_no_evidence:
        paragraphs.append(f"<p>There is no log evidence, since {markup(result.why_no_evidence)}.</p>")
    return "\n".join(paragraphs)


def _pictures(result: Record) -> str:
    pictures = []
    try:
        if result.plan:
            graph = result.plan._figure(blanket=None, managed=False)
            pictures.append(_image(graph, "The model's graph, coloured by method"))
        draws = plots.draw_variables(result, managed=False)
        pictures.append(_image(draws, "The density and trace of each variable"))
    except Error as error:  # the rest of the page is worth having
        logging.getLogger("ppl").warning("The report has no plots. %s", error)
        pictures.append(f"<p>{markup(str(error))}</p>")
    return "".join(pictures)


def _summary_tables(summary: Summary) -> str:
    """The table as it prints; and if that folds anything, the whole of it, a click away."""
    if not summary._folded_rows() or summary._total_rows() > _MOST_REPORTED_ROWS:
        return summary._repr_html_()
    whole = summary.unfolded()._repr_html_()
    return f"{summary._repr_html_()}<details><summary>All {summary._total_rows():,} rows</summary>{whole}</details>"


def _image(figure: Any, description: str) -> str:
    """A figure as an SVG image whose text is left to the browser, which has fonts that Matplotlib may lack."""
    import matplotlib

    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.image_inline": True}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(svg, format="svg", dpi=130, metadata={"Date": None})
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}">'
