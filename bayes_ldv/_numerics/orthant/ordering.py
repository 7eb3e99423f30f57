"""Put each row's most binding variables first, as Gibson, Glasbey and Elston (1994) proposed for the GHK rule.

In the tail, a binding variable that comes late confines the earlier draws to a sliver that fixed points miss. The
price of sorting is a jump, of the size of the rule's error, wherever the order changes.
"""

import math

from bayes_ldv._numerics.compiler import (
    Array,
    Indices,
    compiled,
    integer_scratch,
    scratch,
)
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row
from bayes_ldv._numerics.orthant.base import OrthantKernel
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


class Reordered(OrthantKernel):
    # Applied to each sorted row.
    inner: Kernel

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        d, pairs = self.d, len(shared.correlations)
        limits, covariance, order, source = scratch(d), scratch(d, d), integer_scratch(d), integer_scratch(pairs)
        sorted_limits, triangle = scratch(d, TILE), scratch(pairs)
        log_p, by_limit, by_pair = scratch(TILE), scratch(d, TILE), scratch(pairs, TILE)
        for i in range(n):
            unpack(d, shared.correlations, covariance)
            for k in range(d):
                limits[k] = row.limits[k, i]
            _sort(d, limits, covariance, order)
            for k in range(d):
                sorted_limits[k, 0] = row.limits[order[k], i]
                for j in range(k + 1, d):
                    pair = pair_position(d, k, j)
                    source[pair] = pair_position(d, min(order[k], order[j]), max(order[k], order[j]))
                    triangle[pair] = shared.correlations[source[pair]]
            self.inner.evaluate(1, sorted_limits, triangle, value=log_p, by_index=by_limit, by_shared=by_pair)
            value[i] = log_p[0]
            for k in range(d):
                slope.limits[order[k], i] = by_limit[k, 0]
            for pair in range(pairs):
                slope.correlations[source[pair], i] = by_pair[pair, 0]
