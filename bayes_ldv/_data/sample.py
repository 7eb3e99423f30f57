"""Decide which rows a model uses, and keep count of those that it leaves out."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.formulas.parsing import Factor, Need
from bayes_ldv._data.frames import as_frame, numbers, plain, require_column, row_name
from bayes_ldv._data.ids import id_names as id_names
from bayes_ldv._data.ids import identifiers as identifiers
from bayes_ldv._data.survey.columns import Survey, Units, members
from bayes_ldv._data.survey.design import Design
from bayes_ldv._data.survey.options import SurveyOptions
from bayes_ldv._errors import DataError, SpecificationError
from bayes_ldv._numerics.compiler import Array, Mask

# Reasons to leave a row out that are the user's own choice, and so get no warning.
ZERO_WEIGHT, OUTSIDE = "weight 0", "the row is outside the subpopulation"


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows in use, with all of their columns and their original index."""

    frame: pd.DataFrame
    # Frequency weights, or a survey's weights scaled to a mean of 1.
    weights: Array | None
    # The columns that the model reads.
    columns: tuple[str, ...]
    # The number of rows left out, by reason.
    dropped: dict[str, int]
    # Which of the rows that were given these are.
    kept: Mask
    survey: Survey | None = None

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def frequencies(self) -> Array:
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def repeats(self) -> Array | None:
        """The weights, if they are frequencies."""
        return self.weights if self.survey is None else None

    @cached_property
    def design(self) -> Design | None:
        """The survey's design, for a likelihood whose units are the rows."""
        return None if self.survey is None else self.survey.design(Units(np.arange(len(self)), None, "row"))

    def with_frame(self, frame: pd.DataFrame) -> "Sample":
        return replace(self, frame=frame)


class Screen:
    """Collects what a model needs of each row, then gives the `Sample` of the rows that have it."""

    def __init__(self, data: Any, weights: str | None, missing: str, survey: Any = None) -> None:
        if missing not in ("drop", "raise"):
            raise SpecificationError(f"missing={missing!r} is not an option. Use 'drop' or 'raise'.")
        self.frame = as_frame(data)
        if not len(self.frame):
            raise DataError("The data have no rows. Check the file, or the filter that made them.")
        self.kept = np.ones(len(self.frame), dtype=bool)
        self._raises = missing == "raise"
        self._dropped: dict[str, int] = {}
        self._empty: dict[Need, Mask] = {}
        self._columns: dict[str, None] = {}
        self._survey = None if survey is None else SurveyOptions.read(survey, self.frame.columns)
        if self._survey is None:
            self._weights = None if weights is None else self._read_weights(weights)
        elif weights is None:
            self._weights = self._read_survey(self._survey)
        else:
            raise SpecificationError(
                "weights= counts identical rows, so it does not work with survey=. Name sampling weights in "
                f"survey={{'weights': {weights!r}}}, and leave out weights=. For rows that do repeat, write them out."
            )

    def _read_survey(self, options: SurveyOptions) -> Array | None:
        for name, role in options.columns:
            self.use(name, role)
        if options.subpopulation is not None:
            self.leave_out(members(self.frame, options.subpopulation) == 0, OUTSIDE)
            self.require([options.subpopulation])
        if options.weights is None:
            return None
        weights = numbers(self.frame[options.weights], "the sampling weight")
        self.leave_out(weights == 0, ZERO_WEIGHT)
        return weights

    def _read_weights(self, name: str) -> Array:
        self.require([name], role="weights=")
        weights = numbers(self.frame[name], "the weight")
        if (bad := (weights < 0) | np.isinf(weights)).any():
            raise DataError(
                f"Weights count rows, so they must be finite and not negative, but {name!r} is {weights[bad][0]} "
                f"in row {row_name(self.frame, bad.argmax())}. Correct or remove that row."
            )
        self.leave_out(weights == 0, ZERO_WEIGHT)
        return weights

    def use(self, name: str, role: str) -> pd.Series:
        """A column that the model reads, and whose empty cells the caller deals with."""
        require_column(self.frame, name, role)
        self._columns[name] = None
        return self.frame[name]

    def empty(self, needs: Iterable[Need], role: str = "the formula") -> Mask:
        """The rows that lack any of these."""
        found = np.zeros(len(self.frame), dtype=bool)
        for need in needs:
            if not isinstance(need, Factor):
                require_column(self.frame, need, role)
            if need not in self._empty:
                self._empty[need] = self._find_empty(need, role)
            found |= self._empty[need]
        return found

    def _find_empty(self, need: Need, role: str) -> Mask:
        if isinstance(need, Factor):
            for name in need.columns:
                self.use(name, role)
            return need.empty(self.frame)
        column = self.use(need, role)
        is_bare = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"
        return np.isnan(column.to_numpy()) if is_bare else plain(column).isna().to_numpy()

    def require(
        self, needs: Iterable[Need], where: Mask | None = None, *, role: str = "the formula", rows: str = ""
    ) -> None:
        """Leave out the rows, among `where`, that lack one of these."""
        for need in needs:
            empty, name = self.empty([need], role), need.expression if isinstance(need, Factor) else need
            self.lacking(empty if where is None else empty & where, f"{name!r} is empty{rows}")

    def lacking(self, rows: Mask, reason: str) -> None:
        """Leave out rows for missing values, or refuse to under missing="raise"."""
        self.refuse_lacking(rows, reason)
        self.leave_out(rows, reason)

    def refuse_lacking(self, rows: Mask, reason: str) -> None:
        if self._raises and (found := rows & self.kept).any():
            raise DataError(
                f"{reason}: {found.sum()} row(s), the first being row {row_name(self.frame, found.argmax())}. "
                "Fill in or remove them, or pass missing='drop'."
            )

    def leave_out(self, rows: Mask, reason: str) -> None:
        if count := int((rows & self.kept).sum()):
            self._dropped[reason] = self._dropped.get(reason, 0) + count
            self.kept &= ~rows

    def sample(self) -> Sample:
        if not self.kept.any():
            raise DataError(f"No rows are left: {describe_dropped(self._dropped)}. Check those columns.")
        frame = self.frame if self.kept.all() else self.frame[self.kept]
        kept = self.kept.copy()
        survey = None if self._survey is None else Survey(self._survey, self.frame, kept, self._weights)
        weights = None if self._weights is None else self._weights[kept] if survey is None else survey.weights
        return Sample(frame, weights, tuple(self._columns), self._dropped, kept, survey)


def describe_dropped(dropped: dict[str, int]) -> str:
    return "; ".join(
        f"{count:,} where {reason}" if " is " in reason else f"{count:,} with {reason}"
        for reason, count in dropped.items()
    )
