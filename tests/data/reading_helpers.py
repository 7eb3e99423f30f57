import openpyxl
import pandas as pd
import pytest

from bayes_ldv._data.reading.files import read
from bayes_ldv._errors import DataWarning


def values(frame):
    return {name: [None if pd.isna(value) else value for value in column] for name, column in frame.items()}


def read_noting(path, note=None, **options):
    if note is None:
        return read(path, **options)
    with pytest.warns(DataWarning, match=note):
        return read(path, **options)


def workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path
