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
_LIMITS, _LOG_F = 4, 7
_SLOPE, _F, _PEAK, _TOTAL, _SPLITS, _SMALL, _ROWS = range(14, 21)


@procedure
def conditional(n: int, limits: int, matrix_at: int, given: int, options: int, rows_at: int) -> int:
    """The inner kernel's results for the other variables, from row _LOG_F on, and the slope of log f.

    The kernel's value is turned into log f, less a constant. `options` are those of `nested_tail`.
    """
    settings = integers(options, 3)
    d = settings[0]
    b, matrix, rows = floats(limits, (d, TILE)), floats(matrix_at, (d, d)), floats(rows_at, (_ROWS, TILE))
    small, inner_limits = at(rows[_SMALL]), at(rows[_LIMITS])
    inner, triangle = floats(small, (d - 1, d - 1)), floats(small + 8 * d * d, 3)
    given_one(n, d, b, matrix, given, floats(inner_limits, (d - 1, TILE)), inner)
    for k in range(d - 1):
        for j in range(k + 1, d - 1):
            triangle[pair_position(d - 1, k, j)] = inner[k, j]
    call_procedure(settings[1], (n, inner_limits, at(triangle), 0, settings[2], at(rows[_LOG_F])))
    for i in range(n):
        rows[_LOG_F, i] -= 0.5 * b[given, i] * b[given, i]
        rows[_SLOPE, i] = -b[given, i]
    for k in range(d - 1):
        r = matrix[given, k + (k >= given)]
        rate = r / math.sqrt(1.0 - r * r)
        for i in range(n):
            rows[_SLOPE, i] -= rate * rows[_LOG_F + 1 + k, i]
    return 0


@compiled
def _settle(row: int, low: float, high: float, start: int, rows: Array, stack: Array, size: int) -> int:
    """Add an evaluated panel to its row's total, or stack what is to replace it. Return the stack's size."""
    first = at(rows) + 8 * start
    log_f, slope = floats(first + 8 * TILE * _LOG_F, _POINTS), floats(first + 8 * TILE * _SLOPE, _POINTS)
    f = floats(first + 8 * TILE * _F, _POINTS)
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


@procedure
def integrate(n: int, limits: int, matrix: int, given: int, options: int, rows_at: int) -> int:
    """Leave the integral of f, as total * exp(peak), in the work array. `options` are those of `nested_tail`."""
    settings = integers(options, 4)
    d, evaluate = settings[0], settings[3]
    b, rows = floats(limits, (d, TILE)), floats(rows_at, (_ROWS, TILE))
    stack = np.empty((_BATCH + n * (_MOST_SPLITS + 1), 3))
    for i in range(n):
        for k in range(d):
            rows[k, i] = b[k, i]
        rows[given, i] = min(b[given, i], 0.0)
    call_procedure(evaluate, (n, rows_at, matrix, given, options, rows_at))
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
            for k in range(d):
                limit = b[k, int(stack[p, 0])]
                for m in range(_POINTS):
                    x = stack[p, 1] + (stack[p, 2] - stack[p, 1]) * _X[m]
                    rows[k, p * _POINTS + m] = x if k == given else limit
        call_procedure(evaluate, (batch * _POINTS, rows_at, matrix, given, options, rows_at))
        for p in range(batch):
            row = int(stack[p, 0])
            peak, first = rows[_PEAK, row], rows_at + 8 * p * _POINTS
            log_f, f = floats(first + 8 * TILE * _LOG_F, _POINTS), floats(first + 8 * TILE * _F, _POINTS)
            for m in range(_POINTS):
                peak = max(peak, log_f[m])
            rows[_TOTAL, row] *= exp(rows[_PEAK, row] - peak)
            rows[_PEAK, row] = peak
            for m in range(_POINTS):
                f[m] = exp(log_f[m] - peak)
            size = _settle(row, stack[p, 1], stack[p, 2], p * _POINTS, rows, stack, size)
    return 0


@procedure
def nested_tail(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """Its settings are d, the kernel for one dimension fewer, and kernels of `conditional` and `integrate`."""
    settings = integers(options, 6)
    d, evaluate, quadrature = settings[0], settings[3], settings[5]
    pairs = d * (d - 1) // 2
    b, result = floats(index, (d, TILE)), floats(out, (1 + d + pairs, TILE))
    work = np.empty((_ROWS + 2 + d, TILE))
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
            call_procedure(quadrature, (count, at(group), at(matrix), given, options, at(rows)))
        for j in range(count):
            result[0, members[j]] = rows[_PEAK, j] + math.log(rows[_TOTAL, j]) - LOG_SQRT_2PI

    for k in range(d):
        call_procedure(evaluate, (n, index, at(matrix), k, options, at(rows)))
        for i in range(n):
            result[1 + k, i] = exp(rows[_LOG_F, i] - result[0, i] - LOG_SQRT_2PI)
        for j in range(k + 1, d):
            slope, scale = result[1 + d + pair_position(d, k, j)], 1.0 / math.sqrt(1.0 - matrix[k, j] * matrix[k, j])
            for i in range(n):
                # An infinite limit has no effect, though it leaves the inner derivatives undefined.
                slope[i] = 0.0 if result[1 + k, i] == 0.0 else result[1 + k, i] * rows[_LOG_F + j, i] * scale
    keep(work)
    return 0
