"""Coefficients across fits, and curves of predictions and effects."""

import textwrap
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_ldv._analysis.coefficients import coefficient_table
from bayes_ldv._analysis.nulls import is_untested, null_values
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.label_filter import aligned_labels
from bayes_ldv._reporting.plots.canvas import COLOURS, DASHES, finished, legend_below, literal, panels

_MARKERS = "osD^vPX"


def plot_coefficients(results: Mapping[str, Result], labels: list[str], level: float) -> Figure:
    """A panel for each parameter, since their units differ, and a line in it for each fit."""
    figure, axes = panels(len(labels), 3, (2.9 if len(labels) > 1 else 5.0, 0.7 + 0.18 * len(results)))
    for line, (name, result) in enumerate(results.items()):
        table = coefficient_table(result, level).set_axis(aligned_labels(result, results.values()))
        colour = COLOURS[line % len(COLOURS)]
        style: dict[str, Any] = {
            "color": colour,
            "marker": _MARKERS[line % len(_MARKERS)],
            "markersize": 5,
            "linestyle": "",
        }
        for panel, label in zip(axes, labels, strict=True):
            if label in table.index:
                value, lower, upper = table.loc[label, ["estimate", "lower", "upper"]]
                if np.isinf(upper):
                    # nu's interval may run on to the normal model.
                    panel.plot(upper := 2 * value, line, ">", color=colour, markersize=5)
                panel.plot([lower, upper], [line, line], color=colour)
                panel.plot(value, line, markerfacecolor="white" if np.isnan(lower) else colour, **style)
        # A leading space keeps a name that starts with an underscore in the legend.
        axes[0].plot([], [], label=" " + literal(name) + " (NOT CONVERGED)" * (not result.estimate.converged), **style)
    layouts = [result.family.parameters for result in results.values()]
    untested = {label for own in layouts for label in compress(own.labels, is_untested(own))}
    for panel, label, null in zip(axes, labels, null_values(labels), strict=True):
        if label not in untested:
            panel.axvline(null, color="black", linewidth=0.6)
        panel.set_title(literal(label), fontsize="medium" if len(label) < 30 else "x-small")
        panel.set(yticks=[], ylim=(len(results) - 0.4, -0.6))
        panel.spines["left"].set_visible(False)
        panel.locator_params(axis="x", nbins=4)
        panel.ticklabel_format(axis="x", scilimits=(-4, 5), useOffset=False)
    figure.suptitle(f"Estimates with {100 * level:g}% intervals (hollow where there is none)", fontsize="small")
    legend_below(figure)
    return finished(figure, "\n".join(literal(f"{name}: {own.remark}") for name, own in results.items() if own.remark))


def plot_curves(
    table: pd.DataFrame, variable: str, title: str, level: float, *, joined: bool, zero: bool, remark: str
) -> Figure:
    """A curve along `variable` for each combination of the index's other levels. Levels of a factor are not joined."""
    figure, (panel,) = panels(1)
    others = [name for name in table.index.names if name != variable]
    curves = list(table.groupby(level=others, sort=False)) if len(others) > 1 else []
    if len(others) == 1:
        curves = [((key,), part) for key, part in table.groupby(level=others[0], sort=False)]
    places = table.index.get_level_values(variable).unique()
    for number, (key, part) in enumerate(curves or [((), table)]):
        colour, x = COLOURS[number % len(COLOURS)], part.index.get_level_values(variable)
        label = " " + literal(", ".join(f"{name} = {value}" for name, value in zip(others, key, strict=True)))
        if joined:
            panel.plot(x, part["estimate"], color=colour, linestyle=DASHES[number % 4], label=label)
            panel.fill_between(x, part["lower"], part["upper"], color=colour, alpha=0.18, lw=0)
        else:
            x = places.get_indexer(x) + 0.4 * ((number + 0.5) / max(len(curves), 1) - 0.5)
            panel.vlines(x, part["lower"], part["upper"], color=colour)
            panel.plot(x, part["estimate"], _MARKERS[number % len(_MARKERS)], color=colour, label=label)
    if not joined:
        panel.set_xticks(range(len(places)), [literal(place) for place in places])
        panel.set_xlim(-0.5, len(places) - 0.5)
    if zero:
        panel.axhline(0, color="black", linewidth=0.6)
    panel.set(xlabel=literal(variable), ylabel="\n".join(map(literal, textwrap.wrap(title, 42))))
    panel.set_title(f"with {100 * level:g}% intervals", loc="right", fontsize="small")
    if curves:
        legend_below(figure)
    return finished(figure, remark)
