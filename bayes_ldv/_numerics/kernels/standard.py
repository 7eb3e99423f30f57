"""Log probabilities and densities of standardised errors. None has shared parameters or data.

A `_cdf` kernel takes one index, the upper limit. A `_between` kernel takes two, an interval's middle and its width.
"""

import math

import numpy as np

from bayes_ldv._numerics.compiler import Array, compiled, floats, procedure, wide_vectors
from bayes_ldv._numerics.elementary import exp, log, log1p, one_minus_exp
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.normal import LOG_SQRT_2PI, log_cdf_rows

# Below this width times max(1, |middle|), a difference of two CDFs loses more digits than the series drops.
_NARROW = 5e-3


@procedure
def normal_density(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    x, result = floats(index, TILE), floats(out, (2, TILE))
    for i in range(n):
        result[0, i] = -0.5 * x[i] * x[i] - LOG_SQRT_2PI
        result[1, i] = -x[i]
    return 0


@procedure
def normal_between(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    middle, width = floats(index, TILE), floats(index + 8 * TILE, TILE)
    value, by_middle, by_width = floats(out, TILE), floats(out + 8 * TILE, TILE), floats(out + 16 * TILE, TILE)
    work = np.empty((5, TILE))
    end, log_high, mills_high, log_ratio, mills_low = work[0], work[1], work[2], work[3], work[4]
    # Mirror the interval into the left half, where the CDF keeps its relative accuracy.
    for i in range(n):
        end[i] = 0.5 * width[i] - abs(middle[i])
    log_cdf_rows(n, end, log_high, mills_high)
    for i in range(n):
        end[i] -= width[i]
    log_cdf_rows(n, end, log_ratio, mills_low)
    share = end
    for i in range(n):
        share[i] = one_minus_exp(log_ratio[i] - log_high[i])
    for i in range(n):
        value[i] = log_high[i] + log(share[i])
    for i in range(n):
        high, low = mills_high[i] / share[i], mills_low[i] * (1.0 - share[i]) / share[i]
        by_middle[i] = low - high if middle[i] > 0.0 else high - low
        by_width[i] = 0.5 * (high + low)
    for i in range(n):
        m, w = middle[i], width[i]
        if w * max(1.0, abs(m)) < _NARROW:
            value[i] = math.log(w) - 0.5 * m * m - LOG_SQRT_2PI + w * w * (m * m - 1.0) / 24.0
            by_middle[i] = m * (w * w / 12.0 - 1.0)
            by_width[i] = 1.0 / w + w * (m * m - 1.0) / 12.0
    return 0


@compiled
def _logistic_rows(n: int, x: Array, log_cdf: Array, slope: Array) -> None:
    wide_vectors()
    for i in range(n):
        slope[i] = exp(-abs(x[i]))
    for i in range(n):
        odds = slope[i]
        log_cdf[i] = (x[i] if x[i] < 0.0 else 0.0) - log1p(odds)
        slope[i] = (1.0 if x[i] < 0.0 else odds) / (1.0 + odds)


@procedure
def logistic_cdf(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    result = floats(out, (2, TILE))
    _logistic_rows(n, floats(index, TILE), result[0], result[1])
    return 0


@procedure
def logistic_between(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """F(b) - F(a) = F(b) F(-a) (1 - exp(a - b)), which involves no cancellation."""
    middle, width = floats(index, TILE), floats(index + 8 * TILE, TILE)
    value, by_middle, by_width = floats(out, TILE), floats(out + 8 * TILE, TILE), floats(out + 16 * TILE, TILE)
    work = np.empty((3, TILE))
    end, log_low, slope_low = work[0], work[1], work[2]
    for i in range(n):
        end[i] = 0.5 * width[i] + middle[i]
    _logistic_rows(n, end, value, by_middle)
    for i in range(n):
        end[i] = 0.5 * width[i] - middle[i]
    _logistic_rows(n, end, log_low, slope_low)
    share = end
    for i in range(n):
        share[i] = one_minus_exp(-width[i])
    for i in range(n):
        value[i] += log_low[i] + log(share[i])
    for i in range(n):
        by_width[i] = 0.5 * (by_middle[i] + slope_low[i]) + (1.0 - share[i]) / share[i]
        by_middle[i] -= slope_low[i]
    return 0


@procedure
def gumbel_cdf(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """F(x) = exp(-exp(-x))."""
    x, result = floats(index, TILE), floats(out, (2, TILE))
    for i in range(n):
        rate = exp(-x[i])
        result[0, i], result[1, i] = -rate, rate
    return 0


@procedure
def mirrored_gumbel_cdf(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """F(x) = 1 - exp(-exp(x))."""
    x, value, slope = floats(index, TILE), floats(out, TILE), floats(out + 8 * TILE, TILE)
    work = np.empty((2, TILE))
    rate, cdf = work[0], work[1]
    for i in range(n):
        rate[i] = exp(x[i])
    for i in range(n):
        cdf[i] = one_minus_exp(-rate[i])
    # Far to the left F(x) is exp(x) to the last digit, and would underflow.
    for i in range(n):
        value[i] = x[i] if x[i] < -40.0 else log(cdf[i])
    for i in range(n):
        slope[i] = 1.0 if x[i] < -40.0 else exp(x[i] - rate[i]) / cdf[i]
    return 0
