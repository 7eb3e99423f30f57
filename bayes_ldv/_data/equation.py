"""The right-hand side of a formula as regressors, for the sample and for new data."""

import math
import re
from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import types as syntax

from bayes_ldv._data.formulas.evaluation import Form
from bayes_ldv._data.formulas.functions import refuse_many_levels
from bayes_ldv._data.formulas.parsing import Factor, Formula, evaluator_of
from bayes_ldv._data.formulas.usage import subject
from bayes_ldv._data.frames import level_name, row_name
from bayes_ldv._data.regressors import INTERCEPT, Regressors, refuse_large
from bayes_ldv._data.sample import Sample
from bayes_ldv._errors import DataError, SpecificationError, listing
from bayes_ldv._numerics.compiler import Array, Indices, Mask
from bayes_ldv._numerics.tiles import FreeOffset

# The column by which a frame's rows find their free offsets.
SAMPLE_ROW = "row of the sample"
_FEW_COLUMNS = 20


class ShiftedParameters(np.ndarray):
    """Parameters, with a shift of some equations' indices, such as a group's effects make: by row, or one for all."""

    # So that arithmetic gives plain arrays.
    __array_priority__ = -1.0
    shifts: Mapping["Terms", Array] = MappingProxyType({})

    @classmethod
    def of(cls, theta: Array, shifts: Mapping["Terms", Array]) -> "ShiftedParameters":
        shifted = np.asarray(theta).view(cls)
        shifted.shifts = shifts
        return shifted


class Terms:
    """A formula's terms, with the levels and the transforms' state that it learnt from the rows `where`.

    Without `intercept`, factors are still coded against a base level, as if there were one. `names` and `columns` are
    those with a coefficient. An index also has offsets, so compute it with `index_on`, and not from `matrix`.
    """

    def __init__(
        self, formula: Formula, frame: pd.DataFrame, where: Mask | None = None, *, intercept: bool = True
    ) -> None:
        self.formula, self._intercept = (formula if intercept else formula.with_intercept()), intercept
        self.rows = np.arange(len(frame)) if where is None else np.flatnonzero(where)
        self._frame = frame
        self._spec: Any = None
        self._evaluator = evaluator_of(self.formula.factors, frame)
        # Each column that the formula reads, as the sample has it.
        self.variables = self._evaluator.columns
        if Factor(INTERCEPT, is_column=True) in self.formula.factors:
            raise SpecificationError(
                f"{formula.text!r} has a column called {INTERCEPT!r}, which is the name of the constant that formulas "
                "add by themselves. Leave it out of the formula, or rename it."
            )
        # Plain numeric columns need no formula machinery, and no copy.
        self._is_plain = not self.formula.offsets and all(
            len(term.factors) == 1 and all(f.is_column and self.variables[f.expression].is_numeric for f in factors)
            for term, factors in zip(self.formula.terms, self.formula.factors_by_term, strict=True)
        )
        if self._is_plain:
            columns = self._evaluate({name: column.values for name, column in self.variables.items()}, len(frame))
        else:
            inputs = self._evaluator.conformed(frame)
            columns = self._learn(
                inputs if len(self.rows) == len(frame) else inputs.iloc[self.rows].reset_index(drop=True)
            )
        # Every column by name: the design's, and then the offsets.
        self.values, width = columns, len(columns) - len(self.formula.offsets)
        self.names, self.columns = list(columns)[:width], list(columns.values())[:width]
        self.offset = np.sum(list(columns.values())[width:], axis=0) if self.formula.offsets else None
        self.free_offset = FreeOffset()
        for name, column in columns.items():
            if not np.isfinite(column).all() and not (finite := np.isfinite(column[self.rows])).all():
                row = self.rows[finite.argmin()]
                raise DataError(
                    f"{name!r} is {column[row]} in row {row_name(frame, row)}, and not finite in {(~finite).sum()} "
                    "row(s) in all. Correct or remove them, or change the transform."
                )

    def _learn(self, inputs: pd.DataFrame) -> dict[str, Array]:
        if (empty := self._evaluator.empty(inputs)).any():
            raise DataError(
                f"A term of {self.formula.text!r} is empty in row {row_name(self._frame, self.rows[empty.argmax()])}, "
                "once other rows are left out. Compute it as a column first."
            )
        widths = {factor: self._width(factor, inputs) for factor in self.formula.factors}
        width = sum(math.prod(widths[factor] for factor in term) for term in self.formula.factors_by_term)
        refuse_large(f"The design of {self.formula.text!r}", len(inputs), width)
        columns = self._evaluate(inputs, len(inputs))
        refuse_large(f"The design of {self.formula.text!r}", len(inputs), len(columns))
        if len(inputs) < len(self._frame):
            for name, values in columns.items():
                columns[name] = np.full(len(self._frame), np.nan)
                columns[name][self.rows] = values
        return columns

    def _width(self, factor: Factor, inputs: pd.DataFrame) -> int:
        """About how many columns a factor makes, found before they take memory."""
        evaluator, tree, name = self._evaluator, factor.usage.tree, factor.coded_column
        if name and (factor.is_declared_factor or not self.variables[name].is_numeric):
            values = inputs[name]
        elif name:
            return 1
        elif factor.is_declared_factor:
            name = factor.expression
            values = pd.Series(np.asarray(evaluator.value(subject(tree), evaluator.inputs(inputs), name)))
        else:
            return evaluator.basis_width(factor.expression, evaluator.inputs(inputs))
        refuse_many_levels(name, count := values.nunique())
        if count == 1:
            raise DataError(f"The factor {name!r} is {level_name(values.iloc[0])!r} in every row used. Remove it.")
        return count - 1

    @cached_property
    def _codes(self) -> dict[Factor, str]:
        """What formulaic evaluates for each factor, and so calls it."""
        return {factor: f"_settled({self._evaluator.code(factor.usage.tree)})" for factor in self.formula.factors}

    def _translated(self) -> Any:
        def translate(factor: Any) -> Any:
            is_column = factor.eval_method.name == "LOOKUP"
            code = self._codes.get(Factor(factor.expr, is_column))
            return factor if code is None else syntax.Factor(code, eval_method="python")

        terms = [syntax.Term(map(translate, term.factors)) for term in self.formula.terms]
        terms += [syntax.Term([syntax.Factor(self._codes[own], eval_method="python")]) for own in self.formula.offsets]
        return formulaic.Formula(terms, _ordering="none")

    def _label(self, column: str) -> str:
        """The name of one of formulaic's columns, in the user's own words."""
        for factor, code in self._codes.items():
            if any(self.variables[name].is_time for name in factor.columns):
                column = re.sub(rf"({re.escape(code)}\[[^]]*) 00:00:00]", r"\1]", column)
            column = column.replace(code, factor.expression)
        return column

    def _evaluate(self, inputs: Any, n_rows: int) -> dict[str, Array]:
        if self._is_plain:
            names = [factors[0].expression if factors else INTERCEPT for factors in self.formula.factors_by_term]
            columns = {name: inputs[name].to_numpy(float) if name in inputs else np.ones(n_rows) for name in names}
        else:
            with self._evaluator.evaluating(self.formula.text):
                data, context = self._evaluator.inputs(inputs), self._evaluator.context
                if self._spec is None:
                    matrix = self._translated().get_model_matrix(data, context=context, na_action="ignore")
                    self._spec = matrix.model_spec
                    self._labels = {name: self._label(name) for name in matrix.columns}
                else:
                    matrix = self._spec.get_model_matrix(data, context=context)
                columns = {self._labels[name]: column.to_numpy(float) for name, column in matrix.items()}
        return {name: column for name, column in columns.items() if self._intercept or name != INTERCEPT}

    @cached_property
    def levels(self) -> dict[str, list[Any]]:
        """The levels of each column that enters as a factor, with the base first under the default coding."""
        states: dict[str, Any] = {} if self._spec is None else self._spec.encoder_state
        return {
            factor.coded_column: states[code][1]["categories"]
            for factor, code in self._codes.items()
            if factor.coded_column and "categories" in states.get(code, (None, {}))[1]
        }

    def entered_by(self, name: str) -> list[str]:
        """The design's columns that a variable enters, or that a factor or a term makes, as `poly(x, 2)` or `a:b`."""
        wanted, found = name.replace(" ", "").replace("`", ""), []
        for factors in filter(None, self.formula.factors_by_term):
            texts = [factor.expression.replace(" ", "").replace("`", "") for factor in factors]
            if name in self.variables:
                is_entered = any(name in factor.columns for factor in factors)
            else:
                is_entered = wanted in texts or sorted(wanted.split(":")) == sorted(texts)
            found += self.made_by(factors) if is_entered else []
        return found

    def made_by(self, term: list[Factor]) -> list[str]:
        """The design's columns of one of the formula's terms."""
        if self._is_plain:
            return [term[0].expression]
        return [self._labels[name] for name in self._spec.structure[self.formula.factors_by_term.index(term)].columns]

    def reads_codes_only(self, name: str) -> bool:
        """Whether a labelled column is a number to every term."""
        return self._evaluator.forms(name) <= {Form.NUMBERS}

    def may_be_empty(self, name: str) -> bool:
        """Whether every term that reads a column deals with its empty cells."""
        return name in self._evaluator.optional

    def base_first(self, name: str) -> list[Any]:
        """A factor's levels, led by the one that has no dummy of its own, if there is just one."""
        levels = self.levels[name]
        owners = [factor.expression for factor in self.formula.factors if factor.coded_column == name]
        bases = [
            level
            for level in levels
            if not any(
                f"{owner}[T.{text}]" in column
                for owner in owners
                for text in {str(level), level_name(level)}
                for column in self.names
            )
        ]
        return bases + [level for level in levels if level not in bases] if len(bases) == 1 else levels

    def index_on(self, frame: pd.DataFrame, positions: Indices, *, lenient: bool = False) -> Callable[[Array], Array]:
        """x'beta plus the offsets, for any rows. With several rows of `positions`, the index has a row for each."""
        values = self.values_on(frame, lenient=lenient)
        design = values[:, : len(self.names)].T
        if len(design) > _FEW_COLUMNS and not (used := _informative(design)).all():
            design, positions = design[used], positions[..., used]
        offset = self._offset_of(frame, values) if self.has_offset else None

        def index(theta: Array) -> Array:
            plain = np.asarray(theta)
            own = (
                plain[positions] @ design
                if offset is None
                else plain[positions] @ design + offset(plain, positions.ndim)
            )
            return own + theta.shifts.get(self, 0.0) if isinstance(theta, ShiftedParameters) else own

        return index

    @property
    def has_offset(self) -> bool:
        return self.offset is not None or self.free_offset.places is not None

    def offset_on(self, frame: pd.DataFrame) -> Callable[[Array], Array]:
        """The offsets alone, for a family that combines designs into an index of its own."""
        return self._offset_of(frame, np.empty((len(frame), 0)) if self.offset is None else self.values_on(frame))

    def _offset_of(self, frame: pd.DataFrame, values: Array) -> Callable[..., Array]:
        known = values[:, len(self.names) :].sum(axis=1)
        if self.free_offset.places is None:
            return lambda *_: known
        places = self.free_offset.places[:, frame[SAMPLE_ROW].to_numpy()]
        return lambda theta, ndim=1: known + theta[places if ndim > 1 else places[0]]

    def matrix(self, frame: pd.DataFrame, *, lenient: bool = False) -> Array:
        """The design alone, without the offsets."""
        return self.values_on(frame, lenient=lenient)[:, : len(self.names)]

    def values_on(self, frame: pd.DataFrame, *, lenient: bool = False) -> Array:
        """`values` for any rows. A row with an empty cell is NaN, as is one with an unknown level if `lenient`."""
        if frame is self._frame and len(self.rows) == len(frame):
            return _stack(list(self.values.values()), len(frame))
        inputs = self._evaluator.conformed(frame)
        usable = ~self._evaluator.empty(inputs)
        for name, levels in self._known_levels.items():
            unknown = usable & (~inputs[name].isin(levels) & inputs[name].notna()).to_numpy()
            if unknown.any() and not lenient:
                remedy = "Recode or remove those rows."
                if self.variables[name].values.isin(inputs[name][unknown]).any():
                    remedy = "Only rows without the outcome have it: merge levels, or average over rows='selected'."
                raise DataError(
                    f"Column {name!r} has the level {listing(map(level_name, inputs[name][unknown].unique()))} "
                    f"(first in row {row_name(frame, unknown.argmax())}), which is not among the rows that fitted "
                    f"{self.formula.text!r}: they have {listing(map(level_name, levels))}. {remedy}"
                )
            usable &= ~unknown
        matrix = np.full((len(frame), len(self.values)), np.nan, order="F")
        if usable.any():
            self._require_row_by_row()
            part = inputs if usable.all() else inputs[usable].reset_index(drop=True)
            for k, column in enumerate(self._evaluate(part, len(part)).values()):
                matrix[slice(None) if usable.all() else usable, k] = column
        return matrix

    @cached_property
    def _known_levels(self) -> dict[str, list[Any]]:
        """A value that an order has no place for cannot be compared, so it is as unknown as a factor's new level."""
        ordered = [name for name, column in self.variables.items() if column.is_ordered]
        in_order = [name for name in ordered if not self.reads_codes_only(name)]
        return {name: list(self.variables[name].values.cat.categories) for name in in_order} | self.levels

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
        alone = self._evaluate(self._evaluator.conformed(self._frame.iloc[rows]), len(rows))
        together = self.values.items()
        return [name for name, column in together if not np.allclose(alone[name], column[rows], rtol=1e-7, atol=1e-10)]


def _informative(design: Array) -> Mask:
    """Which columns, given as rows, add anything. With all rows at one level, most of a factor's are 0."""
    # The first stays, to make NaN the rows that are NaN throughout.
    used = ((design != 0) & ~np.isnan(design[0])).any(axis=1)
    used[0] = True
    return used


def _stack(columns: list[Array], n_rows: int) -> Array:
    return np.array(columns).reshape(len(columns), n_rows).T


class Equation(Regressors):
    """The regressors that a formula makes of a sample. A `centred` equation has no intercept."""

    def __init__(
        self,
        formula: Formula,
        sample: Sample,
        where: Mask | None = None,
        *,
        centred: bool = False,
        intercept: bool = True,
    ) -> None:
        self.terms = terms = Terms(formula, sample.frame, where, intercept=intercept and not centred)
        super().__init__(
            repr(formula.text),
            terms.names,
            terms.columns,
            terms.rows,
            sample.weights,
            centred=centred,
            offset=terms.offset,
            free_offset=terms.free_offset,
        )
