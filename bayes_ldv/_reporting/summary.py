"""The summaries of a model and of a fit."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from bayes_ldv._analysis.coefficients import coefficient_table, textbook_form
from bayes_ldv._analysis.fit_statistics import fit_statistics
from bayes_ldv._analysis.hypotheses.panels import icc_values, is_panel, pooling_or_reason
from bayes_ldv._analysis.hypotheses.wald import wald
from bayes_ldv._analysis.nulls import null_remarks
from bayes_ldv._analysis.odds_ratios import ratio_label, ratio_remark, ratio_table
from bayes_ldv._analysis.uncertainty import Uncertainty
from bayes_ldv._data.sample import describe_dropped
from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.base import Family, count
from bayes_ldv._families.estimate import DERIVED, ESTIMATED, Note
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood
from bayes_ldv._reporting.layout import Facts, Grid, Paragraph, Part, Summary, fixed, number, pvalue

_METHODS = {
    "mle": "maximum likelihood",
    "map": "posterior mode (MAP)",
    "two_step": "two-step estimator",
    "min_chi2": "minimum chi-square",
    "posterior": "posterior",
}
_SURVEY_METHODS = _METHODS | {
    "mle": "pseudo-maximum likelihood",
    "map": "pseudo-posterior mode (MAP)",
    "posterior": "pseudo-posterior, corrected to the survey design",
}


def data_facts(family: Family) -> dict[str, str]:
    """The equations and the rows."""
    sample, texts = family.sample, {block: terms.formula.text for block, terms in family.terms.items() if terms.values}
    facts = {"Formula" if len(texts) == 1 else f"Equation {block}": text for block, text in texts.items()}
    facts["Cases" if family.nobs != len(sample) else "Rows"] = f"{family.nobs:,}"
    if sample.repeats is not None:
        facts["Weighted total"] = count(family.total_weight)
    if sample.dropped:
        facts["Rows left out"] = describe_dropped(sample.dropped)
    return facts | ({} if family.design is None else family.design.facts) | family.facts()


def warning_parts(notes: Sequence[Note]) -> list[Part]:
    return [Paragraph(f"Warning: {note.text}") for note in notes]


def prior_grid(prior: Prior) -> Grid:
    return Grid(["parameter", "prior"], list(prior.describe().items()), left=2)


def model_summary(family: Family, prior: Prior) -> Summary:
    return Summary._of(
        [
            Paragraph(family.title, strong=True),
            Facts(data_facts(family)),
            prior_grid(prior),
            *warning_parts(family.notes()),
        ]
    )


def fit_title(result: Result) -> str:
    method = (_METHODS if result.family.design is None else _SURVEY_METHODS)[result.estimate.method]
    pooled = ", pooled" * bool(result.parts)
    return f"{result.family.title}, {method}{pooled}" + ("" if result.estimate.converged else ": NOT CONVERGED")


def estimator_facts(result: Result) -> dict[str, str]:
    estimate, facts = result.estimate, {}
    if estimate.method in ("map", "posterior"):
        own = ", ".join(
            f"{name}: {getattr(given, 'text', given) or 'own'}" for name, given in result.prior.given.items()
        )
        facts["Priors"] = (
            "flat"
            if result.prior.is_flat
            else f"{own}; otherwise the defaults"
            if own
            else "the defaults (print the model to see them)"
        )
    if estimate.draws is None:
        facts["Standard errors"] = estimate.covariance
    if estimate.nodes is not None and isinstance(likelihood := result.family.likelihood, PanelLikelihood):
        facts["Quadrature"] = likelihood.with_nodes(estimate.nodes).rule.describe()
    if estimate.method in ("mle", "map"):
        facts["Convergence"] = "converged" if estimate.converged else "NOT CONVERGED"
    return facts | estimate.facts


def _without_likelihood(result: Result) -> dict[str, str]:
    facts, method = {}, result.estimate.method
    if method != "posterior" and (slopes := result.family.null_restrictions()):
        with suppress(SpecificationError):
            test = wald(result, list(slopes))
            facts["Wald test of slopes"] = f"{test.distribution} = {test.statistic:.4f}, p-value {pvalue(test.pvalue)}"
    if lacking := {"mle": "Likelihood criteria", "posterior": "Bayes factors and LOO"}.get(method):
        facts[lacking] = "not valid for a pooled fit" if result.parts else "not valid for a survey's pseudo-likelihood"
    return facts


def statistics_facts(result: Result) -> dict[str, str]:
    if not result.has_likelihood:
        return _without_likelihood(result)
    statistics, facts = fit_statistics(result), {}
    if result.estimate.method in ("mle", "map"):
        facts["Log-likelihood"] = number(result.estimate.loglik, 7)
    if "restricted_loglik" in statistics:
        facts["Restricted log-likelihood"] = f"{number(statistics['restricted_loglik'], 7)} (constants only)"
    if "lr" in statistics:
        facts["LR statistic"] = (
            f"{statistics['lr']:.4f} on {statistics['lr_df']:g} df, p-value {pvalue(statistics['lr_pvalue'])}"
        )
    if "mcfadden_r2" in statistics:
        facts["McFadden's R2"] = fixed(statistics["mcfadden_r2"], 6)
    for name in ("aic", "bic", "hq") if statistics else ():
        facts[name.upper()] = f"{statistics[name]:.4f} ({statistics[name] / statistics['n']:.6f} per observation)"
    return facts


def error_facts(result: Result) -> dict[str, str]:
    check = result.estimate.error_check
    return {"Shape of the errors": check.text} if check else {}


def panel_facts(result: Result, level: float = 0.95) -> dict[str, str]:
    if not is_panel(result):
        return {}
    facts, shares = {}, icc_values(result, Uncertainty(result, level, progress=False))
    for name, (value, _, lower, upper) in shares.items():
        interval = f" ({100 * level:g}% interval {lower:.4f} to {upper:.4f})" if lower <= upper else ""
        key = "Intraclass correlation" + f", {name}" * (len(shares) > 1)
        facts[key] = (fixed(value, 4) or "not determined") + interval
    if not isinstance(test := pooling_or_reason(result), str):
        key, caveat = ("sigma_u = 0", "boundary corrected") if test.df == 1 else ("no effects", "conservative")
        facts[f"LR test of {key}"] = f"{test.statistic:.4f}, p-value {pvalue(test.pvalue)} ({caveat})"
    return facts


def coefficient_grid(table: pd.DataFrame, status: Sequence[str], level: float) -> Grid:
    is_posterior = "r_hat" in table
    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "estimate": ("mean" if is_posterior else "estimate", number),
        "se": ("sd" if is_posterior else "se", number),
        "z": ("t" if "df" in table else "z", lambda value: fixed(value, 2)),
        # A survey's one figure is among the facts.
        **({"df": ("df", lambda value: fixed(value, 1))} if "fmi" in table else {}),
        "pvalue": ("p-value", pvalue),
        "lower": (f"{100 * level:g}% lower", number),
        "upper": (f"{100 * level:g}% upper", number),
        "p_positive": ("P(>0)", lambda value: fixed(value, 3)),
        "r_hat": ("R-hat", lambda value: fixed(value, 3)),
        "ess_bulk": ("ESS", lambda value: fixed(value, 0)),
        "deff": ("deff", lambda value: fixed(value, 2)),
        "fmi": ("fmi", lambda value: fixed(value, 2)),
    }
    shown = {name: column for name, column in columns.items() if name in table}
    if is_posterior and table["r_hat"].isna().all():
        del shown["r_hat"]
    rows = [[label, *(write(row[name]) for name, (_, write) in shown.items())] for label, row in table.iterrows()]
    for row, own in zip(rows, status, strict=True):
        row[2] = row[2] if own in (ESTIMATED, DERIVED) else f"({own})"
    return Grid(["", *(title for title, _ in shown.values())], rows)


def estimate_parts(result: Result, level: float, *, textbook: bool = False, odds_ratios: bool = False) -> list[Part]:
    """The table of estimates, and what a reader needs to know of it."""
    estimate = textbook_form(result) if textbook else result.estimate
    remarks = null_remarks([result]) if estimate.draws is None else []
    if estimate.design_effects is not None:
        remarks.append("deff is the design effect: the variance, over that from a simple random sample of this size.")
    if estimate.imputations:
        remarks.append("fmi is the fraction of the information that is missing.")
    if odds_ratios:
        grid = coefficient_grid(ratio_table(result, level, estimate).rename(ratio_label), estimate.status, level)
        remarks.append(ratio_remark(result))
        if estimate.draws is not None:
            grid = replace(grid, header=[{"mean": "estimate", "P(>0)": "P(>null)"}.get(h, h) for h in grid.header])
            remarks.append("A ratio's estimate is its median, and its null is 1. Any other has its mean, and 0.")
    else:
        grid = coefficient_grid(coefficient_table(result, level, estimate), estimate.status, level)
    return [grid, Paragraph(" ".join(remarks))] if remarks else [grid]


def fit_summary(result: Result, level: float = 0.95, *, textbook: bool = False, odds_ratios: bool = False) -> Summary:
    return Summary._of(
        [
            Paragraph(fit_title(result), strong=True),
            Facts(data_facts(result.family) | estimator_facts(result)),
            *estimate_parts(result, level, textbook=textbook, odds_ratios=odds_ratios),
            Facts(statistics_facts(result) | panel_facts(result, level) | error_facts(result)),
            *warning_parts(result.notes),
        ]
    )
