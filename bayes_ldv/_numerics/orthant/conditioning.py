"""The standardised limits and correlations of the other variables, given that one or two sit at their limits."""

import math

from bayes_ldv._numerics.compiler import Array, compiled, inlined, wide_vectors
from bayes_ldv._numerics.elementary import exp
from bayes_ldv._numerics.normal import INVERSE_SQRT_2PI

_BELOW_ONE = 1 - 2.0**-53


@inlined
def _correlation(covariance: float, variance: float, other_variance: float) -> float:
    # Rounding can push a partial correlation of a nearly singular matrix to 1.
    return min(max(covariance / math.sqrt(variance * other_variance), -_BELOW_ONE), _BELOW_ONE)


@inlined
def _partial(matrix: Array, given: int, k: int, m: int) -> float:
    return matrix[k, m] - matrix[given, k] * matrix[given, m]


@compiled
def given_one(n: int, d: int, b: Array, matrix: Array, given: int, limits: Array, inner: Array) -> None:
    wide_vectors()
    for row in range(d - 1):
        k = row + (row >= given)
        slope, variance = matrix[given, k], _partial(matrix, given, k, k)
        scale = 1.0 / math.sqrt(variance)
        for i in range(n):
            limits[row, i] = (b[k, i] - slope * b[given, i]) * scale
        inner[row, row] = 1.0
        for column in range(row):
            m = column + (column >= given)
            covariance = _partial(matrix, given, k, m)
            inner[row, column] = inner[column, row] = _correlation(covariance, variance, _partial(matrix, given, m, m))


@inlined
def _skip_two(position: int, first: int, second: int) -> int:
    position += position >= min(first, second)
    return position + (position >= max(first, second))


@compiled
def given_two(
    n: int, d: int, b: Array, matrix: Array, first: int, second: int, t: float, limits: Array, inner: Array, pdf: Array
) -> None:
    """As if all correlations of `second` were multiplied by t. `pdf` gets the pair's density at its limits."""
    wide_vectors()
    r = t * matrix[first, second]
    precision = 1.0 / ((1.0 - r) * (1.0 + r))
    height = INVERSE_SQRT_2PI**2 * math.sqrt(precision)
    for i in range(n):
        residual = b[second, i] - r * b[first, i]
        pdf[i] = height * exp(-0.5 * (b[first, i] * b[first, i] + precision * residual * residual))
    for row in range(d - 2):
        k = _skip_two(row, first, second)
        link = t * _partial(matrix, first, second, k)
        variance = _partial(matrix, first, k, k) - link * link * precision
        slope, pull, scale = matrix[first, k], link * precision, 1.0 / math.sqrt(variance)
        for i in range(n):
            limits[row, i] = (b[k, i] - slope * b[first, i] - pull * (b[second, i] - r * b[first, i])) * scale
        inner[row, row] = 1.0
        for column in range(row):
            m = _skip_two(column, first, second)
            other_link = t * _partial(matrix, first, second, m)
            other_variance = _partial(matrix, first, m, m) - other_link * other_link * precision
            covariance = _partial(matrix, first, k, m) - pull * other_link
            inner[row, column] = inner[column, row] = _correlation(covariance, variance, other_variance)
