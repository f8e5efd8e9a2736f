"""The page on the language says what the code does."""

import re
import runpy
from pathlib import Path

from ppl import distributions, math

PAGE = (Path(__file__).parents[2] / "docs" / "language.md").read_text(encoding="utf-8")


def test_its_examples_run(tmp_path):
    script = tmp_path / "examples.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), encoding="utf-8")
    assert "model" in runpy.run_path(str(script))


def test_it_names_every_distribution_and_function():
    assert {*distributions.__all__, *math.__all__} <= set(re.findall(r"\w+", PAGE))
