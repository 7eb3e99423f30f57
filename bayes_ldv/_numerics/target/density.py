"""The log density that optimisers and the sampler see: likelihood, prior and Jacobian, in one compiled call.

    z --affine--> free --transform--> parameters as the prior sees them --gain--> centred --basis--> the kernels'

The gain moves parameters to the centre of a `scale=` equation: it multiplies each by exp(power * weights'parameters).
"""

import math

import numpy as np

from bayes_ldv._numerics.compiler import (
    Array,
    at,
    call_procedure,
    call_routine,
    compiled,
    floats,
    integers,
    keep,
    routine,
)
from bayes_ldv._numerics.elementary import dot

WORDS = 16
(
    N_PARAMETERS,
    N_FREE,
    ORIGIN,
    AXES,
    CONSTRAIN,
    TRANSFORM,
    LOG_PRIOR,
    PRIOR,
    WITH_JACOBIAN,
    GAIN,
    BASIS,
    EVALUATE,
    LIKELIHOOD,
    WEIGHTS,
    # Addresses that receive the centred parameters and the likelihood's gradient, unless they are 0.
    CENTRED_OUT,
    SLOPE_OUT,
) = range(WORDS)


@compiled
def _add_product(matrix: Array, vector: Array, out: Array) -> None:
    for row in range(len(matrix)):
        out[row] += dot(matrix.shape[1], matrix[row], vector)


@compiled
def _add_transposed_product(matrix: Array, vector: Array, out: Array) -> None:
    for row in range(len(matrix)):
        factor = vector[row]
        for column in range(matrix.shape[1]):
            out[column] += factor * matrix[row, column]


@routine
def log_density(context: int, z_at: int, gradient_at: int) -> float:
    """Without a likelihood (EVALUATE is 0), the vector at LIKELIHOOD stands in for its gradient."""
    word = integers(context, WORDS)
    size, n_free = word[N_PARAMETERS], word[N_FREE]
    z, gradient, axes = floats(z_at, n_free), floats(gradient_at, n_free), floats(word[AXES], (size, n_free))
    count = integers(word[TRANSFORM], 4)[0]
    steps = integers(integers(word[TRANSFORM], 4)[2], (count, 5))
    work, mapped = np.empty((7, size)), np.empty((1 + count, count + 1))
    point, centred, rotated, slope, pull, residual, growth = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[6],
    )
    for j in range(size):
        point[j] = floats(word[ORIGIN], size)[j]
        rotated[j], pull[j] = 0.0, 0.0
        slope[j] = 0.0 if word[EVALUATE] else floats(word[LIKELIHOOD], size)[j]
    for j in range(n_free):
        gradient[j] = 0.0

    _add_product(axes, z, point)
    total = 0.0
    if count:
        if call_procedure(word[CONSTRAIN], (word[TRANSFORM], at(point), at(mapped))):
            return -math.inf
        for k in range(count):
            point[steps[k, 1]] = mapped[0, k]
        total = word[WITH_JACOBIAN] * mapped[0, count]
    gain, basis = floats(word[GAIN], (2, size)), floats(word[BASIS], (size, size))
    log_gain = dot(size, gain[1], point)
    for j in range(size):
        growth[j] = math.exp(gain[0, j] * log_gain) if gain[0, j] else 1.0
        centred[j] = point[j] * growth[j]
    if word[EVALUATE]:
        _add_product(basis, centred, rotated)
        total += call_routine(word[EVALUATE], (word[LIKELIHOOD], at(rotated), word[WEIGHTS], at(slope), 0, 0))
    for j in range(size if word[CENTRED_OUT] else 0):
        floats(word[CENTRED_OUT], size)[j], floats(word[SLOPE_OUT], size)[j] = centred[j], slope[j]

    _add_transposed_product(basis, slope, pull)
    by_log_gain = 0.0
    for j in range(size):
        by_log_gain += pull[j] * centred[j] * gain[0, j]
    for j in range(size):
        pull[j] = pull[j] * growth[j] + by_log_gain * gain[1, j]
    if word[LOG_PRIOR]:
        total += call_routine(word[LOG_PRIOR], (word[PRIOR], at(point), at(pull)))
    for k in range(count):
        residual[k] = pull[steps[k, 1]]
    for k in range(count):
        slopes = mapped[1 + k]
        pull[steps[k, 1]] = dot(count, slopes, residual) + word[WITH_JACOBIAN] * slopes[count]
    _add_transposed_product(axes, pull, gradient)
    keep(work)
    return total if math.isfinite(total) else -math.inf
