"""A data frame as arrays and a record that describes them. Names stay in the record, where any text is allowed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.frames import plain
from bayes_ldv._data.labels import LABEL_TEXT, Label, SomeLabels, categorical, keep_labels, some_labels
from bayes_ldv._reporting.saved.container import Group, Variable


def _store(column: pd.Series, key: str, group: Group) -> dict[str, Any]:
    if str(column.dtype).startswith("dictionary") or column.dtype == LABEL_TEXT:
        column = plain(column)
    dtype = column.dtype
    record: dict[str, Any] = {"name": column.name, "dtype": str(dtype), "variable": key}
    if labels := some_labels(column).get(column.name):
        record["labels"] = labels
    if isinstance(dtype, pd.CategoricalDtype):
        values, levels = column.cat.codes.to_numpy(), dtype.categories
        record |= {"dtype": str(levels.dtype), "levels": levels.tolist(), "ordered": bool(dtype.ordered)}
        if len(levels) and all(isinstance(level, Label) for level in levels):
            record["codes"] = [level.code for level in levels]
    elif dtype.kind in "biuf":
        if isinstance(dtype, np.dtype):
            values = column.to_numpy()
        else:
            dtype = np.dtype(getattr(dtype, "numpy_dtype", None) or dtype.subtype)
            values, record["missing"] = column.to_numpy(dtype, na_value=dtype.type(0)), f"{key}_missing"
            group[record["missing"]] = Variable(("row",), column.isna().to_numpy(np.int8))
        # netCDF has neither booleans nor half precision.
        values = values.astype({"bool": np.int8, "float16": np.float32}.get(values.dtype.name, values.dtype))
    else:
        values, levels = pd.factorize(column)
        record["levels"] = levels.tolist()
    group[key] = Variable(("row",), values)
    return record


def store_frame(frame: pd.DataFrame) -> tuple[dict[str, Any], Group]:
    group: Group = {}
    levels = [pd.Series(frame.index.get_level_values(k)) for k in range(frame.index.nlevels)]
    record = {
        "index": [_store(level, f"index_{k}", group) for k, level in enumerate(levels)],
        "columns": [_store(frame[name], f"column_{k}", group) for k, name in enumerate(frame.columns)],
    }
    return record, group


def _typed(values: np.ndarray, dtype: str) -> pd.Series:
    column = pd.Series(values, dtype=values.dtype)
    try:
        return column.astype(dtype)
    except (TypeError, ValueError, NotImplementedError):  # a type that pandas cannot make from its name
        return column


def _restore(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> pd.Series:
    values = arrays[record["variable"]]
    if "levels" not in record:
        column = _typed(values.astype(bool) if record["dtype"].startswith("bool") else values, record["dtype"])
        return column.mask(arrays[record["missing"]].astype(bool)) if "missing" in record else column
    levels = _typed(np.fromiter(record["levels"], dtype=object), record["dtype"])
    if "codes" in record:
        labels = [Label(text, code) for text, code in zip(record["levels"], record["codes"], strict=True)]
        return pd.Series(categorical(values, labels, ordered=record["ordered"]))
    if "ordered" in record:
        categories = pd.Index(levels, dtype=levels.dtype, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(values, categories, record["ordered"]))
    return pd.Series(levels.array.take(values, allow_fill=True), dtype=levels.dtype)


def restore_frame(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> pd.DataFrame:
    frame = pd.DataFrame({column["name"]: _restore(column, arrays) for column in record["columns"]})
    keep_labels(frame, SomeLabels({each["name"]: each["labels"] for each in record["columns"] if "labels" in each}))
    levels, names = [_restore(level, arrays) for level in record["index"]], [level["name"] for level in record["index"]]
    if len(levels) > 1:
        return frame.set_axis(pd.MultiIndex.from_arrays(levels, names=names))
    return frame.set_axis(pd.Index(levels[0], dtype=levels[0].dtype, name=names[0], tupleize_cols=False))
