"""exp and log without branches or library calls, so that LLVM can vectorise the loops that use them."""

import math

import numpy as np

from bayes_ldv._numerics.compiler import Array, bits_float, float_bits, inlined, reduction, wide_vectors

# ln 2 in two parts, the first with trailing zero bits, so that its product with an exponent is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_LOG2_E = 1 / math.log(2)
_ROUNDER = 1.5 * 2.0**52
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
# Arrays, highest power first. Tuples would stop the vectoriser.
_EXP_SERIES = np.array([1 / math.factorial(power) for power in range(13, -1, -1)])
_ATANH_SERIES = np.array([2 / (2 * power + 1) for power in range(10, 0, -1)])


@inlined
def exp(x: float) -> float:
    """e**x, flushed to 0 below -708 and to infinity above 709."""
    shifted = x * _LOG2_E + _ROUNDER
    exponent = shifted - _ROUNDER
    r = x - exponent * _LN2_HIGH - exponent * _LN2_LOW
    square, odd, even = r * r, _EXP_SERIES[0], _EXP_SERIES[1]
    for k in range(1, 7):
        odd = odd * square + _EXP_SERIES[2 * k]
        even = even * square + _EXP_SERIES[2 * k + 1]
    value = (even + r * odd) * bits_float((float_bits(shifted) + 1023) << 52)
    value = 0.0 if x < -708.0 else value
    return math.inf if x > 709.0 else value


@inlined
def log(x: float) -> float:
    """ln x. A subnormal x counts as 0."""
    bits = float_bits(x)
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = bits_float(bits - (power << 52))
    exponent = bits_float(power + _ROUNDER_BITS) - _ROUNDER
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square, series = s * s, _ATANH_SERIES[0]
    for k in range(1, 10):
        series = series * square + _ATANH_SERIES[k]
    value = exponent * _LN2_HIGH + (2.0 * s + (s * square * series + exponent * _LN2_LOW))
    value = value if x < math.inf else x
    value = -math.inf if x < 2.2250738585072014e-308 else value
    return math.nan if x < 0.0 else value


@inlined
def log1p(x: float) -> float:
    """ln(1 + x), for x > -1."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@inlined
def one_minus_exp(x: float) -> float:
    """1 - e**x for x <= 0, with full relative accuracy near 0."""
    series = _EXP_SERIES[0]
    for k in range(1, 13):
        series = series * x + _EXP_SERIES[k]
    far = 1.0 - exp(x)
    return -x * series if x > -0.3 else far


@reduction
def dot(n: int, left: Array, right: Array) -> float:
    """The inner product of the first n entries."""
    wide_vectors()
    total = 0.0
    for i in range(n):
        total += left[i] * right[i]
    return total
