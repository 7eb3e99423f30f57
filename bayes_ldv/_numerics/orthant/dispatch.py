"""Check the inputs, and send each row of a tile to the method that is accurate for it."""

import math

from bayes_ldv._numerics.compiler import (
    Array,
    compiled,
    integer_scratch,
    scratch,
)
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row
from bayes_ldv._numerics.orthant.asymptote import asymptote
from bayes_ldv._numerics.orthant.base import OrthantKernel
from bayes_ldv._numerics.orthant.matrices import cholesky, unpack
from bayes_ldv._numerics.orthant.trivariate import ROUGH_FLOOR, RoughTrivariate

# Larger limits count as infinite. Their squares must not overflow, even when divided by a tiny variance.
_HUGE = 1e100
# From dimension 5 the two methods differ by more than rounding, so they are blended over this range of log P.
_BLEND_LOW, _BLEND_HIGH = -23.0, -19.0


@compiled
def _blend(slopes: Array, i: int, weight: float, drift: float, tail: Array, j: int) -> None:
    """Mix column j of the tail's slopes into column i. With no weight, what was there may be NaN."""
    for k in range(len(slopes)):
        slopes[k, i] = (weight + drift) * slopes[k, i] + (1.0 - weight) * tail[k, j] if weight else tail[k, j]


class Orthant(OrthantKernel):
    ordinary: Kernel
    tail: Kernel
    # Rows below this log P go to the tail's method, as well as those for which Plackett's sum would lose digits.
    least: float = -math.inf
    mend = asymptote

    def roughened(self, accuracy: float) -> Kernel:
        if self.d != 3:
            return self
        return Orthant(d=3, ordinary=RoughTrivariate(accuracy=accuracy), tail=self, least=ROUGH_FLOOR)

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        d, pairs = self.d, len(shared.correlations)
        limits, lowest, matrix, factor = scratch(d, TILE), scratch(TILE), scratch(d, d), scratch(d, d)
        unpack(d, shared.correlations, matrix)
        pivot = cholesky(d, matrix, factor)
        for i in range(n):
            lowest[i] = 0.0 if pivot > 0.0 else math.nan
        for k in range(d):
            for i in range(n):
                b = row.limits[k, i]
                limits[k, i] = _HUGE if b > _HUGE else b
                lowest[i] = b if b < lowest[i] or b != b else lowest[i]
        if pivot > 0.0:
            self.ordinary.evaluate(
                n, limits, shared.correlations, value=value, by_index=slope.limits, by_shared=slope.correlations
            )

        count, chosen = 0, integer_scratch(TILE)
        for i in range(n):
            # Plackett's sum has terms as large as Phi(lowest limit), and may lose five digits to cancellation.
            floor = _BLEND_HIGH if d > 4 else -11.0 - min(0.5 * lowest[i] * lowest[i], 8.0)
            if not lowest[i] >= -_HUGE:
                value[i] = -math.inf if lowest[i] < 0.0 else math.nan
                for k in range(d):
                    slope.limits[k, i] = math.nan
                for k in range(pairs):
                    slope.correlations[k, i] = math.nan
            elif not value[i] > max(floor, self.least):
                chosen[count] = i
                count += 1
        if count == 0:
            return

        for k in range(d):
            for j in range(count):
                limits[k, j] = limits[k, chosen[j]]
        tail, by_limit, by_pair = scratch(TILE), scratch(d, TILE), scratch(pairs, TILE)
        self.tail.evaluate(count, limits, shared.correlations, value=tail, by_index=by_limit, by_shared=by_pair)
        # From dimension 3, a nearly singular matrix magnifies the rounding that spoils the derivatives.
        self.mend(count, limits, matrix, -1e10 if d == 2 else -max(1e10 * pivot, 1e5), tail, by_limit, by_pair)
        for j in range(count):
            i, weight, drift = chosen[j], 0.0, 0.0
            if d > 4 and value[i] > _BLEND_LOW:
                x = (value[i] - _BLEND_LOW) / (_BLEND_HIGH - _BLEND_LOW)
                weight = x * x * x * (10.0 + x * (6.0 * x - 15.0))
                drift = 30.0 * (x * (1.0 - x)) ** 2 / (_BLEND_HIGH - _BLEND_LOW) * (value[i] - tail[j])
            value[i] = weight * value[i] + (1.0 - weight) * tail[j] if weight else tail[j]
            _blend(slope.limits, i, weight, drift, by_limit, j)
            _blend(slope.correlations, i, weight, drift, by_pair, j)
