"""The sampler's target: a density, folded so that all of its modes lie on top of one another at z = 0.

Mode k has the chart x = centre_k + root_k z. A mixture of the modes' normal approximations shares each x out among
the charts, and the target is the sum over charts of their shares (the Warp-U map of Wang, Jones and Meng, 2022). To
unfold a draw, pick a chart in proportion to its term. That is exact however poor the approximations are, and every
chain visits every mode as often as its mass demands. With one mode it is a plain change of variable.
"""

import math

import numpy as np

from bayes_ldv._numerics.compiler import at, call_routine, floats, integers, keep, procedure
from bayes_ldv._numerics.elementary import dot

WORDS = 7
# DENSITY: `log_density`. CHARTS: its context for each chart. OFFSETS and MAPS: z in chart k is
# offsets[k, j] + maps[k, j] z in chart j. LOG_SCALES: each chart's log determinant, then its log mixture weight.
N_CHARTS, DENSITY, CHARTS, OFFSETS, MAPS, LOG_SCALES, TERMS_OUT = range(WORDS)


@procedure
def folded_density(size: int, z_at: int, gradient_at: int, value_at: int, context: int) -> int:
    """In the form that nutpie calls. A positive status marks a point to turn back from."""
    word = integers(context, WORDS)
    count = word[N_CHARTS]
    z, gradient, charts = floats(z_at, size), floats(gradient_at, size), integers(word[CHARTS], count)
    offsets, maps = floats(word[OFFSETS], (count, count, size)), floats(word[MAPS], (count, count, size, size))
    log_scales = floats(word[LOG_SCALES], (2, count))
    work = np.empty((3 + count, max(size, count)))
    slope, term, elsewhere = work[0], work[1], work[2]
    total = -math.inf
    for i in range(size):
        gradient[i] = 0.0
    for k in range(count):
        value = call_routine(word[DENSITY], (charts[k], z_at, at(slope))) + log_scales[0, k]
        if count > 1:
            mixture = -math.inf
            for j in range(count):
                for i in range(size):
                    elsewhere[i] = offsets[k, j, i] + dot(size, maps[k, j, i], z)
                term[j] = log_scales[1, j] - log_scales[0, j] - 0.5 * dot(size, elsewhere, elsewhere)
                mixture = np.logaddexp(mixture, term[j])
                for i in range(size):
                    work[3 + j, i] = 0.0
                    for row in range(size):
                        work[3 + j, i] -= maps[k, j, row, i] * elsewhere[row]
            value += term[k] - mixture
            for j in range(count):
                for i in range(size):
                    slope[i] += ((1.0 if j == k else 0.0) - math.exp(term[j] - mixture)) * work[3 + j, i]
        if word[TERMS_OUT]:
            floats(word[TERMS_OUT], count)[k] = value
        if value > -math.inf:
            total = np.logaddexp(total, value)
            share = math.exp(value - total)
            for i in range(size if share else 0):
                gradient[i] += share * (slope[i] - gradient[i])
    floats(value_at, 1)[0] = total
    keep(work)
    return 0 if math.isfinite(total + dot(size, gradient, gradient)) else 3


@procedure
def copy_draw(size: int, expanded: int, z_at: int, out_at: int, context: int) -> int:
    """What nutpie stores of a draw: z itself."""
    for i in range(size):
        floats(out_at, size)[i] = floats(z_at, size)[i]
    return 0
