"""Separation of variables (Geweke, Hajivassiliou and Keane; Genz 1992) on fixed points, with a smooth tilt.

The variables keep their order, so the rule is smooth. The derivatives are those of the rule itself, by a reverse sweep.
"""

import math
from typing import Annotated

from bayes_ldv._numerics.compiler import (
    Array,
    Matrix,
    Shaped,
    compiled,
    routine,
    scratch,
    wide_vectors,
)
from bayes_ldv._numerics.elementary import dot, exp
from bayes_ldv._numerics.kernel import Named, Row
from bayes_ldv._numerics.normal import log_cdf_rows
from bayes_ldv._numerics.orthant.base import OrthantKernel
from bayes_ldv._numerics.orthant.matrices import cholesky, pair_position, unpack
from bayes_ldv._numerics.orthant.quantile import quantile_rows
from bayes_ldv._numerics.orthant.tilting import MILLS, STATE_ROWS, pull_back_tilt, saddle_point

BLOCK = 128
# Planes of the sweep, each with a row for every variable.
_DRAW, _MILLS, _DRAW_MILLS, _ADJOINT, _SCRATCH, _PLANES = range(6)
# Rows of the vectors.
_LIMITS, _TILT, _D_LIMITS, _D_TILT, _VECTORS = range(5)
# Blocks, of which each has a row for every variable.
type _Points = Annotated[Array, Shaped(None, None, BLOCK)]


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


@routine
def _sweep_points(points: _Points, unit: Matrix, vectors: Matrix, d_unit: Matrix) -> float:
    """The log of the rule's sum. Fills its derivatives in the scaled limits, the tilt and the scaled factor."""
    d = len(unit)
    sweep, weight, ones = scratch(_PLANES, d, BLOCK), scratch(BLOCK), scratch(BLOCK)
    for i in range(BLOCK):
        ones[i] = 1.0
    for k in range(d):
        vectors[_D_LIMITS, k] = vectors[_D_TILT, k] = 0.0
        for j in range(d):
            d_unit[k, j] = 0.0
    total, level = 0.0, -math.inf
    for block in range(len(points)):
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
    _rescale(d, 1.0 / total, vectors, d_unit)
    return level + math.log(total)


@compiled
def _pull_back_factor(
    d: int, factor: Array, vectors: Array, adjoint: Array, by_limit: Array, by_pair: Array, row: int
) -> None:
    """From derivatives in the scaled limits and factor to those in limits and correlations."""
    for k in range(d):
        by_limit[k, row] = vectors[_D_LIMITS, k] / factor[k, k]
        adjoint[k, k] = -by_limit[k, row] * vectors[_LIMITS, k]
        for j in range(k):
            adjoint[k, j] /= factor[k, k]
            adjoint[k, k] -= adjoint[k, j] * factor[k, j] / factor[k, k]
    for k in range(d - 1, -1, -1):
        for j in range(k, -1, -1):
            change = adjoint[k, j] / factor[j, j] * (0.5 if j == k else 1.0)
            if j < k:
                adjoint[j, j] -= change * factor[k, j]
                by_pair[pair_position(d, j, k), row] = change
            for m in range(j):
                adjoint[k, m] -= change * factor[j, m]
                adjoint[j, m] -= change * factor[k, m]


class Ghk(OrthantKernel):
    points: _Points
    find_saddle, sweep = saddle_point, _sweep_points

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        d = self.d
        factor, unit, coupling, d_unit = scratch(d, d), scratch(d, d), scratch(d, d), scratch(d, d)
        state, jacobian, vectors = scratch(STATE_ROWS, d), scratch(d, d), scratch(_VECTORS, d)
        unpack(d, shared.correlations, coupling)
        cholesky(d, coupling, factor)
        for k in range(d):
            for j in range(d):
                unit[k, j] = factor[k, j] / factor[k, k] if j <= k else 0.0
                coupling[k, j] = coupling[k, j] / (factor[k, k] * factor[j, j]) - (j == k)

        for i in range(n):
            for k in range(d):
                vectors[_LIMITS, k] = row.limits[k, i] / factor[k, k]
            if self.find_saddle(vectors[_LIMITS], coupling, state, jacobian) != 0:
                value[i] = math.nan
                continue
            for j in range(d):
                vectors[_TILT, j] = 0.0
                for k in range(j + 1, d):
                    vectors[_TILT, j] -= unit[k, j] * state[MILLS, k]
            value[i] = self.sweep(self.points, unit, vectors, d_unit)
            pull_back_tilt(d, unit, state, jacobian, vectors[_D_TILT], vectors[_D_LIMITS], d_unit)
            _pull_back_factor(d, factor, vectors, d_unit, slope.limits, slope.correlations, i)
