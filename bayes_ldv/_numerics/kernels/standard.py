"""Log probabilities and densities of standardised errors: at a point x, below it, or in an interval."""

import math

from bayes_ldv._numerics.compiler import Array, compiled, scratch, wide_vectors
from bayes_ldv._numerics.elementary import exp, log, log1p, one_minus_exp
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row, index
from bayes_ldv._numerics.normal import LOG_SQRT_2PI, log_cdf_rows

# Below this width times max(1, |middle|), a difference of two CDFs loses more digits than the series drops.
_NARROW = 5e-3


class NormalDensity(Kernel):
    x = index()

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        for i in range(n):
            value[i] = -0.5 * row.x[i] * row.x[i] - LOG_SQRT_2PI
            slope.x[i] = -row.x[i]


class NormalBetween(Kernel):
    middle, width = index(), index()

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        end, log_high, mills_high = scratch(TILE), scratch(TILE), scratch(TILE)
        log_low, mills_low = scratch(TILE), scratch(TILE)
        # Mirror the interval into the left half, where the CDF keeps its relative accuracy.
        for i in range(n):
            end[i] = 0.5 * row.width[i] - abs(row.middle[i])
        log_cdf_rows(n, end, log_high, mills_high)
        for i in range(n):
            end[i] -= row.width[i]
        log_cdf_rows(n, end, log_low, mills_low)
        share = end
        for i in range(n):
            share[i] = one_minus_exp(log_low[i] - log_high[i])
        for i in range(n):
            value[i] = log_high[i] + log(share[i])
        for i in range(n):
            high, low = mills_high[i] / share[i], mills_low[i] * (1.0 - share[i]) / share[i]
            slope.middle[i] = low - high if row.middle[i] > 0.0 else high - low
            slope.width[i] = 0.5 * (high + low)
        for i in range(n):
            m, w = row.middle[i], row.width[i]
            if w * max(1.0, abs(m)) < _NARROW:
                value[i] = math.log(w) - 0.5 * m * m - LOG_SQRT_2PI + w * w * (m * m - 1.0) / 24.0
                slope.middle[i] = m * (w * w / 12.0 - 1.0)
                slope.width[i] = 1.0 / w + w * (m * m - 1.0) / 12.0


@compiled
def _logistic_rows(n: int, x: Array, log_cdf: Array, slope: Array) -> None:
    wide_vectors()
    for i in range(n):
        slope[i] = exp(-abs(x[i]))
    for i in range(n):
        odds = slope[i]
        log_cdf[i] = (x[i] if x[i] < 0.0 else 0.0) - log1p(odds)
        slope[i] = (1.0 if x[i] < 0.0 else odds) / (1.0 + odds)


class LogisticCdf(Kernel):
    x = index()

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        _logistic_rows(n, row.x, value, slope.x)


class LogisticBetween(Kernel):
    """F(b) - F(a) = F(b) F(-a) (1 - exp(a - b)), which involves no cancellation."""

    middle, width = index(), index()

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        end, log_low, slope_low = scratch(TILE), scratch(TILE), scratch(TILE)
        for i in range(n):
            end[i] = 0.5 * row.width[i] + row.middle[i]
        _logistic_rows(n, end, value, slope.middle)
        for i in range(n):
            end[i] = 0.5 * row.width[i] - row.middle[i]
        _logistic_rows(n, end, log_low, slope_low)
        share = end
        for i in range(n):
            share[i] = one_minus_exp(-row.width[i])
        for i in range(n):
            value[i] += log_low[i] + log(share[i])
        for i in range(n):
            slope.width[i] = 0.5 * (slope.middle[i] + slope_low[i]) + (1.0 - share[i]) / share[i]
            slope.middle[i] -= slope_low[i]


class GumbelCdf(Kernel):
    """F(x) = exp(-exp(-x))."""

    x = index()

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        for i in range(n):
            rate = exp(-row.x[i])
            value[i], slope.x[i] = -rate, rate


class MirroredGumbelCdf(Kernel):
    """F(x) = 1 - exp(-exp(x))."""

    x = index()

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        rate, cdf = scratch(TILE), scratch(TILE)
        for i in range(n):
            rate[i] = exp(row.x[i])
        for i in range(n):
            cdf[i] = one_minus_exp(-rate[i])
        # Far to the left F(x) is exp(x) to the last digit, and would underflow.
        for i in range(n):
            value[i] = row.x[i] if row.x[i] < -40.0 else log(cdf[i])
        for i in range(n):
            slope.x[i] = 1.0 if row.x[i] < -40.0 else exp(row.x[i] - rate[i]) / cdf[i]
