"""Numbers, tables and paragraphs as plain text and as HTML."""

import html
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

WIDTH = 100


def number(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, without an exponent where that is short enough. NaN is blank."""
    if np.isnan(value):
        return ""
    if value == 0 or np.isinf(value):
        return f"{value + 0.0:g}"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"


def fixed(value: float, decimals: int) -> str:
    return "" if np.isnan(value) else f"{value:z.{decimals}f}"


def pvalue(value: float) -> str:
    return "<0.001" if value < 0.0005 else fixed(value, 3)


def _width(text: str) -> int:
    """Columns on a terminal, where East Asian characters take two."""
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


@dataclass(frozen=True)
class Grid:
    """Rows of text. The first `left` columns are aligned left, and the rest right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1

    def text(self) -> str:
        widths = [max(map(_width, column)) for column in zip(self.header, *self.rows, strict=True)]

        def line(cells: Sequence[str]) -> str:
            pads = [" " * (width - _width(cell)) for cell, width in zip(cells, widths, strict=True)]
            return "  ".join(
                cell + pad if k < self.left else pad + cell
                for k, (cell, pad) in enumerate(zip(cells, pads, strict=True))
            ).rstrip()

        return "\n".join([line(self.header), "-" * (sum(widths) + 2 * len(widths) - 2), *map(line, self.rows)])

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = ["left" if k < self.left else "right" for k in range(len(cells))]
            return (
                "<tr>"
                + "".join(
                    f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                    for cell, side in zip(cells, sides, strict=True)
                )
                + "</tr>"
            )

        body = "".join(line(row, "td") for row in self.rows)
        return f"<table><thead>{line(self.header, 'th')}</thead><tbody>{body}</tbody></table>"


@dataclass(frozen=True)
class Facts:
    """Named values, one a line."""

    entries: dict[str, str]

    def text(self) -> str:
        width = max(map(_width, self.entries), default=0) + 2
        return "\n".join(
            textwrap.fill(
                value,
                WIDTH,
                initial_indent=name + " " * (width - _width(name)),
                subsequent_indent=" " * width,
                break_on_hyphens=False,
            )
            for name, value in self.entries.items()
        )

    def html(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(value))}</tr>"
            for name, value in self.entries.items()
        )
        return f'<table class="facts"><tbody>{"".join(rows)}</tbody></table>'


@dataclass(frozen=True)
class Paragraph:
    words: str
    strong: bool = False

    def text(self) -> str:
        return textwrap.fill(self.words, WIDTH, break_on_hyphens=False)

    def html(self) -> str:
        return (
            f"<p><strong>{html.escape(self.words)}</strong></p>" if self.strong else f"<p>{html.escape(self.words)}</p>"
        )


type Part = Grid | Facts | Paragraph


class Summary(str):
    """Text that prints without quotes, and shows as HTML in Jupyter."""

    _html: str

    @classmethod
    def _of(cls, parts: Sequence[Part]) -> "Summary":
        summary = cls("\n\n".join(text for part in parts if (text := part.text())))
        summary._html = f'<div class="bayes-ldv">{"".join(part.html() for part in parts if part.text())}</div>'
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html
