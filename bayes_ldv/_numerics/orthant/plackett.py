"""Orthant probabilities to an absolute error near 1e-16, by Plackett's (1954) reduction.

The derivative of P in a correlation is a bivariate density times an orthant probability in two dimensions fewer.
Integrating it from independence gives P, as in Drezner and Wesolowsky (1990) and Genz (2004). The path is
parametrised by Fisher's z, which moves its singularity to infinity, so high correlations only need more nodes.
"""

import math

from bayes_ldv._numerics.compiler import (
    Array,
    Matrix,
    Record,
    compiled,
    routine,
    scratch,
    wide_vectors,
)
from bayes_ldv._numerics.elementary import exp, log
from bayes_ldv._numerics.kernel import TILE, Named, Row, Rows
from bayes_ldv._numerics.normal import INVERSE_SQRT_2PI, scaled_tail
from bayes_ldv._numerics.orthant.base import OrthantKernel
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
def _times_cdf(n: int, x: Array, product: Array, scaled: Array) -> None:
    wide_vectors()
    for i in range(n):
        scaled[i] = scaled_tail(abs(x[i]))
    for i in range(n):
        tail = scaled[i] * exp(-0.5 * x[i] * x[i])
        product[i] *= tail if x[i] < 0.0 else 1.0 - tail


class Closing(Record):
    @routine
    def probability(self, n: int, b: Rows, matrix: Matrix, total: Row) -> None:
        """P itself, in as many dimensions as the matrix has: here 0 to 2."""
        along, across = scratch(TILE), scratch(TILE)
        for i in range(n):
            total[i] = 1.0
        for k in range(len(matrix)):
            _times_cdf(n, b[k], total, along)
        if len(matrix) == 2:
            for i in range(n):
                along[i], across[i] = -0.125 * (b[0, i] + b[1, i]) ** 2, -0.125 * (b[0, i] - b[1, i]) ** 2
            width, panels, count = _path(matrix[0, 1])
            for panel in range(panels):
                for node in range(count):
                    t = exp(width * (panel + NODES[count, node]))
                    along_rate, across_rate = 1.0 + 1.0 / (t * t), 1.0 + t * t
                    weight = width * WEIGHTS[count, node] * t / (math.pi * across_rate)
                    for i in range(n):
                        total[i] += weight * exp(along[i] * along_rate + across[i] * across_rate)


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


class Reducing(Closing):
    closing: Closing = Closing()

    @routine
    def probability(self, n: int, b: Rows, matrix: Matrix, total: Row) -> None:
        """In any dimension."""
        d = len(matrix)
        if d <= 2:
            self.closing.probability(n, b, matrix, total)
            return
        limits, pdf, rest = scratch(d - 1, TILE), scratch(TILE), scratch(TILE)
        others, inner = scratch(d - 1, d - 1), scratch(d - 2, d - 2)
        loose, strength = _loosest(d, matrix, scratch(d, d), scratch(d))

        for row in range(d - 1):
            k = row + (row >= loose)
            for i in range(n):
                limits[row, i] = b[k, i]
            for column in range(d - 1):
                others[row, column] = matrix[k, column + (column >= loose)]
        self.probability(n, limits, others, total)
        _times_cdf(n, b[loose], total, rest)

        width, panels, count = _path(strength)
        for panel in range(panels):
            for node in range(count):
                z = math.tanh(width * (panel + NODES[count, node]))
                step = width * WEIGHTS[count, node] * (1.0 - z) * (1.0 + z) / strength
                for k in range(d):
                    if k == loose or matrix[k, loose] == 0.0:
                        continue
                    given_two(n, d, b, matrix, k, loose, z / strength, limits, inner, pdf)
                    self.probability(n, limits, inner, rest)
                    weight = step * matrix[k, loose]
                    for i in range(n):
                        total[i] += weight * pdf[i] * rest[i]


class Plackett(OrthantKernel):
    """For rows where P is not small."""

    method: Closing

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        d, b = self.d, row.limits
        limits, pdf, inverse = scratch(d - 1, TILE), scratch(TILE), scratch(TILE)
        matrix, less_one, less_two = scratch(d, d), scratch(d - 1, d - 1), scratch(d - 2, d - 2)
        unpack(d, shared.correlations, matrix)

        self.method.probability(n, b, matrix, pdf)
        for i in range(n):
            value[i], inverse[i] = log(pdf[i]), 1.0 / pdf[i]
        for k in range(d):
            by_limit = slope.limits[k]
            given_one(n, d, b, matrix, k, limits, less_one)
            self.method.probability(n, limits, less_one, by_limit)
            for i in range(n):
                by_limit[i] *= INVERSE_SQRT_2PI * exp(-0.5 * b[k, i] * b[k, i]) * inverse[i]
            for j in range(k + 1, d):
                by_pair = slope.correlations[pair_position(d, k, j)]
                given_two(n, d, b, matrix, k, j, 1.0, limits, less_two, pdf)
                self.method.probability(n, limits, less_two, by_pair)
                for i in range(n):
                    by_pair[i] *= pdf[i] * inverse[i]
