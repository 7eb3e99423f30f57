"""A model's answers under each set of assumptions."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_ldv._analysis.robustness.comparison import Comparison
from bayes_ldv._analysis.robustness.variants import COPULA
from bayes_ldv._reporting.plots.canvas import BLUE, GREY, finished, legend_below, literal, panels

_MOST_CORRELATIONS = 4
_STYLES: dict[str, dict[str, Any]] = {
    "supported by the data": {"color": BLUE, "marker": "o"},
    "ruled out": {"color": GREY, "marker": "x"},
    "for comparison": {"color": "black", "marker": "o", "markerfacecolor": "white"},
}


def _kinds(table: pd.DataFrame) -> list[str]:
    supported, ruled_out, unranked = _STYLES
    return [unranked if pd.isna(own) else supported if own else ruled_out for own in table["supported"]]


def _intervals(panel: Axes, table: pd.DataFrame, columns: list[str]) -> None:
    for line, (kind, (value, lower, upper)) in enumerate(zip(_kinds(table), table[columns].to_numpy(), strict=True)):
        panel.plot([lower, upper], [line, line], color=_STYLES[kind]["color"])
        if np.isfinite(value):
            panel.plot(value, line, linestyle="", markersize=6, label=kind, **_STYLES[kind])
    panel.locator_params(axis="x", nbins=4)


def _fits(panel: Axes, table: pd.DataFrame, criterion: str) -> None:
    behind = (
        table[criterion] - table[criterion].min() if criterion == "aic" else table[criterion].max() - table[criterion]
    )
    bars = panel.barh(
        range(len(table)), behind.fillna(0), 0.5, color=[_STYLES[kind]["color"] for kind in _kinds(table)]
    )
    panel.bar_label(bars, ["" if np.isnan(gap) else f"{gap:,.0f}" for gap in behind], padding=3, fontsize="small")
    panel.set_title(f"{'AIC' if criterion == 'aic' else criterion} behind the best", fontsize="medium")
    panel.set(xticks=[], xlim=(0, 1.25 * max(behind.max(), 10)))
    panel.spines["bottom"].set_visible(False)


def plot_robustness(comparison: Comparison) -> Figure:
    table, names = comparison.table, comparison.correlations[:_MOST_CORRELATIONS]
    count = len(names) + 1 + bool(comparison.criterion)
    figure, axes = panels(count, count, (max(2.9, 6.0 / count), 0.9 + 0.3 * len(table)))
    for panel, name in zip(axes, names, strict=False):
        _intervals(panel, table, [name, f"{name}_lower", f"{name}_upper"])
        panel.axvline(0, color="black", linewidth=0.6)
        reach = 1.08 * max(1.0, table[name].abs().max())
        panel.set(xlim=(-reach, reach), xticks=[-1, -0.5, 0, 0.5, 1])
        panel.set_title(literal(name), fontsize="medium")
    panel = axes[len(names)]
    _intervals(panel, table, ["estimate", "lower", "upper"])
    panel.set_title("\n".join(map(literal, textwrap.wrap(comparison.of, 30))), fontsize="medium")
    panel.ticklabel_format(axis="x", scilimits=(-4, 5), useOffset=False)
    if table["lower"].min() < 0 < table["upper"].max():
        panel.axvline(0, color="black", linewidth=0.6)
    if comparison.criterion:
        _fits(axes[-1], table, comparison.criterion)
    labels = [f"{name} (failed)" if failed else name for name, failed in table["failed"].items()]
    for panel in axes:
        panel.set_yticks(range(len(table)), labels if panel is axes[0] else [""] * len(table))
        panel.set_ylim(len(table) - 0.4, -0.6)
    figure.suptitle(f"Estimates with {100 * comparison.level:g}% intervals", fontsize="small")
    if table[["estimate", *names]].notna().any(axis=None):
        legend_below(figure)
    is_charged = comparison.criterion == "aic" and COPULA in table.index
    return finished(figure, "The best copula is ranked after a charge for choosing it" * is_charged)
