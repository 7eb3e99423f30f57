"""The Savage-Dickey Bayes factor for a correlation: the prior's density at 0 over the posterior's."""

import numpy as np
from scipy.special import gammaincinv, logsumexp

from bayes_ldv._analysis.selection.prior_density import Margin
from bayes_ldv._numerics.compiler import Array

# The effective number of draws that must lie close to 0 for the ratio there to be estimated.
_ENOUGH = 20
# A bound rests on the window about 0 that holds this many effective draws, and holds with this confidence.
_FEW, _CONFIDENCE = 3, 0.975


def savage_dickey(draws: Array, ess: float, prior: Margin) -> tuple[float, bool]:
    """The factor in favour of a correlation other than 0, and whether it is only a lower bound. NaN if neither."""
    x, share = np.arctanh(np.clip(draws, -1 + 1e-15, 1 - 1e-15)), min(ess / len(draws), 1.0)
    distances = np.sort(np.abs(x))
    # The second term narrows the window where several modes make the sd a poor measure of any one.
    width = min(0.6 * x.std(), np.quantile(distances, 0.4))
    if share * np.sum(distances < width / 2) >= _ENOUGH:
        return float(np.exp(-_log_ratio_at_zero(x / width, np.arctanh(prior.points) / width, prior.masses))), False
    # Where the ratio of posterior to prior falls towards 0, its average over a window there exceeds its value at 0.
    inside = min(int(np.ceil(_FEW / share)), len(x))
    most = gammaincinv(_FEW, _CONFIDENCE) / (share * len(x))
    bound = prior.within(np.tanh(distances[inside - 1])) / most
    return (bound, True) if bound > 1 else (np.nan, False)


def _log_ratio_at_zero(draws: Array, points: Array, masses: Array) -> float:
    """Fit posterior = prior * exp(quadratic) about 0 by local likelihood (Loader, 1996), under a unit normal kernel.

    The ratio is the marginal likelihood, which is smooth even where the prior has a spike, a kink or an edge at 0.
    """
    from scipy.optimize import minimize

    kernel, near = np.exp(-(draws**2) / 2), (np.abs(points) < 6) & (masses > 0)
    if near.sum() < _ENOUGH:
        return np.nan
    moments = np.array([kernel @ draws, kernel @ draws**2]) / kernel.sum()
    powers, base = np.array([points[near], points[near] ** 2]), np.log(masses[near]) - points[near] ** 2 / 2

    def loss(slopes: Array) -> tuple[float, Array]:
        total = logsumexp(logs := base + slopes @ powers)
        return total - slopes @ moments, powers @ np.exp(logs - total) - moments

    slopes = minimize(loss, np.zeros(2), jac=True).x
    return float(np.log(kernel.mean()) - logsumexp(base + slopes @ powers))
