"""The leading term far out in the tail: log P is about the minimum of m'Rm / 2 + b'm over m >= 0.

There the exact derivatives, which are exponentials of differences of huge logs, are lost to rounding.
"""

import math

import numpy as np

from bayes_ldv._numerics.compiler import Array, at, compiled, floats, integers, keep, procedure
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.orthant.matrices import cholesky, pair_position, solve, unpack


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


@procedure
def asymptote(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """Mend the rows of `out` whose log P is below the float at `data`, or is not a number. Its setting is d."""
    d, threshold = integers(options, 1)[0], floats(data, 1)[0]
    pairs = d * (d - 1) // 2
    b, result = floats(index, (d, TILE)), floats(out, (1 + d + pairs, TILE))
    work = np.empty((4, d * d))
    matrix, block = floats(at(work), (d, d)), floats(at(work[1]), (d, d))
    limits, m = floats(at(work[2]), d), floats(at(work[3]), d)
    unpack(d, floats(shared, pairs), matrix)
    for i in range(n):
        if threshold <= result[0, i] < 1.0:
            continue
        for k in range(d):
            limits[k] = b[k, i]
        _multipliers(d, limits, matrix, block, m)
        leading = 0.0
        for k in range(d):
            leading += 0.5 * limits[k] * m[k]
            result[1 + k, i] = m[k]
            for j in range(k + 1, d):
                result[1 + d + pair_position(d, k, j), i] = m[k] * m[j]
        if not leading < 0.5 * threshold:
            # The quadrature failed where the asymptote does not hold.
            for k in range(1 + d + pairs):
                result[k, i] = math.nan
        elif leading < -1e12 or not 2.0 * leading < result[0, i] < 0.5 * leading:
            result[0, i] = leading
    keep(work)
    return 0
