"""The page on the language says what the code does."""

import re
from pathlib import Path

from ppl import distributions, math

PAGE = (Path(__file__).parents[2] / "docs" / "language.md").read_text(encoding="utf-8")


def test_it_names_every_distribution_and_function():
    assert {*distributions.__all__, *math.__all__} <= set(re.findall(r"\w+", PAGE))
