"""Orthant probabilities to an absolute error near 1e-16, by Plackett's (1954) reduction.

The derivative of P in a correlation is a bivariate density times an orthant probability in two dimensions fewer.
Integrating it from independence gives P, as in Drezner and Wesolowsky (1990) and Genz (2004). The path is
parametrised by Fisher's z, which moves its singularity to infinity, so high correlations only need more nodes.

`closing` and `reducing` take `(n, d, limits (d, TILE), matrix (d, d), options, P (TILE))`.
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
from bayes_ldv._numerics.elementary import exp, log
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.normal import INVERSE_SQRT_2PI, scaled_tail
from bayes_ldv._numerics.orthant.conditioning import given_one, given_two
from bayes_ldv._numerics.orthant.legendre import NODES, WEIGHTS
from bayes_ldv._numerics.orthant.matrices import cholesky, pair_position, solve, unpack

_WIDEST_PANEL = 3.0


@compiled
def _path(correlation: float) -> tuple[float, int, int]:
    """The width of the panels that lead from z = 0 to this correlation, their number, and the nodes in each."""
    if not abs(correlation) < 1.0:
        return math.nan, 1, 1
    length = math.atanh(correlation)
    panels = int(math.ceil(abs(length) / _WIDEST_PANEL))  # noqa: RUF046
    width = length / max(panels, 1)
    # Fitted to the fewest nodes that keep the error near 1e-15 of the smallest marginal probability.
    return width, panels, int(4.3 + 2.6 * math.sqrt(abs(width)) + 8.5 * abs(width))


@compiled
def _times_cdf(n: int, x: Array, product: Array, scratch: Array) -> None:
    wide_vectors()
    for i in range(n):
        scratch[i] = scaled_tail(abs(x[i]))
    for i in range(n):
        tail = scratch[i] * exp(-0.5 * x[i] * x[i])
        product[i] *= tail if x[i] < 0.0 else 1.0 - tail


@procedure
def closing(n: int, d: int, limits: int, matrix: int, options: int, out: int) -> int:
    """Dimensions 0 to 2."""
    b, total = floats(limits, (d, TILE)), floats(out, TILE)
    work = np.empty((2, TILE))
    along, across = floats(at(work), TILE), floats(at(work) + 8 * TILE, TILE)
    for i in range(n):
        total[i] = 1.0
    for k in range(d):
        _times_cdf(n, b[k], total, along)
    if d == 2:
        for i in range(n):
            along[i], across[i] = -0.125 * (b[0, i] + b[1, i]) ** 2, -0.125 * (b[0, i] - b[1, i]) ** 2
        width, panels, count = _path(floats(matrix, 2)[1])
        for panel in range(panels):
            for node in range(count):
                t = exp(width * (panel + NODES[count, node]))
                along_rate, across_rate = 1.0 + 1.0 / (t * t), 1.0 + t * t
                weight = width * WEIGHTS[count, node] * t / (math.pi * across_rate)
                for i in range(n):
                    total[i] += weight * exp(along[i] * along_rate + across[i] * across_rate)
    keep(work)
    return 0


@compiled
def _loosest(d: int, matrix: Array, factor: Array, column: Array) -> tuple[int, float]:
    """The variable that the others predict least well, and its multiple correlation with them."""
    if cholesky(d, matrix, factor) == 0.0:
        return 0, math.nan
    best, least = 0, math.inf
    for k in range(d):
        for j in range(d):
            column[j] = j == k
        solve(d, factor, column)
        # The precision less 1, without the cancellation that would lose tiny correlations.
        excess = 0.0
        for j in range(d):
            excess -= 0.0 if j == k else matrix[k, j] * column[j]
        if abs(excess) < least:
            best, least = k, abs(excess)
    return best, math.sqrt(least / (1.0 + least))


@procedure
def reducing(n: int, d: int, limits: int, matrix_at: int, options: int, out: int) -> int:
    """Any dimension. Its options are the address of `closing`, one unused word, and its own address."""
    addresses = integers(options, 3)
    if d <= 2:
        return call_procedure(addresses[0], (n, d, limits, matrix_at, options, out))
    b, matrix, total = floats(limits, (d, TILE)), floats(matrix_at, (d, d)), floats(out, TILE)
    work = np.empty((d + 2, TILE))
    rows = floats(at(work), (d + 2, TILE))
    pdf, rest, small = rows[d - 1], rows[d], at(rows[d + 1])
    loose, strength = _loosest(d, matrix, floats(small, (d, d)), pdf)

    others = floats(small, (d - 1, d - 1))
    for row in range(d - 1):
        k = row + (row >= loose)
        for i in range(n):
            rows[row, i] = b[k, i]
        for column in range(d - 1):
            others[row, column] = matrix[k, column + (column >= loose)]
    call_procedure(addresses[2], (n, d - 1, at(rows), small, options, out))
    _times_cdf(n, b[loose], total, rest)

    width, panels, count = _path(strength)
    for panel in range(panels):
        for node in range(count):
            z = math.tanh(width * (panel + NODES[count, node]))
            step = width * WEIGHTS[count, node] * (1.0 - z) * (1.0 + z) / strength
            for k in range(d):
                if k == loose or matrix[k, loose] == 0.0:
                    continue
                given_two(n, d, b, matrix, k, loose, z / strength, rows, floats(small, (d - 2, d - 2)), pdf)
                call_procedure(addresses[2], (n, d - 2, at(rows), small, options, at(rest)))
                weight = step * matrix[k, loose]
                for i in range(n):
                    total[i] += weight * pdf[i] * rest[i]
    keep(work)
    return 0


@procedure
def plackett(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """A kernel for rows where P is not small. Its settings are d and a kernel of `closing` or `reducing`."""
    settings = integers(options, 3)
    d, probability, inner_options = settings[0], settings[1], settings[2]
    pairs = d * (d - 1) // 2
    b, result = floats(index, (d, TILE)), floats(out, (1 + d + pairs, TILE))
    work = np.empty((d + 3, TILE))
    rows = floats(at(work), (d + 3, TILE))
    pdf, inverse, small, matrix = rows[d - 1], rows[d], at(rows[d + 1]), floats(at(rows[d + 2]), (d, d))
    unpack(d, floats(shared, pairs), matrix)

    call_procedure(probability, (n, d, index, at(matrix), inner_options, at(pdf)))
    for i in range(n):
        result[0, i], inverse[i] = log(pdf[i]), 1.0 / pdf[i]
    for k in range(d):
        slope = result[1 + k]
        given_one(n, d, b, matrix, k, rows, floats(small, (d - 1, d - 1)))
        call_procedure(probability, (n, d - 1, at(rows), small, inner_options, at(slope)))
        for i in range(n):
            slope[i] *= INVERSE_SQRT_2PI * exp(-0.5 * b[k, i] * b[k, i]) * inverse[i]
        for j in range(k + 1, d):
            slope = result[1 + d + pair_position(d, k, j)]
            given_two(n, d, b, matrix, k, j, 1.0, rows, floats(small, (d - 2, d - 2)), pdf)
            call_procedure(probability, (n, d - 2, at(rows), small, inner_options, at(slope)))
            for i in range(n):
                slope[i] *= pdf[i] * inverse[i]
    keep(work)
    return 0
