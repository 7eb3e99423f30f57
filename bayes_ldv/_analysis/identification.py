"""Where the information on each correlation comes from."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from bayes_ldv._data.equation import Equation
from bayes_ldv._families.selection.layout import Layout
from bayes_ldv._families.selection.patterns import UNSEEN
from bayes_ldv._families.selection.system import SelectionSystem
from bayes_ldv._families.tobit3 import Tobit3
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Indices


@dataclass(frozen=True)
class Exclusion:
    """What a rule has that an outcome lacks. The statistic is Wald's, for all terms with those variables."""

    rule: str
    variables: list[str]
    statistic: float
    df: int
    # The share of the rule's Mills ratio that the outcome's regressors and the other ratios explain.
    mills_r2: float

    @property
    def pvalue(self) -> float:
        return float(chdtrc(self.df, self.statistic))


@dataclass(frozen=True)
class Source:
    position: int
    # The weighted number of rows that show both errors.
    rows: float
    exclusion: Exclusion | None = None


def sources(result: Result) -> list[Source]:
    family = result.family
    if isinstance(family, Tobit3):
        return [Source(family.rho, float(family.sample.frequencies @ family.selected))]
    if not isinstance(family, SelectionSystem):
        return []
    layout, excluded, found = family.layout, family.layout.excluded(), []
    m, seen = len(layout.rules), (np.array(layout.patterns) != UNSEEN)[layout.pattern_of_row]
    for position, (later, k) in family.parameters.pairs.items():
        outcome = layout.rules[later].equation if later < m else layout.regimes[later - m].equation
        rows, exclusion = outcome.rows[seen[outcome.rows, k]], None
        if position in excluded:
            rule, variables = excluded[position]
            tested = layout.gamma[k][_columns_with(rule.equation, variables)]
            r2 = _explained(outcome, _mills_ratios(layout, result.theta, outcome.rows), k, family.sample.frequencies)
            exclusion = Exclusion(rule.response.name, variables, _wald(result, tested), len(tested), r2)
        found.append(Source(position, float(family.sample.frequencies[rows].sum()), exclusion))
    return found


def _columns_with(equation: Equation, variables: list[str]) -> list[int]:
    factors = [factor for factor in equation.terms.formula.factors if set(factor.columns) & set(variables)]
    return [
        k
        for k, name in enumerate(equation.names)
        if any(re.search(rf"(^|:){re.escape(factor.expression)}($|[:\[])", name) for factor in factors)
    ]


def _wald(result: Result, positions: Indices) -> float:
    estimate = result.estimate
    if not len(positions) or not estimate.has_se[positions].all():
        return np.nan
    se = estimate.se[positions]
    whitened, _, rank, _ = np.linalg.lstsq(estimate.root[positions] / se[:, None], estimate.values[positions] / se)
    return float(whitened @ whitened) if rank == len(positions) else np.nan


def _mills_ratios(layout: Layout, theta: Array, rows: Indices) -> Array:
    """One row for each rule that selects, and 0 where it was not reached."""
    indices = np.array(
        [theta[gamma] @ rule.equation.raw(rows) for gamma, rule in zip(layout.gamma, layout.rules, strict=True)]
    )
    if layout.binary_outcome:
        return layout.log_probability((1, UNSEEN), indices, theta)[1][:1]
    ratios, places = np.empty_like(indices), layout.pattern_of_row[rows]
    for place in np.unique(places):
        here = places == place
        ratios[:, here] = layout.log_probability(layout.patterns[place], indices[:, here], theta)[1]
    return ratios


def _explained(outcome: Equation, ratios: Array, k: int, frequencies: Array) -> float:
    scale = np.sqrt(frequencies[outcome.rows])
    left = np.array([outcome.regress(ratio)[1] for ratio in ratios]) * scale
    others = np.delete(left, k, axis=0).T
    residuals = left[k] - others @ np.linalg.lstsq(others, left[k])[0]
    total = np.sum(((ratios[k] - outcome.average(ratios[k])) * scale) ** 2)
    return float(np.clip(1 - residuals @ residuals / total, 0, 1)) if total > 1e-20 * (scale @ scale) else 1.0
