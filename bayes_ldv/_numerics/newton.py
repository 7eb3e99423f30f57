"""Maximise a smooth function within a box: Newton's method, with BFGS updates between exact Hessians.

SciPy's optimisers stop on gradient norms, which depend on units, and cannot tell a maximum from a likelihood that
rises for ever. This one stops on the distance to the maximum in standard errors, and reports flat directions.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dposv

from bayes_ldv._numerics.compiler import Array, Mask

# The squared distance to the maximum, in standard errors.
TIGHT = 1e-12
_MOST_ITERATIONS = 400
_MOST_UPDATES = 12
# A climb that gains less than this in so many iterations is creeping along a ridge that bends.
_CREEP, _CREEP_ITERATIONS = 1e-7, 40
# The longest step in a bounded coordinate, which is a log or an atanh.
_LONGEST_STEP = 1.0
# Coordinates are scaled so that one informative row has information near 1. Less than this may be none at all.
_SUSPECT = 1e-3
_LEVEL = 1e-6


class Objective(Protocol):
    def __call__(self, z: Array) -> tuple[float, Array]: ...

    def information(self, z: Array) -> Array: ...


@dataclass(frozen=True)
class Peak:
    z: Array
    value: float
    gradient: Array
    information: Array
    free: Mask
    converged: bool
    iterations: int
    # Directions along which the function never falls, one a column.
    flat: Array

    def root(self) -> Array:
        """A square root of the inverse information, within the directions that are neither held nor flat."""
        values, vectors = _spectrum(self.information, self.free)
        regular = slice(self.flat.shape[1], None)
        with np.errstate(invalid="ignore", divide="ignore"):
            return vectors[:, regular] / np.sqrt(values[regular])


def _spectrum(information: Array, free: Mask) -> tuple[Array, Array]:
    if free.all():
        return np.linalg.eigh(information)
    values, inner = np.linalg.eigh(information[free][:, free])
    vectors = np.zeros((len(free), len(values)))
    vectors[free] = inner
    return values, vectors


def _newton_step(information: Array, gradient: Array, free: Mask) -> tuple[Array, Array]:
    """The step, and the information that it used: where that is not positive definite, its curvatures' sizes."""
    step, inner = np.zeros(len(free)), information if free.all() else information[free][:, free]
    if not len(inner):
        return step, information
    factor, step[free], failed = dposv(inner, gradient[free])
    if not failed and factor.diagonal().min() > 1e-6 * factor.diagonal().max():
        return step, information
    values, vectors = _spectrum(information, free)
    curvatures = np.maximum(np.abs(values), 1e-15 * values.max(initial=1.0))
    return vectors @ (vectors.T @ gradient / curvatures), information + (vectors * (curvatures - values)) @ vectors.T


def maximise(
    objective: Objective, start: Array, lower: Array, upper: Array, *, rough: float = 0.0, guess: Array | None = None
) -> Peak:
    """Climb from `start`, with a `guess` at the information if there is one.

    A `rough` climb stops at that squared distance from the top, and returns only an approximate information matrix.
    """
    z = np.clip(start, lower, upper)
    value, gradient = objective(z)
    flat, free, converged, iteration = np.empty((len(z), 0)), lower < upper, False, 0
    information, bounded = guess, np.isfinite(lower)
    age, values_so_far = 0 if guess is None else 1, []
    while iteration < _MOST_ITERATIONS and np.isfinite(value + gradient.sum()):
        iteration += 1
        if information is None:
            information, age = objective.information(z), 0
            if not np.isfinite(information).all():
                information = None
                break
        free = ~(((z <= lower) & (gradient <= 0)) | ((z >= upper) & (gradient >= 0)))
        step, definite = _newton_step(information, gradient, free)
        distance = gradient @ step

        moved = None
        values_so_far.append(value)
        is_creeping = iteration > _CREEP_ITERATIONS and value - values_so_far[-_CREEP_ITERATIONS] < _CREEP
        if distance > (rough or (_CREEP if is_creeping else TIGHT)):
            moved = _line_search(objective, z, value, gradient, step, lower, upper, bounded)
        elif rough:
            converged = True
            break
        if moved is None and age:
            information = None
            continue
        if moved is None:
            values, vectors = _spectrum(information, free)
            moved, flat = _probe(objective, z, value, values, vectors, lower, upper)
            if moved is None:
                # Rounding can stop the line search a little short of the tolerance.
                converged = bool(distance < 1e-7 and (values[flat.shape[1] :] > 0).all())
                break
            z, value, gradient, information = *moved, None
            continue

        shift, change = moved[0] - z, gradient - moved[2]
        z, value, gradient = moved
        pushed, age = definite @ shift, age + 1
        expected, found = shift @ pushed, shift @ change
        if age > _MOST_UPDATES or not 0.05 * expected < found < 20 * expected:
            information = None
        else:
            information = definite - pushed[:, None] * (pushed / expected) + change[:, None] * (change / found)
    if information is None:
        information = np.eye(len(z))
    return Peak(z, value, gradient, information, free, converged, iteration, flat)


def _line_search(
    objective: Objective,
    z: Array,
    value: float,
    gradient: Array,
    step: Array,
    lower: Array,
    upper: Array,
    bounded: Mask,
) -> tuple[Array, float, Array] | None:
    length = 1 / max(1.0, np.abs(step[bounded]).max(initial=0.0) / _LONGEST_STEP)
    for _ in range(40):
        trial = np.minimum(np.maximum(z + length * step, lower), upper)
        rise = gradient @ (trial - z)
        new_value, new_gradient = objective(trial)
        if rise > 0 and np.isfinite(new_value + new_gradient.sum()):
            # Near the top the values are noisy, from rounding or quadrature, but the slope still tells.
            within_noise = new_value > value - 1e-7 * (1 + abs(value)) and abs(new_gradient @ (trial - z)) < 0.9 * rise
            if new_value > value + 1e-4 * rise or within_noise:
                return trial, new_value, new_gradient
        if abs(rise) < 1e-3 * TIGHT:
            break
        length /= 3
    return None


def _probe(
    objective: Objective, z: Array, value: float, values: Array, vectors: Array, lower: Array, upper: Array
) -> tuple[tuple[Array, float, Array] | None, Array]:
    """At a stationary point, look along the weak directions for a higher point, or for a ridge that never falls.

    z = 0 is a neutral point, so a ridge leads on in the direction of z itself.
    """
    none = vectors[:, :0]
    if len(values) and values[0] < -_LEVEL:
        for length in (0.5, -0.5, 0.05, -0.05):
            trial = np.clip(z + length * vectors[:, 0], lower, upper)
            new_value, new_gradient = objective(trial)
            if new_value > value + 1e-9 * (1 + abs(value)):
                return (trial, new_value, new_gradient), none
    for count in range(int((values < _SUSPECT).sum()), 0, -1):
        weak = vectors[:, :count]
        onward = weak @ (weak.T @ z)
        if np.linalg.norm(onward) < 0.5:
            onward = 0.5 * weak[:, -1]
        trial = np.clip(z + onward, lower, upper)
        new_value, new_gradient = objective(trial)
        if new_value > value + _LEVEL:
            return (trial, new_value, new_gradient), none
        # A ridge may bend, and then a straight step falls off it. Its curvature is zero all the same.
        bends = abs(values[count - 1]) < 0.1 * _SUSPECT and np.linalg.norm(onward) < 10
        if bends or new_value > value - _LEVEL:
            return None, weak
    return None, none
