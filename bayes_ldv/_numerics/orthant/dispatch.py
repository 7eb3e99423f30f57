"""Check the inputs, and send each row of a tile to the method that is accurate for it."""

import math

import numpy as np

from bayes_ldv._numerics.compiler import Array, at, call_procedure, compiled, floats, integers, keep, procedure
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.orthant.matrices import cholesky, unpack

# Larger limits count as infinite. Their squares must not overflow, even when divided by a tiny variance.
_HUGE = 1e100
# From dimension 5 the two methods differ by more than rounding, so they are blended over this range of log P.
_BLEND_LOW, _BLEND_HIGH = -23.0, -19.0


@compiled
def _blend(outputs: int, result: Array, row: int, tail: Array, column: int) -> None:
    x = (result[0, row] - _BLEND_LOW) / (_BLEND_HIGH - _BLEND_LOW)
    weight = x * x * x * (10.0 + x * (6.0 * x - 15.0))
    drift = 30.0 * (x * (1.0 - x)) ** 2 / (_BLEND_HIGH - _BLEND_LOW) * (result[0, row] - tail[0, column])
    for k in range(outputs):
        result[k, row] = (weight + (drift if k > 0 else 0.0)) * result[k, row] + (1.0 - weight) * tail[k, column]


@procedure
def orthant(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """Its settings are d and three kernels: for ordinary rows, for the tail, and the asymptote."""
    settings = integers(options, 7)
    d = settings[0]
    outputs = 1 + d + d * (d - 1) // 2
    limits, result = floats(index, (d, TILE)), floats(out, (outputs, TILE))
    work = np.empty((d + 3 + outputs, TILE))
    rows = floats(at(work), (d + 3 + outputs, TILE))
    lowest, chosen, matrix = rows[d], integers(at(rows[d + 1]), TILE), floats(at(rows[d + 2]), (d, d))
    tail = floats(at(rows[d + 3]), (outputs, TILE))

    unpack(d, floats(shared, outputs - 1 - d), matrix)
    pivot = cholesky(d, matrix, matrix)
    for i in range(n):
        lowest[i] = 0.0 if pivot > 0.0 else math.nan
    for k in range(d):
        for i in range(n):
            b = limits[k, i]
            rows[k, i] = _HUGE if b > _HUGE else b
            lowest[i] = b if b < lowest[i] or b != b else lowest[i]
    if pivot > 0.0:
        call_procedure(settings[1], (n, at(rows), shared, 0, settings[2], out))

    count = 0
    for i in range(n):
        # Plackett's sum has terms as large as Phi(lowest limit), and may lose five digits to cancellation.
        floor = _BLEND_HIGH if d > 4 else -11.0 - min(0.5 * lowest[i] * lowest[i], 8.0)
        if not lowest[i] >= -_HUGE:
            for k in range(outputs):
                result[k, i] = math.nan
            result[0, i] = -math.inf if lowest[i] < 0.0 else math.nan
        elif not result[0, i] > floor:
            chosen[count] = i
            count += 1
    if count > 0:
        for k in range(d):
            for j in range(count):
                rows[k, j] = rows[k, chosen[j]]
        call_procedure(settings[3], (count, at(rows), shared, 0, settings[4], at(tail)))
        # From dimension 3, a nearly singular matrix magnifies the rounding that spoils the derivatives.
        lowest[0] = -1e10 if d == 2 else -max(1e10 * pivot, 1e5)
        call_procedure(settings[5], (count, at(rows), shared, at(lowest), settings[6], at(tail)))
        for j in range(count):
            i = chosen[j]
            if d > 4 and result[0, i] > _BLEND_LOW:
                _blend(outputs, result, i, tail, j)
            else:
                for k in range(outputs):
                    result[k, i] = tail[k, j]
    keep(work)
    return 0
