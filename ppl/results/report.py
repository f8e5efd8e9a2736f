"""A result as one HTML page that needs no script and no network."""

import base64
import html
import io
import logging
import warnings
from collections.abc import Callable
from typing import Any

from ppl.errors import Error
from ppl.results import diagram, plots
from ppl.results.archive import FilePath, replacing
from ppl.results.result import Result
from ppl.results.text import abbreviate, markup, printable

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


def write(result: Result, path: FilePath) -> None:
    with replacing(path) as file:
        file.write(_page(result).encode())


def _page(result: Result) -> str:
    title = html.escape(printable(f"{'Predictions' if result.predictive else 'Draws'} of {abbreviate(result)}"))
    verdict = "".join(f'<p class="warning"><b>Warning.</b> {markup(problem)}</p>' for problem in result.warnings)
    notes = [result.audit, result.why_no_evidence and f"There is no log evidence, since {result.why_no_evidence}."]
    checks = "".join(f"<p>{markup(str(note))}</p>" for note in notes if note)
    graph = figures = ""
    try:
        if result.plan:
            graph = _image(lambda: diagram.draw(result.plan, managed=False), "The model's graph, coloured by method")
        figures = _image(lambda: plots.draw(result, managed=False), "The density and trace of each variable")
    except Error as error:  # the rest of the page is worth having
        logging.getLogger("ppl").warning("The report has no plots. %s", error)
        figures = f"<p>{markup(str(error))}</p>"
    return f"""<!doctype html>
<html lang="en"><head>{_HEAD}<title>{title}</title></head><body>
<h1>{title}</h1>
<p>{result._headline()}</p>
{verdict or '<p class="passed">No warnings.</p>'}
{checks}
<section><h2>Plan</h2>{result.plan._repr_html_()}{graph}</section>
<section><h2>Summary</h2>{result.summary()._repr_html_()}</section>
<section><h2>Plots</h2>{figures}</section>
</body></html>
"""


def _image(draw: Callable[[], Any], description: str) -> str:
    """A figure as an SVG image whose text is left to the browser, which has fonts that Matplotlib may lack."""
    figure, svg = draw(), io.BytesIO()
    import matplotlib

    with matplotlib.rc_context({"svg.fonttype": "none", "svg.image_inline": True}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(svg, format="svg", dpi=130, metadata={"Date": None})
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}">'
