"""Matplotlib, imported on first use, and set up so that names are drawn as they are written."""

from typing import Any

from ppl.errors import Error
from ppl.results.text import printable

_CJK_FONTS = ("Noto Sans CJK SC", "PingFang SC", "Hiragino Sans", "Microsoft YaHei", "Malgun Gothic", "SimHei")


def new_figure(width: float, height: float, managed: bool) -> Any:
    """A figure of this size in inches. A managed one belongs to pyplot, so that `plt.show()` and notebooks show it."""
    try:
        if managed:
            from matplotlib.pyplot import figure as create
        else:
            from matplotlib.figure import Figure as create  # type: ignore[no-redef]
    except ImportError:
        raise Error('Plots need Matplotlib. Install it with pip install ".[plot]" in the clone of ppl.') from None
    return create(figsize=(width, height), layout="constrained")


def literal(text: str, most: int = 60) -> dict[str, Any]:
    """Properties that make a Matplotlib text show `text` itself: no TeX, and a font for Chinese if there is one."""
    from matplotlib import font_manager, rcParams

    installed = {font.name for font in font_manager.fontManager.ttflist}
    family = [*rcParams["font.family"], *(name for name in _CJK_FONTS if name in installed)]
    text = printable(text)
    shown = text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return {"text": shown, "parse_math": False, "usetex": False, "family": family}
