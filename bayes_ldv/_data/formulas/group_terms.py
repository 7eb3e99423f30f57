"""Find terms such as (1 + x | id) in a formula's text, which formulaic cannot read. Nothing is evaluated here."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bayes_ldv._errors import SpecificationError

_QUOTED_OR_SIGN = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`|\|\|?|[][(){}]""")
_NAME = re.compile(r"`([^`]+)`|([^\s`'\"\\()\[\]{}|/:*+~^%,-]+)")


class Written(NamedTuple):
    """The terms before the bar, as a formula; the column after it; and whether the bar is single."""

    formula: str
    column: str
    is_correlated: bool


def several_levels(what: str) -> SpecificationError:
    return SpecificationError(
        f"{what}: nested and crossed groups are not supported, only one grouping column. Keep one, and add the other "
        "level's effects in PyMC with model.to_pymc(offsets=...), or as a factor if it has few levels."
    )


def _brackets_with_bars(text: str) -> Iterator[tuple[int, re.Match[str], int]]:
    """Where each outermost bracket that is not a call opens, its own bar, and where it has closed."""
    depth, start, bar = 0, 0, None
    for found in _QUOTED_OR_SIGN.finditer(text):
        if found[0] in "([{":
            start, bar, depth = (start, bar, depth + 1) if depth else (found.start(), None, 1)
        elif found[0] in ")]}":
            depth -= 1
            if not depth and bar and text[start] + found[0] == "()" and not re.search(r"[\w`)\]]$", text[:start]):
                yield start, bar, found.end()
        elif found[0][0] == "|" and depth == 1:
            bar = found


def split_group_terms(text: str) -> tuple[str, list[Written]]:
    """The formula without such terms, and the terms."""
    terms: list[Written] = []
    for start, bar, end in reversed(list(_brackets_with_bars(text))):
        whole, column = text[start:end], text[bar.end() : end - 1].strip()
        before, after = text[:start].rstrip(), text[end:].lstrip()
        if not before.endswith(("~", "+")) or "~" not in before or after[:1] not in ("", "+", "-"):
            raise SpecificationError(f"{whole} must be a term of its own, added on the right: 'y ~ x + {whole}'.")
        if not (name := _NAME.fullmatch(column)):
            if re.search(r"[/:*+]|%in%", re.sub(r"`[^`]*`", "", column)):
                raise several_levels(f"In {whole}")
            raise SpecificationError(f"In {whole}, the bar must be followed by the name of a column of ids.")
        terms.insert(0, Written(f"~ {text[start + 1 : bar.start()].strip() or 1}", name[1] or name[2], bar[0] == "|"))
        if before.endswith("+"):
            text = f"{before[:-1].rstrip()} {after}".rstrip()
        else:
            text = f"{before} {after[1:].lstrip() if after.startswith('+') else f'1 {after}'}".rstrip()
    return text, terms
