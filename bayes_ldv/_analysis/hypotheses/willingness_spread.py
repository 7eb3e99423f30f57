"""How willingness to pay is distributed over the people of a mixed logit."""

import numpy as np
from scipy.special import ndtri, softmax

from bayes_ldv._analysis.uncertainty import Function
from bayes_ldv._families.choice.tastes import Tastes
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.mixed_shares import sobol_normals

_QUANTILES = {"10%": 0.1, "25%": 0.25, "median": 0.5, "75%": 0.75, "90%": 0.9}
# A quantile is a mean of the neighbouring points, this far away in normal scores, so that it has a steady derivative.
_POINTS, _BANDWIDTH = 2**13, 0.03


def spread_of_ratios(tastes: Tastes, moves: Array, price: Array, positions: Indices) -> tuple[list[str], Function]:
    """Statistics of -(moves @ coefficients) / (price @ coefficients), for each row of `moves` in turn.

    The coefficients are the parameters at `positions`, where -1 is an offset's 1. The mean is left out unless the price
    is fixed or lognormal: a normal one comes arbitrarily near 0.
    """
    random = np.isin(positions, tastes.means)
    priced = np.flatnonzero(price[random])
    is_lognormal = len(priced) == np.count_nonzero(price) == 1 and tastes.is_lognormal[priced[0]]
    has_mean, over = is_lognormal or not len(priced), int(priced[0]) if is_lognormal else None
    normals, scores = sobol_normals(len(tastes), _POINTS), ndtri((np.arange(_POINTS) + 0.5) / _POINTS)
    gaps = (scores[:, None] - ndtri(list(_QUANTILES.values()))) / _BANDWIDTH
    weights, rows = softmax((scores[:, None] ** 2 - gaps**2) / 2, axis=0), np.vstack([moves, price])

    def statistics(values: Array) -> Array:
        # Only the coefficients that a row reads, so that another's want of an estimate does not spread.
        fixed = np.where(rows != 0, rows * np.append(values, 1.0)[positions], 0.0)[:, ~random].sum(axis=1)
        slopes = fixed[:, None] + rows[:, random] @ tastes.at(values, normals)
        quantiles = np.sort(-slopes[:-1] / slopes[-1], axis=1) @ weights
        if not has_mean:
            return quantiles.ravel()
        gains = fixed[:-1] * tastes.mean_inverse(values, over) + moves[:, random] @ tastes.mean(values, over)
        return np.column_stack([-gains / (price.sum() if is_lognormal else fixed[-1]), quantiles]).ravel()

    return ["mean"] * bool(has_mean) + list(_QUANTILES), statistics
