"""Turn whatever table a user holds into a pandas frame, and its columns into plain numbers or factors."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_ldv._data.origin import row_name as row_name
from bayes_ldv._data.origin import still_valid
from bayes_ldv._data.stray_text import stray_text
from bayes_ldv._errors import DataError, SpecificationError, suggestion

# As pandas' infer_dtype names them.
NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")

_STATA_MARK = re.compile(r"(c|i|ib\d+)\.(.+)")


def as_frame(data: Any) -> pd.DataFrame:
    """A frame that later changes to `data` cannot reach. Copy-on-write makes that free."""
    if isinstance(data, str | os.PathLike):
        from bayes_ldv._data.reading.files import read

        data = read(data)
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
        frame.attrs = still_valid(data)
        return frame
    if hasattr(data, "collect") and hasattr(data, "collect_schema"):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data, index=None if any(np.ndim(column) for column in data.values()) else [0])
        except ValueError as error:
            raise DataError(
                f"data is a dict that does not make a table ({error}). Give columns of one length."
            ) from None
    raise DataError(f"data is a {type(data).__name__}. Pass a pandas or polars data frame, or the path of a file.")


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
    """The column as float64 (so that powers cannot overflow), bool, text or a categorical. Blank text is missing."""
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
        return column.cat.remove_categories([level for level in kind.categories if not str(level).strip()])
    if isinstance(kind, pd.ArrowDtype) and str(kind).startswith("dictionary"):
        return column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)
    inferred = types.infer_dtype(column, skipna=True)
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


def is_numeric(column: pd.Series) -> bool:
    return column.dtype in (np.float64, np.bool_)


def refuse_numbers_as_text(column: pd.Series) -> None:
    """A text column that is mostly numbers would otherwise become a factor with a level for every value."""
    if is_numeric(column) or isinstance(column.dtype, pd.CategoricalDtype):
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


def numbers(column: pd.Series, role: str) -> np.ndarray:
    """The values of a column that must be numeric."""
    column = plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and types.is_numeric_dtype(column.dtype.categories):
        column = column.astype(float)
    if not is_numeric(column):
        refuse_numbers_as_text(column)
        raise DataError(f"{column.name!r} is {role} and must be numeric, but holds {column.dropna().iloc[0]!r}.")
    return column.to_numpy(dtype=float)


def level_name(level: Any) -> str:
    """A level as it is printed: 2 rather than 2.0."""
    return str(int(level)) if isinstance(level, float | np.floating) and float(level).is_integer() else str(level)
