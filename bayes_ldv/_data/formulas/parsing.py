"""Parse formulas, find the columns that they read, and evaluate their terms."""

import ast
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

from bayes_ldv._data.formulas.quoting import restored, stand_in, with_stand_ins
from bayes_ldv._data.frames import plain, refuse_numbers_as_text, require_column
from bayes_ldv._errors import DataError, SpecificationError, suggestion
from bayes_ldv._numerics.compiler import Mask

MAX_LEVELS = 2_000
# How far a spline goes on beyond its data, as a share of their range.
_SPLINE_REACH = 0.01
_MODULES = ("np", "contr")
_OTHER_DIALECTS = {"factor": "C", "ln": "log", "ns": "cr"}
_PRESENCE = ("notna", "notnull", "isna", "isnull", "isnan", "isfinite")
_AGGREGATES = {
    prefix + name
    for name in ("mean", "median", "std", "var", "sum", "min", "max", "quantile", "percentile", "average", "mode")
    for prefix in ("", "nan", "cum")
} | {"rank", "shift", "diff", "rolling", "groupby", "iloc", "ffill", "bfill", "interpolate", "pct_change"}


def refuse_many_levels(name: object, count: int) -> None:
    if count > MAX_LEVELS:
        raise DataError(
            f"{name!r} has {count:,} levels, and the limit is {MAX_LEVELS:,}. If it is a number, make it numeric; "
            "if it is an id, pass it as group= or cluster=; otherwise merge levels."
        )


def _factor(values: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic's C, with whole numbers labelled 2 rather than 2.0."""
    column = values if isinstance(values, pd.Series) else pd.Series(np.asarray(values))
    if column.dtype == np.float64 and (column % 1 == 0).all():
        column = column.astype(np.int64)
    refuse_many_levels(restored(str(column.name)), column.nunique())
    return TRANSFORMS["C"](column, *arguments, **options)


@stateful_transform
def _spline(values: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's bs, which goes on a little beyond the sample, so that it has a derivative in the outermost rows."""
    if "upper_bound" in _state and "extrapolation" not in options and len(arguments) < 7:
        low, high = _state["lower_bound"], _state["upper_bound"]
        reach, x = _SPLINE_REACH * (high - low), np.asarray(values, dtype=float)
        if (beyond := x[(x < low - reach) | (x > high + reach)]).size:
            raise DataError(
                f"A bs() term was fitted on values from {low:g} to {high:g}, and says nothing about {beyond[0]:g}. "
                "Stay within that range, or use cr(), which goes on as a straight line."
            )
        options["extrapolation"] = "extend"
    return TRANSFORMS["bs"](values, *arguments, _state=_state, **options)


CONTEXT = {"C": _factor, "bs": _spline, "sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}


def _is_condition(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return _is_condition(node.left) and _is_condition(node.right)
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)


@dataclass(frozen=True)
class Factor:
    """One factor of a term: a column, or an expression in columns."""

    # As formulaic has it, with stand-ins for quoted names.
    code: str
    is_column: bool

    @property
    def expression(self) -> str:
        return restored(self.code, "" if self.is_column else "`")

    @cached_property
    def _syntax(self) -> ast.AST:
        return ast.parse(self.code.strip(), mode="eval").body

    @cached_property
    def columns(self) -> tuple[str, ...]:
        if self.is_column:
            return (self.expression,)
        names: list[str] = []
        not_columns: set[ast.AST] = set()
        for node in ast.walk(self._syntax):
            self._refuse_sum_of_conditions(node)
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
                raise SpecificationError(f"In the term {self.expression}, ^ is not a power. Write ** instead.")
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                self._check_function(node.func.id)
                not_columns.add(node.func)
                if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                    names.append(str(node.args[0].value))
                if node.func.id == "C":
                    not_columns.update(node.args[1:])
            elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) == "astype":
                not_columns.update(node.args)
            elif isinstance(node, ast.Call):
                not_columns.update(keyword.value for keyword in node.keywords if keyword.arg == "dtype")
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in _MODULES:
                not_columns.add(node.value)
            elif isinstance(node, ast.Name) and node not in not_columns:
                names.append(restored(node.id))
        return tuple(dict.fromkeys(names))

    @cached_property
    def functions(self) -> set[str]:
        """The names by which it calls functions, such as log and np."""
        nodes = () if self.is_column else ast.walk(self._syntax)
        called = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
        return called | {module for module in _MODULES if any(name.startswith(f"{module}.") for name in called)}

    def _refuse_sum_of_conditions(self, node: ast.AST) -> None:
        is_sum = isinstance(getattr(node, "op", None), ast.Add | ast.Sub | ast.USub)
        if is_sum and all(_is_condition(part) for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)):
            raise SpecificationError(
                f"The term {self.expression} adds or negates conditions, which NumPy reads as 'or' and 'not'. "
                "To count them, write 1 * (x > 0) for each; for logic, use | and ~."
            )

    @property
    def aggregates(self) -> bool:
        """Whether it calls something that reads a whole column, such as x.mean() or np.median(x)."""
        return not self.is_column and any(getattr(node, "attr", None) in _AGGREGATES for node in ast.walk(self._syntax))

    def _check_function(self, name: str) -> None:
        known = [known for known in (*TRANSFORMS, *CONTEXT) if known not in ("lag", *_MODULES)]
        if name not in known:
            raise SpecificationError(
                f"The term {self.expression} calls {name}(), which formulas do not offer. "
                f"{suggestion(_OTHER_DIALECTS.get(name, name), known)} Anything else can be computed as a column "
                "first."
            )

    @property
    def is_declared_factor(self) -> bool:
        return not self.is_column and self.expression.startswith("C(")

    @property
    def coded_column(self) -> str | None:
        """The column whose own values are this factor's levels, if it is one."""
        if self.is_column:
            return self.expression
        tree = self._syntax
        direct = self.is_declared_factor and isinstance(tree, ast.Call) and isinstance(tree.args[0], ast.Name)
        return self.columns[0] if direct else None

    @property
    def adds(self) -> bool:
        """Whether it adds or subtracts, which NumPy does not do for booleans as people expect."""
        return not self.is_column and any(
            isinstance(node, ast.Add | ast.Sub | ast.USub) for node in ast.walk(self._syntax)
        )

    def evaluate(self, frame: pd.DataFrame, where: Mask | None = None) -> pd.Series:
        """Its value in each row, and NaN where a column that it reads is empty. Rows outside `where` are not read."""
        if where is not None and not where.all():
            if self.is_column and (column := frame[self.expression]).dtype == np.float64:
                return column.where(where)
            values = self.evaluate(frame.loc[where, list(self._reads(frame))]).set_axis(np.flatnonzero(where))
            values.attrs = frame.attrs
            return plain(values.reindex(range(len(frame))).set_axis(frame.index))
        # A simulated frame holds a transformed response under the expression's own name.
        if self.expression in frame.columns:
            return plain(frame[self.expression])
        inputs = inputs_of([self], frame)
        with evaluating(self.expression):
            values = stateful_eval(
                self.code, {**TRANSFORMS, **CONTEXT, **dict(for_formulaic(inputs).items())}, None, None, None
            )
            values = getattr(values, "__wrapped__", values)
            column = pd.Series(
                values.array if isinstance(values, pd.Series) else values, frame.index, name=self.expression
            )
        column.attrs = frame.attrs
        return plain(column).mask(inputs[list(self.needs(frame))].isna().any(axis=1).to_numpy()).pipe(plain)

    def _reads(self, frame: pd.DataFrame) -> tuple[str, ...]:
        return (self.expression,) if self.expression in frame.columns else self.columns

    def needs(self, frame: pd.DataFrame) -> tuple[str, ...]:
        """The columns that must have a value for `evaluate` to give one. In wage.notna(), wage need not."""
        return tuple(name for name in self._reads(frame) if name not in self.tested_for_presence)

    @cached_property
    def tested_for_presence(self) -> set[str]:
        """The columns of which it only asks whether they have a value."""
        nodes = [] if self.is_column else list(ast.walk(self._syntax))
        tests = [node for node in nodes if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _PRESENCE]
        subjects = [test.args[0] if test.args else getattr(test.func, "value", None) for test in tests]
        names = [node for node in nodes if isinstance(node, ast.Name)]
        tested, read = ({restored(node.id) for node in names if (node in subjects) == side} for side in (True, False))
        return tested - read


@dataclass(frozen=True, eq=False)
class Formula:
    text: str
    responses: tuple[Factor, ...]
    terms: Any

    @cached_property
    def factors_by_term(self) -> list[list[Factor]]:
        return [_factors(term) for term in self.terms]

    @cached_property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.factors_by_term for factor in term))

    @cached_property
    def columns(self) -> list[str]:
        """The columns that the right-hand side reads."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    @property
    def response(self) -> Factor:
        return self.responses[0]

    def label(self, column: str) -> str:
        """The name of one of formulaic's columns, with quoted names as the user wrote them."""
        for factor in self.factors:
            column = column if factor.is_column else column.replace(factor.code, factor.expression)
        return restored(column)

    def with_intercept(self) -> "Formula":
        if [] in self.factors_by_term:
            return self
        return Formula(self.text, self.responses, formulaic.Formula(["1", *self.terms]))


def _factors(term: Any) -> list[Factor]:
    kinds = [(factor.expr, factor.eval_method.name) for factor in term.factors]
    return [Factor(expression, kind == "LOOKUP") for expression, kind in kinds if kind != "LITERAL"]


def parse(text: Any, role: str = "formula", responses: int = 1) -> Formula:
    example = ("'~ x1 + x2'", "'y ~ x1 + x2'", "'low + high ~ x1 + x2'")[responses]
    if not isinstance(text, str):
        raise SpecificationError(f"{role} must be a string such as {example}, not a {type(text).__name__}.")
    try:
        formula = _parse(text)
    except (FormulaicError, SyntaxError, AttributeError, IndexError) as error:
        reason = (
            "'|' and '.' are not supported"
            if re.search(r"\||[~+]\s*\.\s*($|[-+])", text)
            else restored(str(error), "`").splitlines()[0]
        )
        raise SpecificationError(
            f"Cannot read {role} {text!r}: {reason.rstrip('.')}. Write it like {example}, "
            "with `backticks` around a name that has spaces or symbols."
        ) from None
    if len(formula.responses) != responses:
        wanted = ("nothing", "one response", "two columns")[responses]
        raise SpecificationError(f"{role} {text!r} must have {wanted} to the left of '~', like {example}.")
    if own := [factor.expression for factor in formula.responses if factor in formula.factors]:
        raise SpecificationError(f"{role} {text!r} has {own[0]!r} on both sides. Remove it from the right.")
    return formula


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    for base, operator in pairwise(tokenize(with_stand_ins(text))):
        if base.kind.name in ("NAME", "PYTHON") and operator.token in ("^", "**"):
            name = restored(base.token, "`")
            raise SpecificationError(
                f"In a formula, {name}{operator.token}2 means just {name}. For a power, write I({name}**2)."
            )
    parsed = formulaic.Formula(with_stand_ins(text))
    left = [factor for term in getattr(parsed, "lhs", ()) for factor in _factors(term)]
    formula = Formula(restored(text, "`"), tuple(left), getattr(parsed, "rhs", parsed))
    _ = formula.columns, [factor.columns for factor in left]
    return formula


def for_formulaic(inputs: pd.DataFrame) -> pd.DataFrame:
    """The columns under their stand-ins as well as their own names."""
    return inputs.assign(**{stand_in(name): inputs[name] for name in inputs.columns if stand_in(name) != name})


def columns_of(factors: list[Factor], frame: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns that these factors read, checked and in plain types."""
    columns: dict[str, pd.Series] = {}
    for factor in factors:
        for name in factor.columns:
            require_column(frame, name, "the formula")
            if name not in columns:
                columns[name] = _long_ids_as_text(frame[name]) if factor.is_declared_factor else plain(frame[name])
            column = columns[name]
            if not (factor.is_declared_factor or "==" in factor.expression or "!=" in factor.expression):
                refuse_numbers_as_text(column)
            columns[name] = column.astype(float) if column.dtype == bool and factor.adds else column
    if clashes := [name for factor in factors for name in factor.functions if name in columns]:
        raise SpecificationError(f"The formula uses {clashes[0]!r} as a column and as a function. Rename the column.")
    return columns


def _long_ids_as_text(column: pd.Series) -> pd.Series:
    """As floats, whole numbers of 17 digits or more could merge into one level."""
    return plain(column.astype("str") if column.dtype.kind in "iu" and (column.abs() > 2**53).any() else column)


def inputs_of(factors: list[Factor], frame: pd.DataFrame) -> pd.DataFrame:
    """Those columns as a frame, on a fresh index."""
    arrays = {name: column.reset_index(drop=True) for name, column in columns_of(factors, frame).items()}
    return pd.DataFrame(arrays, index=pd.RangeIndex(len(frame)), copy=False)


@contextmanager
def evaluating(text: str) -> Iterator[None]:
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
        raise SpecificationError(f"Cannot evaluate {text!r}: {restored(str(error), '`')}") from None
