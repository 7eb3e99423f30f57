"""The table of correlations, and what it says in plain words."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_ldv._analysis.selection.correlations import (
    SENSITIVE,
    informed_correlations,
    point_correlations,
    posterior_correlations,
)
from bayes_ldv._errors import MultipleModesWarning, listing
from bayes_ldv._families.estimate import BOUNDARY, FIXED
from bayes_ldv._families.groups.family import between_groups
from bayes_ldv._families.recursive.family import equations_of
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.layout import Paragraph, Part, fixed, number, pvalue
from bayes_ldv._reporting.printed_frame import Columns, PrintedFrame, frame_grid, interval_columns
from bayes_ldv._reporting.selection.error_check import error_parts, proviso
from bayes_ldv._reporting.summary import warning_parts

_three, _two = partial(fixed, decimals=3), partial(fixed, decimals=2)
ROPE = 0.1
# Jeffreys's grades of a Bayes factor.
_GRADES = ((100, "decisive"), (30, "very strong"), (10, "strong"), (3, "moderate"))
# Above this overlap of prior and posterior, the data have added little.
_MOSTLY_PRIOR = 0.7


def posterior_table(result: Result, level: float, rope: float) -> PrintedFrame:
    table = posterior_correlations(result, level, rope)
    factors = [
        ">" * bound + number(_rounded(factor, down=bound), 2)
        for factor, bound in zip(table["bayes_factor"], table["bayes_factor_is_bound"], strict=True)
    ]
    shown = table.assign(factor=factors)
    columns: Columns = {
        "mean": ("mean", _three),
        **interval_columns(level, _three),
        "p_positive": ("P(>0)", _probability),
        "p_practically_zero": (f"P(|.|<{rope:g})", _probability),
        "factor": ("Bayes factor", str),
        "prior_overlap": ("overlap", _two),
        "prior_sensitivity": ("sensitivity", _three),
    }
    key = (
        "The Bayes factor favours a correlation other than 0 when above 1, and depends on the prior's width; '>' marks "
        "a lower bound. Overlap is the area that prior and posterior share. Sensitivity is to powers of the prior."
    )
    lacking = "the prior gives too little weight to 0 or the draws are too few"
    if not result.has_likelihood:
        lacking = "a pooled fit has no one likelihood" if result.parts else "survey= gives only a pseudo-likelihood"
        key, columns = key[key.index("Overlap") :], {name: own for name, own in columns.items() if name != "factor"}
    if result.extension:
        key += " All three are for this model's own priors, and leave out any that were set in PyMC."
    if "tau" in table:
        key = key.replace("a correlation other than 0", "dependence")
        key += " P(|.|) is for the correlation of normal errors with the same Kendall's tau."
    if table["p_positive"].isna().all():
        columns = {name: own for name, own in columns.items() if name != "p_positive"}
    verdicts = []
    for label, row in shown.iterrows():
        why = lacking if result.knows_prior(result.estimate.labels.index(str(label))) else "its prior was set in PyMC"
        verdicts.append(
            Paragraph(f"{label}: {_about(result, label, _posterior_verdict(row, rope, why))}{proviso(result)}")
        )
    parts = [frame_grid(shown, columns), *_kendall_parts(table, level), *verdicts, Paragraph(key)]
    return PrintedFrame._of(table, parts + _caveats(result))


def _about(result: Result, label: object, verdict: str) -> str:
    of_groups = label in [result.estimate.labels[k] for k in between_groups(result.family)]
    return verdict.replace("errors", "group effects") if of_groups else verdict


def _kendall_parts(table: pd.DataFrame, level: float) -> list[Part]:
    if "tau" not in table:
        return []
    ends = {f"tau_{end}": column for end, column in interval_columns(level, _three).items()}
    return [frame_grid(table, {"tau": ("Kendall's tau", _three), **ends})]


def _rounded(factor: float, *, down: bool) -> float:
    """Two digits are all that the draws support."""
    unit = 10 ** (np.floor(np.log10(factor)) - 1)
    return (np.floor if down else np.round)(factor / unit) * unit


def _probability(value: float) -> str:
    return ">0.999" if value > 0.9995 else pvalue(value)


def _posterior_verdict(row: pd.Series, rope: float, lacking: str) -> str:
    factor = row["bayes_factor"]
    if np.isnan(factor):
        text = f"there is no Bayes factor, since {lacking}."
    elif grade := next((word for least, word in _GRADES if max(factor, 1 / factor) >= least), None):
        claim = "are correlated" if factor > 1 else "are uncorrelated"
        floor = "at least " * (row["bayes_factor_is_bound"] and factor < _GRADES[0][0])
        text = f"{floor}{grade} evidence that the errors {claim} (Bayes factor {row['factor']})."
    else:
        text = f"the Bayes factor ({row['factor']}) does not settle whether the errors are correlated."
    if "tau" in row:
        text = text.replace("uncorrelated", "independent").replace("correlated", "dependent")
        text += f" Kendall's tau lies between {row['tau_lower']:.2f} and {row['tau_upper']:.2f}."
    elif row["lower"] > 0 or row["upper"] < 0:
        text += f" The interval holds only {'positive' if row['lower'] > 0 else 'negative'} values."
    elif max(-row["lower"], row["upper"]) > rope:
        text += f" Values from {row['lower']:.2f} to {row['upper']:.2f} remain plausible."
    if row["prior_overlap"] > _MOSTLY_PRIOR:
        text += " The posterior is close to the prior: the data add little."
    if row["prior_sensitivity"] >= SENSITIVE:
        text += " The posterior is sensitive to the prior: report the prior, and try another."
    return text


def point_table(result: Result, level: float) -> PrintedFrame:
    table, status = (
        point_correlations(result, level),
        dict(zip(result.estimate.labels, result.estimate.status, strict=True)),
    )
    is_series, instead = result.estimate.is_series, result.family.beyond_wald()
    columns: Columns = {
        "estimate": ("estimate", _three),
        "se": ("se", _three),
        **interval_columns(level, _three),
        "statistic": ("statistic" if is_series else "F(1, df)" if "df" in table else "chi2(1)", _two),
        **({"df": ("df", partial(fixed, decimals=0))} if "df" in table else {}),
        "pvalue": ("p-value", pvalue),
        "test": ("test of independence" if "tau" in table else "test of 0", str),
    }
    columns = {name: own for name, own in columns.items() if not is_series or table[name].notna().any()}
    parts: list[Part] = [frame_grid(table, columns), *_kendall_parts(table, level)]
    parts += [
        Paragraph(
            f"{label}: {_about(result, label, _point_verdict(row, status.get(label), level, instead))}{proviso(result)}"
        )
        for label, row in table.iterrows()
    ]
    if result.estimate.method == "map" and result.has_likelihood:
        parts.append(Paragraph("The tests compare maxima of the likelihood, so the prior plays no part in them."))
    if is_series:
        parts.append(Paragraph("A series estimates no rho for an outcome. It tests whether selection shifts its mean."))
    elif result.estimate.method == "two_step":
        parts.append(Paragraph("Two steps give no standard error for an outcome's rho. For an interval, use mle()."))
    return PrintedFrame._of(table, parts + _caveats(result))


def _point_verdict(row: pd.Series, status: str | None, level: float, instead: str) -> str:
    if status == FIXED:
        return "held fixed, so neither estimated nor tested."
    if np.isnan(row["pvalue"]):
        text = "no valid test is available."
    elif row["pvalue"] < 1 - level:
        text = f"uncorrelated errors are rejected at the {100 * (1 - level):g}% level."
    else:
        text = f"uncorrelated errors are not rejected at the {100 * (1 - level):g}% level, which does not prove them."
    text = text.replace("uncorrelated", "independent") if "tau" in row else text
    if status == BOUNDARY:
        text += f" The estimate is on the boundary, so it has no Wald interval: use {instead}."
    return text


def _caveats(result: Result) -> list[Part]:
    parameters = result.family.parameters
    parts = [
        *error_parts(result),
        *warning_parts([note for note in result.notes if note.category is MultipleModesWarning]),
    ]
    if of_groups := between_groups(result.family):
        names = listing(parameters.labels[k] for k in of_groups)
        text = (
            f"{names} joins what lasts in a group: it is selection on the group. The errors' correlation is "
            "selection on the occasion, given the group. A model that ignores selection is biased if either is not 0."
        )
        parts.insert(0, Paragraph(text))
    elif equations := equations_of(result.family):
        meanings = {parameters.labels[k]: equations.meaning(k) for k in informed_correlations(result.family)}
        if texts := [f"{label} = 0 means that {meaning}." for label, meaning in meanings.items() if meaning]:
            parts.insert(0, Paragraph(" ".join(texts)))
    if side := next((own.side for own in result.family.dependence.values() if own.side), 0):
        allowed, other = ("positive", "negative")[::side]
        parts.append(Paragraph(f"This copula allows only {allowed} dependence, so it cannot find {other} selection."))
    if hidden := [parameters.labels[position] for position in parameters.hidden]:
        parts.append(Paragraph(f"No row informs {listing(hidden)}, which is left out."))
    if result.remark:
        parts.append(Paragraph(f"{result.remark}."))
    if not result.estimate.converged:
        parts.insert(0, Paragraph("Warning: this fit has NOT CONVERGED. Do not publish these numbers.", strong=True))
    return parts
