"""The probability in three or four dimensions with relative accuracy, however small it is.

P is the integral of f(x) = phi(x) P(the others | x) up to the lowest limit. log f is concave, with curvature
of at least 1, which bounds where f matters. Panels are trimmed or halved until they also integrate f' and (x f)'
correctly. The exact answers come from a panel's ends, so a cliff between an end and the nearest node is noticed.
"""

import math

import numpy as np

from bayes_ldv._numerics.compiler import (
    Array,
    Matrix,
    compiled,
    inlined,
    integer_scratch,
    routine,
    scratch,
)
from bayes_ldv._numerics.elementary import exp
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row, Rows
from bayes_ldv._numerics.normal import LOG_SQRT_2PI
from bayes_ldv._numerics.orthant.base import OrthantKernel
from bayes_ldv._numerics.orthant.conditioning import given_one
from bayes_ldv._numerics.orthant.legendre import NODES, WEIGHTS
from bayes_ldv._numerics.orthant.matrices import pair_position, unpack

_COUNT = 19
_POINTS = _COUNT + 2
_BATCH = TILE // _POINTS
_X = np.array([0.0, *NODES[_COUNT, :_COUNT], 1.0])
_W = np.array([0.0, *WEIGHTS[_COUNT, :_COUNT], 0.0])
_DROP = 28.0
_TOLERANCE = 2e-9
_MOST_SPLITS = 100
# What is known of each row's integral, which is total * exp(peak).
_PEAK, _TOTAL, _SPLITS, _TALLIES = range(4)
# A panel on the stack: the row that it belongs to, and its ends.
_ROW, _LOW, _HIGH, _PANEL = range(4)


@inlined
def _push(stack: Array, size: int, row: int, low: float, high: float) -> int:
    stack[size, _ROW], stack[size, _LOW], stack[size, _HIGH] = row, low, high
    return size + 1


@compiled
def _settle(panel: Array, log_f: Array, slope: Array, tally: Array, stack: Array, size: int) -> int:
    """Add an evaluated panel to its row's total, or stack what is to replace it. Return the stack's size."""
    row, low, high, f = int(panel[_ROW]), panel[_LOW], panel[_HIGH], scratch(_POINTS)
    width, peak = high - low, tally[_PEAK, row]
    for m in range(_POINTS):
        peak = max(peak, log_f[m])
    tally[_TOTAL, row] *= exp(tally[_PEAK, row] - peak)
    tally[_PEAK, row] = peak
    for m in range(_POINTS):
        f[m] = exp(log_f[m] - peak)

    area, rise, moment, top = 0.0, 0.0, 0.0, 0
    for m in range(_POINTS):
        term = _W[m] * f[m]
        change = term * slope[m] * width if term > 0.0 else 0.0
        area, rise, moment = area + term, rise + change, moment + term + (_X[m] - 0.5) * change
        top = m if log_f[m] > log_f[top] else top
    error = abs(rise - f[_POINTS - 1] + f[0]) + abs(moment - 0.5 * (f[_POINTS - 1] + f[0]))
    # Rounding in log f sets a floor under the error.
    tolerance = (_TOLERANCE + 1e-14 * abs(peak)) * (area * width + tally[_TOTAL, row])
    # A narrow peak may hide beside the highest point, but not above its tangent.
    uphill = min(top + 1, _POINTS - 1) if slope[top] > 0.0 else max(top - 1, 0)
    hidden = slope[top] * width * (_X[uphill] - _X[top])
    negligible = log_f[top] + hidden < peak - 2.0 * _DROP
    exhausted = tally[_SPLITS, row] >= _MOST_SPLITS
    if negligible or exhausted or (error * width <= tolerance and hidden < 2.0 + 1e-14 * abs(peak)):
        tally[_TOTAL, row] += area * width
        return size
    tally[_SPLITS, row] += 1.0

    left, right, level = max(top - 1, 0), min(top + 1, _POINTS - 1), min(peak - _DROP, log_f[top] - 5.0)
    while left > 0 and log_f[left] > level:
        left -= 1
    while right < _POINTS - 1 and log_f[right] > level:
        right += 1
    begin, end = low + width * _X[left], high - width * (1.0 - _X[right])
    if end - begin < 0.75 * width:
        return _push(stack, size, row, begin, end)
    middle = 0.5 * (begin + end)
    return _push(stack, _push(stack, size, row, begin, middle), row, middle, end)


class NestedTail(OrthantKernel):
    # The kernel for one dimension fewer.
    inner: Kernel

    @routine
    def conditional(self, n: int, b: Rows, matrix: Matrix, given: int, log_f: Row, slope: Row, by_limit: Rows) -> None:
        """log f less a constant, its slope, and the inner kernel's slopes in the other variables' limits."""
        d, pairs = self.d, self.inner.n_shared
        limits, inner, triangle = scratch(d - 1, TILE), scratch(d - 1, d - 1), scratch(pairs)
        given_one(n, d, b, matrix, given, limits, inner)
        for k in range(d - 1):
            for j in range(k + 1, d - 1):
                triangle[pair_position(d - 1, k, j)] = inner[k, j]
        self.inner.evaluate(n, limits, triangle, value=log_f, by_index=by_limit, by_shared=scratch(pairs, TILE))
        for i in range(n):
            log_f[i] -= 0.5 * b[given, i] * b[given, i]
            slope[i] = -b[given, i]
        for k in range(d - 1):
            r = matrix[given, k + (k >= given)]
            rate = r / math.sqrt(1.0 - r * r)
            for i in range(n):
                slope[i] -= rate * by_limit[k, i]

    @routine
    def integrate(self, n: int, b: Rows, matrix: Matrix, given: int, log_p: Row) -> None:
        d, tally = self.d, scratch(_TALLIES, TILE)
        points, log_f, slope, by_limit = scratch(d, TILE), scratch(TILE), scratch(TILE), scratch(d - 1, TILE)
        stack, batch, size = scratch(n * (_MOST_SPLITS + 1), _PANEL), scratch(_BATCH, _PANEL), 0
        for i in range(n):
            for k in range(d):
                points[k, i] = b[k, i]
            points[given, i] = min(b[given, i], 0.0)
        self.conditional(n, points, matrix, given, log_f, slope, by_limit)
        for i in range(n):
            x, far = points[given, i], abs(slope[i]) + math.sqrt(slope[i] * slope[i] + 2.0 * _DROP)
            below, above = (2.0 * _DROP / far, far) if slope[i] > 0.0 else (far, 2.0 * _DROP / far)
            tally[_PEAK, i], tally[_TOTAL, i], tally[_SPLITS, i] = log_f[i], 0.0, 0.0
            size = _push(stack, size, i, x - below, min(x + above, b[given, i]))

        while size > 0:
            count = min(size, _BATCH)
            size -= count
            for p in range(count):
                for k in range(_PANEL):
                    batch[p, k] = stack[size + p, k]
                for k in range(d):
                    limit = b[k, int(batch[p, _ROW])]
                    for m in range(_POINTS):
                        x = batch[p, _LOW] + (batch[p, _HIGH] - batch[p, _LOW]) * _X[m]
                        points[k, p * _POINTS + m] = x if k == given else limit
            self.conditional(count * _POINTS, points, matrix, given, log_f, slope, by_limit)
            for p in range(count):
                start, stop = p * _POINTS, (p + 1) * _POINTS
                size = _settle(batch[p], log_f[start:stop], slope[start:stop], tally, stack, size)
        for i in range(n):
            log_p[i] = tally[_PEAK, i] + math.log(tally[_TOTAL, i]) - LOG_SQRT_2PI

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        d, b = self.d, row.limits
        matrix, members, group, log_p = scratch(d, d), integer_scratch(TILE), scratch(d, TILE), scratch(TILE)
        unpack(d, shared.correlations, matrix)

        # Given the variable with the lowest limit, the others are least likely to be in their own tail.
        for given in range(d):
            count = 0
            for i in range(n):
                lowest = 0
                for k in range(d):
                    group[k, count] = b[k, i]
                    lowest = k if b[k, i] < b[lowest, i] else lowest
                members[count] = i
                count += lowest == given
            if count > 0:
                self.integrate(count, group, matrix, given, log_p)
            for j in range(count):
                value[members[j]] = log_p[j]

        log_f, unused, by_other = scratch(TILE), scratch(TILE), scratch(d - 1, TILE)
        for k in range(d):
            by_limit = slope.limits[k]
            self.conditional(n, b, matrix, k, log_f, unused, by_other)
            for i in range(n):
                by_limit[i] = exp(log_f[i] - value[i] - LOG_SQRT_2PI)
            for j in range(k + 1, d):
                by_pair = slope.correlations[pair_position(d, k, j)]
                scale = 1.0 / math.sqrt(1.0 - matrix[k, j] * matrix[k, j])
                for i in range(n):
                    # An infinite limit has no effect, though it leaves the inner derivatives undefined.
                    by_pair[i] = 0.0 if by_limit[i] == 0.0 else by_limit[i] * by_other[j - 1, i] * scale
