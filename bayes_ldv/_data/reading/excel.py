"""Reads a worksheet of an Excel workbook."""

import datetime
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from decimal import Decimal
from typing import Any, BinaryIO

import pandas as pd

from bayes_ldv._data.reading.column_types import typed_frame
from bayes_ldv._data.reading.containers import OLD_EXCEL
from bayes_ldv._data.reading.grid import from_rows
from bayes_ldv._data.reading.layout import SAMPLE_ROWS, data_rows, find_header
from bayes_ldv._data.reading.options import Options
from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._errors import DataError, listing, suggestion

_Sheet = list[Sequence[Any]]


def read_excel(file: BinaryIO, options: Options, log: ReadLog) -> pd.DataFrame:
    is_old = file.read(4) == OLD_EXCEL
    file.seek(0)
    sheets = _xls_sheets(file) if is_old else _xlsx_sheets(file)
    name = log.settings["sheet"] = _choose(sheets, options.sheet, log)
    sheet = sheets[name]
    rows = [(line, [_shown(value) for value in values]) for line, values in enumerate(sheet, 1)]
    rows = [row for row in rows if any(row[1])]
    start, names = find_header(rows[: SAMPLE_ROWS + (options.header or 0)], options, log, "row") or (0, [])
    names = names + [""] * (max(len(cells) for _, cells in rows) - len(names))
    grid = from_rows(names, [row for row in rows if row[0] > start], "row")
    grid = grid.keep(data_rows(grid, options, log))
    numerals = from_rows(names, [(line, [_numeral(value) for value in sheet[line - 1]]) for line in grid.lines])
    frame = typed_frame(grid, options, log, dict(enumerate(numerals.columns)))
    dates = {_shown(value) for values in sheet for value in values if isinstance(value, datetime.date)}
    for column in frame.select_dtypes("str") if dates else ():
        if column not in (options.types or {}) and frame[column].dropna().isin(dates).all():
            frame[column] = pd.to_datetime(frame[column], format="ISO8601")
    return frame


def _shown(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return "" if value is None else str(value)


def _numeral(value: object) -> str:
    """A cell's own number is spelled exactly with no decimal mark (125e-2), so guesses about text cannot touch it."""
    if isinstance(value, float) and math.isfinite(value) and "." in _shown(value):
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return _shown(value)


def _choose(sheets: dict[str, _Sheet], wanted: str | int | None, log: ReadLog) -> str:
    names = list(sheets)
    if isinstance(wanted, str) and wanted in sheets:
        return wanted
    if wanted is not None:
        # The command line gives text, which is a number only where it is no sheet's name.
        wanted = int(wanted) if isinstance(wanted, str) and wanted.isdecimal() else wanted
        if isinstance(wanted, str) or not 0 < wanted <= len(names):
            raise DataError(f"It has no sheet {wanted!r}. {suggestion(wanted, names)}")
        return names[wanted - 1]
    widths = {name: [sum(value not in (None, "") for value in row) for row in rows] for name, rows in sheets.items()}
    filled = [name for name in names if any(widths[name])]
    tables = [name for name in filled if sum(width > 1 for width in widths[name]) > 1] or filled or names[:1]
    if len(tables) > 1:
        raise DataError(f"It has several sheets with data: {listing(tables)}. Choose one, as in sheet={tables[0]!r}.")
    if len(filled) > 1:
        log.notes.append(f"Read sheet {tables[0]!r}, the only one with a table; for another, pass sheet=.")
    return tables[0]


def _xlsx_sheets(file: BinaryIO) -> dict[str, _Sheet]:
    import openpyxl

    # openpyxl warns of styles and extensions that have no bearing on the values.
    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a size that would cut the table short
        return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}


def _xls_sheets(file: BinaryIO) -> dict[str, _Sheet]:
    import xlrd

    def values(cells: Sequence[Any]) -> Iterator[object]:
        for cell in cells:
            match cell.ctype:
                case xlrd.XL_CELL_DATE:
                    yield xlrd.xldate_as_datetime(cell.value, book.datemode)
                case xlrd.XL_CELL_BOOLEAN:
                    yield bool(cell.value)
                case xlrd.XL_CELL_ERROR:
                    yield xlrd.error_text_from_code[cell.value]
                case _:
                    yield cell.value

    with xlrd.open_workbook(file_contents=file.read(), logfile=io.StringIO()) as book:
        return {sheet.name: [list(values(row)) for row in sheet.get_rows()] for sheet in book.sheets()}
