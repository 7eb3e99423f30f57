"""The log probability of the chosen alternative in multinomial, conditional and nested logit models."""

import numpy as np

from bayes_ldv._numerics.compiler import Array, compiled, floats, integers, procedure, wide_vectors
from bayes_ldv._numerics.elementary import exp, log
from bayes_ldv._numerics.kernel import TILE


@compiled
def _softmax(n: int, utility: Array, outside: int, share: Array, log_sum: Array, total: Array) -> None:
    """Shares and log-sum of the rows of `utility`, and of one more alternative of utility 0 if `outside`."""
    wide_vectors()
    for i in range(n):
        log_sum[i] = 0.0 if outside else utility[0, i]
    for j in range(len(utility)):
        for i in range(n):
            log_sum[i] = utility[j, i] if utility[j, i] > log_sum[i] else log_sum[i]
    for i in range(n):
        total[i] = exp(-log_sum[i]) if outside else 0.0
    for j in range(len(utility)):
        for i in range(n):
            share[j, i] = exp(utility[j, i] - log_sum[i])
            total[i] += share[j, i]
    for i in range(n):
        log_sum[i] += log(total[i])
        total[i] = 1.0 / total[i]
    for j in range(len(utility)):
        for i in range(n):
            share[j, i] *= total[i]


@procedure
def logit_choice(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """options: the number of utilities; whether a base alternative has utility 0; the chosen one, -1 for the base."""
    setting = integers(options, 3)
    size, chosen = setting[0], setting[2]
    utility, value, slope = floats(index, (size, TILE)), floats(out, TILE), floats(out + 8 * TILE, (size, TILE))
    _softmax(n, utility, setting[1], slope, value, np.empty(TILE))
    for i in range(n):
        value[i] = (utility[chosen, i] if chosen >= 0 else 0.0) - value[i]
    for j in range(size):
        for i in range(n):
            slope[j, i] = (1.0 if j == chosen else 0.0) - slope[j, i]
    return 0


@procedure
def nested_choice(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """Utilities come nest by nest. The first is the chosen one.

    options  the number of utilities; of nests; whether utilities are divided by tau; 0 to leave out the choice of
             the nest; then for each nest its size and the place of its tau in `shared`, -1 where tau is 1
    """
    setting = integers(options, 4)
    size, n_nests, scaled, whole = setting[0], setting[1], setting[2], setting[3]
    nests, taus = integers(options + 32, (n_nests, 2)), floats(shared, n_nests)
    utility, value = floats(index, (size, TILE)), floats(out, TILE)
    slope = floats(out + 8 * TILE, (size + n_nests, TILE))
    within, inclusive, total = np.empty((size, TILE)), np.empty((n_nests, TILE)), np.empty(TILE)
    nest_utility, nest_share = np.empty((n_nests, TILE)), np.empty((n_nests, TILE))

    stop = 0
    for k in range(n_nests):
        start, stop = stop, stop + nests[k, 0]
        tau = taus[nests[k, 1]] if nests[k, 1] >= 0 else 1.0
        factor = 1.0 / tau if scaled else 1.0
        for j in range(start, stop):
            for i in range(n):
                within[j, i] = factor * utility[j, i]
        _softmax(n, within[start:stop], 0, slope[start:stop], inclusive[k], total)
        for i in range(n):
            nest_utility[k, i] = tau * inclusive[k, i]
    _softmax(n, nest_utility, 0, nest_share, value, total)
    for i in range(n):
        value[i] = within[0, i] - inclusive[0, i] + whole * (nest_utility[0, i] - value[i])

    stop = 0
    for k in range(n_nests):
        start, stop = stop, stop + nests[k, 0]
        tau = taus[nests[k, 1]] if nests[k, 1] >= 0 else 1.0
        factor, is_chosen = (1.0 / tau if scaled else 1.0), (1.0 if k == 0 else 0.0)
        by_nest, by_tau = nest_share[k], (slope[size + nests[k, 1]] if nests[k, 1] >= 0 else total)
        for i in range(n):
            by_nest[i] = whole * (is_chosen - by_nest[i])
            by_tau[i] = by_nest[i] * inclusive[k, i]
        for j in range(start, stop):
            for i in range(n):
                slope[j, i] = factor * ((1.0 if j == 0 else 0.0) + slope[j, i] * (tau * by_nest[i] - is_chosen))
                by_tau[i] -= scaled * slope[j, i] * within[j, i]
    return 0
