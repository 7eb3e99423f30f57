"""log Phi and the inverse Mills ratio, accurate in both tails and free of branches."""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from bayes_ldv._numerics.compiler import Array, compiled, inlined, wide_vectors
from bayes_ldv._numerics.elementary import exp, log

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
INVERSE_SQRT_2PI = 1 / math.sqrt(2 * math.pi)
_PIVOT = 5.0
_PAIRS = 11


def _tail_polynomial() -> Array:
    """(t + pivot) Phi(-t) exp(t**2 / 2) is smooth in s = (t - pivot) / (t + pivot), which maps t >= 0 to [-1, 1)."""
    count = 256
    angles = (2 * np.arange(count) + 1)[None, :] * np.arange(2 * _PAIRS)[:, None] % (4 * count)
    basis = np.cos(np.pi * angles / (2 * count))
    t = _PIVOT * (1 + basis[1]) / (1 - basis[1])
    series = 2 / count * (basis * ((t + _PIVOT) * erfcx(t / math.sqrt(2)) / 2)).sum(axis=1)
    series[0] /= 2
    return chebyshev.cheb2poly(series)[::-1].copy()


_TAIL = _tail_polynomial()


@inlined
def scaled_tail(t: float) -> float:
    """Phi(-t) exp(t**2 / 2), for t >= 0."""
    inverse = 1.0 / (t + _PIVOT)
    s = 1.0 - 2.0 * _PIVOT * inverse
    square, odd, even = s * s, _TAIL[0], _TAIL[1]
    for k in range(1, _PAIRS):
        odd = odd * square + _TAIL[2 * k]
        even = even * square + _TAIL[2 * k + 1]
    return (even + s * odd) * inverse


@compiled
def log_cdf_rows(n: int, x: Array, log_cdf: Array, mills: Array) -> None:
    """log Phi(x) and its derivative phi(x) / Phi(x), for the first n entries. The arrays must not overlap."""
    wide_vectors()
    # Three short loops run much faster than one long one, whose chain of dependent steps stalls the processor.
    for i in range(n):
        log_cdf[i] = scaled_tail(abs(x[i]))
    for i in range(n):
        mills[i] = exp(-0.5 * x[i] * x[i])
    for i in range(n):
        scaled, kernel, left = log_cdf[i], mills[i], x[i] < 0.0
        tail = kernel * scaled
        argument = scaled if left else 1.0 - tail
        inverse = 1.0 / argument
        # On the right, give back what rounding 1 - tail took away.
        shift = -0.5 * x[i] * x[i] if left else (-tail - (argument - 1.0)) * inverse
        log_cdf[i] = log(argument) + shift
        mills[i] = (1.0 if left else kernel) * INVERSE_SQRT_2PI * inverse
