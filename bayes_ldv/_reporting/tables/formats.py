"""A table's cells as text, Markdown, LaTeX and HTML. Whatever a label holds, it stays text."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from bayes_ldv._reporting.layout import WIDTH, Grid

type Row = list[str]

_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    # The default font encoding has no straight double quote.
    '"': r'\texttt{"}',
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "\N{MINUS SIGN}": "$-$",
}
# Brackets, and underscores inside a word, mean nothing alone. Left as they are, they keep the source readable.
_MARKDOWN = re.compile(r"[\\`*|~$^@]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[{]|(?<=\[)\[|:(?=//)|(?<=www)\.")


def one_line(text: object) -> str:
    """Line breaks and terminal controls become spaces."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in str(text))


def spreadsheet_text(text: str) -> str:
    """An apostrophe stops a spreadsheet from reading a cell as a formula."""
    return f"'{text}" if unicodedata.normalize("NFKC", text).lstrip().startswith(("=", "+", "-", "@")) else text


def _latex(text: str) -> str:
    """Two hyphens would join into a dash."""
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(c, c) for c in text))


def _latex_number(text: str) -> str:
    text = re.sub(r"(?<![^[( ])-", "$-$", text)
    text = re.sub(r"(?<=\d)e([-+]\d+)", lambda power: rf"$\times 10^{{{int(power[1])}}}$", text)
    return re.sub(r"\*+", r"$^{\g<0>}$", text)


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", html.escape(text, quote=False))


def _on_the_point(cells: Sequence[str]) -> list[str]:
    """Pad on the right, so that the decimal points of right-aligned cells line up."""
    wholes = [re.match(r"\(?-?\d+", cell) for cell in cells]
    tails = [len(cell) - whole.end() if whole else None for cell, whole in zip(cells, wholes, strict=True)]
    longest = max(filter(None, tails), default=0)
    return [cell if tail is None else cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]


@dataclass(frozen=True)
class Sheet:
    """In `body`, only the first cell of a row can hold a user's text."""

    header: Row
    body: list[Row]
    footer: list[Row]
    notes: list[str]

    def text(self) -> str:
        labels, *columns = zip(*self.body, strict=True)
        body = list(zip(labels, *map(_on_the_point, columns), strict=True))
        header, rule, *lines = Grid(self.header, [*body, *self.footer]).text().split("\n")
        notes = [textwrap.fill(note, min(max(len(rule), 72), WIDTH), break_on_hyphens=False) for note in self.notes]
        return "\n".join([header, rule, *lines[: len(body)], rule, *lines[len(body) :], rule, *notes])

    def markdown(self) -> str:
        header, *rows = [[_markdown(cell) for cell in row] for row in (self.header, *self.body, *self.footer)]
        lines = [f"| {' | '.join(row)} |" for row in (header, [":--", *["--:"] * (len(header) - 1)], *rows)]
        return "\n".join([*lines, "", " ".join(map(_markdown, self.notes)), ""])

    def latex(self) -> str:
        def line(cells: Sequence[str]) -> str:
            return " & ".join(cells) + r" \\"

        size, notes = len(self.header), textwrap.wrap(" ".join(self.notes), 30 + 15 * len(self.header))
        lines = [
            rf"\begin{{tabular}}{{l{'c' * (size - 1)}}}",
            r"\toprule",
            line([_latex(cell) for cell in self.header]),
            r"\midrule",
            *(line([_latex(label), *map(_latex_number, cells)]) for label, *cells in self.body),
            r"\midrule",
            *(line([re.sub(r"^-(?=\d)", "$-$", _latex(cell)) for cell in row]) for row in self.footer),
            r"\bottomrule",
            *(line([rf"\multicolumn{{{size}}}{{l}}{{\footnotesize {_latex(note)}}}"]) for note in notes),
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"

    def html(self) -> str:
        grid = Grid(self.header, [*self.body, *self.footer]).html()
        return f'<div class="bayes-ldv">{grid}<p><small>{html.escape(" ".join(self.notes))}</small></p></div>'
