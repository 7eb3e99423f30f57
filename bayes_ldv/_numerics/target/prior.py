"""The joint prior's log density and its gradient, on the scale that the priors are stated."""

import math
import sys
import threading
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from bayes_ldv._numerics.compiler import (
    Array,
    Indices,
    IntegerVector,
    Matrix,
    Record,
    Shaped,
    Vector,
    compiled,
    routine,
    scratch,
)
from bayes_ldv._numerics.elementary import dot
from bayes_ldv._numerics.target.univariate import standard_log_density


@compiled
def _add_log_determinant(power: float, places: Indices, theta: Array, gradient: Array) -> float:
    """power * log det of the correlation matrix whose entries stand at `places`; -1 marks the identity's."""
    side = len(places)
    matrix, determinant = scratch(side, side), 1.0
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


class PriorDensity(Record):
    # The normal priors' log density is -|normal_root @ theta - normal_centre|**2 / 2.
    normal_root: Matrix
    normal_centre: Vector
    # One entry for each parameter whose prior is another of the standard forms.
    positions: IntegerVector
    forms: IntegerVector
    locations: Vector
    scales: Vector
    shapes: Annotated[Array, Shaped(None, 2)]
    constant: float
    # The correlations' density is a product of determinants, each to its power.
    determinants: Annotated[Indices, Shaped(None, None, None, dtype=np.int64)]
    powers: Vector
    # Any other priors, which are called as `add` is.
    in_python: Callable[[Vector, Vector], float] | None

    @routine
    def add(self, theta: Vector, gradient: Vector) -> float:
        """The log density, for parameters within their ranges. Its gradient is added to what is there."""
        total, size = self.constant, len(theta)
        for row in range(len(self.normal_root)):
            residual = dot(size, self.normal_root[row], theta) - self.normal_centre[row]
            total -= 0.5 * residual * residual
            for j in range(size):
                gradient[j] -= residual * self.normal_root[row, j]
        for k in range(len(self.positions)):
            x = (theta[self.positions[k]] - self.locations[k]) / self.scales[k]
            value, slope = standard_log_density(self.forms[k], self.shapes[k, 0], self.shapes[k, 1], x)
            total += value
            gradient[self.positions[k]] += slope / self.scales[k]
        for k in range(len(self.powers)):
            total += _add_log_determinant(self.powers[k], self.determinants[k], theta, gradient)
        if self.has_in_python:  # type: ignore[attr-defined]
            total += self.in_python(theta, gradient)  # type: ignore[misc]
        return total

    def run[T](self, function: Callable[..., T], *arguments: Any) -> T:
        """Call compiled code that evaluates this prior, and raise whatever was raised in the call back to Python.

        That includes Ctrl-C, which may arrive before any `try` in there. ctypes hands it to a hook, and carries on.
        """
        if self.in_python is None or threading.current_thread() is not threading.main_thread():
            return function(*arguments)
        usual = sys.unraisablehook
        dropped: list[Any] = []
        try:
            sys.unraisablehook = dropped.append
            result = function(*arguments)
        finally:
            sys.unraisablehook = usual
        for report in dropped:
            if "ctypes callback" in (report.err_msg or ""):
                raise report.exc_value
            usual(report)
        return result

    def at(self, points: Array) -> Array:
        """The log density at each row, up to a constant."""
        gradient = np.zeros(points.shape[1])
        return np.array([self.run(self.add, point, gradient) for point in np.array(points, order="C")])
