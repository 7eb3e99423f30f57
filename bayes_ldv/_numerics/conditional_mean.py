"""The mean of an outcome's error given selection, where no closed form gives it."""

import math

from bayes_ldv._numerics.compiler import Matrix, Vector, routine, scratch
from bayes_ldv._numerics.elementary import dot, exp
from bayes_ldv._numerics.kernel import TILE, Kernel
from bayes_ldv._numerics.kernels.sinh_arcsinh import raw_error, raw_moments

# The trapezoid rule squares its error when its step is halved, so the result is far better than this.
_TOLERANCE = 1e-6
_FIRST_STEP, _MOST_HALVINGS = 0.5, 12


@routine
def conditional_mean(
    joint: Kernel, shared: Vector, limits: Matrix, ranges: Matrix, skew: float, tail: float, means: Vector
) -> None:
    """The flexible margin's mean, for a normal score whose density is proportional to the kernel's likelihood.

    The kernel's indices are the rules' `limits`, one column for each row, and then the score. `ranges` holds the lowest
    and the highest score that matter in each row.
    """
    d = len(limits)
    index, by_index, by_shared = scratch(d + 1, TILE), scratch(d + 1, TILE), scratch(len(shared), TILE)
    scores, density, errors, ones = index[d], scratch(TILE), scratch(TILE), scratch(TILE)
    centre, _, _, spread, _, _ = raw_moments(skew, tail)
    ones[:] = 1.0
    for row in range(len(means)):
        low, length, means[row] = ranges[0, row], ranges[1, row] - ranges[0, row], math.nan
        if not 0.0 < length < 1e4:
            continue
        for k in range(d):
            index[k, :] = limits[k, row]
        # The sums are in units of exp(top).
        count, top, mass, moment = math.ceil(length / _FIRST_STEP), -math.inf, 0.0, 0.0
        for halving in range(_MOST_HALVINGS):
            step, offset, coarse = length / count, 0.5 * (halving > 0), mass
            for start in range(0, count, TILE):
                n = min(TILE, count - start)
                for i in range(n):
                    scores[i] = low + step * (start + i + offset)
                joint.evaluate(n, index, shared, value=density, by_index=by_index, by_shared=by_shared)
                highest = top
                for i in range(n):
                    highest = max(highest, density[i])
                shrink, top = math.exp(top - highest), highest
                for i in range(n):
                    density[i] = exp(density[i] - top)
                for i in range(n):
                    errors[i] = raw_error(skew, tail, scores[i])
                coarse *= shrink
                mass, moment = mass * shrink + dot(n, density, ones), moment * shrink + dot(n, density, errors)
            previous, means[row] = means[row], (moment / mass - centre) / spread
            if halving and not abs(means[row] - previous) + abs(2.0 * coarse / mass - 1.0) > _TOLERANCE:
                break
            count *= 2 if halving else 1
