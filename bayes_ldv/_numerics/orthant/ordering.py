"""Put each row's most binding variables first, as Gibson, Glasbey and Elston (1994) proposed for the GHK rule.

In the tail, a binding variable that comes late confines the earlier draws to a sliver that fixed points miss. The
price of sorting is a jump, of the size of the rule's error, wherever the order changes.
"""

import math

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices, at, call_procedure, compiled, floats, integers, keep, procedure
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.orthant.matrices import pair_position, unpack


@compiled
def _sort(d: int, limits: Array, covariance: Array, order: Indices) -> None:
    """Pick the lowest standardised limit, condition on that variable's mean below it, and repeat. Spoils its inputs."""
    for k in range(d):
        order[k] = k
    for k in range(d - 1):
        best, lowest = k, math.inf
        for j in range(k, d):
            limit = limits[order[j]] / math.sqrt(covariance[order[j], order[j]])
            if limit < lowest:
                best, lowest = j, limit
        chosen = order[best]
        order[best], order[k] = order[k], chosen
        # A rough truncated mean is enough to rank by.
        mean = 0.5 * (lowest - math.sqrt(lowest * lowest + 2.5)) * math.sqrt(covariance[chosen, chosen])
        for j in range(k + 1, d):
            slope = covariance[order[j], chosen] / covariance[chosen, chosen]
            limits[order[j]] -= slope * mean
            for m in range(k + 1, d):
                covariance[order[j], order[m]] -= slope * covariance[chosen, order[m]]


@procedure
def reordered(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """Its settings are d and the kernel to apply to each sorted row."""
    settings = integers(options, 3)
    d = settings[0]
    pairs = d * (d - 1) // 2
    b, r, result = floats(index, (d, TILE)), floats(shared, pairs), floats(out, (1 + d + pairs, TILE))
    work = np.empty((6 + 2 * d + pairs, TILE))
    start, stride = at(work), 8 * TILE
    limits, covariance, order = floats(start, d), floats(start + stride, (d, d)), integers(start + 2 * stride, d)
    triangle, source = floats(start + 3 * stride, pairs), integers(start + 4 * stride, pairs)
    row, answer = floats(start + 5 * stride, (d, TILE)), floats(start + (5 + d) * stride, (1 + d + pairs, TILE))
    for i in range(n):
        unpack(d, r, covariance)
        for k in range(d):
            limits[k] = b[k, i]
        _sort(d, limits, covariance, order)
        for k in range(d):
            row[k, 0] = b[order[k], i]
            for j in range(k + 1, d):
                pair = pair_position(d, k, j)
                source[pair] = pair_position(d, min(order[k], order[j]), max(order[k], order[j]))
                triangle[pair] = r[source[pair]]
        call_procedure(settings[1], (1, at(row), at(triangle), 0, settings[2], at(answer)))
        result[0, i] = answer[0, 0]
        for k in range(d):
            result[1 + order[k], i] = answer[1 + k, 0]
        for pair in range(pairs):
            result[1 + d + source[pair], i] = answer[1 + d + pair, 0]
    keep(work)
    return 0
