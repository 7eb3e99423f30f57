"""The normal quantile of a probability given in logs."""

import math

from bayes_ldv._numerics.compiler import Array, compiled, wide_vectors
from bayes_ldv._numerics.elementary import log, one_minus_exp
from bayes_ldv._numerics.normal import INVERSE_SQRT_2PI, scaled_tail

_LOG_HALF = math.log(0.5)


@compiled
def quantile_rows(n: int, log_p: Array, z: Array, mills: Array, scratch: Array) -> None:
    """z with log Phi(z) = log_p < 0, and phi(z) / Phi(z). `scratch` has three rows."""
    wide_vectors()
    complement, log_tail, scaled = scratch[0], scratch[1], scratch[2]
    for i in range(n):
        complement[i] = one_minus_exp(log_p[i])
    for i in range(n):
        log_tail[i] = min(log_p[i], log(complement[i]))
    for i in range(n):
        # Hastings's (1955) approximation, good to 5e-4, then a step of third order.
        t = math.sqrt(-2.0 * log_tail[i])
        z[i] = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    for i in range(n):
        scaled[i] = scaled_tail(z[i])
    for i in range(n):
        mills[i] = log(scaled[i]) - 0.5 * z[i] * z[i] - log_tail[i]
    for i in range(n):
        t, hazard = z[i], INVERSE_SQRT_2PI / scaled[i]
        gap, newton = hazard - t, mills[i] * scaled[i] / INVERSE_SQRT_2PI
        bend = gap * (gap + hazard) - 1.0
        step = newton * (1.0 - newton * (0.5 * gap - newton * (0.5 * gap * gap - bend / 6.0)))
        hazard *= 1.0 + step * (gap + 0.5 * step * bend)
        left = log_p[i] < _LOG_HALF
        z[i] = -(t + step) if left else t + step
        mills[i] = hazard if left else hazard * complement[i] / (1.0 - complement[i])
