"""`read`: a researcher's data file as a data frame."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from bayes_ldv._data import origin
from bayes_ldv._data.labels import keep_labels
from bayes_ldv._data.reading.column_names import usable_names
from bayes_ldv._data.reading.column_types import typed_frame
from bayes_ldv._data.reading.containers import opened
from bayes_ldv._data.reading.excel import read_excel
from bayes_ldv._data.reading.labelled import read_labelled
from bayes_ldv._data.reading.layout import data_rows
from bayes_ldv._data.reading.options import Options
from bayes_ldv._data.reading.parquet import read_parquet
from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._data.reading.text.decoding import as_utf8
from bayes_ldv._data.reading.text.delimited import split_text
from bayes_ldv._data.reading.text.eurostat import without_flags
from bayes_ldv._errors import DataError, DataWarning, SpecificationError, suggestion, warn

_MOST_NOTES = 10


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    skip: Collection[int] | None = None,
    sheet: str | int | None = None,
    missing: Collection[str | float] | str | float | None = None,
    types: Mapping[str, str] | None = None,
    labels: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV or other delimited text file, or an Excel, Stata, SPSS, SAS or Parquet file, also compressed.

    What is not given is worked out from the file and recorded in ``frame.attrs['read']``. A guess that could be wrong
    also raises a `DataWarning`, and what cannot be settled raises a `DataError` that names the option to pass.
    Lines, rows and sheets are counted from 1, as an editor shows them.

    Parameters
    ----------
    encoding
        For text, Stata, SPSS and SAS: a name such as ``'utf-8'`` or ``'cp1251'``.
    delimiter
        For text: one character. ``' '`` stands for any run of spaces.
    decimal, thousands
        The marks in numbers that are written as text. ``thousands=''`` allows none.
    header
        The line that holds the names, or False if there is none.
    skip
        Lines to leave out, such as a row of units or of totals.
    sheet
        The name or number of an Excel sheet.
    missing
        Markers of a missing value in any column, besides an empty cell and the usual ``'NA'``, ``'.'`` and so on.
        In a file with value labels, a marker is a code or a label.
    types
        ``'number'`` or ``'text'``, by column. In a column declared as text, ``'NA'`` is a value like any other.
        A labelled column gives its codes as numbers, or its labels as text.
    labels
        False keeps Stata's and SPSS's codes. By default a column whose values all have labels becomes an ordered
        categorical, in the order of the codes, which compares with a code as well as with a label.
    """
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"read() takes the path of a file, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    markers = [missing] if isinstance(missing, str | int | float) else missing
    options = Options(encoding, delimiter, decimal, thousands, header, skip, sheet, markers, types, labels)
    log = ReadLog()
    try:
        with opened(file) as (stream, file_format):
            frame = _read(stream, file_format, options, log)
    except SpecificationError:
        raise
    except DataError as error:
        raise DataError(f"Cannot read {file}. {error}") from None
    except OSError as error:
        raise DataError(f"Cannot read {file}: {error.strerror or error}.{_nearest_file(file)}") from error
    except MemoryError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file, and leaks built-in ones
        raise DataError(
            f"Cannot read {file}. It is damaged, encrypted or not of the format it seems ({error}). Save it again."
        ) from error
    frame.attrs = {"read": {**log.settings, "notes": log.notes}}
    keep_labels(frame, log.some_labels)
    origin.mark(frame, file.name, log.rows)
    if notes := log.notes:
        more = [f"{len(notes) - _MOST_NOTES} more notes are in attrs['read']."] if len(notes) > _MOST_NOTES else []
        warn(f"{file.name}: " + "\n".join(notes[:_MOST_NOTES] + more), DataWarning)
    return frame


def _read(file: BinaryIO, file_format: str, options: Options, log: ReadLog) -> pd.DataFrame:
    log.settings["format"] = file_format
    options.check(file_format)
    match file_format:
        case "text":
            grid = split_text(as_utf8(file.read(), options.encoding, log), options, log)
            grid = without_flags(grid.keep(data_rows(grid, options, log)), options, log)
            return typed_frame(grid, options, log)
        case "Excel":
            return read_excel(file, options, log)
        case "Stata" | "SPSS" | "SAS":
            return read_labelled(file, file_format, options, log)
    frame = read_parquet(file)
    return frame.set_axis(usable_names(frame.columns, log), axis="columns")


def _nearest_file(file: Path) -> str:
    if os.path.exists(file) or not os.access(file.parent, os.R_OK) or not file.parent.is_dir():
        return ""
    hint = suggestion(file.name, os.listdir(file.parent))
    return f" {hint}" if hint.startswith("Did") else ""
