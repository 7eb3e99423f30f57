"""A change of variable that straightens a curved ridge and evens out a funnel.

The last coordinates t are logs of scales. Each other coordinate is stretched by exp(powers't), and moved by
slopes'(exp(t) - 1), which is a straight line in the scales themselves.
"""

import math

import numpy as np

from bayes_ldv._numerics.compiler import Array, at, call_routine, floats, integers, keep, routine
from bayes_ldv._numerics.elementary import dot

WORDS = 8
# DENSITY and INNER: the density of the bent coordinates, and its context. CENTRE and ROOT: a chart that comes first.
SIZE, N_SCALES, DENSITY, INNER, CENTRE, ROOT, POWERS, SLOPES = range(WORDS)


def to_funnel(straight: Array, powers: Array, slopes: Array) -> Array:
    """One point for each row."""
    rest, t = np.split(straight, [len(powers)], axis=1)
    return np.hstack([rest * np.exp(t @ powers.T) + np.expm1(t) @ slopes.T, t])


@routine
def straightened_density(context: int, x_at: int, gradient_at: int) -> float:
    """The log density of x, where to_funnel(centre + root @ x) has the inner one."""
    word = integers(context, WORDS)
    size, n_scales = word[SIZE], word[N_SCALES]
    rest = size - n_scales
    x, gradient, root = floats(x_at, size), floats(gradient_at, size), floats(word[ROOT], (size, size))
    powers, slopes = floats(word[POWERS], (rest, n_scales)), floats(word[SLOPES], (rest, n_scales))
    work = np.empty((4, size))
    straight, point, pull, stretch = work[0], work[1], work[2], work[3]
    for i in range(size):
        straight[i] = point[i] = floats(word[CENTRE], size)[i] + dot(size, root[i], x)
        gradient[i] = 0.0
    t, total = straight[rest:], 0.0
    for i in range(rest):
        log_stretch = dot(n_scales, powers[i], t)
        total += log_stretch
        stretch[i] = math.exp(log_stretch)
        point[i] *= stretch[i]
        for k in range(n_scales):
            point[i] += slopes[i, k] * math.expm1(t[k])

    total += call_routine(word[DENSITY], (word[INNER], at(point), at(pull)))
    for i in range(rest):
        for k in range(n_scales):
            by_scale = powers[i, k] * stretch[i] * straight[i] + slopes[i, k] * math.exp(t[k])
            pull[rest + k] += powers[i, k] + pull[i] * by_scale
        pull[i] *= stretch[i]
    for i in range(size):
        for j in range(size):
            gradient[j] += pull[i] * root[i, j]
    keep(work)
    return total if math.isfinite(total) else -math.inf
