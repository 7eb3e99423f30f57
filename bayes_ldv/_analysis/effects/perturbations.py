"""How a column is moved to measure its effect: a little, for a derivative, or from one value to another."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.effects.evaluation_rows import checked_value, column_of, factors_with, levels_of, may_be_empty
from bayes_ldv._data.frames import level_name, numbers
from bayes_ldv._errors import DataError, DataWarning, SpecificationError, warn
from bayes_ldv._families.base import Family
from bayes_ldv._numerics.compiler import Array

# In the column's own spread.
_STEP = 3e-4
# Dates that make more stretches than this are a trend.
_MOST_STRETCHES = 30
# What to try in each row until its terms are smooth, as (centre, half-width) in steps: ever closer for a sharp curve,
# such as the log of a small number, and then on one side only, for a row at the edge of a step.
_TRIES = ((0, 1), (0, 1e-2), (0, 1e-4), (0, 1e-6), (0.03, 0.03), (-0.03, 0.03))


@dataclass(frozen=True)
class Contrast:
    start: Any
    end: Any
    label: str


def _contrast(start: Any, end: Any) -> Contrast:
    return Contrast(start, end, f"{level_name(end)} vs {level_name(start)}")


def _classes(family: Family, values: pd.Series, show: Callable[[Any], str]) -> list[Contrast]:
    """Each run of these sorted values in which the column's terms are constant, against the first."""
    factors = factors_with(family, str(values.name))
    if any(len(factor.columns) > 1 for factor in factors):
        return []
    codes = np.column_stack([pd.factorize(factor.evaluate(values.to_frame()))[0] for factor in factors])
    runs = np.split(values.to_numpy(object), 1 + np.flatnonzero(np.diff(codes, axis=0).any(axis=1)))
    labels = [show(run[0]) + f" to {show(run[-1])}" * (len(run) > 1) for run in runs]
    return [Contrast(runs[0][0], runs[k][0], f"{labels[k]} vs {labels[0]}") for k in range(1, len(runs))]


class Number:
    """A numeric column, and the shape of the terms that it enters."""

    def __init__(self, family: Family, name: str) -> None:
        self._family, self.name = family, name
        self._terms = [terms for terms in family.terms.values() if name in terms.formula.columns]
        self._is_linear = all(factor.is_column for factor in factors_with(family, name))
        self.values = numbers(family.sample.frame[name], "a regressor")
        self.seen = seen = self.values[np.isfinite(self.values)]
        # Outliers inflate the sd, and a column that is mostly 0 has no interquartile range.
        spreads = [seen.std(), np.subtract(*np.quantile(seen, [0.75, 0.25]))]
        self._step = _STEP * min((spread for spread in spreads if spread > 0), default=abs(seen[0]) or 1.0)

    def _design(self, frame: pd.DataFrame, values: Array) -> Array:
        moved, designs = frame.assign(**{self.name: values}), []
        for terms in self._terms:
            try:
                designs.append(terms.values_on(moved, lenient=True))
            except DataError:
                # The move took a term such as C(floor(x)) to a level that it does not have.
                designs.append(np.full((len(frame), len(terms.values)), np.nan))
        return np.hstack(designs)

    def shape(self) -> tuple[bool, bool]:
        """Whether some of its terms slope, and whether some are steps."""
        if self._is_linear:
            return True, False
        # Filling an empty cell would flip its missing indicator, which is no step.
        frame = self._family.sample.frame[np.isfinite(self.values)]
        near, far = (self._design(frame, self.seen + k * 1e-3 * self._step) for k in (1, 2))
        lowest, highest = (self._design(frame, np.full(len(frame), end)) for end in (self.seen.min(), self.seen.max()))
        own = self._design(frame, self.seen)
        with np.errstate(invalid="ignore"):
            depends = ((np.abs(own - lowest) > 0) | (np.abs(own - highest) > 0)).any(axis=0)
            # By chance, a row or two may cross a step between the two points.
            sloping = (np.abs(far - near) > 0).sum(axis=0) > len(frame) * 1e-4
        return bool(sloping.any()), bool((depends & ~sloping).any())

    def classes(self) -> list[Contrast]:
        """For a column that enters only through steps: each range in which they are constant, against the lowest."""
        kind = column_of(self._family, self.name).short_float or float
        values = pd.Series(np.unique(self.seen).astype(kind), name=self.name)
        return _classes(self._family, values, "{:g}".format)

    def bracket(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Two close values for each row, between which its terms are smooth. NaN if there are none: sqrt at 0."""
        x = numbers(frame[self.name], "a regressor")
        if self._is_linear:
            return x - self._step, x + self._step
        sizes = np.array([np.std(column[terms.rows]) for terms in self._terms for column in terms.values.values()])
        (low, high), rows = np.full((2, len(x)), np.nan), np.flatnonzero(~np.isnan(x))
        with np.errstate(invalid="ignore"):
            known = np.isfinite(self._design(frame, x))
            for centre, width in _TRIES:
                points = [x[rows] + (centre + side * width) * self._step for side in (-1, 0, 1)]
                below, middle, above = (self._design(frame.iloc[rows], point) for point in points)
                bend = np.abs((above - middle) - (middle - below))
                smooth = np.isfinite(bend) & (bend <= 3e-3 * np.abs(above - below) + 1e-6 * sizes)
                done = (smooth | ~known[rows]).all(axis=1) & (points[0] < points[2])
                low[rows[done]], high[rows[done]], rows = points[0][done], points[2][done], rows[~done]
                if not len(rows):
                    break
        return low, high


def _time_contrasts(family: Family, name: str, times: list[Any]) -> list[Contrast]:
    """For dates inside an expression: each stretch in which its terms are constant, against the earliest."""
    classes = _classes(family, pd.Series(times, name=name), level_name)
    if 0 < len(classes) <= _MOST_STRETCHES:
        return classes
    warn(
        f"{name!r} holds times, which have no derivative, so it is left out. For the change from one to another, pass "
        f"discrete={{{name!r}: (from, to)}}.",
        DataWarning,
    )
    return []


def changes_of(family: Family, name: str, discrete: Any) -> Number | list[Contrast]:
    """A derivative for a number; contrasts for a factor, a boolean, a step, or where `discrete` asks for one."""
    if isinstance(discrete, Mapping) and name in discrete:
        if np.ndim(pair := discrete[name]) != 1 or len(pair) != 2:
            raise SpecificationError(f"discrete= gives {pair!r} for {name!r}. Give two values: (from, to).")
        return [_contrast(*(checked_value(family, name, value, "discrete=") for value in pair))]
    if (levels := levels_of(family, name)) is not None:
        if column_of(family, name).is_time and not any(name in terms.levels for terms in family.terms.values()):
            return _time_contrasts(family, name, levels)
        return [_contrast(levels[0], level) for level in levels[1:]]
    number = Number(family, name)
    if discrete is True and np.isin(number.seen, (0, 1)).all():
        return [_contrast(0.0, 1.0)]
    slopes, steps = number.shape()
    if not (slopes or steps) and may_be_empty(family, name):
        return [Contrast(number.seen[0], np.nan, "empty vs not")]
    remedy = f"For a change that crosses the step, pass discrete={{{name!r}: (from, to)}}."
    if steps and not slopes:
        if not (classes := number.classes()):
            warn(f"{name!r} enters only through a step, so it has no derivative and is left out. {remedy}", DataWarning)
        return classes
    if steps:
        warn(f"{name!r} also enters through a step, which its derivative does not include. {remedy}", DataWarning)
    return number
