"""How numbers, and missing numbers, are spelled in text. The patterns suit both `re` and Arrow."""

import string

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING = (
    *("NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", "#N/A", "#NULL!", "."),
    *(f".{letter}" for letter in string.ascii_lowercase),  # Stata's extended missing values
)
SPACES = " \u00a0\u202f\u2009"
APOSTROPHES = "'\u2019"
_ASCII_FORMS = dict(zip("\u2212－．０１２３４５６７８９", "--.0123456789", strict=True))


def group_marks(decimal: str) -> str:
    """The marks that can separate thousands beside this decimal mark."""
    return ("," if decimal == "." else ".") + SPACES + APOSTROPHES


def number_pattern(decimal: str, thousands: str | None = None) -> str:
    """A number with this decimal mark. `thousands` holds the marks allowed between groups; None allows any."""
    marks = group_marks(decimal) if thousands is None else thousands
    whole = "[0-9]+"
    if marks:
        whole += f"|[1-9][0-9]{{0,2}}(?:[{marks}][0-9]{{3}})+"
    if "," in marks:
        whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs and crores
    return f"[-+]?(?:(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))"


ANY_NUMBER = f"(?:{number_pattern('.')}|{number_pattern(',')})"
# Such as 12%, $1,200, (35), 1.5- and <5: not read as numbers, but a sign that the column is no factor.
DECORATED_NUMBER = f"(?:[-(<>]?[$€£¥₽]?[{SPACES}]?{ANY_NUMBER}[{SPACES}]?[%$€£¥₽)]?|[0-9]+[.,][0-9]+-)"


def cell_bytes(cells: pa.Array) -> np.ndarray:
    """The bytes behind a text array. Ruling a character out here is many times faster than cell by cell."""
    return np.frombuffer(cells.buffers()[2] or b"", np.uint8)


def matches(cells: pa.Array, pattern: str) -> pa.Array:
    """Whether each cell, as a whole, matches. A null stays null."""
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def with_ascii_digits(cells: pa.Array) -> pa.Array:
    """The cells with typographic minus signs and full-width digits replaced."""
    if cell_bytes(cells).max(initial=0) < 128:
        return cells
    if pc.any(pc.match_substring_regex(cells, f"[{''.join(_ASCII_FORMS)}]")).as_py():
        for form, plain in _ASCII_FORMS.items():
            cells = pc.replace_substring(cells, form, plain)
    return cells
