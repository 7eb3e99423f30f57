"""A smooth and costly function of one variable at many points, from its values on a grid."""

import math
from collections.abc import Callable

import numpy as np

from bayes_ldv._numerics.compiler import Array, Vector, routine

# Good to about ten digits for a function that varies on a scale of 1.
_STEP, _POINTS = 1 / 16, 8
_BARYCENTRIC = np.array([(-1.0) ** k * math.comb(_POINTS - 1, k) for k in range(_POINTS)])


@routine
def _interpolate(table: Vector, places: Vector, values: Vector) -> None:
    for i in range(len(places)):
        first = int(places[i]) - _POINTS // 2 + 1
        total, weights = 0.0, 0.0
        for k in range(_POINTS):
            # The tiny term keeps a point that is on the grid from dividing by 0.
            weight = _BARYCENTRIC[k] / (places[i] - (first + k) + 1e-100)
            total, weights = total + weight * table[first + k], weights + weight
        values[i] = total / weights


def tabulated(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, by interpolation if that takes fewer calls. NaN where x is not finite."""
    finite, values = np.isfinite(x), np.full(len(x), np.nan)
    if not len(points := x[finite] / _STEP):
        return values
    first, last = np.floor(points.min()) - _POINTS // 2, np.floor(points.max()) + _POINTS // 2
    if last - first >= len(points):
        values[finite] = function(x[finite])
    else:
        _interpolate(function(_STEP * np.arange(first, last + 2)), points - first, found := np.empty(len(points)))
        values[finite] = found
    return values
