"""Maximise a smooth function within a box: Newton's method, with BFGS updates between exact Hessians.

SciPy's optimisers stop on gradient norms, which depend on units, and cannot tell a maximum from a likelihood that
rises for ever. This one stops on the distance to the maximum in standard errors, and reports flat directions.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayes_ldv._numerics.ascent import STUCK, TOO_FAR, UPDATED, Ascent
from bayes_ldv._numerics.compiler import Array, Mask

# The squared distance to the maximum, in standard errors.
TIGHT = 1e-12
_MOST_ITERATIONS = 400
_MOST_UPDATES = 12
# A climb that gains less than this in so many iterations is creeping along a ridge that bends.
_CREEP, _CREEP_ITERATIONS = 1e-7, 40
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


def _direct(ascent: Ascent) -> float:
    """Set the step, and give its squared length. An information that is not definite lends its curvatures' sizes."""
    if not math.isnan(distance := ascent.direct()):
        return distance
    values, vectors = _spectrum(ascent.information, ascent.free > 0)
    curvatures = np.maximum(np.abs(values), 1e-15 * values.max(initial=1.0))
    ascent.step[:] = vectors @ (vectors.T @ ascent.gradient / curvatures)
    ascent.definite[:] = ascent.information + (vectors * (curvatures - values)) @ vectors.T
    return float(ascent.gradient @ ascent.step)


def maximise(
    objective: Objective,
    start: Array,
    lower: Array,
    upper: Array,
    *,
    rough: float = 0.0,
    guess: Array | None = None,
    tight: float = TIGHT,
) -> Peak:
    """Climb from `start`, with a `guess` at the information if there is one.

    It ends at the squared distance `tight` from the top. A `rough` climb ends at that one instead, and returns only an
    approximate information matrix.
    """
    ascent = Ascent.at(start, lower, upper)
    z, gradient, information = ascent.z, ascent.gradient, ascent.information
    value, gradient[:] = objective(z.copy())
    flat, converged, iteration, values_so_far = np.empty((len(z), 0)), False, 0, []
    # How many updates the information has had, or None if it must be computed afresh.
    age: int | None = None
    if guess is not None:
        information[:], age = guess, 1
    is_finite = math.isfinite(value + gradient.sum())
    while iteration < _MOST_ITERATIONS and is_finite:
        iteration += 1
        if age is None:
            information[:] = objective.information(z.copy())
            if not np.isfinite(information).all():
                break
            age = 0
        distance = _direct(ascent)
        values_so_far.append(value)
        is_creeping = iteration > _CREEP_ITERATIONS and value - values_so_far[-_CREEP_ITERATIONS] < _CREEP
        verdict = STUCK
        if distance > (rough or (_CREEP if is_creeping else tight)):
            verdict, value = _line_search(objective, ascent, value)
        elif rough:
            converged = True
            break
        if verdict == STUCK and age == 0:
            values, vectors = _spectrum(information, ascent.free > 0)
            moved, flat = _probe(objective, z, value, values, vectors, lower, upper)
            if moved is None:
                # Rounding can stop the line search a little short of the tolerance.
                converged = bool(distance < max(tight, 1e-7) and (values[flat.shape[1] :] > 0).all())
                break
            z[:], value, gradient[:] = moved
            is_finite = math.isfinite(value + gradient.sum())
        age = age + 1 if verdict == UPDATED and age < _MOST_UPDATES else None
    information = np.eye(len(z)) if age is None else information
    return Peak(z, value, gradient, information, ascent.free > 0, converged, iteration, flat)


def _line_search(objective: Objective, ascent: Ascent, value: float) -> tuple[int, float]:
    """The verdict on the last trial, and the value where the ascent now is."""
    for shortenings in range(40):
        ascent.aim(3.0**-shortenings)
        trial_value, ascent.trial_gradient[:] = objective(ascent.trial.copy())
        if (verdict := ascent.judge(value, trial_value)) == STUCK:
            break
        if verdict != TOO_FAR:
            return verdict, trial_value
    return STUCK, value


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
