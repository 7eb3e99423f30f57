"""What a comparison of assumptions comes to, in a few sentences."""

import numpy as np
import pandas as pd

from bayes_ldv._analysis.robustness.comparison import Comparison
from bayes_ldv._analysis.robustness.error_check import p_text
from bayes_ldv._analysis.robustness.variants import NONE, NORMAL, SERIES
from bayes_ldv._analysis.selection.no_selection import selection_positions
from bayes_ldv._errors import listing
from bayes_ldv._reporting.layout import number
from bayes_ldv._reporting.selection.identification import weaknesses


def verdict(comparison: Comparison) -> list[str]:
    table = comparison.table
    if comparison.best is None:
        return ["No model that the data support could be fitted, so there is no verdict. The notes say why."]
    supported = table[table["supported"].fillna(False)]
    sentences = [_fit(comparison, supported), *_selection(comparison, supported), _estimate(comparison, supported)]
    return [*filter(None, sentences), _advice(comparison)]


def _advice(comparison: Comparison) -> str:
    name, fit = comparison.best, comparison.best_fit
    assert fit is not None
    call = comparison.table.loc[name, "call"]
    which = f"{name!r}, which is this model as it stands" if call.endswith("(...)") else f"{name!r}: {call}"
    labels = [fit.estimate.labels[k] for k in selection_positions(fit.family)]
    if reasons := weaknesses(fit, labels, shape=False):
        return (
            f"The best fit is {which}. But it is fragile, because {'; '.join(reasons)}. Report this table and "
            "sensitivity(), rather than one estimate."
        )
    return f"Report {which}."


def _span(values: pd.Series, digits: int) -> str:
    low, high = (f"{value:z.2f}" if digits == 2 else number(value, digits) for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def _fit(comparison: Comparison, supported: pd.DataFrame) -> str:
    table, criterion = comparison.table, comparison.criterion
    if table.loc[NORMAL, "failed"]:
        return f"The normal model could not be fitted. The data support {listing(supported.index)}."
    if comparison.best == NORMAL:
        return "The data have nothing against normal errors."
    if not criterion:
        return f"The score test rejects normal errors, so the verdict rests on {listing(supported.index)}."
    gain = abs(table.loc[comparison.best, criterion] - table.loc[NORMAL, criterion])
    lead = f"{comparison.best!r} fits better by {gain:,.0f} in {'AIC' if criterion == 'aic' else criterion}"
    if NORMAL in supported.index:
        return f"The data do not rule out normal errors, though {lead}." if gain >= 1 else ""
    return f"The data reject normal errors: {lead}. They support {listing(supported.index)}."


def _selection(comparison: Comparison, supported: pd.DataFrame) -> list[str]:
    if not comparison.correlations:
        return []
    table, tested = comparison.table, supported[supported["selection"].notna()]
    if tested.empty:
        return ["None of those has a valid test of selection."]
    finds, best = tested["selection"].astype(bool), table.loc[comparison.best]
    sizes = "; ".join(f"{name} is {_span(supported[name], 2)}" for name in comparison.correlations)
    # A correlation that is found with both signs is not found.
    signs = [np.sign(tested.loc[finds, name]).nunique() for name in comparison.correlations]
    if finds.all() and min(signs) == 1:
        texts = [f"There is evidence of selection under every supported assumption: {sizes}."]
    elif not finds.any():
        texts = [f"There is no evidence of selection under any supported assumption: {sizes}."]
        if len(comparison.correlations) == 1 and np.isfinite(best[f"{(name := comparison.correlations[0])}_lower"]):
            texts.append(f"Values from {best[f'{name}_lower']:.2f} to {best[f'{name}_upper']:.2f} remain plausible.")
    else:
        against = f"not under {listing(tested.index[~finds])}" if not finds.all() else "with both signs"
        texts = [
            f"The data do not settle whether there is selection: it is found under {listing(tested.index[finds])}, but "
            f"{against} ({sizes})."
        ]
    normal = table.loc[NORMAL]
    if NORMAL not in supported.index and pd.notna(normal["selection"]) and normal["selection"]:
        own = ", ".join(f"{name} = {normal[name]:.3f}" for name in comparison.correlations)
        agrees = any(
            (np.sign(tested.loc[finds, name]) == np.sign(normal[name])).any() for name in comparison.correlations
        )
        texts += [f"The normal model's {own} comes from the shape of the errors."] * (not agrees)
    if SERIES in table.index and pd.notna(found := table.loc[SERIES, "selection"]) and found not in finds.tolist():
        texts.append(
            f"But the series, which assumes no shape, {'does find' if found else 'does not find'} selection "
            f"({p_text(table.loc[SERIES, 'pvalue'])}). "
            + (
                "So every shape here may be wrong, or an excluded variable or a curve is missing from the outcome."
                if found
                else "It has less power, and so the finding rests in part on the assumed shapes."
            )
        )
    return texts


def _estimate(comparison: Comparison, supported: pd.DataFrame) -> str:
    table, rows = comparison.table, supported[supported["estimate"].notna()]
    if comparison.best not in rows.index:
        return ""
    best = table.loc[comparison.best]
    is_steady = not (rows["estimate"] - best["estimate"]).abs().max() > best["se"]
    text = f"The estimate ({comparison.of}) is {_span(rows['estimate'], 3)}"
    if len(rows) > 1:
        text += ", which is within a standard error" if is_steady else ", so it depends on which is assumed"
    positive, negative = rows["lower"] > 0, rows["upper"] < 0
    if positive.all() or negative.all():
        text += f", and clearly {'positive' if positive.all() else 'negative'}"
    elif rows["se"].notna().all():
        text += f", and {'not always' if (positive | negative).any() else 'not'} distinct from 0"
    others = [
        f"{words} gives {number(table.loc[name, 'estimate'], 3)}"
        for name, words in ((NORMAL, "the normal model"), (NONE, "ignoring selection"))
        if name in table.index and abs(table.loc[name, "estimate"] - best["estimate"]) > best["se"]
    ]
    return text + (f"; {' and '.join(others)}." if others else ".")
