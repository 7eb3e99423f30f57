"""The arithmetic of one quasi-Newton step within a box. `newton` decides what to do with it, and calls the objective.

With a dozen parameters, NumPy would spend longer on these few operations than the likelihood takes.
"""

import math
from typing import Self

import numpy as np

from bayes_ldv._numerics.compiler import Array, Matrix, Record, Vector, routine, scratch
from bayes_ldv._numerics.elementary import dot

# What `Ascent.judge` finds of a trial. After a move, the information is either updated or of no more use.
TOO_FAR, STUCK, UPDATED, OUTDATED = range(4)
# The longest step in a bounded coordinate, which is a log or an atanh.
_LONGEST_STEP = 1.0
_LEAST_RISE = 1e-15


class Ascent(Record):
    """The state of a climb, all of it changed in place."""

    lower: Vector
    upper: Vector
    z: Vector
    gradient: Vector
    information: Matrix
    # 1 for a coordinate that the gradient does not press against a bound, and otherwise 0.
    free: Vector
    # The step, and the positive definite information that gave it.
    step: Vector
    definite: Matrix
    trial: Vector
    trial_gradient: Vector

    @classmethod
    def at(cls, start: Array, lower: Array, upper: Array) -> Self:
        """At the nearest point of the box. The gradient and the information are the caller's to fill in."""
        size = len(start)
        return cls(
            lower=np.array(lower, dtype=float),
            upper=np.array(upper, dtype=float),
            z=np.minimum(np.maximum(start, lower), upper, dtype=float),
            gradient=np.empty(size),
            information=np.empty((size, size)),
            free=np.where(lower < upper, 1.0, 0.0),
            step=np.empty(size),
            definite=np.empty((size, size)),
            trial=np.empty(size),
            trial_gradient=np.empty(size),
        )

    @routine
    def direct(self) -> float:
        """Set Newton's step, and give its squared length in standard errors: NaN unless safely positive definite."""
        size, z, gradient, free, step = len(self.z), self.z, self.gradient, self.free, self.step
        for j in range(size):
            is_held = (z[j] <= self.lower[j] and gradient[j] <= 0) or (z[j] >= self.upper[j] and gradient[j] >= 0)
            free[j] = 0.0 if is_held else 1.0
        # Cholesky's factor, in which a held coordinate has the identity's row and column.
        factor, least, most = scratch(size, size), math.inf, 0.0
        for j in range(size):
            for k in range(size):
                self.definite[j, k] = self.information[j, k]
            for k in range(j):
                rest = free[j] * free[k] * self.information[k, j] - dot(k, factor[j], factor[k])
                factor[j, k] = rest / factor[k, k]
            factor[j, j] = 1.0
            if free[j]:
                square = self.information[j, j] - dot(j, factor[j], factor[j])
                if not square > 0:
                    return math.nan
                factor[j, j], least, most = math.sqrt(square), min(least, square), max(most, square)
            step[j] = (free[j] * gradient[j] - dot(j, factor[j], step)) / factor[j, j]
        distance = dot(size, step, step)
        for j in range(size - 1, -1, -1):
            step[j] /= factor[j, j]
            for k in range(j):
                step[k] -= factor[j, k] * step[j]
        return distance if least > 1e-12 * most else math.nan

    @routine
    def aim(self, share: float) -> None:
        """Put the trial at this share of the step, or of as much of it as is allowed."""
        longest = _LONGEST_STEP
        for j in range(len(self.z)):
            if self.lower[j] > -math.inf:
                longest = max(longest, abs(self.step[j]))
        for j in range(len(self.z)):
            free = self.z[j] + share * _LONGEST_STEP / longest * self.step[j]
            self.trial[j] = min(max(free, self.lower[j]), self.upper[j])

    @routine
    def judge(self, value: float, trial_value: float) -> int:
        """Move to the trial if it is high enough, and update the information by BFGS."""
        size = len(self.z)
        shift, change, pushed = scratch(size), scratch(size), scratch(size)
        for j in range(size):
            shift[j], change[j] = self.trial[j] - self.z[j], self.gradient[j] - self.trial_gradient[j]
        rise, slope = dot(size, self.gradient, shift), dot(size, self.trial_gradient, shift)
        # Near the top the values are noisy, from rounding or quadrature, but the slope still tells.
        within_noise = trial_value > value - 1e-7 * (1 + abs(value)) and abs(slope) < 0.9 * rise
        is_higher = trial_value > value + 1e-4 * rise or within_noise
        if not (rise > 0 and math.isfinite(trial_value + slope) and is_higher):
            return STUCK if abs(rise) < _LEAST_RISE else TOO_FAR
        for j in range(size):
            self.z[j], self.gradient[j] = self.trial[j], self.trial_gradient[j]
            pushed[j] = dot(size, self.definite[j], shift)
        expected, found = dot(size, shift, pushed), dot(size, shift, change)
        overflows = not math.isfinite(dot(size, change, change) + dot(size, pushed, pushed))
        if overflows or not 0.05 * expected < found < 20 * expected:
            return OUTDATED
        for j in range(size):
            for k in range(size):
                update = change[j] * change[k] / found - pushed[j] * pushed[k] / expected
                self.information[j, k] = self.definite[j, k] + update
        return UPDATED
