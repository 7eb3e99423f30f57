"""Figures that need no pyplot and no global style, and labels that stay text."""

import io
from functools import cache
from math import ceil

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

# Okabe and Ito's colours, which stay apart for colour-blind readers. Lines also differ in their dashes, for print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
BLUE, RED, GREY = *COLOURS[:2], "#777777"


class Picture(Figure):
    """A figure that Jupyter shows even when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def literal(label: object) -> str:
    """A pair of dollar signs would start mathematics."""
    return "".join(c if c.isprintable() else " " for c in str(label)).replace("$", r"\$")


def panels(count: int, across: int = 1, size: tuple[float, float] = (6.4, 3.6)) -> tuple[Figure, list[Axes]]:
    """`size` is that of one panel, in inches."""
    across = min(across, count)
    down = ceil(count / across)
    figure = Picture(figsize=(size[0] * across, size[1] * down + 0.4), layout="constrained")
    grid = figure.add_gridspec(down, across)
    axes = [figure.add_subplot(grid[divmod(k, across)]) for k in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize="small")
    return figure, axes


def legend_below(figure: Figure) -> None:
    """One legend for all panels, where it hides nothing."""
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    across = max(1, int(figure.get_figwidth() / (0.6 + 0.075 * max(map(len, entries)))))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=across, frameon=False, fontsize="small")


def finished(figure: Figure, remark: str = "") -> Figure:
    """Put any remark above, and give each label an installed font for any letters that its own lacks."""
    if remark:
        figure.set_figheight(figure.get_figheight() + 0.16 * len(remark.splitlines()))
        figure.suptitle("\n".join(filter(None, [figure.get_suptitle(), remark])), fontsize="small")
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            own = _letters(font_manager.findfont(text.get_fontproperties()))
            fonts = dict.fromkeys(_font_with(ord(letter)) for letter in text.get_text() if ord(letter) not in own)
            text.set_fontfamily([*text.get_fontfamily(), *filter(None, fonts)])
    return figure


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _font_with(letter: int) -> str | None:
    fonts = (font for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name)
    return next((font.name for font in fonts if font.style == "normal" and letter in _letters(font.fname)), None)
