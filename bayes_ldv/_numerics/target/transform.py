"""Map unconstrained numbers to parameters, one at a time, each into the interval that the earlier ones leave open.

So a sigma is positive, cutpoints are ordered and every correlation matrix is positive definite by construction,
whichever entries a user fixes or bounds by a prior. The same pass gives the log Jacobian. Derivatives
ride along as imaginary parts, which is exact (the complex-step method).

The walk through a correlation matrix is that of `CorrelationMatrix.walk`, written again because it must be compiled.
"""

import math
from functools import cached_property

import numpy as np

from bayes_ldv._numerics.compiler import (
    Array,
    Indices,
    IntegerVector,
    Matrix,
    Record,
    Vector,
    inlined,
    routine,
    scratch,
)

SCALAR, ORDERED, CORRELATION = range(3)
_TINY = 1e-40


@inlined
def _lift(x: complex, value: float, slope: float) -> complex:
    return complex(value, slope * x.imag)


@inlined
def _log(x: complex) -> complex:
    return _lift(x, math.log(x.real), 1.0 / x.real)


@inlined
def _power(x: complex, exponent: float) -> complex:
    value = x.real**exponent
    return _lift(x, value, exponent * value / x.real)


class Transform(Record):
    """One step for each constrained parameter, in the order in which they are mapped."""

    kinds: IntegerVector
    positions: IntegerVector
    # A correlation's cell in the Cholesky factor.
    rows: IntegerVector
    columns: IntegerVector
    # The first step of the same matrix or set of cutpoints. No earlier step bears on this one.
    firsts: IntegerVector
    # Equal for a fixed parameter.
    lower: Vector
    upper: Vector

    @routine
    def constrain(self, free: Vector, values: Vector, jacobian: Matrix, log_jacobian_slope: Vector) -> float:
        """Take len(jacobian) steps, and return the log Jacobian, or NaN if the fixed values cannot be met.

        `jacobian[j, k]` is the derivative of step k's value in step j's free number.
        """
        count, side, total = len(jacobian), 0, 0.0
        for k in range(count):
            side = max(side, self.rows[k] + 1)
            for j in range(count):
                jacobian[k, j] = 0.0
        # Its diagonal holds each row's unexplained variance.
        factor = np.empty((side, side), dtype=np.complex128)
        for seed in range(count):
            first, log_jacobian, value = self.firsts[seed], 0j, 0j
            for row in range(side):
                factor[row, row] = 1.0
            for k in range(first, count):
                if self.firsts[k] != first:
                    break
                kind, row, column = self.kinds[k], self.rows[k], self.columns[k]
                lower, upper = self.lower[k], self.upper[k]
                a = complex(free[self.positions[k]], _TINY if k == seed else 0.0)
                low, high, centre, reach = complex(-math.inf, 0.0), complex(math.inf, 0.0), 0j, 0j
                if kind == ORDERED and k > first:
                    low = value
                elif kind == CORRELATION:
                    for j in range(column):
                        centre += factor[row, j] * factor[column, j]
                    reach = _power(factor[row, row] * factor[column, column], 0.5)
                    low, high = centre - reach, centre + reach
                low = complex(lower, 0.0) if lower > low.real else low
                high = complex(upper, 0.0) if upper < high.real else high

                if not (low.real < high.real or low.real == lower == upper == high.real):
                    return math.nan
                if lower == upper:
                    value = low
                elif math.isfinite(low.real) and math.isfinite(high.real):
                    half, tanh, cosh = (high - low) * 0.5, math.tanh(a.real), math.cosh(a.real)
                    value = low + half + half * _lift(a, tanh, 1.0 / cosh**2)
                    log_jacobian += _log(half) + _lift(a, -2.0 * math.log(cosh), -2.0 * tanh)
                elif math.isfinite(low.real) or math.isfinite(high.real):
                    gap = _lift(a, math.exp(a.real), math.exp(a.real))
                    value = low + gap if math.isfinite(low.real) else high - gap
                    log_jacobian += a
                else:
                    value = a
                values[self.positions[k]], jacobian[seed, k] = value.real, value.imag / _TINY

                if kind == CORRELATION:
                    partial = (value - centre) * _power(reach, -1.0)
                    unexplained = (1.0 - partial) * (1.0 + partial)
                    if not unexplained.real > 0.0:
                        return math.nan
                    factor[row, column] = partial * _power(factor[row, row], 0.5)
                    factor[row, row] *= unexplained
            total += log_jacobian.real if seed == first else 0.0
            log_jacobian_slope[seed] = log_jacobian.imag / _TINY
        return total

    def __call__(self, free: Array, count: int | None = None) -> tuple[Array, Array]:
        """All parameters after `count` steps, or every step, and those steps' Jacobian. NaN if there are none such."""
        count = len(self.positions) if count is None else count
        values, jacobian = free.copy(), np.empty((count, count))
        if count and math.isnan(self.constrain(free, values, jacobian, np.empty(count))):
            values[self.positions[:count]] = jacobian[:] = np.nan
        return values, jacobian.T

    def of_draws(self, free: Array) -> Array:
        """The parameters for each row of `free`."""
        values = np.array(free, order="C")
        if len(self.positions):
            _constrain_rows(self, np.ascontiguousarray(free), values)
        return values

    @cached_property
    def ends(self) -> Indices:
        """How many finite ends each step's interval has: 2 for a tanh, 1 for an exp, 0 for the identity."""
        has_low = np.isfinite(self.lower) | ((self.kinds == ORDERED) & (self.firsts < np.arange(len(self.firsts))))
        return np.where(self.kinds == CORRELATION, 2, has_low.astype(int) + np.isfinite(self.upper))

    def invert(self, values: Array, units: Array) -> Array:
        """Unconstrained numbers for these parameters, or for ones just inside where they are out of range."""
        free = values.copy()
        free[self.positions] = 0.0
        for k, position in enumerate(self.positions):
            if self.lower[k] == self.upper[k]:
                continue
            # At 0 the map gives the middle and half the width of the interval, or its end plus or minus 1.
            at_zero, jacobian = self(free, k + 1)
            offset = (values[position] - at_zero[position]) / jacobian[k, k]
            if self.ends[k] == 2:
                free[position] = np.arctanh(offset if abs(offset) < 1 else 0.9 * np.sign(offset))
            elif self.ends[k] == 1:
                gap = (values[position] - (at_zero[position] - jacobian[k, k])) / jacobian[k, k]
                free[position] = np.log(gap if gap > 0 else 0.1 * units[position])
            else:
                free[position] = values[position]
        return free


@routine
def _constrain_rows(transform: Transform, free: Matrix, values: Matrix) -> None:
    count = len(transform.positions)
    jacobian, log_jacobian_slope = scratch(count, count), scratch(count)
    for row in range(len(free)):
        transform.constrain(free[row], values[row], jacobian, log_jacobian_slope)
