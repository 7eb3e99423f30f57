"""Evaluate the factors of a formula, in the same way on the sample and on any later rows.

Each place where a column stands gets a name of its own, and under it the form of the column that belongs there.
"""

import ast
import copy
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum, auto
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.utils.stateful_transforms import stateful_eval

from bayes_ldv._data.columns import Column, short_float
from bayes_ldv._data.formulas.functions import FUNCTIONS, settled
from bayes_ldv._data.formulas.quoting import restored
from bayes_ldv._data.formulas.usage import Usage, Use, called
from bayes_ldv._data.frames import as_numbers, is_numeric, refuse_numbers_as_text, require_column
from bayes_ldv._errors import DataError, DataWarning, SpecificationError, warn
from bayes_ldv._numerics.compiler import Mask

_MOST_DEGREE = 100
# The settings of each basis that decide its width, in their order after the column.
_BASES = {"poly": ("degree",), "bs": ("df", "knots", "degree"), "hashed": ("levels",)} | dict.fromkeys(
    ("cr", "cc", "cs"), ("df", "knots")
)
_PLACE = re.compile(r"_place_\d+_")


class Form(Enum):
    # Its own type: text, an ordered categorical with all of its levels, dates, or a boolean.
    OWN = auto()
    # The levels of a factor.
    LEVELS = auto()
    # Doubles, which for a labelled column are its codes.
    NUMBERS = auto()
    # Numbers in the precision in which they are stored, so that 0.2 is not above 0.2.
    STORED = auto()
    # Whole numbers that print without a decimal point.
    WHOLE = auto()


class Evaluator:
    """Factors, by their text, with the columns that they read as `frame` has them."""

    def __init__(self, factors: Mapping[str, Usage], frame: pd.DataFrame) -> None:
        self._factors, self._frame, self.columns = factors, frame, dict[str, Column]()
        uses = [use for usage in factors.values() for use in usage.uses]
        declared = {use.name for use in uses if use.is_declared_factor}
        for name in dict.fromkeys(use.name for use in uses):
            require_column(frame, name, "the formula")
            self.columns[name] = Column(frame[name], as_levels=name in declared)
        self.optional = {use.name for use in uses} - {
            use.name for usage in factors.values() for use in usage.uses if use.name not in usage.optional
        }
        self._places = {f"_place_{k}_": (use.name, self._form(use)) for k, use in enumerate(uses)}
        # Values reach the code by name, since a level's text could be anything.
        self.context: dict[str, Any] = FUNCTIONS | {"_settled": settled}
        self._renamed = {id(use.node): ast.Name(place) for use, place in zip(uses, self._places, strict=True)}
        for use, (_, form) in zip(uses, self._places.values(), strict=True):
            self._translate_literals(use, form)
        for text, usage in factors.items():
            self._check_types(text, usage)

    def __reduce__(self) -> tuple[Any, ...]:
        # Nodes are known by their identity, and the context holds modules: a copy starts again.
        return Evaluator, (self._factors, self._frame)

    def _check_types(self, text: str, usage: Usage) -> None:
        for use in usage.uses:
            column = self.columns[use.name]
            if not (use.is_declared_factor or use.meets_text or "==" in text or "!=" in text):
                refuse_numbers_as_text(column.values)
            if len(use.path) == 1 and column.values.dtype.kind in "mM":
                raise DataError(
                    f"Column {use.name!r} holds values of type {column.values.dtype}, which could be levels or a "
                    f"trend. Write C({use.name}) for levels, or make numbers of them (a year, days since a date)."
                )

    def _form(self, use: Use) -> Form:
        column = self.columns[use.name]
        if use.is_whole_factor and (use.is_declared_factor or not column.is_numeric):
            return Form.LEVELS
        if column.is_labelled:
            others = [self.columns[name] for name in use.partners]
            with_text = use.meets_text or any(not (other.is_numeric or other.is_labelled) for other in others)
            return Form.OWN if with_text or use.keeps_levels else Form.NUMBERS
        if not column.is_numeric or (column.is_boolean and not use.in_arithmetic):
            return Form.OWN
        if column.is_whole and use.becomes_text:
            return Form.WHOLE
        return Form.STORED if use.in_step else Form.NUMBERS

    def forms(self, name: str) -> set[Form]:
        return {form for own, form in self._places.values() if own == name}

    def _translate_literals(self, use: Use, form: Form) -> None:
        column = self.columns[use.name]
        for node, given in use.literals:
            value = None
            if given in column.some_labels:
                value = column.some_labels[given]
            elif form is Form.LEVELS and column.is_numeric:
                value = column.rounded(given) if isinstance(given, float) else None
            elif form is Form.LEVELS or column.is_labelled:
                value = None if form is Form.NUMBERS else column.value(given)
            elif column.is_time:
                value = None
            elif isinstance(given, str) and not column.is_numeric:
                value = column.value(given)
            elif isinstance(given, str) or (isinstance(given, Real) and _holds_text(column)):
                warn(
                    f"The formula compares {use.name!r} with {given!r}, but the column holds "
                    f"{'numbers' if column.is_numeric else 'text'}, so they are never equal. Give one of its values.",
                    DataWarning,
                )
            if value is not None:
                self._renamed[id(node)] = ast.Name(name := f"_value_{len(self.context)}_")
                self.context[name] = value

    def code(self, node: ast.AST) -> str:
        """Part of a factor, in the names of `inputs` and `context`."""
        return ast.unparse(copy.deepcopy(node, dict(self._renamed)))

    def conformed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns of any rows, each in the type that it has in the sample, on a fresh index."""
        found = {}
        for name, column in self.columns.items():
            require_column(frame, name, "the formula")
            given = frame[name]
            if column.is_labelled and self.forms(name) == {Form.NUMBERS} and is_numeric(codes := as_numbers(given)):
                values = codes
            else:
                values = column.conform(given)
            if column.is_numeric and self.forms(name) & {Form.STORED, Form.LEVELS} and (short := short_float(given)):
                values = values.astype(short)
            elif column.is_numeric and Form.LEVELS in self.forms(name) and column.short_float:
                values = values.astype(column.short_float)
            found[name] = values.reset_index(drop=True)
        return pd.DataFrame(found, index=pd.RangeIndex(len(frame)), copy=False)

    def inputs(self, conformed: pd.DataFrame) -> pd.DataFrame:
        formed = {key: _in_form(self.columns[key[0]], conformed[key[0]], key[1]) for key in set(self._places.values())}
        return pd.DataFrame({place: formed[key] for place, key in self._places.items()}, conformed.index, copy=False)

    def value(self, node: ast.AST, inputs: pd.DataFrame, text: str) -> Any:
        with self.evaluating(text):
            values = stateful_eval(self.code(node), self.context | dict(inputs.items()), None, None, None)
            return getattr(values, "__wrapped__", values)

    def empty(self, conformed: pd.DataFrame) -> Mask:
        """The rows in which some factor has no value."""
        empty = conformed.drop(columns=list(self.optional)).isna().any(axis=1).to_numpy(copy=True)
        parts = [(text, node) for text, usage in self._factors.items() for node in usage.may_be_empty]
        if parts and len(rows := np.flatnonzero(~empty)):
            inputs = self.inputs(conformed.iloc[rows].reset_index(drop=True))
            for text, node in parts:
                if np.ndim(values := self.value(node, inputs, text)):
                    empty[rows] |= np.asarray(pd.isna(values)).reshape(len(rows), -1).any(axis=1)
        return empty

    def basis_width(self, text: str, inputs: pd.DataFrame) -> int:
        """About how many columns the polynomials and splines of a factor make, found without making them."""
        width = 1
        for node in ast.walk(self._factors[text].tree):
            if isinstance(node, ast.Call) and (names := _BASES.get(called(node))):
                given = dict(zip(names, node.args[1:], strict=False)) | {str(k.arg): k.value for k in node.keywords}
                values = {name: self.value(given[name], inputs, text) for name in names if name in given}
                sizes = {name: int(v) if isinstance(v, int | np.integer) else np.size(v) for name, v in values.items()}
                if sizes.get("degree", 0) > _MOST_DEGREE:
                    raise SpecificationError(
                        f"{text} has degree {sizes['degree']:,}, and the limit is {_MOST_DEGREE}. Lower it; for a "
                        "flexible curve, use bs(x, df=...)."
                    )
                width = max(width, *sizes.values(), 1)
        return width

    @contextmanager
    def evaluating(self, text: str) -> Iterator[None]:
        """Turn whatever goes wrong in a user's expression into one of our errors. The caller checks for NaN."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                yield
        except (DataError, SpecificationError):
            raise
        except DataMismatchWarning as warning:
            levels = re.search(r"\{(.*)\}", re.sub(r"np\.\w+\((.*?)\)", r"\1", str(warning)))
            raise DataError(
                f"A factor in {text!r} has levels that the model does not know: {levels and levels[1]}."
            ) from None
        except Exception as error:
            if isinstance(error.__cause__, DataError):
                raise error.__cause__ from None
            reason = _PLACE.sub(lambda found: self._places[found[0]][0], str(error.__cause__ or error))
            raise SpecificationError(f"Cannot evaluate {text!r}: {restored(reason, '`')}") from None


def _holds_text(column: Column) -> bool:
    return column.is_text or (column.categories is not None and column.categories.inferred_type == "string")


def _in_form(column: Column, values: pd.Series, form: Form) -> pd.Series:
    if form is Form.NUMBERS:
        return as_numbers(values).astype(float)
    if form is Form.STORED:
        return values.astype(column.short_float) if column.short_float else values
    if form is Form.WHOLE:
        return values.astype("Int64") if (values.dropna() % 1 == 0).all() else values
    as_flags = column.is_boolean and (form is Form.OWN or column.values.dtype == bool)
    if as_flags and (values.dtype == bool or values.dropna().isin((0, 1)).all()):
        return values.astype("boolean" if values.isna().any() else bool)
    return values.astype(float) if column.is_numeric and column.values.dtype != bool else values
