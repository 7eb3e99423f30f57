"""What is seen of one latent variable, y* = mean + sigma exp(log_scale) error: a tail, an interval or its value."""

import math

import numpy as np

from bayes_ldv._numerics.compiler import at, call_procedure, floats, integers, keep, procedure
from bayes_ldv._numerics.elementary import exp
from bayes_ldv._numerics.kernel import TILE

BELOW, ABOVE, BETWEEN, EXACT = range(4)


@procedure
def latent(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """Standardise, call the error's own kernel, and apply the chain rule.

    options  that kernel; what is seen; whether there is a log_scale; whether a sigma; the number of cutpoints
    index    mean, [log_scale]
    shared   [sigma], [cutpoints]
    data     without cutpoints: the limit or the value, or an interval's middle and width
    """
    setting = integers(options, 6)
    seen, has_scale, has_sigma, n_cuts = setting[2], setting[3], setting[4], setting[5]
    indices, scalars, observed = floats(index, (2, TILE)), floats(shared, 3), floats(data, (2, TILE))
    result = floats(out, (6, TILE))
    work = np.empty((6, TILE))
    x, width, value, by_x, by_width, inverse = work[0], work[1], work[2], work[3], work[4], work[5]
    sign = -1.0 if seen == ABOVE else 1.0
    sigma = scalars[0] if has_sigma else 1.0
    low, high = (scalars[has_sigma], scalars[has_sigma + n_cuts - 1]) if n_cuts else (0.0, 0.0)

    for i in range(n):
        inverse[i] = 1.0 / sigma
    if has_scale:
        for i in range(n):
            inverse[i] *= exp(-indices[1, i])
    if n_cuts:
        for i in range(n):
            x[i] = sign * (0.5 * (low + high) - indices[0, i]) * inverse[i]
    else:
        for i in range(n):
            x[i] = sign * (observed[0, i] - indices[0, i]) * inverse[i]
    if seen == BETWEEN:
        for i in range(n):
            width[i] = (high - low if n_cuts else observed[1, i]) * inverse[i]

    call_procedure(setting[0], (n, at(x), 0, 0, setting[1], at(value)))

    jacobian = 1.0 if seen == EXACT else 0.0
    log_sigma = jacobian * math.log(sigma)
    for i in range(n):
        result[0, i] = value[i] - log_sigma
        result[1, i] = -sign * inverse[i] * by_x[i]
    if has_scale or has_sigma:
        by_log_sd = result[2]
        for i in range(n):
            by_log_sd[i] = -x[i] * by_x[i] - jacobian
        if seen == BETWEEN:
            for i in range(n):
                by_log_sd[i] -= width[i] * by_width[i]
        if has_scale:
            for i in range(n):
                result[0, i] -= jacobian * indices[1, i]
        if has_sigma:
            by_sigma = result[2 + has_scale]
            for i in range(n):
                by_sigma[i] = by_log_sd[i] * (1.0 / sigma)
    for cut in range(n_cuts):
        by_cut = result[2 + has_scale + has_sigma + cut]
        for i in range(n):
            by_cut[i] = -result[1, i] * (1.0 / n_cuts)
        if n_cuts == 2:
            for i in range(n):
                by_cut[i] += (2 * cut - 1) * by_width[i] * inverse[i]
    keep(work)
    return 0
