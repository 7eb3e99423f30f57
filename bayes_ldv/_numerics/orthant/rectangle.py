"""The probability that correlated standard normal variables lie in a rectangle, exact in the tails."""

import math
from functools import cache

import numpy as np

from bayes_ldv._numerics.compiler import Array, Vector, routine, scratch
from bayes_ldv._numerics.elementary import dot, exp, log, one_minus_exp
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row, copy_rows, index, parameter
from bayes_ldv._numerics.kernels.joint_normal import JointNormal
from bayes_ldv._numerics.kernels.latent import ABOVE, BELOW, BETWEEN, EXACT
from bayes_ldv._numerics.kernels.standard import NormalBetween, NormalDensity
from bayes_ldv._numerics.kernels.tail_and_value import TailAndValue
from bayes_ldv._numerics.orthant.select import DEFAULT_ACCURACY, orthant_kernel

# Beyond this the orthant probabilities are not exact enough to be subtracted.
MOST_WITH_INTERVALS = 4
# A difference that keeps less than this share of the larger probability is integrated instead.
_LEAST_SHARE = 0.02
# The gap allowed between two nested rules. The finer one is then good to about the square of that.
_TOLERANCE = 1e-7
_DEEPEST, _MOST_PANELS, _COUNT = 60, 500, 17


def _clenshaw_curtis(count: int) -> Array:
    """Weights on (0, 1). The ends are nodes, so a log-concave integrand can hide no cliff from the rule."""
    powers = np.arange(count)
    integrals = np.divide(1, 1 - powers**2, where=powers % 2 == 0, out=np.zeros(count))
    return np.linalg.solve(np.cos(np.outer(powers, np.linspace(0, np.pi, count))), integrals)


_NODES = (1 - np.cos(np.linspace(0, np.pi, _COUNT))) / 2
_WEIGHTS = _clenshaw_curtis(_COUNT)
_GAPS = _WEIGHTS.copy()
_GAPS[::2] -= _clenshaw_curtis(_COUNT // 2 + 1)


class Rectangle(Kernel):
    """Resolve the first interval: as a difference of two lower tails where that is safe, else as an integral."""

    # Where the interval's middle stands among the points. Its width follows it.
    place: int
    # The kernels of the same variables with that one below a point, and exactly at it.
    below: Kernel
    exactly: Kernel

    points = index(count=lambda self: self.below.n_indices + 1)
    correlations = parameter(count=lambda self: self.below.n_shared)

    @routine
    def integrate(self, points: Vector, width: float, correlations: Vector, slopes: Vector) -> float:
        """log P for one row, whose `points` lack the width. `slopes` gets theirs, the correlations' and the width's."""
        size, at = len(points), self.place
        nodes, log_density, by_input = scratch(size, TILE), scratch(TILE), scratch(len(slopes) - 1, TILE)
        density, terms, waiting = scratch(_COUNT), scratch(_COUNT), scratch(_DEEPEST + 1, 2)
        for k in range(size):
            nodes[k, :_COUNT] = points[k]
        # The sums are in units of exp(top). Panels are shares of the width, which keeps a narrow one's digits.
        top, total, ends, depth = -math.inf, 0.0, -math.inf, 0
        waiting[0, 0], waiting[0, 1], slopes[:] = -0.5, 1.0, 0.0
        for panel in range(_MOST_PANELS):
            start, length = waiting[depth, 0], waiting[depth, 1]
            for i in range(_COUNT):
                nodes[at, i] = points[at] + width * (start + length * _NODES[i])
            self.exactly.evaluate(
                _COUNT, nodes, correlations, value=log_density, by_index=by_input[:size], by_shared=by_input[size:]
            )
            peak = 0
            for i in range(_COUNT):
                peak = i if log_density[i] > log_density[peak] else peak
            if panel == 0:
                high, low = max(log_density[0], log_density[_COUNT - 1]), min(log_density[0], log_density[_COUNT - 1])
                ends = high + math.log1p(math.exp(low - high))
            if log_density[peak] > top:
                shrink, top = math.exp(top - log_density[peak]), log_density[peak]
                total *= shrink
                for k in range(len(slopes)):
                    slopes[k] *= shrink
            for i in range(_COUNT):
                density[i] = length * exp(log_density[i] - top)
                terms[i] = _WEIGHTS[i] * density[i]
            mass = dot(_COUNT, _WEIGHTS, density)
            # Far out, the rounding of the logs is all the accuracy that there is.
            is_rough = abs(dot(_COUNT, _GAPS, density)) > (_TOLERANCE + 1e-15 * abs(top)) * (total + mass)
            if is_rough and depth < _DEEPEST and panel + depth + 2 < _MOST_PANELS:
                # The half with the peak goes first, so that the other is judged against the bulk of the mass.
                later = 0.0 if 2 * peak > _COUNT else 0.5
                waiting[depth, 0], waiting[depth + 1, 0] = start + later * length, start + (0.5 - later) * length
                waiting[depth, 1] = waiting[depth + 1, 1] = 0.5 * length
                depth += 1
                continue
            total += mass
            for k in range(len(slopes) - 1):
                slopes[k] += dot(_COUNT, terms, by_input[k])
            depth -= 1
            if depth < 0:
                break
        for k in range(len(slopes)):
            slopes[k] /= total
        log_p = top + math.log(total * width)
        slopes[len(slopes) - 1] = 0.5 * math.exp(ends - log_p)
        return log_p

    def roughened(self, accuracy: float) -> Kernel:
        """Its differences of probabilities need all their digits."""
        return self

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        at, size = self.place, len(row.points) - 1
        inputs = size + len(shared.correlations)
        limits, log_low, share = scratch(size, TILE), scratch(TILE), scratch(TILE)
        by_high, by_low = scratch(inputs, TILE), scratch(inputs, TILE)
        middle, width, by_width = row.points[at], row.points[at + 1], slope.points[at + 1]
        copy_rows(n, row.points[:at], limits)
        copy_rows(n, row.points[at + 2 :], limits[at + 1 :])
        for side in range(2):
            for i in range(n):
                limits[at, i] = middle[i] + (0.5 - side) * width[i]
            log_p, by = (log_low, by_low) if side else (value, by_high)
            self.below.evaluate(n, limits, shared.correlations, value=log_p, by_index=by[:size], by_shared=by[size:])
        for i in range(n):
            share[i] = one_minus_exp(log_low[i] - value[i])
        for i in range(n):
            value[i] += log(share[i])
            by_width[i] = 0.5 * (by_high[at, i] + (1.0 - share[i]) * by_low[at, i]) / share[i]
        for k in range(inputs):
            for i in range(n):
                by_high[k, i] = (by_high[k, i] - (1.0 - share[i]) * by_low[k, i]) / share[i]

        points, slopes = scratch(size), scratch(inputs + 1)
        for i in range(n):
            if share[i] < _LEAST_SHARE:
                for k in range(size):
                    points[k] = middle[i] if k == at else limits[k, i]
                value[i] = self.integrate(points, width[i], shared.correlations, slopes)
                for k in range(inputs):
                    by_high[k, i] = slopes[k]
                by_width[i] = slopes[inputs]
        copy_rows(n, by_high[: at + 1], slope.points)
        copy_rows(n, by_high[at + 1 : size], slope.points[at + 2 :])
        copy_rows(n, by_high[size:], slope.correlations)


@cache
def _region(is_interval: tuple[bool, ...], accuracy: float) -> Kernel:
    if not any(is_interval):
        return orthant_kernel(len(is_interval), accuracy)
    if len(is_interval) == 1:
        return NormalBetween()
    first = is_interval.index(True)
    rest = tuple(two_sided and k != first for k, two_sided in enumerate(is_interval))
    seen = tuple(EXACT if k == first else BETWEEN if two_sided else BELOW for k, two_sided in enumerate(rest))
    return Rectangle(place=first, below=_region(rest, accuracy), exactly=normal_kernel(seen, accuracy))


@cache
def normal_kernel(seen: tuple[int, ...], accuracy: float = DEFAULT_ACCURACY) -> Kernel:
    """The log-likelihood of standard normal errors, of each of which this is seen.

    Its indices are each error's value, upper limit, negated lower limit, or interval's middle and width. Its shared
    parameters are the correlations, as the upper triangle by rows.
    """
    if seen in ((BELOW, EXACT), (ABOVE, EXACT)):
        return TailAndValue(sign=1.0 if seen[0] == BELOW else -1.0)
    bounded = tuple(kind == BETWEEN for kind in seen if kind != EXACT)
    region = _region(bounded, accuracy) if bounded else None
    if len(seen) == 1:
        return region or NormalDensity()
    return JointNormal.of(seen, region)
