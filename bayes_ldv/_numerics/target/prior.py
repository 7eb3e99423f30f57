"""The joint prior's log density and its gradient, on the scale that the priors are stated."""

import math

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices, call_routine, compiled, floats, integers, routine
from bayes_ldv._numerics.elementary import dot
from bayes_ldv._numerics.target.univariate import standard_log_density

WORDS = 13
SIZE, N_NORMAL, ROOT, CENTRE, N_UNIVARIATE, FORMS, NUMBERS, N_MATRICES, SIDE, PLACES, POWERS, CALLBACK, CONSTANT = (
    range(WORDS)
)


@compiled
def _add_log_determinant(power: float, places: Indices, theta: Array, gradient: Array) -> float:
    """power * log det of the correlation matrix whose entries stand at `places`; -1 marks the identity's."""
    side = len(places)
    matrix, determinant = np.empty((side, side)), 1.0
    for i in range(side):
        for j in range(side):
            matrix[i, j] = theta[places[i, j]] if places[i, j] >= 0 else 1.0 * (i == j)
    # Gauss-Jordan elimination leaves the inverse in its place.
    for k in range(side):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        if not pivot > 0:
            return -math.inf
        determinant *= pivot
        for j in range(side):
            matrix[k, j] /= pivot
        for i in range(side):
            if i != k:
                multiple, matrix[i, k] = matrix[i, k], 0.0
                for j in range(side):
                    matrix[i, j] -= multiple * matrix[k, j]
    for i in range(side):
        for j in range(i):
            if places[i, j] >= 0:
                gradient[places[i, j]] += 2 * power * matrix[i, j]
    return power * math.log(determinant)


@routine
def log_prior(context: int, theta_at: int, gradient_at: int) -> float:
    """For parameters within their ranges. The gradient is added to what is there."""
    word = integers(context, WORDS)
    size = word[SIZE]
    theta, gradient, total = floats(theta_at, size), floats(gradient_at, size), floats(word[CONSTANT], 1)[0]
    root, centre = floats(word[ROOT], (word[N_NORMAL], size)), floats(word[CENTRE], word[N_NORMAL])
    for row in range(len(root)):
        residual = dot(size, root[row], theta) - centre[row]
        total -= 0.5 * residual * residual
        for j in range(size):
            gradient[j] -= residual * root[row, j]
    forms, numbers = integers(word[FORMS], (word[N_UNIVARIATE], 2)), floats(word[NUMBERS], (word[N_UNIVARIATE], 4))
    for k in range(len(forms)):
        position, scale = forms[k, 0], numbers[k, 1]
        x = (theta[position] - numbers[k, 0]) / scale
        value, slope = standard_log_density(forms[k, 1], numbers[k, 2], numbers[k, 3], x)
        total += value
        gradient[position] += slope / scale
    places = integers(word[PLACES], (word[N_MATRICES], word[SIDE], word[SIDE]))
    for k in range(len(places)):
        total += _add_log_determinant(floats(word[POWERS], len(places))[k], places[k], theta, gradient)
    if word[CALLBACK]:
        total += call_routine(word[CALLBACK], (theta_at, gradient_at))
    return total
