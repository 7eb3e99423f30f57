"""Splits delimited text into a grid of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from bayes_ldv._data.numerals import MISSING, number_pattern
from bayes_ldv._data.reading.grid import Grid, Row, from_rows, is_number, trimmed
from bayes_ldv._data.reading.layout import SAMPLE_ROWS, are_years, find_header
from bayes_ldv._data.reading.options import Options
from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._data.reading.text.row_names import name_row_names
from bayes_ldv._errors import DataError

# In order of preference: commas are common inside the cells of other files, and the others are not.
_DELIMITERS = "\t;|,"
_QUOTED_NAMES = re.compile(rb'"[^"\n]*"(( "[^"\n]*")+\n|\n"[^"\n]*" +[^\s,;|])').match  # as R writes them
_NULLS = ("", *MISSING)
_WITH_POINT, _WITH_COMMA = re.compile(number_pattern(".", "")).fullmatch, re.compile(number_pattern(",")).fullmatch


def split_text(data: bytes, options: Options, log: ReadLog) -> Grid:
    """The cells of UTF-8 text with Unix line ends."""
    declared = re.match(rb'(?i)"?sep=([ -~\t])"?[,;\t]*(?=\n)', data)
    if declared:
        data = data[declared.end() :]  # its line stays, empty, so that lines keep their numbers
    if data.startswith(b'"') and b"\\" in data and re.search(rb'\\"\w', data):
        data = data.replace(b'\\"', b'""')  # R's write.table puts a backslash before a quotation mark in a cell
    delimiter = options.delimiter or (declared[1].decode() if declared else _guess_delimiter(data, options, log))
    log.settings["delimiter"] = delimiter
    top = list(islice(_records(data, delimiter), SAMPLE_ROWS + (options.header or 0)))
    name_row_names(top, data, delimiter, options, log)
    header = find_header(top, options, log)
    start, names = header or (0, [""] * max(len(cells) for _, cells in top))
    start += "".join(names).count("\n")  # names wrapped over several lines
    floats = _plain_floats([cells for line, cells in top if line > start], names, delimiter, options)
    grid = _split_regular(data, delimiter, start, names, floats)
    if grid is None and floats:  # perhaps a cell further down is no number
        grid = _split_regular(data, delimiter, start, names, set())
    if grid is not None:
        return grid
    skip = set(options.skip or ())
    rows = [row for row in _records(data, delimiter) if row[0] > start and row[0] not in skip]
    return _split_ragged(names, rows, delimiter, log)


def _records(data: bytes, delimiter: str) -> Iterator[Row]:
    """Each non-empty record with the line on which it starts."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for raw in io.BytesIO(data):
            text = raw.decode()
            taken.append(text.replace("\t", " ").strip() + "\n" if delimiter == " " else text)
            yield taken[-1]

    line = 1
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if len(taken) > 1:  # a stray quote swallows rows, and seldom ends where a cell does
                next(csv.reader(taken, delimiter=delimiter, skipinitialspace=True, strict=True))
            if "".join(cells).strip():
                yield line, cells
            line += len(taken)
            taken.clear()
    except csv.Error:
        raise DataError(
            f"Line {line} ({taken[0].strip()[:60]!r}) opens a quotation that is not closed at the end of a cell, or "
            "holds a cell that is too long. Close or remove the quotation mark."
        ) from None


def _guess_delimiter(data: bytes, options: Options, log: ReadLog) -> str:
    """The delimiter that cuts the most lines into the same number of cells."""
    if _QUOTED_NAMES(data):
        return " "
    shares: dict[str, tuple[bool, float]] = {}
    even = []
    failure = None
    for delimiter in _DELIMITERS + " ":
        try:
            sample = islice(_records(data, delimiter), SAMPLE_ROWS + (options.header or 0))
            rows = [cells for line, cells in sample if line >= (options.header or 0)]
        except DataError as error:
            failure = failure or error
            continue
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if 3 * widths.total() <= len(rows) or not rows:
            continue
        # Rows that lack their empty last cells still fit the names, which are the widest row.
        header = next(cells for cells in rows if len(cells) > 1)
        named = are_years([cell.strip() for cell in header if is_number(cell.strip())])  # or no numbers at all
        fitting = sum(n for width, n in widths.items() if width <= len(header)) if named else 0
        if delimiter == " " and (shares or not any(map(is_number, rows[-1])) or (len(rows[0]) == 1 and not named)):
            continue  # spaces within the cells of a single column
        if delimiter == "," and len(rows[0]) == 1 and all(is_number(",".join(cells).strip()) for cells in rows[1:]):
            continue  # decimal commas in a single column
        if widths[len(header)] == len(rows) > 1:
            even.append(delimiter)
        shares[delimiter] = (named, max(*widths.values(), fitting) / len(rows))
    if failure and not shares:
        raise failure
    if not shares:
        return ";"  # a single column, in which a comma is part of the cell
    best = "\t" if "\t" in even else max(shares, key=shares.__getitem__)
    if rivals := [delimiter for delimiter in even if delimiter != best]:
        log.notes.append(f"Split the lines at {best!r}, though {rivals[0]!r} fits too; if wrong, pass delimiter=.")
    return best


def _plain_floats(sample: list[list[str]], names: list[str], delimiter: str, options: Options) -> set[int]:
    """The columns of a long file that Arrow can parse as it splits, as their first cells leave nothing to guess."""
    overridden = (options.decimal, options.thousands, options.missing, options.types)
    if len(sample) < SAMPLE_ROWS // 2 or delimiter == ";" or any(option is not None for option in overridden):
        return set()
    columns = ([cells[j] for cells in sample if j < len(cells) and cells[j] not in _NULLS] for j in range(len(names)))
    return {j for j, cells in enumerate(columns) if all(map(_WITH_POINT, cells)) and not all(map(_WITH_COMMA, cells))}


def _split_regular(data: bytes, delimiter: str, start: int, names: list[str], floats: set[int]) -> Grid | None:
    """Arrow's fast reader, if each line after `start` is one row of the right width."""
    if delimiter == " " or not delimiter.isascii():
        return None
    if b'"' in data and (f'{delimiter} "'.encode() in data or b'  "' in data or b'\n "' in data):
        return None  # Arrow does not see a quotation that opens after a space
    types = {str(j): pa.float64() if j in floats else pa.large_string() for j in range(len(names))}
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(skip_rows=start, column_names=list(types)),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=b'"' in data),
            pyarrow.csv.ConvertOptions(column_types=types, null_values=_NULLS, check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if b'"' in data and start + table.num_rows != data.count(b"\n") + 1:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    columns = [column if j in floats else trimmed(column) for j, column in enumerate(columns)]
    grid = Grid(names, columns, start + 1 + np.arange(table.num_rows))
    # A row of nothing but NA is an observation and an empty line is not. Only the text tells them apart.
    return None if len(floats) == len(names) and not grid.filled().all() else grid


def _split_ragged(names: list[str], rows: list[Row], delimiter: str, log: ReadLog) -> Grid:
    named = max((j + 1 for j, name in enumerate(names) if name), default=len(names))
    short = []
    for line, cells in rows:
        if len(cells) > len(names) and "".join(cells[len(names) :]).strip():
            raise DataError(
                f"Line {line} has {len(cells)} cells but there are {len(names)} names: {delimiter.join(cells)[:80]!r}. "
                f"Put quotes round any cell that holds {delimiter!r}, or pass delimiter=, header= or skip=[{line}]."
            )
        if len(cells) < named:
            short.append((line, cells))
    if short:
        line, cells = short[0]
        cause = f"{len(short)} row(s) have fewer than {named} cells, first line {line}: {delimiter.join(cells)[:80]!r}."
        if delimiter == " ":
            raise DataError(f"{cause} Spaces do not show which is empty: write NA there, or pass skip=[{line}].")
        log.notes.append(f"{cause} Took the last cells to be the missing ones; if not, mend it or pass skip=.")
    return from_rows(names, rows)
