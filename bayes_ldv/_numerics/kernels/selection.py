"""One pattern of binary rules, jointly with the outcome where there is one (Kossova and Potanin, 2018)."""

import math

import numpy as np

from bayes_ldv._numerics.compiler import at, call_procedure, floats, integers, keep, procedure
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.normal import LOG_SQRT_2PI


@procedure
def selection(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """The outcome's density times the orthant probability of the d observed rules, given the outcome's error.

    options  the orthant kernel; d; whether there is an outcome; each rule's sign, 1 or -1
    index    each rule's index, [the outcome's mean]
    shared   the rules' correlations (upper triangle by rows), [sigma, the outcome's correlation with each rule]
    data     [the outcome]
    """
    d, has_outcome = integers(options, 4)[2], integers(options, 4)[3]
    setting, signs = integers(options, 2), integers(options + 32, d)
    pairs = d * (d - 1) // 2
    first_pair = 1 + d + has_outcome
    indices, scalars, y = floats(index, (d + 1, TILE)), floats(shared, pairs + 1 + d), floats(data, TILE)
    result = floats(out, (first_pair + pairs + 1 + d, TILE))
    work = np.empty((2 * d + pairs + 6, TILE))
    # The first d rows hold the limits, and the orthant kernel writes after them.
    log_p, e, by_e, rho, stretch, given = work[d], work[-5], work[-4], work[-3], work[-2], work[-1]

    sigma = scalars[pairs] if has_outcome else 1.0
    for i in range(n):
        e[i] = (y[i] - indices[d, i]) * (1.0 / sigma) if has_outcome else 0.0
    for k in range(d):
        rho[k] = scalars[pairs + 1 + k] if has_outcome else 0.0
        stretch[k] = signs[k] / math.sqrt((1.0 - rho[k]) * (1.0 + rho[k]))
        factor, slope = stretch[k], rho[k]
        for i in range(n):
            work[k, i] = factor * (indices[k, i] + slope * e[i])
    pair = 0
    for k in range(d):
        for j in range(k + 1, d):
            given[pair] = (scalars[pair] - rho[k] * rho[j]) * stretch[k] * stretch[j]
            pair += 1

    call_procedure(setting[0], (n, at(work), at(given), 0, setting[1], at(log_p)))

    constant = LOG_SQRT_2PI + math.log(sigma) if has_outcome else 0.0
    for i in range(n):
        result[0, i] = log_p[i] - 0.5 * e[i] * e[i] - constant
        by_e[i] = -e[i]
    for k in range(d):
        by_limit, by_index, factor, slope = work[d + 1 + k], result[1 + k], stretch[k], rho[k]
        for i in range(n):
            by_index[i] = factor * by_limit[i]
            by_e[i] += slope * by_index[i]
        if has_outcome:
            by_rho = result[first_pair + pairs + 1 + k]
            for i in range(n):
                by_rho[i] = by_index[i] * (e[i] + work[k, i] * slope * factor)
    if has_outcome:
        by_mean, by_sigma = result[1 + d], result[first_pair + pairs]
        for i in range(n):
            by_mean[i] = by_e[i] * (-1.0 / sigma)
            by_sigma[i] = (1.0 + e[i] * by_e[i]) * (-1.0 / sigma)
    pair = 0
    for k in range(d):
        for j in range(k + 1, d):
            by_given, by_pair, factor = work[2 * d + 1 + pair], result[first_pair + pair], stretch[k] * stretch[j]
            for i in range(n):
                by_pair[i] = factor * by_given[i]
            for side in range(2 * has_outcome):
                own, other = (k, j) if side else (j, k)
                by_rho = result[first_pair + pairs + 1 + own]
                slope = given[pair] * rho[own] * stretch[own] * stretch[own] - factor * rho[other]
                for i in range(n):
                    by_rho[i] += slope * by_given[i]
            pair += 1
    keep(work)
    return 0
