"""Rows under the names that describe the columns: a survey's questions, or units."""

import re
from collections.abc import Sequence

from bayes_ldv._data.numerals import MISSING
from bayes_ldv._data.reading.grid import is_number, numeric_columns

_MOST_ROWS = 3
_QUALTRICS = re.compile(r"""\{["']ImportId["']:""").match
_SURVEYMONKEY = ("Response", "Open-Ended Response")
_UNIT = (
    r"[%‰$€£¥]|°[CF]?|[kcmµ]?[mgl][²³23]?|k?Wh?|mmHg|m?mol|ha|lbs?|ft|in|m?s|h|min|sec|hrs?|yrs?|pct|0/1|ppm|kcal"
    r"|(second|minute|hour|day|week|month|year|dollar|euro|pound|person|point|mile|tonne|ton|thousand|million)s?"
    r"|percent|people|count|number|index|dummy|USD|EUR|GBP|JPY|CNY|CHF|RUB|INR|CAD|AUD"
)
_is_unit = re.compile(rf"(?i)\[.+\]|\(.+\)|(in |1,?000 )?({_UNIT})(( ?/ ?| per | of | )\w+)?").fullmatch


def is_survey_export(rows: Sequence[list[str]]) -> bool:
    """Whether the rows under the first have the marks of Qualtrics or SurveyMonkey."""
    return len(rows) > 1 and bool(_qualtrics_rows(rows[1:]) or _is_surveymonkey(rows[1], rows[2:]))


def described(names: list[str], rows: Sequence[list[str]]) -> int:
    """How many of the rows that follow the names describe the columns."""
    count = _qualtrics_rows(rows)
    while count < min(_MOST_ROWS, len(rows) - 1) and _describes(names, rows[count], rows[count + 1 :]):
        count += 1
    return count


def _qualtrics_rows(rows: Sequence[list[str]]) -> int:
    return max((i + 1 for i, cells in enumerate(rows[:2]) if any(map(_QUALTRICS, cells))), default=0)


def _is_surveymonkey(cells: list[str], below: Sequence[list[str]]) -> bool:
    return not cells[0] and any(cell in _SURVEYMONKEY and not _recurs(cell, j, below) for j, cell in enumerate(cells))


def _recurs(cell: str, j: int, below: Sequence[list[str]]) -> bool:
    return any(row[j : j + 1] == [cell] for row in below)


def _describes(names: list[str], cells: list[str], below: Sequence[list[str]]) -> bool:
    if _is_surveymonkey(cells, below):
        return True
    if set(cells) - {""} == {"-"}:  # no column has a unit
        return not any(_recurs("-", j, below) for j in range(len(cells)))
    words = {j: cell for j, cell in enumerate(cells) if cell not in ("", "-", *MISSING)}
    # A first respondent who refused to answer is data. Such answers come again, or stand beside numbers.
    if any(is_number(cell) or _recurs(cell, j, below) for j, cell in words.items()):
        return False
    numeric = numeric_columns(below)
    over_numbers = [cell for j, cell in words.items() if j in numeric]
    units = sum(bool(_is_unit(cell)) for cell in over_numbers)
    if 2 * units >= len(over_numbers) > 0 and (units > 1 or len(over_numbers) == len(words)):
        return True
    asked = [j for j, cell in words.items() if _is_question(cell)]
    asked = [j for j in asked if not any(_is_question(row[j]) for row in below[_MOST_ROWS:] or below if j < len(row))]
    if numeric.intersection(asked) or 2 * len(asked) >= len(names) > 1:
        return True
    # Phrases under names that are codes. Under other phrases, they may be the names and those a title.
    are_codes = all(names[1:]) and not any(" " in name for name in names)
    foreign = [cell for j, cell in words.items() if j in numeric or _has_few_values(j, below)]
    is_phrased = len(set(foreign)) > 1 and any(" " in cell for cell in foreign)
    return are_codes and is_phrased and len(over_numbers) == len(numeric) > 0


def _has_few_values(j: int, below: Sequence[list[str]]) -> bool:
    cells = [row[j] for row in below if j < len(row)]
    return 2 * len(set(cells)) <= len(cells)


def _is_question(cell: str) -> bool:
    return bool(re.search(r"\w \w.*\?|\w{3}？", cell))
