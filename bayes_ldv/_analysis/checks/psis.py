"""Leave-one-out densities by Pareto-smoothed importance sampling, for many units at once.

The method is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024), with Zhang and Stephens's (2009) fit of the tail.
Every constant is as in ArviZ, whose own routine sorts all the draws of one unit at a time.
"""

import numpy as np
from scipy.special import exprel, softmax

from bayes_ldv._numerics.compiler import Array

_SHORTEST_TAIL = 5
# The shape is drawn towards this value, as if by so many more draws.
_PRIOR_SHAPE, _PRIOR_DRAWS = 0.5, 10


def left_out(values: Array, efficiency: float) -> Array:
    """For log-likelihoods by unit and draw: each unit's elpd, Pareto k and effective number of parameters.

    Where no tail can be fitted, the weights stay as they are and k is infinite.
    """
    count = values.shape[1]
    length = int(3 * (count / efficiency) ** 0.5 if count * efficiency > 225 else count / 5)
    with np.errstate(all="ignore"):
        parted = np.partition(values, length, axis=1)
        # The log ratios, from the largest of the body up to the largest of all, which is 0.
        ratios = np.sort(-parted[:, : length + 1], axis=1)
        least = -ratios[:, -1:]
        ratios += least
        tail, shape = _smoothed(ratios) if length >= _SHORTEST_TAIL else (ratios[:, 1:], np.full(len(values), np.inf))
        weight = np.exp(least - parted[:, length:]).sum(axis=1) + np.exp(tail).sum(axis=1)
        # In the body, every weight times its likelihood is the same.
        products = np.column_stack([tail - ratios[:, 1:], np.full(len(values), np.log(count - length))])
        elpd, fitted = least[:, 0] + _log_sum(products) - np.log(weight), _log_sum(values) - np.log(count)
        # A unit that every draw predicts alike has no tail to smooth.
        alike = np.ptp(values, axis=1) < 1e-9
    elpd[alike], shape[alike] = fitted[alike], 0.0
    return np.column_stack([elpd, shape, fitted - elpd])


def _smoothed(ratios: Array) -> tuple[Array, Array]:
    """The logs of the fitted quantiles that replace all ratios but the first, and the shape."""
    threshold = np.exp(ratios[:, :1])
    excess = np.exp(ratios[:, 1:]) - threshold
    shape, scale = _generalised_pareto(excess)
    exponential = -np.log1p(-(np.arange(excess.shape[1]) + 0.5) / excess.shape[1])
    quantiles = threshold + scale * exponential * exprel(shape * exponential)
    is_fitted = np.isfinite(shape)
    tail = np.where(is_fitted, np.minimum(np.log(quantiles), 0.0), ratios[:, 1:])
    return tail, np.where(is_fitted, shape, np.inf)[:, 0]


def _generalised_pareto(excess: Array) -> tuple[Array, Array]:
    """The shape and the scale of each sorted row, as columns. They are NaN if its lowest quarter is all one value."""
    length = excess.shape[1]
    quartile, size = excess[:, [int(length / 4 - 0.5)]], 30 + int(length**0.5)
    quartile[quartile <= excess[:, :1]] = np.nan
    # Candidates for shape / scale, and the shape that is best for each.
    grid = (np.sqrt(size / (np.arange(size) + 0.5)) - 1) / (3 * quartile) - 1 / excess[:, -1:]
    shapes = np.column_stack([np.log1p(ratio[:, None] * excess).sum(axis=1) for ratio in grid.T]) / length
    weights = softmax(length * (np.log(grid / shapes) - shapes), axis=1)
    ratio = (grid * weights).sum(axis=1, keepdims=True)
    shape = np.log1p(ratio * excess).mean(axis=1, keepdims=True)
    return (length * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (length + _PRIOR_DRAWS), shape / ratio


def _log_sum(logs: Array) -> Array:
    """Along each row. SciPy's logsumexp takes as long as the smoothing itself."""
    top = logs.max(axis=1)
    return top + np.log(np.exp(logs - top[:, None]).sum(axis=1))
