"""Code responses as numbers, and turn simulated numbers back into the user's own labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.columns import find_level
from bayes_ldv._data.formulas.functions import refuse_many_levels
from bayes_ldv._data.frames import is_numeric, is_text, level_name, numbers, plain, row_name
from bayes_ldv._data.labels import categorical, number_codes
from bayes_ldv._errors import DataError, SpecificationError, listing, suggestion
from bayes_ldv._numerics.compiler import Array, Mask


@dataclass(frozen=True, eq=False)
class Response:
    """A number for each row, NaN where unobserved. With `levels`, the number is a position among them."""

    name: str
    values: Array
    levels: tuple[Any, ...] | None = None

    @property
    def labels(self) -> list[str]:
        return [level_name(level) for level in self.levels or ()]

    @property
    def scores(self) -> Array:
        """The number that each level stands for in a mean."""
        values = number_codes(self.levels or ()) or self.levels or ()
        if not all(isinstance(value, Number) for value in values):
            raise SpecificationError(
                f"The levels of {self.name!r} are labels, so it has no mean. Use what='probability'."
            )
        return np.array(values, dtype=float)

    def decode(self, values: Array) -> Any:
        if self.levels is None:
            return values
        unseen = np.isnan(values)
        coded = categorical(np.where(unseen, -1, values).astype(int), self.levels, ordered=True)
        if not isinstance(self.levels[0], Number | np.bool_):
            return coded
        if unseen.any():
            return np.asarray(coded, dtype=float)
        bare = np.asarray(coded)
        return bare.astype(np.int64) if bare.dtype == float and (bare % 1 == 0).all() else bare


def continuous(column: pd.Series, where: Mask | None = None, *, open_ends: bool = False) -> Response:
    """A numeric response. What it holds outside `where` does not matter."""
    values = numbers(column, "the response")
    used = np.ones(len(values), dtype=bool) if where is None else where
    if not open_ends and (bad := used & ~np.isfinite(values)).any():
        raise DataError(
            f"The response {column.name!r} is {values[bad][0]} in row {row_name(column, bad.argmax())}, and not finite "
            f"in {bad.sum()} row(s) in all. Correct or remove them, or change the transform."
        )
    return Response(str(column.name), values if where is None else np.where(used, values, np.nan))


def _present(column: pd.Series) -> Any:
    distinct = column.unique()
    return distinct[~pd.isna(distinct)]


def _levels(column: pd.Series) -> list[Any]:
    """The values that occur, in their declared, numeric or alphabetical order."""
    present = _present(column)
    refuse_many_levels(column.name, len(present))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [level for level in column.cat.categories if level in set(present)]
    if is_numeric(column):
        if np.isinf(present).any():
            raise DataError(f"The response {column.name!r} has an infinite value. Correct or remove that row.")
        return sorted(present.tolist())
    return sorted(present, key=(lambda level: (level.casefold(), level)) if is_text(column) else None)


def _coded(column: pd.Series, levels: Sequence[Any]) -> Response:
    if len(levels) < 2:
        only = f"is {level_name(levels[0])}" if levels else "is empty"
        raise DataError(f"The response {column.name!r} {only} in every row used, so there is nothing to explain.")
    if is_numeric(column) and len(levels) == 2:
        values = column.to_numpy(float)
        return Response(str(column.name), np.where(np.isnan(values), np.nan, values == levels[1]), tuple(levels))
    codes = pd.Index(levels).get_indexer(column)
    return Response(str(column.name), np.where(codes < 0, np.nan, codes), tuple(levels))


def binary(column: pd.Series) -> Response:
    """Two values, of which the later is the event."""
    column = plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and pd.api.types.is_numeric_dtype(column.dtype.categories):
        column = column.astype(float)
    if len(present := _present(column)) > 2:
        counts = column.value_counts()
        rarest = counts[counts > 0].index[-1]
        raise DataError(
            f"The response {column.name!r} must have two values, but has {len(present)}: "
            f"{listing(map(level_name, counts[counts > 0].index))}. {level_name(rarest)!r} is in row "
            f"{row_name(column, (column == rarest).to_numpy().argmax())}. Recode it. For counts of successes, "
            "probit(), logit() and cloglog() take trials=."
        )
    return _coded(column, _levels(column))


def unordered(column: pd.Series) -> Response:
    return _coded(column, _levels(column))


def ordered(column: pd.Series, order: Sequence[Any] | None) -> Response:
    present, name = _levels(column), column.name
    if order is not None:
        if isinstance(order, str) or len(set(order := list(order))) < len(order):
            raise SpecificationError("order= must list each level once, from the lowest to the highest.")
        known = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else present
        declared = [level_name(given if (level := find_level(given, known)) is None else level) for given in order]
        if len(set(declared)) < len(declared):
            raise SpecificationError("order= names a level twice, by its code and by its label. List each once.")
    elif is_numeric(column):
        return _coded(column, present)
    elif isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        declared = list(map(level_name, column.cat.categories))
    elif not isinstance(present[0], str):
        return _coded(column, sorted(present))
    else:
        raise SpecificationError(
            f"The levels of {name!r} ({listing(present)}) have no order of their own. "
            "Pass order=[lowest, ..., highest], or make the column an ordered categorical."
        )
    by_name = {level_name(level): level for level in present}
    if unlisted := [level for level in by_name if level not in declared]:
        raise SpecificationError(f"order= leaves out {listing(unlisted)}, which {name!r} has. List every level.")
    if empty := [level for level in declared if level not in by_name]:
        raise DataError(
            f"No row used has the level {listing(empty)} of {name!r}, so its cutpoint cannot be estimated. "
            "Leave it out of order= or of the column's categories."
        )
    return _coded(column, [by_name[level] for level in declared])


def position_of(level: Any, labels: Sequence[str], role: str) -> int:
    """Where a level that the user names stands among the labels."""
    if (found := find_level(level, labels)) is None:
        raise SpecificationError(f"{role} names {level!r}, which is not in the data. {suggestion(level, labels)}")
    return list(labels).index(found)
