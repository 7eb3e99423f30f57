"""A column as a model first met it. Whatever comes later under its name is read in the same terms."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.frames import as_numbers, is_numeric, is_text, is_time, level_name, plain
from bayes_ldv._data.labels import Label, categorical, number_codes, some_labels
from bayes_ldv._errors import DataError, SpecificationError


def find_level(value: Any, levels: Iterable[Any]) -> Any:
    """The level that a value names: itself, its code, or its printed name. None if there is none."""
    if not pd.api.types.is_hashable(value) or value is None or value is pd.NA:
        return None
    levels, name = list(levels), level_name(value).strip()
    same = [level for level in levels if level in {value}]
    named = same or [level for level in levels if level_name(level).strip() == name]
    code = value.code if isinstance(value, Label) else value
    coded = [level for level in levels if isinstance(level, Label) and level.code == code]
    if isinstance(value, Real) and named and coded and named[0] != coded[0]:
        raise SpecificationError(
            f"{value!r} is the code of the level {coded[0]!r}, and the label of another. Give the label, as text."
        )
    return next(iter([*named, *coded]), None)


def short_float(column: pd.Series) -> np.dtype | None:
    """The type of a column of single or half precision."""
    kind = column.dtype.categories.dtype if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    kind = getattr(kind, "numpy_dtype", getattr(kind, "subtype", kind))
    return kind if isinstance(kind, np.dtype) and kind.kind == "f" and kind.itemsize < 8 else None


class Column:
    """`values` are plain. With `as_levels`, whole numbers too long for a float become text, so that none merge."""

    def __init__(self, given: pd.Series, *, as_levels: bool = False) -> None:
        self.name, self.short_float, self.is_whole = given.name, short_float(given), given.dtype.kind in "iu"
        self._is_long = as_levels and self.is_whole and bool((given.abs() > 2**53).any())
        self.values = plain(given.astype("str") if self._is_long else given)
        self.is_numeric, self.is_text, self.is_time = (test(self.values) for test in (is_numeric, is_text, is_time))
        self.is_boolean = self.is_numeric and pd.api.types.infer_dtype(given) == "boolean"
        kind = self.values.dtype
        self.categories = kind.categories if isinstance(kind, pd.CategoricalDtype) else None
        self.is_ordered = self.categories is not None and bool(kind.ordered)
        self.is_labelled = self.categories is not None and bool(number_codes(self.categories))
        # The labels that a numeric column has for some of its values.
        self.some_labels = some_labels(given).get(given.name, {}) if self.is_numeric else {}

    @cached_property
    def levels(self) -> list[Any]:
        """The values that occur, in their order."""
        return [False, True] if self.is_boolean else self.values.dropna().drop_duplicates().sort_values().tolist()

    def value(self, given: Any) -> Any:
        """One value in this column's terms. None if it cannot be one, though new text and new dates can."""
        if self.categories is not None:
            is_short = self.short_float is not None and isinstance(given, Real)
            return find_level(self.rounded(given) if is_short else given, self.categories)
        if isinstance(given, str) and given in self.some_labels:
            return self.some_labels[given]
        with suppress(DataError):
            found = self.conform(pd.Series([given], name=self.name)).iloc[0]
            return None if pd.isna(found) else found
        return None

    def rounded(self, values: Any) -> Any:
        """Numbers as this column would store them."""
        return values if self.short_float is None else np.asarray(values).astype(self.short_float).astype(float)[()]

    def conform(self, given: pd.Series) -> pd.Series:
        """Other rows of this column, in its type. A categorical's unknown values follow its own levels."""
        if self.is_numeric:
            values = as_numbers(given)
            if self.some_labels and is_text(values) and values.dropna().isin(list(self.some_labels)).all():
                return values.map(self.some_labels).astype(float)
            return values if is_numeric(values) else self._empty(values, "numeric")
        values = plain(given.astype("str") if self._is_long and given.dtype.kind in "iu" else given)
        if self.categories is not None:
            return values if self._has_my_levels(values) else self._recoded(values)
        if self.is_time:
            return self._times(values)
        if is_numeric(values):
            names = values.map(level_name, na_action="ignore").astype("str")
            return names if names.dropna().isin(self.levels).all() else self._empty(values, "numeric")
        return values if is_text(values) else plain(values.astype("str"))

    def _empty(self, values: pd.Series, kind: str) -> pd.Series:
        """Values of another type will do only if there are none."""
        if values.notna().any():
            raise DataError(f"Column {self.name!r} is {kind} in one of the new and the fitted data only. Convert it.")
        return pd.Series(np.nan, values.index, float if self.is_numeric else self.values.dtype, self.name)

    def _has_my_levels(self, values: pd.Series) -> bool:
        kind = values.dtype
        return (
            isinstance(kind, pd.CategoricalDtype)
            and kind.categories is self.categories
            and (kind.ordered == self.is_ordered)
        )

    def _recoded(self, values: pd.Series) -> pd.Series:
        positions, distinct = pd.factorize(values)
        places = {level: k for k, level in enumerate(self.values.cat.categories)}
        found = [each if each in places else self.value(each) for each in distinct]
        own = [each if level is None else level for each, level in zip(distinct, found, strict=True)]
        new = np.array([*(places.setdefault(level, len(places)) for level in own), -1])[positions]
        if len(places) == len(self.values.cat.categories):
            return pd.Series(
                type(self.values.array).from_codes(new, dtype=self.values.dtype), values.index, name=self.name
            )
        return pd.Series(categorical(new, list(places), ordered=self.is_ordered), values.index, name=self.name)

    def _times(self, values: pd.Series) -> pd.Series:
        kind = self.values.dtype
        if values.dtype == kind:
            return values
        with suppress(TypeError, ValueError):
            if is_numeric(values) and values.notna().any() and not isinstance(kind, pd.PeriodDtype):
                raise TypeError
            if not is_time(values):
                values = values.astype(object).map(level_name, na_action="ignore").astype(object)
            if isinstance(kind, pd.PeriodDtype):
                return values.astype(kind)
            if kind.kind == "m":
                return pd.to_timedelta(values)
            dates, zone = pd.to_datetime(values, format="ISO8601"), getattr(kind, "tz", None)
            return dates.dt.tz_localize(zone) if dates.dt.tz is None or zone is None else dates.dt.tz_convert(zone)
        return self._empty(values, f"of type {kind}")
