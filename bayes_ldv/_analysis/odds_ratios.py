"""A logit's coefficients as odds ratios, or as the relative risk ratios of a multinomial logit."""

import numpy as np
import pandas as pd

from bayes_ldv._analysis.coefficients import coefficient_table
from bayes_ldv._analysis.uncertainty import COLUMNS, Uncertainty
from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.base import Family
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.choice.mixed import MixedLogit
from bayes_ldv._families.choice.multinomial import Multinomial
from bayes_ldv._families.choice.nested import Nested
from bayes_ldv._families.estimate import Estimate
from bayes_ldv._families.links import LOGIT
from bayes_ldv._families.single.binary import Binary
from bayes_ldv._families.single.latent import LatentFamily
from bayes_ldv._inference.result import Result


def ratio_meaning(family: Family) -> str:
    """What exp(coefficient) is in this model. It is refused where that is no ratio of odds."""
    if isinstance(family, Multinomial):
        return f"relative risk ratios of each category against {family.response.labels[family.base]}"
    if isinstance(family, Conditional) and not isinstance(family, Nested | MixedLogit):
        base = f" (for alpha, over {family.sets.labels[family.base]})" if "alpha" in family.parameters.blocks else ""
        return f"odds ratios of choosing an alternative over another{base}"
    if isinstance(family, LatentFamily) and family.link is LOGIT and not family.scale:
        event = family.event if isinstance(family, Binary) else f"a higher level of {family.responses[0].name}"
        return f"odds ratios of {event}" + (", within a group" if family.groups else "")
    raise SpecificationError(
        f"{family.title} has no odds ratios: exp(coefficient) is one only in logit(), ordered_logit(), "
        "multinomial_logit() and conditional_logit(), without scale=. Use effects(), or derived() for any function of "
        "the parameters."
    )


def ratio_remark(result: Result) -> str:
    text = f"exp(...) marks {ratio_meaning(result.family)}. Intervals and tests are made on the log scale"
    has_intercept = any(label.endswith("Intercept]") for label in result.estimate.labels)
    return f"{text}{', and an intercept gives baseline odds' * has_intercept}."


def _is_log_ratio(label: str) -> bool:
    return label.startswith(("beta[", "alpha["))


def ratio_label(label: str) -> str:
    return f"exp({label})" if _is_log_ratio(label) else label


def ratio_table(result: Result, level: float, estimate: Estimate | None = None) -> pd.DataFrame:
    """The coefficient table with its log ratios exponentiated. The other parameters stay as they are."""
    ratio_meaning(result.family)
    estimate = estimate or result.estimate
    table, rows = coefficient_table(result, level, estimate), np.array(list(map(_is_log_ratio, estimate.labels)))
    with np.errstate(all="ignore"):
        ratios = np.exp(table[COLUMNS])
        ratios["se"] = ratios["estimate"] * table["se"]
        if estimate.draws is not None:
            # The median, since the mean of a ratio is not the inverse of the mean of its inverse.
            draws = np.where(estimate.has_se, np.exp(estimate.draws.reshape(-1, len(table))), np.nan)
            ratios["estimate"], ratios["se"] = np.median(draws, axis=0), draws.std(axis=0, ddof=1)
    table.loc[rows, COLUMNS] = ratios[rows]
    return table


def odds_ratios(result: Result, level: float) -> pd.DataFrame:
    table = ratio_table(result, level)
    table = table[table.index.map(_is_log_ratio).to_numpy(bool)]
    with Uncertainty(result, level) as summarise:
        words = ratio_meaning(result.family) + ("" if result.thetas is None else " (posterior medians)")
        ratios = summarise.table(table[COLUMNS].to_numpy(), table.index, words)
    tests = ["z", "pvalue"] if result.thetas is None else ["p_positive"]
    return ratios.assign(**table[tests].rename(columns={"p_positive": "p_above_one"}))
