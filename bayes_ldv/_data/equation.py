"""The right-hand side of a formula as regressors, for the sample and for new data."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.formulas.parsing import (
    CONTEXT,
    Factor,
    Formula,
    columns_of,
    evaluating,
    for_formulaic,
    inputs_of,
    refuse_many_levels,
)
from bayes_ldv._data.frames import is_numeric, level_name, row_name
from bayes_ldv._data.regressors import INTERCEPT, Regressors, refuse_large
from bayes_ldv._data.sample import Sample
from bayes_ldv._errors import DataError, SpecificationError, listing
from bayes_ldv._numerics.compiler import Array, Mask


class Terms:
    """A formula's terms, with the levels and the transforms' state that it learnt from the rows `where`.

    Without `intercept`, factors are still coded against a base level, as if there were one.
    """

    def __init__(
        self, formula: Formula, frame: pd.DataFrame, where: Mask | None = None, *, intercept: bool = True
    ) -> None:
        self.formula, self._intercept = (formula if intercept else formula.with_intercept()), intercept
        self.rows = np.arange(len(frame)) if where is None else np.flatnonzero(where)
        self._frame, self._spec = frame, None
        read = columns_of(self.formula.factors, frame)
        if Factor(INTERCEPT, is_column=True) in self.formula.factors:
            raise SpecificationError(
                f"{formula.text!r} has a column called {INTERCEPT!r}, which is the name of the constant that formulas "
                "add by themselves. Leave it out of the formula, or rename it."
            )
        self._numeric = {name: is_numeric(column) for name, column in read.items()}
        # Plain numeric columns need no formula machinery, and no copy.
        self._is_plain = all(
            len(term.factors) == 1 and all(factor.is_column and self._numeric[factor.expression] for factor in factors)
            for term, factors in zip(self.formula.terms, self.formula.factors_by_term, strict=True)
        )
        if self._is_plain:
            columns = self._evaluate(read, len(frame))
        else:
            inputs = inputs_of(self.formula.factors, frame)
            columns = self._learn(
                inputs if len(self.rows) == len(frame) else inputs.iloc[self.rows].reset_index(drop=True)
            )
        self.names, self.columns = list(columns), list(columns.values())
        for name, column in columns.items():
            if not np.isfinite(column).all() and not (finite := np.isfinite(column[self.rows])).all():
                row = self.rows[finite.argmin()]
                raise DataError(
                    f"{name!r} is {column[row]} in row {row_name(frame, row)}, and not finite in {(~finite).sum()} "
                    "row(s) in all. Correct or remove them, or change the transform."
                )

    def _learn(self, inputs: pd.DataFrame) -> dict[str, Array]:
        for name, column in inputs.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                inputs[name] = column.cat.remove_unused_categories()
        levels = {}
        for factor in self.formula.factors:
            if (name := factor.coded_column) and (factor.is_declared_factor or not self._numeric[name]):
                levels[factor] = inputs[name].nunique()
                refuse_many_levels(name, levels[factor])
                if levels[factor] == 1:
                    only = level_name(inputs[name].iloc[0])
                    raise DataError(f"The factor {name!r} is {only!r} in every row used. Remove it.")
        width = sum(math.prod(levels.get(factor, 2) - 1 for factor in term) for term in self.formula.factors_by_term)
        refuse_large(f"The design of {self.formula.text!r}", len(inputs), width)
        columns = self._evaluate(inputs, len(inputs))
        refuse_large(f"The design of {self.formula.text!r}", len(inputs), len(columns))
        if len(inputs) < len(self._frame):
            for name, values in columns.items():
                columns[name] = np.full(len(self._frame), np.nan)
                columns[name][self.rows] = values
        return columns

    def _evaluate(self, inputs: Any, n_rows: int) -> dict[str, Array]:
        if self._is_plain:
            names = [factors[0].expression if factors else INTERCEPT for factors in self.formula.factors_by_term]
            columns = {name: inputs[name].to_numpy(float) if name in inputs else np.ones(n_rows) for name in names}
        else:
            with evaluating(self.formula.text):
                if self._spec is None:
                    matrix = self.formula.terms.get_model_matrix(
                        for_formulaic(inputs), context=CONTEXT, na_action="ignore"
                    )
                    self._spec = matrix.model_spec
                else:
                    matrix = self._spec.get_model_matrix(for_formulaic(inputs), context=CONTEXT)
                columns = {self.formula.label(name): column.to_numpy(float) for name, column in matrix.items()}
        return {name: column for name, column in columns.items() if self._intercept or name != INTERCEPT}

    @cached_property
    def levels(self) -> dict[str, list[Any]]:
        """The levels of each column that enters as a factor, with the base first under the default coding."""
        states: dict[str, Any] = {} if self._spec is None else self._spec.encoder_state
        return {
            factor.coded_column: states[factor.code][1]["categories"]
            for factor in self.formula.factors
            if factor.coded_column and "categories" in states.get(factor.code, (None, {}))[1]
        }

    def base_first(self, name: str) -> list[Any]:
        """A factor's levels, led by the one that has no dummy of its own, if there is just one."""
        levels = self.levels[name]
        owners = [factor.expression for factor in self.formula.factors if factor.coded_column == name]
        bases = [
            level
            for level in levels
            if not any(f"{owner}[T.{level}]" in column for owner in owners for column in self.names)
        ]
        return bases + [level for level in levels if level not in bases] if len(bases) == 1 else levels

    def matrix(self, frame: pd.DataFrame, *, lenient: bool = False) -> Array:
        """The design for any rows. A row with an empty cell is NaN, as is one with an unknown level if `lenient`."""
        if frame is self._frame and len(self.rows) == len(frame):
            return _stack(self.columns, len(frame))
        inputs = inputs_of(self.formula.factors, frame)
        usable = ~inputs.isna().any(axis=1).to_numpy()
        for name, levels in self.levels.items():
            unknown = usable & ~inputs[name].isin(levels).to_numpy()
            if unknown.any() and not lenient:
                remedy = "Recode or remove those rows."
                if self._frame[name].isin(inputs[name][unknown]).any():
                    remedy = "Only rows without the outcome have it: merge levels, or average over rows='selected'."
                raise DataError(
                    f"Column {name!r} has the level {listing(map(level_name, inputs[name][unknown].unique()))} "
                    f"(first in row {row_name(frame, unknown.argmax())}), which is not among the rows that fitted "
                    f"{self.formula.text!r}: they have {listing(map(level_name, levels))}. {remedy}"
                )
            usable &= ~unknown
        for name, column in inputs.items():
            if name not in self.levels and usable.any() and is_numeric(column) != self._numeric[name]:
                raise DataError(f"Column {name!r} is numeric in one of the new and the fitted data only. Convert it.")
        matrix = np.full((len(frame), len(self.names)), np.nan, order="F")
        if usable.any():
            self._require_row_by_row()
            part = inputs if usable.all() else inputs[usable].reset_index(drop=True)
            for k, column in enumerate(self._evaluate_with_levels(part).values()):
                matrix[slice(None) if usable.all() else usable, k] = column
        return matrix

    def _evaluate_with_levels(self, inputs: pd.DataFrame) -> dict[str, Array]:
        for name, levels in self.levels.items():
            if not self._numeric[name]:
                inputs[name] = pd.Categorical(inputs[name].astype(object), categories=levels)
        return self._evaluate(inputs, len(inputs))

    def _require_row_by_row(self) -> None:
        if self._whole_column_terms:
            raise SpecificationError(
                f"{listing(self._whole_column_terms)} depends on other rows than its own, so it would change its "
                "meaning on other data. Use center(), scale() or poly(), which remember the sample, or make it a "
                "column."
            )

    @cached_property
    def _whole_column_terms(self) -> list[str]:
        """Terms such as I(x - x.mean()), found by name, or by evaluating a few rows on their own."""
        if all(factor.coded_column for factor in self.formula.factors):
            return []
        if named := [factor.expression for factor in self.formula.factors if factor.aggregates]:
            return named
        rows = self.rows[:: max(1, len(self.rows) // 3)][:3][::-1]
        alone = self._evaluate_with_levels(inputs_of(self.formula.factors, self._frame.iloc[rows]))
        together = zip(self.names, self.columns, strict=True)
        return [name for name, column in together if not np.allclose(alone[name], column[rows], rtol=1e-7, atol=1e-10)]


def _stack(columns: list[Array], n_rows: int) -> Array:
    return np.array(columns).reshape(len(columns), n_rows).T


class Equation(Regressors):
    """The regressors that a formula makes of a sample. A `centred` equation has no intercept."""

    def __init__(self, formula: Formula, sample: Sample, where: Mask | None = None, *, centred: bool = False) -> None:
        self.terms = terms = Terms(formula, sample.frame, where, intercept=not centred)
        super().__init__(repr(formula.text), terms.names, terms.columns, terms.rows, sample.weights, centred=centred)
