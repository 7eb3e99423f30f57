"""The probability in three or four dimensions with relative accuracy, however small it is.

P is the integral of f(x) = phi(x) P(the others | x) up to the lowest limit. log f is concave, with curvature
of at least 1, which bounds where f matters. Panels are trimmed or halved until they also integrate f' and (x f)'
correctly. The exact answers come from a panel's ends, so a cliff between an end and the nearest node is noticed.
"""

import math

import numpy as np

from bayes_ldv._numerics.compiler import Array, at, call_procedure, compiled, floats, integers, keep, procedure
from bayes_ldv._numerics.elementary import exp
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.normal import LOG_SQRT_2PI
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
# Rows of the work array. Four limits come first, then three conditional ones, and the inner kernel's seven results.
_LIMITS, _LOG_F, _SLOPE = 4, 7, 8
_F, _PEAK, _TOTAL, _SPLITS, _SMALL, _ROWS = range(14, 20)


@compiled
def _conditional(n: int, b: Array, matrix: Array, given: int, options: int, rows: Array) -> None:
    """The inner kernel's results for the other variables, from row _LOG_F on."""
    d, kernel, small = len(matrix), integers(options + 8, 2), at(rows[_SMALL])
    inner, triangle = floats(small, (d - 1, d - 1)), floats(small + 8 * d * d, 3)
    given_one(n, d, b, matrix, given, floats(at(rows[_LIMITS]), (d - 1, TILE)), inner)
    for k in range(d - 1):
        for j in range(k + 1, d - 1):
            triangle[pair_position(d - 1, k, j)] = inner[k, j]
    call_procedure(kernel[0], (n, at(rows[_LIMITS]), at(triangle), 0, kernel[1], at(rows[_LOG_F])))


@compiled
def _integrand(n: int, matrix: Array, given: int, options: int, rows: Array) -> None:
    """log f, less a constant, and its slope, at the points in the first rows."""
    _conditional(n, rows, matrix, given, options, rows)
    for i in range(n):
        rows[_LOG_F, i] -= 0.5 * rows[given, i] * rows[given, i]
        rows[_F, i] = -rows[given, i]
    for k in range(len(matrix) - 1):
        r = matrix[given, k + (k >= given)]
        rate = r / math.sqrt(1.0 - r * r)
        for i in range(n):
            rows[_F, i] -= rate * rows[_SLOPE + k, i]
    for i in range(n):
        rows[_SLOPE, i] = rows[_F, i]


@compiled
def _settle(row: int, low: float, high: float, start: int, rows: Array, stack: Array, size: int) -> int:
    """Add an evaluated panel to its row's total, or stack what is to replace it. Return the stack's size."""
    log_f, slope, f = rows[_LOG_F, start:], rows[_SLOPE, start:], rows[_F, start:]
    width, peak = high - low, rows[_PEAK, row]
    area, rise, moment, top = 0.0, 0.0, 0.0, 0
    for m in range(_POINTS):
        term = _W[m] * f[m]
        change = term * slope[m] * width if term > 0.0 else 0.0
        area, rise, moment = area + term, rise + change, moment + term + (_X[m] - 0.5) * change
        top = m if log_f[m] > log_f[top] else top
    error = abs(rise - f[_POINTS - 1] + f[0]) + abs(moment - 0.5 * (f[_POINTS - 1] + f[0]))
    # Rounding in log f sets a floor under the error.
    tolerance = (_TOLERANCE + 1e-14 * abs(peak)) * (area * width + rows[_TOTAL, row])
    # A narrow peak may hide beside the highest point, but not above its tangent.
    uphill = min(top + 1, _POINTS - 1) if slope[top] > 0.0 else max(top - 1, 0)
    hidden = slope[top] * width * (_X[uphill] - _X[top])
    negligible = log_f[top] + hidden < peak - 2.0 * _DROP
    exhausted = rows[_SPLITS, row] >= _MOST_SPLITS
    if negligible or exhausted or (error * width <= tolerance and hidden < 2.0 + 1e-14 * abs(peak)):
        rows[_TOTAL, row] += area * width
        return size
    rows[_SPLITS, row] += 1.0

    left, right, level = max(top - 1, 0), min(top + 1, _POINTS - 1), min(peak - _DROP, log_f[top] - 5.0)
    while left > 0 and log_f[left] > level:
        left -= 1
    while right < _POINTS - 1 and log_f[right] > level:
        right += 1
    begin, end = low + width * _X[left], high - width * (1.0 - _X[right])
    if end - begin < 0.75 * width:
        stack[size, 0], stack[size, 1], stack[size, 2] = row, begin, end
        return size + 1
    middle = 0.5 * (begin + end)
    stack[size, 0], stack[size, 1], stack[size, 2] = row, begin, middle
    stack[size + 1, 0], stack[size + 1, 1], stack[size + 1, 2] = row, middle, end
    return size + 2


@compiled
def _integrate(n: int, b: Array, matrix: Array, given: int, options: int, rows: Array, stack: Array) -> None:
    for i in range(n):
        for k in range(len(matrix)):
            rows[k, i] = b[k, i]
        rows[given, i] = min(b[given, i], 0.0)
    _integrand(n, matrix, given, options, rows)
    # The batch being evaluated is copied to the foot of the stack.
    size = _BATCH
    for i in range(n):
        x, slope = rows[given, i], rows[_SLOPE, i]
        far = abs(slope) + math.sqrt(slope * slope + 2.0 * _DROP)
        below, above = (2.0 * _DROP / far, far) if slope > 0.0 else (far, 2.0 * _DROP / far)
        rows[_PEAK, i], rows[_TOTAL, i], rows[_SPLITS, i] = rows[_LOG_F, i], 0.0, 0.0
        stack[size, 0], stack[size, 1], stack[size, 2] = i, x - below, min(x + above, b[given, i])
        size += 1

    while size > _BATCH:
        batch = min(size - _BATCH, _BATCH)
        size -= batch
        for p in range(batch):
            for k in range(3):
                stack[p, k] = stack[size + p, k]
            for k in range(len(matrix)):
                limit = b[k, int(stack[p, 0])]
                for m in range(_POINTS):
                    x = stack[p, 1] + (stack[p, 2] - stack[p, 1]) * _X[m]
                    rows[k, p * _POINTS + m] = x if k == given else limit
        _integrand(batch * _POINTS, matrix, given, options, rows)
        for p in range(batch):
            row = int(stack[p, 0])
            peak, log_f, f = rows[_PEAK, row], rows[_LOG_F, p * _POINTS :], rows[_F, p * _POINTS :]
            for m in range(_POINTS):
                peak = max(peak, log_f[m])
            rows[_TOTAL, row] *= exp(rows[_PEAK, row] - peak)
            rows[_PEAK, row] = peak
            for m in range(_POINTS):
                f[m] = exp(log_f[m] - peak)
            size = _settle(row, stack[p, 1], stack[p, 2], p * _POINTS, rows, stack, size)


@procedure
def nested_tail(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """Its settings are d and the kernel for one dimension fewer."""
    d = integers(options, 1)[0]
    pairs = d * (d - 1) // 2
    b, result = floats(index, (d, TILE)), floats(out, (1 + d + pairs, TILE))
    work, stack = np.empty((_ROWS + 2 + d, TILE)), np.empty((_BATCH + n * (_MOST_SPLITS + 1), 3))
    rows = floats(at(work), (_ROWS + 2 + d, TILE))
    matrix, members = floats(at(rows[_ROWS]), (d, d)), integers(at(rows[_ROWS + 1]), TILE)
    group = floats(at(rows[_ROWS + 2]), (d, TILE))
    unpack(d, floats(shared, pairs), matrix)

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
            _integrate(count, group, matrix, given, options, rows, floats(at(stack), stack.shape))
        for j in range(count):
            result[0, members[j]] = rows[_PEAK, j] + math.log(rows[_TOTAL, j]) - LOG_SQRT_2PI

    for k in range(d):
        _conditional(n, b, matrix, k, options, rows)
        for i in range(n):
            result[1 + k, i] = exp(rows[_LOG_F, i] - 0.5 * b[k, i] * b[k, i] - result[0, i] - LOG_SQRT_2PI)
        for j in range(k + 1, d):
            slope, scale = result[1 + d + pair_position(d, k, j)], 1.0 / math.sqrt(1.0 - matrix[k, j] * matrix[k, j])
            for i in range(n):
                # An infinite limit has no effect, though it leaves the inner derivatives undefined.
                slope[i] = 0.0 if result[1 + k, i] == 0.0 else result[1 + k, i] * rows[_LOG_F + j, i] * scale
    keep(work)
    keep(stack)
    return 0
