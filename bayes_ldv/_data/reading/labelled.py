"""Reads Stata, SPSS and SAS files, and turns their value labels into categories."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, BinaryIO

import pandas as pd

from bayes_ldv._data.labels import Label, categorical
from bayes_ldv._data.reading.options import Options
from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._data.reading.statistical.parsing import parse
from bayes_ldv._errors import DataError, SpecificationError, listing, suggestion


def read_labelled(file: BinaryIO, package: str, options: Options, log: ReadLog) -> pd.DataFrame:
    frame, value_labels = parse(file, package, options.encoding, log)
    types, markers = options.types or {}, [str(_code(marker)).strip() for marker in options.missing or ()]
    for name in types.keys() - set(frame.columns):
        raise SpecificationError(f"types= names {name!r}, which is not a column. {suggestion(name, frame.columns)}")
    if markers:
        log.settings["missing"] = markers
    log.settings["codes"] = {}
    for name in frame.columns:
        labels = {code: label.strip() for code, label in value_labels.get(name, {}).items() if label.strip()}
        if markers:
            frame[name] = _without(markers, frame[name], labels)
        if options.labels is False:
            labels = {}
        if labels or name in types:
            frame[name] = _typed(frame[name], labels, types.get(name), log)
    return frame


def _holds_dates(column: pd.Series) -> bool:
    return column.dtype != "str" and column.dtype.kind not in "iuf"


def _without(markers: Collection[str], column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """A marker is a value or its label."""
    if _holds_dates(column):
        return column
    values = (
        list(markers) if column.dtype == "str" else pd.to_numeric(pd.Series(markers), errors="coerce").dropna().tolist()
    )
    marked = column.isin([*values, *(code for code, label in labels.items() if label in markers)])
    return column.mask(marked) if marked.any() else column


def _typed(column: pd.Series, labels: Mapping[Any, str], declared: str | None, log: ReadLog) -> Any:
    name, observed = str(column.name), sorted(column.dropna().unique().tolist())
    known = {code: labels[code] for code in observed if code in labels}
    counts = Counter(known.values())
    # Codes that share a label stay apart, as they are in Stata and SPSS.
    texts = {code: label if counts[label] == 1 else f"{label} ({_code(code)})" for code, label in known.items()}
    codes = {text: _code(code) for code, text in texts.items()}
    if declared == "text":
        return column.map({code: texts.get(code) or str(_code(code)) for code in observed}).astype("str")
    if declared is None and known and len(known) == len(observed):
        log.settings["codes"][name] = codes
        levels = [Label(text, code) for text, code in codes.items()]
        return categorical(pd.Index(observed).get_indexer(column), levels, ordered=True)
    if declared is None and known:
        log.notes.append(
            f"Only some values of {name!r} have labels "
            f"({listing((f'{_code(code)} = {label}' for code, label in known.items()), 4)}), so it keeps its "
            "codes. If any of them means a missing answer, pass it in missing=."
        )
    if known and column.dtype != "str":
        log.some_labels[name] = codes
    return _numbers(column) if declared else column


def _numbers(column: pd.Series) -> pd.Series:
    if _holds_dates(column):
        raise SpecificationError(f"types= asks for {column.name!r} as a number, but it holds dates. Leave it out.")
    numbers = pd.to_numeric(column, errors="coerce")
    if (stray := (numbers.isna() & column.notna()).to_numpy()).any():
        raise DataError(
            f"Column {column.name!r} has {column[stray].iloc[0]!r} in observation {stray.argmax() + 1}, which is not "
            "a number. Mend it, or pass missing=."
        )
    return numbers


def _code(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value
