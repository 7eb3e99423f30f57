"""Turns a grid of text into columns of numbers, booleans and text."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_ldv._data.numerals import MISSING, cell_bytes, matches, with_ascii_digits
from bayes_ldv._data.reading.column_names import usable_names
from bayes_ldv._data.reading.grid import Grid, blanked
from bayes_ldv._data.reading.options import Options
from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._data.reading.text.number_format import NumberFormat, as_floats, number_format
from bayes_ldv._data.reading.totals import note_unlabelled_total
from bayes_ldv._data.stray_text import stray_text
from bayes_ldv._errors import DataError, SpecificationError, suggestion

# Spreadsheets write these in their user's language.
_TRUE = ("true", "wahr", "vrai", "verdadero", "истина")
_FALSE = ("false", "falsch", "faux", "falso", "ложь")
_EXACT_INTEGERS = 2.0**53
_PROBED_SPELLINGS = 5000


def typed_frame(
    grid: Grid, options: Options, log: ReadLog, numerals: Mapping[int, pa.Array] | None = None
) -> pd.DataFrame:
    """The grid as a data frame. `numerals` gives, by position, other spellings of a column to read its numbers from."""
    used = [j for j, cells in enumerate(grid.columns) if grid.names[j] or cells.null_count < len(cells)]
    names = usable_names([grid.names[j] for j in used], log)
    types = options.types or {}
    for name in types:
        if name not in names:
            raise SpecificationError(f"types= names {name!r}, which is not a column. {suggestion(name, names)}")
    own = [] if options.missing is None else [str(marker).strip() for marker in options.missing]
    markers, log.rows = [*MISSING, *own], grid.lines
    if own:
        log.settings["missing"] = own
    spelled = {
        name: _spelled(markers, (numerals or {}).get(j, grid.columns[j]))
        for name, j in zip(names, used, strict=True)
        if types.get(name) != "text"
    }
    style = number_format(replace(grid, names=list(spelled), columns=list(spelled.values())), options, log)
    codes = _numeric_codes(own, style)
    columns = {}
    for name, j in zip(names, used, strict=True):
        column = None
        if name in spelled:
            column = _numbers(name, spelled[name], style, options, log)
            if column is not None and codes:
                column = column.mask(column.isin(codes))
            elif column is None and name in types:
                position = style.mismatch(spelled[name])
                raise DataError(f"{_cite(name, grid, j, position)}, which is not a number. Mend it, or pass missing=.")
        if column is None:
            cells = _without(own if name in types else markers, grid.columns[j])
            column = None if name in types else _booleans(cells)
            if column is None:
                column = _text(cells)
                if name in spelled:
                    _note_doubtful_text(name, column, grid, j, style.mismatch(spelled[name]), log)
        columns[name] = column
    frame = pd.DataFrame(columns, copy=False)
    note_unlabelled_total(frame, grid, options, log)
    return frame


def _spelled(markers: list[str], cells: pa.Array) -> pa.Array:
    return cells if pa.types.is_floating(cells.type) else with_ascii_digits(_without(markers, cells))


def _without(markers: list[str], cells: pa.Array) -> pa.Array:
    text = cell_bytes(cells)
    low, high = text.min(initial=255), text.max(initial=0)
    possible = [marker for marker in markers if all(low <= byte <= high for byte in marker.encode())]
    return blanked(cells, pc.is_in(cells, pa.array(possible, cells.type))) if possible else cells


def _numeric_codes(markers: list[str], style: NumberFormat) -> list[float]:
    """The markers that are numbers, so that -99 also finds -99.0."""
    parsed = (as_floats(pa.array([marker.replace(style.decimal, ".")])) for marker in markers)
    return [number[0].as_py() for number in parsed if number is not None and pc.is_finite(number)[0].as_py()]


def _numbers(name: str, cells: pa.Array, style: NumberFormat, options: Options, log: ReadLog) -> pd.Series | None:
    """The column as numbers, or None if it has other text or holds identifiers that numbers would spoil."""
    if pa.types.is_floating(cells.type):
        return pd.Series(cells.to_numpy(zero_copy_only=False, writable=True), copy=False)
    floats = as_floats(cells) if style.decimal == "." else None
    if floats is None:
        if style.mismatch(cells) >= 0:
            return None
        cells, separator = style.plain(cells)
        floats = cells.cast(pa.float64())
        if separator:
            log.settings["thousands"] = separator
            if options.thousands is None:
                log.notes.append(f"Took {separator!r} in {name!r} to separate thousands; if not, pass thousands=.")
    if cells.null_count == len(cells) or not _are_whole(cells):
        if name not in (options.types or {}):
            _note_merged_spellings(name, cells[:_PROBED_SPELLINGS], floats[:_PROBED_SPELLINGS], log)
        return pd.Series(floats.to_numpy(zero_copy_only=False, writable=True))
    padded = pc.and_(pc.starts_with(cells, "0"), pc.greater(pc.binary_length(cells), 1))
    largest = pc.max(pc.abs(floats)).as_py()
    if (padded.true_count or largest >= 2.0**63) and name not in (options.types or {}):
        example = cells.filter(padded if padded.true_count else pc.equal(pc.abs(floats), largest))[0].as_py()
        log.notes.append(
            f"Kept {name!r} as text, because {example!r} looks like an identifier; C() makes a factor of it. "
            f"If it is a quantity, pass types={{{name!r}: 'number'}}."
        )
        return None
    if largest >= 2.0**63 or (cells.null_count and largest < _EXACT_INTEGERS):
        return pd.Series(floats.to_numpy(zero_copy_only=False, writable=True))
    integers = (floats if largest < _EXACT_INTEGERS else pc.ascii_ltrim(cells, "+")).cast(pa.int64())
    return pd.Series(integers.to_pylist(), dtype="Int64") if cells.null_count else pd.Series(integers.to_numpy().copy())


def _note_merged_spellings(name: str, cells: pa.Array, floats: pa.Array, log: ReadLog) -> None:
    """Ids such as 1.1 and 1.10, the first and the tenth member of a household, are one number."""
    if pc.count_distinct(cells) == pc.count_distinct(floats):
        return
    # A whole number means the same with or without its point.
    spellings = pd.Series(pc.replace_substring_regex(cells, r"^\+|\.0*$|^-(0)\.?0*$", r"\1").to_pandas())
    distinct = spellings.set_axis(floats.to_numpy(zero_copy_only=False)).dropna().drop_duplicates()
    if len(merged := distinct.index[distinct.index.duplicated()]):
        first, second, *_ = distinct[distinct.index == merged[0]]
        log.notes.append(
            f"In {name!r}, {first} and {second} are read as the same number. If they are different identifiers, pass "
            f"types={{{name!r}: 'text'}}."
        )


def _are_whole(cells: pa.Array) -> bool:
    text = cell_bytes(cells)
    if text.min() >= ord("0") and text.max() <= ord("9"):
        return True
    return not any(pc.ascii_is_decimal(pc.ascii_ltrim(part, "+-")).false_count for part in (cells[:500], cells))


def _booleans(cells: pa.Array) -> pd.Series | None:
    for part in (cells[:500], cells):
        words = pc.utf8_lower(part)
        if pc.is_in(words, pa.array([None, *_TRUE, *_FALSE], cells.type)).false_count:
            return None
    values = pd.Series(pc.is_in(words, pa.array(_TRUE, cells.type)).to_numpy(zero_copy_only=False))
    return values.astype("boolean").mask(cells.is_null().to_numpy(zero_copy_only=False)) if cells.null_count else values


def _text(cells: pa.Array) -> pd.Series:
    column = pd.Series(pd.array(cells, dtype="str"))
    # An accent or a space can be stored in two ways that look the same, and would make two levels of one.
    if cell_bytes(cells).max(initial=0) > 127 and pc.match_substring_regex(cells, "\\pM|\u00a0").true_count:
        return column.str.normalize("NFC").str.replace("\u00a0", " ")
    return column


def _note_doubtful_text(name: str, column: pd.Series, grid: Grid, j: int, mismatch: int, log: ReadLog) -> None:
    """Warn of a column that was perhaps meant as numbers, or in which NA is perhaps a code."""
    if mismatch < 0:
        return
    if stray := stray_text(column):
        log.notes.append(
            f"{_cite(name, grid, j, stray[0])}, among numbers, and was left as text. Mend the cell, or pass "
            f"missing=[{stray[1]!r}] if it marks a missing value."
        )
    elif all(NumberFormat(mark, "").mismatch(pa.array(column)) >= 0 for mark in ".,"):
        cells = grid.columns[j]
        position = cells.index("NA").as_py() if column.hasnans else -1
        if position >= 0 and pd.isna(column[position]) and not matches(cells, "[A-Z]{2}").false_count:
            log.notes.append(
                f"{_cite(name, grid, j, position)}, taken as missing. If it is a code, pass types={{{name!r}: 'text'}}."
            )
    else:
        log.notes.append(f"{_cite(name, grid, j, mismatch)}, with the other decimal mark, and was left as text.")


def _cite(name: str, grid: Grid, j: int, position: int) -> str:
    return f"Column {name!r} has {grid.columns[j][position].as_py()!r} in {grid.place(position)}"
