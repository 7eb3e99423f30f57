"""Estimates with their intervals and tests."""

from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from bayes_ldv._analysis.even_scales import even_scale
from bayes_ldv._analysis.freedom import freedom, reach, share_between, two_sided
from bayes_ldv._analysis.nulls import decided_by_prior, is_untested, null_values
from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.estimate import ESTIMATED, FIXED, Estimate
from bayes_ldv._inference.imputations import merged_diagnostics
from bayes_ldv._inference.result import Result


def tails(level: float) -> tuple[float, float]:
    """The two quantiles of an equal-tailed interval."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise SpecificationError(f"level={level!r} is not valid. Give a probability, such as 0.95.")
    return (1 - level) / 2, (1 + level) / 2


def coefficient_table(result: Result, level: float = 0.95, estimate: Estimate | None = None) -> pd.DataFrame:
    """Wald intervals use the log of a sigma and the atanh of a correlation, so that they stay in range.

    A correlation's z is on that scale too, so that its p-value agrees with its interval. A tau's z is against 1.
    The intervals of nu and of a one-signed copula's theta are made on an `even_scale`, and may reach its end.
    Where there is a column `df`, z is a t.
    """
    estimate, quantiles = estimate or result.estimate, np.array(tails(level))
    value, se = estimate.reported, estimate.se
    table = pd.DataFrame({"estimate": value, "se": se}, index=estimate.labels)
    parameters = result.family.parameters
    labels, has_end = np.array(parameters.labels, dtype=object), ~np.isnan(parameters.simpler)
    if estimate.draws is not None:
        draws = estimate.draws.reshape(-1, len(value))
        table["lower"], table["upper"] = np.quantile(draws, quantiles, axis=0)
        has_no_sign = np.isin(estimate.labels, [*labels[has_end], *labels[parameters.logs]])
        positive = np.where(has_no_sign, np.nan, (draws > 0).mean(axis=0))
        table = table.assign(p_positive=positive, **estimate.diagnostics)
        return _with_design_effects(table.where(np.tile(estimate.has_se[:, None], table.shape[1])), estimate)
    kind_of = dict(zip(labels, parameters.kinds, strict=True))
    between = np.linalg.norm(estimate.between, axis=1)
    kinds, df = np.array([kind_of.get(label, "real") for label in estimate.labels]), freedom(estimate, se, between)
    spans = reach(quantiles, se, df)
    positive, correlation = (kinds == "positive") & (value > 0), kinds == "correlation"
    with np.errstate(all="ignore"):
        bounded = [value * np.exp(spans / value), np.tanh(np.arctanh(value) + spans / (1 - value**2))]
        untested = np.isin(estimate.labels, [*labels[is_untested(parameters)], *decided_by_prior(result)])
        gap = value - null_values(estimate.labels)
        z = np.select([untested, correlation], [np.nan, np.arctanh(value) * (1 - value**2)], gap) / se
        ends = np.select([positive, correlation], bounded, value + spans)
        for k in np.flatnonzero(has_end).tolist():
            scale, unscale, slope = even_scale(parameters, k)
            ends[:, k] = unscale(
                np.clip(scale(value[k]) + slope(value[k]) * spans[:, k], *scale(parameters.bounds[:, k]))
            )
    table["lower"], table["upper"] = ends
    table = table.assign(z=z, pvalue=two_sided(z, df))
    if np.isfinite(estimate.df):
        table["df"] = np.where(estimate.has_se, df, np.nan)
    if estimate.imputations:
        # Rubin's (1987) fraction of missing information.
        share = share_between(se, between)
        table["fmi"] = share + (1 - share) * 2 / (table["df"] + 3)
    return _with_design_effects(table, estimate)


def _with_design_effects(table: pd.DataFrame, estimate: Estimate) -> pd.DataFrame:
    if estimate.design_effects is None:
        return table
    return table.assign(deff=np.where(estimate.has_se, estimate.design_effects, np.nan))


def textbook_form(result: Result) -> Estimate:
    """An ordered model with the intercept -c_1 and the thresholds c_j - c_1, of which the first is 0."""
    estimate, blocks = result.estimate, result.family.parameters.blocks
    if "cutpoints" not in blocks:
        raise SpecificationError("textbook=True is for ordered models, which have cutpoints.")
    cutpoints, size = blocks["cutpoints"].positions, len(estimate.labels)
    matrix = np.eye(size + 1, size, k=-1)
    matrix[[0, *(1 + cutpoints)], cutpoints[0]] -= 1
    first = estimate.status[cutpoints[0]]
    status = [first, *estimate.status]
    for k in cutpoints:
        # A difference is fixed only if both cutpoints are, and estimated only if neither lacks an estimate.
        if estimate.status[k] in (ESTIMATED, FIXED) and first != FIXED:
            status[1 + k] = first
    status[1 + cutpoints[0]] = FIXED
    draws, diagnostics = None, {}
    if estimate.draws is not None:
        from bayes_ldv._inference.posterior.convergence import diagnose

        draws = estimate.draws @ matrix.T
        diagnostics = merged_diagnostics([diagnose(own) for own in np.split(draws, len(result.parts) or 1)])
    labels = ["beta[Intercept]", *(label.replace("cutpoints[", "threshold[", 1) for label in estimate.labels)]
    values, root = matrix @ estimate.values, matrix @ estimate.root
    effects = estimate.design_effects
    if effects is not None:
        # The intercept is the first cutpoint, but a threshold is a difference of two.
        effects = np.append(effects[cutpoints[0]], np.where(np.isin(np.arange(size), cutpoints), np.nan, effects))
    estimate = replace(estimate, labels=labels, values=values, root=root, status=status, design_effects=effects)
    return replace(estimate, draws=draws, diagnostics=diagnostics)
