"""Parse formulas, and find the columns that they read."""

import ast
import re
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from bayes_ldv._data.formulas.evaluation import Evaluator
from bayes_ldv._data.formulas.functions import FUNCTIONS, OFFSET
from bayes_ldv._data.formulas.group_terms import split_group_terms
from bayes_ldv._data.formulas.quoting import restored, stand_in, with_stand_ins
from bayes_ldv._data.formulas.usage import MODULES, Usage, called
from bayes_ldv._data.frames import plain
from bayes_ldv._errors import SpecificationError, suggestion
from bayes_ldv._numerics.compiler import Mask

_OTHER_DIALECTS = {"factor": "C", "ln": "log", "ns": "cr"}
_AGGREGATES = {
    prefix + name
    for name in ("mean", "median", "std", "var", "sum", "min", "max", "quantile", "percentile", "average", "mode")
    for prefix in ("", "nan", "cum")
} | {"rank", "shift", "diff", "rolling", "groupby", "iloc", "ffill", "bfill", "interpolate", "pct_change"}


def _is_condition(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return _is_condition(node.left) and _is_condition(node.right)
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)


def _misplaced_offset(text: str) -> SpecificationError:
    return SpecificationError(
        f"In {text}, offset() must be a term of its own that is added on the right, with one expression in columns. "
        "Write any product or sign inside it, as in + offset(-2 * x)."
    )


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
    def usage(self) -> Usage:
        usage = Usage(stand_in(self.expression) if self.is_column else self.code)
        for node in ast.walk(usage.tree):
            self._refuse_sum_of_conditions(node)
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
                raise SpecificationError(f"In the term {self.expression}, ^ is not a power. Write ** instead.")
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                self._check_function(node.func.id)
            if called(node) == OFFSET:
                self._check_offset(node, usage)
        return usage

    def _check_offset(self, node: Any, usage: Usage) -> None:
        if len(node.args) != 1 or node.keywords or not usage.uses or node is not usage.tree:
            raise _misplaced_offset(self.expression)
        inner = {called(each) for each in ast.walk(node)}
        if inner & {"C", "poly", "bs", "cr", "cc", "cs", "hashed"}:
            raise SpecificationError(f"{self.expression} would have several columns. An offset is one number a row.")

    @property
    def is_offset(self) -> bool:
        return called(self.usage.tree) == OFFSET

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(use.name for use in self.usage.uses))

    @cached_property
    def functions(self) -> set[str]:
        """The names by which it calls functions, such as log and np."""
        nodes = ast.walk(self.usage.tree)
        names = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
        return names | {module for module in MODULES if any(name.startswith(f"{module}.") for name in names)}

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
        attributes = [node for node in ast.walk(self.usage.tree) if isinstance(node, ast.Attribute)]
        return any(node.attr in _AGGREGATES and getattr(node.value, "id", None) != "contr" for node in attributes)

    def _check_function(self, name: str) -> None:
        known = [known for known in FUNCTIONS if known not in MODULES]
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
        return next((use.name for use in self.usage.uses if use.is_whole_factor), None)

    def evaluate(self, frame: pd.DataFrame, where: Mask | None = None) -> pd.Series:
        """Its value in each row, and NaN where it has none. Rows outside `where` are not read."""
        if where is not None and not where.all():
            if self.is_column and (column := frame[self.expression]).dtype == np.float64:
                return column.where(where)
            values = self.evaluate(frame.loc[where, list(self._reads(frame))]).set_axis(np.flatnonzero(where))
            values.attrs = frame.attrs
            return plain(values.reindex(range(len(frame))).set_axis(frame.index))
        # A simulated frame holds a transformed response under the expression's own name.
        if self.expression in frame.columns:
            return plain(frame[self.expression])
        evaluator = evaluator_of([self], frame)
        conformed = evaluator.conformed(frame)
        rows = np.flatnonzero(~evaluator.empty(conformed))
        values = evaluator.value(
            self.usage.tree, evaluator.inputs(conformed.iloc[rows].reset_index(drop=True)), self.expression
        )
        with evaluator.evaluating(self.expression):
            column = pd.Series(values.array if isinstance(values, pd.Series) else values, rows, name=self.expression)
        column.attrs = frame.attrs
        return plain(column.reindex(range(len(frame))).set_axis(frame.index))

    def empty(self, frame: pd.DataFrame) -> Mask:
        """The rows in which it has no value."""
        evaluator = evaluator_of([self], frame)
        return evaluator.empty(evaluator.conformed(frame))

    def _reads(self, frame: pd.DataFrame) -> tuple[str, ...]:
        return (self.expression,) if self.expression in frame.columns else self.columns

    def needs(self, frame: pd.DataFrame) -> "tuple[Need, ...]":
        """What must have a value for `evaluate` to give one. In wage.notna(), wage need not."""
        return (self.expression,) if self.expression in frame.columns else self.own_needs

    @property
    def own_needs(self) -> "tuple[Need, ...]":
        usage = self.usage
        columns = (name for name in self.columns if name not in usage.optional)
        return (*columns, *([self] if usage.optional or usage.may_be_empty else []))


# A column, or a factor that decides for itself in which rows it is empty.
type Need = str | Factor


@dataclass(frozen=True, eq=False)
class Formula:
    text: str
    responses: tuple[Factor, ...]
    # Those that have coefficients.
    terms: Any
    offsets: tuple[Factor, ...] = ()

    @cached_property
    def factors_by_term(self) -> list[list[Factor]]:
        return [_factors(term) for term in self.terms]

    @cached_property
    def factors(self) -> list[Factor]:
        """All that the right-hand side evaluates, offsets included."""
        return list(dict.fromkeys(factor for term in (*self.factors_by_term, self.offsets) for factor in term))

    @cached_property
    def regressor_columns(self) -> set[str]:
        """The columns that enter with a coefficient."""
        return {name for term in self.factors_by_term for factor in term for name in factor.columns}

    @property
    def regressors_text(self) -> str:
        """The right-hand side without its offsets, for another equation that takes this one's regressors."""
        text = with_stand_ins(self.text) if self.offsets else self.text
        for token in reversed(list(tokenize(text))) if self.offsets else ():
            if _is_offset_token(token):
                before, after = text[: token.source_start].rstrip(), text[token.source_start + len(token.token) :]
                is_first = not before.endswith("+")
                text = (
                    f"{before} {re.sub(r'^ *[+] *', '', after, count=1)}" if is_first else before[:-1].rstrip() + after
                )
        right = restored(text.split("~", 1)[-1], "`")
        return "~" + (right if right.strip() else " 1")

    @cached_property
    def columns(self) -> list[str]:
        """The columns that the right-hand side reads."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    @property
    def needs(self) -> list[Need]:
        """What must have a value for a row to have regressors."""
        return list(dict.fromkeys(need for factor in self.factors for need in factor.own_needs))

    @property
    def response(self) -> Factor:
        return self.responses[0]

    def with_intercept(self) -> "Formula":
        if [] in self.factors_by_term:
            return self
        return replace(self, terms=formulaic.Formula(["1", *self.terms]))


def _is_offset_token(token: Any) -> bool:
    return token.kind.name == "PYTHON" and token.token.startswith(f"{OFFSET}(")


def _set_offsets_apart(text: str, responses: list[Factor], terms: Any) -> tuple[Any, tuple[Factor, ...]]:
    """The terms with coefficients, and the offsets. One that was subtracted or repeated would be lost in silence."""
    found = [factors for factors in map(_factors, terms) if any(factor.is_offset for factor in factors)]
    written = sum(map(_is_offset_token, tokenize(with_stand_ins(text))))
    others = [term for term in terms if _factors(term) not in found]
    is_product = any(len(term.factors) > 1 for term in terms if _factors(term) in found)
    if is_product or written > len(found) or any(response.is_offset for response in responses):
        raise _misplaced_offset(repr(restored(text, "`")))
    return formulaic.Formula(others, _ordering="none") if found else terms, tuple(factor for (factor,) in found)


def _factors(term: Any) -> list[Factor]:
    kinds = [(factor.expr, factor.eval_method.name) for factor in term.factors]
    return [Factor(expression, kind == "LOOKUP") for expression, kind in kinds if kind != "LITERAL"]


def parse(text: Any, role: str = "formula", responses: int = 1) -> Formula:
    example = ("'~ x1 + x2'", "'y ~ x1 + x2'", "'low + high ~ x1 + x2'")[responses]
    if not isinstance(text, str):
        raise SpecificationError(f"{role} must be a string such as {example}, not a {type(text).__name__}.")
    if split_group_terms(text)[1]:
        raise SpecificationError(
            f"{role} {text!r} has effects that vary by group, which it cannot take. They go in the equations of a "
            "model that takes group=. For any other, add them in PyMC with model.to_pymc(offsets=...)."
        )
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
    formula = Formula(restored(text, "`"), tuple(left), *_set_offsets_apart(text, left, getattr(parsed, "rhs", parsed)))
    _ = formula.columns, [factor.columns for factor in left]
    return formula


def evaluator_of(factors: list[Factor], frame: pd.DataFrame) -> Evaluator:
    evaluator = Evaluator({factor.expression: factor.usage for factor in factors}, frame)
    if clashes := [name for factor in factors for name in factor.functions - {OFFSET} if name in evaluator.columns]:
        raise SpecificationError(f"The formula uses {clashes[0]!r} as a column and as a function. Rename the column.")
    return evaluator
