"""What a rule's equation has that an outcome's lacks."""

import re
from collections.abc import Iterator

import numpy as np

from bayes_ldv._data.equation import Equation

# A column is a copy if the outcome's regressors leave less than this share of its sd: rounding in a file, no more.
_COPY = 1e-4


def excluded_columns(rule: Equation, outcome: Equation) -> dict[str, list[int]]:
    """Each excluded variable, with its columns in the rule. A regressor under another name or unit is not excluded."""
    return dict(_excluded(rule, outcome))


def has_excluded(rule: Equation, outcome: Equation) -> bool:
    return any(_excluded(rule, outcome))


def _excluded(rule: Equation, outcome: Equation) -> Iterator[tuple[str, list[int]]]:
    for variable in rule.terms.formula.columns:
        if variable not in outcome.terms.formula.regressor_columns:
            columns = _columns_with(rule, variable)
            values = [rule.columns[k] for k in columns] or ([] if rule.offset is None else [rule.offset])
            if not values or not all(_is_copy(own[outcome.rows], outcome) for own in values):
                yield variable, columns


def _columns_with(equation: Equation, variable: str) -> list[int]:
    factors = [factor for factor in equation.terms.formula.factors if variable in factor.columns]
    return [
        k
        for k, name in enumerate(equation.names)
        if any(re.search(rf"(^|:){re.escape(factor.expression)}($|[:\[])", name) for factor in factors)
    ]


def _is_copy(values: np.ndarray, outcome: Equation) -> bool:
    """One that is constant among the selected is no copy: it decides selection, and the outcome cannot hold it."""
    if np.isnan(values).any() or np.ptp(values) == 0:
        return False
    return bool(outcome.regress(values)[1].std() < _COPY * values.std())
