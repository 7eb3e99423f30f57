"""A column itself, such as `data.weight`, where the name of one is expected."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_ldv._data.frames import as_frame
from bayes_ldv._data.sample import Sample
from bayes_ldv._data.survey.options import COLUMN_KEYS
from bayes_ldv._errors import DataError
from bayes_ldv._numerics.compiler import Mask

# The factories' arguments that name one column.
_COLUMN_ARGUMENTS = ("weights", "group", "trials", "lower", "upper", "case", "alternative")


def is_column(given: Any) -> bool:
    """Whether it is a pandas or polars series, or an array."""
    return hasattr(given, "dtype") and len(getattr(given, "shape", ())) == 1


def _aligned(given: Any, frame: pd.DataFrame, role: str, kept: Mask | None) -> pd.Series:
    if isinstance(given, pd.Series):
        if given.index.equals(frame.index):
            return given
        if given.index.is_unique and frame.index.isin(given.index).all():
            return given.reindex(frame.index)
        if kept is not None and len(given) == len(kept) and given.index[kept].equals(frame.index):
            return given[kept]
        raise DataError(f"{role} is a series whose index does not match the data's. Make it a column, and name it.")
    is_polars = hasattr(given, "to_pandas") and hasattr(given, "to_frame")
    values = as_frame(given.to_frame()).iloc[:, 0] if is_polars else pd.Series(given)
    if kept is not None and len(values) == len(kept):
        values = values[kept]
    if len(values) != len(frame):
        raise DataError(f"{role} has {len(values):,} values for {len(frame):,} rows. Give one for each row.")
    return values.set_axis(frame.index)


def column_name(given: Any, frame: pd.DataFrame, role: str, kept: Mask | None = None) -> Any:
    """A name as it is. A column is found in our own copy of the data, or joins it under a name that is free."""
    if not is_column(given):
        return given
    values = _aligned(given, frame, role, kept)
    option = role.rstrip("=")
    name = stem = values.name if isinstance(values.name, str) and values.name else option
    for count in range(1, len(frame.columns) + 2):
        if name not in frame.columns:
            frame[name] = values
        if frame[name].equals(values):
            break
        name = f"{stem}_{option}" + f"_{count}" * (count > 1)
    return name


def column_names(given: Any, frame: pd.DataFrame, role: str, kept: Mask | None = None) -> Any:
    """The same for an argument that takes one or several. A series or an array of names is a list of them."""
    if is_column(given) and len(given) >= len(frame) and not all(each in frame.columns for each in given):
        return [column_name(given, frame, role, kept)]
    is_list = isinstance(given, list | tuple) or is_column(given)
    return [column_name(each, frame, role, kept) for each in given] if is_list else given


def in_sample(given: Any, sample: Sample, role: str) -> Any:
    """The name of a column that is given after the model was built. It stays with the sample, to be saved with it."""
    return column_name(given, sample.frame, role, sample.kept)


def with_given_columns(data: Any, arguments: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A factory's data and arguments, with names in the place of columns."""
    given = {name: arguments[name] for name in _COLUMN_ARGUMENTS if is_column(arguments.get(name))}
    mundlak = arguments.get("mundlak")
    survey = arguments["survey"] if isinstance(arguments.get("survey"), Mapping) else {}
    design = {key: survey[key] for key in COLUMN_KEYS if is_column(survey.get(key))}
    if not given and not design and mundlak is None:
        return data, arguments
    frame = as_frame(data)
    names = {name: column_name(column, frame, f"{name}=") for name, column in given.items()}
    if design:
        names["survey"] = {**survey, **{key: column_name(column, frame, f"{key}=") for key, column in design.items()}}
    if mundlak is not None:
        names["mundlak"] = column_names(mundlak, frame, "mundlak=")
    return frame, arguments | names
