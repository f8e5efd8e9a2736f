"""The README, the manual and the chart say what the race measured. `race.py DATA_FOLDER --resume` writes them again."""

import pytest
from benchmarks.racing import pages, record, scores
from benchmarks.racing.engines import MODELS


def test_the_saved_figures_have_every_model_and_ppl_was_right_on_each():
    models = record.load()["models"]
    assert models.keys() == MODELS.keys()
    assert scores.faults_of_ppl(models) == []


@pytest.mark.parametrize("page", record.PAGES, ids=lambda page: page.name)
def test_a_page_gives_the_saved_figures(page):
    text = page.read_text("utf-8")
    assert pages.PASSAGE.search(text)
    assert text == pages.rewritten(text, record.load())


def test_the_chart_gives_the_saved_ratios():
    chart = record.CHART.read_text("utf-8")
    ratios = scores.ratios(record.load()["models"], scores.times_faster)
    assert [name for name, times in ratios.items() if f">{pages.ratio(times)}× " not in chart] == []
