"""Where the information on each correlation comes from."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_ldv._analysis.chi_square import TestResult, joint_test
from bayes_ldv._data.equation import Equation
from bayes_ldv._families.latent.observed import ABSENT
from bayes_ldv._families.latent.variable import LatentVariable
from bayes_ldv._families.recursive.exclusion import excluded_columns
from bayes_ldv._families.recursive.family import JointFamily
from bayes_ldv._families.recursive.instruments import FirstStage
from bayes_ldv._families.selection.layout import Layout
from bayes_ldv._families.selection.patterns import UNSEEN
from bayes_ldv._families.selection.system import SelectionSystem
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.truncation import log_mass_and_mean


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
class Instrumented:
    """An endogenous regressor's first stage, and the fit's own Wald test of the instruments in its equation."""

    regressor: str
    stage: FirstStage
    test: TestResult | None


@dataclass(frozen=True)
class Source:
    position: int
    # The weighted number of rows that show both errors.
    rows: float
    exclusion: Exclusion | None = None
    instruments: Instrumented | None = None
    # Whether a censored response selects, so that the selected rows show the size of its error.
    shows_error: bool = False


def sources(result: Result) -> list[Source]:
    result.refuse_pooled("identification()")
    if result.has_offsets:
        because = "it cannot tell which variables the offsets hold, and so which are excluded"
        result.refuse_extended("identification()", because, "Call it on the model's own fit.")
    family = result.family
    if not isinstance(family, JointFamily):
        return []
    found = [
        _source(result, family.layout, k) if isinstance(family, SelectionSystem) else _of_pair(result, family, k)
        for k in family.parameters.joined
    ]
    return [replace(source, instruments=_instrumented(result, family, source.position)) for source in found]


def _instrumented(result: Result, family: JointFamily, position: int) -> Instrumented | None:
    j, k = family.equations.link(position)
    outcome = family.equations.outcomes[j]
    # A response that selects an equation is the same in all of its rows, or shows its own error there.
    if j not in family.equations.recursion.parents[k] or (outcome.exact and j in family.equations.gates[k].keepers):
        return None
    tested = _excluded(outcome.variable, family.equations.outcomes[k].variable.equation)[1]
    statistic = _wald(result, tested)
    test = None if np.isnan(statistic) else joint_test("Wald test", "", statistic, len(tested), result.estimate.df)
    return Instrumented(outcome.name, family.instruments.first_stages[j, k], test)


def _excluded(variable: LatentVariable, outcome: Equation) -> tuple[list[str], Indices]:
    """The variables that an outcome's equation lacks, and the positions of their coefficients."""
    excluded = excluded_columns(variable.equation, outcome)
    return list(excluded), variable.beta[sorted(set().union(*excluded.values()))]


def _exclusion(result: Result, rule: str, variable: LatentVariable, outcome: Equation, mills_r2: float) -> Exclusion:
    variables, tested = _excluded(variable, outcome)
    return Exclusion(rule, variables, _wald(result, tested), len(tested), mills_r2, result.estimate.df)


def _of_pair(result: Result, family: JointFamily, position: int) -> Source:
    equations, frequencies, theta = family.equations, family.sample.frequencies, result.theta
    j, k = equations.link(position)
    rule, outcome = equations.outcomes[j], equations.outcomes[k].variable.equation
    source = Source(position, float(frequencies[np.intersect1d(rule.variable.equation.rows, outcome.rows)].sum()))
    if j not in equations.gates[k].keepers or position in family.parameters.hidden:
        return source
    if rule.exact is not None:
        return replace(source, shows_error=True)
    frame, states = family.sample.frame.iloc[outcome.rows], equations.states[j][outcome.rows]
    ends = np.array([(own.low, own.high) for own in rule.stretches(frame)(theta)])[states].T
    mean, sd = rule.variable.moments(frame, lenient=True)(theta)
    ratios = np.where(states == ABSENT, 0.0, log_mass_and_mean(*((ends - mean) / sd))[1])
    r2 = _explained(outcome, ratios[None], 0, frequencies)
    return replace(source, exclusion=_exclusion(result, rule.name, rule.variable, outcome, r2))


def _source(result: Result, layout: Layout, position: int) -> Source:
    """A rule that is seen only after another is selected by it, just as an outcome is."""
    (later, k), m, frequencies = layout.parameters.joined[position], len(layout.rules), layout.sample.frequencies
    if later < m:
        k, later = sorted((k, later), key=layout.parameters.rule_order.index)
    rule, outcome = layout.rules[k], layout.rules[later].equation if later < m else layout.regimes[later - m].equation
    rows = np.intersect1d(outcome.rows, rule.equation.rows)
    source = Source(position, float(frequencies[rows].sum()))
    is_gate = len(outcome.rows) == len(rows) and len(np.unique(rule.response.values[rows])) == 1
    if position in layout.parameters.hidden or (later < m and not is_gate):
        return source
    ratios = _mills_ratios(layout, result.theta, outcome.rows, only=k if later < m else None)
    r2 = _explained(outcome, ratios, k, frequencies)
    return replace(source, exclusion=_exclusion(result, rule.response.name, layout.variables[k], outcome, r2))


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
        [rule.equation.index(theta[gamma], rows) for gamma, rule in zip(layout.gamma, layout.rules, strict=True)]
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
