"""Priors, posteriors and traces."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_ldv._analysis.coefficients import tails
from bayes_ldv._analysis.selection.correlations import require_correlations
from bayes_ldv._analysis.selection.prior_density import correlation_margin
from bayes_ldv._errors import SpecificationError
from bayes_ldv._inference.priors.draws import sample_prior
from bayes_ldv._inference.priors.joint import FLAT, Prior
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._reporting.plots.canvas import BLUE, COLOURS, DASHES, GREY, finished, legend_below, literal, panels


def density(draws: Array, *, is_correlation: bool = False) -> tuple[Array, Array]:
    """ArviZ's estimate. A correlation's is made on the atanh scale, where a mode near 1 is as wide as one near 0."""
    from arviz_stats.base import array_stats

    if np.ptp(draws) == 0:
        return draws[:1], np.zeros(1)
    grid, heights, _ = array_stats.kde(np.arctanh(draws) if is_correlation else draws)
    return (np.tanh(grid), heights * np.cosh(grid) ** 2) if is_correlation else (grid, heights)


def draw_prior(panel: Axes, prior: Prior, position: int) -> None:
    if prior.is_correlation[position]:
        margin = correlation_margin(prior, position)
        edges = np.linspace(-1, 1, 41 if margin.is_drawn else 401)
        # Differences of the distribution function, which stay smooth where bins and cells do not line up.
        order = np.argsort(margin.points)
        below = np.cumsum(margin.masses[order]) - margin.masses[order] / 2
        grid, heights = (edges[1:] + edges[:-1]) / 2, np.diff(np.interp(edges, margin.points[order], below))
        heights = heights / np.diff(edges)
    elif position in prior.parameters.dependence and prior.source[position] != FLAT:
        margin = correlation_margin(prior, position)
        grid, heights = margin.points[1:-1], (margin.masses / np.gradient(margin.points))[1:-1]
    else:
        try:
            grid, heights = density(sample_prior(prior, np.random.default_rng(0), 20_000)[:, position])
        except SpecificationError:
            # A flat prior has no density to show.
            return
    panel.plot(grid, heights, color=GREY, linestyle="--", label="prior")


def draw_posterior(panel: Axes, result: Result, position: int, level: float) -> None:
    assert result.thetas is not None
    draws = result.thetas[:, position]
    grid, heights = density(draws, is_correlation=result.prior.is_correlation[position])
    lower, upper = np.quantile(draws, tails(level))
    panel.plot(grid, heights, color=BLUE, label="posterior" + " (NOT CONVERGED)" * (not result.estimate.converged))
    inside = (grid >= lower) & (grid <= upper)
    panel.fill_between(grid, heights, where=inside, color=BLUE, alpha=0.2, lw=0, label=f"{100 * level:g}% interval")


def plot_correlations(result: Result, level: float) -> Figure:
    positions = require_correlations(result.family)
    figure, axes = panels(len(positions), 3, (5.6, 3.0) if len(positions) == 1 else (3.1, 2.3))
    for panel, position in zip(axes, positions, strict=True):
        draw_posterior(panel, result, position, level)
        panel.axvline(result.family.dependence[position].independence, color="black", linewidth=0.6)
        # A copula's theta has no end, so its axis holds the posterior and independence.
        span = (-1, 1) if result.prior.is_correlation[position] else panel.get_xlim()
        if result.knows_prior(position):
            draw_prior(panel, result.prior, position)
        panel.set(xlim=span, ylim=(0, None), xlabel=literal(result.estimate.labels[position]))
    for panel in axes[::3]:
        panel.set_ylabel("density")
    legend_below(figure)
    return finished(figure, result.remark)


def plot_trace(result: Result, positions: list[int]) -> Figure:
    estimate = result.estimate
    assert estimate.draws is not None
    if "diverging" not in estimate.sample_stats:
        raise SpecificationError(
            "plot_trace() needs chains, and sampler='importance' has none. Its checks, Pareto k and the effective "
            "sample size, are in the summary."
        )
    figure, axes = panels(2 * len(positions), 2, (4.2, 1.35))
    diverged = np.nonzero(estimate.sample_stats["diverging"])
    for left, right, position in zip(axes[::2], axes[1::2], positions, strict=True):
        for chain, draws in enumerate(estimate.draws[..., position]):
            colour = COLOURS[chain % len(COLOURS)]
            curve = density(draws, is_correlation=result.prior.is_correlation[position])
            left.plot(*curve, color=colour, linestyle=DASHES[chain % 4], linewidth=1, label=f"chain {chain}")
            right.plot(draws, color=colour, linewidth=0.4, alpha=0.6, rasterized=True)
        if len(diverged[0]):
            right.plot(diverged[1], estimate.draws[..., position][diverged], "kx", markersize=4, label="divergence")
        r_hat, ess = (estimate.diagnostics[name][position] for name in ("r_hat", "ess_bulk"))
        left.set_title(literal(estimate.labels[position]), loc="left", fontsize="medium")
        right.set_title(f"R-hat {r_hat:.3f}, ESS {ess:,.0f}", loc="right", fontsize="small")
        left.set(yticks=[], ylim=(0, None))
        left.locator_params(axis="x", nbins=5)
        right.margins(x=0)
    axes[-1].set_xlabel("draw")
    legend_below(figure)
    return finished(figure, result.remark)
