"""Names and tables as text and as HTML. Whatever a user calls a variable, it stays text."""

import html
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

_BIDIRECTIONAL = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def printable(text: str) -> str:
    """Spell out the characters that could break a line, drive a terminal or reorder what follows them."""
    if text.isprintable():
        return text
    return "".join(ascii(c)[1:-1] if _is_control(c) else c for c in text)


def _is_control(c: str) -> bool:
    return unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") or unicodedata.bidirectional(c) in _BIDIRECTIONAL


def markup(text: str) -> str:
    """Text as HTML. A notebook's MathJax cannot pair delimiters that sit in elements of their own."""
    return html.escape(printable(text)).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def width(text: str) -> int:
    """The number of terminal cells that a text fills."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in spacing)


def abbreviate(names: Collection[str], most: int = 6) -> str:
    """Names joined by commas, with the middle of a long list left out."""
    listed = list(names)
    if len(listed) <= most:
        return ", ".join(listed)
    return f"{', '.join(listed[: most - 2])}, ..., {listed[-1]} ({len(listed):,} in all)"


def element(name: str, shape: tuple[int, ...], position: int, ticks: Sequence[Sequence[Any] | None] = ()) -> str:
    """The label of a variable's scalar at a flat position, such as `theta[2, north]`."""
    if not shape:
        return name
    index = map(int, np.unravel_index(position, shape))
    parts = (i if labels is None else labels[i] for i, labels in zip(index, ticks or [None] * len(shape)))
    return f"{name}[{', '.join(map(str, parts))}]"


def ticks_of(shape: tuple[int, ...], dims: Sequence[str | None], coords: Mapping[str, Any]) -> list[list[Any] | None]:
    """The coordinates along each axis, or None where there are none of that length."""
    named = [None] * (len(shape) - len(dims)) + list(dims) if len(dims) <= len(shape) else [None] * len(shape)
    found = [None if dim is None else coords.get(dim) for dim in named]
    return [list(labels) if labels is not None and len(labels) == n else None for labels, n in zip(found, shape)]


def table(rows: Sequence[Sequence[str]], numeric: bool = False, widest: int = 72) -> str:
    """Aligned columns; `numeric` sets all but the first flush right. A cell over `widest` pads no other row."""
    cells = [[(text, width(text)) for text in map(printable, row)] for row in rows]
    widths = [max((n for _, n in column if n <= widest), default=0) for column in zip(*cells)]

    def pad(column: int, text: str, n: int) -> str:
        space = " " * (widths[column] - n)
        return space + text if numeric and column else text + space

    return "\n".join("  ".join(pad(i, *cell) for i, cell in enumerate(row)).rstrip() for row in cells)


def html_table(header: Sequence[str], rows: Sequence[Sequence[str]], numeric: bool = False) -> str:
    """A table of cells that are HTML already."""

    def line(tag: str, row: Sequence[str]) -> str:
        sides = ["left"] + ["right" if numeric else "left"] * len(row)
        return "<tr>" + "".join(f'<{tag} style="text-align:{s}">{c}</{tag}>' for s, c in zip(sides, row)) + "</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', header)}</thead><tbody>\n{body}\n</tbody></table>"
