"""The three sentences that open a report: is there selection, how sure is that, and does it change the estimates."""

import numpy as np
import pandas as pd

from bayes_ldv._analysis.robustness.error_check import p_text
from bayes_ldv._analysis.selection.correlations import point_correlations, posterior_correlations
from bayes_ldv._analysis.selection.no_selection import MODERATE_FACTOR, selection_positions, slopes_without_selection
from bayes_ldv._families.estimate import FIXED
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.layout import number
from bayes_ldv._reporting.selection.correlations import ROPE
from bayes_ldv._reporting.selection.error_check import finding
from bayes_ldv._reporting.selection.identification import weaknesses

_MOST_NAMED = 3
_ON_SHAPE = {
    "passed": ", and the errors pass a test of normality",
    "harmless": ", and a model with a flexible margin agrees; robustness() tries other shapes",
    "untested": ", given normal errors, which have not been tested",
}


def answer(result: Result, level: float) -> list[str]:
    """Empty for a model with no dependence between errors to estimate."""
    estimate = result.estimate
    free = [k for k in selection_positions(result.family) if estimate.status[k] != FIXED]
    if not free:
        return []
    subject, labels = _subject(result), [estimate.labels[k] for k in free]
    if not estimate.converged:
        return [
            f"This fit does not say whether there is {subject}.",
            "It has not converged, so none of its numbers can be trusted.",
            "Nothing follows for the estimates until the warnings below are dealt with.",
        ]
    table = _evidence(result, level)
    table = table if estimate.is_series else table.loc[labels]
    return [_whether(result, table, subject), _how_sure(result, table, labels, level), _consequence(result, subject)]


def _subject(result: Result) -> str:
    family = result.family
    if {name.split("_")[0] for name in family.terms} >= {"beta", "gamma"}:
        return "selection"
    return "selection or endogeneity" if family.searched() else "correlation between the errors"


def _evidence(result: Result, level: float) -> pd.DataFrame:
    """For each correlation: its estimate and interval, whether it is `found`, and the `evidence` in words."""
    if result.thetas is None:
        table = point_correlations(result, level)
        words = ["no valid test" if np.isnan(p) else p_text(p) for p in table["pvalue"]]
        return table.assign(found=table["pvalue"] < 1 - level, evidence=words)
    table = posterior_correlations(result, level, ROPE).rename(columns={"mean": "estimate"})
    factors, is_apart = table["bayes_factor"], (table["lower"] > 0) | (table["upper"] < 0)
    words = [
        "no Bayes factor" if np.isnan(factor) else f"a Bayes factor of {_factor(factor, is_bound)}"
        for factor, is_bound in zip(factors, table["bayes_factor_is_bound"], strict=True)
    ]
    return table.assign(found=(factors >= MODERATE_FACTOR).where(factors.notna(), is_apart), evidence=words)


def _factor(factor: float, is_bound: bool) -> str:
    return "over 100" if factor > 100 else "at least " * is_bound + number(factor, 2)


def _whether(result: Result, table: pd.DataFrame, subject: str) -> str:
    found = table[table["found"]]
    shown = (found if len(found) else table)["estimate"].dropna()[:_MOST_NAMED]
    values = f" ({', '.join(f'{label} = {value:.2f}' for label, value in shown.items())})" * bool(len(shown))
    if finding(result) == "selection":
        what = f"finds {subject}" if len(found) else f"finds no {subject}"
        return f"This model {what}{values}, but that verdict changes once the errors may take the shape the data show."
    return f"There is {'' if len(found) else 'no '}evidence of {subject}{values}."


def _how_sure(result: Result, table: pd.DataFrame, labels: list[str], level: float) -> str:
    def figures(label: str, row: pd.Series) -> str:
        interval = f" and a {100 * level:g}% interval of {row['lower']:.2f} to {row['upper']:.2f}"
        return f"{label} has {row['evidence']}" + interval * bool(np.isfinite(row["lower"]))

    shown = table.sort_values("found", ascending=False, kind="stable")[:_MOST_NAMED]
    text = "; ".join(figures(label, row) for label, row in shown.iterrows())
    if reasons := weaknesses(result, labels):
        return f"Treat that as fragile: {text}, but {'; '.join(reasons)}."
    opening = "The evidence is that" if table["found"].any() else "That does not prove there is none:"
    return f"{opening} {text}{_ON_SHAPE.get(finding(result), '')}."


def _consequence(result: Result, subject: str) -> str:
    table = slopes_without_selection(result)
    if table is None:
        return "Whether it changes the estimates is not known, since they cannot be compared with a fit without it."
    moves = ((table["estimate"] - table["without"]).abs() / table["se"]).sort_values(ascending=False)
    label, moved = moves.index[0], int((moves > 1).sum())
    change = f"{label} from {number(table.loc[label, 'without'], 3)} to {number(table.loc[label, 'estimate'], 3)}"
    caution = ", though a wider model of the errors gives other answers" * (finding(result) in ("selection", "slopes"))
    if not moved:
        return f"Allowing for it hardly changes the estimates: no slope moves by a standard error{caution}."
    return (
        f"Allowing for it moves {moved} of the {len(moves)} slope(s) by more than a standard error, most of all "
        f"{change}{caution}."
    )
