"""Where the information on each correlation comes from."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_ldv._analysis.chi_square import TestResult, joint_test
from bayes_ldv._data.equation import Equation
from bayes_ldv._families.selection.exclusion import excluded_columns
from bayes_ldv._families.selection.layout import Layout
from bayes_ldv._families.selection.patterns import UNSEEN
from bayes_ldv._families.selection.system import SelectionSystem
from bayes_ldv._families.selection.tobit3 import Tobit3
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
    design_df: float

    @property
    def test(self) -> TestResult:
        return joint_test("Wald test", "they do not enter the rule", self.statistic, self.df, self.design_df)


@dataclass(frozen=True)
class Source:
    position: int
    # The weighted number of rows that show both errors.
    rows: float
    exclusion: Exclusion | None = None


def sources(result: Result) -> list[Source]:
    result.refuse_pooled("identification()")
    family = result.family
    if isinstance(family, Tobit3):
        return [Source(family.rho, float(family.sample.frequencies @ family.selected))]
    if not isinstance(family, SelectionSystem):
        return []
    return [_source(result, family.layout, position) for position in family.parameters.pairs]


def _source(result: Result, layout: Layout, position: int) -> Source:
    """A rule that is seen only after another is selected by it, just as an outcome is."""
    (later, k), m, frequencies = layout.parameters.pairs[position], len(layout.rules), layout.sample.frequencies
    if later < m:
        k, later = sorted((k, later), key=layout.parameters.rule_order.index)
    rule, outcome = layout.rules[k], layout.rules[later].equation if later < m else layout.regimes[later - m].equation
    rows = np.intersect1d(outcome.rows, rule.equation.rows)
    source = Source(position, float(frequencies[rows].sum()))
    is_gate = len(outcome.rows) == len(rows) and len(np.unique(rule.response.values[rows])) == 1
    if position in layout.parameters.hidden or (later < m and not is_gate):
        return source
    excluded = excluded_columns(rule.equation, outcome)
    variables, tested = list(excluded), layout.gamma[k][sorted(set().union(*excluded.values()))]
    ratios = _mills_ratios(layout, result.theta, outcome.rows, only=k if later < m else None)
    r2 = _explained(outcome, ratios, k, frequencies)
    exclusion = Exclusion(rule.response.name, variables, _wald(result, tested), len(tested), r2, result.estimate.df)
    return replace(source, exclusion=exclusion)


def _wald(result: Result, positions: Indices) -> float:
    estimate = result.estimate
    if not 0 < len(positions) <= estimate.df or not estimate.has_se[positions].all():
        return np.nan
    se = estimate.se[positions]
    whitened, _, rank, _ = np.linalg.lstsq(estimate.root[positions] / se[:, None], estimate.values[positions] / se)
    return float(whitened @ whitened) if rank == len(positions) else np.nan


def _mills_ratios(layout: Layout, theta: Array, rows: Indices, only: int | None) -> Array:
    """One row for each rule, with 0 where it was not reached. With `only`, the other rules count as not reached."""
    indices = np.array(
        [theta[gamma] @ rule.equation.raw(rows) for gamma, rule in zip(layout.gamma, layout.rules, strict=True)]
    )
    ratios, places = np.empty_like(indices), layout.pattern_of_row[rows]
    for place in np.unique(places):
        here = places == place
        pattern = tuple(value if only in (None, k) else UNSEEN for k, value in enumerate(layout.patterns[place]))
        ratios[:, here] = layout.log_probability(pattern, indices[:, here], theta)[1]
    return ratios


def _explained(outcome: Equation, ratios: Array, k: int, frequencies: Array) -> float:
    scale = np.sqrt(frequencies[outcome.rows])
    left = np.array([outcome.regress(ratio)[1] for ratio in ratios]) * scale
    others = np.delete(left, k, axis=0).T
    residuals = left[k] - others @ np.linalg.lstsq(others, left[k])[0]
    total = np.sum(((ratios[k] - outcome.average(ratios[k])) * scale) ** 2)
    return float(np.clip(1 - residuals @ residuals / total, 0, 1)) if total > 1e-20 * (scale @ scale) else 1.0
