"""Correlated standard normal errors, each seen exactly or within limits.

The likelihood is the density of the first kind, times the probability of the second given the first (Roodman, 2011).
"""

import math
from collections.abc import Sequence

import numpy as np

from bayes_ldv._numerics.compiler import Array, IntegerVector, compiled, inlined, scratch
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row, index, parameter
from bayes_ldv._numerics.kernels.latent import ABOVE, BETWEEN, EXACT
from bayes_ldv._numerics.normal import LOG_SQRT_2PI


@inlined
def _pair(m: int, first: int, second: int) -> int:
    """Where a correlation stands in the upper triangle by rows."""
    low, high = min(first, second), max(first, second)
    return low * (2 * m - low - 1) // 2 + high - low - 1


@inlined
def _set(n: int, target: Array, factor: float, source: Array) -> None:
    for i in range(n):
        target[i] = factor * source[i]


@inlined
def _add(n: int, target: Array, factor: float, source: Array) -> None:
    for i in range(n):
        target[i] += factor * source[i]


@compiled
def _sweep(matrix: Array, k: int) -> float:
    """Condition on variable k (Goodnight's sweep), and return the log of its sd given those swept before it."""
    m, pivot = len(matrix), matrix[k, k]
    for a in range(m):
        for b in range(m):
            if a != k and b != k:
                matrix[a, b] -= matrix[a, k] * matrix[k, b] / pivot
    for a in range(m):
        matrix[a, k] = matrix[k, a] = matrix[a, k] / pivot
    matrix[k, k] = -1.0 / pivot
    return 0.5 * math.log(pivot) if pivot != 1.0 else 0.0


class JointNormal(Kernel):
    """Build it with `of`. Each variable has a point, and then a width if it lies in an interval."""

    seen: IntegerVector
    exact: IntegerVector
    bounded: IntegerVector
    # Each variable's place among the points, and each bounded one's among the region's indices.
    place: IntegerVector
    region_place: IntegerVector
    # The probability of the bounded variables, if there are any, with every open tail as a lower one.
    region: Kernel | None = None

    points = index(count=lambda self: len(self.seen) + (self.seen == BETWEEN).sum())
    correlations = parameter(count=lambda self: math.comb(len(self.seen), 2))

    @classmethod
    def of(cls, seen: Sequence[int], region: Kernel | None) -> "JointNormal":
        kinds = np.array(seen, dtype=np.int64)
        sizes, exact, bounded = 1 + (kinds == BETWEEN), np.flatnonzero(kinds == EXACT), np.flatnonzero(kinds != EXACT)
        place, region_place = (np.cumsum(own) - own for own in (sizes, sizes[bounded]))
        return cls(seen=kinds, exact=exact, bounded=bounded, place=place, region_place=region_place, region=region)

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        seen, exact, bounded, place, region_place = self.seen, self.exact, self.bounded, self.place, self.region_place
        m, c, d = len(seen), len(exact), len(bounded)
        # Once swept: minus the exact variables' precision, the others' regression on them, and what variance is left.
        swept, sign, inverse_sd, given = scratch(m, m), scratch(m), scratch(m), scratch(m * m)
        for a in range(m):
            sign[a], swept[a, a] = (-1.0 if seen[a] == ABOVE else 1.0), 1.0
            for b in range(a):
                swept[a, b] = swept[b, a] = sign[a] * sign[b] * shared.correlations[_pair(m, a, b)]
        constant = c * LOG_SQRT_2PI
        for j in range(c):
            constant += _sweep(swept, exact[j])

        limits, by_limit, by_given = scratch(2 * d, TILE), scratch(2 * d, TILE), scratch(d * (d - 1) // 2, TILE)
        for k in range(d):
            a, limit = bounded[k], limits[region_place[k]]
            inverse_sd[k] = 1.0 / math.sqrt(swept[a, a])
            _set(n, limit, inverse_sd[k], row.points[place[a]])
            for j in range(c):
                _add(n, limit, -inverse_sd[k] * swept[a, exact[j]], row.points[place[exact[j]]])
            if seen[a] == BETWEEN:
                _set(n, limits[region_place[k] + 1], inverse_sd[k], row.points[place[a] + 1])
            for other in range(k):
                given[_pair(d, k, other)] = swept[a, bounded[other]] * inverse_sd[k] * inverse_sd[other]
        if d:
            self.region.evaluate(n, limits, given, value=value, by_index=by_limit, by_shared=by_given)  # type: ignore[union-attr]
        else:
            value[:n] = 0.0

        # alpha is the precision times the exact errors, and pull the slope of the probability in minus those errors.
        alpha, pull, by_variance, loading = scratch(c, TILE), scratch(c, TILE), scratch(TILE), scratch(TILE)
        for j in range(c):
            error, own = row.points[place[exact[j]]], alpha[j]
            _set(n, own, -swept[exact[j], exact[0]], row.points[place[exact[0]]])
            for other in range(1, c):
                _add(n, own, -swept[exact[j], exact[other]], row.points[place[exact[other]]])
            for i in range(n):
                value[i] -= 0.5 * error[i] * own[i] + constant / c
                pull[j, i] = 0.0
            for other in range(j):
                by_pair, base = slope.correlations[_pair(m, exact[j], exact[other])], swept[exact[j], exact[other]]
                for i in range(n):
                    by_pair[i] = own[i] * alpha[other, i] + base
        for k in range(d):
            a, at, by_point = bounded[k], region_place[k], slope.points[place[bounded[k]]]
            _set(n, by_point, inverse_sd[k], by_limit[at])
            if seen[a] == BETWEEN:
                _set(n, slope.points[place[a] + 1], inverse_sd[k], by_limit[at + 1])
            for other in range(k):
                factor = sign[a] * sign[bounded[other]] * inverse_sd[k] * inverse_sd[other]
                _set(n, slope.correlations[_pair(m, a, bounded[other])], factor, by_given[_pair(d, k, other)])
            if not c:
                continue
            # Twice the slope in this variable's conditional variance, times that variance.
            for i in range(n):
                by_variance[i] = -by_limit[at, i] * limits[at, i]
            if seen[a] == BETWEEN:
                for i in range(n):
                    by_variance[i] -= by_limit[at + 1, i] * limits[at + 1, i]
            for other in range(d):
                if other != k:
                    _add(n, by_variance, -given[_pair(d, k, other)], by_given[_pair(d, k, other)])
            for j in range(c):
                e = exact[j]
                _add(n, pull[j], swept[a, e], by_point)
                # Twice the slopes in the conditional covariances, times the regression on exact variable j.
                _set(n, loading, inverse_sd[k] ** 2 * swept[a, e], by_variance)
                for other in range(d):
                    if other != k:
                        factor = inverse_sd[k] * inverse_sd[other] * swept[bounded[other], e]
                        _add(n, loading, factor, by_given[_pair(d, k, other)])
                by_pair, own, flip = slope.correlations[_pair(m, a, e)], alpha[j], -sign[a]
                for i in range(n):
                    by_pair[i] = flip * (by_point[i] * own[i] + loading[i])
                for other in range(j):
                    _add(n, slope.correlations[_pair(m, e, exact[other])], swept[a, exact[other]], loading)
        for j in range(c):
            by_point = slope.points[place[exact[j]]]
            for i in range(n):
                by_point[i] = -alpha[j, i] - pull[j, i]
            for other in range(j):
                by_pair = slope.correlations[_pair(m, exact[j], exact[other])]
                for i in range(n):
                    by_pair[i] += pull[j, i] * alpha[other, i] + pull[other, i] * alpha[j, i]
