"""Small dense matrices. Plain loops compile much faster than Numba's linear algebra, and never raise."""

import math

from bayes_ldv._numerics.compiler import Array, compiled, inlined


@inlined
def pair_position(d: int, low: int, high: int) -> int:
    """Where entry (low, high) lies in the upper triangle by rows."""
    return low * (2 * d - low - 3) // 2 + high - 1


@compiled
def unpack(d: int, triangle: Array, matrix: Array) -> None:
    for k in range(d):
        matrix[k, k] = 1.0
        for j in range(k + 1, d):
            matrix[k, j] = matrix[j, k] = triangle[pair_position(d, k, j)]


@compiled
def cholesky(d: int, matrix: Array, factor: Array) -> float:
    """Fill the lower triangle of `factor`. Return the smallest squared pivot, or 0 if not positive definite."""
    smallest = math.inf
    for k in range(d):
        for j in range(k + 1):
            rest = matrix[k, j]
            for m in range(j):
                rest -= factor[k, m] * factor[j, m]
            if j < k:
                factor[k, j] = rest / factor[j, j]
            elif rest > 0.0:
                factor[k, k] = math.sqrt(rest)
                smallest = min(smallest, rest)
            else:
                return 0.0
    return smallest


@compiled
def solve(d: int, factor: Array, vector: Array) -> None:
    """Overwrite `vector` with the inverse of the factored matrix times it."""
    for k in range(d):
        for j in range(k):
            vector[k] -= factor[k, j] * vector[j]
        vector[k] /= factor[k, k]
    for k in range(d - 1, -1, -1):
        for j in range(k + 1, d):
            vector[k] -= factor[j, k] * vector[j]
        vector[k] /= factor[k, k]
