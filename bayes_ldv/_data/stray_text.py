"""Finds the text cell that keeps a column of numbers from being numeric."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_ldv._data.numerals import DECORATED_NUMBER, MISSING, cell_bytes, matches, number_pattern, with_ascii_digits

_MANY_VALUES = 10


def stray_text(column: pd.Series) -> tuple[int, str] | None:
    """The position and value of the first non-number in a text column that is mostly numbers.

    The column's commoner decimal mark is the right one. Markers such as "NA" and "" are non-numbers too, though they
    do not count against "mostly". None for a real factor, another dtype, or text that is all numbers.
    """
    if not (column.dtype == object or pd.api.types.is_string_dtype(column.dtype)):
        return None
    text = pa.chunked_array(pa.array(column.astype("str"), pa.large_string(), from_pandas=True)).combine_chunks()
    if cell_bytes(text).min(initial=255) > ord("9") and cell_bytes(text).max(initial=0) < 128:
        return None  # not a digit anywhere
    cells = with_ascii_digits(pc.utf8_trim_whitespace(text))
    if not _mostly_numbers(cells):
        return None
    by_mark = (matches(cells, number_pattern(mark)) for mark in ".,")
    position = pc.index(max(by_mark, key=lambda is_number: is_number.true_count), False).as_py()
    return None if position < 0 else (position, text[position].as_py())


def _mostly_numbers(cells: pa.Array) -> bool:
    cells = cells.filter(pc.invert(pc.is_in(cells, pa.array([None, "", *MISSING], cells.type))))
    numeric = matches(cells, DECORATED_NUMBER)
    # Where the only numbers are bounds, such as <25 and >35 beside 25-35, the column holds brackets.
    if numeric.true_count == pc.and_(numeric, matches(cells, "[<>].*")).true_count:
        return False
    if 2 * numeric.true_count >= len(cells):
        return True
    # A wage that is "refused" in most rows is still a number: it has many values, and the text has few.
    numbers, words = (len(pc.unique(cells.filter(mask))) for mask in (numeric, pc.invert(numeric)))
    return numbers >= max(_MANY_VALUES, 3 * words)
