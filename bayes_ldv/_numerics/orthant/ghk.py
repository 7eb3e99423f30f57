"""Separation of variables (Geweke, Hajivassiliou and Keane; Genz 1992) on fixed points, with a smooth tilt.

The variables keep their order, so the rule is smooth. The derivatives are those of the rule itself, by a reverse sweep.
"""

import math

import numpy as np

from bayes_ldv._numerics.compiler import (
    Array,
    at,
    call_procedure,
    compiled,
    floats,
    integers,
    keep,
    procedure,
    wide_vectors,
)
from bayes_ldv._numerics.elementary import dot, exp
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.normal import log_cdf_rows
from bayes_ldv._numerics.orthant.matrices import cholesky, pair_position, unpack
from bayes_ldv._numerics.orthant.quantile import quantile_rows
from bayes_ldv._numerics.orthant.tilting import JACOBIAN, MILLS, pull_back_tilt

BLOCK = 128
# Planes of the sweep, each with a row for every variable.
_DRAW, _MILLS, _DRAW_MILLS, _ADJOINT, _SCRATCH = range(5)
# Rows of the vectors.
_LIMITS, _TILT, _D_LIMITS, _D_TILT = range(4)


@compiled
def _forward(d: int, unit: Array, vectors: Array, points: Array, sweep: Array, log_weight: Array) -> None:
    wide_vectors()
    bound, log_p = sweep[_ADJOINT, 0], sweep[_ADJOINT, 1]
    for i in range(BLOCK):
        log_weight[i] = points[d - 1, i]
    for k in range(d):
        tilt, draw = vectors[_TILT, k], sweep[_DRAW, k]
        start = vectors[_LIMITS, k] - tilt
        for i in range(BLOCK):
            bound[i] = start
        for j in range(k):
            slope = unit[k, j]
            for i in range(BLOCK):
                bound[i] -= slope * sweep[_DRAW, j, i]
        log_cdf_rows(BLOCK, bound, log_p, sweep[_MILLS, k])
        for i in range(BLOCK):
            log_weight[i] += log_p[i]
        if k < d - 1:
            for i in range(BLOCK):
                log_p[i] += points[k, i]
            quantile_rows(BLOCK, log_p, draw, sweep[_DRAW_MILLS, k], sweep[_SCRATCH])
            for i in range(BLOCK):
                log_weight[i] -= tilt * (draw[i] + 0.5 * tilt)
                draw[i] += tilt


@compiled
def _backward(d: int, unit: Array, vectors: Array, d_unit: Array, sweep: Array, weight: Array, ones: Array) -> None:
    wide_vectors()
    pull = sweep[_SCRATCH, 0]
    for k in range(d - 1, -1, -1):
        adjoint, mills, tilt = sweep[_ADJOINT, k], sweep[_MILLS, k], vectors[_TILT, k]
        if k == d - 1:
            for i in range(BLOCK):
                adjoint[i] = mills[i] * weight[i]
        else:
            for i in range(BLOCK):
                pull[i] = 0.0
            for j in range(k + 1, d):
                slope = unit[j, k]
                for i in range(BLOCK):
                    pull[i] -= slope * sweep[_ADJOINT, j, i]
            for i in range(BLOCK):
                adjoint[i] = mills[i] * (weight[i] + (pull[i] - tilt * weight[i]) / sweep[_DRAW_MILLS, k, i])
            vectors[_D_TILT, k] += dot(BLOCK, pull, ones) - dot(BLOCK, weight, sweep[_DRAW, k])
        total = dot(BLOCK, adjoint, ones)
        vectors[_D_LIMITS, k] += total
        vectors[_D_TILT, k] -= total
        for j in range(k):
            d_unit[k, j] -= dot(BLOCK, adjoint, sweep[_DRAW, j])


@compiled
def _rescale(d: int, factor: float, vectors: Array, d_unit: Array) -> None:
    for k in range(d):
        vectors[_D_LIMITS, k] *= factor
        vectors[_D_TILT, k] *= factor
        for j in range(k):
            d_unit[k, j] *= factor


@procedure
def sweep_points(d: int, blocks: int, points_at: int, unit_at: int, vectors_at: int, d_unit_at: int, out: int) -> int:
    """The log of the rule's sum, and its derivatives in the scaled limits, the tilt and the scaled factor."""
    points, unit = floats(points_at, (blocks, d, BLOCK)), floats(unit_at, (d, d))
    vectors, d_unit = floats(vectors_at, (4, d)), floats(d_unit_at, (d, d))
    work = np.empty((6, d, BLOCK))
    sweep = floats(at(work), (6, d, BLOCK))
    weight, ones = sweep[5, 0], sweep[5, 1]
    for i in range(BLOCK):
        ones[i] = 1.0
    for k in range(d):
        vectors[_D_LIMITS, k] = vectors[_D_TILT, k] = 0.0
        for j in range(d):
            d_unit[k, j] = 0.0
    total, level = 0.0, -math.inf
    for block in range(blocks):
        _forward(d, unit, vectors, points[block], sweep, weight)
        highest = level
        for i in range(BLOCK):
            highest = max(highest, weight[i])
        if highest > level:
            shrink = math.exp(level - highest)
            _rescale(d, shrink, vectors, d_unit)
            total, level = total * shrink, highest
        for i in range(BLOCK):
            weight[i] = exp(weight[i] - level)
        total += dot(BLOCK, weight, ones)
        _backward(d, unit, vectors, d_unit, sweep, weight, ones)
    floats(out, 1)[0] = level + math.log(total)
    _rescale(d, 1.0 / total, vectors, d_unit)
    keep(work)
    return 0


@compiled
def _pull_back_factor(d: int, factor: Array, vectors: Array, adjoint: Array, result: Array, row: int) -> None:
    """From derivatives in the scaled limits and factor to those in limits and correlations."""
    for k in range(d):
        result[1 + k, row] = vectors[_D_LIMITS, k] / factor[k, k]
        adjoint[k, k] = -result[1 + k, row] * vectors[_LIMITS, k]
        for j in range(k):
            adjoint[k, j] /= factor[k, k]
            adjoint[k, k] -= adjoint[k, j] * factor[k, j] / factor[k, k]
    for k in range(d - 1, -1, -1):
        for j in range(k, -1, -1):
            change = adjoint[k, j] / factor[j, j] * (0.5 if j == k else 1.0)
            if j < k:
                adjoint[j, j] -= change * factor[k, j]
                result[1 + d + pair_position(d, j, k), row] = change
            for m in range(j):
                adjoint[k, m] -= change * factor[j, m]
                adjoint[j, m] -= change * factor[k, m]


@procedure
def ghk(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """Its settings are d, the number of blocks, the points, and kernels of `saddle_point` and `sweep_points`."""
    settings = integers(options, 7)
    d, blocks, points, find_saddle, sweep = settings[0], settings[1], settings[2], settings[3], settings[5]
    pairs = d * (d - 1) // 2
    b, result = floats(index, (d, TILE)), floats(out, (1 + d + pairs, TILE))
    work = np.empty((6, JACOBIAN + d, d))
    planes = floats(at(work), (6, JACOBIAN + d, d))
    factor, unit, coupling, d_unit, state, vectors = planes[0], planes[1], planes[2], planes[3], planes[4], planes[5]
    unpack(d, floats(shared, pairs), coupling)
    cholesky(d, coupling, factor)
    for k in range(d):
        for j in range(d):
            unit[k, j] = factor[k, j] / factor[k, k] if j <= k else 0.0
            coupling[k, j] = coupling[k, j] / (factor[k, k] * factor[j, j]) - (j == k)

    for i in range(n):
        for k in range(d):
            vectors[_LIMITS, k] = b[k, i] / factor[k, k]
        if call_procedure(find_saddle, (d, at(vectors), at(coupling), at(state))) != 0:
            result[0, i] = math.nan
            continue
        for j in range(d):
            vectors[_TILT, j] = 0.0
            for k in range(j + 1, d):
                vectors[_TILT, j] -= unit[k, j] * state[MILLS, k]
        call_procedure(sweep, (d, blocks, points, at(unit), at(vectors), at(d_unit), out + 8 * i))
        pull_back_tilt(d, unit, state, vectors[_D_TILT], vectors[_D_LIMITS], d_unit, vectors[4])
        _pull_back_factor(d, factor, vectors, d_unit, result, i)
    keep(work)
    return 0
