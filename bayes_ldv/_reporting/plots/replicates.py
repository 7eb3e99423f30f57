"""Predictive checks."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_ldv._analysis.checks.predictive import Replication
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._reporting.plots.canvas import BLUE, GREY, RED, finished, legend_below, literal, panels

_MOST_PANELS = 48


def plot_check(check: Replication) -> Figure:
    binned = {row for bins in check.calibration.values() for row in bins}
    names = [name for name in check.table.index if name not in binned]
    shown = names[:_MOST_PANELS]
    count = len(shown) + len(check.calibration)
    figure, axes = panels(count, 3, (2.9, 1.9) if count > 2 else (4.0, 2.8))
    for panel, name in zip(axes, shown, strict=False):
        values = check.replicates[name].dropna().to_numpy()
        if len(values):
            panel.hist(values, _edges(values), color=BLUE, alpha=0.45, label=f"replicated from the {check.source}")
        panel.axvline(check.table.loc[name, "observed"], color=RED, linewidth=2, label="observed")
        panel.set_yticks([])
        panel.spines["left"].set_visible(False)
        panel.locator_params(axis="x", nbins=4)
        _title(panel, name)
    for panel, (name, fitted) in zip(axes[len(shown) :], check.calibration.items(), strict=True):
        rows, x = check.table.loc[list(fitted)], list(fitted.values())
        panel.axline((x[0], x[0]), slope=1, color=GREY, linewidth=0.6)
        label = f"{100 * check.level:g}% of replicates"
        panel.vlines(x, rows["lower"], rows["upper"], color=BLUE, alpha=0.45, linewidth=5, label=label)
        panel.plot(x, rows["observed"], "o", color=RED, markersize=4)
        panel.set_xlabel("fitted probability", fontsize="small")
        panel.set_ylabel("share", fontsize="small")
        _title(panel, f"calibration of {name}")
    if len(shown) < len(names):
        figure.suptitle(f"The first {len(shown)} of {len(names)} statistics", fontsize="small")
    legend_below(figure)
    return finished(figure)


def _title(panel: Axes, title: str) -> None:
    panel.set_title("\n".join(map(literal, textwrap.wrap(title, 38))), fontsize="small")


def _edges(values: Array) -> list[float]:
    """Without the far tails, which a prior makes very long. Shares lie on a lattice, which the bins must follow."""
    low, high = np.quantile(values, [0.005, 0.995], method="nearest")
    if high - low <= 1e-9 * abs(high):
        return [low + side * 0.005 * (abs(low) or 1.0) for side in (-1, 1)]
    step = max(np.diff(np.unique(values)).min(), (high - low) / 1000)
    width = step * np.ceil((high - low) / step / 25)
    return np.arange(low - step / 2, high + width, width).tolist()
