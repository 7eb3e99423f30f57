"""The check that every normal fit makes of its errors: test their shape, and if that fails, see whether it matters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from bayes_ldv._analysis.chi_square import is_sandwich
from bayes_ldv._analysis.robustness.refits import FAILURES, Assumptions, Variations, quietly, wider_fit
from bayes_ldv._analysis.robustness.shape_tests import LEVEL, ShapeTests, panel_tests, score_tests
from bayes_ldv._analysis.robustness.spread_terms import spread_terms
from bayes_ldv._analysis.selection.correlations import informed_correlations, quick_pvalues
from bayes_ldv._analysis.selection.no_selection import slope_labels
from bayes_ldv._errors import AssumptionWarning
from bayes_ldv._families.estimate import BOUNDARY, ErrorCheck, Estimate, Note
from bayes_ldv._inference.covariance import CovarianceChoice
from bayes_ldv._inference.optimise import maximum_likelihood
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood
from bayes_ldv._numerics.panel.rules import Rule, nodes_and_weights

_LEAST_ROWS = 50
_SLOPES_SHOWN = 3
_TWO_STEPS = "not tested in two steps. mle() tests it, and model.robustness() sets both beside other assumptions"
_MOST_ROWS_TIMES_NODES = 150_000


@dataclass(frozen=True)
class _Wider:
    result: Result
    # In words, and as a call.
    name: str
    call: str


def checked(result: Result, variations: Variations) -> Estimate:
    """The estimate with its check, and with a warning if the answer rests on an assumption that the data reject."""
    estimate = replace(result.estimate, information_root=None)
    if estimate.is_series or not result.family.normal_outcomes():
        return estimate
    try:
        with quietly():
            check, alarm = _check(result, variations)
    # The fit itself is sound, and must not be lost whatever went wrong here.
    except Exception as error:
        check, alarm = (
            ErrorCheck("untested", f"not tested, since the test failed ({type(error).__name__}: {error})"),
            "",
        )
    return replace(estimate, error_check=check, notes=estimate.notes + [Note(AssumptionWarning, alarm)] * bool(alarm))


def _check(result: Result, variations: Variations) -> tuple[ErrorCheck, str]:
    family, outcomes = result.family, result.family.normal_outcomes()
    if result.estimate.method == "two_step":
        return ErrorCheck("untested", _TWO_STEPS), ""
    if min(family.sample.frequencies[own.equation.rows].sum() for own in outcomes.values()) < _LEAST_ROWS:
        return ErrorCheck("untested", f"not tested, with fewer than {_LEAST_ROWS} observations of an outcome"), ""
    ml = _by_ml(result)
    if not ml.estimate.converged:
        return ErrorCheck("untested", "not tested, since maximum likelihood does not converge"), ""
    covariance = CovarianceChoice.of(family, ml.estimate)
    terms = {name: spread_terms(family, variable) for name, variable in outcomes.items()}
    widest = Assumptions({name: list(own) for name, own in terms.items()}, {"margin": "flexible"})
    if is_panel := family.units is not None:
        tests = panel_tests(ml, variations.family(widest), covariance)
    elif ml.estimate.has(BOUNDARY).any():
        tests = None
    else:
        columns = {name: [column for term in own.values() for column in term] for name, own in terms.items()}
        tests = ShapeTests({name: score_tests(ml, own, columns[name], covariance) for name, own in outcomes.items()})
    pvalue, evidence = (np.nan, "") if tests is None else (tests.pvalue, _evidence(tests))
    assumed = "normality" + " with one spread" * all(own.scale is None for own in outcomes.values())
    if pvalue >= LEVEL:
        return ErrorCheck("passed", f"{assumed} is not rejected ({evidence})"), ""

    if _is_slow_to_refit(ml):
        text = (
            f"a rough screen doubts {assumed} ({evidence}). With these group effects the full test is too slow to run "
            "with every fit: see model.robustness()"
        )
        return ErrorCheck("untested", text), ""
    wide = _refit(ml, variations, widest)
    if wide and (is_panel or np.isnan(pvalue)) and not is_sandwich(ml):
        gain, df = wide.result.loglik - ml.loglik, len(wide.result.theta) - len(ml.theta)
        pvalue = float(chdtrc(df, max(2 * gain, 0.0)))
        evidence = f"LR test against {wide.name}, {p_text(pvalue)}"
        if pvalue >= LEVEL:
            return ErrorCheck("passed", f"{assumed} is not rejected ({evidence})"), ""
    finding = f"{assumed} " + ("has no valid test here" if np.isnan(pvalue) else f"is rejected ({evidence})")
    return _consequence(ml, wide, finding, is_rejected=pvalue < LEVEL, is_ml=ml is result)


def _is_slow_to_refit(ml: Result) -> bool:
    likelihood = ml.likelihood
    if not isinstance(likelihood, PanelLikelihood) or likelihood.rule.dimension == 1:
        return False
    # The wider model of a closed form needs nodes too.
    rule = likelihood.rule if likelihood.n_nodes else Rule.coarsest(likelihood.rule.dimension)
    return rule.dimension > 2 or len(nodes_and_weights(rule)[0]) * len(ml.family.sample) > _MOST_ROWS_TIMES_NODES


def _consequence(
    ml: Result, wide: _Wider | None, finding: str, *, is_rejected: bool, is_ml: bool
) -> tuple[ErrorCheck, str]:
    opening = f"For the errors of {' and '.join(ml.family.normal_outcomes())}, {finding}"
    if wide is None:
        unknown = "no wider model could be fitted, so it is not known whether that matters"
        if not is_rejected:
            return ErrorCheck("untested", f"{finding}, and no wider model could be fitted"), ""
        advice = "Look for outliers and for values that many rows share, or transform the outcome."
        return ErrorCheck("unknown", f"{finding}, and {unknown}"), f"{opening}, and {unknown}. {advice}"
    (before, after), (old, new) = _selection_changes(ml, wide.result), _slope_changes(ml, wide.result)
    has_selection = bool(informed_correlations(ml.family))
    if not before and not old:
        same = "the verdict on selection is the same, and " * has_selection
        text = f"{finding}, but with {wide.name} {same}no slope moves by a standard error: {wide.call}"
        return ErrorCheck("harmless", text), ""
    what = " and ".join(["the verdict on selection"] * bool(before) + ["the slopes"] * bool(old))
    verb = "depend" + "s" * (not old)
    alarm = (
        f"{opening}, and {what} {verb} on it. {'This' if is_ml else 'By maximum likelihood, this'} model gives "
        f"{'; '.join(before + old)}. With {wide.name}: {'; '.join(after + new)}. {_frailty(wide.result)}Use "
        f"{wide.call}, and see model.robustness()."
    )
    return ErrorCheck("selection" if before else "slopes", f"{finding}, and {what} {verb} on it"), alarm


def _frailty(wide: Result) -> str:
    """The wider model is no better a guide where it has trouble of its own."""
    estimate, labels = wide.estimate, wide.family.parameters.labels
    if estimate.other_modes:
        other = estimate.other_modes[0].theta
        place = ", ".join(f"{labels[k]} = {other[k]:.3f}" for k in wide.family.searched())
        return f"That fit is fragile too, with another maximum at {place}: check the excluded variables. "
    at_edge = [labels[k] for k in informed_correlations(wide.family) if estimate.status[k] == BOUNDARY]
    return f"That fit is fragile too, with {at_edge[0]} on its boundary. " if at_edge else ""


def p_text(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.{2 + (pvalue < 0.1)}f}"


def _evidence(tests: ShapeTests) -> str:
    def listed(pvalues: dict[str, float]) -> str:
        return ", ".join(f"{feature} {p_text(p)}" for feature, p in pvalues.items() if not np.isnan(p))

    named = len(tests.pvalues) > 1
    parts = "; ".join(f"{name}: " * named + listed(own) for name, own in tests.pvalues.items())
    return f"score test, {p_text(tests.pvalue)}; {parts}"


def _by_ml(result: Result) -> Result:
    """The test is of the likelihood, whatever the priors."""
    estimate = result.estimate
    if estimate.method == "mle":
        return result
    search = estimate.draws is not None or bool(estimate.other_modes)
    return replace(result, estimate=maximum_likelihood(result.family, anchor=result.theta, search=search))


def _refit(ml: Result, variations: Variations, widest: Assumptions) -> _Wider | None:
    """If the widest model cannot be fitted, either half of it may still show whether the answer holds."""
    halves = [widest.with_one_spread(), replace(widest, given={})] if any(widest.spread.values()) else []
    # Every fit waits for this, and a search along several correlations is long.
    search = len(ml.family.searched()) < 2 or bool(ml.estimate.other_modes)
    for assumptions in (widest, *halves):
        try:
            result = wider_fit(ml, variations.family(assumptions), search=search)
        except FAILURES:
            continue
        added = {
            label.split("[")[0].split("_")[0] for label in result.estimate.labels if label not in ml.estimate.labels
        }
        if added and result.estimate.converged:
            name = ["a flexible margin"] * ("skew" in added) + ["a varying spread"] * ("delta" in added)
            return _Wider(result, " and ".join(name), variations.call(assumptions))
    return None


def _selection_changes(normal: Result, wide: Result) -> tuple[list[str], list[str]]:
    """Both answers, for each correlation that one of them finds and the other does not, or finds with another sign."""
    if not informed_correlations(normal.family):
        return [], []
    (signs, before), (other_signs, after) = _selection_answers(normal), _selection_answers(wide)
    changed = np.flatnonzero(signs != other_signs)
    return [before[k] for k in changed], [after[k] for k in changed]


def _selection_answers(result: Result) -> tuple[Array, list[str]]:
    """For each correlation: its sign, or 0 without evidence of it, and the answer in words."""
    positions, estimate, pvalues = informed_correlations(result.family), result.estimate, quick_pvalues(result)
    values = estimate.reported[positions]
    # An estimate on the boundary may have no test, and is as far from 0 as can be.
    found = (pvalues < LEVEL) | (np.isnan(pvalues) & (np.abs(values) > 0.99))
    answers = [
        f"{estimate.labels[k]} = {value:.3f} ({'' if is_found else 'no '}evidence of selection"
        + ("" if np.isnan(pvalue) else f", {p_text(pvalue)}")
        + ")"
        for k, value, pvalue, is_found in zip(positions, values, pvalues, found, strict=True)
    ]
    return np.where(found, np.sign(values), 0), answers


def _slope_changes(normal: Result, wide: Result) -> tuple[list[str], list[str]]:
    """Both answers, for the slopes that move by more than the normal fit's standard error, the outcomes' first."""
    labels, estimates = slope_labels(normal.family), (normal.estimate, wide.estimate)
    places = [[estimate.labels.index(label) for label in labels] for estimate in estimates]
    values = [estimate.reported[own] for estimate, own in zip(estimates, places, strict=True)]
    errors = [estimate.se[own] for estimate, own in zip(estimates, places, strict=True)]
    moves = np.nan_to_num(np.abs(values[1] - values[0]) / errors[0])
    moved = sorted(np.flatnonzero(moves > 1).tolist(), key=lambda k: (not labels[k].startswith("beta"), -moves[k]))
    before, after = (
        [f"{labels[k]} = {value[k]:.4g} (se {se[k]:.2g})" for k in sorted(moved[:_SLOPES_SHOWN])]
        for value, se in zip(values, errors, strict=True)
    )
    others = len(moved) - _SLOPES_SHOWN
    return before, after + [f"{others} more slope(s) move by over a standard error"] * (others > 0)
