"""Map unconstrained numbers to parameters, one at a time, each into the interval that the earlier ones leave open.

So a sigma is positive, cutpoints are ordered and every correlation matrix is positive definite by construction,
whichever entries a user holds fixed or bounds by a prior. The same pass gives the log Jacobian. Derivatives
ride along as imaginary parts, which is exact (the complex-step method).

The walk through a correlation matrix is that of `CorrelationMatrix.walk`, written again because it must be compiled.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices, address_of, floats, inlined, integers, procedure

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


@procedure
def constrain(context: int, free_at: int, out_at: int) -> int:
    """Row 0 of `out`: the constrained parameters and the log Jacobian. Row 1 + k: their derivatives."""
    header = integers(context, 4)
    count, side = header[0], header[1]
    steps, numbers = integers(header[2], (count, 5)), floats(header[3], (count, 2))
    free, out = floats(free_at, 1 << 30), floats(out_at, (1 + count, count + 1))
    # The Cholesky factor, whose diagonal holds each row's unexplained variance; then the parameters.
    work = np.empty((side + 1, max(side, count)), dtype=np.complex128)
    for k in range(count + 1):
        for j in range(count + 1):
            out[k, j] = 0.0
    for seed in range(count):
        first, log_jacobian = steps[seed, 4], 0j
        for row in range(side):
            work[row, row] = 1.0
        for k in range(first, count):
            if steps[k, 4] != first:
                break
            kind, row, column = steps[k, 0], steps[k, 2], steps[k, 3]
            lower, upper = numbers[k, 0], numbers[k, 1]
            a = complex(free[steps[k, 1]], _TINY if k == seed else 0.0)
            low, high, centre, reach = complex(-math.inf, 0.0), complex(math.inf, 0.0), 0j, 0j
            if kind == ORDERED and k > first:
                low = work[side, k - 1]
            elif kind == CORRELATION:
                for j in range(column):
                    centre += work[row, j] * work[column, j]
                reach = _power(work[row, row] * work[column, column], 0.5)
                low, high = centre - reach, centre + reach
            low, high = (
                (complex(lower, 0.0) if lower > low.real else low),
                (complex(upper, 0.0) if upper < high.real else high),
            )

            if not (low.real < high.real or low.real == lower == upper == high.real):
                return 1
            if lower == upper:
                value = low
            elif math.isfinite(low.real) and math.isfinite(high.real):
                half, tanh = (high - low) * 0.5, math.tanh(a.real)
                value = low + half + half * _lift(a, tanh, 1.0 / math.cosh(a.real) ** 2)
                log_jacobian += _log(half) + _lift(a, -2.0 * math.log(math.cosh(a.real)), -2.0 * tanh)
            elif math.isfinite(low.real) or math.isfinite(high.real):
                gap = _lift(a, math.exp(a.real), math.exp(a.real))
                value = low + gap if math.isfinite(low.real) else high - gap
                log_jacobian += a
            else:
                value = a
            work[side, k] = value
            out[0, k], out[1 + seed, k] = value.real, value.imag / _TINY

            if kind == CORRELATION:
                partial = (value - centre) * _power(reach, -1.0)
                unexplained = (1.0 - partial) * (1.0 + partial)
                if not unexplained.real > 0.0:
                    return 1
                work[row, column] = partial * _power(work[row, row], 0.5)
                work[row, row] *= unexplained
        out[0, count] += log_jacobian.real if seed == first else 0.0
        out[1 + seed, count] = log_jacobian.imag / _TINY
    return 0


@dataclass(frozen=True, eq=False)
class Transform:
    """The constrained parameters, in the order in which they are mapped.

    steps    kind; position among all parameters; then a correlation's row and column in the Cholesky factor, or the
             step of the cutpoint below (-1 if none)
    numbers  lower and upper bound, equal for a held parameter; then the prior: a correlation's powers of
             1 - partial**2 and of 1 - itself**2, or a log-normal's precision
    """

    steps: Indices
    numbers: Array

    @property
    def positions(self) -> Indices:
        return self.steps[:, 1]

    @cached_property
    def context(self) -> Indices:
        side = 1 + self.steps[self.steps[:, 0] == CORRELATION, 2].max(initial=-1)
        return np.array([len(self.steps), side, address_of(self.steps), address_of(self.numbers)])

    def __call__(self, free: Array) -> tuple[Array, Array]:
        """All parameters, and the Jacobian of the constrained ones. NaN where the held values cannot be met."""
        count = len(self.steps)
        values, out = free.copy(), np.empty((1 + count, count + 1))
        if count and constrain(self.context, values, out):
            out[:] = np.nan
        values[self.positions] = out[0, :count]
        return values, out[1:, :count].T

    def of_draws(self, free: Array) -> Array:
        """The parameters for each row of `free`."""
        count = len(self.steps)
        values, out = np.array(free, order="C"), np.empty((len(free), 1 + count, count + 1))
        if count:
            context, first_in, first_out = address_of(self.context), address_of(values), address_of(out)
            for row in range(len(free)):
                constrain(context, first_in + row * values.strides[0], first_out + row * out.strides[0])
        values[:, self.positions] = out[:, 0, :count]
        return values

    @cached_property
    def ends(self) -> Indices:
        """How many finite ends each step's interval has: 2 for a tanh, 1 for an exp, 0 for the identity."""
        has_low = np.isfinite(self.numbers[:, 0]) | (
            (self.steps[:, 0] == ORDERED) & (self.steps[:, 4] < np.arange(len(self.steps)))
        )
        return np.where(self.steps[:, 0] == CORRELATION, 2, has_low.astype(int) + np.isfinite(self.numbers[:, 1]))

    def invert(self, values: Array, units: Array) -> Array:
        """Unconstrained numbers for these parameters, or for ones just inside where they are out of range."""
        free = values.copy()
        free[self.positions] = 0.0
        for k, (_, position, *_) in enumerate(self.steps):
            if self.numbers[k, 0] == self.numbers[k, 1]:
                continue
            # At 0 the map gives the middle and half the width of the interval, or its end plus or minus 1.
            at_zero, jacobian = Transform(self.steps[: k + 1], self.numbers[: k + 1])(free)
            offset = (values[position] - at_zero[position]) / jacobian[k, k]
            if self.ends[k] == 2:
                free[position] = np.arctanh(offset if abs(offset) < 1 else 0.9 * np.sign(offset))
            elif self.ends[k] == 1:
                gap = (values[position] - (at_zero[position] - jacobian[k, k])) / jacobian[k, k]
                free[position] = np.log(gap if gap > 0 else 0.1 * units[position])
            else:
                free[position] = values[position]
        return free
