"""Logit probabilities, averaged over the points of a distribution of coefficients."""

from functools import cache

import numpy as np
from scipy.special import ndtri

from bayes_ldv._numerics.compiler import Array, IntegerVector, Matrix, Vector, routine, scratch
from bayes_ldv._numerics.elementary import dot
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.kernels.choice import softmax_rows

# By dimension: the trapezoid rule's step. It follows a steep logit far better than Gauss-Hermite nodes do.
_STEPS, _RADIUS = {1: 0.1, 2: 0.3}, 5.6


@cache
def sobol_normals(dimension: int, count: int) -> Array:
    """Quasi-random standard normal points, one a column, with an exact mean and covariance."""
    from scipy.stats import qmc

    half = ndtri(qmc.Sobol(dimension, rng=0).random(count // 2) + 2.0**-31).T
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.hstack([half, -half])


@cache
def normal_points(dimension: int) -> tuple[Array, Array]:
    """Points, one a column, and weights for a mean over independent standard normals."""
    if dimension not in _STEPS:
        return sobol_normals(dimension, 2048), np.full(2048, 1 / 2048)
    reach = int(_RADIUS / _STEPS[dimension])
    grid = _STEPS[dimension] * (np.indices([2 * reach + 1] * dimension).reshape(dimension, -1) - reach)
    grid = grid[:, (grid**2).sum(axis=0) <= _RADIUS**2]
    weights = np.exp(-(grid**2).sum(axis=0) / 2)
    return grid.astype(float), weights / weights.sum()


@routine
def mixed_shares(
    sizes: IntegerVector, utilities: Vector, attributes: Matrix, tastes: Matrix, weights: Vector, shares: Vector
) -> None:
    """Rows come case by case. At point q, row r has the utility `utilities[r] + attributes[r] @ tastes[:, q]`."""
    most = 1
    for case in range(len(sizes)):
        most = max(most, sizes[case])
    utility, share, log_sum, total = scratch(most, TILE), scratch(most, TILE), scratch(TILE), scratch(TILE)
    shares[:] = 0.0
    for start in range(0, len(weights), TILE):
        n, first = min(TILE, len(weights) - start), 0
        for case in range(len(sizes)):
            size = sizes[case]
            for j in range(size):
                utility[j, :n] = utilities[first + j]
                for k in range(len(tastes)):
                    attribute, taste = attributes[first + j, k], tastes[k, start:]
                    for i in range(n):
                        utility[j, i] += attribute * taste[i]
            softmax_rows(n, utility[:size], 0, share[:size], log_sum, total)
            for j in range(size):
                shares[first + j] += dot(n, share[j], weights[start:])
            first += size
