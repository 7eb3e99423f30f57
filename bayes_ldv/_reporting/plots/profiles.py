"""Profile likelihoods and sensitivity analyses."""

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

from bayes_ldv._analysis.selection.profile import Curve
from bayes_ldv._analysis.selection.sensitivity import Path
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.plots.canvas import BLUE, GREY, RED, finished, legend_below, literal, panels
from bayes_ldv._reporting.plots.distributions import draw_posterior, draw_prior


def plot_profile(curve: Curve, prior: Prior | None, posterior: Result | None) -> Figure:
    """Without a prior, only the panel of the log-likelihood."""
    figure, axes = panels(1, 1, (5.6, 2.8)) if prior is None else panels(2, 2, (4.2, 3.2))
    values, left, right = curve.table.index.to_numpy(), axes[0], axes[-1]
    grid = np.interp(np.arange(0, len(values) - 0.95, 0.1), np.arange(len(values)), values)
    span = (-1.02, 1.02) if curve.limits == (-1, 1) else (values[0], min(values[-1], curve.shown_to))
    grid = np.append(grid[grid < curve.shown_to], min(values[-1], curve.shown_to)) if span[1] < values[-1] else grid
    lr = PchipInterpolator(values, curve.table["lr"])(grid)

    left.plot(grid, -lr / 2, color=RED, label="profile likelihood")
    left.axhline(-curve.critical / 2, color="black", linewidth=0.6, linestyle=":")
    for piece in curve.intervals:
        left.axvspan(*np.clip(piece, *span), color=RED, alpha=0.15, lw=0, label=f"{100 * curve.level:g}% LR interval")
    drops = [height - curve.maxima[0][1] for _, height in curve.maxima]
    left.plot([value for value, _ in curve.maxima], drops, "o", color=RED, markersize=4)
    depth = max(2.5 * curve.critical, -1.3 * min(drops))
    left.set(ylim=(-depth, 0.05 * depth), ylabel="log-likelihood, less its maximum")

    if prior is not None:
        likelihood, position = np.exp(-lr / 2), prior.parameters.labels.index(curve.label)
        right.plot(grid, likelihood / np.trapezoid(likelihood, grid), color=RED)
        if posterior is not None:
            draw_posterior(right, posterior, position, curve.level)
        if posterior is None or posterior.knows_prior(position):
            draw_prior(right, prior if posterior is None else posterior.prior, position)
        right.set(ylim=(0, None), ylabel="density (likelihood scaled to area 1)")
    for panel in axes:
        panel.set(xlim=span, xlabel=literal(curve.label))
        panel.locator_params(axis="x", nbins=5)
    # A narrow peak would be a mere line on the whole range of a correlation.
    peak = grid[lr < 4 * curve.critical]
    if prior is not None and curve.limits == (-1, 1) and np.ptp(peak) < 0.2:
        ends = [*peak, *([] if posterior is None else np.quantile(posterior.thetas[:, position], [0.001, 0.999]))]  # type: ignore[index]
        right.set_xlim(min(ends) - 0.1 * np.ptp(ends), max(ends) + 0.1 * np.ptp(ends))
    legend_below(figure)
    return finished(figure)


def plot_sensitivity(path: Path) -> Figure:
    figure, (panel,) = panels(1)
    table, percent = path.table, f"{100 * path.level:g}%"
    panel.plot(table.index, table["estimate"], color=BLUE, label="estimate")
    panel.fill_between(
        table.index, table["lower"], table["upper"], color=BLUE, alpha=0.2, lw=0, label=f"{percent} interval"
    )
    for piece in path.plausible or ():
        panel.axvspan(*piece, color=GREY, alpha=0.15, lw=0, label="not rejected by the data")
    panel.axhline(0, color="black", linewidth=0.6)
    panel.axvline(path.centre, color=GREY, linestyle=":", label="ML estimate")
    for values, marker, label in (
        (path.sign_changes, "o", "sign turns"),
        (path.significance_changes, "D", "significance turns"),
    ):
        if values:
            panel.plot(values, np.zeros(len(values)), marker, color=RED, markersize=5, label=label)
    panel.set(xlabel=literal(f"{path.label}, held fixed"), ylabel=literal(path.of))
    legend_below(figure)
    return finished(figure)
