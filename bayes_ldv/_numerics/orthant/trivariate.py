"""A rough trivariate probability for a sampler, which checks it, at a third of the exact one's cost.

It is Plackett's integral along R(t) = I + t (R - I), on a few nodes. The slopes in the limits are those of that same
sum, so they need no probabilities of their own.
"""

import math

from bayes_ldv._numerics.compiler import Array, compiled, scratch, wide_vectors
from bayes_ldv._numerics.elementary import exp, log
from bayes_ldv._numerics.kernel import TILE, Named, Row
from bayes_ldv._numerics.normal import INVERSE_SQRT_2PI, scaled_tail
from bayes_ldv._numerics.orthant.base import OrthantKernel
from bayes_ldv._numerics.orthant.legendre import MOST_NODES, NODES, WEIGHTS

# Below this log P its relative error is too large.
ROUGH_FLOOR = -6.0
# The largest log of a matrix's condition number that it takes on.
_LONGEST_PATH = 8.0


@compiled
def _extreme_eigenvalues(r: Array) -> tuple[float, float]:
    """How far the largest is above 1, and the smallest below it. Neither is quite 0."""
    size = math.sqrt((r[0] * r[0] + r[1] * r[1] + r[2] * r[2]) / 3.0) + 1e-6
    angle = math.acos(min(max(r[0] * r[1] * r[2] / size**3, -1.0), 1.0)) / 3.0
    return 2.0 * size * math.cos(angle), -2.0 * size * math.cos(angle + 2.0 * math.pi / 3.0)


@compiled
def _slopes_in_correlations(n: int, b: Array, r: Array, t: float, precision: Array, density: Array, out: Array) -> None:
    """At R(t): its inverse, the density at the limits, and P's slope in each correlation. r[j] leaves out 2 - j."""
    wide_vectors()
    determinant = 1.0 - t * t * (r[0] * r[0] + r[1] * r[1] + r[2] * r[2]) + 2.0 * t**3 * r[0] * r[1] * r[2]
    for j in range(3):
        k, m = (j + 1) % 3, (j + 2) % 3
        precision[j, j] = (1.0 - (t * r[2 - j]) ** 2) / determinant
        precision[k, m] = precision[m, k] = t * (t * r[2 - k] * r[2 - m] - r[2 - j]) / determinant
    given, pair, tail = scratch(3, TILE), scratch(TILE), scratch(TILE)
    for j in range(3):
        first, second, third = precision[j, 0], precision[j, 1], precision[j, 2]
        for i in range(n):
            given[j, i] = first * b[0, i] + second * b[1, i] + third * b[2, i]
    height = INVERSE_SQRT_2PI**3 / math.sqrt(determinant)
    for i in range(n):
        density[i] = height * exp(-0.5 * (b[0, i] * given[0, i] + b[1, i] * given[1, i] + b[2, i] * given[2, i]))
    for j in range(3):
        x, y, own, rho = b[(j + 1) % 3], b[(j + 2) % 3], out[2 - j], t * r[2 - j]
        inverse, sd = 1.0 / ((1.0 - rho) * (1.0 + rho)), 1.0 / math.sqrt(precision[j, j])
        height, factor = INVERSE_SQRT_2PI**2 * math.sqrt(inverse), sd / INVERSE_SQRT_2PI
        for i in range(n):
            pair[i] = height * exp(-0.5 * (x[i] * x[i] + inverse * (y[i] - rho * x[i]) ** 2))
        for i in range(n):
            tail[i] = scaled_tail(abs(given[j, i]) * sd)
        for i in range(n):
            beyond = factor * density[i] * tail[i]
            own[i] = beyond if given[j, i] < 0.0 else pair[i] - beyond


class RoughTrivariate(OrthantKernel):
    """For rows above `ROUGH_FLOOR`. `accuracy` is the relative error aimed at. A nearly singular matrix gives NaN."""

    d: int = 3
    accuracy: float

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        b, r, by_limit, by_pair = row.limits, shared.correlations, slope.limits, slope.correlations
        above, below = _extreme_eigenvalues(r)
        # R(t) is singular at t = 1 / below and -1 / above. The path's variable moves both to infinity.
        length = math.log((1.0 + above) / (1.0 - below))
        if not length < _LONGEST_PATH:
            value[:n] = math.nan
            return
        cdf, total, density, precision = scratch(3, TILE), scratch(TILE), scratch(TILE), scratch(3, 3)
        for k in range(3):
            for i in range(n):
                cdf[k, i] = scaled_tail(abs(b[k, i]))
            for i in range(n):
                by_limit[k, i] = exp(-0.5 * b[k, i] * b[k, i])
            for i in range(n):
                tail = cdf[k, i] * by_limit[k, i]
                cdf[k, i] = tail if b[k, i] < 0.0 else 1.0 - tail
        for i in range(n):
            total[i] = cdf[0, i] * cdf[1, i] * cdf[2, i]
        for k in range(3):
            own, first, second = by_limit[k], cdf[(k + 1) % 3], cdf[(k + 2) % 3]
            for i in range(n):
                own[i] *= INVERSE_SQRT_2PI * first[i] * second[i]

        # The integrand is analytic within pi / 2 of the path, which sets how fast the error falls with the nodes.
        count = min(math.ceil(-0.5 * math.log(self.accuracy) / math.asinh(math.pi / length)), MOST_NODES)
        for node in range(count):
            growth = math.expm1(length * NODES[count, node])
            t = growth / (above + below * (1.0 + growth))
            step = length * WEIGHTS[count, node] * (1.0 + above * t) * (1.0 - below * t) / (above + below)
            _slopes_in_correlations(n, b, r, t, precision, density, by_pair)
            for j in range(3):
                k, m, weight, rho = (j + 1) % 3, (j + 2) % 3, step * r[2 - j], t * r[2 - j]
                term, x, y, by_x, by_y = by_pair[2 - j], b[k], b[m], by_limit[k], by_limit[m]
                pull = weight / (1.0 - rho * rho)
                for i in range(n):
                    total[i] += weight * term[i]
                for i in range(n):
                    by_x[i] -= pull * term[i] * (x[i] - rho * y[i])
                for i in range(n):
                    by_y[i] -= pull * term[i] * (y[i] - rho * x[i])
            for k in range(3):
                weight = 0.0
                for j in range(3):
                    weight += step * r[2 - j] * precision[j, k] / precision[j, j]
                for i in range(n):
                    by_limit[k, i] += weight * density[i]

        _slopes_in_correlations(n, b, r, 1.0, precision, density, by_pair)
        for i in range(n):
            value[i], total[i] = log(total[i]), 1.0 / total[i]
        for k in range(3):
            for i in range(n):
                by_limit[k, i] *= total[i]
            for i in range(n):
                by_pair[k, i] *= total[i]
