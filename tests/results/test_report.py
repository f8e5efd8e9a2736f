import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from handmade import awkward_result, full_result, pumps_plan

from ppl.results import Result

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
MEASURE = """<body onload="document.title = [
    [...document.images].filter(image => image.naturalWidth > 300).length,
    [...document.querySelectorAll('math')].filter(formula => formula instanceof MathMLElement).length,
    [...document.querySelectorAll('b')].filter(bold => bold.textContent == 'x').length,
    document.body.innerText.includes('<b>x</b>[$a_{]'),
    document.body.innerText.includes('均值 μ has a reason'),
]">"""


def test_the_report_holds_the_plan_summary_warnings_and_plots_and_links_to_nothing(tmp_path):
    result = full_result()
    result.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert all(text in page for text in [*(step.reason for step in result.plan), *result.warnings, "theta[东]"])
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:", "data:"] and "<script" not in page


def test_the_pictures_come_before_the_tables_and_a_folded_summary_opens(tmp_path):
    Result({"theta": np.random.default_rng(0).normal(size=(2, 50, 300))}, pumps_plan()).report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert page.count("<img") == 2 and page.rindex("<img") < page.index("<table")
    before, _, within = page.partition("<details><summary>All 300 rows")
    assert "theta[299]" in within and "theta[299]" not in before and "theta[0]" in before


def test_without_matplotlib_the_report_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    full_result().report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert ".[plot]" in page and "theta[north]" in page


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_a_browser_shows_the_pictures_and_formulas_and_keeps_names_as_text(tmp_path):
    path = tmp_path / "fit.html"
    awkward_result(["<b>x</b>", "$a_{", "均值 μ"]).report(path)
    # The page forbids scripts, so the test's copy allows the one that measures it.
    page = path.read_text("utf-8").replace("<body>", MEASURE).replace("'none';", "'none'; script-src 'unsafe-inline';")
    path.write_text(page, "utf-8")
    flags = [*FLAGS.split(), "disable-sync", f"user-data-dir={tmp_path / 'profile'}", "dump-dom"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run([CHROMIUM, *(f"--{flag}" for flag in flags), path.as_uri()], capture_output=True, timeout=90)
    assert b"<title>2,3,0,true,true</title>" in shown.stdout
