"""The leading term far out in the tail: log P is about the minimum of m'Rm / 2 + b'm over m >= 0.

There the exact derivatives, which are exponentials of differences of huge logs, are lost to rounding.
"""

import math

from bayes_ldv._numerics.compiler import (
    Array,
    Matrix,
    compiled,
    routine,
    scratch,
)
from bayes_ldv._numerics.kernel import Row, Rows
from bayes_ldv._numerics.orthant.matrices import cholesky, pair_position, solve


@compiled
def _multipliers(d: int, b: Array, matrix: Array, block: Array, m: Array) -> None:
    """Murty's least-index pivoting, which visits no set of binding limits twice."""
    binding = 0
    for _ in range(1 << d):
        for k in range(d):
            m[k] = -b[k] if binding >> k & 1 else 0.0
            for j in range(k + 1):
                block[k, j] = matrix[k, j] if j == k or binding >> k & binding >> j & 1 else 0.0
        cholesky(d, block, block)
        solve(d, block, m)
        wrong = -1
        for k in range(d - 1, -1, -1):
            slack = b[k]
            for j in range(d):
                slack += matrix[k, j] * m[j]
            if (m[k] if binding >> k & 1 else slack) < 0.0:
                wrong = k
        if wrong < 0:
            return
        binding ^= 1 << wrong


@routine
def asymptote(n: int, b: Rows, matrix: Matrix, threshold: float, value: Row, by_limit: Rows, by_pair: Rows) -> None:
    """Mend the rows whose log P is below the threshold, or is not a number."""
    d = len(matrix)
    block, limits, m = scratch(d, d), scratch(d), scratch(d)
    for i in range(n):
        if threshold <= value[i] < 1.0:
            continue
        for k in range(d):
            limits[k] = b[k, i]
        _multipliers(d, limits, matrix, block, m)
        leading = 0.0
        for k in range(d):
            leading += 0.5 * limits[k] * m[k]
        if not leading < 0.5 * threshold:
            # The quadrature failed where the asymptote does not hold.
            value[i] = math.nan
            for k in range(d):
                m[k] = math.nan
        elif leading < -1e12 or not 2.0 * leading < value[i] < 0.5 * leading:
            value[i] = leading
        for k in range(d):
            by_limit[k, i] = m[k]
            for j in range(k + 1, d):
                by_pair[pair_position(d, k, j), i] = m[k] * m[j]
