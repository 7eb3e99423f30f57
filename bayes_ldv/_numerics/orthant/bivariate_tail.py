"""The bivariate probability with relative accuracy, however small it is.

Plackett's identity is integrated from rho = -1, so that nothing cancels. With t**2 = (1 + r) / (1 - r),

    P = max(0, Phi(h) - Phi(-k)) + exp(-A - C) / pi * integral of exp(-A / t**2 - C t**2) / (1 + t**2) dt,

where A = (h + k)**2 / 8 and C = (h - k)**2 / 8. Each row gets its own panels in log t, around the exponent's peak.
"""

import math
from typing import Annotated

from bayes_ldv._numerics.compiler import (
    Array,
    IntegerVector,
    Shaped,
    integer_scratch,
    routine,
    scratch,
    wide_vectors,
)
from bayes_ldv._numerics.elementary import exp, log, one_minus_exp
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row, Rows
from bayes_ldv._numerics.kernels.normal_cdf import NormalCdf
from bayes_ldv._numerics.normal import LOG_SQRT_2PI
from bayes_ldv._numerics.orthant.base import OrthantKernel
from bayes_ldv._numerics.orthant.legendre import NODES, WEIGHTS

_COUNT = 20
_DROP = 31.0
_WIDEST_PANEL = 1.2
# Keeps log t finite when h = k or h = -k, and moves the limits by only 1e-20.
_FLOOR = 1e-40
# Beyond this exponent, rounding hides the shape of the integrand, and the log of the integral is negligible.
_UNRESOLVED = 1e14
# A table has a column for each row of the tile, or for each panel. A panel inherits the entries before _LOW.
_ALONG, _ACROSS, _PEAK, _LOW, _HIGH, _SUM, _T, _ENTRIES = range(8)


@routine
def _sum_panels(size: int, panels: Annotated[Array, Shaped(_ENTRIES, TILE)], owner: IntegerVector, total: Row) -> None:
    """Add each panel's integral to the total of the row that owns it."""
    wide_vectors()
    for i in range(size):
        panels[_SUM, i] = 0.0
    for node in range(_COUNT):
        x, weight = NODES[_COUNT, node], WEIGHTS[_COUNT, node]
        for i in range(size):
            panels[_T, i] = exp(panels[_LOW, i] + x * (panels[_HIGH, i] - panels[_LOW, i]))
        for i in range(size):
            square, t = panels[_T, i] * panels[_T, i], panels[_T, i] * panels[_PEAK, i]
            inverse = 1.0 / (square * (1.0 + t * t))
            exponent = (square - 1.0) * (panels[_ALONG, i] * inverse * (1.0 + t * t) - panels[_ACROSS, i])
            panels[_SUM, i] += weight * t * square * inverse * exp(exponent)
    for i in range(size):
        total[owner[i]] += panels[_SUM, i] * (panels[_HIGH, i] - panels[_LOW, i])


class BivariateTail(OrthantKernel):
    d: int = 2
    cdf: Kernel = NormalCdf()
    sum_panels = _sum_panels

    @routine
    def log_integral(self, n: int, b: Rows, rho: float, out: Row) -> None:
        """The log of the second term."""
        rows, panels = scratch(_ENTRIES, TILE), scratch(_ENTRIES, TILE)
        end = (1.0 + rho) / (1.0 - rho)
        for i in range(n):
            along, across = max((b[0, i] + b[1, i]) ** 2 / 8, _FLOOR), max((b[0, i] - b[1, i]) ** 2 / 8, _FLOOR)
            peak = min(math.sqrt(along / across), end)
            rows[_ALONG, i], rows[_ACROSS, i], rows[_PEAK, i] = along / peak, across * peak, math.sqrt(peak)
            out[i] = -(along + across + along / peak + across * peak)
            rows[_T, i] = end / peak
        for i in range(n):
            along, across = rows[_ALONG, i], rows[_ACROSS, i]
            root = along + across + _DROP + math.sqrt((along - across) ** 2 + _DROP * (2.0 * (along + across) + _DROP))
            rows[_LOW, i] = 0.5 * log(2.0 * along / root)
            rows[_HIGH, i] = 0.5 * log(min(0.5 * root / across, rows[_T, i]))

        size, owner, total = 0, integer_scratch(TILE), rows[_SUM]
        for i in range(n):
            resolved = rows[_ALONG, i] + rows[_ACROSS, i] < _UNRESOLVED
            total[i] = 0.0 if resolved else 1.0
            for side in range(_LOW, _HIGH + 1):
                reach = rows[side, i]
                if not (resolved and 0.0 < abs(reach) < 1e3):
                    continue
                count = int(abs(reach) / _WIDEST_PANEL) + 1
                start, width = min(reach, 0.0), abs(reach) / count
                for panel in range(count):
                    for k in range(_LOW):
                        panels[k, size] = rows[k, i]
                    panels[_LOW, size], panels[_HIGH, size] = start + panel * width, start + (panel + 1) * width
                    owner[size] = i
                    size += 1
                    if size == TILE:
                        self.sum_panels(size, panels, owner, total)
                        size = 0
        self.sum_panels(size, panels, owner, total)
        for i in range(n):
            out[i] += log(total[i] / math.pi)

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        b, rho = row.limits, shared.correlations[0]
        x, first, second, mills = scratch(TILE), scratch(TILE), scratch(TILE), scratch(TILE)
        self.log_integral(n, b, rho, value)

        for i in range(n):
            x[i] = min(b[0, i], b[1, i])
        self.cdf.evaluate(n, x, value=first, by_index=mills)
        for i in range(n):
            x[i] = -max(b[0, i], b[1, i])
        self.cdf.evaluate(n, x, value=second, by_index=mills)
        for i in range(n):
            first[i] += log(one_minus_exp(min(second[i] - first[i], 0.0)))
        for i in range(n):
            value[i] = max(value[i], first[i]) + log(1.0 + exp(-abs(value[i] - first[i])))

        scale = 1.0 / math.sqrt((1.0 - rho) * (1.0 + rho))
        for k in range(2):
            for i in range(n):
                x[i] = (b[1 - k, i] - rho * b[k, i]) * scale
            self.cdf.evaluate(n, x, value=first, by_index=mills)
            for i in range(n):
                slope.limits[k, i] = exp(first[i] - 0.5 * b[k, i] * b[k, i] - value[i] - LOG_SQRT_2PI)
        for i in range(n):
            slope.correlations[0, i] = slope.limits[1, i] * mills[i] * scale
