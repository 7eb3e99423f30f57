"""Formulas whose terms may vary by group, written as in lme4."""

from dataclasses import dataclass, fields
from typing import Any

from bayes_ldv._data.formulas.group_terms import split_group_terms
from bayes_ldv._data.formulas.parsing import Formula, Need, parse
from bayes_ldv._data.formulas.quoting import restored
from bayes_ldv._errors import SpecificationError


@dataclass(frozen=True)
class GroupTerm:
    formula: Formula
    column: str
    is_correlated: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedFormula(Formula):
    """Its `terms` are those with common coefficients, and `common_text` is the formula of those alone."""

    common_text: str
    group_terms: tuple[GroupTerm, ...]

    @property
    def regressors_text(self) -> str:
        return parse(self.common_text, responses=len(self.responses)).regressors_text

    @property
    def needs(self) -> list[Need]:
        return list(
            dict.fromkeys([*super().needs, *(need for term in self.group_terms for need in term.formula.needs)])
        )


def parse_grouped(text: Any, role: str = "formula", responses: int = 1) -> Formula:
    """`parse`, for a family that takes group=."""
    common, written = split_group_terms(text) if isinstance(text, str) else (text, [])
    formula = parse(common, role, responses)
    if not written:
        return formula
    terms = [GroupTerm(parse(own, f"the group's terms in {role}", 0), *rest) for own, *rest in written]  # type: ignore[arg-type]
    for term in terms:
        if not len(term.formula.terms) or term.formula.offsets:
            raise SpecificationError(
                f"In {role} {text!r}, give an intercept or regressors before the bar: (1 + x | id)."
            )
        if own := [factor.expression for factor in formula.responses if factor in term.formula.factors]:
            raise SpecificationError(f"{role} {text!r} has {own[0]!r} on both sides. Remove it from the right.")
    shared = {field.name: getattr(formula, field.name) for field in fields(formula)}
    shared["text"] = restored(text, "`")
    return GroupedFormula(**shared, common_text=formula.text, group_terms=tuple(terms))


def group_terms(formula: Formula) -> tuple[GroupTerm, ...]:
    return formula.group_terms if isinstance(formula, GroupedFormula) else ()


def common_text(formula: Formula) -> str:
    return formula.common_text if isinstance(formula, GroupedFormula) else formula.text
