"""Moments of a standard normal variable that is known to lie in an interval."""

import numpy as np

from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.kernels.normal_cdf import NormalCdf
from bayes_ldv._numerics.kernels.standard import NormalBetween

_CDF, _BETWEEN = NormalCdf(), NormalBetween()


def log_mass_and_mean(low: Array, high: Array) -> tuple[Array, Array]:
    """log P(low < e < high), and the mean of e there. Either end may be infinite."""
    open_low, open_high = low == -np.inf, high == np.inf
    tail, slope = _CDF(np.where(open_low, high, -low)[None])
    mean = np.where(open_low, -slope, slope)
    both = ~(open_low | open_high)
    if both.any():
        tail[both], by_middle, _ = _BETWEEN(np.array([(high[both] + low[both]) / 2, high[both] - low[both]]))
        mean[both] = -by_middle
    return tail, mean


def truncated_variance(low: Array, high: Array) -> Array:
    """The variance of e given low < e < high: the slope of its mean as the whole distribution shifts, plus 1."""
    step = 1e-4
    return 1 + (log_mass_and_mean(low - step, high - step)[1] - log_mass_and_mean(low + step, high + step)[1]) / (
        2 * step
    )
