"""The comparison of assumptions as a table, with its verdict."""

from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayes_ldv._analysis.robustness.comparison import Comparison
from bayes_ldv._analysis.robustness.variants import COPULA, SCALED, SERIES
from bayes_ldv._reporting.layout import Facts, Paragraph, Part, fixed, number, pvalue
from bayes_ldv._reporting.printed_frame import PrintedFrame, frame_grid
from bayes_ldv._reporting.robustness.verdict import verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_two, _three = partial(fixed, decimals=2), partial(number, digits=3)


class Robustness(PrintedFrame):
    """A data frame with a row for each set of assumptions. Print it to read it in words.

    Its columns are the dependence as a correlation, ``rho``, with its interval and Kendall's ``tau``; the ``pvalue``
    or ``bayes_factor`` against no selection, and whether that shows ``selection``; the ``estimate`` with its ``se``,
    ``lower`` and ``upper``; ``loglik`` and ``aic``, or ``elpd``; whether that fit is ``supported``; whether the row
    ``failed``; a ``note``; and the ``call`` that fits it.
    """

    _metadata: ClassVar[list[str]] = [*PrintedFrame._metadata, "_comparison"]

    @property
    def table(self) -> pd.DataFrame:
        """The same as a plain data frame."""
        return pd.DataFrame(self).copy()

    @property
    def verdict(self) -> str:
        """Which assumptions the data support, what those say, and which model to report."""
        return " ".join(verdict(self._comparison))

    def plot(self) -> "Figure":
        """The dependence, the estimate and the fit of each row. Those that the data rule out are grey."""
        from bayes_ldv._reporting.plots.robustness import plot_robustness

        return plot_robustness(self._comparison)


def _intervals(table: pd.DataFrame, prefix: str, write: Any) -> list[str]:
    ends = zip(table[f"{prefix}lower"], table[f"{prefix}upper"], strict=True)
    return ["" if np.isnan(lower) else f"{write(lower)} to {write(upper)}" for lower, upper in ends]


def _factor(value: float) -> str:
    return ">100" if value > 100 else number(value, 2)


def comparison_parts(comparison: Comparison) -> list[Part]:
    table, names, interval = comparison.table, comparison.correlations, f"{100 * comparison.level:g}% interval"
    shown = table.assign(
        interval=_intervals(table, "", _three), mark=np.where(table["supported"].fillna(False), "*", "")
    )
    shown["mark"] = shown["mark"].mask(table["failed"], "failed")
    columns: dict[str, Any] = {name: (name, _two) for name in names}
    if len(names) == 1:
        shown["rho_interval"], columns["rho_interval"] = _intervals(table, f"{names[0]}_", _two), (interval, str)
    columns |= {"bayes_factor": ("BF", _factor), "pvalue": ("p-value", pvalue)}
    columns |= {"estimate": ("estimate", _three), "interval": (interval, str)}
    columns |= {name: (title, partial(fixed, decimals=1)) for name, title in (("aic", "AIC"), ("elpd", "elpd"))}
    columns = {name: own for name, own in columns.items() if name in shown and shown[name].notna().any()}
    notes = {name: note for name, note in table["note"].items() if note}
    for name in table.index.intersection([SCALED, COPULA]):
        notes[name] = "; ".join(filter(None, [table.loc[name, "call"], table.loc[name, "note"]]))
    return [
        Paragraph(f"{comparison.of} under each set of assumptions about the errors", strong=True),
        frame_grid(shown, columns | {"mark": ("", str)}),
        Paragraph(" ".join(verdict(comparison)), strong=True),
        Facts({name: notes[name] for name in table.index if name in notes}),
        Paragraph(" ".join(_key(comparison))),
    ]


def _key(comparison: Comparison) -> list[str]:
    keys = {
        "aic": "* Supported: within 10 of the lowest AIC, after a charge for choosing a copula.",
        "elpd": "* Supported: within 5 of the highest elpd, by leave-one-out cross-validation.",
        "": "* Supported: by the score test of normal errors, since no likelihood can rank these fits.",
    }
    texts, table = [keys[comparison.criterion]], comparison.table
    if comparison.correlations:
        evidence = "Bayes factor (BF), or for two steps the p-value," if "bayes_factor" in table else "p-value"
        texts += [
            f"The {evidence} is against no selection, and allows for the choice among copulas. A copula's rho is that "
            "of normal errors with the same Kendall's tau.",
            "No row tests that an excluded variable has no effect of its own, and all but 't' take the rule's own "
            "error to be normal.",
        ]
    if SERIES in table.index and not table.loc[SERIES, "failed"]:
        texts.insert(-1, "The series has no rho.")
    return texts


def robustness_table(comparison: Comparison) -> Robustness:
    printed = Robustness._of(comparison.table, comparison_parts(comparison))
    printed._comparison = comparison
    return printed
