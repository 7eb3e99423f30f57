"""Turn whatever table a user holds into a pandas frame, and its columns into a few plain types."""

import datetime
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_ldv._data.labels import LABEL_TEXT, Label, codes_of, keep_labels, relabelled, some_labels
from bayes_ldv._data.origin import row_name as row_name
from bayes_ldv._data.origin import still_valid
from bayes_ldv._data.stray_text import stray_text
from bayes_ldv._errors import DataError, SpecificationError, suggestion

# As pandas' infer_dtype names them.
NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")

_TIME_KINDS = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "period")
_STATA_MARK = re.compile(r"(c|i|ib\d+)\.(.+)")


def as_frame(data: Any) -> pd.DataFrame:
    """A frame that later changes to `data` cannot reach. Copy-on-write makes that free."""
    if isinstance(data, str | os.PathLike):
        from bayes_ldv._data.reading.files import read

        data = read(data)
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
        frame.attrs = still_valid(data)
        keep_labels(frame, some_labels(data))
        return frame
    if hasattr(data, "collect") and hasattr(data, "collect_schema"):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        return _from_arrow(data)
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data, index=None if any(np.ndim(column) for column in data.values()) else [0])
        except ValueError as error:
            raise DataError(
                f"data is a dict that does not make a table ({error}). Give columns of one length."
            ) from None
    raise DataError(f"data is a {type(data).__name__}. Pass a pandas or polars data frame, or the path of a file.")


def _from_arrow(data: Any) -> pd.DataFrame:
    frame = data.to_pandas()
    if getattr(getattr(data, "schema", None), "pandas_metadata", None):
        return frame
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = without_row_order(column)
    return frame


def without_row_order(column: pd.Series) -> pd.Series:
    """An unordered categorical from polars or Arrow, whose levels come in the order in which the rows met them.

    It sorts and compares as text does there. With digits it stays a categorical, which says that they are no numbers.
    """
    levels = column.cat.categories
    if column.cat.ordered:
        return column
    if levels.inferred_type == "string" and not levels.str.contains(r"\d").any():
        return column.astype("str")
    return column.cat.reorder_categories(levels.sort_values())


def require_column(frame: pd.DataFrame, name: Any, role: str) -> None:
    if not isinstance(name, str):
        raise SpecificationError(f"{role} takes the name of a column, not a {type(name).__name__}.")
    if frame.columns.nlevels > 1:
        raise DataError("The data's columns have several levels of names. Give each column one name.")
    if name not in frame.columns:
        hint = "It is in the index: pass data.reset_index()." if name in frame.index.names else ""
        if (marked := _STATA_MARK.fullmatch(name)) and marked[2] in frame.columns:
            hint = f"Write {marked[2] if marked[1] == 'c' else f'C({marked[2]})'} for Stata's {name}."
        raise SpecificationError(
            f"The data have no column {name!r}, which {role} names. {hint or suggestion(name, frame.columns)}"
        )
    if not frame.columns.is_unique and (frame.columns == name).sum() > 1:
        raise DataError(f"The data have several columns named {name!r}. Rename or remove all but one.")


def plain(column: pd.Series) -> pd.Series:
    """The column as float64 (so that powers cannot overflow), bool, text, a categorical or times.

    Spaces around text do not count, and blank text is missing.
    """
    if (result := _plain(column)) is not column:
        result.attrs = column.attrs
    return result


def _plain(column: pd.Series) -> pd.Series:
    kind = column.dtype
    if kind == np.float64 or kind == np.bool_:
        return column
    if isinstance(kind, np.dtype) and kind.kind in "fiu":
        return pd.Series(column.to_numpy(float), column.index, name=column.name, copy=False)
    if isinstance(kind, pd.CategoricalDtype):
        blank = [level for level in kind.categories if isinstance(level, str) and not level.strip()]
        return column.cat.remove_categories(blank) if blank else column
    if isinstance(kind, pd.ArrowDtype) and (kind.kind in "mM" or str(kind).startswith("dictionary")):
        column = column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)
        return _plain(without_row_order(column) if isinstance(column.dtype, pd.CategoricalDtype) else column)
    if kind == LABEL_TEXT and (labelled := relabelled(column)) is not None:
        return labelled
    inferred = types.infer_dtype(column, skipna=True)
    if inferred == "interval":
        return column.astype("category").cat.as_ordered()
    if inferred in _TIME_KINDS and is_time(times := _times(column, inferred)):
        return times
    if inferred == "boolean" and not column.isna().any():
        return column.astype(bool)
    if inferred in NUMBER_KINDS:
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index, name=column.name)
    if inferred not in ("string", "mixed", "mixed-integer"):
        raise DataError(
            f"Column {column.name!r} holds values of type {inferred}, which are neither numbers nor labels. "
            "Make numbers of them (a year, days since a date) or text."
        )
    text = column.astype("str").str.strip()
    return text.mask(text == "")


def _times(column: pd.Series, inferred: str) -> pd.Series:
    return pd.to_datetime(column) if inferred == "date" else column.infer_objects()


def is_time(column: pd.Series) -> bool:
    """Whether a plain column holds dates, durations or periods."""
    return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def is_numeric(column: pd.Series) -> bool:
    return column.dtype in (np.float64, np.bool_)


def refuse_numbers_as_text(column: pd.Series) -> None:
    """A text column that is mostly numbers would otherwise become a factor with a level for every value."""
    if not is_text(column):
        return
    name = column.name if str(column.name).isidentifier() else f"`{column.name}`"
    remedy = f"If the values are labels, write C({name}) or make the column a categorical."
    if stray := stray_text(column):
        position, value = stray
        raise DataError(
            f"Column {column.name!r} holds numbers, but row {row_name(column, position)} has the text {value!r}. "
            f"Correct that cell or leave it empty. {remedy}"
        )
    values = pd.Series(column.dropna().unique())
    if len(values) and values.str.fullmatch(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?").all():
        raise DataError(
            f"Column {column.name!r} holds numbers stored as text, such as {values[0]!r}. "
            f"Convert it with pandas.to_numeric, or read the file with types={{{column.name!r}: 'number'}}. {remedy}"
        )


def as_numbers(column: pd.Series) -> pd.Series:
    """The plain column, with the numbers that are behind its levels if there are any."""
    column = plain(column)
    if (codes := codes_of(column)) is not None:
        return pd.Series(codes, column.index, name=column.name).__finalize__(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and types.is_numeric_dtype(column.dtype.categories):
        return column.astype(float)
    return column


def numbers(column: pd.Series, role: str) -> np.ndarray:
    """The values of a column that must be numeric. Those of a labelled column are its codes."""
    column = as_numbers(column)
    if not is_numeric(column):
        refuse_numbers_as_text(column)
        raise DataError(f"{column.name!r} is {role} and must be numeric, but holds {column.dropna().iloc[0]!r}.")
    return column.to_numpy(dtype=float)


def level_name(level: Any) -> str:
    """A level as it is printed: 2 rather than 2.0, and a date without its midnight. A label keeps its code."""
    if isinstance(level, Label):
        return level
    if isinstance(level, datetime.datetime):
        return str(level).removesuffix(" 00:00:00")
    return str(int(level)) if isinstance(level, float | np.floating) and float(level).is_integer() else str(level)
