"""The variants of a model side by side: their dependence on one scale, the estimate of interest, and their fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.checks.loo import loo
from bayes_ldv._analysis.chi_square import is_sandwich
from bayes_ldv._analysis.coefficients import coefficient_table
from bayes_ldv._analysis.fit_statistics import free_parameters
from bayes_ldv._analysis.hypotheses.wald import wald
from bayes_ldv._analysis.robustness.refits import FAILURES, quietly
from bayes_ldv._analysis.robustness.variants import (
    COPULA,
    FLEXIBLE,
    NONE,
    NORMAL,
    OWN,
    SCALED,
    SERIES,
    STUDENT,
    Variant,
)
from bayes_ldv._analysis.selection.correlations import informed_correlations, posterior_correlations, quick_pvalues
from bayes_ldv._analysis.selection.no_selection import MODERATE_FACTOR, selection_positions
from bayes_ldv._analysis.uncertainty import COLUMNS
from bayes_ldv._errors import MultipleModesWarning
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import BOUNDARY
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array

# In points of AIC, or twice as many as those of elpd (Burnham and Anderson, 2002): essentially no support, and a tie.
_RULED_OUT, _TIE = 10.0, 4.0
_RIVALS = (NORMAL, STUDENT, FLEXIBLE, SCALED, COPULA, OWN)


@dataclass(frozen=True)
class Comparison:
    # What is estimated, in words.
    of: str
    level: float
    # The columns that hold a dependence, as a correlation.
    correlations: list[str]
    # "aic" or "elpd". Empty where no likelihood can rank the rows.
    criterion: str
    table: pd.DataFrame
    # The row to report, if any has been fitted.
    best: str | None
    best_fit: Result | None


def _correlation_names(family: Family) -> list[str]:
    return [family.parameters.labels[k].replace("theta", "rho", 1) for k in selection_positions(family)]


def _dependence(result: Result, level: float) -> dict[str, float]:
    """Kendall's tau, and the correlation of normal errors that have it."""
    family, table, cells = result.family, coefficient_table(result, level), dict[str, float]()
    for name, k in zip(_correlation_names(family), selection_positions(family), strict=True):
        own, values = family.dependence[k], table.iloc[k][["estimate", "lower", "upper"]].to_numpy(float)
        value, lower, upper = own.as_correlation(values)
        tau = own.kendall(values[0])
        if result.thetas is not None:
            value, tau = own.as_correlation(result.thetas[:, k]).mean(), own.kendall(result.thetas[:, k]).mean()
        cells |= {name: value, f"{name}_lower": lower, f"{name}_upper": upper, name.replace("rho", "tau", 1): tau}
    return cells


def _evidence(name: str, variant: Variant, result: Result, level: float) -> dict[str, Any]:
    """Against no selection. Bonferroni's rule allows for several correlations, and for the best of many copulas."""
    labels = [result.family.parameters.labels[k] for k in selection_positions(result.family)]
    looks = len(labels) * variant.tried
    if name == NONE or not labels:
        return {}
    if result.thetas is not None:
        table = posterior_correlations(result, level, rope=0.1).loc[labels]
        factor = table["bayes_factor"].max() / looks
        is_apart = ((table["lower"] > 0) | (table["upper"] < 0)).any() and name != COPULA
        return {"bayes_factor": factor, "selection": is_apart if np.isnan(factor) else factor >= MODERATE_FACTOR}
    if name == SERIES:
        pvalue = wald(result, [label for label in result.estimate.labels if label.startswith("series")]).pvalue
    else:
        is_tested = np.isin(informed_correlations(result.family), selection_positions(result.family))
        pvalue = np.minimum(np.fmin.reduce(quick_pvalues(result)[is_tested]) * looks, 1.0)
    return {} if np.isnan(pvalue) else {"pvalue": pvalue, "selection": pvalue < 1 - level}


def _fit(result: Result) -> dict[str, Any]:
    if result.estimate.method == "two_step" or not result.has_likelihood:
        return {}
    if result.thetas is None:
        return {"loglik": result.loglik, "aic": 2 * (free_parameters(result) - result.loglik)}
    found = loo(result, progress=False)
    return {"elpd": found.elpd, "elpd_se": found.se} | ({"note": "LOO is unreliable"} if found.warning else {})


def _remarks(name: str, result: Result) -> list[str]:
    estimate, dependence = result.estimate, [] if name == SERIES else selection_positions(result.family)
    remarks = [f"{label} is on its boundary" for label in np.array(estimate.labels)[estimate.has(BOUNDARY)]]
    if estimate.method == "two_step":
        remarks += ["rho is out of range"] * bool((np.abs(estimate.values[dependence]) >= 1).any())
    if any(note.category is MultipleModesWarning for note in estimate.notes) and name != NONE:
        remarks.append(f"{1 + len(estimate.other_modes)} {'maxima' if estimate.draws is None else 'modes'}")
    return remarks


def _row(name: str, variant: Variant, measure: Callable[[Result], Array], level: float) -> dict[str, Any]:
    """What cannot be computed is left empty, and the note says why."""
    if (result := variant.result) is None or not result.estimate.converged:
        return {"failed": True, "note": f"failed: {variant.failure or 'It did not converge.'}", "call": variant.call}
    cells, notes = {"failed": False, "call": variant.call}, _remarks(name, result)
    parts: dict[str, Callable[[], dict[str, Any]]] = {
        "dependence": lambda: _dependence(result, level),
        "test": lambda: _evidence(name, variant, result, level),
        "estimate": lambda: dict(zip(COLUMNS, measure(result), strict=True)),
        "measure of fit": lambda: _fit(result),
    }
    for what, compute in parts.items():
        try:
            with quietly():
                cells |= compute()
        except FAILURES as error:
            notes.append(f"no {what}: {error}")
    if name == NONE:
        cells = {key: value for key, value in cells.items() if not key.endswith(("_lower", "_upper"))}
        cells |= {key: 0.0 for key in cells if key.startswith(("rho", "tau"))}
    return cells | {"note": "; ".join(map(str, [*notes, *filter(None, [cells.get("note")])]))}


def compare_variants(
    family: Family,
    variants: dict[str, Variant],
    of: str,
    measure: Callable[[Result], Array],
    level: float,
    normal_passes: Callable[[Result], bool],
) -> Comparison:
    """`normal_passes` is the test of a normal fit's errors, which stands in where no likelihood can rank the rows."""
    table = pd.DataFrame.from_dict({name: _row(name, own, measure, level) for name, own in variants.items()}, "index")
    table, names = table.reindex(list(variants)).rename_axis("assumptions"), _correlation_names(family)
    fitted = {name: own.result for name, own in variants.items() if own.result and not table.loc[name, "failed"]}
    rivals = [name for name in _RIVALS if name in fitted]
    criterion = next((name for name in ("aic", "elpd") if name in table), "")
    if criterion and rivals and table.loc[rivals, criterion].notna().all() and not is_sandwich(fitted[rivals[0]]):
        # The best of many copulas pays for that choice, and is preferred only if its dependence is evident.
        loss = table[criterion] * (1 if criterion == "aic" else -2) + 2 * np.log(
            [own.tried for own in variants.values()]
        )
        supported = [name for name in rivals if loss[name] <= loss[rivals].min() + _RULED_OUT]
        eligible = [name for name in supported if name != COPULA or table.loc[name].get("selection") == 1] or supported
        ties = [name for name in eligible if loss[name] <= loss[eligible].min() + _TIE]
        best = OWN if OWN in ties else ties[0]
    else:
        criterion, is_normal = "", NORMAL in fitted and normal_passes(fitted[NORMAL])
        widest = [name for name in (SCALED, COPULA) if name in fitted] or [FLEXIBLE] * (FLEXIBLE in fitted)
        supported = rivals if is_normal else widest
        best = next(iter(supported), "")
    table["supported"] = pd.Series({name: name in supported for name in rivals}, dtype="boolean")
    has_draws = any(result.thetas is not None for result in fitted.values())
    dependence = [
        each for name in names for each in (name, f"{name}_lower", f"{name}_upper", name.replace("rho", "tau", 1))
    ]
    evidence = [*["bayes_factor"] * has_draws, "pvalue", "selection"] * bool(names)
    fit = ["elpd", "elpd_se"] if has_draws else ["loglik", "aic"]
    table = table.reindex(columns=[*dependence, *evidence, *COLUMNS, *fit, "supported", "failed", "note", "call"])
    table = table.astype({"selection": "boolean"}) if names else table
    return Comparison(of, level, names, criterion, table, best or None, fitted.get(best))
